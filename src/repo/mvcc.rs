use async_trait::async_trait;
use chrono::{DateTime, Utc};

use super::Repo;
use crate::contract::{Error, ErrorKind, Listing, Page, Result};
use crate::engine::{Intent, Write};
use crate::mvcc::{Action, LogEntry, MvccRepository, Op, Terms};
use crate::table::category::Mvcc;

#[async_trait]
impl<T: Mvcc> MvccRepository<T> for Repo<T> {
    async fn append_op(&self, op: Op<T>) -> Result<u64> {
        let append = async {
            let made = self.repository.write(operation(op)?).await?.applied();
            Ok(made.and_then(|outcome| outcome.head).ok_or_else(nothing_to_retract)?.version.cast_unsigned())
        };
        self.call("append_op", append).await
    }

    async fn snapshot_at(&self, at: DateTime<Utc>, page: Page) -> Result<Listing<T>> {
        self.call("snapshot_at", async { self.repository.snapshot(at, page).await?.try_map(T::from_row) })
            .await
    }

    async fn get(&self, id: &T::Id) -> Result<Option<T>> {
        self.call("get", self.fetch(T::id_to_key(id))).await
    }

    async fn retract(&self, id: &T::Id, reason: &str) -> Result<bool> {
        let retract =
            async { self.repository.write(retraction::<T>(id, reason.to_owned(), Terms::default())?).await };
        Ok(self.call("retract", retract).await?.is_applied())
    }

    async fn get_operation_log(&self, id: &T::Id, page: Page) -> Result<Listing<LogEntry<T>>> {
        let log = async {
            self.repository.log(T::id_to_key(id), page).await?.try_map(|entry| entry.try_map(T::from_row))
        };
        self.call("get_operation_log", log).await
    }
}

pub(super) fn operation<T: Mvcc>(op: Op<T>) -> Result<Write> {
    let table = T::table();
    match op.into_parts() {
        (Action::Retract { id, reason }, terms) => retraction::<T>(&id, reason, terms),
        (Action::Publish(value), terms) => {
            let row = table.check_unstamped(value.to_row())?;
            Write::to(table, table.key_of(&row), Intent::Publish(row, table.check_terms(terms, None)?))
        }
    }
}

fn retraction<T: Mvcc>(id: &T::Id, reason: String, terms: Terms) -> Result<Write> {
    let terms = T::table().check_terms(terms, Some(&reason))?;
    Write::to(T::table(), T::id_to_key(id), Intent::Retract(reason, terms))
}

pub(super) fn nothing_to_retract() -> Error {
    Error::new(ErrorKind::Conflict, "the id has no current value to retract")
}

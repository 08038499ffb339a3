use async_trait::async_trait;
use chrono::{DateTime, Utc};

use super::Repo;
use crate::contract::{Error, ErrorKind, Listing, Page, Result};
use crate::engine::{Answer, Intent};
use crate::mvcc::{Action, LogEntry, MvccRepository, Op, Terms};
use crate::table::category::Mvcc;

#[async_trait]
impl<T: Mvcc> MvccRepository<T> for Repo<T> {
    async fn append_op(&self, op: Op<T>) -> Result<u64> {
        let append = async {
            let table = T::table();
            let answer = match op.into_parts() {
                (Action::Retract { id, reason }, terms) => self.withdraw(&id, reason, terms).await?,
                (Action::Publish(value), terms) => {
                    let row = table.check_row(value.to_row())?;
                    self.write(table.key_of(&row), Intent::Publish(row, table.check_terms(terms, None)?))
                        .await?
                }
            };
            let nothing = || Error::new(ErrorKind::Conflict, "the id has no current value to retract");
            Ok(answer.applied().and_then(|outcome| outcome.head).ok_or_else(nothing)?.version.cast_unsigned())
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
        Ok(self.call("retract", self.withdraw(id, reason.to_owned(), Terms::default())).await?.is_applied())
    }

    async fn get_operation_log(&self, id: &T::Id, page: Page) -> Result<Listing<LogEntry<T>>> {
        let log = async {
            self.repository.log(T::id_to_key(id), page).await?.try_map(|entry| entry.try_map(T::from_row))
        };
        self.call("get_operation_log", log).await
    }
}

impl<T: Mvcc> Repo<T> {
    async fn withdraw(&self, id: &T::Id, reason: String, terms: Terms) -> Result<Answer> {
        let terms = T::table().check_terms(terms, Some(&reason))?;
        self.write(T::id_to_key(id), Intent::Retract(reason, terms)).await
    }
}

//! The building blocks that need a transaction of their own.

use super::Repo;
use super::transaction::Transaction;
use crate::contract::{Error, ErrorKind, Result};
use crate::engine::RACES;
use crate::id_keyed::IdKeyedRepository;
use crate::table::Record;
use crate::table::category::IdKeyed;

/// For bespoke methods of more than one step.
impl<T: Record> Repo<T> {
    /// Runs `work` all or nothing: as [`Store::transaction`](crate::Store::transaction) does, or, if this repository is in a
    /// transaction already, as a [savepoint](Transaction::savepoint) of that.
    ///
    /// # Errors
    /// As those two.
    pub async fn transaction<R, E: From<Error>, F>(&self, work: impl FnMut(Transaction) -> F) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        Transaction::run_or_nest(self.engine(), work).await
    }

    /// Reads, changes and writes one entity in one atomic step, and returns what `change` does.
    ///
    /// `change` is given the entity, or `None` if there is none. What it leaves there is saved, or
    /// deleted if that is `None`; if it leaves things as they were, or fails, nothing is written.
    /// After a race it runs again, so it must have no other effect.
    ///
    /// # Errors
    /// That of `change`. `Invalid` if it leaves an entity with another key. Otherwise as
    /// [`save`](IdKeyedRepository::save) and [`delete`](IdKeyedRepository::delete).
    pub async fn modify<R>(&self, id: &T::Id, change: impl Fn(&mut Option<T>) -> Result<R>) -> Result<R>
    where
        T: IdKeyed,
    {
        let change = &change;
        let attempt = async {
            let locked = |tx: Transaction| async move { tx.repo::<T>().modify_locked(id, change).await };
            match Transaction::of(self.engine()) {
                // A row's lock does not keep out the calls of the transaction that holds it.
                Some(outer) => outer.exclusively(locked).await,
                None => self.transaction(locked).await,
            }
        };
        self.engine().call(Some(T::table()), "modify", attempt).await
    }

    async fn modify_locked<R>(&self, id: &T::Id, change: &impl Fn(&mut Option<T>) -> Result<R>) -> Result<R>
    where
        T: IdKeyed,
    {
        for _ in 0..RACES {
            let stored = self.lock(id).await?;
            let mut entity = stored.clone().map(T::from_row).transpose()?;
            let result = change(&mut entity)?;
            match (&entity, &stored) {
                _ if entity.as_ref().map(T::to_row) == stored => {}
                (None, _) => drop(self.delete(id).await?),
                (Some(entity), Some(stored)) => {
                    // A table that ignores case may spell the key otherwise than it was asked for.
                    let (table, row) = (T::table(), entity.to_row());
                    table
                        .check_keyed_as(&row, table.key_of(stored))
                        .or_else(|_| table.check_keyed_as(&row, T::id_to_key(id)))?;
                    self.save(entity).await?;
                }
                (Some(entity), None) => {
                    T::table().check_keyed_as(&entity.to_row(), T::id_to_key(id))?;
                    // A missing row cannot be locked, so another writer may have come first.
                    if !self.create_if_absent(entity).await? {
                        if !self.is_soft_deleted(id).await? {
                            continue;
                        }
                        self.create(entity).await?;
                    }
                }
            }
            return Ok(result);
        }
        Err(Error::new(ErrorKind::Conflict, "the key is taken by a row that this transaction cannot read"))
    }

    async fn is_soft_deleted(&self, id: &T::Id) -> Result<bool> {
        let table = T::table();
        if table.deleted.is_none() {
            return Ok(false);
        }
        Ok(self
            .repository
            .with_deleted()
            .get(T::id_to_key(id))
            .await?
            .is_some_and(|row| !table.is_live(&row)))
    }
}

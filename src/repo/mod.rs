//! The typed face of the engine: a file for each category's trait and building blocks.

mod append_only;
mod atomic;
mod claim;
mod connection;
mod deleted;
mod feed;
mod filtered_query;
mod id_keyed;
mod modify;
mod mvcc;
mod related;
mod sea_transaction;
mod singleton;
mod stateful;
mod transaction;

use std::fmt;
use std::marker::PhantomData;

use crate::contract::{Result, Row};
use crate::engine::{Answer, Engine, Intent, Put, UntypedRepo, Write};
use crate::table::Record;
pub use atomic::{Atomic, AtomicOutcome, StoredRows};
pub use connection::Connection;
pub use sea_transaction::SeaTransaction;
pub use singleton::SingletonView;
pub use transaction::Transaction;

/// The repository of the entity `T`, from [`Store::repo`](crate::Store::repo) or
/// [`Transaction::repo`](crate::Transaction::repo). It is cheap to clone.
///
/// It implements the traits of `T`'s categories. Its own methods are the building blocks of bespoke
/// methods, each for the categories where it makes sense.
///
/// # Errors
/// Besides those that a method names, any call may fail with `Invalid` for a value or a size out of
/// [bounds](crate::limits), `Schema`, `Busy`, `Unavailable`, `Closed` or `Backend`; a write with
/// `OutcomeUnknown`; and a call in a transaction with `Aborted` or a retryable `Conflict`.
pub struct Repo<T> {
    repository: UntypedRepo,
    entity: PhantomData<fn() -> T>,
}

impl<T: Record> Repo<T> {
    pub(crate) fn new(engine: Engine) -> Self {
        Self { repository: UntypedRepo::new(engine, T::table()), entity: PhantomData }
    }

    /// The SeaORM connection behind this repository, inside its transaction if it has one, for
    /// joins and raw SQL. What is written through it skips the entity's checks.
    pub fn connection(&self) -> Connection {
        Connection::new(self.repository.engine.clone())
    }

    /// Another entity's repository in the same store, and the same transaction if there is one.
    pub fn repo<U: Record>(&self) -> Repo<U> {
        Repo::new(self.repository.engine.clone())
    }

    /// Begins a set of writes to any entities, in the same store, and the same transaction if there is one.
    pub fn atomic(&self) -> Atomic {
        Atomic::new(self.engine())
    }

    pub(crate) fn untyped(&self) -> &UntypedRepo {
        &self.repository
    }

    fn engine(&self) -> &Engine {
        &self.repository.engine
    }

    /// Reads a row, and keeps other writers from it until the transaction ends.
    async fn lock(&self, id: &T::Id) -> Result<Option<Row>> {
        self.repository.lock(T::id_to_key(id)).await
    }

    fn call<R>(
        &self,
        operation: &'static str,
        work: impl Future<Output = Result<R>>,
    ) -> impl Future<Output = Result<R>> {
        self.repository.engine.call(Some(T::table()), operation, work)
    }

    async fn fetch(&self, key: Row) -> Result<Option<T>> {
        self.repository.get(key).await?.map(T::from_row).transpose()
    }

    /// For the puts that always store.
    pub(crate) async fn store(&self, put: Put, entity: &T) -> Result<T> {
        T::from_row(self.repository.put(put, entity.to_row()).await?.unwrap_or_default())
    }

    async fn store_many(&self, put: Put, entities: &[T]) -> Result<()> {
        T::table().check_batch(entities.len())?;
        self.repository.put_many(put, entities.iter().map(T::to_row)).await
    }

    async fn write(&self, key: Row, intent: Intent) -> Result<Answer> {
        self.repository.write(Write::to(T::table(), key, intent)?).await
    }
}

impl<T> Clone for Repo<T> {
    fn clone(&self) -> Self {
        Self { repository: self.repository.clone(), entity: PhantomData }
    }
}

impl<T: Record> fmt::Debug for Repo<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let in_transaction = self.repository.engine.transaction().is_some();
        f.debug_struct("Repo")
            .field("entity", &T::table().entity)
            .field("in_transaction", &in_transaction)
            .finish()
    }
}

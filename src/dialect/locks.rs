//! How writers keep out of each other's way.

use sea_orm::sea_query::{LockType, SelectStatement};

pub trait Locks {
    fn concurrency(&self) -> Concurrency;

    fn row_lock(&self) -> LockType {
        LockType::Update
    }

    /// Keeps a locking read by key from touching, and so waiting for, any other row.
    fn by_key_only(&self, _select: &mut SelectStatement) {}

    /// A `SKIP LOCKED` select, made fit to run in a transaction that does not wait.
    fn skipping_locked(&self, select: String) -> String {
        select
    }

    /// Whether a locking read with an order and a limit leaves the other matches free.
    fn locks_only_what_it_returns(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Concurrency {
    /// One transaction writes at a time, and locks the whole database.
    OneWriter,
    /// Several write at once, each locking its rows.
    RowLocks,
    /// A row's lock holds on one node of a cluster. Writers on two nodes conflict only on a row that both change.
    LocalRowLocks,
}

impl Concurrency {
    pub fn locks_rows(self) -> bool {
        self != Self::OneWriter
    }
}

//! How writers keep out of each other's way.

use std::time::Duration;

use sea_orm::sea_query::{LockType, SelectStatement};

use super::driver::Statement;
use crate::table::{Definition, Name};

pub trait Locks {
    fn concurrency(&self) -> Concurrency;

    /// Where a transaction cannot be kept from waiting for a lock, the clause by which a select shares its rows'
    /// locks and fails at once instead.
    fn lock_probe(&self) -> Option<&'static str> {
        None
    }

    /// A lock by which the writers of a table can take turns. `None` if there is none.
    fn advisory_lock(&self, _table: &Name) -> Option<AdvisoryLockSql> {
        None
    }

    /// What makes the writers of rows that may not exist yet take turns. `None` if there is no such lock. It may
    /// give up after `wait`, where [`locks_uncommitted_rows`](Self::locks_uncommitted_rows) makes that safe.
    fn predicate_lock(&self, _table: &Name, _slots: &Slots, _wait: Duration) -> Option<PredicateLockSql> {
        None
    }

    /// Whether a locking read waits for a row that another transaction has inserted and not yet committed.
    fn locks_uncommitted_rows(&self) -> bool {
        false
    }

    /// Whether an insert that meets a unique value keeps others from inserting just before that value, even once
    /// it has been rolled back to a savepoint.
    fn locks_gaps_at_duplicates(&self) -> bool {
        false
    }

    fn row_lock(&self) -> LockType {
        LockType::Update
    }

    /// Keeps a locking read by key from touching, and so waiting for, any other row.
    fn by_key_only(&self, _select: &mut SelectStatement, _table: &Definition) {}

    /// A `SKIP LOCKED` select, made fit to run in a transaction that does not wait.
    fn skipping_locked(&self, select: String) -> String {
        select
    }

    /// Whether a locking read with an order and a limit leaves the other matches free.
    fn locks_only_what_it_returns(&self) -> bool {
        true
    }
}

pub struct AdvisoryLockSql {
    /// A query that gives 1 if it took the lock, and does not wait for it.
    pub try_take: String,
    /// Whether it is held until the connection ends, rather than the transaction.
    pub outlasts_transaction: bool,
}

/// Numbers that stand for parts of a table.
pub struct Slots {
    /// That of the rows to be written, as narrowly as is known.
    pub own: u32,
    /// The same, or the whole table's if there would otherwise be too many.
    pub exclusive: u32,
    /// In rising order, with the exclusive one among them.
    pub all: Vec<u32>,
}

pub struct PredicateLockSql {
    /// A query that gives 1 if it took the lock.
    pub take: Statement,
    /// `None` if it is held until the transaction ends.
    pub release: Option<Statement>,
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

//! What a caller asks to have written, and the answer.

use std::mem::discriminant;
use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};

use super::lease::Grant;
use crate::contract::{Error, Result, Row, Value};
use crate::engine::connection::RowId;
use crate::engine::entity::Entity;
use crate::mvcc::Terms;
use crate::table::{Assignments, Selection, Table};

/// A checked write to one key. A slice of them is a set, which is made all or none.
#[derive(Clone)]
pub struct Write {
    pub table: &'static Table,
    pub key: Row,
    pub intent: Intent,
    pub lease: LeaseTerm,
    /// Whether its outcome must have its row, whatever the intent.
    pub returns_row: bool,
    /// Its place in a set that the caller put together, which its errors name.
    pub step: Option<usize>,
    /// Whose row it must be. A write to the matches of a filter has none, since those are the tenant's already.
    pub tenant: Option<Box<Value>>,
    /// Whether a new row may be in any state.
    pub is_import: bool,
}

#[derive(Clone)]
pub enum Intent {
    Put(Put, Row),
    /// With soft deletion, it stamps the row.
    Delete,
    /// Brings a soft-deleted row back.
    Restore,
    /// Removes a soft-deleted row.
    Purge,
    Update {
        /// For a transition, the states that the row may be in.
        from: Option<Vec<Value>>,
        set: Vec<(usize, Value)>,
        /// What is then added to counters, in order.
        add: Vec<(usize, Value)>,
        /// Whether the caller wants the row.
        fetch: bool,
    },
    Increment(usize, Value),
    /// Makes the row's lease last so long from now.
    Renew(TimeDelta),
    Publish(Row, Terms),
    Retract(String, Terms),
    /// Changes nothing, and is refused unless the row is a match.
    Check(Selection),
    /// Stands for a write that did not pass its checks. It has no key.
    Fail(Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Put {
    Save,
    Create,
    IfAbsent,
    IfExists,
}

#[derive(Clone, Copy)]
pub enum LeaseTerm {
    None,
    /// The row must be under the lease with this token.
    Holds(i64),
    /// The row gets a new lease of this length.
    Takes(TimeDelta),
}

/// What became of a set.
#[derive(Debug, PartialEq)]
pub enum Answer {
    /// There is an outcome for each write.
    Applied(Vec<Outcome>),
    /// The row of the write in this place was missing, taken or in another state, so nothing was written. That row
    /// is given if the write asked for it.
    Refused { write: usize, row: Option<Row> },
}

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// The row as it now is, for a write that gives it back. A put that was stored just as given may leave it out.
    pub row: Option<Row>,
    /// That of an MVCC operation.
    pub head: Option<Head>,
    /// The lease that it took or renewed.
    pub lease: Option<Grant>,
}

/// An MVCC id's latest operation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Head {
    pub version: i64,
    pub at: DateTime<Utc>,
}

/// What became of one of a batch's sets. Unless it was applied, nothing of it was written.
#[derive(Debug)]
pub enum Verdict {
    Decided(Result<Answer>),
    /// Another transaction has the row of the write in this place.
    Locked {
        write: usize,
    },
    /// It must go in a later batch.
    Deferred,
    /// It cannot be planned ahead, and must be made one write after another.
    Stepwise,
}

impl Intent {
    pub fn update(from: Option<Vec<Value>>, assignments: Assignments, fetch: bool) -> Self {
        Self::Update { from, set: assignments.set, add: assignments.add, fetch }
    }
}

impl Verdict {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Decided(Ok(Answer::Applied(_))))
    }
}

impl Answer {
    /// For a set whose first write was refused.
    pub const REFUSED: Self = Self::Refused { write: 0, row: None };

    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Applied(_))
    }

    /// Gives each put's outcome its row, where that was stored just as given.
    pub fn with_rows_of(mut self, set: Vec<Write>) -> Self {
        if let Self::Applied(outcomes) = &mut self {
            for (outcome, write) in outcomes.iter_mut().zip(set) {
                if let (None, Intent::Put(_, row)) = (&outcome.row, write.intent) {
                    outcome.row = Some(row);
                }
            }
        }
        self
    }

    /// The outcome of a set of one, if it was applied.
    pub fn applied(self) -> Option<Outcome> {
        if let Self::Applied(mut outcomes) = self { outcomes.pop() } else { None }
    }
}

impl Write {
    /// For a key and values that have been checked.
    pub fn new(table: &'static Table, key: Row, intent: Intent) -> Self {
        Self {
            table,
            key,
            intent,
            lease: LeaseTerm::None,
            returns_row: false,
            step: None,
            tenant: None,
            is_import: false,
        }
    }

    pub fn put(table: &'static Table, put: Put, row: Row) -> Result<Self> {
        let row = table.check_unstamped(row)?;
        Ok(Self::new(table, table.key_of(&row), Intent::Put(put, row)))
    }

    pub fn to(table: &'static Table, key: Row, intent: Intent) -> Result<Self> {
        Ok(Self::new(table, table.check_key(key)?, intent))
    }

    pub(super) fn row(&self) -> Option<&Row> {
        if let Intent::Put(_, row) = &self.intent { Some(row) } else { None }
    }

    /// What it gives a column, or adds to it.
    pub(super) fn value(&self, column: usize) -> Option<&Value> {
        match &self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => row.get(column),
            Intent::Update { set, add, .. } => {
                set.iter().chain(add).find(|(n, _)| *n == column).map(|(_, value)| value)
            }
            Intent::Increment(n, by) => (*n == column).then_some(by),
            Intent::Delete
            | Intent::Restore
            | Intent::Purge
            | Intent::Renew(_)
            | Intent::Retract(..)
            | Intent::Check(_)
            | Intent::Fail(_) => None,
        }
    }

    /// Whether the column's new value depends on its old one.
    pub(super) fn adds_to(&self, column: usize) -> bool {
        match &self.intent {
            Intent::Update { add, .. } => add.iter().any(|(n, _)| *n == column),
            Intent::Increment(n, _) => *n == column,
            _ => false,
        }
    }

    /// Whether the column is the state, and the write a transition from that state to itself.
    pub(super) fn stays_in_state(&self, column: usize) -> bool {
        let Intent::Update { from: Some(from), .. } = &self.intent else { return false };
        self.table.state == Some(column) && from.iter().all(|from| self.value(column) == Some(from))
    }

    /// Replaces its [`value`](Self::value).
    pub(super) fn set(&mut self, column: usize, value: Value) {
        match &mut self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => {
                row[column] = value;
                self.key = self.table.key_of(row);
            }
            Intent::Update { set, add, .. } => {
                if let Some((_, old)) = set.iter_mut().chain(add).find(|(n, _)| *n == column) {
                    *old = value;
                }
            }
            Intent::Increment(_, by) => *by = value,
            Intent::Delete
            | Intent::Restore
            | Intent::Purge
            | Intent::Renew(_)
            | Intent::Retract(..)
            | Intent::Check(_)
            | Intent::Fail(_) => {}
        }
    }

    pub(super) fn set_key(&mut self, key: Row) {
        if let Intent::Put(_, row) | Intent::Publish(row, _) = &mut self.intent {
            self.table.key().iter().zip(&key).for_each(|(&column, value)| row[column] = value.clone());
        }
        self.key = key;
    }

    /// Whether it inserts a row under a key that is yet to be generated.
    pub fn wants_key(&self) -> bool {
        matches!(&self.intent, Intent::Put(put, row) if *put != Put::IfExists && self.table.definition.wants_key(row))
    }

    /// Whether its key is that of a row which may be stored.
    pub fn has_key(&self) -> bool {
        !self.wants_key() && !matches!(self.intent, Intent::Fail(_))
    }

    /// `None` unless it has a key, and is to one of these entities.
    pub fn row_id(&self, entities: &[Arc<Entity>]) -> Option<RowId> {
        let entity = entities.iter().find(|entity| std::ptr::eq(entity.table, self.table))?;
        self.has_key().then(|| entity.row_id(&self.key))
    }

    /// The filter of a check that other rows decide. Only the database can judge it, once the writes before it are made.
    pub fn relational_check(&self) -> Option<&Selection> {
        match &self.intent {
            Intent::Check(selection) if selection.is_relational() => Some(selection),
            _ => None,
        }
    }

    /// Names its step in an error that it caused.
    pub fn blame(&self, error: Error) -> Error {
        match self.step {
            Some(step) => error.blamed_on(step),
            None => error,
        }
    }

    /// Whether the two would most likely be rows of one statement.
    pub fn is_like(&self, other: &Self) -> bool {
        use Intent::{Put, Update};
        let columns_match = |one: &[(usize, Value)], other: &[(usize, Value)]| {
            one.iter().map(|(column, _)| column).eq(other.iter().map(|(column, _)| column))
        };
        let intents_match = match (&self.intent, &other.intent) {
            (Put(one, _), Put(another, _)) => one == another && self.wants_key() == other.wants_key(),
            (
                Update { from, set, add, fetch },
                Update { from: other_from, set: other_set, add: other_add, fetch: other_fetch },
            ) => {
                from.as_ref().map(Vec::len) == other_from.as_ref().map(Vec::len)
                    && fetch == other_fetch
                    && columns_match(set, other_set)
                    && columns_match(add, other_add)
            }
            (one, other) => discriminant(one) == discriminant(other),
        };
        intents_match && discriminant(&self.lease) == discriminant(&other.lease)
    }

    pub fn size(&self) -> usize {
        let size = |values: &Row| values.iter().map(Value::size).sum::<usize>();
        let author = |terms: &Terms| terms.by.as_ref().map_or(0, String::len);
        size(&self.key)
            + match &self.intent {
                Intent::Put(_, row) => size(row),
                Intent::Publish(row, terms) => size(row) + author(terms),
                Intent::Retract(reason, terms) => reason.len() + author(terms),
                Intent::Update { set, .. } => set.iter().map(|(_, value)| value.size()).sum(),
                Intent::Check(selection) => selection.size(),
                Intent::Delete
                | Intent::Restore
                | Intent::Purge
                | Intent::Increment(..)
                | Intent::Renew(_)
                | Intent::Fail(_) => 0,
            }
    }
}

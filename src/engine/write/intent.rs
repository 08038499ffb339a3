//! What a caller asks to have written, and the answer.

use std::mem::discriminant;

use chrono::{DateTime, TimeDelta, Utc};

use super::lease::Grant;
use crate::contract::{Result, Row, Value};
use crate::mvcc::Terms;
use crate::table::Table;

/// A checked write to one key. A slice of them is a set, which is made all or none.
#[derive(Clone)]
pub struct Write {
    pub table: &'static Table,
    pub key: Row,
    pub intent: Intent,
    pub lease: LeaseTerm,
}

#[derive(Clone)]
pub enum Intent {
    Put(Put, Row),
    Delete,
    Update {
        /// The state that the row must be in.
        from: Option<Value>,
        set: Vec<(usize, Value)>,
        /// Whether the caller wants the row.
        fetch: bool,
    },
    Increment(usize, Value),
    /// Makes the row's lease last so long from now.
    Renew(TimeDelta),
    Publish(Row, Terms),
    Retract(String, Terms),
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
    /// One write's row was missing, taken or in another state, so nothing was written. That row is
    /// given if the write asked for it.
    Refused(Option<Row>),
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
    /// Another transaction has one of its rows.
    Locked,
    /// It must go in a later batch.
    Deferred,
}

impl Verdict {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Decided(Ok(Answer::Applied(_))))
    }
}

impl Answer {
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
        Self { table, key, intent, lease: LeaseTerm::None }
    }

    pub fn put(table: &'static Table, put: Put, row: Row) -> Result<Self> {
        let row = table.check_row(row)?;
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
            Intent::Update { set, .. } => set.iter().find(|(n, _)| *n == column).map(|(_, value)| value),
            Intent::Increment(n, by) => (*n == column).then_some(by),
            Intent::Delete | Intent::Renew(_) | Intent::Retract(..) => None,
        }
    }

    /// Replaces that value.
    pub(super) fn set(&mut self, column: usize, value: Value) {
        match &mut self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => {
                row[column] = value;
                self.key = self.table.key_of(row);
            }
            Intent::Update { set, .. } => {
                set.iter_mut().filter(|(n, _)| *n == column).for_each(|(_, old)| *old = value.clone())
            }
            Intent::Increment(_, by) => *by = value,
            Intent::Delete | Intent::Renew(_) | Intent::Retract(..) => {}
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

    /// Whether the two would most likely be rows of one statement.
    pub fn is_like(&self, other: &Self) -> bool {
        use Intent::{Put, Update};
        let columns_match = |one: &[(usize, Value)], other: &[(usize, Value)]| {
            one.iter().map(|(column, _)| column).eq(other.iter().map(|(column, _)| column))
        };
        let intents_match = match (&self.intent, &other.intent) {
            (Put(one, _), Put(another, _)) => one == another && self.wants_key() == other.wants_key(),
            (
                Update { from, set, fetch },
                Update { from: other_from, set: other_set, fetch: other_fetch },
            ) => {
                from.is_some() == other_from.is_some()
                    && fetch == other_fetch
                    && columns_match(set, other_set)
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
                Intent::Delete | Intent::Increment(..) | Intent::Renew(_) => 0,
            }
    }
}

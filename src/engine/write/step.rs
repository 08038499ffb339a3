//! The rows that a plan writes, and the order to write them in.

use super::target::Target;
use crate::contract::{Row, Value};
use crate::dialect::Insertion;
use crate::engine::entity::Part;
use crate::engine::sql::Shape;
use crate::table::{Definition, feed, history};

pub const INSERT: Shape = Shape::Insert { insertion: Insertion::Fail, returning_key: false };

/// One write among a plan's sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WriteId {
    pub set: usize,
    pub write: usize,
}

/// One row of one statement.
#[derive(Debug)]
pub struct Step<'w> {
    /// The place of its entity among the targets.
    pub target: usize,
    pub part: Part,
    /// It runs after every step of an earlier stage, whatever their tables.
    pub stage: usize,
    /// How many earlier steps changed this row. A statement changes a row only once.
    pub round: usize,
    pub shape: Shape,
    /// Empty where the order of rows is settled already.
    pub key: &'w [Value],
    pub values: Row,
    /// The write whose row it holds, where that may turn out otherwise than planned.
    pub write: Option<WriteId>,
    /// Whether that row's key is yet to be generated.
    pub awaits_key: bool,
    /// Whether it may succeed or fail by what the step before it did, and so must run on its own.
    pub is_alone: bool,
}

impl Step<'_> {
    pub fn new(target: usize, part: Part, shape: Shape, values: Row) -> Self {
        Self {
            target,
            part,
            stage: 0,
            round: 0,
            shape,
            key: &[],
            values,
            write: None,
            awaits_key: false,
            is_alone: false,
        }
    }

    /// Whether another writer may insert its key first.
    pub fn may_race(&self) -> bool {
        self.shape == INSERT && !self.awaits_key && matches!(self.part, Part::Heads | Part::Entity)
    }

    /// Whether it locks a key or a unique value that could not be locked beforehand.
    pub fn takes_new_locks(&self, targets: &[Target]) -> bool {
        let has_unique_values =
            self.part == Part::Entity && !targets[self.target].cross_row_columns.is_empty();
        self.may_race() || self.is_alone || (self.shape == INSERT && has_unique_values)
    }

    pub fn shares_statement_with(&self, next: &Self) -> bool {
        let kind = |step: &Self| (step.group(), step.round, step.awaits_key);
        kind(self) == kind(next) && self.shape == next.shape && !self.is_alone && !next.is_alone
    }

    /// What it gives a column of the entity's own table.
    pub fn value(&self, column: usize) -> Option<&Value> {
        match &self.shape {
            Shape::Insert { .. } => self.values.get(column),
            Shape::Update { columns, .. } => {
                self.values.get(self.key.len() + columns.iter().position(|other| *other == column)?)
            }
            Shape::Select { .. } | Shape::Delete => None,
        }
    }

    /// Takes in its write's row as that was stored.
    pub fn correct(&mut self, table: &Definition, row: &Row) {
        match self.part {
            Part::Feed => self.values[feed::VALUE - feed::KIND..][..row.len()].clone_from_slice(row),
            Part::Log => {
                self.values.truncate(table.key.len() + history::PAYLOAD);
                self.values.extend(table.payload().map(|column| row[column].clone()));
            }
            Part::Leases => self.values = table.key_of(row),
            Part::Heads | Part::Entity | Part::Marks => {}
        }
    }

    /// Steps of one group are on one table, and run before those of a greater one.
    fn group(&self) -> (Part, usize, usize) {
        (self.part, self.stage, self.target)
    }

    /// Given keys go before generated ones.
    fn rank(&self) -> (bool, usize, &Shape, &[Value]) {
        (self.awaits_key, self.round, &self.shape, self.key)
    }

    /// Whether it inserts a row that has its key and refers to no row of its own table. Several such
    /// succeed or fail alike in any order.
    fn is_free_insert(&self, table: &Definition) -> bool {
        self.part == Part::Entity
            && self.shape == INSERT
            && !self.awaits_key
            && table
                .inward_keys()
                .all(|foreign| foreign.columns.iter().any(|&column| self.values[column].is_null()))
    }
}

/// Where the order of rows does not count, key order gathers them into few statements and keeps two
/// writers from waiting on each other.
pub fn sort(steps: &mut [Step<'_>], targets: &[Target]) {
    steps.sort_by_key(Step::group);
    for group in steps.chunk_by_mut(|a, b| a.group() == b.group()) {
        let target = &targets[group[0].target];
        match group[0].part {
            Part::Feed => {}
            Part::Entity if !target.cross_row_columns.is_empty() => {
                let is_free =
                    |step: &Step<'_>| !target.minds_order && step.is_free_insert(&target.table.definition);
                group
                    .chunk_by_mut(|a, b| is_free(a) && is_free(b))
                    .for_each(|inserts| inserts.sort_by_key(|step| step.key));
            }
            _ => group.sort_by(|a, b| a.rank().cmp(&b.rank())),
        }
    }
}

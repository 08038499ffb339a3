//! From writes and the rows that they found, to each write's answer and the statements to run.

use std::collections::HashMap;

use chrono::{DateTime, SubsecRound, Utc};

use super::handle::{Part, Site};
use super::statements::Shape;
use super::write::{Change, Head, advance};
use super::{Intent, Outcome, Write};
use crate::contract::{Result, Row, Value};
use crate::dialect::Insertion;
use crate::mvcc::Terms;
use crate::table::history;

/// One row of one statement.
pub(super) struct Step<'w> {
    pub part: Part,
    /// How many earlier steps changed this row. A statement changes a row only once.
    round: usize,
    pub shape: Shape,
    key: &'w Row,
    pub values: Row,
    /// For an insert that awaits its key, the write to tell it to.
    pub awaiting: Option<usize>,
    /// Whether it may succeed or fail by what the step before it did, and so must run on its own.
    alone: bool,
}

/// The rows as they stand after the writes so far.
pub(super) struct Plan<'w> {
    site: &'w Site,
    rows: HashMap<Row, Row>,
    heads: HashMap<Row, Row>,
    rounds: HashMap<&'w Row, usize>,
    now: DateTime<Utc>,
    steps: Vec<Step<'w>>,
}

const INSERT: Shape = Shape::Insert { insertion: Insertion::Fail, returning_key: false };

impl<'w> Plan<'w> {
    pub fn new(site: &'w Site, rows: HashMap<Row, Row>, heads: HashMap<Row, Row>) -> Self {
        Self {
            site,
            rows,
            heads,
            rounds: HashMap::new(),
            now: Utc::now().trunc_subsecs(6),
            steps: Vec::new(),
        }
    }

    /// Decides the write numbered `number`. One that fails leaves the plan as it was.
    pub fn add(&mut self, number: usize, write: &'w Write) -> Result<Outcome> {
        let table = self.site.table;
        let awaiting = write.wants_key(table).then_some(number);
        let stored = self.rows.get(&write.key).filter(|_| awaiting.is_none());
        let Some(change) = write.decide(table, stored)? else {
            return Ok(Outcome {
                row: stored.filter(|_| write.needs_whole_row()).cloned(),
                ..Outcome::default()
            });
        };
        let round =
            if awaiting.is_some() { 0 } else { self.rounds.get(&write.key).map_or(0, |last| last + 1) };
        let version = match &write.intent {
            Intent::Publish(row, terms) => self.log(&write.key, round, terms, Some(row), None)?,
            Intent::Retract(reason, terms) => self.log(&write.key, round, terms, None, Some(reason))?,
            _ => 0,
        };
        self.rounds.insert(&write.key, round);
        self.change(&write.key, round, change, awaiting);
        let wanted = write.needs_whole_row() || matches!(write.intent, Intent::Put(..));
        Ok(Outcome {
            applied: true,
            row: self.rows.get(&write.key).filter(|_| wanted && awaiting.is_none()).cloned(),
            version,
        })
    }

    fn change(&mut self, key: &'w Row, round: usize, change: Change, awaiting: Option<usize>) {
        let site = self.site;
        let mut alone = site.table.definition.refers_to_itself();
        let (shape, values) = match change {
            Change::Insert(row) => {
                if awaiting.is_none() {
                    self.rows.insert(key.clone(), row.clone());
                }
                (INSERT, row)
            }
            Change::Delete => {
                self.rows.remove(key);
                (Shape::Delete, key.clone())
            }
            Change::Update(mut set) => {
                let Some(row) = self.rows.get_mut(key) else { return };
                set.retain(|(column, value)| !site.entangled.contains(column) || row[*column] != *value);
                set.iter().for_each(|(column, value)| row[*column] = value.clone());
                alone = set.iter().any(|(column, _)| site.entangled.contains(column));
                let (columns, values): (Vec<_>, Row) = set.into_iter().unzip();
                if columns.is_empty() {
                    return;
                }
                (Shape::Update { columns }, key.iter().cloned().chain(values).collect())
            }
        };
        self.steps.push(Step { part: Part::Entity, round, shape, key, values, awaiting, alone });
    }

    fn log(
        &mut self,
        key: &'w Row,
        round: usize,
        terms: &Terms,
        row: Option<&Row>,
        reason: Option<&String>,
    ) -> Result<i64> {
        let (version, at) = (key.len() + history::VERSION, key.len() + history::AT);
        let read = |head: &Row| Some(Head { version: head[version].as_int()?, at: head[at].as_instant()? });
        let next = advance(self.heads.get(key).and_then(read), terms, self.now)?;
        let head: Row =
            key.iter().cloned().chain([Value::Int(next.version), Value::Instant(next.at)]).collect();

        let notes = [terms.by.as_ref(), reason].map(|text| text.cloned().map_or(Value::Null, Value::Text));
        let payload = self
            .site
            .table
            .definition
            .payload()
            .map(|column| row.map_or(Value::Null, |row| row[column].clone()));
        let entry = head.iter().cloned().chain(notes).chain(payload).collect();
        let shape = match self.heads.insert(key.clone(), head.clone()) {
            Some(_) => Shape::Update { columns: vec![version, at] },
            None => INSERT,
        };
        let step = |part, round, shape, values| Step {
            part,
            round,
            shape,
            key,
            values,
            awaiting: None,
            alone: false,
        };
        self.steps.extend([step(Part::Heads, round, shape, head), step(Part::Log, 0, INSERT, entry)]);
        Ok(next.version)
    }

    /// The steps in the order to run them.
    pub fn into_steps(mut self) -> Vec<Step<'w>> {
        // Where the order of rows does not count, key order gathers them into few statements and
        // keeps two writers from waiting on each other. Given keys go before generated ones.
        let ordered = self.site.table.definition.is_entangled();
        self.steps.sort_by(|a, b| match a.part.cmp(&b.part) {
            same if same.is_eq() && !(ordered && a.part == Part::Entity) => a.rank().cmp(&b.rank()),
            other => other,
        });
        self.steps
    }
}

impl Step<'_> {
    fn rank(&self) -> (bool, usize, &Shape, &Row) {
        (self.awaiting.is_some(), self.round, &self.shape, self.key)
    }

    pub fn inserts(&self) -> bool {
        self.shape == INSERT && self.awaiting.is_none()
    }

    pub fn shares_statement_with(&self, next: &Self) -> bool {
        let kind = |step: &Self| (step.part, step.round, step.awaiting.is_some());
        kind(self) == kind(next) && self.shape == next.shape && !self.alone && !next.alone
    }
}

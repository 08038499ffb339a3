//! From writes and the rows that they found, to each write's answer and the statements to run.

use std::collections::{BTreeSet, HashMap};

use chrono::{DateTime, SubsecRound, Utc};

use super::entity::Part;
use super::entity::Storage;
use super::lease::Leases;
use super::site::Site;
use super::sql::{Proviso, Shape};
use super::write::{Edit, Head, advance};
use super::{Intent, Outcome, Write};
use crate::contract::{Error, Result, Row, Value, limits};
use crate::dialect::Insertion;
use crate::feed::ChangeKind;
use crate::mvcc::Terms;
use crate::table::{Definition, Referential, feed, history};

/// One row of one statement.
pub(super) struct Step<'w> {
    pub part: Part,
    /// How many earlier steps changed this row. A statement changes a row only once.
    round: usize,
    pub shape: Shape,
    /// Empty where the order of rows is settled already.
    key: &'w [Value],
    pub values: Row,
    /// The number of the write whose row it holds, where that may turn out otherwise than planned.
    pub write: Option<usize>,
    /// Whether that row's key is yet to be generated.
    pub awaits_key: bool,
    /// Whether it may succeed or fail by what the step before it did, and so must run on its own.
    alone: bool,
}

/// The rows as they stand after the writes so far.
pub(super) struct Plan<'w> {
    site: &'w Site,
    storage: &'w Storage,
    /// The writes that were made, and for each whether it left a row.
    pub applied: Vec<(usize, bool)>,
    rows: HashMap<Row, Row>,
    pub heads: HashMap<Row, Row>,
    pub leases: Leases,
    rounds: HashMap<&'w Row, usize>,
    /// Those to insert and delete again, so that another writer of the same key conflicts with us.
    marks: BTreeSet<i64>,
    now: DateTime<Utc>,
    /// The time of the transaction's earlier MVCC operations.
    pub stamp: Option<DateTime<Utc>>,
    steps: Vec<Step<'w>>,
}

/// Under MariaDB's default packet limit.
const ENTRY_BYTES: usize = 15 << 20;

const INSERT: Shape = Shape::Insert { insertion: Insertion::Fail, returning_key: false };

impl<'w> Plan<'w> {
    pub fn new(site: &'w Site, storage: &'w Storage, rows: HashMap<Row, Row>) -> Self {
        Self {
            site,
            storage,
            applied: Vec::new(),
            rows,
            heads: HashMap::new(),
            leases: Leases::default(),
            rounds: HashMap::new(),
            marks: BTreeSet::new(),
            now: Utc::now().trunc_subsecs(6),
            stamp: None,
            steps: Vec::new(),
        }
    }

    /// Decides the write numbered `number`. One that fails leaves the plan as it was.
    pub fn add(&mut self, number: usize, write: &'w Write) -> Result<Outcome> {
        let table = self.site.table;
        if let Some(token) = write.token {
            self.leases.check(&write.key, token)?;
            if let Intent::Renew(length) = write.intent
                && self.rows.contains_key(&write.key)
            {
                let expires = Some(self.leases.renew(&write.key, token, length).expires);
                return Ok(Outcome { applied: true, expires, ..Outcome::default() });
            }
        }
        let awaits_key = write.wants_key(table);
        let stored = self.rows.get(&write.key).filter(|_| !awaits_key);
        let Some(mut change) = write.decide(table, stored)? else {
            return Ok(Outcome {
                row: stored.filter(|_| write.returns_row()).cloned(),
                ..Outcome::default()
            });
        };
        if let Edit::Update(set) = &mut change {
            set.retain(|(column, _)| !self.storage.computed.contains(column));
        }
        if let (Edit::Update(set), Some(stored), true) = (&change, stored, write.returns_row()) {
            table.check_readable(&updated(stored, set), &self.site.sql.all)?;
        }
        if let (Some(stored), true) = (stored, table.feed) {
            check_entry(stored, &change)?;
        }
        let round = if awaits_key { 0 } else { self.rounds.get(&write.key).map_or(0, |last| last + 1) };
        let head = match &write.intent {
            Intent::Publish(row, terms) => {
                Some(self.log(&write.key, round, terms, Some((number, row)), None)?)
            }
            Intent::Retract(reason, terms) => Some(self.log(&write.key, round, terms, None, Some(reason))?),
            _ => None,
        };
        self.rounds.insert(&write.key, round);
        self.applied.push((number, !matches!(change, Edit::Delete)));
        self.note(number, write, &change);
        self.change(&write.key, round, change, awaits_key.then_some(number));
        let wanted = write.returns_row() || matches!(write.intent, Intent::Put(..));
        Ok(Outcome {
            applied: true,
            row: self.rows.get(&write.key).filter(|_| wanted && !awaits_key).cloned(),
            version: head.map_or(0, |head| head.version),
            at: head.map(|head| head.at),
            expires: None,
        })
    }

    /// What an edit that is about to be made means for the row's lease and for the feed.
    fn note(&mut self, number: usize, write: &Write, edit: &Edit) {
        let table = self.site.table;
        if !table.feed && !table.leases {
            return;
        }
        let stored = || self.rows.get(&write.key).cloned().unwrap_or_default();
        let (mut kind, mut value) = match edit {
            Edit::Insert(row) => (ChangeKind::Created, row.clone()),
            Edit::Update(_) => (ChangeKind::Updated, stored()),
            Edit::Delete => (ChangeKind::Deleted, stored()),
        };
        let state = |row: &Row| table.state.map(|state| row[state].clone());
        let before = state(&value);
        if let Edit::Update(set) = edit {
            set.iter().for_each(|(column, new)| value[*column] = new.clone());
        }
        let moved = state(&value) != before;
        if moved || matches!(write.intent, Intent::Update { from: Some(_), .. }) {
            kind = ChangeKind::Transitioned;
        }

        // A row that a cascade or another program deleted has left its lease behind.
        if table.leases && write.wants_key(table) {
            self.steps.push(Step {
                write: Some(number),
                ..Step::beside(Part::Leases, Shape::Delete, write.key.clone())
            });
        } else if table.leases && (moved || matches!(kind, ChangeKind::Created | ChangeKind::Deleted)) {
            self.leases.end(&write.key);
        } else if write.token.is_some() {
            self.leases.touch(&write.key);
        }
        if table.feed {
            if self.site.marks_keys && kind != ChangeKind::Created {
                self.marks.insert(feed::mark_of(&write.key));
            }
            let from = before.map(|state| if kind == ChangeKind::Transitioned { state } else { Value::Null });
            let stamp = [Value::Text(kind.as_str().to_owned()), Value::Instant(self.now)];
            let entry = stamp.into_iter().chain(value).chain(from).collect();
            self.steps.push(Step {
                write: (kind != ChangeKind::Deleted).then_some(number),
                ..Step::beside(Part::Feed, INSERT, entry)
            });
        }
    }

    fn change(&mut self, key: &'w Row, round: usize, change: Edit, awaiting: Option<usize>) {
        let site = self.site;
        let mut alone = site.table.definition.refers_to_itself();
        let (shape, values) = match change {
            Edit::Insert(row) => {
                if awaiting.is_none() {
                    self.rows.insert(key.clone(), row.clone());
                }
                (INSERT, row)
            }
            Edit::Delete => {
                if let Some((column, other)) = self.rows.remove(key).and_then(|row| self.own_parent(&row)) {
                    let shape =
                        Shape::Update { columns: vec![column], guard: None, proviso: Proviso::Unchecked };
                    let values = key.iter().cloned().chain([other]).collect();
                    self.steps.push(Step { alone, ..Step::beside(Part::Entity, shape, values) });
                }
                (Shape::Delete, key.clone())
            }
            Edit::Update(mut set) => {
                let Some(row) = self.rows.get_mut(key) else { return };
                set.retain(|(column, value)| !site.entangled.contains(column) || row[*column] != *value);
                set.iter().for_each(|(column, value)| row[*column] = value.clone());
                alone = set.iter().any(|(column, _)| site.entangled.contains(column));
                let (columns, values): (Vec<_>, Row) = set.into_iter().unzip();
                if columns.is_empty() {
                    return;
                }
                (Shape::update(columns), key.iter().cloned().chain(values).collect())
            }
        };
        self.steps.push(Step {
            part: Part::Entity,
            round,
            shape,
            key,
            values,
            write: awaiting,
            awaits_key: awaiting.is_some(),
            alone,
        });
    }

    /// For a row that its reference to itself would keep from being deleted: the column, and another value for it.
    fn own_parent(&self, row: &Row) -> Option<(usize, Value)> {
        let (table, dialect) = (&self.site.table.definition, &self.site.sql.dialect);
        let mut inward = table
            .inward_keys()
            .filter(|foreign| foreign.on_delete == Referential::Refuse && dialect.keeps_own_parent());
        inward.find_map(|foreign| {
            let targets = foreign.target_columns.iter().map(|name| table.position(name));
            let pairs: Vec<(usize, usize)> =
                targets.zip(&foreign.columns).map(|(to, &from)| Some((from, to?))).collect::<Option<_>>()?;
            let &(column, _) = pairs.iter().find(|(from, to)| from != to)?;
            let refers = pairs.iter().all(|&(from, to)| !row[from].is_null() && row[from] == row[to]);
            refers.then(|| (column, table.columns[column].other_than(&row[column])))
        })
    }

    fn log(
        &mut self,
        key: &'w Row,
        round: usize,
        terms: &Terms,
        row: Option<(usize, &Row)>,
        reason: Option<&String>,
    ) -> Result<Head> {
        let (version, at) = (key.len() + history::VERSION, key.len() + history::AT);
        let read = |head: &Row| Some(Head { version: head[version].as_int()?, at: head[at].as_instant()? });
        let next = advance(self.heads.get(key).and_then(read), terms, self.stamp.unwrap_or(self.now))?;
        let head: Row =
            key.iter().cloned().chain([Value::Int(next.version), Value::Instant(next.at)]).collect();

        let notes = [terms.by.as_ref(), reason].map(|text| text.cloned().map_or(Value::Null, Value::Text));
        let payload = self
            .site
            .table
            .definition
            .payload()
            .map(|column| row.map_or(Value::Null, |(_, row)| row[column].clone()));
        let entry = head.iter().cloned().chain(notes).chain(payload).collect();
        let shape = match self.heads.insert(key.clone(), head.clone()) {
            Some(_) => Shape::update(vec![version, at]),
            None => INSERT,
        };
        self.steps.push(Step { round, key, ..Step::beside(Part::Heads, shape, head) });
        self.steps.push(Step {
            key,
            write: row.map(|(number, _)| number),
            ..Step::beside(Part::Log, INSERT, entry)
        });
        Ok(next)
    }

    /// Whether another writer may insert one of its keys first.
    pub fn may_race(&self) -> bool {
        let inserts = |step: &Step<'_>| step.shape == INSERT && !step.awaits_key;
        self.steps.iter().any(|step| inserts(step) && matches!(step.part, Part::Heads | Part::Entity))
    }

    /// The steps in the order to run them.
    pub fn into_steps(mut self) -> Vec<Step<'w>> {
        let replace = Shape::Insert { insertion: Insertion::Replace { guard: None }, returning_key: false };
        self.steps.extend(self.leases.into_changes().map(|(key, rest)| match rest {
            Some(rest) => Step::beside(Part::Leases, replace.clone(), key.into_iter().chain(rest).collect()),
            None => Step::beside(Part::Leases, Shape::Delete, key),
        }));
        for mark in self.marks.into_iter().map(Value::Int) {
            self.steps.push(Step::beside(Part::Marks, INSERT, vec![mark.clone(), Value::Int(0)]));
            self.steps.push(Step::beside(Part::Marks, Shape::Delete, vec![mark]));
        }
        // Where the order of rows does not count, key order gathers them into few statements and
        // keeps two writers from waiting on each other. Given keys go before generated ones.
        let entangled = self.site.table.definition.is_entangled();
        let ordered = |part| part == Part::Feed || (entangled && part == Part::Entity);
        self.steps.sort_by(|a, b| match a.part.cmp(&b.part) {
            same if same.is_eq() && !ordered(a.part) => a.rank().cmp(&b.rank()),
            other => other,
        });
        if entangled && !self.storage.minds_order {
            let table = &self.site.table.definition;
            let commute = |a: &Step<'_>, b: &Step<'_>| a.is_free_insert(table) && b.is_free_insert(table);
            self.steps.chunk_by_mut(commute).for_each(|inserts| inserts.sort_by_key(|step| step.key));
        }
        self.steps
    }
}

/// Another program may have stored a row that is too large to be sent back as a feed's entry. MariaDB
/// would end the connection, and with it other callers' writes.
fn check_entry(stored: &Row, edit: &Edit) -> Result<()> {
    let size = |(column, old): (usize, &Value)| match edit {
        Edit::Update(set) => set.iter().find(|(n, _)| *n == column).map_or(old, |(_, new)| new).size(),
        _ => old.size(),
    };
    if stored.iter().enumerate().map(size).sum::<usize>() <= ENTRY_BYTES {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "the row is too large for the feed; bring it under {} MiB",
        limits::ROW_BYTES >> 20
    )))
}

fn updated(row: &Row, set: &[(usize, Value)]) -> Row {
    let mut row = row.clone();
    set.iter().for_each(|(column, value)| row[*column] = value.clone());
    row
}

impl Step<'_> {
    /// A row of one of the tables beside the entity's own.
    fn beside(part: Part, shape: Shape, values: Row) -> Self {
        Self { part, round: 0, shape, key: &[], values, write: None, awaits_key: false, alone: false }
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

    fn rank(&self) -> (bool, usize, &Shape, &[Value]) {
        (self.awaits_key, self.round, &self.shape, self.key)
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

    pub fn shares_statement_with(&self, next: &Self) -> bool {
        let kind = |step: &Self| (step.part, step.round, step.awaits_key);
        kind(self) == kind(next) && self.shape == next.shape && !self.alone && !next.alone
    }
}

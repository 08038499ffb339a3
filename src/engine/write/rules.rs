//! What each write does, stated once.
//!
//! The planner follows these rules in Rust, so that they cannot differ between databases. The fast
//! path puts them into SQL where it can. Both match on [`Rule`] with no catch-all, so neither can miss one.

use chrono::TimeDelta;

use super::target::Target;
use super::{Intent, LeaseTerm, Put, Write};
use crate::contract::{Row, Value};
use crate::dialect::Concurrency;
use crate::mvcc::Terms;
use crate::table::{Category, Outgrows, Selection, Table};

pub struct Rules<'w> {
    pub if_missing: IfMissing<'w>,
    pub if_stored: IfStored<'w>,
    /// In the order that they apply, once one of the above has not refused.
    pub list: Vec<Rule<'w>>,
}

#[derive(Clone, Copy)]
pub enum IfMissing<'w> {
    Refuse,
    Insert(&'w Row),
    /// No row is looked for, since the key is yet to be generated.
    InsertWithNewKey(&'w Row),
}

#[derive(Clone, Copy)]
pub enum IfStored<'w> {
    Refuse,
    FailAsDuplicate,
    Replace(&'w Row),
    Set(&'w [(usize, Value)]),
    Add(usize, &'w Value),
    Delete,
    /// The time goes in this column.
    MarkDeleted(usize),
    /// This column is cleared.
    Restore(usize),
    /// The write only tests the row, or is about its lease.
    Keep,
}

#[derive(Clone, Copy)]
pub enum Rule<'w> {
    /// A row with another tenant in this column counts as missing. Its key is `Duplicate` all the same.
    OfTenant(usize, &'w Value),
    /// A row with a deletion stamp in this column counts as missing. Its key is taken all the same.
    IsLive(usize),
    /// A row without one counts as missing.
    IsDeleted(usize),
    /// `IllegalTransition` if the row is new, and its state is not an initial one.
    BeginsInInitialState,
    /// `Conflict` unless the row is under the lease with this token.
    HoldsLease(i64),
    /// Refused unless the column has one of these states.
    InState(usize, &'w [Value]),
    /// Refused unless the row is a match.
    Matches(&'w Selection),
    /// `Conflict` unless the column has this version. A missing row's is 0.
    HasVersion(usize, &'w Value),
    /// `Conflict` if a stored row's state would change, which only a transition may do.
    KeepsState(usize),
    /// `Invalid` if setting these values takes the row past a limit on its size.
    StaysWithinLimits(&'w [(usize, Value)], Outgrows),
    /// This amount is added to the counter in this column. `Invalid` if the sum does not fit.
    Adds(usize, &'w Value),
    /// A stored row keeps what it has in this column.
    KeepsCreated(usize),
    /// A stored row keeps its time in this column, if that is later than the one given.
    KeepsLater(usize),
    /// The present time goes in this column, unless that has a later one.
    Stamps(usize),
    /// The version in this column goes up by one.
    RaisesVersion(usize),
    /// The columns that the database computes are not set.
    SkipsComputed,
    /// The caller is given the row, which its type must be able to read.
    ReturnsRow,
    /// A row that refers to itself is made to refer elsewhere before it is deleted.
    DetachesFromItself,
    /// Whether it succeeds can depend on the writes to other rows before it.
    DependsOnOtherRows,
    /// The operation takes the id's next version, and goes in the log. A retraction has a reason.
    Logged(&'w Terms, Option<&'w str>),
    /// The change goes in the feed.
    Recorded {
        is_transition: bool,
    },
    /// The writer passes through its key's mark in the feed. A write may leave its row as it was, and
    /// where locks do not reach every writer it would then conflict with none.
    MarksKey,
    /// Any lease ends if the row is made, deleted or moved to another state.
    EndsLease,
    /// The lease changes, if only by a microsecond, so that the write conflicts with a takeover on another node.
    TouchesLease,
    RenewsLease(TimeDelta),
    TakesLease(TimeDelta),
    /// Only reading the row afterwards shows what the table made of the write.
    ReadBack,
}

impl<'w> Rules<'w> {
    pub fn of(target: &Target, write: &'w Write) -> Self {
        let (if_missing, if_stored) = actions(write);
        let mut rules = Self { if_missing, if_stored, list: Vec::new() };
        rules.add_visibility(target, write);
        rules.add_conditions(target, write);
        match &write.intent {
            // Its feed entry was made, and its lease ended, when it was deleted.
            Intent::Purge => rules.add_effects_on_row(target, write),
            Intent::Renew(length) => rules.list.push(Rule::RenewsLease(*length)),
            Intent::Check(selection) => {
                rules.list.push(Rule::Matches(selection));
                rules.list.extend(write.returns_row.then_some(Rule::ReturnsRow));
            }
            _ => {
                rules.add_effects_on_row(target, write);
                rules.add_records(target, write);
            }
        }
        rules
    }

    fn add_visibility(&mut self, target: &Target, write: &'w Write) {
        let table = target.table;
        if write.wants_key() {
            return;
        }
        if let Some((column, tenant)) = table.tenant.zip(write.tenant.as_deref()) {
            let is_in_the_key = table.key().iter().zip(&write.key).any(|part| part == (&column, tenant));
            self.list.extend((!is_in_the_key).then_some(Rule::OfTenant(column, tenant)));
        }
        self.list.extend(table.deleted.map(match write.intent {
            Intent::Restore | Intent::Purge => Rule::IsDeleted,
            _ => Rule::IsLive,
        }));
    }

    /// The rule by which a stored row counts as missing, if it does.
    pub fn hiding(&self, stored: &Row) -> Option<Rule<'w>> {
        self.list.iter().copied().find(|rule| rule.hides(stored))
    }

    fn add_conditions(&mut self, target: &Target, write: &'w Write) {
        let table = target.table;
        if let LeaseTerm::Holds(token) = write.lease {
            self.list.push(Rule::HoldsLease(token));
        }
        if let (Intent::Put(Put::Save | Put::IfExists, row), Some(version)) = (&write.intent, table.version) {
            self.list.push(Rule::HasVersion(version, &row[version]));
        }
        match (&write.intent, table.state) {
            (Intent::Update { from: Some(from), .. }, Some(state)) => {
                self.list.push(Rule::InState(state, from))
            }
            _ => self
                .list
                .extend(table.guarded_state().filter(|&state| self.sets(state)).map(Rule::KeepsState)),
        }
        if let IfMissing::Insert(row) | IfMissing::InsertWithNewKey(row) = self.if_missing
            && !write.is_import
            && !table.is_initial(row)
        {
            self.list.push(Rule::BeginsInInitialState);
        }
        if let IfStored::Set(set) = self.if_stored
            && let outgrows @ (Outgrows::Large | Outgrows::Any) = table.outgrows(set)
        {
            self.list.push(Rule::StaysWithinLimits(set, outgrows));
        }
    }

    fn add_effects_on_row(&mut self, target: &Target, write: &'w Write) {
        let deletes = matches!(self.if_stored, IfStored::Delete);
        if let Intent::Update { add, .. } = &write.intent {
            self.list.extend(add.iter().map(|(column, amount)| Rule::Adds(*column, amount)));
        }
        self.add_stamps(target.table, write);
        self.list.extend(target.table.version.filter(|_| !deletes).map(Rule::RaisesVersion));
        if !deletes && !target.storage.computed.is_empty() {
            self.list.push(Rule::SkipsComputed);
        }
        if write.returns_row
            || matches!(write.intent, Intent::Increment(..) | Intent::Update { fetch: true, .. })
        {
            self.list.push(Rule::ReturnsRow);
        }
        let may_be_referred_to = deletes && target.table.definition.refers_to_itself();
        if may_be_referred_to && target.keeps_own_parent {
            self.list.push(Rule::DetachesFromItself);
        }
        let inserts = !matches!(self.if_missing, IfMissing::Refuse);
        if may_be_referred_to || target.cross_row_columns.iter().any(|&column| inserts || self.sets(column)) {
            self.list.push(Rule::DependsOnOtherRows);
        }
        if target.storage.reads_back {
            self.list.push(Rule::ReadBack);
        }
    }

    fn add_stamps(&mut self, table: &Table, write: &Write) {
        match self.if_stored {
            IfStored::Replace(_) => {
                self.list.extend(table.created.map(Rule::KeepsCreated));
                self.list.extend(table.updated.map(Rule::KeepsLater));
            }
            IfStored::Set(_) | IfStored::Add(..) | IfStored::MarkDeleted(_) | IfStored::Restore(_) => {
                let written =
                    (0..table.fields.len()).filter(|&it| self.sets(it) && !write.stays_in_state(it));
                let stamp = table.updated.filter(|_| table.moves_updated(written));
                self.list.extend(stamp.map(Rule::Stamps));
            }
            IfStored::Refuse | IfStored::FailAsDuplicate | IfStored::Delete | IfStored::Keep => {}
        }
    }

    fn add_records(&mut self, target: &Target, write: &'w Write) {
        let table = target.table;
        match &write.intent {
            Intent::Publish(_, terms) => self.list.push(Rule::Logged(terms, None)),
            Intent::Retract(reason, terms) => self.list.push(Rule::Logged(terms, Some(reason))),
            _ => {}
        }
        if table.feed {
            self.list.push(Rule::Recorded {
                is_transition: matches!(write.intent, Intent::Update { from: Some(_), .. }),
            });
            let always_changes =
                table.version.is_some() || matches!(table.category, Category::Mvcc | Category::AppendOnly);
            if target.concurrency == Concurrency::LocalRowLocks && !always_changes {
                self.list.push(Rule::MarksKey);
            }
        }
        if table.leases {
            self.list.push(Rule::EndsLease);
        }
        match write.lease {
            LeaseTerm::None => {}
            LeaseTerm::Holds(_) => self.list.push(Rule::TouchesLease),
            LeaseTerm::Takes(length) => self.list.push(Rule::TakesLease(length)),
        }
    }

    /// Whether it gives this column of a stored row a value.
    fn sets(&self, column: usize) -> bool {
        let is_changed_by =
            |rule: &Rule<'_>| matches!(*rule, Rule::Adds(other, _) | Rule::Stamps(other) if other == column);
        match self.if_stored {
            _ if self.list.iter().any(is_changed_by) => true,
            IfStored::Replace(_) => true,
            IfStored::Set(set) => set.iter().any(|(other, _)| *other == column),
            IfStored::Add(other, _) | IfStored::MarkDeleted(other) | IfStored::Restore(other) => {
                other == column
            }
            IfStored::Refuse | IfStored::FailAsDuplicate | IfStored::Delete | IfStored::Keep => false,
        }
    }

    /// Marks the columns of the stored row that the planner must be given, besides the key.
    pub fn mark_needed(&self, target: &Target, is_needed: &mut [bool]) {
        let mark = |is_needed: &mut [bool], columns: &[usize]| {
            columns.iter().for_each(|&column| is_needed[column] = true)
        };
        let keeps_stored_values = match self.if_stored {
            IfStored::Add(column, _) => {
                mark(is_needed, &[column]);
                true
            }
            IfStored::Set(_)
            | IfStored::Delete
            | IfStored::MarkDeleted(_)
            | IfStored::Restore(_)
            | IfStored::Keep => true,
            IfStored::Refuse | IfStored::FailAsDuplicate | IfStored::Replace(_) => false,
        };
        for rule in &self.list {
            match *rule {
                Rule::OfTenant(column, _)
                | Rule::IsLive(column)
                | Rule::IsDeleted(column)
                | Rule::KeepsCreated(column)
                | Rule::KeepsLater(column)
                | Rule::Stamps(column)
                | Rule::InState(column, _)
                | Rule::HasVersion(column, _)
                | Rule::KeepsState(column)
                | Rule::Adds(column, _)
                | Rule::RaisesVersion(column) => mark(is_needed, &[column]),
                Rule::Matches(selection) => {
                    (0..).zip(&mut *is_needed).for_each(|(column, it)| *it |= selection.compares(column))
                }
                Rule::StaysWithinLimits(..) | Rule::ReturnsRow => is_needed.fill(true),
                Rule::Recorded { .. } if keeps_stored_values => is_needed.fill(true),
                Rule::Recorded { .. } | Rule::EndsLease => mark(is_needed, target.table.state.as_slice()),
                Rule::DetachesFromItself | Rule::DependsOnOtherRows => {
                    mark(is_needed, &target.cross_row_columns)
                }
                Rule::BeginsInInitialState
                | Rule::HoldsLease(_)
                | Rule::SkipsComputed
                | Rule::Logged(..)
                | Rule::MarksKey
                | Rule::TouchesLease
                | Rule::RenewsLease(_)
                | Rule::TakesLease(_)
                | Rule::ReadBack => {}
            }
        }
    }
}

impl Rule<'_> {
    fn hides(self, stored: &Row) -> bool {
        match self {
            Self::OfTenant(column, tenant) => stored[column] != *tenant,
            Self::IsLive(column) => !stored[column].is_null(),
            Self::IsDeleted(column) => stored[column].is_null(),
            _ => false,
        }
    }
}

fn actions(write: &Write) -> (IfMissing<'_>, IfStored<'_>) {
    let deleted = write.table.deleted;
    match &write.intent {
        Intent::Put(_, row) if write.wants_key() => {
            (IfMissing::InsertWithNewKey(row), IfStored::FailAsDuplicate)
        }
        Intent::Put(Put::Save, row) | Intent::Publish(row, _) => {
            (IfMissing::Insert(row), IfStored::Replace(row))
        }
        Intent::Put(Put::Create, row) => (IfMissing::Insert(row), IfStored::FailAsDuplicate),
        Intent::Put(Put::IfAbsent, row) => (IfMissing::Insert(row), IfStored::Refuse),
        Intent::Put(Put::IfExists, row) => (IfMissing::Refuse, IfStored::Replace(row)),
        Intent::Update { set, .. } => (IfMissing::Refuse, IfStored::Set(set)),
        Intent::Increment(column, by) => (IfMissing::Refuse, IfStored::Add(*column, by)),
        Intent::Delete => (IfMissing::Refuse, deleted.map_or(IfStored::Delete, IfStored::MarkDeleted)),
        Intent::Restore => (IfMissing::Refuse, deleted.map_or(IfStored::Refuse, IfStored::Restore)),
        Intent::Purge | Intent::Retract(..) => (IfMissing::Refuse, IfStored::Delete),
        Intent::Renew(_) | Intent::Check(_) => (IfMissing::Refuse, IfStored::Keep),
        Intent::Fail(_) => (IfMissing::Refuse, IfStored::Refuse),
    }
}

/// The columns to read for writes with these rules.
pub fn needed_columns<'w>(target: &Target, rules: impl IntoIterator<Item = Rules<'w>>) -> Vec<usize> {
    let mut is_needed = vec![false; target.table.fields.len()];
    target.table.key().iter().for_each(|&column| is_needed[column] = true);
    rules.into_iter().for_each(|rules| rules.mark_needed(target, &mut is_needed));
    (0..is_needed.len()).filter(|&column| is_needed[column]).collect()
}

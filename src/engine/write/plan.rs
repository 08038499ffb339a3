//! From sets of writes and the rows that they found, to each set's answer and the steps to run.
//!
//! Nothing here touches a database or a clock.

#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};

use super::draft::{Draft, KeyState, Origin, Times};
use super::rules::{Rule, Rules};
use super::step::{self, INSERT, Step, WriteId};
use super::target::{Target, place_of};
use super::{Answer, Outcome, Verdict, Write, stages};
use crate::contract::{Result, Row, Value};
use crate::dialect::Insertion;
use crate::engine::entity::Part;
use crate::engine::sql::{Shape, bytes_of};
use crate::table::feed;

/// What was read of one entity.
#[derive(Default)]
pub struct Found {
    /// A key that is in neither map has nothing under it.
    pub keys: HashMap<Row, KeyState>,
    pub unread: HashMap<Row, Unread>,
}

#[derive(Clone, Copy)]
pub enum Unread {
    /// Another transaction has the row.
    Locked,
    /// The rows before it were as many bytes as a batch may hold.
    LeftOut,
}

pub struct Plan<'w> {
    targets: &'w [Target],
    /// For each target, as the sets so far have left it.
    found: Vec<Found>,
    times: Times,
    /// Sets are deferred once those before them have made the plan hold so many bytes of stored rows.
    bytes_left: Option<usize>,
    steps: Vec<Step<'w>>,
    read_backs: Vec<ReadBack<'w>>,
    verdicts: Vec<Verdict>,
}

/// A plan, ready to run.
pub struct Planned<'w> {
    /// In the order to run them.
    pub steps: Vec<Step<'w>>,
    pub read_backs: Vec<ReadBack<'w>>,
    /// One for each set.
    pub verdicts: Vec<Verdict>,
}

/// A write whose row must be read once it has been made.
pub struct ReadBack<'w> {
    pub id: WriteId,
    pub write: &'w Write,
    pub leaves_row: bool,
    pub is_returned: bool,
}

/// What it takes to take a set back out.
struct Journal<'w> {
    steps: usize,
    read_backs: usize,
    /// Each write's target and key, and what was under that key before.
    keys: Vec<(usize, &'w Row, KeyState)>,
}

enum Decision {
    Applied(Outcome),
    Refused(Option<Row>),
}

impl Found {
    /// For rows that are locked already.
    pub fn of(keys: impl IntoIterator<Item = Row>, rows: Vec<Row>) -> Self {
        let states = rows.into_iter().map(|row| KeyState { row: Some(row), ..KeyState::default() });
        Self { keys: keys.into_iter().zip(states).collect(), unread: HashMap::new() }
    }
}

impl<'w> Plan<'w> {
    /// `found` has an entry for each target.
    pub fn new(targets: &'w [Target], found: Vec<Found>, times: Times) -> Self {
        Self {
            targets,
            found,
            times,
            bytes_left: None,
            steps: Vec::new(),
            read_backs: Vec::new(),
            verdicts: Vec::new(),
        }
    }

    pub fn holding_at_most(self, bytes: usize) -> Self {
        Self { bytes_left: Some(bytes), ..self }
    }

    pub fn bytes_left(&self) -> Option<usize> {
        self.bytes_left
    }

    pub fn has_row(&self, write: &Write) -> bool {
        let state =
            place_of(self.targets, write).ok().and_then(|target| self.found[target].keys.get(&write.key));
        state.is_some_and(|state| state.row.is_some())
    }

    /// Decides a set, as if those before it had been made. Unless it is applied, the plan stays as it was.
    pub fn add(&mut self, set: &'w [Write]) {
        let verdict = set.iter().find_map(|write| self.obstacle(write)).unwrap_or_else(|| {
            let mut journal =
                Journal { steps: self.steps.len(), read_backs: self.read_backs.len(), keys: Vec::new() };
            let answer = self.decide_set(set, &mut journal);
            if !matches!(answer, Ok(Answer::Applied(_))) {
                self.take_back(journal);
            }
            Verdict::Decided(answer)
        });
        self.verdicts.push(verdict);
    }

    /// Why a write cannot be decided in this plan.
    fn obstacle(&self, write: &Write) -> Option<Verdict> {
        let target = place_of(self.targets, write).ok()?;
        let found = &self.found[target];
        // What an earlier set left in such a table is not known until it has been read back.
        let is_unknown = || {
            self.targets[target].storage.reads_back
                && found.keys.get(&write.key).is_some_and(|state| state.changes > 0)
        };
        match found.unread.get(&write.key).filter(|_| !write.wants_key()) {
            Some(Unread::Locked) => Some(Verdict::Locked),
            Some(Unread::LeftOut) => Some(Verdict::Deferred),
            None => (self.bytes_left == Some(0) || is_unknown()).then_some(Verdict::Deferred),
        }
    }

    fn decide_set(&mut self, set: &'w [Write], journal: &mut Journal<'w>) -> Result<Answer> {
        let mut outcomes = Vec::with_capacity(set.len());
        for (number, write) in set.iter().enumerate() {
            match self.decide(WriteId { set: self.verdicts.len(), write: number }, write, journal)? {
                Decision::Applied(outcome) => outcomes.push(outcome),
                Decision::Refused(row) => return Ok(Answer::Refused(row)),
            }
        }
        Ok(Answer::Applied(outcomes))
    }

    fn decide(&mut self, id: WriteId, write: &'w Write, journal: &mut Journal<'w>) -> Result<Decision> {
        let number = place_of(self.targets, write)?;
        let target = &self.targets[number];
        let origin = Origin { id, target: number };
        let rules = Rules::of(target, write);
        let is_returned = rules.list.iter().any(|rule| matches!(rule, Rule::ReturnsRow));

        let nothing = KeyState::default();
        let before =
            self.found[number].keys.get(&write.key).filter(|_| !write.wants_key()).unwrap_or(&nothing);
        if let (Some(left), Some(row)) = (&mut self.bytes_left, &before.row) {
            *left = left.saturating_sub(bytes_of(row));
        }
        let Some(draft) = Draft::of(target, write, &rules, before, origin, self.times)? else {
            return Ok(Decision::Refused(before.row.as_ref().filter(|_| is_returned).cloned()));
        };

        let Draft { after, steps, outcome, needs_read_back, .. } = draft;
        if needs_read_back {
            self.read_backs.push(ReadBack { id, write, leaves_row: after.row.is_some(), is_returned });
        }
        self.steps.extend(steps);
        if !write.wants_key() {
            let replaced = self.found[number].keys.insert(write.key.clone(), after);
            journal.keys.push((number, &write.key, replaced.unwrap_or_default()));
        }
        Ok(Decision::Applied(outcome))
    }

    fn take_back(&mut self, journal: Journal<'w>) {
        self.steps.truncate(journal.steps);
        self.read_backs.truncate(journal.read_backs);
        for (target, key, state) in journal.keys.into_iter().rev() {
            self.found[target].keys.insert(key.clone(), state);
        }
    }

    pub fn finish(mut self) -> Planned<'w> {
        for (target, found) in self.found.into_iter().enumerate() {
            let marked = found.keys.iter().filter(|(_, state)| state.is_marked);
            for mark in marked.map(|(key, _)| feed::mark_of(key)).collect::<BTreeSet<_>>() {
                // Inserted and deleted again, so that another writer of the same key conflicts with us.
                self.steps.push(Step::new(
                    target,
                    Part::Marks,
                    INSERT,
                    vec![Value::Int(mark), Value::Int(0)],
                ));
                self.steps.push(Step::new(target, Part::Marks, Shape::Delete, vec![Value::Int(mark)]));
            }
            let mut leases: Vec<_> =
                found.keys.into_iter().filter(|(_, state)| state.is_lease_changed).collect();
            leases.sort_by(|(a, _), (b, _)| a.cmp(b));
            self.steps.extend(leases.into_iter().map(|(key, state)| lease_step(target, key, &state)));
        }
        stages::merge_updates(&mut self.steps, self.targets);
        stages::assign(&mut self.steps, self.targets);
        step::sort(&mut self.steps, self.targets);
        Planned { steps: self.steps, read_backs: self.read_backs, verdicts: self.verdicts }
    }
}

fn lease_step<'w>(target: usize, mut key: Row, state: &KeyState) -> Step<'w> {
    let Some(lease) = state.lease else { return Step::new(target, Part::Leases, Shape::Delete, key) };
    key.extend([Value::Int(lease.token), Value::Instant(lease.expires)]);
    let upsert = Shape::Insert { insertion: Insertion::Replace { guard: None }, returning_key: false };
    Step::new(target, Part::Leases, upsert, key)
}

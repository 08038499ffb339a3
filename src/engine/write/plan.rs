//! From sets of writes and the rows that they found, to each set's answer and the steps to run.
//!
//! Nothing here touches a database or a clock.

#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, HashSet};

use super::draft::{Draft, KeyState, Origin, Times};
use super::rules::{Rule, Rules};
use super::step::{self, INSERT, Step, WriteId};
use super::target::{Reach, Target, place_of};
use super::{Answer, Intent, Outcome, Verdict, Write, stages};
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
    /// The targets and keys of the sets that were put off. Later sets on them are too, and so keep their order.
    put_off: HashSet<(usize, &'w Row)>,
    /// The targets of the steps that other rows may follow by a cascade, and what each did.
    cascades: Vec<(usize, Reach)>,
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
    cascades: usize,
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
            put_off: HashSet::new(),
            cascades: Vec::new(),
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
        let mut journal = Journal {
            steps: self.steps.len(),
            read_backs: self.read_backs.len(),
            cascades: self.cascades.len(),
            keys: Vec::new(),
        };
        let verdict = match set.iter().any(|write| self.must_wait(write)) {
            true => Verdict::Deferred,
            false => self.decide_set(set, &mut journal),
        };
        if !verdict.is_applied() {
            self.take_back(journal);
        }
        if matches!(verdict, Verdict::Deferred | Verdict::Stepwise) {
            let keys = set.iter().filter(|write| write.has_key());
            self.put_off
                .extend(keys.filter_map(|write| Some((place_of(self.targets, write).ok()?, &write.key))));
        }
        self.verdicts.push(verdict);
    }

    /// Whether the sets before it leave a write to a later plan.
    fn must_wait(&self, write: &Write) -> bool {
        let Ok(target) = place_of(self.targets, write) else { return false };
        // What an earlier set left in such a table is not known until it has been read back.
        let is_unknown = self.targets[target].storage.reads_back
            && self.found[target].keys.get(&write.key).is_some_and(|state| state.changes > 0);
        self.bytes_left == Some(0) || is_unknown || self.put_off.contains(&(target, &write.key))
    }

    fn decide_set(&mut self, set: &'w [Write], journal: &mut Journal<'w>) -> Verdict {
        let is_declared = set.len() > 1 && set[0].step.is_some();
        let mut outcomes = Vec::with_capacity(set.len());
        for (number, write) in set.iter().enumerate() {
            let unread = self.unread(write);
            if matches!(unread, Some(Unread::Locked)) {
                return Verdict::Locked { write: number };
            }
            if unread.is_some() || (is_declared && self.may_have_cascaded_to(write)) {
                // A later plan would do better only if this one has other sets.
                return if is_declared && journal.steps == 0 { Verdict::Stepwise } else { Verdict::Deferred };
            }
            let answer =
                match self.decide(WriteId { set: self.verdicts.len(), write: number }, write, journal) {
                    Ok(Decision::Applied(outcome)) => {
                        outcomes.push(outcome);
                        continue;
                    }
                    Ok(Decision::Refused(row)) => Ok(Answer::Refused { write: number, row }),
                    Err(error) => Err(write.blame(error)),
                };
            // The first step that fails decides, and only the database knows whether one of these would.
            let is_in_doubt =
                is_declared && self.steps[journal.steps..].iter().any(|step| self.may_fail(step));
            return if is_in_doubt { Verdict::Stepwise } else { Verdict::Decided(answer) };
        }
        if is_declared && !have_one_time(set, &outcomes) {
            return Verdict::Stepwise;
        }
        Verdict::Decided(Ok(Answer::Applied(outcomes)))
    }

    fn unread(&self, write: &Write) -> Option<Unread> {
        let target = place_of(self.targets, write).ok()?;
        self.found[target].unread.get(&write.key).copied().filter(|_| write.has_key())
    }

    /// Whether the steps so far may have changed a write's row, by way of a foreign key.
    fn may_have_cascaded_to(&self, write: &Write) -> bool {
        let Ok(target) = place_of(self.targets, write) else { return false };
        let constraints = &self.targets[target].constraints;
        self.cascades.iter().any(|&(source, reach)| {
            let source = &self.targets[source];
            match reach {
                Reach::Deletes if source.constraints.may_fire_triggers => true,
                Reach::Deletes => {
                    self.has_row(write) && constraints.follows_deletions_in(&source.table.definition)
                }
                _ => self.has_row(write) && constraints.has_parents(),
            }
        })
    }

    fn may_fail(&self, step: &Step<'_>) -> bool {
        let target = &self.targets[step.target];
        let may_be_refused = !target.takes_any_value() || target.reach(&step.shape) != Reach::OwnRow;
        // A new key may not have been looked up, or the writer that made a later step lose may have taken it since.
        step.part == Part::Entity && (step.may_race() || may_be_refused)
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
            let seen = before.row.as_ref().filter(|row| is_returned && rules.hiding(row).is_none());
            return Ok(Decision::Refused(seen.cloned()));
        };

        let Draft { after, steps, outcome, needs_read_back, .. } = draft;
        if needs_read_back {
            self.read_backs.push(ReadBack { id, write, leaves_row: after.row.is_some(), is_returned });
        }
        for step in steps.iter().filter(|step| step.part == Part::Entity) {
            let cascade = (number, target.reach(&step.shape));
            if matches!(cascade.1, Reach::Deletes | Reach::ChangesUniqueValue)
                && !self.cascades.contains(&cascade)
            {
                self.cascades.push(cascade);
            }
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
        self.cascades.truncate(journal.cascades);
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

/// Whether its undated MVCC operations do. An id whose last one lies ahead of our clock gets a later time.
fn have_one_time(set: &[Write], outcomes: &[Outcome]) -> bool {
    let is_undated = |write: &Write| matches!(&write.intent, Intent::Publish(_, terms) | Intent::Retract(_, terms) if terms.at.is_none());
    let undated = set.iter().zip(outcomes).filter(|(write, _)| is_undated(write));
    let mut times = undated.filter_map(|(_, outcome)| Some(outcome.head?.at));
    times.next().is_none_or(|first| times.all(|other| other == first))
}

fn lease_step<'w>(target: usize, mut key: Row, state: &KeyState) -> Step<'w> {
    let Some(lease) = state.lease else { return Step::new(target, Part::Leases, Shape::Delete, key) };
    key.extend([Value::Int(lease.token), Value::Instant(lease.expires)]);
    let upsert = Shape::Insert { insertion: Insertion::REPLACE, returning_key: false };
    Step::new(target, Part::Leases, upsert, key)
}

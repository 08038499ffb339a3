//! Random sequences of calls, put to the subject and to the in-memory model.
//!
//! `SIXFOLD_SEQUENCES` says how many to run, and `SIXFOLD_SEED` where their seeds begin.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use sixfold::table::{Category, FieldInfo, Kind};
use sixfold::{Action, Changes, Comparison, Criteria, Direction, ErrorKind, Page, Row, Test, Value};

use super::stateful::step;
use super::{edges, mvcc};
use crate::call::{Answer, Call, Move, Subject, brief};
use crate::model::Model;
use crate::run::{Check, Failure, Fixture, Run};
use crate::samples::moment;

const CALLS: usize = 120;
/// Few enough that calls often meet on one row.
const KEYS: u64 = 8;

cases! {
    random_calls_agree_with_the_model: "Any sequence of calls gets the answers, and the kinds of error, that the model gives. A call that fails writes nothing."
        if |f| f.holds(if f.is(Category::Singleton) { 1 } else { KEYS });
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(default)
}

async fn random_calls_agree_with_the_model(run: &Run) -> Check {
    let first = setting("SIXFOLD_SEED", 0);
    for seed in (0..setting("SIXFOLD_SEQUENCES", 3)).map(|n| first.wrapping_add(n)) {
        let mut generator =
            Generator { fixture: run, rng: Rng::with_seed(seed), model: Model::new(run.table) };
        let calls: Vec<Call> = (0..CALLS).map(|_| generator.next()).collect();
        if let Some(found) = disagreement(run, &calls).await? {
            let (calls, failure) = shrink(run, calls, found).await?;
            run.note(format!("(SIXFOLD_SEED={seed}, cut down to the calls that matter)"));
            calls.iter().for_each(|call| run.note(brief(call)));
            return Err(failure);
        }
    }
    Ok(())
}

/// Drops runs of calls, long ones first, for as long as what is left still fails.
async fn shrink(
    run: &Run,
    mut calls: Vec<Call>,
    (last, mut failure): (usize, Failure),
) -> Check<(Vec<Call>, Failure)> {
    calls.truncate(last + 1);
    let mut length = calls.len();
    while length > 1 {
        length = length.div_ceil(2);
        let mut start = 0;
        while start + length < calls.len() {
            let shorter = [&calls[..start], &calls[start + length..]].concat();
            match disagreement(run, &shorter).await? {
                Some((last, smaller)) => (calls, failure) = (shorter[..=last].to_vec(), smaller),
                None => start += length,
            }
        }
    }
    Ok((calls, failure))
}

/// The first call that a new subject answers otherwise than a new model.
async fn disagreement(run: &Run, calls: &[Call]) -> Check<Option<(usize, Failure)>> {
    let subjects = (run.fresh)()
        .await
        .map_err(|error| Failure { expected: "a new repository".into(), given: brief(&error) })?;
    let model: Arc<dyn Subject> = Arc::new(Mutex::new(Model::new(run.table)));
    for ((n, call), subject) in calls.iter().enumerate().zip(subjects.iter().cycle()) {
        let expected = observe(&model, call).await;
        let before = if expected.is_err() { Some(contents(run, subject, call).await) } else { None };
        let given = observe(subject, call).await;
        if expected != given {
            return Ok(Some((n, Failure { expected: brief(&expected), given: brief(&given) })));
        }
        if let Some(before) = before {
            let after = contents(run, subject, call).await;
            if after != before {
                let expected = format!("nothing written by the call that failed: {}", brief(&before));
                return Ok(Some((n, Failure { expected, given: brief(&after) })));
            }
        }
    }
    Ok(None)
}

/// All that the call could have written to: the rows, the end of the feed, and the log of its key.
async fn contents(run: &Run, subject: &Arc<dyn Subject>, call: &Call) -> Vec<Result<Vec<Answer>, ErrorKind>> {
    let all = Page::first(1000);
    let rows = if run.is(Category::Singleton) { Call::Current } else { run.listing(all.clone()) };
    let feed = (run.table.feed && run.blocks).then_some(Call::FeedSpan);
    let log = match call {
        Call::AppendOp(Action::Publish(row), _) => Some(Call::GetOperationLog(run.table.key_of(row), all)),
        Call::AppendOp(Action::Retract { id, .. }, _) | Call::Retract(id, _) => {
            Some(Call::GetOperationLog(id.clone(), all))
        }
        _ => None,
    };
    let mut answers = Vec::new();
    for read in [rows].into_iter().chain(feed).chain(log) {
        answers.push(observe(subject, &read).await);
    }
    answers
}

/// A call's answer, and for a listing those of the pages after it. Cursors are the subject's own affair.
async fn observe(subject: &Arc<dyn Subject>, call: &Call) -> Result<Vec<Answer>, ErrorKind> {
    let (mut call, mut answers) = (call.clone(), Vec::new());
    while answers.len() < 100 {
        let (cursor, answer) = match subject.call(&call).await.map_err(|error| error.kind())? {
            Answer::Page(page) => (page.next_cursor().cloned(), Answer::Rows(page.into_vec())),
            Answer::Log(log) => {
                (log.next_cursor().cloned(), Answer::Log(sixfold::Listing::new(log.into_vec(), None)))
            }
            other => (None, other),
        };
        answers.push(answer);
        match (&mut call, cursor) {
            (
                Call::ListItems(page)
                | Call::Query(_, page)
                | Call::SnapshotAt(_, page)
                | Call::GetOperationLog(_, page),
                Some(cursor),
            ) => {
                *page = Page::after(cursor, page.limit());
            }
            _ => break,
        }
    }
    Ok(answers)
}

/// It keeps a model of its own, so as to aim at rows that exist.
struct Generator<'a> {
    fixture: &'a Fixture,
    rng: Rng,
    model: Model,
}

impl Generator<'_> {
    fn next(&mut self) -> Call {
        let call = loop {
            if let Some(call) = self.attempt() {
                break call;
            }
        };
        let _ = self.model.apply(&call);
        call
    }

    /// `None` if the dice chose a call that the entity does not have.
    fn attempt(&mut self) -> Option<Call> {
        let (fixture, table) = (self.fixture, self.fixture.table);
        let (keyed, filtered, blocks) = (fixture.is_keyed(), table.filtered, fixture.blocks);
        let [singleton, stateful, events, versions] =
            [Category::Singleton, Category::Stateful, Category::AppendOnly, Category::Mvcc]
                .map(|category| fixture.is(category));
        Some(match self.rng.u32(..32) {
            0..7 if versions => self.operation(),
            0..7 => fixture.adding(self.row()),
            7 if singleton => Call::Current,
            8 if singleton => Call::Clear,
            7 if keyed || versions => Call::Get(self.key()),
            8 if keyed => Call::Delete(self.key()),
            8 if versions => Call::Retract(self.key(), "gone".into()),
            8 if events => Call::PurgeBefore(moment(self.rng.u64(..3))),
            9 if !singleton => fixture.listing(self.page()),
            10..15 if filtered => Call::Query(self.criteria(), self.page()),
            15 if filtered => Call::Count(self.criteria()),
            16..19 if stateful => Call::TransitionIf(self.key(), self.movement()?),
            16..19 if versions => Call::SnapshotAt(moment(FUTURE + self.rng.u64(..8)), self.page()),
            19 if versions => Call::GetOperationLog(self.key(), self.page()),
            _ if !blocks => return None,
            20 if keyed => Call::Create(self.row()),
            21 if keyed => Call::CreateIfAbsent(self.row()),
            22 if keyed => Call::UpdateIfExists(self.row()),
            23 if keyed => Call::Update(self.key(), self.changes()),
            24 if keyed => Call::SaveMany((0..self.rng.u32(..5)).map(|_| self.row()).collect()),
            24 if events => Call::AppendMany((0..self.rng.u32(..3)).map(|_| self.row()).collect()),
            25 if keyed => Call::GetMany((0..self.rng.u32(..7)).map(|_| self.key()).collect()),
            26 if filtered => Call::First(self.criteria()),
            27 if keyed && filtered => Call::UpdateWhere(self.criteria(), self.changes()),
            28 if keyed && filtered && self.rng.bool() => Call::DeleteWhere(self.criteria()),
            28 if events => Call::PurgeWhere(self.criteria()),
            29 if stateful => Call::Transition(self.key(), self.movement()?),
            30 if stateful && filtered => Call::TransitionWhere(self.criteria(), self.movement()?),
            _ => return None,
        })
    }

    fn sample(&mut self) -> Row {
        self.fixture.row(self.rng.u64(1..=KEYS))
    }

    fn key(&mut self) -> Row {
        self.fixture.table.key_of(&self.sample())
    }

    /// Mostly a value that some row has, sometimes an extreme one, and rarely one to refuse.
    fn value(&mut self, n: usize, field: &FieldInfo) -> Value {
        let pool = match self.rng.u32(..60) {
            0 => edges::refused(field),
            1..20 => edges::accepted(field),
            20..35 => self.model.rows.values().map(|row| row[n].clone()).collect(),
            _ => Vec::new(),
        };
        self.rng.choice(pool).unwrap_or_else(|| self.sample().swap_remove(n))
    }

    fn row(&mut self) -> Row {
        let (fixture, table, mut row) = (self.fixture, self.fixture.table, self.sample());
        for (n, field) in fixture.free().filter(|(n, _)| !table.key().contains(n)) {
            if self.rng.u32(..3) == 0 {
                row[n] = self.value(n, field);
            }
        }
        if let Some(stored) = self.model.rows.get(&table.key_of(&row)).filter(|_| self.rng.u32(..5) > 0) {
            table.version.iter().chain(&table.state).for_each(|&n| row[n] = stored[n].clone());
        }
        row
    }

    fn changes(&mut self) -> Changes {
        let mut changes = Changes::default();
        for (n, field) in self.fixture.free().filter(|(_, field)| field.update) {
            if self.rng.u32(..3) == 0 {
                changes = changes.set(field.name, self.value(n, field));
            }
        }
        changes
    }

    fn movement(&mut self) -> Option<Move> {
        let table = self.fixture.table;
        let states = &table.fields[table.state?].variants;
        let declared =
            table.transitions.as_ref().filter(|_| self.rng.bool()).and_then(|moves| self.rng.choice(moves));
        let (from, to) = match declared {
            Some((from, to)) => (from, to),
            None => (self.rng.choice(states)?, self.rng.choice(states)?),
        };
        Some(step(from, to, self.changes()))
    }

    fn operation(&mut self) -> Call {
        let expecting = (self.rng.u32(..4) == 0).then(|| self.rng.u64(..3));
        let terms = mvcc::terms(
            Some(moment(FUTURE + self.rng.u64(..8))),
            self.rng.bool().then_some("billing"),
            expecting,
        );
        match self.rng.u32(..5) {
            0 => Call::AppendOp(Action::Retract { id: self.key(), reason: "wrong".into() }, terms),
            _ => Call::AppendOp(Action::Publish(self.row()), terms),
        }
    }

    fn page(&mut self) -> Page {
        Page::new(
            self.rng.u64(1..6) - u64::from(self.rng.u32(..20) == 0),
            self.rng.u64(..8).saturating_sub(5),
        )
    }

    fn criteria(&mut self) -> Criteria {
        let mut criteria = self.conditions();
        if self.rng.u32(..4) == 0 {
            criteria = criteria.or(self.conditions());
        }
        let sortable: Vec<_> = self.fixture.fields().filter(|(_, field)| field.sort).collect();
        for _ in 0..self.rng.u32(..3) {
            if let Some((_, field)) = self.rng.choice(&sortable) {
                criteria = criteria
                    .sort_by(field.name, if self.rng.bool() { Direction::Asc } else { Direction::Desc });
            }
        }
        criteria
    }

    fn conditions(&mut self) -> Criteria {
        let testable: Vec<_> = self.fixture.fields().filter(|(_, field)| field.filter).collect();
        let mut criteria = Criteria::default();
        for _ in 0..self.rng.u32(..3) {
            if let Some(&(n, field)) = self.rng.choice(&testable) {
                criteria = criteria.and(field.name, self.test(n, field));
            }
        }
        criteria
    }

    fn test(&mut self, n: usize, field: &FieldInfo) -> Test {
        let value = self.value(n, field);
        let comparison =
            [Comparison::Lt, Comparison::Le, Comparison::Gt, Comparison::Ge][self.rng.usize(..4)];
        let piece = value.clone().into_text().map(|text| text.chars().take(self.rng.usize(..4)).collect());
        match (self.rng.u32(..10), piece) {
            (0..2, _) => Test::Not(Box::new(self.test(n, field))),
            (2.., _) if matches!(field.kind, Kind::Json { .. }) => {
                Test::JsonEq("n".into(), Box::new(self.rng.i64(..4).max(1).into()))
            }
            (2..4, _) => Test::Compare(comparison, value),
            (4, _) => Test::AnyOf((0..self.rng.u32(..5)).map(|_| self.value(n, field)).collect()),
            (5, _) => Test::Between(value, self.value(n, field)),
            (6, Some(piece)) => Test::StartsWith(piece),
            (7, Some(piece)) => Test::Contains(piece),
            (8, Some(piece)) => Test::ContainsIgnoreCase(piece),
            _ => Test::Eq(value),
        }
    }
}

/// Operations are dated after any present time, so that a stamp of the store's own is the last one's.
const FUTURE: u64 = 900_000;

//! One case under way: its samples, its calls, and the account that a failure gives.

use std::fmt::{Debug, Write};
use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::{BoxFuture, LocalBoxFuture};
use sixfold::table::{Category, FieldInfo, Table};
use sixfold::{Action, Criteria, ErrorKind, Listing, Page, Result, Row, Terms, Value};
use tokio::sync::Barrier;

use crate::call::{Answer, Call, Subject, brief};
use crate::samples;

/// Makes an empty repository, and gives one or more handles to it.
pub(crate) type Fresh = Arc<dyn Fn() -> BoxFuture<'static, Result<Vec<Arc<dyn Subject>>>> + Send + Sync>;

/// One rule of the contract, and how to check it.
pub(crate) struct Case {
    pub name: &'static str,
    pub rule: &'static str,
    /// Whether it is about calls made at once. One call at a time goes alone, whether or not the store shares.
    pub races: bool,
    pub applies: fn(&Fixture) -> bool,
    pub run: for<'a> fn(&'a Run) -> LocalBoxFuture<'a, Check>,
}

/// The entity under test, and what may be done to it.
#[derive(Clone)]
pub(crate) struct Fixture {
    pub table: &'static Table,
    pub samples: Arc<dyn Fn(u64) -> Row + Send + Sync>,
    /// How many of them can be stored side by side.
    pub capacity: u64,
    pub fixed: Vec<&'static str>,
    /// Whether the subject has `Repo`'s building blocks.
    pub blocks: bool,
}

pub(crate) struct Failure {
    pub expected: String,
    pub given: String,
}

pub(crate) type Check<T = ()> = Result<T, Failure>;

pub(crate) struct Run {
    fixture: Fixture,
    pub fresh: Fresh,
    pub subjects: Vec<Arc<dyn Subject>>,
    may_race: bool,
    transcript: Mutex<Vec<String>>,
}

pub(crate) fn same<T: PartialEq + Debug>(expected: T, given: T) -> Check {
    ensure(expected == given, brief(&expected), &given)
}

pub(crate) fn ensure(holds: bool, expected: impl Into<String>, given: &impl Debug) -> Check {
    if holds { Ok(()) } else { Err(unexpected(expected, given)) }
}

pub(crate) fn unexpected(expected: impl Into<String>, given: &impl Debug) -> Failure {
    Failure { expected: expected.into(), given: brief(given) }
}

fn all_succeeded(answers: Vec<Result<Answer>>) -> Check<Vec<Answer>> {
    answers.into_iter().collect::<Result<_>>().map_err(|error| unexpected("success for every call", &error))
}

/// Of racers' answers, the place of the one that is true, when all the others are false.
pub(crate) fn only_winner(answers: &[Result<Answer>]) -> Check<usize> {
    let are = |flag| answers.iter().map(move |answer| answer.as_ref().ok() == Some(&Answer::Flag(flag)));
    let one = are(true).filter(|won| *won).count() == 1
        && are(false).filter(|lost| *lost).count() == answers.len() - 1;
    ensure(one, "one true, and the rest false", &answers)?;
    Ok(are(true).position(|won| won).unwrap_or_default())
}

/// Of racers' answers, the place of the one that succeeded, when all the others failed so.
pub(crate) fn only_success(answers: &[Result<Answer>], others: ErrorKind) -> Check<usize> {
    let lost =
        answers.iter().filter(|answer| answer.as_ref().is_err_and(|error| error.kind() == others)).count();
    let winner = answers.iter().position(Result::is_ok).filter(|_| lost == answers.len() - 1);
    winner.ok_or_else(|| Failure {
        expected: format!("one success, and the rest {others:?}"),
        given: brief(&answers),
    })
}

impl Fixture {
    /// With made-up samples.
    pub fn new(table: &'static Table) -> Self {
        let samples = Arc::new(move |n| samples::row(table, n));
        Self {
            table,
            samples,
            capacity: samples::capacity(table, |_| false),
            fixed: Vec::new(),
            blocks: true,
        }
    }

    pub fn is(&self, category: Category) -> bool {
        self.table.category == category
    }

    pub fn is_keyed(&self) -> bool {
        self.is(Category::IdKeyed) || self.is(Category::Stateful)
    }

    /// Whether so many samples can be stored side by side.
    pub fn holds(&self, rows: u64) -> bool {
        self.capacity >= rows && (self.blocks || !self.is(Category::ReadOnly))
    }

    /// A sample as it would be stored, but for its version, which is 0.
    pub fn row(&self, n: u64) -> Row {
        let mut row = (self.samples)(n);
        self.table.version.iter().for_each(|&version| row[version] = Value::Int(0));
        self.table.check_row(row.clone()).unwrap_or(row)
    }

    pub fn key(&self, n: u64) -> Row {
        self.table.key_of(&self.row(n))
    }

    /// Sample `n` with the key and state of another row, so that it can take that row's place.
    pub fn rival(&self, of: &Row, n: u64) -> Row {
        let mut row = self.row(n);
        let table = self.table;
        table
            .key()
            .iter()
            .chain(&table.state)
            .chain(&table.version)
            .for_each(|&field| row[field] = of[field].clone());
        row
    }

    /// The row as a write leaves it: one version on.
    pub fn written(&self, row: &Row) -> Row {
        let mut row = row.clone();
        self.table.version.iter().for_each(|&v| row[v] = Value::Int(row[v].as_int().unwrap_or(0) + 1));
        row
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, &'static FieldInfo)> + use<> {
        self.table.fields.iter().enumerate()
    }

    /// The fields that a case may fill with values of its own.
    pub fn free(&self) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
        let pinned = move |n: &usize| {
            self.table.version == Some(*n) || (self.is(Category::Singleton) && self.table.key().contains(n))
        };
        self.fields()
            .filter(move |(n, field)| !field.refers && !self.fixed.contains(&field.name) && !pinned(n))
    }

    pub fn is_unique(&self, field: usize) -> bool {
        self.table.key().contains(&field)
            || self.table.unique_keys().any(|(_, fields)| fields.contains(&field))
    }

    /// The call that adds a row, for this entity's category.
    pub fn adding(&self, row: Row) -> Call {
        match self.table.category {
            Category::Singleton => Call::Upsert(row),
            Category::AppendOnly => Call::Append(row),
            Category::Mvcc => Call::AppendOp(Action::Publish(row), Terms::default()),
            Category::ReadOnly => Call::Seed(row),
            _ => Call::Save(row),
        }
    }

    /// Puts rows in the order of a filter that asks for none.
    pub fn in_default_order(&self, mut rows: Vec<Row>) -> Vec<Row> {
        rows.sort_by_key(|row| (self.table.time.map(|time| row[time].clone()), self.table.key_of(row)));
        if self.table.time.is_some() {
            rows.reverse();
        }
        rows
    }

    /// The call that lists every row, in that order.
    pub fn listing(&self, page: Page) -> Call {
        match self.table.category {
            Category::IdKeyed | Category::Stateful => Call::ListItems(page),
            Category::Mvcc => Call::SnapshotAt(samples::moment(1_000_000), page),
            _ => Call::Query(Criteria::default(), page),
        }
    }
}

impl Deref for Run {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

impl Run {
    /// Runs a case. An error is the whole account of its failure.
    pub async fn case(case: &Case, fixture: Fixture, fresh: Fresh) -> Result<(), String> {
        if let Some(unknown) = fixture.fixed.iter().find(|name| fixture.table.position(name).is_none()) {
            return Err(format!(
                "`fixed` names `{unknown}`, which is not a stored field of {}",
                fixture.table.entity
            ));
        }
        let subjects =
            fresh().await.map_err(|error| format!("the repository could not be set up: {error:?}"))?;
        let run = Self { fixture, fresh, subjects, may_race: case.races, transcript: Mutex::default() };
        let Err(Failure { expected, given }) = (case.run)(&run).await else { return Ok(()) };

        const SHOWN: usize = 24;
        let transcript = run.transcript.into_inner().unwrap_or_else(PoisonError::into_inner);
        let fields: Vec<_> = run.fixture.table.fields.iter().map(|field| field.name).collect();
        let mut account = format!("Rule: {}\nFields: {}\nCalls:\n", case.rule.trim(), fields.join(", "));
        for (n, call) in transcript.iter().enumerate().skip(transcript.len().saturating_sub(SHOWN)) {
            let _ = writeln!(account, "{:4}. {call}", n + 1);
        }
        let _ = write!(account, "Expected: {expected}\nGiven:    {given}");
        if given.contains("ForeignKey") || given.contains("does not fit the field's type") {
            account += "\nIf the made-up samples do not suit this entity, pass `samples = ..`, with `tables` and `prepare`.";
        }
        Err(account)
    }

    pub fn note(&self, line: String) {
        self.transcript.lock().unwrap_or_else(PoisonError::into_inner).push(line);
    }

    /// Makes a call, through each handle in turn.
    pub async fn call(&self, call: Call) -> Result<Answer> {
        let made = self.transcript.lock().unwrap_or_else(PoisonError::into_inner).len();
        self.note(brief(&call));
        self.subjects[made % self.subjects.len()].call(&call).await
    }

    /// Makes a call that must succeed.
    pub async fn ask(&self, call: Call) -> Check<Answer> {
        self.call(call).await.map_err(|error| Failure { expected: "success".into(), given: brief(&error) })
    }

    pub async fn expect(&self, call: Call, answer: impl Into<Answer>) -> Check {
        let (expected, given) = (answer.into(), self.call(call).await);
        ensure(given.as_ref().ok() == Some(&expected), brief(&Result::<_>::Ok(&expected)), &given)
    }

    pub async fn refuse(&self, call: Call, kind: ErrorKind) -> Check<sixfold::Error> {
        match self.call(call).await {
            Err(error) if error.kind() == kind => Ok(error),
            given => {
                Err(Failure { expected: format!("an error of the kind {kind:?}"), given: brief(&given) })
            }
        }
    }

    /// Makes the calls at the same moment, each in a task of its own, spread over the handles.
    pub async fn race(&self, calls: impl IntoIterator<Item = Call>) -> Check<Vec<Result<Answer>>> {
        ensure(self.may_race, "a case that is marked `(races)`", &"one that is not")?;
        self.at_once(calls).await
    }

    async fn at_once(&self, calls: impl IntoIterator<Item = Call>) -> Check<Vec<Result<Answer>>> {
        let calls: Vec<Call> = calls.into_iter().collect();
        let start = Arc::new(Barrier::new(calls.len()));
        let mut racers = Vec::new();
        for (call, subject) in calls.into_iter().zip(self.subjects.iter().cloned().cycle()) {
            self.note(format!("at once: {}", brief(&call)));
            let start = start.clone();
            racers.push(tokio::spawn(async move {
                start.wait().await;
                subject.call(&call).await
            }));
        }
        let answers = futures_util::future::try_join_all(racers).await;
        answers.map_err(|panic| Failure { expected: "an answer".into(), given: panic.to_string() })
    }

    /// As [`race`](Self::race), for calls that must all succeed.
    pub async fn race_to_success(&self, calls: impl IntoIterator<Item = Call>) -> Check<Vec<Answer>> {
        all_succeeded(self.race(calls).await?)
    }

    /// Adds a row, and gives it as it must now be stored.
    pub async fn put(&self, row: Row) -> Check<Row> {
        let stored = self.written(&row);
        match self.is(Category::Mvcc) {
            true => drop(self.ask(self.adding(row)).await?),
            false => self.expect(self.adding(row), stored.clone()).await?,
        }
        Ok(stored)
    }

    /// Adds the first samples, and gives them as stored, in the default order.
    pub async fn fill(&self, count: u64) -> Check<Vec<Row>> {
        let rows: Vec<Row> = (1..=count).map(|n| self.row(n)).collect();
        all_succeeded(self.at_once(rows.iter().map(|row| self.adding(row.clone()))).await?)?;
        Ok(self.in_default_order(rows.iter().map(|row| self.written(row)).collect()))
    }

    pub async fn page(&self, call: Call) -> Check<Listing<Row>> {
        match self.ask(call).await? {
            Answer::Page(listing) => Ok(listing),
            other => Err(Failure { expected: "a page".into(), given: brief(&other) }),
        }
    }

    /// Follows a listing's cursors to its end.
    pub async fn walk(&self, listing: impl Fn(Page) -> Call, limit: u64) -> Check<Vec<Row>> {
        let (mut rows, mut next) = (Vec::new(), Some(Page::first(limit)));
        while let Some(page) = next {
            let page = self.page(listing(page)).await?;
            next = page.next_cursor().map(|cursor| Page::after(cursor.clone(), limit));
            ensure(next.is_none() || page.len() as u64 == limit, "a full page before a cursor", &page)?;
            rows.extend(page);
            ensure(rows.len() as u64 <= 2 * samples::SAMPLES, "an end to the pages", &rows.len())?;
        }
        Ok(rows)
    }

    /// Checks that these are all the rows there are.
    pub async fn expect_all(&self, rows: Vec<Row>) -> Check {
        match self.is(Category::Singleton) {
            true => self.expect(Call::Current, rows.into_iter().next()).await,
            false => same(self.in_default_order(rows), self.walk(|page| self.listing(page), 1000).await?),
        }
    }

    /// Checks that `query` gives these rows, in this order, and that `count` agrees.
    pub async fn expect_matches(&self, criteria: &Criteria, rows: Vec<Row>) -> Check {
        let count = rows.len() as u64;
        same(rows, self.walk(|page| Call::Query(criteria.clone(), page), 1000).await?)?;
        self.expect(Call::Count(criteria.clone()), count).await
    }
}

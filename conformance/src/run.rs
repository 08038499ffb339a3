//! One case under way: its samples, its calls, and the account that a failure gives.

use std::collections::BTreeMap;
use std::fmt::{Debug, Write};
use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::{BoxFuture, LocalBoxFuture};
use sixfold::table::Category;
use sixfold::{Criteria, ErrorKind, Listing, Page, Result, Row};
use tokio::sync::Barrier;

use crate::call::{Answer, Call, Subject, Tenant, View, brief};
use crate::fixture::Fixture;
use crate::{samples, stamps};

/// Makes an empty repository, and gives one or more handles to it.
pub(crate) type Fresh = Arc<dyn Fn() -> BoxFuture<'static, Result<Vec<Arc<dyn Subject>>>> + Send + Sync>;

/// One rule of the contract, and how to check it.
pub(crate) struct Case {
    pub name: &'static str,
    pub rule: &'static str,
    /// Whether it is about calls made at once. One call at a time goes alone, whether or not the store shares.
    pub races: bool,
    pub applies: fn(&Fixture) -> bool,
    /// Whether the suite has the means to check it. If not, the test is listed as ignored.
    pub can_run: fn(&Fixture) -> bool,
    pub run: for<'a> fn(&'a Run) -> LocalBoxFuture<'a, Check>,
}

pub(crate) struct Failure {
    pub expected: String,
    pub given: String,
}

pub(crate) type Check<T = ()> = Result<T, Failure>;

/// Its answers have their stamps masked.
#[derive(Clone)]
pub(crate) struct Run {
    fixture: Fixture,
    pub fresh: Fresh,
    pub subjects: Vec<Arc<dyn Subject>>,
    may_race: bool,
    view: View,
    transcript: Arc<Mutex<Vec<String>>>,
    /// For each key, the row that was last in an answer, with its stamps.
    seen: Arc<Mutex<BTreeMap<Row, Row>>>,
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
        let run = Self {
            view: fixture.home(),
            fixture,
            fresh,
            subjects,
            may_race: case.races,
            transcript: Arc::default(),
            seen: Arc::default(),
        };
        let Err(Failure { expected, given }) = (case.run)(&run).await else { return Ok(()) };

        const SHOWN: usize = 24;
        let transcript = run.transcript.lock().unwrap_or_else(PoisonError::into_inner);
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

    /// The same run, through other repositories on the same data.
    pub fn in_view(&self, view: View) -> Self {
        Self { view, ..self.clone() }
    }

    pub fn for_tenant(&self, tenant: Tenant) -> Self {
        self.in_view(View { tenant, ..self.view.clone() })
    }

    pub fn with_deleted(&self) -> Self {
        self.in_view(View { with_deleted: true, ..self.view.clone() })
    }

    pub fn for_import(&self) -> Self {
        self.in_view(View { is_import: true, ..self.view.clone() })
    }

    /// A call as a failure shows it: with its view only if that is not the usual one.
    pub fn describe(&self, call: &Call) -> String {
        match call.split() {
            (view, call) if view == self.home() => brief(call),
            (view, call) => format!("{} in {view:?}", brief(call)),
        }
    }

    /// Masks an answer's stamps, and keeps them for [`stamped`](Self::stamped).
    fn masked(&self, answer: Result<Answer>) -> Result<Answer> {
        if stamps::fields(self.table).next().is_none() {
            return answer;
        }
        answer?.map_rows(&|row| {
            if row.len() == self.table.fields.len() {
                self.seen
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .insert(self.table.key_of(&row), row.clone());
            }
            stamps::masked(self.table, row)
        })
    }

    /// The row with the stamps that its key last had in an answer.
    pub fn stamped(&self, row: &Row) -> Row {
        let mut row = row.clone();
        if let Some(seen) =
            self.seen.lock().unwrap_or_else(PoisonError::into_inner).get(&self.table.key_of(&row))
        {
            stamps::fields(self.table).for_each(|field| row[field] = seen[field].clone());
        }
        row
    }

    pub fn without_stamps(&self, rows: Vec<Row>) -> Vec<Row> {
        rows.into_iter().map(|row| stamps::masked(self.table, row)).collect()
    }

    /// Puts rows in the order of a filter that asks for none.
    pub fn in_default_order(&self, mut rows: Vec<Row>) -> Vec<Row> {
        let time = |row: &Row| self.table.time.map(|time| self.stamped(row).swap_remove(time));
        rows.sort_by_cached_key(|row| (time(row), self.table.key_of(row)));
        if self.table.time.is_some() {
            rows.reverse();
        }
        rows
    }

    /// Makes a call, through each handle in turn.
    pub async fn call(&self, call: Call) -> Result<Answer> {
        let made = self.transcript.lock().unwrap_or_else(PoisonError::into_inner).len();
        let call = self.view.wrap(call);
        self.note(self.describe(&call));
        self.masked(self.subjects[made % self.subjects.len()].call(&call).await)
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
        let calls: Vec<Call> = calls.into_iter().map(|call| self.view.wrap(call)).collect();
        let start = Arc::new(Barrier::new(calls.len()));
        let mut racers = Vec::new();
        for (call, subject) in calls.into_iter().zip(self.subjects.iter().cloned().cycle()) {
            self.note(format!("at once: {}", self.describe(&call)));
            let start = start.clone();
            racers.push(tokio::spawn(async move {
                start.wait().await;
                subject.call(&call).await
            }));
        }
        let answers = futures_util::future::try_join_all(racers).await;
        let answers =
            answers.map_err(|panic| Failure { expected: "an answer".into(), given: panic.to_string() })?;
        Ok(answers.into_iter().map(|answer| self.masked(answer)).collect())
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

    /// As [`fill`](Self::fill), with their stamps, for a case that filters or sorts by any field.
    pub async fn fill_stamped(&self, count: u64) -> Check<Vec<Row>> {
        let rows = self.fill(count).await?;
        self.with_stamps(rows).await
    }

    /// Gives all the rows there are their stamps.
    pub async fn with_stamps(&self, rows: Vec<Row>) -> Check<Vec<Row>> {
        if stamps::fields(self.table).next().is_some() {
            self.expect_all(rows.clone()).await?;
        }
        Ok(rows.iter().map(|row| self.stamped(row)).collect())
    }

    /// Reads a row that must be there, with its stamps.
    pub async fn read(&self, key: &Row) -> Check<Row> {
        let rows = self.all().await?;
        let row = rows.iter().find(|row| self.table.key_of(row) == *key);
        row.map(|row| self.stamped(row))
            .ok_or_else(|| unexpected(format!("a row with the key {key:?}"), &rows))
    }

    /// Frees the keys of deleted rows, where they would stay taken.
    pub async fn free_keys(&self) -> Check {
        if self.table.deleted.is_some() {
            self.ask(Call::PurgeDeleted(samples::moment(1_000_000))).await?;
        }
        Ok(())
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

    async fn all(&self) -> Check<Vec<Row>> {
        if !self.is(Category::Singleton) {
            return self.walk(|page| self.listing(page), 1000).await;
        }
        match self.ask(Call::Current).await? {
            Answer::Entity(row) => Ok(row.into_iter().collect()),
            other => Err(unexpected("a value or none", &other)),
        }
    }

    /// Checks that these are all the rows there are.
    pub async fn expect_all(&self, rows: Vec<Row>) -> Check {
        // Reading comes first, since the order may be that of a stamp.
        let given = self.all().await?;
        same(self.in_default_order(self.without_stamps(rows)), given)
    }

    /// Checks that `query` gives these rows, in this order, and that `count` agrees.
    pub async fn expect_matches(&self, criteria: &Criteria, rows: Vec<Row>) -> Check {
        let count = rows.len() as u64;
        same(self.without_stamps(rows), self.walk(|page| Call::Query(criteria.clone(), page), 1000).await?)?;
        self.expect(Call::Count(criteria.clone()), count).await
    }
}

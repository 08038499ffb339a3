//! The fast path and the planner are given the same sets on the same rows, and must agree.

use std::borrow::Cow;

use chrono::{DateTime, Datelike, TimeDelta};
use fastrand::Rng;

use crate::contract::{ErrorKind, Result, Row, Value};
use crate::dialect::{LockWait, OnLock};
use crate::engine::Engine;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Entity, Part};
use crate::engine::samples::{Account, Fact, Job, Note, Order, Tag, Ticket, int, on_each_database, text};
use crate::engine::sql::{Predicate, Scan, Statements, Window};
use crate::engine::write::execute::try_directly;
use crate::engine::write::{Answer, Intent, Put, Targets, Verdict, Write, planned};
use crate::mvcc::Terms;
use crate::table::{self, Category, Kind, Record, Table, feed};

const KEYS: i64 = 6;
const STATES: [&str; 3] = ["waiting", "running", "done"];

/// All that a caller could see of a set.
#[derive(Debug, PartialEq)]
enum Observed {
    Applied { returned: Vec<Option<Row>>, versions: Vec<i64> },
    Refused { returned: Option<Row> },
    Failed(ErrorKind),
}

/// An entity's rows and its feed entries, without their tickets and times.
type Stored = [Vec<Row>; 2];

impl Observed {
    fn of(set: &[Write], answer: Result<Answer>) -> Self {
        match answer {
            Ok(Answer::Applied(outcomes)) => Self::Applied {
                versions: outcomes.iter().filter_map(|outcome| Some(outcome.head?.version)).collect(),
                returned: outcomes
                    .into_iter()
                    .zip(set)
                    .map(|(outcome, write)| outcome.row.or(write.row().cloned()).map(timeless))
                    .collect(),
            },
            Ok(Answer::Refused { row, .. }) => Self::Refused { returned: row.map(timeless) },
            Err(error) => Self::Failed(error.kind()),
        }
    }
}

struct Trial<'a> {
    engine: &'a Engine,
    entity: Entity,
}

impl<'a> Trial<'a> {
    fn new(engine: &'a Engine, table: &'static Table) -> Self {
        Self { engine, entity: Entity::new(table, engine.connections(), None) }
    }

    /// Makes the set. True if the fast path would have taken it.
    async fn compare(&self, set: &[Write], context: &str) -> Result<bool> {
        let mut attempt = self.begin().await?;
        let targets = Targets::load(&mut attempt, &[&self.entity]).await?;
        let fast = match try_directly(&mut attempt, &targets, &[Cow::Borrowed(set)], OnLock::Wait, None).await
        {
            Ok(verdicts) => match verdicts.and_then(|mut verdicts| verdicts.pop()) {
                Some(Verdict::Decided(answer)) => Some(self.observe(&mut attempt, set, answer).await?),
                _ => None,
            },
            Err(error) => Some((Observed::Failed(error.kind()), None)),
        };
        // If it declined, it must have left no trace, so the planner goes on from there.
        if fast.is_some() {
            attempt.restart().await?;
        }
        let answer = planned::set(&mut attempt, &targets, &mut [Cow::Borrowed(set)], None).await;
        let general = self.observe(&mut attempt, set, answer).await?;
        match general.0 {
            Observed::Failed(_) => attempt.rollback().await,
            _ => attempt.commit().await?,
        }
        assert!(
            fast.as_ref().is_none_or(|fast| *fast == general),
            "{context}: {fast:?}, planned {general:?}"
        );
        Ok(fast.is_some())
    }

    async fn begin(&self) -> Result<Attempt<'static>> {
        Ok(Attempt::on_own(self.engine.connections().begin(LockWait::Usual).await?, None))
    }

    /// Makes each write as a set of its own. Gives how many of them the fast path would have decided together.
    async fn compare_batch(&self, writes: &[Write], on_lock: OnLock, context: &str) -> Result<usize> {
        let mut attempt = Attempt::on_own(self.engine.connections().begin(LockWait::Never).await?, None);
        let targets = Targets::load(&mut attempt, &[&self.entity]).await?;
        let sets: Vec<Cow<'_, [Write]>> = writes.chunks(1).map(Cow::Borrowed).collect();
        let mut verdicts =
            try_directly(&mut attempt, &targets, &sets, on_lock, None).await?.unwrap_or_default();
        verdicts.resize_with(sets.len(), || Verdict::Deferred);
        let fast = self.stored(&mut attempt).await?;
        attempt.restart().await?;

        let mut undecided = Vec::new();
        for (set, verdict) in writes.chunks(1).zip(verdicts) {
            let Verdict::Decided(answer) = verdict else {
                undecided.push(set);
                continue;
            };
            let planned = planned::set(&mut attempt, &targets, &mut [Cow::Borrowed(set)], None).await;
            assert_eq!(Observed::of(set, answer), Observed::of(set, planned), "{context}");
        }
        assert_eq!(fast, self.stored(&mut attempt).await?, "{context}");
        // These fill the table for later batches. An operation among them may be in conflict.
        for &set in &undecided {
            let _ = planned::set(&mut attempt, &targets, &mut [Cow::Borrowed(set)], None).await;
        }
        attempt.commit().await.map(|()| writes.len() - undecided.len())
    }

    /// After a failure, nothing can be read.
    async fn observe(
        &self,
        attempt: &mut Attempt<'_>,
        set: &[Write],
        answer: Result<Answer>,
    ) -> Result<(Observed, Option<Stored>)> {
        let stored = if answer.is_ok() { Some(self.stored(attempt).await?) } else { None };
        Ok((Observed::of(set, answer), stored))
    }

    async fn stored(&self, attempt: &mut Attempt<'_>) -> Result<Stored> {
        let rows = all_rows(attempt, self.entity.part(Part::Entity)).await?;
        let mut entries = match &self.entity.feed {
            Some(feed) => all_rows(attempt, &feed.changes).await?,
            None => Vec::new(),
        };
        for entry in &mut entries {
            (entry[feed::TICKET], entry[feed::AT]) = (Value::Null, Value::Null);
        }
        entries.sort();
        Ok([rows.into_iter().map(timeless).collect(), entries])
    }
}

async fn all_rows(attempt: &mut Attempt<'_>, sql: &Statements) -> Result<Vec<Row>> {
    Scan::new(sql, &sql.all, Predicate::all(), &table::Order::by_key(&sql.table))
        .rows(attempt, Window::first(1000))
        .await
}

/// The row with a word for each stamp that the clock gave. The times that writes are given are centuries apart.
fn timeless(row: Row) -> Row {
    let timeless = |value| match value {
        Value::Instant(time) if (2000..2100).contains(&time.year()) => text("now"),
        Value::DateTime(time) if (2000..2100).contains(&time.year()) => text("now"),
        other => other,
    };
    row.into_iter().map(timeless).collect()
}

/// Gives the write a tenant, as admitting it would. A few bring a row back instead, so that some stay live.
fn owned(random: &mut Rng, mut write: Write) -> Write {
    let (Some(tenant), Some(deleted)) = (write.table.tenant, write.table.deleted) else { return write };
    // Each key is mostly one tenant's.
    let shop = int(write.key[0].as_int().unwrap_or_default() % 2 + i64::from(random.u8(..5) == 0));
    match &mut write.intent {
        Intent::Put(_, row) => (row[tenant], row[deleted]) = (shop.clone(), Value::Null),
        Intent::Delete if random.u8(..3) > 0 => write.intent = Intent::Restore,
        _ => {}
    }
    Write { tenant: Some(shop.into()), ..write }
}

/// Few enough values that they often meet.
fn value(random: &mut Rng, table: &Table, column: usize) -> Value {
    let field = &table.fields[column];
    match field.kind {
        _ if field.optional && random.u8(..3) == 0 => Value::Null,
        Kind::Instant | Kind::DateTime => {
            table.stamp(column, DateTime::UNIX_EPOCH + TimeDelta::days(random.i64(-1..=1) * 70_000))
        }
        Kind::Text { .. } => text(STATES[random.usize(..3)]),
        _ => int(random.i64(0..KEYS)),
    }
}

/// Most sets have writes of one form, since only those can go as one statement.
fn random_set(random: &mut Rng, table: &'static Table) -> Vec<Write> {
    let mut form = random.u8(..9);
    let column = random.usize(1..table.tenant.unwrap_or(table.fields.len()));
    let length = [1, 1, 2, 3][random.usize(..4)];
    let write = |_| {
        if random.u8(..8) == 0 {
            form = random.u8(..9);
        }
        let row: Row = (0..table.fields.len()).map(|column| value(random, table, column)).collect();
        let from = table.state.map(|state| value(random, table, state));
        let set = vec![(column, row[column].clone())];
        let intent = match form {
            0 | 1 => Intent::Put(Put::Save, row.clone()),
            2 => Intent::Put(Put::Create, row.clone()),
            3 => Intent::Put(Put::IfAbsent, row.clone()),
            4 => Intent::Put(Put::IfExists, row.clone()),
            5 => Intent::Delete,
            6 => Intent::Update { from: None, set, add: Vec::new(), fetch: false },
            _ => Intent::Update {
                from: from.map(|state| vec![state]),
                set,
                add: Vec::new(),
                fetch: random.u8(..6) == 0,
            },
        };
        owned(random, Write::new(table, table.key_of(&row), intent))
    };
    (0..length).map(write).collect()
}

/// Writes of one form, each a set of its own. Few have the same key.
fn random_batch(random: &mut Rng, table: &'static Table) -> Vec<Write> {
    let form = random.u8(..4);
    let write = |_| {
        let mut row: Row = (0..table.fields.len()).map(|column| value(random, table, column)).collect();
        row[0] = int(random.i64(0..4 * KEYS));
        let terms = Terms { expecting: random.bool().then(|| random.u64(..3)), ..Terms::default() };
        let set = vec![(1, row[1].clone())];
        let intent = match (table.category, form) {
            (Category::Mvcc, 0) => Intent::Retract("wrong".into(), terms),
            (Category::Mvcc, _) => Intent::Publish(row.clone(), terms),
            (_, 0 | 1) if table.tenant.is_some() && random.u8(..30) == 0 => Intent::Delete,
            (_, 0 | 1) if table.tenant.is_some() => Intent::Put(Put::Save, row.clone()),
            (_, 0) => Intent::Put(Put::IfAbsent, row.clone()),
            _ => Intent::Update {
                from: table.state.map(|state| vec![value(random, table, state)]),
                set,
                add: Vec::new(),
                fetch: false,
            },
        };
        owned(random, Write::new(table, table.key_of(&row), intent))
    };
    (0..6).map(write).collect()
}

fn seed() -> u64 {
    std::env::var("SIXFOLD_SEED").ok().and_then(|seed| seed.parse().ok()).unwrap_or(0)
}

#[tokio::test]
async fn a_batch_in_one_statement_does_what_the_planner_would() -> Result<()> {
    on_each_database(async |engine| {
        let (seed, system) = (seed(), engine.dialect().system());
        let mut random = Rng::with_seed(seed);
        for table in
            [Note::table(), Account::table(), Job::table(), Ticket::table(), Fact::table(), Order::table()]
        {
            let trial = Trial::new(engine, table);
            let mut decided = 0;
            for number in 0..40 {
                let context = format!("{system} with seed {seed}, batch {number} of {}", table.entity);
                let on_lock = if number % 4 == 3 { OnLock::Skip } else { OnLock::Fail };
                decided += trial.compare_batch(&random_batch(&mut random, table), on_lock, &context).await?;
            }
            let is_combined = system == "postgresql" || !(table.feed || table.category == Category::Mvcc);
            assert!(
                !is_combined || decided >= 60,
                "{system} decided only {decided} writes to {}",
                table.entity
            );
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_fast_path_does_what_the_planner_would() -> Result<()> {
    on_each_database(async |engine| {
        let seed = seed();
        let mut random = Rng::with_seed(seed);
        for (table, sets, least_fast) in [
            (Note::table(), 400, 100),
            (Tag::table(), 200, 10),
            (Account::table(), 60, 1),
            (Job::table(), 60, 0),
            (Ticket::table(), 100, 0),
            (Order::table(), 300, 50),
        ] {
            let trial = Trial::new(engine, table);
            let mut fast = 0;
            for number in 0..sets {
                let context = format!(
                    "{} with seed {seed}, set {number} of {}",
                    engine.dialect().system(),
                    table.entity
                );
                fast += usize::from(trial.compare(&random_set(&mut random, table), &context).await?);
            }
            assert!(fast >= least_fast, "only {fast} sets of {} took the fast path", table.entity);
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_fast_path_takes_no_row_past_its_size() -> Result<()> {
    on_each_database(async |engine| {
        let (table, long) = (Note::table(), |bytes| Value::Text("x".repeat(bytes)));
        let trial = Trial::new(engine, table);
        let mut large = Note::sample(1);
        large[4] = long(11 << 20);
        trial.compare(&[Write::put(table, Put::Create, large)?], "the large row").await?;
        let retitle =
            Intent::Update { from: None, set: vec![(3, long(3 << 19))], add: Vec::new(), fetch: false };
        assert!(!trial.compare(&[Write::new(table, vec![int(1)], retitle)], "the title").await?);
        Ok(())
    })
    .await
}

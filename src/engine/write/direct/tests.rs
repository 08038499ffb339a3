//! The fast path and the planner are given the same sets on the same rows, and must agree.

use std::borrow::Cow;

use fastrand::Rng;

use crate::contract::{ErrorKind, Result, Row, Value};
use crate::dialect::LockWait;
use crate::engine::Engine;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Entity, Part};
use crate::engine::samples::{Account, Job, Note, Tag, int, on_each_database, text};
use crate::engine::sql::{Predicate, Scan, Window};
use crate::engine::write::execute::try_directly;
use crate::engine::write::{Answer, Intent, Put, Targets, Verdict, Write, planned};
use crate::table::{Order, Record, Table};

const KEYS: i64 = 6;
const STATES: [&str; 3] = ["waiting", "running", "done"];

/// All that a caller could see of a set.
#[derive(Debug, PartialEq)]
enum Observed {
    Applied { returned: Vec<Option<Row>>, stored: Vec<Row>, feed_entries: usize },
    Refused { returned: Option<Row>, stored: Vec<Row> },
    Failed(ErrorKind),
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
        let fast = match try_directly(&mut attempt, &targets, &[Cow::Borrowed(set)], None).await {
            Ok(verdicts) => match verdicts.and_then(|mut verdicts| verdicts.pop()) {
                Some(Verdict::Decided(answer)) => Some(self.observe(&mut attempt, set, answer).await?),
                _ => None,
            },
            Err(error) => Some(Observed::Failed(error.kind())),
        };
        // If it declined, it must have left no trace, so the planner goes on from there.
        if fast.is_some() {
            attempt.restart().await?;
        }
        let answer = planned::set(&mut attempt, &targets, &mut [Cow::Borrowed(set)], None).await;
        let general = self.observe(&mut attempt, set, answer).await?;
        match general {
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

    async fn observe(
        &self,
        attempt: &mut Attempt<'_>,
        set: &[Write],
        answer: Result<Answer>,
    ) -> Result<Observed> {
        let answer = match answer {
            Ok(answer) => answer,
            Err(error) => return Ok(Observed::Failed(error.kind())),
        };
        let sql = self.entity.part(Part::Entity);
        let order = Order::by_key(&sql.table);
        let stored =
            Scan::new(sql, &sql.all, Predicate::all(), &order).rows(attempt, Window::first(100)).await?;
        let outcomes = match answer {
            Answer::Applied(outcomes) => outcomes,
            Answer::Refused(returned) => return Ok(Observed::Refused { returned, stored }),
        };
        let returned = outcomes
            .into_iter()
            .zip(set)
            .map(|(outcome, write)| outcome.row.or(write.row().cloned()))
            .collect();
        let feed_entries = match &self.entity.feed {
            Some(feed) => attempt
                .send(Predicate::all().statement(&feed.changes, feed.changes.select(&[0])))
                .await?
                .rows
                .len(),
            None => 0,
        };
        Ok(Observed::Applied { returned, stored, feed_entries })
    }
}

/// Few enough values that they often meet.
fn value(random: &mut Rng, table: &Table, column: usize) -> Value {
    let field = &table.fields[column];
    match field.kind {
        _ if field.optional && random.u8(..3) == 0 => Value::Null,
        crate::table::Kind::Text { .. } => text(STATES[random.usize(..3)]),
        _ => int(random.i64(0..KEYS)),
    }
}

/// Most sets have writes of one form, since only those can go as one statement.
fn random_set(random: &mut Rng, table: &'static Table) -> Vec<Write> {
    let mut form = random.u8(..9);
    let column = random.usize(1..table.fields.len());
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
            6 => Intent::Update { from: None, set, fetch: false },
            _ => Intent::Update { from, set, fetch: random.u8(..6) == 0 },
        };
        Write::new(table, table.key_of(&row), intent)
    };
    (0..length).map(write).collect()
}

#[tokio::test]
async fn the_fast_path_does_what_the_planner_would() -> Result<()> {
    on_each_database(async |engine| {
        let seed = std::env::var("SIXFOLD_SEED").ok().and_then(|seed| seed.parse().ok()).unwrap_or(0);
        let mut random = Rng::with_seed(seed);
        for (table, sets, least_fast) in [
            (Note::table(), 400, 100),
            (Tag::table(), 200, 10),
            (Account::table(), 60, 1),
            (Job::table(), 60, 0),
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
        let retitle = Intent::Update { from: None, set: vec![(3, long(3 << 19))], fetch: false };
        assert!(!trial.compare(&[Write::new(table, vec![int(1)], retitle)], "the title").await?);
        Ok(())
    })
    .await
}

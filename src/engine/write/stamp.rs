//! One time for all the MVCC operations of a transaction, so that a snapshot has all of them or none.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;

use chrono::{DateTime, TimeDelta, Utc};

use super::intent::Head;
use super::{Intent, Outcome, Write};
use crate::contract::{Result, Row, Value};
use crate::engine::connection::{Attempt, locked};
use crate::engine::sql::{Proviso, Shape, Statements, rows};
use crate::table::history::{self, AT};
use crate::table::{Definition, Name};

/// An id whose last time is further ahead than this was dated on purpose, and not by another writer's clock.
const CLOCK_SKEW: TimeDelta = TimeDelta::minutes(1);

/// The time of a transaction's undated operations, and which they are. `None` until there is one.
#[derive(Default)]
pub struct Stamp(Mutex<Option<Stamped>>);

struct Stamped {
    at: DateTime<Utc>,
    entities: HashMap<Name, Operations>,
}

struct Operations {
    entity: &'static Definition,
    /// The versions of each id.
    ids: HashMap<Row, BTreeSet<i64>>,
}

impl Stamp {
    pub fn time(&self) -> Option<DateTime<Utc>> {
        locked(&self.0).as_ref().map(|stamped| stamped.at)
    }

    /// For when the operations since it had this time have been undone, and with them any move to a later one.
    pub fn go_back_to(&self, time: Option<DateTime<Utc>>) {
        let mut stamped = locked(&self.0);
        *stamped = stamped.take().zip(time).map(|(stamped, at)| Stamped { at, ..stamped });
    }

    /// Takes note of a write that was applied in the transaction.
    pub async fn note(&self, attempt: &mut Attempt<'_>, write: &Write, outcome: &Outcome) -> Result<()> {
        let (Intent::Publish(_, terms) | Intent::Retract(_, terms), Some(Head { version, at })) =
            (&write.intent, outcome.head)
        else {
            return Ok(());
        };
        let entity = &write.table.definition;
        if terms.at.is_some() || at > Utc::now() + CLOCK_SKEW {
            // The id's earlier operations must stay before this one.
            if let Some(operations) =
                locked(&self.0).as_mut().and_then(|stamped| stamped.entities.get_mut(&entity.name))
            {
                operations.ids.remove(&write.key);
            }
            return Ok(());
        }
        let mut stamped = locked(&self.0).take().unwrap_or_else(|| Stamped { at, entities: HashMap::new() });
        // Another writer has given this id a later time than ours, and time never runs backwards.
        let moved = if at > stamped.at { stamped.move_to(attempt, at).await } else { Ok(()) };
        let operations =
            stamped.entities.entry(entity.name.clone()).or_insert(Operations { entity, ids: HashMap::new() });
        operations.ids.entry(write.key.clone()).or_default().insert(version);
        *locked(&self.0) = Some(stamped);
        moved
    }
}

impl Stamped {
    async fn move_to(&mut self, attempt: &mut Attempt<'_>, later: DateTime<Utc>) -> Result<()> {
        // An operation that a savepoint has undone no longer has the old time, and is passed over.
        let times = [Value::Instant(self.at), Value::Instant(later)];
        for Operations { entity, ids } in self.entities.values() {
            let mut heads = Vec::new();
            let mut entries = Vec::new();
            for (id, versions) in ids {
                heads.extend([&id[..], &times].concat());
                entries.extend(versions.iter().flat_map(|&n| [&id[..], &[Value::Int(n)], &times].concat()));
            }
            let at = entity.key.len() + AT;
            let shape = Shape::Update { columns: vec![at], guard: Some(at), proviso: Proviso::None };
            for (table, values) in [(history::heads(entity), heads), (history::log(entity), entries)] {
                let sql = Statements::new(table, attempt.dialect().clone());
                rows::write(attempt, &sql, &shape, values).await?;
            }
        }
        self.at = later;
        Ok(())
    }
}

//! One time for all the MVCC operations of a transaction, so that a snapshot has all of them or none.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};

use super::statements::{Proviso, Shape, Statements};
use super::turn::Turn;
use super::{Intent, Outcome, Write};
use crate::contract::{Result, Row, Value};
use crate::table::history::{self, AT};
use crate::table::{Definition, Name};

/// An id whose last time is further ahead than this was dated on purpose, and not by another writer's clock.
const CLOCK_SKEW: TimeDelta = TimeDelta::minutes(1);

/// The time of a transaction's undated operations, and which they are.
pub(super) struct Stamp {
    pub at: DateTime<Utc>,
    /// For each entity, the versions of each id.
    operations: HashMap<Name, (&'static Definition, HashMap<Row, Vec<i64>>)>,
}

impl Turn<'_> {
    /// Takes note of a write that was applied in the caller's transaction.
    pub(super) async fn keep_stamp(&mut self, write: &Write, outcome: &Outcome) -> Result<()> {
        let (Intent::Publish(_, terms) | Intent::Retract(_, terms), Some(at)) = (&write.intent, outcome.at)
        else {
            return Ok(());
        };
        let entity = &self.site.table.definition;
        if terms.at.is_some() || at > Utc::now() + CLOCK_SKEW {
            // The id's earlier operations must stay before this one.
            let ids = self.stamp.as_mut().and_then(|stamp| stamp.operations.get_mut(&entity.name));
            ids.map(|(_, ids)| ids.remove(&write.key));
            return Ok(());
        }
        let mut stamp =
            self.stamp.take().unwrap_or_else(|| Box::new(Stamp { at, operations: HashMap::new() }));
        // Another writer has given this id a later time than ours, and time never runs backwards.
        let moved = if at > stamp.at { self.move_stamp(&mut stamp, at).await } else { Ok(()) };
        let (_, ids) = stamp.operations.entry(entity.name.clone()).or_insert((entity, HashMap::new()));
        ids.entry(write.key.clone()).or_default().push(outcome.version);
        self.stamp = Some(stamp);
        moved
    }

    async fn move_stamp(&mut self, stamp: &mut Stamp, to: DateTime<Utc>) -> Result<()> {
        // An operation that a savepoint has undone no longer has the old time, and is passed over.
        let times = [Value::Instant(stamp.at), Value::Instant(to)];
        for (entity, ids) in stamp.operations.values() {
            let (mut heads, mut entries) = (Vec::new(), Vec::new());
            for (id, versions) in ids {
                heads.extend([&id[..], &times].concat());
                let mut versions = versions.clone();
                versions.sort_unstable();
                versions.dedup();
                entries
                    .extend(versions.into_iter().flat_map(|n| [&id[..], &[Value::Int(n)], &times].concat()));
            }
            let at = entity.key.len() + AT;
            let shape = Shape::Update { columns: vec![at], guard: Some(at), proviso: Proviso::None };
            for (table, values) in [(history::heads(entity), heads), (history::log(entity), entries)] {
                let sql = Statements::new(table, self.site.entity.dialect.clone());
                self.write_rows(&sql, &shape, values).await?;
            }
        }
        stamp.at = to;
        Ok(())
    }
}

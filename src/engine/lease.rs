//! Who holds which row, and until when. A lease is read and written only under its row's lock.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use sea_orm::sea_query::{Func, Query};

use super::sql::Predicate;
use super::sql::{Lock, Statements};
use super::turn::Turn;
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::table::Kind;
use crate::table::lease::{EXPIRES, TOKEN};

/// One holder's lease.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tenure {
    pub token: i64,
    pub expires: DateTime<Utc>,
}

/// The leases that were read, as they stand after the writes so far.
#[derive(Default)]
pub(super) struct Leases {
    /// By the database's clock.
    pub now: DateTime<Utc>,
    held: HashMap<Row, Tenure>,
    changed: BTreeSet<Row>,
}

pub(crate) fn lease_length(duration: Duration) -> Result<TimeDelta> {
    let sound = (Duration::from_millis(1)..=Duration::from_hours(24 * 366)).contains(&duration);
    let length = i64::try_from(duration.as_micros()).ok().filter(|_| sound).map(TimeDelta::microseconds);
    length.ok_or_else(|| Error::invalid("a lease lasts from a millisecond to a year"))
}

pub(crate) fn lease_lost() -> Error {
    Error::new(ErrorKind::Conflict, "the lease is lost: the row was claimed again, or has left that state")
}

impl Leases {
    pub fn check(&self, key: &Row, token: i64) -> Result<()> {
        self.held.get(key).filter(|tenure| tenure.token == token).map(drop).ok_or_else(lease_lost)
    }

    pub fn has_expired(&self, key: &Row) -> bool {
        self.held.get(key).is_some_and(|tenure| tenure.expires <= self.now)
    }

    /// A lease's row goes when it ends, so tokens follow the clock in order never to come round again.
    pub fn grant(&mut self, key: &Row, length: TimeDelta) -> Tenure {
        let after = self.held.get(key).map_or(0, |earlier| earlier.token.saturating_add(1));
        self.set(key, Tenure { token: after.max(self.now.timestamp_micros()), expires: self.now + length })
    }

    pub fn renew(&mut self, key: &Row, token: i64, length: TimeDelta) -> Tenure {
        self.set(key, Tenure { token, expires: self.now + length })
    }

    /// In a Galera cluster two transactions conflict only on a row that both change, so a holder's
    /// write must change the lease that another node may be taking over.
    pub fn touch(&mut self, key: &Row) {
        if let Some(&tenure) = self.held.get(key) {
            self.set(key, Tenure { expires: tenure.expires + TimeDelta::microseconds(1), ..tenure });
        }
    }

    pub fn end(&mut self, key: &Row) {
        self.held.remove(key);
        self.changed.insert(key.clone());
    }

    fn set(&mut self, key: &Row, tenure: Tenure) -> Tenure {
        self.held.insert(key.clone(), tenure);
        self.changed.insert(key.clone());
        tenure
    }

    /// Each changed lease's key, and unless it has ended the rest of its row.
    pub fn into_changes(self) -> impl Iterator<Item = (Row, Option<[Value; 2]>)> {
        self.changed.into_iter().map(move |key| {
            let rest = self.held.get(&key).map(|it| [Value::Int(it.token), Value::Instant(it.expires)]);
            (key, rest)
        })
    }
}

impl Turn<'_, '_> {
    /// The database's time, and whether any lease has expired by then.
    pub(super) async fn clock(&mut self, sql: &Statements) -> Result<(DateTime<Utc>, bool)> {
        let mut select = Query::select();
        select.expr(Func::min(sql.column(sql.table.key.len() + EXPIRES))).exprs(sql.dialect.clock());
        select.from(sql.dialect.table(&sql.table.name));
        let reply = self.send(Predicate::all().statement(sql, select)).await?;
        let instant = |index| sql.dialect.decode(reply.rows.first()?, index, Kind::Instant)?.as_instant();
        let now = if sql.dialect.clock().is_some() { instant(1) } else { Some(Utc::now().trunc_subsecs(6)) };
        let now = now.ok_or_else(|| Error::new(ErrorKind::Backend, "the database did not tell the time"))?;
        Ok((now, instant(0).is_some_and(|earliest| earliest <= now)))
    }

    pub(super) async fn leases(
        &mut self,
        sql: &Statements,
        keys: Vec<&Row>,
        now: DateTime<Utc>,
    ) -> Result<Leases> {
        let read = |(key, row): (Row, Row)| {
            let (token, expires) = (row[key.len() + TOKEN].as_int()?, row[key.len() + EXPIRES].as_instant()?);
            Some((key, Tenure { token, expires }))
        };
        // A locking read sees the latest, even in an application's transaction at repeatable read.
        let rows = self.select_rows(sql, keys, &sql.all, Lock::Wait).await?;
        Ok(Leases { now, held: rows.into_iter().filter_map(read).collect(), changed: BTreeSet::new() })
    }
}

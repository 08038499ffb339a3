//! Who holds which row, and until when. A lease is read and written only under its row's lock.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use sea_orm::sea_query::{Func, Query};

use crate::contract::{Error, ErrorKind, Result, Row};
use crate::engine::connection::Attempt;
use crate::engine::sql::rows::Lookup;
use crate::engine::sql::{Lock, Predicate, Statements};
use crate::table::Kind;
use crate::table::lease::{EXPIRES, TOKEN};

/// One holder's lease.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Grant {
    pub token: i64,
    pub expires: DateTime<Utc>,
}

/// The database's time.
pub struct Clock {
    pub now: DateTime<Utc>,
    /// Whether any lease has expired by then.
    pub some_expired: bool,
}

pub fn lease_length(duration: Duration) -> Result<TimeDelta> {
    let sound = (Duration::from_millis(1)..=Duration::from_hours(24 * 366)).contains(&duration);
    let length = i64::try_from(duration.as_micros()).ok().filter(|_| sound).map(TimeDelta::microseconds);
    length.ok_or_else(|| Error::invalid("a lease lasts from a millisecond to a year"))
}

pub fn lease_lost() -> Error {
    Error::new(ErrorKind::Conflict, "the lease is lost: the row was claimed again, or has left that state")
}

pub async fn clock(attempt: &mut Attempt<'_>, sql: &Statements) -> Result<Clock> {
    let mut select = Query::select();
    select.expr(Func::min(sql.column(sql.table.key.len() + EXPIRES))).exprs(sql.dialect.clock());
    select.from(sql.dialect.table(&sql.table.name));
    let reply = attempt.send(Predicate::all().statement(sql, select)).await?;
    let instant = |index| sql.dialect.decode(reply.rows.first()?, index, Kind::Instant)?.as_instant();
    let now = if sql.dialect.clock().is_some() { instant(1) } else { Some(Utc::now().trunc_subsecs(6)) };
    let now = now.ok_or_else(|| Error::new(ErrorKind::Backend, "the database did not tell the time"))?;
    Ok(Clock { now, some_expired: instant(0).is_some_and(|earliest| earliest <= now) })
}

/// The leases on these keys.
pub async fn read(attempt: &mut Attempt<'_>, sql: &Statements, keys: &[&Row]) -> Result<HashMap<Row, Grant>> {
    let grant = |(key, row): (Row, Row)| {
        let token = row[key.len() + TOKEN].as_int()?;
        let expires = row[key.len() + EXPIRES].as_instant()?;
        Some((key, Grant { token, expires }))
    };
    // A locking read sees the latest, even in an application's transaction at repeatable read.
    let rows = Lookup::new(sql, &sql.all, Lock::Wait).rows(attempt, keys).await?;
    Ok(rows.into_iter().filter_map(grant).collect())
}

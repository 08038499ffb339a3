//! Taking rows for one worker, without waiting for those that other workers are taking.

mod expired;
mod queue;

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};
use sea_orm::sea_query::SelectStatement;

use super::direct::{Direct, Form};
use super::draft::Times;
use super::lease::{self, Grant};
use super::matching::unlike_its_filter;
use super::plan::{Found, Plan};
use super::rules::Rules;
use super::violation::name_fields;
use super::{Answer, Intent, LeaseTerm, Outcome, Targets, Write, apply, lock};
use crate::contract::{Error, ErrorKind, Page, Result, Row, Value};
use crate::dialect::{Effect, Role, Statement, name_constraint};
use crate::engine::connection::{Attempt, Ending};
use crate::engine::entity::{Call, Entity, Visible};
use crate::engine::sql::rows::Lookup;
use crate::engine::sql::{Fetched, Lock, Predicate, Scan, Statements, Window};
use crate::table::{Assignments, Kind, Order, Selection};
use expired::{Expired, Walk};

/// Beyond those wanted, the rows to list for when other workers have the first ones.
const SPARE: usize = 100;

pub struct Claim {
    pub selection: Selection,
    /// The state field.
    pub state: usize,
    pub from: Value,
    pub to: Value,
    /// The new state among the rest.
    pub assignments: Assignments,
    pub limit: u64,
    pub lease: Option<TimeDelta>,
}

/// Each outcome has a row as it now is, and its lease if one was asked for. They are in the selection's order.
pub async fn run(call: &Call, claim: &Claim) -> Result<Vec<Outcome>> {
    Page::first(claim.limit).check()?;
    if claim.from == claim.to {
        return Err(Error::invalid(
            "a claim must change the state, or another worker could take the same rows",
        ));
    }
    call.run(Role::Write, |attempt| Box::pin(take(attempt, &call.visible, claim))).await
}

async fn take(attempt: &mut Attempt<'_>, visible: &Visible, claim: &Claim) -> Result<Vec<Outcome>> {
    let targets = Targets::load(attempt, &[&visible.entity]).await?;
    match take_rows(attempt, visible, &targets, claim).await {
        Err(error) => Err(name_fields(attempt, &targets, &[claim.any_write(&visible.entity)], error).await),
        taken => taken,
    }
}

async fn take_rows(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    targets: &Targets<'_>,
    claim: &Claim,
) -> Result<Vec<Outcome>> {
    let entity = &*visible.entity;
    attempt.written.add(entity.every_row);
    let waiting = queue::in_state(visible, claim.selection.clone(), claim.state, &claim.from);
    let predicate = visible.matches(attempt, &waiting).await?;
    if let Some(rows) = in_one_statement(attempt, targets, claim, &predicate, waiting.order()).await? {
        return Ok(rows.into_iter().map(|row| Outcome { row: Some(row), ..Outcome::default() }).collect());
    }
    attempt.expect_transaction();
    let mut rows = lock_first(attempt, visible, &waiting, predicate, claim.limit).await?;
    let mut leases = HashMap::new();
    let mut clock = None;
    if let Some(sql) = entity.leases.as_ref().filter(|_| claim.lease.is_some()) {
        let lease::Clock { now, some_expired } = lease::clock(attempt, sql).await?;
        clock = Some(now);
        if some_expired {
            let abandoned;
            (abandoned, leases) = lock_abandoned(attempt, visible, sql, claim, now).await?;
            rows.extend(abandoned);
            rows.sort_by(|a, b| claim.selection.order().compare(a, b));
            rows.truncate(claim.limit as usize);
        }
    }

    let set: Vec<Write> = rows.iter().map(|row| claim.write(entity, row)).collect();
    let set = targets.fit(&set)?;
    let mut found = Found::of(set.iter().map(|write| write.key.clone()), rows);
    found.keys.iter_mut().for_each(|(key, state)| state.lease = leases.remove(key));
    let times = lock::times(None);
    let mut plan =
        Plan::new(&targets.list, vec![found], Times { clock: clock.unwrap_or(times.clock), ..times });
    plan.add(&set);
    match apply::one_set(attempt, targets, plan.finish(), Ending::Commit).await? {
        Answer::Applied(outcomes) => Ok(outcomes),
        Answer::Refused { .. } => Err(unlike_its_filter()),
    }
}

/// The rows as they now are. `None`, with nothing written, if the claim must be planned.
async fn in_one_statement(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    claim: &Claim,
    predicate: &Predicate,
    order: &Order,
) -> Result<Option<Vec<Row>>> {
    let Some((entity, target)) = targets.only().filter(|_| claim.lease.is_none()) else { return Ok(None) };
    let Entity { sql, table, .. } = entity;
    let given = [claim.any_write(entity)];
    // A value that does not fit is an error only if there is a row to take.
    let Ok(fitted) = targets.fit(&given) else { return Ok(None) };
    let direct =
        Direct::of(target, &Rules::of(target, &fitted[0])).filter(|direct| !direct.depends_on_other_rows);
    let statement = direct.and_then(|direct| {
        let Form::Update(update) = direct.form else { return None };
        let first = || Scan::new(sql, &sql.all, predicate.clone(), order).first(claim.limit);
        let set = update.set.iter().map(|(_, value)| value.clone()).collect();
        let now = Value::Instant(lock::times(None).now);
        sql.dialect.claim(table, &direct.combined(target, attempt.on_lock())?, &first, set, now)
    });
    let Some(statement) = statement else { return Ok(None) };

    let reply = attempt.send_combined(Statement { effect: Effect::Write, ..statement }).await;
    let reply = reply.map_err(|error| name_constraint(error, &sql.table))?;
    match reply.rows.first().and_then(|row| sql.dialect.decode(row, sql.all.len(), Kind::Bool)) {
        Some(Value::Bool(true)) => {}
        unmade => {
            attempt.mark_clean();
            return Ok((unmade == Some(Value::Null)).then(Vec::new));
        }
    }
    entity.feed.iter().for_each(|feed| attempt.after_commit(feed.topic.clone()));
    reply.rows.iter().map(|result| sql.decoder.row(result, &sql.all)).collect::<Result<_>>().map(Some)
}

impl Claim {
    /// What is done to a waiting row, short of its key and its lease.
    fn any_write(&self, entity: &Entity) -> Write {
        Write::new(entity.table, Row::new(), self.intent(&self.from, false))
    }

    fn write(&self, entity: &Entity, row: &Row) -> Write {
        let intent = self.intent(&row[self.state], true);
        let lease = self.lease.map_or(LeaseTerm::None, LeaseTerm::Takes);
        Write { lease, ..Write::new(entity.table, entity.table.key_of(row), intent) }
    }

    fn intent(&self, from: &Value, fetch: bool) -> Intent {
        Intent::update(Some(vec![from.clone()]), self.assignments.clone(), fetch)
    }
}

/// Locks the rows that were claimed, and whose leases have run out. Also gives those leases.
async fn lock_abandoned(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    leases: &Statements,
    claim: &Claim,
    now: DateTime<Utc>,
) -> Result<(Vec<Row>, HashMap<Row, Grant>)> {
    let entity = &*visible.entity;
    // The filter sees such a row as one that is waiting again.
    let selection =
        queue::in_state(visible, claim.selection.supposing(claim.state, &claim.from), claim.state, &claim.to);
    let claimed = visible.matches(attempt, &selection).await?;
    let expired = Expired { sql: &entity.sql, leases, now };
    let mut rows = match expired.shorter_walk(attempt, &claimed, selection.order(), claim.limit).await? {
        Walk::Rows(test) => lock_first(attempt, visible, &selection, claimed.and(test), claim.limit).await?,
        Walk::Leases(listing) => {
            list_and_lock(attempt, visible, &selection, *listing, claimed, claim.limit as usize).await?
        }
    };

    // Before we had its row, a lease may have been renewed or taken over.
    let keys: Vec<Row> = rows.iter().map(|row| entity.table.key_of(row)).collect();
    let grants = lease::read(attempt, leases, &keys.iter().collect::<Vec<_>>()).await?;
    rows.retain(|row| grants.get(&entity.table.key_of(row)).is_some_and(|grant| grant.expires <= now));
    Ok((rows, grants))
}

/// Locks the first matches that nobody else has locked, and that this release of the entity can read.
async fn lock_first(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    predicate: Predicate,
    limit: u64,
) -> Result<Vec<Row>> {
    let Entity { sql, table, .. } = &*visible.entity;
    let order = selection.order();
    let scan = Scan::new(sql, &sql.all, predicate.clone(), order);
    let locked = if sql.dialect.locks_only_what_it_returns() {
        let locked = scan.locking(Lock::SkipLocked).rows(attempt, Window::first(limit)).await;
        unless_undecodable(attempt, locked)?
    } else if predicate.has_list_tables {
        None
    } else {
        let query = scan.lock_among_first(limit + SPARE as u64, limit);
        let fetched = Fetched::default().extend(attempt, query, &sql.decoder, &sql.all).await?;
        // If they are too few, there may be more beyond the candidates.
        fetched.checked().ok().map(|fetched| fetched.rows).filter(|rows| rows.len() as u64 == limit)
    };
    let is_readable = |row: &Row| table.check_readable(row, &sql.all).is_ok();
    let mut rows = match locked.filter(|rows| rows.iter().all(is_readable)) {
        Some(rows) => rows,
        None => {
            let listing = sql.select(&order.columns());
            list_and_lock(attempt, visible, selection, listing, predicate, limit as usize).await?
        }
    };
    // A row that changed while it was being locked can come out of its place.
    rows.sort_by(|a, b| order.compare(a, b));
    rows.truncate(limit as usize);
    Ok(rows)
}

/// `None` if only the decoding of a row failed, and not the statement.
fn unless_undecodable(attempt: &Attempt<'_>, rows: Result<Vec<Row>>) -> Result<Option<Vec<Row>>> {
    match rows {
        Err(error) if error.kind() == ErrorKind::Schema && attempt.failure().is_none() => Ok(None),
        rows => rows.map(Some),
    }
}

/// Lists the matches without locking them, and then locks them by key until it has enough. `listing` selects
/// the columns of the order.
async fn list_and_lock(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    listing: SelectStatement,
    predicate: Predicate,
    limit: usize,
) -> Result<Vec<Row>> {
    let Entity { sql, table, .. } = &*visible.entity;
    let order = selection.order();
    let columns = order.columns();
    let scan = Scan { select: listing, ..Scan::new(sql, &columns, predicate.clone(), order) };
    let lookup = Lookup::new(sql, &sql.all, Lock::SkipLocked);
    // By key, since a row whose place in the order changed may be listed twice.
    let mut rows = HashMap::<Row, Row>::new();
    let mut unreadable = Unreadable::default();
    let mut after = None;
    loop {
        let window = limit + SPARE + unreadable.count;
        let listed = scan.rows(attempt, Window::after(after.as_ref(), window as u64)).await?;
        let keys: Vec<Row> = listed.iter().map(|row| table.key_of(row)).collect();
        let mut keys = keys.iter();
        while rows.len() < limit && keys.len() > 0 {
            // A long run of unreadable rows is passed in ever larger steps.
            let next: Vec<&Row> = keys.by_ref().take(limit - rows.len() + unreadable.count).collect();
            let fetched = lookup.fetch(attempt, &next, None).await?;
            fetched.undecodable.into_iter().for_each(|error| unreadable.note(error));
            let mut readable = Vec::new();
            for row in fetched.rows.into_iter().filter(|row| visible.has(row)) {
                match table.check_readable(&row, &sql.all) {
                    Ok(()) => readable.push(row),
                    Err(error) => unreadable.note(error),
                }
            }
            let matches = still_matching(attempt, sql, selection, &predicate, readable).await?;
            rows.extend(matches.into_iter().map(|row| (table.key_of(&row), row)));
        }
        match listed.get(window - 1) {
            Some(last) if rows.len() < limit => after = Some(order.position_of(last)),
            _ => break,
        }
    }
    if let Some(error) = unreadable.cause {
        let entity = table.entity;
        tracing::warn!(target: "sixfold", entity, rows = unreadable.count, %error, "a claim left rows that it cannot read");
    }
    Ok(rows.into_values().collect())
}

/// Of rows that may have changed before they were locked, those that match now.
async fn still_matching(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    selection: &Selection,
    predicate: &Predicate,
    mut rows: Vec<Row>,
) -> Result<Vec<Row>> {
    if !selection.is_relational() {
        rows.retain(|row| selection.matches(row));
        return Ok(rows);
    }
    let keys: Vec<Row> = rows.iter().map(|row| sql.table.key_of(row)).collect();
    let matches =
        Lookup::passing(sql, &predicate.condition).rows(attempt, &keys.iter().collect::<Vec<_>>()).await?;
    rows.retain(|row| matches.contains_key(&sql.table.key_of(row)));
    Ok(rows)
}

#[derive(Default)]
struct Unreadable {
    count: usize,
    cause: Option<Error>,
}

impl Unreadable {
    fn note(&mut self, error: Error) {
        self.count += 1;
        self.cause = Some(error);
    }
}

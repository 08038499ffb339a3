//! Making the matches of a filter exactly the given rows.

mod difference;
mod predicate_lock;

use std::collections::HashSet;
use std::time::Duration;

use super::matching::changes_its_own_matches;
use super::{Answer, Intent, Targets, Write, apply};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::dialect::{Role, lost_race};
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Entity, Visible};
use crate::engine::sql::{Fetched, Lock, Predicate, Scan, Shape, Window, rows};
use crate::table::Selection;
use difference::{Difference, Parked};
use predicate_lock::PredicateLock;

/// A key may be taken only because another writer has just added that match.
const TRIES: u32 = 3;

/// The writes are saves, and no key comes twice.
pub async fn run(call: &Call, selection: &Selection, given: &[Write]) -> Result<()> {
    let is_outside = |write: &Write| write.row().is_some_and(|row| !selection.matches(row));
    if can_judge(selection, given) && given.iter().any(is_outside) {
        return Err(outside_the_filter());
    }
    let lock_timeout = call.scope.connections.settings.lock_timeout;
    call.run(Role::Write, |attempt| Box::pin(replace(attempt, &call.visible, selection, given, lock_timeout)))
        .await
}

/// Whether the rows, as they are given, show if they will match.
fn can_judge(selection: &Selection, given: &[Write]) -> bool {
    let awaits_tested_key = |write: &Write| write.wants_key() && selection.tests(write.table.key()[0]);
    !selection.is_relational() && !given.iter().any(awaits_tested_key)
}

fn outside_the_filter() -> Error {
    Error::invalid("each of the rows must match the filter")
}

async fn replace(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    given: &[Write],
    lock_timeout: Duration,
) -> Result<()> {
    let entity = &*visible.entity;
    attempt.expect_transaction();
    attempt.written.add(entity.every_row);
    let targets = Targets::load(attempt, &[entity]).await?;
    let given = targets.fit(given)?;
    let slots = predicate_lock::slots(entity.table, selection, &given);
    let replacer = Replacer { visible, targets: &targets, selection };
    let mut tries = 0;
    loop {
        tries += 1;
        let checkpoint = attempt.checkpoint().await?;
        let lock = PredicateLock::take(attempt, entity.table, &slots, lock_timeout).await?;
        let replaced = replacer.replace(attempt, &given).await;
        lock.release(attempt).await;
        match replaced {
            Ok(()) => return attempt.keep(checkpoint).await,
            Err(error) if error.kind() == ErrorKind::Duplicate && tries < TRIES => {
                attempt.undo(checkpoint).await?
            }
            // One that only breaks a rule leaves the caller's transaction as it was.
            Err(error) if attempt.is_callers() && attempt.failure().is_none() => {
                return attempt.undo(checkpoint).await.and(Err(error));
            }
            Err(error) => return Err(error),
        }
    }
}

struct Replacer<'a> {
    visible: &'a Visible,
    targets: &'a Targets<'a>,
    selection: &'a Selection,
}

impl Replacer<'_> {
    async fn replace(&self, attempt: &mut Attempt<'_>, given: &[Write]) -> Result<()> {
        let entity = &*self.visible.entity;
        let predicate = self.visible.matches(attempt, self.selection).await?;
        let stored = self.lock_matches(attempt, &predicate).await?;
        let Difference { removed, puts, changed, parked, kept } =
            Difference::between(&self.targets.list[0], stored, given)?;
        self.delete(attempt, removed).await?;
        if puts.is_empty() {
            return Ok(());
        }
        self.park(attempt, parked).await?;
        let Answer::Applied(outcomes) =
            apply::on_locked(attempt, self.targets, &puts, changed.into_values().collect()).await?
        else {
            return Err(lost_race());
        };

        // A racer that did not wait for our predicate lock has written by now, or will meet our rows.
        let meets_racers = entity.dialect().locks_uncommitted_rows()
            && !changes_its_own_matches(entity.table, self.selection);
        let is_judged = can_judge(self.selection, given);
        if is_judged && !meets_racers {
            return Ok(());
        }
        let written = outcomes.iter().filter_map(|outcome| Some(entity.table.key_of(outcome.row.as_ref()?)));
        let mut ours: HashSet<Row> = written.chain(kept).collect();
        let mut others = self.lock_matches(attempt, &predicate).await?;
        others.retain(|row| !ours.remove(&entity.table.key_of(row)));
        if !is_judged && !ours.is_empty() {
            return Err(outside_the_filter());
        }
        if meets_racers { self.delete(attempt, others).await } else { Ok(()) }
    }

    async fn lock_matches(&self, attempt: &mut Attempt<'_>, predicate: &Predicate) -> Result<Vec<Row>> {
        let Entity { sql, table, .. } = &*self.visible.entity;
        if sql.dialect.locks_only_what_it_returns() {
            let order = table.key_order();
            let scan = Scan::new(sql, &sql.all, predicate.clone(), &order).locking(Lock::Wait);
            return scan.rows(attempt, Window::first(u64::MAX)).await;
        }
        // Here an order would tempt the optimizer to walk the key, and wait for every other writer's rows.
        let mut select = sql.select(&sql.all);
        sql.lock(&mut select, Lock::Wait);
        let query = predicate.statement(sql, select);
        Ok(Fetched::default().extend(attempt, query, &sql.decoder, &sql.all).await?.checked()?.rows)
    }

    async fn delete(&self, attempt: &mut Attempt<'_>, rows: Vec<Row>) -> Result<()> {
        let table = self.visible.entity.table;
        let set: Vec<Write> =
            rows.iter().map(|row| Write::new(table, table.key_of(row), Intent::Delete)).collect();
        apply::on_locked(attempt, self.targets, &set, rows).await.map(drop)
    }

    /// Past the rules, so that neither a version nor the feed shows it.
    async fn park(&self, attempt: &mut Attempt<'_>, mut parked: Vec<Parked>) -> Result<()> {
        let sql = self.targets.list[0].storage.statements.as_ref().unwrap_or(&self.visible.entity.sql);
        parked.sort_by_key(|it| it.column);
        for alike in parked.chunk_by(|one, other| one.column == other.column) {
            let values = alike.iter().flat_map(|it| it.key.iter().chain([&it.value])).cloned().collect();
            rows::write(attempt, sql, &Shape::update(vec![alike[0].column]), values).await?;
        }
        Ok(())
    }
}

//! Locking and reading what some writes depend on.

use std::borrow::Cow;
use std::collections::HashMap;

use chrono::{SubsecRound, Utc};

use super::draft::Times;
use super::intent::Head;
use super::plan::{Found, Plan, Unread};
use super::rules::{Rule, Rules, needed_columns};
use super::target::{Target, Targets};
use super::{Stamp, Write, lease};
use crate::contract::{Result, Row};
use crate::engine::connection::Attempt;
use crate::engine::entity::{Entity, Part};
use crate::engine::sql::rows::Lookup;
use crate::engine::sql::{Lock, Statements};
use crate::table::Category;
use crate::table::history::{AT, VERSION};

/// How to take the rows.
#[derive(Clone, Copy)]
pub struct Locking<'a> {
    pub lock: Lock,
    /// The most bytes of rows to read from one table.
    pub most_bytes: Option<usize>,
    pub stamp: Option<&'a Stamp>,
}

/// The present, for a plan that needs no lease's clock.
pub fn times(stamp: Option<&Stamp>) -> Times {
    let now = Utc::now().trunc_subsecs(6);
    Times { now, stamp: stamp.and_then(Stamp::time).unwrap_or(now), clock: now }
}

/// Gives a plan that has the rows of these writes, and none of the writes yet.
pub async fn for_plan<'w>(
    attempt: &mut Attempt<'_>,
    targets: &'w Targets<'_>,
    writes: &[&Write],
    locking: Locking<'_>,
) -> Result<Plan<'w>> {
    let mut found = Vec::with_capacity(targets.list.len());
    let mut clock = None;
    for (entity, target) in targets.iter() {
        let own = || writes.iter().filter(|write| target.is_of(write) && write.has_key());
        let keys = keys_in_order(own().copied());
        let mut needs = Needs::default();
        let columns = needed_columns(
            target,
            own().map(|write| Rules::of(target, write)).inspect(|rules| needs.add(rules)),
        );

        let mut rows = read_rows(attempt, entity, keys, &columns, locking).await?;
        if let Some(sql) = entity.leases.as_ref().filter(|_| needs.leases) {
            if needs.clock {
                clock = Some(lease::clock(attempt, sql).await?.now);
            }
            let leases = lease::read(attempt, sql, &rows.keys.keys().collect::<Vec<_>>()).await?;
            leases.into_iter().for_each(|(key, lease)| rows.keys.entry(key).or_default().lease = Some(lease));
        }
        found.push(rows);
    }
    // The time is taken once the rows are ours, so that it is never before that of their last change.
    let times = times(locking.stamp);
    Ok(Plan::new(&targets.list, found, Times { clock: clock.unwrap_or(times.clock), ..times }))
}

/// Locks the rows of a set, and reads nothing of them. Gives the place of the first write whose row was skipped.
pub async fn all_of(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    set: &[Write],
    lock: Lock,
) -> Result<Option<usize>> {
    let mut skipped = Vec::new();
    for (entity, target) in targets.iter() {
        let is_own = |write: &&Write| target.is_of(write) && write.has_key();
        let Some(first) = set.iter().find(is_own) else { continue };
        let locking = Locking { lock, most_bytes: None, stamp: None };
        let keys = keys_in_order(set.iter().filter(is_own));
        let found = read_rows(attempt, entity, keys, target.table.key(), locking).await;
        let unread = found.map_err(|error| first.blame(error))?.unread;
        skipped.extend(set.iter().position(|write| is_own(&write) && unread.contains_key(&write.key)));
    }
    Ok(skipped.into_iter().min())
}

fn keys_in_order<'w>(writes: impl Iterator<Item = &'w Write>) -> Vec<&'w Row> {
    let mut keys: Vec<&Row> = writes.map(|write| &write.key).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// Whether a row that a new plan takes to be missing has been committed since.
pub async fn missed_a_row(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    writes: &[&Write],
    plan: &Plan<'_>,
) -> Result<bool> {
    for (entity, target) in targets.iter() {
        let missing =
            writes.iter().filter(|write| target.is_of(write) && write.has_key() && !plan.has_row(write));
        let keys: Vec<&Row> = missing.map(|write| &write.key).collect();
        if !Lookup::new(&entity.sql, target.table.key(), Lock::None).rows(attempt, &keys).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What must be read besides the entity's rows.
#[derive(Default)]
struct Needs {
    leases: bool,
    clock: bool,
}

impl Needs {
    fn add(&mut self, rules: &Rules<'_>) {
        for rule in &rules.list {
            self.leases |= matches!(rule, Rule::HoldsLease(_) | Rule::RenewsLease(_) | Rule::TakesLease(_));
            self.clock |= matches!(rule, Rule::RenewsLease(_) | Rule::TakesLease(_));
        }
    }
}

async fn read_rows(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    mut keys: Vec<&Row>,
    columns: &[usize],
    locking: Locking<'_>,
) -> Result<Found> {
    let mut found = Found::default();
    let mut lock = locking.lock;
    if entity.table.category == Category::Mvcc {
        let sql = entity.part(Part::Heads);
        let heads = Lookup::new(sql, &sql.all, lock).rows(attempt, &keys).await?;
        found.unread = skipped(attempt, sql, &keys, &heads, lock).await?;
        keys.retain(|key| !found.unread.contains_key(*key));
        for (key, row) in heads {
            let head = row[key.len() + VERSION].as_int().zip(row[key.len() + AT].as_instant());
            found.keys.entry(key).or_default().head = head.map(|(version, at)| Head { version, at });
        }
        // Whoever has an id's head has its row.
        lock = Lock::Wait;
    }

    let lookup = Lookup::new(&entity.sql, columns, lock);
    let fetched = lookup.fetch(attempt, &keys, locking.most_bytes).await?.checked()?;
    entity.planned_row_size.note(&fetched);
    let is_cut = fetched.is_cut;
    let rows = lookup.by_key(fetched);
    if is_cut {
        let left_out = keys.iter().filter(|key| !rows.contains_key(**key));
        found.unread.extend(left_out.map(|&key| (key.clone(), Unread::LeftOut)));
    } else {
        found.unread.extend(skipped(attempt, &entity.sql, &keys, &rows, lock).await?);
    }
    rows.into_iter().for_each(|(key, row)| found.keys.entry(key).or_default().row = Some(row));
    Ok(found)
}

/// Skipping does not tell a locked row from a missing one. A plain read does.
async fn skipped(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    keys: &[&Row],
    taken: &HashMap<Row, Row>,
    lock: Lock,
) -> Result<HashMap<Row, Unread>> {
    if lock != Lock::SkipLocked || !sql.dialect.concurrency().locks_rows() {
        return Ok(HashMap::new());
    }
    let unseen: Vec<&Row> = keys.iter().copied().filter(|key| !taken.contains_key(*key)).collect();
    let existing = Lookup::new(sql, &sql.table.key, Lock::None).rows(attempt, &unseen).await?;
    Ok(existing.into_keys().map(|key| (key, Unread::Locked)).collect())
}

/// Puts each write under its row's key as the table spells it, where that ignores case or the like.
pub async fn respell_keys(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &mut [Cow<'_, [Write]>],
    lock: Lock,
) -> Result<()> {
    for (entity, target) in targets.iter().filter(|(_, target)| target.storage.inexact_keys) {
        let keys: Vec<&Row> = sets
            .iter()
            .flat_map(|set| set.iter())
            .filter(|write| target.is_of(write) && !write.key.is_empty())
            .map(|write| &write.key)
            .collect();
        let found = Lookup::new(&entity.sql, target.table.key(), lock).rows_as_asked(attempt, &keys).await?;
        sets.iter_mut().for_each(|set| respell(target, set, &found));
    }
    Ok(())
}

fn respell(target: &Target, set: &mut Cow<'_, [Write]>, found: &HashMap<Row, Row>) {
    for number in 0..set.len() {
        let write = &set[number];
        let stored =
            found.get(&write.key).filter(|_| target.is_of(write)).map(|row| target.table.key_of(row));
        if let Some(stored) = stored.filter(|stored| *stored != write.key) {
            set.to_mut()[number].set_key(stored);
        }
    }
}

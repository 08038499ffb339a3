//! The way that any write can go: lock the rows, decide, and write what was decided.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use super::entity::Part;
use super::entity::Storage;
use super::plan::{Plan, Step};
use super::sql::Lock;
use super::turn::Turn;
use super::{Intent, Outcome, Write};
use crate::contract::{Result, Row};
use crate::table::{Category, Outgrows};

/// A missing row cannot be locked, so another writer may insert it first. Each time, we start over.
pub(crate) const RACES: usize = 20;

/// The answer to one of several callers' writes. `None` if another transaction has its row.
pub(super) type Verdict = Option<Result<Outcome>>;

impl Turn<'_, '_> {
    /// Makes one caller's writes, all or none.
    pub(super) async fn write(&mut self, writes: &[Write]) -> Result<Vec<Outcome>> {
        let storage = &*self.storage().await?;
        let writes = super::adopted::fit(storage, self.site.table, writes)?;
        if let Some(outcomes) = self.write_directly(storage, &writes).await? {
            return Ok(as_fitted(outcomes, writes));
        }
        self.mark_clean();
        self.ensure_transaction().await?;
        let mut races = 0;
        loop {
            let writes = &*self.with_stored_keys(&writes, Lock::Wait).await?;
            let (mut plan, _) = self.lock_for(storage, writes, Lock::Wait).await?;
            let mut outcomes =
                writes.iter().enumerate().map(|(n, write)| plan.add(n, write)).collect::<Result<Vec<_>>>()?;
            let may_race =
                self.site.sql.dialect.concurrency().locks_rows() && races < RACES && plan.may_race();
            let checkpoint = if may_race { Some(self.checkpoint().await?) } else { None };
            match (self.run_plan(plan, writes).await, checkpoint) {
                (Err(error), Some(checkpoint)) if self.lost_a_race(&error) => self.undo(checkpoint).await?,
                (stored, checkpoint) => {
                    stored?.into_iter().for_each(|(number, row)| outcomes[number].row = Some(row));
                    if let Some(checkpoint) = checkpoint {
                        self.keep(checkpoint).await?;
                    }
                    if let ([write], [outcome], true) = (writes, &outcomes[..], self.is_callers()) {
                        if let Some(stamp) = self.stamp {
                            let entity = self.site;
                            stamp.note(self, entity, write, outcome).await?;
                        }
                    }
                    return Ok(outcomes);
                }
            }
            races += 1;
        }
    }

    /// Makes several callers' writes, each with its own answer, without waiting for any row.
    /// Clears `directly` if they cannot go as one statement.
    pub(super) async fn write_each(&mut self, writes: &[Write], directly: &mut bool) -> Result<Vec<Verdict>> {
        let storage = &*self.storage().await?;
        let writes = super::adopted::fit(storage, self.site.table, writes)?;
        if *directly && let Some(outcomes) = self.write_directly(storage, &writes).await? {
            return Ok(as_fitted(outcomes, writes).into_iter().map(|outcome| Some(Ok(outcome))).collect());
        }
        *directly = false;
        let mut rest = &*self.with_stored_keys(&writes, Lock::None).await?;
        let mut verdicts = Vec::with_capacity(rest.len());
        while !rest.is_empty() {
            // A row must be read back before it is written again.
            let (mut seen, table) = (HashSet::new(), self.site.table);
            let is_repeat = |write: &'_ Write| {
                storage.reads_back && !write.wants_key(table) && !seen.insert(write.key.clone())
            };
            let writes;
            (writes, rest) = rest.split_at(rest.iter().position(is_repeat).unwrap_or(rest.len()));

            let (mut plan, held) = self.lock_for(storage, writes, Lock::SkipLocked).await?;
            let first = verdicts.len();
            let decide = |(number, write)| {
                Some(write).filter(|w: &&Write| !held.contains(&w.key)).map(|w| plan.add(number, w))
            };
            verdicts.extend(writes.iter().enumerate().map(decide));
            for (number, row) in self.run_plan(plan, writes).await? {
                if let Some(Ok(outcome)) = &mut verdicts[first + number] {
                    outcome.row = Some(row);
                }
            }
        }
        Ok(verdicts)
    }

    /// Runs the steps. Gives the rows that were not stored just as planned, each by its write's number.
    pub(super) async fn run_plan(
        &mut self,
        mut plan: Plan<'_>,
        writes: &[Write],
    ) -> Result<HashMap<usize, Row>> {
        let (storage, applied) = (self.storage().await?, std::mem::take(&mut plan.applied));
        let mut steps = plan.into_steps();
        let mut records = steps.split_off(steps.partition_point(|step| step.part <= Part::Entity));
        let mut stored = self.run_steps(&storage, &mut steps).await?;
        if storage.reads_back {
            self.read_back(writes, &applied, &mut stored).await?;
        }
        for step in &mut records {
            if let Some(row) = step.write.and_then(|number| stored.get(&number)) {
                step.correct(&self.site.table.definition, row);
            }
        }
        self.run_steps(&storage, &mut records).await?;
        Ok(stored)
    }

    /// Gives the rows whose keys were generated.
    async fn run_steps(&mut self, storage: &Storage, steps: &mut [Step<'_>]) -> Result<HashMap<usize, Row>> {
        let mut generated = HashMap::new();
        for run in steps.chunk_by_mut(Step::shares_statement_with) {
            let (part, shape) = (run[0].part, run[0].shape.clone());
            let sql =
                storage.statements.as_ref().filter(|_| part == Part::Entity).unwrap_or(self.site.part(part));
            let mut rows: Vec<Row> = run.iter_mut().map(|step| std::mem::take(&mut step.values)).collect();
            if let Some(feed) = self.site.feed.as_ref().filter(|_| part == Part::Feed) {
                self.after_commit(feed.topic.clone());
            }
            if run[0].awaits_key {
                self.insert_generated(sql, &mut rows).await?;
                generated.extend(run.iter().filter_map(|step| step.write).zip(rows));
            } else {
                self.write_rows(sql, &shape, rows.into_iter().flatten().collect()).await?;
            }
        }
        Ok(generated)
    }
}

/// A put whose row was fitted to its table has not stored the caller's own.
fn as_fitted(mut outcomes: Vec<Outcome>, writes: Cow<'_, [Write]>) -> Vec<Outcome> {
    if let Cow::Owned(writes) = writes {
        for (outcome, write) in outcomes.iter_mut().zip(writes).filter(|(outcome, _)| outcome.row.is_none()) {
            outcome.row = write.row().cloned();
        }
    }
    outcomes
}

impl<'a> Turn<'a, '_> {
    /// Locks and reads what the writes depend on. Also gives the keys that were skipped as locked.
    async fn lock_for<'w>(
        &mut self,
        storage: &'w Storage,
        writes: &'w [Write],
        lock: Lock,
    ) -> Result<(Plan<'w>, HashSet<Row>)>
    where
        'a: 'w,
    {
        let site = self.site;
        let mut keys: Vec<&Row> =
            writes.iter().filter(|write| !write.wants_key(site.table)).map(|w| &w.key).collect();
        keys.sort_unstable();
        keys.dedup();
        let needs_whole_row =
            |write: &Write| write.returns_row() || write.outgrows(site.table) != Outgrows::None;
        let columns = if writes.iter().any(needs_whole_row) { &site.sql.all } else { &site.decisive };
        let (guard, guard_columns) = match site.table.category {
            Category::Mvcc => (site.part(Part::Heads), &site.part(Part::Heads).all),
            _ => (&site.sql, columns),
        };

        let found = self.select_rows(guard, keys.clone(), guard_columns, lock).await?;
        let mut held = HashSet::new();
        if lock == Lock::SkipLocked && guard.dialect.concurrency().locks_rows() {
            // Skipping does not tell a locked row from a missing one. A plain read does.
            let unseen = keys.iter().copied().filter(|key| !found.contains_key(*key)).collect();
            held.extend(self.select_rows(guard, unseen, &guard.table.key, Lock::None).await?.into_keys());
        }
        keys.retain(|key| !held.contains(*key));
        if site.table.category == Category::Mvcc {
            let mut plan =
                Plan::new(site, storage, self.select_rows(&site.sql, keys, columns, Lock::Wait).await?);
            plan.heads = found;
            plan.stamp = self.stamp.and_then(super::stamp::Stamp::time);
            return Ok((plan, held));
        }
        let mut plan = Plan::new(site, storage, found);
        if let Some(sql) = site.leases.as_ref().filter(|_| writes.iter().any(|write| write.token.is_some())) {
            let renews = writes.iter().any(|write| matches!(write.intent, Intent::Renew(_)));
            let now = if renews { self.clock(sql).await?.0 } else { plan.leases.now };
            plan.leases = self.leases(sql, keys, now).await?;
        }
        Ok((plan, held))
    }
}

//! The way that any write can go: lock the rows, decide, and write what was decided.

use std::collections::{HashMap, HashSet};

use super::plan::{Plan, Step};
use super::site::Part;
use super::statements::Lock;
use super::turn::Turn;
use super::{Intent, Outcome, Write};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::table::Outgrows;
use crate::table::feed::{KIND, VALUE};

/// A missing row cannot be locked, so another writer may insert it first. Each time, we start over.
pub(crate) const RACES: usize = 20;

/// The answer to one of several callers' writes. `None` if another transaction has its row.
pub(super) type Verdict = Option<Result<Outcome>>;

impl Turn<'_> {
    /// Makes one caller's writes, all or none.
    pub(super) async fn write(&mut self, writes: &[Write]) -> Result<Vec<Outcome>> {
        if let Some(outcomes) = self.write_directly(writes).await? {
            return Ok(outcomes);
        }
        self.mark_clean();
        self.atomic().await?;
        let site = self.site;
        let mut races = 0;
        loop {
            let (mut plan, _) = self.lock_for(writes, Lock::Wait).await?;
            let mut outcomes =
                writes.iter().enumerate().map(|(n, write)| plan.add(n, write)).collect::<Result<Vec<_>>>()?;
            let steps = plan.into_steps();
            let may_race =
                site.entity.dialect.locks_rows() && races < RACES && steps.iter().any(Step::may_race);
            let checkpoint = if may_race { Some(self.checkpoint().await?) } else { None };
            match (self.run_steps(steps).await, checkpoint) {
                (Err(error), Some(checkpoint)) if self.lost_a_race(&error) => {
                    self.settle(checkpoint, false).await?
                }
                (inserted, checkpoint) => {
                    inserted?.into_iter().for_each(|(number, row)| outcomes[number].row = Some(row));
                    if let Some(checkpoint) = checkpoint {
                        self.settle(checkpoint, true).await?;
                    }
                    if let ([write], [outcome], true) = (writes, &outcomes[..], self.is_callers()) {
                        self.keep_stamp(write, outcome).await?;
                    }
                    return Ok(outcomes);
                }
            }
            races += 1;
        }
    }

    /// Makes several callers' writes, each with its own answer, without waiting for any row.
    pub(super) async fn write_each(&mut self, writes: &[Write]) -> Result<Vec<Verdict>> {
        let (mut plan, held) = self.lock_for(writes, Lock::SkipLocked).await?;
        let decide = |(number, write)| {
            Some(write).filter(|w: &&Write| !held.contains(&w.key)).map(|w| plan.add(number, w))
        };
        let mut verdicts: Vec<Verdict> = writes.iter().enumerate().map(decide).collect();
        for (number, row) in self.run_steps(plan.into_steps()).await? {
            verdicts[number] = Some(Ok(Outcome { applied: true, row: Some(row), ..Outcome::default() }));
        }
        Ok(verdicts)
    }

    /// Whether an insert may have failed only because its key appeared after we looked.
    pub(super) fn lost_a_race(&self, error: &Error) -> bool {
        let declared = |name| self.site.table.definition.unique_indexes().any(|index| index.name == name);
        error.kind() == ErrorKind::Duplicate && !error.constraint().is_some_and(declared)
    }

    /// Runs the steps, and gives the rows whose keys were generated, each with its write's number.
    pub(super) async fn run_steps(&mut self, mut steps: Vec<Step<'_>>) -> Result<HashMap<usize, Row>> {
        let mut generated = HashMap::<usize, Row>::new();
        for run in steps.chunk_by_mut(Step::shares_statement_with) {
            let (sql, shape) = (self.site.part(run[0].part), run[0].shape.clone());
            let mut rows: Vec<Row> = run.iter_mut().map(|step| std::mem::take(&mut step.values)).collect();
            if let Some(feed) = self.site.feed.as_ref().filter(|_| run[0].part == Part::Feed) {
                let key = self.site.table.key()[0];
                for (step, entry) in run.iter().zip(&mut rows) {
                    if let Some(row) = step.awaiting.and_then(|number| generated.get(&number)) {
                        entry[VALUE - KIND + key] = row[key].clone();
                    }
                }
                self.ring_on_commit(&feed.bell);
            }
            for (step, key) in run.iter().zip(&mut rows).filter(|(step, _)| step.part == Part::Leases) {
                if let Some(row) = step.awaiting.and_then(|number| generated.get(&number)) {
                    *key = self.site.table.key_of(row);
                }
            }
            if run[0].awaiting.is_some() && run[0].part == Part::Entity {
                self.insert_generated(sql, &mut rows).await?;
                generated.extend(run.iter().filter_map(|step| step.awaiting).zip(rows));
            } else {
                self.write_rows(sql, &shape, rows.into_iter().flatten().collect()).await?;
            }
        }
        Ok(generated)
    }
}

impl<'a> Turn<'a> {
    /// Locks and reads what the writes depend on. Also gives the keys that were skipped as locked.
    async fn lock_for<'w>(&mut self, writes: &'w [Write], lock: Lock) -> Result<(Plan<'w>, HashSet<Row>)>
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
        let columns = if writes.iter().any(needs_whole_row) { &site.entity.all } else { &site.decisive };
        let (guard, guard_columns) = match &site.history {
            Some(_) => (site.part(Part::Heads), &site.part(Part::Heads).all),
            None => (&site.entity, columns),
        };

        let found = self.select_rows(guard, keys.clone(), guard_columns, lock).await?;
        let mut held = HashSet::new();
        if lock == Lock::SkipLocked && guard.dialect.locks_rows() {
            // Skipping does not tell a locked row from a missing one. A plain read does.
            let unseen = keys.iter().copied().filter(|key| !found.contains_key(*key)).collect();
            held.extend(self.select_rows(guard, unseen, &guard.table.key, Lock::None).await?.into_keys());
        }
        keys.retain(|key| !held.contains(*key));
        if site.history.is_some() {
            let mut plan = Plan::new(site, self.select_rows(&site.entity, keys, columns, Lock::Wait).await?);
            plan.heads = found;
            plan.stamp = self.stamp.as_ref().map(|stamp| stamp.at);
            return Ok((plan, held));
        }
        let mut plan = Plan::new(site, found);
        if let Some(sql) = site.leases.as_ref().filter(|_| writes.iter().any(|write| write.token.is_some())) {
            let renews = writes.iter().any(|write| matches!(write.intent, Intent::Renew(_)));
            let now = if renews { self.clock(sql).await?.0 } else { plan.leases.now };
            plan.leases = self.leases(sql, keys, now).await?;
        }
        Ok((plan, held))
    }
}

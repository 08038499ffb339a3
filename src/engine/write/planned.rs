//! The way that any one set can go: lock, plan, apply, and start over after a race.
//!
//! Rows that exist are locked in key order, so that cannot deadlock. But new keys and unique values are
//! locked as they are written, which may be in any order. So a set of several does not wait while it
//! writes. If it meets a lock it starts over, and may then wait only if it gets its tables' advisory locks.
//! Otherwise it keeps trying without waiting.

use std::borrow::Cow;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::lock::{self, Locking};
use super::plan::Planned;
use super::step::Step;
use super::{Answer, Stamp, Targets, Write, apply};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{LockWait, Statement};
use crate::engine::connection::{Attempt, Ending, RACES, Retry};
use crate::engine::sql::Lock;

/// A set that has met a lock.
struct Blocked {
    time_is_up: Instant,
    pauses: Retry,
}

impl Blocked {
    /// Gives the error back once the time is up.
    async fn pause(&mut self, last_try: Duration, error: Error) -> Result<()> {
        if Instant::now() >= self.time_is_up {
            return Err(error);
        }
        sleep_until(self.time_is_up.min(Instant::now() + last_try)).await;
        self.pauses.pause().await;
        Ok(())
    }
}

/// It is the last of its attempt's work, so it may commit a transaction of the attempt's own.
pub async fn set(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &mut [Cow<'_, [Write]>; 1],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    attempt.expect_transaction();
    let locks_rows = attempt.dialect().concurrency().locks_rows();
    let own_wait = attempt.own_lock_timeout().filter(|_| locks_rows && sets[0].len() > 1);
    let mut may_wait = false;
    let mut blocked: Option<Blocked> = None;
    let mut races = 0;
    loop {
        if blocked.is_some() {
            may_wait = try_advisory_locks(attempt, targets).await?;
        }
        let began = Instant::now();
        lock::respell_keys(attempt, targets, sets, Lock::Wait).await?;
        let writes: Vec<&Write> = sets[0].iter().collect();
        let mut plan =
            lock::for_plan(attempt, targets, &writes, Locking { lock: Lock::Wait, most_bytes: None, stamp })
                .await?;
        // While InnoDB waits for one row, others that it has passed can be inserted. To wait for those
        // now, with the later rows locked, would be out of key order.
        if may_wait && races < RACES && lock::missed_a_row(attempt, targets, &writes, &plan).await? {
            races += 1;
            attempt.restart().await?;
            continue;
        }
        plan.add(&sets[0]);
        let planned = plan.finish();
        let may_race = locks_rows && races < RACES && planned.steps.iter().any(Step::may_race);
        let may_deadlock = !may_wait && planned.steps.iter().any(|step| step.takes_new_locks(&targets.list));

        match own_wait.filter(|_| may_deadlock) {
            Some(wait) => {
                let error = match apply_without_waiting(attempt, targets, planned, wait).await {
                    Ok(answer) => return Ok(answer),
                    Err(error) => error,
                };
                attempt.rollback().await;
                attempt.mark_clean();
                if may_race && targets.lost_a_race(&error) {
                    races += 1;
                    blocked = None;
                } else if error.kind() != ErrorKind::Busy && !error.is_deadlock() {
                    return Err(error);
                } else if let Some(blocked) = &mut blocked {
                    blocked.pause(began.elapsed(), error).await?;
                } else {
                    blocked = Some(Blocked { time_is_up: Instant::now() + wait, pauses: Retry::default() });
                }
                attempt.begin(LockWait::For(wait)).await?;
            }
            None if may_race => {
                let checkpoint = attempt.checkpoint().await?;
                match apply::one_set(attempt, targets, planned, Ending::Commit).await {
                    Ok(answer) => return attempt.keep(checkpoint).await.map(|()| answer),
                    Err(error) if targets.lost_a_race(&error) => races += 1,
                    Err(error) => return Err(error),
                }
                attempt.undo(checkpoint).await?;
            }
            None => return apply::one_set(attempt, targets, planned, Ending::Commit).await,
        }
    }
}

async fn apply_without_waiting(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    planned: Planned<'_>,
    usual_wait: Duration,
) -> Result<Answer> {
    attempt.change_lock_timeout(Duration::ZERO).await?;
    let answer = apply::one_set(attempt, targets, planned, Ending::Open).await?;
    // The commit may have constraints to check.
    attempt.change_lock_timeout(usual_wait).await.map(|()| answer)
}

/// Whether it got them all.
async fn try_advisory_locks(attempt: &mut Attempt<'_>, targets: &Targets<'_>) -> Result<bool> {
    for entity in &targets.entities {
        let Some(lock) = entity.dialect().advisory_lock(&entity.sql.table.name) else { continue };
        attempt.single_use |= lock.outlasts_transaction;
        let rows = attempt.send(Statement::read(lock.try_take, Vec::new())).await?.rows;
        if entity.dialect().first_integer(&rows) != Some(1) {
            return Ok(false);
        }
    }
    Ok(true)
}

//! The way that any one set can go: lock, plan, apply, and start over after a race.
//!
//! Rows that exist are locked in key order, so that cannot deadlock. But new keys and unique values are
//! locked as they are written, which may be in any order. So a set of several does not wait while it
//! writes. If it meets a lock it starts over, and takes turns with the others that have met one.

use std::borrow::Cow;
use std::time::Duration;

use super::lock::{self, Locking};
use super::plan::Planned;
use super::step::Step;
use super::{Answer, Stamp, Targets, Write, apply};
use crate::contract::{ErrorKind, Result};
use crate::dialect::{Effect, LockWait, Statement};
use crate::engine::connection::{Attempt, RACES};
use crate::engine::sql::Lock;

pub async fn set(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &mut [Cow<'_, [Write]>; 1],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    attempt.ensure_transaction().await?;
    let locks_rows = attempt.dialect().concurrency().locks_rows();
    let own_wait = attempt.own_lock_timeout().filter(|_| locks_rows && sets[0].len() > 1);
    let mut takes_turns = false;
    let mut races = 0;
    loop {
        if let Some(wait) = own_wait.filter(|_| takes_turns) {
            take_turn(attempt, targets, wait).await?;
        }
        lock::respell_keys(attempt, targets, sets, Lock::Wait).await?;
        let writes: Vec<&Write> = sets[0].iter().collect();
        let mut plan =
            lock::for_plan(attempt, targets, &writes, Locking { lock: Lock::Wait, most_bytes: None, stamp })
                .await?;
        plan.add(&sets[0]);
        let planned = plan.finish();
        let may_race = locks_rows && races < RACES && planned.steps.iter().any(Step::may_race);
        let may_deadlock =
            !takes_turns && planned.steps.iter().any(|step| step.takes_new_locks(&targets.list));

        match own_wait.filter(|_| may_deadlock) {
            Some(wait) => {
                match apply_without_waiting(attempt, targets, planned, wait).await {
                    Err(error) if may_race && targets.lost_a_race(&error) => races += 1,
                    Err(error) if error.kind() == ErrorKind::Busy || error.is_deadlock() => {
                        takes_turns = true
                    }
                    result => return result,
                }
                attempt.rollback().await;
                attempt.mark_clean();
                attempt.begin(LockWait::For(wait)).await?;
            }
            None if may_race => {
                let checkpoint = attempt.checkpoint().await?;
                match apply::one_set(attempt, targets, planned).await {
                    Ok(answer) => return attempt.keep(checkpoint).await.map(|()| answer),
                    Err(error) if targets.lost_a_race(&error) => races += 1,
                    Err(error) => return Err(error),
                }
                attempt.undo(checkpoint).await?;
            }
            None => return apply::one_set(attempt, targets, planned).await,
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
    let answer = apply::one_set(attempt, targets, planned).await?;
    // The commit may have constraints to check.
    attempt.change_lock_timeout(usual_wait).await.map(|()| answer)
}

async fn take_turn(attempt: &mut Attempt<'_>, targets: &Targets<'_>, wait: Duration) -> Result<()> {
    for entity in &targets.entities {
        if let Some(lock) = entity.dialect().advisory_lock(&entity.sql.table.name, wait) {
            attempt.single_use |= lock.outlasts_transaction;
            attempt.send(Statement::script(lock.take, Effect::None)).await?;
        }
    }
    Ok(())
}

//! Making a set one write after another, as a transaction would.
//!
//! That is the way for a set that cannot be planned ahead, and for one that the database has refused without saying
//! for which write. Its rows are first locked in key order, so that it deadlocks no more than a planned one.

use super::in_one_go;
use crate::contract::Result;
use crate::engine::connection::Attempt;
use crate::engine::sql::rows::Lookup;
use crate::engine::sql::{Lock, Predicate};
use crate::engine::write::{Answer, Intent, Stamp, Targets, Verdict, Write, lock};
use crate::table::Selection;

/// Unless the set is applied, nothing of it is left. It is `Locked` only if `lock` skips rows.
pub async fn run(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    set: &[Write],
    lock: Lock,
    stamp: Option<&Stamp>,
) -> Result<Verdict> {
    let own_stamp = Stamp::default();
    let stamp = stamp.unwrap_or(&own_stamp);
    let earlier_time = stamp.time();
    let checkpoint = attempt.checkpoint().await?;
    attempt.begin_if_due().await?;

    let locked = lock::all_of(attempt, targets, set, lock).await?;
    let reachable = &set[..locked.unwrap_or(set.len())];
    attempt.is_nested = true;
    let answer = one_by_one(attempt, targets, reachable, stamp).await;
    attempt.is_nested = false;
    let verdict = answer.map(|answer| match locked {
        Some(write) if answer.is_applied() => Verdict::Locked { write },
        _ => Verdict::Decided(Ok(answer)),
    });

    if verdict.as_ref().is_ok_and(Verdict::is_applied) {
        attempt.keep(checkpoint).await?;
    } else if attempt.failure().is_none() {
        stamp.go_back_to(earlier_time);
        attempt.discard(checkpoint).await?;
    }
    verdict
}

async fn one_by_one(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    set: &[Write],
    stamp: &Stamp,
) -> Result<Answer> {
    let mut outcomes = Vec::with_capacity(set.len());
    for (number, write) in set.iter().enumerate() {
        match one(attempt, targets, write, stamp).await.map_err(|error| write.blame(error))? {
            Answer::Applied(outcome) => outcomes.extend(outcome),
            Answer::Refused { row, .. } => return Ok(Answer::Refused { write: number, row }),
        }
    }
    Ok(Answer::Applied(outcomes))
}

async fn one(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    write: &Write,
    stamp: &Stamp,
) -> Result<Answer> {
    let entity = targets.entity_of(write)?;
    let own = Targets::load(attempt, &[entity]).await?;
    let Some(selection) = write.relational_check() else {
        return in_one_go(attempt, &own, std::slice::from_ref(write), Some(stamp)).await;
    };
    // The row is locked first, since it may have appeared after the set took its locks.
    let exists = Intent::Check(Selection::new(Vec::new(), selection.order().clone()));
    let answer = in_one_go(attempt, &own, &[Write { intent: exists, ..write.clone() }], Some(stamp)).await?;
    let predicate = Predicate::of(attempt, &entity.sql, [&selection.clauses[..]]).await?;
    let matches = Lookup::passing(&entity.sql, &predicate.condition).rows(attempt, &[&write.key]).await?;
    Ok(if matches.is_empty() { Answer::REFUSED } else { answer })
}

/// Waits for whatever locks one write needs, while it holds no others. It writes nothing that lasts.
pub async fn await_locks(attempt: &mut Attempt<'_>, targets: &Targets<'_>, write: &Write) -> Result<()> {
    attempt.is_nested = true;
    lock::all_of(attempt, targets, std::slice::from_ref(write), Lock::Wait).await?;
    // A key that is not yet committed, a unique value or a parent is met only by writing.
    let rehearsed = one(attempt, targets, write, &Stamp::default()).await;
    attempt.rollback().await;
    rehearsed.map(drop)
}

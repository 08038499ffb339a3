//! Making sets of writes: in one statement if their rules allow, and otherwise by locking, planning and applying.

pub mod stepwise;

use std::borrow::Cow;
use std::sync::Arc;

use super::lock::{self, Locking};
use super::plain::{self, Tried};
use super::target::Target;
use super::{
    Answer, Intent, Outcome, Put, Stamp, Targets, Verdict, Write, apply, combined, linked, planned, probe,
    violation,
};
use crate::contract::Result;
use crate::dialect::{OnLock, Role, lock_timed_out};
use crate::engine::connection::{Attempt, Deadline, Ending};
use crate::engine::entity::{Call, Entity};
use crate::engine::sql::Lock;
use crate::table::Category;

/// How a batch goes about its work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It tries one statement first, which may fail if a row is locked.
    Optimistic,
    /// It tells the sets whose rows are locked from the rest.
    Careful,
    /// It waits for its rows.
    Waiting,
    /// It has one set, which it makes a write at a time.
    Stepwise,
}

/// Makes a set on one entity as a call of its own.
pub async fn alone(
    call: &Call,
    writes: &[Write],
    stamp: Option<&Stamp>,
    deadline: Deadline,
) -> Result<Answer> {
    call.run_by(Role::Write, deadline, |attempt| {
        Box::pin(on_one_entity(attempt, call.entity(), writes, stamp))
    })
    .await
}

async fn on_one_entity(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    set: &[Write],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    let targets = Targets::load(attempt, &[entity]).await?;
    in_one_go(attempt, &targets, set, stamp).await
}

/// The same for a set of steps on these entities. Its error names the step at fault.
pub async fn steps_alone(
    call: &Call,
    entities: &[&Entity],
    set: &[Write],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    let related = &call.visible.related;
    let answer =
        call.run(Role::Write, |attempt| Box::pin(steps(attempt, entities, related, set, stamp))).await;
    answer.inspect_err(|error| entities.iter().for_each(|entity| entity.note_failure(error)))
}

async fn steps(
    attempt: &mut Attempt<'_>,
    entities: &[&Entity],
    related: &[Arc<Entity>],
    set: &[Write],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    let targets = Targets::load_constrained(attempt, entities).await?;
    for write in set {
        if let Some(selection) = write.relational_check() {
            let checked = targets.entity_of(write)?.check_filter(attempt, selection, related).await;
            checked.map_err(|error| write.blame(error))?;
        }
    }
    if targets.are_foreseeable() && related.is_empty() {
        let checkpoint = attempt.checkpoint().await?;
        match in_one_go(attempt, &targets, set, stamp).await {
            Err(error) if error.is_general() || error.is_retryable() => return Err(error),
            Err(error) if error.step().is_none() => attempt.undo(checkpoint).await?,
            answer => return attempt.keep(checkpoint).await.and(answer),
        }
    }
    match stepwise::run(attempt, &targets, set, Lock::Wait, stamp).await? {
        Verdict::Decided(answer) => answer,
        _ => Err(lock_timed_out()),
    }
}

/// Makes one caller's set with one statement or one plan, waiting for the rows that it needs.
async fn in_one_go(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    set: &[Write],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    targets.rows_of(set).for_each(|row| attempt.written.add(row));
    let mut sets = [targets.fit(set)?];
    let on_lock = attempt.on_lock();
    let verdicts = try_directly(attempt, targets, &sets, on_lock, stamp).await;
    // These are boxed, so that the fast path does not carry their large futures.
    let answer = match verdicts.map(|verdicts| verdicts?.pop()) {
        Ok(Some(Verdict::Decided(answer))) => answer,
        Ok(_) => Box::pin(planned::set(attempt, targets, &mut sets, stamp)).await,
        Err(error) => Err(error),
    };
    let answer = match answer {
        Ok(answer) => answer,
        Err(error) => return Err(Box::pin(violation::name_fields(attempt, targets, set, error)).await),
    };
    if let (Some(stamp), Answer::Applied(outcomes)) = (stamp, &answer) {
        for (write, outcome) in sets[0].iter().zip(outcomes) {
            stamp.note(attempt, write, outcome).await?;
        }
    }
    Ok(answer)
}

/// Makes several callers' sets with one commit, each with its own verdict. It reads about `most_bytes` of rows.
pub async fn batch(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &[&[Write]],
    manner: Manner,
    most_bytes: usize,
) -> Result<Vec<Verdict>> {
    let on_lock = attempt.on_lock();
    if let (Manner::Stepwise, [set]) = (manner, sets) {
        let lock = if on_lock == OnLock::Wait { Lock::Wait } else { Lock::SkipLocked };
        return Ok(vec![Box::pin(stepwise::run(attempt, targets, set, lock, None)).await?]);
    }
    if sets.iter().any(|set| set.len() > 1) && !targets.are_foreseeable() {
        return Ok(sets.iter().map(|_| Verdict::Stepwise).collect());
    }
    let mut sets = sets.iter().map(|set| targets.fit(set)).collect::<Result<Vec<_>>>()?;
    let direct = match manner {
        Manner::Optimistic => try_directly(attempt, targets, &sets, on_lock, None).await?,
        Manner::Careful => try_directly(attempt, targets, &sets, OnLock::Skip, None).await?,
        Manner::Waiting | Manner::Stepwise => None,
    };
    match direct {
        Some(verdicts) => Ok(verdicts),
        None => Box::pin(plan_batch(attempt, targets, &mut sets, manner, most_bytes)).await,
    }
}

async fn plan_batch(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &mut [Cow<'_, [Write]>],
    manner: Manner,
    most_bytes: usize,
) -> Result<Vec<Verdict>> {
    attempt.expect_transaction();
    lock::respell_keys(attempt, targets, sets, Lock::None).await?;

    let lock = if manner == Manner::Waiting { Lock::Wait } else { Lock::SkipLocked };
    let mut verdicts: Vec<Verdict> = sets.iter().map(|_| Verdict::Deferred).collect();
    let mut bytes_left = most_bytes;
    let mut is_last = sets.is_empty();
    // A set that had to wait for a row to be read again gets its turn in a further plan.
    while !is_last {
        let undecided: Vec<usize> =
            (0..sets.len()).filter(|&n| matches!(verdicts[n], Verdict::Deferred)).collect();
        let writes: Vec<&Write> = undecided.iter().flat_map(|&n| to_look_up(&sets[n], manner)).collect();
        let locking = Locking { lock, most_bytes: Some(bytes_left), stamp: None };
        let mut plan = lock::for_plan(attempt, targets, &writes, locking).await?.holding_at_most(bytes_left);
        undecided.iter().for_each(|&n| plan.add(&sets[n]));
        bytes_left = plan.bytes_left().unwrap_or(0);
        let planned = plan.finish();
        if manner == Manner::Careful {
            let applied = undecided.iter().zip(&planned.verdicts).filter(|(_, verdict)| verdict.is_applied());
            probe::check(attempt, targets, &applied.flat_map(|(&n, _)| sets[n].iter()).collect::<Vec<_>>())
                .await?;
        }
        let has = |test: fn(&Verdict) -> bool| planned.verdicts.iter().any(test);
        // Those behind a set that leaves the batch must stay behind it.
        is_last = bytes_left == 0
            || !has(|verdict| matches!(verdict, Verdict::Deferred))
            || has(|verdict| matches!(verdict, Verdict::Stepwise));
        let ending = if is_last { Ending::Commit } else { Ending::Open };
        for (n, verdict) in undecided.into_iter().zip(apply::run(attempt, targets, planned, ending).await?) {
            verdicts[n] = verdict;
        }
    }
    Ok(verdicts)
}

/// The writes whose rows a plan needs. The inserts that end a set of several are most likely of new keys. If one is
/// not, its statement fails, and the batch goes again with care.
fn to_look_up(set: &[Write], manner: Manner) -> &[Write] {
    if manner != Manner::Optimistic || set.len() == 1 {
        return set;
    }
    let is_sure_to_be_sent = |write: &&Write| matches!(&write.intent, Intent::Put(Put::Create, row) if write.table.is_initial(row));
    let inserts = set.iter().rev().take_while(is_sure_to_be_sent);
    &set[..set.len() - inserts.count()]
}

/// A verdict for each set. `None`, with nothing written, if they must be planned.
pub(super) async fn try_directly(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &[Cow<'_, [Write]>],
    on_lock: OnLock,
    stamp: Option<&Stamp>,
) -> Result<Option<Vec<Verdict>>> {
    let mut verdicts = match targets.only() {
        Some((entity, target)) => on_one_table(attempt, entity, target, sets, on_lock, stamp).await?,
        None => Box::pin(linked::run(attempt, targets, sets, on_lock, lock::times(None).now)).await?,
    };
    for (verdict, set) in verdicts.iter_mut().flatten().zip(sets) {
        if let (Verdict::Decided(Ok(Answer::Applied(outcomes))), Cow::Owned(fitted)) = (verdict, set) {
            give_fitted_rows(outcomes, fitted);
        }
    }
    Ok(verdicts)
}

async fn on_one_table(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    sets: &[Cow<'_, [Write]>],
    on_lock: OnLock,
    stamp: Option<&Stamp>,
) -> Result<Option<Vec<Verdict>>> {
    let writes: Vec<&Write> = sets.iter().flat_map(|set| set.iter()).collect();
    // The statement has one time, for its operations and its feed entries.
    let times = lock::times(stamp);
    let now = if entity.table.category == Category::Mvcc { times.stamp } else { times.now };
    let can_combine = sets.iter().all(|set| set.len() == 1) && (now == times.now || !entity.table.feed);
    let mut verdicts = match can_combine {
        true => combined::run(attempt, entity, target, &writes, on_lock, now).await?,
        false => None,
    };
    if verdicts.is_none() && on_lock != OnLock::Skip {
        verdicts = match plain::run(attempt, entity, target, &writes).await? {
            Tried::Applied(outcomes) => {
                let mut outcomes = outcomes.into_iter();
                let applied =
                    |set: &Cow<'_, [Write]>| Answer::Applied(outcomes.by_ref().take(set.len()).collect());
                Some(sets.iter().map(applied).map(Ok).map(Verdict::Decided).collect())
            }
            Tried::Refused => Some(vec![Verdict::Decided(Ok(Answer::REFUSED))]),
            Tried::NeedsPlanning => None,
        };
    }
    Ok(verdicts)
}

/// A put whose row was fitted to its table has not stored the caller's own.
fn give_fitted_rows(outcomes: &mut [Outcome], fitted: &[Write]) {
    for (outcome, write) in outcomes.iter_mut().zip(fitted).filter(|(outcome, _)| outcome.row.is_none()) {
        outcome.row = write.row().cloned();
    }
}

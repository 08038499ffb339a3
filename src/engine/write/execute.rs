//! Making sets of writes: in one statement if their rules allow, and otherwise by locking, planning and applying.

use std::borrow::Cow;

use super::direct::{self, Tried};
use super::lock::{self, Locking};
use super::{Answer, Outcome, Stamp, Targets, Verdict, Write, apply, planned, probe};
use crate::contract::Result;
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Entity};
use crate::engine::sql::{BYTES_AT_ONCE, Lock};

/// How a batch goes about its work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It tries one statement first, which fails if a row is locked.
    Optimistic,
    /// It tells the sets whose rows are locked from the rest.
    Careful,
    /// It waits for its rows.
    Waiting,
}

/// Makes a set on one entity as a call of its own.
pub async fn alone(call: &Call, writes: &[Write], stamp: Option<&Stamp>) -> Result<Answer> {
    let entities = &[call.entity()];
    call.run(Role::Write, |attempt| Box::pin(set(attempt, entities, writes, stamp))).await
}

/// Makes one caller's set, waiting for the rows that it needs. `entities` are those that it writes to.
pub async fn set(
    attempt: &mut Attempt<'_>,
    entities: &[&Entity],
    set: &[Write],
    stamp: Option<&Stamp>,
) -> Result<Answer> {
    let targets = Targets::load(attempt, entities).await?;
    targets.rows_of(set).for_each(|row| attempt.written.add(row));
    let mut sets = [targets.fit(set)?];
    if let Some(answer) = try_directly(attempt, &targets, &sets).await?.and_then(|mut answers| answers.pop())
    {
        return Ok(answer);
    }
    let answer = planned::set(attempt, &targets, &mut sets, stamp).await?;
    if let (Some(stamp), Answer::Applied(outcomes)) = (stamp, &answer) {
        for (write, outcome) in sets[0].iter().zip(outcomes) {
            stamp.note(attempt, write, outcome).await?;
        }
    }
    Ok(answer)
}

/// Makes several callers' sets in the attempt's transaction, each with its own verdict.
pub async fn batch(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &[&[Write]],
    manner: Manner,
) -> Result<Vec<Verdict>> {
    let mut sets = sets.iter().map(|set| targets.fit(set)).collect::<Result<Vec<_>>>()?;
    if manner == Manner::Optimistic
        && let Some(answers) = try_directly(attempt, targets, &sets).await?
    {
        return Ok(answers.into_iter().map(|answer| Verdict::Decided(Ok(answer))).collect());
    }
    lock::respell_keys(attempt, targets, &mut sets, Lock::None).await?;

    let lock = if manner == Manner::Waiting { Lock::Wait } else { Lock::SkipLocked };
    let mut verdicts: Vec<Verdict> = sets.iter().map(|_| Verdict::Deferred).collect();
    let mut bytes_left = BYTES_AT_ONCE;
    // A set that had to wait for a row to be read back gets its turn in a further plan.
    while bytes_left > 0 && verdicts.iter().any(|verdict| matches!(verdict, Verdict::Deferred)) {
        let undecided: Vec<usize> =
            (0..sets.len()).filter(|&n| matches!(verdicts[n], Verdict::Deferred)).collect();
        let writes: Vec<&Write> = undecided.iter().flat_map(|&n| sets[n].iter()).collect();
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
        for (n, verdict) in undecided.into_iter().zip(apply::run(attempt, targets, planned).await?) {
            verdicts[n] = verdict;
        }
    }
    Ok(verdicts)
}

/// An answer for each set. `None`, with nothing written, if they must be planned.
pub(super) async fn try_directly(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &[Cow<'_, [Write]>],
) -> Result<Option<Vec<Answer>>> {
    let ([entity], [target]) = (&targets.entities[..], &targets.list[..]) else { return Ok(None) };
    let writes: Vec<&Write> = sets.iter().flat_map(|set| set.iter()).collect();
    let mut outcomes = match direct::run(attempt, entity, target, &writes).await? {
        Tried::Applied(outcomes) => outcomes.into_iter(),
        Tried::Refused => return Ok(Some(vec![Answer::Refused(None)])),
        Tried::NeedsPlanning => return Ok(None),
    };
    let answer = |set: &Cow<'_, [Write]>| {
        let mut own: Vec<Outcome> = outcomes.by_ref().take(set.len()).collect();
        // A put whose row was fitted to its table has not stored the caller's own.
        if let Cow::Owned(fitted) = set {
            for (outcome, write) in own.iter_mut().zip(fitted).filter(|(outcome, _)| outcome.row.is_none()) {
                outcome.row = write.row().cloned();
            }
        }
        Answer::Applied(own)
    };
    Ok(Some(sets.iter().map(answer).collect()))
}

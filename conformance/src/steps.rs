//! From the [`Call`]s that stand for a set's steps to the set, and from there to its answer.

use sixfold::__derived::field;
use sixfold::table::Record;
use sixfold::table::category::{AppendOnly, Filtered, IdKeyed, Leased, Mvcc, Singleton, Stateful};
use sixfold::{Atomic, AtomicOutcome, Error, ErrorKind, Repo, Result, Update};

use crate::call::{Answer, Call};
use crate::typed::{entity, filter, id, moving, operation, states};

/// Adds a call to a set, if it is one of some category's steps.
pub(crate) type AddStep = fn(Atomic, &Call) -> Result<Added>;

pub(crate) enum Added {
    Yes(Atomic),
    No(Atomic),
}

macro_rules! steps {
    ($($name:ident for T: $bound:ident, |$set:ident| { $($call:pat => $added:expr,)* })*) => {$(
        pub(crate) fn $name<T: $bound>($set: Atomic, call: &Call) -> Result<Added> {
            Ok(match call {
                $($call => Added::Yes($added),)*
                _ => Added::No($set),
            })
        }
    )*};
}

steps! {
    singleton for T: Singleton, |set| {
        Call::Upsert(row) => set.upsert(&entity::<T>(row)?),
    }
    keyed for T: IdKeyed, |set| {
        Call::Save(row) => set.save(&entity::<T>(row)?),
        Call::Create(row) => set.create(&entity::<T>(row)?),
        Call::CreateIfAbsent(row) => set.create_if_absent(&entity::<T>(row)?),
        Call::Update(key, changes) => set.update::<T>(&id::<T>(key)?, Update::from_changes(changes.clone())),
        Call::Increment(key, place, by) => set.increment(&id::<T>(key)?, field::<T, i64, i64>(*place), *by),
        Call::Delete(key) => set.delete::<T>(&id::<T>(key)?),
    }
    stateful for T: Stateful, |set| {
        Call::TransitionIf(key, step) => {
            let (from, to, update) = moving::<T>(step)?;
            set.transition_if::<T>(&id::<T>(key)?, from, to, update)
        },
        Call::TransitionIfAny(key, from, step) => {
            let (_, to, update) = moving::<T>(step)?;
            set.transition_if_any::<T>(&id::<T>(key)?, states::<T>(from)?, to, update)
        },
    }
    leased for T: Leased, |set| {
        Call::TransitionLeased(key, token, step) => {
            let (from, to, update) = moving::<T>(step)?;
            set.transition_leased::<T>(&id::<T>(key)?, *token, from, to, update)
        },
    }
    filtered for T: Filtered, |set| {
        Call::Check(key, criteria) => set.check::<T>(&id::<T>(key)?, &filter::<T>(criteria)),
    }
    append_only for T: AppendOnly, |set| {
        Call::Append(row) => set.append(&entity::<T>(row)?),
    }
    mvcc for T: Mvcc, |set| {
        Call::AppendOp(action, terms) => set.append_op(operation::<T>(action, terms)?),
    }
}

fn build(set: Atomic, kinds: &[AddStep], steps: &[Call]) -> Result<Atomic> {
    steps.iter().try_fold(set, |mut set, call| {
        for add in kinds {
            match add(set, call)? {
                Added::Yes(longer) => return Ok(longer),
                Added::No(same) => set = same,
            }
        }
        Err(Error::new(ErrorKind::Backend, "the suite made a step that this entity does not have"))
    })
}

/// `None` for a call that is no set.
pub(crate) async fn drive<T: Record>(
    repo: &Repo<T>,
    kinds: &[AddStep],
    call: &Call,
) -> Result<Option<Answer>> {
    Ok(Some(match call {
        Call::Commit(steps) => build(repo.atomic(), kinds, steps)?.commit().await?.into(),
        Call::CommitReturning(steps) => match build(repo.atomic(), kinds, steps)?.commit_returning().await? {
            AtomicOutcome::Refused { step, .. } => Answer::RefusedAt(step),
            AtomicOutcome::Applied(rows) => Answer::Rows(
                (0..steps.len()).map(|step| Ok(rows.get::<T>(step)?.to_row())).collect::<Result<_>>()?,
            ),
        },
        Call::CommitInTransaction(sets) => {
            let commit_each = |transaction: sixfold::Transaction| async move {
                let mut answers = Vec::new();
                for steps in sets {
                    answers.push(build(transaction.atomic(), kinds, steps)?.commit().await?);
                }
                Result::<_>::Ok(answers)
            };
            Answer::Flags(repo.transaction(commit_each).await?)
        }
        _ => return Ok(None),
    }))
}

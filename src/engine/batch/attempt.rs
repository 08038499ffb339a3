//! One try at some queued writes, with one commit.

use super::queued::QueuedWrite;
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::Role;
use crate::engine::connection::{Attempt, Session};
use crate::engine::entity::Entity;
use crate::engine::write::execute::{self, Manner};
use crate::engine::write::{Targets, Verdict, Write, name_fields};

/// Why a whole attempt failed. Unless the error says that its outcome is unknown, it wrote nothing.
pub enum Failure {
    /// The connection was lost, and another may do.
    Connection(Error),
    /// Each of the writes would fail so on its own.
    Everyone(Error),
    /// Some write met a lock, or was a deadlock's victim.
    Lock(Error),
    /// Another writer inserted some write's key first.
    Race(Error),
    /// Some write is at fault.
    SomeWrite(Error),
}

impl Failure {
    pub fn of(error: Error) -> Self {
        use ErrorKind::{Closed, OutcomeUnknown, Unavailable};
        match error.kind() {
            _ if error.is_transient() && !error.is_deadlock() => Self::Connection(error),
            Closed | OutcomeUnknown | Unavailable => Self::Everyone(error),
            _ if error.is_retryable() => Self::Lock(error),
            _ => Self::SomeWrite(error),
        }
    }
}

/// Gives a verdict for each write. `session` has been told how long to wait for locks.
pub async fn run(
    entities: &[&Entity],
    session: Session,
    writes: &[&QueuedWrite],
    manner: Manner,
    most_bytes: usize,
) -> Result<Vec<Verdict>, Failure> {
    let mut attempt = Attempt::on_own(session, None);
    let targets = match writes.iter().any(|write| write.set.len() > 1) {
        true => Targets::load_constrained(&mut attempt, entities).await,
        false => Targets::load(&mut attempt, entities).await,
    };
    let targets = match targets {
        Ok(targets) => targets,
        Err(error) => return attempt.finish(Err(error)).await.map_err(Failure::of),
    };

    // One caller may leave until the commit is sent. Of several, none can stop it for the others.
    let mut committing = Vec::new();
    let is_wanted: Vec<bool> = match writes {
        [write] => {
            attempt.caller = Some(write.caller.clone());
            attempt.written = targets.rows_of(&write.set).collect();
            vec![true]
        }
        _ => {
            let begin_commit =
                |write: &&QueuedWrite| write.caller.begin_commit(targets.rows_of(&write.set).collect());
            committing.extend(writes.iter().map(begin_commit));
            committing.iter().map(Option::is_some).collect()
        }
    };
    let sets: Vec<&[Write]> = writes
        .iter()
        .zip(&is_wanted)
        .filter(|(_, is_wanted)| **is_wanted)
        .map(|(write, _)| &write.set[..])
        .collect();

    let result = match (execute::batch(&mut attempt, &targets, &sets, manner, most_bytes).await, &sets[..]) {
        // Any other failure is gone over again before a caller hears of it.
        (Err(error), [set]) => Err(Box::pin(name_fields(&mut attempt, &targets, set, error)).await),
        (result, _) => result,
    };
    let mut verdicts = match attempt.finish(result).await {
        Ok(verdicts) => verdicts.into_iter(),
        Err(error) if targets.lost_a_race(&error) => return Err(Failure::Race(error)),
        Err(error) => {
            entities.iter().for_each(|entity| entity.note_failure(&error));
            return Err(Failure::of(error));
        }
    };
    if verdicts.as_slice().iter().any(|verdict| matches!(verdict, Verdict::Decided(_))) {
        entities.iter().for_each(|entity| entity.progress(Role::Write).note());
    }
    let verdict = |is_wanted: bool| is_wanted.then(|| verdicts.next()).flatten().unwrap_or(Verdict::Deferred);
    Ok(is_wanted.into_iter().map(verdict).collect())
}

//! Calls that arrive while another is in flight go out together.
//!
//! A caller who finds its lane idle runs its own call, at once. The others queue, and a task takes
//! them in batches for as long as there are any. There is no timer.

use std::collections::HashMap;

use super::RACES;
use super::connection::{Attempt, Deadline, Retry, Session};
use super::lane::{Caller, Driver};
use super::write::execute::{self, Manner};
use super::write::{Targets, Verdict};
use super::{Answer, Repository, Write};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{LockWait, Role, lock_timed_out};

/// What a queued read gets: its row, or its key back to try alone.
pub(super) type ReadReply = Result<Result<Option<Row>>, Row>;

/// What a queued write gets, along with the write itself. Unless it is done, nothing was written.
pub(super) enum WriteReply {
    Done(Result<Answer>),
    /// Something that it needs is locked elsewhere. The error is for when its time is up.
    Locked(Error),
    /// Another writer may have inserted its key first.
    Raced(Error),
    /// The batch was full.
    Deferred,
    /// The batch met a transient failure.
    Again(Error),
}

/// A write, and whether it has found its row locked before.
pub(super) type Queued = (Write, bool);

impl Repository {
    fn shares(&self) -> bool {
        self.engine.transaction().is_none() && self.engine.connections().settings.share
    }

    pub async fn get(&self, key: Row) -> Result<Option<Row>> {
        let _admission = self.call.scope.admit()?;
        let mut key = self.site.table.check_key(key)?;
        let deadline = self.engine.connections().deadline();
        let runtime = self.engine.connections().runtimes.current();
        let lone = self.shares().then(|| self.site.reads.go_alone(runtime));
        if let Some(None) = lone {
            let bytes = key.iter().map(Value::size).sum();
            let drive = |driver| self.clone().drive_reads(driver);
            match self.site.reads.share(runtime, key, bytes, deadline, drive).await? {
                Some(Ok(answer)) => return answer,
                Some(Err(returned)) => key = returned,
                None => return Err(Error::new(ErrorKind::Unavailable, "the runtime is shutting down")),
            }
        }
        Ok(self.select(vec![&key], deadline).await?.remove(&key))
    }

    pub(super) async fn select(&self, keys: Vec<&Row>, deadline: Deadline) -> Result<HashMap<Row, Row>> {
        let found = super::read::keys::rows(&self.call, &keys, deadline).await?;
        self.site.reads.progress.note();
        Ok(found)
    }

    async fn drive_reads(self, mut driver: Driver<Row, ReadReply>) {
        while driver.waiting() > 0 {
            let (keys, callers) = driver.batch();
            let Some(deadline) = callers.first().map(|caller| caller.deadline) else { continue };
            let mut wanted = HashMap::<&Row, usize>::with_capacity(keys.len());
            keys.iter().for_each(|key| *wanted.entry(key).or_default() += 1);
            let mut found = self.select(wanted.keys().copied().collect(), deadline).await;
            for (key, caller) in keys.iter().zip(callers) {
                let deadline = caller.deadline;
                let has_time = || !deadline.left(&self.site.reads.progress).is_zero();
                caller.answer(match &mut found {
                    Ok(found) if wanted[key] == 1 => Ok(Ok(found.remove(key))),
                    Ok(found) => Ok(Ok(found.get(key).cloned())),
                    Err(error) if error.kind() == ErrorKind::Busy && has_time() => Err(key.clone()),
                    Err(error) if spoils_all(error) => Ok(Err(error.clone())),
                    // Perhaps only one row cannot be read.
                    Err(_) => Err(key.clone()),
                });
            }
            // Callers who come straight back can then join the next batch.
            tokio::task::yield_now().await;
        }
    }

    /// Makes one write, and gives it back with its outcome.
    pub async fn write(&self, mut write: Write) -> Result<(Write, Answer)> {
        let (engine, lane) = (self.engine.connections(), &self.site.writes);
        self.site.check()?;
        let _admission = self.call.scope.admit()?;
        let mut deadline = engine.deadline();
        let (mut retry, mut pauses) = (Retry::default(), Retry::default());
        let (mut blocked, mut races) = (false, 0);
        loop {
            let runtime = engine.runtimes.current();
            // Alone, a write waits for its row's lock like any statement, holding a connection meanwhile.
            let lone = self.shares().then(|| lane.go_alone(runtime)).flatten();
            let seat = (lone.is_some() || blocked).then(|| self.engine.seats.try_acquire().ok()).flatten();
            if seat.is_some() || !self.shares() {
                let writes = [write];
                let (given, entities, stamp) = (&writes, &[self.call.entity()], self.engine.stamp.as_deref());
                let alone = self.call.run_by(Role::Write, deadline, |attempt| {
                    Box::pin(execute::set(attempt, entities, given, stamp))
                });
                let outcome = alone.await?;
                lane.progress.note();
                let [write] = writes;
                return Ok((write, outcome));
            }
            drop(lone);
            if blocked {
                pauses.pause().await;
            }

            let bytes = write.size();
            let drive = |driver| self.clone().drive_writes(driver);
            let answer = lane.share(runtime, (write, blocked || races > 0), bytes, deadline, drive).await?;
            let reply;
            (write, reply) = answer
                .ok_or_else(|| Error::new(ErrorKind::OutcomeUnknown, "the runtime is shutting down"))?;
            match reply {
                WriteReply::Done(outcome) => return Ok((write, outcome?)),
                WriteReply::Locked(error) => {
                    (deadline, blocked) = (deadline.blocked(&lane.progress), true);
                    if deadline.has_passed() {
                        return Err(error);
                    }
                }
                WriteReply::Raced(error) if races == RACES => return Err(error),
                WriteReply::Deferred => {}
                WriteReply::Raced(_) => races += 1,
                WriteReply::Again(error) => retry.within(&mut deadline, error).await?,
            }
        }
    }

    async fn drive_writes(self, mut driver: Driver<Queued, (Write, WriteReply)>) {
        let engine = self.engine.connections();
        while let waiting @ 1.. = driver.waiting() {
            // The batch is taken last, so that it has every call that came while we got ready.
            let deadline = driver.deadline().unwrap_or_else(|| engine.deadline());
            let mut session = engine.begin_by(LockWait::Never, deadline).await;
            let (queued, callers) = if session.is_ok() { driver.batch() } else { driver.take(waiting) };
            let directly = queued.iter().all(|(_, was_locked)| !was_locked);
            let writes = queued.into_iter().map(|(write, _)| write).collect();
            let mut left = vec![Batch { writes, callers, directly }];
            while let Some(batch) = left.pop() {
                match session {
                    Ok(begun) => left.extend(self.attempt(begun, batch).await),
                    Err(error) => {
                        left.into_iter().chain([batch]).for_each(|batch| batch.refuse(&error));
                        break;
                    }
                }
                let Some(next) = left.last().and_then(|batch| batch.callers.first()) else { break };
                session = engine.begin_by(LockWait::Never, next.deadline).await;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Tries a batch in one transaction. Gives back the batches to try next, the first one last.
    async fn attempt(&self, session: Session, mut batch: Batch) -> Vec<Batch> {
        let progress = &self.site.writes.progress;
        let mut attempt = Attempt::on_own(session, None);
        let manner = if batch.directly { Manner::Optimistic } else { Manner::Careful };
        let sets: Vec<&[Write]> = batch.writes.chunks(1).collect();
        let (result, raced) = match Targets::load(&mut attempt, &[self.call.entity()]).await {
            Ok(targets) => {
                let result = execute::batch(&mut attempt, &targets, &sets, manner).await;
                let raced = result.as_ref().is_err_and(|error| targets.lost_a_race(error));
                (result, raced)
            }
            Err(error) => (Err(error), false),
        };
        let error = match attempt.finish(result).await {
            Ok(verdicts) => {
                if verdicts.iter().any(|verdict| matches!(verdict, Verdict::Decided(_))) {
                    progress.note();
                    self.site.progress(Role::Write).note();
                }
                let mut verdicts = verdicts.into_iter();
                let locked = || WriteReply::Locked(lock_timed_out());
                batch.answer(|| match verdicts.next() {
                    Some(Verdict::Decided(answer)) => WriteReply::Done(answer),
                    Some(Verdict::Deferred) => WriteReply::Deferred,
                    _ => locked(),
                });
                return Vec::new();
            }
            Err(error) => error,
        };
        self.site.note_failure(&error);
        let overdue = |caller: &Caller<_>| caller.deadline.left(progress).is_zero();
        match error.kind() {
            _ if error.is_transient() && !error.is_deadlock() => {
                batch.answer(|| WriteReply::Again(error.clone()))
            }
            // Nothing has got through for the whole lock timeout, and halves of this would fare no better.
            ErrorKind::Busy if batch.callers.iter().any(overdue) => batch.refuse(&error),
            kind if kind != ErrorKind::Busy && spoils_all(&error) => batch.refuse(&error),
            // The general way tells duplicate keys and locked rows from the rest without failing.
            _ if batch.directly => return vec![Batch { directly: false, ..batch }],
            // One of them is at fault. Halving finds which.
            _ if batch.writes.len() > 1 => {
                let half = batch.writes.len() / 2;
                let (writes, callers) = (batch.writes.split_off(half), batch.callers.split_off(half));
                return vec![Batch { writes, callers, directly: false }, batch];
            }
            _ if raced => batch.answer(|| WriteReply::Raced(error.clone())),
            _ if error.is_retryable() => batch.answer(|| WriteReply::Locked(error.clone())),
            _ => batch.refuse(&error),
        }
        Vec::new()
    }
}

struct Batch {
    writes: Vec<Write>,
    callers: Vec<Caller<(Write, WriteReply)>>,
    /// Whether to try for a single statement first.
    directly: bool,
}

impl Batch {
    /// Answers each caller in turn.
    fn answer(self, mut reply: impl FnMut() -> WriteReply) {
        self.writes.into_iter().zip(self.callers).for_each(|(write, caller)| caller.answer((write, reply())));
    }

    /// After `Busy`, those who have time left try again.
    fn refuse(self, error: &Error) {
        self.answer(|| match error.kind() {
            ErrorKind::Busy => WriteReply::Locked(error.clone()),
            _ => WriteReply::Done(Err(error.clone())),
        });
    }
}

/// Whether the failure is the connection's, rather than that of some row.
fn spoils_all(error: &Error) -> bool {
    use ErrorKind::{Busy, Closed, OutcomeUnknown, Unavailable};
    matches!(error.kind(), Busy | Closed | OutcomeUnknown | Unavailable)
}

//! Calls that arrive while another is in flight go out together.
//!
//! A caller who finds its lane idle runs its own call, at once. The others queue, and a task takes
//! them in batches for as long as there are any. There is no timer.

use std::collections::HashMap;

use tokio::time::Instant;

use super::apply::Verdict;
use super::lane::{Caller, Driver};
use super::statements::Lock;
use super::turn::Turn;
use super::{Handle, Outcome, Retry, Session, Write};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Patience, Role};

/// What a queued read gets: its row, or its key back to try alone.
pub(super) type ReadReply = Result<Result<Option<Row>>, Row>;

/// What a queued write gets, along with the write itself.
pub(super) enum WriteReply {
    Done(Result<Outcome>),
    /// Its row is locked elsewhere. Nothing was written.
    Locked,
    /// The batch met a transient failure. Nothing was written.
    Again(Error),
}

/// A write, and whether it has found its row locked before.
pub(super) type Queued = (Write, bool);

impl Handle {
    fn shares(&self) -> bool {
        self.scope.transaction.is_none() && self.scope.engine.settings.share
    }

    pub async fn get(&self, key: Row) -> Result<Option<Row>> {
        let mut key = self.site.table.check_key(key)?;
        let lone = self.shares().then(|| self.site.reads.go_alone());
        if let Some(None) = lone {
            let bytes = key.iter().map(Value::size).sum();
            let drive = |driver| drop(tokio::spawn(self.clone().drive_reads(driver)));
            match self.site.reads.share(key, bytes, &self.scope.engine.settings, drive).await? {
                Some(Ok(answer)) => return answer,
                Some(Err(returned)) => key = returned,
                None => return Err(Error::new(ErrorKind::Unavailable, "the runtime is shutting down")),
            }
        }
        Ok(self.select(vec![&key]).await?.remove(&key))
    }

    pub async fn select(&self, keys: Vec<&Row>) -> Result<HashMap<Row, Row>> {
        let sql = &self.site.entity;
        self.run(Role::Read, |turn| Box::pin(turn.select_rows(sql, keys.clone(), &sql.all, Lock::None))).await
    }

    async fn drive_reads(self, mut driver: Driver<Row, ReadReply>) {
        while driver.waiting() > 0 {
            let (keys, callers) = driver.batch();
            let mut wanted = HashMap::<&Row, usize>::with_capacity(keys.len());
            keys.iter().for_each(|key| *wanted.entry(key).or_default() += 1);
            let mut found = self.select(wanted.keys().copied().collect()).await;
            for (key, caller) in keys.iter().zip(callers) {
                caller.answer(match &mut found {
                    Ok(found) if wanted[key] == 1 => Ok(Ok(found.remove(key))),
                    Ok(found) => Ok(Ok(found.get(key).cloned())),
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
    pub async fn write(&self, mut write: Write) -> Result<(Write, Outcome)> {
        let engine = &self.scope.engine;
        let (mut locked_since, mut retry, mut pauses) = (None::<Instant>, Retry::default(), Retry::default());
        loop {
            // Alone, a write waits for its row's lock like any statement, holding a connection meanwhile.
            let lone = self.shares().then(|| self.site.writes.go_alone()).flatten();
            let seat =
                (lone.is_some() || locked_since.is_some()).then(|| engine.seats.try_acquire().ok()).flatten();
            if seat.is_some() || !self.shares() {
                let writes = [write];
                let outcome = self.run(Role::Write, |turn| Box::pin(turn.write(&writes))).await?.pop();
                let [write] = writes;
                return Ok((write, outcome.unwrap_or_default()));
            }
            drop(lone);
            match locked_since {
                Some(since) if since.elapsed() >= engine.settings.lock_timeout => {
                    return Err(Error::new(ErrorKind::Busy, "another transaction held a lock for too long"));
                }
                Some(_) => pauses.pause().await,
                None => {}
            }

            let (bytes, drive) =
                (write.size(), |driver| drop(tokio::spawn(self.clone().drive_writes(driver))));
            let answer = self
                .site
                .writes
                .share((write, locked_since.is_some()), bytes, &engine.settings, drive)
                .await?;
            let reply;
            (write, reply) = answer
                .ok_or_else(|| Error::new(ErrorKind::OutcomeUnknown, "the runtime is shutting down"))?;
            match reply {
                WriteReply::Done(outcome) => return Ok((write, outcome?)),
                WriteReply::Locked => locked_since = locked_since.or_else(|| Some(Instant::now())),
                WriteReply::Again(error) => retry.after(error).await?,
            }
        }
    }

    async fn drive_writes(self, mut driver: Driver<Queued, (Write, WriteReply)>) {
        while let waiting @ 1.. = driver.waiting() {
            // The batch is taken last, so that it has every call that came while we got ready.
            let session = self.scope.engine.begin(Patience::NoWait).await;
            let (queued, callers) = if session.is_ok() { driver.batch() } else { driver.take(waiting) };
            let directly = queued.iter().all(|(_, was_locked)| !was_locked);
            let batch =
                Batch { writes: queued.into_iter().map(|(write, _)| write).collect(), callers, directly };
            let mut left = self.attempt(session, batch).await;
            while let Some(batch) = left.pop() {
                left.extend(self.attempt(self.scope.engine.begin(Patience::NoWait).await, batch).await);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Tries a batch in one transaction. Gives back the batches to try next, the first one last.
    async fn attempt(&self, session: Result<Session>, mut batch: Batch) -> Vec<Batch> {
        let mut turn = match session {
            Ok(session) => Turn::own(session, &self.site),
            Err(error) => return batch.answer(|| WriteReply::Done(Err(error.clone()))),
        };
        let result = turn.write_shared(&batch.writes, &mut batch.directly).await;
        let raced = result.as_ref().is_err_and(|error| turn.lost_a_race(error));
        match turn.finish(result).await {
            Ok(verdicts) => {
                let mut verdicts = verdicts.into_iter();
                batch.answer(|| verdicts.next().flatten().map_or(WriteReply::Locked, WriteReply::Done))
            }
            Err(error) if error.is_transient() && !error.is_deadlock() => {
                batch.answer(|| WriteReply::Again(error.clone()))
            }
            Err(error) if spoils_all(&error) && error.kind() != ErrorKind::Busy => {
                batch.answer(|| WriteReply::Done(Err(error.clone())))
            }
            // The general way tells duplicate keys and locked rows from the rest without failing.
            Err(_) if batch.directly => vec![Batch { directly: false, ..batch }],
            // One of them is at fault. Halving finds which.
            Err(_) if batch.writes.len() > 1 => {
                let half = batch.writes.len() / 2;
                let (writes, callers) = (batch.writes.split_off(half), batch.callers.split_off(half));
                vec![Batch { writes, callers, directly: false }, batch]
            }
            Err(error) if raced || error.is_retryable() => batch.answer(|| WriteReply::Locked),
            Err(error) => batch.answer(|| WriteReply::Done(Err(error.clone()))),
        }
    }
}

struct Batch {
    writes: Vec<Write>,
    callers: Vec<Caller<(Write, WriteReply)>>,
    /// Whether to try for a single statement first.
    directly: bool,
}

impl Batch {
    /// Answers each caller in turn, which leaves nothing more to try.
    fn answer(self, mut reply: impl FnMut() -> WriteReply) -> Vec<Self> {
        self.writes.into_iter().zip(self.callers).for_each(|(write, caller)| caller.answer((write, reply())));
        Vec::new()
    }
}

impl Turn<'_> {
    /// Clears `directly` if the batch goes the general way.
    async fn write_shared(&mut self, writes: &[Write], directly: &mut bool) -> Result<Vec<Verdict>> {
        if *directly && let Some(outcomes) = self.write_directly(writes).await? {
            return Ok(outcomes.into_iter().map(|outcome| Some(Ok(outcome))).collect());
        }
        *directly = false;
        self.write_each(writes).await
    }
}

/// Whether the failure is the connection's, rather than that of some row.
fn spoils_all(error: &Error) -> bool {
    use ErrorKind::{Busy, Closed, OutcomeUnknown, Unavailable};
    matches!(error.kind(), Busy | Closed | OutcomeUnknown | Unavailable)
}

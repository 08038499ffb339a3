//! Sending a batch of sets, and deciding how those that it leaves unsettled go next.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::time::Instant;

use super::queue::{Freed, QueuedSet, SetQueue, Way};
use super::waiting::Blocked;
use crate::contract::{Error, Result};
use crate::dialect::{LockWait, Role, lock_timed_out};
use crate::engine::batch::attempt::{self, Failure};
use crate::engine::batch::queued::{BatchRoom, QueuedWrite};
use crate::engine::batch::slots::{Slot, gather};
use crate::engine::batch::{PARTS, SHORT_WAIT};
use crate::engine::connection::{Deadline, Reservation, Retry, RowId, Session};
use crate::engine::entity::{Call, Entity};
use crate::engine::sql::BYTES_AT_ONCE;
use crate::engine::write::Verdict;
use crate::engine::write::execute::Manner;

/// While connections are free, many ready sets go as so many batches. In one they would move in step, and leave the
/// client, the server and its disk each idle in turn.
const SHARES: usize = 4;
/// Fewer sets than this are not worth another statement and commit.
const LEAST_SHARE: usize = 16;

/// A queue, and where its batches run.
#[derive(Clone)]
pub struct Dispatcher {
    call: Call,
    queue: Arc<SetQueue>,
}

/// A batch's hold on its slot. Dropping it lets the next batch go.
struct Flight {
    dispatcher: Dispatcher,
    slot: Option<Slot>,
    is_gathering: bool,
}

/// Some sets. Dropping it frees their keys, and puts any that are left back in the queue.
struct Batch<'a> {
    dispatcher: &'a Dispatcher,
    sets: Vec<QueuedSet>,
    keys: HashSet<RowId>,
    most_bytes: usize,
}

/// A key whose lock is being waited for. Dropping it puts the sets that need the key back in the queue.
struct Awaited {
    dispatcher: Dispatcher,
    key: RowId,
    is_unlocked: bool,
}

impl Dispatcher {
    pub fn new(call: &Call, queue: &Arc<SetQueue>) -> Self {
        Self { call: call.for_batches(), queue: queue.clone() }
    }

    /// Starts a batch, if the queue gave a slot for one.
    pub fn start(&self, slot: Option<Slot>) {
        if slot.is_some() {
            self.queue
                .runtime
                .spawn_from_drop(Flight { dispatcher: self.clone(), slot, is_gathering: true }.run());
        }
    }

    /// The same for a caller who finds the queue idle. The batch is sent from here, without a turn of the runtime.
    pub fn start_now(self, slot: Option<Slot>) {
        self.queue.runtime.start(Flight { dispatcher: self, slot, is_gathering: true }.run());
    }

    fn entities(&self) -> Vec<&Entity> {
        self.queue.entities.iter().map(Arc::as_ref).collect()
    }

    /// Gives the set back if it has time left to wait for a lock. Otherwise it fails.
    fn if_in_time(&self, mut set: QueuedSet, error: &Error) -> Option<QueuedSet> {
        set.write.begin_waiting(&self.call);
        if set.write.time_is_up > Some(Instant::now()) {
            return Some(set);
        }
        set.write.answer(Err(error.clone()));
        None
    }

    /// Has a set wait for the lock that one of its writes has met.
    fn set_aside(&self, set: QueuedSet, place: usize, error: Error) {
        let write = set.write.set[place].clone();
        let Some(set) = self.if_in_time(set, &write.blame(error)) else { return };
        let QueuedWrite { caller, time_is_up, .. } = &*set.write;
        // A write with no key has a wait of its own.
        let key = write
            .row_id(&self.queue.entities)
            .unwrap_or_else(|| self.call.entity().every_row.with_key(&set.number));
        let blocked =
            Blocked { write, caller: caller.clone(), time_is_up: time_is_up.unwrap_or_else(Instant::now) };
        if self.queue.set_aside(set, key) {
            let awaited = Awaited { dispatcher: self.clone(), key, is_unlocked: false };
            self.queue.runtime.spawn(awaited.wait(blocked));
        }
    }
}

impl Flight {
    async fn run(mut self) {
        let dispatcher = self.dispatcher.clone();
        let Dispatcher { call, queue } = &dispatcher;
        let Some(deadline) = queue.next_deadline(call) else { return self.end_gathering() };
        let reservation = match call.scope.connections.reserve(Role::Write, deadline).await {
            Ok(reservation) => reservation,
            Err(error) => {
                let refused = queue.take_ready(|set| set.write.is_refused_by(&error, call));
                refused.into_iter().for_each(|set| set.write.answer(Err(error.clone())));
                Retry::default().pause().await;
                return self.end_gathering();
            }
        };
        // The batch is taken last, so that it has every call that came while we got ready.
        if queue.is_busy() {
            gather(|| queue.ready()).await;
        }
        let share = match call.scope.connections.spare(Role::Write) {
            Some(_) => LEAST_SHARE.max(queue.ready().div_ceil(SHARES)),
            None => usize::MAX,
        };
        let most_bytes = self.slot.as_ref().map_or(BYTES_AT_ONCE, Slot::bytes);
        let (sets, keys) = queue.take_batch(call, BatchRoom::new(call, usize::MAX, most_bytes), share);
        let batch = Batch { dispatcher: &dispatcher, sets, keys, most_bytes };
        self.end_gathering();
        batch.send(reservation, deadline).await;
    }

    fn end_gathering(&mut self) {
        self.is_gathering = false;
        self.dispatcher.start(self.dispatcher.queue.end_gathering(&self.dispatcher.call));
    }
}

impl Batch<'_> {
    async fn send(mut self, reservation: Reservation, deadline: Deadline) {
        let Some(first) = self.sets.first() else { return };
        let connections = &self.dispatcher.call.scope.connections;
        let chance = first.insists().then(|| connections.lock_waiters.first_chance());
        let may_wait = chance.as_ref().is_some_and(|chance| chance.lock_wait != LockWait::Never);
        let manner = match first.way {
            Way::Stepwise => Manner::Stepwise,
            _ if may_wait => Manner::Waiting,
            _ if self.sets.iter().all(|set| set.way == Way::Optimistic) => Manner::Optimistic,
            _ => Manner::Careful,
        };
        let lock_wait = if may_wait { self.short_wait() } else { LockWait::Never };
        let session = connections.for_batch(reservation, lock_wait, deadline).await;
        let mut tried = self.attempt(session, manner).await;
        // Where there is one writer, no set could have gone on meanwhile.
        if matches!(tried, Err(Failure::Lock(_))) && !connections.dialect.concurrency().locks_rows() {
            self.sets.iter_mut().for_each(|set| set.write.begin_waiting(&self.dispatcher.call));
            let session = connections.begin_by(self.short_wait(), deadline).await;
            tried = self.attempt(session, manner).await;
        }
        match tried {
            Ok(verdicts) => self.deliver(verdicts),
            Err(failure) => self.recover(failure, manner).await,
        }
    }

    /// Short, since several callers cannot call it off.
    fn short_wait(&self) -> LockWait {
        let time_is_up = self.sets.iter().filter_map(|set| set.write.time_is_up).min();
        let left = time_is_up.map(|time| time.saturating_duration_since(Instant::now()));
        LockWait::For(left.map_or(SHORT_WAIT, |left| left.min(SHORT_WAIT)))
    }

    async fn attempt(&mut self, session: Result<Session>, manner: Manner) -> Result<Vec<Verdict>, Failure> {
        let session = session.map_err(|error| match Failure::of(error) {
            Failure::SomeWrite(error) => Failure::Everyone(error),
            other => other,
        })?;
        self.sets.retain(|set| !set.write.caller.has_left());
        let writes: Vec<&QueuedWrite> = self.sets.iter().map(|set| &*set.write).collect();
        attempt::run(&self.dispatcher.entities(), session, &writes, manner, self.most_bytes).await
    }

    /// Leaves in the batch the sets that `keep` gives back.
    fn sift(&mut self, keep: impl FnMut(QueuedSet) -> Option<QueuedSet>) {
        self.sets = std::mem::take(&mut self.sets).into_iter().filter_map(keep).collect();
    }

    fn deliver(&mut self, verdicts: Vec<Verdict>) {
        let (dispatcher, mut verdicts) = (self.dispatcher, verdicts.into_iter());
        self.sift(|set| {
            let way = if set.way == Way::Stepwise { Way::Stepwise } else { Way::Careful };
            match verdicts.next().unwrap_or(Verdict::Deferred) {
                Verdict::Decided(answer) => {
                    set.write.answer(answer);
                    None
                }
                Verdict::Locked { write } => {
                    dispatcher.set_aside(QueuedSet { way, ..set }, write, lock_timed_out());
                    None
                }
                Verdict::Deferred => Some(QueuedSet { way, ..set }),
                Verdict::Stepwise => Some(QueuedSet { way: Way::Stepwise, ..set }),
            }
        });
    }

    async fn recover(&mut self, failure: Failure, manner: Manner) {
        let dispatcher = self.dispatcher;
        let locks_rows = dispatcher.call.entity().dialect().concurrency().locks_rows();
        if matches!(failure, Failure::Lock(_)) {
            for set in &mut self.sets {
                set.write.begin_waiting(&dispatcher.call);
                set.setbacks = if set.insists() { 0 } else { set.setbacks };
            }
        }
        match failure {
            Failure::Connection(error) => self.sift(|mut set| {
                if set.write.outlives_loss() {
                    return Some(set);
                }
                set.write.answer(Err(error.clone()));
                None
            }),
            Failure::Everyone(error) => self.refuse(&error),
            Failure::Lock(error) if manner == Manner::Stepwise || !locks_rows => {
                match error.step().filter(|_| locks_rows && !error.is_deadlock()) {
                    Some(step) => {
                        self.sets.drain(..).for_each(|set| dispatcher.set_aside(set, step, error.clone()))
                    }
                    None => {
                        self.sift(|set| dispatcher.if_in_time(set, &error));
                        Retry::default().pause().await;
                    }
                }
            }
            Failure::Race(error) | Failure::SomeWrite(error) if manner == Manner::Stepwise => {
                self.refuse(&error)
            }
            // Planning tells taken keys and locked rows from the rest without failing.
            _ if matches!(manner, Manner::Optimistic | Manner::Waiting) => self.split(1),
            _ if self.sets.len() > 1 => self.split(PARTS),
            _ => self.sets.iter_mut().for_each(|set| set.way = Way::Stepwise),
        }
    }

    fn refuse(&mut self, error: &Error) {
        self.sets.drain(..).for_each(|set| set.write.answer(Err(error.clone())));
    }

    fn split(&mut self, parts: usize) {
        let size = self.sets.len().div_ceil(parts).max(1);
        for part in self.sets.chunks_mut(size) {
            let way = Way::InPart(part[0].number);
            part.iter_mut().for_each(|set| set.way = way);
        }
    }
}

impl Awaited {
    async fn wait(mut self, blocked: Blocked) {
        self.is_unlocked = blocked.wait(&self.dispatcher.call, &self.dispatcher.entities()).await;
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let Dispatcher { call, queue } = &self.dispatcher;
        if self.is_gathering {
            queue.abandon();
        }
        self.dispatcher.start(self.slot.take().and_then(|slot| queue.give_back(slot, call)));
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let Dispatcher { call, queue } = self.dispatcher;
        // A set that made its task panic would do so again, and may have been committed.
        self.sets.retain(|_| !std::thread::panicking());
        if !self.keys.is_empty() || !self.sets.is_empty() {
            let freed = Freed::Batch { keys: &self.keys, unsettled: std::mem::take(&mut self.sets) };
            self.dispatcher.start(queue.release(freed, call));
        }
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let Self { dispatcher, key, is_unlocked } = self;
        let freed = Freed::Awaited { key: *key, is_unlocked: *is_unlocked };
        dispatcher.start(dispatcher.queue.release(freed, &dispatcher.call));
    }
}

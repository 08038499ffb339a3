//! The writes to one key, once they have left their batch. They wait for their lock here, in order.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::SHORT_WAIT;
use super::attempt::{self, Failure};
use super::queue::{Delivered, KeyWrites, WriteQueue};
use super::queued::{BatchRoom, QueuedWrite};
use crate::contract::Result;
use crate::dialect::{LockWait, lock_timed_out};
use crate::engine::connection::{Chance, RACES, Retry, Waiter};
use crate::engine::entity::Call;
use crate::engine::sql::BYTES_AT_ONCE;
use crate::engine::write::Verdict;
use crate::engine::write::execute::Manner;

/// How much larger each attempt may be than the last that got through.
const GROWTH: usize = 16;

struct Waiting<'a> {
    call: &'a Call,
    waiter: Waiter<'a>,
    /// The most writes for the next attempt. While the key is stuck it is one, whose caller can still call it off.
    most: usize,
    /// When writes to the key last got through.
    moved: Option<Instant>,
    /// When the last attempt that was not a last try ended. A server that counts in seconds can run well over.
    last_wait_ended: Instant,
    /// Whether several that were tried together have failed, so that each must have its last try alone.
    tries_last_alone: bool,
    races: usize,
    losses: Retry,
}

struct Counted<'a>(&'a WriteQueue);

/// Makes these writes and those that come for their key meanwhile, until there are none.
pub async fn serve(call: &Call, queue: &WriteQueue, key: &mut KeyWrites) {
    queue.waiting_keys.fetch_add(1, Relaxed);
    let _counted = Counted(queue);
    let mut waiting = Waiting::new(call);
    key.writes.iter_mut().for_each(|write| write.begin_waiting(call));
    loop {
        queue.take_backlog(key);
        key.writes.retain(|write| !write.caller.has_left());
        if key.writes.is_empty() {
            return;
        }
        waiting.advance(key).await;
    }
}

impl<'a> Waiting<'a> {
    fn new(call: &'a Call) -> Self {
        Self {
            call,
            waiter: call.scope.connections.lock_waiters.waiter(),
            most: 1,
            moved: None,
            last_wait_ended: Instant::now(),
            tries_last_alone: false,
            races: 0,
            losses: Retry::default(),
        }
    }

    /// For the next writes, once some have been answered.
    fn start_over(&mut self, most: usize, moved: Option<Instant>) {
        *self = Self { most, moved, last_wait_ended: self.last_wait_ended, ..Self::new(self.call) };
    }

    fn time_is_up(&self, write: &QueuedWrite) -> Instant {
        let since_moved = self.moved.map(|moved| write.deadline.for_lock_since(moved));
        write.time_is_up.max(since_moved).unwrap_or_else(Instant::now)
    }

    /// Makes at most one attempt, for the first of the writes.
    async fn advance(&mut self, key: &mut KeyWrites) {
        let Some(first) = key.writes.front() else { return };
        let time_is_up = self.time_is_up(first);
        let earlier = self.call.scope.connections.dropped_writes.on(|| key.key.into_iter().collect());
        if let Err(error) = earlier.settled(time_is_up).await {
            return key.fail_first(1, &error);
        }
        let chance =
            if Instant::now() < time_is_up { self.waiter.next_chance(time_is_up).await } else { None };
        let is_last_try = chance.is_none();
        let (chance, most) = match chance {
            Some(chance) => (chance, self.most),
            None => match self.last_tries(&mut key.writes) {
                0 => return,
                _ if self.tries_last_alone => (Chance::without_waiting(), 1),
                overdue => (Chance::without_waiting(), overdue),
            },
        };
        let mut room = BatchRoom::new(self.call, most, BYTES_AT_ONCE);
        let count = key.writes.iter().take_while(|write| room.take(write)).count();
        let tried = try_writes(self.call, &key.writes.iter().take(count).collect::<Vec<_>>(), &chance).await;
        drop(chance);
        if !is_last_try {
            self.last_wait_ended = Instant::now();
        }
        match tried {
            Some(Ok(verdicts)) => self.deliver(key, verdicts),
            Some(Err(failure)) => self.recover(key, count, failure).await,
            None => {}
        }
    }

    /// Fails the first writes whose time is up. Those that only waited behind another might not have needed
    /// its lock, so they are first tried without waiting. Gives how many to try.
    fn last_tries(&mut self, writes: &mut VecDeque<QueuedWrite>) -> usize {
        let now = Instant::now();
        let is_due_a_try = |write: &QueuedWrite| {
            let could_be_tried = self.time_is_up(write).max(self.last_wait_ended);
            write.blocked_by.is_none() && now < could_be_tried + write.deadline.least_wait()
        };
        while let Some(write) =
            writes.pop_front_if(|write| self.time_is_up(write) <= now && !is_due_a_try(write))
        {
            let error = write.blocked_by.clone().unwrap_or_else(lock_timed_out);
            write.answer(Err(error));
        }
        writes.iter().take_while(|write| self.time_is_up(write) <= now).count()
    }

    fn deliver(&mut self, key: &mut KeyWrites, verdicts: Vec<Verdict>) {
        match key.deliver(verdicts) {
            Delivered::Locked => self.most = 1,
            Delivered::AllThatCould => {
                self.start_over(self.most.saturating_mul(GROWTH), Some(Instant::now()))
            }
        }
    }

    async fn recover(&mut self, key: &mut KeyWrites, tried: usize, failure: Failure) {
        self.tries_last_alone |= tried > 1;
        let error = match failure {
            Failure::Connection(error) => self.losses.after(error).await.err(),
            Failure::Everyone(error) => Some(error),
            Failure::Race(_) if self.races < RACES => {
                self.races += 1;
                None
            }
            Failure::Lock(error) => {
                self.most = 1;
                if tried == 1 {
                    key.writes[0].blocked_by = Some(error);
                }
                None
            }
            Failure::Race(_) | Failure::SomeWrite(_) if tried > 1 => {
                self.most = tried.div_ceil(4);
                None
            }
            Failure::Race(error) | Failure::SomeWrite(error) => Some(error),
        };
        if let Some(error) = error {
            key.fail_first(tried, &error);
            self.start_over(1, self.moved);
        }
    }
}

/// `None` if it was for one caller, who left.
async fn try_writes(
    call: &Call,
    writes: &[&QueuedWrite],
    chance: &Chance<'_>,
) -> Option<Result<Vec<Verdict>, Failure>> {
    let connections = &call.scope.connections;
    let (lock_wait, manner) = match chance.lock_wait {
        LockWait::Never => (LockWait::Never, Manner::Careful),
        // Several callers cannot call it off, and a later read of the key would wait for it. And the last
        // permit goes round, so that every key gets a place in the server's own queue.
        LockWait::For(wait) if writes.len() > 1 || connections.lock_waiters.are_all_taken() => {
            (LockWait::For(wait.min(SHORT_WAIT)), Manner::Waiting)
        }
        other => (other, Manner::Waiting),
    };
    let attempt = async {
        let session = connections.begin(lock_wait).await.map_err(Failure::of)?;
        attempt::run(&[call.entity()], session, writes, manner, BYTES_AT_ONCE).await
    };
    match writes {
        [write] => write.caller.unless_left(attempt).await,
        _ => Some(attempt.await),
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.waiting_keys.fetch_sub(1, Relaxed);
    }
}

//! A write that waits for a lock holds a connection. Only half of the pool may, so that others go on.
//!
//! The other writes queue for a permit to wait. Meanwhile they try again now and then without waiting,
//! since their lock may be gone long before those that the permits are spent on.
//!
//! A queue's further batches may be held up too, by a lock on their whole table. So they and the waiters together
//! leave a few connections to the rest.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until};

use super::Retry;
use crate::dialect::LockWait;

/// The longest that polling rests after a try.
const LONGEST_REST: Duration = Duration::from_millis(100);
/// A connection for a locked table's first batch of reads, one for its first of writes, and one for other tables.
const KEPT_BACK: usize = 3;

pub struct LockWaiters {
    permits: Semaphore,
    /// Whoever has a permit has one of these too.
    spares: Arc<Semaphore>,
    /// Whether a connection is left when every permit is in use.
    pub leaves_room: bool,
    /// When the next poll may begin. One runs at a time.
    next_poll: Mutex<Instant>,
}

/// Leave to use a connection that may be held up.
pub type Spare = OwnedSemaphorePermit;

struct Permit<'a> {
    _permit: SemaphorePermit<'a>,
    _spare: SemaphorePermit<'a>,
}

/// One write's place in the queue.
pub struct Waiter<'a> {
    waiters: &'a LockWaiters,
    place: Option<BoxFuture<'a, Option<Permit<'a>>>>,
    pauses: Option<Retry>,
}

/// Leave to make one attempt.
pub struct Chance<'a> {
    pub lock_wait: LockWait,
    _reserved: Reserved<'a>,
}

enum Reserved<'a> {
    Nothing,
    Permit { _permit: Permit<'a> },
    Poll { next_poll: MutexGuard<'a, Instant>, began: Instant },
}

impl LockWaiters {
    pub fn new(connections: u32) -> Self {
        let half = (connections as usize / 2).max(1);
        let spares = Arc::new(Semaphore::new((connections as usize).saturating_sub(KEPT_BACK).max(half)));
        Self {
            permits: Semaphore::new(half),
            spares,
            leaves_room: connections > 1,
            next_poll: Mutex::new(Instant::now()),
        }
    }

    /// For a write that has met no lock yet. It may wait if a permit is free.
    pub fn first_chance(&self) -> Chance<'_> {
        let permit = || {
            Some(Permit {
                _permit: self.permits.try_acquire().ok()?,
                _spare: self.spares.try_acquire().ok()?,
            })
        };
        match permit() {
            Some(_permit) => Chance { lock_wait: LockWait::Usual, _reserved: Reserved::Permit { _permit } },
            None => Chance::without_waiting(),
        }
    }

    pub fn waiter(&self) -> Waiter<'_> {
        Waiter { waiters: self, place: None, pauses: None }
    }

    pub fn are_all_taken(&self) -> bool {
        self.permits.available_permits() == 0
    }

    /// How many writes could begin to wait now.
    pub fn free_permits(&self) -> usize {
        self.permits.available_permits().min(self.spares.available_permits())
    }

    pub fn spare(&self) -> Option<Spare> {
        self.spares.clone().try_acquire_owned().ok()
    }

    async fn permit(&self) -> Option<Permit<'_>> {
        Some(Permit {
            _permit: self.permits.acquire().await.ok()?,
            _spare: self.spares.acquire().await.ok()?,
        })
    }

    async fn chance_to_poll(&self) -> Chance<'_> {
        let next_poll = self.next_poll.lock().await;
        sleep_until(*next_poll).await;
        Chance { lock_wait: LockWait::Never, _reserved: Reserved::Poll { next_poll, began: Instant::now() } }
    }
}

impl<'a> Waiter<'a> {
    /// A permit, or a turn to poll if that comes first. `None` once the time is up.
    pub async fn next_chance(&mut self, time_is_up: Instant) -> Option<Chance<'a>> {
        let waiters = self.waiters;
        match &mut self.pauses {
            Some(pauses) => pauses.pause().await,
            None => self.pauses = Some(Retry::default()),
        }
        if Instant::now() >= time_is_up {
            return None;
        }
        let place = self.place.get_or_insert_with(|| Box::pin(waiters.permit()));
        tokio::select! {
            biased;
            permit = place => {
                self.place = None;
                let lock_wait = LockWait::For(time_is_up.saturating_duration_since(Instant::now()));
                Some(Chance { lock_wait, _reserved: Reserved::Permit { _permit: permit? } })
            }
            chance = waiters.chance_to_poll() => Some(chance),
            () = sleep_until(time_is_up) => None,
        }
    }
}

impl Chance<'_> {
    pub fn without_waiting() -> Self {
        Self { lock_wait: LockWait::Never, _reserved: Reserved::Nothing }
    }
}

impl Drop for Reserved<'_> {
    /// However many poll, they keep one connection busy for a third of the time.
    fn drop(&mut self) {
        if let Self::Poll { next_poll, began } = self {
            **next_poll = Instant::now() + LONGEST_REST.min(began.elapsed() * 2);
        }
    }
}

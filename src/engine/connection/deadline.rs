//! How long a call may wait, however many queues it passes through and however often it runs again.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::Settings;

/// When a queue, or the work on a table, last moved.
pub struct Progress {
    origin: Instant,
    micros: AtomicU64,
}

/// A call waits for `lock_timeout` since it began or since what it waits behind last moved, and for
/// `statement_timeout` in all.
#[derive(Clone, Copy)]
pub struct Deadline {
    since: Instant,
    lock_timeout: Duration,
    end: Instant,
}

impl Progress {
    pub fn new() -> Self {
        Self { origin: Instant::now(), micros: AtomicU64::new(0) }
    }

    pub fn note(&self) {
        self.micros.store(self.origin.elapsed().as_micros() as u64, Relaxed);
    }

    fn last(&self) -> Instant {
        self.origin + Duration::from_micros(self.micros.load(Relaxed))
    }
}

impl Deadline {
    pub fn new(settings: &Settings) -> Self {
        let now = Instant::now();
        let lock_timeout = settings.lock_timeout;
        Self { since: now, lock_timeout, end: now + settings.statement_timeout.max(lock_timeout) }
    }

    pub fn left(&self, progress: &Progress) -> Duration {
        let stalled = self.since.max(progress.last()) + self.lock_timeout;
        stalled.min(self.end).saturating_duration_since(Instant::now())
    }

    /// When a call that meets a lock now must give up. The progress of others is then no reason to wait longer.
    pub fn for_lock(&self, progress: &Progress) -> Instant {
        Instant::now() + self.left(progress)
    }

    /// The same once the calls before it on its key have moved.
    pub fn for_lock_since(&self, moved: Instant) -> Instant {
        self.end.min(moved + self.lock_timeout)
    }

    /// For a call that has spent so long working, rather than waiting.
    pub fn postponed(self, worked: Duration) -> Self {
        Self { since: self.since + worked, ..self }
    }

    /// For another attempt, after one that spent its time working.
    pub fn renewed(self) -> Self {
        Self { since: Instant::now(), ..self }
    }

    pub fn has_passed(&self) -> bool {
        Instant::now() >= self.end
    }

    pub fn usual_wait(&self) -> Duration {
        self.lock_timeout
    }

    /// What even an overdue call waits for a lock, since a server holds some for an instant by itself.
    pub fn least_wait(&self) -> Duration {
        self.lock_timeout / 8
    }

    /// How long to wait for a lock, if that is markedly less than usual.
    pub fn shortened(&self, progress: &Progress) -> Option<Duration> {
        Some(self.left(progress).max(self.least_wait())).filter(|left| *left < self.lock_timeout * 3 / 4)
    }

    /// `None` if the deadline passes first.
    pub async fn at_most<T>(self, pause: impl Future<Output = T>) -> Option<T> {
        timeout_at(self.end, pause).await.ok()
    }

    /// Waits in a queue. `None` if the time runs out.
    pub async fn in_queue<T>(self, reach_head: impl Future<Output = T>, queue: &Progress) -> Option<T> {
        let mut reach_head = pin!(reach_head);
        loop {
            match timeout(self.left(queue), &mut reach_head).await {
                Ok(reached) => return Some(reached),
                Err(_) if self.left(queue).is_zero() => return None,
                Err(_) => {}
            }
        }
    }
}

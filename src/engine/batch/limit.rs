//! How much a queue holds. Further calls wait outside it, in order.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use crate::contract::{Error, ErrorKind, Result};
use crate::engine::connection::{Deadline, Progress};

const CALLS: u32 = 4096;
/// A call counts once more for each of these in its size, so a queue also holds at most 64 MiB.
const BYTES_PER_CALL: usize = 16 << 10;

pub struct QueueLimit {
    free: Arc<Semaphore>,
    /// Held by the first of those outside until it is in the queue, so that none overtakes it.
    entrance: Mutex<()>,
    outside: AtomicUsize,
}

/// One call's share of the capacity.
pub type Room = OwnedSemaphorePermit;

struct Outside<'a>(&'a AtomicUsize);

impl QueueLimit {
    pub fn new() -> Self {
        Self { free: Arc::new(Semaphore::new(CALLS as usize)), entrance: Mutex::new(()), outside: 0.into() }
    }

    /// `None` if a call of this size must wait.
    pub fn try_reserve(&self, bytes: usize) -> Option<Room> {
        if self.outside.load(SeqCst) > 0 {
            return None;
        }
        self.free.clone().try_acquire_many_owned(share(bytes)).ok()
    }

    /// Waits for room, and gives it to `enter`.
    pub async fn reserve(
        &self,
        bytes: usize,
        deadline: Deadline,
        progress: &Progress,
        enter: impl FnOnce(Room),
    ) -> Result<()> {
        self.outside.fetch_add(1, SeqCst);
        let _outside = Outside(&self.outside);
        let in_turn = async {
            let _first = self.entrance.lock().await;
            self.free.clone().acquire_many_owned(share(bytes)).await.map(enter).ok()
        };
        let full = || Error::new(ErrorKind::Busy, "too many calls are waiting for this table");
        deadline.in_queue(in_turn, progress).await.flatten().ok_or_else(full)
    }
}

fn share(bytes: usize) -> u32 {
    (bytes / BYTES_PER_CALL + 1).min(CALLS as usize) as u32
}

impl Drop for Outside<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

use crate::contract::{Error, ErrorKind, Result};

/// Counts the calls under way, so that closing can refuse new ones and wait for the rest.
#[derive(Default)]
pub struct Shutdown {
    closed: AtomicBool,
    under_way: AtomicUsize,
    emptied: Notify,
}

/// A call under way.
pub struct Admission(Arc<Shutdown>);

impl Shutdown {
    /// `Closed` once closing has begun.
    pub fn check(&self) -> Result<()> {
        if self.closed.load(SeqCst) { Err(closed()) } else { Ok(()) }
    }

    pub fn admit(self: &Arc<Self>) -> Result<Admission> {
        self.under_way.fetch_add(1, SeqCst);
        let admission = Admission(self.clone());
        self.check().map(|()| admission)
    }

    /// Refuses new calls, and waits for those under way.
    pub async fn drain(&self) {
        self.closed.store(true, SeqCst);
        loop {
            let emptied = self.emptied.notified();
            if self.under_way.load(SeqCst) == 0 {
                return;
            }
            emptied.await;
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if self.0.under_way.fetch_sub(1, SeqCst) == 1 && self.0.closed.load(SeqCst) {
            self.0.emptied.notify_waiters();
        }
    }
}

pub fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the store is closed")
}

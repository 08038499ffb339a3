use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

use crate::contract::{Error, ErrorKind, Result};

/// Counts the calls under way, so that closing can refuse new ones and wait for the rest.
#[derive(Default)]
pub(crate) struct Gate {
    closed: AtomicBool,
    inside: AtomicUsize,
    emptied: Notify,
}

/// A call under way.
pub(crate) struct Pass<'a>(&'a Gate);

impl Gate {
    pub fn enter(&self) -> Result<Pass<'_>> {
        self.inside.fetch_add(1, SeqCst);
        let pass = Pass(self);
        if self.closed.load(SeqCst) { Err(closed()) } else { Ok(pass) }
    }

    pub(super) async fn close(&self) {
        self.closed.store(true, SeqCst);
        loop {
            let emptied = self.emptied.notified();
            if self.inside.load(SeqCst) == 0 {
                return;
            }
            emptied.await;
        }
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if self.0.inside.fetch_sub(1, SeqCst) == 1 && self.0.closed.load(SeqCst) {
            self.0.emptied.notify_waiters();
        }
    }
}

pub(super) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the store is closed")
}

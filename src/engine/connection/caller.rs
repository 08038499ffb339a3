//! A caller may leave at any moment. Its write must then not land after a later call on the same key.
//!
//! So a write marks its caller before the statement that commits it, and is not sent if the caller has
//! left. If the caller leaves after that, later calls on those keys wait for the statement's end.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::{Footprint, locked};
use crate::contract::{Error, ErrorKind, Result};

/// Whoever made a call, as its work sees them.
#[derive(Default)]
pub struct Caller {
    state: Mutex<CallerState>,
    changed: Notify,
}

#[derive(Default)]
struct CallerState {
    has_left: bool,
    /// The rows of the commit that is under way, if one is.
    committing: Option<Footprint>,
}

/// A commit that is under way. It must be kept until the commit's answer has come.
pub struct Committing(Arc<Caller>);

/// The caller's own side. Dropping it is leaving.
pub struct Presence<'a> {
    pub caller: Arc<Caller>,
    dropped: &'a DroppedWrites,
}

/// The commits of one store whose callers have left.
#[derive(Default)]
pub struct DroppedWrites {
    callers: Mutex<Vec<Arc<Caller>>>,
    /// Spares most calls the mutex.
    has_any: AtomicBool,
}

impl Caller {
    pub fn has_left(&self) -> bool {
        locked(&self.state).has_left
    }

    /// `None` if the caller has left, and nothing may be committed.
    pub fn begin_commit(self: &Arc<Self>, rows: Footprint) -> Option<Committing> {
        let mut state = locked(&self.state);
        if state.has_left {
            return None;
        }
        state.committing = Some(rows);
        Some(Committing(self.clone()))
    }

    /// Runs `work`, and drops it if the caller leaves first.
    pub async fn unless_left<F: Future>(&self, work: F) -> Option<F::Output> {
        tokio::select! {
            biased;
            () = self.until(|state| state.has_left) => None,
            output = work => Some(output),
        }
    }

    async fn until(&self, holds: fn(&CallerState) -> bool) {
        loop {
            let changed = pin!(self.changed.notified());
            if holds(&locked(&self.state)) {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for Committing {
    fn drop(&mut self) {
        let mut state = locked(&self.0.state);
        state.committing = None;
        if state.has_left {
            drop(state);
            self.0.changed.notify_waiters();
        }
    }
}

impl DroppedWrites {
    pub fn new_caller(&self) -> Presence<'_> {
        Presence { caller: Arc::default(), dropped: self }
    }

    /// Those that may still land on these rows.
    pub fn on(&self, rows: impl FnOnce() -> Footprint) -> Unsettled {
        if !self.has_any.load(SeqCst) {
            return Unsettled(Vec::new());
        }
        let rows = rows();
        let overlaps = |caller: &&Arc<Caller>| {
            locked(&caller.state).committing.as_ref().is_some_and(|theirs| theirs.overlaps(&rows))
        };
        let mut callers = locked(&self.callers);
        callers.retain(|caller| locked(&caller.state).committing.is_some());
        self.has_any.store(!callers.is_empty(), SeqCst);
        Unsettled(callers.iter().filter(overlaps).cloned().collect())
    }
}

impl Drop for Presence<'_> {
    fn drop(&mut self) {
        let mut state = locked(&self.caller.state);
        state.has_left = true;
        let is_committing = state.committing.is_some();
        drop(state);
        if is_committing {
            let mut callers = locked(&self.dropped.callers);
            callers.retain(|caller| locked(&caller.state).committing.is_some());
            callers.push(self.caller.clone());
            self.dropped.has_any.store(true, SeqCst);
        }
        self.caller.changed.notify_waiters();
    }
}

/// The dropped writes that a call must come after.
#[derive(Default)]
pub struct Unsettled(Vec<Arc<Caller>>);

impl Unsettled {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits until each has landed or never will.
    pub async fn settled(self, time_is_up: Instant) -> Result<()> {
        for caller in self.0 {
            let busy = |_| {
                Error::new(
                    ErrorKind::Busy,
                    "an earlier write to this key was dropped, and the database has not yet answered it",
                )
            };
            timeout_at(time_is_up, caller.until(|state| state.committing.is_none())).await.map_err(busy)?;
        }
        Ok(())
    }
}

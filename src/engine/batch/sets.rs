//! Sets of several writes that are made together go out together.
//!
//! A set has many keys, so unlike a single write it never waits for a lock while it holds others. It leaves its batch,
//! waits for that one row, and then comes back to the queue. So does whatever a batch fails to settle.

mod dispatch;
mod queue;
mod waiting;

use std::sync::Arc;

use self::dispatch::Dispatcher;
use super::limit::QueueLimit;
use super::queued::{Queue, QueuedWrite};
use crate::engine::entity::Call;
pub use queue::SetQueue;

impl Queue for SetQueue {
    fn limit(&self) -> &QueueLimit {
        &self.limit
    }

    fn enter(self: &Arc<Self>, call: &Call, write: QueuedWrite) {
        if let slot @ Some(_) = self.push(write, call) {
            let dispatcher = Dispatcher::new(call, self);
            if self.is_busy() { dispatcher.start(slot) } else { dispatcher.start_now(slot) }
        }
    }
}

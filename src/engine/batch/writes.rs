//! Whether a write goes alone or joins others.

use std::sync::Arc;

use super::dispatch::{Batch, Dispatcher};
use super::limit::QueueLimit;
use super::order::{KeyOrder, Place, Turn};
use super::queue::WriteQueue;
use super::queued::{Queue, QueuedWrite, submit};
use crate::contract::Result;
use crate::dialect::Role;
use crate::engine::entity::Call;
use crate::engine::write::{Answer, Write, execute};

/// The right to write without queueing, and the key meanwhile.
struct LoneWrite {
    queue: Arc<WriteQueue>,
    _key: Batch,
    _place: Place,
}

pub async fn write(
    queue: &Arc<WriteQueue>,
    order: &Arc<KeyOrder>,
    call: &Call,
    write: Write,
) -> Result<Answer> {
    call.entity().check()?;
    let key = write.has_key().then(|| call.entity().row_id(&write.key));
    // Alone, it waits for its row like any statement, and so must not have the only connection.
    let connections = &call.scope.connections;
    let waiters = &connections.lock_waiters;
    let may_wait = (waiters.leaves_room && waiters.free_permits() > 0)
        || !connections.dialect.concurrency().locks_rows();
    match order.turn(queue, key.into_iter().collect()) {
        Turn::Now(place) if may_wait && queue.try_alone(key) => alone(queue, call, place, write).await,
        turn => submit(queue, call, vec![write], turn).await,
    }
}

async fn alone(queue: &Arc<WriteQueue>, call: &Call, place: Place, write: Write) -> Result<Answer> {
    let key = place.keys().first().copied();
    let lone =
        LoneWrite { queue: queue.clone(), _key: Dispatcher::new(call, queue).holding(key), _place: place };
    let earlier = call.scope.connections.dropped_writes.on(|| key.into_iter().collect());
    let set = vec![write];
    let make = |call: Call| async move {
        let _lone = lone;
        Ok(execute::alone(&call, &set, None, call.scope.connections.deadline()).await?.with_rows_of(set))
    };
    call.spawn(Role::Write, earlier, make).await
}

impl Queue for WriteQueue {
    fn limit(&self) -> &QueueLimit {
        &self.limit
    }

    fn enter(self: &Arc<Self>, call: &Call, write: QueuedWrite) {
        if let slot @ Some(_) = self.push(write, call) {
            Dispatcher::new(call, self).start(slot);
        }
    }
}

impl Drop for LoneWrite {
    fn drop(&mut self) {
        self.queue.end_alone();
    }
}

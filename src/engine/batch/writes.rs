//! Whether a write goes alone or joins others.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::dispatch::{Batch, Dispatcher};
use super::queue::{QueuedWrite, WriteQueue};
use crate::contract::Result;
use crate::dialect::Role;
use crate::engine::connection::{RowId, Unsettled, runtime_ended};
use crate::engine::entity::Call;
use crate::engine::write::{Answer, Write, execute};

/// The right to write without queueing, and the key meanwhile.
struct LoneWrite {
    queue: Arc<WriteQueue>,
    _key: Batch,
}

pub async fn write(queue: &Arc<WriteQueue>, call: &Call, write: Write) -> Result<Answer> {
    call.entity().check()?;
    let key = (!write.wants_key()).then(|| call.entity().row_id(&write.key));
    // Alone, it waits for its row like any statement, and so must not have the only connection.
    let connections = &call.scope.connections;
    let waiters = &connections.lock_waiters;
    let may_wait = (waiters.leaves_room && waiters.free_permits() > 0)
        || !connections.dialect.concurrency().locks_rows();
    match may_wait && queue.try_alone(key) {
        true => alone(queue, call, key, write).await,
        false => queued(queue, call, key, write).await,
    }
}

async fn alone(queue: &Arc<WriteQueue>, call: &Call, key: Option<RowId>, write: Write) -> Result<Answer> {
    let lone = LoneWrite { queue: queue.clone(), _key: Dispatcher::new(call, queue).holding(key) };
    let earlier = call.scope.connections.dropped_writes.on(|| key.into_iter().collect());
    let set = vec![write];
    let make = |call: Call| async move {
        let _lone = lone;
        Ok(execute::alone(&call, &set, None, call.scope.connections.deadline()).await?.with_rows_of(set))
    };
    call.spawn(Role::Write, earlier, make).await
}

async fn queued(queue: &Arc<WriteQueue>, call: &Call, key: Option<RowId>, write: Write) -> Result<Answer> {
    let connections = &call.scope.connections;
    let presence = connections.dropped_writes.new_caller();
    let (reply, answer) = oneshot::channel();
    let write = Box::new(QueuedWrite {
        key,
        bytes: write.size(),
        set: vec![write],
        caller: presence.caller.clone(),
        deadline: connections.deadline(),
        time_is_up: None,
        blocked_by: None,
        losses: 0,
        reply,
        room: None,
        _admission: call.scope.admit()?,
    });
    match queue.limit.try_reserve(write.bytes) {
        Some(room) => push(queue, call, QueuedWrite { room: Some(room), ..*write }),
        None => {
            let queue = queue.clone();
            let enter = |call: Call| async move {
                let bytes = write.bytes;
                let deadline = write.deadline;
                let enter = |room| push(&queue, &call, QueuedWrite { room: Some(room), ..*write });
                queue.limit.reserve(bytes, deadline, call.entity().progress(Role::Write), enter).await
            };
            call.spawn(Role::Write, Unsettled::default(), enter).await?;
        }
    }
    answer.await.unwrap_or_else(|_| Err(runtime_ended(Role::Write)))
}

fn push(queue: &Arc<WriteQueue>, call: &Call, write: QueuedWrite) {
    if let slot @ Some(_) = queue.push(write, call) {
        Dispatcher::new(call, queue).start(slot);
    }
}

impl Drop for LoneWrite {
    fn drop(&mut self) {
        self.queue.end_alone();
    }
}

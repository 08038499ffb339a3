//! Reads by key, many to a statement.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use super::BATCH_CALLS;
use super::limit::{QueueLimit, Room};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::dialect::Role;
use crate::engine::connection::{Admission, Deadline, Runtime, Unsettled, locked, runtime_ended};
use crate::engine::entity::Call;
use crate::engine::read::keys;
use crate::engine::sql::{BYTES_AT_ONCE, bytes_of};

pub struct ReadQueue {
    runtime: Runtime,
    limit: QueueLimit,
    state: Mutex<ReadQueueState>,
}

#[derive(Default)]
struct ReadQueueState {
    reads: VecDeque<QueuedRead>,
    has_dispatcher: bool,
    has_lone_read: bool,
}

struct QueuedRead {
    key: Row,
    deadline: Deadline,
    reply: oneshot::Sender<ReadReply>,
    _room: Room,
    _admission: Option<Admission>,
}

enum ReadReply {
    Found(Option<Row>),
    Failed(Error),
    /// The batch failed, perhaps because of another's row. This is the key.
    TryAlone(Row),
}

/// The right to read without queueing.
struct LoneRead(Arc<ReadQueue>);

/// It takes reads until there are none, and is then `None`.
struct ReadDispatcher(Option<Arc<ReadQueue>>);

pub async fn get(queue: &Arc<ReadQueue>, call: &Call, key: Row) -> Result<Option<Row>> {
    let deadline = call.scope.connections.deadline();
    if let Some(lone) = queue.try_alone() {
        return alone(call, key, deadline, Some(lone)).await;
    }
    let (reply, answer) = oneshot::channel();
    let bytes = bytes_of(&key);
    let _admission = call.scope.admit()?;
    let read = move |_room| QueuedRead { key, deadline, reply, _room, _admission };
    match queue.limit.try_reserve(bytes) {
        Some(room) => queue.push(call, read(room)),
        None => {
            let queue = queue.clone();
            let enter = |call: Call| async move {
                let progress = call.entity().progress(Role::Read);
                queue.limit.reserve(bytes, deadline, progress, |room| queue.push(&call, read(room))).await
            };
            call.spawn(Role::Read, Unsettled::default(), enter).await?;
        }
    }
    match answer.await.map_err(|_| runtime_ended(Role::Read))? {
        ReadReply::Found(row) => Ok(row),
        ReadReply::Failed(error) => Err(error),
        ReadReply::TryAlone(key) => alone(call, key, deadline, None).await,
    }
}

async fn alone(call: &Call, key: Row, deadline: Deadline, lone: Option<LoneRead>) -> Result<Option<Row>> {
    let read = |call| async move {
        let _lone = lone;
        keys::one(&call, &key, deadline).await
    };
    call.spawn(Role::Read, Unsettled::default(), read).await
}

impl ReadQueue {
    pub fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self { runtime, limit: QueueLimit::new(), state: Mutex::default() })
    }

    /// Given only when nothing else is going on, so there is nobody to share with.
    fn try_alone(self: &Arc<Self>) -> Option<LoneRead> {
        let mut state = locked(&self.state);
        if state.has_lone_read || state.has_dispatcher {
            return None;
        }
        state.has_lone_read = true;
        Some(LoneRead(self.clone()))
    }

    fn push(self: &Arc<Self>, call: &Call, read: QueuedRead) {
        let mut state = locked(&self.state);
        state.reads.push_back(read);
        let had_dispatcher = std::mem::replace(&mut state.has_dispatcher, true);
        drop(state);
        if !had_dispatcher {
            self.runtime.spawn(ReadDispatcher(Some(self.clone())).run(call.for_batches()));
        }
    }
}

impl ReadDispatcher {
    async fn run(mut self, call: Call) {
        while let Some(batch) = self.next_batch(call.entity().row_size.rows_within(BYTES_AT_ONCE)) {
            let left_out = read_batch(&call, batch).await;
            if let Some(queue) = self.0.as_ref().filter(|_| !left_out.is_empty()) {
                let mut state = locked(&queue.state);
                left_out.into_iter().rev().for_each(|read| state.reads.push_front(read));
            }
            // Callers who come straight back can then join the next batch.
            tokio::task::yield_now().await;
        }
    }

    /// The first reads whose callers are still there. `None` if the queue is empty.
    fn next_batch(&mut self, most: usize) -> Option<Vec<QueuedRead>> {
        let queue = self.0.take()?;
        let mut state = locked(&queue.state);
        state.has_dispatcher = !state.reads.is_empty();
        if !state.has_dispatcher {
            return None;
        }
        let count = state.reads.len().min(most).min(BATCH_CALLS);
        let batch = state.reads.drain(..count).filter(|read| !read.reply.is_closed()).collect();
        drop(state);
        self.0 = Some(queue);
        Some(batch)
    }
}

/// Answers the reads. Gives back those whose rows would have been too many bytes.
async fn read_batch(call: &Call, batch: Vec<QueuedRead>) -> Vec<QueuedRead> {
    let Some(deadline) = batch.first().map(|read| read.deadline) else { return batch };
    let mut readers = HashMap::<&Row, usize>::with_capacity(batch.len());
    batch.iter().for_each(|read| *readers.entry(&read.key).or_default() += 1);
    let is_shared: Vec<bool> = batch.iter().map(|read| readers[&read.key] > 1).collect();
    let mut found = keys::some(call, &readers.into_keys().collect::<Vec<_>>(), deadline).await;

    let mut left_out = Vec::new();
    for (read, is_shared) in batch.into_iter().zip(is_shared) {
        let has_time = || !read.deadline.left(call.entity().progress(Role::Read)).is_zero();
        let reply = match &mut found {
            Ok(found) if found.is_cut && !found.rows.contains_key(&read.key) => {
                left_out.push(read);
                continue;
            }
            Ok(found) if is_shared => ReadReply::Found(found.rows.get(&read.key).cloned()),
            Ok(found) => ReadReply::Found(found.rows.remove(&read.key)),
            Err(error) => match error.kind() {
                ErrorKind::Busy if has_time() => ReadReply::TryAlone(read.key),
                ErrorKind::Busy | ErrorKind::Closed | ErrorKind::Unavailable => {
                    ReadReply::Failed(error.clone())
                }
                _ => ReadReply::TryAlone(read.key),
            },
        };
        let _ = read.reply.send(reply);
    }
    left_out
}

impl Drop for LoneRead {
    fn drop(&mut self) {
        locked(&self.0.state).has_lone_read = false;
    }
}

impl Drop for ReadDispatcher {
    /// Its task was stopped, and the readers are told so.
    fn drop(&mut self) {
        if let Some(queue) = &self.0 {
            let mut state = locked(&queue.state);
            state.reads.clear();
            state.has_dispatcher = false;
        }
    }
}

//! Reads by key, many to a statement.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use super::BATCH_CALLS;
use super::limit::{QueueLimit, Room};
use super::slots::{Slot, Slots, gather};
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
    slots: Slots,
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

/// A lone read or a batch, from when it has its slot. Dropping it lets the next batch go.
struct Flight {
    queue: Arc<ReadQueue>,
    call: Call,
    slot: Option<Slot>,
    is_gathering: bool,
}

pub async fn get(queue: &Arc<ReadQueue>, call: &Call, key: Row) -> Result<Option<Row>> {
    let deadline = call.scope.connections.deadline();
    if let Some(lone) = queue.try_alone(call) {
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

async fn alone(call: &Call, key: Row, deadline: Deadline, lone: Option<Flight>) -> Result<Option<Row>> {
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
    fn try_alone(self: &Arc<Self>, call: &Call) -> Option<Flight> {
        let mut state = locked(&self.state);
        if !state.slots.are_idle() || !state.reads.is_empty() {
            return None;
        }
        let slot = state.take_slot(call);
        state.slots.end_gathering();
        Some(Flight { queue: self.clone(), call: call.for_batches(), slot, is_gathering: false })
    }

    fn push(self: &Arc<Self>, call: &Call, read: QueuedRead) {
        self.change(call, |state| state.reads.push_back(read));
    }

    /// Starts a batch after the change, if there are reads and a slot for them.
    fn change<T>(self: &Arc<Self>, call: &Call, change: impl FnOnce(&mut ReadQueueState) -> T) -> T {
        let mut state = locked(&self.state);
        let changed = change(&mut state);
        let slot = (!state.reads.is_empty()).then(|| state.take_slot(call)).flatten();
        drop(state);
        if slot.is_some() {
            let flight = Flight { queue: self.clone(), call: call.for_batches(), slot, is_gathering: true };
            self.runtime.spawn_from_drop(flight.run());
        }
        changed
    }
}

impl ReadQueueState {
    fn take_slot(&mut self, call: &Call) -> Option<Slot> {
        self.slots.take(&call.scope.connections, Role::Read, call.entity().row_size.bytes())
    }
}

impl Flight {
    async fn run(mut self) {
        gather(|| locked(&self.queue.state).reads.len()).await;
        let bytes = self.slot.as_ref().map_or(BYTES_AT_ONCE, Slot::bytes);
        let most = self.call.entity().row_size.rows_within(bytes).min(BATCH_CALLS);
        self.is_gathering = false;
        let batch = self.queue.change(&self.call, |state| {
            state.slots.end_gathering();
            let count = state.reads.len().min(most);
            state.reads.drain(..count).filter(|read| !read.reply.is_closed()).collect()
        });
        let left_out = read_batch(&self.call, batch, bytes).await;
        if !left_out.is_empty() {
            let mut state = locked(&self.queue.state);
            left_out.into_iter().rev().for_each(|read| state.reads.push_front(read));
        }
    }
}

/// Answers the reads. Gives back those whose rows would have been too many bytes.
async fn read_batch(call: &Call, batch: Vec<QueuedRead>, most_bytes: usize) -> Vec<QueuedRead> {
    let Some(deadline) = batch.first().map(|read| read.deadline) else { return batch };
    let mut readers = HashMap::<&Row, usize>::with_capacity(batch.len());
    batch.iter().for_each(|read| *readers.entry(&read.key).or_default() += 1);
    let is_shared: Vec<bool> = batch.iter().map(|read| readers[&read.key] > 1).collect();
    let mut found = keys::some(call, &readers.into_keys().collect::<Vec<_>>(), most_bytes, deadline).await;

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

impl Drop for Flight {
    fn drop(&mut self) {
        self.queue.change(&self.call, |state| {
            // Its task was stopped, and the readers are told so.
            if self.is_gathering {
                state.reads.clear();
                state.slots.end_gathering();
            }
            self.slot.take().into_iter().for_each(|slot| state.slots.give_back(slot));
        });
    }
}

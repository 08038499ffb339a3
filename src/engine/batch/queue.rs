//! The queue of one entity's writes.
//!
//! A key belongs to one attempt at a time. Later writes to it wait in its backlog, and so keep their order.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::BATCH_CALLS;
use super::limit::{QueueLimit, Room};
use crate::contract::{Error, Result};
use crate::dialect::{Role, lock_timed_out};
use crate::engine::connection::{Admission, Caller, Deadline, RowId, Runtime, locked};
use crate::engine::entity::Call;
use crate::engine::sql::BYTES_AT_ONCE;
use crate::engine::write::{Answer, Verdict, Write};

pub struct WriteQueue {
    pub runtime: Runtime,
    pub limit: QueueLimit,
    /// How many keys are waiting for a lock.
    pub waiting_keys: AtomicUsize,
    state: Mutex<WriteQueueState>,
}

#[derive(Default)]
struct WriteQueueState {
    ready: VecDeque<QueuedWrite>,
    /// The backlog of each key that is held.
    held: HashMap<RowId, VecDeque<QueuedWrite>>,
    has_dispatcher: bool,
    has_lone_write: bool,
}

/// A call that waits for its answer.
pub struct QueuedWrite {
    pub set: Vec<Write>,
    /// `None` for a key that is yet to be generated.
    pub key: Option<RowId>,
    /// What it adds to a batch.
    pub bytes: usize,
    pub caller: Arc<Caller>,
    pub deadline: Deadline,
    /// When it must give up, once it has begun to wait for a lock or for its key.
    pub time_is_up: Option<Instant>,
    /// The lock that it last met, if it has met one.
    pub blocked_by: Option<Error>,
    /// How often it has been tried again after a lost connection.
    pub losses: u32,
    pub reply: oneshot::Sender<Result<Answer>>,
    /// Given up when it begins to wait, so that those who wait cannot fill the queue.
    pub room: Option<Room>,
    pub _admission: Option<Admission>,
}

/// Writes to one key, in order. Whoever has them holds the key, until they give it to [`WriteQueue::release`].
pub struct KeyWrites {
    pub key: Option<RowId>,
    pub writes: VecDeque<QueuedWrite>,
}

impl QueuedWrite {
    pub fn answer(self, answer: Result<Answer>) {
        let _ = self.reply.send(answer.map(|answer| answer.with_rows_of(self.set)));
    }

    pub fn begin_waiting(&mut self, call: &Call) {
        self.room = None;
        self.time_is_up.get_or_insert_with(|| self.deadline.for_lock(call.entity().progress(Role::Write)));
    }
}

pub enum Delivered {
    /// Any that are left only need another batch.
    AllThatCould,
    Locked,
}

impl KeyWrites {
    /// Answers the first writes by their verdicts, and leaves those that were not decided.
    pub fn deliver(&mut self, verdicts: impl IntoIterator<Item = Verdict>) -> Delivered {
        let mut delivered = Delivered::AllThatCould;
        let mut undecided = 0;
        for verdict in verdicts {
            match verdict {
                Verdict::Decided(answer) => {
                    if let Some(write) = self.writes.remove(undecided) {
                        write.answer(answer);
                    }
                }
                Verdict::Locked => {
                    self.writes[undecided].blocked_by = Some(lock_timed_out());
                    delivered = Delivered::Locked;
                    undecided += 1;
                }
                Verdict::Deferred => undecided += 1,
            }
        }
        delivered
    }

    pub fn fail_first(&mut self, count: usize, error: &Error) {
        self.writes.drain(..count).for_each(|write| write.answer(Err(error.clone())));
    }
}

/// What a batch has room for.
pub struct BatchRoom {
    calls: usize,
    bytes: usize,
    /// What the last plans have had to read for each write.
    stored_row_bytes: usize,
}

impl BatchRoom {
    pub fn new(call: &Call) -> Self {
        Self {
            calls: BATCH_CALLS,
            bytes: BYTES_AT_ONCE,
            stored_row_bytes: call.entity().planned_row_size.bytes(),
        }
    }

    /// False if it is full. The first write fits whatever its size.
    pub fn take(&mut self, write: &QueuedWrite) -> bool {
        let bytes = write.bytes + self.stored_row_bytes;
        if self.calls == 0 || (self.calls < BATCH_CALLS && bytes > self.bytes) {
            return false;
        }
        self.calls -= 1;
        self.bytes = self.bytes.saturating_sub(bytes);
        true
    }
}

impl WriteQueue {
    pub fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self { runtime, limit: QueueLimit::new(), waiting_keys: 0.into(), state: Mutex::default() })
    }

    /// Whether a write may go alone, which it may if there is nobody to share with. It then holds its key.
    pub fn try_alone(&self, key: Option<RowId>) -> bool {
        let mut state = locked(&self.state);
        if state.has_lone_write
            || state.has_dispatcher
            || key.is_some_and(|key| state.held.contains_key(&key))
        {
            return false;
        }
        state.has_lone_write = true;
        state.held.extend(key.map(|key| (key, VecDeque::new())));
        true
    }

    pub fn end_alone(&self) {
        locked(&self.state).has_lone_write = false;
    }

    /// True if the caller must now start a dispatcher.
    #[must_use]
    pub fn push(&self, write: QueuedWrite) -> bool {
        let mut state = locked(&self.state);
        state.ready.push_back(write);
        state.appoint_dispatcher()
    }

    /// Frees a key. The writes that are given back, and then its backlog, go to the head of the queue. True if
    /// the caller must now start a dispatcher.
    #[must_use]
    pub fn release(&self, KeyWrites { key, writes }: KeyWrites) -> bool {
        let mut state = locked(&self.state);
        let backlog = key.and_then(|key| state.held.remove(&key)).unwrap_or_default();
        writes.into_iter().chain(backlog).rev().for_each(|write| state.ready.push_front(write));
        state.appoint_dispatcher()
    }

    /// Adds the key's backlog to its writes.
    pub fn take_backlog(&self, of: &mut KeyWrites) {
        if let Some(key) = of.key
            && let Some(backlog) = locked(&self.state).held.get_mut(&key)
        {
            of.writes.append(backlog);
        }
    }

    pub fn has_waiting_keys(&self) -> bool {
        self.waiting_keys.load(Relaxed) > 0
    }

    /// That of the first write which can go out. `None` if there is none, and the dispatcher must then end.
    pub fn next_deadline(&self, call: &Call) -> Option<Deadline> {
        let mut state = locked(&self.state);
        while let Some(write) = state.ready.pop_front() {
            if let Some(write) = state.if_free(write, call) {
                let deadline = write.deadline;
                state.ready.push_front(write);
                return Some(deadline);
            }
        }
        state.has_dispatcher = false;
        None
    }

    /// The first writes that can go out, whose keys the caller then holds.
    pub fn take_batch(&self, call: &Call) -> Vec<KeyWrites> {
        let mut state = locked(&self.state);
        let mut room = BatchRoom::new(call);
        let mut batch = Vec::<KeyWrites>::new();
        let mut places = HashMap::<RowId, usize>::new();
        while let Some(write) = state.ready.pop_front() {
            let is_ours = write.key.is_some_and(|key| places.contains_key(&key));
            let Some(write) = (if is_ours { Some(write) } else { state.if_free(write, call) }) else {
                continue;
            };
            if !room.take(&write) {
                state.ready.push_front(write);
                break;
            }
            match write.key.map(|key| places.entry(key)) {
                Some(Entry::Occupied(place)) => batch[*place.get()].writes.push_back(write),
                first => {
                    if let Some(Entry::Vacant(place)) = first {
                        state.held.insert(*place.key(), VecDeque::new());
                        place.insert(batch.len());
                    }
                    batch.push(KeyWrites { key: write.key, writes: [write].into() });
                }
            }
        }
        batch
    }

    /// Takes these out of the queue, to be refused.
    pub fn take_ready(&self, which: impl Fn(&QueuedWrite) -> bool) -> VecDeque<QueuedWrite> {
        let mut state = locked(&self.state);
        let (taken, kept) = state.ready.drain(..).partition(which);
        state.ready = kept;
        taken
    }

    /// For when the dispatcher's task was stopped. The callers are told so.
    pub fn abandon(&self) {
        let mut state = locked(&self.state);
        state.ready.clear();
        state.has_dispatcher = false;
    }
}

impl WriteQueueState {
    fn appoint_dispatcher(&mut self) -> bool {
        let is_needed = !self.has_dispatcher && !self.ready.is_empty();
        self.has_dispatcher |= is_needed;
        is_needed
    }

    /// Gives the write back unless its caller has left, or its key is held and it goes in the backlog.
    fn if_free(&mut self, mut write: QueuedWrite, call: &Call) -> Option<QueuedWrite> {
        if write.reply.is_closed() {
            return None;
        }
        let Some(backlog) = write.key.and_then(|key| self.held.get_mut(&key)) else { return Some(write) };
        write.begin_waiting(call);
        backlog.push_back(write);
        None
    }
}

//! The queue of one entity's writes.
//!
//! A key belongs to one attempt at a time. Later writes to it wait in its backlog, and so keep their order.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::limit::QueueLimit;
use super::queued::{BatchRoom, QueuedWrite};
use super::slots::{Slot, Slots};
use crate::contract::Error;
use crate::dialect::{Role, lock_timed_out};
use crate::engine::connection::{Deadline, RowId, Runtime, locked};
use crate::engine::entity::Call;
use crate::engine::write::{Cost, Verdict, cost};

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
    slots: Slots,
    has_lone_write: bool,
}

/// Writes to one key, in order. Whoever has them holds the key, until they give it to [`WriteQueue::release`].
pub struct KeyWrites {
    pub key: Option<RowId>,
    pub writes: VecDeque<QueuedWrite>,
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
                Verdict::Locked { .. } => {
                    self.writes[undecided].blocked_by = Some(lock_timed_out());
                    delivered = Delivered::Locked;
                    undecided += 1;
                }
                Verdict::Deferred | Verdict::Stepwise => undecided += 1,
            }
        }
        delivered
    }

    pub fn fail_first(&mut self, count: usize, error: &Error) {
        self.writes.drain(..count).for_each(|write| write.answer(Err(error.clone())));
    }
}

/// Which writes a batch takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mixture {
    Any,
    /// Those that are like the first, and any later ones on their keys.
    Alike,
}

impl WriteQueue {
    pub fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self { runtime, limit: QueueLimit::new(), waiting_keys: 0.into(), state: Mutex::default() })
    }

    /// Whether a write may go alone, which it may if there is nobody to share with. It then holds its key.
    pub fn try_alone(&self, key: Option<RowId>) -> bool {
        let mut state = locked(&self.state);
        if state.has_lone_write
            || !state.slots.are_idle()
            || !state.ready.is_empty()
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

    /// Gives a slot if the caller must now start a batch.
    #[must_use]
    pub fn push(&self, write: QueuedWrite, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        state.ready.push_back(write);
        state.next_slot(call)
    }

    /// Frees keys. The writes that are given back, and then their backlogs, go to the head of the queue. Gives a
    /// slot if the caller must now start a batch.
    #[must_use]
    pub fn release(&self, keys: Vec<KeyWrites>, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        for KeyWrites { key, writes } in keys.into_iter().rev() {
            let backlog = key.and_then(|key| state.held.remove(&key)).unwrap_or_default();
            writes.into_iter().chain(backlog).rev().for_each(|write| state.ready.push_front(write));
        }
        state.next_slot(call)
    }

    /// The same for the slot of a batch that has ended.
    #[must_use]
    pub fn give_back(&self, slot: Slot, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        state.slots.give_back(slot);
        state.next_slot(call)
    }

    /// The same once a batch has taken its writes.
    #[must_use]
    pub fn end_gathering(&self, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        state.slots.end_gathering();
        state.next_slot(call)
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

    /// That of the first write which can go out. `None` if there is none.
    pub fn next_deadline(&self, call: &Call) -> Option<Deadline> {
        locked(&self.state).first_free(call).map(|write| write.deadline)
    }

    /// How many writes are in no batch and no backlog.
    pub fn ready(&self) -> usize {
        locked(&self.state).ready.len()
    }

    /// What the first write costs, and how many are ready.
    pub fn next_cost(&self, call: &Call) -> Option<(Cost, usize)> {
        let mut state = locked(&self.state);
        state.first_free(call)?;
        let ready = state.ready.len();
        let cost = match &state.ready.front()?.set[..] {
            [write] if call.scope.connections.has_own_sessions() => cost(call.entity(), write, ready),
            _ => Cost::Planned,
        };
        Some((cost, ready))
    }

    /// The first writes that can go out, whose keys the caller then holds.
    pub fn take_batch(&self, call: &Call, mut room: BatchRoom, mixture: Mixture) -> Vec<KeyWrites> {
        let mut state = locked(&self.state);
        let mut batch = Vec::<KeyWrites>::new();
        let mut places = HashMap::<RowId, usize>::new();
        let mut passed_over = Vec::new();
        let mut passed_keys = HashSet::new();
        while let Some(write) = state.ready.pop_front() {
            let is_ours = write.key().is_some_and(|key| places.contains_key(&key));
            let Some(write) = (if is_ours { Some(write) } else { state.if_free(write, call) }) else {
                continue;
            };
            let is_unlike =
                |first: &KeyWrites| !first.writes[0].set.iter().zip(&write.set).all(|(a, b)| a.is_like(b));
            if mixture == Mixture::Alike
                && !is_ours
                && (write.key().is_some_and(|key| passed_keys.contains(&key))
                    || batch.first().is_some_and(is_unlike))
            {
                passed_keys.extend(write.key());
                passed_over.push(write);
                continue;
            }
            if !room.take(&write) {
                state.ready.push_front(write);
                break;
            }
            match write.key().map(|key| places.entry(key)) {
                Some(Entry::Occupied(place)) => batch[*place.get()].writes.push_back(write),
                first => {
                    if let Some(Entry::Vacant(place)) = first {
                        state.held.insert(*place.key(), VecDeque::new());
                        place.insert(batch.len());
                    }
                    batch.push(KeyWrites { key: write.key(), writes: [write].into() });
                }
            }
        }
        passed_over.into_iter().rev().for_each(|write| state.ready.push_front(write));
        batch
    }

    /// Takes these out of the queue, to be refused.
    pub fn take_ready(&self, which: impl Fn(&QueuedWrite) -> bool) -> VecDeque<QueuedWrite> {
        let mut state = locked(&self.state);
        let (taken, kept) = state.ready.drain(..).partition(which);
        state.ready = kept;
        taken
    }

    /// For when the task of a batch that was gathering is stopped. The callers are told so.
    pub fn abandon(&self) {
        let mut state = locked(&self.state);
        state.ready.clear();
        state.slots.end_gathering();
    }
}

impl WriteQueueState {
    fn next_slot(&mut self, call: &Call) -> Option<Slot> {
        let bytes = self.ready.front()?.bytes + call.entity().planned_row_size.bytes();
        self.slots.take(&call.scope.connections, Role::Write, bytes)
    }

    fn first_free(&mut self, call: &Call) -> Option<&QueuedWrite> {
        while let Some(write) = self.ready.pop_front() {
            if let Some(write) = self.if_free(write, call) {
                self.ready.push_front(write);
                break;
            }
        }
        self.ready.front()
    }

    /// Gives the write back unless its caller has left, or its key is held and it goes in the backlog.
    fn if_free(&mut self, mut write: QueuedWrite, call: &Call) -> Option<QueuedWrite> {
        if write.reply.is_closed() {
            return None;
        }
        let Some(backlog) = write.key().and_then(|key| self.held.get_mut(&key)) else { return Some(write) };
        write.begin_waiting(call);
        backlog.push_back(write);
        None
    }
}

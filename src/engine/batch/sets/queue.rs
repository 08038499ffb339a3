//! The queue of the sets that write to the same entities.
//!
//! A key belongs to one batch at a time. A set that needs it stays behind that batch, as do later sets on any of its keys.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex};

use crate::dialect::Role;
use crate::engine::batch::limit::QueueLimit;
use crate::engine::batch::queued::{BatchRoom, QueuedWrite};
use crate::engine::batch::slots::{Slot, Slots};
use crate::engine::connection::{Deadline, RowId, Runtime, locked};
use crate::engine::entity::{Call, Entity};
use crate::engine::write::Write;

/// After so many, a set's rows are taken to be in constant use. It would never find them all free at once.
const MOST_SETBACKS: u32 = 2;

pub struct SetQueue {
    pub runtime: Runtime,
    pub entities: Arc<[Arc<Entity>]>,
    pub limit: QueueLimit,
    state: Mutex<SetQueueState>,
}

#[derive(Default)]
struct SetQueueState {
    ready: VecDeque<QueuedSet>,
    /// The keys of the batches in flight.
    held: HashSet<RowId>,
    /// The sets that must follow those batches, and their keys.
    behind: Vec<QueuedSet>,
    reserved: HashSet<RowId>,
    /// The sets that need each key whose lock is being waited for.
    waiting: HashMap<RowId, Vec<QueuedSet>>,
    slots: Slots,
    arrivals: u64,
    /// Whether the last batch had several sets.
    is_busy: bool,
}

pub struct QueuedSet {
    pub write: Box<QueuedWrite>,
    /// Its place in the order of arrival.
    pub number: u64,
    pub keys: Vec<RowId>,
    pub way: Way,
    /// How often a lock that it waited for has come free.
    pub setbacks: u32,
}

/// How a set goes out next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Optimistic,
    /// In any batch, which must then be planned.
    Careful,
    /// With only the others of its part of a batch that failed, which is known by the number of its first set.
    InPart(u64),
    /// Alone, one write after another.
    Stepwise,
}

/// What a batch or a wait gives back to the queue.
pub enum Freed<'a> {
    Batch {
        keys: &'a HashSet<RowId>,
        unsettled: Vec<QueuedSet>,
    },
    /// `is_unlocked` says whether the lock came free.
    Awaited {
        key: RowId,
        is_unlocked: bool,
    },
}

impl QueuedSet {
    /// Whether it waits for its rows in key order, as a transaction would.
    pub fn insists(&self) -> bool {
        self.setbacks >= MOST_SETBACKS
    }

    fn goes_with(&self, other: &Self) -> bool {
        let ways_match = match (self.way, other.way) {
            (Way::Optimistic | Way::Careful, Way::Optimistic | Way::Careful) => true,
            (Way::InPart(one), Way::InPart(another)) => one == another,
            _ => false,
        };
        ways_match && self.insists() == other.insists()
    }

    fn needs_any(&self, keys: &HashSet<RowId>) -> bool {
        !keys.is_empty() && self.keys.iter().any(|key| keys.contains(key))
    }
}

impl SetQueue {
    pub fn new(runtime: Runtime, entities: Arc<[Arc<Entity>]>) -> Arc<Self> {
        Arc::new(Self { runtime, entities, limit: QueueLimit::new(), state: Mutex::default() })
    }

    pub fn keys_of(&self, set: &[Write]) -> Vec<RowId> {
        let mut keys: Vec<RowId> = set.iter().filter_map(|write| write.row_id(&self.entities)).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Gives a slot if the caller must now start a batch, as do the next three.
    #[must_use]
    pub fn push(&self, write: QueuedWrite, call: &Call) -> Option<Slot> {
        let keys = self.keys_of(&write.set);
        let mut state = locked(&self.state);
        state.arrivals += 1;
        let number = state.arrivals;
        state.ready.push_back(QueuedSet {
            write: Box::new(write),
            number,
            keys,
            way: Way::Optimistic,
            setbacks: 0,
        });
        state.next_slot(call)
    }

    /// The sets that come back, and those that were behind, are ready again in the order that they arrived.
    #[must_use]
    pub fn release(&self, freed: Freed<'_>, call: &Call) -> Option<Slot> {
        let state = &mut *locked(&self.state);
        let mut sets = match freed {
            Freed::Batch { keys, unsettled } => {
                keys.iter().for_each(|key| _ = state.held.remove(key));
                unsettled
            }
            Freed::Awaited { key, is_unlocked } => {
                let mut sets = state.waiting.remove(&key).unwrap_or_default();
                sets.iter_mut().for_each(|set| set.setbacks += u32::from(is_unlocked));
                sets
            }
        };
        sets.append(&mut state.behind);
        state.reserved.clear();
        if !sets.is_empty() {
            state.ready.extend(sets);
            state.ready.make_contiguous().sort_by_key(|set| set.number);
        }
        state.next_slot(call)
    }

    #[must_use]
    pub fn give_back(&self, slot: Slot, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        state.slots.give_back(slot);
        state.next_slot(call)
    }

    #[must_use]
    pub fn end_gathering(&self, call: &Call) -> Option<Slot> {
        let mut state = locked(&self.state);
        state.slots.end_gathering();
        state.next_slot(call)
    }

    /// Keeps a set until this key is released. True if the caller must now wait for its lock, since nobody does.
    pub fn set_aside(&self, mut set: QueuedSet, key: RowId) -> bool {
        set.write.place.keep_only(key);
        match locked(&self.state).waiting.entry(key) {
            Entry::Occupied(mut sets) => {
                sets.get_mut().push(set);
                false
            }
            Entry::Vacant(sets) => {
                sets.insert(vec![set]);
                true
            }
        }
    }

    /// That of the first set which can go out. `None` if there is none.
    pub fn next_deadline(&self, call: &Call) -> Option<Deadline> {
        let mut state = locked(&self.state);
        let first = state.next_free(call)?;
        let deadline = first.write.deadline;
        state.ready.push_front(first);
        Some(deadline)
    }

    /// Whether other callers are likely to come at the same moment as the next.
    pub fn is_busy(&self) -> bool {
        let state = locked(&self.state);
        state.is_busy || state.ready.len() > 1 || !state.held.is_empty()
    }

    pub fn ready(&self) -> usize {
        locked(&self.state).ready.len()
    }

    /// The first sets that can go out together, and their keys, which the caller then holds. It takes no more than
    /// `share` of them unless some have a key in common, which would keep the rest from going meanwhile.
    pub fn take_batch(
        &self,
        call: &Call,
        mut room: BatchRoom,
        share: usize,
    ) -> (Vec<QueuedSet>, HashSet<RowId>) {
        let mut state = locked(&self.state);
        let mut batch = Vec::<QueuedSet>::new();
        let mut keys = HashSet::new();
        let mut has_common_keys = false;
        let mut passed_over = Vec::new();
        let mut passed_keys = HashSet::new();
        while let Some(set) = state.next_free(call) {
            if set.needs_any(&passed_keys) || batch.first().is_some_and(|first| !first.goes_with(&set)) {
                passed_keys.extend(&set.keys);
                passed_over.push(set);
                if batch[0].way == Way::Stepwise {
                    break;
                }
            } else if (batch.len() < share || has_common_keys) && room.take(&set.write) {
                set.keys.iter().for_each(|&key| has_common_keys |= !keys.insert(key));
                batch.push(set);
            } else {
                passed_over.push(set);
                break;
            }
        }
        passed_over.into_iter().rev().for_each(|set| state.ready.push_front(set));
        state.held.extend(&keys);
        state.is_busy = batch.len() > 1;
        (batch, keys)
    }

    /// Takes these out of the queue, to be refused.
    pub fn take_ready(&self, which: impl Fn(&QueuedSet) -> bool) -> VecDeque<QueuedSet> {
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

impl SetQueueState {
    fn next_slot(&mut self, call: &Call) -> Option<Slot> {
        let bytes = self.ready.front()?.write.bytes + call.entity().planned_row_size.bytes();
        self.slots.take(&call.scope.connections, Role::Write, bytes)
    }

    /// Takes out the first ready set whose keys are free. Those before it go where they must wait.
    fn next_free(&mut self, call: &Call) -> Option<QueuedSet> {
        while let Some(mut set) = self.ready.pop_front() {
            if set.write.reply.is_closed() {
                continue;
            }
            if let Some(&key) = set.keys.iter().find(|key| self.waiting.contains_key(key)) {
                set.write.begin_waiting(call);
                set.write.place.keep_only(key);
                self.waiting.entry(key).or_default().push(set);
            } else if set.needs_any(&self.held) || set.needs_any(&self.reserved) {
                self.reserved.extend(&set.keys);
                self.behind.push(set);
            } else {
                return Some(set);
            }
        }
        None
    }
}

//! Keeping the writes to one key in order when they go through different queues, as a set and a single call do.
//!
//! Each queue keeps its own writes in order. So a key is with one queue at a time, and a write for another waits in the
//! key's line until that queue's are done. Later writes wait behind it.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::contract::Result;
use crate::dialect::lock_timed_out;
use crate::engine::connection::{Deadline, Progress, RowId, locked};

#[derive(Default)]
pub struct KeyOrder {
    lines: Mutex<Lines>,
}

type Lines = HashMap<RowId, Line>;

/// The address of a queue.
type QueueId = usize;

#[derive(Default)]
struct Line {
    queue: QueueId,
    /// How many of that queue's writes have the key.
    places: usize,
    /// What wakes each ticket, in order.
    tickets: VecDeque<Arc<Notify>>,
}

/// When a write may enter its queue.
pub enum Turn {
    Now(Place),
    Later(Ticket),
}

/// Keeps other queues' writes from these keys, until it is dropped.
pub struct Place {
    order: Arc<KeyOrder>,
    keys: Vec<RowId>,
}

/// Keeps later writes from these keys, until it is dropped.
pub struct Ticket {
    order: Arc<KeyOrder>,
    queue: QueueId,
    keys: Vec<RowId>,
    moved: Arc<Notify>,
}

impl KeyOrder {
    /// No key may come twice.
    pub fn turn<Q>(self: &Arc<Self>, queue: &Arc<Q>, keys: Vec<RowId>) -> Turn {
        let id = Arc::as_ptr(queue).addr();
        let mut lines = locked(&self.lines);
        let is_free = |key| lines.get(key).is_none_or(|line| line.tickets.is_empty() && line.admits(id));
        match keys.iter().all(is_free) {
            true => Turn::Now(self.place(&mut lines, id, keys)),
            false => self.ticket(&mut lines, id, keys),
        }
    }

    /// The same for a write that has something else to wait for first.
    pub fn line_up<Q>(self: &Arc<Self>, queue: &Arc<Q>, keys: Vec<RowId>) -> Turn {
        self.ticket(&mut locked(&self.lines), Arc::as_ptr(queue).addr(), keys)
    }

    fn place(self: &Arc<Self>, lines: &mut Lines, queue: QueueId, keys: Vec<RowId>) -> Place {
        for &key in &keys {
            let line = lines.entry(key).or_default();
            line.queue = queue;
            line.places += 1;
        }
        Place { order: self.clone(), keys }
    }

    fn ticket(self: &Arc<Self>, lines: &mut Lines, queue: QueueId, keys: Vec<RowId>) -> Turn {
        let moved = Arc::new(Notify::new());
        keys.iter().for_each(|&key| lines.entry(key).or_default().tickets.push_back(moved.clone()));
        Turn::Later(Ticket { order: self.clone(), queue, keys, moved })
    }
}

impl Line {
    fn admits(&self, queue: QueueId) -> bool {
        self.places == 0 || self.queue == queue
    }
}

/// Changes some lines, and wakes the first ticket of each.
fn leave(lines: &mut Lines, keys: impl Iterator<Item = RowId>, change: impl Fn(&mut Line)) {
    for key in keys {
        let Entry::Occupied(mut line) = lines.entry(key) else { continue };
        change(line.get_mut());
        match line.get().tickets.front() {
            Some(first) => first.notify_one(),
            None if line.get().places == 0 => drop(line.remove()),
            None => {}
        }
    }
}

impl Turn {
    /// Waits for it. The ticket must be kept until the write is in its queue.
    pub async fn come(self, deadline: Deadline, progress: &Progress) -> Result<(Place, Option<Ticket>)> {
        let mut ticket = match self {
            Self::Now(place) => return Ok((place, None)),
            Self::Later(ticket) => ticket,
        };
        let time_is_up = deadline.for_lock(progress);
        let patience_ends = time_is_up.min(Instant::now() + deadline.least_wait());
        loop {
            let now = Instant::now();
            if let Some(place) = ticket.try_place(now >= patience_ends) {
                return Ok((place, Some(ticket)));
            }
            if now >= time_is_up {
                return Err(lock_timed_out());
            }
            let next_look = if now < patience_ends { patience_ends } else { time_is_up };
            let _ = timeout_at(next_look, ticket.moved.notified()).await;
        }
    }
}

impl Ticket {
    /// One that is `held_up` is most likely behind a write that waits for a lock. It then leaves the lines
    /// where it would be next, so that the lock delays no write to those keys.
    fn try_place(&mut self, held_up: bool) -> Option<Place> {
        let mut lines = locked(&self.order.lines);
        let is_own = |ticket: &Arc<Notify>| Arc::ptr_eq(ticket, &self.moved);
        let is_next = |key: &RowId| {
            lines
                .get(key)
                .is_some_and(|line| line.tickets.front().is_some_and(is_own) && line.admits(self.queue))
        };
        if self.keys.iter().all(is_next) {
            return Some(self.order.place(&mut lines, self.queue, self.keys.clone()));
        }
        if held_up {
            let left: Vec<RowId> = self.keys.extract_if(.., |key| is_next(key)).collect();
            leave(&mut lines, left.into_iter(), |line| drop(line.tickets.pop_front()));
        }
        None
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let remove = |line: &mut Line| {
            if let Some(own) = line.tickets.iter().position(|ticket| Arc::ptr_eq(ticket, &self.moved)) {
                line.tickets.remove(own);
            }
        };
        leave(&mut locked(&self.order.lines), self.keys.iter().copied(), remove);
    }
}

impl Place {
    pub fn keys(&self) -> &[RowId] {
        &self.keys
    }

    /// For a set that waits for one key's lock, and must delay no write to its others.
    pub fn keep_only(&mut self, kept: RowId) {
        let others = self.keys.extract_if(.., |key| *key != kept);
        leave(&mut locked(&self.order.lines), others, |line| line.places -= 1);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        leave(&mut locked(&self.order.lines), self.keys.iter().copied(), |line| line.places -= 1);
    }
}

//! A call in a queue of writes, and how it gets there.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::BATCH_CALLS;
use super::limit::{QueueLimit, Room};
use super::order::{Place, Turn};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::Role;
use crate::engine::connection::{Admission, Caller, Deadline, Retry, RowId, Unsettled, runtime_ended};
use crate::engine::entity::Call;
use crate::engine::write::{Answer, Write};

/// What each write of a set counts for besides its values, so that a batch has a bounded number of them.
const BYTES_PER_STEP: usize = 256;

/// A call that waits for its answer.
pub struct QueuedWrite {
    pub set: Vec<Write>,
    pub place: Place,
    /// What it adds to a batch.
    pub bytes: usize,
    pub caller: Arc<Caller>,
    pub deadline: Deadline,
    /// When it must give up, once it has begun to wait for a lock or for its key.
    pub time_is_up: Option<Instant>,
    /// The lock that it last met, if it has met one.
    pub blocked_by: Option<Error>,
    /// How often it has been tried again after a lost connection.
    losses: u32,
    pub reply: oneshot::Sender<Result<Answer>>,
    /// Given up when it begins to wait, so that those who wait cannot fill the queue.
    room: Option<Room>,
    _admission: Option<Admission>,
}

pub trait Queue: Send + Sync + 'static {
    fn limit(&self) -> &QueueLimit;

    /// Takes a call in, and starts a batch if one may go.
    fn enter(self: &Arc<Self>, call: &Call, write: QueuedWrite);
}

/// Puts a set in its queue once it has its turn and there is room, and gives its answer.
pub async fn submit(queue: &Arc<impl Queue>, call: &Call, set: Vec<Write>, turn: Turn) -> Result<Answer> {
    let connections = &call.scope.connections;
    let presence = connections.dropped_writes.new_caller();
    let (reply, answer) = oneshot::channel();
    let bytes = set.iter().map(Write::size).sum::<usize>() + (set.len() - 1) * BYTES_PER_STEP;
    let deadline = connections.deadline();
    let caller = presence.caller.clone();
    let _admission = call.scope.admit()?;
    let queued = move |place, room| QueuedWrite {
        set,
        place,
        bytes,
        caller,
        deadline,
        time_is_up: None,
        blocked_by: None,
        losses: 0,
        reply,
        room: Some(room),
        _admission,
    };
    match (turn, queue.limit().try_reserve(bytes)) {
        (Turn::Now(place), Some(room)) => queue.enter(call, queued(place, room)),
        (turn, room) => {
            drop(room);
            let queue = queue.clone();
            let enter = |call: Call| async move {
                let progress = call.entity().progress(Role::Write);
                let (place, _ticket) = turn.come(deadline, progress).await?;
                // The write that had the keys may have been dropped as it committed.
                let dropped =
                    call.scope.connections.dropped_writes.on(|| place.keys().iter().copied().collect());
                dropped.settled(deadline.for_lock(progress)).await?;
                let enter = |room| queue.enter(&call, queued(place, room));
                queue.limit().reserve(bytes, deadline, progress, enter).await
            };
            Box::pin(call.spawn(Role::Write, Unsettled::default(), enter)).await?;
        }
    }
    answer.await.unwrap_or_else(|_| Err(runtime_ended(Role::Write)))
}

impl QueuedWrite {
    /// That of a single write. `None` for a key that is yet to be generated.
    pub fn key(&self) -> Option<RowId> {
        self.place.keys().first().copied()
    }

    pub fn answer(self, answer: Result<Answer>) {
        // The caller's next write then finds its keys free.
        drop(self.place);
        let _ = self.reply.send(answer.map(|answer| answer.with_rows_of(self.set)));
    }

    pub fn begin_waiting(&mut self, call: &Call) {
        self.room = None;
        self.time_is_up.get_or_insert_with(|| self.deadline.for_lock(call.entity().progress(Role::Write)));
    }

    /// Counts a lost connection, and tells whether it gets another try.
    pub fn outlives_loss(&mut self) -> bool {
        self.losses += 1;
        self.deadline = self.deadline.renewed();
        self.losses <= Retry::AFTER_LOSSES && !self.deadline.has_passed()
    }

    /// For when there was no connection. After `Busy`, one that has time left stays.
    pub fn is_refused_by(&self, error: &Error, call: &Call) -> bool {
        error.kind() != ErrorKind::Busy || self.deadline.left(call.entity().progress(Role::Write)).is_zero()
    }
}

/// What a batch has room for.
pub struct BatchRoom {
    calls: usize,
    bytes: usize,
    is_empty: bool,
    /// What the last plans have had to read for each write.
    stored_row_bytes: usize,
}

impl BatchRoom {
    pub fn new(call: &Call, calls: usize, bytes: usize) -> Self {
        Self {
            calls: calls.min(BATCH_CALLS),
            bytes,
            is_empty: true,
            stored_row_bytes: call.entity().planned_row_size.bytes(),
        }
    }

    /// False if it is full. The first write fits whatever its size.
    pub fn take(&mut self, write: &QueuedWrite) -> bool {
        let bytes = write.bytes + self.stored_row_bytes;
        if self.calls == 0 || (!self.is_empty && bytes > self.bytes) {
            return false;
        }
        self.is_empty = false;
        self.calls -= 1;
        self.bytes = self.bytes.saturating_sub(bytes);
        true
    }
}

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::connection::{Deadline, Progress, Runtime, locked};
use crate::contract::{Error, ErrorKind, Result};

/// The most calls that go out together.
const BATCH: usize = 256;
/// The most calls that a lane holds. More wait their turn outside.
const CALLS: u32 = 4096;
/// A call takes one place for each of these in its size, so a lane also holds at most 64 MiB.
const PLACE_BYTES: usize = 16 << 10;

/// Where calls of one sort on one table wait to go out together.
pub(super) struct Lane<Q, A> {
    traffic: Mutex<Traffic<Q, A>>,
    places: Arc<Semaphore>,
    /// When a call of this sort last succeeded, through the lane or not.
    pub progress: Progress,
}

struct Traffic<Q, A> {
    /// One for each [`Runtime`], so that no caller waits for a task that may end with another's runtime.
    queues: [Queue<Q, A>; 2],
    /// A caller is running its call by itself.
    lone: bool,
}

struct Queue<Q, A> {
    calls: VecDeque<(Q, Caller<A>)>,
    /// A task is taking calls from it.
    driven: bool,
}

/// Someone who waits for an answer.
pub(super) struct Caller<A> {
    reply: oneshot::Sender<A>,
    pub deadline: Deadline,
    _place: OwnedSemaphorePermit,
}

/// The right to run a call by oneself.
pub(super) struct Lone<'a, Q, A>(&'a Lane<Q, A>);

/// The duty to take calls until the queue is empty.
pub(super) struct Driver<Q, A> {
    /// `None` once the duty is over.
    lane: Option<Arc<Lane<Q, A>>>,
    runtime: Runtime,
}

impl<Q, A> Lane<Q, A> {
    pub fn new() -> Arc<Self> {
        let empty = |_| Queue { calls: VecDeque::new(), driven: false };
        let traffic = Mutex::new(Traffic { queues: std::array::from_fn(empty), lone: false });
        Arc::new(Self {
            traffic,
            places: Arc::new(Semaphore::new(CALLS as usize)),
            progress: Progress::new(),
        })
    }

    /// Given only when nothing else is going on, so there is nobody to share with.
    pub fn go_alone(&self, runtime: Runtime) -> Option<Lone<'_, Q, A>> {
        let mut traffic = locked(&self.traffic);
        (!traffic.lone && !traffic.queues[runtime as usize].driven).then(|| {
            traffic.lone = true;
            Lone(self)
        })
    }

    /// Queues a call and waits for its answer. `drive` is spawned if nobody is taking calls.
    /// `None` if the driver was cancelled, as when its runtime shuts down.
    pub async fn share<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        runtime: Runtime,
        request: Q,
        bytes: usize,
        deadline: Deadline,
        drive: impl FnOnce(Driver<Q, A>) -> F,
    ) -> Result<Option<A>> {
        let size = (bytes / PLACE_BYTES + 1).min(CALLS as usize) as u32;
        let place = match self.places.clone().try_acquire_many_owned(size) {
            Ok(place) => Some(Ok(place)),
            Err(_) => deadline.in_queue(self.places.clone().acquire_many_owned(size), &self.progress).await,
        };
        let Some(Ok(place)) = place else {
            return Err(Error::new(ErrorKind::Busy, "too many calls are waiting for this table"));
        };
        let (reply, answer) = oneshot::channel();
        let driven = {
            let queue = &mut locked(&self.traffic).queues[runtime as usize];
            queue.calls.push_back((request, Caller { reply, deadline, _place: place }));
            std::mem::replace(&mut queue.driven, true)
        };
        if !driven {
            runtime.spawn(drive(Driver { lane: Some(self.clone()), runtime }));
        }
        Ok(answer.await.ok())
    }
}

impl<Q, A> Driver<Q, A> {
    fn with_queue<R>(&self, look: impl FnOnce(&mut Queue<Q, A>) -> R) -> Option<R> {
        Some(look(&mut locked(&self.lane.as_ref()?.traffic).queues[self.runtime as usize]))
    }

    /// How many calls are waiting. At 0 the duty is over.
    pub fn waiting(&mut self) -> usize {
        let count = |queue: &mut Queue<Q, A>| {
            queue.driven = !queue.calls.is_empty();
            queue.calls.len()
        };
        let waiting = self.with_queue(count).unwrap_or(0);
        if waiting == 0 {
            self.lane = None;
        }
        waiting
    }

    /// That of the call at the head of the queue.
    pub fn deadline(&self) -> Option<Deadline> {
        self.with_queue(|queue| queue.calls.front().map(|(_, caller)| caller.deadline))?
    }

    pub fn batch(&self) -> (Vec<Q>, Vec<Caller<A>>) {
        self.take(BATCH)
    }

    /// The first calls in the queue, without those whose callers have gone.
    pub fn take(&self, most: usize) -> (Vec<Q>, Vec<Caller<A>>) {
        let take = |Queue { calls, .. }: &mut Queue<Q, A>| {
            calls.drain(..most.min(calls.len())).filter(|(_, caller)| !caller.reply.is_closed()).unzip()
        };
        self.with_queue(take).unwrap_or_default()
    }
}

impl<A> Caller<A> {
    pub fn answer(self, answer: A) {
        let _ = self.reply.send(answer);
    }
}

impl<Q, A> Drop for Lone<'_, Q, A> {
    fn drop(&mut self) {
        locked(&self.0.traffic).lone = false;
    }
}

impl<Q, A> Drop for Driver<Q, A> {
    fn drop(&mut self) {
        self.with_queue(|queue| {
            queue.calls.clear();
            queue.driven = false;
        });
    }
}

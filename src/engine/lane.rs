use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{Deadline, Progress, locked};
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
    queue: VecDeque<(Q, Caller<A>)>,
    /// A caller is running its call by itself.
    lone: bool,
    /// A task is taking calls from the queue.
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
pub(super) struct Driver<Q, A>(Option<Arc<Lane<Q, A>>>);

impl<Q, A> Lane<Q, A> {
    pub fn new() -> Arc<Self> {
        let traffic = Mutex::new(Traffic { queue: VecDeque::new(), lone: false, driven: false });
        Arc::new(Self {
            traffic,
            places: Arc::new(Semaphore::new(CALLS as usize)),
            progress: Progress::new(),
        })
    }

    /// Given only when nothing else is going on, so there is nobody to share with.
    pub fn go_alone(&self) -> Option<Lone<'_, Q, A>> {
        let mut traffic = locked(&self.traffic);
        (!traffic.lone && !traffic.driven).then(|| {
            traffic.lone = true;
            Lone(self)
        })
    }

    /// Queues a call and waits for its answer. `drive` is called if nobody is taking calls.
    /// `None` if the driver was cancelled, as when its runtime shuts down.
    pub async fn share(
        self: &Arc<Self>,
        request: Q,
        bytes: usize,
        deadline: Deadline,
        drive: impl FnOnce(Driver<Q, A>),
    ) -> Result<Option<A>> {
        let size = (bytes / PLACE_BYTES + 1).min(CALLS as usize) as u32;
        let place = match self.places.clone().try_acquire_many_owned(size) {
            Ok(place) => Some(Ok(place)),
            Err(_) => deadline.in_line(self.places.clone().acquire_many_owned(size), &self.progress).await,
        };
        let Some(Ok(place)) = place else {
            return Err(Error::new(ErrorKind::Busy, "too many calls are waiting for this table"));
        };
        let (reply, answer) = oneshot::channel();
        let driven = {
            let mut traffic = locked(&self.traffic);
            traffic.queue.push_back((request, Caller { reply, deadline, _place: place }));
            std::mem::replace(&mut traffic.driven, true)
        };
        if !driven {
            drive(Driver(Some(self.clone())));
        }
        Ok(answer.await.ok())
    }
}

impl<Q, A> Driver<Q, A> {
    /// How many calls are waiting. At 0 the duty is over.
    pub fn waiting(&mut self) -> usize {
        let Some(lane) = &self.0 else { return 0 };
        let mut traffic = locked(&lane.traffic);
        let waiting = traffic.queue.len();
        traffic.driven = waiting > 0;
        drop(traffic);
        if waiting == 0 {
            self.0 = None;
        }
        waiting
    }

    /// That of the call at the head of the queue.
    pub fn deadline(&self) -> Option<Deadline> {
        locked(&self.0.as_ref()?.traffic).queue.front().map(|(_, caller)| caller.deadline)
    }

    pub fn batch(&self) -> (Vec<Q>, Vec<Caller<A>>) {
        self.take(BATCH)
    }

    /// The first calls in the queue, without those whose callers have gone.
    pub fn take(&self, most: usize) -> (Vec<Q>, Vec<Caller<A>>) {
        let Some(lane) = &self.0 else { return Default::default() };
        let queue = &mut locked(&lane.traffic).queue;
        queue.drain(..most.min(queue.len())).filter(|(_, caller)| !caller.reply.is_closed()).unzip()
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
        if let Some(lane) = &self.0 {
            let mut traffic = locked(&lane.traffic);
            traffic.queue.clear();
            traffic.driven = false;
        }
    }
}

//! Sending a queue's writes in batches, and sorting out a batch that fails.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::attempt::{self, Failure};
use super::queue::{Delivered, KeyWrites, QueuedWrite, WriteQueue};
use super::waiting;
use crate::contract::{Error, ErrorKind};
use crate::dialect::{LockWait, Role};
use crate::engine::connection::{Retry, RowId, Session};
use crate::engine::entity::Call;
use crate::engine::write::execute::Manner;

/// A batch that fails is split into so many.
const PARTS: usize = 4;

/// A queue, and where its batches run.
#[derive(Clone)]
pub struct Dispatcher {
    call: Call,
    queue: Arc<WriteQueue>,
}

/// Some keys' writes. Dropping it frees the keys, and puts any writes that are left back in the queue.
pub struct Batch {
    dispatcher: Dispatcher,
    keys: Vec<KeyWrites>,
}

/// Held by the task that takes batches, so that the queue is not left waiting for one that was stopped.
struct Running(Option<Arc<WriteQueue>>);

impl Dispatcher {
    pub fn new(call: &Call, queue: &Arc<WriteQueue>) -> Self {
        Self { call: call.for_batches(), queue: queue.clone() }
    }

    pub fn start(self) {
        let running = Running(Some(self.queue.clone()));
        self.queue.runtime.spawn_from_drop(self.run(running));
    }

    /// For a key that is held by a write which goes alone.
    pub fn holding(self, key: Option<RowId>) -> Batch {
        self.batch(vec![KeyWrites { key, writes: VecDeque::new() }])
    }

    fn batch(&self, keys: Vec<KeyWrites>) -> Batch {
        Batch { dispatcher: self.clone(), keys }
    }

    async fn run(self, mut running: Running) {
        let Self { call, queue } = &self;
        while let Some(deadline) = queue.next_deadline(call) {
            let session = match call.scope.connections.begin_by(LockWait::Never, deadline).await {
                Ok(session) => session,
                Err(error) => {
                    self.refuse_ready(&error).await;
                    continue;
                }
            };
            // The batch is taken last, so that it has every call that came while we got ready.
            let batch = self.batch(queue.take_batch(call));
            let has_several = batch.writes().nth(1).is_some();
            let manner = if queue.has_waiting_keys() { Manner::Careful } else { Manner::Optimistic };
            batch.attempt(session, manner).await;
            if has_several {
                // Callers who come straight back can then join the next batch.
                tokio::task::yield_now().await;
            }
        }
        running.0 = None;
    }

    /// For when no transaction could be begun. After `Busy`, those who have time left stay.
    async fn refuse_ready(&self, error: &Error) {
        let progress = self.call.entity().progress(Role::Write);
        let is_refused =
            |write: &QueuedWrite| error.kind() != ErrorKind::Busy || write.deadline.left(progress).is_zero();
        self.queue.take_ready(is_refused).into_iter().for_each(|write| write.answer(Err(error.clone())));
        Retry::default().pause().await;
    }
}

impl Batch {
    fn writes(&self) -> impl Iterator<Item = &QueuedWrite> {
        self.keys.iter().flat_map(|key| &key.writes)
    }

    /// Tries the writes without waiting for any lock. What that does not settle goes on in other tasks.
    async fn attempt(mut self, session: Session, manner: Manner) {
        let dispatcher = self.dispatcher.clone();
        let dropped = &dispatcher.call.scope.connections.dropped_writes;
        let follows_dropped_write =
            |key: &mut KeyWrites| !dropped.on(|| key.key.into_iter().collect()).is_empty();
        self.keys.extract_if(.., follows_dropped_write).for_each(|key| dispatcher.batch(vec![key]).wait());
        self.keys.iter_mut().for_each(|key| key.writes.retain(|write| !write.caller.has_left()));
        if self.writes().next().is_none() {
            return;
        }

        let tried = attempt::run(&dispatcher.call, session, &self.writes().collect::<Vec<_>>(), manner).await;
        match tried {
            Ok(verdicts) => {
                let mut verdicts = verdicts.into_iter();
                let is_locked = |key: &mut KeyWrites| {
                    let own = verdicts.by_ref().take(key.writes.len());
                    matches!(key.deliver(own), Delivered::Locked)
                };
                self.keys.extract_if(.., is_locked).for_each(|key| dispatcher.batch(vec![key]).wait());
            }
            Err(failure) => self.recover(failure, manner),
        }
    }

    fn recover(mut self, failure: Failure, manner: Manner) {
        if matches!(failure, Failure::Lock(_)) {
            let call = &self.dispatcher.call;
            self.keys.iter_mut().flat_map(|key| &mut key.writes).for_each(|write| write.begin_waiting(call));
        }
        match failure {
            Failure::Connection(error) => self.requeue_after_loss(&error),
            Failure::Everyone(error) => self.refuse(&error),
            // Planning tells taken keys and locked rows from the rest without failing.
            _ if manner == Manner::Optimistic => self.retry(),
            _ if self.keys.len() > 1 => self.split().into_iter().for_each(Self::retry),
            Failure::SomeWrite(error) if self.writes().nth(1).is_none() => self.refuse(&error),
            Failure::Lock(_) | Failure::Race(_) | Failure::SomeWrite(_) => self.wait(),
        }
    }

    fn refuse(mut self, error: &Error) {
        self.keys.iter_mut().for_each(|key| key.fail_first(key.writes.len(), error));
    }

    fn requeue_after_loss(mut self, error: &Error) {
        for key in &mut self.keys {
            for mut write in std::mem::take(&mut key.writes) {
                write.losses += 1;
                if write.losses > Retry::AFTER_LOSSES || write.deadline.has_passed() {
                    write.answer(Err(error.clone()));
                } else {
                    write.deadline = write.deadline.renewed();
                    key.writes.push_back(write);
                }
            }
        }
    }

    fn split(mut self) -> Vec<Self> {
        let size = self.keys.len().div_ceil(PARTS);
        let mut keys = std::mem::take(&mut self.keys).into_iter().peekable();
        std::iter::from_fn(|| {
            keys.peek().is_some().then(|| self.dispatcher.batch(keys.by_ref().take(size).collect()))
        })
        .collect()
    }

    /// Tries again with care, beside the queue's later batches.
    fn retry(self) {
        self.dispatcher.queue.runtime.spawn(self.retried());
    }

    /// Boxed, since a retry may lead to another.
    fn retried(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let connections = self.dispatcher.call.scope.connections.clone();
            let _permit = connections.retries.acquire().await;
            let Some(deadline) = self.writes().next().map(|write| write.deadline) else { return };
            match connections.begin_by(LockWait::Never, deadline).await {
                Ok(session) => self.attempt(session, Manner::Careful).await,
                Err(error) if error.kind() == ErrorKind::Busy => drop(self),
                Err(error) => self.refuse(&error),
            }
        })
    }

    /// Leaves the keys to wait for their locks in a task of their own.
    fn wait(mut self) {
        self.dispatcher.queue.runtime.spawn(async move {
            let Self { dispatcher, keys } = &mut self;
            for key in keys {
                waiting::serve(&dispatcher.call, &dispatcher.queue, key).await;
            }
        });
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // A write that made its task panic would do so again, and may have been committed.
        let is_sound = !std::thread::panicking();
        for mut key in self.keys.drain(..).rev() {
            key.writes.retain(|_| is_sound);
            if self.dispatcher.queue.release(key) {
                self.dispatcher.clone().start();
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(queue) = &self.0 {
            queue.abandon();
        }
    }
}

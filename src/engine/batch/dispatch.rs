//! Sending a batch of writes, and sorting out one that fails.

mod flight;

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::flight::Flight;
use super::attempt::{self, Failure};
use super::queue::{Delivered, KeyWrites, WriteQueue};
use super::queued::QueuedWrite;
use super::slots::Slot;
use super::{PARTS, waiting};
use crate::contract::Error;
use crate::dialect::{LockWait, Role};
use crate::engine::connection::{RowId, Session};
use crate::engine::entity::Call;
use crate::engine::sql::BYTES_AT_ONCE;
use crate::engine::write::execute::{self, Manner};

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

impl Dispatcher {
    pub fn new(call: &Call, queue: &Arc<WriteQueue>) -> Self {
        Self { call: call.for_batches(), queue: queue.clone() }
    }

    /// Starts a batch, if the queue gave a slot for one.
    pub fn start(&self, slot: Option<Slot>) {
        if let Some(slot) = slot {
            self.queue.runtime.spawn_from_drop(Flight::new(self.clone(), slot).run());
        }
    }

    /// For a key that is held by a write which goes alone.
    pub fn holding(self, key: Option<RowId>) -> Batch {
        self.batch(vec![KeyWrites { key, writes: VecDeque::new() }])
    }

    fn batch(&self, keys: Vec<KeyWrites>) -> Batch {
        Batch { dispatcher: self.clone(), keys }
    }
}

impl Batch {
    fn writes(&self) -> impl Iterator<Item = &QueuedWrite> {
        self.keys.iter().flat_map(|key| &key.writes)
    }

    /// Tries the writes without waiting for any lock. What that does not settle goes on in other tasks.
    async fn attempt(mut self, session: Session, manner: Manner, most_bytes: usize) {
        let dispatcher = self.dispatcher.clone();
        let dropped = &dispatcher.call.scope.connections.dropped_writes;
        let follows_dropped_write =
            |key: &mut KeyWrites| !dropped.on(|| key.key.into_iter().collect()).is_empty();
        self.keys.extract_if(.., follows_dropped_write).for_each(|key| dispatcher.batch(vec![key]).wait());
        self.keys.iter_mut().for_each(|key| key.writes.retain(|write| !write.caller.has_left()));
        if self.writes().next().is_none() {
            return;
        }

        let writes: Vec<&QueuedWrite> = self.writes().collect();
        let tried = attempt::run(&[dispatcher.call.entity()], session, &writes, manner, most_bytes).await;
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

    fn refuse_or_requeue(mut self, error: &Error) {
        for key in &mut self.keys {
            let writes = key.writes.drain(..);
            let (refused, kept): (VecDeque<_>, _) =
                writes.partition(|write| write.is_refused_by(error, &self.dispatcher.call));
            refused.into_iter().for_each(|write| write.answer(Err(error.clone())));
            key.writes = kept;
        }
    }

    fn requeue_after_loss(mut self, error: &Error) {
        for key in &mut self.keys {
            for mut write in std::mem::take(&mut key.writes) {
                match write.outlives_loss() {
                    true => key.writes.push_back(write),
                    false => write.answer(Err(error.clone())),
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
                Ok(session) => self.attempt(session, Manner::Careful, BYTES_AT_ONCE).await,
                Err(error) => self.refuse_or_requeue(&error),
            }
        })
    }

    /// Makes each key's write as a call of its own. Several writes to one key are still a batch.
    fn go_alone(mut self) {
        for key in std::mem::take(&mut self.keys) {
            let has_several = key.writes.len() > 1;
            let batch = self.dispatcher.batch(vec![key]);
            if has_several {
                batch.retry();
            } else {
                self.dispatcher.queue.runtime.spawn(batch.alone());
            }
        }
    }

    async fn alone(mut self) {
        let Some((key, write)) =
            self.keys.first_mut().and_then(|key| Some((key.key, key.writes.pop_front()?)))
        else {
            return;
        };
        let call = Call {
            scope: self.dispatcher.call.scope.attended_by(write.caller.clone()),
            ..self.dispatcher.call.clone()
        };
        let earlier = call.scope.connections.dropped_writes.on(|| key.into_iter().collect());
        let make = async {
            earlier.settled(write.deadline.for_lock(call.entity().progress(Role::Write))).await?;
            execute::alone(&call, &write.set, None, write.deadline).await
        };
        if let Some(answer) = write.caller.unless_left(make).await {
            write.answer(answer);
        }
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
        let mut keys = std::mem::take(&mut self.keys);
        if keys.is_empty() {
            return;
        }
        keys.iter_mut().for_each(|key| key.writes.retain(|_| is_sound));
        self.dispatcher.start(self.dispatcher.queue.release(keys, &self.dispatcher.call));
    }
}

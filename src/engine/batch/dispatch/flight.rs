//! Making up a batch of writes, once there is a slot for one.

use super::Dispatcher;
use crate::contract::ErrorKind;
use crate::dialect::{LockWait, Role};
use crate::engine::batch::queue::Mixture;
use crate::engine::batch::queued::BatchRoom;
use crate::engine::batch::slots::{Slot, gather};
use crate::engine::connection::Retry;
use crate::engine::sql::BYTES_AT_ONCE;
use crate::engine::write::Cost;
use crate::engine::write::execute::Manner;

/// A batch's hold on its slot. Dropping it lets the next batch go.
pub struct Flight {
    dispatcher: Dispatcher,
    slot: Option<Slot>,
    is_gathering: bool,
}

impl Flight {
    pub fn new(dispatcher: Dispatcher, slot: Slot) -> Self {
        Self { dispatcher, slot: Some(slot), is_gathering: true }
    }

    pub async fn run(mut self) {
        let dispatcher = self.dispatcher.clone();
        let Dispatcher { call, queue } = &dispatcher;
        let connections = &call.scope.connections;
        let Some(deadline) = queue.next_deadline(call) else { return self.end_gathering() };
        let reservation = match connections.reserve(Role::Write, deadline).await {
            Ok(reservation) => reservation,
            Err(error) => {
                let refused = queue.take_ready(|write| write.is_refused_by(&error, call));
                refused.into_iter().for_each(|write| write.answer(Err(error.clone())));
                Retry::default().pause().await;
                return self.end_gathering();
            }
        };
        // The batch is taken last, so that it has every call that came while we got ready.
        gather(|| queue.ready()).await;
        let Some((cost, ready)) = queue.next_cost(call) else { return self.end_gathering() };
        let bytes = self.slot.as_ref().map_or(BYTES_AT_ONCE, Slot::bytes);
        let room = |calls| BatchRoom::new(call, calls, bytes);
        let has_room = connections.spare(Role::Write).is_some();
        let most = match cost {
            Cost::Shared { most } => most,
            Cost::LeastAlone if has_room && ready <= connections.lock_waiters.free_permits() => {
                drop(reservation);
                dispatcher.batch(queue.take_batch(call, room(ready), Mixture::Alike)).go_alone();
                return self.end_gathering();
            }
            Cost::LeastAlone | Cost::Planned => usize::MAX,
        };
        // Unlike writes would make it a transaction, so they are left to another batch if that can go now.
        let mixture = if has_room && cost != Cost::Planned { Mixture::Alike } else { Mixture::Any };
        let batch = dispatcher.batch(queue.take_batch(call, room(most), mixture));
        self.end_gathering();

        let manner = if queue.has_waiting_keys() { Manner::Careful } else { Manner::Optimistic };
        match connections.for_batch(reservation, LockWait::Never, deadline).await {
            Ok(session) => batch.attempt(session, manner, bytes).await,
            Err(error) if error.is_transient() || error.kind() == ErrorKind::Busy => batch.retried().await,
            Err(error) => batch.refuse(&error),
        }
    }

    fn end_gathering(&mut self) {
        self.is_gathering = false;
        self.dispatcher.start(self.dispatcher.queue.end_gathering(&self.dispatcher.call));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let Dispatcher { call, queue } = &self.dispatcher;
        if self.is_gathering {
            queue.abandon();
        }
        self.dispatcher.start(self.slot.take().and_then(|slot| queue.give_back(slot, call)));
    }
}

//! Calls that are made together go out together.
//!
//! A call that finds its queue idle goes alone, at once. The others go in batches, each with a task of its own, as soon
//! as there is a connection for one. There is no timer.

mod attempt;
mod dispatch;
mod limit;
mod order;
mod queue;
mod queued;
mod reads;
mod sets;
mod slots;
mod waiting;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use crate::contract::{Result, Row};
use crate::engine::connection::Runtime;
use crate::engine::entity::{Call, Entity};
use crate::engine::write::{Answer, Write};

/// The most calls that go out together.
const BATCH_CALLS: usize = 256;
/// A batch that fails is split into so many.
const PARTS: usize = 4;
/// The least that MySQL can be told to wait.
const SHORT_WAIT: Duration = Duration::from_secs(1);

/// The order of a store's writes to each key, whichever queues they go through. There is one for each [`Runtime`].
#[derive(Clone, Default)]
pub struct KeyOrders([Arc<order::KeyOrder>; 2]);

/// One entity's queues. There are some for each [`Runtime`], so that no caller waits for a task that may
/// end with another's runtime.
pub struct Queues {
    reads: [Arc<reads::ReadQueue>; 2],
    writes: [Arc<queue::WriteQueue>; 2],
    orders: KeyOrders,
}

/// Those for the sets that write to just these entities.
pub struct SetQueues {
    sets: [Arc<sets::SetQueue>; 2],
    orders: KeyOrders,
}

impl Queues {
    pub fn new(orders: &KeyOrders) -> Self {
        Self {
            reads: Runtime::ALL.map(reads::ReadQueue::new),
            writes: Runtime::ALL.map(queue::WriteQueue::new),
            orders: orders.clone(),
        }
    }

    pub async fn get(&self, call: &Call, key: Row) -> Result<Option<Row>> {
        reads::get(&self.reads[call.scope.connections.runtimes.current() as usize], call, key).await
    }

    pub async fn write(&self, call: &Call, write: Write) -> Result<Answer> {
        let runtime = call.scope.connections.runtimes.current() as usize;
        writes::write(&self.writes[runtime], &self.orders.0[runtime], call, write).await
    }
}

impl SetQueues {
    pub fn new(entities: &Arc<[Arc<Entity>]>, orders: &KeyOrders) -> Self {
        let sets = Runtime::ALL.map(|runtime| sets::SetQueue::new(runtime, entities.clone()));
        Self { sets, orders: orders.clone() }
    }

    /// `call` is on any of the entities.
    pub async fn write(&self, call: &Call, set: Vec<Write>) -> Result<Answer> {
        let runtime = call.scope.connections.runtimes.current() as usize;
        let (queue, order) = (&self.sets[runtime], &self.orders.0[runtime]);
        let keys = queue.keys_of(&set);
        let dropped = call.scope.connections.dropped_writes.on(|| keys.iter().copied().collect());
        let turn = if dropped.is_empty() { order.turn(queue, keys) } else { order.line_up(queue, keys) };
        queued::submit(queue, call, set, turn).await
    }
}

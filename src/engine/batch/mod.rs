//! Calls that are made together go out together.
//!
//! A call that finds its queue idle goes alone, at once. The others go in batches, each with a task of its own, as soon
//! as there is a connection for one. There is no timer.

mod attempt;
mod dispatch;
mod limit;
mod queue;
mod reads;
mod slots;
mod waiting;
mod writes;

use std::sync::Arc;

use crate::contract::{Result, Row};
use crate::engine::connection::Runtime;
use crate::engine::entity::Call;
use crate::engine::write::{Answer, Write};

/// The most calls that go out together.
const BATCH_CALLS: usize = 256;

/// One entity's queues. There are some for each [`Runtime`], so that no caller waits for a task that may
/// end with another's runtime.
pub struct Queues {
    reads: [Arc<reads::ReadQueue>; 2],
    writes: [Arc<queue::WriteQueue>; 2],
}

impl Queues {
    pub fn new() -> Self {
        Self {
            reads: Runtime::ALL.map(reads::ReadQueue::new),
            writes: Runtime::ALL.map(queue::WriteQueue::new),
        }
    }

    pub async fn get(&self, call: &Call, key: Row) -> Result<Option<Row>> {
        reads::get(&self.reads[call.scope.connections.runtimes.current() as usize], call, key).await
    }

    pub async fn write(&self, call: &Call, write: Write) -> Result<Answer> {
        writes::write(&self.writes[call.scope.connections.runtimes.current() as usize], call, write).await
    }
}

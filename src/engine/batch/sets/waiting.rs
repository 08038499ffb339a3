//! Waiting for the lock that one write of a set has met, while the set holds nothing.

use std::sync::Arc;

use tokio::time::Instant;

use crate::contract::{ErrorKind, Result};
use crate::dialect::LockWait;
use crate::engine::batch::SHORT_WAIT;
use crate::engine::connection::{Attempt, Caller};
use crate::engine::entity::{Call, Entity};
use crate::engine::write::execute::stepwise;
use crate::engine::write::{Targets, Write};

/// A write that met a lock.
pub struct Blocked {
    pub write: Write,
    pub caller: Arc<Caller>,
    pub time_is_up: Instant,
}

impl Blocked {
    /// True once the lock has come free. False if the time is up first, or the caller leaves.
    pub async fn wait(&self, call: &Call, entities: &[&Entity]) -> bool {
        let waiters = &call.scope.connections.lock_waiters;
        let wait = async {
            let mut waiter = waiters.waiter();
            while let Some(chance) = waiter.next_chance(self.time_is_up).await {
                // The last permit goes round, so that every key gets a place in the server's own queue.
                let lock_wait = match chance.lock_wait {
                    LockWait::For(wait) if waiters.are_all_taken() => LockWait::For(wait.min(SHORT_WAIT)),
                    other => other,
                };
                // Any other failure is for the set's next attempt to find.
                if !self
                    .try_once(call, entities, lock_wait)
                    .await
                    .is_err_and(|it| it.kind() == ErrorKind::Busy)
                {
                    return true;
                }
            }
            false
        };
        self.caller.unless_left(wait).await.unwrap_or(false)
    }

    async fn try_once(&self, call: &Call, entities: &[&Entity], lock_wait: LockWait) -> Result<()> {
        let mut attempt = Attempt::on_own(call.scope.connections.begin(lock_wait).await?, None);
        let targets = Targets::load(&mut attempt, entities).await?;
        stepwise::await_locks(&mut attempt, &targets, &self.write).await
    }
}

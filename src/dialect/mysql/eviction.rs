//! The server limits the prepared statements of all its sessions together. A connection that meets the
//! limit closes its own, and runs its statement again.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::codes::reported;
use crate::contract::Result;
use crate::dialect::{Cancel, DriverConnection, Reply, Role, Source, Statement};

const TOO_MANY_STATEMENTS: u16 = 1461;
/// If it had none to close, those that are busy soon meet the limit too, and close theirs.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(10), Duration::from_millis(50), Duration::from_millis(250)];

/// A source whose connections do so.
pub struct EvictingSource(pub Box<dyn Source>);

struct EvictingConnection(Box<dyn DriverConnection>);

#[async_trait]
impl Source for EvictingSource {
    async fn connect(&self, role: Role) -> Result<Box<dyn DriverConnection>> {
        Ok(Box::new(EvictingConnection(self.0.connect(role).await?)))
    }

    async fn connect_apart(&self) -> Result<Box<dyn DriverConnection>> {
        self.0.connect_apart().await
    }

    fn borrowed(&self) -> Option<u32> {
        self.0.borrowed()
    }

    fn beyond_limit(&self) -> Option<Box<dyn Source>> {
        Some(Box::new(Self(self.0.beyond_limit()?)))
    }

    fn host(&self) -> usize {
        self.0.host()
    }
}

#[async_trait]
impl DriverConnection for EvictingConnection {
    /// The statement was never prepared, so it has done nothing, and its transaction goes on.
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        // A script may have failed midway.
        for pause in PAUSES.into_iter().filter(|_| statement.values.is_some()) {
            match self.0.send(statement.clone()).await {
                Err(error) if reported(&error).is_some_and(|error| error.number() == TOO_MANY_STATEMENTS) => {
                }
                result => return result,
            }
            self.0.forget_statements().await?;
            tokio::time::sleep(pause).await;
        }
        self.0.send(statement).await
    }

    fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        self.0.canceller()
    }

    async fn close(self: Box<Self>) {
        self.0.close().await;
    }

    fn release(self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        Some(Box::new(Self(self.0.release()?)))
    }
}

//! A session on a connection that the application only lends us by reference.
//!
//! Repositories are `'static`, so they cannot hold the reference. They send their statements down
//! a channel, and the future that does hold it runs them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::{ConnectionTrait, DbErr, Values};
use tokio::sync::{mpsc, oneshot};

use super::Session;
use super::session::cancelled;
use crate::dialect::{Dialect, Reply, Statement, Wire, wrap};

struct Relay(mpsc::Sender<(Statement, oneshot::Sender<Result<Reply, DbErr>>)>);

#[async_trait]
impl Wire for Relay {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send((statement, reply)).await;
        answer.await.unwrap_or_else(|_| Err(wrap(cancelled())))
    }
}

/// Runs `work` with a session on `connection`.
pub(crate) async fn relay<F: Future>(
    connection: &impl ConnectionTrait,
    dialect: Arc<dyn Dialect>,
    timeout: Duration,
    work: impl FnOnce(Session) -> F,
) -> F::Output {
    let (sender, mut statements) = mpsc::channel(1);
    let work = work(Session::new(Box::new(Relay(sender)), None, dialect, timeout));
    let serve = async {
        while let Some((statement, reply)) = statements.recv().await {
            let _ = reply.send(run(connection, statement).await);
        }
        std::future::pending().await
    };
    tokio::select! {
        output = work => output,
        never = serve => never,
    }
}

async fn run(connection: &impl ConnectionTrait, statement: Statement) -> Result<Reply, DbErr> {
    let Statement { sql, values, returns_rows, .. } = statement;
    let done = |result| Reply { rows: Vec::new(), result: Some(result) };
    if values.is_none() && !returns_rows {
        return connection.execute_unprepared(&sql).await.map(done);
    }
    let db_backend = connection.get_database_backend();
    let statement = sea_orm::Statement { sql: sql.to_string(), values: values.map(Values), db_backend };
    match returns_rows {
        true => connection.query_all_raw(statement).await.map(|rows| Reply { rows, result: None }),
        false => connection.execute_raw(statement).await.map(done),
    }
}

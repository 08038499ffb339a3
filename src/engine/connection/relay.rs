//! A session on a connection that the application only lends us by reference.
//!
//! Repositories are `'static`, so they cannot hold the reference. They send their statements down
//! a channel, and the future that does hold it runs them.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::maybe_done;
use sea_orm::{ConnectionTrait, DbErr, Values};
use tokio::sync::{mpsc, oneshot};

use super::session::cancelled;
use super::{Session, locked};
use crate::dialect::{Dialect, DriverConnection, Reply, Statement, wrap};

struct Relay(mpsc::Sender<(Statement, oneshot::Sender<Result<Reply, DbErr>>)>);

#[async_trait]
impl DriverConnection for Relay {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send((statement, reply)).await;
        answer.await.unwrap_or_else(|_| Err(wrap(cancelled())))
    }
}

/// What the application's connection is doing for us.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Activity {
    #[default]
    Idle,
    Running,
    /// Its last statement failed.
    Failed,
    RunningAfterFailure,
}

impl Activity {
    pub fn begin(&mut self) {
        *self = match self {
            Self::Idle | Self::Running => Self::Running,
            Self::Failed | Self::RunningAfterFailure => Self::RunningAfterFailure,
        };
    }

    pub fn end(&mut self, succeeded: bool) {
        *self = if succeeded { Self::Idle } else { Self::Failed };
    }
}

/// Runs `work` with a session on `connection`.
pub async fn relay<F: Future>(
    connection: &impl ConnectionTrait,
    dialect: Arc<dyn Dialect>,
    timeout: Duration,
    work: impl FnOnce(Session) -> F,
) -> F::Output {
    relay_watched(connection, dialect, timeout, &Mutex::default(), work).await
}

/// As [`relay`], keeping `activity` up to date. A statement that `work` abandons is still seen to its
/// end, for at most `timeout`: the connection is not ours to drop.
pub async fn relay_watched<F: Future>(
    connection: &impl ConnectionTrait,
    dialect: Arc<dyn Dialect>,
    timeout: Duration,
    activity: &Mutex<Activity>,
    work: impl FnOnce(Session) -> F,
) -> F::Output {
    let (sender, mut statements) = mpsc::channel(1);
    let work = work(Session::new(Box::new(Relay(sender)), None, dialect, timeout));
    let mut work = pin!(maybe_done(work));
    loop {
        let (statement, reply) = tokio::select! {
            biased;
            () = &mut work => match work.as_mut().take_output() {
                Some(output) => return output,
                None => continue,
            },
            Some(request) = statements.recv() => request,
        };
        locked(activity).begin();
        let abandoned = async {
            work.as_mut().await;
            tokio::time::sleep(timeout).await;
        };
        tokio::select! {
            biased;
            result = run(connection, statement) => {
                locked(activity).end(result.is_ok());
                let _ = reply.send(result);
            }
            () = abandoned => {}
        }
    }
}

async fn run(connection: &impl ConnectionTrait, statement: Statement) -> Result<Reply, DbErr> {
    let Statement { sql, values, returns_rows, sink, .. } = statement;
    let done = |result| Reply { result: Some(result), ..Reply::default() };
    if values.is_none() && !returns_rows {
        return connection.execute_unprepared(&sql).await.map(done);
    }
    let db_backend = connection.get_database_backend();
    let statement = sea_orm::Statement { sql: sql.to_string(), values: values.map(Values), db_backend };
    if !returns_rows {
        return connection.execute_raw(statement).await.map(done);
    }
    let mut rows = connection.query_all_raw(statement).await?;
    if let Some(sink) = sink {
        for row in rows.drain(..) {
            sink.take(row).await;
        }
    }
    Ok(Reply { rows, ..Reply::default() })
}

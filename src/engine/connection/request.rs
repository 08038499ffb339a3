//! One statement on its way, which is seen to its end even if nobody waits for it any more.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sea_orm::DbErr;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::caller::Committing;
use super::pool::Checkout;
use crate::contract::{Error, ErrorKind};
use crate::dialect::{Cancel, DriverConnection, Effect, Reply, Statement};

/// Cancelling costs two connections, so a statement that nobody waits for is given this long to end by itself.
const GRACE: Duration = Duration::from_millis(100);

type Response = (Box<dyn DriverConnection>, Result<Reply, DbErr>);

/// Dropped, it goes on in a task of its own, and keeps its place in the pool until the statement has ended.
pub struct Request(Option<Running>);

struct Running {
    response: BoxFuture<'static, Response>,
    sql: Arc<str>,
    cancel: Option<Arc<dyn Cancel>>,
    /// `None` on a connection of the application's, which runs the statement itself.
    checkout: Option<Checkout>,
    reuse: Reuse,
    time_is_up: Instant,
}

/// What it takes for a connection to be fit for another call.
pub enum Reuse {
    AsItIs,
    AfterRollback(Arc<str>),
    Never,
}

/// How a request ended.
pub struct Ended {
    pub checkout: Option<Checkout>,
    /// `None` if the time ran out. The connection is then gone.
    pub response: Option<Response>,
}

impl Request {
    pub fn new(
        mut connection: Box<dyn DriverConnection>,
        checkout: Option<Checkout>,
        statement: Statement,
        committing: Option<Committing>,
        reuse: Reuse,
        limit: Duration,
    ) -> Self {
        // A commit that is cut short could be seen before a replica has it.
        let cancel = connection.canceller().filter(|_| statement.effect != Effect::Commit);
        let sql = statement.sql.clone();
        let response = Box::pin(async move {
            let result = connection.send(statement).await;
            drop(committing);
            (connection, result)
        });
        Self(Some(Running { response, sql, cancel, checkout, reuse, time_is_up: Instant::now() + limit }))
    }

    pub async fn run(mut self) -> Ended {
        let response = match &mut self.0 {
            Some(running) => timeout_at(running.time_is_up, &mut running.response).await.ok(),
            None => None,
        };
        let Some(Running { sql, cancel, checkout, .. }) = self.0.take() else {
            return Ended { checkout: None, response };
        };
        // A server goes on with a statement whose connection has ended.
        if let (None, Some(cancel), Some(checkout)) = (&response, cancel, &checkout) {
            checkout.runtime.spawn(async move { cancel.cancel(&sql).await });
        }
        Ended { checkout, response }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        let Some(mut running) = self.0.take() else { return };
        if let Some(checkout) = running.checkout.take() {
            let runtime = checkout.runtime;
            runtime.spawn_from_drop(async move {
                timeout_at(running.time_is_up, running.see_to_end(checkout)).await
            });
        }
    }
}

impl Running {
    async fn see_to_end(mut self, checkout: Checkout) {
        let response = match self.cancel {
            None => self.response.await,
            Some(cancel) => match timeout(GRACE, &mut self.response).await {
                Ok(response) => response,
                // A cancel that comes late could hit the next statement, so the connection is not used again.
                Err(_) => {
                    return cancel_until_ended(self.response, cancel.as_ref(), &self.sql, checkout).await;
                }
            },
        };
        let (connection, result) = response;
        if !result.is_err_and(|error| Error::from(error).kind() == ErrorKind::Unavailable) {
            give_back(connection, checkout, self.reuse).await;
        }
    }
}

async fn cancel_until_ended(
    response: BoxFuture<'static, Response>,
    cancel: &dyn Cancel,
    sql: &str,
    checkout: Checkout,
) {
    // One that was still being sent is not there to be cancelled.
    let keep_cancelling = async {
        let mut pause = GRACE;
        loop {
            cancel.cancel(sql).await;
            sleep(pause).await;
            pause *= 2;
        }
    };
    // If even that brings no answer, the connection is dead, and its place is needed for another.
    let keep_place = async {
        sleep(checkout.settings().connect_timeout).await;
        drop(checkout);
        std::future::pending().await
    };
    let mut keep_place = std::pin::pin!(keep_place);
    let (connection, _) = tokio::select! {
        response = response => response,
        never = keep_cancelling => never,
        never = &mut keep_place => never,
    };
    connection.close().await;
}

/// Returns a connection to its pool, if it can be made fit for that.
pub async fn give_back(mut connection: Box<dyn DriverConnection>, checkout: Checkout, reuse: Reuse) {
    let is_fit = match reuse {
        Reuse::AsItIs => true,
        Reuse::AfterRollback(sql) => {
            let rollback = connection.send(Statement::script(sql, Effect::None));
            matches!(timeout(checkout.settings().statement_timeout, rollback).await, Ok(Ok(_)))
        }
        Reuse::Never => false,
    };
    if is_fit {
        checkout.give_back(connection);
    }
}

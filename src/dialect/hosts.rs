//! Connecting to one of a URL's hosts.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::ConnectOptions;

use super::address::{Server, Target};
use super::driver::{Owned, SqlxDatabase, driver_error};
use super::{DriverConnection, Effect, Role, Source, Statement};
use crate::contract::{Error, ErrorKind, Result};

type Options<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

pub(super) struct Hosts<DB: SqlxDatabase> {
    pub options: Vec<Options<DB>>,
    /// Sets up a new connection.
    pub settings: Option<String>,
    /// A query that gives a row if the server is such a one.
    pub test: fn(Target) -> &'static str,
    /// The options for another try at a login that failed so.
    pub second_try: fn(&Options<DB>, &sqlx::Error) -> Option<Options<DB>>,
    targets: &'static [Target],
    timeout: Duration,
    /// The host that answered last, which is tried first.
    current: AtomicUsize,
}

impl<DB: SqlxDatabase> Hosts<DB> {
    pub fn new(
        server: &Server,
        timeout: Duration,
        tune: fn(Options<DB>) -> Options<DB>,
        test: fn(Target) -> &'static str,
    ) -> Result<Self> {
        server.tls.check_files()?;
        server.tls.warn_of_gaps();
        let parse = |url: String| {
            let options: Options<DB> = url.parse().map_err(driver_error)?;
            Ok(tune(options).disable_statement_logging())
        };
        Ok(Self {
            options: server.driver_urls().into_iter().map(parse).collect::<Result<_>>()?,
            settings: None,
            test,
            second_try: |_, _| None,
            targets: server.targets(),
            timeout,
            current: 0.into(),
        })
    }

    async fn log_in(&self, options: &Options<DB>) -> Result<DB::Connection> {
        let error = match in_few_turns(options.connect()).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        let error = match (self.second_try)(options, &error) {
            None => error,
            Some(options) => match in_few_turns(options.connect()).await {
                Ok(connection) => return Ok(connection),
                Err(sqlx::Error::Tls(_)) => error,
                Err(second) => second,
            },
        };
        Err(not_let_in(driver_error(error).into()))
    }

    async fn reach(&self, options: &Options<DB>, target: Target) -> Result<Box<dyn DriverConnection>> {
        let mut connection = Owned::<DB>(self.log_in(options).await?);
        if let Some(settings) = &self.settings {
            connection.send(Statement::script(settings.as_str(), Effect::None)).await?;
        }
        let lack = match target {
            Target::Any => return Ok(Box::new(connection)),
            Target::Writable => "no host takes writes",
            Target::ReadOnly => "no host is read-only, as `target_session_attrs` asks",
            Target::Primary => "no host is a primary, as `target_session_attrs` asks",
            Target::Standby => "no host is a standby, as `target_session_attrs` asks",
        };
        let ask = Statement { returns_rows: true, ..Statement::script((self.test)(target), Effect::None) };
        if connection.send(ask).await?.rows.is_empty() {
            return Err(Error::new(ErrorKind::Unavailable, lack));
        }
        Ok(Box::new(connection))
    }
}

#[async_trait]
impl<DB: SqlxDatabase> Source for Hosts<DB> {
    async fn connect(&self, _: Role) -> Result<Box<dyn DriverConnection>> {
        let silent =
            || Error::new(ErrorKind::Unavailable, "the server did not answer within `connect_timeout`");
        let (first, count) = (self.host(), self.options.len());
        let mut failures = Vec::new();
        for &target in self.targets {
            for host in (0..count).map(|n| (first + n) % count) {
                match tokio::time::timeout(self.timeout, self.reach(&self.options[host], target)).await {
                    Ok(Ok(connection)) => {
                        self.current.store(host, Ordering::Relaxed);
                        return Ok(connection);
                    }
                    Ok(Err(error)) => failures.push(error),
                    Err(_) => failures.push(silent()),
                }
            }
        }
        Err(summary(failures).unwrap_or_else(silent))
    }

    fn host(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }
}

fn not_let_in(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Unavailable if error.is_transient() => {
            Error::new(ErrorKind::Unavailable, "cannot connect to the server").with_source(error).transient()
        }
        ErrorKind::Unavailable | ErrorKind::Invalid => error,
        _ => Error::new(ErrorKind::Unavailable, error.to_string()).with_source(error).lasting(),
    }
}

/// A host that is down must not hide why another refused us, nor that one hide that a retry may help.
fn summary(failures: Vec<Error>) -> Option<Error> {
    let (mut passing, mut lasting): (Vec<_>, Vec<_>) = failures.into_iter().partition(Error::is_retryable);
    match (passing.pop(), lasting.pop()) {
        (Some(passing), Some(lasting)) => {
            let message = format!("{passing}; and of another host: {lasting}");
            Some(Error::new(ErrorKind::Unavailable, message).with_source(lasting))
        }
        (passing, lasting) => passing.or(lasting),
    }
}

/// The driver yields 800 times while it hashes a password, and on a busy runtime waiting for so many
/// turns outlasts the connect timeout. Polling again at once takes many of those steps in one turn.
async fn in_few_turns<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    poll_fn(|context| {
        (0..64).map(|_| work.as_mut().poll(context)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_handshake_that_yields_800_times_takes_few_turns() {
        let handshake = async {
            for _ in 0..800 {
                tokio::task::yield_now().await;
            }
        };
        let (mut handshake, mut turns) = (pin!(in_few_turns(handshake)), 0);
        poll_fn(|context| {
            turns += 1;
            handshake.as_mut().poll(context)
        })
        .await;
        assert_eq!(turns, 13);
    }
}

//! Connecting to one of a URL's hosts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use sqlx::ConnectOptions;

use super::address::{HostKind, Server};
use super::cancel::{CancelSql, HostCanceller, SessionId};
use super::driver::{Options, Owned, SqlxDatabase, driver_error, in_few_turns};
use super::{DriverConnection, Effect, Role, Source, Statement};
use crate::contract::{Error, ErrorKind, Result};

pub(super) struct Hosts<DB: SqlxDatabase> {
    pub options: Vec<Options<DB>>,
    /// `None` behind a pooler, where a connection has no session of its own.
    sessions: Option<SessionSetup<DB>>,
    /// A query that gives a row if the server is such a one.
    pub test: fn(HostKind) -> &'static str,
    /// The options for another try at a login that failed so.
    pub second_try: fn(&Options<DB>, &sqlx::Error) -> Option<Options<DB>>,
    targets: &'static [HostKind],
    timeout: Duration,
    /// The host that answered last, which is tried first.
    current: AtomicUsize,
}

struct SessionSetup<DB: SqlxDatabase> {
    /// It gives a new session its settings, and then identifies it.
    script: Arc<str>,
    /// One for each host.
    cancellers: Vec<Arc<HostCanceller<DB>>>,
}

impl<DB: SqlxDatabase> Hosts<DB> {
    pub fn new(
        server: &Server,
        timeout: Duration,
        tune: fn(Options<DB>) -> Options<DB>,
        test: fn(HostKind) -> &'static str,
    ) -> Result<Self> {
        server.tls.check_files()?;
        server.tls.warn_of_gaps();
        let parse = |url: String| {
            let options: Options<DB> = url.parse().map_err(driver_error)?;
            Ok(tune(options).disable_statement_logging())
        };
        Ok(Self {
            options: server.driver_urls().into_iter().map(parse).collect::<Result<_>>()?,
            sessions: None,
            test,
            second_try: |_, _| None,
            targets: server.targets(),
            timeout,
            current: 0.into(),
        })
    }

    pub fn set_up_sessions(&mut self, settings: &str, cancel: CancelSql) {
        let canceller = |options: &Options<DB>| HostCanceller::new(options.clone(), cancel, self.timeout);
        let script = format!("{settings}; {}", cancel.identify).into();
        self.sessions =
            Some(SessionSetup { script, cancellers: self.options.iter().map(canceller).collect() });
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

    async fn reach(&self, host: usize, target: HostKind) -> Result<Box<dyn DriverConnection>> {
        let mut connection = Owned::<DB>::new(self.log_in(&self.options[host]).await?);
        if let Some(SessionSetup { script, cancellers }) = &self.sessions {
            let set_up = Statement { returns_rows: true, ..Statement::script(script.clone(), Effect::None) };
            let session = SessionId::read(&connection.send(set_up).await?.rows);
            connection.canceller = session.map(|session| cancellers[host].for_session(session));
        }
        let lack = match target {
            HostKind::Any => return Ok(Box::new(connection)),
            HostKind::Writable => "no host takes writes",
            HostKind::ReadOnly => "no host is read-only, as `target_session_attrs` asks",
            HostKind::Primary => "no host is a primary, as `target_session_attrs` asks",
            HostKind::Standby => "no host is a standby, as `target_session_attrs` asks",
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
                match tokio::time::timeout(self.timeout, self.reach(host, target)).await {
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

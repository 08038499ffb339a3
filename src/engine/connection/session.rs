mod control;

use std::sync::Arc;
use std::time::Duration;

use sea_orm::DbErr;

use super::caller::Committing;
use super::pool::{Checkout, Reservation};
use super::request::{self, Ended, Request, Reuse};
use super::{Caller, Deadline, Footprint};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{
    Diagnosis, Dialect, DriverConnection, Effect, LockWait, Reply, Statement, counter_timed_out, lost_race,
    texts, wrap,
};
pub use control::Savepoint;

/// A stream's reader has the usual limit for each row.
const LONGEST_STREAM: Duration = Duration::from_hours(24);

/// A connection in use, and the state of its transaction.
///
/// It may be dropped at any `await`. Any statement that is under way is then finished or cancelled, and
/// any transaction rolled back, before another call has the connection.
pub struct Session {
    /// `None` once the connection is lost, and while a statement has it.
    connection: Option<Box<dyn DriverConnection>>,
    checkout: Option<Checkout>,
    dialect: Arc<dyn Dialect>,
    pub timeout: Duration,
    /// What is left of the call's lock timeout, if it spent much of that waiting for this connection.
    pub wait_left: Option<Duration>,
    /// Whether the connection may hold something that only its end frees.
    pub single_use: bool,
    state: TransactionState,
    /// How a transaction waits that is begun only because the work turns out to need one.
    pub default_wait: LockWait,
    savepoints: u32,
    /// How many statements may have written something.
    pub writes: u64,
    /// The rows that they may have written.
    pub written: Footprint,
    /// Once they have left, nothing is committed.
    pub caller: Option<Arc<Caller>>,
    /// Why the transaction can no longer commit.
    failure: Option<Error>,
    after_commit: Vec<Arc<dyn AfterCommit>>,
}

/// Something to do once a transaction has committed.
pub trait AfterCommit: Send + Sync {
    fn committed(self: Arc<Self>);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum TransactionState {
    Autocommit,
    /// It begins with the next statement.
    Due(LockWait),
    Transaction(LockWait),
    /// In a transaction that the application began and will end.
    Guest,
}

/// What follows some writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// More may be done in their transaction.
    Open,
    /// Nothing but the commit, which may go with them.
    Commit,
}

impl Session {
    pub async fn check_out(
        reservation: Reservation,
        dialect: Arc<dyn Dialect>,
        deadline: Deadline,
    ) -> Result<Self> {
        let pool = reservation.pool.clone();
        let (connection, checkout) = reservation.check_out().await?;
        let mut session = Self::new(connection, Some(checkout), dialect, pool.settings.statement_timeout);
        session.wait_left = deadline.shortened(&pool.returns);
        if let Some(replan) = session.dialect.replan().filter(|_| pool.is_due_to_replan()) {
            // If the connection is lost, the call's own statement will say so.
            let _ = session.script(replan, Effect::None).await;
        }
        Ok(session)
    }

    /// Without a checkout, the connection is in a transaction of the application's.
    pub fn new(
        connection: Box<dyn DriverConnection>,
        checkout: Option<Checkout>,
        dialect: Arc<dyn Dialect>,
        timeout: Duration,
    ) -> Self {
        let state = if checkout.is_some() { TransactionState::Autocommit } else { TransactionState::Guest };
        Self {
            connection: Some(connection),
            checkout,
            dialect,
            timeout,
            wait_left: None,
            single_use: false,
            state,
            default_wait: LockWait::Usual,
            savepoints: 0,
            writes: 0,
            written: Footprint::default(),
            caller: None,
            failure: None,
            after_commit: Vec::new(),
        }
    }

    pub fn dialect(&self) -> &Arc<dyn Dialect> {
        &self.dialect
    }

    pub fn in_transaction(&self) -> bool {
        self.state != TransactionState::Autocommit
    }

    /// Whether its transaction is the application's.
    pub fn is_guest(&self) -> bool {
        self.state == TransactionState::Guest
    }

    /// That of a transaction of ours.
    pub fn lock_wait(&self) -> Option<LockWait> {
        match self.state {
            TransactionState::Due(lock_wait) | TransactionState::Transaction(lock_wait) => Some(lock_wait),
            TransactionState::Autocommit | TransactionState::Guest => None,
        }
    }

    pub async fn send(&mut self, statement: Statement) -> Result<Reply> {
        Ok(self.send_raw(statement).await?)
    }

    /// As [`send`](Self::send), with the driver's own error.
    pub async fn send_raw(&mut self, mut statement: Statement) -> Result<Reply, DbErr> {
        self.check().map_err(wrap)?;
        self.dialect.check_size(&statement).map_err(wrap)?;
        let Some(settings) = self.dialect.pooler_settings().filter(|_| !self.in_transaction()) else {
            return self.exchange(statement).await;
        };
        if statement.values.is_none() {
            // A script of several statements is a transaction, unless it ends that itself.
            if !settings.is_empty() {
                statement.sql = format!("{settings}; {}", statement.sql).into();
            }
            return self.exchange(statement).await;
        }
        // Only a transaction keeps a pooler from changing sessions between preparing and running it.
        let writes = statement.effect != Effect::None;
        let wrapped = async {
            self.begin(LockWait::Usual).await?;
            let reply = self.exchange(statement).await?;
            if writes {
                self.commit().await?;
            }
            Ok(reply)
        };
        let reply = wrapped.await;
        self.rollback().await;
        reply
    }

    /// Sends a statement that sees to its own lock timeout. If that is all that a transaction is due for, none is begun.
    pub async fn send_self_contained(&mut self, mut statement: Statement) -> Result<Reply> {
        if self.state == TransactionState::Due(LockWait::Never) {
            self.state = TransactionState::Autocommit;
            statement.lock_wait = Some(Duration::ZERO);
        }
        self.send(statement).await
    }

    /// Whether [`send_joined`](Self::send_joined) may be used.
    pub fn joins_statements(&self) -> bool {
        self.dialect.joins_statements() && matches!(self.state, TransactionState::Transaction(_))
    }

    /// Sends some writes in one request.
    pub async fn send_joined(&mut self, writes: Vec<Statement>, ending: Ending) -> Result<()> {
        let TransactionState::Transaction(lock_wait) = self.state else { return Err(cancelled()) };
        let commit = (ending == Ending::Commit).then(|| self.dialect.scripts(lock_wait).commit.clone());
        let parts: Vec<&str> = writes.iter().map(|write| &*write.sql).chain(commit.as_deref()).collect();
        let sql = self.dialect.join(&parts);
        let values = writes.into_iter().flat_map(|write| write.values).flatten().collect();
        let effect = if commit.is_some() { Effect::WriteAndCommit } else { Effect::Write };
        self.send(Statement { effect, returns_rows: false, ..Statement::read(sql, values) }).await?;
        if commit.is_some() {
            self.committed();
        }
        Ok(())
    }

    /// Sends a block of writes that see to their own lock timeouts. If a transaction is due, it is the whole of that.
    pub async fn send_block(&mut self, block: Statement) -> Result<Reply> {
        let TransactionState::Due(lock_wait) = self.state else {
            return self.send(Statement { sql: self.dialect.join(&[&block.sql]).into(), ..block }).await;
        };
        let lock_wait = if lock_wait == LockWait::Never { LockWait::Usual } else { lock_wait };
        let scripts = self.dialect.scripts(lock_wait);
        let sql = self.dialect.join(&[&scripts.begin, &block.sql, &scripts.commit]).into();
        self.state = TransactionState::Transaction(lock_wait);
        let reply = self.send(Statement { sql, effect: Effect::WriteAndCommit, ..block }).await?;
        self.committed();
        Ok(reply)
    }

    /// Outside a transaction, what it follows has been committed.
    pub fn after_commit(&mut self, hook: Arc<dyn AfterCommit>) {
        if !self.in_transaction() {
            hook.committed();
        } else if self.after_commit.iter().all(|other| !Arc::ptr_eq(other, &hook)) {
            self.after_commit.push(hook);
        }
    }

    /// The rows of a query on the database's catalog.
    pub async fn texts<const N: usize>(&mut self, query: Statement) -> Result<Vec<[String; N]>> {
        let rows = self.send(query).await?.rows;
        Ok(texts(self.dialect.as_ref(), &rows))
    }

    /// Sends a statement that writes nothing, though the transaction may have failed. It stays failed. PostgreSQL
    /// would refuse the statement then.
    pub async fn send_despite_failure(&mut self, statement: Statement) -> Result<Reply> {
        let failure = self.failure.take();
        let reply = self.send(statement).await;
        self.failure = failure.or(self.failure.take());
        reply
    }

    /// `Aborted` once the transaction has failed. PostgreSQL insists on that, so all do.
    pub fn check(&self) -> Result<()> {
        match (&self.failure, &self.connection) {
            (None, Some(_)) => Ok(()),
            (None, None) if self.in_transaction() => Err(cancelled()),
            // As when a rollback was lost, which its caller is not told of.
            (None, None) => {
                Err(Error::new(ErrorKind::Unavailable, "contact with the database was lost").transient())
            }
            (Some(cause), _) if cause.kind() == ErrorKind::OutcomeUnknown => Err(cause.clone()),
            (Some(cause), _) => {
                let message =
                    "an earlier call in this transaction failed; to try something and go on, use a savepoint";
                let aborted = Error::new(ErrorKind::Aborted, message).with_source(cause.clone());
                Err(if cause.is_retryable() { aborted.transient() } else { aborted })
            }
        }
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    /// Keeps the transaction from committing.
    pub fn fail(&mut self, cause: &Error) {
        if self.in_transaction() {
            self.failure.get_or_insert_with(|| cause.clone());
        }
    }

    /// First begins a transaction that is due, in the same request if that can be done.
    async fn exchange(&mut self, mut statement: Statement) -> Result<Reply, DbErr> {
        let TransactionState::Due(lock_wait) = self.state else { return self.round_trip(statement).await };
        let begin = self.dialect.scripts(lock_wait).begin.clone();
        let wait = (lock_wait == LockWait::Never).then_some(Duration::ZERO);
        // A write's count of rows would be lost among those of the other statements.
        let is_query = statement.values.is_some() && statement.effect == Effect::None;
        if is_query && self.dialect.joins_statements() {
            statement.sql = self.dialect.join(&[&begin, &statement.sql]).into();
            return self.opening(lock_wait, Statement { lock_wait: wait, ..statement }).await;
        }
        self.opening(lock_wait, Statement { lock_wait: wait, ..Statement::script(begin, Effect::None) })
            .await?;
        self.round_trip(statement).await
    }

    /// Sends the request that begins a transaction.
    async fn opening(&mut self, lock_wait: LockWait, request: Statement) -> Result<Reply, DbErr> {
        self.state = TransactionState::Transaction(lock_wait);
        let reply = self.round_trip(request).await;
        // Where there is one writer, only beginning waits for a lock. So there is nothing to roll back.
        let is_busy = self.failure.as_ref().is_some_and(|failure| failure.kind() == ErrorKind::Busy);
        if is_busy && !self.dialect.concurrency().locks_rows() {
            self.state = TransactionState::Due(lock_wait);
        }
        reply
    }

    async fn round_trip(&mut self, mut statement: Statement) -> Result<Reply, DbErr> {
        self.dialect.finish(&mut statement);
        statement.lock_wait = statement.lock_wait.or(self.wait_left);
        let Statement { effect, read_only, .. } = statement;
        let commits = matches!(effect, Effect::Commit | Effect::WriteAndCommit)
            || (effect != Effect::None && !self.in_transaction());
        let committing = match self.caller.as_ref().filter(|_| commits) {
            Some(caller) => Some(caller.begin_commit(self.written.clone()).ok_or_else(|| wrap(cancelled()))?),
            None => None,
        };
        let connection = self.connection.take().ok_or_else(|| wrap(cancelled()))?;
        let raw = match self.request(connection, statement, committing).await {
            Some(Ok(reply)) => {
                self.writes += u64::from(!matches!(effect, Effect::None | Effect::Commit));
                return Ok(reply);
            }
            Some(Err(error)) => match self.dialect.diagnose(&error) {
                Some(Diagnosis::Declined) if effect == Effect::DeclinableWrite => {
                    return Ok(Reply { is_declined: true, ..Reply::default() });
                }
                Some(Diagnosis::Interrupted) if effect == Effect::WriteAndCommit => {
                    match self.finds_transaction().await {
                        Some(true) => error,
                        _ => wrap(
                            Error::new(ErrorKind::Unavailable, "the server stopped the request").in_doubt(),
                        ),
                    }
                }
                Some(Diagnosis::CounterLocked) => wrap(self.counter_error().await),
                Some(Diagnosis::SilentRollback) => wrap(lost_race()),
                Some(Diagnosis::StalePlan) => {
                    self.dialect.discard_plans();
                    error
                }
                Some(Diagnosis::Declined | Diagnosis::Interrupted) | None => error,
            },
            None => wrap(
                Error::new(ErrorKind::Unavailable, "no answer came within `statement_timeout`").in_doubt(),
            ),
        };
        let error = Error::from(raw.clone());
        self.fail(&error);
        if error.kind() != ErrorKind::Unavailable || (read_only && error.is_read_only()) {
            self.checkout
                .iter_mut()
                .for_each(|checkout| checkout.timed_out = error.kind() == ErrorKind::Busy);
            return Err(raw);
        }
        self.connection = None;
        self.checkout.iter().for_each(Checkout::distrust_others);
        if commits && error.is_in_doubt() {
            let message = "contact was lost around the commit; read the row to learn whether it was written";
            return Err(wrap(Error::new(ErrorKind::OutcomeUnknown, message).with_source(error)));
        }
        Err(raw)
    }

    /// `None` if no answer came in time.
    async fn request(
        &mut self,
        connection: Box<dyn DriverConnection>,
        statement: Statement,
        committing: Option<Committing>,
    ) -> Option<Result<Reply, DbErr>> {
        let limit = if statement.is_streamed() { LONGEST_STREAM } else { self.timeout };
        let request =
            Request::new(connection, self.checkout.take(), statement, committing, self.reuse(), limit);
        let Ended { checkout, response } = request.run().await;
        self.checkout = checkout;
        let (connection, result) = response?;
        self.connection = Some(connection);
        Some(result)
    }

    fn reuse(&self) -> Reuse {
        match self.state {
            _ if self.single_use => Reuse::Never,
            TransactionState::Transaction(lock_wait) => {
                Reuse::AfterRollback(self.dialect.scripts(lock_wait).rollback.clone())
            }
            TransactionState::Autocommit | TransactionState::Due(_) | TransactionState::Guest => {
                Reuse::AsItIs
            }
        }
    }

    /// Tells a deadlock on a table's counter, which ends the transaction, from a timeout, which does not.
    async fn counter_error(&mut self) -> Error {
        let is_rolled_back = self.in_transaction() && self.finds_transaction().await != Some(true);
        if is_rolled_back { lost_race() } else { counter_timed_out() }
    }

    async fn script(&mut self, sql: impl Into<Arc<str>>, effect: Effect) -> Result<()> {
        self.exchange(Statement::script(sql, effect)).await?;
        Ok(())
    }

    /// Asks the database whether a transaction is open, whatever we believe. `None` if the connection is lost.
    pub async fn finds_transaction(&mut self) -> Option<bool> {
        let connection = self.connection.take()?;
        let probed = self.request(connection, self.dialect.transaction_probe(), None).await?;
        if probed.as_ref().is_err_and(|error| Error::from(error.clone()).kind() == ErrorKind::Unavailable) {
            self.connection = None;
            return None;
        }
        Some(self.dialect.shows_transaction(&probed))
    }

    /// Ends the connection, and so whatever locks it holds.
    pub async fn disconnect(mut self) {
        if let Some(connection) = self.connection.take() {
            let _ = tokio::time::timeout(self.timeout, connection.close()).await;
        }
    }
}

pub fn cancelled() -> Error {
    Error::new(ErrorKind::Aborted, "a call in this transaction was cancelled midway, so it was rolled back")
}

impl Drop for Session {
    fn drop(&mut self) {
        let (Some(connection), Some(checkout)) = (self.connection.take(), self.checkout.take()) else {
            return;
        };
        match self.reuse() {
            Reuse::AsItIs => checkout.give_back(connection),
            Reuse::Never => {}
            reuse => checkout.runtime.spawn_from_drop(request::give_back(connection, checkout, reuse)),
        }
    }
}

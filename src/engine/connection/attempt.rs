use std::borrow::Cow;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sea_orm::QueryResult;
use tokio::sync::MappedMutexGuard;

use super::session::Savepoint;
use super::{Deadline, Ending, Session, locked};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Effect, LockWait, OnLock, Reply, RowSink, Statement};

/// One try at a call or a batch, with a session to itself.
pub struct Attempt<'a> {
    session: SessionOf<'a>,
    /// Statements that clear away what the attempt made for its own use.
    pub cleanup: Vec<String>,
    /// The session's count of writes when the attempt last had nothing written.
    clean_at: u64,
    /// `None` for a batch, whose transaction has the lock timeout that it needs.
    deadline: Option<Deadline>,
    /// Whether the lock timeout has been cut short, because the deadline has passed.
    is_overdue: bool,
    /// Whether the work at hand is one part of its transaction, and so may neither commit that nor begin it again.
    pub is_nested: bool,
}

#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the usual one, and a box would cost each call"
)]
enum SessionOf<'a> {
    Own(Session),
    /// That of the caller's transaction.
    Callers(MappedMutexGuard<'a, Session>),
}

/// Where an attempt's writes began, in case they must be done over.
pub enum Checkpoint {
    StartOfTransaction,
    Savepoint(Savepoint),
}

impl<'a> Attempt<'a> {
    pub fn on_own(session: Session, deadline: Option<Deadline>) -> Self {
        Self::new(SessionOf::Own(session), deadline)
    }

    pub fn in_callers(session: MappedMutexGuard<'a, Session>, deadline: Deadline) -> Self {
        Self::new(SessionOf::Callers(session), Some(deadline))
    }

    fn new(session: SessionOf<'a>, deadline: Option<Deadline>) -> Self {
        let mut attempt =
            Self { session, cleanup: Vec::new(), clean_at: 0, deadline, is_overdue: false, is_nested: false };
        attempt.mark_clean();
        attempt
    }

    pub async fn send(&mut self, statement: Statement) -> Result<Reply> {
        self.mind_deadline().await?;
        Session::send(self, statement).await
    }

    /// Runs a query, and gives `add` each row as it arrives, so that they need not all be in memory.
    pub async fn fold<S: Default + Send + 'static>(
        &mut self,
        query: Statement,
        state: S,
        add: impl Fn(&mut S, QueryResult) + Send + Sync + 'static,
    ) -> Result<S> {
        let state = Arc::new(Mutex::new(state));
        let filled = state.clone();
        let sink = RowSink::Function(Arc::new(move |row| add(&mut locked(&filled), row)));
        self.send(Statement { sink: Some(sink), ..query }).await?;
        Ok(std::mem::take(&mut *locked(&state)))
    }

    /// Past its deadline a call goes on working, but each statement no longer waits anew for locks.
    async fn mind_deadline(&mut self) -> Result<()> {
        if let Some(deadline) = self.deadline.filter(Deadline::has_passed)
            && self.in_transaction()
            && !self.is_overdue
            && self.lock_wait() != Some(LockWait::Never)
        {
            self.check()?;
            self.is_overdue = true;
            self.change_lock_timeout(deadline.least_wait()).await?;
        }
        Ok(())
    }

    /// Says that the attempt's statements so far have changed nothing.
    pub fn mark_clean(&mut self) {
        self.clean_at = self.writes;
    }

    pub fn is_clean(&self) -> bool {
        self.writes == self.clean_at
    }

    /// Whether it runs in the caller's transaction.
    pub fn is_callers(&self) -> bool {
        matches!(self.session, SessionOf::Callers(_))
    }

    fn owns_transaction(&self) -> bool {
        !self.is_callers() && !self.is_nested
    }

    /// Whether it can spare a request by joining so many writes.
    pub fn would_join(&self, writes: usize, ending: Ending) -> bool {
        self.joins_statements() && (writes > 1 || (writes == 1 && self.own_ending(ending) == Ending::Commit))
    }

    /// Sends such writes in one request.
    pub async fn send_joined(&mut self, writes: Vec<Statement>, ending: Ending) -> Result<()> {
        self.mind_deadline().await?;
        let ending = self.own_ending(ending);
        Session::send_joined(self, writes, ending).await
    }

    fn own_ending(&self, ending: Ending) -> Ending {
        if self.owns_transaction() && self.cleanup.is_empty() { ending } else { Ending::Open }
    }

    /// Sends a statement that says for itself how long it waits, as the dialect's combined ones may.
    pub async fn send_combined(&mut self, statement: Statement) -> Result<Reply> {
        self.mind_deadline().await?;
        match self.dialect().limits_own_wait() {
            true => self.send_self_contained(statement).await,
            false => Session::send(self, statement).await,
        }
    }

    /// The same for a dialect's linked writes. They are the last of the attempt's work, and may commit it.
    pub async fn send_linked(&mut self, statement: Statement) -> Result<Reply> {
        if !self.dialect().joins_statements() {
            return self.send_combined(statement).await;
        }
        self.expect_transaction();
        self.mind_deadline().await?;
        self.send_block(statement).await
    }

    /// What its statements do about locks, unless they say otherwise.
    pub fn on_lock(&self) -> OnLock {
        match self.lock_wait().unwrap_or(self.default_wait) {
            LockWait::Never => OnLock::Fail,
            LockWait::Usual | LockWait::For(_) => OnLock::Wait,
        }
    }

    /// To be taken before the attempt has written anything.
    pub async fn checkpoint(&mut self) -> Result<Checkpoint> {
        self.expect_transaction();
        match self.owns_transaction() {
            true => Ok(Checkpoint::StartOfTransaction),
            false => Ok(Checkpoint::Savepoint(self.savepoint().await?)),
        }
    }

    /// Keeps what was done since the checkpoint.
    pub async fn keep(&mut self, checkpoint: Checkpoint) -> Result<()> {
        match checkpoint {
            Checkpoint::StartOfTransaction => Ok(()),
            Checkpoint::Savepoint(savepoint) => self.release(&savepoint).await,
        }
    }

    pub async fn undo(&mut self, checkpoint: Checkpoint) -> Result<()> {
        self.mark_clean();
        match checkpoint {
            Checkpoint::StartOfTransaction => self.restart().await,
            Checkpoint::Savepoint(savepoint) => {
                self.revert(&savepoint).await?;
                // PostgreSQL has undone a change of the lock timeout too, and MySQL has not.
                self.restore_lock_timeout().await
            }
        }
    }

    /// The same for work that will not be done over.
    pub async fn discard(&mut self, checkpoint: Checkpoint) -> Result<()> {
        if let Checkpoint::StartOfTransaction = checkpoint {
            self.rollback().await;
        }
        self.undo(checkpoint).await
    }

    /// How long its own transaction waits for a lock. `None` if it does not wait, or is not its own.
    pub fn own_lock_timeout(&self) -> Option<Duration> {
        match self.lock_wait().filter(|_| self.owns_transaction())? {
            LockWait::Usual => self.deadline.map(|deadline| deadline.usual_wait()),
            LockWait::For(wait) => Some(wait),
            LockWait::Never => None,
        }
    }

    async fn restore_lock_timeout(&mut self) -> Result<()> {
        let Some(deadline) = self.deadline.filter(|_| self.is_overdue) else { return Ok(()) };
        self.is_overdue = false;
        self.change_lock_timeout(deadline.usual_wait()).await
    }

    /// Commits or rolls back a transaction of the attempt's own.
    pub async fn finish<R>(mut self, mut result: Result<R>) -> Result<R> {
        for sql in std::mem::take(&mut self.cleanup) {
            let cleared = self.send(Statement::script(sql, Effect::None)).await;
            result = result.and_then(|value| cleared.map(|_| value));
        }
        if self.is_callers() {
            let restored = self.restore_lock_timeout().await;
            result = result.and_then(|value| restored.map(|()| value));
        }
        let wrote = !self.is_clean();
        match (&mut self.session, &result) {
            // Nothing is left to commit, so it does not matter if the connection has been lost since.
            (SessionOf::Own(session), Ok(_)) if !session.in_transaction() => {}
            (SessionOf::Own(session), Ok(_)) => {
                let committed = session.commit().await;
                session.rollback().await;
                committed?;
            }
            (SessionOf::Own(session), Err(error)) if wrote && !session.in_transaction() => {
                return Err(partly_done("the write was made, and then the call failed", error.clone()));
            }
            (SessionOf::Own(session), Err(_)) => session.rollback().await,
            // Whether a duplicate is found by us or by a failing statement depends on the database
            // and the table, so both must end the transaction. So must a call that is half done.
            (SessionOf::Callers(session), Err(error)) if wrote || error.kind() == ErrorKind::Duplicate => {
                session.fail(error)
            }
            (SessionOf::Callers(_), _) => {}
        }
        result
    }
}

/// Every other kind of error says that nothing was written.
pub fn partly_done(message: impl Into<Cow<'static, str>>, cause: Error) -> Error {
    Error::new(ErrorKind::OutcomeUnknown, message).with_source(cause)
}

impl Deref for Attempt<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        match &self.session {
            SessionOf::Own(session) => session,
            SessionOf::Callers(session) => session,
        }
    }
}

impl DerefMut for Attempt<'_> {
    fn deref_mut(&mut self) -> &mut Session {
        match &mut self.session {
            SessionOf::Own(session) => session,
            SessionOf::Callers(session) => session,
        }
    }
}

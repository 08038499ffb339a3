use std::borrow::Cow;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::MappedMutexGuard;
use tracing::Instrument;
use tracing::field::{Empty, debug};

use super::session::Savepoint;
use super::storage::Storage;
use super::{Deadline, Engine, Retry, Session, Site, Slot};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Effect, LockWait, Reply, Role, Statement};
use crate::table::Table;

/// Where calls run: on a store's pool, or in one of its transactions.
#[derive(Clone)]
pub(crate) struct Scope {
    pub engine: Arc<Engine>,
    pub transaction: Option<Arc<Slot>>,
}

/// One attempt at a call, with a session to itself.
pub(crate) struct Turn<'a> {
    held: Held<'a>,
    pub(super) site: &'a Site,
    /// Statements that clear away what the turn made for its own use.
    pub(super) litter: Vec<String>,
    /// What the table was found to be like, once the turn has asked.
    pub(super) storage: Option<Arc<Storage>>,
    /// The session's count of writes when the turn last had nothing written.
    clean_at: u64,
    /// `None` for a batch, which waits for no lock.
    deadline: Option<Deadline>,
    /// Whether the lock timeout has been cut short, because the deadline has passed.
    overdue: bool,
}

enum Held<'a> {
    Own(Session),
    /// The caller's transaction.
    Shared(MappedMutexGuard<'a, Session>),
}

/// Where a turn's work began, in case it must be done over.
pub(super) struct Checkpoint(Option<Savepoint>);

impl Scope {
    /// The one way in. Every call gets its span here, is counted for `close`, and has its errors labelled.
    pub async fn call<R>(
        &self,
        table: Option<&'static Table>,
        operation: &'static str,
        work: impl Future<Output = Result<R>>,
    ) -> Result<R> {
        let span = tracing::info_span!(
            target: "sixfold",
            "sixfold",
            otel.name = table.map_or_else(|| operation.to_owned(), |table| format!("{operation} {}", table.name())),
            otel.kind = "client",
            otel.status_code = Empty,
            db.system.name = self.engine.dialect.system(),
            db.collection.name = table.map(Table::name),
            db.operation.name = operation,
            "error.type" = Empty,
        );
        let admitted = || {
            table.map_or(Ok(()), Table::check)?;
            // A transaction that is open when the store begins to close may finish.
            self.transaction.is_none().then(|| self.engine.gate.enter()).transpose()
        };
        let result = match admitted() {
            Ok(_pass) => work.instrument(span.clone()).await,
            Err(error) => Err(error),
        };
        result.map_err(|error| {
            span.record("otel.status_code", "ERROR").record("error.type", debug(error.kind()));
            let error = error.with_operation(operation);
            if let Some(table) = table { error.with_entity(table.entity) } else { error }
        })
    }

    /// Fails if this is a transaction that has failed or ended.
    pub async fn check(&self) -> Result<()> {
        match &self.transaction {
            Some(slot) => slot.session().await?.check(),
            None => Ok(()),
        }
    }

    /// Runs `work` on a turn. Outside a transaction it runs again after a transient failure.
    pub(super) async fn run<'a, R>(
        &'a self,
        site: &'a Site,
        role: Role,
        mut deadline: Deadline,
        work: impl for<'t> Fn(&'t mut Turn<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        site.check()?;
        if let Some(slot) = &self.transaction {
            let mut turn = Turn::new(Held::Shared(slot.session().await?), site, Some(deadline));
            turn.check()?;
            let result = work(&mut turn).await;
            return turn.finish(result).await;
        }
        let mut retry = Retry::default();
        loop {
            let session = self.engine.session_by(role, deadline).await?;
            let mut turn = Turn::new(Held::Own(session), site, Some(deadline));
            let result = match self.lock_wait(site, role, deadline) {
                Some(lock_wait) => turn.begin(lock_wait).await,
                None => Ok(()),
            };
            let result = match result {
                Ok(()) => work(&mut turn).await,
                Err(error) => Err(error),
            };
            // A commit whose answer is lost would put a mere read in doubt.
            if role == Role::Read {
                turn.rollback().await;
            }
            match turn.finish(result).await {
                Ok(value) => {
                    site.progress(role).note();
                    return Ok(value);
                }
                Err(error) => retry.within(&mut deadline, error).await?,
            }
        }
    }

    /// For a turn that needs other settings than its connection's, which only a transaction can give it.
    fn lock_wait(&self, site: &Site, role: Role, deadline: Deadline) -> Option<LockWait> {
        let shortened = deadline
            .shortened(site.progress(role))
            .filter(|_| self.engine.dialect.concurrency().locks_rows());
        let borrowed = role == Role::Write && self.engine.source.borrowed().is_some();
        shortened.map(LockWait::For).or(borrowed.then_some(LockWait::Usual))
    }
}

impl<'a> Turn<'a> {
    pub(super) fn for_batch(session: Session, site: &'a Site) -> Self {
        Self::new(Held::Own(session), site, None)
    }

    fn new(held: Held<'a>, site: &'a Site, deadline: Option<Deadline>) -> Self {
        let mut turn =
            Self { held, site, litter: Vec::new(), storage: None, clean_at: 0, deadline, overdue: false };
        turn.mark_clean();
        turn
    }

    /// Past its deadline a call goes on working, but each statement no longer waits anew for locks.
    pub(super) async fn send(&mut self, statement: Statement) -> Result<Reply> {
        if let Some(deadline) = self.deadline.filter(Deadline::has_passed)
            && self.in_transaction()
            && !self.overdue
        {
            self.check()?;
            self.overdue = true;
            self.change_lock_timeout(deadline.least_wait()).await?;
        }
        Session::send(self, statement).await
    }

    /// Says that the turn's statements so far have changed nothing.
    pub(super) fn mark_clean(&mut self) {
        self.clean_at = self.writes;
    }

    pub(super) fn is_clean(&self) -> bool {
        self.writes == self.clean_at
    }

    /// Whether it runs in the caller's transaction.
    pub(super) fn is_callers(&self) -> bool {
        matches!(self.held, Held::Shared(_))
    }

    /// Makes the turn's statements from here on one transaction, if they are not in one already.
    pub(super) async fn atomic(&mut self) -> Result<()> {
        if self.in_transaction() { Ok(()) } else { self.begin(LockWait::Usual).await }
    }

    /// To be taken before the turn has written anything.
    pub(super) async fn checkpoint(&mut self) -> Result<Checkpoint> {
        self.atomic().await?;
        match &mut self.held {
            Held::Own(_) => Ok(Checkpoint(None)),
            Held::Shared(session) => Ok(Checkpoint(Some(session.savepoint().await?))),
        }
    }

    /// Keeps what was done since the checkpoint, or else undoes it.
    pub(super) async fn settle(&mut self, checkpoint: Checkpoint, keep: bool) -> Result<()> {
        if !keep {
            self.mark_clean();
        }
        match (checkpoint.0, keep) {
            (Some(savepoint), true) => self.release(&savepoint).await,
            (Some(savepoint), false) => {
                self.revert(&savepoint).await?;
                // PostgreSQL has undone a change of the lock timeout too, and MySQL has not.
                self.restore_lock_timeout().await
            }
            (None, true) => Ok(()),
            (None, false) => self.restart().await,
        }
    }

    async fn restore_lock_timeout(&mut self) -> Result<()> {
        let Some(deadline) = self.deadline.filter(|_| self.overdue) else { return Ok(()) };
        self.overdue = false;
        self.change_lock_timeout(deadline.usual_wait()).await
    }

    /// Commits or rolls back a transaction of the turn's own.
    pub(super) async fn finish<R>(mut self, mut result: Result<R>) -> Result<R> {
        for sql in std::mem::take(&mut self.litter) {
            let cleared = self.send(Statement::script(sql, Effect::None)).await;
            result = result.and_then(|value| cleared.map(|_| value));
        }
        if self.is_callers() {
            let restored = self.restore_lock_timeout().await;
            result = result.and_then(|value| restored.map(|()| value));
        }
        if result.as_ref().is_err_and(|error| matches!(error.kind(), ErrorKind::Schema | ErrorKind::Backend))
        {
            self.forget_storage();
        }
        let wrote = !self.is_clean();
        match (&mut self.held, &result) {
            // Nothing is left to commit, so it does not matter if the connection has been lost since.
            (Held::Own(session), Ok(_)) if !session.in_transaction() => {}
            (Held::Own(session), Ok(_)) => {
                let committed = session.commit().await;
                session.rollback().await;
                committed?;
            }
            (Held::Own(session), Err(error)) if wrote && !session.in_transaction() => {
                return Err(partly_done("the write was made, and then the call failed", error.clone()));
            }
            (Held::Own(session), Err(_)) => session.rollback().await,
            // Whether a duplicate is found by us or by a failing statement depends on the database
            // and the table, so both must end the transaction. So must a call that is half done.
            (Held::Shared(session), Err(error)) if wrote || error.kind() == ErrorKind::Duplicate => {
                session.fail(error)
            }
            (Held::Shared(_), _) => {}
        }
        result
    }
}

/// Every other kind of error says that nothing was written.
pub(super) fn partly_done(message: impl Into<Cow<'static, str>>, cause: Error) -> Error {
    Error::new(ErrorKind::OutcomeUnknown, message).with_source(cause)
}

impl Deref for Turn<'_> {
    type Target = Session;

    fn deref(&self) -> &Session {
        match &self.held {
            Held::Own(session) => session,
            Held::Shared(session) => session,
        }
    }
}

impl DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut Session {
        match &mut self.held {
            Held::Own(session) => session,
            Held::Shared(session) => session,
        }
    }
}

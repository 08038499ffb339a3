use std::sync::Arc;

use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{
    Admission, Attempt, Caller, Connections, Deadline, Progress, Retry, Session, SharedSession, Unsettled,
};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{LockWait, Role};

/// Where calls run: on a store's pool, or in one of its transactions.
#[derive(Clone)]
pub struct Scope {
    pub connections: Arc<Connections>,
    route: Route,
    /// In a call's own task, whoever made it.
    caller: Option<Arc<Caller>>,
}

#[derive(Clone)]
enum Route {
    Pool,
    Transaction(Arc<SharedSession>),
    /// On the pool, for a caller who holds a transaction.
    BesideTransaction,
}

impl Scope {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, route: Route::Pool, caller: None }
    }

    pub fn within(&self, transaction: Arc<SharedSession>) -> Self {
        Self { connections: self.connections.clone(), route: Route::Transaction(transaction), caller: None }
    }

    /// Outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        let route = if matches!(self.route, Route::Pool) { Route::Pool } else { Route::BesideTransaction };
        Self { connections: self.connections.clone(), route, caller: None }
    }

    pub fn unattended(&self) -> Self {
        Self { connections: self.connections.clone(), route: self.route.clone(), caller: None }
    }

    /// For work that is done for this caller, in a task that is not theirs.
    pub fn attended_by(&self, caller: Arc<Caller>) -> Self {
        Self { caller: Some(caller), ..self.clone() }
    }

    pub fn transaction(&self) -> Option<&Arc<SharedSession>> {
        if let Route::Transaction(transaction) = &self.route { Some(transaction) } else { None }
    }

    /// Counts a call for `close`. A transaction that is open when the store begins to close may finish.
    pub fn admit(&self) -> Result<Option<Admission>> {
        self.transaction().is_none().then(|| self.connections.shutdown.admit()).transpose()
    }

    /// Makes a call in a task of its own, once the dropped writes that it must follow have ended. The
    /// task ends whether or not this is polled again, and is stopped if this is dropped.
    pub async fn spawn<R: Send + 'static, F>(
        &self,
        role: Role,
        earlier: Unsettled,
        work: impl FnOnce(Self) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let admission = self.admit()?;
        let presence = self.connections.dropped_writes.new_caller();
        let started = {
            let caller = presence.caller.clone();
            let time_is_up = Instant::now() + self.connections.settings.lock_timeout;
            let work = Box::pin(work(Self { caller: Some(caller.clone()), ..self.clone() }));
            self.connections.runtimes.current().start(async move {
                let _admission = admission;
                caller.unless_left(earlier.settled(time_is_up).and_then(|()| work)).await
            })
        };
        started.output().await.flatten().unwrap_or_else(|| Err(runtime_ended(role)))
    }

    /// Keeps a session from committing once the call's caller has left.
    pub fn attend(&self, session: &mut Session) {
        session.caller = self.caller.clone();
    }

    /// Fails if this is a transaction that has failed or ended.
    pub async fn check(&self) -> Result<()> {
        match self.transaction() {
            Some(transaction) => transaction.session().await?.check(),
            None => Ok(()),
        }
    }

    /// Runs `work` as an attempt. Outside a transaction it runs again after a transient failure.
    /// `progress` is that of the calls which it may wait behind.
    pub async fn run<'a, R>(
        &'a self,
        role: Role,
        progress: &Progress,
        mut deadline: Deadline,
        work: impl for<'t> Fn(&'t mut Attempt<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        if let Some(transaction) = self.transaction() {
            let mut attempt = Attempt::in_callers(transaction.session().await?, deadline);
            attempt.check()?;
            let result = work(&mut attempt).await;
            return attempt.finish(result).await;
        }
        let Connections { dialect, settings, lock_waiters, .. } = &*self.connections;
        let is_rationed = role == Role::Write && settings.share && dialect.concurrency().locks_rows();
        let mut chance = is_rationed.then(|| lock_waiters.first_chance());
        let mut waiting = None;
        let mut retry = Retry::default();
        loop {
            let session = match self.route {
                Route::BesideTransaction => self.connections.second_session_by(deadline).await?,
                _ => self.connections.session_by(role, deadline).await?,
            };
            let began = Instant::now();
            let lock_wait = match chance.as_ref().map(|chance| chance.lock_wait) {
                None | Some(LockWait::Usual) => self.usual_lock_wait(role, progress, deadline),
                other => other,
            };
            let error = match self.attempt(session, role, lock_wait, deadline, &work).await {
                Ok(value) => {
                    progress.note();
                    return Ok(value);
                }
                Err(error) => error,
            };
            if error.kind() == ErrorKind::Busy
                && chance.take().is_some_and(|chance| chance.lock_wait == LockWait::Never)
            {
                let time_is_up = || deadline.postponed(began.elapsed()).for_lock(progress);
                let (waiter, time_is_up) =
                    waiting.get_or_insert_with(|| (lock_waiters.waiter(), time_is_up()));
                chance = Some(waiter.next_chance(*time_is_up).await.ok_or(error)?);
            } else {
                retry.within(&mut deadline, error).await?;
            }
        }
    }

    async fn attempt<'a, R>(
        &self,
        mut session: Session,
        role: Role,
        lock_wait: Option<LockWait>,
        deadline: Deadline,
        work: &impl for<'t> Fn(&'t mut Attempt<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        self.attend(&mut session);
        if let Some(lock_wait) = lock_wait {
            self.connections.prepare(&mut session, lock_wait).await?;
        }
        let mut attempt = Attempt::on_own(session, Some(deadline));
        let result = work(&mut attempt).await;
        // A commit whose answer is lost would put a mere read in doubt.
        if role == Role::Read {
            attempt.rollback().await;
        }
        attempt.finish(result).await
    }

    /// `None` if the connection's own settings will do. Only a transaction can give it others.
    fn usual_lock_wait(&self, role: Role, progress: &Progress, deadline: Deadline) -> Option<LockWait> {
        let Connections { dialect, source, .. } = &*self.connections;
        let shortened = deadline.shortened(progress).filter(|_| dialect.concurrency().locks_rows());
        let is_borrowed = role == Role::Write && source.borrowed().is_some();
        shortened.map(LockWait::For).or(is_borrowed.then_some(LockWait::Usual))
    }
}

/// For a call whose task ended without an answer.
pub fn runtime_ended(role: Role) -> Error {
    let kind = if role == Role::Write { ErrorKind::OutcomeUnknown } else { ErrorKind::Unavailable };
    Error::new(kind, "the call's task was stopped, as when its runtime shuts down")
}

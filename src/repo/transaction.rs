use std::fmt;
use std::sync::Arc;

use super::{Atomic, Connection, Repo};
use crate::contract::{Error, Result};
use crate::dialect::LockWait;
use crate::engine::Engine;
use crate::engine::connection::{Retry, Scope, Session, SharedSession, cancelled};
use crate::table::Record;

/// A transaction across any repositories of one store. Dropped without a commit, it rolls back.
///
/// Servers run it at read committed. Once a call in it fails in the database, or with `Duplicate`,
/// later calls and the commit are `Aborted`; use a [`savepoint`](Self::savepoint) to try something
/// and go on. A call that is refused by its own checks (`Invalid`, `IllegalTransition`, a stale
/// copy's `Conflict`) has written nothing and leaves the transaction as it was.
pub struct Transaction {
    engine: Engine,
    shared: Arc<SharedSession>,
    /// False for the handle that a closure is given: whoever called the closure ends the transaction.
    owner: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Commit,
    Rollback,
}

/// How a transaction ended.
struct Finished {
    result: Result<()>,
    /// The deadlock that had ended it, if one had.
    deadlock: Option<Error>,
}

impl Transaction {
    pub(crate) async fn begin(engine: &Engine) -> Result<Self> {
        let begin = engine.admitted(engine.connections().begin(LockWait::Usual));
        Ok(Self::owning(engine, engine.call(None, "begin", begin).await?))
    }

    /// Runs `work` in a new transaction, and again after a deadlock.
    pub(crate) async fn run<R, E: From<Error>, F>(
        engine: &Engine,
        mut work: impl FnMut(Self) -> F,
    ) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        let mut retry = Retry::default();
        loop {
            let transaction = Self::begin(engine).await?;
            let result = work(transaction.lend()).await;
            let ending = if result.is_ok() { Ending::Commit } else { Ending::Rollback };
            let Finished { result: ended, deadlock } = transaction.end(ending).await;
            if let Some(deadlock) = deadlock
                && retry.after(deadlock).await.is_ok()
            {
                continue;
            }
            return result.and_then(|value| Ok(ended.map(|()| value)?));
        }
    }

    /// The same, or in a savepoint if the engine is in a transaction already.
    pub(crate) async fn run_or_nest<R, E: From<Error>, F>(
        engine: &Engine,
        work: impl FnMut(Self) -> F,
    ) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        match Self::of(engine) {
            Some(outer) => outer.savepoint(work).await,
            None => Self::run(engine, work).await,
        }
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }

    fn owning(engine: &Engine, session: Session) -> Self {
        let shared = SharedSession::new(session, engine.connections().settings);
        Self { engine: engine.within(shared.clone()), shared, owner: true }
    }

    /// A handle to the transaction that a repository is in.
    pub(super) fn of(engine: &Engine) -> Option<Self> {
        Some(Self { shared: engine.transaction()?.clone(), engine: engine.clone(), owner: false })
    }

    fn lend(&self) -> Self {
        Self { engine: self.engine.clone(), shared: self.shared.clone(), owner: false }
    }

    /// Runs `work` on a session in the application's transaction. Also tells whether the session is still sound.
    pub(crate) async fn lend_session<F: Future>(
        engine: &Engine,
        session: Session,
        work: impl FnOnce(Self) -> F,
    ) -> (F::Output, Result<()>) {
        let owner = Self::owning(engine, session);
        let output = work(owner.lend()).await;
        (output, owner.shared.finish().await.and_then(|session| session.check()))
    }

    /// Runs `work` with the transaction to itself: other calls wait until it is done.
    pub(super) async fn exclusively<R, F>(&self, work: impl FnOnce(Self) -> F) -> Result<R>
    where
        F: Future<Output = Result<R>>,
    {
        let mut place = self.shared.lock().await?;
        let inner = Self::owning(&self.engine, place.take().ok_or_else(cancelled)?);
        let result = work(inner.lend()).await;
        *place = Some(inner.shared.finish().await?);
        result
    }

    /// The repository of an entity, inside this transaction. Once the transaction is over its calls fail.
    pub fn repo<T: Record>(&self) -> Repo<T> {
        Repo::new(self.engine.clone())
    }

    /// Begins a set of writes inside this transaction. If it is refused, the transaction stays as it was.
    pub fn atomic(&self) -> Atomic {
        Atomic::new(&self.engine)
    }

    /// A SeaORM connection inside this transaction, for joins and raw SQL.
    pub fn connection(&self) -> Connection {
        Connection::new(self.engine.clone())
    }

    /// Makes the work durable.
    ///
    /// # Errors
    /// `Aborted`, with everything rolled back, if a call had failed or been cancelled.
    /// `OutcomeUnknown` if contact was lost meanwhile. `Invalid` on the handle that a closure is
    /// given, where returning `Ok` is the way to commit.
    pub async fn commit(self) -> Result<()> {
        self.end(Ending::Commit).await.result
    }

    /// Undoes the work, as dropping does, but waits until that is done.
    ///
    /// # Errors
    /// `Invalid` on the handle that a closure is given, where returning `Err` is the way to roll back.
    pub async fn rollback(self) -> Result<()> {
        self.end(Ending::Rollback).await.result
    }

    /// Runs `work` as a part of the transaction that can fail by itself. If it returns `Err`, what
    /// it did is undone and the transaction goes on, unless a deadlock or a lost connection ended it.
    ///
    /// `work` must use the handle that it is given; calls through this one wait until it is done.
    ///
    /// # Errors
    /// The error of `work`, or `Aborted` if it returned `Ok` after one of its calls failed.
    pub async fn savepoint<R, E: From<Error>, F>(&self, work: impl FnOnce(Self) -> F) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        let mut place = self.shared.lock().await?;
        let mark = async { place.as_mut().ok_or_else(cancelled)?.savepoint().await };
        let savepoint = self.engine.call(None, "savepoint", mark).await?;
        // If this is cancelled, the session goes with the inner handle and the whole transaction rolls back.
        let inner = Self::owning(&self.engine, place.take().ok_or_else(cancelled)?);
        let result = work(inner.lend()).await;
        let mut session = match inner.shared.finish().await {
            Ok(session) => session,
            Err(lost) => return result.and(Err(lost.into())),
        };
        let released = if result.is_ok() { session.release(&savepoint).await } else { Ok(()) };
        if result.is_err() || released.is_err() {
            // If this fails too the session stays failed, which the next call will say.
            let _ = session.revert(&savepoint).await;
        }
        *place = Some(session);
        result.and_then(|value| Ok(released.map(|()| value)?))
    }

    async fn end(self, ending: Ending) -> Finished {
        let engine = self.engine.clone();
        let mut deadlock = None;
        let end = async {
            let finished = engine.detached(|scope| self.end_session(scope, ending)).await?;
            deadlock = finished.deadlock;
            finished.result
        };
        let operation = if ending == Ending::Commit { "commit" } else { "rollback" };
        let result = engine.call(None, operation, end).await;
        Finished { result, deadlock }
    }

    async fn end_session(self, scope: Scope, ending: Ending) -> Result<Finished> {
        if !self.owner {
            let misuse = Error::invalid(
                "a closure's transaction ends when it returns: `Ok` commits, `Err` rolls back",
            );
            self.shared.session().await?.fail(&misuse);
            return Err(misuse);
        }
        let mut session = match self.shared.finish().await {
            Err(_) if ending == Ending::Rollback => return Ok(Finished { result: Ok(()), deadlock: None }),
            session => session?,
        };
        scope.attend(&mut session);
        let result = if ending == Ending::Commit { session.commit().await } else { Ok(()) };
        let deadlock = session.failure().filter(|failure| failure.is_deadlock()).cloned();
        session.rollback().await;
        Ok(Finished { result, deadlock })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.owner {
            self.shared.abandon();
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

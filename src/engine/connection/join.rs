//! Work inside the application's own transaction: all of it is kept, or none, even if it is cancelled.
//!
//! SeaORM's nested transactions would not do. Cancelled while it begins, one rolls back the whole of
//! the outer transaction, whose commit then succeeds.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Waker};

use sea_orm::{ConnectionTrait, DatabaseTransaction, QueryResult, TransactionTrait};
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use super::relay::{Activity, relay_watched};
use super::{Connections, Session, locked};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Effect, JoinGuard, Kill, Statement, lost_race};
use crate::table::Kind;

/// The lock of each transaction that is being joined, by its address. Two joins at once would undo
/// each other's savepoints.
static LOCKS: Mutex<BTreeMap<usize, Weak<tokio::sync::Mutex<()>>>> = Mutex::new(BTreeMap::new());

tokio::task_local! {
    /// The transaction whose join this code runs inside.
    static INSIDE: usize;
}

/// A savepoint in the application's transaction. Dropped while open, it sees that its work is not committed.
struct Join<'a> {
    connections: &'a Connections,
    transaction: &'a DatabaseTransaction,
    guard: JoinGuard,
    identity: Option<Identity>,
    activity: Mutex<Activity>,
    open: bool,
}

/// A session on a server.
#[derive(Clone)]
struct Identity {
    server: String,
    session: u64,
}

/// Runs `work` as a savepoint of `transaction`. It gives its result, and why its session failed if it did.
pub async fn run<R, E: From<Error>, F>(
    connections: &Connections,
    transaction: &DatabaseTransaction,
    work: impl FnOnce(Session) -> F,
) -> Result<R, E>
where
    F: Future<Output = (Result<R, E>, Result<()>)>,
{
    let labelled = |error: Error| E::from(error.with_operation("join"));
    let address = std::ptr::from_ref(transaction).addr();
    let _lock = lock_transaction(connections, address).await.map_err(labelled)?;
    let mut join = Join::enter(connections, transaction).await.map_err(labelled)?;
    let limit = connections.settings.statement_timeout;
    let relayed = relay_watched(transaction, connections.dialect.clone(), limit, &join.activity, work);
    let (result, health) = INSIDE.scope(address, relayed).await;
    if result.is_ok() && health.is_ok() {
        return join.keep().await.map_err(labelled).and(result);
    }
    // The closure's own error would say that the transaction can go on.
    join.undo().await.map_err(labelled)?;
    result.and_then(|value| health.map(|()| value).map_err(labelled))
}

async fn lock_transaction(connections: &Connections, address: usize) -> Result<Option<OwnedMutexGuard<()>>> {
    if INSIDE.try_with(|inside| *inside == address).unwrap_or(false) {
        return Ok(None);
    }
    let lock = {
        let mut locks = locked(&LOCKS);
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&address).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(address, Arc::downgrade(&lock));
        lock
    };
    let busy = |_| Error::new(ErrorKind::Busy, "another `join` held the transaction for too long");
    timeout(connections.settings.statement_timeout, lock.lock_owned()).await.map(Some).map_err(busy)
}

fn identity(connections: &Connections, rows: &[QueryResult]) -> Option<Identity> {
    let text = |index| connections.dialect.decode(rows.first()?, index, Kind::TEXT)?.into_text();
    Some(Identity { server: text(0)?, session: text(1)?.parse().ok()? })
}

impl<'a> Join<'a> {
    async fn enter(connections: &'a Connections, transaction: &'a DatabaseTransaction) -> Result<Self> {
        let guard = connections.dialect.join_guard(&format!("sixfold_join_{:016x}", fastrand::u64(..)));
        let mut join =
            Self { connections, transaction, guard, identity: None, activity: Mutex::default(), open: false };
        if let Some(Kill::ByNumber { identify, .. }) = join.guard.kill {
            let ask = sea_orm::Statement::from_string(transaction.get_database_backend(), identify);
            join.identity = identity(connections, &join.within_limit(transaction.query_all_raw(ask)).await?);
        }
        join.script(&join.guard.enter).await?;
        join.open = true;
        Ok(join)
    }

    async fn keep(&mut self) -> Result<()> {
        // Cancelled from here on, the work is whole, so it may stay.
        self.open = false;
        match self.script(&self.guard.keep).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Err(error) => self.undo().await.and(Err(error)),
            kept => kept,
        }
    }

    async fn undo(&mut self) -> Result<()> {
        self.open = true;
        let undone = match self.script(&self.guard.undo).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            undone => undone,
        };
        self.open = false;
        if undone.is_err() {
            return Err(self.after_rollback().await);
        }
        self.release().await
    }

    async fn release(&self) -> Result<()> {
        match &self.guard.release {
            Some(release) => self.script(release).await,
            None => Ok(()),
        }
    }

    /// The savepoint is gone, and so is the transaction.
    async fn after_rollback(&self) -> Error {
        let Some(read_only) = self.guard.after_rollback else {
            return Error::new(ErrorKind::Aborted, "the database rolled the whole transaction back");
        };
        let stopped = self.script(read_only).await.and(self.release().await);
        stopped.err().unwrap_or_else(lost_race)
    }

    async fn script(&self, sql: &str) -> Result<()> {
        self.within_limit(self.transaction.execute_unprepared(sql)).await.map(drop)
    }

    async fn within_limit<T>(&self, request: impl Future<Output = Result<T, sea_orm::DbErr>>) -> Result<T> {
        locked(&self.activity).begin();
        let silent = |_| Error::new(ErrorKind::Unavailable, "no answer came within `statement_timeout`");
        let result = timeout(self.connections.settings.statement_timeout, request).await.map_err(silent)?;
        locked(&self.activity).end(result.is_ok());
        Ok(result?)
    }

    /// Ends the application's session from another, and waits for that: its commit must not come first.
    fn kill(&self) -> Option<()> {
        let connections = self.connections;
        let kill = self.guard.kill.as_ref()?;
        let target = self.identity.clone();
        let end = async move {
            let mut connection = connections.source.connect_apart().await.ok()?;
            let statement = match kill {
                Kill::Holder(statement) => statement.clone(),
                Kill::ByNumber { identify, statement } => {
                    let ask = Statement { returns_rows: true, ..Statement::script(*identify, Effect::None) };
                    let own = identity(connections, &connection.send(ask).await.ok()?.rows)?;
                    statement(target.filter(|target| target.server == own.server)?.session)
                }
            };
            connection.send(Statement::script(statement, Effect::None)).await.ok()?;
            connection.close().await;
            Some(())
        };
        // This thread may be the only one that its runtime has.
        let run = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            runtime.block_on(async { timeout(connections.settings.connect_timeout, end).await.ok()? })
        };
        std::thread::scope(|scope| std::thread::Builder::new().spawn_scoped(scope, run).ok()?.join().ok()?)
    }
}

impl Drop for Join<'_> {
    fn drop(&mut self) {
        if !self.open {
            return;
        }
        let activity = *locked(&self.activity);
        match activity {
            Activity::Running if self.guard.blocks_commit => {}
            _ if self.guard.queues || activity == Activity::Idle => {
                let undo = [Some(self.guard.undo.as_str()), self.guard.release.as_deref()];
                let undo = undo.into_iter().flatten().collect::<Vec<_>>().join("; ");
                send_unanswered(self.transaction.execute_unprepared(&undo));
            }
            _ if self.kill().is_some() => {}
            _ => {
                tracing::error!(target: "sixfold", "a cancelled `join` rolls the application's whole transaction back");
                send_unanswered(self.transaction.begin());
            }
        }
    }
}

/// Polls a request as far as it goes without waiting, which hands it to the driver.
fn send_unanswered(request: impl Future) {
    if tokio::runtime::Handle::try_current().is_ok() {
        let _ = pin!(tokio::task::unconstrained(request)).poll(&mut Context::from_waker(Waker::noop()));
    }
}

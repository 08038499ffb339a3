use std::fs::{File, TryLockError};
use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::SCHEMA_TIMEOUT;
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Effect, LockWait, Role, SchemaLock, Statement};
use crate::engine::{Engine, Retry, Session};
use crate::table::Kind;

tokio::task_local! {
    /// Set for the code that runs under the migration lock, which must not wait for it again.
    static MIGRATING: ();
}

/// How often the holder's connection is used, so that no pooler or load balancer takes it for idle.
const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long the server waits for one, since a migration may block its thread.
const LONGEST_SILENCE: Duration = Duration::from_mins(5);

/// A lock that one process at a time holds on a database. However its holder ends, it is freed.
pub(crate) enum AdvisoryLock {
    /// A connection in a transaction, which is never used again.
    Session(Box<Session>),
    File(#[expect(dead_code, reason = "closing it frees the lock")] Option<File>),
}

/// Whether some code runs under the migration lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Migration {
    Inside,
    Outside,
}

impl Migration {
    pub fn of_this_task() -> Self {
        MIGRATING.try_with(|()| Self::Inside).unwrap_or(Self::Outside)
    }
}

impl AdvisoryLock {
    pub async fn for_migration(engine: &Engine) -> Result<Self> {
        persist(|| Self::try_take(engine, "migrate")).await
    }

    /// Runs a migration, and stops it if the lock is lost, since another may then begin.
    pub async fn guard<R, E: From<Error>>(
        &mut self,
        migrate: impl Future<Output = Result<R, E>>,
    ) -> Result<R, E> {
        let mut migrate = pin!(MIGRATING.scope((), migrate));
        let Self::Session(session) = self else { return migrate.await };
        loop {
            let ended = timeout(HEARTBEAT, migrate.as_mut()).await.ok();
            let held = session.send(Statement::script("SELECT 1", Effect::None)).await;
            match (ended, held) {
                (None, Ok(_)) => {}
                (Some(result @ Err(_)), _) | (Some(result), Ok(_)) => return result,
                (_, Err(cause)) => return Err(lost(cause).into()),
            }
        }
    }

    /// A transaction in which no other process is setting up. With a single writer, any transaction is that.
    pub async fn for_setup(engine: &Engine) -> Result<Session> {
        persist(|| async {
            match engine.dialect().schema_lock("setup") {
                SchemaLock::Query(query) => try_query(engine, query).await,
                SchemaLock::File(_) => match engine.connections().begin(LockWait::Usual).await {
                    // Another process may be building an index. A transaction of this one is not worth waiting for.
                    Err(error)
                        if error.kind() == ErrorKind::Busy && std::error::Error::source(&error).is_some() =>
                    {
                        Ok(None)
                    }
                    session => session.map(Some),
                },
            }
        })
        .await
    }

    /// A transaction with both locks, and the file that may be one of them. It takes a single connection.
    pub(super) async fn for_repair(engine: &Engine, migration: Migration) -> Result<(Session, Self)> {
        let is_held = migration == Migration::Inside;
        let lock = if is_held { Self::File(None) } else { Self::for_migration(engine).await? };
        let (mut session, file) = match lock {
            Self::Session(session) => (*session, Self::File(None)),
            file => (engine.connections().session(Role::Write).await?, file),
        };
        // Until `end_repair`, it has locks or settings that no other call should inherit.
        session.single_use = true;
        if let Some([before, _]) = engine.dialect().around_repair() {
            session.send(Statement::script(before, Effect::None)).await?;
        }
        if !session.in_transaction()
            && let Err(error) = session.begin(LockWait::Usual).await
        {
            Self::end_repair(session).await;
            return Err(error);
        }
        if let SchemaLock::Query(query) = engine.dialect().schema_lock("setup") {
            let (started, mut retry) = (Instant::now(), Retry::default());
            while !takes(&mut session, query.clone()).await? {
                if started.elapsed() >= SCHEMA_TIMEOUT {
                    return Err(timed_out());
                }
                retry.pause().await;
            }
        }
        Ok((session, file))
    }

    pub async fn end_repair(mut session: Session) {
        session.rollback().await;
        match session.dialect().around_repair() {
            Some([_, after]) => {
                session.single_use = session.send(Statement::script(after, Effect::None)).await.is_err()
            }
            None => session.disconnect().await,
        }
    }

    async fn try_take(engine: &Engine, name: &str) -> Result<Option<Self>> {
        let dialect = engine.dialect();
        match dialect.schema_lock(name) {
            SchemaLock::Query(query) => Ok(try_query(engine, query).await?.map(Box::new).map(Self::Session)),
            SchemaLock::File(query) => {
                let rows = engine.connections().session(Role::Read).await?.send(query).await?.rows;
                let Some(path) = rows.first().and_then(|row| dialect.decode(row, 0, Kind::TEXT)?.into_text())
                else {
                    return Ok(Some(Self::File(None)));
                };
                let refused = |error| {
                    Error::new(ErrorKind::Unavailable, "cannot lock a file beside the database")
                        .with_source(error)
                };
                let file = File::options().create(true).append(true).open(path).map_err(refused)?;
                match file.try_lock() {
                    Ok(()) => Ok(Some(Self::File(Some(file)))),
                    Err(TryLockError::WouldBlock) => Ok(None),
                    Err(TryLockError::Error(error)) => Err(refused(error)),
                }
            }
        }
    }

    pub async fn release(self) {
        if let Self::Session(session) = self {
            session.disconnect().await;
        }
    }
}

/// A connection that is lost meanwhile takes the lock with it, so it is safe to ask again.
async fn try_query(engine: &Engine, query: Statement) -> Result<Option<Session>> {
    let mut retry = Retry::default();
    loop {
        let session = engine.connections().begin(LockWait::Usual).await?;
        match try_query_on(session, query.clone()).await {
            Err(error) => retry.after(error).await?,
            taken => return taken,
        }
    }
}

async fn try_query_on(mut session: Session, query: Statement) -> Result<Option<Session>> {
    // If the call is dropped, the lock may be taken all the same.
    session.single_use = true;
    session.single_use = takes(&mut session, query).await?;
    if !session.single_use {
        return Ok(None);
    }
    if let Some(sql) = session.dialect().allow_idling(LONGEST_SILENCE.as_secs()) {
        session.send(Statement::script(sql, Effect::None)).await?;
    }
    Ok(Some(session))
}

async fn takes(session: &mut Session, query: Statement) -> Result<bool> {
    let rows = session.send(query).await?.rows;
    Ok(session.dialect().first_integer(&rows) == Some(1))
}

async fn persist<T, F: Future<Output = Result<Option<T>>>>(attempt: impl Fn() -> F) -> Result<T> {
    let (started, mut retry) = (Instant::now(), Retry::default());
    while started.elapsed() < SCHEMA_TIMEOUT {
        match attempt().await? {
            Some(taken) => return Ok(taken),
            None => retry.pause().await,
        }
    }
    Err(timed_out())
}

fn lost(cause: Error) -> Error {
    let message = "the migration lock was lost with its connection, so the migration was stopped wherever it had \
                   got to, and another may have run beside it";
    Error::new(ErrorKind::OutcomeUnknown, message).with_operation("lock").with_source(cause)
}

fn timed_out() -> Error {
    Error::new(ErrorKind::Busy, "another process has been changing the schema for ten minutes")
}

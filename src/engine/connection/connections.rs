use std::sync::Arc;

use tokio::sync::Semaphore;

use super::caller::DroppedWrites;
use super::lock_waiters::{LockWaiters, Spare};
use super::notifier::Notifier;
use super::pool::{Pool, Reservation};
use super::runtime::Runtimes;
use super::shutdown::Shutdown;
use super::{Cached, Deadline, Retry, Session, Settings};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Database, Dialect, LockWait, Role, Source};

/// All of one store's connections to its database.
pub struct Connections {
    pub dialect: Arc<dyn Dialect>,
    pub settings: Settings,
    pub shutdown: Arc<Shutdown>,
    pub dropped_writes: DroppedWrites,
    pub lock_waiters: LockWaiters,
    /// Work that goes over a failure again needs one, so that it leaves half of the pool to new work.
    pub retries: Semaphore,
    pub source: Arc<dyn Source>,
    pub runtimes: Arc<Runtimes>,
    pub notifier: Arc<Notifier>,
    /// The table and the name of each column that holds numbers as text.
    pub text_numbers: Cached<Vec<[String; 2]>>,
    readers: Arc<Pool>,
    /// The same pool as `readers`, unless the database has a single writer.
    writers: Arc<Pool>,
    /// One connection beyond `readers`.
    second: Arc<Pool>,
}

impl Connections {
    pub async fn open(database: Database, settings: Settings) -> Result<Arc<Self>> {
        let Database { dialect, source, listener } = database;
        let source: Arc<dyn Source> = source.into();
        let runtimes = Arc::new(Runtimes::new());
        let pool = |role, size| Pool::new(source.clone(), runtimes.clone(), role, size, settings);
        let readers = pool(Role::Read, source.borrowed().unwrap_or(settings.connections));
        let writers = if dialect.concurrency().locks_rows() { readers.clone() } else { pool(Role::Write, 1) };
        let second_source = source.beyond_limit().map_or_else(|| source.clone(), Arc::from);
        let second = Pool::new(second_source, runtimes.clone(), Role::Read, 1, settings);
        let notifier = Notifier::new(&readers, dialect.clone(), listener);
        let connections = Self {
            dialect,
            settings,
            shutdown: Arc::default(),
            lock_waiters: LockWaiters::new(readers.size),
            dropped_writes: DroppedWrites::default(),
            retries: Semaphore::new((readers.size as usize / 2).max(1)),
            source,
            runtimes,
            notifier,
            text_numbers: Cached::new(),
            readers,
            writers,
            second,
        };
        connections.session(Role::Write).await?;
        Ok(Arc::new(connections))
    }

    /// That of a call which begins now.
    pub fn deadline(&self) -> Deadline {
        Deadline::new(&self.settings)
    }

    pub async fn session(&self, role: Role) -> Result<Session> {
        self.session_by(role, self.deadline()).await
    }

    pub async fn session_by(&self, role: Role, deadline: Deadline) -> Result<Session> {
        Session::check_out(self.reserve(role, deadline).await?, self.dialect.clone(), deadline).await
    }

    /// Waits for the right to a connection.
    pub async fn reserve(&self, role: Role, deadline: Deadline) -> Result<Reservation> {
        self.pool(role).reserve(deadline).await
    }

    /// Leave to use one more connection for a table's calls, if one is free and can be spared.
    pub fn spare(&self, role: Role) -> Option<Spare> {
        self.pool(role).has_free_connection().then(|| self.lock_waiters.spare()).flatten()
    }

    fn pool(&self, role: Role) -> &Arc<Pool> {
        if role == Role::Read { &self.readers } else { &self.writers }
    }

    /// Whether its sessions have the store's settings outside a transaction too.
    pub fn has_own_sessions(&self) -> bool {
        self.source.borrowed().is_none() && self.dialect.pooler_settings().is_none()
    }

    /// Makes a session's work wait so for locks. One of our own may get through it without a transaction.
    pub async fn prepare(&self, session: &mut Session, lock_wait: LockWait) -> Result<()> {
        if !self.has_own_sessions() {
            return session.begin(lock_wait).await;
        }
        session.default_wait = lock_wait;
        session.expect_transaction();
        Ok(())
    }

    /// A session for a batch.
    pub async fn for_batch(
        &self,
        reservation: Reservation,
        lock_wait: LockWait,
        deadline: Deadline,
    ) -> Result<Session> {
        let mut session = Session::check_out(reservation, self.dialect.clone(), deadline).await?;
        self.prepare(&mut session, lock_wait).await.map(|()| session)
    }

    /// For a caller who holds a transaction, and needs another connection meanwhile. If transactions
    /// held the whole pool and each waited for that, none would ever get one.
    pub async fn second_session_by(&self, deadline: Deadline) -> Result<Session> {
        // The application's pool may be full of transactions that we know nothing of.
        let own = self.source.borrowed().is_none().then(|| self.readers.try_reserve()).flatten();
        let reservation = match own {
            Some(reservation) => reservation,
            None => self.second.reserve(deadline).await?,
        };
        Session::check_out(reservation, self.dialect.clone(), deadline).await
    }

    /// A session in a new transaction.
    pub async fn begin(&self, lock_wait: LockWait) -> Result<Session> {
        self.begin_by(lock_wait, self.deadline()).await
    }

    pub async fn begin_by(&self, lock_wait: LockWait, mut deadline: Deadline) -> Result<Session> {
        let mut retry = Retry::default();
        loop {
            let mut session = self.session_by(Role::Write, deadline).await?;
            match session.begin(lock_wait).await {
                Ok(()) => return Ok(session),
                Err(error) => retry.within(&mut deadline, error).await?,
            }
        }
    }

    /// Lets the calls and transactions under way finish, and ends the connections.
    pub async fn close(&self) -> Result<()> {
        let calls_done =
            tokio::time::timeout(self.settings.statement_timeout, self.shutdown.drain()).await.is_ok();
        self.notifier.close();
        // The writer goes last: SQLite's last connection folds the WAL back into the file.
        let readers_done = self.readers.close().await & self.second.close().await;
        let writers_done = Arc::ptr_eq(&self.readers, &self.writers) || self.writers.close().await;
        if calls_done && readers_done && writers_done {
            self.source.close();
            return Ok(());
        }
        let message =
            "the store is closed, but a transaction is still open; its connection ends when it does";
        Err(Error::new(ErrorKind::Busy, message))
    }
}

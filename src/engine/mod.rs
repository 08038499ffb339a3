//! One engine for every table. It works on rows of values, and is not generic over the entity.
//!
//! A call enters through [`Handle::call`], takes a [`Turn`] on a connection, and runs there as one
//! or more statements. Calls by key may first wait in a lane, to share a turn with others.

mod adopted;
mod aggregate;
mod apply;
mod bell;
mod bulk;
mod cached;
mod catalog;
mod claim;
mod deadline;
mod direct;
mod feed;
mod gate;
mod generated;
mod handle;
mod history;
mod join;
mod lane;
mod lease;
mod listing;
mod plan;
mod pool;
mod predicate;
mod raw;
mod relay;
mod retry;
mod rows;
mod runtime;
mod select;
mod sequencer;
mod session;
mod share;
mod site;
mod snapshot;
mod stamp;
mod statements;
mod storage;
mod transaction;
mod turn;
mod write;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Semaphore;

use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Database, Dialect, Listener, LockWait, Role, Source};
use crate::table::{Name, Table};
pub(crate) use aggregate::Measure;
pub(crate) use apply::RACES;
use bell::{Bell, Ear};
use cached::Cached;
pub(crate) use claim::Claim;
use deadline::{Deadline, Progress};
pub(crate) use feed::Vigil;
use gate::Gate;
pub(crate) use handle::Handle;
pub(crate) use lease::{lease_length, lease_lost};
use pool::Pool;
pub(crate) use relay::relay;
pub(crate) use retry::Retry;
use runtime::{Runtime, Runtimes};
pub use select::ResultSet;
pub(crate) use session::{Session, cancelled};
use site::Site;
pub(crate) use transaction::Slot;
pub(crate) use turn::Scope;
pub(crate) use write::{Intent, Outcome, Put, Write};

/// The parts of a `Config` that the engine acts on.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub connections: u32,
    pub lock_timeout: Duration,
    pub connect_timeout: Duration,
    pub statement_timeout: Duration,
    pub poll_interval: Duration,
    pub share: bool,
}

pub(crate) struct Engine {
    pub dialect: Arc<dyn Dialect>,
    pub settings: Settings,
    pub gate: Gate,
    source: Arc<dyn Source>,
    runtimes: Arc<Runtimes>,
    readers: Arc<Pool>,
    /// The same pool as `readers`, unless the database has a single writer.
    writers: Arc<Pool>,
    /// A shared write that may block on a row lock needs one of these, so that such writes never
    /// hold every connection.
    seats: Semaphore,
    sites: Mutex<HashMap<usize, Arc<Site>>>,
    /// Each table in use, by the name that statements have for it.
    names: Mutex<HashMap<String, Name>>,
    listener: Option<Arc<dyn Listener>>,
    ear: Mutex<Weak<Ear>>,
    /// The table and the name of each column that holds numbers as text.
    text_numbers: Cached<Vec<[String; 2]>>,
}

impl Engine {
    pub async fn start(database: Database, settings: Settings) -> Result<Arc<Self>> {
        let Database { dialect, source, listener } = database;
        let source: Arc<dyn Source> = source.into();
        let size = source.borrowed().unwrap_or(settings.connections);
        let runtimes = Arc::new(Runtimes::new());
        let pool =
            |role, size| Pool::new(source.clone(), dialect.clone(), runtimes.clone(), role, size, settings);
        let readers = pool(Role::Read, size);
        let (writers, seats) = match dialect.concurrency().locks_rows() {
            true => (readers.clone(), size as usize / 2),
            false => (pool(Role::Write, 1), Semaphore::MAX_PERMITS),
        };
        writers.acquire(Deadline::new(&settings)).await?;
        Ok(Arc::new(Self {
            dialect,
            settings,
            gate: Gate::default(),
            source,
            runtimes,
            readers,
            writers,
            seats: Semaphore::new(seats),
            sites: Mutex::default(),
            names: Mutex::default(),
            listener,
            ear: Mutex::default(),
            text_numbers: Cached::new(),
        }))
    }

    /// Refuses a table that this database cannot tell from one that the store already uses.
    pub fn claim_name(&self, name: &Name) -> Result<()> {
        let mut names = locked(&self.names);
        let first = names.entry(self.dialect.quote_table(name)).or_insert_with(|| name.clone());
        if first.is_apart_from(name) { Err(name.clash(first)) } else { Ok(()) }
    }

    /// For when tables may have changed.
    pub fn forget_catalog(&self) {
        self.text_numbers.clear();
        locked(&self.sites).values().for_each(|site| site.storage.clear());
    }

    fn deadline(&self) -> Deadline {
        Deadline::new(&self.settings)
    }

    pub async fn session(&self, role: Role) -> Result<Session> {
        self.session_by(role, self.deadline()).await
    }

    async fn session_by(&self, role: Role, deadline: Deadline) -> Result<Session> {
        if role == Role::Read { &self.readers } else { &self.writers }.acquire(deadline).await
    }

    /// A session in a new transaction.
    pub async fn begin(&self, lock_wait: LockWait) -> Result<Session> {
        self.begin_by(lock_wait, self.deadline()).await
    }

    async fn begin_by(&self, lock_wait: LockWait, mut deadline: Deadline) -> Result<Session> {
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
            tokio::time::timeout(self.settings.statement_timeout, self.gate.close()).await.is_ok();
        self.dismiss_followers();
        // The writer goes last: SQLite's last connection folds the WAL back into the file.
        let readers_done = self.readers.close().await;
        let writers_done = Arc::ptr_eq(&self.readers, &self.writers) || self.writers.close().await;
        if calls_done && readers_done && writers_done {
            self.source.close();
            return Ok(());
        }
        let message =
            "the store is closed, but a transaction is still open; its connection ends when it does";
        Err(Error::new(ErrorKind::Busy, message))
    }

    fn site(self: &Arc<Self>, table: &'static Table) -> Arc<Site> {
        let fresh = || {
            let site = Site::new(table, &self.dialect, || Bell::new(self, table.name()));
            Arc::new(Site { clash: self.claim_name(&table.definition.name).err(), ..site })
        };
        locked(&self.sites).entry(std::ptr::from_ref(table).addr()).or_insert_with(fresh).clone()
    }
}

/// No code here can leave a mutex's contents half changed, so a panic elsewhere does not spoil them.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! sqlx's pool pings every connection that it takes back, which doubles the round trips of a short
//! call, and it cannot move between hosts. This one checks only a connection that has lain idle.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use super::runtime::{Runtime, Runtimes};
use super::{Deadline, Progress, Settings, locked, shutdown};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{DriverConnection, Effect, Role, Source, Statement};

/// A write sent down a dead connection has an unknown outcome, so one idle for this long is checked first.
const TRUSTED: Duration = Duration::from_secs(1);

/// Each time that its connections have worked for so long, one of them is due to plan again. A plan that
/// has become slow thus wastes about that much, and planning costs little beside it.
const WORK_BETWEEN_REPLANS: Duration = Duration::from_millis(500);

/// For so long after a server had no room, only a call that needs a new connection asks for one.
const AFTER_REFUSAL: Duration = Duration::from_secs(10);

pub struct Pool {
    source: Arc<dyn Source>,
    pub runtimes: Arc<Runtimes>,
    role: Role,
    pub size: u32,
    pub settings: Settings,
    permits: Arc<Semaphore>,
    /// The latest last, which is also the first to go out again.
    idle: Mutex<Vec<Idle>>,
    /// When a connection last came back.
    pub returns: Progress,
    /// For how many microseconds connections have been checked out since the last was due to plan again.
    worked: AtomicU64,
    /// When the server last had no room for another connection.
    refused: Mutex<Option<Instant>>,
}

struct Idle {
    connection: Box<dyn DriverConnection>,
    since: Instant,
    runtime: Runtime,
}

/// The right to one of a pool's connections, which may not be open yet.
pub struct Reservation {
    pub pool: Arc<Pool>,
    permit: OwnedSemaphorePermit,
}

/// The place in its pool of a connection that is in use.
pub struct Checkout {
    pool: Arc<Pool>,
    _permit: OwnedSemaphorePermit,
    /// The one that the connection belongs to.
    pub runtime: Runtime,
    /// Whether its holder gave up on a lock. Those behind it would only do the same, so that is no progress.
    pub timed_out: bool,
    since: Instant,
}

impl Pool {
    pub fn new(
        source: Arc<dyn Source>,
        runtimes: Arc<Runtimes>,
        role: Role,
        size: u32,
        settings: Settings,
    ) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(size as usize));
        Arc::new(Self {
            source,
            runtimes,
            role,
            size,
            settings,
            permits,
            idle: Mutex::default(),
            returns: Progress::new(),
            worked: 0.into(),
            refused: Mutex::default(),
        })
    }

    /// Waits for the right to a connection.
    pub async fn reserve(self: &Arc<Self>, deadline: Deadline) -> Result<Reservation> {
        let permit = deadline.in_queue(self.permits.clone().acquire_owned(), &self.returns).await;
        let permit = permit.ok_or_else(|| self.exhausted())?.map_err(|_| shutdown::closed())?;
        Ok(Reservation { pool: self.clone(), permit })
    }

    /// `None` if that would take waiting.
    pub fn try_reserve(self: &Arc<Self>) -> Option<Reservation> {
        Some(Reservation { pool: self.clone(), permit: self.permits.clone().try_acquire_owned().ok()? })
    }

    /// Whether a call would get one at once.
    pub fn has_free_connection(&self) -> bool {
        let may_open = || locked(&self.refused).is_none_or(|refused| refused.elapsed() > AFTER_REFUSAL);
        self.permits.available_permits() > 0 && (may_open() || !locked(&self.idle).is_empty())
    }

    async fn check_out(
        self: &Arc<Self>,
        permit: OwnedSemaphorePermit,
    ) -> Result<(Box<dyn DriverConnection>, Checkout)> {
        let runtime = self.runtimes.current();
        let checkout = Checkout {
            pool: self.clone(),
            _permit: permit,
            runtime,
            timed_out: false,
            since: Instant::now(),
        };
        let connection = match self.reuse(runtime).await {
            Some(mut connection) => {
                connection.maintain().await;
                connection
            }
            None if self.source.borrowed().is_none() => match self.connect(runtime).await {
                Ok(connection) => connection,
                Err(error) => self.instead_of_new(runtime, error).await?,
            },
            None => timeout(self.settings.lock_timeout, self.source.connect(self.role))
                .await
                .map_err(|_| self.exhausted())??,
        };
        Ok((connection, checkout))
    }

    async fn connect(&self, runtime: Runtime) -> Result<Box<dyn DriverConnection>> {
        if runtime == Runtime::First {
            return self.source.connect(self.role).await;
        }
        let source = self.source.clone();
        let role = self.role;
        let connected = runtime.spawn(async move { source.connect(role).await }).await;
        connected.map_err(|_| Error::new(ErrorKind::Unavailable, "the runtime is shutting down"))?
    }

    /// A server may allow fewer connections than the pool does. One of those in use may then be back soon.
    async fn instead_of_new(&self, runtime: Runtime, error: Error) -> Result<Box<dyn DriverConnection>> {
        if !error.is_retryable() || error.is_transient() {
            return Err(error);
        }
        let refused = *locked(&self.refused).insert(Instant::now());
        loop {
            let others_are_in_use = self.permits.available_permits() + 1 < self.size as usize;
            if let Some(connection) = self.reuse(runtime).await {
                return Ok(connection);
            }
            if !others_are_in_use || refused.elapsed() > Deadline::new(&self.settings).least_wait() {
                return Err(error);
            }
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// Ends the connections of another runtime that it comes across.
    fn pop(&self, runtime: Runtime) -> Option<Idle> {
        let mut idle = locked(&self.idle);
        std::iter::from_fn(|| idle.pop()).find(|idle| idle.runtime == runtime)
    }

    async fn reuse(&self, runtime: Runtime) -> Option<Box<dyn DriverConnection>> {
        let Idle { mut connection, since, .. } = self.pop(runtime)?;
        if since.elapsed() < TRUSTED {
            return Some(connection);
        }
        let ping = connection.send(Statement::script("SELECT 1", Effect::None));
        if matches!(timeout(self.settings.connect_timeout, ping).await, Ok(Ok(_))) {
            return Some(connection);
        }
        locked(&self.idle).clear();
        None
    }

    /// True for one checkout each time.
    pub fn is_due_to_replan(&self) -> bool {
        let is_due = |micros| Duration::from_micros(micros) >= WORK_BETWEEN_REPLANS;
        self.worked.fetch_update(Relaxed, Relaxed, |micros| is_due(micros).then_some(0)).is_ok()
    }

    fn exhausted(&self) -> Error {
        let message = match self.role {
            Role::Write => {
                "the database has one writer, and a transaction held it for longer than `lock_timeout`; if this \
                 task holds that transaction, write through `tx.repo()` rather than `store.repo()`"
            }
            Role::Read => {
                "every connection stayed in use for longer than `lock_timeout`; see `max_connections`"
            }
        };
        Error::new(ErrorKind::Busy, message)
    }

    /// False if a connection was still in use when the wait ran out.
    pub async fn close(&self) -> bool {
        let all =
            Deadline::new(&self.settings).in_queue(self.permits.acquire_many(self.size), &self.returns).await;
        self.permits.close();
        let idle = std::mem::take(&mut *locked(&self.idle));
        let closing = futures_util::future::join_all(idle.into_iter().map(|idle| idle.connection.close()));
        let _ = timeout(self.settings.connect_timeout, closing).await;
        all.is_some()
    }
}

impl Reservation {
    pub async fn check_out(self) -> Result<(Box<dyn DriverConnection>, Checkout)> {
        self.pool.check_out(self.permit).await
    }
}

impl Checkout {
    pub fn settings(&self) -> &Settings {
        &self.pool.settings
    }

    /// Takes back a connection that is idle and clean.
    pub fn give_back(self, connection: Box<dyn DriverConnection>) {
        if let Some(connection) = connection.release().filter(|_| !self.pool.permits.is_closed()) {
            locked(&self.pool.idle).push(Idle { connection, since: Instant::now(), runtime: self.runtime });
        }
    }

    /// Whatever ended one connection has likely ended the idle ones too.
    pub fn distrust_others(&self) {
        locked(&self.pool.idle).clear();
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        self.pool.worked.fetch_add(self.since.elapsed().as_micros() as u64, Relaxed);
        if !self.timed_out {
            self.pool.returns.note();
        }
    }
}

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection};
use tempfile::TempDir;
use tokio::time::Instant;

use super::interrupt::Interrupt;
use super::wal::{self, LongestRead, Wal};
use super::{Sqlite, is_busy};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::address::{File, Mode};
use crate::dialect::driver::{Bound, driver_error};
use crate::dialect::{Cancel, Database, DriverConnection, Effect, Reply, Role, Source, Statement, Waits};

/// SQLite's own wait for the write lock sleeps longer and longer, so a busy process starves the
/// others. We let it wait this long, and ask again.
const POLL: Duration = Duration::from_millis(3);

pub fn open(file: File, waits: Waits) -> Result<Database> {
    let options = SqliteConnectOptions::new()
        .foreign_keys(true)
        .synchronous(SqliteSynchronous::Full)
        .pragma("fullfsync", "ON")
        // A batch dirties many pages, and at the default of 1,000 every few would wait for a checkpoint.
        // More than this gains no speed, and makes each wait longer.
        .pragma("wal_autocheckpoint", "2000")
        .pragma("journal_size_limit", wal::KEPT_BYTES.to_string())
        .statement_cache_capacity(256)
        // The driver reads so many rows ahead, however large they are.
        .row_buffer_size(128)
        .disable_statement_logging();
    let (options, mode, scratch) = match file {
        // A name that begins with `file:` would be read as a URI.
        File::Path { path, mode } => (options.filename(Path::new(".").join(path)), mode, None),
        // In memory SQLite has no WAL, so a reader would wait for a writer's transaction, unlike
        // anywhere else. A private file that goes with the store behaves as the real thing does.
        File::Memory => {
            let refused = |error| {
                Error::new(ErrorKind::Unavailable, "cannot make a temporary folder").with_source(error)
            };
            let folder = tempfile::Builder::new().prefix("sixfold-").tempdir().map_err(refused)?;
            let options =
                options.filename(folder.path().join("memory.db")).synchronous(SqliteSynchronous::Off);
            (options, Mode::Create, Some(folder))
        }
    };
    let options = options.read_only(mode == Mode::ReadOnly).create_if_missing(mode == Mode::Create);
    let source = Opener {
        options,
        mode,
        lock_timeout: waits.lock,
        scratch: Mutex::new(scratch),
        longest_read: Arc::default(),
    };
    Ok(Database { dialect: Arc::new(Sqlite::new()), source: Box::new(source), listener: None })
}

struct Opener {
    options: SqliteConnectOptions,
    mode: Mode,
    lock_timeout: Duration,
    scratch: Mutex<Option<TempDir>>,
    longest_read: Arc<LongestRead>,
}

#[async_trait]
impl Source for Opener {
    async fn connect(&self, role: Role) -> Result<Box<dyn DriverConnection>> {
        let options = self.options.clone().busy_timeout(self.lock_timeout);
        let mut connection = options.connect().await.map_err(|error| {
            let message = "cannot open the SQLite file; check that its folder exists and may be written to";
            let error =
                Error::new(ErrorKind::Unavailable, message).with_source(Error::from(driver_error(error)));
            // One that is there may have failed for want of a file descriptor.
            if options.get_filename().is_file() { error } else { error.lasting() }
        })?;
        let interrupt = Interrupt::install(&mut connection).await?;
        let longest_read = self.longest_read.clone();
        if role == Role::Read {
            return Ok(Box::new(ReadConnection { connection, interrupt, longest_read, query_only: false }));
        }
        let wal = Wal::of(options.get_filename(), self.lock_timeout);
        let mut writer =
            WriteConnection { connection, interrupt, wal, longest_read, lock_timeout: self.lock_timeout };
        writer
            .send(Statement::script(format!("PRAGMA busy_timeout = {}", POLL.as_millis()), Effect::None))
            .await?;
        if self.mode != Mode::ReadOnly {
            // The switch to WAL fails at once if another process is making it too; the writer asks again.
            writer.send(Statement::script("PRAGMA journal_mode = WAL", Effect::None)).await?;
        }
        Ok(Box::new(writer))
    }

    fn close(&self) {
        self.scratch.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

struct ReadConnection {
    connection: SqliteConnection,
    interrupt: Arc<Interrupt>,
    longest_read: Arc<LongestRead>,
    /// Changing it makes SQLite prepare every statement again, so it stays as long as it may.
    query_only: bool,
}

#[async_trait]
impl DriverConnection for ReadConnection {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        // Scripts and temporary tables are written here too.
        let only_reads = statement.returns_rows && statement.effect == Effect::None;
        let query_only = statement.read_only || (self.query_only && only_reads);
        if query_only != self.query_only {
            let switch = Statement::script(format!("PRAGMA query_only = {query_only}"), Effect::None);
            Bound::<sqlx::Sqlite>::from(switch).send(&mut self.connection).await?;
            self.query_only = query_only;
        }
        // No writer should wait as long as a stream may last.
        let began = (!statement.is_streamed()).then(Instant::now);
        let result = Bound::<sqlx::Sqlite>::from(statement).send(&mut self.connection).await;
        began.iter().for_each(|began| self.longest_read.note(began.elapsed()));
        result
    }

    fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        Some(self.interrupt.clone())
    }

    async fn close(self: Box<Self>) {
        let _ = self.connection.close().await;
    }

    fn release(self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        Some(self)
    }
}

struct WriteConnection {
    connection: SqliteConnection,
    interrupt: Arc<Interrupt>,
    longest_read: Arc<LongestRead>,
    wal: Wal,
    lock_timeout: Duration,
}

#[async_trait]
impl DriverConnection for WriteConnection {
    async fn maintain(&mut self) {
        self.wal.keep_small(&mut self.connection, &self.longest_read).await;
    }

    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        // To send it again would repeat its writes, if it was the commit that met the lock.
        let is_repeatable = statement.effect != Effect::WriteAndCommit;
        let limit =
            if is_repeatable { statement.lock_wait.unwrap_or(self.lock_timeout) } else { Duration::ZERO };
        // The driver's own form is the cheap one to copy.
        let (bound, started) = (Bound::<sqlx::Sqlite>::from(statement), Instant::now());
        loop {
            let result = bound.clone().send(&mut self.connection).await;
            if !is_busy(&result) || started.elapsed() >= limit || self.interrupt.is_set() {
                return result;
            }
        }
    }

    fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        Some(self.interrupt.clone())
    }

    async fn close(self: Box<Self>) {
        let _ = self.connection.close().await;
    }

    fn release(self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        Some(self)
    }
}

//! Keeping the write-ahead log small.
//!
//! SQLite starts the log again only at a moment when no read is using it. Reads that overlap never
//! leave one, so once the log is large the writer waits for the reads under way to end.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use sqlx::sqlite::SqliteConnection;
use tokio::time::Instant;

/// What the file is cut back to when the log starts again. It is above what builds up between automatic checkpoints.
pub const KEPT_BYTES: u64 = 16 << 20;
const LARGE_BYTES: u64 = 32 << 20;
/// How often to look at the file's size.
const INTERVAL: Duration = Duration::from_millis(10);
/// Enough for the short reads of other processes.
const LEAST_WAIT: Duration = Duration::from_millis(100);

/// The longest of the store's own reads since the writer last waited, in microseconds.
#[derive(Default)]
pub struct LongestRead(AtomicU64);

pub struct Wal {
    file: PathBuf,
    looked: Instant,
    /// The size at which to wait for readers. A read too long to wait for doubles it, so that it delays few writes.
    limit: u64,
    most_wait: Duration,
}

impl LongestRead {
    pub fn note(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        if micros > self.0.load(Relaxed) {
            self.0.fetch_max(micros, Relaxed);
        }
    }
}

impl Wal {
    pub fn of(database: &Path, lock_timeout: Duration) -> Self {
        // SQLite follows a link, and keeps the log beside the file itself.
        let mut file =
            std::fs::canonicalize(database).unwrap_or_else(|_| database.to_owned()).into_os_string();
        file.push("-wal");
        Self { file: file.into(), looked: Instant::now(), limit: LARGE_BYTES, most_wait: lock_timeout / 2 }
    }

    /// To be called outside any transaction.
    pub async fn keep_small(&mut self, connection: &mut SqliteConnection, longest_read: &LongestRead) {
        if self.looked.elapsed() < INTERVAL {
            return;
        }
        self.looked = Instant::now();
        let bytes = std::fs::metadata(&self.file).map_or(0, |file| file.len());
        if bytes <= KEPT_BYTES {
            self.limit = LARGE_BYTES;
        }
        if bytes <= self.limit {
            return;
        }
        // The reads under way must end for the log to be copied, and those that began meanwhile for it to start again.
        let wait =
            (Duration::from_micros(longest_read.0.swap(0, Relaxed)) * 3).max(LEAST_WAIT).min(self.most_wait);
        let time_is_up = Instant::now() + wait;
        while is_busy(connection).await {
            if Instant::now() >= time_is_up {
                self.limit = bytes * 2;
                return;
            }
        }
    }
}

/// Tries a checkpoint that empties the log, which waits for the connection's busy timeout.
async fn is_busy(connection: &mut SqliteConnection) -> bool {
    !matches!(
        sqlx::query_scalar::<_, i64>("PRAGMA wal_checkpoint(TRUNCATE)").fetch_one(connection).await,
        Ok(0)
    )
}

//! A removal that commits as it goes, so that other writers are not shut out.

use tokio::time::{Instant, sleep};

use super::{Connections, partly_done};
use crate::contract::Error;

/// The rows that one of its transactions removes.
pub const ROWS_AT_ONCE: u64 = 2_000;

/// Between its transactions. Writers in other processes poll for SQLite's lock, and would seldom find it free.
pub async fn give_way(connections: &Connections, last_began: Instant) {
    if !connections.dialect.concurrency().locks_rows() {
        sleep(last_began.elapsed() / 4).await;
    }
}

/// The error of one whose earlier transactions are committed.
pub fn stopped_after(removed: u64, error: Error) -> Error {
    match removed {
        0 => error,
        _ => {
            partly_done(format!("it stopped after removing {removed} rows, and is safe to call again"), error)
        }
    }
}

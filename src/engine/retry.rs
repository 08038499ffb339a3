use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::Settings;
use crate::contract::{Error, Result};

/// Bounded, jittered back-off.
#[derive(Default)]
pub(crate) struct Retry {
    pauses: u32,
}

impl Retry {
    const AFTER_DEADLOCKS: u32 = 12;
    /// Enough to get past connections that died while idle. An outage is the caller's to wait out.
    const AFTER_LOSSES: u32 = 3;

    /// Waits, if the failure is worth another try and there are tries left. Otherwise gives it back.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        let most = if error.is_deadlock() { Self::AFTER_DEADLOCKS } else { Self::AFTER_LOSSES };
        if !error.is_transient() || self.pauses >= most {
            return Err(error);
        }
        self.pause().await;
        Ok(())
    }

    /// Up to 2 ms at first, and up to twice as long each time, to at most 128 ms.
    pub async fn pause(&mut self) {
        self.pauses += 1;
        sleep(Duration::from_micros(fastrand::u64(..1000 << self.pauses.min(7)))).await;
    }
}

/// Waits in a queue for as long as the queue moves, which `moves` counts. `None` once it has stood
/// still for the lock timeout, or after the statement timeout in any case.
pub(super) async fn in_line<T>(
    turn: impl Future<Output = T>,
    moves: &AtomicU64,
    settings: &Settings,
) -> Option<T> {
    let (mut turn, started) = (pin!(turn), Instant::now());
    loop {
        let seen = moves.load(Relaxed);
        match timeout(settings.lock_timeout, &mut turn).await {
            Ok(reached) => return Some(reached),
            Err(_) if moves.load(Relaxed) != seen && started.elapsed() < settings.statement_timeout => {}
            Err(_) => return None,
        }
    }
}

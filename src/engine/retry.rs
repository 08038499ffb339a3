use std::time::Duration;

use tokio::time::sleep;

use super::Deadline;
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

    /// As [`after`](Self::after), for a call that has a deadline.
    pub async fn within(&mut self, deadline: &mut Deadline, error: Error) -> Result<()> {
        if deadline.has_passed() {
            return Err(error);
        }
        *deadline = deadline.renewed();
        self.after(error).await
    }

    /// Up to 2 ms at first, and up to twice as long each time, to at most 128 ms.
    pub async fn pause(&mut self) {
        self.pauses += 1;
        sleep(Duration::from_micros(fastrand::u64(..1000 << self.pauses.min(7)))).await;
    }
}

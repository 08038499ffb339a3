use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Deadline;
use crate::contract::{Error, Result};

/// A missing row cannot be locked, so another writer may insert it first. A call starts over so many times for that.
pub const RACES: usize = 20;

/// Bounded, jittered back-off.
#[derive(Default)]
pub struct Retry {
    pauses: u32,
    /// When the attempt after the last failure began.
    resumed: Option<Instant>,
}

impl Retry {
    const AFTER_DEADLOCKS: u32 = 12;
    /// Enough to get past connections that died while idle. An outage is the caller's to wait out.
    pub const AFTER_LOSSES: u32 = 3;
    const LONGEST_ABSENCE: Duration = Duration::from_secs(4);

    /// Waits, if the failure is worth another try and there are tries left. Otherwise gives it back.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        let most = if error.is_deadlock() { Self::AFTER_DEADLOCKS } else { Self::AFTER_LOSSES };
        if !error.is_transient() || self.pauses >= most {
            return Err(error);
        }
        if let Some(resumed) = self.resumed.filter(|_| error.is_deadlock()) {
            self.stay_away(resumed.elapsed()).await;
        }
        self.pause().await;
        self.resumed = Some(Instant::now());
        Ok(())
    }

    /// After repeated deadlocks. PostgreSQL takes a second to find each, and victims that are back
    /// sooner close a new cycle before the others are through.
    async fn stay_away(&self, last_attempt: Duration) {
        let longest = (last_attempt * 2 * self.pauses).min(Self::LONGEST_ABSENCE);
        sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }

    /// As [`after`](Self::after), for a call that has a deadline.
    pub async fn within(&mut self, deadline: &mut Deadline, error: Error) -> Result<()> {
        if deadline.has_passed() {
            return Err(error);
        }
        deadline.at_most(self.after(error)).await.transpose()?;
        *deadline = deadline.renewed();
        Ok(())
    }

    /// Up to 2 ms at first, and up to twice as long each time, to at most 128 ms.
    pub async fn pause(&mut self) {
        self.pauses += 1;
        sleep(Duration::from_micros(fastrand::u64(..1000 << self.pauses.min(7)))).await;
    }
}

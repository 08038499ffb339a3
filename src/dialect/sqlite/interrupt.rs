//! Stopping a statement that runs on the driver's thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use sqlx::sqlite::SqliteConnection;

use crate::contract::Result;
use crate::dialect::Cancel;
use crate::dialect::driver::driver_error;

/// How many of its instructions SQLite runs between looks at the flag.
const INSTRUCTIONS: i32 = 10_000;

#[derive(Default)]
pub struct Interrupt(AtomicBool);

impl Interrupt {
    pub async fn install(connection: &mut SqliteConnection) -> Result<Arc<Self>> {
        let interrupt = Arc::new(Self::default());
        let seen = interrupt.clone();
        connection
            .lock_handle()
            .await
            .map_err(driver_error)?
            .set_progress_handler(INSTRUCTIONS, move || !seen.is_set());
        Ok(interrupt)
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

#[async_trait]
impl Cancel for Interrupt {
    async fn cancel(&self, _: &str) {
        self.0.store(true, Relaxed);
    }
}

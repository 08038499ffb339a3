use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::locked;

/// How long another program's change to a table can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(30);

/// Something that was read from the database's catalog.
pub struct Cached<T>(Mutex<Option<(Arc<T>, Instant)>>);

impl<T> Cached<T> {
    pub fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn get(&self) -> Option<Arc<T>> {
        locked(&self.0).as_ref().filter(|(_, read)| read.elapsed() < LIFETIME).map(|(value, _)| value.clone())
    }

    pub fn set(&self, value: T) -> Arc<T> {
        locked(&self.0).insert((Arc::new(value), Instant::now())).0.clone()
    }

    pub fn clear(&self) {
        *locked(&self.0) = None;
    }
}

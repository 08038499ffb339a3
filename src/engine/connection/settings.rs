use std::time::Duration;

/// The parts of a `Config` that the engine acts on.
#[derive(Clone, Copy)]
pub struct Settings {
    pub connections: u32,
    pub lock_timeout: Duration,
    pub connect_timeout: Duration,
    pub statement_timeout: Duration,
    pub poll_interval: Duration,
    pub share: bool,
}

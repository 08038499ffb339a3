//! Which tokio runtime a store's connections and tasks belong to.
//!
//! A socket works only while the runtime that opened it runs, and a task ends with its runtime. So a
//! store that is used from a second runtime moves to one that never stops.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::runtime::{Builder, Handle, Id};
use tokio::task::JoinHandle;

/// One thread for the whole process. `None` if the system would not give it.
static BACKGROUND: LazyLock<Option<Handle>> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().ok()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("sixfold".into()).spawn(run).ok()?;
    Some(handle)
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runtime {
    /// The one that opened the store, which so far is every caller's.
    First,
    Background,
}

pub struct Runtimes {
    first: Id,
    has_seen_another: AtomicBool,
}

impl Runtimes {
    pub fn new() -> Self {
        Self { first: Handle::current().id(), has_seen_another: false.into() }
    }

    /// The one whose connections and tasks the present caller may rely on.
    pub fn current(&self) -> Runtime {
        if self.has_seen_another.load(Relaxed) {
            return Runtime::Background;
        }
        if Handle::try_current().is_ok_and(|runtime| runtime.id() == self.first) {
            return Runtime::First;
        }
        self.has_seen_another.store(true, Relaxed);
        Runtime::Background
    }
}

impl Runtime {
    pub fn spawn<T: Send + 'static>(self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        match (self == Self::Background).then(|| BACKGROUND.as_ref()).flatten() {
            Some(background) => background.spawn(task),
            None => tokio::spawn(task),
        }
    }

    /// A value may be dropped outside any runtime. The task is then dropped too.
    pub fn spawn_from_drop<T: Send + 'static>(self, task: impl Future<Output = T> + Send + 'static) {
        if Handle::try_current().is_ok() {
            self.spawn(task);
        }
    }
}

//! Which tokio runtime a store's connections and tasks belong to.
//!
//! A socket works only while the runtime that opened it runs, and a task ends with its runtime. So a
//! store that is used from a second runtime moves to one that never stops.

use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use tokio::runtime::{Builder, Handle, Id};
use tokio::task::{JoinHandle, unconstrained};
use tracing::Instrument;
use tracing::instrument::WithSubscriber;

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

pub enum Started<T> {
    Done(T),
    Running(JoinHandle<T>),
}

impl<T> Started<T> {
    /// `None` if its runtime shut down first. A panic in it is passed on.
    pub async fn output(self) -> Option<T> {
        match self {
            Self::Done(output) => Some(output),
            Self::Running(task) => match task.await {
                Ok(output) => Some(output),
                Err(error) => error.try_into_panic().map_or(None, |panic| resume_unwind(panic)),
            },
        }
    }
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
    pub const ALL: [Self; 2] = [Self::First, Self::Background];

    pub fn spawn<T: Send + 'static>(self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        match self.background() {
            Some(background) => background.spawn(task),
            None => tokio::spawn(task),
        }
    }

    /// Takes `work` as far as it goes without waiting, and leaves the rest to a task. So calls reach each
    /// queue in the order that they were made, and none depends on being polled again.
    pub fn start<T: Send + 'static>(self, work: impl Future<Output = T> + Send + 'static) -> Started<T> {
        let mut work = Box::pin(work);
        // Its timers must be those of the runtime that will go on with it.
        let _entered = self.background().map(Handle::enter);
        match pin!(unconstrained(&mut work)).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(output) => Started::Done(output),
            Poll::Pending => Started::Running(self.spawn(work.in_current_span().with_current_subscriber())),
        }
    }

    fn background(self) -> Option<&'static Handle> {
        (self == Self::Background).then(|| BACKGROUND.as_ref()).flatten()
    }

    /// A value may be dropped outside any runtime. The task is then dropped too.
    pub fn spawn_from_drop<T: Send + 'static>(self, task: impl Future<Output = T> + Send + 'static) {
        if self.background().is_some() || Handle::try_current().is_ok() {
            self.spawn(task);
        }
    }
}

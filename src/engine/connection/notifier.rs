//! Telling those who wait that a table has changed. A notification may be lost, so they also poll.
//!
//! Other processes are told after the commit, not in it: on PostgreSQL, transactions that `NOTIFY`
//! commit one at a time.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::pool::Pool;
use super::session::AfterCommit;
use super::{Deadline, Runtime, Session, Settings, locked};
use crate::contract::Result;
use crate::dialect::{Dialect, Listener, Statement};

/// A busy table would otherwise keep a connection at it.
const BETWEEN_ANNOUNCEMENTS: Duration = Duration::from_millis(1);

pub struct Notifier {
    pool: Arc<Pool>,
    dialect: Arc<dyn Dialect>,
    topics: Mutex<HashMap<String, Arc<Topic>>>,
    /// `None` where the database cannot tell us of changes.
    listener: Option<Arc<dyn Listener>>,
    listening: Mutex<Weak<Listening>>,
}

/// The notifications about one table.
pub struct Topic {
    /// How many there have been.
    count: watch::Sender<u64>,
    notifier: Weak<Notifier>,
    /// What tells other processes, where the database can.
    announcement: Option<Statement>,
    /// Commits that they have not been told of. While there are any, a task is at it. One count for each runtime.
    unannounced: [AtomicUsize; 2],
    has_committed: AtomicBool,
}

/// One who waits for a topic's notifications.
pub struct Subscription {
    count: watch::Receiver<u64>,
    _listening: Option<Arc<Listening>>,
}

/// The task that hears other processes, for as long as there is a subscription.
struct Listening {
    task: AbortHandle,
    runtime: Runtime,
}

impl Notifier {
    pub fn new(
        pool: &Arc<Pool>,
        dialect: Arc<dyn Dialect>,
        listener: Option<Arc<dyn Listener>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            dialect,
            topics: Mutex::default(),
            listener,
            listening: Mutex::default(),
        })
    }

    pub fn topic(self: &Arc<Self>, table: &str) -> Arc<Topic> {
        let new = || {
            Arc::new(Topic {
                count: watch::Sender::new(0),
                notifier: Arc::downgrade(self),
                announcement: self.dialect.announce(table),
                unannounced: Default::default(),
                has_committed: false.into(),
            })
        };
        locked(&self.topics).entry(table.to_owned()).or_insert_with(new).clone()
    }

    pub fn subscribe(self: &Arc<Self>, topic: &Topic) -> Subscription {
        Subscription { count: topic.count.subscribe(), _listening: self.listen() }
    }

    fn listen(self: &Arc<Self>) -> Option<Arc<Listening>> {
        let listener = self.listener.clone()?;
        let runtime = self.pool.runtimes.current();
        let mut current = locked(&self.listening);
        if let Some(listening) = current.upgrade().filter(|listening| listening.runtime == runtime) {
            return Some(listening);
        }
        let task = runtime.spawn(pass_on(listener, Arc::downgrade(self), self.pool.settings)).abort_handle();
        let listening = Arc::new(Listening { task, runtime });
        *current = Arc::downgrade(&listening);
        Some(listening)
    }

    async fn send(&self, statement: Statement) -> Result<()> {
        let deadline = Deadline::new(&self.pool.settings);
        let mut session =
            Session::check_out(self.pool.reserve(deadline).await?, self.dialect.clone(), deadline).await?;
        session.send(statement).await.map(drop)
    }

    fn notify_all(&self) {
        locked(&self.topics).values().for_each(|topic| topic.notify());
    }

    /// Subscribers find the store closed at once, rather than at their next poll.
    pub fn close(&self) {
        if let Some(listening) = locked(&self.listening).upgrade() {
            listening.task.abort();
        }
        self.notify_all();
    }
}

/// Notifies each topic that another process announces.
async fn pass_on(listener: Arc<dyn Listener>, notifier: Weak<Notifier>, settings: Settings) {
    loop {
        if let Ok(mut tables) = listener.listen().await {
            // For whatever was announced while we were not listening.
            notifier.upgrade().inspect(|notifier| notifier.notify_all());
            // A connection that has died in silence is like one with nothing to say, so both are replaced.
            while let Ok(Some(table)) = timeout(settings.statement_timeout, tables.next()).await {
                let Some(notifier) = notifier.upgrade() else { return };
                locked(&notifier.topics).get(&table).inspect(|topic| topic.notify());
            }
        }
        sleep(settings.poll_interval.min(settings.lock_timeout) / 4).await;
    }
}

impl Topic {
    /// Whether this store has committed a change since the last time that this was asked.
    pub fn take_commit(&self) -> bool {
        self.has_committed.swap(false, SeqCst)
    }

    fn notify(&self) {
        self.count.send_modify(|count| *count += 1);
    }

    /// One announcement serves for all the commits before it.
    async fn announce(self: Arc<Self>, runtime: Runtime) {
        let unannounced = &self.unannounced[runtime as usize];
        loop {
            let commits = unannounced.load(SeqCst);
            if let (Some(notifier), Some(announcement)) = (self.notifier.upgrade(), &self.announcement) {
                let _ = notifier.send(announcement.clone()).await;
            }
            sleep(BETWEEN_ANNOUNCEMENTS).await;
            if unannounced.fetch_sub(commits, SeqCst) == commits {
                return;
            }
        }
    }
}

impl AfterCommit for Topic {
    fn committed(self: Arc<Self>) {
        self.has_committed.store(true, SeqCst);
        self.notify();
        let Some(notifier) = self.announcement.as_ref().and_then(|_| self.notifier.upgrade()) else { return };
        let runtime = notifier.pool.runtimes.current();
        if self.unannounced[runtime as usize].fetch_add(1, SeqCst) == 0 {
            runtime.spawn(self.announce(runtime));
        }
    }
}

impl Subscription {
    /// How many notifications there have been.
    pub fn count(&self) -> u64 {
        *self.count.borrow()
    }

    /// Waits until there have been more than so many.
    pub async fn after(&mut self, seen: u64) {
        // The sender lives as long as the store.
        let _ = self.count.wait_for(|count| *count > seen).await;
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.task.abort();
    }
}

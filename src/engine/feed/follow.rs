//! Following a feed. One store's followers share their reads, so a thousand cost the database what one does.
//! Those reads have every tenant's changes, and each follower picks out its own.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::time::{Instant, timeout_at};

use super::changes::{self, ChangePage};
use super::query;
use crate::contract::{Position, Result, Row};
use crate::dialect::Role;
use crate::engine::connection::{Runtime, Subscription, Unsettled, locked};
use crate::engine::entity::Call;
use crate::engine::sql::BYTES_AT_ONCE;
use crate::feed::Change;

/// A follower's shortest pause is the longest one divided by this.
const BRISK: u32 = 64;
/// Between those, a pause is the time that the feed has been quiet divided by this.
const BACK_OFF: u32 = 4;
/// How many finished reads are kept for followers who are a little behind.
const KEPT_READS: usize = 256;

/// One entity's latest reads, for as long as it has followers.
#[derive(Default)]
pub struct Followers(Mutex<Weak<Mutex<RecentReads>>>);

#[derive(Default)]
struct RecentReads {
    /// The oldest first.
    latest: VecDeque<Read>,
    count: u64,
}

#[derive(Clone)]
struct Read {
    /// Its place among all the reads.
    number: u64,
    after: Position,
    began: Moment,
    runtime: Runtime,
    page: Shared<BoxFuture<'static, Result<Arc<ChangePage>>>>,
}

#[derive(Clone, Copy)]
struct Moment {
    at: Instant,
    /// How many notifications there had been.
    notifications: u64,
}

pub struct Follower {
    call: Call,
    reads: Arc<Mutex<RecentReads>>,
    subscription: Subscription,
    after: Position,
    /// It takes only reads with a greater number, which began after it did and after the last that it took.
    last_read: u64,
    /// When the read began that showed it to be at the end, or that failed.
    paused_at: Option<Moment>,
    /// When it last had a change or a notification.
    quiet_since: Instant,
}

impl Followers {
    pub fn add(&self, call: &Call, after: Position) -> Result<Follower> {
        let subscription = call.scope.connections.notifier.subscribe(&query::tables(call.entity())?.topic);
        let mut shared = locked(&self.0);
        let reads = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&reads);
        let last_read = locked(&reads).count;
        Ok(Follower {
            call: call.clone(),
            reads,
            subscription,
            after,
            last_read,
            paused_at: None,
            quiet_since: Instant::now(),
        })
    }
}

impl Follower {
    /// If the last read gave all that there was, waits for a notification since, or until it is time to poll.
    pub async fn pause(&mut self) {
        let Some(since) = self.paused_at else { return };
        let longest = self.call.scope.connections.settings.poll_interval;
        let poll_at = since.at + (self.quiet_since.elapsed() / BACK_OFF).clamp(longest / BRISK, longest);
        if timeout_at(poll_at, self.subscription.after(since.notifications)).await.is_ok() {
            self.quiet_since = Instant::now();
        }
    }

    /// The next changes. There may be none.
    pub async fn read(&mut self) -> Result<Vec<Change<Row>>> {
        let read = self.share_read();
        let page = read.page.await;
        self.last_read = read.number;
        // After a failure it pauses from now, since the read itself may have taken long.
        self.paused_at = Some(Moment { at: Instant::now(), ..read.began });
        let page = page?;
        self.paused_at = page.is_last.then_some(read.began);

        let changes = &page.changes[page.changes.partition_point(|change| change.position <= self.after)..];
        if let Some(last) = changes.last() {
            self.after = last.position;
            // Changes tend to come together, so polling is brisk again after one.
            self.quiet_since = Instant::now();
        }
        Ok(changes.iter().filter(|change| self.call.visible.owns(&change.value)).cloned().collect())
    }

    /// A read that serves this follower, begun now if there is none.
    fn share_read(&self) -> Read {
        let runtime = self.call.scope.connections.runtimes.current();
        let mut reads = locked(&self.reads);
        let is_usable = |read: &&Read| {
            read.number > self.last_read && read.runtime == runtime && read.goes_on_from(self.after)
        };
        if let Some(read) = reads.latest.iter().rev().find(is_usable) {
            return read.clone();
        }
        reads.count += 1;
        let began = Moment { at: Instant::now(), notifications: self.subscription.count() };
        let page = start(self.call.unrestricted().into_owned(), self.after).boxed().shared();
        let read = Read { number: reads.count, after: self.after, began, runtime, page };
        reads.add(read.clone());
        read
    }
}

/// The read's task ends when the last of those who share it is dropped.
async fn start(call: Call, after: Position) -> Result<Arc<ChangePage>> {
    call.spawn(Role::Read, Unsettled::default(), |call| async move {
        changes::for_follower(&call, after).await.map(Arc::new)
    })
    .await
}

impl Read {
    /// `None` while it is under way.
    fn page(&self) -> Option<&Result<Arc<ChangePage>>> {
        self.page.peek()
    }

    fn last_position(&self) -> Option<Position> {
        Some(self.page()?.as_ref().ok()?.changes.last()?.position)
    }

    /// Whether it tells what comes after this position.
    fn goes_on_from(&self, position: Position) -> bool {
        self.after == position || (self.after < position && self.last_position() > Some(position))
    }

    fn bytes(&self) -> usize {
        self.page().and_then(|page| page.as_ref().ok()).map_or(0, |page| page.bytes)
    }
}

impl RecentReads {
    fn add(&mut self, read: Read) {
        // One that found nothing, or failed, is outdone by a later one from the same position.
        self.latest.retain(|earlier| earlier.after != read.after || earlier.last_position().is_some());
        let mut bytes: usize = self.latest.iter().map(Read::bytes).sum();
        while let Some(oldest) = (bytes > BYTES_AT_ONCE || self.latest.len() >= KEPT_READS)
            .then(|| self.latest.pop_front())
            .flatten()
        {
            bytes = bytes.saturating_sub(oldest.bytes());
        }
        self.latest.push_back(read);
    }
}

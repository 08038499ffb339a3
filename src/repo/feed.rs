use std::ops::RangeInclusive;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::Repo;
use crate::contract::{Listing, Page, Position, Result};
use crate::engine::connection::Subscription;
use crate::feed::{Change, FeedRepository};
use crate::table::category::{Fed, Stateful};

/// A follower's first pause is the longest one divided by this.
const BACK_OFF: u32 = 64;
/// How often in a row a follower may find the database read-only, and try again.
const READ_ONLY_TRIES: u32 = 3;

#[async_trait]
impl<T: Fed> FeedRepository<T> for Repo<T> {
    async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<T>>> {
        self.outside().read("changes", after, limit).await
    }

    fn follow(&self, after: Position) -> BoxStream<'static, Result<Change<T>>> {
        let start = Follower {
            repo: self.outside(),
            after,
            subscription: None,
            seen: 0,
            divisor: BACK_OFF,
            caught_up: false,
        };
        let pages = stream::try_unfold(start, |mut follower| async move {
            Result::<_>::Ok(Some((stream::iter(follower.next().await?).map(Ok), follower)))
        });
        pages.try_flatten().boxed()
    }

    async fn history(&self, id: &T::Id, page: Page) -> Result<Listing<Change<T>>> {
        let repo = self.outside();
        let history = async {
            repo.repository
                .history(T::id_to_key(id), page)
                .await?
                .try_map(|change| change.try_map(T::from_row))
        };
        repo.call("history", history).await
    }

    async fn feed_span(&self) -> Result<RangeInclusive<Position>> {
        let repo = self.outside();
        repo.call("feed_span", repo.repository.feed_span()).await
    }

    async fn position_at(&self, time: DateTime<Utc>) -> Result<Position> {
        let repo = self.outside();
        repo.call("position_at", repo.repository.position_at(time)).await
    }

    async fn trim_feed(&self, through: Position) -> Result<u64> {
        self.call("trim_feed", self.repository.trim_feed(through)).await
    }
}

impl<T: Fed> Repo<T> {
    fn outside(&self) -> Self {
        Self { repository: self.repository.outside(), entity: self.entity }
    }

    async fn read(&self, operation: &'static str, after: Position, limit: u64) -> Result<Vec<Change<T>>> {
        let typed = |change: Change<_>| change.try_map(T::from_row);
        self.call(operation, async {
            self.repository.changes(after, limit).await?.into_iter().map(typed).collect()
        })
        .await
    }
}

struct Follower<T> {
    repo: Repo<T>,
    after: Position,
    /// Made on the first poll, when there is sure to be a runtime.
    subscription: Option<Subscription>,
    seen: u64,
    divisor: u32,
    caught_up: bool,
}

impl<T: Fed> Follower<T> {
    /// At least one change.
    async fn next(&mut self) -> Result<Vec<Change<T>>> {
        let repository = &self.repo.repository;
        let subscription = self.subscription.get_or_insert_with(|| repository.subscribe());
        let mut refusals = 0;
        loop {
            if self.caught_up {
                let pause = repository.engine.connections().settings.poll_interval / self.divisor;
                let is_notified = tokio::time::timeout(pause, subscription.after(self.seen)).await.is_ok();
                self.divisor = if is_notified { BACK_OFF } else { Ord::max(self.divisor / 2, 1) };
            }
            self.seen = subscription.count();
            let read = async {
                let page = repository.follow_page(self.after).await?;
                let changes = page.changes.into_iter().map(|change| change.try_map(T::from_row));
                Ok((changes.collect::<Result<Vec<_>>>()?, page.is_last))
            };
            let (changes, is_last) = match self.repo.call("follow", read).await {
                // Each try is on a new connection, which after a failover finds the host that takes writes.
                Err(error) if error.is_read_only() && refusals == READ_ONLY_TRIES => return Err(error),
                // If it is unknown whether positions were given, the next read will show.
                Err(error) if error.is_retryable() || error.kind() == crate::ErrorKind::OutcomeUnknown => {
                    refusals = if error.is_read_only() { refusals + 1 } else { 0 };
                    tracing::warn!(target: "sixfold", %error, "a follower will try again");
                    (Vec::new(), true)
                }
                changes => changes?,
            };
            self.caught_up = is_last;
            if let Some(last) = changes.last() {
                self.after = last.position;
                self.divisor = BACK_OFF;
                return Ok(changes);
            }
        }
    }
}

impl<T: Stateful> Change<T> {
    /// For a transition, the states before and after.
    pub fn transition(&self) -> Option<(T::State, T::State)> {
        let (from, to) = self.states.clone()?;
        T::state_from_value(from).zip(T::state_from_value(to))
    }
}

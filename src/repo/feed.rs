use std::ops::RangeInclusive;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::Repo;
use crate::contract::{ErrorKind, Listing, Page, Position, Result, Row};
use crate::engine::Follower;
use crate::feed::{Change, FeedRepository};
use crate::table::category::{Fed, Stateful};

/// How often in a row a follower may find the database read-only, and try again.
const READ_ONLY_TRIES: u32 = 3;

#[async_trait]
impl<T: Fed> FeedRepository<T> for Repo<T> {
    async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<T>>> {
        let repo = self.outside();
        repo.call("changes", async { typed(repo.repository.changes(after, limit).await?) }).await
    }

    fn follow(&self, after: Position) -> BoxStream<'static, Result<Change<T>>> {
        // The follower is made on the first poll, when there is sure to be a runtime.
        let pages = stream::try_unfold((self.outside(), None), move |(repo, follower)| async move {
            let mut follower = follower.map_or_else(|| repo.repository.follow(after), Ok)?;
            let changes = repo.next_changes(&mut follower).await?;
            Result::<_>::Ok(Some((stream::iter(changes).map(Ok), (repo, Some(follower)))))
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

    /// At least one.
    async fn next_changes(&self, follower: &mut Follower) -> Result<Vec<Change<T>>> {
        let mut refusals = 0;
        loop {
            follower.pause().await;
            match self.call("follow", async { typed(follower.read().await?) }).await {
                Ok(changes) if changes.is_empty() => refusals = 0,
                // Each try is on a new connection, which after a failover finds the host that takes writes.
                Err(error) if error.is_read_only() && refusals == READ_ONLY_TRIES => return Err(error),
                // If it is unknown whether positions were given, the next read will show.
                Err(error) if error.is_retryable() || error.kind() == ErrorKind::OutcomeUnknown => {
                    refusals = if error.is_read_only() { refusals + 1 } else { 0 };
                    tracing::warn!(target: "sixfold", %error, "a follower will try again");
                }
                result => return result,
            }
        }
    }
}

fn typed<T: Fed>(changes: Vec<Change<Row>>) -> Result<Vec<Change<T>>> {
    changes.into_iter().map(|change| change.try_map(T::from_row)).collect()
}

impl<T: Stateful> Change<T> {
    /// For a transition, the states before and after.
    pub fn transition(&self) -> Option<(T::State, T::State)> {
        let (from, to) = self.states.clone()?;
        T::state_from_value(from).zip(T::state_from_value(to))
    }
}

use std::ops::RangeInclusive;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures_util::stream::BoxStream;

use crate::contract::{Listing, Page, Position, Result, Value};
use crate::id_keyed::Keyed;

/// Every committed change to an entity, in one order. Derive it with `#[repository(feed)]`.
///
/// A change is recorded in the transaction that makes it, and takes its [`Position`] after that
/// commits. So positions have no gaps, a reader misses and repeats nothing however transactions
/// interleave, and one key's changes come in the order that they were made.
///
/// The feed holds only what is committed. Read through a transaction's repository, it still does.
///
/// # Errors
/// Reading from a position is `Trimmed` if changes after it are gone, and `Invalid` if the feed has
/// not reached it, as when it is another feed's.
#[async_trait]
pub trait FeedRepository<T: Keyed>: Send + Sync {
    /// Up to `limit` of the changes that follow a position. With fewer, it has caught up with
    /// everything that was committed before the call.
    ///
    /// To handle each change exactly once, store its position in the transaction that acts on it.
    ///
    /// # Errors
    /// `Invalid` for a limit of 0 or above 10,000.
    async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<T>>>;

    /// The changes that follow a position, and then each new one, without end.
    ///
    /// It waits out a database that is busy or cannot be reached, and goes on where it was. Any
    /// other error, such as `Trimmed`, `Closed` or a server that is read-only, is its last item.
    fn follow(&self, after: Position) -> BoxStream<'static, Result<Change<T>>>;

    /// The changes to one key that have not been trimmed, oldest first.
    ///
    /// # Errors
    /// `Invalid` for a [`Page`] that is out of bounds or has another listing's cursor.
    async fn history(&self, id: &T::Id, page: Page) -> Result<Listing<Change<T>>>;

    /// The positions that can be read from: the start gives all that is kept, and the end only what is yet to come.
    ///
    /// # Errors
    /// Only those of [any call](crate::Repo#errors).
    async fn feed_span(&self) -> Result<RangeInclusive<Position>>;

    /// The position just before the first kept change that was made at or after `time`. If there is
    /// none, the end of the feed. It reads through the changes before that one.
    ///
    /// # Errors
    /// `Invalid` for a time outside the years 1000 to 9999.
    async fn position_at(&self, time: DateTime<Utc>) -> Result<Position>;

    /// Removes the changes up to and including a position, a step at a time, and returns how many.
    /// A reader at that position goes on unharmed.
    ///
    /// # Errors
    /// `Invalid` in a transaction, and for a position that the feed has not reached.
    async fn trim_feed(&self, through: Position) -> Result<u64>;
}

/// One entry of a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<T> {
    /// Its place in the feed, from which to read the next.
    pub position: Position,
    /// What happened.
    pub kind: ChangeKind,
    /// The entity as the change left it. For a deletion, as it last was.
    pub value: T,
    /// When it was made, by its writer's clock. Times need not rise with positions.
    pub at: DateTime<Utc>,
    /// For a transition, the states before and after, as stored. [`transition`](Self::transition) gives them typed.
    pub states: Option<(Value, Value)>,
}

/// What a [`Change`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// The key had no row, and now has. Appending is this, and so is publishing an id with no current value.
    Created,
    /// The row was written, whether or not a value differs.
    Updated,
    /// A transition was applied, or another write changed the state.
    Transitioned,
    /// The row was deleted, purged or retracted.
    Deleted,
}

impl ChangeKind {
    const ALL: [Self; 4] = [Self::Created, Self::Updated, Self::Transitioned, Self::Deleted];

    /// Its name in lower case, which is also how it is stored.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Created => "created",
            Self::Updated => "updated",
            Self::Transitioned => "transitioned",
            Self::Deleted => "deleted",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == name)
    }
}

impl<T> Change<T> {
    /// A change with no [`states`](Self::states), for a hand-written feed.
    pub fn new(position: Position, kind: ChangeKind, value: T, at: DateTime<Utc>) -> Self {
        Self { position, kind, value, at, states: None }
    }

    /// The same change with its value converted.
    ///
    /// # Errors
    /// That of `convert`.
    pub fn try_map<U>(self, convert: impl FnOnce(T) -> Result<U>) -> Result<Change<U>> {
        let Self { position, kind, value, at, states } = self;
        Ok(Change { position, kind, value: convert(value)?, at, states })
    }
}

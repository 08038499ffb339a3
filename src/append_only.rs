use async_trait::async_trait;
use chrono::{DateTime, Utc};

use crate::contract::Result;
use crate::filtered_query::{Filterable, FilteredQueryRepository};

/// Events that are added and, in time, purged, but never changed.
///
/// Derive it with `#[repository(append_only)]` and mark the event time `#[repository(time)]`.
/// Queries give the newest first, and events of the same time by key, descending.
#[async_trait]
pub trait AppendOnlyRepository<T: Filterable>: FilteredQueryRepository<T> {
    /// Adds the event and returns it as stored, with a generated key of 0 filled in.
    ///
    /// # Errors
    /// `Duplicate` when its key or a unique value is taken; the earlier event stays as it was.
    /// `ForeignKey` and `Invalid` as for [`save`](crate::IdKeyedRepository::save).
    async fn append(&self, event: &T) -> Result<T>;

    /// Removes the events strictly older than `threshold` and returns how many.
    ///
    /// Outside a transaction a large purge commits in steps, so that writers get their turn. If a
    /// later step fails, the error is `OutcomeUnknown`: the steps before stay done, and it is safe to call again.
    ///
    /// # Errors
    /// `Invalid` for a time outside the years 1000 to 9999. `ForeignKey` while a row refers to one of the events.
    async fn purge_before(&self, threshold: DateTime<Utc>) -> Result<u64>;
}

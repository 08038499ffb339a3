use async_trait::async_trait;
use chrono::{DateTime, Utc};

use super::Repo;
use super::filtered_query::select;
use crate::append_only::AppendOnlyRepository;
use crate::contract::Result;
use crate::engine::Put;
use crate::table::Record;
use crate::table::category::AppendOnly;

#[async_trait]
impl<T: AppendOnly> AppendOnlyRepository<T> for Repo<T> {
    async fn append(&self, event: &T) -> Result<T> {
        self.call("append", self.store(Put::Create, event)).await
    }

    async fn purge_before(&self, threshold: DateTime<Utc>) -> Result<u64> {
        self.call("purge_before", async { self.repository.purge(T::table().older_than(threshold)?).await })
            .await
    }
}

/// For append-only entities.
impl<T: Record> Repo<T> {
    /// Appends all of the events or none. Generated keys rise in the order given.
    ///
    /// # Errors
    /// As [`append`](AppendOnlyRepository::append); a key that comes twice is `Duplicate`.
    pub async fn append_many(&self, events: &[T]) -> Result<()>
    where
        T: AppendOnly,
    {
        self.call("append_many", self.store_many(Put::Create, events)).await
    }

    /// Removes the matching events and returns how many, in steps as
    /// [`purge_before`](AppendOnlyRepository::purge_before) does.
    pub async fn purge_where(&self, filter: &T::Filter) -> Result<u64>
    where
        T: AppendOnly,
    {
        self.call("purge_where", async { self.repository.purge(select::<T>(filter)?).await }).await
    }
}

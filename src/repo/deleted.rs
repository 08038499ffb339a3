use chrono::{DateTime, Utc};

use super::Repo;
use crate::contract::Result;
use crate::engine::Intent;
use crate::table::category::{IdKeyed, SoftDeleted};

/// For entities with a `deleted` field.
impl<T: SoftDeleted> Repo<T> {
    /// The same repository, whose reads see deleted rows too. To its writes they are still missing.
    #[must_use]
    pub fn with_deleted(&self) -> Self {
        Self { repository: self.repository.with_deleted(), entity: self.entity }
    }

    /// Brings a deleted entity back, and raises any version. A feed says `Created`. False if no deleted entity has the key.
    ///
    /// # Errors
    /// `Duplicate` if another has taken one of its unique values meanwhile.
    pub async fn restore(&self, id: &T::Id) -> Result<bool>
    where
        T: IdKeyed,
    {
        Ok(self.call("restore", self.write(T::id_to_key(id), Intent::Restore)).await?.is_applied())
    }

    /// Removes for good the entities that were deleted before a time, which frees their keys, and returns how many.
    /// Outside a transaction it commits in steps, so that other writers get their turns.
    ///
    /// # Errors
    /// `ForeignKey` while another row refers to one of them. `Invalid` for a time outside the years 1000 to 9999.
    pub async fn purge_deleted(&self, before: DateTime<Utc>) -> Result<u64>
    where
        T: IdKeyed,
    {
        let purge = async { self.repository.purge_deleted(T::table().deleted_before(before)?).await };
        self.call("purge_deleted", purge).await
    }
}

use async_trait::async_trait;

use super::Repo;
use crate::contract::{Listing, Page, Result, Update};
use crate::engine::{Intent, Put};
use crate::id_keyed::IdKeyedRepository;
use crate::table::category::IdKeyed;
use crate::table::convert::to_value;
use crate::table::{Field, Numeric, Record, Selection};

/// A checked update, in any state.
pub(super) fn patch<T: IdKeyed>(update: T::Patch, fetch: bool) -> Result<Intent> {
    Ok(Intent::update(None, T::table().check_update(update.into_changes())?, fetch))
}

#[async_trait]
impl<T: IdKeyed> IdKeyedRepository<T> for Repo<T> {
    async fn save(&self, entity: &T) -> Result<T> {
        self.call("save", self.store(Put::Save, entity)).await
    }

    async fn get(&self, id: &T::Id) -> Result<Option<T>> {
        self.call("get", self.fetch(T::id_to_key(id))).await
    }

    async fn delete(&self, id: &T::Id) -> Result<bool> {
        Ok(self.call("delete", self.write(T::id_to_key(id), Intent::Delete)).await?.is_applied())
    }

    async fn list_items(&self, page: Page) -> Result<Listing<T>> {
        let everything = Selection::new(Vec::new(), T::table().key_order());
        self.call("list_items", async { self.repository.page(everything, page).await?.try_map(T::from_row) })
            .await
    }
}

/// For id-keyed and stateful entities.
impl<T: Record> Repo<T> {
    /// Inserts the entity and returns it as stored. A generated key of 0 is replaced by a new one,
    /// which is never one that a row already has.
    ///
    /// # Errors
    /// `Duplicate` when its key or a unique value is taken.
    pub async fn create(&self, entity: &T) -> Result<T>
    where
        T: IdKeyed,
    {
        self.call("create", self.store(Put::Create, entity)).await
    }

    /// Inserts the entity unless its key is taken. True for exactly one of any racing callers.
    ///
    /// # Errors
    /// `Duplicate` when the key is free but a unique value is taken.
    pub async fn create_if_absent(&self, entity: &T) -> Result<bool>
    where
        T: IdKeyed,
    {
        Ok(self
            .call("create_if_absent", self.repository.put(Put::IfAbsent, entity.to_row()))
            .await?
            .is_some())
    }

    /// Replaces the entity if it exists, and then gives true, even when no value changes.
    ///
    /// # Errors
    /// As [`save`](IdKeyedRepository::save).
    pub async fn update_if_exists(&self, entity: &T) -> Result<bool>
    where
        T: IdKeyed,
    {
        Ok(self
            .call("update_if_exists", self.repository.put(Put::IfExists, entity.to_row()))
            .await?
            .is_some())
    }

    /// Sets the fields that `update` names, and raises any version. True if the entity exists.
    ///
    /// # Errors
    /// As [`save`](IdKeyedRepository::save), except that no version is compared.
    pub async fn update(&self, id: &T::Id, update: T::Patch) -> Result<bool>
    where
        T: IdKeyed,
    {
        let apply = async { self.write(T::id_to_key(id), patch::<T>(update, false)?).await };
        Ok(self.call("update", apply).await?.is_applied())
    }

    /// As [`update`](Self::update), but it gives the entity as that same step left it. `None` if it does not exist.
    pub async fn update_returning(&self, id: &T::Id, update: T::Patch) -> Result<Option<T>>
    where
        T: IdKeyed,
    {
        let apply = async {
            let answer = self.write(T::id_to_key(id), patch::<T>(update, true)?).await?;
            answer.applied().and_then(|outcome| outcome.row).map(T::from_row).transpose()
        };
        self.call("update_returning", apply).await
    }

    /// Saves all of the entities or none. If a key comes twice, its last value is the one saved.
    ///
    /// # Errors
    /// As [`save`](IdKeyedRepository::save) would give for the entities one by one, in this order.
    pub async fn save_many(&self, entities: &[T]) -> Result<()>
    where
        T: IdKeyed,
    {
        self.call("save_many", self.store_many(Put::Save, entities)).await
    }

    /// The entities with these keys, in the order asked, without repeats or missing ones.
    pub async fn get_many(&self, ids: &[T::Id]) -> Result<Vec<T>>
    where
        T: IdKeyed,
    {
        let fetch = async {
            T::table().check_batch(ids.len())?;
            self.repository
                .get_many(ids.iter().map(T::id_to_key).collect())
                .await?
                .into_iter()
                .map(T::from_row)
                .collect()
        };
        self.call("get_many", fetch).await
    }

    /// Adds `by`, which may be negative, to a field in one atomic step, and returns the entity as it
    /// then is. `None` if it does not exist. NULL counts as zero.
    ///
    /// # Errors
    /// `Invalid`, with the row unchanged, when the result does not fit the field, and for a key, a
    /// state or a version.
    pub async fn increment<V, N: Numeric>(
        &self,
        id: &T::Id,
        field: Field<T, V, N>,
        by: N::Total,
    ) -> Result<Option<T>>
    where
        T: IdKeyed,
    {
        let (table, column, by) = (T::table(), field.position, to_value(by));
        let add = async {
            table.check_increment(column, &by)?;
            let answer = self.write(T::id_to_key(id), Intent::Increment(column, by)).await?;
            answer.applied().and_then(|outcome| outcome.row).map(T::from_row).transpose()
        };
        self.call("increment", add).await
    }
}

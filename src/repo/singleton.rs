use std::fmt;

use async_trait::async_trait;

use super::Repo;
use crate::contract::{Result, Row};
use crate::engine::{Intent, Put};
use crate::singleton::SingletonRepository;
use crate::table::Record;
use crate::table::category::{IdKeyed, Singleton};

#[async_trait]
impl<T: Singleton> SingletonRepository<T> for Repo<T> {
    async fn get(&self) -> Result<Option<T>> {
        self.call("get", self.fetch(T::table().only_key().unwrap_or_default())).await
    }

    async fn upsert(&self, value: &T) -> Result<T> {
        self.call("upsert", self.store(Put::Save, value)).await
    }

    async fn delete(&self) -> Result<bool> {
        Ok(self
            .call("delete", self.write(T::table().only_key().unwrap_or_default(), Intent::Delete))
            .await?
            .is_applied())
    }
}

/// One key of an id-keyed entity, as a [`SingletonRepository`]. A value with another key is `Invalid`.
pub struct SingletonView<T> {
    repo: Repo<T>,
    key: Row,
}

impl<T: Record> Repo<T> {
    /// A view of the one row with this key.
    pub fn singleton(&self, id: T::Id) -> SingletonView<T>
    where
        T: IdKeyed,
    {
        SingletonView { repo: self.clone(), key: T::id_to_key(&id) }
    }
}

#[async_trait]
impl<T: IdKeyed> SingletonRepository<T> for SingletonView<T> {
    async fn get(&self) -> Result<Option<T>> {
        self.repo.call("get", self.repo.fetch(self.key.clone())).await
    }

    async fn upsert(&self, value: &T) -> Result<T> {
        let upsert = async {
            T::table().check_keyed_as(&value.to_row(), self.key.clone())?;
            self.repo.store(Put::Save, value).await
        };
        self.repo.call("upsert", upsert).await
    }

    async fn delete(&self) -> Result<bool> {
        Ok(self.repo.call("delete", self.repo.write(self.key.clone(), Intent::Delete)).await?.is_applied())
    }
}

impl<T> Clone for SingletonView<T> {
    fn clone(&self) -> Self {
        Self { repo: self.repo.clone(), key: self.key.clone() }
    }
}

impl<T: Record> fmt::Debug for SingletonView<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingletonView").field("repo", &self.repo).finish_non_exhaustive()
    }
}

use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::table::category::{
    AppendOnly, Filtered, IdKeyed, Mvcc, Singleton, SoftDeleted, Stateful, Tenanted,
};
use sixfold::{Action, Filter, Result, Update};

use crate::call::{Answer, Call, Move, Subject, Tenant, View};
use crate::model::Model;

/// A repository that keeps its entities in memory, for testing services without a database.
///
/// It implements the traits of `T`'s categories and passes the same suite as `Repo<T>`. Clones
/// share their contents. Nothing is durable, there are no transactions, and foreign keys are not checked.
/// It knows no other entity, so an `among` on one is `Invalid`.
///
/// As with a store, every call on an entity that has a `tenant` is `Invalid` until
/// [`for_tenant`](Self::for_tenant) or [`for_all_tenants`](Self::for_all_tenants) has chosen whose rows it sees.
pub struct Memory<T> {
    model: Arc<Mutex<Model>>,
    view: View,
    entity: PhantomData<fn() -> T>,
}

/// Makes a call, and takes its answer apart.
macro_rules! call {
    ($memory:ident, $operation:literal, $call:expr, $answer:pat => $result:expr) => {
        match $memory.apply($operation, &$call)? {
            $answer => $result,
            _ => unreachable!("the model gives each call one sort of answer"),
        }
    };
}

impl<T: Record> Memory<T> {
    /// An empty repository.
    pub fn new() -> Self {
        Self {
            model: Arc::new(Mutex::new(Model::new(T::table()))),
            view: View::default(),
            entity: PhantomData,
        }
    }

    /// A repository that already holds these entities, as a read-only one must. They have no MVCC history.
    /// They may be of any tenant, in any state or deleted, and they keep their stamps.
    ///
    /// # Errors
    /// Those of inserting them one by one.
    pub fn holding(entities: &[T]) -> Result<Self> {
        let memory = Self::new();
        let import = memory.in_view(View { tenant: Tenant::All, with_deleted: true, is_import: true });
        entities
            .iter()
            .try_for_each(|entity| import.apply("holding", &Call::Seed(entity.to_row())).map(drop))?;
        Ok(memory)
    }

    pub(crate) fn in_view(&self, view: View) -> Self {
        Self { view, ..self.clone() }
    }

    fn apply(&self, operation: &'static str, call: &Call) -> Result<Answer> {
        let mut model = self.model.lock().unwrap_or_else(PoisonError::into_inner);
        let answer = model.within(self.view.clone(), |model| model.apply(call));
        answer.map_err(|error| error.with_entity(T::table().entity).with_operation(operation))
    }

    fn entity(&self, operation: &'static str, call: &Call) -> Result<Option<T>> {
        let Answer::Entity(row) = self.apply(operation, call)? else { return Ok(None) };
        row.map(T::from_row).transpose()
    }
}

impl<T: Tenanted> Memory<T> {
    /// A repository of one tenant's entities, which shares its contents with this one.
    #[must_use]
    pub fn for_tenant(&self, tenant: impl Into<sea_orm::Value>) -> Self {
        let tenant = Tenant::One(sixfold::__derived::tenant(tenant.into()));
        self.in_view(View { tenant, ..self.view.clone() })
    }

    /// The same for every tenant's.
    #[must_use]
    pub fn for_all_tenants(&self) -> Self {
        self.in_view(View { tenant: Tenant::All, ..self.view.clone() })
    }
}

#[allow(clippy::unused_async, reason = "they stand in for the methods of `Repo`")]
impl<T: SoftDeleted> Memory<T> {
    /// A repository whose reads find deleted entities too. It shares its contents with this one.
    #[must_use]
    pub fn with_deleted(&self) -> Self {
        self.in_view(View { with_deleted: true, ..self.view.clone() })
    }

    /// Brings a deleted entity back. False if there is none with this key.
    ///
    /// # Errors
    /// `Duplicate` if one of its unique values has been taken since.
    pub async fn restore(&self, id: &T::Id) -> Result<bool>
    where
        T: IdKeyed,
    {
        call!(self, "restore", Call::Restore(T::id_to_key(id)), Answer::Flag(restored) => Ok(restored))
    }

    /// Removes for good the entities that were deleted strictly before a time, and counts them.
    ///
    /// # Errors
    /// `Invalid` outside the years 1000 to 9999.
    pub async fn purge_deleted(&self, before: DateTime<Utc>) -> Result<u64>
    where
        T: IdKeyed,
    {
        call!(self, "purge_deleted", Call::PurgeDeleted(before), Answer::Number(count) => Ok(count))
    }
}

/// A `Memory` under test, and the same as an implementation of the traits, which have no way to undo a deletion.
pub(crate) struct InMemory<T, S>(pub Memory<T>, pub S);

#[async_trait]
impl<T: Record, S: Subject> Subject for InMemory<T, S> {
    async fn call(&self, call: &Call) -> Result<Answer> {
        match call {
            Call::Restore(_) => self.0.apply("restore", call),
            Call::PurgeDeleted(_) => self.0.apply("purge_deleted", call),
            _ => self.1.call(call).await,
        }
    }
}

#[async_trait]
impl<T: Singleton> SingletonRepository<T> for Memory<T> {
    async fn get(&self) -> Result<Option<T>> {
        self.entity("get", &Call::Current)
    }

    async fn upsert(&self, value: &T) -> Result<T> {
        call!(self, "upsert", Call::Upsert(value.to_row()), Answer::Entity(Some(row)) => T::from_row(row))
    }

    async fn delete(&self) -> Result<bool> {
        call!(self, "delete", Call::Clear, Answer::Flag(deleted) => Ok(deleted))
    }
}

#[async_trait]
impl<T: IdKeyed> IdKeyedRepository<T> for Memory<T> {
    async fn save(&self, entity: &T) -> Result<T> {
        call!(self, "save", Call::Save(entity.to_row()), Answer::Entity(Some(row)) => T::from_row(row))
    }

    async fn get(&self, id: &T::Id) -> Result<Option<T>> {
        self.entity("get", &Call::Get(T::id_to_key(id)))
    }

    async fn delete(&self, id: &T::Id) -> Result<bool> {
        call!(self, "delete", Call::Delete(T::id_to_key(id)), Answer::Flag(deleted) => Ok(deleted))
    }

    async fn list_items(&self, page: Page) -> Result<Listing<T>> {
        call!(self, "list_items", Call::ListItems(page), Answer::Page(rows) => rows.try_map(T::from_row))
    }
}

#[async_trait]
impl<T: Filtered> FilteredQueryRepository<T> for Memory<T> {
    async fn query(&self, filter: &T::Filter, page: Page) -> Result<Listing<T>> {
        call!(self, "query", Call::Query(filter.criteria().clone(), page), Answer::Page(rows) => rows.try_map(T::from_row))
    }

    async fn count(&self, filter: &T::Filter) -> Result<u64> {
        call!(self, "count", Call::Count(filter.criteria().clone()), Answer::Number(count) => Ok(count))
    }
}

#[async_trait]
impl<T: AppendOnly> AppendOnlyRepository<T> for Memory<T> {
    async fn append(&self, event: &T) -> Result<T> {
        call!(self, "append", Call::Append(event.to_row()), Answer::Entity(Some(row)) => T::from_row(row))
    }

    async fn purge_before(&self, threshold: DateTime<Utc>) -> Result<u64> {
        call!(self, "purge_before", Call::PurgeBefore(threshold), Answer::Number(count) => Ok(count))
    }
}

#[async_trait]
impl<T: Stateful> StatefulRepository<T> for Memory<T> {
    async fn transition_if(
        &self,
        id: &T::Id,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<bool> {
        let step =
            Move { from: T::state_to_value(from), to: T::state_to_value(to), update: update.into_changes() };
        call!(self, "transition_if", Call::TransitionIf(T::id_to_key(id), step), Answer::Flag(moved) => Ok(moved))
    }
}

#[async_trait]
impl<T: Mvcc> MvccRepository<T> for Memory<T> {
    async fn append_op(&self, op: Op<T>) -> Result<u64> {
        let (action, terms) = op.into_parts();
        let action = match action {
            Action::Publish(value) => Action::Publish(value.to_row()),
            Action::Retract { id, reason } => Action::Retract { id: T::id_to_key(&id), reason },
        };
        call!(self, "append_op", Call::AppendOp(action, terms), Answer::Number(version) => Ok(version))
    }

    async fn snapshot_at(&self, at: DateTime<Utc>, page: Page) -> Result<Listing<T>> {
        call!(self, "snapshot_at", Call::SnapshotAt(at, page), Answer::Page(rows) => rows.try_map(T::from_row))
    }

    async fn get(&self, id: &T::Id) -> Result<Option<T>> {
        self.entity("get", &Call::Get(T::id_to_key(id)))
    }

    async fn retract(&self, id: &T::Id, reason: &str) -> Result<bool> {
        call!(self, "retract", Call::Retract(T::id_to_key(id), reason.to_owned()), Answer::Flag(retracted) => Ok(retracted))
    }

    async fn get_operation_log(&self, id: &T::Id, page: Page) -> Result<Listing<LogEntry<T>>> {
        let read = Call::GetOperationLog(T::id_to_key(id), page);
        call!(self, "get_operation_log", read, Answer::Log(log) => log.try_map(|entry| entry.try_map(T::from_row)))
    }
}

impl<T: Record> Default for Memory<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Memory<T> {
    fn clone(&self) -> Self {
        Self { model: self.model.clone(), view: self.view.clone(), entity: PhantomData }
    }
}

impl<T: Record> fmt::Debug for Memory<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").field("entity", &T::table().entity).finish_non_exhaustive()
    }
}

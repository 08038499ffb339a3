//! The steps of a set. Each makes the write that its single call does.

use super::{Atomic, Step};
use crate::contract::Result;
use crate::engine::{Intent, Put, Write, lease_lost};
use crate::mvcc::Op;
use crate::repo::claim::under_lease;
use crate::repo::filtered_query::select;
use crate::repo::id_keyed::patch;
use crate::repo::mvcc::{nothing_to_retract, operation};
use crate::repo::stateful::{Movement, from_any};
use crate::table::category::{AppendOnly, Filtered, IdKeyed, Leased, Mvcc, Singleton, Stateful};
use crate::table::convert::to_value;
use crate::table::{Field, Numeric, Record};

impl Atomic {
    /// As [`save`](crate::IdKeyedRepository::save).
    pub fn save<T: IdKeyed>(self, entity: &T) -> Self {
        self.put("save", Put::Save, entity)
    }

    /// As [`Repo::create`](crate::Repo::create).
    pub fn create<T: IdKeyed>(self, entity: &T) -> Self {
        self.put("create", Put::Create, entity)
    }

    /// As [`Repo::create_if_absent`](crate::Repo::create_if_absent). The set is refused if the key is taken.
    pub fn create_if_absent<T: IdKeyed>(self, entity: &T) -> Self {
        self.put("create_if_absent", Put::IfAbsent, entity)
    }

    /// As [`upsert`](crate::SingletonRepository::upsert).
    pub fn upsert<T: Singleton>(self, value: &T) -> Self {
        self.put("upsert", Put::Save, value)
    }

    /// As [`append`](crate::AppendOnlyRepository::append).
    pub fn append<T: AppendOnly>(self, event: &T) -> Self {
        self.put("append", Put::Create, event)
    }

    /// As [`append_op`](crate::MvccRepository::append_op). A set's undated operations all have one time.
    pub fn append_op<T: Mvcc>(self, op: Op<T>) -> Self {
        self.add(Step { refusal: Some(nothing_to_retract), ..step::<T>("append_op") }, || operation(op))
    }

    /// As [`Repo::update`](crate::Repo::update). The set is refused if the row is missing.
    pub fn update<T: IdKeyed>(self, id: &T::Id, update: T::Patch) -> Self {
        self.on::<T>("update", id, || patch::<T>(update, false))
    }

    /// As [`Repo::increment`](crate::Repo::increment). The set is refused if the row is missing.
    pub fn increment<T: IdKeyed, V, N: Numeric>(
        self,
        id: &T::Id,
        field: Field<T, V, N>,
        by: N::Total,
    ) -> Self {
        let (column, by) = (field.position, to_value(by));
        self.on::<T>("increment", id, || {
            T::table().check_increment(column, &by).map(|()| Intent::Increment(column, by))
        })
    }

    /// As [`delete`](crate::IdKeyedRepository::delete). The set is refused if the row is missing.
    pub fn delete<T: IdKeyed>(self, id: &T::Id) -> Self {
        self.on::<T>("delete", id, || Ok(Intent::Delete))
    }

    /// As [`transition_if`](crate::StatefulRepository::transition_if). The set is refused if the row is missing or in
    /// another state.
    pub fn transition_if<T: Stateful>(
        self,
        id: &T::Id,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Self {
        self.on::<T>("transition_if", id, || Ok(Movement::new::<T>(from, to, update)?.intent(false)))
    }

    /// As [`Repo::transition_if_any`](crate::Repo::transition_if_any). The set is refused if the row is missing or in
    /// none of the states.
    pub fn transition_if_any<T: Stateful>(
        self,
        id: &T::Id,
        from: impl IntoIterator<Item = T::State>,
        to: T::State,
        update: T::Update,
    ) -> Self {
        self.on::<T>("transition_if_any", id, || from_any::<T>(from.into_iter().collect(), to, update))
    }

    /// As [`Repo::transition_leased`](crate::Repo::transition_leased). A lost lease is `Conflict`, and no refusal.
    pub fn transition_leased<T: Leased>(
        self,
        id: &T::Id,
        token: u64,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Self {
        self.add(Step { refusal: Some(lease_lost), ..step::<T>("transition_leased") }, || {
            under_lease::<T>(id, token, Movement::new::<T>(from, to, update)?.intent(false))
        })
    }

    /// Refuses the set unless the row exists and matches the filter, as the steps before have left it.
    ///
    /// The row is locked, so it cannot change before the commit. On Galera that lock keeps out only the writers on the
    /// same node; to hold the row against the others, change it in the same set.
    pub fn check<T: Filtered>(self, id: &T::Id, filter: &T::Filter) -> Self {
        self.on::<T>("check", id, || select::<T>(filter).map(Intent::Check))
    }

    fn put<T: Record>(self, operation: &'static str, put: Put, entity: &T) -> Self {
        self.add(step::<T>(operation), || Write::put(T::table(), put, entity.to_row()))
    }

    fn on<T: Record>(
        self,
        operation: &'static str,
        id: &T::Id,
        intent: impl FnOnce() -> Result<Intent>,
    ) -> Self {
        self.add(step::<T>(operation), || Write::to(T::table(), T::id_to_key(id), intent()?))
    }
}

fn step<T: Record>(operation: &'static str) -> Step {
    Step { table: T::table(), operation, refusal: None }
}

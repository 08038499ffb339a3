//! What the derives' output and the conformance suite refer to. None of it is part of the public API.

use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;

use sea_orm::ActiveEnum;
pub use serde::{Deserialize, Deserializer};

use crate::contract::{Changes, Result, Row, Value};
use crate::engine::{Put, UntypedRepo};
pub use crate::schema::Reference;
use crate::stateful::State;
pub use crate::store::Origin;
pub use crate::table::convert::{Stored, from_value, to_value};
pub use crate::table::describe::{Attribute, EntitySpec, FieldSpec, IndexSpec, describe};
pub use crate::table::lookup::{check_unique, check_unique_value, check_values};
pub use crate::table::matchers::sealed::Convert;
pub use crate::table::parse::{deserialize, deserialize_update, from_query, with_page};
pub use crate::table::record::Sealed;
use crate::table::{Criteria, Field, FieldInfo, Record, Subquery, Table, Timestamp};
use crate::{Repo, Store, Tables};

/// The categories as types, for `Record::Categories`.
pub mod tag {
    pub enum ReadOnly {}
    pub enum Singleton {}
    pub enum IdKeyed {}
    pub enum Stateful {}
    pub enum AppendOnly {}
    pub enum Mvcc {}
    pub enum Filtered {}
    pub enum Unfiltered {}
    pub enum Fed {}
    pub enum Leased {}
    pub enum SoftDeleted {}
}

pub const fn field<T, V, Present>(position: usize) -> Field<T, V, Present> {
    Field::at(position)
}

pub fn transitions<S: State + Stored + Clone>() -> Option<Vec<(Value, Value)>> {
    let stored = |(from, to): &(S, S)| (to_value(from.clone()), to_value(to.clone()));
    S::TRANSITIONS.map(|moves| moves.iter().map(stored).collect())
}

pub fn initial_states<S: State + Stored + Clone>() -> Vec<Value> {
    S::INITIAL_STATES.iter().cloned().map(to_value).collect()
}

pub const fn is_timestamp<V: Timestamp>() {}

pub fn default_of<V: Stored + Default>() -> Value {
    to_value(V::default())
}

/// Names the fields and leaves their values out, since one may be a secret.
pub fn debug_update(name: &str, changes: &Changes, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let fields: Vec<&str> = changes.fields().collect();
    f.debug_struct(name).field("sets", &fields).finish_non_exhaustive()
}

/// Hands out a row's or a key's values as their fields' types.
pub struct Reader {
    table: &'static Table,
    values: std::vec::IntoIter<Value>,
}

impl Reader {
    pub fn new(table: &'static Table, values: Row) -> Self {
        Self { table, values: values.into_iter() }
    }

    pub fn read<V: Stored>(&mut self, position: usize) -> Result<V> {
        self.values.next().and_then(from_value).ok_or_else(|| self.table.unreadable(position))
    }
}

/// `FieldType::<V>::OF.list()` gives an enum's variants, and nothing for any other type: the method
/// that needs no extra borrow wins where its bound holds.
pub struct FieldType<V>(PhantomData<V>);

impl<V: 'static> FieldType<V> {
    pub const OF: &'static Self = &Self(PhantomData);
}

pub trait OfEnum {
    fn list(&self) -> Vec<Value>;
}

impl<V: ActiveEnum + Stored> OfEnum for FieldType<V> {
    fn list(&self) -> Vec<Value> {
        V::iter().map(to_value).collect()
    }
}

pub trait OfOther {
    fn list(&self) -> Vec<Value> {
        Vec::new()
    }
}

impl<V> OfOther for &FieldType<V> {}

/// In the same way, `FieldType::<V>::OF.example()` gives the type's default if it has one.
pub trait OfDefault {
    fn example(&self) -> fn() -> Value;
}

impl<V: Default + Stored> OfDefault for FieldType<V> {
    fn example(&self) -> fn() -> Value {
        default_of::<V>
    }
}

pub trait OfNoDefault {
    fn example(&self) -> fn() -> Value {
        Value::default
    }
}

impl<V> OfNoDefault for &FieldType<V> {}

/// Whether SQLite, PostgreSQL and MySQL are switched on, for the conformance suite.
pub const DRIVERS: [bool; 3] =
    [cfg!(feature = "sqlite"), cfg!(feature = "postgres"), cfg!(feature = "mysql")];

/// Inserts a row whatever the entity's category, so that the conformance suite can fill a read-only table.
pub async fn seed<T: Record>(repo: &Repo<T>, entity: &T) -> Result<T> {
    repo.store(Put::Create, entity).await
}

/// The same for rows of any entity, so that it can make the rows that samples refer to.
pub async fn seed_rows(store: &Store, table: &'static Table, rows: &[Row]) -> Result<()> {
    UntypedRepo::new(store.engine().clone(), table).put_many(Put::Create, rows.iter().cloned()).await
}

// What the lookups do short of their types, which generic code cannot name.

pub async fn get_each<T: Record>(repo: &Repo<T>, keys: Vec<Row>) -> Result<Vec<Option<Row>>> {
    repo.untyped().get_each(keys).await
}

pub async fn all_by<T: Record>(
    repo: &Repo<T>,
    field: usize,
    values: Vec<Value>,
) -> Result<HashMap<Value, Vec<Row>>> {
    repo.untyped().all_by(field, values).await
}

pub async fn get_by<T: Record>(repo: &Repo<T>, field: usize, value: Value) -> Result<Option<Row>> {
    repo.untyped().get_by(field, value).await
}

/// A value as a filter or a patch from outside writes it.
pub fn to_json(value: &Value) -> serde_json::Value {
    crate::table::notation::write(value)
}

/// An entity's foreign keys, each with what `tables` knows of the table that it refers to.
pub fn references(table: &Table, tables: &Tables) -> Vec<Reference> {
    tables.references(table)
}

/// What `for_tenant` makes of its argument.
pub fn tenant(tenant: sea_orm::Value) -> Value {
    crate::table::convert::from_sea(tenant)
}

/// What a value is after a trip through the field's type.
pub fn converted(field: &FieldInfo, value: Value) -> Option<Value> {
    (field.convert)(value)
}

pub fn position<T, V, Present>(field: Field<T, V, Present>) -> usize {
    field.position
}

pub fn subquery(table: &'static Table, field: usize, criteria: Criteria) -> Subquery {
    Subquery::new(table, field, criteria)
}

/// Checks a filter that may have an `among`.
pub fn check_filter(table: &Table, criteria: &Criteria) -> Result<()> {
    table.select_relational(criteria).map(drop)
}

/// Whether `increment` takes the field at this position.
pub fn can_increment(table: &Table, position: usize) -> bool {
    table.check_increment(position, &Value::Int(0)).is_ok()
}

//! The building blocks for rows that other rows refer to.

use std::collections::HashMap;
use std::hash::Hash;

use super::Repo;
use super::filtered_query::select;
use crate::contract::{Result, Row};
use crate::table::category::{Filtered, IdKeyed};
use crate::table::convert::{Stored, to_value};
use crate::table::matchers::Operand;
use crate::table::matchers::sealed::Convert;
use crate::table::{Field, Record};

/// For related rows, and unique values.
impl<T: Record> Repo<T> {
    /// The entities with these keys, by key. A missing one has no entry.
    ///
    /// Up to 10,000 keys of one field take one statement.
    pub async fn get_map(&self, ids: &[T::Id]) -> Result<HashMap<T::Id, T>>
    where
        T::Id: Hash + Eq,
    {
        let fetch = async {
            T::table().check_batch(ids.len())?;
            let rows = self.repository.get_each(ids.iter().map(T::id_to_key).collect()).await?;
            let entry = |(id, row): (&T::Id, Row)| Ok((T::id_from_key(T::id_to_key(id))?, T::from_row(row)?));
            ids.iter().zip(rows).filter_map(|(id, row)| Some((id, row?))).map(entry).collect()
        };
        self.call("get_map", fetch).await
    }

    /// The entities whose `field` has one of these values, by that value. A value that none has has no entry.
    /// Each list is in key order, or newest first for events.
    ///
    /// Up to 10,000 values take one statement. It is quick if the field has an index, as a foreign key does.
    pub async fn all_by<V, P>(&self, field: Field<T, V, P>, values: &[P]) -> Result<HashMap<P, Vec<T>>>
    where
        P: Stored + Clone + Hash + Eq,
    {
        let fetch = async {
            let groups = self
                .repository
                .all_by(field.position, values.iter().cloned().map(to_value).collect())
                .await?;
            groups.into_iter().map(|(value, rows)| Ok((field.read(value)?, entities(rows)?))).collect()
        };
        self.call("all_by", fetch).await
    }

    /// The entity with this value of a unique field, after any `normalize`. NULL finds none.
    ///
    /// # Errors
    /// `Invalid` unless the field is unique by itself, or is the whole key.
    pub async fn get_by<V: Stored, P>(
        &self,
        field: Field<T, V, P>,
        value: impl Operand<V>,
    ) -> Result<Option<T>> {
        let value = value.into_value(Convert(to_value));
        let fetch =
            async { self.repository.get_by(field.position, value).await?.map(T::from_row).transpose() };
        self.call("get_by", fetch).await
    }

    /// For each of `rows` in order, the stored entity with its value of a unique field. Those that are missing are
    /// created, all or none, in the order of the values. A stored one is never changed.
    ///
    /// Racing callers get the same entities, and the transaction of one that loses goes on.
    ///
    /// # Errors
    /// `Invalid` for a field that [`get_by`](Self::get_by) refuses, or a row in which it is NULL. Otherwise as
    /// [`create`](Self::create), for a new row's other fields.
    pub async fn get_or_create_by<V, P>(&self, field: Field<T, V, P>, rows: &[T]) -> Result<Vec<T>>
    where
        T: IdKeyed,
    {
        let get = async {
            T::table().check_batch(rows.len())?;
            entities(self.repository.get_or_create_by(field.position, rows.iter().map(T::to_row)).await?)
        };
        self.call("get_or_create_by", get).await
    }

    /// Makes the matches exactly `rows`, in one step: it deletes the others, and then saves these in order.
    ///
    /// A row that stays as it was is not written, so its version stays and a feed has no entry for it. One with a
    /// generated key of 0 stands for a match that is otherwise the same. If a key comes twice, its last value counts.
    /// Racing calls take turns, so the matches end as one caller's rows and never as a mix.
    ///
    /// # Errors
    /// `Invalid` for a row that the filter does not match, and `Duplicate` for one whose key a row outside the matches
    /// has. Otherwise as [`save`](crate::IdKeyedRepository::save) and [`delete`](crate::IdKeyedRepository::delete).
    pub async fn replace_where(&self, filter: &T::Filter, rows: &[T]) -> Result<()>
    where
        T: Filtered + IdKeyed,
    {
        let replace = async {
            T::table().check_batch(rows.len())?;
            self.repository.replace_where(select::<T>(filter)?, rows.iter().map(T::to_row)).await
        };
        self.call("replace_where", replace).await
    }
}

fn entities<T: Record>(rows: Vec<Row>) -> Result<Vec<T>> {
    rows.into_iter().map(T::from_row).collect()
}

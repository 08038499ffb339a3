//! The checks on looking rows up by one field.

use super::size::check_bytes;
use super::{Kind, Table};
use crate::contract::{Error, Result, Value};

/// The values as they are compared: sorted, without repeats, and without those that no row can be found by.
pub fn check_values(table: &Table, position: usize, values: Vec<Value>) -> Result<Vec<Value>> {
    let field = &table.fields[position];
    if matches!(field.kind, Kind::Json { .. }) {
        return Err(Error::invalid("JSON cannot be compared").with_field(field.name));
    }
    table.check_batch(values.len())?;
    let mut kept = Vec::with_capacity(values.len());
    for mut value in values {
        table.check_operand(position, &mut value)?;
        check_bytes(value.size(), "a value")?;
        if !value.is_null() && field.kind.check_length(&value).is_ok() {
            kept.push(value);
        }
    }
    kept.sort_unstable();
    kept.dedup();
    Ok(kept)
}

/// A unique field's value as a write would store it. `None` if no row can be found by it.
pub fn check_unique_value(table: &Table, position: usize, mut value: Value) -> Result<Option<Value>> {
    check_unique(table, position)?;
    table.apply_normalize(position, &mut value);
    Ok(check_values(table, position, vec![value])?.pop())
}

/// Whether these fields are that one, and perhaps the tenant.
pub(crate) fn is_just(table: &Table, fields: &[usize], position: usize) -> bool {
    fields.contains(&position) && fields.iter().all(|&field| field == position || Some(field) == table.tenant)
}

/// The key, and the unique keys that hold in every state.
fn keys(table: &Table) -> impl Iterator<Item = Vec<usize>> {
    let unique = table.definition.unique_indexes().filter(|index| index.condition.states.is_none());
    unique.map(|index| index.columns().collect()).chain([table.key().to_vec()])
}

pub(crate) fn check_unique_across_tenants(table: &Table, position: usize) -> Result<()> {
    if keys(table).any(|fields| fields == [position]) {
        return Ok(());
    }
    let message = "it is unique only within a tenant; call through `for_tenant(id)`, or use `all_by`";
    Err(Error::invalid(message).with_field(table.fields[position].name))
}

/// Checks that a field is a key by itself, at least within a tenant.
pub fn check_unique(table: &Table, position: usize) -> Result<()> {
    if keys(table).any(|fields| is_just(table, &fields, position)) {
        return Ok(());
    }
    let message = "it is not unique by itself; mark it `#[sea_orm(unique)]`, or use `first` or `all_by`";
    Err(Error::invalid(message).with_field(table.fields[position].name))
}

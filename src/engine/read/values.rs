//! Rows by the values of one column.

use std::collections::HashMap;

use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::Role;
use crate::engine::entity::Call;
use crate::engine::sql::Lock;

/// The rows with each value that some have, in the default order. The values are distinct, and none is NULL.
pub async fn grouped(call: &Call, column: usize, values: &[Value]) -> Result<HashMap<Value, Vec<Row>>> {
    let mut rows = read(call, column, values).await?;
    let order = call.entity().table.default_order();
    rows.sort_by(|a, b| order.compare(a, b));
    let mut groups = HashMap::<Value, Vec<Row>>::new();
    rows.into_iter().for_each(|row| groups.entry(row[column].clone()).or_default().push(row));
    Ok(groups)
}

/// The row with a unique value, if one was given. Failing a live one, it is the last to be deleted that the call sees.
pub async fn unique(call: &Call, column: usize, value: Option<Value>) -> Result<Option<Row>> {
    let mut rows = read(call, column, value.as_slice()).await?;
    let table = call.entity().table;
    if rows.iter().filter(|row| table.is_live(row)).count() > 1 {
        return Err(not_unique().with_field(table.fields[column].name));
    }
    if let Some(deleted) = table.deleted {
        rows.sort_by_key(|row| (table.is_live(row), row[deleted].clone(), table.key_of(row)));
    }
    Ok(rows.pop())
}

pub async fn read(call: &Call, column: usize, values: &[Value]) -> Result<Vec<Row>> {
    call.run(Role::Read, |attempt| Box::pin(call.visible.by_value(attempt, column, values, Lock::None))).await
}

pub fn not_unique() -> Error {
    Error::new(ErrorKind::Schema, "the table lacks the field's unique index; see `Store::verify`")
}

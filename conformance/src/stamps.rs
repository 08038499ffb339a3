//! The times that an implementation chooses. No case can know them beforehand, so rows are compared with them masked.

use chrono::{DateTime, SubsecRound, Utc};
use sixfold::table::Table;
use sixfold::{Row, Value};

/// The `created`, `updated` and `deleted` fields.
pub(crate) fn fields(table: &Table) -> impl Iterator<Item = usize> + use<> {
    [table.created, table.updated, table.deleted].into_iter().flatten()
}

pub(crate) fn is_stamp(table: &Table, field: usize) -> bool {
    fields(table).any(|stamp| stamp == field)
}

/// What stands for any time in this field.
pub(crate) fn mask(table: &Table, field: usize) -> Value {
    table.stamp(field, DateTime::UNIX_EPOCH)
}

/// A stamp that is NULL stays so, and a key is left as it is.
pub(crate) fn masked(table: &Table, mut row: Row) -> Row {
    for field in fields(table) {
        if row.len() == table.fields.len() && !row[field].is_null() {
            row[field] = mask(table, field);
        }
    }
    row
}

/// The time, once it is later than any stamp made so far. It waits a microsecond at most.
pub(crate) fn next_instant() -> DateTime<Utc> {
    let now = || Utc::now().trunc_subsecs(6);
    let start = now();
    std::iter::repeat_with(now).find(|time| *time != start).unwrap_or(start)
}

/// Whether a stamp is of a time from `start` until now.
pub(crate) fn is_since(table: &Table, field: usize, stamp: &Value, start: DateTime<Utc>) -> bool {
    (table.stamp(field, start)..=table.stamp(field, Utc::now())).contains(stamp)
}

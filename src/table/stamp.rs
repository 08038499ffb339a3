//! The times that writes set: `created`, `updated` and `deleted`.

use chrono::{DateTime, NaiveDateTime, SubsecRound, TimeZone, Utc};

use super::{Kind, Table};
use crate::contract::{Result, Row, Value};

/// A field type that can be a `created`, `updated` or `deleted` stamp. Implement it for a newtype over a time.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a time, so it cannot be a stamp",
    label = "`created`, `updated` and `deleted` go on a date and time",
    note = "write `DateTimeUtc`, or `Option<DateTimeUtc>` for `deleted`"
)]
pub trait Timestamp {}

#[diagnostic::do_not_recommend]
impl<Zone: TimeZone> Timestamp for DateTime<Zone> {}
#[diagnostic::do_not_recommend]
impl Timestamp for NaiveDateTime {}
#[diagnostic::do_not_recommend]
impl Timestamp for time::OffsetDateTime {}
#[diagnostic::do_not_recommend]
impl Timestamp for time::PrimitiveDateTime {}

impl Table {
    /// A time as this field stores it. A field without a zone has it in UTC.
    pub fn stamp(&self, position: usize, time: DateTime<Utc>) -> Value {
        let time = time.trunc_subsecs(6);
        match self.fields.get(position).map(|field| field.kind) {
            Some(Kind::DateTime) => Value::DateTime(time.naive_utc()),
            _ => Value::Instant(time),
        }
    }

    /// As [`check_row`](Self::check_row), but it leaves the stamps as they are, since a write may yet replace them.
    pub(crate) fn check_unstamped(&self, mut row: Row) -> Result<Row> {
        let stamps = [self.created, self.updated, self.deleted].into_iter().flatten();
        let set_aside = |column: usize| {
            Some((column, std::mem::replace(row.get_mut(column)?, self.fields[column].kind.zero())))
        };
        let given: Vec<(usize, Value)> = stamps.filter_map(set_aside).collect();
        let mut row = self.check_row(row)?;
        given.into_iter().for_each(|(column, stamp)| row[column] = stamp);
        Ok(row)
    }

    /// Whether an update of just these fields moves the `updated` stamp. One of no fields does.
    pub fn moves_updated(&self, written: impl IntoIterator<Item = usize>) -> bool {
        let mut written = written.into_iter().peekable();
        self.updated.is_some()
            && (written.peek().is_none() || written.any(|field| !self.updated_except.contains(&field)))
    }
}

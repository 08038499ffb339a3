//! The times that writes set: `created`, `updated` and `deleted`.

use chrono::{DateTime, NaiveDateTime, SubsecRound, TimeZone, Utc};

use super::{Kind, Table};
use crate::contract::Value;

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

    /// Whether an update of just these fields moves the `updated` stamp. One of no fields does.
    pub fn moves_updated(&self, written: impl IntoIterator<Item = usize>) -> bool {
        let mut written = written.into_iter().peekable();
        self.updated.is_some()
            && (written.peek().is_none() || written.any(|field| !self.updated_except.contains(&field)))
    }
}

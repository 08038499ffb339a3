//! Between a field's Rust type and [`Value`], by way of SeaORM's own conversions.

use std::any::TypeId;
use std::panic::{AssertUnwindSafe, catch_unwind};

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Utc};
use rust_decimal::Decimal;
use sea_orm::Value as Sea;
use sea_orm::sea_query::{ArrayType, Enum, OptionEnum, ValueType};
use serde_json::Value as Json;
use uuid::Uuid;

use super::Accepts;
use crate::contract::{NotBlank, Value};

/// A type that SeaORM can keep in a column.
pub trait Stored: ValueType + Into<Sea> {}

impl<V: ValueType + Into<Sea>> Stored for V {}

pub fn to_value<V: Stored>(field: V) -> Value {
    from_sea(field.into())
}

pub fn from_value<V: Stored>(value: Value) -> Option<V> {
    let value = to_sea(value, V::array_type())?;
    // Hand-written conversions often unwrap, and what is stored is not theirs to choose.
    catch_unwind(AssertUnwindSafe(|| <V as ValueType>::try_from(value).ok())).ok()?
}

/// For a type that is not an enum. Each of the usual ones reads back every value that it writes.
pub(super) fn accepts<V: 'static>() -> Accepts {
    macro_rules! any_of {
        ($($type:ty),*) => {
            [$(TypeId::of::<$type>(), TypeId::of::<Option<$type>>()),*].contains(&TypeId::of::<V>())
        };
    }
    let is_standard = any_of!(bool, i8, i16, i32, i64, u8, u16, u32, u64, f32, f64, Decimal, String, Vec<u8>)
        || any_of!(Uuid, Json, NaiveDate, NaiveTime, NaiveDateTime, DateTime<Utc>, DateTime<FixedOffset>);
    match is_standard {
        true => Accepts::Kind,
        false if any_of!(NotBlank) => Accepts::NotBlank,
        false => Accepts::Unknown,
    }
}

pub(crate) fn from_sea(value: Sea) -> Value {
    let int = |int: i64| Value::Int(int);
    match value {
        Sea::Bool(Some(v)) => Value::Bool(v),
        Sea::TinyInt(Some(v)) => int(v.into()),
        Sea::SmallInt(Some(v)) => int(v.into()),
        Sea::Int(Some(v)) => int(v.into()),
        Sea::BigInt(Some(v)) => int(v),
        Sea::TinyUnsigned(Some(v)) => int(v.into()),
        Sea::SmallUnsigned(Some(v)) => int(v.into()),
        Sea::Unsigned(Some(v)) => int(v.into()),
        Sea::BigUnsigned(Some(v)) => v.try_into().map_or(Value::Decimal(v.into()), int),
        Sea::Float(Some(v)) => Value::Float(v.into()),
        Sea::Double(Some(v)) => Value::Float(v),
        Sea::Decimal(Some(v)) => Value::Decimal(v),
        Sea::String(Some(v)) => Value::Text(v),
        Sea::Char(Some(v)) => Value::Text(v.into()),
        Sea::Enum(OptionEnum::Some(v)) => Value::Text(v.value.into_owned()),
        Sea::Bytes(Some(v)) => Value::Bytes(v),
        Sea::Uuid(Some(v)) => Value::Uuid(v),
        Sea::Json(Some(v)) => Value::Json(v),
        Sea::ChronoDate(Some(v)) => Value::Date(v),
        Sea::ChronoTime(Some(v)) => Value::Time(v),
        Sea::ChronoDateTime(Some(v)) => Value::DateTime(v),
        Sea::ChronoDateTimeUtc(Some(v)) => Value::Instant(v),
        Sea::ChronoDateTimeLocal(Some(v)) => Value::Instant(v.to_utc()),
        Sea::ChronoDateTimeWithTimeZone(Some(v)) => Value::Instant(v.to_utc()),
        Sea::TimeDate(Some(v)) => Value::Date(chrono_date(v)),
        Sea::TimeTime(Some(v)) => Value::Time(chrono_time(v)),
        Sea::TimeDateTime(Some(v)) => Value::DateTime(chrono_date(v.date()).and_time(chrono_time(v.time()))),
        Sea::TimeDateTimeWithTimeZone(Some(v)) => {
            let instant = DateTime::from_timestamp(v.unix_timestamp(), v.nanosecond());
            Value::Instant(instant.unwrap_or(DateTime::<Utc>::MAX_UTC))
        }
        // An entity with a field of any other type is flawed, and refuses every call.
        _ => Value::Null,
    }
}

/// The value as the variant that SeaORM uses for the Rust type `target`.
pub(crate) fn to_sea(value: Value, target: ArrayType) -> Option<Sea> {
    macro_rules! or_null {
        ($variant:ident($v:ident) => $convert:expr) => {
            match value {
                Value::Null => None,
                Value::$variant($v) => Some($convert),
                _ => return None,
            }
        };
    }
    Some(match target {
        ArrayType::Bool => Sea::Bool(or_null!(Bool(v) => v)),
        ArrayType::TinyInt => Sea::TinyInt(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::SmallInt => Sea::SmallInt(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::Int => Sea::Int(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::BigInt => Sea::BigInt(or_null!(Int(v) => v)),
        ArrayType::TinyUnsigned => Sea::TinyUnsigned(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::SmallUnsigned => Sea::SmallUnsigned(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::Unsigned => Sea::Unsigned(or_null!(Int(v) => v.try_into().ok()?)),
        ArrayType::BigUnsigned => Sea::BigUnsigned(match value {
            Value::Decimal(beyond_i64) => Some(beyond_i64.try_into().ok()?),
            _ => or_null!(Int(v) => v.try_into().ok()?),
        }),
        ArrayType::Float => Sea::Float(or_null!(Float(v) => v as f32)),
        ArrayType::Double => Sea::Double(or_null!(Float(v) => v)),
        ArrayType::Decimal => Sea::Decimal(or_null!(Decimal(v) => v)),
        ArrayType::String => Sea::String(or_null!(Text(v) => v)),
        ArrayType::Char => Sea::Char(or_null!(Text(v) => v.parse().ok()?)),
        ArrayType::Enum(name) => Sea::Enum(match or_null!(Text(v) => v) {
            Some(text) => OptionEnum::Some(Box::new(Enum { type_name: *name, value: text.into() })),
            None => OptionEnum::None(*name),
        }),
        ArrayType::Bytes => Sea::Bytes(or_null!(Bytes(v) => v)),
        ArrayType::Uuid => Sea::Uuid(or_null!(Uuid(v) => v)),
        ArrayType::Json => Sea::Json(or_null!(Json(v) => v)),
        ArrayType::ChronoDate => Sea::ChronoDate(or_null!(Date(v) => v)),
        ArrayType::ChronoTime => Sea::ChronoTime(or_null!(Time(v) => v)),
        ArrayType::ChronoDateTime => Sea::ChronoDateTime(or_null!(DateTime(v) => v)),
        ArrayType::ChronoDateTimeUtc => Sea::ChronoDateTimeUtc(or_null!(Instant(v) => v)),
        ArrayType::ChronoDateTimeLocal => Sea::ChronoDateTimeLocal(or_null!(Instant(v) => v.into())),
        ArrayType::ChronoDateTimeWithTimeZone => {
            Sea::ChronoDateTimeWithTimeZone(or_null!(Instant(v) => v.into()))
        }
        ArrayType::TimeDate => Sea::TimeDate(or_null!(Date(v) => time_date(v)?)),
        ArrayType::TimeTime => Sea::TimeTime(or_null!(Time(v) => time_time(v)?)),
        ArrayType::TimeDateTime => Sea::TimeDateTime(or_null!(DateTime(v) => time_moment(v)?)),
        ArrayType::TimeDateTimeWithTimeZone => {
            Sea::TimeDateTimeWithTimeZone(or_null!(Instant(v) => time_moment(v.naive_utc())?.assume_utc()))
        }
        // SeaQuery has more variants when other crates turn its features on.
        #[allow(unreachable_patterns)]
        _ => return None,
    })
}

/// A date beyond chrono's range becomes its last one, which is refused like any year past 9999.
fn chrono_date(date: time::Date) -> NaiveDate {
    NaiveDate::from_yo_opt(date.year(), date.ordinal().into()).unwrap_or(NaiveDate::MAX)
}

fn chrono_time(time: time::Time) -> NaiveTime {
    let (hour, minute, second, nano) = time.as_hms_nano();
    NaiveTime::from_hms_nano_opt(hour.into(), minute.into(), second.into(), nano).unwrap_or_default()
}

fn time_date(date: NaiveDate) -> Option<time::Date> {
    time::Date::from_ordinal_date(date.year(), date.ordinal().try_into().ok()?).ok()
}

fn time_time(time: NaiveTime) -> Option<time::Time> {
    time::Time::from_hms_nano(time.hour() as u8, time.minute() as u8, time.second() as u8, time.nanosecond())
        .ok()
}

fn time_moment(moment: NaiveDateTime) -> Option<time::PrimitiveDateTime> {
    Some(time_date(moment.date())?.with_time(time_time(moment.time())?))
}

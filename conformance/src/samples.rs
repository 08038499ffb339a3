//! Entities made up from their description.

use chrono::{DateTime, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde_json::json;
use sixfold::table::{FieldInfo, Kind, Record, Table};
use sixfold::{Result, Row, Value};
use uuid::Uuid;

/// Samples are numbered from 1 to this.
pub(crate) const SAMPLES: u64 = 300;

/// The sample that the suite would use as number `n`, from 1 to 300. Start from it to supply your own.
///
/// Keys and unique values differ for each `n`, and not in its order. Other fields repeat, so that
/// there are ties, and optional ones are `None` now and then. An optional foreign key always is.
///
/// # Errors
/// `Schema`, naming a field whose type takes none of the made-up values and has no `Default`.
pub fn sample<T: Record>(n: u64) -> Result<T> {
    T::from_row(row(T::table(), n))
}

/// How many different values a field can be given.
fn variety(field: &FieldInfo) -> u64 {
    match field.kind {
        _ if !field.variants.is_empty() => field.variants.len() as u64,
        Kind::Bool => 2,
        Kind::Int { max, .. } => max.unsigned_abs() - 1,
        Kind::Decimal { precision, .. } => 10u64.saturating_pow(precision) - 1,
        Kind::Text { max: Some(max) } => 26u64.saturating_pow(max),
        Kind::Bytes { max: Some(max) } => 256u64.saturating_pow(max),
        _ => u64::MAX,
    }
    .clamp(1, SAMPLES + 7)
}

/// For the key and each unique key, the field that keeps samples apart.
fn distinguishing(table: &Table) -> Vec<usize> {
    let roomiest = |fields: &[usize]| {
        fields.iter().copied().max_by_key(|&n| (!table.fields[n].refers, variety(&table.fields[n])))
    };
    roomiest(table.key())
        .into_iter()
        .chain(table.unique_keys().filter_map(|(_, fields)| roomiest(&fields)))
        .collect()
}

/// How many samples can be stored side by side.
pub(crate) fn capacity(table: &Table) -> u64 {
    match table.only_key() {
        Some(_) => 1,
        None => distinguishing(table).into_iter().map(|n| variety(&table.fields[n])).fold(SAMPLES, u64::min),
    }
}

pub(crate) fn row(table: &Table, n: u64) -> Row {
    let distinct = distinguishing(table);
    let value = |(position, field): (usize, &FieldInfo)| {
        let (variety, turn) = (variety(field), position as u64);
        let choice = match distinct.contains(&position) {
            // 131 is prime, so this visits every value.
            true => n * if variety % 131 == 0 { 1 } else { 131 } % variety,
            false if field.optional && (n + turn).is_multiple_of(4) => return Value::Null,
            // Fields repeat at different lengths, so that two of them meet in many pairs.
            false => {
                (n + turn) % variety.min(if field.variants.is_empty() { 3 + turn % 3 * 2 } else { variety })
            }
        };
        match made_up(field, choice) {
            _ if table.version == Some(position) => Value::Int(0),
            _ if field.refers && field.optional => Value::Null,
            value if field.admits(&value) => value,
            _ => field.example(),
        }
    };
    let mut row: Row = table.fields.iter().enumerate().map(value).collect();
    table.key().iter().zip(table.only_key().unwrap_or_default()).for_each(|(&field, only)| row[field] = only);
    row
}

/// Hours after the start of 2031, and a fraction of a second.
pub(crate) fn moment(hours: u64) -> DateTime<Utc> {
    DateTime::UNIX_EPOCH
        + TimeDelta::seconds(1_924_992_000)
        + TimeDelta::microseconds(hours.cast_signed() * 3_600_000_125)
}

fn made_up(field: &FieldInfo, choice: u64) -> Value {
    let number = choice.cast_signed() + 1;
    let letters =
        |length: u32| (0..length).rev().map(move |place| b'a' + (choice / 26u64.pow(place) % 26) as u8);
    match field.kind {
        _ if !field.variants.is_empty() => field.variants[choice as usize].clone(),
        Kind::Bool => Value::Bool(choice == 1),
        Kind::Int { .. } => Value::Int(number),
        Kind::Float | Kind::Double => Value::Float(number as f64 / 4.0),
        Kind::Decimal { scale, .. } => Value::Decimal(Decimal::new(number, scale)),
        Kind::Text { max } => {
            let text = String::from_iter(letters(max.unwrap_or(3).min(3)).map(char::from));
            let uuid = Value::Text(Uuid::from_u128(choice.into()).to_string());
            // SeaORM's `TextUuid` is text that must be a UUID.
            Some(Value::Text(text)).filter(|text| field.admits(text) || !field.admits(&uuid)).unwrap_or(uuid)
        }
        Kind::Bytes { max } => {
            Value::Bytes(choice.to_be_bytes()[8 - max.unwrap_or(2).min(2) as usize..].to_vec())
        }
        Kind::Uuid => Value::Uuid(Uuid::from_u128(
            u128::from(choice + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835),
        )),
        Kind::Json { .. } => Value::Json(Box::new(json!({ "n": number }))),
        Kind::Date => Value::Date(moment(choice * 24).date_naive()),
        Kind::Time => Value::Time(moment(0).time() + TimeDelta::microseconds(number * 60_000_125)),
        Kind::DateTime => Value::DateTime(moment(choice).naive_utc()),
        _ => Value::Instant(moment(choice)),
    }
}

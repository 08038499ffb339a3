//! Entities made up from their description.

mod search;

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, PoisonError};

use chrono::{DateTime, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde_json::json;
use sixfold::table::{FieldInfo, Kind, Record, Table};
use sixfold::{Error, ErrorKind, Result, Row, Value};
use uuid::Uuid;

use crate::probe::{fits, keeps};
use crate::stamps;
use search::found;

/// Samples are numbered from 1 to this.
pub(crate) const SAMPLES: u64 = 300;

/// The sample that the suite would use as number `n`, from 1 to 300. Start from it to supply your own.
///
/// Keys and unique values differ for each `n`, and not in its order. Other fields repeat, so that
/// there are ties, and optional ones are `None` now and then. An optional foreign key always is.
/// Each is in an initial state, and all have one tenant unless that is a key by itself.
///
/// # Errors
/// `Schema`, naming each field whose type takes none of the made-up values and has no `Default`.
pub fn sample<T: Record>(n: u64) -> Result<T> {
    let (table, row) = (T::table(), row(T::table(), n));
    let first = lacking(table, &row).next().map(|field| field.name);
    match first {
        Some(name) => Err(Error::new(ErrorKind::Schema, advice(table, &row)).with_field(name)),
        None => T::from_row(row),
    }
}

/// The required fields for which no value was found.
pub(crate) fn lacking<'a>(table: &'a Table, row: &'a Row) -> impl Iterator<Item = &'a FieldInfo> {
    table
        .fields
        .iter()
        .zip(row)
        .filter(|(field, value)| !field.optional && value.is_null())
        .map(|(field, _)| field)
}

/// A line for each of them, which says how to supply it.
pub(crate) fn advice(table: &Table, row: &Row) -> String {
    let line = |field: &FieldInfo| {
        let (entity, name, constant) = (table.entity, field.name, field.name.to_uppercase());
        format!(
            "the type of `{name}` takes no made-up value: pass `field = ({entity}::{constant}, |n| ..)` to \
             `conformance!`, or implement `Default` for the type"
        )
    };
    lacking(table, row).map(line).collect::<Vec<_>>().join("\n")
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
    let room = |&n: &usize| {
        let field = &table.fields[n];
        (!is_initial_state(table, n), table.tenant != Some(n), !field.refers, variety(field))
    };
    let roomiest =
        |fields: &[usize]| fields.iter().copied().filter(|&n| !stamps::is_stamp(table, n)).max_by_key(room);
    roomiest(table.key())
        .into_iter()
        .chain(table.unique_keys().filter_map(|(_, fields)| roomiest(&fields)))
        .collect()
}

/// Whether the field is a state in which new rows may have only some of the values.
pub(crate) fn is_initial_state(table: &Table, field: usize) -> bool {
    table.state == Some(field) && !table.initial_states.is_empty()
}

/// Whether one tenant has room for only one sample.
pub(crate) fn spans_tenants(table: &Table) -> bool {
    table.tenant.is_some_and(|tenant| distinguishing(table).contains(&tenant))
}

/// Whether the field's type refuses some of the values that its kind is usually given.
fn is_picky(field: &FieldInfo) -> bool {
    static PICKY: LazyLock<Mutex<HashMap<usize, bool>>> = LazyLock::new(Mutex::default);
    let refuses_one = || (0..variety(field)).any(|choice| !keeps(field, &made_up(field, choice)));
    let mut known = PICKY.lock().unwrap_or_else(PoisonError::into_inner);
    *known.entry(std::ptr::from_ref(field).addr()).or_insert_with(refuses_one)
}

/// How many samples can be stored side by side, when the user supplies these fields.
pub(crate) fn capacity(table: &'static Table, is_supplied: impl Fn(usize) -> bool) -> u64 {
    let room = |position: usize| match &table.fields[position] {
        _ if is_initial_state(table, position) => 1,
        field if !is_supplied(position) && is_picky(field) => found(field).len().max(1) as u64,
        field => variety(field),
    };
    match table.only_key() {
        Some(_) => 1,
        None => distinguishing(table).into_iter().map(room).fold(SAMPLES, u64::min),
    }
}

/// A field that no value was found for is NULL.
pub(crate) fn row(table: &'static Table, n: u64) -> Row {
    let distinct = distinguishing(table);
    let value = |(position, field): (usize, &'static FieldInfo)| {
        let turn = n.wrapping_add(position as u64);
        match distinct.contains(&position) {
            _ if table.version == Some(position) => Value::Int(0),
            _ if field.refers && field.optional => Value::Null,
            true if is_picky(field) => nth_found(field, scattered(n, found(field).len() as u64)),
            true => made_up(field, scattered(n, variety(field))),
            false if table.tenant == Some(position) => usual(field, 0),
            false if field.optional && turn.is_multiple_of(4) => Value::Null,
            false => {
                // Fields repeat at different lengths, so that two of them meet in many pairs.
                let period = if field.variants.is_empty() { 3 + position as u64 % 3 * 2 } else { u64::MAX };
                usual(field, turn % variety(field).min(period))
            }
        }
    };
    let mut row: Row = table.fields.iter().enumerate().map(value).collect();
    table.key().iter().zip(table.only_key().unwrap_or_default()).for_each(|(&field, only)| row[field] = only);
    as_new(table, n, row)
}

/// Sample `n` as a new row must be: in an initial state, not deleted, and with masks for its stamps.
pub(crate) fn as_new(table: &Table, n: u64, mut row: Row) -> Row {
    let initial = &table.initial_states;
    if let Some(state) = table.state.filter(|&state| !initial.is_empty() && !initial.contains(&row[state])) {
        row[state] = initial[n as usize % initial.len()].clone();
    }
    stamps::fields(table).for_each(|field| row[field] = stamps::mask(table, field));
    table.deleted.iter().for_each(|&field| row[field] = Value::Null);
    row
}

fn usual(field: &'static FieldInfo, choice: u64) -> Value {
    let usual = Some(made_up(field, choice)).filter(|value| keeps(field, value));
    let default = || Some(field.example()).filter(|value| !value.is_null());
    usual.or_else(default).unwrap_or_else(|| nth_found(field, choice))
}

/// A value that the field holds, other than this one.
pub(crate) fn other_than(field: &'static FieldInfo, value: &Value) -> Option<Value> {
    let is_other = |other: &Value| other != value && fits(field, other);
    let made_up = (0..variety(field)).map(|choice| made_up(field, choice)).find(is_other);
    made_up.or_else(|| found(field).iter().find(|other| is_other(other)).cloned())
}

/// A value that stands for this one in a second tenant, and that no made-up sample has. The same if there is none.
pub(crate) fn counterpart(field: &FieldInfo, value: &Value) -> Value {
    let other = match value {
        Value::Int(number) => Value::Int(number.wrapping_add(1000)),
        Value::Uuid(uuid) => Value::Uuid(Uuid::from_u128(!uuid.as_u128())),
        Value::Text(text) => Value::Text(format!("2{}", text.chars().skip(1).collect::<String>())),
        _ => return value.clone(),
    };
    if fits(field, &other) { other } else { value.clone() }
}

/// Visits each number below `variety` as `n` counts up, but not in order: 131 is prime.
fn scattered(n: u64, variety: u64) -> u64 {
    let variety = variety.max(1);
    n % variety * if variety.is_multiple_of(131) { 1 } else { 131 } % variety
}

fn nth_found(field: &'static FieldInfo, choice: u64) -> Value {
    let values = found(field);
    values.get(choice as usize % values.len().max(1)).cloned().unwrap_or_else(|| field.example())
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
            Some(Value::Text(text)).filter(|text| keeps(field, text) || !keeps(field, &uuid)).unwrap_or(uuid)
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

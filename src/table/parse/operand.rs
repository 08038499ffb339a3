//! One value for a field.

use chrono::{NaiveDate, NaiveTime};
use serde_json::Value as Json;

use super::spelling;
use crate::contract::{Error, Result, Value};
use crate::table::{FieldInfo, Kind, notation};

/// What a value in a query string stands for.
pub(super) enum ParsedOperand {
    /// A form's field that was left empty.
    Blank,
    Value(Value),
    /// A date, for a field that has a time of day too: its first and last moments.
    Day(Value, Value),
}

impl ParsedOperand {
    /// Its least and greatest value as the end of a range. Empty text leaves that end open, as a blank does.
    pub fn span(self) -> Option<(Value, Value)> {
        match self {
            Self::Blank => None,
            Self::Value(value) if is_empty(&value) => None,
            Self::Value(value) => Some((value.clone(), value)),
            Self::Day(first, last) => Some((first, last)),
        }
    }
}

/// Whether any text at all could be a value of the field, so that no character or word is special.
pub(super) fn is_free_text(field: &FieldInfo) -> bool {
    matches!(field.kind, Kind::Text { .. }) && field.variants.is_empty()
}

pub(super) fn of_kind(kind: Kind, json: &Json) -> Option<Value> {
    notation::read(kind, json).or_else(|| spelling::read(kind, json.as_str()?))
}

pub(super) fn from_json(field: &FieldInfo, json: &Json) -> Result<Value> {
    of_kind(field.kind, json).filter(|value| is_allowed(field, value)).ok_or_else(|| mismatch(field))
}

pub(super) fn from_text(field: &FieldInfo, text: &str) -> Result<ParsedOperand> {
    let read = |text: &str| {
        let value = notation::read_text(field.kind, text).or_else(|| spelling::read(field.kind, text));
        value.filter(|value| is_allowed(field, value))
    };
    let word = text.trim();
    if word.is_empty() {
        return Ok(read(text)
            .filter(|value| field.admits(value))
            .map_or(ParsedOperand::Blank, ParsedOperand::Value));
    }
    let value = match field.kind {
        Kind::Json { .. } if field.optional && spelling::is_null(word) => None,
        // `Table::select` refuses it, and says what a JSON field takes.
        Kind::Json { .. } => Some(Value::Json(Box::new(text.into()))),
        // A space in base64 is a `+` that was not escaped, so the rest would be other bytes.
        Kind::Bytes { .. } => read(text),
        _ => read(text).or_else(|| read(word)),
    };
    match value {
        Some(value) => Ok(ParsedOperand::Value(value)),
        None if field.optional && spelling::is_null(word) => Ok(ParsedOperand::Value(Value::Null)),
        None => whole_day(field.kind, word).ok_or_else(|| mismatch(field)),
    }
}

/// For an instant the day is UTC's, as JavaScript reads a date alone.
fn whole_day(kind: Kind, text: &str) -> Option<ParsedOperand> {
    let day: NaiveDate = text.parse().ok()?;
    let first = day.and_time(NaiveTime::MIN);
    let last = day.and_hms_micro_opt(23, 59, 59, 999_999)?;
    match kind {
        Kind::DateTime => Some(ParsedOperand::Day(Value::DateTime(first), Value::DateTime(last))),
        Kind::Instant => {
            Some(ParsedOperand::Day(Value::Instant(first.and_utc()), Value::Instant(last.and_utc())))
        }
        _ => None,
    }
}

/// For a name with no `=` after it. That is null from `qs`, and in a link it may be a flag that is set.
pub(super) fn from_nothing(field: &FieldInfo) -> Result<ParsedOperand> {
    if field.optional && field.kind != Kind::Bool {
        return Ok(ParsedOperand::Value(Value::Null));
    }
    match from_text(field, "")? {
        ParsedOperand::Blank => Err(missing()),
        empty => Ok(empty),
    }
}

fn missing() -> Error {
    Error::invalid("`=` and a value must follow the name")
}

fn is_empty(value: &Value) -> bool {
    match value {
        Value::Text(text) => text.is_empty(),
        Value::Bytes(bytes) => bytes.is_empty(),
        _ => false,
    }
}

fn is_allowed(field: &FieldInfo, value: &Value) -> bool {
    field.variants.is_empty() || value.is_null() || field.variants.contains(value)
}

fn mismatch(field: &FieldInfo) -> Error {
    if field.variants.is_empty() {
        return Error::invalid(format!("the value must be {}", field.kind.in_words()));
    }
    let variants = field.variants.iter().map(notation::write).collect::<Json>();
    Error::invalid(format!("the value must be one of {variants}"))
}

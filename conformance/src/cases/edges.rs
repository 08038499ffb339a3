//! The values on which databases are known to differ.

use chrono::{DateTime, Utc};
use rust_decimal::Decimal;
use serde_json::{Value as Json, json};
use sixfold::table::{FieldInfo, Kind};
use sixfold::{Value, limits};
use uuid::Uuid;

use crate::probe::{fits, keeps};

/// A time, as a value of the kind.
pub(super) fn time(kind: Kind, text: &str) -> Option<Value> {
    let instant: DateTime<Utc> = text.parse().ok()?;
    Some(match kind {
        Kind::Date => Value::Date(instant.date_naive()),
        Kind::Time => Value::Time(instant.time()),
        Kind::DateTime => Value::DateTime(instant.naive_utc()),
        Kind::Instant => Value::Instant(instant),
        _ => return None,
    })
}

fn nested(levels: usize) -> Json {
    (0..levels)
        .fold(json!(1), |inner, level| if level % 2 == 0 { json!([inner]) } else { json!({ "k": inner }) })
}

fn decimal(units: i128, scale: u32) -> Option<Value> {
    Decimal::try_from_i128_with_scale(units, scale).ok().map(Value::Decimal)
}

/// Values that the field must keep as they are, each different. All but JSON are listed in ascending order.
pub(super) fn accepted(field: &FieldInfo) -> Vec<Value> {
    let mut values: Vec<Value> = match field.kind {
        _ if !field.variants.is_empty() => {
            std::collections::BTreeSet::from_iter(field.variants.clone()).into_iter().collect()
        }
        Kind::Bool => [false, true].map(Value::Bool).into(),
        Kind::Int { min, max } => [min, min.max(-1), min.max(1), max - 1, max].map(Value::Int).into(),
        Kind::Float => {
            [f32::MIN, -0.1, 0.0, 1e-45, 0.1, 16_777_216.0, f32::MAX].map(|f| Value::Float(f.into())).into()
        }
        Kind::Double => {
            [f64::MIN, -0.1, 0.0, 5e-324, 0.1 + 0.2, 1.0, 1e23, f64::MAX].map(Value::Float).into()
        }
        Kind::Decimal { precision, scale } => {
            let most = 10i128.pow(precision) - 1;
            [-most, 1 - most, -2, -1, 0, 1, most - 1, most]
                .into_iter()
                .filter_map(|units| decimal(units, scale))
                .collect()
        }
        Kind::Text { max } => {
            // A declared length counts characters, whatever their size.
            let longest = "😀".repeat(max.map_or(300, |max| max.min(600) as usize));
            let texts = [
                "", " ", "'; --\\", "1", "1.0", "ABC", "C", "_x", "a", "abc", "abc\t", "abc ", "b", "é",
                "\u{fffd}", "😀", &longest,
            ];
            texts.map(|text| Value::Text(text.into())).into()
        }
        Kind::Bytes { .. } => [&[][..], &[0], &[0, 0], &[0, 255], b"a", b"a ", &[128], &[255]]
            .map(|b| Value::Bytes(b.into()))
            .into(),
        Kind::Uuid => [0, 1, 1 << 64, 0x1234_5678_9abc_1def_8000 << 48, 1 << 127, u128::MAX]
            .map(|n| Value::Uuid(Uuid::from_u128(n)))
            .into(),
        Kind::Json { .. } => [
            json!(null),
            json!("null"),
            json!(1),
            json!({"b": [1, 1.0, "1", true, null], "a": {"é😀\"\\\n": ""}, "": []}),
            json!([i64::MIN, u64::MAX, 1e16, 1e300, 5e-324, 0.1 + 0.2, -1.5e-7, 123_456_789.123_456_79]),
            json!([1.0_f64.next_down(), 0.212_918_907_267_134_58, f64::MAX, f64::MIN_POSITIVE]),
            nested(limits::JSON_DEPTH),
        ]
        .map(|json| Value::Json(Box::new(json)))
        .into(),
        kind => [
            "1000-01-01T00:00:00Z",
            "1582-10-10T00:00:00.000001Z",
            "1960-02-29T00:00:00.001Z",
            "1969-12-31T00:00:00.001001Z",
            "2040-03-25T01:30:00Z",
            "2040-03-25T01:30:00.100Z",
            "9999-12-31T23:59:59.999999Z",
        ]
        .into_iter()
        .filter_map(|text| time(kind, text))
        .collect(),
    };
    values.dedup();
    values.retain(|value| fits(field, value));
    values
}

/// Values of the field's type that no database may be given, whether to store or to compare.
pub(super) fn refused(field: &FieldInfo) -> Vec<Value> {
    let mut values = match field.kind {
        Kind::Int { min, max } => {
            let beyond =
                [min.checked_sub(1).map(Value::Int), max.checked_add(1).map(Value::Int), decimal(1 << 63, 0)];
            beyond.into_iter().flatten().collect()
        }
        Kind::Float | Kind::Double => [f64::NAN, f64::INFINITY, f64::NEG_INFINITY].map(Value::Float).into(),
        Kind::Decimal { precision, scale } => {
            let too_many = 10i128.pow(precision);
            [decimal(too_many, scale), decimal(-too_many, scale), decimal(11, scale + 1)]
                .into_iter()
                .flatten()
                .collect()
        }
        Kind::Text { .. } => vec![Value::Text("\0".into()), Value::Text("a\0b".into())],
        Kind::Json { .. } => {
            [json!("\0"), json!({"\0": 1}), json!([{"k": "a\0"}]), nested(limits::JSON_DEPTH + 1)]
                .map(|j| Value::Json(Box::new(j)))
                .into()
        }
        Kind::Time => Vec::new(),
        kind => ["0999-12-31T23:59:59.999999Z", "+10000-01-01T00:00:00Z"]
            .into_iter()
            .filter_map(|text| time(kind, text))
            .collect(),
    };
    values.retain(|value| keeps(field, value));
    values
}

/// A value one longer than the field holds.
pub(super) fn too_long(field: &FieldInfo) -> Option<Value> {
    let value = match field.kind {
        // Databases forgive an excess of spaces, and drop them.
        Kind::Text { max: Some(max) } => Value::Text("a".repeat(max as usize) + " "),
        Kind::Bytes { max: Some(max) } => Value::Bytes(vec![0; max as usize + 1]),
        _ => return None,
    };
    keeps(field, &value).then_some(value)
}

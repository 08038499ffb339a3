//! Looking for values to give a field whose type refuses the usual ones.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use serde_json::{Value as Json, json};
use sixfold::Value;
use sixfold::table::{FieldInfo, Kind};

use super::SAMPLES;
use crate::probe::{converted, fits};

/// How many forms of each shape are tried, so that every sample can have its own.
const FORMS: usize = SAMPLES as usize + 7;

/// Different values that the field holds, from among the shapes that applications' types tend to ask for.
pub(super) fn found(field: &'static FieldInfo) -> Arc<[Value]> {
    static FOUND: LazyLock<Mutex<HashMap<usize, Arc<[Value]>>>> = LazyLock::new(Mutex::default);
    let search = || {
        let mut seen = BTreeSet::new();
        let values = (0..FORMS).flat_map(|n| shapes(field.kind, n)).filter_map(|it| converted(field, it));
        values.filter(|value| fits(field, value) && seen.insert(value.clone())).take(FORMS).collect()
    };
    let mut all = FOUND.lock().unwrap_or_else(PoisonError::into_inner);
    all.entry(std::ptr::from_ref(field).addr()).or_insert_with(search).clone()
}

/// Form number `n` of each shape.
fn shapes(kind: Kind, n: usize) -> Vec<Value> {
    const LENGTHS: [usize; 12] = [1, 4, 6, 8, 12, 16, 20, 24, 32, 33, 48, 64];
    let [.., high, low] = n.to_be_bytes();
    match kind {
        Kind::Int { min, max } => {
            let numbers = [n, n * 10, n * 100, n + 1000].map(|number| number as i64).into_iter();
            numbers
                .chain([-(n as i64)])
                .filter(|number| (min..=max).contains(number))
                .map(Value::Int)
                .collect()
        }
        Kind::Float | Kind::Double => vec![Value::Float(n as f64 / 512.0)],
        Kind::Text { .. } => {
            let usual = [
                format!("user{n}@example.com"),
                format!("https://example.com/{n}"),
                format!("10.0.{high}.{low}"),
                format!("1.{n}.0"),
                format!("A{n}"),
            ];
            let digits = LENGTHS.into_iter().chain([40]).map(|length| format!("{n:0length$}"));
            let json = json_shapes(n).map(|json| json.to_string());
            usual.into_iter().chain(digits).chain(json).map(Value::Text).collect()
        }
        Kind::Bytes { .. } => {
            let bytes = |length| [low, high].into_iter().cycle().take(length).collect();
            LENGTHS.map(|length| Value::Bytes(bytes(length))).into()
        }
        Kind::Json { .. } => json_shapes(n).map(|json| Value::Json(Box::new(json))).into(),
        _ => Vec::new(),
    }
}

fn json_shapes(n: usize) -> [Json; 10] {
    let text = format!("v{n}");
    [
        json!([text]),
        json!([n]),
        json!({ "k": text }),
        json!({ "k": n }),
        json!({ "k": [text] }),
        json!(text),
        json!(n),
        json!(n.is_multiple_of(2)),
        json!([]),
        json!({}),
    ]
}

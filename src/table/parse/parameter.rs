//! The entries of a query string or of a map, before anything is known of the entity.

use std::any::type_name;
use std::fmt;

use percent_encoding::percent_decode_str;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;

use crate::contract::{Error, Result};

/// `amount[any_of][0]=5` and `amount.any_of.0=5` both have the name `amount` and the path `any_of`, `0`.
pub(super) struct Parameter {
    pub name: String,
    /// `[]` is an empty step.
    pub path: Vec<String>,
    pub value: Sent,
}

pub(super) enum Sent {
    Text(Text),
    Json(Json),
}

/// A value from a query string.
#[derive(Default)]
pub(super) struct Text {
    pub whole: String,
    /// Its parts between the commas that were not escaped. `None` if it came already decoded.
    pub parts: Option<Vec<String>>,
    /// Whether there was no `=`, which is how `qs` can write null.
    pub is_missing: bool,
    /// Whether it has `%2C%20`. No client puts that between values, and a form would send `%2C+`.
    pub has_literal_comma: bool,
}

impl Parameter {
    pub fn new(key: &str, value: Sent) -> Self {
        let mut path = Vec::new();
        for (number, section) in key.split("[]").enumerate() {
            if number > 0 && !path.is_empty() {
                path.push(String::new());
            }
            path.extend(section.split(['.', '[', ']']).filter(|step| !step.is_empty()).map(str::to_owned));
        }
        let name = if path.is_empty() { String::new() } else { path.remove(0) };
        Self { name, path, value }
    }

    pub fn depth(&self) -> usize {
        self.path.iter().filter(|step| !step.is_empty()).count()
    }

    /// From `or[1][amount][ge]`, the index 1 and `amount[ge]`.
    pub fn into_item(self) -> Option<(usize, Self)> {
        let mut path = self.path.into_iter();
        let index = path.next()?.parse().ok()?;
        let name = path.next()?;
        Some((index, Self { name, path: path.collect(), value: self.value }))
    }
}

impl Text {
    pub fn is_blank(&self) -> bool {
        self.whole.trim().is_empty()
    }
}

pub(super) fn decode(query: &str) -> Result<Vec<Parameter>> {
    let pairs = query.strip_prefix('?').unwrap_or(query).split('&');
    pairs.filter(|pair| !pair.is_empty()).map(decode_pair).collect()
}

fn decode_pair(pair: &str) -> Result<Parameter> {
    let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
    let key = unescape(key)?;
    let parts = value.split(',').map(unescape).collect::<Result<Vec<_>>>();
    let parts = parts.map_err(|error| error.with_field(key.split(['.', '[']).next().unwrap_or_default()))?;
    let text = Text {
        whole: parts.join(","),
        parts: Some(parts),
        is_missing: !pair.contains('='),
        has_literal_comma: value.contains("%2C%20") || value.contains("%2c%20"),
    };
    Ok(Parameter::new(&key, Sent::Text(text)))
}

fn unescape(escaped: &str) -> Result<String> {
    let bytes = percent_decode_str(&escaped.replace('+', " ")).collect();
    String::from_utf8(bytes).map_err(|_| Error::invalid("a query string's `%` escapes must be UTF-8"))
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Parameter>, D::Error> {
    // An empty field of a form is no condition, but `""` in JSON must not widen a filter. Serde does not
    // name the format. Its error type tells them apart, even under `flatten`: `serde_urlencoded` uses
    // serde's own. A format that is not recognized gets the stricter reading.
    let is_query = type_name::<D::Error>() == type_name::<de::value::Error>();
    let parameter = |(key, value): (String, Json)| {
        let key = key.strip_prefix('?').filter(|_| is_query).unwrap_or(&key);
        let value = match value {
            Json::String(whole) if is_query => Sent::Text(Text { whole, ..Text::default() }),
            value => Sent::Json(value),
        };
        Parameter::new(key, value)
    };
    let mut entries =
        deserializer.deserialize_map(Entries("a filter: a map from fields to values or operators"))?;
    entries.retain(|(key, value)| !(is_query && key == "?" && value == ""));
    Ok(entries.into_iter().map(parameter).collect())
}

/// A map's entries, with repeats kept. It has the words for what the map stands for.
pub(super) struct Entries(pub &'static str);

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, Json)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

//! Filters from JSON and from URL query strings.

use std::fmt;

use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;

use super::{FieldInfo, Table, notation};
use crate::contract::{Comparison, Condition, Criteria, Direction, Error, Result, Test, Value, limits};

const OPERATORS: &str = "eq, not, lt, le, gt, ge, between, any_of, none_of, is_null, is_not_null, \
                         starts_with, contains, contains_ignore_case, json_eq";

/// Reads a filter from any format that gives a map.
pub fn deserialize<'de, D: Deserializer<'de>>(table: &Table, deserializer: D) -> Result<Criteria, D::Error> {
    parse(table, deserializer.deserialize_map(Entries)?).map_err(de::Error::custom)
}

pub fn from_query(table: &Table, query: &str) -> Result<Criteria> {
    let pairs = url::form_urlencoded::parse(query.strip_prefix('?').unwrap_or(query).as_bytes());
    parse(table, pairs.map(|(key, value)| (key.into_owned(), Json::from(value))).collect())
}

/// A map's entries with repeats kept: naming a field twice means that both hold.
struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, Json)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a filter: a map from fields to values or operators")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

fn parse(table: &Table, entries: Vec<(String, Json)>) -> Result<Criteria> {
    let checked = group(table, entries, 0).and_then(|criteria| table.select(&criteria).map(|_| criteria));
    checked.map_err(|error| error.with_entity(table.entity))
}

fn group(table: &Table, entries: Vec<(String, Json)>, depth: usize) -> Result<Criteria> {
    let mut criteria = Criteria::default();
    for (key, value) in entries {
        // `amount[ge]` and `amount.ge` both say `{"amount": {"ge": ..}}`.
        let mut path = key.split(['.', '[', ']']).filter(|part| !part.is_empty());
        let name = path.next().unwrap_or_default();
        let path: Vec<&str> = path.collect();
        if depth.max(path.len()) > limits::FILTER_DEPTH {
            return Err(Error::invalid(format!("a filter may be {} levels deep", limits::FILTER_DEPTH)));
        }
        match (table.fields.iter().find(|field| field.filter && field.name == name), name) {
            (Some(field), _) => {
                let value = path.iter().rev().fold(value, |value, part| Json::from_iter([(*part, value)]));
                let tests = tests(field, value).map_err(|error| error.with_field(field.name))?;
                criteria = tests.into_iter().fold(criteria, |criteria, test| criteria.and(field.name, test));
            }
            (None, "sort" | "$sort") if path.is_empty() && depth == 0 => {
                criteria
                    .sort
                    .extend(list(value).iter().map(|term| sort(table, term)).collect::<Result<Vec<_>>>()?);
            }
            (None, "or" | "$or") if path.is_empty() => criteria.conditions.push(any(table, value, depth)?),
            (None, _) => {
                return Err(unknown(name, "filter on", table.fields.iter().filter(|field| field.filter)));
            }
        }
    }
    Ok(criteria)
}

fn unknown<'a>(name: &str, verb: &str, known: impl Iterator<Item = &'a FieldInfo>) -> Error {
    let known = known.map(|field| field.name).collect::<Vec<_>>().join(", ");
    Error::invalid(format!("there is no such field to {verb}; there are: {known}")).with_field(name)
}

fn any(table: &Table, value: Json, depth: usize) -> Result<Condition> {
    let misshapen = || Error::invalid("`or` takes a JSON array of filters");
    let value =
        if let Json::String(text) = value { serde_json::from_str(&text).unwrap_or_default() } else { value };
    let Json::Array(filters) = value else { return Err(misshapen()) };
    let alternative = |filter| match filter {
        Json::Object(entries) => Ok(group(table, entries.into_iter().collect(), depth + 1)?.conditions),
        _ => Err(misshapen()),
    };
    filters.into_iter().map(alternative).collect::<Result<_>>().map(Condition::Any)
}

fn sort(table: &Table, term: &Json) -> Result<(&'static str, Direction)> {
    let term =
        term.as_str().ok_or_else(|| Error::invalid("`sort` takes field names, with `-` for descending"))?;
    let (name, direction) =
        term.strip_prefix('-').map_or((term, Direction::Asc), |name| (name, Direction::Desc));
    let sortable = || table.fields.iter().filter(|field| field.sort);
    let field =
        sortable().find(|field| field.name == name).ok_or_else(|| unknown(name, "sort by", sortable()))?;
    Ok((field.name, direction))
}

/// A JSON array, or text with commas.
fn list(value: Json) -> Vec<Json> {
    match value {
        Json::Array(items) => items,
        Json::String(text) if text.is_empty() => Vec::new(),
        Json::String(text) => text.split(',').map(Json::from).collect(),
        single => vec![single],
    }
}

fn tests(field: &FieldInfo, value: Json) -> Result<Vec<Test>> {
    let Json::Object(operators) = value else { return Ok(vec![Test::Eq(operand(field, &value)?)]) };
    if operators.is_empty() {
        return Err(Error::invalid(format!("an operator is needed; there are: {OPERATORS}")));
    }
    let mut tests = Vec::new();
    for (operator, value) in operators {
        match (operator.as_str(), value) {
            ("json_eq", Json::Object(pairs)) if !pairs.is_empty() => {
                tests.extend(pairs.into_iter().map(|(key, value)| Test::JsonEq(key, Box::new(value))));
            }
            (operator, value) => tests.push(test(field, operator, value)?),
        }
    }
    Ok(tests)
}

fn test(field: &FieldInfo, operator: &str, value: Json) -> Result<Test> {
    let needs = |what: &str| Error::invalid(format!("`{operator}` takes {what}"));
    let operands = |value| list(value).iter().map(|item| operand(field, item)).collect::<Result<Vec<_>>>();
    let text = || value.as_str().map(str::to_owned).ok_or_else(|| needs("text"));
    let not = |test| Test::Not(Box::new(test));
    Ok(match operator {
        "eq" => Test::Eq(operand(field, &value)?),
        "lt" => Test::Compare(Comparison::Lt, operand(field, &value)?),
        "le" => Test::Compare(Comparison::Le, operand(field, &value)?),
        "gt" => Test::Compare(Comparison::Gt, operand(field, &value)?),
        "ge" => Test::Compare(Comparison::Ge, operand(field, &value)?),
        "any_of" => Test::AnyOf(operands(value)?),
        "none_of" => not(Test::AnyOf(operands(value)?)),
        "between" => {
            let [low, high] = operands(value)?.try_into().map_err(|_| needs("two values"))?;
            Test::Between(low, high)
        }
        "not" => {
            let [inner] = tests(field, value)?.try_into().map_err(|_| needs("one value or one operator"))?;
            not(inner)
        }
        "is_null" | "is_not_null" => match notation::read(super::Kind::Bool, &value) {
            Some(Value::Bool(holds)) if holds == (operator == "is_null") => Test::Eq(Value::Null),
            Some(Value::Bool(_)) => not(Test::Eq(Value::Null)),
            _ => return Err(needs("true or false")),
        },
        "starts_with" => Test::StartsWith(text()?),
        "contains" => Test::Contains(text()?),
        "contains_ignore_case" => Test::ContainsIgnoreCase(text()?),
        // In a query string, the object comes as JSON text so that its values keep their types.
        "json_eq" => match serde_json::from_str::<serde_json::Map<_, _>>(&text().unwrap_or_default()) {
            Ok(pairs) if pairs.len() == 1 => {
                let (key, value) = pairs.into_iter().next().unwrap_or_default();
                Test::JsonEq(key, Box::new(value))
            }
            _ => return Err(needs("a JSON object with a key and its value")),
        },
        _ => {
            return Err(Error::invalid(format!("there is no operator `{operator}`; there are: {OPERATORS}")));
        }
    })
}

fn operand(field: &FieldInfo, json: &Json) -> Result<Value> {
    match notation::read(field.kind, json) {
        Some(value) if field.variants.is_empty() || value.is_null() || field.variants.contains(&value) => {
            Ok(value)
        }
        _ if field.variants.is_empty() => {
            Err(Error::invalid(format!("the value must be {}", field.kind.in_words())))
        }
        _ => {
            let variants = field.variants.iter().map(notation::write).collect::<Json>();
            Err(Error::invalid(format!("the value must be one of {variants}")))
        }
    }
}

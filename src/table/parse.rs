//! Filters from JSON and from URL query strings, and updates from JSON.
//!
//! A filter becomes a list of [`Parameter`]s. One whose value is JSON is complete in itself. Those of a
//! query string are gathered first, since a client spreads a list or an `or` over several.

mod contradiction;
mod json;
mod list;
mod operand;
mod operator;
mod page;
mod parameter;
mod patch;
mod query;
mod sort;
mod spelling;

use std::collections::BTreeMap;

use serde::de::{self, Deserializer};
use serde_json::Value as Json;

use super::{Condition, Criteria, FieldInfo, Table};
use crate::contract::{Changes, Error, Page, Result, limits};
use parameter::{Entries, Parameter, Sent, Text};
use query::{Argument, Question};

/// Reads a filter from any format that gives a map.
pub fn deserialize<'de, D: Deserializer<'de>>(table: &Table, deserializer: D) -> Result<Criteria, D::Error> {
    parse(table, parameter::deserialize(deserializer)?).map_err(de::Error::custom)
}

/// Reads an update from any format that gives a map.
pub fn deserialize_update<'de, D: Deserializer<'de>>(
    table: &Table,
    deserializer: D,
) -> Result<Changes, D::Error> {
    let entries =
        deserializer.deserialize_map(Entries("an update: a map from fields to their new values"))?;
    patch::read(table, entries).map_err(|error| de::Error::custom(error.with_entity(table.entity)))
}

pub fn from_query(table: &Table, query: &str) -> Result<Criteria> {
    parse(table, parameter::decode(query).map_err(|error| error.with_entity(table.entity))?)
}

/// The filter and the page of one query string.
pub fn with_page(table: &Table, query: &str) -> Result<(Criteria, Page)> {
    let read = || {
        let is_paging =
            |parameter: &Parameter| page::NAMES.iter().any(|word| is_keyword(table, parameter, word));
        let (paging, others): (Vec<_>, _) = parameter::decode(query)?.into_iter().partition(is_paging);
        Ok((criteria(table, others)?, page::read(&paging)?))
    };
    read().map_err(|error: Error| error.with_entity(table.entity))
}

/// A field of that name has the word to itself, and leaves the keyword its spelling with a `$`.
fn is_keyword(table: &Table, parameter: &Parameter, word: &str) -> bool {
    let name = &parameter.name;
    name.strip_prefix('$').unwrap_or(name) == word && filter_field(table, name).is_none()
}

fn parse(table: &Table, parameters: Vec<Parameter>) -> Result<Criteria> {
    criteria(table, parameters).map_err(|error| error.with_entity(table.entity))
}

fn criteria(table: &Table, parameters: Vec<Parameter>) -> Result<Criteria> {
    let (sorts, tests) = parameters.into_iter().partition(|parameter| is_keyword(table, parameter, "sort"));
    let criteria = Criteria { conditions: conditions(table, tests, 0)?, sort: sort::read(table, sorts)? };
    table.select(&criteria)?;
    Ok(criteria)
}

/// Parameters that belong together.
enum Group<'a> {
    Complete(Vec<Condition>),
    Field(&'a FieldInfo, Question, Vec<Argument>),
    /// The sides of an `or`, by their indices.
    Alternatives(BTreeMap<usize, Vec<Parameter>>),
}

fn conditions(table: &Table, parameters: Vec<Parameter>, depth: usize) -> Result<Vec<Condition>> {
    let mut groups = Vec::new();
    for parameter in parameters {
        if depth.max(parameter.depth()) > limits::FILTER_DEPTH {
            return Err(Error::invalid(format!("a filter may be {} levels deep", limits::FILTER_DEPTH)));
        }
        match (filter_field(table, &parameter.name), &*parameter.name) {
            (Some(field), _) => {
                add_test(&mut groups, field, parameter).map_err(|error| error.with_field(field.name))?;
            }
            (None, "or" | "$or") => add_or(&mut groups, table, parameter, depth)?,
            (None, name) => {
                return Err(unknown(name, "filter on", table.fields.iter().filter(|field| field.filter)));
            }
        }
        if groups.len() > limits::CONDITIONS {
            let most = limits::CONDITIONS;
            return Err(Error::invalid(format!("a filter may have {most} conditions; `any_of` takes more")));
        }
    }

    let mut all = Vec::new();
    for group in groups {
        match group {
            Group::Complete(conditions) => all.extend(conditions),
            Group::Field(field, question, arguments) => {
                let read = question.conditions(field, arguments);
                for condition in read.map_err(|error| error.with_field(field.name))? {
                    contradiction::check(&condition, &all)?;
                    all.push(condition);
                }
            }
            Group::Alternatives(sides) => all.extend(any_side(table, sides, depth)?),
        }
    }
    Ok(all)
}

fn filter_field<'a>(table: &'a Table, name: &str) -> Option<&'a FieldInfo> {
    table.fields.iter().find(|field| field.filter && field.name == name)
}

fn unknown<'a>(name: &str, verb: &str, known: impl Iterator<Item = &'a FieldInfo>) -> Error {
    let known = known.map(|field| field.name).collect::<Vec<_>>().join(", ");
    Error::invalid(format!("there is no such field to {verb}; there are: {known}")).with_field(name)
}

fn add_test<'a>(groups: &mut Vec<Group<'a>>, field: &'a FieldInfo, parameter: Parameter) -> Result<()> {
    let text = match parameter.value {
        Sent::Text(text) => text,
        Sent::Json(value) => {
            let tests = json::tests_at(field, &parameter.path, value)?;
            let conditions = tests.into_iter().map(|test| Condition::Field(field.name, test));
            groups.push(Group::Complete(conditions.collect()));
            return Ok(());
        }
    };
    let (question, argument) = query::read(&parameter.path, text)?;
    let earlier = groups.iter_mut().find_map(|group| match group {
        Group::Field(other, asked, arguments) if other.name == field.name && *asked == question => {
            Some(arguments)
        }
        _ => None,
    });
    match earlier {
        Some(arguments) => arguments.push(argument),
        None => groups.push(Group::Field(field, question, vec![argument])),
    }
    Ok(())
}

fn add_or(groups: &mut Vec<Group<'_>>, table: &Table, parameter: Parameter, depth: usize) -> Result<()> {
    if parameter.depth() == 0 {
        let filters = match parameter.value {
            Sent::Text(text) if text.is_blank() => return Ok(()),
            Sent::Text(Text { whole: text, .. }) | Sent::Json(Json::String(text)) => {
                serde_json::from_str(&text).unwrap_or_default()
            }
            Sent::Json(value) => value,
        };
        groups.push(Group::Complete(vec![any_filter(table, filters, depth)?]));
        return Ok(());
    }
    // Without indices, nothing says where one side ends and the next begins.
    let (index, inner) = parameter.into_item().ok_or_else(misshapen_or)?;
    let earlier = groups.iter_mut().find_map(|group| match group {
        Group::Alternatives(sides) => Some(sides),
        _ => None,
    });
    match earlier {
        Some(sides) => sides.entry(index).or_default().push(inner),
        None => groups.push(Group::Alternatives(BTreeMap::from([(index, vec![inner])]))),
    }
    Ok(())
}

fn any_filter(table: &Table, filters: Json, depth: usize) -> Result<Condition> {
    let Json::Array(filters) = filters else { return Err(misshapen_or()) };
    let side = |filter| {
        let Json::Object(entries) = filter else { return Err(misshapen_or()) };
        let parameters = entries.into_iter().map(|(key, value)| Parameter::new(&key, Sent::Json(value)));
        conditions(table, parameters.collect(), depth + 1)
    };
    filters.into_iter().map(side).collect::<Result<_>>().map(Condition::Any)
}

/// A side whose fields are all empty is left out, since it would match every row.
fn any_side(
    table: &Table,
    sides: BTreeMap<usize, Vec<Parameter>>,
    depth: usize,
) -> Result<Option<Condition>> {
    let read = sides.into_values().map(|side| conditions(table, side, depth + 1));
    let mut sides = read.collect::<Result<Vec<_>>>()?;
    sides.retain(|side| !side.is_empty());
    Ok((!sides.is_empty()).then_some(Condition::Any(sides)))
}

fn misshapen_or() -> Error {
    Error::invalid("`or` takes a JSON array of filters, or numbered ones as in `or[0][a]=1&or[1][b]=2`")
        .with_field("or")
}

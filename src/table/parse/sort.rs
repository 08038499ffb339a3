//! A filter's order.

use serde_json::Value as Json;

use super::parameter::{Parameter, Sent};
use super::unknown;
use crate::contract::{Direction, Error, Result};
use crate::table::Table;

/// A field, and its direction once one has been given.
type SortWord = (&'static str, Option<Direction>);

pub(super) fn read(table: &Table, mut parameters: Vec<Parameter>) -> Result<Vec<(&'static str, Direction)>> {
    parameters.sort_by_key(|parameter| parameter.path.first().and_then(|step| step.parse::<usize>().ok()));
    let mut terms = Vec::new();
    for Parameter { path, value, .. } in parameters {
        let mut names = path.iter().filter(|step| !step.is_empty() && step.parse::<usize>().is_err());
        match (names.next(), names.next(), &texts(value)?[..]) {
            (None, _, lists) => {
                for list in lists {
                    terms.extend(listed(table, list)?);
                }
            }
            (Some(name), None, [direction]) => terms.extend(keyed(table, name, direction)?),
            _ => return Err(misshapen()),
        }
    }
    Ok(terms.into_iter().map(|(name, direction)| (name, direction.unwrap_or(Direction::Asc))).collect())
}

fn texts(value: Sent) -> Result<Vec<String>> {
    match value {
        Sent::Text(text) => Ok(vec![text.whole]),
        Sent::Json(Json::String(text)) => Ok(vec![text]),
        Sent::Json(array) => serde_json::from_value(array).map_err(|_| misshapen()),
    }
}

/// `-due,+amount`, or `due:desc,amount`. A `+` that was not escaped arrives as a space.
fn listed(table: &Table, list: &str) -> Result<Vec<SortWord>> {
    let mut terms = Vec::<SortWord>::new();
    for word in list.split([',', '|', ' ', ':', '.']).filter(|word| !word.is_empty()) {
        let direction = direction(word).filter(|_| sortable(table, word).is_err());
        match (direction, terms.last_mut()) {
            (Some(direction), Some((name, given))) => {
                if *given.get_or_insert(direction) != direction {
                    return Err(Error::invalid("it is given more than one direction").with_field(*name));
                }
            }
            _ => terms.push(signed(table, word)?),
        }
    }
    Ok(terms)
}

fn signed(table: &Table, word: &str) -> Result<SortWord> {
    Ok(match word.split_at_checked(1) {
        Some(("-", name)) => (sortable(table, name)?, Some(Direction::Desc)),
        Some(("+", name)) => (sortable(table, name)?, Some(Direction::Asc)),
        _ => (sortable(table, word)?, None),
    })
}

/// `sort[due]=desc`.
fn keyed(table: &Table, name: &str, word: &str) -> Result<Option<SortWord>> {
    let name = sortable(table, name)?;
    match (word.trim(), direction(word.trim())) {
        ("", _) => Ok(None),
        (_, None) => Err(Error::invalid("its direction must be `asc` or `desc`").with_field(name)),
        (_, direction) => Ok(Some((name, direction))),
    }
}

fn direction(word: &str) -> Option<Direction> {
    match &*word.to_ascii_lowercase() {
        "asc" | "ascending" | "1" => Some(Direction::Asc),
        "desc" | "descending" | "-1" => Some(Direction::Desc),
        _ => None,
    }
}

fn sortable(table: &Table, name: &str) -> Result<&'static str> {
    let known = || table.fields.iter().filter(|field| field.sort);
    let field = known().find(|field| field.name == name);
    field.map(|field| field.name).ok_or_else(|| unknown(name, "sort by", known()))
}

fn misshapen() -> Error {
    Error::invalid("`sort` takes field names, with `-` for descending")
}

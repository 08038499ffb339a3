//! Several values in one parameter of a query string.

use serde_json::Value as Json;

use super::operand::{self, ParsedOperand};
use super::parameter::Text;
use crate::contract::{Error, Result};
use crate::table::{FieldInfo, Kind};

/// What a parameter's name says of its value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expected {
    /// `tag=`, `tag[]=` or `tag[any_of][]=`.
    Value,
    /// `tag[any_of]=`, once.
    List,
    /// `tag[any_of]=`, more than once.
    ValueOrList,
}

pub(super) fn operands(field: &FieldInfo, text: &Text, expected: Expected) -> Result<Vec<ParsedOperand>> {
    if text.is_missing {
        return Ok(vec![operand::from_nothing(field)?]);
    }
    if expected == Expected::List && text.whole.is_empty() {
        return Ok(vec![ParsedOperand::Blank]);
    }
    if operand::is_free_text(field) {
        return texts(field, text, expected);
    }
    if let Ok(single) = operand::from_text(field, &text.whole) {
        return Ok(vec![single]);
    }
    if let Ok(items) = serde_json::from_str::<Vec<Json>>(&text.whole) {
        return from_json(field, &items);
    }
    let items = split(field.kind, &text.whole);
    if expected == Expected::Value && may_be_one_number(field.kind, &items) {
        return Err(Error::invalid(
            "a number has no separator but its decimal point; for a list, use `any_of`",
        ));
    }
    from_texts(field, items)
}

/// At commas, or else at the other two delimiters that OpenAPI has.
fn split(kind: Kind, text: &str) -> Vec<&str> {
    match [',', '|'].into_iter().find(|delimiter| text.contains(*delimiter)) {
        Some(delimiter) => text.split(delimiter).collect(),
        // A space in base64 is a `+` that was not escaped.
        None if matches!(kind, Kind::Bytes { .. }) => vec![text],
        None => text.split_whitespace().collect(),
    }
}

/// As `1,000` may, and `1,5` where the field has fractions.
fn may_be_one_number(kind: Kind, items: &[&str]) -> bool {
    let is_digits = |item: &str| !item.is_empty() && item.bytes().all(|byte| byte.is_ascii_digit());
    let is_padded =
        |item: &&str| item.strip_prefix('0').and_then(|rest| rest.get(..1)).is_some_and(is_digits);
    let has_groups = items.iter().skip(1).any(is_padded);
    let has_decimal_comma =
        matches!(items, [whole, fraction] if is_digits(whole.trim_start_matches('-')) && is_digits(fraction));
    match kind {
        Kind::Int { .. } => has_groups,
        Kind::Float | Kind::Double | Kind::Decimal { .. } => has_groups || has_decimal_comma,
        _ => false,
    }
}

/// Any character can be part of a text, so it is split only where the name calls for a list.
fn texts(field: &FieldInfo, text: &Text, expected: Expected) -> Result<Vec<ParsedOperand>> {
    let whole = text.whole.as_str();
    if expected == Expected::Value {
        return from_texts(field, [whole]);
    }
    if let Ok(items) = serde_json::from_str::<Vec<Json>>(whole)
        && items.iter().all(|item| item.is_string() || item.is_null())
    {
        return from_json(field, &items);
    }
    let reads_as_prose = whole.contains(", ");
    let is_python_list = whole.starts_with("['") && whole.ends_with("']");
    match (text.parts.as_deref(), expected) {
        _ if is_python_list => Err(unclear()),
        (Some([_]), Expected::ValueOrList) => from_texts(field, [whole]),
        (Some([_]), _) if text.has_literal_comma => from_texts(field, [whole]),
        (_, Expected::ValueOrList) if reads_as_prose => from_texts(field, [whole]),
        // Whoever left these commas unescaped meant the escaped ones as text.
        (Some([first, rest @ ..]), _) if !rest.is_empty() => {
            let rest = rest.iter().map(|part| part.trim_start());
            from_texts(field, std::iter::once(first.as_str()).chain(rest))
        }
        _ if reads_as_prose => Err(unclear()),
        // Browsers escape every comma.
        _ => from_texts(field, whole.split(',')),
    }
}

fn unclear() -> Error {
    Error::invalid("this may be one text or several; send each on its own, with `[]` after the operator")
}

fn from_texts<'a>(field: &FieldInfo, items: impl IntoIterator<Item = &'a str>) -> Result<Vec<ParsedOperand>> {
    items.into_iter().map(|item| operand::from_text(field, item)).collect()
}

fn from_json(field: &FieldInfo, items: &[Json]) -> Result<Vec<ParsedOperand>> {
    items.iter().map(|item| operand::from_json(field, item).map(ParsedOperand::Value)).collect()
}

//! One field's tests, from JSON.

use serde_json::{Map, Value as Json};

use super::operand;
use super::operator::{self, Operator, not};
use crate::contract::{Error, Result, Value};
use crate::table::Test;
use crate::table::{FieldInfo, Kind};

/// `{"amount.ge": 1}` says the same as `{"amount": {"ge": 1}}`.
pub(super) fn tests_at(field: &FieldInfo, path: &[String], value: Json) -> Result<Vec<Test>> {
    let steps = path.iter().rev().filter(|step| !step.is_empty());
    tests(field, steps.fold(value, |value, step| Json::from_iter([(step, value)])))
}

fn tests(field: &FieldInfo, value: Json) -> Result<Vec<Test>> {
    let operators = match value {
        Json::Object(operators) => operators,
        Json::Array(_) => return Ok(vec![Test::AnyOf(operands(field, value)?)]),
        _ => return Ok(vec![Test::Eq(operand::from_json(field, &value)?)]),
    };
    if operators.is_empty() {
        return Err(Error::invalid(format!("an operator is needed; there are: {}", operator::NAMES)));
    }
    let mut tests = Vec::new();
    for (name, value) in operators {
        tests.extend(apply(field, Operator::named(&name)?, value)?);
    }
    Ok(tests)
}

pub(super) fn apply(field: &FieldInfo, operator: Operator, value: Json) -> Result<Vec<Test>> {
    let test = match operator {
        Operator::Eq => Test::Eq(operand::from_json(field, &value)?),
        Operator::Compare(comparison) => Test::Compare(comparison, operand::from_json(field, &value)?),
        Operator::AnyOf => Test::AnyOf(operands(field, value)?),
        Operator::NoneOf => not(Test::AnyOf(operands(field, value)?)),
        Operator::Between => {
            let [low, high] = operands(field, value)?.try_into().map_err(|_| operator.misused())?;
            Test::Between(low, high)
        }
        Operator::Not => {
            let [inner] = tests(field, value)?.try_into().map_err(|_| operator.misused())?;
            not(inner)
        }
        Operator::IsNull | Operator::IsNotNull => match operand::of_kind(Kind::Bool, &value) {
            Some(Value::Bool(holds)) if holds == (operator == Operator::IsNull) => Test::Eq(Value::Null),
            Some(Value::Bool(_)) => not(Test::Eq(Value::Null)),
            _ => return Err(operator.misused()),
        },
        Operator::Search(search) => search.test(value.as_str().ok_or_else(|| operator.misused())?.to_owned()),
        Operator::JsonEq => {
            let pairs = object(value).filter(|pairs| !pairs.is_empty()).ok_or_else(|| operator.misused())?;
            return Ok(pairs.into_iter().map(|(key, value)| Test::JsonEq(key, Box::new(value))).collect());
        }
    };
    Ok(vec![test])
}

/// In a query string, the object comes as JSON text so that its values keep their types.
fn object(value: Json) -> Option<Map<String, Json>> {
    match value {
        Json::Object(pairs) => Some(pairs),
        Json::String(text) => serde_json::from_str(&text).ok(),
        _ => None,
    }
}

fn operands(field: &FieldInfo, value: Json) -> Result<Vec<Value>> {
    let items = match value {
        Json::Array(items) => items,
        Json::String(text) if text.is_empty() => Vec::new(),
        Json::String(text) => text.split(',').map(Json::from).collect(),
        single => vec![single],
    };
    items.iter().map(|item| operand::from_json(field, item)).collect()
}

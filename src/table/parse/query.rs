//! One field's conditions, from the parameters of a query string.

use serde_json::Value as Json;

use super::list::{self, Expected};
use super::operand::{self, ParsedOperand};
use super::operator::{Operator, not};
use super::parameter::Text;
use super::{json, spelling};
use crate::contract::{Error, Result, Value};
use crate::table::FieldInfo;
use crate::table::{Comparison, Condition, Test};

/// What a parameter asks of its field. Parameters that ask the same are read together.
#[derive(PartialEq)]
pub(super) struct Question {
    is_negated: bool,
    /// Never `Not` or `NoneOf`, which are negations of others.
    operator: Operator,
    /// The `k` of `extra[json_eq][k]`.
    key: Option<String>,
}

pub(super) struct Argument {
    place: Place,
    text: Text,
}

/// How a parameter's name marks its value as an item of a list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Index(usize),
    Brackets,
    Unmarked,
}

pub(super) fn read(path: &[String], text: Text) -> Result<(Question, Argument)> {
    let mut is_negated = false;
    let mut operator = None;
    let mut key = None;
    let mut place = Place::Unmarked;
    for step in path {
        if step.is_empty() {
            place = Place::Brackets;
        } else if operator == Some(Operator::JsonEq) && key.is_none() {
            key = Some(step.clone());
        } else if let Ok(index) = step.parse() {
            place = Place::Index(index);
        } else if operator.is_some() {
            return Err(Error::invalid("a parameter has one operator, after any `not`"));
        } else {
            let named = Operator::named(step)?;
            is_negated ^= matches!(named, Operator::Not | Operator::NoneOf);
            operator = match named {
                Operator::Not => None,
                Operator::NoneOf => Some(Operator::AnyOf),
                other => Some(other),
            };
        }
    }
    Ok((Question { is_negated, operator: operator.unwrap_or(Operator::Eq), key }, Argument { place, text }))
}

impl Question {
    pub fn conditions(&self, field: &FieldInfo, mut arguments: Vec<Argument>) -> Result<Vec<Condition>> {
        if let Some(key) = &self.key {
            let tests = arguments.iter().flat_map(|argument| json_readings(&argument.text));
            return Ok(self.any(field, tests.map(|value| Test::JsonEq(key.clone(), Box::new(value)))));
        }
        arguments.sort_by_key(|argument| argument.place);
        let tests = match self.operator {
            Operator::Eq | Operator::AnyOf => Vec::from_iter(self.membership(field, &arguments)?),
            Operator::Between => self.ranges(field, &arguments)?,
            _ => {
                let each = arguments.into_iter().map(|argument| self.alone(field, argument.text));
                each.collect::<Result<Vec<_>>>()?.concat()
            }
        };
        Ok(tests.into_iter().map(|test| self.condition(field, test)).collect())
    }

    fn condition(&self, field: &FieldInfo, test: Test) -> Condition {
        Condition::Field(field.name, if self.is_negated { not(test) } else { test })
    }

    /// That one of the tests passes, or if the question is negated that none does.
    fn any(&self, field: &FieldInfo, tests: impl Iterator<Item = Test>) -> Vec<Condition> {
        let conditions: Vec<_> = tests.map(|test| self.condition(field, test)).collect();
        if self.is_negated || conditions.len() == 1 {
            return conditions;
        }
        vec![Condition::Any(conditions.into_iter().map(|condition| vec![condition]).collect())]
    }

    /// The operands of each argument.
    fn lists(&self, field: &FieldInfo, arguments: &[Argument]) -> Result<Vec<Vec<ParsedOperand>>> {
        let expected = |argument: &Argument| match arguments.len() {
            _ if self.operator == Operator::Eq || argument.place != Place::Unmarked => Expected::Value,
            1 => Expected::List,
            _ => Expected::ValueOrList,
        };
        arguments.iter().map(|argument| list::operands(field, &argument.text, expected(argument))).collect()
    }

    fn is_empty_list(&self, field: &FieldInfo, arguments: &[Argument]) -> Result<bool> {
        let [Argument { place, text }] = arguments else { return Ok(false) };
        match place {
            // `qs` writes `tag[]` both for an empty list and for a list of one null.
            Place::Brackets if text.is_missing && field.optional => {
                Err(Error::invalid("this may be an empty list or a null; use `[any_of]=` or `is_null`"))
            }
            Place::Brackets => Ok(text.is_missing),
            // This is what joining no values gives. As no condition, it would match every row.
            Place::Unmarked => Ok(self.operator == Operator::AnyOf && text.whole.is_empty()),
            Place::Index(_) => Ok(false),
        }
    }

    fn membership(&self, field: &FieldInfo, arguments: &[Argument]) -> Result<Option<Test>> {
        if self.is_empty_list(field, arguments)? {
            return Ok(Some(Test::AnyOf(Vec::new())));
        }
        let mut operands: Vec<_> = self.lists(field, arguments)?.into_iter().flatten().collect();
        let is_empty_array = operands.is_empty();
        operands.retain(|operand| !matches!(operand, ParsedOperand::Blank));
        if operands.is_empty() && !is_empty_array {
            return Ok(None);
        }
        match &operands[..] {
            [ParsedOperand::Value(value)] if self.operator == Operator::Eq => {
                return Ok(Some(Test::Eq(value.clone())));
            }
            [ParsedOperand::Day(first, last)] => return Ok(Some(Test::Between(first.clone(), last.clone()))),
            _ => {}
        }
        let value = |operand| match operand {
            ParsedOperand::Value(value) => Ok(value),
            _ => Err(Error::invalid("in a list, each date needs its time of day")),
        };
        Ok(Some(Test::AnyOf(operands.into_iter().map(value).collect::<Result<_>>()?)))
    }

    fn ranges(&self, field: &FieldInfo, arguments: &[Argument]) -> Result<Vec<Test>> {
        let mut lists = self.lists(field, arguments)?;
        if lists.iter().any(|ends| ends.len() != 2) {
            let mut ends: Vec<_> = lists.into_iter().flatten().collect();
            // An end that is null is left out by axios, and the other keeps its index.
            match (arguments, &ends[..]) {
                ([Argument { place: Place::Index(0), .. }], [_]) | (_, [ParsedOperand::Blank]) => {
                    ends.push(ParsedOperand::Blank);
                }
                ([Argument { place: Place::Index(1), .. }], [_]) => ends.insert(0, ParsedOperand::Blank),
                _ => {}
            }
            lists = vec![ends];
        }
        let open_if_null =
            |end| if matches!(end, ParsedOperand::Value(Value::Null)) { ParsedOperand::Blank } else { end };
        let mut tests = Vec::new();
        for ends in lists {
            let ends: [ParsedOperand; 2] = ends.try_into().map_err(|_| self.operator.misused())?;
            let [low, high] = ends.map(open_if_null);
            tests.extend(range(low, high));
        }
        Ok(tests)
    }

    /// For an operator that takes no list. Each of its arguments must hold.
    fn alone(&self, field: &FieldInfo, text: Text) -> Result<Vec<Test>> {
        match self.operator {
            Operator::Compare(comparison) => {
                Ok(Vec::from_iter(compare(comparison, operand::from_text(field, &text.whole)?)))
            }
            Operator::IsNull | Operator::IsNotNull if text.is_missing => Err(self.operator.misused()),
            _ if text.whole.is_empty() => Ok(Vec::new()),
            operator => match json::apply(field, operator, Json::String(text.whole))? {
                tests if self.is_negated && tests.len() > 1 => Err(Operator::Not.misused()),
                tests => Ok(tests),
            },
        }
    }
}

fn compare(comparison: Comparison, operand: ParsedOperand) -> Option<Test> {
    let bound = match (comparison, operand) {
        // Above the empty text is every other, which is a thing to ask for.
        (Comparison::Gt, ParsedOperand::Value(value)) => value,
        (Comparison::Lt | Comparison::Ge, operand) => operand.span()?.0,
        (Comparison::Le | Comparison::Gt, operand) => operand.span()?.1,
    };
    Some(Test::Compare(comparison, bound))
}

fn range(low: ParsedOperand, high: ParsedOperand) -> Option<Test> {
    match (low.span(), high.span()) {
        (Some((low, _)), Some((_, high))) => Some(Test::Between(low, high)),
        (Some((low, _)), None) => Some(Test::Compare(Comparison::Ge, low)),
        (None, Some((_, high))) => Some(Test::Compare(Comparison::Le, high)),
        (None, None) => None,
    }
}

/// A query string writes `1` and `"1"` alike.
fn json_readings(text: &Text) -> Vec<Json> {
    if text.is_missing {
        return vec![Json::Null];
    }
    let typed = match serde_json::from_str::<Json>(&text.whole.to_ascii_lowercase()) {
        Ok(value) if value.is_boolean() || value.is_i64() || value.is_f64() => Some(value),
        _ => spelling::is_null(&text.whole).then_some(Json::Null),
    };
    std::iter::once(text.whole.as_str().into()).chain(typed).collect()
}

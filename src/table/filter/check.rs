//! The checks that a filter passes before anything is sent.

use serde_json::Value as Json;

use super::{Clause, SemiJoin};
use crate::contract::{Error, Result, Value, limits};
use crate::table::kind::no_nul;
use crate::table::size::check_bytes;
use crate::table::{Condition, Kind, Subquery, Table, Test};

pub(super) fn clauses(table: &Table, conditions: &[Condition]) -> Result<Vec<Clause>> {
    let mut checker = Checker::default();
    let clauses = checker.group(table, conditions, 0)?;
    check_bytes(checker.bytes, "a filter")?;
    if checker.list_bytes > limits::LIST_BYTES {
        return Err(Error::invalid(format!("a filter's lists may hold {} MiB", limits::LIST_BYTES >> 20)));
    }
    Ok(clauses)
}

#[derive(Default)]
struct Checker {
    conditions: usize,
    bytes: usize,
    list_bytes: usize,
}

impl Checker {
    fn count(&mut self, depth: usize) -> Result<()> {
        self.conditions += 1;
        if self.conditions > limits::CONDITIONS || depth > limits::FILTER_DEPTH {
            let (most, deepest) = (limits::CONDITIONS, limits::FILTER_DEPTH);
            let message =
                format!("a filter may have {most} conditions, {deepest} levels deep; `any_of` takes more");
            return Err(Error::invalid(message));
        }
        Ok(())
    }

    fn group(&mut self, table: &Table, conditions: &[Condition], depth: usize) -> Result<Vec<Clause>> {
        self.count(depth)?;
        conditions.iter().map(|condition| self.condition(table, condition, depth)).collect()
    }

    fn condition(&mut self, table: &Table, condition: &Condition, depth: usize) -> Result<Clause> {
        match condition {
            Condition::Any(groups) => {
                self.count(depth)?;
                groups
                    .iter()
                    .map(|group| self.group(table, group, depth + 1))
                    .collect::<Result<_>>()
                    .map(Clause::Any)
            }
            Condition::Field(name, test) => {
                let column = table.position(name).filter(|&column| table.fields[column].filter);
                let unknown = || Error::invalid("no such field is marked `#[repository(filter)]`");
                let checked = |column| self.field(table, column, test, depth);
                column.ok_or_else(unknown).and_then(checked).map_err(|error| error.or_field(name))
            }
        }
    }

    fn field(&mut self, table: &Table, column: usize, test: &Test, depth: usize) -> Result<Clause> {
        let kind = table.fields[column].kind;
        let (mut inner, mut negations) = (test, 0);
        while let Test::Not(negated) = inner {
            (inner, negations) = (negated, negations + 1);
        }
        let Test::Among(subquery) = inner else {
            return Ok(Clause::Column(column, self.test(table, kind, test, depth)?));
        };
        (depth..=depth + negations).try_for_each(|depth| self.count(depth))?;
        Ok(Clause::Among(SemiJoin {
            column,
            supposed: None,
            is_negated: negations % 2 == 1,
            table: subquery.table(),
            field: subquery.field(),
            clauses: self.subquery(kind, subquery, depth + negations + 1)?,
        }))
    }

    fn subquery(&mut self, compared: Kind, subquery: &Subquery, depth: usize) -> Result<Vec<Clause>> {
        let table = subquery.table();
        table.check()?;
        check_alike(compared, table.fields[subquery.field()].kind)?;
        self.group(table, &subquery.criteria().conditions, depth)
    }

    fn test(&mut self, table: &Table, kind: Kind, test: &Test, depth: usize) -> Result<Test> {
        self.count(depth)?;
        Ok(match test {
            Test::Among(_) => return Err(Error::invalid("`among` must be a field's whole test")),
            Test::Not(inner) => Test::Not(Box::new(self.test(table, kind, inner, depth + 1)?)),
            Test::Eq(Value::Null) => test.clone(),
            Test::JsonEq(key, value) if matches!(kind, Kind::Json { .. }) => {
                check_json_eq(key, value)?;
                self.bytes += value.as_str().map_or(0, str::len);
                test.clone()
            }
            Test::JsonEq(..) => return Err(Error::invalid("`json_eq` needs a JSON field")),
            _ if matches!(kind, Kind::Json { .. }) => {
                return Err(Error::invalid("a JSON field takes only `json_eq`, `is_null` and `is_not_null`"));
            }
            Test::Eq(value) => Test::Eq(self.operand(kind, value)?),
            Test::AnyOf(values) => Test::AnyOf(self.list(table, kind, values)?),
            Test::Compare(comparison, value) => Test::Compare(*comparison, self.operand(kind, value)?),
            Test::Between(low, high) => match (self.operand(kind, low)?, self.operand(kind, high)?) {
                (low, high) if low <= high => Test::Between(low, high),
                _ => return Err(Error::invalid("`between` takes the lower bound first")),
            },
            Test::StartsWith(text) | Test::Contains(text) | Test::ContainsIgnoreCase(text) => {
                if !matches!(kind, Kind::Text { .. }) {
                    return Err(Error::invalid("`starts_with` and `contains` need a text field"));
                }
                if text.chars().count() > limits::PATTERN_LENGTH {
                    let most = limits::PATTERN_LENGTH;
                    return Err(Error::invalid(format!("the text to look for may have {most} characters")));
                }
                no_nul(text)?;
                test.clone()
            }
        })
    }

    fn operand(&mut self, kind: Kind, value: &Value) -> Result<Value> {
        if value.is_null() {
            return Err(Error::invalid("NULL is not above or below anything; use `is_null`"));
        }
        let mut value = value.clone();
        kind.normalize(&mut value)?;
        self.bytes += value.size();
        Ok(value)
    }

    /// Sorted, without repeats, and without what is too long to have been stored.
    fn list(&mut self, table: &Table, kind: Kind, values: &[Value]) -> Result<Vec<Value>> {
        table.check_batch(values.len())?;
        let mut values = values.to_vec();
        for value in &mut values {
            kind.normalize(value)?;
            check_bytes(value.size(), "a value")?;
            self.list_bytes += value.size();
        }
        values.retain(|value| kind.check_length(value).is_ok());
        values.sort_unstable();
        values.dedup();
        Ok(values)
    }
}

fn check_json_eq(key: &str, value: &Json) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
    if !(1..=limits::PATTERN_LENGTH).contains(&key.len()) || !key.bytes().all(plain) {
        return Err(Error::invalid("a `json_eq` key is made of ASCII letters, digits, `_` and `-`"));
    }
    match value {
        Json::Null | Json::Bool(_) => Ok(()),
        Json::Number(number) if number.is_i64() || number.is_f64() => Ok(()),
        Json::String(text) => no_nul(text),
        _ => {
            Err(Error::invalid("a `json_eq` value is null, a boolean, an `i64`, a finite float or a string"))
        }
    }
}

/// Fields of one Rust type may still be stored in ways that do not compare.
fn check_alike(one: Kind, other: Kind) -> Result<()> {
    let is_wide = |kind| matches!(kind, Kind::Decimal { precision, .. } if precision > Kind::FLOAT_DIGITS);
    match one {
        Kind::Json { .. } => Err(Error::invalid("JSON cannot be compared")),
        _ if one != other && (is_wide(one) || is_wide(other)) => Err(Error::invalid(format!(
            "`among` compares decimals of more than {} digits only if both declare the same digits",
            Kind::FLOAT_DIGITS
        ))),
        _ => Ok(()),
    }
}

//! The checks that a filter passes before anything is sent.

use serde_json::Value as Json;

use super::kind::no_nul;
use super::size::check_bytes;
use super::{Condition, Criteria, Kind, Order, Table, Test};
use crate::contract::{Error, Result, Value, limits};

/// A filter that has been checked against its entity, with its operands in their stored form.
#[derive(Clone, Debug)]
pub struct Selection {
    pub(crate) clauses: Vec<Clause>,
    order: Order,
}

/// A [`Condition`] with its field found.
#[derive(Clone, Debug)]
pub(crate) enum Clause {
    Column(usize, Test),
    Any(Vec<Vec<Clause>>),
}

impl Selection {
    pub(crate) fn new(clauses: Vec<Clause>, order: Order) -> Self {
        Self { clauses, order }
    }

    /// Checks a filter against its entity.
    pub(super) fn of(table: &Table, criteria: &Criteria) -> Result<Self> {
        let mut checker = Checker { table, conditions: 0, bytes: 0, list_bytes: 0 };
        let clauses = checker.group(&criteria.conditions, 0)?;
        check_bytes(checker.bytes, "a filter")?;
        if checker.list_bytes > limits::LIST_BYTES {
            return Err(Error::invalid(format!(
                "a filter's lists may hold {} MiB",
                limits::LIST_BYTES >> 20
            )));
        }
        Ok(Self::new(clauses, Order::asked_for(table, &criteria.sort)?))
    }

    pub(crate) fn in_order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Narrows it to the rows whose `column` passes a test that is already in stored form.
    pub(crate) fn and(mut self, column: usize, test: Test) -> Self {
        self.clauses.push(Clause::Column(column, test));
        self
    }

    /// What it would be if `column` held `value` in every row.
    pub(crate) fn supposing(&self, column: usize, value: &Value) -> Self {
        Self::new(suppose(&self.clauses, column, value), self.order.clone())
    }

    /// Whether it tests a column or sorts by it.
    pub(crate) fn compares(&self, column: usize) -> bool {
        tests(&self.clauses, column) || self.order.terms.iter().any(|term| term.column == column)
    }

    /// The bytes of its operands.
    pub(crate) fn size(&self) -> usize {
        size_of_clauses(&self.clauses)
    }

    /// Whether a stored row is a match.
    pub fn matches(&self, row: &[Value]) -> bool {
        all_hold(&self.clauses, row)
    }

    /// The order of the matches.
    pub fn order(&self) -> &Order {
        &self.order
    }
}

fn suppose(clauses: &[Clause], column: usize, value: &Value) -> Vec<Clause> {
    let supposed = |clause: &Clause| match clause {
        Clause::Column(tested, test) if *tested == column => {
            (!test.passes(value)).then(|| Clause::Any(Vec::new()))
        }
        Clause::Column(..) => Some(clause.clone()),
        Clause::Any(groups) => {
            Some(Clause::Any(groups.iter().map(|group| suppose(group, column, value)).collect()))
        }
    };
    clauses.iter().filter_map(supposed).collect()
}

fn tests(clauses: &[Clause], column: usize) -> bool {
    clauses.iter().any(|clause| match clause {
        Clause::Column(tested, _) => *tested == column,
        Clause::Any(groups) => groups.iter().any(|group| tests(group, column)),
    })
}

fn size_of_clauses(clauses: &[Clause]) -> usize {
    fn size_of_test(test: &Test) -> usize {
        match test {
            Test::Not(inner) => size_of_test(inner),
            Test::AnyOf(values) => values.iter().map(Value::size).sum(),
            Test::Eq(value) | Test::Compare(_, value) => value.size(),
            Test::Between(low, high) => low.size() + high.size(),
            Test::JsonEq(_, value) => value.as_str().map_or(0, str::len),
            Test::StartsWith(text) | Test::Contains(text) | Test::ContainsIgnoreCase(text) => text.len(),
        }
    }
    let size = |clause: &Clause| match clause {
        Clause::Column(_, test) => size_of_test(test),
        Clause::Any(groups) => groups.iter().map(|group| size_of_clauses(group)).sum(),
    };
    clauses.iter().map(size).sum()
}

fn all_hold(clauses: &[Clause], row: &[Value]) -> bool {
    clauses.iter().all(|clause| match clause {
        Clause::Column(column, test) => row.get(*column).is_some_and(|value| test.passes(value)),
        Clause::Any(groups) => groups.iter().any(|group| all_hold(group, row)),
    })
}

struct Checker<'a> {
    table: &'a Table,
    conditions: usize,
    bytes: usize,
    list_bytes: usize,
}

impl Checker<'_> {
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

    fn group(&mut self, conditions: &[Condition], depth: usize) -> Result<Vec<Clause>> {
        self.count(depth)?;
        conditions.iter().map(|condition| self.condition(condition, depth)).collect()
    }

    fn condition(&mut self, condition: &Condition, depth: usize) -> Result<Clause> {
        match condition {
            Condition::Any(groups) => {
                self.count(depth)?;
                groups
                    .iter()
                    .map(|group| self.group(group, depth + 1))
                    .collect::<Result<_>>()
                    .map(Clause::Any)
            }
            Condition::Field(name, test) => {
                let column = self.table.position(name).filter(|&column| self.table.fields[column].filter);
                let unknown = || Error::invalid("no such field is marked `#[repository(filter)]`");
                let checked = |column| Ok(Clause::Column(column, self.test(column, test, depth)?));
                column.ok_or_else(unknown).and_then(checked).map_err(|error| error.with_field(*name))
            }
        }
    }

    fn test(&mut self, column: usize, test: &Test, depth: usize) -> Result<Test> {
        self.count(depth)?;
        let kind = self.table.fields[column].kind;
        Ok(match test {
            Test::Not(inner) => Test::Not(Box::new(self.test(column, inner, depth + 1)?)),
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
            Test::AnyOf(values) => Test::AnyOf(self.list(kind, values)?),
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
    fn list(&mut self, kind: Kind, values: &[Value]) -> Result<Vec<Value>> {
        self.table.check_batch(values.len())?;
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

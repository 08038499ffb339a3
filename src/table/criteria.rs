use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use serde_json::Value as Json;

use super::Table;
use crate::contract::{Direction, Pattern, Value};

/// A filter that the derive made. It gives a hand-written implementation the [`Criteria`] inside.
pub trait Filter: Sized {
    /// The conditions and the order.
    fn criteria(&self) -> &Criteria;

    /// A filter from conditions that were put together at run time.
    fn from_criteria(criteria: Criteria) -> Self;
}

/// What a filter asks for, with fields by their Rust names.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Criteria {
    /// All of these must hold.
    pub conditions: Vec<Condition>,
    /// The fields to sort by, most significant first.
    pub sort: Vec<(&'static str, Direction)>,
}

/// One thing that must hold of a row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Condition {
    /// The field passes the test.
    Field(&'static str, Test),
    /// In at least one of the groups, every condition holds.
    Any(Vec<Vec<Condition>>),
}

/// A test of one field. NULL fails every test but `Eq(Null)`, a list that holds NULL, and `Not`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Test {
    /// Equal to the value, which may be NULL.
    Eq(Value),
    /// Equal to one of the values.
    AnyOf(Vec<Value>),
    /// On this side of the value.
    Compare(Comparison, Value),
    /// From the first value to the second, both included.
    Between(Value, Value),
    /// Text that begins with this.
    StartsWith(String),
    /// Text that has this in it.
    Contains(String),
    /// Text that has this in it, in any case.
    ContainsIgnoreCase(String),
    /// A JSON object with this key and value at its top level.
    JsonEq(String, Box<Json>),
    /// Whatever fails the inner test, NULL included.
    Not(Box<Test>),
    /// Equal to a value that the subquery gives. [`Table::select`] refuses it, since one row cannot decide it.
    Among(Subquery),
}

/// The values that one field has in the matches of a filter, from [`among`](crate::matchers::among).
#[derive(Clone)]
pub struct Subquery {
    table: &'static Table,
    field: usize,
    criteria: Arc<Criteria>,
}

/// Which side of a value a [`Test::Compare`] wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// Below it.
    Lt,
    /// At or below it.
    Le,
    /// Above it.
    Gt,
    /// At or above it.
    Ge,
}

impl Criteria {
    /// Adds a test that must hold too.
    #[must_use]
    pub fn and(mut self, field: &'static str, test: Test) -> Self {
        self.conditions.push(Condition::Field(field, test));
        self
    }

    /// Matches what either matches. The order is this one's, then the other's.
    #[must_use]
    pub fn or(mut self, other: Self) -> Self {
        let mut groups = alternatives(self.conditions);
        groups.extend(alternatives(other.conditions));
        self.sort.extend(other.sort);
        Self { conditions: vec![Condition::Any(groups)], sort: self.sort }
    }

    /// Sorts by one more field, where the earlier ones tie.
    #[must_use]
    pub fn sort_by(mut self, field: &'static str, direction: Direction) -> Self {
        self.sort.push((field, direction));
        self
    }
}

impl Subquery {
    pub(crate) fn new(table: &'static Table, field: usize, criteria: Criteria) -> Self {
        Self { table, field, criteria: Arc::new(criteria) }
    }

    /// The entity that it reads.
    pub fn table(&self) -> &'static Table {
        self.table
    }

    /// The number of the field that gives the values.
    pub fn field(&self) -> usize {
        self.field
    }

    /// Which rows count. Their order does not.
    pub fn criteria(&self) -> &Criteria {
        &self.criteria
    }
}

impl PartialEq for Subquery {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.table, other.table) && self.field == other.field && self.criteria == other.criteria
    }
}

impl fmt::Debug for Subquery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let field = format_args!("{}.{}", self.table.entity, self.table.fields[self.field].name);
        f.debug_tuple("Subquery").field(&field).field(&self.criteria.conditions).finish()
    }
}

/// Keeps a chain of `or` flat.
fn alternatives(mut conditions: Vec<Condition>) -> Vec<Vec<Condition>> {
    match conditions.as_mut_slice() {
        [Condition::Any(groups)] => std::mem::take(groups),
        _ => vec![conditions],
    }
}

impl Comparison {
    fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Lt => ordering.is_lt(),
            Self::Le => ordering.is_le(),
            Self::Gt => ordering.is_gt(),
            Self::Ge => ordering.is_ge(),
        }
    }
}

impl Test {
    /// Whether a field that holds `value` passes. A list must be sorted, as checking leaves it.
    pub(crate) fn passes(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Not(test), _) => !test.passes(value),
            (Self::Eq(operand), _) => value == operand,
            (Self::AnyOf(operands), _) => operands.binary_search(value).is_ok(),
            (_, Value::Null) => false,
            (Self::Compare(comparison, operand), _) => comparison.accepts(value.cmp(operand)),
            (Self::Between(low, high), _) => low <= value && value <= high,
            (Self::JsonEq(key, wanted), Value::Json(json)) => {
                json.get(key).is_some_and(|v| same_json(v, wanted))
            }
            (_, Value::Text(text)) => self.pattern().is_some_and(|pattern| pattern.matches(text)),
            _ => false,
        }
    }

    pub(crate) fn pattern(&self) -> Option<Pattern<'_>> {
        match self {
            Self::StartsWith(text) => Some(Pattern::Prefix(text)),
            Self::Contains(text) => Some(Pattern::Infix(text)),
            Self::ContainsIgnoreCase(text) => Some(Pattern::ignoring_case(text)),
            _ => None,
        }
    }
}

fn same_json(stored: &Json, wanted: &Json) -> bool {
    match (stored.as_number().and_then(serde_json::Number::as_i128), wanted.as_f64()) {
        (Some(int), Some(float)) if wanted.is_f64() => float.fract() == 0.0 && float as i128 == int,
        _ => stored == wanted,
    }
}

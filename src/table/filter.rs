//! A filter that has passed its checks.

mod check;

use super::{Criteria, Order, Table, Test};
use crate::contract::{Result, Value};

/// A filter that has been checked against its entity, with its operands in their stored form.
#[derive(Clone, Debug)]
pub struct Selection {
    pub(crate) clauses: Vec<Clause>,
    order: Order,
}

/// A condition with its field found.
#[derive(Clone, Debug)]
pub(crate) enum Clause {
    Column(usize, Test),
    Any(Vec<Vec<Clause>>),
    Among(SemiJoin),
}

/// A test of whether `column` equals the `field` of some row of `table` that passes `clauses`.
#[derive(Clone, Debug)]
pub(crate) struct SemiJoin {
    pub column: usize,
    /// What is tested in place of the column's value.
    pub supposed: Option<Value>,
    pub is_negated: bool,
    pub table: &'static Table,
    pub field: usize,
    pub clauses: Vec<Clause>,
}

impl Clause {
    /// No row passes it.
    pub const NEVER: Self = Self::Any(Vec::new());

    /// Whether a row passes. None passes an `among`.
    pub fn holds(&self, row: &[Value]) -> bool {
        match self {
            Self::Column(column, test) => row.get(*column).is_some_and(|value| test.passes(value)),
            Self::Any(groups) => groups.iter().any(|group| all_hold(group, row)),
            Self::Among(_) => false,
        }
    }
}

impl SemiJoin {
    /// Whether it compares this column of its own table.
    pub fn compares(&self, column: usize) -> bool {
        self.field == column || tests(&self.clauses, column)
    }
}

impl Selection {
    pub(crate) fn new(clauses: Vec<Clause>, order: Order) -> Self {
        Self { clauses, order }
    }

    /// Checks a filter against its entity.
    pub(super) fn of(table: &Table, criteria: &Criteria) -> Result<Self> {
        let clauses = check::clauses(table, &criteria.conditions)?;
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

    /// Narrows each `among`, at every depth, by what the rows of its entity must pass.
    pub(crate) fn narrow_related(
        &mut self,
        conditions: &impl Fn(&Table) -> Result<Vec<Clause>>,
    ) -> Result<()> {
        narrow_related(&mut self.clauses, conditions)
    }

    /// What it would be if `column` held `value` in every row.
    pub(crate) fn supposing(&self, column: usize, value: &Value) -> Self {
        Self::new(suppose(&self.clauses, column, value), self.order.clone())
    }

    pub(crate) fn tests(&self, column: usize) -> bool {
        tests(&self.clauses, column)
    }

    /// Whether it tests a column or sorts by it.
    pub(crate) fn compares(&self, column: usize) -> bool {
        self.tests(column) || self.order.terms.iter().any(|term| term.column == column)
    }

    /// Those at every depth.
    pub(crate) fn semi_joins(&self) -> Vec<&SemiJoin> {
        semi_joins(&self.clauses)
    }

    /// Whether other rows decide which are its matches, so that only the database can tell.
    pub(crate) fn is_relational(&self) -> bool {
        !self.semi_joins().is_empty()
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

fn semi_joins(clauses: &[Clause]) -> Vec<&SemiJoin> {
    let mut found = Vec::new();
    for clause in clauses {
        match clause {
            Clause::Column(..) => {}
            Clause::Any(groups) => found.extend(groups.iter().flat_map(|group| semi_joins(group))),
            Clause::Among(join) => found.extend([join].into_iter().chain(semi_joins(&join.clauses))),
        }
    }
    found
}

fn narrow_related(clauses: &mut [Clause], conditions: &impl Fn(&Table) -> Result<Vec<Clause>>) -> Result<()> {
    for clause in clauses {
        match clause {
            Clause::Column(..) => {}
            Clause::Any(groups) => {
                groups.iter_mut().try_for_each(|group| narrow_related(group, conditions))?
            }
            Clause::Among(join) => {
                narrow_related(&mut join.clauses, conditions)?;
                join.clauses.extend(conditions(join.table)?);
            }
        }
    }
    Ok(())
}

fn suppose(clauses: &[Clause], column: usize, value: &Value) -> Vec<Clause> {
    let supposed = |clause: &Clause| match clause {
        Clause::Column(tested, test) if *tested == column => (!test.passes(value)).then_some(Clause::NEVER),
        Clause::Among(join) if join.column == column => {
            Some(Clause::Among(SemiJoin { supposed: Some(value.clone()), ..join.clone() }))
        }
        Clause::Column(..) | Clause::Among(_) => Some(clause.clone()),
        Clause::Any(groups) => {
            Some(Clause::Any(groups.iter().map(|group| suppose(group, column, value)).collect()))
        }
    };
    clauses.iter().filter_map(supposed).collect()
}

fn tests(clauses: &[Clause], column: usize) -> bool {
    clauses.iter().any(|clause| match clause {
        Clause::Column(tested, _) | Clause::Among(SemiJoin { column: tested, .. }) => *tested == column,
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
            Test::Among(_) => 0,
        }
    }
    let size = |clause: &Clause| match clause {
        Clause::Column(_, test) => size_of_test(test),
        Clause::Among(join) => size_of_clauses(&join.clauses),
        Clause::Any(groups) => groups.iter().map(|group| size_of_clauses(group)).sum(),
    };
    clauses.iter().map(size).sum()
}

fn all_hold(clauses: &[Clause], row: &[Value]) -> bool {
    clauses.iter().all(|clause| clause.holds(row))
}

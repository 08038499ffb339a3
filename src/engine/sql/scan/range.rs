//! The rows that follow a position, as ranges that an index can seek to.

use sea_orm::sea_query::{Condition, Expr, ExprTrait};

use crate::contract::{Direction, Value};
use crate::engine::sql::Statements;
use crate::table::Order;

/// A run of rows that lie together in an index.
#[derive(Clone)]
pub struct Range {
    pub condition: Condition,
    /// Columns that are the same throughout, and need no sorting.
    pub constant: Vec<usize>,
}

impl Range {
    pub fn everything() -> Self {
        Self { condition: Condition::all(), constant: Vec::new() }
    }

    pub fn and(&self, test: Expr) -> Self {
        Self { condition: self.condition.clone().add(test), constant: self.constant.clone() }
    }

    pub fn with_constant(mut self, column: usize) -> Self {
        self.constant.push(column);
        self
    }

    fn and_null(&self, sql: &Statements, column: usize) -> Self {
        self.and(sql.column(column).is_null()).with_constant(column)
    }
}

/// What follows `start`, as ranges to read one after another: first the rest of its ties, then
/// what comes after those. An index can seek to each, where it may not to their `OR`.
pub fn after(sql: &Statements, order: &Order, start: &[Value]) -> Vec<Range> {
    // They are found last to first.
    let (mut ranges, mut tied) = (Vec::new(), Range::everything());
    for (term, value) in order.terms.iter().zip(start) {
        let column = || sql.column(term.column);
        let bound = || sql.bind(term.column, value.clone());
        match (term.direction, value) {
            (Direction::Asc, Value::Null) => ranges.push(tied.and(column().is_not_null())),
            (Direction::Asc, _) => ranges.push(tied.and(column().gt(bound()))),
            (Direction::Desc, Value::Null) => {}
            (Direction::Desc, _) => {
                ranges
                    .extend(sql.table.columns[term.column].nullable.then(|| tied.and_null(sql, term.column)));
                ranges.push(tied.and(column().lt(bound())));
            }
        }
        tied = if value.is_null() { tied.and_null(sql, term.column) } else { tied.and(column().eq(bound())) };
    }
    ranges.reverse();
    ranges
}

/// The same rows as one range, where an index can seek to that.
pub fn merged(sql: &Statements, ranges: Vec<Range>) -> Vec<Range> {
    if ranges.len() > 1 && sql.dialect.seeks_to_alternatives() {
        let any = ranges.into_iter().fold(Condition::any(), |any, range| any.add(range.condition));
        return vec![Range { condition: Condition::all().add(any), constant: Vec::new() }];
    }
    ranges
}

//! A filter's tests, as SQL.

use sea_orm::sea_query::{BinOper, Expr, ExprTrait, SelectStatement};
use serde_json::Value as Json;

use super::values::Values;
use crate::contract::{Pattern, Value};
use crate::table::Column;

pub trait Filters: Values {
    fn one_of(&self, target: Expr, column: &Column, values: Vec<Value>) -> Expr {
        target.is_in(values.into_iter().map(|value| self.bind(column, value)))
    }

    /// The target is one of the values of a select, whose only column is `c0`. `alias` is a name that is free for it.
    fn among(&self, target: Expr, values: SelectStatement, _alias: String) -> Expr {
        target.in_subquery(values)
    }

    /// Exactly the other rows.
    fn not_among(&self, target: Expr, values: SelectStatement, alias: String) -> Expr {
        fails(self.among(target, values, alias))
    }

    /// Whether the planner may turn a subquery into a join, after so many others of its filter and inside so many.
    fn may_join_subquery(&self, _earlier: usize, _enclosing: usize) -> bool {
        true
    }

    /// A temporary table with one column, `c0`, for a list too long to bind.
    fn list_table(&self, _name: &str, _column: &Column) -> Option<ListTable> {
        None
    }

    /// The expression in a prefix index, where a query must repeat it for the index to be used.
    fn indexed_prefix(&self, _target: Expr) -> Option<Expr> {
        None
    }

    fn matches(&self, target: Expr, pattern: &Pattern<'_>) -> Expr;

    /// The JSON text of the value at a top-level key.
    fn json_text(&self, target: Expr, key: &str) -> Expr;

    /// The value at a top-level key is this string or this float, however it is spelled.
    fn json_is(&self, target: Expr, key: &str, value: &Json) -> Expr;
}

/// Plain `NOT` would leave out the rows for which the test is unknown.
pub fn fails(test: Expr) -> Expr {
    Expr::tuple([test]).binary(BinOper::IsNot, Expr::Constant(true.into()))
}

pub struct ListTable {
    pub create: String,
    pub drop: String,
}

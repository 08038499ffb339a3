//! Orders, lookups and sums, put so that the optimizer uses the index.

use sea_orm::sea_query::{Condition, Expr, Order, SelectStatement};

use super::values::column;
use crate::contract::Direction;
use crate::table::{Definition, Index, Kind, Name};

pub trait Reads {
    /// Adds a term to the order, in which NULL is the least value.
    fn order_by(
        &self,
        select: &mut SelectStatement,
        table: &Definition,
        position: usize,
        direction: Direction,
    ) {
        select.order_by_expr(column(table, position), sql_order(direction));
    }

    /// The same for a column that is the same in every row selected. It changes no order, so it is said only
    /// where the optimizer would not otherwise see that an index gives the order.
    fn order_by_constant(
        &self,
        _select: &mut SelectStatement,
        _table: &Definition,
        _position: usize,
        _direction: Direction,
    ) {
    }

    /// A statement, put so that its bound limits do not make the database prepare it again each time.
    fn hiding_limit(&self, sql: String) -> String {
        sql
    }

    /// Whether a prepared statement comes to have one plan, made for average values, where that looks cheaper.
    fn plans_generically(&self) -> bool {
        false
    }

    /// An optimizer may take an index that has only a select's order over one that has an equal column before that.
    /// This is whether it is kept from that if the column is tested against a list, and comes first in the order.
    /// `place` is the column's in the better index.
    fn list_keeps_to_index(&self, _place: usize) -> bool {
        false
    }

    /// Keeps a select to one index, where the optimizer might read by another and then sort.
    fn by_index_only(&self, _select: &mut SelectStatement, _index: &Index) {}

    /// Joins the one row of `table` that meets `on`, looked up for each row in turn. Left to
    /// itself, an optimizer may read the whole table instead.
    fn join_by_lookup(&self, select: &mut SelectStatement, table: &Name, on: Condition);

    /// Whether a subquery seeks to the end of a range within the rows that it looks up for the outer one.
    fn seeks_in_subqueries(&self) -> bool {
        true
    }

    /// Whether an index is read in order through several ranges that are joined by `OR`.
    fn seeks_to_alternatives(&self) -> bool {
        false
    }

    /// Whether a range is read backward in an index that has both ascending and descending parts.
    fn reverses_mixed_ranges(&self) -> bool {
        true
    }

    /// Aggregates that give the exact sum of a column. `None` if the database cannot add it exactly.
    fn sum_parts(&self, target: Expr, kind: Kind) -> Option<Vec<SumPart>>;

    /// The present instant. `None` where the database runs in this process, and has the same clock.
    fn clock(&self) -> Option<Expr> {
        None
    }
}

/// One term of a sum: `weight` times the number that `text` gives, with its point moved `shift` places right.
pub struct SumPart {
    pub text: Expr,
    pub shift: u32,
    pub weight: i128,
}

pub(super) fn sql_order(direction: Direction) -> Order {
    if direction == Direction::Asc { Order::Asc } else { Order::Desc }
}

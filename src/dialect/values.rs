//! How values, tables and keys are put into statements, and read from results.

use sea_orm::sea_query::{Condition, Expr, ExprTrait, Query, SelectStatement, TableRef, UnionType};
use sea_orm::{DbBackend, QueryResult, Value as Sea};

use crate::contract::Value;
use crate::table::{Column, Definition, Kind, Name};

pub trait Values {
    fn backend(&self) -> DbBackend;

    /// A parameter. NULL has the kind's type too, since a prepared statement keeps its first types.
    fn encode(&self, kind: Kind, value: Value) -> Sea;

    /// A column of a result. It takes whichever SQL types can hold `kind`, for tables that others made.
    fn decode(&self, row: &QueryResult, index: usize, kind: Kind) -> Option<Value>;

    /// The answer to a query for one integer. `None` for NULL, or for no row.
    fn first_integer(&self, rows: &[QueryResult]) -> Option<i64> {
        self.decode(rows.first()?, 0, Kind::BIGINT)?.as_int()
    }

    /// The parameters for rows of `columns`, given one row after another.
    fn pack(&self, columns: &[&Column], values: Vec<Value>) -> Vec<Sea> {
        scalars(self, columns, values)
    }

    /// A parameter as the column's own type.
    fn cast(&self, _column: &Column, parameter: Expr) -> Expr {
        parameter
    }

    /// A column of text or JSON, as a value that text functions take.
    fn as_text(&self, _column: &Column, target: Expr) -> Expr {
        target
    }

    fn bind(&self, column: &Column, value: Value) -> Expr {
        self.cast(column, Expr::val(self.encode(column.kind, value)))
    }

    fn table(&self, name: &Name) -> TableRef {
        name.table.clone().into()
    }

    /// A table of `count` rows of parameters, with columns named by [`list_alias`].
    fn rows(&self, columns: &[&Column], count: usize) -> SelectStatement {
        union_of_rows(self, columns, count)
    }

    /// The key is one of `count` keys.
    fn key_in(&self, table: &Definition, count: usize) -> Expr {
        key_in(self, table, count)
    }
}

/// A column of a table, named with the table so that no alias can hide it.
pub fn column(table: &Definition, position: usize) -> Expr {
    Expr::col((table.name.table.clone(), table.columns[position].name.clone()))
}

/// The name of a column in a table of parameters.
pub fn list_alias(position: usize) -> String {
    format!("c{position}")
}

/// An expression by itself, as SQL.
pub(super) fn text_of(dialect: &(impl Values + ?Sized), expression: Expr) -> String {
    let select = dialect.backend().build(Query::select().expr(expression)).sql;
    select.trim_start_matches("SELECT ").to_owned()
}

pub(super) fn scalars(dialect: &(impl Values + ?Sized), columns: &[&Column], values: Vec<Value>) -> Vec<Sea> {
    values
        .into_iter()
        .zip(columns.iter().cycle())
        .map(|(value, column)| dialect.encode(column.kind, value))
        .collect()
}

pub(super) fn union_of_rows(
    dialect: &(impl Values + ?Sized),
    columns: &[&Column],
    count: usize,
) -> SelectStatement {
    let mut row = Query::select();
    for (position, column) in columns.iter().enumerate() {
        row.expr_as(dialect.bind(column, Value::Null), list_alias(position));
    }
    let rest = vec![(UnionType::All, row.clone()); count.saturating_sub(1)];
    row.unions(rest).take()
}

pub(super) fn key_in(dialect: &(impl Values + ?Sized), table: &Definition, count: usize) -> Expr {
    let parameter = |position: usize| dialect.bind(&table.columns[position], Value::Null);
    match table.key[..] {
        [only] if count > 1 => column(table, only).is_in(vec![parameter(only); count]),
        _ => {
            let equal =
                |all: Condition, &position: &usize| all.add(column(table, position).eq(parameter(position)));
            any_of_copies(&table.key.iter().fold(Condition::all(), equal).into(), count)
        }
    }
}

/// A balanced tree, since both SeaQuery and SQLite recurse over it.
fn any_of_copies(condition: &Expr, count: usize) -> Expr {
    match count {
        0 | 1 => condition.clone(),
        _ => any_of_copies(condition, count / 2).or(any_of_copies(condition, count - count / 2)),
    }
}

/// The key and then `columns`.
pub(super) fn keyed<'a>(table: &'a Definition, columns: &[usize]) -> Vec<&'a Column> {
    table.key.iter().chain(columns).map(|&position| &table.columns[position]).collect()
}

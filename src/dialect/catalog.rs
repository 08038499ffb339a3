//! Defining tables and telling what a database has: a trait for each job.

mod column_types;
mod ddl;
mod introspection;
mod locking;
mod partial_keys;
mod quoting;
mod result_columns;
mod value_checks;

use sea_orm::{QueryResult, Value as Sea};

use super::{Dialect, Statement};
use crate::contract::Value;
use crate::table::Kind;
pub use column_types::ColumnTypes;
pub use ddl::DdlSyntax;
pub use introspection::{Access, Introspection};
pub use locking::{SchemaLock, SchemaLocking};
pub use partial_keys::PartialKeys;
#[allow(unused_imports, reason = "each database uses its own few")]
pub(super) use partial_keys::{NOT_REPLACED, partial_index, read_statements};
pub use quoting::Quoting;
pub use result_columns::{Heading, ResultColumns};
pub use value_checks::{Harm, Probe, ValueChecks};

/// All the jobs together. A database has it by implementing each.
pub trait Catalog:
    Quoting + ColumnTypes + DdlSyntax + PartialKeys + Introspection + ValueChecks + SchemaLocking + ResultColumns
{
}

impl<T> Catalog for T where
    T: Quoting
        + ColumnTypes
        + DdlSyntax
        + PartialKeys
        + Introspection
        + ValueChecks
        + SchemaLocking
        + ResultColumns
{
}

pub(super) fn lookup(sql: &str, parameters: impl IntoIterator<Item = String>) -> Statement {
    Statement::read(sql, parameters.into_iter().map(Sea::from).collect())
}

/// A SQL type's name without its parentheses, and the numbers in them.
pub(super) fn split_type(sql_type: &str) -> (String, Vec<u32>) {
    let Some((name, (sizes, rest))) =
        sql_type.split_once('(').and_then(|(a, b)| Some((a, b.rsplit_once(')')?)))
    else {
        return (sql_type.to_owned(), Vec::new());
    };
    (format!("{name}{rest}"), sizes.split(',').filter_map(|size| size.trim().parse().ok()).collect())
}

/// The rows of a catalog query, in which NULL is empty text.
pub fn texts<const N: usize>(dialect: &(impl Dialect + ?Sized), rows: &[QueryResult]) -> Vec<[String; N]> {
    let text =
        |row, index| dialect.decode(row, index, Kind::TEXT).and_then(Value::into_text).unwrap_or_default();
    rows.iter().map(|row| std::array::from_fn(|index| text(row, index))).collect()
}

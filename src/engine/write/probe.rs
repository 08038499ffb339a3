//! Finding out that a plan would meet a lock, on a database where meeting one costs a second.

use std::collections::BTreeSet;

use sea_orm::sea_query::{Expr, ExprTrait, Query, SelectStatement};

use super::{Targets, Write};
use crate::contract::{ErrorKind, Result, Value};
use crate::dialect::lock_timed_out;
use crate::engine::connection::Attempt;
use crate::engine::sql::{Predicate, Statements};
use crate::table::Name;

/// Rows that a write needs, found by the values that it gives some columns.
struct Needed<'a> {
    table: &'a Name,
    /// The columns' names there.
    names: Vec<&'a str>,
    /// Their positions in the table that is written.
    columns: Vec<usize>,
}

/// `Busy` if another transaction has a key, a unique value or a parent that one of these writes needs.
pub async fn check(attempt: &mut Attempt<'_>, targets: &Targets<'_>, writes: &[&Write]) -> Result<()> {
    let Some(probing) = attempt.dialect().lock_probe() else { return Ok(()) };
    for (entity, target) in targets.iter() {
        let own: Vec<&Write> = writes.iter().copied().filter(|write| target.is_of(write)).collect();
        for needed in needed_rows(&entity.sql) {
            let Some(mut select) = needed.select(&entity.sql, &own) else { continue };
            probing(&mut select);
            let mut statement = Predicate::all().statement(&entity.sql, select);
            statement.reused = false;
            match attempt.send(statement).await {
                // Whatever else is wrong, such as a parent that may not be read, the write itself will show.
                Err(error) if error.kind() != ErrorKind::Unavailable => return Err(lock_timed_out()),
                result => drop(result?),
            }
        }
    }
    Ok(())
}

fn needed_rows(sql: &Statements) -> Vec<Needed<'_>> {
    let table = &sql.table;
    let own = |columns: Vec<usize>| {
        let names = columns.iter().map(|&column| table.columns[column].name.as_str()).collect();
        Needed { table: &table.name, names, columns }
    };
    let unique = table.unique_indexes().map(|index| own(index.columns().collect()));
    let parents = table.foreign_keys.iter().map(|key| Needed {
        table: &key.target,
        names: key.target_columns.iter().map(String::as_str).collect(),
        columns: key.columns.clone(),
    });
    [own(table.key.clone())].into_iter().chain(unique).chain(parents).collect()
}

impl Needed<'_> {
    /// `None` if no write gives all the columns a value.
    fn select(&self, sql: &Statements, writes: &[&Write]) -> Option<SelectStatement> {
        let values_of = |write: &&Write| -> Option<Vec<Value>> {
            self.columns
                .iter()
                .map(|&column| write.value(column).filter(|value| !value.is_null()).cloned())
                .collect()
        };
        let given: BTreeSet<Vec<Value>> = writes.iter().filter_map(values_of).collect();
        given.first()?;
        let bound = |values: Vec<Value>| {
            Expr::tuple(self.columns.iter().zip(values).map(|(&column, value)| sql.bind(column, value)))
        };
        let columns = Expr::tuple(self.names.iter().map(|name| Expr::col(name.to_string())));
        let mut select = Query::select();
        select.expr(Expr::Constant(1.into())).from(sql.dialect.table(self.table));
        Some(select.and_where(columns.is_in(given.into_iter().map(bound))).take())
    }
}

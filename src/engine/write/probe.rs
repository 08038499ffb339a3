//! Finding out that a plan would meet a lock, on a database where meeting one costs a second.

use std::collections::BTreeSet;

use sea_orm::sea_query::{Expr, ExprTrait, Query, SelectStatement};

use super::{Targets, Write};
use crate::contract::{Result, Row};
use crate::dialect::Statement;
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
    let Some(clause) = attempt.dialect().lock_probe() else { return Ok(()) };
    let mut probes = Vec::new();
    for (entity, target) in targets.iter() {
        let own: Vec<&Write> = writes.iter().copied().filter(|write| target.is_of(write)).collect();
        probes.extend(
            needed_rows(&entity.sql).iter().filter_map(|needed| needed.probe(&entity.sql, &own, clause)),
        );
    }
    for probe in probes {
        let savepoint = attempt.savepoint().await?;
        match attempt.send(probe).await {
            Ok(_) => attempt.release(&savepoint).await?,
            Err(error) if error.is_retryable() => return Err(error),
            // The write may succeed all the same, as when the role may not read the parent's table.
            Err(_) => attempt.revert(&savepoint).await?,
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
    ///
    /// Each row has a select of its own. For a list the optimizer may scan, and so meet other rows' locks,
    /// or read another index and miss these.
    fn probe(&self, sql: &Statements, writes: &[&Write], clause: &str) -> Option<Statement> {
        let given: BTreeSet<Row> = writes.iter().filter_map(|write| self.values_in(write)).collect();
        given.first()?;
        let (mut selects, mut parameters) = (Vec::new(), Vec::new());
        for values in given {
            let select = Predicate::all().statement(sql, self.select(sql, values));
            selects.push(format!("({} {clause})", select.sql));
            parameters.extend(select.values.into_iter().flatten());
        }
        Some(Statement { reused: false, ..Statement::read(selects.join(" UNION ALL "), parameters) })
    }

    fn values_in(&self, write: &Write) -> Option<Row> {
        self.columns
            .iter()
            .map(|&column| write.value(column).filter(|value| !value.is_null()).cloned())
            .collect()
    }

    fn select(&self, sql: &Statements, values: Row) -> SelectStatement {
        let mut select = Query::select();
        select.expr(Expr::Constant(1.into())).from(sql.dialect.table(self.table));
        for ((name, &column), value) in self.names.iter().zip(&self.columns).zip(values) {
            select.and_where(Expr::col(name.to_string()).eq(sql.bind(column, value)));
        }
        select
    }
}

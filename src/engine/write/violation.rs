//! Which fields broke a key, a unique key or a foreign key. No database always says.

use std::collections::BTreeSet;

use sea_orm::sea_query::{Expr, ExprTrait, Query};

use super::{Targets, Write};
use crate::contract::{Error, ErrorKind, Row};
use crate::dialect::{Statement, list_alias, texts};
use crate::engine::connection::Attempt;
use crate::engine::sql::Statements;
use crate::table::{Column, Definition, Name};

/// The most values to look for in one statement.
const PROBED_ROWS: usize = 256;

/// A foreign key that a table really has.
struct Reference {
    columns: Vec<usize>,
    target: Name,
    target_columns: Vec<String>,
}

/// Names the fields in the error that these writes met. It must be called before they are rolled back.
pub async fn name_fields(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    writes: &[Write],
    error: Error,
) -> Error {
    let Some((entity, _)) = targets.only().filter(|_| error.field().is_none()) else { return error };
    let columns = match error.kind() {
        ErrorKind::Duplicate => duplicated(attempt, &entity.sql, &error).await,
        ErrorKind::ForeignKey => dangling(attempt, &entity.sql, writes, &error).await,
        _ => None,
    };
    error.with_fields(columns.into_iter().flatten().map(|column| entity.table.fields[column].name))
}

async fn duplicated(attempt: &mut Attempt<'_>, sql: &Statements, error: &Error) -> Option<Vec<usize>> {
    let table = &sql.table;
    let constraint = error.constraint()?;
    if constraint == table.key_constraint() {
        return Some(table.key.clone());
    }
    if let Some(index) = table.unique_indexes().find(|index| index.name == constraint) {
        return Some(index.columns().collect());
    }
    let mut names = error.columns().to_vec();
    if names.is_empty() {
        let rows = attempt.send_despite_failure(sql.dialect.list_indexes(&table.name)).await.ok()?.rows;
        let parts = texts(sql.dialect.as_ref(), &rows).into_iter();
        names = parts.filter(|[index, _, _]| index == constraint).map(|[_, column, _]| column).collect();
    }
    Some(positions(table, &names))
}

async fn dangling(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    writes: &[Write],
    error: &Error,
) -> Option<Vec<usize>> {
    let is_given =
        |column: &usize| writes.iter().any(|write| write.value(*column).is_some_and(|it| !it.is_null()));
    let Some(list) = sql.dialect.list_references(&sql.table.name) else {
        return reported(attempt, sql, error).await.filter(|columns| columns.iter().any(is_given));
    };
    let rows = attempt.send_despite_failure(list).await.ok()?.rows;
    let mut references = references(&sql.table, &texts(sql.dialect.as_ref(), &rows));
    references.retain(|reference| reference.columns.iter().any(is_given));
    // A parent in the same table may have been in the statement that failed.
    references.sort_by_key(|reference| reference.target.table.eq_ignore_ascii_case(&sql.table.name.table));
    let mut in_doubt = None;
    for reference in references {
        let given: BTreeSet<Row> = writes.iter().filter_map(|write| reference.values_in(write)).collect();
        if given.is_empty() {
            in_doubt = Some(reference.columns);
            continue;
        }
        for some in Vec::from_iter(given).chunks(PROBED_ROWS) {
            if !attempt.send_despite_failure(reference.orphans(sql, some)).await.ok()?.rows.is_empty() {
                return Some(reference.columns);
            }
        }
    }
    in_doubt
}

/// The columns of a foreign key that the error speaks of.
async fn reported(attempt: &mut Attempt<'_>, sql: &Statements, error: &Error) -> Option<Vec<usize>> {
    let table = &sql.table;
    if !error.columns().is_empty() {
        return Some(positions(table, error.columns()));
    }
    let name = error.foreign_key()?;
    if let Some(declared) = table.foreign_keys.iter().find(|key| key.name == name) {
        return Some(positions(table, &table.names(declared.columns.iter().copied())));
    }
    let rows = attempt.send_despite_failure(sql.dialect.list_foreign_keys(&table.name)).await.ok()?.rows;
    let parts = texts(sql.dialect.as_ref(), &rows).into_iter().filter(|[key, _, _, _]| key == name);
    Some(positions(table, &parts.map(|[_, column, _, _]| column).collect::<Vec<_>>()))
}

/// In field order, without the columns that the entity lacks.
fn positions(table: &Definition, names: &[String]) -> Vec<usize> {
    let is_named =
        |column: &usize| names.iter().any(|name| name.eq_ignore_ascii_case(&table.columns[*column].name));
    (0..table.columns.len()).filter(is_named).collect()
}

fn references(table: &Definition, listed: &[[String; 4]]) -> Vec<Reference> {
    let reference = |parts: &[[String; 4]]| {
        let column = |[_, name, ..]: &[String; 4]| positions(table, std::slice::from_ref(name)).pop();
        let mut pairs: Vec<_> =
            parts.iter().map(|part| Some((column(part)?, part[3].clone()))).collect::<Option<_>>()?;
        pairs.sort();
        let (columns, target_columns) = pairs.into_iter().unzip();
        Some(Reference { columns, target: Name { schema: None, table: parts[0][2].clone() }, target_columns })
    };
    listed.chunk_by(|one, other| one[0] == other[0]).filter_map(reference).collect()
}

impl Reference {
    /// `None` unless the write gives each column a value.
    fn values_in(&self, write: &Write) -> Option<Row> {
        self.columns
            .iter()
            .map(|&column| write.value(column).filter(|it| !write.adds_to(column) && !it.is_null()).cloned())
            .collect()
    }

    /// A query that gives a row if one of these has no parent.
    fn orphans(&self, sql: &Statements, given: &[Row]) -> Statement {
        let dialect = &sql.dialect;
        let columns: Vec<&Column> = self.columns.iter().map(|&column| &sql.table.columns[column]).collect();
        let alias = self.target.extended("child").table;
        let one = || Query::select().expr(Expr::Constant(1.into())).take();
        let mut parent = one().from(dialect.table(&self.target)).take();
        for (place, name) in self.target_columns.iter().enumerate() {
            let stored = Expr::col((self.target.table.clone(), name.clone()));
            parent.and_where(stored.equals((alias.clone(), list_alias(place))));
        }
        let mut orphans = one();
        orphans
            .from_subquery(dialect.rows(&columns, given.len()), alias)
            .and_where(Expr::exists(parent).not());
        let query =
            Statement::read(dialect.backend().build(&orphans).sql, dialect.pack(&columns, given.concat()));
        Statement { reused: false, ..query }
    }
}

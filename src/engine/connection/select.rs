//! A `SELECT` of the application's own, read as values.

use sea_orm::{DbErr, QueryResult};

use super::{Connections, raw};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Dialect, Effect, Heading, LockWait, Role, Statement};
use crate::table::Kind;

/// What [`Store::select`](crate::Store::select) found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResultSet {
    /// Each column's name, and what it holds. They are known even when there are no rows.
    pub columns: Vec<(String, Kind)>,
    /// The rows, in the query's order.
    pub rows: Vec<Row>,
}

pub async fn run(connections: &Connections, sql: &str) -> Result<ResultSet> {
    let dialect = connections.dialect.as_ref();
    let mut session = connections.session(Role::Read).await?;
    let sql = sql.trim_end_matches(|c: char| c == ';' || c.is_whitespace());
    if !dialect.is_one_statement(sql) {
        return Err(not_a_select());
    }
    if let Some(read_only) = dialect.read_only() {
        session.begin(LockWait::Usual).await?;
        session.send(Statement::script(read_only, Effect::None)).await?;
    }
    // Nothing stays prepared, since a table may have other columns by the next time.
    let once = |sql: &str| Statement { reused: false, ..Statement::read(sql, Vec::new()) };
    // SQLite's outline writes a temporary view.
    let outline = Statement { effect: Effect::Write, ..once(&dialect.outline(sql)) };
    let headings =
        dialect.headings(&session.send_raw(outline).await.map_err(|error| refused(error, true))?.rows);
    check(&headings)?;
    let select = Statement { read_only: true, ..once(sql) };
    raw::check_numbers(connections, &mut session, &select).await?;
    let found = session.send_raw(select).await.map_err(|error| refused(error, false))?.rows;
    session.rollback().await;

    let mut result = ResultSet { columns: Vec::new(), rows: vec![Row::new(); found.len()] };
    for (index, heading) in headings.into_iter().enumerate() {
        let Some((kind, values)) =
            heading.kinds.iter().find_map(|kind| column(dialect, &found, index, *kind))
        else {
            let message = "it holds values of several types, or one that its type has on no other database";
            return Err(Error::new(ErrorKind::Schema, message).with_field(heading.name));
        };
        result.rows.iter_mut().zip(values).for_each(|(row, value)| row.push(value));
        result.columns.push((heading.name, kind));
    }
    Ok(result)
}

/// Only a `SELECT` can stand where an outline puts it.
fn refused(raw: DbErr, in_outline: bool) -> Error {
    let error = Error::from(raw);
    match error.is_read_only() || (in_outline && error.kind() == ErrorKind::Backend) {
        true => not_a_select().with_source(error),
        false => error,
    }
}

fn not_a_select() -> Error {
    Error::invalid("the query must be one `SELECT` that writes nothing")
}

fn check(headings: &[Heading]) -> Result<()> {
    for (index, Heading { name, sql_type, kinds }) in headings.iter().enumerate() {
        let problem = match headings[..index].iter().any(|earlier| earlier.name.eq_ignore_ascii_case(name)) {
            true => "two columns have this name; give one another with `AS`".to_owned(),
            false if kinds.is_empty() => {
                format!("its type, {sql_type}, is not on every database; cast it to text")
            }
            false => continue,
        };
        return Err(Error::new(ErrorKind::Schema, problem).with_field(name));
    }
    Ok(())
}

fn column(
    dialect: &dyn Dialect,
    rows: &[QueryResult],
    index: usize,
    kind: Kind,
) -> Option<(Kind, Vec<Value>)> {
    let mut values: Vec<Value> =
        rows.iter().map(|row| dialect.decode(row, index, kind)).collect::<Option<_>>()?;
    let mut scale = 0;
    for value in &mut values {
        match value {
            // MariaDB cannot tell one from any other 16 bytes.
            Value::Uuid(uuid) => *value = Value::Bytes(uuid.as_bytes().into()),
            // The drivers do not tell a declared scale, so a column gets the least that holds its values.
            Value::Decimal(decimal) => {
                *decimal = decimal.normalize();
                scale = decimal.scale().max(scale);
            }
            _ => {}
        }
    }
    match kind {
        Kind::Uuid => Some((Kind::Bytes { max: None }, values)),
        Kind::Decimal { .. } => Some((Kind::decimal(scale), values)),
        _ => Some((kind, values)),
    }
}

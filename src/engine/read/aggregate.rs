//! Counts, sums and extremes.

use sea_orm::sea_query::{ExprTrait, Func};

use super::totals::{Layout, Totals};
use crate::contract::{Direction, Error, Result, Value};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Entity, Visible};
use crate::table::{Kind, Selection};

#[derive(Clone, Copy)]
pub enum Measure {
    Count,
    Sum(usize),
}

/// The measure of the matches for each value of `group`, in order. Without a group there is one, under NULL.
pub async fn measure(
    call: &Call,
    selection: &Selection,
    measure: Measure,
    group: Option<usize>,
) -> Result<Vec<(Value, Value)>> {
    group.map_or(Ok(()), |group| check_comparable(call.entity(), group, false))?;
    call.run(Role::Read, |attempt| Box::pin(read_measure(attempt, &call.visible, selection, measure, group)))
        .await
}

/// The first value of a column in this direction, NULLs aside.
pub async fn extreme(
    call: &Call,
    selection: &Selection,
    column: usize,
    direction: Direction,
) -> Result<Value> {
    check_comparable(call.entity(), column, true)?;
    call.run(Role::Read, |attempt| {
        Box::pin(read_extreme(attempt, &call.visible, selection, column, direction))
    })
    .await
}

fn check_comparable(entity: &Entity, column: usize, ordered: bool) -> Result<()> {
    let field = &entity.table.fields[column];
    match field.kind {
        Kind::Json { .. } => Err(Error::invalid("JSON cannot be compared").with_field(field.name)),
        // MySQL sorts long values by their beginnings only.
        Kind::Bytes { .. } if ordered && entity.sql.table.columns[column].is_long() => {
            Err(Error::invalid("only bytes of a declared length up to 255 have an order")
                .with_field(field.name))
        }
        _ => Ok(()),
    }
}

async fn read_measure(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    measure: Measure,
    group: Option<usize>,
) -> Result<Vec<(Value, Value)>> {
    let Entity { sql, table, .. } = &*visible.entity;
    let summed = if let Measure::Sum(column) = measure { Some(column) } else { None };
    let (select, layout) = Layout::select(sql, summed, group);
    let query = visible.matches(attempt, selection).await?.statement(sql, select);
    let totals =
        attempt.fold(query, Totals::new(group), move |totals, result| totals.add(&layout, &result)).await?;
    let kind = summed.map_or(Kind::BIGINT, |column| sql.table.columns[column].kind);
    totals
        .into_values(kind)
        .map_err(|error| summed.iter().fold(error, |error, &n| error.with_field(table.fields[n].name)))
}

async fn read_extreme(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    column: usize,
    direction: Direction,
) -> Result<Value> {
    let sql = &visible.entity.sql;
    let mut select = sql.select(&[]);
    // PostgreSQL has no `min` of a UUID or a boolean, and MySQL sorts long text by its beginning only.
    match (sql.table.columns[column].is_long(), direction) {
        (true, Direction::Asc) => select.expr(Func::min(sql.column(column))),
        (true, Direction::Desc) => select.expr(Func::max(sql.column(column))),
        (false, _) => {
            sql.sort(&mut select, column, direction);
            select.expr(sql.column(column)).and_where(sql.column(column).is_not_null()).limit(1)
        }
    };
    let statement = visible.matches(attempt, selection).await?.statement(sql, select);
    attempt
        .send(statement)
        .await?
        .rows
        .first()
        .map_or(Ok(Value::Null), |result| sql.decoder.value(result, 0, column))
}

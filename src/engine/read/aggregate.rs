//! Counts, sums and extremes.

use std::collections::BTreeMap;

use rust_decimal::Decimal;
use sea_orm::QueryResult;
use sea_orm::sea_query::{Expr, ExprTrait, Func};

use crate::contract::{Direction, Error, ErrorKind, Result, Value};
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

/// A sum under way.
#[derive(Default)]
struct Total {
    /// Of an integer or a decimal, in units of its last place.
    units: i128,
    /// Of a float, how often each value occurs. They are added in order, so that rounding is the same everywhere.
    floats: BTreeMap<Value, i64>,
}

async fn read_measure(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    measure: Measure,
    group: Option<usize>,
) -> Result<Vec<(Value, Value)>> {
    let sql = &visible.entity.sql;
    let summed = if let Measure::Sum(column) = measure { Some(column) } else { None };
    let kind = summed.map_or(Kind::BIGINT, |column| sql.table.columns[column].kind);
    let parts = summed.and_then(|column| sql.dialect.sum_parts(sql.column(column), kind));
    // What the database cannot add exactly, it only tallies.
    let tallied = summed.filter(|_| parts.is_none());
    let grouped: Vec<usize> = group.into_iter().chain(tallied).collect();

    let mut select = sql.select(&grouped);
    select.add_group_by(grouped.iter().map(|&column| sql.column(column))).expr(Expr::cust("COUNT(*)"));
    select.exprs(parts.iter().flatten().map(|part| part.text.clone()));
    let statement = visible.matches(attempt, selection).await?.statement(sql, select);

    let mut totals = BTreeMap::<Value, Total>::from_iter(group.is_none().then(Default::default));
    let mut add = |result: &QueryResult| {
        let total = totals
            .entry(group.map_or(Ok(Value::Null), |group| sql.decoder.value(result, 0, group))?)
            .or_default();
        let rows =
            sql.dialect.decode(result, grouped.len(), Kind::BIGINT).and_then(|n| n.as_int()).unwrap_or(0);
        match tallied.map(|column| sql.decoder.value(result, grouped.len() - 1, column)).transpose()? {
            Some(Value::Decimal(decimal)) => total.add(decimal.mantissa(), rows.into())?,
            Some(float) => *total.floats.entry(float).or_default() += rows,
            None if summed.is_none() => total.add(rows.into(), 1)?,
            None => {}
        }
        for (n, part) in parts.iter().flatten().enumerate() {
            let text =
                sql.dialect.decode(result, grouped.len() + 1 + n, Kind::TEXT).and_then(Value::into_text);
            total.add(text.map_or(Ok(0), |text| units(&text, part.shift))?, part.weight)?;
        }
        Ok(())
    };
    let table = visible.entity.table;
    let named = |error: Error| summed.iter().fold(error, |error, &n| error.with_field(table.fields[n].name));
    attempt.send(statement).await?.rows.iter().try_for_each(&mut add).map_err(named)?;
    totals.into_iter().map(|(group, total)| Ok((group, total.value(kind).map_err(named)?))).collect()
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

impl Total {
    fn add(&mut self, units: i128, times: i128) -> Result<()> {
        self.units =
            units.checked_mul(times).and_then(|more| self.units.checked_add(more)).ok_or_else(overflow)?;
        Ok(())
    }

    fn value(self, kind: Kind) -> Result<Value> {
        let weighed = |(value, times): (&Value, &i64)| {
            if let Value::Float(float) = value { float * *times as f64 } else { 0.0 }
        };
        match kind {
            Kind::Decimal { scale, .. } => {
                Decimal::try_from_i128_with_scale(self.units, scale).ok().map(Value::Decimal)
            }
            Kind::Int { .. } => self.units.try_into().ok().map(Value::Int),
            _ => Some(self.floats.iter().map(weighed).sum::<f64>() + 0.0)
                .filter(|sum| sum.is_finite())
                .map(Value::Float),
        }
        .ok_or_else(overflow)
    }
}

fn overflow() -> Error {
    Error::invalid("the sum is too large for its type")
}

/// A decimal numeral as an integer, with its point moved `shift` places right.
fn units(text: &str, shift: u32) -> Result<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (fraction, places) = (fraction.trim_end_matches('0'), shift as usize);
    if fraction.len() > places {
        return Err(Error::new(ErrorKind::Schema, "the column holds more places than the field declares"));
    }
    format!("{whole}{fraction:0<places$}").parse().map_err(|_| overflow())
}

//! Adding up a query's rows as they arrive, to the same result on every database.

use std::collections::BTreeMap;
use std::sync::Arc;

use rust_decimal::Decimal;
use sea_orm::QueryResult;
use sea_orm::sea_query::{Expr, SelectStatement};

use crate::contract::{Direction, Error, ErrorKind, Result, Value};
use crate::engine::sql::{Decoder, Statements};
use crate::table::Kind;

/// The columns of the query: any group, any tallied value, a count, and any parts of a sum.
pub struct Layout {
    decoder: Arc<Decoder>,
    group: Option<usize>,
    addend: Addend,
}

enum Addend {
    /// Each row counts as one.
    One,
    /// The database adds exactly, in parts that each have a shift and a weight.
    Parts(Vec<(u32, i128)>),
    /// It cannot, so it only counts how often each value of this column occurs.
    Tallied(usize),
}

/// The total of each group so far.
#[derive(Default)]
pub struct Totals {
    groups: BTreeMap<Value, Total>,
    failure: Option<Error>,
}

#[derive(Default)]
struct Total {
    /// Of an integer or a decimal, in units of its last place.
    units: i128,
    float: f64,
}

impl Layout {
    pub fn select(sql: &Statements, summed: Option<usize>, group: Option<usize>) -> (SelectStatement, Self) {
        let parts = summed
            .and_then(|column| sql.dialect.sum_parts(sql.column(column), sql.table.columns[column].kind));
        let tallied = summed.filter(|_| parts.is_none());
        let grouped: Vec<usize> = group.into_iter().chain(tallied).collect();

        let mut select = sql.select(&grouped);
        select.add_group_by(grouped.iter().map(|&column| sql.column(column))).expr(Expr::cust("COUNT(*)"));
        select.exprs(parts.iter().flatten().map(|part| part.text.clone()));
        let addend = match (parts, tallied) {
            (Some(parts), _) => Addend::Parts(parts.iter().map(|part| (part.shift, part.weight)).collect()),
            (None, Some(column)) => {
                // Floats that are added in one order round in one way.
                sql.sort(&mut select, column, Direction::Asc);
                Addend::Tallied(column)
            }
            (None, None) => Addend::One,
        };
        (select, Self { decoder: sql.decoder.clone(), group, addend })
    }
}

impl Totals {
    /// Without a group there is one total, under NULL, even if there are no rows.
    pub fn new(group: Option<usize>) -> Self {
        Self { groups: group.is_none().then(Default::default).into_iter().collect(), failure: None }
    }

    pub fn add(&mut self, layout: &Layout, result: &QueryResult) {
        if self.failure.is_none() {
            self.failure = self.try_add(layout, result).err();
        }
    }

    fn try_add(&mut self, layout: &Layout, result: &QueryResult) -> Result<()> {
        let Layout { decoder, group, addend } = layout;
        let group_value = group.map_or(Ok(Value::Null), |group| decoder.value(result, 0, group))?;
        let total = self.groups.entry(group_value).or_default();
        let first = usize::from(group.is_some());
        let count =
            |index| decoder.dialect.decode(result, index, Kind::BIGINT).and_then(|n| n.as_int()).unwrap_or(0);
        match addend {
            Addend::One => total.add(count(first).into(), 1)?,
            Addend::Tallied(column) => match decoder.value(result, first, *column)? {
                Value::Decimal(decimal) => total.add(decimal.mantissa(), count(first + 1).into())?,
                Value::Float(float) => total.float += float * count(first + 1) as f64,
                _ => {}
            },
            Addend::Parts(parts) => {
                for (index, &(shift, weight)) in (first + 1..).zip(parts) {
                    let text = decoder.dialect.decode(result, index, Kind::TEXT).and_then(Value::into_text);
                    total.add(text.map_or(Ok(0), |text| units(&text, shift))?, weight)?;
                }
            }
        }
        Ok(())
    }

    /// Each group and its total, in order.
    pub fn into_values(self, kind: Kind) -> Result<Vec<(Value, Value)>> {
        self.failure.map_or(Ok(()), Err)?;
        self.groups.into_iter().map(|(group, total)| Ok((group, total.value(kind)?))).collect()
    }
}

impl Total {
    fn add(&mut self, units: i128, times: i128) -> Result<()> {
        self.units =
            units.checked_mul(times).and_then(|more| self.units.checked_add(more)).ok_or_else(overflow)?;
        Ok(())
    }

    fn value(self, kind: Kind) -> Result<Value> {
        match kind {
            Kind::Decimal { scale, .. } => {
                Decimal::try_from_i128_with_scale(self.units, scale).ok().map(Value::Decimal)
            }
            Kind::Int { .. } => self.units.try_into().ok().map(Value::Int),
            _ => self.float.is_finite().then_some(Value::Float(self.float)),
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
    let fraction = fraction.trim_end_matches('0');
    let places = shift as usize;
    if fraction.len() > places {
        return Err(Error::new(ErrorKind::Schema, "the column holds more places than the field declares"));
    }
    format!("{whole}{fraction:0<places$}").parse().map_err(|_| overflow())
}

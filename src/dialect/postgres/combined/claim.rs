//! A claim: locking the first matches, changing them, and returning them.

use super::rows::Change;
use super::{CHANGED, Steps, TAKEN, listed, stored};
use crate::contract::{Row, Value};
use crate::dialect::catalog::Quoting;
use crate::dialect::postgres::Postgres;
use crate::dialect::{Action, Combined, Statement, Values};
use crate::table::{Kind, Table};

pub(super) fn statement(
    postgres: &Postgres,
    table: &Table,
    update: &Combined,
    first: Statement,
    set: Row,
    now: Value,
) -> Option<Statement> {
    let Action::Update { columns, guard: Some(state), managed } = &update.action else { return None };
    let entity = &table.definition;
    let mut parameters = first.values.clone()?;
    let mut values = Vec::new();
    for (column, value) in columns.iter().map(|&position| &entity.columns[position]).zip(set) {
        parameters.push(postgres.encode(column.kind, value));
        let cast = postgres.cast_type(column).map(|sql_type| format!("::{sql_type}"));
        values.push(format!("${}{}", parameters.len(), cast.unwrap_or_default()));
    }
    let mut steps = Steps::new(postgres, table, update, parameters.len());
    parameters.push(postgres.encode(Kind::Instant, now));

    // The tests are outside the select, so that only the rows which it locks go through them.
    let taken = format!(
        "SELECT {}, row_number() OVER () AS place, ({}) IS TRUE AS is_fit FROM ({} FOR NO KEY UPDATE SKIP LOCKED) {}{}",
        steps.whole_row(),
        [steps.readable()?, Vec::from_iter(steps.fit())].concat().join(" AND "),
        first.sql,
        postgres.quote(&entity.name.table),
        steps.limit_wait(),
    );
    steps.add(TAKEN, taken);
    let all_fit = format!("(SELECT bool_and(is_fit) FROM {TAKEN})");
    steps.change(Change {
        step: TAKEN,
        key: stored(TAKEN, entity.key.iter().copied()),
        test: all_fit.clone(),
        columns,
        values,
        updated: managed.updated,
        from_state: Some(format!("{TAKEN}.r{state}")),
    });
    let row = listed(stored(CHANGED, entity.all_columns()));
    let answer = format!(
        "SELECT {row}, CASE WHEN all_fit THEN {CHANGED}.place IS NOT NULL ELSE all_fit END \
         FROM {all_fit} verdict (all_fit) LEFT JOIN {CHANGED} ON true ORDER BY {CHANGED}.place"
    );
    Some(Statement { sql: steps.answering(&answer).into(), values: Some(parameters), ..first })
}

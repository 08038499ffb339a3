//! `#[repository(counter)]`. An implementation of one's own may answer any addition with `Invalid`.

use std::time::Duration;

use rust_decimal::Decimal;
use sixfold::table::{FieldInfo, Kind};
use sixfold::{Changes, Criteria, ErrorKind, Result, Row, Value};

use super::stateful::{in_state, legal, moves, step};
use super::{RACERS, edges, ways};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, unexpected};

cases! {
    an_addition_adds_to_the_stored_value: "An addition is added to what is stored, or to zero for NULL. Code that does not know additions is Invalid, and writes nothing."
        if adds, given can_add;
    racing_additions_all_count (races): "Of racing additions, none is lost." if adds, given can_add;
    an_overflowing_addition_is_invalid: "An addition whose sum the field cannot hold is Invalid, and writes nothing."
        if adds, given |f| f.holds(1) && counters(f).any(|(_, field)| ends(field).is_some());
    a_claim_adds_to_each_row_that_it_takes: "A claim's addition is applied to each row's own value."
        if |f| adds(f) && f.blocks && f.table.filtered && moves(f), given can_add;
}

/// Among the six traits, only a transition takes an update.
fn adds(fixture: &Fixture) -> bool {
    fixture.fields().any(|(_, field)| field.counter) && (fixture.blocks || fixture.table.state.is_some())
}

fn can_add(fixture: &Fixture) -> bool {
    fixture.holds(1) && counters(fixture).next().is_some()
}

pub(super) fn counters(fixture: &Fixture) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
    fixture.free().filter(|(_, field)| field.counter)
}

/// So many of the field's steps.
pub(super) fn amount(field: &FieldInfo, steps: i64) -> Value {
    match field.kind {
        Kind::Float | Kind::Double => Value::Float(steps as f64 / 4.0),
        Kind::Decimal { scale, .. } => Value::Decimal(Decimal::new(steps, scale)),
        _ => Value::Int(steps),
    }
}

/// An update that adds to every counter.
fn addition(fixture: &Fixture, steps: i64) -> Changes {
    counters(fixture).fold(Changes::default(), |all, (_, field)| all.add_to(field.name, amount(field, steps)))
}

/// What that makes of a row.
fn added(fixture: &Fixture, row: &Row, steps: i64) -> Row {
    let mut row = fixture.written(row);
    for (n, field) in counters(fixture) {
        row[n] = match (&row[n], amount(field, steps)) {
            (Value::Int(a), Value::Int(b)) => Value::Int(a.saturating_add(b)),
            (Value::Float(a), Value::Float(b)) if field.kind == Kind::Float => {
                Value::Float(((a + b) as f32).into())
            }
            (Value::Float(a), Value::Float(b)) => Value::Float(a + b),
            (Value::Decimal(a), Value::Decimal(b)) => Value::Decimal(a.saturating_add(b)),
            (_, amount) => amount,
        };
    }
    row
}

fn was_added(run: &Run, answer: Result<Answer>) -> Check<bool> {
    match answer {
        Err(error) if !run.is_ours && error.kind() == ErrorKind::Invalid => Ok(false),
        Ok(Answer::Flag(false)) | Err(_) => Err(unexpected("an update that is made", &answer)),
        Ok(_) => Ok(true),
    }
}

async fn an_addition_adds_to_the_stored_value(run: &Run) -> Check {
    let mut row = run.row(1);
    counters(run).filter(|(_, field)| field.optional).for_each(|(n, _)| row[n] = Value::Null);
    let mut row = run.put(row).await?;
    for (changes, steps) in [(addition(run, 3), 3), (addition(run, -2), -2)] {
        for call in ways::to_update(run, &row, &changes) {
            if was_added(run, run.call(call).await)? {
                row = added(run, &row, steps);
            }
            run.expect_all(vec![row.clone()]).await?;
        }
    }
    // In one update, additions come one after another, and after a new value.
    let mut changes = Changes::default();
    let mut after = row.clone();
    for (n, field) in counters(run) {
        if field.update {
            after[n] = amount(field, 5);
            changes = changes.set(field.name, after[n].clone());
        }
        changes = changes.add_to(field.name, amount(field, 4)).add_to(field.name, amount(field, -1));
    }
    if was_added(run, run.call(ways::to_update(run, &row, &changes).swap_remove(0)).await)? {
        row = added(run, &after, 3);
    }
    run.expect_all(vec![row]).await
}

async fn racing_additions_all_count(run: &Run) -> Check {
    let mut row = run.put(run.row(1)).await?;
    let calls = ways::to_update(run, &row, &addition(run, 1));
    for answer in run.race(calls.into_iter().cycle().take(2 * RACERS as usize)).await? {
        if was_added(run, answer)? {
            row = added(run, &row, 1);
        }
    }
    run.expect_all(vec![row]).await
}

/// The field's least and greatest values, each with an amount that leads past it.
fn ends(field: &FieldInfo) -> Option<[(Value, Value); 2]> {
    let values = edges::accepted(field);
    let past = |end: &Value, steps| match end {
        Value::Float(_) => (end.clone(), end.clone()),
        _ => (end.clone(), amount(field, steps)),
    };
    let is_whole = match field.kind {
        Kind::Int { min, max } => [min, max].iter().all(|end| values.contains(&Value::Int(*end))),
        _ => values.len() >= 7,
    };
    Some([past(values.first()?, -1), past(values.last()?, 1)]).filter(|_| is_whole)
}

async fn an_overflowing_addition_is_invalid(run: &Run) -> Check {
    let mut row = run.row(1);
    for (n, field) in counters(run) {
        for (end, amount) in ends(field).into_iter().flatten() {
            row[n] = end;
            row = run.put(row).await?;
            for call in ways::to_update(run, &row, &Changes::default().add_to(field.name, amount)) {
                run.refuse(call, ErrorKind::Invalid).await?;
            }
            run.expect_all(vec![row.clone()]).await?;
        }
    }
    Ok(())
}

async fn a_claim_adds_to_each_row_that_it_takes(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let mut rows = Vec::new();
    for n in 1..=run.capacity.min(4) {
        rows.push(run.put(in_state(run, run.row(n), &from)).await?);
    }
    let taken = rows.iter().map(|row| in_state(run, added(run, row, 2), &to));
    let (taken, take) = (run.in_default_order(taken.collect()), step(&from, &to, addition(run, 2)));
    run.expect(Call::Claim(Criteria::default(), take.clone(), 2), taken[..2].to_vec()).await?;
    run.ask(match run.table.leases {
        true => Call::ClaimLeased(Criteria::default(), take, 2, Duration::from_hours(1)),
        false => Call::Claim(Criteria::default(), take, 2),
    })
    .await?;
    run.expect_all(taken).await
}

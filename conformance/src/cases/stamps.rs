//! `#[repository(created)]` and `#[repository(updated)]`.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use sixfold::table::Category::{AppendOnly, Singleton};
use sixfold::table::FieldInfo;
use sixfold::{Changes, Criteria, ErrorKind, Row, Value};

use super::counters::amount;
use super::sets::counter;
use super::stateful::{in_state, legal, moves, step};
use super::ways;
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, same, unexpected};
use crate::samples::moment;
use crate::stamps::{is_since, next_instant};

cases! {
    a_new_row_is_stamped_whatever_it_was_given: "Every way of inserting sets created and updated to the present time, and returns them as stored."
        if |f| stamps(f).next().is_some(), given |f| f.holds(1);
    every_write_moves_updated_and_keeps_created: "Every write to a stored row sets updated to the present time, and none changes created."
        if |f| stamps(f).next().is_some() && !f.is(AppendOnly), given |f| f.holds(1);
    a_transition_moves_updated: "Each way of making a transition moves updated. One that is refused does not, nor does a check or a renewal."
        if |f| stamps(f).next().is_some() && moves(f);
    excepted_fields_leave_updated_alone: "An update of only the fields in except(..) does not move updated."
        if |f| !f.table.updated_except.is_empty() && (f.blocks || f.table.state.is_some()),
        given |f| f.holds(1) && excepted(f) != Changes::default();
    an_import_keeps_its_stamps_and_updated_never_goes_back: "Through for_import, a new row keeps its stamps. A later write leaves an updated that is ahead of the clock."
        if |f| f.blocks && stamps(f).next().is_some();
}

fn stamps(fixture: &Fixture) -> impl Iterator<Item = usize> + use<> {
    fixture.table.created.into_iter().chain(fixture.table.updated)
}

/// The row with a time of the caller's own in every stamp.
fn dated(fixture: &Fixture, mut row: Row, time: DateTime<Utc>) -> Row {
    stamps(fixture).for_each(|field| row[field] = fixture.table.stamp(field, time));
    row
}

/// Far ahead and far back, by turns. `Repo` and `Memory` take even a time that they could not store.
fn wrong_time(fixture: &Fixture, turn: usize) -> DateTime<Utc> {
    match turn.is_multiple_of(2) {
        true => moment(1_000_000),
        false if fixture.is_ours => DateTime::UNIX_EPOCH - TimeDelta::days(500_000),
        false => DateTime::UNIX_EPOCH,
    }
}

pub(super) fn is_new(run: &Run, row: &Row, field: usize, start: DateTime<Utc>) -> Check {
    let expected = format!("a `{}` between {start} and now", run.table.fields[field].name);
    ensure(is_since(run.table, field, &row[field], start), expected, row)
}

/// Makes a call, and checks the stamps that it leaves on a row. Gives its answer.
pub(super) async fn after(run: &Run, key: &Row, call: Call, moves_updated: bool) -> Check<Answer> {
    let (before, start) = (run.read(key).await?, next_instant());
    let answer = run.ask(call).await?;
    let after = run.read(key).await?;
    for field in stamps(run) {
        match moves_updated && run.table.updated == Some(field) {
            true => is_new(run, &after, field, start)?,
            false => {
                let expected = format!("`{}` as it was, {:?}", run.table.fields[field].name, before[field]);
                ensure(after[field] == before[field], expected, &after)?;
            }
        }
    }
    Ok(answer)
}

async fn a_new_row_is_stamped_whatever_it_was_given(run: &Run) -> Check {
    let ways = ways::to_insert(run, &run.row(1)).len();
    for (turn, n) in (0..2 * ways).zip(1..=run.capacity) {
        let mut row = dated(run, run.row(n), wrong_time(run, turn / ways));
        for field in stamps(run).filter(|&field| run.table.fields[field].optional && turn % 3 == 1) {
            row[field] = Value::Null;
        }
        let start = next_instant();
        let answer = run.ask(ways::to_insert(run, &row).swap_remove(turn % ways)).await?;
        let returned = if let Answer::Entity(Some(row)) = answer { Some(run.stamped(&row)) } else { None };
        let stored = run.read(&run.key(n)).await?;
        stamps(run).try_for_each(|field| is_new(run, &stored, field, start))?;
        returned.map_or(Ok(()), |returned| same(stored, returned))?;
    }
    Ok(())
}

async fn every_write_moves_updated_and_keeps_created(run: &Run) -> Check {
    let (key, stored) = (run.key(1), run.put(run.row(1)).await?);
    let ways = ways::to_replace(run, &stored).len();
    for turn in 0..2 * ways {
        let row = dated(run, run.read(&key).await?, wrong_time(run, turn / ways));
        after(run, &key, ways::to_replace(run, &row).swap_remove(turn % ways), true).await?;
    }
    let mut calls = ways::to_update(run, &stored, &Changes::default());
    if run.blocks && run.is_keyed() {
        let counter = counter(run).filter(|field| !run.table.updated_except.contains(field));
        calls.extend(counter.map(|field| Call::Commit(vec![Call::Increment(key.clone(), field, 0)])));
    }
    for call in calls {
        after(run, &key, call, true).await?;
    }
    if run.is(Singleton) || run.is_keyed() {
        let row = dated(run, run.read(&key).await?, wrong_time(run, 0));
        let returned = run.put(run.without_stamps(vec![row]).concat()).await?;
        same(run.stamped(&returned), run.read(&key).await?)?;
    }
    Ok(())
}

async fn a_transition_moves_updated(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let (table, go, hour) = (run.table, || step(&from, &to, Changes::default()), Duration::from_hours(1));
    let moves_updated = table.moves_updated(table.state);
    let ways = |key: &Row| {
        let mut calls = vec![Call::TransitionIf(key.clone(), go())];
        if run.blocks {
            calls.extend([Call::Commit(calls.clone()), Call::Transition(key.clone(), go())]);
        }
        if run.blocks && table.filtered {
            calls.push(Call::TransitionWhere(Criteria::default(), go()));
            calls.push(Call::Claim(Criteria::default(), go(), 1));
            calls.extend(table.leases.then(|| Call::ClaimLeased(Criteria::default(), go(), 1, hour)));
        }
        calls
    };
    for (way, n) in (0..ways(&run.key(1)).len()).zip(1..=run.capacity) {
        let key = run.key(n);
        run.put(in_state(run, run.row(n), &from)).await?;
        let call = ways(&key).swap_remove(way);
        let answer = after(run, &key, call.clone(), moves_updated).await?;
        after(run, &key, call, false).await?;
        if let Answer::Leases(leases) = answer {
            let token = leases.first().ok_or_else(|| unexpected("a lease", &leases))?.token;
            after(run, &key, Call::Renew(key.clone(), token, hour), false).await?;
            after(run, &key, Call::Commit(vec![Call::Check(key.clone(), Criteria::default())]), false)
                .await?;
            after(
                run,
                &key,
                Call::TransitionLeased(key.clone(), token, step(&to, &to, Changes::default())),
                true,
            )
            .await?;
        }
    }
    Ok(())
}

/// An update of all the excepted fields that an update can write.
fn excepted(fixture: &Fixture) -> Changes {
    let is_excepted = |n: &usize| fixture.table.updated_except.contains(n) && Some(*n) != fixture.table.state;
    let write = |changes: Changes, (n, field): (usize, &FieldInfo)| match field.update {
        true => changes.set(field.name, fixture.row(1).swap_remove(n)),
        false if field.counter => changes.add_to(field.name, amount(field, 1)),
        false => changes,
    };
    fixture.fields().filter(|(n, _)| is_excepted(n)).fold(Changes::default(), write)
}

async fn excepted_fields_leave_updated_alone(run: &Run) -> Check {
    let (key, stored) = (run.key(1), run.put(run.row(1)).await?);
    let mut calls = ways::to_update(run, &stored, &excepted(run));
    let counter = counter(run).filter(|field| run.blocks && run.table.updated_except.contains(field));
    calls.extend(counter.map(|field| Call::Commit(vec![Call::Increment(key.clone(), field, 1)])));
    // An implementation of one's own need not take additions.
    if !run.is_ours && run.call(calls[0].clone()).await.is_err_and(|error| error.kind() == ErrorKind::Invalid)
    {
        return run.expect_all(vec![stored]).await;
    }
    for call in calls {
        after(run, &key, call, false).await?;
    }
    let is_other = |n: usize| !run.table.updated_except.contains(&n) && Some(n) != run.table.state;
    for (n, field) in run.fields().filter(|(n, field)| field.update && is_other(*n)).take(1) {
        for call in ways::to_update(run, &stored, &excepted(run).set(field.name, stored[n].clone())) {
            after(run, &key, call, true).await?;
        }
    }
    Ok(())
}

async fn an_import_keeps_its_stamps_and_updated_never_goes_back(run: &Run) -> Check {
    let (key, ahead) = (run.key(1), dated(run, run.row(1), moment(900_000)));
    run.for_import().ask(run.adding(ahead.clone())).await?;
    same(run.written(&ahead), run.read(&key).await?)?;
    for way in 0..ways::to_replace(run, &ahead).len() {
        let row = dated(run, run.read(&key).await?, DateTime::UNIX_EPOCH);
        after(run, &key, ways::to_replace(run, &row).swap_remove(way), false).await?;
    }
    for call in ways::to_update(run, &ahead, &Changes::default()) {
        after(run, &key, call, false).await?;
    }
    for (from, to) in
        legal(run).filter(|(from, _)| run.table.state.is_some_and(|n| ahead[n] == *from)).take(1)
    {
        let go = step(&from, &to, Changes::default());
        let call = if run.table.filtered {
            Call::Claim(Criteria::default(), go, 1)
        } else {
            Call::TransitionIf(key.clone(), go)
        };
        after(run, &key, call, false).await?;
    }
    Ok(())
}

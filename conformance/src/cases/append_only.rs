use chrono::{DateTime, TimeDelta, Utc};
use sixfold::table::Category::AppendOnly;
use sixfold::table::Kind;
use sixfold::{ErrorKind, Row, Value};

use super::RACERS;
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, only_success, same};
use crate::samples::moment;

cases! {
    events_come_newest_first: "Events come newest first, and those of one time by key, descending." if timed;
    a_repeated_key_is_a_duplicate: "An event with a taken key is Duplicate, and the earlier one stays." if is;
    one_racer_appends_a_key (races): "Of racing appends of one key, one is stored and the rest are Duplicate." if is;
    purge_is_strictly_before: "purge_before removes the events strictly older than its threshold, and counts them." if timed;
    racing_purges_count_each_event_once (races): "Racing purges together count each event once." if timed;
    a_key_of_zero_is_generated (races): "A generated key of 0 is replaced by one that no other row has."
        if |f| f.table.generates_keys() && f.holds(2 * RACERS) && !f.fixed.contains(&f.table.fields[f.table.key()[0]].name);
}

fn is(fixture: &Fixture) -> bool {
    fixture.is(AppendOnly) && fixture.holds(RACERS)
}

fn timed(fixture: &Fixture) -> bool {
    let lone =
        |n| fixture.table.key() == [n] || fixture.table.unique_keys().any(|(_, fields)| fields.contains(&n));
    is(fixture) && fixture.free().any(|(n, _)| Some(n) == fixture.table.time && !lone(n))
}

fn at(run: &Run, n: u64, time: DateTime<Utc>) -> Row {
    let mut row = run.row(n);
    for &field in run.table.time.iter() {
        let naive = run.table.fields[field].kind == Kind::DateTime;
        row[field] = if naive { Value::DateTime(time.naive_utc()) } else { Value::Instant(time) };
    }
    row
}

async fn events_come_newest_first(run: &Run) -> Check {
    let mut by_hour: [Vec<Row>; 3] = Default::default();
    for (n, hour) in (1..=9).zip([1, 2, 0].into_iter().cycle()) {
        by_hour[hour].push(run.put(at(run, n, moment(hour as u64))).await?);
    }
    by_hour.iter_mut().for_each(|rows| rows.sort_by_key(|row| run.table.key_of(row)));
    same(by_hour.into_iter().flatten().rev().collect(), run.walk(|page| run.listing(page), 2).await?)
}

async fn a_repeated_key_is_a_duplicate(run: &Run) -> Check {
    let first = run.put(run.row(1)).await?;
    for repeat in [first.clone(), run.rival(&first, 2)] {
        let error = run.refuse(Call::Append(repeat), ErrorKind::Duplicate).await?;
        let key = run.table.key_constraint();
        ensure(
            error.constraint().is_some_and(|name| !run.blocks || name == key),
            format!("the constraint `{key}`"),
            &error,
        )?;
    }
    run.expect_all(vec![first]).await
}

async fn one_racer_appends_a_key(run: &Run) -> Check {
    let answers = run.race((1..=RACERS).map(|n| Call::Append(run.rival(&run.row(1), n)))).await?;
    let winner = only_success(&answers, ErrorKind::Duplicate)? as u64 + 1;
    run.expect_all(vec![run.rival(&run.row(1), winner)]).await
}

async fn purge_is_strictly_before(run: &Run) -> Check {
    let (threshold, tick) = (moment(5), TimeDelta::microseconds(1));
    let mut rows = Vec::new();
    for (n, time) in (1..).zip([moment(0), threshold - tick, threshold, threshold + tick]) {
        rows.push(run.put(at(run, n, time)).await?);
    }
    run.expect(Call::PurgeBefore(moment(0)), 0).await?;
    // Digits finer than a microsecond are cut, so this is the threshold itself.
    run.expect(Call::PurgeBefore(threshold + TimeDelta::nanoseconds(999)), 2).await?;
    run.expect(Call::PurgeBefore(threshold), 0).await?;
    run.expect_all(rows.split_off(2)).await
}

async fn racing_purges_count_each_event_once(run: &Run) -> Check {
    run.race_to_success((1..=RACERS).map(|n| Call::Append(at(run, n, moment(n))))).await?;
    let counts = run.race_to_success((0..4).map(|_| Call::PurgeBefore(moment(RACERS)))).await?;
    same(RACERS - 1, counts.iter().map(|count| if let Answer::Number(n) = count { *n } else { 0 }).sum())?;
    run.expect_all(vec![at(run, RACERS, moment(RACERS))]).await
}

async fn a_key_of_zero_is_generated(run: &Run) -> Check {
    let key = run.table.key()[0];
    let keyed = |n: u64, id: i64| {
        let mut row = run.row(n);
        row[key] = Value::Int(id);
        row
    };
    // The keys that a counter would give first are already taken.
    let mut rows = Vec::new();
    for (n, id) in (1..).zip([1, 2, 3, 5, 40]) {
        rows.push(run.put(keyed(n, id)).await?);
    }
    let numbers = 6..6 + RACERS;
    for (n, answer) in
        numbers.clone().zip(run.race_to_success(numbers.map(|n| run.adding(keyed(n, 0)))).await?)
    {
        let id = if let Answer::Entity(Some(row)) = &answer { row[key].as_int().unwrap_or(0) } else { 0 };
        ensure(id > 0 && rows.iter().all(|row| row[key] != Value::Int(id)), "a new key above 0", &answer)?;
        rows.push(run.written(&keyed(n, id)));
        same(Answer::from(rows.last().cloned()), answer)?;
    }
    run.expect_all(rows).await
}

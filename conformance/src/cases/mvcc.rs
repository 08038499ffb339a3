use chrono::{DateTime, TimeDelta, Utc};
use sixfold::table::Category::Mvcc;
use sixfold::{Action, Criteria, ErrorKind, LogEntry, Page, Row, Terms};

use super::RACERS;
use crate::call::{Answer, Call, brief};
use crate::fixture::Fixture;
use crate::run::{Check, Failure, Run, ensure, only_success, only_winner, same};
use crate::samples::moment;

cases! {
    versions_count_from_one_for_each_id: "Versions count from 1 for each id, and a retraction takes one." if is;
    the_log_has_each_operation_oldest_first: "The log has every operation with its time, author and value or reason." if is;
    racing_writers_leave_no_gap_or_repeat (races): "Racing writers get each version once, and the last one's value is current." if is;
    retracting_nothing_logs_nothing: "Retracting a missing or retracted id is false, or Conflict as an op, and logs nothing." if is;
    one_racer_retracts (races): "Of racing retractions, one is true." if is;
    publishing_revives_a_retracted_id: "Publishing a retracted id revives it, and its versions go on." if is;
    expecting_another_version_is_a_conflict: "expecting(v) is Conflict unless v is the latest version, or 0 for none." if is;
    one_racer_meets_its_expectation (races): "Of racers that expect one version, one is logged and the rest are Conflict." if is;
    a_snapshot_has_the_last_operation_at_or_before: "A snapshot has each id's last operation at or before its time, if not a retraction." if is;
    time_never_runs_backwards: "An earlier `at` is Conflict, and the store's own stamp is never earlier than the last." if is;
    the_log_pages_by_cursor_and_offset: "The log is paged like any listing, and another id's cursor is Invalid." if is;
    filters_see_current_values: "Filters see each id's current value, and no retracted one." if |f| is(f) && f.table.filtered;
}

fn is(fixture: &Fixture) -> bool {
    fixture.is(Mvcc) && fixture.holds(RACERS)
}

pub(super) fn terms(at: Option<DateTime<Utc>>, by: Option<&str>, expecting: Option<u64>) -> Terms {
    let mut terms = Terms::default();
    (terms.at, terms.by, terms.expecting) = (at, by.map(Into::into), expecting);
    terms
}

fn at(hour: u64) -> Terms {
    terms(Some(moment(hour)), None, None)
}

fn expecting(version: u64) -> Terms {
    terms(None, None, Some(version))
}

/// Sample `value`, under the id of sample `id`.
fn value(run: &Run, id: u64, value: u64) -> Row {
    run.rival(&run.row(id), value)
}

fn publish(row: Row, terms: Terms) -> Call {
    Call::AppendOp(Action::Publish(row), terms)
}

fn retract(id: Row, terms: Terms) -> Call {
    Call::AppendOp(Action::Retract { id, reason: "wrong".into() }, terms)
}

pub(super) async fn log(run: &Run, id: &Row, limit: u64) -> Check<Vec<LogEntry<Row>>> {
    let (mut entries, mut next) = (Vec::new(), Some(Page::first(limit)));
    while let Some(page) = next.filter(|_| entries.len() < 1000) {
        let answer = run.ask(Call::GetOperationLog(id.clone(), page)).await?;
        let Answer::Log(page) = answer else {
            return Err(Failure { expected: "a log".into(), given: brief(&answer) });
        };
        next = page.next_cursor().map(|cursor| Page::after(cursor.clone(), limit));
        entries.extend(page);
    }
    Ok(entries)
}

async fn versions(run: &Run, id: u64, limit: u64) -> Check<Vec<u64>> {
    Ok(log(run, &run.key(id), limit).await?.iter().map(|entry| entry.version).collect())
}

async fn versions_count_from_one_for_each_id(run: &Run) -> Check {
    run.expect(publish(run.row(1), Terms::default()), 1).await?;
    run.expect(publish(value(run, 1, 3), Terms::default()), 2).await?;
    run.expect(publish(run.row(2), Terms::default()), 1).await?;
    run.expect(Call::Get(run.key(1)), value(run, 1, 3)).await?;
    run.expect(publish(value(run, 1, 3), Terms::default()), 3).await?;
    run.expect(retract(run.key(1), Terms::default()), 4).await?;
    run.expect(Call::Get(run.key(1)), None).await?;
    run.expect(Call::Get(run.key(2)), run.row(2)).await
}

async fn the_log_has_each_operation_oldest_first(run: &Run) -> Check {
    same(Vec::new(), log(run, &run.key(1), 10).await?)?;
    let finer = moment(1) + TimeDelta::nanoseconds(999);
    run.ask(publish(run.row(1), terms(Some(finer), Some("billing 😀"), None))).await?;
    run.ask(publish(run.row(2), at(1))).await?;
    run.ask(publish(value(run, 1, 3), at(1))).await?;
    run.ask(Call::AppendOp(
        Action::Retract { id: run.key(1), reason: String::new() },
        terms(Some(moment(2)), Some(""), None),
    ))
    .await?;
    let expected = vec![
        LogEntry::published(1, moment(1), Some("billing 😀".into()), run.row(1)),
        LogEntry::published(2, moment(1), None, value(run, 1, 3)),
        LogEntry::retracted(3, moment(2), Some(String::new()), String::new()),
    ];
    same(expected, log(run, &run.key(1), 10).await?)
}

async fn racing_writers_leave_no_gap_or_repeat(run: &Run) -> Check {
    let offers: Vec<Row> = (1..=RACERS).map(|n| value(run, 1, n)).collect();
    let calls: Vec<Call> = offers.iter().map(|row| publish(row.clone(), Terms::default())).collect();
    let answers = [run.race_to_success(calls.clone()).await?, run.race_to_success(calls).await?].concat();
    let entries = log(run, &run.key(1), 100).await?;
    same((1..=2 * RACERS).collect::<Vec<_>>(), entries.iter().map(|entry| entry.version).collect())?;
    ensure(entries.is_sorted_by_key(|entry| entry.at), "times that never fall", &entries)?;
    for entry in &entries {
        let writer = answers.iter().position(|answer| *answer == Answer::Number(entry.version));
        same(writer.map(|n| &offers[n % offers.len()]), entry.value.as_ref())?;
    }
    run.expect(Call::Get(run.key(1)), entries.last().and_then(|last| last.value.clone())).await
}

async fn retracting_nothing_logs_nothing(run: &Run) -> Check {
    for logged in [0, 2] {
        run.expect(Call::Retract(run.key(1), "gone".into()), false).await?;
        run.refuse(retract(run.key(1), Terms::default()), ErrorKind::Conflict).await?;
        same(logged, versions(run, 1, 10).await?.len())?;
        run.expect(publish(run.row(1), Terms::default()), logged as u64 + 1).await?;
        run.expect(Call::Retract(run.key(1), "gone".into()), true).await?;
    }
    same(Some("gone".to_owned()), log(run, &run.key(1), 10).await?.pop().and_then(|entry| entry.reason))
}

async fn one_racer_retracts(run: &Run) -> Check {
    run.put(run.row(1)).await?;
    only_winner(&run.race((0..RACERS).map(|_| Call::Retract(run.key(1), "gone".into()))).await?)?;
    same(vec![1, 2], versions(run, 1, 10).await?)
}

async fn publishing_revives_a_retracted_id(run: &Run) -> Check {
    run.put(run.row(1)).await?;
    run.expect(Call::Retract(run.key(1), "gone".into()), true).await?;
    run.expect(publish(value(run, 1, 2), Terms::default()), 3).await?;
    run.expect(Call::Get(run.key(1)), value(run, 1, 2)).await?;
    run.expect_all(vec![value(run, 1, 2)]).await
}

async fn expecting_another_version_is_a_conflict(run: &Run) -> Check {
    run.refuse(publish(run.row(1), expecting(1)), ErrorKind::Conflict).await?;
    run.expect(publish(run.row(1), expecting(0)), 1).await?;
    for stale in [0, 2, u64::MAX] {
        run.refuse(publish(value(run, 1, 2), expecting(stale)), ErrorKind::Conflict).await?;
        run.refuse(retract(run.key(1), expecting(stale)), ErrorKind::Conflict).await?;
    }
    run.expect(Call::Get(run.key(1)), run.row(1)).await?;
    run.expect(retract(run.key(1), expecting(1)), 2).await?;
    run.refuse(publish(run.row(1), expecting(0)), ErrorKind::Conflict).await?;
    run.expect(publish(run.row(1), expecting(2)), 3).await
}

async fn one_racer_meets_its_expectation(run: &Run) -> Check {
    for version in 0..3 {
        let answers = run.race((1..=RACERS).map(|n| publish(value(run, 1, n), expecting(version)))).await?;
        let winner = only_success(&answers, ErrorKind::Conflict)? as u64 + 1;
        run.expect(Call::Get(run.key(1)), value(run, 1, winner)).await?;
    }
    same(vec![1, 2, 3], versions(run, 1, 10).await?)
}

async fn a_snapshot_has_the_last_operation_at_or_before(run: &Run) -> Check {
    for call in [
        publish(run.row(1), at(1)),
        publish(run.row(2), at(2)),
        publish(value(run, 1, 4), at(3)),
        publish(value(run, 1, 5), at(3)),
        retract(run.key(2), at(4)),
        publish(run.row(3), at(4)),
        publish(value(run, 2, 6), at(5)),
        publish(value(run, 1, 7), at(6)),
    ] {
        run.ask(call).await?;
    }
    for (time, rows) in [
        (moment(1) - TimeDelta::nanoseconds(1), vec![]),
        (moment(1), vec![run.row(1)]),
        (moment(3) - TimeDelta::microseconds(1), vec![run.row(1), run.row(2)]),
        (moment(3), vec![value(run, 1, 5), run.row(2)]),
        (moment(4), vec![value(run, 1, 5), run.row(3)]),
        (moment(9), vec![value(run, 1, 7), value(run, 2, 6), run.row(3)]),
    ] {
        same(run.in_default_order(rows), run.walk(|page| Call::SnapshotAt(time, page), 1).await?)?;
    }
    Ok(())
}

async fn time_never_runs_backwards(run: &Run) -> Check {
    let (before, future) = (Utc::now() - TimeDelta::minutes(10), moment(500_000));
    run.ask(publish(run.row(1), Terms::default())).await?;
    run.ask(publish(run.row(1), at(500_000))).await?;
    let earlier = terms(Some(future - TimeDelta::microseconds(1)), None, None);
    run.refuse(publish(value(run, 1, 2), earlier.clone()), ErrorKind::Conflict).await?;
    run.refuse(retract(run.key(1), earlier), ErrorKind::Conflict).await?;
    run.expect(Call::Get(run.key(1)), run.row(1)).await?;
    run.expect(publish(run.row(1), Terms::default()), 3).await?;
    run.expect(Call::Retract(run.key(1), "gone".into()), true).await?;
    let times: Vec<_> = log(run, &run.key(1), 10).await?.iter().map(|entry| entry.at).collect();
    let now = before..Utc::now() + TimeDelta::minutes(10);
    ensure(
        times.len() == 4 && now.contains(&times[0]) && times.is_sorted(),
        "now, and then times that never fall",
        &times,
    )
}

async fn the_log_pages_by_cursor_and_offset(run: &Run) -> Check {
    for n in [1, 2, 1, 1, 2, 1, 1] {
        run.ask(publish(run.row(n), at(0))).await?;
    }
    same(vec![1, 2, 3, 4, 5], versions(run, 1, 2).await?)?;
    let answer = run.ask(Call::GetOperationLog(run.key(1), Page::new(2, 1))).await?;
    let Answer::Log(page) = &answer else { return ensure(false, "a log", &answer) };
    same(vec![2, 3], page.iter().map(|entry| entry.version).collect())?;
    let cursor =
        page.next_cursor().ok_or_else(|| Failure { expected: "a cursor".into(), given: brief(&page) })?;
    for (id, page) in [(2, Page::after(cursor.clone(), 2)), (1, Page::first(0)), (1, Page::first(10_001))] {
        run.refuse(Call::GetOperationLog(run.key(id), page), ErrorKind::Invalid).await?;
    }
    Ok(())
}

async fn filters_see_current_values(run: &Run) -> Check {
    run.fill(3).await?;
    run.put(value(run, 1, 4)).await?;
    run.expect(Call::Retract(run.key(2), "gone".into()), true).await?;
    run.expect_matches(&Criteria::default(), run.in_default_order(vec![value(run, 1, 4), run.row(3)])).await
}

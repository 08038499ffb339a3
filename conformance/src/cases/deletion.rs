//! `#[repository(deleted)]`.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use sixfold::{ChangeKind, Changes, Criteria, ErrorKind, Position, Row, Value};

use super::id_keyed::{clashable, clashing};
use super::stamps::{after, is_new};
use super::stateful::{in_state, legal, moves, step};
use super::{RACERS, feed, hidden, ways};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, only_winner, same, unexpected};
use crate::samples::moment;
use crate::stamps::{mask, next_instant};

cases! {
    a_deleted_row_is_missing_to_every_call: "No read or write finds a deleted row." if is, given deletes;
    a_deleted_rows_key_stays_taken: "A write that would put a row at a deleted one's key is Duplicate, and create_if_absent is false."
        if writes, given deletes;
    a_deleted_rows_unique_values_are_free: "Another row may take a deleted one's unique values, and restore is then Duplicate."
        if |f| writes(f) && f.table.unique_keys().next().is_some(), given |f| deletes(f) && clashable(f).next().is_some();
    only_deleting_sets_the_deleted_stamp: "A row that is saved with a deleted stamp is stored without one." if writes, given deletes;
    with_deleted_reads_deleted_rows: "Every way of deleting stamps the row, moves updated and raises the version. with_deleted reads it, and writes as usual."
        if keeps, given deletes;
    restore_brings_a_row_back: "restore is true only for a deleted row. It moves updated, raises the version, and is Created in the feed."
        if keeps, given deletes;
    one_racer_restores (races): "Of racing restores of one key, one is true." if keeps, given deletes;
    a_restored_row_has_no_lease: "Deleting a row ends its lease, and restoring it does not bring that back."
        if |f| is(f) && f.blocks && f.table.leases && moves(f);
    purge_deleted_is_strictly_before: "purge_deleted removes the rows deleted strictly before its time, counts them and frees their keys."
        if keeps, given deletes;
}

fn is(fixture: &Fixture) -> bool {
    fixture.table.deleted.is_some()
}

fn writes(fixture: &Fixture) -> bool {
    is(fixture) && fixture.is_keyed()
}

/// The six traits have no way to reach a deleted row.
fn keeps(fixture: &Fixture) -> bool {
    writes(fixture) && fixture.is_ours
}

/// Nothing here can delete from a read-only table.
fn deletes(fixture: &Fixture) -> bool {
    fixture.is_keyed() && fixture.holds(1)
}

/// The row as deleting leaves it.
fn deleted(fixture: &Fixture, row: &Row) -> Row {
    let mut row = fixture.written(row);
    fixture.table.deleted.iter().for_each(|&field| row[field] = mask(fixture.table, field));
    row
}

/// Adds a sample and deletes it. Gives it as it last was.
async fn put_and_delete(run: &Run, n: u64) -> Check<Row> {
    let stored = run.put(run.row(n)).await?;
    run.expect(Call::Delete(run.key(n)), true).await.map(|()| stored)
}

async fn others(run: &Run) -> Check<Vec<Row>> {
    let mut rows = Vec::new();
    for n in 2..=run.capacity.min(4) {
        rows.push(run.put(run.row(n)).await?);
    }
    Ok(rows)
}

async fn a_deleted_row_is_missing_to_every_call(run: &Run) -> Check {
    let last = put_and_delete(run, 1).await?;
    hidden::is_unwritten(run, &last).await?;
    if run.blocks {
        run.expect(Call::UpdateIfExists(last.clone()), false).await?;
    }
    let others = others(run).await?;
    hidden::is_unread(run, &last, &others).await?;
    if run.is_ours {
        run.with_deleted().expect(Call::Get(run.key(1)), deleted(run, &last)).await?;
    }
    Ok(())
}

async fn a_deleted_rows_key_stays_taken(run: &Run) -> Check {
    put_and_delete(run, 1).await?;
    for row in [run.row(1), run.rival(&run.row(1), 2)] {
        for call in ways::to_insert(run, &row) {
            match call {
                Call::CreateIfAbsent(_) => run.expect(call, false).await?,
                _ => drop(run.refuse(call, ErrorKind::Duplicate).await?),
            }
        }
    }
    run.expect_all(Vec::new()).await
}

async fn a_deleted_rows_unique_values_are_free(run: &Run) -> Check {
    let Some((_, fields, n)) = clashable(run).next() else { return Ok(()) };
    put_and_delete(run, n).await?;
    // Two deleted rows do not clash either.
    let mut heirs = (1..=4).filter(|m| *m != n).map(|m| clashing(run, &fields, n, m));
    for heir in heirs.by_ref().take(2) {
        let heir = run.put(heir).await?;
        if run.is_ours {
            run.refuse(Call::Restore(run.key(n)), ErrorKind::Duplicate).await?;
        }
        run.expect_all(vec![heir.clone()]).await?;
        run.expect(Call::Delete(run.table.key_of(&heir)), true).await?;
    }
    if run.is_ours {
        run.expect(Call::Restore(run.key(n)), true).await?;
        for heir in heirs {
            run.refuse(Call::Save(heir), ErrorKind::Duplicate).await?;
        }
    }
    Ok(())
}

async fn only_deleting_sets_the_deleted_stamp(run: &Run) -> Check {
    let marked = |mut row: Row| {
        run.table.deleted.iter().for_each(|&field| row[field] = run.table.stamp(field, moment(0)));
        row
    };
    let mut stored = run.row(1);
    // The first inserts, and the rest replace.
    for way in [0].into_iter().chain(0..ways::to_replace(run, &stored).len()) {
        run.ask(ways::to_replace(run, &marked(stored.clone())).swap_remove(way)).await?;
        stored = run.written(&stored);
        run.expect_all(vec![stored.clone()]).await?;
    }
    Ok(())
}

async fn with_deleted_reads_deleted_rows(run: &Run) -> Check {
    let (all, mut rows) = (run.with_deleted(), Vec::new());
    for (way, n) in (0..ways::to_delete(run, &run.key(1)).len()).zip(1..=run.capacity) {
        rows.push(deleted(run, &run.put(run.row(n)).await?));
        let (key, start) = (run.key(n), next_instant());
        after(&all, &key, ways::to_delete(run, &key).swap_remove(way), true).await?;
        is_new(run, &all.read(&key).await?, run.table.deleted.unwrap_or_default(), start)?;
        all.expect_all(rows.clone()).await?;
    }
    hidden::is_unwritten(&all, &run.row(1)).await?;
    all.expect(Call::Get(run.key(1)), rows[0].clone()).await?;
    if run.table.filtered {
        all.expect_matches(&Criteria::default(), run.in_default_order(rows)).await?;
    }
    run.expect_all(Vec::new()).await
}

async fn restore_brings_a_row_back(run: &Run) -> Check {
    let restore = || Call::Restore(run.key(1));
    run.expect(restore(), false).await?;
    let stored = run.put(run.row(1)).await?;
    same(Answer::Flag(false), after(run, &run.key(1), restore(), false).await?)?;
    run.expect(Call::Delete(run.key(1)), true).await?;
    same(Answer::Flag(true), after(&run.with_deleted(), &run.key(1), restore(), true).await?)?;
    let restored = run.written(&run.written(&stored));
    run.expect_all(vec![restored.clone()]).await?;
    if run.blocks && run.table.feed {
        let changes = feed::changes(run, Call::Changes(Position::START, 10)).await?;
        let (created, deleted) = (ChangeKind::Created, ChangeKind::Deleted);
        same(
            vec![(created, stored.clone()), (deleted, stored), (created, restored)],
            changes.into_iter().map(|change| (change.kind, change.value)).collect(),
        )?;
    }
    Ok(())
}

async fn one_racer_restores(run: &Run) -> Check {
    let last = put_and_delete(run, 1).await?;
    only_winner(&run.race((0..RACERS).map(|_| Call::Restore(run.key(1)))).await?)?;
    run.expect_all(vec![run.written(&run.written(&last))]).await
}

async fn a_restored_row_has_no_lease(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let hour = Duration::from_hours(1);
    for (way, n) in (0..ways::to_delete(run, &run.key(1)).len()).zip(1..=run.capacity) {
        run.put(in_state(run, run.row(n), &from)).await?;
        let claim = Call::ClaimLeased(Criteria::default(), step(&from, &to, Changes::default()), 1, hour);
        let token = match run.ask(claim).await? {
            Answer::Leases(leases) if leases.len() == 1 => leases[0].token,
            other => return Err(unexpected("one lease", &other)),
        };
        run.ask(ways::to_delete(run, &run.key(n)).swap_remove(way)).await?;
        run.expect(Call::Restore(run.key(n)), true).await?;
        run.refuse(Call::Renew(run.key(n), token, hour), ErrorKind::Conflict).await?;
    }
    Ok(())
}

async fn deleted_at(run: &Run, n: u64) -> Check<DateTime<Utc>> {
    let row = run.with_deleted().read(&run.key(n)).await?;
    match row[run.table.deleted.unwrap_or_default()] {
        Value::Instant(time) => Ok(time),
        Value::DateTime(time) => Ok(time.and_utc()),
        _ => Err(unexpected("a deleted row", &row)),
    }
}

async fn purge_deleted_is_strictly_before(run: &Run) -> Check {
    put_and_delete(run, 1).await?;
    let (time, mut left) = (deleted_at(run, 1).await?, others(run).await?);
    next_instant();
    if let Some(later) = left.first_mut() {
        run.expect(Call::Delete(run.key(2)), true).await?;
        *later = deleted(run, later);
    }
    let feed = async || {
        if run.blocks && run.table.feed { run.ask(Call::FeedSpan).await.map(Some) } else { Ok(None) }
    };
    let fed = feed().await?;
    // Digits finer than a microsecond are cut, so this is the time itself.
    run.expect(Call::PurgeDeleted(time + TimeDelta::nanoseconds(999)), 0).await?;
    run.expect(Call::PurgeDeleted(time + TimeDelta::microseconds(1)), 1).await?;
    same(fed, feed().await?)?;
    run.expect(Call::Restore(run.key(1)), false).await?;
    left.push(run.put(run.row(1)).await?);
    run.with_deleted().expect_all(left).await
}

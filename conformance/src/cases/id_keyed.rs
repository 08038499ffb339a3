use sixfold::table::Category;
use sixfold::{ErrorKind, Row, Value};

use super::RACERS;
use crate::call::Call;
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, only_success, only_winner, same};

cases! {
    a_saved_entity_is_found_by_its_key: "get gives what save stored, and nothing for another key." if keyed;
    save_replaces_its_own_key_only: "save replaces the row with its key, whole, and no other." if keyed;
    delete_removes_its_own_key_only: "delete is true if the key existed, and leaves the other rows." if keyed;
    one_racer_deletes (races): "Of racing deletes of one key, one is true." if keyed;
    racing_saves_leave_one_whole_row (races): "Racing saves of one key all succeed, and leave one of them whole."
        if |f| keyed(f) && f.table.version.is_none();
    a_taken_unique_value_is_a_duplicate: "A clash on a unique key is Duplicate, names the constraint, and changes no row."
        if |f| clashable(f).next().is_some();
    one_racer_takes_a_unique_value (races): "Of racers for one unique value, one is stored and the rest are Duplicate."
        if |f| f.holds(RACERS) && clashable(f).next().is_some();
    nulls_never_clash: "Any number of rows may have NULL in a unique field." if |f| f.holds(3) && optional_unique(f).is_some();
    every_write_raises_the_version: "Every write raises the version by one, even one that changes nothing." if versioned;
    a_stale_version_is_a_conflict: "A save from a stale copy is Conflict, and writes nothing." if versioned;
    one_racing_copy_wins (races): "Of racing saves from one version, one is stored and the rest are Conflict." if versioned;
}

fn keyed(fixture: &Fixture) -> bool {
    fixture.is_keyed() && fixture.holds(2)
}

fn versioned(fixture: &Fixture) -> bool {
    keyed(fixture) && fixture.table.version.is_some()
}

/// The unique keys on which two rows with different keys can meet: each one's name, and a sample with no NULL in it.
pub(super) fn clashable(fixture: &Fixture) -> impl Iterator<Item = (&str, Vec<usize>, u64)> {
    let writable = fixture.holds(4) && !fixture.is(Category::ReadOnly);
    fixture.table.unique_keys().filter(move |_| writable).filter_map(|(name, fields)| {
        let is_given = |row: &Row, field: usize| !row[field].is_null() && !fixture.is_stamp(field);
        let n = (1..=4).find(|&n| fields.iter().all(|&field| is_given(&fixture.row(n), field)))?;
        let is_under = |m| fixture.table.is_under(name, &clashing(fixture, &fields, n, m));
        let apart = |m| m == n || fixture.table.key_of(&clashing(fixture, &fields, n, m)) != fixture.key(n);
        (1..=RACERS).all(|m| apart(m) && is_under(m)).then_some((name, fields, n))
    })
}

/// Sample `m`, with these fields as sample `n` has them.
pub(super) fn clashing(fixture: &Fixture, fields: &[usize], n: u64, m: u64) -> Row {
    let (taken, mut row) = (fixture.row(n), fixture.row(m));
    fields.iter().for_each(|&field| row[field] = taken[field].clone());
    row
}

fn optional_unique(fixture: &Fixture) -> Option<usize> {
    fixture.free().find(|(n, field)| field.optional && fixture.is_unique(*n)).map(|(n, _)| n)
}

async fn a_saved_entity_is_found_by_its_key(run: &Run) -> Check {
    run.expect(Call::Get(run.key(1)), None).await?;
    let stored = run.put(run.row(1)).await?;
    run.expect(Call::Get(run.key(1)), stored).await?;
    run.expect(Call::Get(run.key(2)), None).await
}

async fn save_replaces_its_own_key_only(run: &Run) -> Check {
    let (mut first, second) = (run.put(run.row(1)).await?, run.put(run.row(2)).await?);
    // Over four samples, each optional field goes to NULL and back.
    for n in 3..=7 {
        first = run.put(run.rival(&first, if run.holds(7) { n } else { 1 })).await?;
        run.expect_all(vec![first.clone(), second.clone()]).await?;
    }
    Ok(())
}

async fn delete_removes_its_own_key_only(run: &Run) -> Check {
    run.put(run.row(1)).await?;
    let kept = run.put(run.row(2)).await?;
    run.expect(Call::Delete(run.key(1)), true).await?;
    run.expect(Call::Delete(run.key(1)), false).await?;
    run.expect(Call::Get(run.key(1)), None).await?;
    run.expect_all(vec![kept]).await
}

async fn one_racer_deletes(run: &Run) -> Check {
    for n in run.rounds().take(3) {
        run.put(run.row(n)).await?;
        only_winner(&run.race((0..RACERS).map(|_| Call::Delete(run.key(n)))).await?)?;
    }
    run.expect_all(Vec::new()).await
}

async fn racing_saves_leave_one_whole_row(run: &Run) -> Check {
    let offered = run.race_to_success((1..=RACERS).map(|n| Call::Save(run.rival(&run.row(1), n)))).await?;
    let stored = run.ask(Call::Get(run.key(1))).await?;
    ensure(offered.contains(&stored), "one of the rows offered", &stored)
}

async fn a_taken_unique_value_is_a_duplicate(run: &Run) -> Check {
    let rows = run.fill(4).await?;
    for (name, fields, n) in clashable(run) {
        let mut attempts = vec![clashing(run, &fields, n, 5)];
        let (stored, changed) = (run.row(n % 4 + 1), clashing(run, &fields, n, n % 4 + 1));
        let keeps = |&field: &usize| match run.table.tenant == Some(field) {
            true => changed[field] == stored[field],
            false => !run.table.key().contains(&field),
        };
        if !run.is(Category::AppendOnly) && fields.iter().all(keeps) {
            attempts.push(run.written(&changed));
        }
        for row in attempts.into_iter().filter(|row| run.holds(5) || rows.contains(row)) {
            let error = run.refuse(run.adding(row), ErrorKind::Duplicate).await?;
            // One unique key may include another, and storage of one's own has names of its own.
            let is_shared = |field: &usize| {
                fields.contains(field) && (run.spans_tenants || run.table.tenant != Some(*field))
            };
            let sole = run.blocks
                && run.table.unique_keys().filter(|(_, other)| other.iter().any(is_shared)).count() == 1;
            ensure(
                error.constraint().is_some_and(|given| !sole || given == name),
                format!("the constraint `{name}`"),
                &error,
            )?;
        }
    }
    run.expect_all(rows).await
}

async fn one_racer_takes_a_unique_value(run: &Run) -> Check {
    let Some((_, fields, n)) = clashable(run).next() else { return Ok(()) };
    let answers = run.race((1..=RACERS).map(|m| run.adding(clashing(run, &fields, n, m)))).await?;
    let winner = only_success(&answers, ErrorKind::Duplicate)? as u64 + 1;
    run.expect_all(vec![run.written(&clashing(run, &fields, n, winner))]).await
}

async fn nulls_never_clash(run: &Run) -> Check {
    let mut stored = Vec::new();
    for n in 1..=3 {
        let mut row = run.row(n);
        optional_unique(run).iter().for_each(|&field| row[field] = Value::Null);
        stored.push(run.put(row).await?);
    }
    run.expect_all(stored).await
}

async fn every_write_raises_the_version(run: &Run) -> Check {
    let mut row = run.row(1);
    for expected in 1..=3 {
        row = run.put(row).await?;
        same(Some(Value::Int(expected)), run.table.version.map(|version| row[version].clone()))?;
    }
    run.expect(Call::Get(run.key(1)), row).await
}

async fn a_stale_version_is_a_conflict(run: &Run) -> Check {
    let first = run.put(run.row(1)).await?;
    let second = run.put(first.clone()).await?;
    for stale in [run.row(1), run.rival(&first, 2), run.written(&second)] {
        run.refuse(Call::Save(stale), ErrorKind::Conflict).await?;
    }
    run.expect(Call::Get(run.key(1)), second.clone()).await?;
    run.expect(Call::Delete(run.key(1)), true).await?;
    run.refuse(Call::Save(second), ErrorKind::Conflict).await?;
    run.expect_all(Vec::new()).await
}

async fn one_racing_copy_wins(run: &Run) -> Check {
    // First for a row that does not exist, then for one that does.
    let mut read = run.row(1);
    for _ in 0..3 {
        let answers = run.race((1..=RACERS).map(|n| Call::Save(run.rival(&read, n)))).await?;
        read = run.written(&run.rival(&read, only_success(&answers, ErrorKind::Conflict)? as u64 + 1));
        run.expect(Call::Get(run.key(1)), read.clone()).await?;
    }
    Ok(())
}

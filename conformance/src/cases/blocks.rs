//! `Repo`'s own methods.

use serde_json::Value as Json;
use sixfold::__derived::{deserialize_update, to_json};
use sixfold::table::Category::AppendOnly;
use sixfold::{Changes, Criteria, ErrorKind, Row, Test};

use super::RACERS;
use super::stateful::{in_state, legal, moves, put_in, step, update};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, only_success, only_winner, same, unexpected};
use crate::samples::SAMPLES;

cases! {
    create_refuses_a_taken_key (races): "create is Duplicate on an existing key, for all but one of any racers." if keyed;
    one_racer_creates_if_absent (races): "create_if_absent is true for one racer, and never replaces." if keyed;
    update_if_exists_never_inserts: "update_if_exists is true for an existing row, even unchanged, and false for a missing one." if keyed;
    update_sets_only_its_fields: "update sets the fields it names, and is true if the row exists." if keyed;
    update_returning_gives_the_row: "update_returning gives the row as the update left it, and none for a missing one." if keyed;
    a_patch_is_the_update_that_it_spells: "A JSON merge patch sets the fields that it names, and is refused for any other." if keyed;
    one_racer_wins_from_several_states (races): "transition_if_any moves a row that is in one of its states, for one racer, in a set too."
        if |f| keyed(f) && moves(f);
    the_last_value_in_a_batch_wins: "Within save_many the last value for a key wins, and an empty batch does nothing." if keyed;
    get_many_follows_the_order_asked: "get_many follows the order asked, without repeats or missing ids." if keyed;
    a_batch_spans_many_statements: "save_many inserts and replaces any number of rows." if |f| keyed(f) && f.holds(SAMPLES);
    racing_batches_all_succeed (races): "Racing batches over the same keys, in any order, all succeed."
        if |f| keyed(f) && f.table.version.is_none();
    a_batch_of_events_is_all_or_nothing: "append_many stores every event or none." if |f| events(f) && f.holds(SAMPLES);
    first_and_stream_agree_with_query: "first and stream give what query does." if |f| f.blocks && f.table.filtered && f.holds(RACERS);
    writes_by_filter_touch_only_matches: "update_where, delete_where and purge_where change the matches, and count them."
        if |f| (keyed(f) || events(f)) && splitter(f).is_some();
    transition_tells_its_outcomes_apart: "transition tells applied, wrong state and missing apart, with the row."
        if |f| keyed(f) && moves(f);
    racing_sweeps_move_each_row_once (races): "Racing calls of transition_where together move each row in the state once."
        if |f| keyed(f) && moves(f) && f.table.filtered;
}

fn keyed(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.is_keyed() && fixture.holds(2 * RACERS)
}

fn events(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.is(AppendOnly) && fixture.holds(2 * RACERS)
}

/// A field that can be filtered on, and in which the first two samples differ.
pub(super) fn splitter(fixture: &Fixture) -> Option<usize> {
    let differs = |n: usize| fixture.row(1)[n] != fixture.row(2)[n] && Some(n) != fixture.table.version;
    let comparable = |n: usize| !matches!(fixture.table.fields[n].kind, sixfold::table::Kind::Json { .. });
    fixture.fields().find(|(n, field)| field.filter && differs(*n) && comparable(*n)).map(|(n, _)| n)
}

async fn create_refuses_a_taken_key(run: &Run) -> Check {
    let answers = run.race((1..=RACERS).map(|n| Call::Create(run.rival(&run.row(1), n)))).await?;
    let stored =
        run.written(&run.rival(&run.row(1), only_success(&answers, ErrorKind::Duplicate)? as u64 + 1));
    let error = run.refuse(Call::Create(stored.clone()), ErrorKind::Duplicate).await?;
    same(Some(run.table.key_constraint().as_str()), error.constraint())?;
    run.expect_all(vec![stored]).await
}

async fn one_racer_creates_if_absent(run: &Run) -> Check {
    let answers = run.race((1..=RACERS).map(|n| Call::CreateIfAbsent(run.rival(&run.row(1), n)))).await?;
    let stored = run.written(&run.rival(&run.row(1), only_winner(&answers)? as u64 + 1));
    run.expect(Call::CreateIfAbsent(stored.clone()), false).await?;
    // Racers that offer the very same row meet on its unique keys as well.
    only_winner(&run.race((0..RACERS).map(|_| Call::CreateIfAbsent(run.row(RACERS + 1)))).await?)?;
    run.expect_all(vec![stored, run.written(&run.row(RACERS + 1))]).await
}

async fn update_if_exists_never_inserts(run: &Run) -> Check {
    run.expect(Call::UpdateIfExists(run.row(1)), false).await?;
    run.expect_all(Vec::new()).await?;
    let stored = run.put(run.row(1)).await?;
    run.expect(Call::UpdateIfExists(stored.clone()), true).await?;
    let changed = run.rival(&run.written(&stored), 2);
    run.expect(Call::UpdateIfExists(changed.clone()), true).await?;
    run.expect_all(vec![run.written(&changed)]).await
}

async fn update_sets_only_its_fields(run: &Run) -> Check {
    let (stored, bystander) = (run.put(run.row(1)).await?, run.put(run.row(2)).await?);
    let (changes, after) = update(run, &stored, 3);
    run.expect(Call::Update(run.key(4), changes.clone()), false).await?;
    run.expect(Call::Update(run.key(4), Changes::default()), false).await?;
    for changes in [changes.clone(), changes, Changes::default()] {
        run.expect(Call::Update(run.key(1), changes), true).await?;
    }
    run.expect_all(vec![run.written(&run.written(&after)), bystander]).await
}

async fn update_returning_gives_the_row(run: &Run) -> Check {
    let (changes, after) = update(run, &run.put(run.row(1)).await?, 3);
    run.expect(Call::UpdateReturning(run.key(2), changes.clone()), None).await?;
    run.expect(Call::UpdateReturning(run.key(1), changes), after.clone()).await?;
    run.expect_all(vec![after]).await
}

async fn a_patch_is_the_update_that_it_spells(run: &Run) -> Check {
    let (changes, after) = update(run, &run.put(run.row(1)).await?, 3);
    let patch: Json = changes.into_iter().map(|(field, value)| (field, to_json(&value))).collect();
    let changes = deserialize_update(run.table, patch).map_err(|error| unexpected("an update", &error))?;
    run.expect(Call::UpdateReturning(run.key(1), changes), after).await?;
    for (n, field) in run.fields().filter(|(_, field)| !field.update) {
        let refused = deserialize_update(run.table, Json::from_iter([(field.name, to_json(&run.row(1)[n]))]));
        let is_named =
            refused.as_ref().is_err_and(|error| error.to_string().contains(&format!("`{}`", field.name)));
        ensure(is_named, "an error that names the field", &refused)?;
    }
    Ok(())
}

async fn one_racer_wins_from_several_states(run: &Run) -> Check {
    let Some((from, to)) = legal(run).last() else { return Ok(()) };
    let sources: Vec<_> = legal(run).filter(|(_, target)| *target == to).map(|(source, _)| source).collect();
    let stored = put_in(run, run.row(1), &from).await?;
    let go = |n, sources: &[_]| {
        Call::TransitionIfAny(run.key(n), sources.to_vec(), step(&from, &to, Changes::default()))
    };
    run.expect(go(2, &sources), false).await?;
    let others: Vec<_> = sources.iter().filter(|source| **source != from).chain([&to]).cloned().collect();
    run.expect(go(1, &others), false).await?;
    run.expect(go(1, &[]), false).await?;
    let twice = [&sources[..], &sources].concat();
    let racer =
        |n| if n % 4 < 2 { go(1, &twice) } else { Call::Commit(vec![go(1, &sources), go(1, &others)]) };
    let winner = only_winner(&run.race((0..RACERS).map(racer)).await?)?;
    let moved = run.written(&in_state(run, stored, &to));
    run.expect_all(vec![if winner % 4 < 2 { moved } else { run.written(&moved) }]).await
}

async fn the_last_value_in_a_batch_wins(run: &Run) -> Check {
    run.expect(Call::SaveMany(Vec::new()), ()).await?;
    let stored = run.put(run.row(1)).await?;
    let batch = [run.rival(&stored, 3), run.row(2), run.rival(&stored, 4), run.rival(&run.row(2), 5)];
    run.expect(Call::SaveMany(batch.to_vec()), ()).await?;
    run.expect_all(batch[2..].iter().map(|row| run.written(row)).collect()).await
}

async fn get_many_follows_the_order_asked(run: &Run) -> Check {
    run.fill(5).await?;
    run.expect(Call::GetMany(Vec::new()), Vec::<Row>::new()).await?;
    let found = [4, 1, 5, 2].map(|n| run.written(&run.row(n))).to_vec();
    run.expect(Call::GetMany([4, 9, 1, 4, 5, 8, 2, 1].map(|n| run.key(n)).to_vec()), found).await
}

async fn a_batch_spans_many_statements(run: &Run) -> Check {
    let rows: Vec<Row> = (1..=SAMPLES).map(|n| run.row(n)).collect();
    let (old, new) = rows.split_at(277);
    run.expect(Call::SaveMany(old.to_vec()), ()).await?;
    let replaced = |(row, n): (&Row, u64)| {
        let mut changed = run.rival(&run.written(row), n % SAMPLES + 1);
        (0..row.len())
            .filter(|&field| run.is_unique(field))
            .for_each(|field| changed[field] = row[field].clone());
        changed
    };
    let batch: Vec<Row> = old.iter().zip(1..).map(replaced).chain(new.iter().cloned()).collect();
    run.expect(Call::SaveMany(batch.clone()), ()).await?;
    let stored: Vec<Row> = batch.iter().map(|row| run.written(row)).collect();
    run.expect(Call::GetMany((1..=SAMPLES).map(|n| run.key(n)).collect()), stored.clone()).await?;
    run.expect_all(stored).await
}

async fn racing_batches_all_succeed(run: &Run) -> Check {
    let rows: Vec<Row> = (1..=RACERS).map(|n| run.row(n)).collect();
    let turned = |by: usize| Call::SaveMany([&rows[by..], &rows[..by]].concat());
    for _ in 0..2 {
        run.race_to_success([0, 4, 8, 12].map(turned)).await?;
    }
    run.expect_all(rows).await
}

async fn a_batch_of_events_is_all_or_nothing(run: &Run) -> Check {
    let rows: Vec<Row> = (1..=SAMPLES).map(|n| run.row(n)).collect();
    run.expect(Call::AppendMany(Vec::new()), ()).await?;
    run.refuse(Call::AppendMany([&rows[..], &rows[..1]].concat()), ErrorKind::Duplicate).await?;
    // Whichever end the rows are written from, many go in before this one is met.
    let taken = run.put(run.in_default_order(rows.clone()).swap_remove(10)).await?;
    run.refuse(Call::AppendMany(rows.clone()), ErrorKind::Duplicate).await?;
    run.expect_all(vec![taken.clone()]).await?;
    run.expect(Call::AppendMany(rows.iter().filter(|row| **row != taken).cloned().collect()), ()).await?;
    run.expect_all(rows).await
}

async fn first_and_stream_agree_with_query(run: &Run) -> Check {
    run.expect(Call::First(Criteria::default()), None).await?;
    let rows = run.fill(RACERS).await?;
    run.expect(Call::First(Criteria::default()), rows[0].clone()).await?;
    run.expect(Call::Stream(Criteria::default()), rows).await
}

async fn writes_by_filter_touch_only_matches(run: &Run) -> Check {
    let Some(field) = splitter(run) else { return Ok(()) };
    let (rows, value) = (run.fill(RACERS).await?, run.row(1)[field].clone());
    let criteria = Criteria::default().and(run.table.fields[field].name, Test::Eq(value.clone()));
    let (matches, others): (Vec<Row>, Vec<Row>) = rows.into_iter().partition(|row| row[field] == value);
    if run.is(AppendOnly) {
        run.expect(Call::PurgeWhere(criteria), matches.len() as u64).await?;
        return run.expect_all(others).await;
    }
    let (mut changes, mut after) =
        (Changes::default(), matches.iter().map(|row| run.written(row)).collect::<Vec<_>>());
    for (n, info) in run
        .free()
        .filter(|(n, info)| info.update && *n != field && !run.is_unique(*n) && Some(*n) != run.table.state)
    {
        changes = changes.set(info.name, run.row(2)[n].clone());
        after.iter_mut().for_each(|row| row[n] = run.row(2)[n].clone());
    }
    run.expect(Call::UpdateWhere(criteria.clone(), changes), matches.len() as u64).await?;
    run.expect_all([after, others.clone()].concat()).await?;
    run.expect(Call::DeleteWhere(criteria.clone()), matches.len() as u64).await?;
    run.expect(Call::DeleteWhere(criteria), 0).await?;
    run.expect_all(others).await
}

async fn transition_tells_its_outcomes_apart(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let stored = run.put(in_state(run, run.row(1), &from)).await?;
    let (changes, after) = update(run, &stored, 3);
    let after = Some(in_state(run, after, &to));
    for (n, outcome) in [
        (2, Answer::Moved(false, None)),
        (1, Answer::Moved(true, after.clone())),
        (1, Answer::Moved(false, after)),
    ] {
        run.expect(Call::Transition(run.key(n), step(&from, &to, changes.clone())), outcome).await?;
    }
    Ok(())
}

async fn racing_sweeps_move_each_row_once(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let rows: Vec<Row> =
        (1..=RACERS).map(|n| in_state(run, run.row(n), if n % 4 == 0 { &to } else { &from })).collect();
    let (new, moved): (Vec<Row>, Vec<Row>) =
        rows.into_iter().partition(|row| run.table.check_initial(row).is_ok());
    run.expect(Call::SaveMany(new), ()).await?;
    for row in moved {
        put_in(run, row, &to).await?;
    }
    let sweep = Call::TransitionWhere(Criteria::default(), step(&from, &to, Changes::default()));
    let mut moved = Vec::new();
    for answer in run.race_to_success(vec![sweep; 4]).await? {
        ensure(matches!(&answer, Answer::Rows(keys) if keys.is_sorted()), "keys in order", &answer)?;
        moved.extend(if let Answer::Rows(keys) = answer { keys } else { Vec::new() });
    }
    let mut expected: Vec<Row> = (1..=RACERS).filter(|n| n % 4 != 0).map(|n| run.key(n)).collect();
    expected.sort();
    moved.sort();
    same(expected, moved)
}

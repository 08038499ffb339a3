//! Rows by a field's values, and by unique ones.

use std::collections::BTreeMap;

use sixfold::table::Kind;
use sixfold::{ErrorKind, Row, Value};

use super::RACERS;
use super::while_in::is_partial;
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, same, unexpected};
use crate::samples::SAMPLES;
use crate::stamps::masked;

cases! {
    get_map_finds_each_key: "get_map gives each key that is asked its row, and a missing one none." if |f| f.blocks && f.holds(SAMPLES);
    all_by_groups_in_the_default_order: "all_by gives the rows with each value, in the default order, and none for NULL."
        if |f| f.blocks && f.holds(RACERS);
    get_by_needs_a_unique_field: "get_by finds the row with a unique value, and is Invalid for any other field."
        if |f| f.blocks && f.holds(2);
    get_or_create_by_never_changes_a_row: "get_or_create_by gives each row's stored one, in order, and creates the first of those that are missing."
        if creates;
    racers_get_or_create_the_same_rows (races): "Racing calls of get_or_create_by get the same rows, and their transactions go on."
        if creates;
    a_duplicate_names_its_fields: "Duplicate names the fields of the key that is taken." if |f| f.blocks && f.is_keyed() && f.holds(2);
}

/// Those that are unique by themselves in every state, among the rows of the samples' tenant. The key comes last.
pub(super) fn unique_fields(fixture: &Fixture) -> impl Iterator<Item = usize> {
    let table = fixture.table;
    let whole = table.unique_keys().filter(|(name, _)| !is_partial(fixture, name));
    let keys = whole.map(|(_, fields)| fields).chain([table.key().to_vec()]);
    let tenant = table.tenant.filter(|_| !fixture.spans_tenants);
    keys.filter_map(move |fields| match fields[..] {
        [only] => Some(only),
        [a, b] | [b, a] if Some(a) == tenant => Some(b),
        _ => None,
    })
}

/// One of them that no sample leaves NULL.
pub(super) fn handle(fixture: &Fixture) -> Option<usize> {
    unique_fields(fixture)
        .filter(|&field| !fixture.is_stamp(field))
        .find(|&field| (1..=SAMPLES).all(|n| !fixture.row(n)[field].is_null()))
}

fn creates(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.is_keyed() && fixture.holds(SAMPLES) && handle(fixture).is_some()
}

/// Sample `n`, with the value that sample `of` has in a field.
fn sharing(run: &Run, n: u64, field: usize, of: u64) -> Row {
    let mut row = run.row(n);
    row[field] = run.row(of)[field].clone();
    row
}

async fn get_map_finds_each_key(run: &Run) -> Check {
    const STORED: u64 = 6;
    run.fill(STORED).await?;
    for asked in [Vec::new(), vec![4, 9, 1, 4], (1..=SAMPLES).rev().collect()] {
        let found = asked.iter().map(|&n| (n <= STORED).then(|| run.written(&run.row(n))).into());
        run.expect(Call::GetMap(asked.iter().map(|&n| run.key(n)).collect()), Answer::Each(found.collect()))
            .await?;
    }
    Ok(())
}

async fn all_by_groups_in_the_default_order(run: &Run) -> Check {
    let rows = run.fill_stamped(RACERS).await?;
    for (field, info) in run.fields() {
        let values: Vec<Value> =
            [1, 2, 1, RACERS + 1].map(|n| run.stamped(&run.row(n))[field].clone()).into();
        if matches!(info.kind, Kind::Json { .. }) {
            run.refuse(Call::AllBy(field, values), ErrorKind::Invalid).await?;
            continue;
        }
        let mut groups = BTreeMap::<Value, Vec<Row>>::new();
        for row in rows.iter().filter(|row| !row[field].is_null() && values.contains(&row[field])) {
            groups.entry(row[field].clone()).or_default().push(masked(run.table, row.clone()));
        }
        run.expect(Call::AllBy(field, values), Answer::Groups(groups)).await?;
    }
    run.expect(Call::AllBy(run.table.key()[0], Vec::new()), Answer::Groups(BTreeMap::new())).await
}

async fn get_by_needs_a_unique_field(run: &Run) -> Check {
    let stored = run.put(run.row(1)).await?;
    for (field, info) in run.fields() {
        let get = |row: &Row| Call::GetBy(field, row[field].clone());
        if unique_fields(run).any(|unique| unique == field) {
            run.expect(get(&stored), Some(stored.clone()).filter(|row| !row[field].is_null())).await?;
            run.expect(get(&run.row(2)), None).await?;
        } else {
            same(Some(info.name), run.refuse(get(&stored), ErrorKind::Invalid).await?.field())?;
        }
    }
    Ok(())
}

async fn get_or_create_by_never_changes_a_row(run: &Run) -> Check {
    let field = handle(run).unwrap_or_default();
    run.expect(Call::GetOrCreateBy(field, Vec::new()), Vec::<Row>::new()).await?;
    run.put(run.row(1)).await?;
    let rows = vec![run.row(3), sharing(run, 4, field, 1), run.row(2), sharing(run, 5, field, 3)];
    let stored = |numbers: &[u64]| numbers.iter().map(|&n| run.written(&run.row(n))).collect::<Vec<_>>();
    for _ in 0..2 {
        run.expect(Call::GetOrCreateBy(field, rows.clone()), stored(&[3, 1, 2, 3])).await?;
    }
    if run.table.key() != [field] && !run.table.key().contains(&field) {
        let under_a_taken_key = vec![run.row(6), sharing(run, 1, field, 7), run.row(8)];
        run.refuse(Call::GetOrCreateBy(field, under_a_taken_key), ErrorKind::Duplicate).await?;
    }
    run.expect_all(stored(&[1, 2, 3])).await
}

async fn racers_get_or_create_the_same_rows(run: &Run) -> Check {
    const SHARED: u64 = 4;
    let field = handle(run).unwrap_or_default();
    // Each offers rows of its own for the same values, in an order of its own.
    let value = |racer: u64, place: u64| 1 + (racer + place) % SHARED;
    let call = |racer: u64| {
        let rows = (0..SHARED)
            .map(|place| sharing(run, (racer + 1) * SHARED + place + 1, field, value(racer, place)));
        let get = Call::GetOrCreateBy(field, rows.collect());
        if racer % 4 < 2 { get } else { Call::InTransaction(vec![get, Call::Get(run.key(1))]) }
    };
    let mut seen = BTreeMap::new();
    for (racer, answer) in (0..).zip(run.race_to_success((0..RACERS).map(call)).await?) {
        let answer = if let Answer::Each(mut answers) = answer { answers.swap_remove(0) } else { answer };
        let Answer::Rows(rows) = answer else { return Err(unexpected("rows", &answer)) };
        same(SHARED, rows.len() as u64)?;
        for (place, row) in (0..).zip(rows) {
            same(&run.row(value(racer, place))[field], &row[field])?;
            same(&*seen.entry(value(racer, place)).or_insert(row.clone()), &row)?;
        }
    }
    run.expect_all(seen.into_values().collect()).await
}

async fn a_duplicate_names_its_fields(run: &Run) -> Check {
    let table = run.table;
    let stored = run.put(run.row(1)).await?;
    let binding = table.unique_keys().filter(|(name, _)| table.is_under(name, &stored));
    let keys: Vec<Vec<usize>> = binding.map(|(_, fields)| fields).chain([table.key().to_vec()]).collect();
    let is_given = |&field: &usize| !stored[field].is_null() && !run.is_stamp(field);
    for taken in keys.iter().filter(|fields| fields.iter().all(is_given)) {
        let mut row = run.row(2);
        taken.iter().for_each(|&field| row[field] = stored[field].clone());
        if table.unique_keys().any(|(name, _)| is_partial(run, name)) {
            table.state.iter().for_each(|&field| row[field] = stored[field].clone());
        }
        // If it breaks several keys, any of them may be named.
        let broken = keys.iter().filter(|fields| fields.iter().all(|&field| row[field] == stored[field]));
        let names: Vec<Vec<&str>> =
            broken.map(|it| it.iter().map(|&field| table.fields[field].name).collect()).collect();
        let error = run.refuse(Call::Create(row.clone()), ErrorKind::Duplicate).await?;
        if !names.contains(&error.fields().collect()) {
            return Err(unexpected(format!("an error that names one of {names:?}"), &error));
        }
    }
    Ok(())
}

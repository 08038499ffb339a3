//! Unique keys that hold in some states only.

use sixfold::{Changes, ErrorKind, Row};

use super::id_keyed::clashing;
use super::stateful::{in_state, put_in, reachable, routes, states, step};
use crate::call::Call;
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure};

cases! {
    a_value_is_unique_only_while_in_its_states: "A write is Duplicate if it would leave two rows with one value in the states of a while_in, and only then."
        if |f| partial_keys(f).next().is_some(), given |f| partial_keys(f).all(|fields| pairs(f, &fields).next().is_some());
}

/// Whether a unique key leaves out the rows in some state.
pub(super) fn is_partial(fixture: &Fixture, constraint: &str) -> bool {
    states(fixture)
        .iter()
        .any(|state| !fixture.table.is_under(constraint, &in_state(fixture, fixture.row(1), state)))
}

fn partial_keys(fixture: &Fixture) -> impl Iterator<Item = Vec<usize>> {
    fixture.table.unique_keys().filter(|(name, _)| is_partial(fixture, name)).map(|(_, fields)| fields)
}

/// Samples two by two, with different keys and the same values in these fields.
fn pairs<'a>(fixture: &'a Fixture, fields: &'a [usize]) -> impl Iterator<Item = (Row, Row)> + 'a {
    let pair = |n: u64| (fixture.row(2 * n - 1), clashing(fixture, fields, 2 * n - 1, 2 * n));
    (1..=fixture.capacity / 2).map(pair).filter(|(first, second)| {
        fields.iter().all(|&field| !first[field].is_null() && !fixture.is_stamp(field))
            && fixture.table.key_of(first) != fixture.table.key_of(second)
    })
}

/// The fields of each unique key that forbids these two rows together.
fn broken(fixture: &Fixture, one: &Row, other: &Row) -> Vec<Vec<&'static str>> {
    let table = fixture.table;
    let binding =
        table.unique_keys().filter(|(name, _)| table.is_under(name, one) && table.is_under(name, other));
    binding
        .filter(|(_, fields)| fields.iter().all(|&field| !one[field].is_null() && one[field] == other[field]))
        .map(|(_, fields)| fields.iter().map(|&field| table.fields[field].name).collect())
        .collect()
}

async fn a_value_is_unique_only_while_in_its_states(run: &Run) -> Check {
    const STATES: usize = 5;
    let mut stored = Vec::new();
    for fields in partial_keys(run) {
        let trials = reachable(run)
            .take(STATES)
            .flat_map(|state| routes(run).into_iter().take(STATES).map(move |route| (state.clone(), route)));
        // Each pair of samples serves once, whichever key it is for.
        let used: Vec<Row> = stored.iter().map(|row: &Row| run.table.key_of(row)).collect();
        let unused = pairs(run, &fields).filter(|(first, _)| !used.contains(&run.table.key_of(first)));
        for ((state, route), (first, second)) in trials.zip(unused) {
            let holder = put_in(run, first, &state).await?;
            // The second row goes along its route for as long as it may.
            let mut rival: Option<Row> = None;
            for (place, to) in route.iter().enumerate() {
                let next = in_state(run, rival.clone().unwrap_or(second.clone()), to);
                let call = match place.checked_sub(1) {
                    None => Call::Save(next.clone()),
                    Some(last) => Call::TransitionIf(
                        run.table.key_of(&next),
                        step(&route[last], to, Changes::default()),
                    ),
                };
                let broken = broken(run, &holder, &next);
                if !broken.is_empty() {
                    let error = run.refuse(call, ErrorKind::Duplicate).await?;
                    let is_named = !run.is_ours || broken.contains(&error.fields().collect());
                    ensure(is_named, format!("an error that names one of {broken:?}"), &error)?;
                    break;
                }
                run.ask(call).await?;
                rival = Some(run.written(&next));
            }
            stored.push(holder);
            stored.extend(rival);
        }
    }
    run.expect_all(stored).await
}

//! `#[state(initial)]`.

use sixfold::{ErrorKind, Value};

use super::lookups::handle;
use super::stateful::{in_state, put_in, reachable, states};
use super::ways;
use crate::call::Call;
use crate::fixture::Fixture;
use crate::run::{Check, Run};

cases! {
    a_new_row_begins_in_an_initial_state: "A write that would insert a row in any other state is IllegalTransition, and writes nothing."
        if |f| !f.table.initial_states.is_empty(), given |f| f.holds(1);
    a_row_that_has_moved_on_can_be_saved: "A save over a stored row needs no initial state, and create on its key is Duplicate."
        if |f| reachable(f).any(|state| is_later(f, &state)), given |f| f.holds(1);
    an_import_may_begin_in_any_state: "Through for_import, a new row may be in any state."
        if |f| f.blocks && states(f).iter().any(|state| is_later(f, state));
}

fn is_later(fixture: &Fixture, state: &Value) -> bool {
    !fixture.table.initial_states.is_empty() && !fixture.table.initial_states.contains(state)
}

async fn a_new_row_begins_in_an_initial_state(run: &Run) -> Check {
    let by_value = handle(run).filter(|_| run.blocks);
    for state in states(run).iter().filter(|state| is_later(run, state)) {
        let row = in_state(run, run.row(1), state);
        let mut calls = ways::to_insert(run, &row);
        calls.extend(by_value.map(|field| Call::GetOrCreateBy(field, vec![row.clone()])));
        calls.extend((run.blocks && run.holds(2)).then(|| Call::SaveMany(vec![run.row(2), row])));
        for call in calls {
            run.refuse(call, ErrorKind::IllegalTransition).await?;
        }
    }
    run.expect_all(Vec::new()).await?;
    for (state, n) in run.table.initial_states.iter().zip(run.rounds()) {
        run.put(in_state(run, run.row(n), state)).await?;
        run.expect(Call::Delete(run.key(n)), true).await?;
    }
    Ok(())
}

async fn a_row_that_has_moved_on_can_be_saved(run: &Run) -> Check {
    let Some(state) = reachable(run).find(|state| is_later(run, state)) else { return Ok(()) };
    let mut stored = put_in(run, run.row(1), &state).await?;
    for way in 0..ways::to_replace(run, &stored).len() {
        run.ask(ways::to_replace(run, &stored).swap_remove(way)).await?;
        stored = run.written(&stored);
    }
    if run.blocks {
        run.refuse(Call::Create(stored.clone()), ErrorKind::Duplicate).await?;
        run.expect(Call::CreateIfAbsent(stored.clone()), false).await?;
    }
    run.expect_all(vec![stored]).await
}

async fn an_import_may_begin_in_any_state(run: &Run) -> Check {
    let mut stored = Vec::new();
    for (state, n) in states(run).iter().filter(|state| is_later(run, state)).zip(1..=run.capacity) {
        stored.push(run.for_import().put(in_state(run, run.row(n), state)).await?);
    }
    run.expect_all(stored).await
}

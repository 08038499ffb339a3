use sixfold::table::Category::Stateful;
use sixfold::{Changes, ErrorKind, Row, Value};

use super::RACERS;
use crate::call::{Answer, Call, Move};
use crate::fixture::Fixture;
use crate::run::{Check, Run, only_winner, unexpected};

cases! {
    a_transition_moves_and_updates: "A transition sets the state and the update's fields; the rest keep their values." if moves;
    a_wrong_state_or_missing_row_is_false: "From another state, or for a missing row, it is false and writes nothing." if moves;
    one_racer_wins_a_transition (races): "Of racing transitions, one is true, and only its update is stored." if moves;
    racing_transitions_on_many_rows_each_have_a_winner (races): "Transitions on different rows do not disturb one another."
        if |f| moves(f) && f.holds(RACERS);
    staying_put_is_a_guarded_update: "from == to is always allowed, and true even when nothing changes." if is;
    an_update_can_set_null: "An update can set an optional field to NULL."
        if |f| is(f) && f.free().any(|(_, field)| field.update && field.optional);
    an_undeclared_transition_is_illegal: "A pair that is not declared is IllegalTransition, whatever is stored."
        if |f| is(f) && pairs(f).any(|(from, to)| !allowed(f, &from, &to));
    save_cannot_change_a_declared_state: "With declared transitions, a save that would change the state is Conflict."
        if |f| moves(f) && f.table.transitions.is_some();
    save_can_change_an_undeclared_state: "With no transitions declared, a save may change the state."
        if |f| moves(f) && f.table.transitions.is_none();
}

fn is(fixture: &Fixture) -> bool {
    fixture.is(Stateful) && fixture.holds(2)
}

pub(super) fn moves(fixture: &Fixture) -> bool {
    is(fixture) && legal(fixture).next().is_some()
}

pub(super) fn states(fixture: &Fixture) -> &'static [Value] {
    fixture.table.state.map_or(&[], |state| &fixture.table.fields[state].variants)
}

/// For each state that a row can reach, the shortest list of states that leads there. The initial ones come first.
pub(super) fn routes(fixture: &Fixture) -> Vec<Vec<Value>> {
    let initial = &fixture.table.initial_states[..];
    let starts = if initial.is_empty() { states(fixture) } else { initial };
    let mut routes: Vec<Vec<Value>> = starts.iter().map(|state| vec![state.clone()]).collect();
    let mut next = 0;
    while let Some(route) = routes.get(next).cloned() {
        for to in states(fixture).iter().filter(|to| allowed(fixture, &route[route.len() - 1], to)) {
            if routes.iter().all(|known| known.last() != Some(to)) {
                routes.push(route.iter().chain([to]).cloned().collect());
            }
        }
        next += 1;
    }
    routes
}

pub(super) fn reachable(fixture: &Fixture) -> impl Iterator<Item = Value> + use<> {
    routes(fixture).into_iter().filter_map(|mut route| route.pop())
}

/// Adds a row and brings it to a state, by transitions if it may not begin there. Gives it as it must now be stored.
pub(super) async fn put_in(run: &Run, row: Row, state: &Value) -> Check<Row> {
    let route = routes(run).into_iter().find(|route| route.last() == Some(state));
    let route = route.ok_or_else(|| unexpected("a state that a row can reach", state))?;
    let mut row = run.put(in_state(run, row, &route[0])).await?;
    for pair in route.windows(2) {
        let onward = step(&pair[0], &pair[1], Changes::default());
        run.expect(Call::TransitionIf(run.table.key_of(&row), onward), true).await?;
        row = in_state(run, run.written(&row), &pair[1]);
    }
    Ok(row)
}

/// The first pairs are from a state that a row may begin in.
fn pairs(fixture: &Fixture) -> impl Iterator<Item = (Value, Value)> + use<> {
    let states = states(fixture);
    reachable(fixture)
        .flat_map(move |from| states.iter().map(move |to| (from.clone(), to.clone())))
        .filter(|(from, to)| from != to)
}

fn allowed(fixture: &Fixture, from: &Value, to: &Value) -> bool {
    fixture.table.transitions.as_ref().is_none_or(|declared| declared.contains(&(from.clone(), to.clone())))
}

pub(super) fn legal(fixture: &Fixture) -> impl Iterator<Item = (Value, Value)> {
    pairs(fixture).filter(|(from, to)| allowed(fixture, from, to))
}

pub(super) fn in_state(fixture: &Fixture, mut row: Row, state: &Value) -> Row {
    fixture.table.state.iter().for_each(|&field| row[field] = state.clone());
    row
}

/// An update that sets its fields as sample `n` has them, and what it makes of `row`.
pub(super) fn update(fixture: &Fixture, row: &Row, n: u64) -> (Changes, Row) {
    let (source, mut row, mut changes) = (fixture.row(n), fixture.written(row), Changes::default());
    for (n, field) in fixture.free().filter(|(n, field)| field.update && Some(*n) != fixture.table.state) {
        row[n] = source[n].clone();
        changes = changes.set(field.name, source[n].clone());
    }
    (changes, row)
}

pub(super) fn step(from: &Value, to: &Value, update: Changes) -> Move {
    Move { from: from.clone(), to: to.clone(), update }
}

async fn a_transition_moves_and_updates(run: &Run) -> Check {
    let bystander = run.put(run.row(2)).await?;
    for ((round, (from, to)), n) in legal(run).take(12).enumerate().zip(run.rounds()) {
        let stored = put_in(run, run.row(n), &from).await?;
        let (changes, after) =
            if round % 2 == 0 { update(run, &stored, 3) } else { (Changes::default(), run.written(&stored)) };
        run.expect(Call::TransitionIf(run.key(n), step(&from, &to, changes)), true).await?;
        run.expect_all(vec![in_state(run, after, &to), bystander.clone()]).await?;
        run.expect(Call::Delete(run.key(n)), true).await?;
    }
    Ok(())
}

async fn a_wrong_state_or_missing_row_is_false(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let stored = put_in(run, run.row(1), &to).await?;
    for (key, target) in [(run.key(1), &to), (run.key(1), &from), (run.key(2), &to), (run.key(2), &from)] {
        run.expect(Call::TransitionIf(key, step(&from, target, update(run, &stored, 3).0)), false).await?;
    }
    run.expect_all(vec![stored]).await
}

async fn one_racer_wins_a_transition(run: &Run) -> Check {
    let Some((from, _)) = legal(run).next() else { return Ok(()) };
    let targets: Vec<Value> = legal(run).filter(|pair| pair.0 == from).map(|(_, to)| to).collect();
    for sample in run.rounds().take(4) {
        let stored = run.put(in_state(run, run.row(sample), &from)).await?;
        let key = run.key(sample);
        let offers: Vec<_> =
            (1..=RACERS).zip(targets.iter().cycle()).map(|(n, to)| (update(run, &stored, n), to)).collect();
        let calls = offers
            .iter()
            .map(|((changes, _), to)| Call::TransitionIf(key.clone(), step(&from, to, changes.clone())));
        let ((_, after), to) = &offers[only_winner(&run.race(calls.collect::<Vec<_>>()).await?)?];
        run.expect(Call::Get(key.clone()), in_state(run, after.clone(), to)).await?;
        run.expect(Call::Delete(key), true).await?;
    }
    Ok(())
}

async fn racing_transitions_on_many_rows_each_have_a_winner(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let rows: Vec<Row> = (1..=RACERS).map(|n| in_state(run, run.row(n), &from)).collect();
    run.race_to_success(rows.iter().cloned().map(Call::Save).collect::<Vec<_>>()).await?;
    let thrice = (1..=RACERS)
        .flat_map(|n| vec![Call::TransitionIf(run.key(n), step(&from, &to, Changes::default())); 3]);
    for answers in run.race(thrice.collect::<Vec<_>>()).await?.chunks(3) {
        only_winner(answers)?;
    }
    run.expect_all(rows.iter().map(|row| in_state(run, run.written(&run.written(row)), &to)).collect()).await
}

async fn staying_put_is_a_guarded_update(run: &Run) -> Check {
    for (state, n) in reachable(run).zip(run.rounds()) {
        let stored = put_in(run, run.row(n), &state).await?;
        run.expect(Call::TransitionIf(run.key(n), step(&state, &state, Changes::default())), true).await?;
        let (changes, after) = update(run, &run.written(&stored), 2);
        run.expect(Call::TransitionIf(run.key(n), step(&state, &state, changes)), true).await?;
        run.expect(Call::Get(run.key(n)), after).await?;
        run.expect(Call::Delete(run.key(n)), true).await?;
    }
    Ok(())
}

async fn an_update_can_set_null(run: &Run) -> Check {
    for ((n, field), sample) in
        run.free().filter(|(_, field)| field.update && field.optional).zip(run.rounds())
    {
        let mut present =
            (1..=4).map(|n| run.row(n)).find(|row| !row[n].is_null()).unwrap_or_else(|| run.row(1));
        if run.table.deleted.is_some() {
            let value = present.swap_remove(n);
            present = run.row(sample);
            present[n] = value;
        }
        let mut row = run.put(present).await?;
        let (key, state) = (run.table.key_of(&row), &row[run.table.state.unwrap_or_default()]);
        run.expect(
            Call::TransitionIf(
                key.clone(),
                step(state, state, Changes::default().set(field.name, Value::Null)),
            ),
            true,
        )
        .await?;
        row[n] = Value::Null;
        run.expect(Call::Get(key.clone()), run.written(&row)).await?;
        run.expect(Call::Delete(key), true).await?;
    }
    Ok(())
}

async fn an_undeclared_transition_is_illegal(run: &Run) -> Check {
    for ((from, to), n) in pairs(run).filter(|(from, to)| !allowed(run, from, to)).take(12).zip(run.rounds())
    {
        let call = Call::TransitionIf(run.key(n), step(&from, &to, Changes::default()));
        run.refuse(call.clone(), ErrorKind::IllegalTransition).await?;
        let stored = put_in(run, run.row(n), &from).await?;
        run.refuse(call, ErrorKind::IllegalTransition).await?;
        run.expect(Call::Get(run.key(n)), stored).await?;
        run.expect(Call::Delete(run.key(n)), true).await?;
    }
    Ok(())
}

async fn save_cannot_change_a_declared_state(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let stored = run.put(in_state(run, run.row(1), &from)).await?;
    let moved = in_state(run, run.rival(&stored, 3), &to);
    run.refuse(Call::Save(moved.clone()), ErrorKind::Conflict).await?;
    if run.blocks {
        run.refuse(Call::UpdateIfExists(moved.clone()), ErrorKind::Conflict).await?;
        run.refuse(Call::SaveMany(vec![run.row(2), moved]), ErrorKind::Conflict).await?;
    }
    run.expect_all(vec![stored]).await
}

async fn save_can_change_an_undeclared_state(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let stored = run.put(in_state(run, run.row(1), &from)).await?;
    let moved = run.put(in_state(run, stored, &to)).await?;
    run.expect(Call::Get(run.key(1)), Answer::from(moved)).await
}

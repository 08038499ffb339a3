//! Atomic sets.

use std::time::Duration;

use sixfold::__derived::can_increment;
use sixfold::table::Category::{AppendOnly, Mvcc, ReadOnly, Singleton};
use sixfold::{
    Action, ChangeKind, Changes, Criteria, ErrorKind, Page, Position, Row, Terms, Test, Value, limits,
};

use super::RACERS;
use super::blocks::splitter;
use super::stateful::{in_state, legal, moves, step, update};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, only_winner, same, unexpected};

cases! {
    a_set_is_its_calls_in_order: "A set stores what its calls would, and gives each one's row. Later steps see earlier ones."
        if |f| f.blocks && (f.is(Singleton) || (!f.is(ReadOnly) && f.holds(4)));
    the_first_refusal_or_failure_decides_a_set: "A refused set is false, a failed one names its step, and neither writes anything."
        if keyed;
    racing_sets_are_made_one_after_another (races): "Racing sets, on the same rows in any order, end as some order of them would."
        if keyed;
    a_check_sees_earlier_steps: "check tests the row as earlier steps left it."
        if |f| keyed(f) && f.table.filtered;
    a_check_holds_its_row (races): "No other set changes a checked row before the commit. On Galera, none on the same node."
        if |f| keyed(f) && f.table.filtered;
    only_applied_sets_are_in_the_feed: "Each step of an applied set is in the feed, in order. Nothing of any other set is."
        if |f| keyed(f) && f.table.feed;
    a_lost_lease_fails_its_set: "transition_leased is a Conflict without the lease, and its set then writes nothing."
        if |f| keyed(f) && f.table.leases && moves(f);
}

fn keyed(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.is_keyed() && fixture.holds(2 * RACERS)
}

/// An integer field that a step can add 0 to.
pub(super) fn counter(fixture: &Fixture) -> Option<usize> {
    let row = fixture.row(1);
    let counts = |&n: &usize| matches!(row[n], Value::Int(_)) && can_increment(fixture.table, n);
    fixture.free().map(|(n, _)| n).find(counts)
}

async fn fails_at(run: &Run, steps: Vec<Call>, kind: ErrorKind, step: usize) -> Check {
    same(Some(step), run.refuse(Call::Commit(steps), kind).await?.step())
}

async fn a_set_is_its_calls_in_order(run: &Run) -> Check {
    run.expect(Call::Commit(Vec::new()), true).await?;
    let too_many = vec![run.adding(run.row(1)); limits::SET_STEPS + 1];
    run.refuse(Call::Commit(too_many), ErrorKind::Invalid).await?;
    let first = run.written(&run.row(1));
    match run.table.category {
        Singleton => {
            let second = run.rival(&first, 2);
            let steps = vec![Call::Upsert(run.row(1)), Call::Upsert(second.clone())];
            run.expect(Call::CommitReturning(steps), vec![first, run.written(&second)]).await?;
            run.expect_all(vec![run.written(&second)]).await
        }
        AppendOnly => {
            let append = |n| Call::Append(run.row(n));
            run.expect(Call::CommitReturning(vec![append(2), append(1)]), vec![run.row(2), run.row(1)])
                .await?;
            fails_at(run, vec![append(3), append(1)], ErrorKind::Duplicate, 1).await?;
            fails_at(run, vec![append(3), append(4), append(3)], ErrorKind::Duplicate, 2).await?;
            run.expect_all(vec![run.row(1), run.row(2)]).await
        }
        Mvcc => operations_in_order(run).await,
        _ => keyed_steps_in_order(run, first).await,
    }
}

async fn keyed_steps_in_order(run: &Run, first: Row) -> Check {
    let second = run.written(&run.row(2));
    // The key of a deleted row may stay taken.
    let again = run.row(if run.table.deleted.is_some() { 4 } else { 2 });
    let (changes, mut last) = update(run, &first, 3);
    let mut steps = vec![
        (Call::Create(run.row(1)), first),
        (Call::Save(run.row(2)), second.clone()),
        (Call::Update(run.key(1), changes), last.clone()),
        (Call::Delete(run.key(2)), second),
        (Call::CreateIfAbsent(again.clone()), run.written(&again)),
    ];
    if let Some(counter) = counter(run).filter(|&counter| !last[counter].is_null()) {
        last = run.written(&last);
        steps.push((Call::Increment(run.key(1), counter, 0), last.clone()));
    }
    let state = run.table.state.map(|state| last[state].clone());
    if let Some((from, to)) = state.and_then(|state| legal(run).find(|(from, _)| *from == state)) {
        last = in_state(run, run.written(&last), &to);
        steps.push((Call::TransitionIf(run.key(1), step(&from, &to, Changes::default())), last.clone()));
    }
    let (steps, rows): (Vec<Call>, Vec<Row>) = steps.into_iter().unzip();
    run.expect(Call::CommitReturning(steps), rows).await?;
    run.expect_all(vec![last, run.written(&again)]).await
}

async fn operations_in_order(run: &Run) -> Check {
    let publish = |row, expecting| {
        let mut terms = Terms::default();
        terms.expecting = expecting;
        Call::AppendOp(Action::Publish(row), terms)
    };
    let retract =
        |n| Call::AppendOp(Action::Retract { id: run.key(n), reason: "wrong".into() }, Terms::default());
    let revised = run.rival(&run.row(1), 3);
    let steps = vec![
        publish(run.row(1), Some(0)),
        publish(run.row(2), None),
        publish(revised.clone(), Some(1)),
        retract(2),
    ];
    run.expect(Call::CommitReturning(steps), vec![run.row(1), run.row(2), revised.clone(), run.row(2)])
        .await?;
    fails_at(run, vec![publish(run.row(4), None), publish(run.row(1), Some(1))], ErrorKind::Conflict, 1)
        .await?;
    fails_at(run, vec![publish(run.row(4), None), retract(2)], ErrorKind::Conflict, 1).await?;
    let mut times = Vec::new();
    for n in [1, 2, 4] {
        match run.ask(Call::GetOperationLog(run.key(n), Page::default())).await? {
            Answer::Log(log) => times.extend(log.into_iter().map(|entry| entry.at)),
            other => return Err(unexpected("a log", &other)),
        }
    }
    ensure(
        times.len() == 4 && times.iter().all(|at| *at == times[0]),
        "four operations with one time",
        &times,
    )?;
    run.expect_all(vec![revised]).await
}

async fn the_first_refusal_or_failure_decides_a_set(run: &Run) -> Check {
    let stored = run.put(run.row(1)).await?;
    let (create, missing) = (|n| Call::Create(run.row(n)), || run.key(5));
    let mut refused = vec![
        Call::CreateIfAbsent(run.row(1)),
        Call::Update(missing(), Changes::default()),
        Call::Delete(missing()),
    ];
    refused.extend(counter(run).map(|counter| Call::Increment(missing(), counter, 0)));
    if let Some(state) = run.table.state {
        let staying = |key, state| Call::TransitionIf(key, step(state, state, Changes::default()));
        let others = run.table.fields[state].variants.iter().filter(|other| **other != stored[state]);
        refused.extend(others.take(1).map(|other| staying(run.key(1), other)));
        refused.push(staying(missing(), &stored[state]));
    }
    for step in refused {
        run.expect(Call::Commit(vec![create(2), step.clone(), create(3)]), false).await?;
        run.expect(Call::CommitReturning(vec![create(2), step, create(1)]), Answer::RefusedAt(1)).await?;
    }
    fails_at(run, vec![create(2), create(1), Call::Delete(missing())], ErrorKind::Duplicate, 1).await?;
    let invalid = || Call::Update(run.key(1), Changes::default().set("no such field", Value::Null));
    fails_at(run, vec![create(2), invalid(), create(1)], ErrorKind::Invalid, 1).await?;
    run.expect(Call::Commit(vec![Call::Delete(missing()), invalid()]), false).await?;
    run.expect_all(vec![stored.clone()]).await?;

    let sets = vec![
        vec![create(2)],
        vec![Call::Delete(run.key(2)), create(3), Call::Delete(missing())],
        vec![create(4)],
    ];
    run.expect(Call::CommitInTransaction(sets), Answer::Flags(vec![true, false, true])).await?;
    run.expect_all(vec![stored, run.written(&run.row(2)), run.written(&run.row(4))]).await
}

async fn racing_sets_are_made_one_after_another(run: &Run) -> Check {
    let mut rows = run.fill(2).await?;
    let touch = |n| Call::Update(run.key(n), Changes::default());
    let in_either_order = |n: u64| Call::Commit(vec![touch(1 + n / 2 % 2), touch(2 - n / 2 % 2)]);
    let answers = run.race_to_success((0..RACERS).map(in_either_order)).await?;
    ensure(answers.iter().all(|answer| *answer == Answer::Flag(true)), "true for every set", &answers)?;
    (0..RACERS).for_each(|_| rows.iter_mut().for_each(|row| *row = run.written(row)));
    run.expect_all(rows.clone()).await?;

    let trade = |n| Call::Commit(vec![Call::Create(run.row(3 + n)), Call::Delete(run.key(1))]);
    let winner = only_winner(&run.race((0..RACERS).map(trade)).await?)? as u64;
    rows.retain(|row| run.table.key_of(row) != run.key(1));
    rows.push(run.written(&run.row(3 + winner)));
    run.expect_all(rows).await
}

async fn a_check_sees_earlier_steps(run: &Run) -> Check {
    let exists = |n| Call::Check(run.key(n), Criteria::default());
    let (create, delete) = (|n| Call::Create(run.row(n)), |n| Call::Delete(run.key(n)));
    run.expect(Call::Commit(vec![exists(1), create(1)]), false).await?;
    run.expect(Call::Commit(vec![create(1), delete(1), exists(1)]), false).await?;
    if let Some(field) = splitter(run) {
        let like = |n: u64| {
            Criteria::default().and(run.table.fields[field].name, Test::Eq(run.row(n)[field].clone()))
        };
        run.expect(Call::Commit(vec![create(1), Call::Check(run.key(1), like(2))]), false).await?;
        run.expect(Call::Commit(vec![create(1), Call::Check(run.key(1), like(1)), delete(1)]), true).await?;
    }
    Ok(())
}

/// Of each pair of rows, a set deletes one only if the other is there.
async fn a_check_holds_its_row(run: &Run) -> Check {
    let (exists, delete) = (|n| Call::Check(run.key(n), Criteria::default()), |n| Call::Delete(run.key(n)));
    run.fill(2 * RACERS).await?;
    let pair =
        |n| [[exists(n), delete(n + 1)], [exists(n + 1), delete(n)]].map(|steps| Call::Commit(steps.into()));
    let answers = run.race((1..=RACERS).flat_map(|n| pair(2 * n - 1))).await?;
    answers.chunks(2).try_for_each(|pair| only_winner(pair).map(drop))
}

async fn only_applied_sets_are_in_the_feed(run: &Run) -> Check {
    let (create, delete) = (|n| Call::Create(run.row(n)), |n| Call::Delete(run.key(n)));
    run.expect(Call::Commit(vec![create(3), delete(4)]), false).await?;
    fails_at(run, vec![create(3), create(3)], ErrorKind::Duplicate, 1).await?;
    run.expect(Call::Commit(vec![create(2), create(1), delete(2)]), true).await?;
    let Answer::Changes(changes) = run.ask(Call::Changes(Position::START, 10)).await? else {
        return Err(unexpected("changes", &"something else"));
    };
    let change = |kind, n| (kind, run.written(&run.row(n)));
    let expected =
        [change(ChangeKind::Created, 2), change(ChangeKind::Created, 1), change(ChangeKind::Deleted, 2)];
    same(expected.into(), changes.into_iter().map(|change| (change.kind, change.value)).collect::<Vec<_>>())
}

async fn a_lost_lease_fails_its_set(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    run.put(in_state(run, run.row(1), &from)).await?;
    let claim = Call::ClaimLeased(
        Criteria::default(),
        step(&from, &to, Changes::default()),
        1,
        Duration::from_hours(1),
    );
    let lease = match run.ask(claim).await? {
        Answer::Leases(mut leases) if leases.len() == 1 => leases.remove(0),
        other => return Err(unexpected("one lease", &other)),
    };
    let fenced = |token, state| {
        let transition = Call::TransitionLeased(run.key(1), token, step(state, state, Changes::default()));
        vec![Call::Create(run.row(2)), transition]
    };
    fails_at(run, fenced(lease.token + 1, &to), ErrorKind::Conflict, 1).await?;
    fails_at(run, fenced(lease.token, &from), ErrorKind::Conflict, 1).await?;
    run.expect(Call::Commit(fenced(lease.token, &to)), true).await?;
    run.expect_all(vec![run.written(&lease.entity), run.written(&run.row(2))]).await
}

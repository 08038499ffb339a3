use std::cmp::Reverse;
use std::time::Duration;

use sixfold::{Changes, Criteria, Direction, ErrorKind, Lease, Row, Test, Value};

use super::RACERS;
use super::stateful::{in_state, legal, moves, put_in, step, update};
use crate::call::{Answer, Call, Move};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, same, unexpected};

cases! {
    a_claim_takes_the_first_matches: "claim moves the first matches in the state, in the filter's order, and returns them." if claims;
    no_row_goes_to_two_claimers (races): "Racing claims together take each row once." if claims;
    a_claim_must_move_and_be_bounded: "A claim with from == to, or with a bad limit, is Invalid." if claims;
    a_live_lease_is_kept_and_renewed: "A row under a live lease is not claimed, and only its token renews or moves it." if leases;
    an_expired_lease_is_taken_over (races): "An expired lease goes to one claimer, with a greater token, and its old holder is refused." if leases;
    a_lease_ends_with_its_state: "Once its row leaves the state or is deleted, a lease's token is refused for good." if leases;
}

const HOUR: Duration = Duration::from_hours(1);
const MOMENT: Duration = Duration::from_millis(1);

fn claims(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.table.filtered && moves(fixture) && fixture.holds(2 * RACERS)
}

fn leases(fixture: &Fixture) -> bool {
    claims(fixture) && fixture.table.leases
}

/// Adds rows that wait to be claimed, and gives the move that claims them.
async fn queue(run: &Run, count: u64) -> Check<(Move, Vec<Row>)> {
    let (from, to) = legal(run).next().unwrap_or_default();
    let rows: Vec<Row> = (1..=count).map(|n| in_state(run, run.row(n), &from)).collect();
    run.expect(Call::SaveMany(rows.clone()), ()).await?;
    let stored = run.in_default_order(rows.iter().map(|row| run.written(row)).collect());
    Ok((step(&from, &to, Changes::default()), stored))
}

async fn a_claim_takes_the_first_matches(run: &Run) -> Check {
    let (take, mut waiting) = queue(run, 12).await?;
    let (mut criteria, mut taken) = (Criteria::default(), Vec::new());
    if let Some((n, field)) = run.fields().find(|(_, field)| field.sort) {
        criteria = criteria.sort_by(field.name, Direction::Desc);
        run.with_stamps(waiting.clone()).await?;
        waiting.sort_by_cached_key(|row| Reverse(run.stamped(row).swap_remove(n)));
    }
    let comparable = |n: usize| {
        let is_shared = [run.table.state, run.table.tenant].contains(&Some(n)) || run.is_stamp(n);
        !matches!(waiting[0][n], Value::Json(_)) && !is_shared
    };
    let left_out = run.fields().find(|(n, field)| field.filter && comparable(*n));
    if let Some((n, field)) = left_out {
        let value = waiting[0][n].clone();
        taken.extend(waiting.extract_if(.., |row| row[n] == value));
        criteria = criteria.and(field.name, Test::Not(Box::new(Test::Eq(value))));
    }
    for (limit, n) in [(1, 20), (3, 21), (100, 0), (1, 0)] {
        // An update may set a unique field, which only one row can take.
        let updated = |row: &Row| {
            if limit == 1 && n > 0 { update(run, row, n) } else { (Changes::default(), run.written(row)) }
        };
        let changes = waiting.first().map(|row| updated(row).0).unwrap_or_default();
        let next = waiting.drain(..waiting.len().min(limit as usize));
        let next: Vec<Row> = next.map(|row| in_state(run, updated(&row).1, &take.to)).collect();
        run.expect(
            Call::Claim(criteria.clone(), Move { update: changes, ..take.clone() }, limit),
            next.clone(),
        )
        .await?;
        taken.extend(next);
    }
    run.expect_all(taken).await
}

async fn no_row_goes_to_two_claimers(run: &Run) -> Check {
    let (take, waiting) = queue(run, 2 * RACERS).await?;
    let claim = |limit| Call::Claim(Criteria::default(), take.clone(), limit);
    let mut answers = run.race_to_success((0..RACERS).map(|n| claim(n % 3 + 1))).await?;
    answers.push(run.ask(claim(100)).await?);
    let rows = |answer| if let Answer::Rows(rows) = answer { rows } else { Vec::new() };
    let moved: Vec<Row> = waiting.iter().map(|row| in_state(run, run.written(row), &take.to)).collect();
    same(&moved, &run.in_default_order(answers.into_iter().flat_map(rows).collect()))?;
    run.expect_all(moved).await
}

async fn a_claim_must_move_and_be_bounded(run: &Run) -> Check {
    let (take, waiting) = queue(run, 2).await?;
    let stay = Move { to: take.from.clone(), ..take.clone() };
    for (step, limit) in [(stay, 1), (take.clone(), 0), (take.clone(), 10_001), (take.clone(), u64::MAX)] {
        run.refuse(Call::Claim(Criteria::default(), step, limit), ErrorKind::Invalid).await?;
    }
    for duration in [Duration::ZERO, Duration::MAX].into_iter().filter(|_| run.table.leases) {
        run.refuse(Call::ClaimLeased(Criteria::default(), take.clone(), 1, duration), ErrorKind::Invalid)
            .await?;
    }
    run.expect_all(waiting).await
}

fn granted(answer: Answer) -> Check<Vec<Lease<Row>>> {
    if let Answer::Leases(leases) = answer { Ok(leases) } else { Err(unexpected("leases", &answer)) }
}

async fn lease(run: &Run, take: &Move, duration: Duration) -> Check<Vec<Lease<Row>>> {
    granted(run.ask(Call::ClaimLeased(Criteria::default(), take.clone(), 1, duration)).await?)
}

async fn only_lease(run: &Run, take: &Move, duration: Duration) -> Check<Lease<Row>> {
    let mut leases = lease(run, take, duration).await?;
    leases.pop().filter(|_| leases.is_empty()).ok_or_else(|| unexpected("one lease", &leases))
}

fn staying(take: &Move) -> Move {
    step(&take.to, &take.to, Changes::default())
}

async fn refuses(run: &Run, take: &Move, token: u64) -> Check {
    run.refuse(Call::Renew(run.key(1), token, HOUR), ErrorKind::Conflict).await?;
    run.refuse(Call::TransitionLeased(run.key(1), token, staying(take)), ErrorKind::Conflict).await.map(drop)
}

async fn a_live_lease_is_kept_and_renewed(run: &Run) -> Check {
    let (take, waiting) = queue(run, 1).await?;
    let held = only_lease(run, &take, MOMENT).await?;
    same(&in_state(run, run.written(&waiting[0]), &take.to), &held.entity)?;
    // Expired or not, it is the holder's until someone takes it.
    let renewed = run.ask(Call::Renew(run.key(1), held.token, HOUR)).await?;
    let later = matches!(renewed, Answer::Time(until) if until >= held.expires_at + (HOUR - MOMENT));
    ensure(later, "an hour from now", &renewed)?;
    same(Vec::new(), lease(run, &take, HOUR).await?)?;
    for token in [0, held.token + 1, u64::MAX] {
        refuses(run, &take, token).await?;
    }
    run.expect_all(vec![held.entity.clone()]).await?;
    for _ in 0..2 {
        run.expect(Call::TransitionLeased(run.key(1), held.token, staying(&take)), ()).await?;
    }
    run.refuse(Call::TransitionLeased(run.key(1), held.token, take), ErrorKind::Conflict).await?;
    run.expect_all(vec![run.written(&run.written(&held.entity))]).await
}

async fn an_expired_lease_is_taken_over(run: &Run) -> Check {
    let (take, _) = queue(run, 1).await?;
    let old = only_lease(run, &take, MOMENT).await?;
    // To a filter, the row is as if it were waiting again.
    let state = run.table.state.map(|state| &run.table.fields[state]).filter(|state| state.filter);
    let waiting =
        state.iter().fold(Criteria::default(), |all, it| all.and(it.name, Test::Eq(take.from.clone())));
    let mut taken = Vec::new();
    for _ in 0..1000 {
        let claims = (0..RACERS).map(|_| Call::ClaimLeased(waiting.clone(), take.clone(), 2, HOUR));
        for answer in run.race_to_success(claims).await? {
            taken.extend(granted(answer)?);
        }
        if !taken.is_empty() {
            break;
        }
    }
    ensure(taken.len() == 1 && taken[0].token > old.token, "one lease, with a greater token", &taken)?;
    refuses(run, &take, old.token).await?;
    run.expect_all(vec![taken[0].entity.clone()]).await?;
    run.expect(Call::TransitionLeased(run.key(1), taken[0].token, staying(&take)), ()).await
}

async fn a_lease_ends_with_its_state(run: &Run) -> Check {
    let (take, _) = queue(run, 1).await?;
    let mut old = only_lease(run, &take, MOMENT).await?;
    run.expect(Call::Delete(run.key(1)), true).await?;
    refuses(run, &take, old.token).await?;
    run.free_keys().await?;
    // The same key, in the same state, but under no lease.
    put_in(run, run.row(1), &take.to).await?;
    refuses(run, &take, old.token).await?;
    same(Vec::new(), lease(run, &take, HOUR).await?)?;

    let Some((_, next)) = legal(run).find(|(from, _)| *from == take.to) else { return Ok(()) };
    let onward = step(&take.to, &next, Changes::default());
    for by_holder in [true, false] {
        run.expect(Call::Delete(run.key(1)), true).await?;
        run.free_keys().await?;
        queue(run, 1).await?;
        let new = only_lease(run, &take, HOUR).await?;
        refuses(run, &take, old.token).await?;
        match by_holder {
            true => run.expect(Call::TransitionLeased(run.key(1), new.token, onward.clone()), ()).await?,
            false => run.expect(Call::TransitionIf(run.key(1), onward.clone()), true).await?,
        }
        refuses(run, &take, new.token).await?;
        old = new;
    }
    Ok(())
}

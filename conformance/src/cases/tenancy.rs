//! `#[repository(tenant)]`.

use std::time::Duration;

use chrono::Utc;
use sixfold::table::Category::{AppendOnly, Mvcc, ReadOnly};
use sixfold::{Changes, Criteria, ErrorKind, Page, Position, Row, Value};

use super::id_keyed::clashable;
use super::stateful::{in_state, legal, moves, step};
use super::{feed, hidden, ways};
use crate::call::{Answer, Call, Tenant, View};
use crate::fixture::{Fixture, Reach, STRANGERS};
use crate::run::{Check, Run, same, unexpected};
use crate::samples::moment;

cases! {
    another_tenants_row_is_missing_to_every_call: "No read or write finds another tenant's row." if is, given Fixture::has_two_tenants;
    writing_another_tenants_value_is_invalid: "A row whose tenant is another's is Invalid, and nothing is written."
        if writes, given Fixture::has_two_tenants;
    another_tenants_key_is_a_duplicate: "A write that would put a row at another tenant's key is Duplicate, for all tenants too, and changes nothing."
        if |f| writes(f) && !is_in_key(f), given Fixture::has_two_tenants;
    a_key_with_the_tenant_in_it_is_each_tenants_own: "Tenants may have rows that differ only in the tenant, if every key has it, and each writes only its own."
        if |f| writes(f) && is_in_key(f) && f.table.unique_keys().all(|(_, fields)| has_tenant(f, &fields)),
        given Fixture::has_two_tenants;
    only_a_unique_key_without_the_tenant_spans_tenants: "Another tenant's unique value is free if the key has the tenant in it, and Duplicate if not."
        if |f| writes(f) && !f.spans_tenants && f.table.unique_keys().next().is_some(),
        given |f| f.has_two_tenants() && clashable(f).next().is_some();
    a_call_needs_a_tenant_or_all_of_them: "With no tenant chosen, or one of another type, a call is Invalid. for_all_tenants sees every row."
        if |f| is(f) && f.reach == Reach::AllTenants, given Fixture::has_two_tenants;
    racing_tenants_each_get_their_own (races): "Calls of different tenants that are made at once each see only their own rows."
        if is, given Fixture::has_two_tenants;
    a_tenants_feed_has_only_its_changes: "A tenant's feed skips the positions of others, and trimming needs all tenants."
        if |f| is(f) && f.blocks && f.table.feed, given Fixture::has_two_tenants;
    another_tenants_lease_is_out_of_reach: "Another tenant's token renews and moves nothing, and its expired lease is not taken over."
        if |f| is(f) && f.blocks && f.table.leases && moves(f), given Fixture::has_two_tenants;
    another_tenants_deleted_row_is_out_of_reach: "with_deleted, restore and purge_deleted keep to their tenant."
        if |f| is(f) && f.is_ours && f.is_keyed() && f.table.deleted.is_some(), given Fixture::has_two_tenants;
}

fn is(fixture: &Fixture) -> bool {
    fixture.table.tenant.is_some()
}

fn writes(fixture: &Fixture) -> bool {
    is(fixture) && !fixture.is(ReadOnly)
}

fn has_tenant(fixture: &Fixture, fields: &[usize]) -> bool {
    fixture.table.tenant.is_some_and(|tenant| fields.contains(&tenant))
}

fn is_in_key(fixture: &Fixture) -> bool {
    has_tenant(fixture, fixture.table.key())
}

/// The run for the first sample's tenant, and for a second.
fn tenants(run: &Run) -> [Run; 2] {
    [run.row(1), run.stranger(2)].map(|row| run.for_tenant(run.owner(&row)))
}

/// So many rows for each tenant, or as many as there is room for.
fn rows(fixture: &Fixture, count: u64) -> [Vec<Row>; 2] {
    let count = if fixture.spans_tenants { 1 } else { count.min(fixture.capacity / 2).max(1) };
    [
        (0..count).map(|n| fixture.row(2 * n + 1)).collect(),
        (1..=count).map(|n| fixture.stranger(2 * n)).collect(),
    ]
}

async fn put_all(run: &Run, rows: Vec<Row>) -> Check<Vec<Row>> {
    let mut stored = Vec::new();
    for row in rows {
        stored.push(run.put(row).await?);
    }
    Ok(stored)
}

async fn another_tenants_row_is_missing_to_every_call(run: &Run) -> Check {
    let ([ours, theirs], [own, foreign]) = (tenants(run), rows(run, 3));
    let foreign = put_all(&theirs, foreign).await?;
    hidden::is_unwritten(&ours, &foreign[0]).await?;
    let own = put_all(&ours, own).await?;
    hidden::is_unread(&ours, &foreign[0], &own).await?;
    hidden::is_unread(&theirs, &own[0], &foreign).await?;
    // A cursor is a place in an order, and gives no right to what is there.
    let page = theirs.page(run.listing(Page::first(1))).await?;
    if let Some(cursor) = page.next_cursor()
        && let Ok(Answer::Page(page)) = ours.call(run.listing(Page::after(cursor.clone(), 100))).await
    {
        same(None, page.iter().find(|row| !own.contains(row)))?;
    }
    Ok(())
}

async fn writing_another_tenants_value_is_invalid(run: &Run) -> Check {
    let [ours, theirs] = tenants(run);
    for call in ways::to_insert(run, &run.stranger(2)) {
        ours.refuse(call, ErrorKind::Invalid).await?;
    }
    theirs.expect_all(Vec::new()).await?;
    let (own, foreign) = (ours.put(run.row(1)).await?, theirs.put(run.stranger(2)).await?);
    let mut given_away = own.clone();
    run.table.tenant.iter().for_each(|&field| given_away[field] = foreign[field].clone());
    for call in [&foreign, &given_away].into_iter().flat_map(|row| ways::to_replace(run, row)) {
        ours.refuse(call, ErrorKind::Invalid).await?;
    }
    ours.expect_all(vec![own]).await?;
    theirs.expect_all(vec![foreign]).await
}

async fn another_tenants_key_is_a_duplicate(run: &Run) -> Check {
    let [ours, theirs] = tenants(run);
    let foreign = theirs.put(run.stranger(2)).await?;
    let mut intruder = run.row(1);
    run.table.key().iter().for_each(|&field| intruder[field] = foreign[field].clone());
    for call in ways::to_insert(run, &intruder) {
        ours.refuse(call, ErrorKind::Duplicate).await?;
    }
    if run.blocks && run.is_keyed() {
        ours.expect(Call::UpdateIfExists(run.written(&intruder)), false).await?;
    }
    if run.reach == Reach::AllTenants && run.is_keyed() {
        for call in ways::to_put(run, &intruder) {
            run.in_view(run.across()).refuse(call, ErrorKind::Duplicate).await?;
        }
    }
    ours.expect_all(Vec::new()).await?;
    theirs.expect_all(vec![foreign]).await
}

async fn a_key_with_the_tenant_in_it_is_each_tenants_own(run: &Run) -> Check {
    let [ours, theirs] = tenants(run);
    let (own, foreign) = (ours.put(run.row(1)).await?, theirs.put(run.stranger(1)).await?);
    ours.expect_all(vec![own]).await?;
    match run.table.category {
        AppendOnly => ours.expect(Call::PurgeBefore(moment(1_000_000)), 1).await?,
        Mvcc => ours.expect(Call::Retract(run.key(1), "gone".into()), true).await?,
        _ => ours.expect(Call::Delete(run.key(1)), true).await?,
    }
    theirs.expect_all(vec![foreign]).await
}

async fn only_a_unique_key_without_the_tenant_spans_tenants(run: &Run) -> Check {
    let [ours, theirs] = tenants(run);
    let own = put_all(&ours, (1..=4).map(|n| run.row(n)).collect()).await?;
    for ((_, fields, n), m) in clashable(run).zip(5..=STRANGERS.min(run.capacity)) {
        // Only this key's values are the same, and the rest is as in any of the second tenant's rows.
        let mut row = run.stranger(m);
        let source = if has_tenant(run, &fields) { run.stranger(n) } else { run.row(n) };
        fields.iter().for_each(|&field| row[field] = source[field].clone());
        let clashes = |(name, fields): (&str, Vec<usize>)| {
            let is_same = |other: &Row| fields.iter().all(|&n| !row[n].is_null() && row[n] == other[n]);
            run.table.is_under(name, &row) && own.iter().any(is_same)
        };
        match run.table.unique_keys().any(clashes) {
            true => drop(theirs.refuse(run.adding(row), ErrorKind::Duplicate).await?),
            false => drop(theirs.put(row).await?),
        }
    }
    ours.expect_all(own).await
}

async fn a_call_needs_a_tenant_or_all_of_them(run: &Run) -> Check {
    let ([ours, theirs], [own, foreign]) = (tenants(run), rows(run, 2));
    let all = run.in_view(run.across());
    let (own, foreign) = (put_all(&ours, own).await?, put_all(&all, foreign).await?);
    let (row, key) = (&own[0], run.key(1));
    let mut calls = [vec![run.listing(Page::default())], ways::to_insert(run, row)].concat();
    calls.extend(ways::to_update(run, row, &Changes::default()));
    if run.is_keyed() {
        calls.extend(ways::to_delete(run, &key));
    }
    calls.extend((run.is_keyed() || run.is(Mvcc)).then(|| Call::Get(key.clone())));
    calls.extend(run.table.filtered.then(|| Call::Count(Criteria::default())));
    calls.extend(run.is(AppendOnly).then(|| Call::PurgeBefore(moment(1_000_000))));
    calls.extend(run.is(Mvcc).then(|| Call::GetOperationLog(key.clone(), Page::default())));
    calls.extend((run.blocks && run.table.feed).then_some(Call::Changes(Position::START, 1)));
    let is_number = matches!(run.owner(row), Tenant::One(Value::Int(_) | Value::Decimal(_)));
    let of_another_type = if is_number { Value::Text("1".into()) } else { Value::Int(1) };
    for tenant in [Tenant::Unchosen, Tenant::One(of_another_type)] {
        for call in &calls {
            run.for_tenant(tenant.clone()).refuse(call.clone(), ErrorKind::Invalid).await?;
        }
    }
    theirs.expect_all(foreign.clone()).await?;
    all.expect_all([own, foreign].concat()).await
}

async fn racing_tenants_each_get_their_own(run: &Run) -> Check {
    let [own, foreign] = rows(run, STRANGERS / 2);
    let rows = [own.clone(), foreign.clone()].concat();
    let views = [&own[0], &foreign[0]].map(|row| View::of(run.owner(row)));
    let by_owner = |row: &Row| View::of(run.owner(row)).wrap(run.adding(row.clone()));
    run.race_to_success(rows.iter().map(by_owner)).await?;
    let mut trials = Vec::new();
    for (row, view) in rows.iter().flat_map(|row| views.iter().map(move |view| (row, view))) {
        let (key, is_own) = (run.table.key_of(row), run.owner(row) == view.tenant);
        let found = Answer::from(is_own.then(|| run.written(row)));
        if run.table.filtered {
            trials.push((view.wrap(Call::Count(Criteria::default())), Answer::Number(own.len() as u64)));
        }
        if run.is_keyed() || run.is(Mvcc) {
            trials.push((view.wrap(Call::Get(key.clone())), found));
        }
        if run.is_keyed() && !is_own {
            trials.push((view.wrap(Call::Delete(key)), Answer::Flag(false)));
        }
    }
    let (calls, expected): (Vec<Call>, Vec<Answer>) = trials.into_iter().unzip();
    expected
        .into_iter()
        .zip(run.race_to_success(calls).await?)
        .try_for_each(|(expected, given)| same(expected, given))?;
    for (tenant, rows) in tenants(run).iter().zip([own, foreign]) {
        tenant.expect_all(rows.iter().map(|row| run.written(row)).collect()).await?;
    }
    Ok(())
}

async fn a_tenants_feed_has_only_its_changes(run: &Run) -> Check {
    let ([ours, theirs], [own, foreign]) = (tenants(run), rows(run, 3));
    for (own, foreign) in own.iter().zip(&foreign) {
        theirs.put(foreign.clone()).await?;
        ours.put(own.clone()).await?;
    }
    let across = run.in_view(run.across());
    let all = feed::changes(&across, Call::Changes(Position::START, 100)).await?;
    same(2 * own.len(), all.len())?;
    for (tenant, first) in [(&theirs, 0), (&ours, 1)] {
        let expected: Vec<_> = all.iter().skip(first).step_by(2).cloned().collect();
        same(&expected, &feed::changes(tenant, Call::Changes(Position::START, 100)).await?)?;
        same(&expected, &feed::changes(tenant, Call::Follow(Position::START, expected.len())).await?)?;
        // The limit counts only its own.
        same(&expected[..1], &feed::changes(tenant, Call::Changes(Position::START, 1)).await?)?;
        tenant.expect(Call::FeedSpan, Answer::Span(Position::START, feed::at(all.len() as u64))).await?;
        tenant.ask(Call::PositionAt(Utc::now())).await?;
        tenant.refuse(Call::TrimFeed(feed::at(1)), ErrorKind::Invalid).await?;
    }
    let history = || Call::History(run.table.key_of(&foreign[0]), Page::default());
    same(Vec::new(), feed::changes(&ours, history()).await?)?;
    same(&all[..1], &feed::changes(&theirs, history()).await?)?;
    across.expect(Call::TrimFeed(feed::at(1)), 1).await
}

async fn another_tenants_lease_is_out_of_reach(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let ([ours, theirs], hour) = (tenants(run), Duration::from_hours(1));
    let key = run.table.key_of(&theirs.put(in_state(run, run.stranger(2), &from)).await?);
    let claim =
        |duration| Call::ClaimLeased(Criteria::default(), step(&from, &to, Changes::default()), 1, duration);
    let mut leases = Vec::new();
    // Until the first has expired, which its own tenant shows by taking it over.
    for _ in 0..10_000 {
        ours.expect(claim(hour), Answer::Leases(Vec::new())).await?;
        if let Answer::Leases(granted) = theirs.ask(claim(Duration::from_millis(1))).await? {
            leases.extend(granted);
        }
        if leases.len() == 2 {
            break;
        }
    }
    let [_, lease] = &leases[..] else { return Err(unexpected("a lease that is taken over", &leases)) };
    ours.refuse(Call::Renew(key.clone(), lease.token, hour), ErrorKind::Conflict).await?;
    let stay = Call::TransitionLeased(key.clone(), lease.token, step(&to, &to, Changes::default()));
    ours.refuse(stay.clone(), ErrorKind::Conflict).await?;
    ours.refuse(Call::Commit(vec![stay]), ErrorKind::Conflict).await?;
    ours.expect(claim(hour), Answer::Leases(Vec::new())).await?;
    theirs.ask(Call::Renew(key, lease.token, hour)).await?;
    theirs.expect_all(vec![lease.entity.clone()]).await
}

async fn another_tenants_deleted_row_is_out_of_reach(run: &Run) -> Check {
    let [ours, theirs] = tenants(run);
    let foreign = theirs.put(run.stranger(2)).await?;
    let key = || run.table.key_of(&foreign);
    theirs.expect(Call::Delete(key()), true).await?;
    hidden::is_unread(&ours.with_deleted(), &foreign, &[]).await?;
    ours.expect(Call::Restore(key()), false).await?;
    ours.expect(Call::PurgeDeleted(moment(1_000_000)), 0).await?;
    theirs.expect(Call::Restore(key()), true).await
}

//! What holds alike for a deleted row and for another tenant's: no call finds it.

use std::collections::BTreeMap;
use std::time::Duration;

use sixfold::__derived::subquery;
use sixfold::table::Category::{AppendOnly, Mvcc};
use sixfold::{Changes, Criteria, Listing, Page, Row, Test};

use super::filtered_query::testable;
use super::lookups::unique_fields;
use super::sets::counter;
use super::stateful::{legal, step};
use super::{mvcc, ways};
use crate::call::{Answer, Call};
use crate::run::{Check, Run, ensure, same};
use crate::samples::moment;

/// Checks that every read gives what it would if there were only the `visible` rows.
pub(super) async fn is_unread(run: &Run, hidden: &Row, visible: &[Row]) -> Check {
    let (key, visible) = (run.table.key_of(hidden), run.in_default_order(visible.to_vec()));
    run.expect_all(visible.clone()).await?;
    if run.is_keyed() || run.is(Mvcc) {
        run.expect(Call::Get(key.clone()), None).await?;
    }
    if run.is(Mvcc) {
        same(Vec::new(), mvcc::log(run, &key, 10).await?)?;
    }
    if run.table.filtered {
        is_unmatched(run, hidden, &visible).await?;
    }
    if !run.blocks {
        return Ok(());
    }
    if run.is_keyed() {
        run.expect(Call::GetMany(vec![key.clone()]), Vec::<Row>::new()).await?;
    }
    run.expect(Call::GetMap(vec![key]), Answer::Each(vec![None.into()])).await?;
    let those =
        |n: usize| visible.iter().filter(move |row| row[n] == hidden[n] && !row[n].is_null()).cloned();
    for &n in run.table.key() {
        let group = Some((hidden[n].clone(), Vec::from_iter(those(n)))).filter(|(_, rows)| !rows.is_empty());
        run.expect(Call::AllBy(n, vec![hidden[n].clone()]), Answer::Groups(BTreeMap::from_iter(group)))
            .await?;
    }
    for n in unique_fields(run).filter(|&n| !run.is_stamp(n)) {
        run.expect(Call::GetBy(n, hidden[n].clone()), those(n).next()).await?;
    }
    Ok(())
}

async fn is_unmatched(run: &Run, hidden: &Row, visible: &[Row]) -> Check {
    let everything = Criteria::default;
    run.expect_matches(&everything(), visible.to_vec()).await?;
    for (n, field) in testable(run).filter(|(n, _)| !run.is_stamp(*n)) {
        let only = |test| everything().and(field.name, test);
        let like_it = Test::Eq(hidden[n].clone());
        let unlike_it = Test::Not(Box::new(like_it.clone()));
        run.expect_matches(&only(like_it.clone()).or(only(unlike_it.clone())), visible.to_vec()).await?;
        run.expect_matches(&only(unlike_it).or(only(like_it)), visible.to_vec()).await?;
    }
    if !run.blocks {
        return Ok(());
    }
    run.expect(Call::First(everything()), visible.first().cloned()).await?;
    run.expect(Call::Stream(everything()), visible.to_vec()).await?;
    let counted = Answer::Counted(Listing::new(visible.to_vec(), None), visible.len() as u64);
    run.expect(Call::QueryCounted(everything(), Page::default()), counted).await?;
    // A subquery that only the hidden row would match.
    let is_apart = |n: usize| !run.is_stamp(n) && visible.iter().all(|row| row[n] != hidden[n]);
    if let Some((place, apart)) = testable(run).find(|(n, _)| is_apart(*n)) {
        for (n, field) in testable(run) {
            let inner = everything().and(apart.name, Test::Eq(hidden[place].clone()));
            let among = everything().and(field.name, Test::Among(subquery(run.table, n, inner)));
            run.expect(Call::Count(among), 0).await?;
        }
    }
    Ok(())
}

/// Checks that no write finds anything, when there is no visible row.
pub(super) async fn is_unwritten(run: &Run, hidden: &Row) -> Check {
    let (table, key, everything) = (run.table, run.table.key_of(hidden), Criteria::default);
    let mut calls = ways::to_update(run, hidden, &Changes::default());
    if run.is_keyed() {
        calls.extend(ways::to_delete(run, &key));
    }
    if run.is(Mvcc) {
        calls.push(Call::Retract(key.clone(), "gone".into()));
    }
    if run.is(AppendOnly) {
        calls.push(Call::PurgeBefore(moment(1_000_000)));
        calls.extend(run.blocks.then(|| Call::PurgeWhere(everything())));
    }
    if run.blocks && run.is_keyed() {
        calls.extend(counter(run).map(|field| Call::Commit(vec![Call::Increment(key.clone(), field, 0)])));
    }
    if run.blocks && table.filtered {
        calls.push(Call::Commit(vec![Call::Check(key, everything())]));
        for (from, to) in
            legal(run).filter(|(from, _)| table.state.is_some_and(|n| hidden[n] == *from)).take(1)
        {
            let take = step(&from, &to, Changes::default());
            calls.push(Call::Claim(everything(), take.clone(), 1));
            calls.extend(
                table.leases.then(|| Call::ClaimLeased(everything(), take, 1, Duration::from_hours(1))),
            );
        }
    }
    for call in calls {
        let answer = run.ask(call).await?;
        let found_nothing = match &answer {
            Answer::Rows(rows) => rows.is_empty(),
            Answer::Leases(leases) => leases.is_empty(),
            Answer::Done | Answer::Flag(false) | Answer::Number(0) => true,
            Answer::Entity(row) | Answer::Moved(_, row) => row.is_none(),
            _ => false,
        };
        ensure(found_nothing, "the answer for a missing row", &answer)?;
    }
    Ok(())
}

//! Subqueries. The suite knows one entity, so each is on that entity's own rows.

use sixfold::__derived::subquery;
use sixfold::{Changes, Criteria, ErrorKind, Page, Row, Test, limits};

use super::blocks::splitter;
use super::filtered_query::testable;
use super::stateful::{in_state, legal, moves, step};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, same};

const ROWS: u64 = 24;

cases! {
    among_matches_the_values_of_other_rows: "among matches each row once, never matches NULL, and its negation is exactly the other rows." if applies;
    among_nests_and_combines: "among works inside another, and on either side of `or`." if applies;
    nesting_counts_toward_the_limits: "A subquery's levels and conditions count as the filter's own." if applies;
    writes_by_filter_take_among: "A write by filter finds all of its matches before it changes any." if |f| applies(f) && f.is_keyed();
    a_claim_takes_among: "A claim takes only the rows that its among matches." if |f| applies(f) && moves(f);
    a_check_takes_among: "In a set, a check's among sees the steps before it." if |f| applies(f) && f.is_keyed();
}

fn applies(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.holds(ROWS) && splitter(fixture).is_some()
}

/// The rows whose `field` is that of some match of `inner`.
fn among(run: &Run, field: usize, inner: Criteria) -> Criteria {
    Criteria::default().and(run.table.fields[field].name, Test::Among(subquery(run.table, field, inner)))
}

/// A filter that some rows pass, sample 1 among them, and sample 2 does not. Also the field that it tests.
fn like_the_first(run: &Run) -> (usize, Criteria) {
    let field = splitter(run).unwrap_or_default();
    (field, Criteria::default().and(run.table.fields[field].name, Test::Eq(run.row(1)[field].clone())))
}

/// The same for rows that are found through a subquery, and those rows.
fn related(run: &Run, rows: &[Row]) -> (Criteria, Vec<Row>) {
    let field = splitter(run).unwrap_or_default();
    let value = [1, 2]
        .map(|n| run.row(n)[field].clone())
        .into_iter()
        .find(|value| !value.is_null())
        .unwrap_or_default();
    let inner = Criteria::default().and(run.table.fields[field].name, Test::Eq(value.clone()));
    (among(run, field, inner), rows.iter().filter(|row| row[field] == value).cloned().collect())
}

async fn among_matches_the_values_of_other_rows(run: &Run) -> Check {
    let rows = run.fill_stamped(ROWS).await?;
    let (split, inner) = like_the_first(run);
    let sources: Vec<&Row> = rows.iter().filter(|row| row[split] == run.row(1)[split]).collect();
    for (n, field) in testable(run) {
        let is_among = |row: &Row| !row[n].is_null() && sources.iter().any(|source| source[n] == row[n]);
        let (matches, others) = rows.iter().cloned().partition(is_among);
        run.expect_matches(&among(run, n, inner.clone()), matches).await?;
        let negated = Test::Not(Box::new(Test::Among(subquery(run.table, n, inner.clone()))));
        run.expect_matches(&Criteria::default().and(field.name, negated), others).await?;
    }
    Ok(())
}

async fn among_nests_and_combines(run: &Run) -> Check {
    let rows = run.fill(ROWS).await?;
    let (field, _) = like_the_first(run);
    let (criteria, matches) = related(run, &rows);
    let nested = among(run, field, among(run, field, criteria.clone()));
    same(&matches, &run.walk(|page| Call::Query(nested.clone(), page), 2).await?)?;
    let nothing =
        among(run, field, Criteria::default().and(run.table.fields[field].name, Test::AnyOf(Vec::new())));
    run.expect_matches(&nothing, Vec::new()).await?;
    run.expect_matches(&nothing.or(criteria), matches).await
}

async fn nesting_counts_toward_the_limits(run: &Run) -> Check {
    let rows = run.fill(3).await?;
    let (field, inner) = like_the_first(run);
    let nested = |levels| (0..levels).fold(Criteria::default(), |inner, _| among(run, field, inner));
    let present = rows.iter().filter(|row| !row[field].is_null()).count() as u64;
    run.expect(Call::Count(nested(limits::FILTER_DEPTH)), present).await?;
    run.refuse(Call::Count(nested(limits::FILTER_DEPTH + 1)), ErrorKind::Invalid).await?;

    let mut side_by_side = Criteria::default();
    side_by_side.conditions = vec![nested(1).conditions[0].clone(); 30];
    run.expect(Call::Count(side_by_side), present).await?;

    let mut half = Criteria::default();
    half.conditions = vec![inner.conditions[0].clone(); limits::CONDITIONS / 2];
    let half = among(run, field, half);
    run.ask(Call::Count(half.clone())).await?;
    run.refuse(Call::Query(half.clone().or(half), Page::default()), ErrorKind::Invalid).await.map(drop)
}

async fn writes_by_filter_take_among(run: &Run) -> Check {
    let mut rows = run.fill(ROWS).await?;
    let (criteria, matches) = related(run, &rows);
    run.expect(Call::UpdateWhere(criteria.clone(), Changes::default()), matches.len() as u64).await?;
    run.expect(Call::DeleteWhere(criteria), matches.len() as u64).await?;
    rows.retain(|row| !matches.contains(row));
    run.expect_all(rows).await
}

async fn a_claim_takes_among(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let rows: Vec<Row> = (1..=ROWS).map(|n| in_state(run, run.row(n), &from)).collect();
    run.expect(Call::SaveMany(rows.clone()), ()).await?;
    let (criteria, matches) = related(run, &run.in_default_order(rows));
    let moved = |row: &Row| in_state(run, run.written(&run.written(row)), &to);
    let claim = |limit| Call::Claim(criteria.clone(), step(&from, &to, Changes::default()), limit);
    let (first, rest) = matches.split_at(matches.len().min(1));
    run.expect(claim(1), first.iter().map(moved).collect::<Vec<_>>()).await?;
    run.expect(claim(ROWS), rest.iter().map(moved).collect::<Vec<_>>()).await
}

async fn a_check_takes_among(run: &Run) -> Check {
    let (criteria, matches) = related(run, &[run.row(1), run.row(2)]);
    let row = matches.concat();
    let other = if row == run.row(1) { run.row(2) } else { run.row(1) };
    let check = |row: &Row| Call::Check(run.table.key_of(row), criteria.clone());
    let create = |row: &Row| Call::Create(row.clone());
    run.expect(Call::Commit(vec![check(&row)]), false).await?;
    run.expect(
        Call::CommitReturning(vec![create(&row), create(&other), check(&other)]),
        Answer::RefusedAt(2),
    )
    .await?;
    run.expect(Call::CommitReturning(vec![create(&row), check(&row)]), vec![run.written(&row); 2]).await?;
    run.expect(Call::Commit(vec![check(&row)]), true).await?;
    run.expect_all(vec![run.written(&row)]).await
}

//! `replace_where`.

use sixfold::{Criteria, ErrorKind, Row, Test};

use super::RACERS;
use super::blocks::splitter;
use crate::call::Call;
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, same};
use crate::samples::SAMPLES;

cases! {
    the_matches_become_the_given_rows: "replace_where deletes, changes and creates matches, and leaves the other rows." if applies;
    a_row_that_stays_is_not_written: "A row that stays as it was keeps its version, and is not in the feed."
        if |f| applies(f) && (f.table.feed || f.table.version.is_some());
    a_replacement_stays_within_its_filter: "A row that does not match is Invalid, one outside the matches is never replaced, and nothing is then written."
        if |f| applies(f) && splitter(f).is_some_and(|field| !f.is_unique(field));
    racing_replacements_never_mix (races): "Racing calls of replace_where leave one caller's rows. On Galera, those on one node."
        if applies;
}

fn applies(fixture: &Fixture) -> bool {
    let has_room = || splitter(fixture).is_some() && scope(fixture).1.len() as u64 >= 2 * RACERS;
    fixture.blocks && fixture.is_keyed() && fixture.holds(SAMPLES) && has_room()
}

/// A filter that sample 1 does not match, and samples that it does.
fn scope(fixture: &Fixture) -> (Criteria, Vec<Row>) {
    let field = splitter(fixture).unwrap_or_default();
    let [first, second] = [1, 2].map(|n| fixture.row(n)[field].clone());
    let rows = (2..=SAMPLES).map(|n| fixture.row(n));
    let (test, rows) = match fixture.is_unique(field) {
        true => {
            (Test::Not(Box::new(Test::Eq(first.clone()))), rows.filter(|row| row[field] != first).collect())
        }
        false => (Test::Eq(second.clone()), rows.filter(|row| row[field] == second).collect()),
    };
    (Criteria::default().and(fixture.table.fields[field].name, test), rows)
}

async fn the_matches_become_the_given_rows(run: &Run) -> Check {
    let (criteria, rows) = scope(run);
    let bystander = run.put(run.row(1)).await?;
    let replace = |rows: Vec<Row>| run.expect(Call::ReplaceWhere(criteria.clone(), rows), ());
    replace(rows[..3].to_vec()).await?;
    let [kept, changed, _] = [0, 1, 2].map(|n| run.written(&rows[n]));
    let mut other = rows[4].clone();
    let identity =
        run.table.key().iter().chain(&run.table.state).chain(&run.table.version).chain(&run.table.tenant);
    identity.for_each(|&field| other[field] = changed[field].clone());
    replace(vec![rows[3].clone(), changed.clone(), kept.clone(), other.clone()]).await?;
    let changed = if other == changed { changed } else { run.written(&other) };
    run.expect_all(vec![bystander.clone(), kept, changed, run.written(&rows[3])]).await?;
    replace(Vec::new()).await?;
    run.expect_all(vec![bystander]).await
}

async fn a_row_that_stays_is_not_written(run: &Run) -> Check {
    let (criteria, rows) = scope(run);
    let stored = vec![run.put(rows[0].clone()).await?, run.put(rows[1].clone()).await?];
    let feed = async || if run.table.feed { run.ask(Call::FeedSpan).await.map(Some) } else { Ok(None) };
    let before = feed().await?;
    run.expect(Call::ReplaceWhere(criteria, stored.clone()), ()).await?;
    same(before, feed().await?)?;
    run.expect_all(stored).await
}

async fn a_replacement_stays_within_its_filter(run: &Run) -> Check {
    let (criteria, rows) = scope(run);
    let stored = vec![run.put(run.row(1)).await?, run.put(rows[0].clone()).await?];
    run.refuse(Call::ReplaceWhere(criteria.clone(), vec![rows[1].clone(), run.row(1)]), ErrorKind::Invalid)
        .await?;
    let mut intruder = rows[2].clone();
    run.table.key().iter().for_each(|&field| intruder[field] = stored[0][field].clone());
    run.refuse(Call::ReplaceWhere(criteria, vec![rows[1].clone(), intruder]), ErrorKind::Duplicate).await?;
    run.expect_all(stored).await
}

async fn racing_replacements_never_mix(run: &Run) -> Check {
    let (criteria, rows) = scope(run);
    // The first race finds no matches to lock, and the second finds some.
    for round in rows.chunks(RACERS as usize).take(2) {
        let offers: Vec<&[Row]> = round.chunks(2).collect();
        let call = |(racer, rows): (usize, &&[Row])| {
            let replace = Call::ReplaceWhere(criteria.clone(), rows.to_vec());
            if racer % 4 < 2 {
                replace
            } else {
                Call::InTransaction(vec![replace, Call::Count(criteria.clone())])
            }
        };
        run.race_to_success(offers.iter().enumerate().map(call)).await?;
        let left = run.walk(|page| run.listing(page), 1000).await?;
        let is_left =
            |rows: &&[Row]| run.in_default_order(rows.iter().map(|row| run.written(row)).collect()) == left;
        ensure(offers.iter().any(is_left), "the rows of one caller", &left)?;
    }
    Ok(())
}

use sixfold::ErrorKind;
use sixfold::table::Category::Singleton;

use super::{RACERS, edges};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, only_success, only_winner};

cases! {
    upsert_sets_and_replaces_the_value: "A singleton is empty until an upsert, and each upsert replaces it." if is;
    another_key_is_invalid: "A singleton's key is its type's default, and any other is Invalid." if is;
    one_racer_clears_the_value (races): "Of racing deletes, one is true." if is;
    racing_upserts_leave_one_whole_value (races): "Racing upserts leave one whole value." if |f| is(f) && f.table.version.is_none();
    one_racing_upsert_of_a_version_wins (races): "Of racing upserts of one version, one is stored and the rest are Conflict."
        if |f| is(f) && f.table.version.is_some();
}

fn is(fixture: &Fixture) -> bool {
    fixture.is(Singleton)
}

async fn upsert_sets_and_replaces_the_value(run: &Run) -> Check {
    run.expect(Call::Current, None).await?;
    let first = run.put(run.row(1)).await?;
    run.expect(Call::Current, first.clone()).await?;
    let second = run.put(run.rival(&first, 2)).await?;
    run.expect(Call::Current, second).await
}

async fn another_key_is_invalid(run: &Run) -> Check {
    let stored = run.put(run.row(1)).await?;
    for &key in run.table.key() {
        for other in edges::accepted(&run.table.fields[key]).into_iter().filter(|value| *value != stored[key])
        {
            let mut row = stored.clone();
            row[key] = other;
            run.refuse(Call::Upsert(row), ErrorKind::Invalid).await?;
        }
    }
    run.expect(Call::Current, stored).await
}

async fn one_racer_clears_the_value(run: &Run) -> Check {
    run.expect(Call::Clear, false).await?;
    run.put(run.row(1)).await?;
    only_winner(&run.race((0..RACERS).map(|_| Call::Clear)).await?)?;
    run.expect(Call::Current, None).await
}

async fn racing_upserts_leave_one_whole_value(run: &Run) -> Check {
    let offered = run.race_to_success((1..=RACERS).map(|n| Call::Upsert(run.row(n)))).await?;
    let stored = run.ask(Call::Current).await?;
    ensure(offered.contains(&stored) && stored != Answer::Entity(None), "one of the values offered", &stored)
}

async fn one_racing_upsert_of_a_version_wins(run: &Run) -> Check {
    let answers = run.race((1..=RACERS).map(|n| Call::Upsert(run.row(n)))).await?;
    let winner = only_success(&answers, ErrorKind::Conflict)? as u64 + 1;
    run.expect(Call::Current, run.written(&run.row(winner))).await
}

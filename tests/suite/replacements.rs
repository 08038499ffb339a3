//! `replace_where`. A transaction here is begun by hand, so that no retry hides a deadlock.

use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::relations::*;
use crate::support::*;
use step::{Step, StepFilter};

on_each_database!(
    racers_in_transactions_never_mix,
    racers_with_different_filters_never_mix,
    racers_on_different_matches_all_commit,
    rows_trade_unique_values,
    a_row_without_its_generated_key_stays,
    a_refused_replacement_leaves_the_transaction_as_it_was,
    thousands_are_replaced,
);
on_each_server!(a_racer_waits_for_an_open_transaction_and_others_do_not);

entity!(step, "steps", Step, [id_keyed, filtered_query, feed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[sea_orm(unique_key = "place")]
    #[repository(filter)]
    pub recipe: i32,
    #[sea_orm(unique_key = "place")]
    pub place: i16,
    pub text: String,
    #[repository(version)]
    pub version: i32,
});

fn step(recipe: i32, place: i16, text: &str) -> Step {
    Step { id: 0, recipe, place, text: text.into(), version: 0 }
}

fn of_recipe(recipe: i32) -> StepFilter {
    StepFilter::new().recipe(recipe)
}

fn of_post(id: i64) -> LabelFilter {
    LabelFilter::new().post_id(id)
}

async fn two_stores(database: &Database, posts: i64) -> anyhow::Result<[Store; 2]> {
    let store = with_posts(database, patient).await?;
    store.setup(&of::<Step>()).await?;
    store.repo::<Post>().save_many(&(1..=posts).map(post).collect::<Vec<_>>()).await?;
    Ok([store, store_at(database.url(), patient).await?])
}

fn offer(id: i64, racer: usize) -> Vec<Label> {
    // Some offers have more values than a call takes locks on.
    let count = if racer % 4 == 3 { 80 } else { 2 };
    (0..count).map(|n| label(id, &format!("{racer} {n:02}"))).chain([label(id, "shared")]).collect()
}

async fn racers_in_transactions_never_mix(database: Database) -> Outcome {
    let stores = two_stores(&database, 5).await?;
    for id in (1..=5).chain(1..=5) {
        let racer = async |racer: usize| {
            let store = &stores[racer % 2];
            if racer < 2 {
                return store.repo::<Label>().replace_where(&of_post(id), &offer(id, racer)).await;
            }
            let tx = store.begin().await?;
            tx.repo::<Label>().replace_where(&of_post(id), &offer(id, racer)).await?;
            assert_eq!(tx.repo::<Label>().all(&of_post(id)).await?, offer(id, racer));
            tx.commit().await
        };
        try_join_all((0..8).map(racer)).await?;
        let left = stores[0].repo::<Label>().all(&of_post(id)).await?;
        assert!((0..8).any(|racer| left == offer(id, racer)), "{left:?}");
    }
    Ok(())
}

/// They name the same rows in three ways. MySQL may pick a victim here, which runs again.
async fn racers_with_different_filters_never_mix(database: Database) -> Outcome {
    let stores = two_stores(&database, 8).await?;
    for id in 1..=8 {
        let filters = [
            of_post(id),
            LabelFilter::new().post_id(any_of([id])),
            LabelFilter::new().post_id(among(Post::ID, PostFilter::new().id(id))),
        ];
        let racer = async |racer: usize| {
            let rows = &offer(id, racer)[..2];
            stores[racer % 2].repo::<Label>().replace_where(&filters[racer % 3], rows).await
        };
        try_join_all((0..6).map(racer)).await?;
        let left = stores[0].repo::<Label>().all(&of_post(id)).await?;
        assert!((0..6).any(|racer| left == offer(id, racer)[..2]), "{left:?}");
    }
    Ok(())
}

async fn racers_on_different_matches_all_commit(database: Database) -> Outcome {
    let stores = two_stores(&database, 8).await?;
    let racer = async |id: i64| {
        for round in 0..6 {
            let tx = stores[id as usize % 2].begin().await?;
            tx.repo::<Label>().replace_where(&of_post(id), &offer(id, round)).await?;
            tx.commit().await?;
        }
        anyhow::Ok(())
    };
    try_join_all((1..=8).map(racer)).await?;
    let expected: Vec<Label> = (1..=8).flat_map(|id| offer(id, 5)).collect();
    assert_eq!(stores[0].repo::<Label>().all(&LabelFilter::new()).await?, expected);
    Ok(())
}

async fn a_racer_waits_for_an_open_transaction_and_others_do_not(database: Database) -> Outcome {
    let [store, other] = two_stores(&database, 2).await?;
    let (tx, labels) = (store.begin().await?, other.repo::<Label>());
    tx.repo::<Label>().replace_where(&of_post(1), &offer(1, 0)[..2]).await?;
    within_limit("another post is done", labels.replace_where(&of_post(2), &offer(2, 0))).await??;

    let (filter, rows) = (of_post(1), offer(1, 1));
    let waiting = started(labels.replace_where(&filter, &rows));
    until_waited_for(&store, &tx).await?;
    tx.commit().await?;
    waiting.await?;
    assert_eq!(labels.all(&filter).await?, rows);
    Ok(())
}

async fn rows_trade_unique_values(database: Database) -> Outcome {
    let steps = with_tables(&database, &of::<Step>(), patient).await?.repo::<Step>();
    steps.replace_where(&of_recipe(1), &[step(1, 1, "a"), step(1, 2, "b"), step(1, 3, "c")]).await?;
    let end = *steps.feed_span().await?.end();
    let mut rows = steps.all(&of_recipe(1)).await?;
    rows.iter_mut().for_each(|row| row.place = row.place % 3 + 1);
    steps.replace_where(&of_recipe(1), &rows).await?;
    rows.iter_mut().for_each(|row| row.version = 2);
    assert_eq!(steps.all(&of_recipe(1)).await?, rows);
    let recorded: Vec<Step> = steps.changes(end, 100).await?.into_iter().map(|change| change.value).collect();
    assert_eq!(recorded, rows);

    // A new first step, and every other moves down.
    rows.iter_mut().for_each(|row| row.place += 1);
    steps.replace_where(&of_recipe(1), &[&[step(1, 1, "new")], &rows[..]].concat()).await?;
    assert_eq!(steps.all(&of_recipe(1)).await?.iter().map(|row| row.place).collect::<Vec<_>>(), [3, 4, 2, 1]);

    let twice = steps.replace_where(&of_recipe(1), &[step(1, 1, "x"), step(1, 1, "y")]).await.unwrap_err();
    assert!(twice.kind() == ErrorKind::Duplicate && twice.fields().eq(["recipe", "place"]), "{twice:?}");
    assert_eq!(steps.count(&of_recipe(1)).await?, 4);
    Ok(())
}

async fn a_row_without_its_generated_key_stays(database: Database) -> Outcome {
    let steps = with_tables(&database, &of::<Step>(), patient).await?.repo::<Step>();
    steps.replace_where(&of_recipe(1), &[step(1, 1, "a"), step(1, 2, "b")]).await?;
    let (before, end) = (steps.all(&of_recipe(1)).await?, *steps.feed_span().await?.end());
    steps.replace_where(&of_recipe(1), &[step(1, 2, "c"), step(1, 1, "a")]).await?;
    assert_eq!(steps.all(&of_recipe(1)).await?[0], before[0]);
    let recorded: Vec<_> =
        steps.changes(end, 100).await?.into_iter().map(|it| (it.kind, it.value.text)).collect();
    assert_eq!(recorded, [(ChangeKind::Deleted, "b".into()), (ChangeKind::Created, "c".into())]);
    Ok(())
}

async fn a_refused_replacement_leaves_the_transaction_as_it_was(database: Database) -> Outcome {
    let [store, _] = two_stores(&database, 2).await?;
    let tx = store.begin().await?;
    let (steps, labels) = (tx.repo::<Step>(), tx.repo::<Label>());
    steps.replace_where(&of_recipe(1), &[step(1, 1, "a"), step(1, 2, "b")]).await?;
    let stored = steps.all(&of_recipe(1)).await?;
    let stale = Step { text: "changed".into(), version: 7, ..stored[1].clone() };
    assert_eq!(kind(steps.replace_where(&of_recipe(1), &[stale]).await), ErrorKind::Conflict);

    labels.save(&label(1, "old")).await?;
    let of_first = LabelFilter::new().post_id(among(Post::ID, PostFilter::new().id(1)));
    assert_says(
        labels.replace_where(&of_first, &[label(2, "new")]).await,
        ErrorKind::Invalid,
        &["match the filter"],
    );
    tx.commit().await?;
    assert_eq!(store.repo::<Step>().all(&of_recipe(1)).await?, stored);
    assert_eq!(store.repo::<Label>().all(&LabelFilter::new()).await?, [label(1, "old")]);
    Ok(())
}

async fn thousands_are_replaced(database: Database) -> Outcome {
    let [store, _] = two_stores(&database, 1).await?;
    let labels = store.repo::<Label>();
    let filter = LabelFilter::new().post_id(any_of(1..2_000));
    for names in [0..3_000, 1_500..4_500] {
        let rows: Vec<Label> = names.map(|n| label(1, &format!("{n:04}"))).collect();
        labels.replace_where(&filter, &rows).await?;
        assert!(labels.all(&filter).await? == rows);
    }
    Ok(())
}

//! The followers of one store share their reads, and each still gets every change.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::{try_join, try_join_all};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;
use crate::support::*;

on_each_server!(
    followers_share_the_read_of_their_stores_write,
    followers_share_the_read_of_another_stores_write
);
on_each_database!(followers_at_any_position_and_pace_get_every_change_in_order);

const FOLLOWERS: usize = 1000;

/// Writes ten changes, each once every follower has the last, and fails if that takes more requests than `most`.
async fn check_requests(proxy: &Proxy, following: &Store, writing: &Store, most: u32) -> Outcome {
    let mut followers: Vec<_> =
        (0..FOLLOWERS).map(|_| following.repo::<Task>().follow(Position::START)).collect();
    let mut write_and_follow = async |id: i64| {
        let followed = try_join_all(followers.iter_mut().map(|follower| follower.try_next()));
        let (changes, saved) = try_join(followed, writing.repo::<Task>().save(&task(id))).await?;
        assert!(changes.iter().all(|change| change.as_ref().is_some_and(|change| change.value == saved)));
        anyhow::Ok(())
    };
    // Each may make its first read by itself.
    for id in 1..=2 {
        write_and_follow(id).await?;
    }
    let before = proxy.requests();
    for writes in 1..=10 {
        write_and_follow(2 + writes).await?;
        let requests = proxy.requests() - before;
        ensure!(requests <= most, "{requests} requests for {writes} writes and {FOLLOWERS} followers");
    }
    Ok(())
}

async fn followers_share_the_read_of_their_stores_write(database: Database) -> Outcome {
    with_tasks(&database, |_| {}).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, |config| config.poll_interval = Duration::from_hours(24)).await?;
    check_requests(&proxy, &store, &store, 400).await
}

/// Here they may have to poll, and a slow machine has time for more polls.
async fn followers_share_the_read_of_another_stores_write(database: Database) -> Outcome {
    let writing = with_tasks(&database, |_| {}).await?;
    let proxy = Proxy::to(database.url()).await?;
    check_requests(&proxy, &through(&proxy, |_| {}).await?, &writing, 1000).await
}

async fn followers_at_any_position_and_pace_get_every_change_in_order(database: Database) -> Outcome {
    const BACKLOG: i64 = 600;
    const ALL: i64 = 1800;
    let tasks = with_tasks(&database, patient).await?.repo::<Task>();
    let write = async |ids: RangeInclusive<i64>| {
        for batch in ids.map(task).collect::<Vec<_>>().chunks(200) {
            tasks.save_many(batch).await?;
        }
        Ok(())
    };
    write(1..=BACKLOG).await?;
    let end_of_backlog = *tasks.feed_span().await?.end();

    // One takes a change and then stalls, and one leaves.
    let mut stalled = tasks.follow(end_of_backlog);
    let mut leaving = tasks.follow(end_of_backlog);
    let firsts = try_join(stalled.try_next(), leaving.try_next());
    try_join(firsts, write(BACKLOG + 1..=BACKLOG + 1)).await?;
    drop(leaving);

    let check = async |follower: BoxStream<'static, _>, after: i64| {
        let changes: Vec<Change<Task>> = follower.take((ALL - after) as usize).try_collect().await?;
        assert!(changes.iter().map(|change| change.value.id).eq(after + 1..=ALL), "after {after}");
        Ok::<_, sixfold::Error>(())
    };
    let follow = async |after: i64| check(tasks.follow(after.cast_unsigned().try_into()?), after).await;
    let starts = [0, 1, 99, 500, BACKLOG - 1, BACKLOG, BACKLOG + 1, BACKLOG + 1];
    try_join(try_join_all(starts.map(follow)), write(BACKLOG + 2..=ALL)).await?;
    Ok(check(stalled, BACKLOG + 1).await?)
}

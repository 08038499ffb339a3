//! What a feed does about transactions, other stores and lost connections.

use std::time::Duration;

use futures_util::future::join;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use sea_orm::TransactionTrait;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Fault, Proxy};
use crate::support::*;

on_each_database!(
    only_committed_changes_appear_and_an_open_transaction_stalls_no_reader,
    a_generated_key_and_an_increment_are_in_their_changes,
    a_long_backlog_is_read_and_trimmed_whole,
    a_commit_wakes_the_stores_followers_and_closing_ends_them,
    a_change_in_the_applications_transaction_is_found_by_polling,
    a_consumer_commits_its_work_with_its_position,
    an_entity_without_a_feed_has_no_tables_for_one,
);
on_each_server!(a_slow_commit_is_not_missed, a_follower_resumes_after_a_lost_connection);
sixfold_conformance::register!({
    let mut tests =
        sixfold_conformance::on_each_server("feeds::notify_wakes_another_store", notify_wakes_another_store);
    tests.retain(|test| format!("{test:?}").contains("::postgres"));
    tests
});
tests!(a_position_is_a_plain_number);

fn never_polling(config: &mut Config) {
    config.poll_interval = Duration::from_hours(24);
}

async fn ids(tasks: &Repo<Task>, after: u64) -> sixfold::Result<Vec<i64>> {
    Ok(tasks.changes(after.try_into()?, 100).await?.iter().map(|change| change.value.id).collect())
}

async fn only_committed_changes_appear_and_an_open_transaction_stalls_no_reader(
    database: Database,
) -> Outcome {
    let store = with_tasks(&database, |_| {}).await?;
    let tasks = store.repo::<Task>();
    tasks.save(&task(1)).await?;
    let tx = store.begin().await?;
    tx.repo::<Task>().save(&task(2)).await?;
    assert_eq!((ids(&tx.repo(), 0).await?, ids(&tasks, 0).await?), (vec![1], vec![1]));
    assert_eq!(kind(tx.repo::<Task>().trim_feed(Position::START).await), ErrorKind::Invalid);
    tx.rollback().await?;

    let tx = store.begin().await?;
    tx.repo::<Task>().save(&task(3)).await?;
    let undone = tx.savepoint(|tx| async move {
        tx.repo::<Task>().save(&task(4)).await?;
        tx.repo::<Task>().create(&task(3)).await
    });
    assert_eq!(kind(undone.await), ErrorKind::Duplicate);
    tx.repo::<Task>().save(&task(5)).await?;
    tx.commit().await?;
    assert_eq!(ids(&tasks, 1).await?, [3, 5]);
    assert_eq!(u64::from(*tasks.feed_span().await?.end()), 3);
    Ok(())
}

async fn a_slow_commit_is_not_missed(database: Database) -> Outcome {
    let store = with_tasks(&database, |_| {}).await?;
    let (tasks, slow) = (store.repo::<Task>(), store.begin().await?);
    slow.repo::<Task>().save(&task(1)).await?;
    // Neither this writer nor this reader waits for the first, though that has read the feed too.
    assert!(ids(&slow.repo(), 0).await?.is_empty());
    tasks.save(&task(2)).await?;
    assert_eq!(ids(&tasks, 0).await?, [2]);
    slow.commit().await?;
    assert_eq!(ids(&tasks, 1).await?, [1]);
    Ok(())
}

async fn a_generated_key_and_an_increment_are_in_their_changes(database: Database) -> Outcome {
    let tasks = with_tasks(&database, |_| {}).await?.repo::<Task>();
    let first = tasks.create(&task(0)).await?;
    tasks.save_many(&[Task { priority: 1, ..task(0) }, task(50), Task { priority: 2, ..task(0) }]).await?;
    let raised = tasks.increment(&first.id, Task::PRIORITY, 7).await?;
    tasks.transition_if(&50, Phase::Queued, Phase::Done, TaskUpdate::new()).await?;
    let changes = tasks.changes(Position::START, 100).await?;
    assert_eq!((&changes[0].value, Some(&changes[4].value)), (&first, raised.as_ref()));
    for change in [&changes[1], &changes[3]] {
        assert_eq!(tasks.get(&change.value.id).await?.as_ref(), Some(&change.value));
    }
    assert_eq!(
        (changes[4].transition(), changes[5].transition()),
        (None, Some((Phase::Queued, Phase::Done)))
    );
    Ok(())
}

async fn a_long_backlog_is_read_and_trimmed_whole(database: Database) -> Outcome {
    let tasks = with_tasks(&database, |_| {}).await?.repo::<Task>();
    tasks.save_many(&(1..=4200).map(task).collect::<Vec<_>>()).await?;
    assert_eq!(tasks.changes(Position::START, 1500).await?.len(), 1500);
    assert_eq!(tasks.history(&4200, Page::default()).await?.len(), 1);
    let followed: Vec<_> = tasks.follow(Position::START).take(4200).try_collect().await?;
    assert!(followed.iter().map(|change| change.value.id).eq(1..=4200));
    assert_eq!(tasks.trim_feed(followed[4100].position).await?, 4101);
    assert!(tasks.history(&1, Page::default()).await?.is_empty());
    Ok(())
}

async fn a_commit_wakes_the_stores_followers_and_closing_ends_them(database: Database) -> Outcome {
    let store = with_tasks(&database, never_polling).await?;
    wakes(&store, &store).await?;
    let mut changes = store.repo::<Task>().follow(1.try_into()?);
    changes.by_ref().take(2).try_collect::<Vec<_>>().await?;
    let (last, closed) = join(changes.next(), store.close()).await;
    assert_eq!((kind(last.unwrap()), closed?), (ErrorKind::Closed, ()));
    assert!(changes.next().await.is_none());
    Ok(())
}

async fn notify_wakes_another_store(database: Database) -> Outcome {
    wakes(&with_tasks(&database, never_polling).await?, &database.open().await?).await
}

/// With no ring, the follower would first look again after twenty minutes.
async fn wakes(following: &Store, writing: &Store) -> Outcome {
    let mut changes = following.repo::<Task>().follow(Position::START);
    for id in 1..=3 {
        assert!(changes.next().now_or_never().is_none());
        writing.transaction(|tx| async move { tx.repo::<Task>().save(&task(id)).await }).await?;
        let change = tokio::time::timeout(Duration::from_mins(2), changes.try_next()).await??;
        assert_eq!(change.map(|change| change.value), Some(task(id)));
    }
    Ok(())
}

async fn a_change_in_the_applications_transaction_is_found_by_polling(database: Database) -> Outcome {
    let store = with_tasks(&database, |_| {}).await?;
    let mut changes = store.repo::<Task>().follow(Position::START);
    store.repo::<Task>().save(&task(1)).await?;
    changes.try_next().await?;
    let theirs = sea_orm::Database::connect(database.url()).await?;
    let transaction = theirs.begin().await?;
    store.join(&transaction, |tx| async move { tx.repo::<Task>().save(&task(2)).await }).await?;
    transaction.commit().await?;
    assert_eq!(changes.try_next().await?.map(|change| change.value), Some(task(2)));
    Ok(())
}

async fn a_follower_resumes_after_a_lost_connection(database: Database) -> Outcome {
    let tasks = with_tasks(&database, |_| {}).await?.repo::<Task>();
    let proxy = Proxy::to(database.url()).await?;
    let mut changes = Store::open(&proxy.url).await?.repo::<Task>().follow(Position::START);
    // Each request of a read in turn, and so also the one that commits the positions.
    let faults = [Fault::CutBefore, Fault::CutDuring, Fault::Cut];
    for (id, (spared, fault)) in (1..).zip((0..10).flat_map(|spared| faults.map(|fault| (spared, fault)))) {
        tasks.save(&task(id)).await?;
        proxy.arm_after(spared, fault);
        let change = changes.try_next().await?.unwrap();
        assert_eq!((change.value.id, u64::from(change.position)), (id, id as u64));
        assert!(spared > 1 || !proxy.is_armed());
    }
    Ok(())
}

async fn a_consumer_commits_its_work_with_its_position(database: Database) -> Outcome {
    let store = with_tasks(&database, |_| {}).await?;
    store.setup(&Tables::new().with::<tally::Tally>()).await?;
    store.repo::<Task>().save_many(&(1..=10).map(task).collect::<Vec<_>>()).await?;
    let tallies = store.repo::<tally::Tally>();
    // Two consumers race, and every third attempt dies before its commit.
    let consumer = async || {
        for attempt in 0.. {
            let mut tally = tallies.get().await?.unwrap_or(tally::Tally {
                id: 0,
                position: Position::START,
                sum: 0,
                version: 0,
            });
            let Some(change) = store.repo::<Task>().changes(tally.position, 1).await?.pop() else { break };
            (tally.position, tally.sum) = (change.position, tally.sum + change.value.id);
            let tx = store.begin().await?;
            if tx.repo::<tally::Tally>().upsert(&tally).await.is_ok() && attempt % 3 > 0 {
                tx.commit().await?;
            }
        }
        Ok::<_, sixfold::Error>(())
    };
    let (a, b) = join(consumer(), consumer()).await;
    a.and(b)?;
    assert_eq!(tallies.get().await?.map(|tally| tally.sum), Some(55));
    Ok(())
}

async fn an_entity_without_a_feed_has_no_tables_for_one(database: Database) -> Outcome {
    let (store, tasks) = (with_tasks(&database, |_| {}).await?, Tables::new().with::<Task>());
    assert!(!store.ddl(&Tables::new().with::<Approval>())?.contains("_sixfold_"));
    // Its own, the feed, the marks, the leases and the format.
    assert_eq!(store.ddl(&tasks)?.matches("CREATE TABLE").count(), 5);
    assert!(store.verify(&tasks).await?.is_empty());
    Ok(())
}

async fn a_position_is_a_plain_number() -> Outcome {
    let position: Position = " 42".parse()?;
    assert_eq!((position.to_string(), serde_json::to_string(&position)?), ("42".into(), "42".into()));
    for bad in ["", "-1", "1.5", "9223372036854775808"] {
        assert_eq!(kind(bad.parse::<Position>()), ErrorKind::Invalid);
        assert!(serde_json::from_str::<Position>(bad).is_err());
    }
    Ok(())
}

//! A call or a stream that is kept and not polled holds no lock and no connection for long.

use chrono::DateTime;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    a_write_that_was_polled_once_runs_to_its_end,
    a_read_that_was_polled_once_gives_its_connection_back,
    a_set_up_that_was_polled_once_runs_to_its_end,
    a_kept_follower_holds_up_no_other_store,
    a_loop_over_merged_feeds_can_use_the_store,
    a_loop_over_merged_streams_can_use_their_transaction,
    transactions_that_fill_the_pool_can_read_the_feed,
    transactions_that_fill_a_borrowed_pool_can_read_the_feed,
);

async fn a_write_that_was_polled_once_runs_to_its_end(database: Database) -> Outcome {
    let observer = with_tasks(&database, patient).await?.repo::<Task>();
    for share in [true, false] {
        let tasks = store_at(database.url(), |config| config.share = share).await?.repo::<Task>();
        let (one, two, all) = (task(1), [task(2), task(3)], TaskFilter::new());
        let until_there_are = async |count: u64, filter: &TaskFilter| {
            until("the write is made", async || Ok(observer.count(filter).await? == count)).await
        };

        let save = started(tasks.save(&one));
        until_there_are(1, &all).await?;
        let save_many = started(tasks.save_many(&two));
        until_there_are(3, &all).await?;
        let increment = started(tasks.increment(&1, Task::PRIORITY, 5));
        until_there_are(1, &TaskFilter::new().priority(5)).await?;
        let delete_where = started(tasks.delete_where(&all));
        until_there_are(0, &all).await?;

        // Each still has its answer.
        assert_eq!(save.await?, one);
        save_many.await?;
        assert_eq!(increment.await?.map(|task| task.priority), Some(5));
        assert_eq!(delete_where.await?, 3);
    }
    Ok(())
}

async fn a_read_that_was_polled_once_gives_its_connection_back(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), |config| config.max_connections = 1).await?;
    let (items, id, all) = (store.repo::<Item>(), "a".to_owned(), ItemFilter::new());
    items.save(&item("a")).await?;
    let connection = store.connection();

    let get = started(items.get(&id));
    let query = started(items.query(&all, Page::default()));
    let count = started(items.count(&all));
    let raw = started(column::<String>(&connection, "SELECT id FROM items"));
    let select = started(store.select("SELECT id FROM items"));
    store.health().await?;

    assert_eq!(get.await?, Some(item("a")));
    assert_eq!((query.await?.len(), count.await?), (1, 1));
    assert_eq!((raw.await?.len(), select.await?.rows.len()), (1, 1));
    Ok(())
}

async fn a_set_up_that_was_polled_once_runs_to_its_end(database: Database) -> Outcome {
    let (store, other, tables) = (database.open().await?, database.open().await?, of::<Item>());
    let setup = started(store.setup(&tables));
    until("the table is made", async || Ok(other.verify(&tables).await?.is_empty())).await?;
    Ok(setup.await?)
}

async fn a_kept_follower_holds_up_no_other_store(database: Database) -> Outcome {
    let other = with_tasks(&database, |_| {}).await?.repo::<Task>();
    let tasks = database.open().await?.repo::<Task>();
    let mut position = Position::START;
    // How often a read is left waiting varies, so each number is tried more than once.
    for waits in (0..10).cycle().take(30) {
        let written = other.create(&task(0)).await?;
        let mut follower = tasks.follow(position);
        // As when a timeout around `next` expires.
        let early = cancel_after(waits, follower.try_next()).await.transpose()?;

        let changes = other.changes(position, 10).await?;
        assert_eq!(changes.iter().map(|change| &change.value).collect::<Vec<_>>(), [&written]);
        let followed = match early {
            Some(change) => change,
            None => follower.try_next().await?,
        };
        assert_eq!(followed.as_ref(), changes.first());
        position = changes[0].position;
    }
    Ok(())
}

async fn a_loop_over_merged_feeds_can_use_the_store(database: Database) -> Outcome {
    let tables = of::<Task>().with::<Item>();
    let store = with_tables(&database, &tables, |config| config.max_connections = 2).await?;
    let (tasks, items) = (store.repo::<Task>(), store.repo::<Item>());
    tasks.save_many(&[1, 2].map(task)).await?;
    let mut merged = stream::select_all((0..11).map(|_| tasks.follow(Position::START)));
    for n in 0..22 {
        merged.try_next().await?;
        items.save(&item(n)).await?;
        assert_eq!(items.count(&ItemFilter::new()).await?, n + 1);
    }
    Ok(())
}

async fn a_loop_over_merged_streams_can_use_their_transaction(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), |_| {}).await?;
    let ranked = |n: i64| Item { rank: Some(n % 2), ..item(n) };
    store.repo::<Item>().save_many(&(0..6).map(ranked).collect::<Vec<_>>()).await?;
    let tx = store.begin().await?;
    let items = tx.repo::<Item>();
    let mut merged = stream::select_all([0, 1].map(|rank| items.stream(&ItemFilter::new().rank(rank))));
    while let Some(found) = merged.try_next().await? {
        items.save(&Item { note: Some("seen".into()), ..found }).await?;
    }
    tx.commit().await?;
    assert_eq!(store.repo::<Item>().count(&ItemFilter::new().note("seen")).await?, 6);
    Ok(())
}

/// Each transaction reads the feed in every way, and sees what is committed and not its own write.
async fn read_the_feed_in_transactions(store: &Store, count: u32) -> Outcome {
    // Nobody has read this change yet, so it has no position.
    store.repo::<Task>().save(&task(1)).await?;
    let transactions = try_join_all((0..count).map(|_| store.begin())).await?;
    let read = async |(tx, id): (&Transaction, i64)| {
        let tasks = tx.repo::<Task>();
        tasks.save(&task(id)).await?;
        let history = tasks.history(&1, Page::default()).await?;
        assert_eq!(history.len(), 1);
        assert_eq!(tasks.changes(Position::START, 10).await?, history[..]);
        assert_eq!(tasks.feed_span().await?, Position::START..=history[0].position);
        assert_eq!(tasks.position_at(DateTime::UNIX_EPOCH).await?, Position::START);
        let followed = within_limit("a change is followed", tasks.follow(Position::START).next()).await?;
        assert_eq!(followed.transpose()?.as_ref(), history.first());
        anyhow::Ok(())
    };
    try_join_all(transactions.iter().zip(2..).map(read)).await?;
    try_join_all(transactions.into_iter().map(Transaction::commit)).await?;
    assert_eq!(store.repo::<Task>().changes(Position::START, 100).await?.len(), 1 + count as usize);
    Ok(())
}

/// SQLite has one transaction at a time.
fn pool_size(database: &Database) -> u32 {
    if is_server(database) { 4 } else { 1 }
}

async fn transactions_that_fill_the_pool_can_read_the_feed(database: Database) -> Outcome {
    let store = with_tasks(&database, |config| config.max_connections = pool_size(&database)).await?;
    read_the_feed_in_transactions(&store, pool_size(&database)).await
}

async fn transactions_that_fill_a_borrowed_pool_can_read_the_feed(database: Database) -> Outcome {
    with_tasks(&database, |_| {}).await?;
    let mut options = sea_orm::ConnectOptions::new(database.url());
    options.max_connections(pool_size(&database));
    let store = Store::from_connection(&sea_orm::Database::connect(options).await?).await?;
    read_the_feed_in_transactions(&store, pool_size(&database)).await
}

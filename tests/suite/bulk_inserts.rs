//! Generated keys beside someone else's `INSERT … SELECT`, which on MariaDB has the table's
//! counter to itself until it ends.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::{try_join, try_join_all, try_join3};
use sixfold::Transaction;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_mysql!(a_bulk_insert_only_delays_generated_keys, a_deadlock_with_a_bulk_insert_is_run_again);

/// Copies the ten items to the teams, and stops at item 8 while `stop_copies` is in force.
async fn copy(store: &Store) -> Result<()> {
    let sql = "INSERT INTO teams (name) SELECT IF(id = '8', CONCAT(id, GET_LOCK(DATABASE(), 50)), id) \
               FROM items ORDER BY id LOCK IN SHARE MODE";
    Ok(execute(&store.connection(), sql).await?)
}

async fn stop_copies(store: &Store) -> Result<Transaction> {
    store.repo().save_many(&(0..10).map(item).collect::<Vec<_>>()).await?;
    let holder = store.begin().await?;
    execute(&holder.connection(), "DO GET_LOCK(DATABASE(), 0)").await?;
    Ok(holder)
}

async fn resume_copies(holder: &Transaction) -> Result<()> {
    Ok(execute(&holder.connection(), "DO RELEASE_LOCK(DATABASE())").await?)
}

async fn until_a_copy_stops(store: &Store) -> Result<()> {
    let sessions = process_list(store).await?;
    let stopped = format!("SELECT 'yes' FROM {sessions} WHERE db = DATABASE() AND state = 'User lock'");
    let began = Instant::now();
    while column::<String>(&store.connection(), &stopped).await?.is_empty() {
        ensure!(began.elapsed() < Duration::from_secs(50), "the copy never stopped");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

async fn a_bulk_insert_only_delays_generated_keys(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    let hurried = ready_with(&database, impatient).await?.repo::<Team>();
    let (holder, has_stopped) = (stop_copies(&store).await?, tokio::sync::Notify::new());
    let wait_it_out = async {
        has_stopped.notified().await;
        let teams = store.repo::<Team>();
        let batch: Vec<Team> = (0..10).map(|n| team(0, &format!("team {n}"))).collect();
        anyhow::Ok(try_join_all(batch.iter().map(|team| teams.create(team))).await?)
    };
    let give_up = async {
        until_a_copy_stops(&store).await?;
        has_stopped.notify_one();
        let created = hurried.create(&team(0, "hurried")).await;
        resume_copies(&holder).await?;
        anyhow::Ok(created)
    };
    let ((), waited, hurried) = try_join3(copy(&store), wait_it_out, give_up).await?;
    assert_eq!(waited.len(), 10);
    match Product::of(&database).await? {
        Product::MariaDb => assert_says(hurried, ErrorKind::Busy, &["innodb_autoinc_lock_mode"]),
        _ => assert_eq!(hurried?.name, "hurried"),
    }
    Ok(())
}

/// The copy waits for an item that the transaction holds, and has written more, so it wins.
async fn a_deadlock_with_a_bulk_insert_is_run_again(database: Database) -> Outcome {
    let store = &ready_with(&database, patient).await?;
    let (holder, runs) = (&stop_copies(store).await?, &AtomicU32::new(0));
    let write_both = |tx: Transaction| async move {
        let run = runs.fetch_add(1, Ordering::Relaxed);
        if run == 0 {
            until_a_copy_stops(store).await?;
        }
        tx.repo::<Item>().update(&"9".to_owned(), ItemUpdate::new().rank(Some(1))).await?;
        resume_copies(holder).await?;
        anyhow::Ok(tx.repo::<Team>().create(&team(0, "ours")).await?)
    };
    let ((), ours) = try_join(copy(store), store.transaction(write_both)).await?;

    let expected_runs = if matches!(Product::of(&database).await?, Product::MariaDb) { 2 } else { 1 };
    assert_eq!(runs.load(Ordering::Relaxed), expected_runs);
    assert_eq!(store.repo::<Team>().get(&ours.id).await?, Some(ours));
    assert_eq!(store.repo::<Item>().count(&ItemFilter::new().rank(1)).await?, 1);
    Ok(())
}

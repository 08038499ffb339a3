//! SQLite's write-ahead log stays small. It can begin again only at a moment when nobody reads from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::ensure;
use futures_util::future::try_join_all;
use sea_orm::TransactionTrait;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::bounds::fill_items;
use crate::entities::*;
use crate::support::*;

on_sqlite!(the_log_stays_bounded_beside_overlapping_reads, the_log_shrinks_after_another_clients_long_read);

fn log_mib(database: &Database) -> anyhow::Result<u64> {
    let path = database.url().trim_start_matches("sqlite://");
    Ok(std::fs::metadata(format!("{path}-wal"))?.len().div_ceil(1 << 20))
}

/// SQLite does not log a page that is written as it was, so each round has another letter.
async fn write_a_mib(store: &Store, round: u8) -> sixfold::Result<()> {
    let note = char::from(b'a' + round % 26).to_string().repeat(1 << 20);
    store.repo::<Approval>().save(&Approval { decided_by: Some(note), ..pending(1) }).await.map(drop)
}

async fn the_log_stays_bounded_beside_overlapping_reads(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>().with::<Approval>(), patient).await?;
    fill_items(&store, 50_000).await?;
    let is_writing = Arc::new(AtomicBool::new(true));
    let reader = |_| {
        let (items, is_writing) = (store.repo::<Item>(), is_writing.clone());
        tokio::spawn(async move {
            while is_writing.load(SeqCst) {
                items.sum(&ItemFilter::new(), Item::RANK).await?;
            }
            Ok::<_, sixfold::Error>(())
        })
    };
    let readers = try_join_all((0..3).map(reader));
    for round in 0..100 {
        write_a_mib(&store, round).await?;
        let size = log_mib(&database)?;
        ensure!(size <= 80, "the log has {size} MiB after {} were written", round + 1);
    }
    is_writing.store(false, SeqCst);
    Ok(readers.await?.into_iter().collect::<Result<(), _>>()?)
}

async fn the_log_shrinks_after_another_clients_long_read(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Approval>(), patient).await?;
    let theirs = sea_orm::Database::connect(database.url()).await?;
    let long_read = theirs.begin().await?;
    column::<i64>(&long_read, "SELECT count(*) FROM approvals").await?;
    for round in 0..32 {
        write_a_mib(&store, round).await?;
    }
    assert!(log_mib(&database)? >= 32);
    long_read.rollback().await?;

    for n in 2..12 {
        store.repo::<Approval>().save(&pending(n)).await?;
    }
    until("the log shrinks", async || Ok(log_mib(&database)? <= 16)).await
}

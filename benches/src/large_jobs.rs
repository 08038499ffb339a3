//! Whether a large job, or a table that has grown, costs more than its size explains.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use sea_orm::ConnectionTrait;
use sixfold::prelude::*;
use tokio::task::JoinSet;

use crate::contention::{closed_loops, rates};
use crate::entities::Stage;
use crate::entities::account::{Account, AccountFilter, AccountUpdate};
use crate::entities::errand::{Errand, ErrandFilter, ErrandUpdate};
use crate::growth::{ratio, timed};
use crate::report::{Lines, NOT_APPLICABLE, times};
use crate::site::{Backend, Link, Site};

const ROWS: i64 = 500_000;

pub async fn measure(site: &Site, rounds: usize) -> Result<Lines> {
    let log = match site.backend {
        Backend::Sqlite => log_size().await?,
        _ => NOT_APPLICABLE.into(),
    };
    Ok(vec![
        (
            "Updates a second on a table that grew from 1000 rows, against a new store's".into(),
            outgrown(site).await?,
        ),
        (format!("`update_where` on {ROWS} rows against one `UPDATE`"), by_filter(site, rounds).await?),
        ("`stream` with `any_of` of 100000 values against 25000".into(), long_lists(site, rounds).await?),
        ("`claim_leased` of 10 among 100000 expired leases against 1000".into(), expired_leases(site).await?),
        ("The largest WAL, beside overlapping sums".into(), log),
    ])
}

async fn fill(store: &Store, ids: std::ops::Range<i64>) -> Result<()> {
    Ok(store
        .repo::<Account>()
        .save_many(&ids.map(|id| Account { id, balance: 0 }).collect::<Vec<_>>())
        .await?)
}

/// Of 64 callers, on the first 1000 rows.
async fn updates(store: &Store) -> Result<f64> {
    let accounts = store.repo::<Account>();
    let update = move |caller: i64| {
        let accounts = accounts.clone();
        async move {
            accounts
                .update(
                    &(caller + 64 * fastrand::i64(0..15)),
                    AccountUpdate::new().balance(fastrand::i64(0..1000)),
                )
                .await
        }
    };
    let loops = closed_loops(64, update).await?;
    ensure!(loops.failures == 0, "an update failed");
    Ok(loops.rate)
}

/// It leaves the table with all of its rows.
async fn outgrown(site: &Site) -> Result<String> {
    let store = &site.store;
    fill(store, 0..1000).await?;
    if site.backend == Backend::Postgres {
        store.connection().execute_unprepared("ALTER TABLE accounts SET (autovacuum_enabled = off)").await?;
    }
    site.analyze("accounts").await?;
    updates(store).await?;
    let other = Store::open(&site.url).await?;
    fill(&other, 1000..ROWS).await?;
    updates(store).await?;
    let (old, new) = (updates(store).await?, updates(&other).await?);
    other.close().await?;
    Ok(rates(new, old))
}

async fn by_filter(site: &Site, rounds: usize) -> Result<String> {
    let (accounts, connection) = (site.store.repo::<Account>(), site.store.connection());
    let update = async |n| {
        site.analyze("accounts").await?;
        let balance = fastrand::i64(0..1 << 40);
        match n {
            0 => {
                timed(connection.execute_unprepared(&format!("UPDATE accounts SET balance = {balance}")))
                    .await
            }
            _ => {
                timed(accounts.update_where(&AccountFilter::new(), AccountUpdate::new().balance(balance)))
                    .await
            }
        }
    };
    Ok(ratio(times(rounds, update).await?))
}

async fn long_lists(site: &Site, rounds: usize) -> Result<String> {
    let accounts = site.store.repo::<Account>();
    let stream = async |n: usize| {
        let length = [25_000, 100_000][n];
        let filter = AccountFilter::new().id(any_of((0..length).map(|n| n * 3)));
        timed(async {
            let rows = accounts.stream(&filter).try_fold(0, async |rows, _| Ok(rows + 1)).await?;
            ensure!(rows == length, "the stream lost rows");
            Ok(())
        })
        .await
    };
    Ok(ratio(times(rounds, stream).await?))
}

async fn expired_leases(site: &Site) -> Result<String> {
    let (errands, all) = (site.store.repo::<Errand>(), ErrandFilter::new());
    let claim = async |limit, length| {
        errands.claim_leased(&all, Stage::Open, Stage::Taken, ErrandUpdate::new(), limit, length).await
    };
    let among = async |count: i64| {
        errands.delete_where(&all).await?;
        errands
            .save_many(&(0..count).map(|id| Errand { id, stage: Stage::Open }).collect::<Vec<_>>())
            .await?;
        // These last until all are taken, and are then made to have expired.
        while !claim(10_000, Duration::from_hours(1)).await?.is_empty() {}
        let expire = "UPDATE errands_sixfold_lease SET expires = '2001-01-01 00:00:00'";
        site.store.connection().execute_unprepared(expire).await?;
        site.analyze("errands").await?;
        site.analyze("errands_sixfold_lease").await?;
        let take = async |_| {
            timed(async {
                ensure!(claim(10, Duration::from_hours(1)).await?.len() == 10, "too few were claimed");
                Ok(())
            })
            .await
        };
        anyhow::Ok(times::<1>(21, take).await?[0])
    };
    Ok(ratio([among(1000).await?, among(100_000).await?]))
}

/// In a file of its own, which no large transaction has written.
async fn log_size() -> Result<String> {
    let site = Site::create(Backend::Sqlite, Link::Loopback).await?;
    fill(&site.store, 0..100_000).await?;
    let mut sums = JoinSet::<sixfold::Result<()>>::new();
    for _ in 0..3 {
        let accounts = site.store.repo::<Account>();
        sums.spawn(async move {
            loop {
                accounts.sum(&AccountFilter::new(), Account::BALANCE).await?;
            }
        });
    }
    let file = format!("{}-wal", site.url.trim_start_matches("sqlite://"));
    let mut largest = 0;
    let watch = async {
        loop {
            largest = largest.max(std::fs::metadata(&file)?.len());
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        failed = watch => return failed,
        written = times::<1>(10, async |_| updates(&site.store).await) => written?,
    };
    ensure!(sums.try_join_next().is_none(), "a sum failed");
    sums.shutdown().await;
    site.remove().await?;
    Ok(format!("{} MiB", largest >> 20))
}

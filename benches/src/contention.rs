//! What calls that wait, follow or are dropped cost the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use sea_orm::ConnectionTrait;
use sixfold::prelude::*;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::entities::account::{Account, AccountFilter};
use crate::entities::notice::Notice;
use crate::entities::payment::Payment;
use crate::growth::{ratio, timed};
use crate::report::{Lines, NOT_APPLICABLE, times};
use crate::site::{Backend, Site};

const SPAN: Duration = Duration::from_secs(2);
const WAITERS: i64 = 200;
const ACCOUNTS: i64 = 100;
const LOCKED_ACCOUNT: i64 = 1;

/// What some callers in closed loops got.
pub struct Loops {
    pub rate: f64,
    p99_ms: f64,
    pub failures: usize,
}

/// `call` is given its caller's number.
pub async fn closed_loops<T, F>(
    callers: i64,
    call: impl Fn(i64) -> F + Clone + Send + 'static,
) -> Result<Loops>
where
    F: Future<Output = sixfold::Result<T>> + Send,
{
    let began = Instant::now();
    let caller = |number| {
        let call = call.clone();
        tokio::spawn(async move {
            let mut calls = Vec::new();
            while began.elapsed() < SPAN {
                let sent = Instant::now();
                let is_ok = call(number).await.is_ok();
                calls.push((sent.elapsed(), is_ok));
            }
            calls
        })
    };
    let mut calls = try_join_all((0..callers).map(caller).collect::<Vec<_>>()).await?.concat();
    let failures = calls.iter().filter(|(_, is_ok)| !is_ok).count();
    calls.sort_unstable();
    let p99_ms = calls[calls.len() * 99 / 100].0.as_secs_f64() * 1e3;
    Ok(Loops { rate: (calls.len() - failures) as f64 / began.elapsed().as_secs_f64(), p99_ms, failures })
}

pub fn rates(base: f64, other: f64) -> String {
    format!("{:.2}× ({other:.0} / {base:.0})", other / base)
}

pub async fn measure(site: &Site) -> Result<Lines> {
    let accounts: Vec<Account> = (0..ACCOUNTS).map(|id| Account { id, balance: 0 }).collect();
    site.store.repo::<Account>().save_many(&accounts).await?;
    let [key, parent] = match site.backend {
        Backend::Sqlite => [NOT_APPLICABLE; 2].map(String::from),
        _ => beside_waiters(site).await?,
    };
    let [hot_rate, hot_tail] = hot_row(site).await?;
    let lines = vec![
        (format!("Saves a second beside {WAITERS} calls on an uncommitted key, against none"), key),
        (format!("The same beside {WAITERS} children of a locked parent"), parent),
        ("1000 callers in two stores increment one row: calls a second, shared against not".into(), hot_rate),
        ("Their p99, likewise".into(), hot_tail),
        (
            "A `get` beside 1000 followers and 10 changes a second, against none".into(),
            beside_followers(site).await?,
        ),
        (
            "Transfers that commit while 100000 are dropped, with the sum conserved".into(),
            dropped_transfers(site).await?,
        ),
    ];
    site.store.connection().execute_unprepared("DELETE FROM payments").await?;
    site.store.connection().execute_unprepared("DELETE FROM accounts").await?;
    Ok(lines)
}

async fn beside_waiters(site: &Site) -> Result<[String; 2]> {
    const UNCOMMITTED: Payment = Payment { id: -1, account_id: 0 };
    let other = Store::open(&site.url).await?;
    let payments = site.store.repo::<Payment>();
    let saver = payments.clone();
    let save = move |caller: i64| {
        let payment = Payment { id: caller + 64 * fastrand::i64(0..150), account_id: 0 };
        let payments = saver.clone();
        async move { payments.save(&payment).await }
    };
    // An open transaction keeps old versions of rows from being removed, so there is one in each case.
    let rate = async |case: usize| {
        let holder = other.begin().await?;
        holder.repo::<Payment>().create(&UNCOMMITTED).await?;
        holder
            .connection()
            .execute_unprepared(&format!("SELECT 1 FROM accounts WHERE id = {LOCKED_ACCOUNT} FOR UPDATE"))
            .await?;
        let mut waiters = JoinSet::new();
        for n in (0..WAITERS).filter(|_| case > 0) {
            let row =
                if case == 1 { UNCOMMITTED } else { Payment { id: -2 - n, account_id: LOCKED_ACCOUNT } };
            let payments = payments.clone();
            waiters.spawn(async move { payments.create_if_absent(&row).await });
        }
        let loops = closed_loops(64, save.clone()).await?;
        ensure!(loops.failures == 0, "a write to a free row failed");
        ensure!(waiters.try_join_next().is_none(), "a call did not wait");
        holder.rollback().await?;
        waiters.join_all().await.into_iter().collect::<sixfold::Result<Vec<bool>>>()?;
        site.store.connection().execute_unprepared("DELETE FROM payments WHERE id < 0").await?;
        Ok(loops.rate)
    };
    let [alone, key, parent] = times(3, rate).await?;
    other.close().await?;
    Ok([rates(alone, key), rates(alone, parent)])
}

async fn hot_row(site: &Site) -> Result<[String; 2]> {
    let run = async |share| {
        let mut config = Config::new(&site.url);
        config.share = share;
        let stores = [Store::open(&config).await?, Store::open(&config).await?];
        let accounts = stores.each_ref().map(Store::repo::<Account>);
        let increment = move |number: i64| {
            let accounts = accounts[number as usize % 2].clone();
            async move { accounts.increment(&0, Account::BALANCE, 1).await }
        };
        let loops = closed_loops(1000, increment).await?;
        try_join_all(stores.iter().map(Store::close)).await?;
        anyhow::Ok(loops)
    };
    let (unshared, shared) = (run(false).await?, run(true).await?);
    ensure!(shared.failures == 0, "{} shared increments failed", shared.failures);
    Ok([rates(unshared.rate, shared.rate), ratio([unshared.p99_ms, shared.p99_ms])])
}

async fn beside_followers(site: &Site) -> Result<String> {
    let (accounts, notices) = (site.store.repo::<Account>(), site.store.repo::<Notice>());
    let gets = async || {
        let get = async |_| {
            sleep(Duration::from_millis(1)).await;
            timed(accounts.get(&0)).await
        };
        anyhow::Ok(times::<1>(1001, get).await?[0])
    };
    let alone = gets().await?;

    let (mut tasks, seen) = (JoinSet::new(), Arc::new(AtomicU64::new(0)));
    let end = *notices.feed_span().await?.end();
    for _ in 0..1000 {
        let seen = seen.clone();
        tasks.spawn(notices.follow(end).try_for_each(move |_| {
            seen.fetch_add(1, Relaxed);
            async { Ok(()) }
        }));
    }
    tasks.spawn(async move {
        loop {
            notices.save(&Notice { id: -1 }).await?;
            sleep(Duration::from_millis(100)).await;
        }
    });
    let beside = gets().await?;
    ensure!(tasks.try_join_next().is_none() && seen.load(Relaxed) >= 1000, "the followers did not follow");
    tasks.shutdown().await;
    Ok(ratio([alone, beside]))
}

async fn dropped_transfers(site: &Site) -> Result<String> {
    let accounts = site.store.repo::<Account>();
    let sum = async || accounts.sum(&AccountFilter::new(), Account::BALANCE).await;
    let before = sum().await?;
    let (dropped, committed) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
    let caller = |_| {
        let (store, dropped, committed) = (site.store.clone(), dropped.clone(), committed.clone());
        tokio::spawn(async move {
            while dropped.load(Relaxed) < 100_000 {
                let from = fastrand::i64(0..ACCOUNTS - 1);
                let transfer = store.transaction(|tx| async move {
                    tx.repo::<Account>().increment(&from, Account::BALANCE, -1).await?;
                    tx.repo::<Account>().increment(&(from + 1), Account::BALANCE, 1).await
                });
                match timeout(Duration::from_micros(fastrand::u64(..8000)), transfer).await {
                    Ok(result) => result.map(|_| committed.fetch_add(1, Relaxed))?,
                    Err(_) => dropped.fetch_add(1, Relaxed),
                };
            }
            sixfold::Result::<()>::Ok(())
        })
    };
    try_join_all((0..32).map(caller).collect::<Vec<_>>())
        .await?
        .into_iter()
        .collect::<sixfold::Result<()>>()?;
    ensure!(sum().await? == before, "the sum was not conserved");
    Ok(committed.load(Relaxed).to_string())
}

//! Workers that empty a queue, ten rows at a time.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use sea_orm::DatabaseConnection;
use sixfold::prelude::*;

use crate::entities::Stage;
use crate::entities::chore::{Chore, ChoreFilter, ChoreUpdate};
use crate::peers::seaorm::SeaOrm;
use crate::report::{Lines, times, two_digits};
use crate::site::{Backend, Site};

const ROWS: i64 = 6_400;

pub async fn measure(site: &Site, rounds: usize) -> Result<Lines> {
    let (chores, pool) = (site.store.repo::<Chore>(), SeaOrm::connect(site, 10).await?.writers);
    let open: Vec<_> = (0..ROWS).map(|id| Chore { id, stage: Stage::Open, owner: String::new() }).collect();
    let mut ratios = Vec::new();
    for workers in [1, 8, 64] {
        let drain = async |peer| {
            site.empty("chores").await?;
            chores.save_many(&open).await?;
            site.analyze("chores").await?;
            let worker =
                |_| tokio::spawn(work(chores.clone(), (peer == 1).then(|| pool.clone()), site.backend));
            let started = Instant::now();
            let taken = try_join_all((0..workers).map(worker)).await?;
            let rate = ROWS as f64 / started.elapsed().as_secs_f64();
            let mut taken = taken.into_iter().collect::<Result<Vec<_>>>()?.concat();
            taken.sort_unstable();
            ensure!(taken.into_iter().eq(0..ROWS), "a row was claimed twice, or never");
            Ok(rate)
        };
        let [ours, theirs] = times(rounds, drain).await?;
        eprintln!("claim ×{workers}: sixfold {ours:.0} rows a second, sqlx {theirs:.0}");
        ratios.push(two_digits(ours / theirs));
    }
    Ok(vec![("`claim` of 10 rows".into(), ratios.join(" / "))])
}

async fn work(chores: Repo<Chore>, pool: Option<DatabaseConnection>, backend: Backend) -> Result<Vec<i64>> {
    let mut taken = Vec::new();
    loop {
        let before = taken.len();
        if let Some(pool) = &pool {
            taken.extend(by_hand(pool, backend).await?.into_iter().map(|(id, ..)| id));
        } else {
            let (all, mine) = (ChoreFilter::new(), ChoreUpdate::new().owner("worker"));
            taken.extend(
                chores.claim(&all, Stage::Open, Stage::Taken, mine, 10).await?.iter().map(|it| it.id),
            );
        }
        if taken.len() == before {
            return Ok(taken);
        }
    }
}

async fn by_hand(pool: &DatabaseConnection, backend: Backend) -> Result<Vec<(i64, String, String)>> {
    macro_rules! update {
        ($lock:literal) => {
            sqlx::query_as(concat!(
                "WITH next AS MATERIALIZED (SELECT id FROM chores WHERE stage = 'open' ORDER BY id LIMIT 10 ",
                $lock,
                ") UPDATE chores SET stage = 'taken', owner = $1 WHERE id IN (SELECT id FROM next) \
                 RETURNING id, stage, owner"
            ))
            .bind("worker")
        };
    }
    Ok(match backend {
        Backend::Postgres => {
            update!("FOR UPDATE SKIP LOCKED").fetch_all(pool.get_postgres_connection_pool()).await?
        }
        Backend::Sqlite => update!("").fetch_all(pool.get_sqlite_connection_pool()).await?,
        Backend::Mariadb => {
            let begin = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION";
            let mut tx = pool.get_mysql_connection_pool().begin_with(begin).await?;
            let select = "SELECT id, stage, owner FROM chores WHERE stage = 'open' ORDER BY id LIMIT 10 \
                          FOR UPDATE SKIP LOCKED";
            let rows: Vec<(i64, String, String)> = sqlx::query_as(select).fetch_all(&mut *tx).await?;
            let update =
                "UPDATE chores SET stage = 'taken', owner = ? WHERE id IN (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
            let ids = (0..10).map(|n| rows.get(n).map(|(id, ..)| *id));
            ids.fold(sqlx::query(update).bind("worker"), |query, id| query.bind(id))
                .execute(&mut *tx)
                .await?;
            tx.commit().await.map(|()| rows)?
        }
    })
}

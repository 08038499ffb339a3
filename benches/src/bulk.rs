//! Saving many rows at once.

use std::time::Instant;

use anyhow::{Result, ensure};
use sea_orm::DatabaseConnection;
use sqlx::QueryBuilder;

use crate::entities::Job;
use crate::entities::job::JobFilter;
use crate::load::job;
use crate::peers::seaorm::SeaOrm;
use crate::report::{Lines, times, two_digits};
use crate::site::{Backend, Site};

const ROWS: usize = 100_000;
const INSERT: &str = "INSERT INTO jobs (id, stage, owner, amount) ";
const ON_CONFLICT: &str = " ON CONFLICT (id) DO UPDATE SET stage = excluded.stage, owner = excluded.owner, amount = excluded.amount";
const ON_DUPLICATE: &str =
    " ON DUPLICATE KEY UPDATE stage = VALUES(stage), owner = VALUES(owner), amount = VALUES(amount)";

pub async fn measure(site: &Site, rounds: usize) -> Result<Lines> {
    let jobs = site.store.repo::<Job>();
    let pool = SeaOrm::connect(site, 1).await?.writers;
    let rows: Vec<Job> = (0..ROWS as i64).map(|id| job(id, 0)).collect();
    let save = async |turn| {
        site.empty("jobs").await?;
        let rows = &rows[..if turn == 0 { ROWS / 10 } else { ROWS }];
        let started = Instant::now();
        match turn {
            2 => by_hand(&pool, site.backend, rows).await?,
            _ => jobs.save_many(rows).await?,
        }
        let taken = started.elapsed().as_secs_f64() * 1e3;
        let total: i64 = rows.iter().map(|job| job.amount).sum();
        ensure!(jobs.sum(&JobFilter::new(), Job::AMOUNT).await? == total, "rows are missing");
        Ok(taken)
    };
    let [tenth, ours, theirs] = times(rounds + 2, save).await?;
    Ok(vec![
        (format!("`save_many` of {ROWS} rows"), two_digits(theirs / ours)),
        ("Its time over that of a tenth as many".into(), format!("{:.1}", ours / tenth)),
    ])
}

/// One transaction: of arrays on PostgreSQL, and elsewhere of 1,000 rows to a statement.
async fn by_hand(pool: &DatabaseConnection, backend: Backend, jobs: &[Job]) -> Result<()> {
    macro_rules! in_chunks {
        ($pool:expr, $upsert:expr) => {{
            let mut tx = $pool.begin().await?;
            for chunk in jobs.chunks(1000) {
                let mut query = QueryBuilder::new(INSERT);
                query.push_values(chunk, |mut row, job| {
                    row.push_bind(job.id)
                        .push_bind(job.stage.as_str())
                        .push_bind(&job.owner)
                        .push_bind(job.amount);
                });
                query.push($upsert).build().execute(&mut *tx).await?;
            }
            tx.commit().await?
        }};
    }
    match backend {
        Backend::Sqlite => in_chunks!(pool.get_sqlite_connection_pool(), ON_CONFLICT),
        Backend::Mariadb => in_chunks!(pool.get_mysql_connection_pool(), ON_DUPLICATE),
        Backend::Postgres => {
            let sql = format!("{INSERT} SELECT * FROM unnest($1, $2, $3, $4) {ON_CONFLICT}");
            sqlx::query(sqlx::AssertSqlSafe(sql))
                .bind(jobs.iter().map(|job| job.id).collect::<Vec<_>>())
                .bind(jobs.iter().map(|job| job.stage.as_str()).collect::<Vec<_>>())
                .bind(jobs.iter().map(|job| &*job.owner).collect::<Vec<_>>())
                .bind(jobs.iter().map(|job| job.amount).collect::<Vec<_>>())
                .execute(pool.get_postgres_connection_pool())
                .await?;
        }
    }
    Ok(())
}

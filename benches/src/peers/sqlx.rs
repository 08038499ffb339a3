//! Hand-written SQL on sqlx's pool.

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use chrono::Utc;
use sqlx::{Executor, MySql, Pool, Postgres, Sqlite};

use super::Peer;
use super::seaorm::SeaOrm;
use crate::entities::ticket::Ticket;
use crate::entities::{Event, Job, Stage};
use crate::site::{Backend, Site};

/// SQLite takes these too.
pub const GET: &str = "SELECT id, stage, owner, amount FROM jobs WHERE id = $1";
pub const TRANSITION: &str = "UPDATE jobs SET stage = $1, owner = $2 WHERE id = $3 AND stage = $4";
pub const SAVE: &str = "INSERT INTO jobs (id, stage, owner, amount) VALUES ($1, $2, $3, $4) \
    ON CONFLICT (id) DO UPDATE SET stage = excluded.stage, owner = excluded.owner, amount = excluded.amount";
pub const APPEND: &str = "INSERT INTO events (id, at, job, note) VALUES ($1, $2, $3, $4)";

struct Sql {
    get: &'static str,
    transition: &'static str,
    save: &'static str,
    append: &'static str,
    move_ticket: &'static str,
    record: &'static str,
    page: &'static str,
    add: &'static str,
}

const NUMBERED: Sql = Sql {
    get: GET,
    transition: TRANSITION,
    save: SAVE,
    append: APPEND,
    move_ticket: "UPDATE tickets SET stage = $1, owner = $2, version = version + 1 WHERE id = $3 AND stage = $4",
    record: "INSERT INTO tickets_sixfold_feed (kind, at, f_id, f_stage, f_owner, f_team, f_version, from_state) \
             VALUES ('transitioned', $1, $2, $3, $4, $5, $6, $7)",
    page: "SELECT id, stage, owner, team, version FROM tickets WHERE team = $1 ORDER BY id LIMIT 20",
    add: "UPDATE accounts SET balance = balance + $1 WHERE id = $2",
};

const MYSQL: Sql = Sql {
    get: "SELECT id, stage, owner, amount FROM jobs WHERE id = ?",
    transition: "UPDATE jobs SET stage = ?, owner = ? WHERE id = ? AND stage = ?",
    save: "INSERT INTO jobs (id, stage, owner, amount) VALUES (?, ?, ?, ?) \
           ON DUPLICATE KEY UPDATE stage = VALUES(stage), owner = VALUES(owner), amount = VALUES(amount)",
    append: "INSERT INTO events (id, at, job, note) VALUES (?, ?, ?, ?)",
    move_ticket: "UPDATE tickets SET stage = ?, owner = ?, version = version + 1 WHERE id = ? AND stage = ?",
    record: "INSERT INTO tickets_sixfold_feed (kind, at, f_id, f_stage, f_owner, f_team, f_version, from_state) \
             VALUES ('transitioned', ?, ?, ?, ?, ?, ?, ?)",
    page: "SELECT id, stage, owner, team, version FROM tickets WHERE team = ? ORDER BY id LIMIT 20",
    add: "UPDATE accounts SET balance = balance + ? WHERE id = ?",
};

pub fn job((id, stage, owner, amount): (i64, String, String, i64)) -> Job {
    Job { id, stage: Stage::named(&stage), owner, amount }
}

fn ticket((id, stage, owner, team, version): (i64, String, String, i64, i64)) -> Ticket {
    Ticket { id, stage: Stage::named(&stage), owner, team, version }
}

struct Sqlx<DB: sqlx::Database> {
    readers: Pool<DB>,
    writers: Pool<DB>,
}

/// It takes the pools out of SeaORM's connections, so both peers' are set up alike.
pub async fn connect(site: &Site, pool: u32) -> Result<Arc<dyn Peer>> {
    let SeaOrm { readers, writers } = SeaOrm::connect(site, pool).await?;
    macro_rules! with {
        ($pool:ident) => {
            Arc::new(Sqlx { readers: readers.$pool().clone(), writers: writers.$pool().clone() })
        };
    }
    Ok(match site.backend {
        Backend::Postgres => with!(get_postgres_connection_pool),
        Backend::Sqlite => with!(get_sqlite_connection_pool),
        Backend::Mariadb => with!(get_mysql_connection_pool),
    })
}

macro_rules! peer {
    ($database:ty, $sql:expr) => {
        impl Sqlx<$database> {
            async fn move_job(on: impl Executor<'_, Database = $database>, job: Job) -> Result<bool> {
                let query =
                    sqlx::query($sql.transition).bind(job.stage.as_str()).bind(job.owner).bind(job.id);
                Ok(query.bind(job.stage.other().as_str()).execute(on).await?.rows_affected() == 1)
            }

            async fn add_event(on: impl Executor<'_, Database = $database>, event: Event) -> Result<()> {
                let query = sqlx::query($sql.append).bind(event.id).bind(event.at).bind(event.job);
                Ok(query.bind(event.note).execute(on).await.map(drop)?)
            }
        }

        #[async_trait]
        impl Peer for Sqlx<$database> {
            async fn get(&self, id: i64) -> Result<Option<Job>> {
                Ok(sqlx::query_as($sql.get).bind(id).fetch_optional(&self.readers).await?.map(job))
            }

            async fn transition(&self, job: Job) -> Result<bool> {
                Self::move_job(&self.writers, job).await
            }

            async fn save(&self, job: Job) -> Result<()> {
                let query = sqlx::query($sql.save).bind(job.id).bind(job.stage.as_str()).bind(job.owner);
                Ok(query.bind(job.amount).execute(&self.writers).await.map(drop)?)
            }

            async fn append(&self, event: Event) -> Result<()> {
                Self::add_event(&self.writers, event).await
            }

            async fn recorded_transition(&self, ticket: Ticket) -> Result<bool> {
                let (from, to) = (ticket.stage.other().as_str(), ticket.stage.as_str());
                let mut tx = self.writers.begin().await?;
                let update = sqlx::query($sql.move_ticket).bind(to).bind(&ticket.owner).bind(ticket.id);
                if update.bind(from).execute(&mut *tx).await?.rows_affected() == 0 {
                    return Ok(false);
                }
                let record = sqlx::query($sql.record).bind(Utc::now().naive_utc()).bind(ticket.id).bind(to);
                let record = record.bind(&ticket.owner).bind(ticket.team).bind(ticket.version);
                record.bind(from).execute(&mut *tx).await?;
                Ok(tx.commit().await.map(|()| true)?)
            }

            async fn page(&self, team: i64) -> Result<Vec<Ticket>> {
                let rows = sqlx::query_as($sql.page).bind(team).fetch_all(&self.readers).await?;
                Ok(rows.into_iter().map(ticket).collect())
            }

            async fn transaction(&self, job: Job, event: Event) -> Result<bool> {
                let mut tx = self.writers.begin().await?;
                let moved = Self::move_job(&mut *tx, job).await?;
                Self::add_event(&mut *tx, event).await?;
                Ok(tx.commit().await.map(|()| moved)?)
            }

            /// In key order, so that two cannot deadlock.
            async fn transfer(&self, from: i64, to: i64) -> Result<bool> {
                let mut changes = [(from, -1_i64), (to, 1)];
                changes.sort_unstable();
                let mut tx = self.writers.begin().await?;
                let mut changed = 0;
                for (id, amount) in changes {
                    changed +=
                        sqlx::query($sql.add).bind(amount).bind(id).execute(&mut *tx).await?.rows_affected();
                }
                Ok(tx.commit().await.map(|()| changed == 2)?)
            }
        }
    };
}

peer!(Postgres, NUMBERED);
peer!(Sqlite, NUMBERED);
peer!(MySql, MYSQL);

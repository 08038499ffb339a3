//! The same work, written for each library as someone who knows it would write it.

mod diesel;
mod pipelined;
pub mod seaorm;
pub mod sixfold;
pub mod sqlx;

use std::sync::Arc;

use anyhow::{Result, bail};
use async_trait::async_trait;

use crate::entities::ticket::Ticket;
use crate::entities::{Event, Job};
use crate::site::{Backend, Site};

pub const SIXFOLD: &str = "sixfold";
pub const SQLX: &str = "sqlx";
/// The one peer that is not async.
pub const BLOCKING: &str = "blocking-diesel";

/// On SQLite every async peer has one connection to write, so that writers queue instead of
/// polling for the lock, and this many to read.
const SQLITE_READERS: u32 = 4;

pub const PAGE_ROWS: usize = 20;

#[async_trait]
pub trait Peer: Send + Sync {
    async fn get(&self, id: i64) -> Result<Option<Job>>;

    /// Moves the job to its stage from the other one, and sets its owner.
    async fn transition(&self, job: Job) -> Result<bool>;

    async fn save(&self, job: Job) -> Result<()>;

    async fn append(&self, event: Event) -> Result<()>;

    /// The same as a transition, for a row that has a version and a feed. It is given as it will then be.
    async fn recorded_transition(&self, _ticket: Ticket) -> Result<bool> {
        bail!("this peer is not measured on feeds")
    }

    /// A team's first tickets.
    async fn page(&self, _team: i64) -> Result<Vec<Ticket>> {
        bail!("this peer is not measured on pages")
    }

    async fn transaction(&self, _job: Job, _event: Event) -> Result<bool> {
        bail!("this peer is not measured on transactions")
    }

    /// The same two writes, in the quickest way that makes both or neither.
    async fn set(&self, job: Job, event: Event) -> Result<bool> {
        self.transaction(job, event).await
    }

    /// Moves 1 between two accounts.
    async fn transfer(&self, _from: i64, _to: i64) -> Result<bool> {
        bail!("this peer is not measured on transfers")
    }
}

pub async fn all(site: &Site, pool: u32) -> Result<Vec<(&'static str, Arc<dyn Peer>)>> {
    let mut peers: Vec<(_, Arc<dyn Peer>)> = vec![
        (SIXFOLD, Arc::new(sixfold::Sixfold::new(&site.store))),
        ("SeaORM", Arc::new(seaorm::SeaOrm::connect(site, pool).await?)),
        (SQLX, sqlx::connect(site, pool).await?),
        ("diesel-async", diesel::pooled(site, pool)?),
    ];
    match site.backend {
        Backend::Postgres => {
            peers.push(("tokio-postgres", Arc::new(pipelined::Pipelined::connect(&site.url, pool).await?)))
        }
        Backend::Sqlite => peers.push((BLOCKING, diesel::blocking(site)?)),
        Backend::Mariadb => {}
    }
    Ok(peers)
}

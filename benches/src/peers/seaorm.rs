use anyhow::Result;
use async_trait::async_trait;
use sea_orm::entity::prelude::*;
use sea_orm::sea_query::OnConflict;
use sea_orm::{ConnectOptions, Database};
use sqlx::sqlite::SqliteSynchronous;

use super::{Peer, SQLITE_READERS};
use crate::entities::{Event, Job, event, job};
use crate::site::{Backend, Site};

/// With no ping at checkout and no logging.
pub struct SeaOrm {
    pub readers: DatabaseConnection,
    pub writers: DatabaseConnection,
}

impl SeaOrm {
    pub async fn connect(site: &Site, pool: u32) -> Result<Self> {
        let connect = |size| {
            let mut options = ConnectOptions::new(&site.url);
            options.max_connections(size).test_before_acquire(false).sqlx_logging(false);
            options.map_sqlx_sqlite_opts(|options| {
                options.synchronous(SqliteSynchronous::Full).pragma("wal_autocheckpoint", "4000")
            });
            Database::connect(options)
        };
        Ok(match site.backend {
            Backend::Sqlite => Self { readers: connect(SQLITE_READERS).await?, writers: connect(1).await? },
            _ => connect(pool).await.map(|pool| Self { readers: pool.clone(), writers: pool })?,
        })
    }
}

fn replace() -> OnConflict {
    OnConflict::column(job::Column::Id)
        .update_columns([job::Column::Stage, job::Column::Owner, job::Column::Amount])
        .clone()
}

async fn transition(on: &impl ConnectionTrait, job: Job) -> Result<bool> {
    let update = job::Entity::update_many()
        .col_expr(job::Column::Stage, job.stage.into())
        .col_expr(job::Column::Owner, job.owner.into())
        .filter(job::Column::Id.eq(job.id))
        .filter(job::Column::Stage.eq(job.stage.other()));
    Ok(update.exec(on).await?.rows_affected == 1)
}

async fn append(on: &impl ConnectionTrait, event: Event) -> Result<()> {
    Ok(event::Entity::insert(event::ActiveModel::from(event)).exec_without_returning(on).await.map(drop)?)
}

#[async_trait]
impl Peer for SeaOrm {
    async fn get(&self, id: i64) -> Result<Option<Job>> {
        Ok(job::Entity::find_by_id(id).one(&self.readers).await?)
    }

    async fn transition(&self, job: Job) -> Result<bool> {
        transition(&self.writers, job).await
    }

    async fn save(&self, job: Job) -> Result<()> {
        let insert = job::Entity::insert(job::ActiveModel::from(job)).on_conflict(replace());
        Ok(insert.exec_without_returning(&self.writers).await.map(drop)?)
    }

    async fn append(&self, event: Event) -> Result<()> {
        append(&self.writers, event).await
    }
}

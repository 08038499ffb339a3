//! A queue of jobs and three worker processes, one of which is killed with jobs in hand. Their
//! leases expire, the others take them over, and every job is finished once.
//!
//! `cargo run --example job_queue [URL]`. It needs a database with no `queued_jobs` table.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

const JOBS: i64 = 60;
const LEASE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Stage {
    #[state(initial, to(Running))]
    Queued,
    #[state(to(Done))]
    Running,
    Done,
}

#[sea_orm::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "queued_jobs")]
#[repository(name = Job, stateful, filtered_query, leases, feed, index(stage, queued_at))]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(state, filter)]
    pub stage: Stage,
    #[repository(created, sort)]
    pub queued_at: Option<DateTimeUtc>,
    #[repository(update)]
    pub worker: Option<String>,
    #[repository(update)]
    pub square: Option<i64>,
}

impl ActiveModelBehavior for ActiveModel {}

/// Takes jobs, oldest first, until none is left. The worker named `stuck` takes some and never finishes them.
async fn work(jobs: Repo<Job>, name: &str) -> Result<()> {
    while jobs.count(&JobFilter::new().stage(not(Stage::Done))).await? > 0 {
        let oldest = JobFilter::new().sort_by_queued_at(Direction::Asc);
        let mine = JobUpdate::new().worker(name);
        let leases = jobs.claim_leased(&oldest, Stage::Queued, Stage::Running, mine, 4, LEASE).await?;
        if leases.is_empty() || name == "stuck" {
            tokio::time::sleep(if leases.is_empty() { LEASE / 10 } else { Duration::from_mins(1) }).await;
        }
        for Lease { entity: job, token, .. } in leases {
            let result = JobUpdate::new().square(job.id * job.id);
            match jobs.transition_leased(&job.id, token, Stage::Running, Stage::Done, result).await {
                // We were too slow, and the job is another worker's now.
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                finished => finished?,
            }
        }
    }
    Ok(())
}

/// A process that ends with this value.
struct Worker(Child);

impl Worker {
    fn start(url: &str, name: &str) -> Result<Self> {
        Ok(Self(Command::new(std::env::current_exe()?).args([url, name]).stdin(Stdio::null()).spawn()?))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

async fn supervise(store: Store, url: &str) -> Result<()> {
    store.setup(&Tables::new().with::<Job>()).await?;
    let jobs = store.repo::<Job>();
    ensure!(
        jobs.count(&JobFilter::new()).await? == 0,
        "`queued_jobs` has rows already; give an empty database"
    );
    let queued =
        (1..=JOBS).map(|id| Job { id, stage: Stage::Queued, queued_at: None, worker: None, square: None });
    jobs.save_many(&queued.collect::<Vec<_>>()).await?;

    let (mut stuck, mut others) = (Some(Worker::start(url, "stuck")?), Vec::new());
    let (mut changes, mut finished) = (jobs.follow(Position::START), 0);
    while finished < JOBS
        && let Some(change) = changes.try_next().await?
    {
        let (id, worker) = (change.value.id, change.value.worker.as_deref().unwrap_or_default());
        match change.transition() {
            Some((Stage::Queued, _)) if others.is_empty() => {
                others = vec![Worker::start(url, "first")?, Worker::start(url, "second")?];
            }
            Some((Stage::Running, Stage::Running)) => {
                println!("job {id} was taken over by the {worker} worker")
            }
            Some((_, Stage::Done)) => {
                finished += 1;
                stuck.take().inspect(|stuck| println!("killing the stuck worker, process {}", stuck.0.id()));
            }
            _ => {}
        }
    }
    let sum = jobs.sum(&JobFilter::new().stage(Stage::Done), Job::SQUARE).await?;
    println!("{finished} jobs finished, and their squares add up to {sum}");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (mut arguments, folder) = (std::env::args().skip(1), tempfile::tempdir);
    let (url, _scratch) = match arguments.next() {
        Some(url) => (url, None),
        None => folder().map(|folder| (folder.path().join("jobs.db").display().to_string(), Some(folder)))?,
    };
    let store = Store::open(&url).await?;
    match arguments.next() {
        Some(name) => work(store.repo(), &name).await,
        None => supervise(store, &url).await,
    }
}

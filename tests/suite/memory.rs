//! Peak memory does not grow with the job. Each job runs in a process that does nothing else.

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use sea_orm::entity::prelude::*;
use serde::{Deserialize, Serialize};
use sixfold::prelude::*;
use sixfold_conformance::{Database, Test, register};

use crate::Outcome;
use crate::bounds::{Article, ArticleFilter, ArticleUpdate, article, fill_items};
use crate::entities::*;
use crate::support::*;
use sample::{Sample, SampleFilter, SampleUpdate};

/// As `on_each_database`, where there is a `/proc` to ask.
macro_rules! on_linux {
    ($($test:ident),* $(,)?) => {$(
        register!({
            let tests = sixfold_conformance::on_each_database(&crate::name(module_path!(), stringify!($test)), $test);
            tests.into_iter().map(|test| test.only_if(cfg!(target_os = "linux"))).collect()
        });
    )*};
}

on_linux!(
    huge_rows_are_held_a_few_at_a_time,
    a_value_that_is_set_by_filter_is_not_held_for_each_match,
    the_matches_of_a_write_by_filter_are_not_all_held,
    a_sum_of_floats_does_not_hold_them,
    fifty_thousand_callers_take_under_300_mib,
);
register!(std::env::var(ORDER).into_iter().map(|order| Test::new(CHILD, || child(order))).collect());

entity!(sample, "samples", Sample, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(update)]
    pub level: f64,
    #[repository(version)]
    pub version: i32,
});

/// The variable that has a child's job and its database's URL.
const ORDER: &str = "SIXFOLD_MEMORY_JOB";
const CHILD: &str = "memory::in_a_process_of_its_own";

/// Enough small rows come first to make pages as long as they get.
const SMALL_ROWS: i64 = 1100;
const HUGE_ROWS: i64 = 128;
const HUGE_BYTES: usize = 512 << 10;
const MATCHES: u32 = 1200;
const VALUE_BYTES: usize = 20_000;
const MANY_MATCHES: u32 = 40_000;
const FLOATS: u32 = 120_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Job {
    Stream,
    StreamHugeRowsFirst,
    Follow,
    SharedGets,
    SharedUpdates,
    DeleteHugeRows,
    SetOnPlainRows,
    SetOnFedRows,
    UpdateManyRows,
    SumFloats,
    ManyCallers,
}

impl Job {
    async fn run(self, store: &Store) -> Outcome {
        let (articles, all) = (store.repo::<Article>(), ArticleFilter::new());
        let huge_rows = SMALL_ROWS..SMALL_ROWS + HUGE_ROWS;
        let add_bytes = async |sum: usize, article: Article| Ok(sum + article.body.len());
        let all_bytes = HUGE_ROWS as usize * HUGE_BYTES;
        match self {
            Self::Stream => assert_eq!(articles.stream(&all).try_fold(0, add_bytes).await?, all_bytes),
            Self::StreamHugeRowsFirst => {
                let backwards = articles.stream(&all.sort_by_id(Direction::Desc));
                assert_eq!(backwards.try_fold(0, add_bytes).await?, all_bytes);
            }
            Self::Follow => {
                let changes = articles.follow(Position::START).take(huge_rows.end as usize);
                assert_eq!(changes.map_ok(|change| change.value).try_fold(0, add_bytes).await?, all_bytes);
            }
            Self::SharedGets => {
                let get = async |id| articles.get(&id).await.map(|found| found.map_or(0, |it| it.body.len()));
                assert_eq!(try_join_all(huge_rows.map(get)).await?.into_iter().sum::<usize>(), all_bytes);
            }
            Self::SharedUpdates => {
                let update = async |id| articles.update(&id, ArticleUpdate::new().views(1)).await;
                assert_eq!(try_join_all(huge_rows.map(update)).await?, [true; HUGE_ROWS as usize]);
            }
            Self::DeleteHugeRows => assert_eq!(articles.delete_where(&all).await?, huge_rows.end as u64),
            Self::SetOnPlainRows => {
                let update = ItemUpdate::new().note("x".repeat(VALUE_BYTES));
                assert_eq!(
                    store.repo::<Item>().update_where(&ItemFilter::new(), update).await?,
                    u64::from(MATCHES)
                );
            }
            Self::SetOnFedRows => {
                let update = ArticleUpdate::new().body("x".repeat(VALUE_BYTES));
                assert_eq!(articles.update_where(&all, update).await?, u64::from(MATCHES));
            }
            Self::UpdateManyRows => {
                let (samples, update) = (store.repo::<Sample>(), SampleUpdate::new().level(1.0));
                assert_eq!(
                    samples.update_where(&SampleFilter::new(), update).await?,
                    u64::from(MANY_MATCHES)
                );
            }
            Self::SumFloats => {
                let sum = store.repo::<Sample>().sum(&SampleFilter::new(), Sample::LEVEL).await?;
                assert_eq!(sum, f64::from(FLOATS).powi(2) / 2.0);
            }
            Self::ManyCallers => many_callers(store).await?,
        }
        Ok(())
    }
}

async fn many_callers(store: &Store) -> Outcome {
    let caller = |n: u128| {
        let approvals = store.repo::<Approval>();
        started(async move {
            let approval = pending(n);
            match n % 4 {
                0 => approvals.save(&approval).await.map(drop),
                _ => approvals.get(&approval.id).await.map(drop),
            }
        })
    };
    // Every call is made before any is given the task that takes its answer.
    let calls: Vec<_> = (0..50_000).map(caller).collect();
    let tasks: Vec<_> = calls.into_iter().map(tokio::spawn).collect();
    for task in tasks {
        task.await??;
    }
    Ok(())
}

/// The most memory that this process has had, in KiB, apart from its code.
fn peak() -> anyhow::Result<i64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let field = |name| status.split_once(name)?.1.split_whitespace().next()?.parse::<i64>().ok();
    Ok(field("VmHWM:").context("no peak")? - field("RssFile:").unwrap_or(0))
}

async fn child(order: String) -> Outcome {
    let (job, url): (Job, String) = serde_json::from_str(&order)?;
    let store = store_at(&url, patient).await?;
    store.health().await?;
    let before = peak()?;
    job.run(&store).await?;
    println!("growth: {}", (peak()? - before) / 1024);
    Ok(())
}

/// Runs the jobs in turn, and fails if any raises its process's peak by more than so many MiB.
async fn assert_growth(database: &Database, jobs: &[Job], most: i64) -> Outcome {
    let mut over = Vec::new();
    for job in jobs {
        let mut command = tokio::process::Command::new(std::env::current_exe()?);
        command.args(["--exact", CHILD]).env(ORDER, serde_json::to_string(&(job, database.url()))?);
        let output = command.kill_on_drop(true).output().await?;
        let said = String::from_utf8([output.stdout, output.stderr].concat())?;
        ensure!(output.status.success(), "{job:?}: {said}");
        let growth = said.split_once("growth:").and_then(|(_, rest)| rest.split_whitespace().next());
        let growth: i64 = growth.context("the child did not say")?.parse()?;
        if growth > most {
            over.push(format!("{job:?} took {growth} MiB"));
        }
    }
    ensure!(over.is_empty(), "{}, where {most} should do", over.join(", "));
    Ok(())
}

async fn huge_rows_are_held_a_few_at_a_time(database: Database) -> Outcome {
    let articles = with_tables(&database, &of::<Article>(), patient).await?.repo::<Article>();
    let row = |id| article(id, if id < SMALL_ROWS { 0 } else { HUGE_BYTES });
    articles.save_many(&(0..SMALL_ROWS + HUGE_ROWS).map(row).collect::<Vec<_>>()).await?;
    let jobs = [
        Job::Stream,
        Job::StreamHugeRowsFirst,
        Job::Follow,
        Job::SharedGets,
        Job::SharedUpdates,
        Job::DeleteHugeRows,
    ];
    // 4 MiB of rows is held several times over: as it arrives, as values, and as it is sent on.
    assert_growth(&database, &jobs, 48).await
}

async fn a_value_that_is_set_by_filter_is_not_held_for_each_match(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>().with::<Article>(), patient).await?;
    fill_items(&store, MATCHES).await?;
    let fill = format!(
        "INSERT INTO articles (id, body, views, version) SELECT n, '', 0, 1 FROM {}",
        numbers(MATCHES)
    );
    execute(&store.connection(), &fill).await?;
    assert_growth(&database, &[Job::SetOnPlainRows, Job::SetOnFedRows], 48).await
}

/// Their levels are 0.5, 1.5 and so on.
async fn fill_samples(database: &Database, count: u32) -> Outcome {
    let store = with_tables(database, &of::<Sample>(), patient).await?;
    let fill =
        format!("INSERT INTO samples (id, level, version) SELECT n, n + 0.5, 1 FROM {}", numbers(count));
    Ok(execute(&store.connection(), &fill).await?)
}

async fn the_matches_of_a_write_by_filter_are_not_all_held(database: Database) -> Outcome {
    fill_samples(&database, MANY_MATCHES).await?;
    assert_growth(&database, &[Job::UpdateManyRows], 20).await
}

async fn a_sum_of_floats_does_not_hold_them(database: Database) -> Outcome {
    fill_samples(&database, FLOATS).await?;
    assert_growth(&database, &[Job::SumFloats], 12).await
}

async fn fifty_thousand_callers_take_under_300_mib(database: Database) -> Outcome {
    with_tables(&database, &of::<Approval>(), patient).await?;
    assert_growth(&database, &[Job::ManyCallers], 300).await
}

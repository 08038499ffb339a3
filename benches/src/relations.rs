//! A list page: the newest stories with a tag, and their number.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use chrono::{DateTime, TimeDelta, Utc};
use sea_orm::DatabaseConnection;
use sixfold::matchers::among;
use sixfold::prelude::*;

use crate::entities::story::{Story, StoryFilter};
use crate::entities::story_tag::{StoryTag, StoryTagFilter};
use crate::peers::seaorm::SeaOrm;
use crate::report::{Lines, times, two_digits};
use crate::site::{Backend, Site};

const STORIES: i64 = 50_000;
/// Two stories in five have it.
const TAG: &str = "rust";
const PAGE: u64 = 20;
/// PostgreSQL settles on a plan at a statement's sixth run.
const WARM_UP: usize = 8;

pub async fn measure(site: &Site, rounds: usize) -> Result<Lines> {
    fill(site).await?;
    let (stories, pool) = (site.store.repo::<Story>(), SeaOrm::connect(site, 10).await?.readers);
    let newest = StoryFilter::new().sort_by_created_at(Direction::Desc);
    let tagged = newest.clone().id(among(StoryTag::STORY_ID, StoryTagFilter::new().tag(TAG)));

    let counted = async || {
        let (page, total) = stories.query_counted(&tagged, Page::first(PAGE)).await?;
        anyhow::Ok((page.into_vec(), total))
    };
    let answer = counted().await?;
    ensure!(
        answer.1 == 20_000 && answer == by_hand(&pool, site.backend).await?,
        "the two sides' pages differ"
    );
    let [ours, theirs] = times(rounds, async |peer| match peer {
        0 => milliseconds(&counted).await,
        _ => milliseconds(async || by_hand(&pool, site.backend).await).await,
    })
    .await?;
    eprintln!("a tag's page and total: sixfold {ours:.1} ms, sqlx {theirs:.1} ms");

    let mut ratios = Vec::new();
    for (filter, middle) in [(&newest, 25_000), (&tagged, 10_000)] {
        let middle = stories.query(filter, Page::new(PAGE, middle)).await?;
        let pages = [
            Page::before(middle.previous_cursor().context("no previous page")?.clone(), PAGE),
            Page::after(middle.next_cursor().context("no next page")?.clone(), PAGE),
        ];
        let turn = async |way: usize| {
            milliseconds(async || Ok(stories.query(filter, pages[way].clone()).await?)).await
        };
        let [previous, next] = times(rounds, turn).await?;
        eprintln!("a previous page {previous:.2} ms, a next one {next:.2} ms");
        ratios.push(two_digits(next / previous));
    }
    Ok(vec![
        ("A page of 20 with its total, for a tag on 20,000 of 50,000 rows".into(), two_digits(theirs / ours)),
        ("Previous pages over next ones: of all rows / of that tag".into(), ratios.join(" / ")),
    ])
}

async fn fill(site: &Site) -> Result<()> {
    let story = |id| Story {
        id,
        title: format!("Story {id}"),
        body: "word ".repeat(60),
        created_at: DateTime::UNIX_EPOCH + TimeDelta::seconds(1_900_000_000 + id),
    };
    site.store.repo::<Story>().save_many(&(1..=STORIES).map(story).collect::<Vec<_>>()).await?;
    let tags = |story_id: i64| {
        let first = if story_id % 5 < 2 { TAG.to_owned() } else { format!("topic {}", story_id % 100) };
        [first, format!("detail {}", story_id % 997)].map(|tag| StoryTag { story_id, tag })
    };
    site.store.repo::<StoryTag>().save_many(&(1..=STORIES).flat_map(tags).collect::<Vec<_>>()).await?;
    site.analyze("stories").await?;
    site.analyze("story_tags").await
}

/// The mean time of a call, one after another.
async fn milliseconds<T>(call: impl AsyncFn() -> Result<T>) -> Result<f64> {
    for _ in 0..WARM_UP {
        call().await?;
    }
    let (started, mut calls) = (Instant::now(), 0);
    while started.elapsed() < Duration::from_millis(600) {
        call().await?;
        calls += 1;
    }
    Ok(started.elapsed().as_secs_f64() * 1e3 / f64::from(calls))
}

async fn by_hand(pool: &DatabaseConnection, backend: Backend) -> Result<(Vec<Story>, u64)> {
    macro_rules! on {
        ($pool:expr, $tag:literal) => {{
            let page = concat!(
                "SELECT id, title, body, created_at FROM stories WHERE id IN (SELECT story_id FROM story_tags WHERE tag = ",
                $tag,
                ") ORDER BY created_at DESC, id LIMIT 20"
            );
            let count = concat!("SELECT count(*) FROM stories WHERE id IN (SELECT story_id FROM story_tags WHERE tag = ", $tag, ")");
            let rows: Vec<(i64, String, String, DateTime<Utc>)> = sqlx::query_as(page).bind(TAG).fetch_all($pool).await?;
            let total: i64 = sqlx::query_scalar(count).bind(TAG).fetch_one($pool).await?;
            (rows, total)
        }};
    }
    let (rows, total) = match backend {
        Backend::Postgres => on!(pool.get_postgres_connection_pool(), "$1"),
        Backend::Sqlite => on!(pool.get_sqlite_connection_pool(), "?"),
        Backend::Mariadb => on!(pool.get_mysql_connection_pool(), "?"),
    };
    let story = |(id, title, body, created_at)| Story { id, title, body, created_at };
    Ok((rows.into_iter().map(story).collect(), total.cast_unsigned()))
}

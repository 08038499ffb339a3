//! Bulk calls, and whether cost grows faster than the job.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use chrono::Utc;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use sixfold::prelude::*;

use crate::entities::article::Article;
use crate::entities::ranked::{Ranked, RankedFilter};
use crate::entities::{Job, job::JobFilter};
use crate::report::{Lines, times};
use crate::site::Site;

const HISTORY: usize = 20_000;

pub async fn timed<T, E: Into<anyhow::Error>>(work: impl Future<Output = Result<T, E>>) -> Result<f64> {
    let started = Instant::now();
    work.await.map_err(Into::into)?;
    Ok(started.elapsed().as_secs_f64() * 1e3)
}

pub fn ratio([base, grown]: [f64; 2]) -> String {
    let places = if base < 10.0 { 2 } else { 0 };
    format!("{:.1}× ({grown:.places$} / {base:.places$} ms)", grown / base)
}

pub async fn measure(site: &Site, rows: i64) -> Result<Lines> {
    let child =
        std::process::Command::new(std::env::current_exe()?).args(["--stream", &site.url]).output()?;
    let streamed = String::from_utf8(child.stdout)?;
    let memory = streamed.trim().strip_prefix(&format!("{rows} ")).context("the stream lost rows")?;
    let mut lines = vec![(format!("Peak memory, streaming {rows} rows"), memory.to_owned())];
    lines.extend(cursors(site, rows).await?);
    lines.extend(histories(site).await?);
    Ok(lines)
}

pub async fn stream_and_print_memory(url: &str) -> Result<()> {
    let jobs = Store::open(url).await?.repo::<Job>().stream(&JobFilter::new());
    let rows = jobs.try_fold(0, async |rows, _| Ok(rows + 1)).await?;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    println!("{rows} {}", peak.map_or("unknown".into(), |kib| format!("{:.0} MB", kib * 1.024e-3)));
    Ok(())
}

async fn cursors(site: &Site, rows: i64) -> Result<Lines> {
    let ranked = site.store.repo::<Ranked>();
    ranked.save_many(&(0..rows).map(|id| Ranked { id, rank: (id % 5) as i32 }).collect::<Vec<_>>()).await?;
    site.analyze("ranked").await?;
    let mut lines = Vec::new();
    for (order, filter) in [
        ("key", RankedFilter::new()),
        ("a field with five values", RankedFilter::new().sort_by_rank(Direction::Desc)),
    ] {
        let near_end = ranked.query(&filter, Page::new(1, rows.cast_unsigned() - 101)).await?;
        let pages =
            [Page::default(), Page::after(near_end.next_cursor().context("rows follow")?.clone(), 100)];
        ensure!(ranked.query(&filter, pages[1].clone()).await?.len() == 100, "the last page is short");
        let taken = times(101, async |n| timed(ranked.query(&filter, pages[n].clone())).await).await?;
        lines.push((format!("Last cursor page against the first, by {order}"), ratio(taken)));
    }
    Ok(lines)
}

async fn histories(site: &Site) -> Result<Lines> {
    let articles = site.store.repo::<Article>();
    let publish =
        |id: usize| articles.append_op(Op::publish(Article { id: id as i64, text: "some words".into() }));
    try_join_all((0..300).map(publish)).await?;
    let early = Utc::now();
    try_join_all((0..300).map(publish)).await?;
    let snapshot =
        async || times::<1>(51, async |_| timed(articles.snapshot_at(early, Page::default())).await).await;
    let [short] = snapshot().await?;
    for _ in 0..HISTORY / 500 {
        try_join_all((0..500).map(|_| publish(1))).await?;
    }
    let [long] = snapshot().await?;
    let get = times(101, async |id| timed(articles.get(&(id as i64))).await).await?;
    let append = times(101, async |id| timed(publish(id)).await).await?;
    Ok(vec![
        (format!("`get` of an id with {HISTORY} versions against a new one"), ratio(get)),
        ("`append_op`, likewise".into(), ratio(append)),
        ("An early `snapshot_at` page, after those versions against before".into(), ratio([short, long])),
    ])
}

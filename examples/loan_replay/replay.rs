//! Applying the log, many applications at a time and each one's events in order.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use chrono::Utc;
use sixfold::prelude::*;
use tokio::sync::mpsc;

use crate::entities::{Application, ApplicationUpdate, Event, EventFilter, History, Progress, Staff};
use crate::log::{Change, Log};

/// Applies one event to every table, or to none. False if it had been applied before.
///
/// The event goes in first. Its key lets only one set through, in whichever process or run.
async fn apply(store: &Store, Change { from, event, .. }: &Change) -> Result<bool> {
    let Event { application: id, step, stage, at, by, amount } = event.clone();
    let set = store.atomic().append(event).save(&Staff { id: by.clone() });
    let set = match *from {
        Some(from) => {
            set.transition_if::<Application>(&id, from, stage, ApplicationUpdate::new().amount(amount))
        }
        None => set.create_if_absent(&Application { id: id.clone(), stage, amount }),
    };
    let publish = Op::publish(History { application: id.clone(), stage });
    match set.append_op(publish.at(at).by(by.as_str()).expecting(u64::from(step) - 1)).commit().await {
        Ok(true) => Ok(true),
        Ok(false) => bail!("application {id} is not in the state that the log says"),
        Err(error) if error.kind() == ErrorKind::Duplicate => {
            let stored = store.repo::<Event>().first(&EventFilter::new().application(&id).step(step)).await?;
            ensure!(
                stored.as_ref() == Some(event),
                "the database has another log's event {step} for application {id}"
            );
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

#[derive(Default)]
struct Tally {
    applied: AtomicU64,
    skipped: AtomicU64,
}

impl Tally {
    fn print(&self, started: Instant) {
        let (applied, skipped) = (self.applied.load(Relaxed), self.skipped.load(Relaxed));
        let rate = (applied + skipped) as f64 / started.elapsed().as_secs_f64();
        eprintln!("{applied} events applied, {skipped} already there, {rate:.0} a second");
    }
}

async fn work(store: Store, mut changes: mpsc::Receiver<Change>, tally: Arc<Tally>) -> Result<()> {
    while let Some(change) = changes.recv().await {
        let fresh = apply(&store, &change).await.with_context(|| format!("line {}", change.line))?;
        if fresh { &tally.applied } else { &tally.skipped }.fetch_add(1, Relaxed);
    }
    Ok(())
}

/// Gives each application's events to one worker. It stops at a bad line, or when a worker has failed.
fn deal(mut log: Log, workers: &[mpsc::Sender<Change>]) -> Result<()> {
    let hasher = RandomState::new();
    while let Some(change) = log.next_change()? {
        let worker = hasher.hash_one(&change.event.application) as usize % workers.len();
        if workers[worker].blocking_send(change).is_err() {
            break;
        }
    }
    Ok(())
}

pub async fn replay(store: &Store, log: Log, workers: usize) -> Result<()> {
    let progress = store.repo::<Progress>();
    if let Some(Progress { started_at, finished_at: None, .. }) = progress.get().await? {
        eprintln!("the replay that began at {started_at} has not finished; going on with it");
    }
    let record = progress.upsert(&Progress { id: 0, started_at: Utc::now(), finished_at: None }).await?;

    let (tally, started) = (Arc::new(Tally::default()), Instant::now());
    let start = |_| {
        let (queue, changes) = mpsc::channel(16);
        (queue, tokio::spawn(work(store.clone(), changes, tally.clone())))
    };
    let (queues, workers): (Vec<_>, Vec<_>) = (0..workers).map(start).unzip();
    let mut dealer = tokio::task::spawn_blocking(move || deal(log, &queues));
    let dealt = loop {
        match tokio::time::timeout(Duration::from_secs(2), &mut dealer).await {
            Ok(dealt) => break dealt?,
            Err(_) => tally.print(started),
        }
    };
    // The workers finish what they were dealt, so every line before a bad one is applied.
    let worked = futures_util::future::try_join_all(workers).await?;
    tally.print(started);
    worked.into_iter().chain([dealt]).collect::<Result<()>>()?;

    progress.upsert(&Progress { finished_at: Some(Utc::now()), ..record }).await?;
    Ok(())
}

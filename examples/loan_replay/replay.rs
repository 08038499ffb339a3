//! Applying the log, many applications at a time and each one's events in order.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use chrono::Utc;
use sixfold::prelude::*;
use tokio::sync::mpsc;

use crate::entities::{Application, ApplicationUpdate, Event, EventFilter, History, Progress, Staff};
use crate::log::{Change, Log};

/// Applies one event to every table, or to none. False if it had been applied before.
///
/// The event goes in first. Its key lets only one transaction through, in whichever process or run.
async fn apply(store: &Store, Change { from, event, .. }: &Change) -> Result<bool> {
    let Event { application: id, step, stage, at, by, amount } = event.clone();
    let (id, by) = (&id, &by);
    let applied = store.transaction(|tx| async move {
        tx.repo::<Event>().append(event).await?;
        tx.repo::<Staff>().create_if_absent(&Staff { id: by.clone() }).await?;
        let applications = tx.repo::<Application>();
        let moved = match *from {
            Some(from) => {
                applications.transition_if(id, from, stage, ApplicationUpdate::new().amount(amount)).await?
            }
            None => applications.create_if_absent(&Application { id: id.clone(), stage, amount }).await?,
        };
        ensure!(moved, "application {id} is not in the state that the log says");
        let publish = Op::publish(History { application: id.clone(), stage });
        tx.repo::<History>().append_op(publish.at(at).by(by.as_str()).expecting(u64::from(step) - 1)).await?;
        Ok(())
    });
    match applied.await {
        Err(error) if error.downcast_ref().map(sixfold::Error::kind) == Some(ErrorKind::Duplicate) => {
            let stored = store.repo::<Event>().first(&EventFilter::new().application(id).step(step)).await?;
            ensure!(
                stored.as_ref() == Some(event),
                "the database has another log's event {step} for application {id}"
            );
            Ok(false)
        }
        other => other.map(|()| true),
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

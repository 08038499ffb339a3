//! Writers and a follower at work on one database, while something is done to them or to it.

use std::collections::{BTreeSet, HashMap};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures_util::future::try_join_all;
use sixfold::prelude::*;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

use crate::check::{Breaches, HUNG_SECONDS, check};
use crate::client::{CALLERS, Flaw};
use crate::entities::*;
use crate::record::Record;

const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until something holds.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.with_context(|| format!("gave up waiting until {what}"))
}

pub struct Client {
    process: Child,
    record: Arc<Mutex<Record>>,
    reading: JoinHandle<()>,
}

impl Client {
    fn start(arguments: &[&str]) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (mut lines, record) =
            (BufReader::new(process.stdout.take().unwrap()).lines(), Arc::<Mutex<Record>>::default());
        let kept = record.clone();
        let reading = tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                kept.lock().unwrap().add(serde_json::from_str(&line).unwrap());
            }
        });
        Ok(Self { process, record, reading })
    }

    pub fn id(&self) -> String {
        self.process.id().unwrap_or_default().to_string()
    }

    pub fn count(&self, of: fn(&Record) -> usize) -> usize {
        of(&self.record.lock().unwrap())
    }

    pub async fn use_up_pool(&mut self) -> Result<()> {
        Ok(self.process.stdin.as_mut().context("it has ended")?.write_all(b"\n").await?)
    }

    async fn finish(&mut self) -> Result<()> {
        self.process.stdin.take();
        let ended = tokio::time::timeout(Duration::from_secs_f64(HUNG_SECONDS), self.process.wait()).await;
        ensure!(ended.context("a call hung")??.success(), "a client failed");
        Ok(())
    }
}

pub fn acknowledged(writers: &[Client]) -> usize {
    writers.iter().map(|writer| writer.count(|record| record.acknowledged)).sum()
}

/// Waits until each of these writers has had many more calls acknowledged.
pub async fn progress(writers: &[Client]) -> Result<()> {
    until_more("every writer makes progress", writers, |record| record.acknowledged, 60).await
}

/// Waits until each of these writers has had more calls fail than it can have under way.
pub async fn failures(writers: &[Client]) -> Result<()> {
    until_more("new calls fail", writers, |record| record.refused + record.unknown, CALLERS + 1).await
}

async fn until_more(what: &str, writers: &[Client], of: fn(&Record) -> usize, more: usize) -> Result<()> {
    let counts = || writers.iter().map(|writer| writer.count(of));
    let before: Vec<usize> = counts().collect();
    until(what, async || counts().zip(&before).all(|(now, then)| now >= then + more)).await
}

pub struct Trial {
    /// The first is the follower's too.
    urls: Vec<String>,
    pub writers: Vec<Client>,
    follower: Client,
    killed: Vec<Client>,
}

impl Trial {
    /// Sets the tables up from every address at once, and starts a writer on each.
    pub async fn start(urls: Vec<String>, flaw: Option<Flaw>) -> Result<Self> {
        let set_up = async |url: &String| {
            let store = Store::open(url).await?;
            store.setup(&tables()).await.map(|()| store)
        };
        let stores = try_join_all(urls.iter().map(set_up)).await?;
        let counters: Vec<_> = (0..COUNTERS).map(|id| Counter { id, total: 0 }).collect();
        stores[0].repo::<Counter>().save_many(&counters).await?;
        let accounts: Vec<_> = (0..ACCOUNTS).map(|id| Account { id, balance: OPENING_BALANCE }).collect();
        stores[0].repo::<Account>().save_many(&accounts).await?;
        try_join_all(stores.iter().map(Store::close)).await?;

        let flaw = flaw.and_then(|flaw| flaw.to_possible_value());
        let flaw = flaw.as_ref().map(|flaw| flaw.get_name());
        let writer =
            |url: &String| Client::start(&["write", url].into_iter().chain(flaw).collect::<Vec<_>>());
        let writers = urls.iter().map(writer).collect::<Result<_>>()?;
        let trial =
            Self { follower: Client::start(&["follow", &urls[0]])?, urls, writers, killed: Vec::new() };
        trial.progress().await.map(|()| trial)
    }

    /// Waits until every writer has had many more calls acknowledged.
    pub async fn progress(&self) -> Result<()> {
        progress(&self.writers).await
    }

    pub fn total(&self, of: fn(&Record) -> usize) -> usize {
        self.writers.iter().chain(&self.killed).map(|writer| writer.count(of)).sum()
    }

    /// Waits until the fault has been felt by some call.
    pub async fn failure(&self) -> Result<()> {
        until("a call fails", async || self.total(|record| record.refused + record.unknown) > 0).await
    }

    /// Kills a writer and the follower outright, and starts others in their places.
    pub async fn kill_clients(&mut self, writer: usize) -> Result<()> {
        self.writers[writer].process.kill().await?;
        self.follower.process.kill().await?;
        self.follower = Client::start(&["follow", &self.urls[0]])?;
        let fresh = Client::start(&["write", &self.urls[writer]])?;
        self.killed.push(std::mem::replace(&mut self.writers[writer], fresh));
        Ok(())
    }

    /// Once the fault is over: the same processes must recover, and then the record must hold.
    pub async fn end(mut self) -> Result<(String, Breaches)> {
        self.progress().await?;
        try_join_all(self.writers.iter_mut().map(Client::finish)).await?;
        let store = Store::open(&self.urls[0]).await?;
        let caught_up = async || {
            let (span, bookmark) =
                (store.repo::<Ticket>().feed_span().await, store.repo::<Bookmark>().get().await);
            matches!((span, bookmark), (Ok(span), Ok(Some(bookmark))) if bookmark.position == *span.end())
        };
        until("the follower catches up", caught_up).await?;
        self.follower.finish().await?;

        let mut calls = HashMap::new();
        for client in self.writers.iter_mut().chain(&mut self.killed) {
            (&mut client.reading).await?;
            calls.extend(client.record.lock().unwrap().calls.clone());
        }
        let doubtful = calls.values().filter(|call| call.is_in_doubt()).count();
        let slowest = calls.values().map(|call| call.seconds).fold(0.0, f64::max);
        let (acknowledged, refused) = (self.total(|it| it.acknowledged), self.total(|it| it.refused));
        let tally = format!(
            "{acknowledged} acknowledged, {refused} refused, {doubtful} in doubt, slowest {slowest:.1} s"
        );
        // Through every address, since nodes that were apart could have come to differ.
        let mut breaches = Breaches::default();
        for url in BTreeSet::from_iter(&self.urls) {
            breaches.0.extend(check(&Store::open(url).await?, &calls).await?.0);
        }
        Ok((tally, breaches))
    }

    /// As [`end`](Self::end), for a store that should be sound.
    pub async fn pass(self) -> Result<String> {
        let (tally, Breaches(breaches)) = self.end().await?;
        ensure!(breaches.is_empty(), "{breaches:#?}");
        Ok(tally)
    }
}

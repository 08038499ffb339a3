//! Callers in closed loops, and the record against which their results are checked.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chrono::{SubsecRound, Utc};
use futures_util::TryStreamExt;
use sixfold::prelude::*;

use crate::Arguments;
use crate::entities::account::Account;
use crate::entities::ticket::{Ticket, TicketFilter};
use crate::entities::{Event, Job, Stage, event::EventFilter, job::JobFilter};
use crate::peers::{PAGE_ROWS, Peer};
use crate::report::Cell;
use crate::site::Site;

const MOST_TICKETS: i64 = 51_200;
const TICKETS_IN_A_TEAM: i64 = 50;
const HOT_ACCOUNTS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Work {
    Get,
    TransitionIf,
    OneInTenLoses,
    /// A transition of an entity that has both.
    FeedAndVersion,
    Page,
    Save,
    Append,
    /// One transition and one append.
    Transaction,
    /// The same as an atomic set. Peers have only the transaction.
    Set,
    /// Between two of a few accounts, likewise.
    Transfer,
}

impl Work {
    pub fn label(self) -> &'static str {
        match self {
            Self::Get => "`get`",
            Self::TransitionIf => "`transition_if`",
            Self::OneInTenLoses => "The same, one in ten loses",
            Self::FeedAndVersion => "With `feed` and `version`",
            Self::Page => "A filtered page of 20",
            Self::Save => "`save`",
            Self::Append => "`append`",
            Self::Transaction => "A transaction of two writes",
            Self::Set => "A transition and an append, as a set",
            Self::Transfer => "Transfers among 100 accounts, as sets",
        }
    }
}

/// One peer's turn in one round.
#[derive(Clone, Copy)]
pub struct Sample {
    pub rate: f64,
    pub p50: f64,
    pub p99: f64,
}

/// What the tables must hold.
#[derive(Clone)]
pub struct Ledger {
    /// For each job, twice the number of writes to it, plus one while it is taken.
    jobs: Arc<[AtomicU32]>,
    /// For each ticket, the number of its transitions.
    tickets: Arc<[AtomicU32]>,
    events: Arc<AtomicI64>,
    balances: Arc<[AtomicI64]>,
}

pub fn job(id: i64, record: u32) -> Job {
    Job { id, stage: stage(record), owner: format!("worker {:06}", record / 2), amount: id * 7 }
}

fn ticket(id: i64, transitions: u32) -> Ticket {
    Ticket {
        id,
        stage: stage(transitions),
        owner: format!("worker {transitions:06}"),
        team: id / TICKETS_IN_A_TEAM,
        version: i64::from(transitions) + 1,
    }
}

fn stage(count: u32) -> Stage {
    if count % 2 == 1 { Stage::Taken } else { Stage::Open }
}

impl Ledger {
    pub async fn fill(site: &Site, rows: i64) -> Result<Self> {
        let jobs: Vec<Job> = (0..rows).map(|id| job(id, 0)).collect();
        site.store.repo().save_many(&jobs).await?;
        site.analyze("jobs").await?;
        let tickets: Vec<Ticket> =
            (0..rows.min(MOST_TICKETS)).map(|id| Ticket { version: 0, ..ticket(id, 0) }).collect();
        site.store.repo().save_many(&tickets).await?;
        site.analyze("tickets").await?;
        let accounts: Vec<Account> = (0..HOT_ACCOUNTS as i64).map(|id| Account { id, balance: 0 }).collect();
        site.store.repo().save_many(&accounts).await?;
        site.analyze("accounts").await?;
        let zeros = |count: usize| (0..count).map(|_| 0.into()).collect();
        Ok(Self {
            jobs: zeros(jobs.len()),
            tickets: zeros(tickets.len()),
            events: Arc::default(),
            balances: accounts.iter().map(|_| 0.into()).collect(),
        })
    }

    /// Has the peers take turns at some work, with each number of callers.
    pub async fn compare(
        &self,
        site: &Site,
        peers: &[(&'static str, Arc<dyn Peer>)],
        work: Work,
        callers: &[usize],
        arguments: &Arguments,
    ) -> Result<Vec<Cell>> {
        let span = Duration::from_millis(arguments.milliseconds);
        // Opens every connection and prepares its statements.
        for (_, peer) in peers {
            self.run(peer, work, 64, span).await?;
        }
        let mut cells = Vec::new();
        for &callers in callers {
            let mut samples = vec![Vec::new(); peers.len()];
            for round in 0..arguments.rounds {
                for turn in (0..peers.len()).map(|n| (n + round) % peers.len()) {
                    samples[turn].push(self.run(&peers[turn].1, work, callers, span).await?);
                }
            }
            let cell =
                Cell { work, callers, results: peers.iter().map(|(name, _)| *name).zip(samples).collect() };
            eprintln!("{}: {}", site.link.title(site.backend), cell.summary());
            cells.push(cell);
        }
        Ok(cells)
    }

    async fn run(&self, peer: &Arc<dyn Peer>, work: Work, callers: usize, span: Duration) -> Result<Sample> {
        let rows = if matches!(work, Work::FeedAndVersion | Work::Page) {
            self.tickets.len()
        } else {
            self.jobs.len()
        };
        let started = Instant::now();
        let caller = |number: usize| {
            let (ledger, peer) = (self.clone(), peer.clone());
            tokio::spawn(async move {
                let (mut waits, mut asked) = (Vec::new(), Instant::now());
                while asked < started + span {
                    // No two callers have a row in common, so each knows what its answer must be.
                    let id = fastrand::usize(..rows / callers) * callers + number;
                    ledger.call(peer.as_ref(), work, id).await?;
                    let answered = Instant::now();
                    waits.push((answered - std::mem::replace(&mut asked, answered)).as_secs_f64() * 1e3);
                }
                anyhow::Ok(waits)
            })
        };
        let callers = futures_util::future::try_join_all((0..callers).map(caller)).await?;
        let elapsed = started.elapsed().as_secs_f64();
        let mut waits = callers.into_iter().collect::<Result<Vec<_>>>()?.concat();
        waits.sort_by(f64::total_cmp);
        Ok(Sample {
            rate: waits.len() as f64 / elapsed,
            p50: waits[waits.len() / 2],
            p99: waits[waits.len() * 99 / 100],
        })
    }

    async fn call(&self, peer: &dyn Peer, work: Work, place: usize) -> Result<()> {
        let (id, record) = (place as i64, &self.jobs[place]);
        let written = |flip| {
            let next = (record.load(Relaxed) + 2) ^ flip;
            record.store(next, Relaxed);
            job(id, next)
        };
        let at = || Utc::now().naive_utc().trunc_subsecs(6);
        let event = || Event {
            id: self.events.fetch_add(1, Relaxed),
            at: at(),
            job: id,
            note: "something happened".into(),
        };
        let right = match work {
            Work::Get => peer.get(id).await? == Some(job(id, record.load(Relaxed))),
            // It finds the job in the state that it would have moved it to.
            Work::OneInTenLoses if fastrand::u8(..10) == 0 => {
                !peer.transition(job(id, record.load(Relaxed) + 2)).await?
            }
            Work::TransitionIf | Work::OneInTenLoses => peer.transition(written(1)).await?,
            Work::FeedAndVersion => {
                peer.recorded_transition(ticket(id, self.tickets[place].fetch_add(1, Relaxed) + 1)).await?
            }
            Work::Page => {
                let team = id / TICKETS_IN_A_TEAM;
                let ids = peer.page(team).await?.into_iter().map(|ticket| ticket.id);
                ids.eq((team * TICKETS_IN_A_TEAM..).take(PAGE_ROWS))
            }
            Work::Save => peer.save(written(0)).await.map(|()| true)?,
            Work::Append => peer.append(event()).await.map(|()| true)?,
            Work::Transaction => peer.transaction(written(1), event()).await?,
            Work::Set => peer.set(written(1), event()).await?,
            Work::Transfer => {
                let from = fastrand::usize(..HOT_ACCOUNTS);
                let to = (from + fastrand::usize(1..HOT_ACCOUNTS)) % HOT_ACCOUNTS;
                self.balances[from].fetch_sub(1, Relaxed);
                self.balances[to].fetch_add(1, Relaxed);
                peer.transfer(from as i64, to as i64).await?
            }
        };
        ensure!(right, "{} gave a wrong answer", work.label());
        Ok(())
    }

    /// Every write must be there.
    pub async fn check(&self, site: &Site) -> Result<()> {
        let (mut jobs, mut count) = (site.store.repo::<Job>().stream(&JobFilter::new()), 0);
        while let Some(stored) = jobs.try_next().await? {
            ensure!(stored == job(count as i64, self.jobs[count].load(Relaxed)), "job {count} is wrong");
            count += 1;
        }
        let events = site.store.repo::<Event>().count(&EventFilter::new()).await?;
        ensure!(
            count == self.jobs.len() && events == self.events.load(Relaxed).cast_unsigned(),
            "rows are missing"
        );

        let accounts = site.store.repo::<Account>().list_items(Page::first(HOT_ACCOUNTS as u64)).await?;
        let expected = self.balances.iter().map(|balance| balance.load(Relaxed));
        ensure!(accounts.iter().map(|account| account.balance).eq(expected), "a balance is wrong");

        let tickets: Vec<Ticket> = site.store.repo().stream(&TicketFilter::new()).try_collect().await?;
        let expected =
            (0..).zip(&*self.tickets).map(|(id, transitions)| ticket(id, transitions.load(Relaxed)));
        ensure!(tickets.iter().cloned().eq(expected), "a ticket is wrong");
        let changes =
            site.store.select("SELECT count(*) FROM tickets_sixfold_feed").await?.rows[0][0].as_int();
        ensure!(changes == Some(tickets.iter().map(|ticket| ticket.version).sum()), "the feed lacks changes");
        Ok(())
    }
}

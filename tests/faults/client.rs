//! The programs that run in processes of their own. Each ends when its standard input does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, TryStreamExt};
use sea_orm::ConnectionTrait;
use sixfold::prelude::*;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::signal::unix::{SignalKind, signal};

use crate::entities::*;
use crate::record::{Answer, Line, Op};

pub const CALLERS: usize = 4;
const CONNECTIONS: u32 = 4;
const SIGXFSZ: i32 = 25;

/// A way for a writer's store to be wrong on purpose, now and then.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Flaw {
    LosesWrites,
    WritesTwice,
    TellsLosersTheyWon,
    DeniesWrites,
    SkipsTheFeed,
    TearsSets,
}

async fn open(url: &str) -> Result<Store> {
    // Past a file-size limit a write then fails, as on a full disk, instead of ending the process.
    drop(signal(SignalKind::from_raw(SIGXFSZ))?);
    let mut config = Config::new(url);
    config.max_connections = CONNECTIONS;
    [config.lock_timeout, config.connect_timeout, config.statement_timeout] =
        [1, 3, 4].map(Duration::from_secs);
    Ok(Store::open(config).await?)
}

pub async fn write(url: &str, flaw: Option<Flaw>) -> Result<()> {
    let (store, stop) = (open(url).await?, Arc::new(AtomicBool::new(false)));
    let caller =
        |number| tokio::spawn(call_until(stop.clone(), Writer { store: store.clone(), flaw }, number));
    let callers: Vec<_> = (0..CALLERS).map(caller).collect();
    // Any line is an order to use up the pool for a while.
    let mut orders = BufReader::new(tokio::io::stdin()).lines();
    while orders.next_line().await?.is_some() {
        let _held = join_all((0..CONNECTIONS).map(|_| store.begin())).await;
        tokio::time::sleep(Duration::from_millis(2500)).await;
    }
    stop.store(true, SeqCst);
    try_join_all(callers).await?;
    Ok(store.close().await?)
}

async fn call_until(stop: Arc<AtomicBool>, writer: Writer, caller: usize) {
    let mut names = (0..).map(|n| format!("{}.{caller}.{n}", std::process::id()));
    let mut call = async |op| writer.recorded(names.next().unwrap(), op).await;
    while !stop.load(SeqCst) {
        // Going by the clock, all the processes come to the same ticket.
        let ticket = chrono::Utc::now().timestamp_millis() / 40;
        match fastrand::u8(..8) {
            0 | 1 => drop(call(Op::Append).await),
            2 => drop(call(Op::Pay(fastrand::i64(0..COUNTERS))).await),
            3 | 4 if matches!(call(Op::Create(ticket)).await, Answer::Yes | Answer::No) => {
                drop(call(Op::Win(ticket)).await)
            }
            3 | 4 => {}
            5 | 6 => drop(call(transfer()).await),
            _ => drop((call(Op::Create(-fastrand::i64(1..))).await, call(Op::Claim).await)),
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..20))).await;
    }
}

fn transfer() -> Op {
    let from = fastrand::i64(0..ACCOUNTS);
    Op::Transfer {
        from,
        to: (from + fastrand::i64(1..ACCOUNTS)) % ACCOUNTS,
        amount: fastrand::i64(1..OPENING_BALANCE),
    }
}

struct Writer {
    store: Store,
    flaw: Option<Flaw>,
}

impl Writer {
    async fn recorded(&self, name: String, op: Op) -> Answer {
        let say = |line: Line| println!("{}", serde_json::to_string(&line).unwrap());
        say(Line::Call(name.clone(), op));
        let started = Instant::now();
        let answer = self.flawed(&name, op).await.unwrap_or_else(|error| match error.kind() {
            ErrorKind::OutcomeUnknown => Answer::Unknown,
            _ if error.is_retryable() => Answer::Refused(format!("{:?}", error.kind())),
            _ => Answer::Refused(format!("unexpectedly: {error:?}")),
        });
        say(Line::Answer(name, answer.clone(), started.elapsed().as_secs_f64()));
        answer
    }

    async fn flawed(&self, name: &str, op: Op) -> sixfold::Result<Answer> {
        match (self.flaw.filter(|_| fastrand::u8(..3) == 0), op) {
            (Some(Flaw::LosesWrites), Op::Append) => Ok(Answer::Yes),
            (Some(Flaw::WritesTwice), Op::Append) => self.call(name, op).await.and(self.call(name, op).await),
            (Some(Flaw::TellsLosersTheyWon), Op::Win(_)) => self.call(name, op).await.and(Ok(Answer::Yes)),
            (Some(Flaw::DeniesWrites), Op::Append) => {
                self.call(name, op).await.and(Ok(Answer::Refused("Busy".into())))
            }
            (Some(Flaw::SkipsTheFeed), Op::Create(id)) => {
                let insert = format!("INSERT OR IGNORE INTO tickets (id, stage) VALUES ({id}, 'open')");
                self.store.connection().execute_unprepared(&insert).await?;
                Ok(Answer::No)
            }
            (Some(Flaw::TearsSets), Op::Transfer { to, amount, .. }) => self
                .store
                .repo::<Account>()
                .increment(&to, Account::BALANCE, amount)
                .await
                .and(Ok(Answer::No)),
            _ => self.call(name, op).await,
        }
    }

    async fn call(&self, name: &str, op: Op) -> sixfold::Result<Answer> {
        let (tickets, mine) = (self.store.repo::<Ticket>(), TicketUpdate::new().winner(name));
        let pay = |counter, tx: Transaction| async move {
            tx.repo::<Counter>().increment(&counter, Counter::TOTAL, 1).await?;
            tx.repo::<Entry>().append(&entry(name)).await
        };
        let yes = match op {
            Op::Append => self.store.repo::<Entry>().append(&entry(name)).await.map(|_| true)?,
            Op::Pay(counter) => self.store.transaction(|tx| pay(counter, tx)).await.map(|_| true)?,
            Op::Transfer { from, to, amount } => {
                let set =
                    self.store.atomic().check::<Account>(&from, &AccountFilter::new().balance(ge(amount)));
                let set =
                    set.increment(&from, Account::BALANCE, -amount).increment(&to, Account::BALANCE, amount);
                set.append(&entry(name)).commit().await?
            }
            Op::Create(id) => {
                tickets.create_if_absent(&Ticket { id, stage: Stage::Open, winner: None }).await?
            }
            Op::Win(id) => tickets.transition_if(&id, Stage::Open, Stage::Won, mine).await?,
            Op::Claim => {
                let claimed = tickets.claim(&TicketFilter::new(), Stage::Open, Stage::Won, mine, 2).await?;
                return Ok(Answer::Claimed(claimed.iter().map(|ticket| ticket.id).collect()));
            }
        };
        Ok(if yes { Answer::Yes } else { Answer::No })
    }
}

/// Stores an echo of each change to a ticket, together with its position.
pub async fn follow(url: &str) -> Result<()> {
    let store = open(url).await?;
    let consume = async || {
        let start = Bookmark { id: 0, position: Position::START, version: 0 };
        let mut bookmark = store.repo::<Bookmark>().get().await?.unwrap_or(start);
        let mut batches = store.repo::<Ticket>().follow(bookmark.position).ready_chunks(100);
        while let Some(batch) = batches.next().await {
            let changes: Vec<_> = futures_util::stream::iter(batch).try_collect().await?;
            let tx = store.begin().await?;
            bookmark.position = changes[changes.len() - 1].position;
            bookmark = tx.repo::<Bookmark>().upsert(&bookmark).await?;
            tx.repo::<Entry>()
                .append_many(&changes.iter().map(|it| entry(&echo(it))).collect::<Vec<_>>())
                .await?;
            tx.commit().await?;
        }
        sixfold::Result::<()>::Ok(())
    };
    // Whatever went wrong, the stored position says where to go on.
    let forever = async {
        while consume().await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let mut orders = BufReader::new(tokio::io::stdin()).lines();
    tokio::select! {
        _ = orders.next_line() => Ok(()),
        () = forever => anyhow::bail!("the feed ended"),
    }
}

/// Leases a ticket for an hour, and prints this process's time and the lease's expiry.
pub async fn lease(url: &str) -> Result<()> {
    let (tickets, hour) = (open(url).await?.repo::<Ticket>(), Duration::from_hours(1));
    let leases = tickets
        .claim_leased(&TicketFilter::new(), Stage::Open, Stage::Won, TicketUpdate::new(), 9, hour)
        .await?;
    let times = [chrono::Utc::now()].into_iter().chain(leases.iter().map(|lease| lease.expires_at));
    println!("{}", serde_json::to_string(&times.collect::<Vec<_>>())?);
    Ok(())
}

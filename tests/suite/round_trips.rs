//! How many round trips each call takes, and that none waits for another's.

use futures_util::future::try_join_all;
use sixfold::prelude::*;
use sixfold_conformance::Database;
use tokio::task::unconstrained;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;
use crate::support::*;

on_each_server!(
    each_call_takes_the_fewest_round_trips,
    no_write_waits_for_the_batches_in_flight,
    no_read_waits_for_the_batches_in_flight,
    a_write_waits_for_the_batch_that_has_its_key,
);

/// The calls in a batch.
const BATCH: i64 = 20;
/// Enough for every connection to have prepared its statements.
const REPEATS: i64 = 10;
/// More sets than this would go as two batches.
const SETS: i64 = 16;
/// The channel of a feed's announcement, as it is bound. No call waits for one.
const ANNOUNCEMENT: &str = "\0\0\0\x07sixfold\0";

/// Counts the requests of calls on rows that no earlier call has used.
struct Meter {
    proxy: Proxy,
    next_id: i64,
    counts: Vec<(&'static str, u32)>,
}

impl Meter {
    /// The fewest that it takes to make so many calls at once.
    async fn fewest(&mut self, calls: i64, call: &impl AsyncFn(i64) -> Outcome) -> anyhow::Result<u32> {
        let announcements = self.proxy.count_requests_with(ANNOUNCEMENT);
        let requests = || self.proxy.requests() - announcements.get();
        let mut fewest = u32::MAX;
        for _ in 0..REPEATS {
            let (before, ids) = (requests(), self.next_id..self.next_id + calls);
            self.next_id += 1 + BATCH;
            try_join_all(ids.map(|id| started(unconstrained(call(id))))).await?;
            fewest = fewest.min(requests() - before);
        }
        Ok(fewest)
    }

    async fn alone(&mut self, name: &'static str, call: impl AsyncFn(i64) -> Outcome) -> Outcome {
        let count = self.fewest(1, &call).await?;
        self.counts.push((name, count));
        Ok(())
    }

    /// The first of the calls goes alone, and is not counted.
    async fn batch(&mut self, name: &'static str, call: impl AsyncFn(i64) -> Outcome) -> Outcome {
        let count = self.fewest(1 + BATCH, &call).await? - self.fewest(1, &call).await?;
        self.counts.push((name, count));
        Ok(())
    }
}

fn check(holds: bool) -> Outcome {
    holds.then_some(()).ok_or_else(|| anyhow::anyhow!("a call gave the wrong answer"))
}

async fn count_round_trips(url: &str) -> anyhow::Result<Vec<(&'static str, u32)>> {
    let proxy = Proxy::to(url).await?;
    let store = through(&proxy, patient).await?;
    let (approvals, tickets, facts) =
        (store.repo::<Approval>(), store.repo::<Ticket>(), store.repo::<Fact>());
    let ids = 0..5000;
    approvals.save_many(&ids.clone().map(|id| pending(id as u128)).collect::<Vec<_>>()).await?;
    tickets.save_many(&ids.map(ticket).collect::<Vec<_>>()).await?;

    let key = |id: i64| pending(id as u128).id;
    let get = async |id| check(approvals.get(&key(id)).await?.is_some());
    let approve = async |id| {
        approvals.transition_if(&key(id), Status::Pending, Status::Approved, ApprovalUpdate::new()).await
    };
    let close = async |id, from| tickets.transition_if(&id, from, Phase::Done, TicketUpdate::new()).await;
    // A loser's row is missing, or in another state. None is the first of its calls.
    let loses = |id: i64| id % (1 + BATCH) % 7 == 3;
    let approve_or_lose = async |id| check(approve(if loses(id) { -id } else { id }).await? != loses(id));
    let close_or_lose = async |id| {
        check(close(id, if loses(id) { Phase::Running } else { Phase::Queued }).await? != loses(id))
    };
    let publish = async |id: i64| Ok(facts.append_op(Op::publish(fact(id % 100))).await.map(drop)?);
    let claim = async |_| {
        let all = TicketFilter::new();
        check(tickets.claim(&all, Phase::Queued, Phase::Running, TicketUpdate::new(), 4).await?.len() == 4)
    };

    let audited = async |id| {
        let (id, wins) = if loses(id) { (-id, false) } else { (id, true) };
        let event = Event { id, at: chrono::Utc::now(), kind: "closed".into(), amount: None };
        let set =
            store.atomic().transition_if::<Ticket>(&id, Phase::Queued, Phase::Done, TicketUpdate::new());
        check(set.append(&event).commit().await? == wins)
    };

    let mut meter = Meter { proxy, next_id: 0, counts: Vec::new() };
    meter.alone("get", &get).await?;
    meter.batch("a batch of gets", &get).await?;
    meter.alone("a transition", async |id| check(approve(id).await?)).await?;
    meter.alone("a loser", async |id| check(!approve(-id).await?)).await?;
    meter.batch("a batch of transitions", async |id| check(approve(id).await?)).await?;
    meter.batch("a batch with losers", approve_or_lose).await?;
    meter.alone("a feed and a version", async |id| check(close(id, Phase::Queued).await?)).await?;
    meter.batch("a batch of those, with losers", close_or_lose).await?;
    meter.alone("append_op", &publish).await?;
    meter.batch("a batch of operations", &publish).await?;
    meter.alone("claim", claim).await?;
    meter.alone("a set", &audited).await?;
    meter
        .alone("a set with no feed", async |id| {
            let set = crate::sets::approving(store.atomic(), id as u128);
            check(set.append(&crate::sets::event(id)).commit().await?)
        })
        .await?;
    let sets = meter.fewest(1 + SETS, &audited).await? - meter.fewest(1, &audited).await?;
    meter.counts.push(("a batch of sets, with losers", sets));
    Ok(meter.counts)
}

async fn each_call_takes_the_fewest_round_trips(database: Database) -> Outcome {
    with_tables(&database, &tables().with::<Ticket>(), patient).await?;
    // PostgreSQL, MariaDB and MySQL.
    let table = [
        ("get", [1, 1, 1]),
        ("a batch of gets", [1, 1, 1]),
        ("a transition", [1, 1, 1]),
        ("a loser", [1, 1, 1]),
        ("a batch of transitions", [1, 1, 3]),
        ("a batch with losers", [1, 1, 3]),
        ("a feed and a version", [1, 2, 5]),
        ("a batch of those, with losers", [1, 2, 6]),
        ("append_op", [1, 3, 7]),
        ("a batch of operations", [1, 4, 8]),
        ("claim", [1, 2, 5]),
        ("a set", [1, 2, 6]),
        ("a set with no feed", [1, 1, 5]),
        ("a batch of sets, with losers", [1, 3, 7]),
    ];
    let column = match Product::of(&database).await? {
        Product::PostgreSql => 0,
        Product::MariaDb => 1,
        _ => 2,
    };
    // On one thread, how the calls fall into batches does not depend on the machine's load.
    let url = database.url().to_owned();
    let run = move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(count_round_trips(&url))
    };
    let counts = tokio::task::spawn_blocking(run).await??;
    assert_eq!(counts, table.map(|(name, counts)| (name, counts[column])));
    Ok(())
}

const HELD: [&str; 4] = ["held 1", "held 2", "held 3", "held 4"];

async fn behind_a_proxy(database: &Database) -> anyhow::Result<(Proxy, Repo<Item>)> {
    ready(database).await?.repo::<Item>().save_many(&[&HELD.map(item)[..], &[item("free")]].concat()).await?;
    let proxy = Proxy::to(database.url()).await?;
    let items = through(&proxy, patient).await?.repo::<Item>();
    // The store learns of the table, and of the size of its rows.
    items.update(&"free".into(), ItemUpdate::new().rank(0)).await?;
    items.get(&"free".into()).await?;
    Ok((proxy, items))
}

/// Each call is made while the network holds up all the earlier ones.
async fn overtakes(proxy: &Proxy, call: impl AsyncFn(&str) -> Outcome) -> Outcome {
    let (mut calls, mut delays) = (Vec::new(), Vec::new());
    for id in HELD {
        let mut delay = proxy.delay(id);
        calls.push(started(call(id)));
        within_limit("the call is sent", delay.caught()).await?;
        delays.push(delay);
    }
    within_limit("the last call is answered", call("free")).await??;
    drop(delays);
    try_join_all(calls).await.map(drop)
}

async fn no_write_waits_for_the_batches_in_flight(database: Database) -> Outcome {
    let (proxy, items) = behind_a_proxy(&database).await?;
    let save = async |id: &str| Ok(items.save(&Item { rank: Some(1), ..item(id) }).await.map(drop)?);
    overtakes(&proxy, save).await?;
    assert_eq!(items.count(&ItemFilter::new().rank(1)).await?, 5);
    Ok(())
}

async fn no_read_waits_for_the_batches_in_flight(database: Database) -> Outcome {
    let (proxy, items) = behind_a_proxy(&database).await?;
    overtakes(&proxy, async |id| check(items.get(&id.into()).await?.is_some_and(|item| item.id == id))).await
}

async fn a_write_waits_for_the_batch_that_has_its_key(database: Database) -> Outcome {
    let (proxy, items) = behind_a_proxy(&database).await?;
    let rank = async |id: &str, rank| items.save(&Item { rank: Some(rank), ..item(id) }).await;
    let (mut calls, mut delays) = (Vec::new(), Vec::new());
    // The first goes alone, and the second in a batch.
    for id in &HELD[..2] {
        let mut delay = proxy.delay(id);
        calls.push(started(rank(id, 1)));
        within_limit("the call is sent", delay.caught()).await?;
        delays.push(delay);
    }
    for n in 2..=5 {
        calls.extend(HELD[..2].iter().map(|id| started(rank(id, n))));
        within_limit("another key is written", rank("free", n)).await??;
    }
    assert_eq!(items.count(&ItemFilter::new().rank(5)).await?, 1);
    drop(delays);
    try_join_all(calls).await?;
    assert_eq!(items.count(&ItemFilter::new().rank(5)).await?, 3);
    Ok(())
}

//! Holds the database and its feeds against the writers' record.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use futures_util::TryStreamExt;
use sixfold::prelude::*;

use crate::entities::*;
use crate::record::{Answer, Call, Op};

/// Well above what the writers' time limits and retries can add up to.
pub const HUNG_SECONDS: f64 = 45.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    /// A write that was acknowledged is not there.
    Lost,
    Twice,
    TwoWinners,
    /// A write is there, though its answer said that it was not made.
    Denied,
    /// Half of a transaction or a set is there.
    Torn,
    /// A transfer went through though its check should have refused it.
    Overdrawn,
    /// The feed does not tell what happened, or its consumer did not get it once.
    Feed,
    Hung,
    /// An error that is neither `OutcomeUnknown` nor retryable.
    Untyped,
}

/// The first example of each breach.
#[derive(Debug, Default)]
pub struct Breaches(pub BTreeMap<Breach, String>);

impl Breaches {
    fn unless(&mut self, holds: bool, breach: Breach, about: impl std::fmt::Debug) {
        if !holds {
            self.0.entry(breach).or_insert_with(|| format!("{about:?}"));
        }
    }
}

pub async fn check(store: &Store, calls: &HashMap<String, Call>) -> Result<Breaches> {
    let mut found = Breaches::default();
    let mut entries = HashMap::<String, i64>::new();
    for entry in store.repo::<Entry>().stream(&EntryFilter::new()).try_collect::<Vec<_>>().await? {
        *entries.entry(entry.call).or_default() += 1;
    }
    let tickets = store.repo::<Ticket>().stream(&TicketFilter::new());
    let tickets: BTreeMap<i64, Ticket> = tickets.map_ok(|ticket| (ticket.id, ticket)).try_collect().await?;

    let (mut paid, mut creators, mut winners) = (HashMap::<i64, i64>::new(), HashMap::new(), HashMap::new());
    let mut balances = [OPENING_BALANCE; ACCOUNTS as usize];
    for about @ (name, call) in calls {
        let untyped = matches!(&call.answer, Some(Answer::Refused(why)) if why.starts_with("unexpectedly"));
        found.unless(!untyped, Breach::Untyped, about);
        found.unless(call.seconds < HUNG_SECONDS, Breach::Hung, about);
        let (stored, yes) = (entries.remove(name).unwrap_or_default(), call.answer == Some(Answer::Yes));
        let answered = yes || call.answer == Some(Answer::No);
        found.unless(stored <= 1, Breach::Twice, about);
        found.unless(stored == 0 || yes || call.is_in_doubt(), Breach::Denied, about);
        match call.op {
            Op::Append | Op::Pay(_) | Op::Transfer { .. } => {
                found.unless(stored > 0 || !yes, Breach::Lost, about)
            }
            Op::Create(id) => {
                found.unless(!answered || tickets.contains_key(&id), Breach::Lost, about);
                found.unless(!yes || creators.insert(id, name).is_none(), Breach::TwoWinners, about);
            }
            Op::Win(id) => {
                let won = tickets.get(&id).is_some_and(|ticket| ticket.stage == Stage::Won);
                found.unless(!answered || won, Breach::Lost, about);
            }
            Op::Claim => {}
        }
        if let Op::Pay(counter) = call.op {
            *paid.entry(counter).or_default() += stored;
        }
        if let Op::Transfer { from, to, amount } = call.op {
            balances[from as usize] -= amount * stored;
            balances[to as usize] += amount * stored;
        }
        for id in call.won() {
            found.unless(winners.insert(id, name).is_none(), Breach::TwoWinners, about);
            let winner = tickets.get(&id).and_then(|ticket| ticket.winner.as_ref());
            found.unless(winner == Some(name), Breach::Lost, about);
        }
    }
    for (ticket, winner) in tickets.values().filter_map(|ticket| Some((ticket, ticket.winner.as_ref()?))) {
        let told =
            calls.get(winner).is_some_and(|call| call.is_in_doubt() || call.won().contains(&ticket.id));
        found.unless(told, Breach::Denied, (ticket, calls.get(winner)));
    }

    // Each account has what the recorded transfers left it, so their sum is as it was.
    let accounts = store.repo::<Account>().all(&AccountFilter::new()).await?;
    found.unless(accounts.iter().map(|it| it.balance).eq(balances), Breach::Torn, (&accounts, balances));
    found.unless(accounts.iter().all(|it| it.balance >= 0), Breach::Overdrawn, &accounts);

    let counted = whole_feed(&store.repo::<Counter>(), &mut found).await?;
    for Counter { id, total } in store.repo::<Counter>().list_items(Page::default()).await? {
        found.unless(total == paid.get(&id).copied().unwrap_or_default(), Breach::Torn, (id, total, &paid));
        let totals = counted.iter().filter(|change| change.value.id == id).map(|change| change.value.total);
        found.unless(totals.eq(0..=total), Breach::Feed, ("counter", id));
    }

    let mut told = BTreeMap::new();
    for change in whole_feed(&store.repo::<Ticket>(), &mut found).await? {
        found.unless(entries.remove(&echo(&change)) == Some(1), Breach::Feed, &change);
        let before = told.insert(change.value.id, change.value.clone()).map(|ticket| ticket.stage);
        let follows = matches!(
            (before, change.transition()),
            (None, None) | (Some(Stage::Open), Some((Stage::Open, Stage::Won)))
        );
        found.unless(follows, Breach::Feed, &change);
    }
    found.unless(told == tickets, Breach::Feed, "the feed does not add up to the tickets");
    found.unless(entries.is_empty(), Breach::Denied, entries.keys().next());
    Ok(found)
}

async fn whole_feed<T: Keyed>(feed: &impl FeedRepository<T>, found: &mut Breaches) -> Result<Vec<Change<T>>> {
    let mut all = Vec::<Change<T>>::new();
    loop {
        let page = feed.changes(all.last().map_or(Position::START, |last| last.position), 1000).await?;
        if page.is_empty() {
            let positions = all.iter().map(|change| u64::from(change.position));
            found.unless(
                positions.eq(1..=all.len() as u64),
                Breach::Feed,
                "its positions have a gap or a repeat",
            );
            return Ok(all);
        }
        all.extend(page);
    }
}

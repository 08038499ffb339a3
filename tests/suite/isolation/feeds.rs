//! Reading a feed. Its positions differ between the sides, and so may the order of changes to different keys. So
//! the sides compare the caller's whole feed key by key, and each holds the call's answer against its own whole feed.

use anyhow::{Result, ensure};
use chrono::{DateTime, TimeDelta};
use futures_util::{StreamExt, TryStreamExt};
use sixfold::prelude::*;
use sixfold::table::category::Fed;
use sixfold::{Row, Value};

use super::caller::Caller;
use super::entities::Fields;
use crate::support::within_limit;

/// A change without its position and its time.
type Entry = (Row, ChangeKind, Option<(Value, Value)>, Row);

type Feed = Vec<Change<Row>>;

pub fn untyped<T: Fed>(changes: impl IntoIterator<Item = Change<T>>) -> Feed {
    changes.into_iter().map(|change| change.try_map(|value| Ok(value.to_row())).unwrap()).collect()
}

pub async fn whole<T: Fed>(repo: &Repo<T>) -> Result<Feed> {
    Ok(untyped(repo.changes(*repo.feed_span().await?.start(), 10_000).await?))
}

fn by_key(it: &Caller, feed: Feed) -> Vec<Entry> {
    let entry =
        |change: Change<Row>| (it.table().key_of(&change.value), change.kind, change.states, change.value);
    let mut entries: Vec<Entry> = feed.into_iter().map(entry).collect();
    entries.sort_by(|one, other| one.0.cmp(&other.0));
    entries
}

/// Any position of the feed, whoever's change is there, and the changes that follow it.
async fn position<T: Fed>(it: &mut Caller, repo: &Repo<T>, feed: &Feed) -> Result<(Position, Feed)> {
    let (start, end) = repo.feed_span().await?.into_inner();
    let after = Position::try_from(it.rng.u64(u64::from(start)..=u64::from(end)))?;
    Ok((it.noted(after), feed.iter().filter(|change| change.position > after).cloned().collect()))
}

pub async fn changes<T: Fed>(it: &mut Caller, repo: &Repo<T>) -> Result<Vec<Entry>> {
    let (feed, limit) = (whole(repo).await?, it.limit());
    let (after, mut expected) = position(it, repo, &feed).await?;
    expected.truncate(limit as usize);
    let given = untyped(repo.changes(after, limit).await?);
    ensure!(given == expected, "`changes` gave {given:?}\nand not {expected:?}");
    Ok(by_key(it, feed))
}

pub async fn follow<T: Fed>(it: &mut Caller, repo: &Repo<T>) -> Result<Vec<Entry>> {
    let feed = whole(repo).await?;
    let (after, expected) = position(it, repo, &feed).await?;
    let followed = repo.follow(after).take(expected.len()).try_collect::<Vec<_>>();
    let given = untyped(within_limit("a follower has caught up", followed).await??);
    ensure!(given == expected, "`follow` gave {given:?}\nand not {expected:?}");
    Ok(by_key(it, feed))
}

/// It also reads on from a cursor that was made across tenants.
pub async fn history<T: Fed + Fields>(it: &mut Caller, repo: &Repo<T>) -> Result<Vec<Entry>> {
    let (id, page) = (it.id::<T>(), Page::first(10_000));
    let history = untyped(repo.history(&id, page.clone()).await?);
    let anyones = it.side.store.for_all_tenants().repo::<T>().history(&id, Page::first(it.limit())).await?;
    if let Some((cursor, last)) = anyones.next_cursor().zip(anyones.last()) {
        let given = untyped(repo.history(&id, Page::after(cursor.clone(), page.limit())).await?);
        let expected = history.iter().filter(|change| change.position > last.position);
        ensure!(
            given.iter().eq(expected),
            "after {}, `history` gave {given:?}\nof {history:?}",
            last.position
        );
    }
    Ok(by_key(it, history))
}

/// It is the span of every tenant's changes.
pub async fn feed_span<T: Fed>(it: &mut Caller, repo: &Repo<T>) -> Result<bool> {
    let given = repo.feed_span().await?;
    let expected = it.side.store.for_all_tenants().repo::<T>().feed_span().await?;
    ensure!(given == expected, "`feed_span` gave {given:?} and not {expected:?}");
    Ok(true)
}

pub async fn position_at<T: Fed>(it: &mut Caller, repo: &Repo<T>) -> Result<Vec<Entry>> {
    let feed = whole(repo).await?;
    let time =
        it.rng.choice(&feed).map_or(DateTime::UNIX_EPOCH, |change| change.at + TimeDelta::microseconds(1));
    let expected = match feed.iter().find(|change| change.at >= time) {
        Some(first) => Position::try_from(u64::from(first.position) - 1)?,
        None => *repo.feed_span().await?.end(),
    };
    let given = repo.position_at(time).await?;
    ensure!(given == expected, "`position_at({time})` gave {given} and not {expected}, in {feed:?}");
    Ok(by_key(it, feed))
}

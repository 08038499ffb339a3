//! Reading a feed.

use std::ops::RangeInclusive;

use chrono::{DateTime, Utc};
use sea_orm::sea_query::{Expr, ExprTrait};

use super::query::{self, Sort};
use super::{marks, numbering};
use crate::contract::{Direction, Error, ErrorKind, Listing, Page, Position, Result, Row, Value};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, FeedTables, Visible};
use crate::engine::read::keys;
use crate::engine::sql::{BYTES_AT_ONCE, Fetched, Lock, Predicate, Scan, Window};
use crate::feed::{Change, ChangeKind};
use crate::table::feed::{AT, KIND, Mark, POSITION, TICKET, VALUE};
use crate::table::{Order, Paging, Table};

/// The most changes that a follower holds at a time.
const FOLLOWED_CHANGES: usize = 500;

/// Changes in a row.
pub struct ChangePage {
    pub changes: Vec<Change<Row>>,
    /// Whether the feed had no more.
    pub is_last: bool,
    /// About what they take in memory, if they were read under a limit.
    pub bytes: usize,
}

pub async fn after(call: &Call, after: Position, limit: u64) -> Result<Vec<Change<Row>>> {
    Page::first(limit).check()?;
    Ok(page(call, after, limit, None).await?.changes)
}

/// As many as are worth holding at once.
pub async fn for_follower(call: &Call, after: Position) -> Result<ChangePage> {
    let limit = call.entity().row_size.rows_within(BYTES_AT_ONCE).min(FOLLOWED_CHANGES);
    page(call, after, limit as u64, Some(BYTES_AT_ONCE)).await
}

async fn page(call: &Call, after: Position, limit: u64, most_bytes: Option<usize>) -> Result<ChangePage> {
    let feed = query::tables(call.entity())?;
    // Any number of the waiting changes may be other tenants'.
    let wanted = if call.visible.restriction.is_some() { u64::MAX } else { limit };
    numbering::catch_up(call, feed, wanted).await?;
    let fetched = call
        .run(Role::Read, |attempt| {
            Box::pin(read_after(attempt, &call.visible, feed, after, limit, most_bytes))
        })
        .await?;
    call.entity().row_size.note(&fetched);
    let bytes = fetched.bytes;
    let is_last = !fetched.is_cut && (fetched.rows.len() as u64) < limit;
    let changes = fetched
        .rows
        .into_iter()
        .map(|row| change(call.entity().table, feed, row))
        .collect::<Result<Vec<_>>>()?;
    // Trimming moves its mark first and then deletes oldest first, so a gap can only be at the start.
    if changes.first().is_none_or(|first| first.position.0 - 1 != after.0) {
        let span = call.run(Role::Read, |attempt| Box::pin(read_span(attempt, feed))).await?;
        if after < *span.start() {
            let message =
                "changes after this position were trimmed; `feed_span` says where the feed now begins";
            return Err(Error::new(ErrorKind::Trimmed, message));
        }
        check_reached(after, &span)?;
    }
    Ok(ChangePage { changes, is_last, bytes })
}

async fn read_after(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    feed: &FeedTables,
    after: Position,
    limit: u64,
    most_bytes: Option<usize>,
) -> Result<Fetched> {
    let sql = &feed.changes;
    let predicate = seen_after(attempt, visible, feed, after).await?;
    let statement = query::statement(feed, &predicate, Sort::Position(Direction::Asc), &sql.all, limit);
    Fetched::up_to(most_bytes).extend(attempt, statement, &sql.decoder, &sql.all).await?.checked()
}

async fn seen_after(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    feed: &FeedTables,
    after: Position,
) -> Result<Predicate> {
    let predicate = visible.changes(attempt, feed).await?.and(query::is_after(feed, after));
    // Where tickets serve as positions, this lets the index on tenant and position give them in order.
    Ok(match visible.restriction.is_some() && feed.position == TICKET {
        true => predicate.and(feed.changes.column(POSITION).is_null()),
        false => predicate,
    })
}

/// The changes to one key.
pub async fn history(call: &Call, id: &Row, page: &Page) -> Result<Listing<Change<Row>>> {
    let feed = query::tables(call.entity())?;
    let id = &keys::stored_key(call, id).await?;
    let order = &Order::by_key(&feed.changes.table).within(id);
    numbering::catch_up(call, feed, u64::MAX).await?;
    let paging = Paging::of(order, page)?;
    let (order, window) = (paging.order(), Window::of(&paging));
    let rows = call
        .run(Role::Read, |attempt| Box::pin(read_history(attempt, &call.visible, id, order, window)))
        .await?;
    paging.listing(rows).try_map(|row| change(call.entity().table, feed, row))
}

async fn read_history(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    id: &Row,
    order: &Order,
    window: Window<'_>,
) -> Result<Vec<Row>> {
    let feed = query::tables(&visible.entity)?;
    let sql = &feed.changes;
    // As an expression, so that the index on positions is not taken for the way to these rows.
    let is_numbered = sql.column(feed.position).add(Expr::Constant(0.into())).is_not_null();
    let mut predicate = visible.changes(attempt, feed).await?.and(is_numbered);
    for (column, value) in visible.entity.table.key().iter().zip(id) {
        predicate = predicate.and(sql.column(VALUE + column).eq(sql.bind(VALUE + column, value.clone())));
    }
    Scan::new(sql, &sql.all, predicate, order).rows(attempt, window).await
}

/// The positions that a read may begin after.
pub async fn span(call: &Call) -> Result<RangeInclusive<Position>> {
    let feed = query::tables(call.entity())?;
    numbering::catch_up(call, feed, u64::MAX).await?;
    call.run(Role::Read, |attempt| Box::pin(read_span(attempt, feed))).await
}

async fn read_span(attempt: &mut Attempt<'_>, feed: &FeedTables) -> Result<RangeInclusive<Position>> {
    // The end is read first: what trimming takes from it meanwhile, it adds to the start.
    let end = match feed.position {
        TICKET => {
            let every = query::is_after(feed, Position::START);
            let last =
                query::numbers(attempt, feed, every, Sort::Position(Direction::Desc), TICKET, 1).await?;
            last.first().and_then(Value::as_int)
        }
        _ => marks::read(attempt, feed, Mark::Given, Lock::None).await?,
    };
    let start = marks::read(attempt, feed, Mark::Trimmed, Lock::None).await?;
    Ok(Position(start.unwrap_or_default())..=Position(Ord::max(end, start).unwrap_or_default()))
}

pub async fn position_at(call: &Call, time: DateTime<Utc>) -> Result<Position> {
    let feed = query::tables(call.entity())?;
    let time = Value::Instant(call.entity().table.check_instant(time)?);
    let span = span(call).await?;
    let first = call
        .run(Role::Read, |attempt| Box::pin(first_since(attempt, &call.visible, feed, *span.start(), &time)))
        .await?;
    Ok(first.map_or(*span.end(), |first| Position(first - 1)))
}

/// The position of the first change after `start` that was made at or after a time.
async fn first_since(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    feed: &FeedTables,
    start: Position,
    time: &Value,
) -> Result<Option<i64>> {
    let sql = &feed.changes;
    let is_since = sql.column(AT).gte(sql.bind(AT, time.clone()));
    let predicate = seen_after(attempt, visible, feed, start).await?.and(is_since);
    let statement = query::statement(feed, &predicate, Sort::Position(Direction::Asc), &[feed.position], 1);
    Ok(sql.dialect.first_integer(&attempt.send(statement).await?.rows))
}

pub(super) fn check_reached(position: Position, span: &RangeInclusive<Position>) -> Result<()> {
    let message =
        "the feed has not reached this position; it is from another feed, or the database was restored";
    if position <= *span.end() { Ok(()) } else { Err(Error::invalid(message)) }
}

fn change(table: &Table, feed: &FeedTables, mut row: Row) -> Result<Change<Row>> {
    let from = table.state.and_then(|_| row.pop()).filter(|from| !from.is_null());
    let value = row.split_off(VALUE);
    let kind = std::mem::take(&mut row[KIND]).into_text().and_then(|name| ChangeKind::named(&name));
    let (Some(position), Some(kind), Some(at)) = (row[feed.position].as_int(), kind, row[AT].as_instant())
    else {
        return Err(Error::new(ErrorKind::Schema, "the feed holds a change that this version cannot read"));
    };
    let states = from.zip(table.state.map(|state| value[state].clone()));
    Ok(Change { states, ..Change::new(Position(position), kind, value, at) })
}

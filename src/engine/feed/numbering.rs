//! Giving positions to a feed's changes, after they are committed.
//!
//! A number taken before the commit would let a slow transaction land behind a reader. So readers
//! do this themselves, one at a time, to the changes that they can see. Writers take no part, and an
//! open transaction's changes are simply not there yet. One key's changes keep their order, since
//! each took its ticket while it held the row.

use sea_orm::sea_query::ExprTrait;

use super::marks;
use super::query::{self, Sort};
use crate::contract::{Direction, Error, Result, Value};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, FeedTables};
use crate::engine::sql::{Shape, rows};
use crate::table::feed::{Mark, POSITION, TICKET};

/// The changes that one transaction numbers.
const CHANGES_AT_ONCE: u64 = 1_000;

/// Numbers at least so many of the waiting changes, or all that were committed before this began.
pub async fn catch_up(call: &Call, feed: &FeedTables, wanted: u64) -> Result<()> {
    if feed.position == TICKET {
        return Ok(());
    }
    let newest = call.run(Role::Read, |attempt| Box::pin(waiting(attempt, feed, Direction::Desc, 1))).await?;
    let Some(newest) = newest.first() else { return Ok(()) };
    let mut numbered = 0;
    while numbered < wanted {
        let tickets =
            call.run(Role::Write, |attempt| Box::pin(number(attempt, feed))).await.map_err(explained)?;
        numbered += tickets.len() as u64;
        if (tickets.len() as u64) < CHANGES_AT_ONCE || tickets.last() >= Some(newest) {
            break;
        }
    }
    Ok(())
}

/// The tickets of changes that have no position.
async fn waiting(
    attempt: &mut Attempt<'_>,
    feed: &FeedTables,
    direction: Direction,
    limit: u64,
) -> Result<Vec<Value>> {
    let has_no_position = feed.changes.column(POSITION).is_null();
    query::numbers(attempt, feed, has_no_position, Sort::Ticket(direction), TICKET, limit).await
}

async fn number(attempt: &mut Attempt<'_>, feed: &FeedTables) -> Result<Vec<Value>> {
    let last = marks::lock(attempt, feed, Mark::Given).await?;
    let tickets = waiting(attempt, feed, Direction::Asc, CHANGES_AT_ONCE).await?;
    if !tickets.is_empty() {
        let values =
            tickets.iter().zip(last + 1..).flat_map(|(ticket, n)| [ticket.clone(), Value::Int(n)]).collect();
        rows::write(attempt, &feed.changes, &Shape::update(vec![POSITION]), values).await?;
        marks::set(attempt, feed, Mark::Given, last + tickets.len() as i64).await?;
    }
    Ok(tickets)
}

fn explained(error: Error) -> Error {
    if !error.is_read_only() {
        return error;
    }
    let message = "reading a feed writes its positions, and this database is read-only, as a standby or a \
                   replica is; read it on the primary";
    let explained = Error::new(error.kind(), message).read_only();
    if error.is_retryable() { explained } else { explained.lasting() }.with_source(error)
}

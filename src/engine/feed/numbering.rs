//! Giving positions to a feed's changes, after they are committed.
//!
//! A number taken before the commit would let a slow transaction land behind a reader. So readers
//! do this themselves, one at a time, to the changes that they can see. Writers take no part, and an
//! open transaction's changes are simply not there yet. One key's changes keep their order, since
//! each took its ticket while it held the row.

use futures_util::TryFutureExt;
use sea_orm::sea_query::ExprTrait;

use super::marks;
use super::query::{self, Sort};
use crate::contract::{Direction, Error, Result, Value};
use crate::dialect::{Effect, Role, Statement};
use crate::engine::connection::{Attempt, Ending};
use crate::engine::entity::{Call, FeedTables};
use crate::engine::sql::{Pending, Shape, rows};
use crate::table::Kind;
use crate::table::feed::{Mark, NUMBERED_AT_ONCE, POSITION, TICKET};

/// What one transaction gave positions to.
struct Numbered {
    count: u64,
    last_ticket: Value,
}

/// Numbers at least so many of the waiting changes, or all that were committed before this began.
pub async fn catch_up(call: &Call, feed: &FeedTables, wanted: u64) -> Result<()> {
    if feed.position == TICKET {
        return Ok(());
    }
    let number_some = || call.run(Role::Write, |attempt| Box::pin(number(attempt, feed))).map_err(explained);
    // After a commit of our own, it would be a wasted round trip to ask whether any are waiting.
    let mut numbered = 0;
    if feed.topic.take_commit() {
        numbered = number_some().await?.count;
        if numbered < NUMBERED_AT_ONCE {
            return Ok(());
        }
    }
    let newest = call.run(Role::Read, |attempt| Box::pin(waiting(attempt, feed, Direction::Desc, 1))).await?;
    let Some(newest) = newest.first() else { return Ok(()) };
    while numbered < wanted {
        let Numbered { count, last_ticket } = number_some().await?;
        numbered += count;
        if count < NUMBERED_AT_ONCE || last_ticket >= *newest {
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

async fn number(attempt: &mut Attempt<'_>, feed: &FeedTables) -> Result<Numbered> {
    if let Some(sql) = &feed.numbering {
        let rows = attempt
            .send(Statement { effect: Effect::Write, ..Statement::read(sql.clone(), Vec::new()) })
            .await?
            .rows;
        let dialect = &feed.changes.dialect;
        let last_ticket = rows.first().and_then(|row| dialect.decode(row, 1, Kind::BIGINT));
        if let Some((count, last_ticket)) = dialect.first_integer(&rows).zip(last_ticket) {
            return Ok(Numbered { count: count.cast_unsigned(), last_ticket });
        }
        attempt.mark_clean();
    }
    let last = marks::lock(attempt, feed, Mark::Given).await?;
    let mut tickets = waiting(attempt, feed, Direction::Asc, NUMBERED_AT_ONCE).await?;
    let count = tickets.len() as u64;
    if count > 0 {
        let positions =
            tickets.iter().zip(last + 1..).flat_map(|(ticket, n)| [ticket.clone(), Value::Int(n)]).collect();
        let mark = marks::row(Mark::Given, last + count.cast_signed());
        let mut pending = Pending::new(true);
        for (sql, column, values) in
            [(&feed.changes, POSITION, positions), (&feed.marks, marks::POSITION, mark)]
        {
            for statement in rows::statements(sql, &Shape::update(vec![column]), values) {
                pending.add(attempt, statement, &sql.table).await?;
            }
        }
        pending.send(attempt, Ending::Commit).await?;
    }
    Ok(Numbered { count, last_ticket: tickets.pop().unwrap_or_default() })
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

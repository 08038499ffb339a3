//! Removing a feed's oldest changes.

use sea_orm::sea_query::ExprTrait;
use tokio::time::Instant;

use super::query::{self, Sort};
use super::{changes, marks};
use crate::contract::{Direction, Error, Position, Result};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::connection::long_job::{ROWS_AT_ONCE, give_way, stopped_after};
use crate::engine::entity::{Call, FeedTables};
use crate::engine::sql::{Shape, rows};
use crate::table::feed::{Mark, TICKET};

pub async fn through(call: &Call, through: Position) -> Result<u64> {
    if call.scope.transaction().is_some() {
        return Err(Error::invalid("trimming commits as it goes; call it through `store.repo()`"));
    }
    let feed = query::tables(call.entity())?;
    changes::check_reached(through, &changes::span(call).await?)?;
    let mut trimmed = 0;
    loop {
        let began = Instant::now();
        let removed = call.run(Role::Write, |attempt| Box::pin(remove_oldest(attempt, feed, through))).await;
        let removed = removed.map_err(|error| stopped_after(trimmed, error))?;
        trimmed += removed;
        if removed < ROWS_AT_ONCE {
            return Ok(trimmed);
        }
        give_way(&call.scope.connections, began).await;
    }
}

async fn remove_oldest(attempt: &mut Attempt<'_>, feed: &FeedTables, through: Position) -> Result<u64> {
    if marks::lock(attempt, feed, Mark::Trimmed).await? < through.0 {
        marks::set(attempt, feed, Mark::Trimmed, through.0).await?;
    }
    let is_old = feed.changes.column(feed.position).lte(through.0);
    let tickets =
        query::numbers(attempt, feed, is_old, Sort::Position(Direction::Asc), TICKET, ROWS_AT_ONCE).await?;
    rows::write(attempt, &feed.changes, &Shape::Delete, tickets).await
}

//! The first rows of a feed's table, by position or by ticket.

use sea_orm::sea_query::{Expr, ExprTrait};

use crate::contract::{Direction, Error, Position, Result, Value};
use crate::dialect::Statement;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Entity, FeedTables};
use crate::engine::sql::Predicate;
use crate::table::feed::{POSITION, TICKET};

pub fn tables(entity: &Entity) -> Result<&FeedTables> {
    entity.feed.as_ref().ok_or_else(|| Error::invalid("the entity has no `#[repository(feed)]`"))
}

pub fn is_after(feed: &FeedTables, position: Position) -> Expr {
    feed.changes.column(feed.position).gt(position.0)
}

#[derive(Clone, Copy)]
pub enum Sort {
    Position(Direction),
    /// For changes that have no position yet.
    Ticket(Direction),
}

pub fn statement(
    feed: &FeedTables,
    predicate: &Predicate,
    sort: Sort,
    columns: &[usize],
    limit: u64,
) -> Statement {
    let sql = &feed.changes;
    let mut select = sql.select(columns);
    match sort {
        Sort::Position(direction) => sql.sort(&mut select, feed.position, direction),
        Sort::Ticket(direction) => {
            sql.dialect.order_by_constant(&mut select, &sql.table, POSITION, direction);
            sql.sort(&mut select, TICKET, direction);
        }
    }
    predicate.statement(sql, select.limit(limit).take())
}

/// The tickets, or the positions, of the first changes that pass a test. Numbers belong to the whole
/// feed, whichever rows a call may see.
pub async fn numbers(
    attempt: &mut Attempt<'_>,
    feed: &FeedTables,
    test: Expr,
    sort: Sort,
    column: usize,
    limit: u64,
) -> Result<Vec<Value>> {
    let reply = attempt.send(statement(feed, &Predicate::all().and(test), sort, &[column], limit)).await?;
    reply.rows.iter().map(|result| feed.changes.decoder.value(result, 0, column)).collect()
}

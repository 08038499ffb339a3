//! Reading an MVCC entity's log.

use sea_orm::sea_query::ExprTrait;

use super::keys;
use crate::contract::{Direction, Listing, Page, Result, Row, Value};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Part, Visible};
use crate::engine::sql::{Scan, Window};
use crate::mvcc::LogEntry;
use crate::table::history::{AT, AUTHOR, PAYLOAD, REASON, VERSION};
use crate::table::{Definition, Order, Paging};

pub async fn page(call: &Call, id: &Row, page: &Page) -> Result<Listing<LogEntry<Row>>> {
    let entity = call.entity();
    let id = &keys::stored_key(call, id).await?;
    let order =
        &Order::new(&entity.part(Part::Log).table, vec![(id.len() + VERSION, Direction::Asc)]).within(id);
    let paging = Paging::of(order, page)?;
    let (order, window) = (paging.order(), Window::of(&paging));
    let entries =
        call.run(Role::Read, |attempt| Box::pin(read(attempt, &call.visible, id, order, window))).await?;
    paging.listing(entries).try_map(|entry| Ok(log_entry(&entity.table.definition, entry)))
}

async fn read(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    id: &Row,
    order: &Order,
    window: Window<'_>,
) -> Result<Vec<Row>> {
    let log = visible.entity.part(Part::Log);
    let mut predicate = visible.log_entries(attempt).await?;
    for (position, value) in id.iter().enumerate() {
        predicate = predicate.and(log.column(position).eq(log.bind(position, value.clone())));
    }
    Scan::new(log, &log.all, predicate, order).rows(attempt, window).await
}

fn log_entry(table: &Definition, mut entry: Row) -> LogEntry<Row> {
    let key = table.key.len();
    let version = entry[key + VERSION].as_int().unwrap_or_default().cast_unsigned();
    let at = entry[key + AT].as_instant().unwrap_or_default();
    let [by, reason] = [AUTHOR, REASON].map(|note| std::mem::take(&mut entry[key + note]).into_text());
    match reason {
        Some(reason) => LogEntry::retracted(version, at, by, reason),
        None => LogEntry::published(version, at, by, published(table, entry)),
    }
}

/// The entity's row, from an entry of its log.
pub(super) fn published(table: &Definition, mut entry: Row) -> Row {
    let payload = entry.split_off(table.key.len() + PAYLOAD);
    let mut row = vec![Value::Null; table.columns.len()];
    for (column, value) in table.key.iter().copied().zip(entry).chain(table.payload().zip(payload)) {
        row[column] = value;
    }
    row
}

//! Reading an MVCC entity's log.

use sea_orm::sea_query::{Condition, ExprTrait};

use super::Handle;
use super::listing::{Scan, window};
use super::predicate::Predicate;
use super::site::Part;
use crate::contract::{Direction, Listing, Page, Result, Row, Value};
use crate::dialect::Role;
use crate::mvcc::LogEntry;
use crate::table::Order;
use crate::table::history::{AT, AUTHOR, PAYLOAD, REASON, VERSION};

impl Handle {
    pub async fn log(&self, id: Row, page: &Page) -> Result<Listing<LogEntry<Row>>> {
        let (log, id) = (self.site.part(Part::Log), self.stored_key(id).await?);
        let key = id.len();
        let order = Order::new(&log.table, vec![(key + VERSION, Direction::Asc)]).within(&id);
        let of_id = |all: Condition, (n, value)| all.add(log.column(n).eq(log.bind(n, value)));
        let predicate = Predicate::of(id.into_iter().enumerate().fold(Condition::all(), of_id));
        let scan =
            Scan { select: log.select(&log.all), predicate, source: (log, &log.all), order: (log, &order) };
        self.scan(&scan, page).await?.try_map(|mut entry| {
            let version = entry[key + VERSION].as_int().unwrap_or_default().cast_unsigned();
            let at = entry[key + AT].as_instant().unwrap_or_default();
            let [by, reason] =
                [AUTHOR, REASON].map(|note| std::mem::take(&mut entry[key + note]).into_text());
            Ok(match reason {
                Some(reason) => LogEntry::retracted(version, at, by, reason),
                None => LogEntry::published(version, at, by, self.published(entry)),
            })
        })
    }

    pub(super) async fn scan(&self, scan: &Scan<'_>, page: &Page) -> Result<Listing<Row>> {
        let (_, order) = scan.order;
        let start = order.start_of(page)?;
        let start = start.as_ref();
        Ok(order.listing(
            self.run(Role::Read, |turn| Box::pin(turn.scan(scan, start, window(page)))).await?,
            page,
        ))
    }

    /// The entity's row, from an entry of its log.
    pub(super) fn published(&self, mut entry: Row) -> Row {
        let table = &self.site.table.definition;
        let payload = entry.split_off(table.key.len() + PAYLOAD);
        let mut row = vec![Value::Null; table.columns.len()];
        for (column, value) in table.key.iter().copied().zip(entry).chain(table.payload().zip(payload)) {
            row[column] = value;
        }
        row
    }
}

//! From a page to the rows that must be read for it, and from those to a listing with its cursors.

use std::borrow::Cow;

use serde_json::Value as Json;

use super::{Order, Term};
use crate::contract::{Cursor, Listing, Page, Result, Row, limits};
use crate::table::{Kind, notation};

/// The position of an empty page's cursor. No row lies beyond such a page, so the way back starts at the listing's end.
const END: &[u8] = b"null";

/// A page that has been checked against its order. One that leads backward is read in the reverse order.
pub(crate) struct Paging<'a> {
    pub page: &'a Page,
    order: Cow<'a, Order>,
    start: Option<Row>,
}

impl<'a> Paging<'a> {
    pub fn of(order: &'a Order, page: &'a Page) -> Result<Self> {
        page.check()?;
        let (order, position) = match page.cursor() {
            None => (Cow::Borrowed(order), END),
            Some(cursor) if cursor.is_backward() => {
                (Cow::Owned(order.reversed()), cursor.backward_position(&order.scope)?)
            }
            Some(cursor) => (Cow::Borrowed(order), cursor.position(&order.scope)?),
        };
        let start = (position != END).then(|| sort_values(&order, position).ok_or_else(Cursor::damaged));
        Ok(Self { page, start: start.transpose()?, order })
    }

    /// The order to read in.
    pub fn order(&self) -> &Order {
        &self.order
    }

    /// The sort values of the row to read on from.
    pub fn start(&self) -> Option<&Row> {
        self.start.as_ref()
    }

    /// The page, from rows that were read with one to spare, which shows whether there are more.
    pub fn listing(&self, mut rows: Vec<Row>) -> Listing<Row> {
        let has_more = rows.len() as u64 > self.page.limit();
        let has_passed_rows = self.start.is_some() || self.page.offset() > 0;
        rows.truncate(self.page.limit() as usize);
        let (has_previous, has_next) = if self.page.cursor().is_some_and(Cursor::is_backward) {
            rows.reverse();
            (has_more, has_passed_rows)
        } else {
            (has_passed_rows, has_more)
        };
        let scope = &self.order.scope;
        let previous = has_previous.then(|| Cursor::backward(scope, self.position(rows.first())));
        let next = has_next.then(|| Cursor::new(scope, self.position(rows.last())));
        Listing::new(rows, next).with_previous_cursor(previous)
    }

    fn position(&self, row: Option<&Row>) -> Vec<u8> {
        row.map_or(END.into(), |row| notation::write_all(&self.order.position_of(row)).into())
    }
}

fn sort_values(order: &Order, position: &[u8]) -> Option<Row> {
    let values: Vec<Json> = serde_json::from_slice(position).ok()?;
    let read = |(term, json): (&Term, &Json)| {
        let value = notation::read(term.kind, json).filter(|value| term.nullable || !value.is_null())?;
        let sound = value.size() <= limits::ROW_BYTES / order.terms.len();
        let mut normal = value.clone();
        term.kind.normalize(&mut normal).ok().filter(|()| sound)?;
        // A time that another program stored may have nanoseconds, and its page ends at just that time.
        Some(if matches!(term.kind, Kind::Time | Kind::DateTime | Kind::Instant) { value } else { normal })
    };
    let start = order.terms.iter().zip(&values).map(read).collect::<Option<Row>>();
    start.filter(|_| values.len() == order.terms.len())
}

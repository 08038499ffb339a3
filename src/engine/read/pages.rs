//! The matches of a filter, a page at a time.

use crate::contract::{Listing, Page, Result, Row};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Entity, Visible};
use crate::engine::sql::{PageSize, Scan, Window};
use crate::table::{Paging, Selection};

/// The most rows that a stream holds at a time.
const STREAM_ROWS: usize = 1_000;

/// Some of a stream's rows.
pub struct StreamPage {
    pub rows: Vec<Row>,
    /// The position to go on from, if there may be more.
    pub next: Option<Row>,
}

pub async fn page(call: &Call, selection: &Selection, page: &Page) -> Result<Listing<Row>> {
    let paging = Paging::of(selection.order(), page)?;
    let rows =
        call.run(Role::Read, |attempt| Box::pin(read(attempt, &call.visible, selection, &paging))).await?;
    Ok(paging.listing(rows))
}

async fn read(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    paging: &Paging<'_>,
) -> Result<Vec<Row>> {
    let sql = &visible.entity.sql;
    let predicate = visible.matches(attempt, selection).await?;
    Scan::new(sql, &sql.all, predicate, paging.order()).rows(attempt, Window::of(paging)).await
}

/// The matches after a position, as many as are worth holding at once.
pub async fn of_stream(call: &Call, selection: &Selection, after: Option<&Row>) -> Result<StreamPage> {
    call.run(Role::Read, |attempt| Box::pin(read_for_stream(attempt, &call.visible, selection, after))).await
}

async fn read_for_stream(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    after: Option<&Row>,
) -> Result<StreamPage> {
    let Entity { sql, row_size, .. } = &*visible.entity;
    let size = PageSize::of(selection, STREAM_ROWS);
    let limit = size.limit(row_size.bytes());
    let scan = Scan::new(sql, &sql.all, visible.matches(attempt, selection).await?, selection.order());
    let fetched = scan.fetch(attempt, Window::after(after, limit), Some(size.bytes)).await?;
    row_size.note(&fetched);
    Ok(StreamPage { next: scan.next_position(&fetched, limit), rows: fetched.rows })
}

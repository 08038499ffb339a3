//! The matches of a filter, a page at a time.

use crate::contract::{Listing, Page, Result, Row};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Visible};
use crate::engine::sql::{Scan, Window};
use crate::table::Selection;

pub async fn page(call: &Call, selection: &Selection, page: &Page) -> Result<Listing<Row>> {
    let start = selection.order().start_of(page)?;
    let window = Window::of(page, start.as_ref());
    let rows =
        call.run(Role::Read, |attempt| Box::pin(read(attempt, &call.visible, selection, window))).await?;
    Ok(selection.order().listing(rows, page))
}

async fn read(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    window: Window<'_>,
) -> Result<Vec<Row>> {
    let sql = &visible.entity.sql;
    let predicate = visible.matches(attempt, selection).await?;
    Scan::new(sql, &sql.all, predicate, selection.order()).rows(attempt, window).await
}

//! A table is refused if its longest possible row is too long, by either of two measures.

use crate::table::{Column, Definition, Kind};

/// The longest text that an index holds whole. A row has room for only 21 of these.
pub(super) const INDEXABLE: u32 = 768;
/// What InnoDB keeps of a row on its page, less the row's header.
const PAGE_BYTES: usize = 8_100;
/// What the server allows for all columns but those of the `text` and `blob` types.
const ROW_BYTES: usize = 65_535;
/// A column that may have this many bytes can be moved off the page.
const MOVABLE: u32 = 256;
/// The most that such a column leaves there.
const LEFT_ON_PAGE: usize = 41;

/// The table with as few columns widened as bring it within both. Their fields still enforce their own lengths.
pub(super) fn fitted(table: &Definition) -> Definition {
    let mut fitted = table.clone();
    let mut widest_first: Vec<usize> = table.payload().collect();
    widest_first.sort_by_key(|&n| std::cmp::Reverse(table.columns[n].kind.width()));
    let total = |table: &Definition, bytes: fn(&Column) -> usize| {
        table.columns.iter().map(bytes).sum::<usize>() + table.columns.len().div_ceil(8)
    };
    let is_indexed = |n: usize| {
        table.indexes.iter().flat_map(|index| &index.parts).any(|part| part.column == n && !part.prefix)
    };
    for &n in widest_first.iter().filter(|&&n| !is_indexed(n)) {
        if total(&fitted, in_row) > ROW_BYTES
            && let Kind::Text { max } | Kind::Bytes { max } = &mut fitted.columns[n].kind
        {
            *max = None;
        }
    }
    for &n in &widest_first {
        if total(&fitted, on_page) > PAGE_BYTES && on_page(&fitted.columns[n]) > LEFT_ON_PAGE {
            fitted.columns[n].kind = match fitted.columns[n].kind {
                Kind::Text { .. } => Kind::Text { max: Some(MOVABLE / 4) },
                Kind::Bytes { .. } => Kind::Bytes { max: Some(MOVABLE) },
                other => other,
            };
        }
    }
    fitted
}

/// `None` for a `text` or a `blob`.
fn bytes(column: &Column) -> Option<usize> {
    match column.kind {
        Kind::Text { .. } | Kind::Bytes { .. } | Kind::Json { .. } => {
            column.kind.width().filter(|&width| width <= INDEXABLE as usize * 4).map(|width| width + 1)
        }
        Kind::Uuid => Some(16),
        Kind::Decimal { precision, .. } => Some(precision as usize / 2 + 2),
        _ => Some(8),
    }
}

fn in_row(column: &Column) -> usize {
    bytes(column).map_or(12, |bytes| bytes + 1)
}

fn on_page(column: &Column) -> usize {
    bytes(column).filter(|&bytes| bytes <= MOVABLE as usize).unwrap_or(LEFT_ON_PAGE)
}

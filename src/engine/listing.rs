//! Rows in order, from a position.

use sea_orm::sea_query::{self, Condition, ExprTrait, SelectStatement};

use super::Handle;
use super::predicate::Predicate;
use super::statements::{Lock, Statements};
use super::turn::Turn;
use crate::contract::{Direction, Listing, Page, Result, Row, Value};
use crate::dialect::Role;
use crate::table::{Order, Selection};

/// A query short of its order and its page.
pub(super) struct Scan<'a> {
    pub select: SelectStatement,
    pub predicate: Predicate,
    /// The table whose columns are selected, and which of them.
    pub source: (&'a Statements, &'a [usize]),
    /// The table whose columns give the order, and the order.
    pub order: (&'a Statements, &'a Order),
}

impl Handle {
    pub async fn page(&self, selection: &Selection, page: &Page) -> Result<Listing<Row>> {
        let (order, columns) = (selection.order(), &self.site.entity.all);
        let start = order.start_of(page)?;
        let (start, window) = (start.as_ref(), window(page));
        let rows =
            self.run(Role::Read, |turn| Box::pin(turn.find(selection, columns, start, window, Lock::None)));
        Ok(order.listing(rows.await?, page))
    }
}

/// The limit and offset that fetch a page, with a row to spare.
pub(super) fn window(page: &Page) -> (u64, u64) {
    (page.limit() + 1, page.offset())
}

impl Turn<'_> {
    pub(super) async fn find(
        &mut self,
        selection: &Selection,
        columns: &[usize],
        start: Option<&Row>,
        window: (u64, u64),
        lock: Lock,
    ) -> Result<Vec<Row>> {
        let sql = &self.site.entity;
        let mut select = sql.select(columns);
        sql.lock(&mut select, lock);
        let predicate = self.predicate(selection).await?;
        self.scan(
            &Scan { select, predicate, source: (sql, columns), order: (sql, selection.order()) },
            start,
            window,
        )
        .await
    }

    pub(super) async fn scan(
        &mut self,
        scan: &Scan<'_>,
        start: Option<&Row>,
        (limit, offset): (u64, u64),
    ) -> Result<Vec<Row>> {
        let ((source, columns), (sorted, order)) = (scan.source, scan.order);
        let limit = Ord::min(limit, i64::MAX.cast_unsigned());
        let mut rows = Vec::new();
        for (range, pinned) in
            start.map_or_else(|| vec![(Condition::all(), 0)], |start| ranges(sorted, order, start))
        {
            let mut select = scan.select.clone();
            if !range.is_empty() {
                select.cond_where(range);
            }
            let _ = pinned;
            for term in &order.terms {
                sort(&mut select, sorted, term.column, term.direction);
            }
            select.limit(limit - rows.len() as u64);
            if offset > 0 {
                select.offset(offset);
            }
            for result in self.send(scan.predicate.statement(source, select)).await?.rows {
                rows.push(source.decode(&result, columns)?);
            }
            if rows.len() as u64 == limit {
                break;
            }
        }
        Ok(rows)
    }
}

pub(super) fn sort(select: &mut SelectStatement, sql: &Statements, column: usize, direction: Direction) {
    let way = if direction == Direction::Asc { sea_query::Order::Asc } else { sea_query::Order::Desc };
    match sql.dialect.nulls(direction).filter(|_| sql.table.columns[column].nullable) {
        Some(nulls) => select.order_by_expr_with_nulls(sql.column(column), way, nulls),
        None => select.order_by_expr(sql.column(column), way),
    };
}

/// What follows `start`, as ranges to read one after another: first the rest of its ties, then
/// what comes after those. An index can seek to each, where it could not to their `OR`.
fn ranges(sql: &Statements, order: &Order, start: &[Value]) -> Vec<(Condition, usize)> {
    let (mut ranges, mut tied) = (Vec::new(), Condition::all());
    for (pinned, (term, value)) in order.terms.iter().zip(start).enumerate() {
        let (column, bound) = (|| sql.column(term.column), || sql.bind(term.column, value.clone()));
        // Pushed last to first, since the list is reversed.
        let beyond = match (term.direction, value) {
            (Direction::Asc, Value::Null) => vec![column().is_not_null()],
            (Direction::Asc, _) => vec![column().gt(bound())],
            (Direction::Desc, Value::Null) => Vec::new(),
            (Direction::Desc, _) if sql.table.columns[term.column].nullable => {
                vec![column().is_null(), column().lt(bound())]
            }
            (Direction::Desc, _) => vec![column().lt(bound())],
        };
        ranges.extend(beyond.into_iter().map(|range| (tied.clone().add(range), pinned)));
        tied = tied.add(if value.is_null() { column().is_null() } else { column().eq(bound()) });
    }
    ranges.reverse();
    ranges
}

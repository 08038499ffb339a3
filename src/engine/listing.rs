//! Rows in order, from a position.

use sea_orm::sea_query::{Condition, Expr, ExprTrait, SelectStatement};

use super::Handle;
use super::predicate::Predicate;
use super::statements::{Lock, Statements};
use super::turn::Turn;
use crate::contract::{Direction, Error, ErrorKind, Listing, Page, Result, Row, Value};
use crate::dialect::Role;
use crate::table::{Order, Selection, Term};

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
        for range in start.map_or_else(|| vec![Range::everything()], |start| ranges(sorted, order, start)) {
            let mut select = scan.select.clone();
            if !range.condition.is_empty() {
                select.cond_where(range.condition);
            }
            for &Term { column, direction, .. } in &order.terms {
                match range.null.contains(&column) {
                    true => sorted.dialect.order_by_null(&mut select, &sorted.table, column, direction),
                    false => sort(&mut select, sorted, column, direction),
                }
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
        // Following such a page's cursor might never end.
        let is_start = |row: &Row| start.is_some_and(|start| order.is_at(row, start));
        if std::ptr::eq(source, sorted) && rows.iter().any(is_start) {
            let message = "stored values do not compare as they read, so pages cannot follow one another; \
                           see `Store::verify`";
            return Err(Error::new(ErrorKind::Schema, message));
        }
        Ok(rows)
    }
}

pub(super) fn sort(select: &mut SelectStatement, sql: &Statements, column: usize, direction: Direction) {
    sql.dialect.order_by(select, &sql.table, column, direction);
}

/// A run of rows that lie together in an index.
#[derive(Clone)]
struct Range {
    condition: Condition,
    /// The columns that are NULL throughout.
    null: Vec<usize>,
}

impl Range {
    fn everything() -> Self {
        Self { condition: Condition::all(), null: Vec::new() }
    }

    fn and(&self, test: Expr) -> Self {
        Self { condition: self.condition.clone().add(test), null: self.null.clone() }
    }

    fn and_null(&self, sql: &Statements, column: usize) -> Self {
        Self { null: [&self.null[..], &[column]].concat(), ..self.and(sql.column(column).is_null()) }
    }
}

/// What follows `start`, as ranges to read one after another: first the rest of its ties, then
/// what comes after those. An index can seek to each, where it may not to their `OR`.
fn ranges(sql: &Statements, order: &Order, start: &[Value]) -> Vec<Range> {
    // They are found last to first.
    let (mut ranges, mut tied) = (Vec::new(), Range::everything());
    for (term, value) in order.terms.iter().zip(start) {
        let (column, bound) = (|| sql.column(term.column), || sql.bind(term.column, value.clone()));
        match (term.direction, value) {
            (Direction::Asc, Value::Null) => ranges.push(tied.and(column().is_not_null())),
            (Direction::Asc, _) => ranges.push(tied.and(column().gt(bound()))),
            (Direction::Desc, Value::Null) => {}
            (Direction::Desc, _) => {
                ranges
                    .extend(sql.table.columns[term.column].nullable.then(|| tied.and_null(sql, term.column)));
                ranges.push(tied.and(column().lt(bound())));
            }
        }
        tied = if value.is_null() { tied.and_null(sql, term.column) } else { tied.and(column().eq(bound())) };
    }
    ranges.reverse();
    if ranges.len() > 1 && sql.dialect.seeks_to_alternatives() {
        let any = ranges.into_iter().fold(Condition::any(), |any, range| any.add(range.condition));
        return vec![Range { condition: Condition::all().add(any), null: Vec::new() }];
    }
    ranges
}

//! Rows in order, from a position.

mod range;

use sea_orm::sea_query::{Asterisk, Condition, Expr, ExprTrait, Query, SelectStatement, UnionType};

use super::{BYTES_AT_ONCE, Fetched, Lock, Predicate, Statements};
use crate::contract::{Direction, Error, ErrorKind, Result, Row};
use crate::dialect::{Statement, column};
use crate::engine::connection::Attempt;
use crate::table::{Clause, Definition, Order, Paging, Selection, Test};
use range::Range;

/// A query short of its window.
pub struct Scan<'a> {
    pub select: SelectStatement,
    pub predicate: Predicate,
    /// The table whose columns are selected.
    pub source: &'a Statements,
    pub columns: &'a [usize],
    /// The table whose columns give the order.
    pub sorted: &'a Statements,
    pub order: &'a Order,
}

/// Which of a scan's rows to read.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    /// The position that they follow.
    pub after: Option<&'a Row>,
    pub limit: u64,
    pub offset: u64,
}

/// How much of a long scan to read at a time.
#[derive(Clone, Copy)]
pub struct PageSize {
    pub rows: usize,
    pub bytes: usize,
}

impl PageSize {
    /// Each page costs as much as the filter's lists are long. So pages grow with them, and the whole scan
    /// takes time in proportion to its size.
    pub fn of(selection: &Selection, usual_rows: usize) -> Self {
        const BYTES_PER_VALUE: usize = 256;
        let values = listed_values(&selection.clauses);
        Self { rows: usual_rows.max(values), bytes: BYTES_AT_ONCE + values * BYTES_PER_VALUE }
    }

    /// How many rows of this size to ask for.
    pub fn limit(self, row_bytes: usize) -> u64 {
        (self.bytes / row_bytes.max(1)).clamp(1, self.rows) as u64
    }
}

fn listed_values(clauses: &[Clause]) -> usize {
    fn in_test(test: &Test) -> usize {
        match test {
            Test::AnyOf(values) => values.len(),
            Test::Not(inner) => in_test(inner),
            _ => 0,
        }
    }
    let in_clause = |clause: &Clause| match clause {
        Clause::Column(_, test) => in_test(test),
        Clause::Among(join) => listed_values(&join.clauses),
        Clause::Any(groups) => groups.iter().map(|group| listed_values(group)).sum(),
    };
    clauses.iter().map(in_clause).sum()
}

impl<'a> Window<'a> {
    pub fn first(limit: u64) -> Self {
        Self::after(None, limit)
    }

    pub fn after(after: Option<&'a Row>, limit: u64) -> Self {
        Self { after, limit, offset: 0 }
    }

    /// A page, with a row to spare.
    pub fn of(paging: &'a Paging<'_>) -> Self {
        Self { after: paging.start(), limit: paging.page.limit() + 1, offset: paging.page.offset() }
    }
}

impl<'a> Scan<'a> {
    /// Some columns of one table.
    pub fn new(sql: &'a Statements, columns: &'a [usize], predicate: Predicate, order: &'a Order) -> Self {
        Self { select: sql.select(columns), predicate, source: sql, columns, sorted: sql, order }
    }

    pub fn locking(mut self, lock: Lock) -> Self {
        self.source.lock(&mut self.select, lock);
        self
    }

    pub async fn rows(&self, attempt: &mut Attempt<'_>, window: Window<'_>) -> Result<Vec<Row>> {
        Ok(self.fetch(attempt, window, None).await?.rows)
    }

    pub async fn fetch(
        &self,
        attempt: &mut Attempt<'_>,
        window: Window<'_>,
        most_bytes: Option<usize>,
    ) -> Result<Fetched> {
        let limit = Ord::min(window.limit, i64::MAX.cast_unsigned());
        let mut fetched = Fetched::up_to(most_bytes);
        let ranges = match window.after.filter(|_| self.would_sort_the_rest()) {
            Some(start) => Box::pin(self.short_ranges(attempt, start, limit)).await?,
            None => self.ranges(window),
        };
        for range in ranges {
            let mut select = self.select_range(range);
            select.limit(limit - fetched.rows.len() as u64);
            if window.offset > 0 {
                select.offset(window.offset);
            }
            let query = self.predicate.statement(self.source, select);
            fetched = fetched.extend(attempt, query, &self.source.decoder, self.columns).await?.checked()?;
            if fetched.is_cut || fetched.rows.len() as u64 == limit {
                break;
            }
        }
        self.check_advanced(&fetched.rows, window)?;
        Ok(fetched)
    }

    /// One select for a whole window. Its rows come in no order.
    pub fn union(&self, window: Window<'_>) -> SelectStatement {
        let limited = |range| {
            let mut select = self.select_range(range);
            self.predicate.restrict(&mut select);
            if window.offset > 0 {
                select.offset(window.offset);
            }
            // SQLite takes no order or limit on a part of a union.
            let alias = self.source.table.name.table.clone();
            Query::select().column(Asterisk).from_subquery(select.limit(window.limit).take(), alias).take()
        };
        let mut parts = self.ranges(window).into_iter().map(limited);
        let nothing = || limited(Range::everything().and(Expr::cust("1 = 0")));
        parts.next().unwrap_or_else(nothing).unions(parts.map(|part| (UnionType::All, part))).take()
    }

    /// The query for its first rows. The limit is in the text, so that a server can keep one plan for it.
    pub fn first(&self, limit: u64) -> Statement {
        let query = self.predicate.statement(self.source, self.select_range(Range::everything()));
        Statement { sql: format!("{} LIMIT {limit}", query.sql).into(), ..query }
    }

    /// Its first rows, as a part of another statement.
    pub fn leading(&self, limit: u64) -> SelectStatement {
        let mut select = self.select_range(Range::everything());
        self.predicate.restrict(select.limit(limit));
        select
    }

    /// Locks its first `limit` rows that nobody else has, looking among `candidates`. Those are listed without
    /// locks, and then locked one by one in order. The predicate may have no list tables, as it is used twice.
    pub fn lock_among_first(&self, candidates: u64, limit: u64) -> Statement {
        let Statements { dialect, table, .. } = self.source;
        let terms = &self.order.terms;
        let sort_columns = self.order.columns();
        let listing = Scan::new(self.source, &sort_columns, self.predicate.clone(), self.order);
        let listing = listing.leading(candidates);

        let listed = Definition::bare(table.name.extended("listed"), table.columns.clone(), 0);
        let is_listed =
            |all: Condition, &part: &usize| all.add(column(table, part).eq(column(&listed, part)));
        let mut select = self.select.clone();
        select.from_clear().from_subquery(listing, listed.name.table.clone());
        dialect.join_by_lookup(&mut select, &table.name, table.key.iter().fold(Condition::all(), is_listed));
        terms.iter().for_each(|term| dialect.order_by(&mut select, &listed, term.column, term.direction));
        dialect.by_key_only(&mut select, table);
        self.source.lock(select.limit(limit), Lock::SkipLocked);
        let query = self.predicate.statement(self.source, select);
        Statement { sql: dialect.skipping_locked(query.sql.to_string()).into(), ..query }
    }

    /// Where to go on from, unless what was fetched for this limit is the end.
    pub fn next_position(&self, fetched: &Fetched, limit: u64) -> Option<Row> {
        let may_have_more = fetched.is_cut || fetched.rows.len() as u64 == limit;
        fetched.rows.last().filter(|_| may_have_more).map(|last| self.order.position_of(last))
    }

    fn ranges(&self, window: Window<'_>) -> Vec<Range> {
        let after = |start: &Row| range::merged(self.sorted, range::after(self.sorted, self.order, start));
        window.after.map_or_else(|| vec![Range::everything()], after)
    }

    /// Whether its order is that of a descending index read backward, which the database cannot do from a position.
    fn would_sort_the_rest(&self) -> bool {
        let Statements { dialect, table, .. } = self.sorted;
        let [first, ties @ ..] = &self.order.terms[..] else { return false };
        !dialect.reverses_mixed_ranges()
            && std::ptr::eq(self.source, self.sorted)
            && first.direction == Direction::Asc
            && !ties.is_empty()
            && ties.iter().all(|term| term.direction == Direction::Desc && table.key.contains(&term.column))
    }

    /// For such an order. The ascending index tells at which value the window ends, and the ranges are cut there, so
    /// that only a window's worth of rows is sorted.
    async fn short_ranges(&self, attempt: &mut Attempt<'_>, start: &Row, limit: u64) -> Result<Vec<Range>> {
        let (sql, first) = (self.sorted, self.order.terms[0].column);
        let mut ranges = range::after(sql, self.order, start);
        let Some(greater) = ranges.pop() else { return Ok(ranges) };
        let mut ranges: Vec<Range> = ranges.into_iter().map(|ties| ties.with_constant(first)).collect();
        let mut select = sql.select(&[first]);
        sql.sort(select.cond_where(greater.condition.clone()).limit(1).offset(limit), first, Direction::Asc);
        let Some(end) = attempt.send(self.predicate.statement(sql, select)).await?.rows.pop() else {
            ranges.push(greater);
            return Ok(ranges);
        };
        let end = sql.bind(first, sql.decoder.value(&end, 0, first)?);
        ranges.push(greater.and(sql.column(first).lt(end.clone())));
        ranges.push(greater.and(sql.column(first).eq(end.clone())).with_constant(first));
        ranges.push(greater.and(sql.column(first).gt(end)));
        Ok(ranges)
    }

    fn select_range(&self, range: Range) -> SelectStatement {
        let Statements { dialect, table, .. } = self.sorted;
        let mut select = self.select.clone();
        if !range.condition.is_empty() {
            select.cond_where(range.condition);
        }
        for term in &self.order.terms {
            match range.constant.contains(&term.column) {
                true => dialect.order_by_constant(&mut select, table, term.column, term.direction),
                false => dialect.order_by(&mut select, table, term.column, term.direction),
            }
        }
        select
    }

    /// Following the cursor of a page that has its own start in it might never end.
    pub fn check_advanced(&self, rows: &[Row], window: Window<'_>) -> Result<()> {
        let is_start = |row: &Row| window.after.is_some_and(|start| self.order.is_at(row, start));
        if std::ptr::eq(self.source, self.sorted) && rows.iter().any(is_start) {
            let message = "stored values do not compare as they read, so pages cannot follow one another; \
                           see `Store::verify`";
            return Err(Error::new(ErrorKind::Schema, message));
        }
        Ok(())
    }
}

//! An MVCC entity as it was: a walk of the heads in key order, with one entry of the log for each.

use chrono::{DateTime, Utc};
use sea_orm::sea_query::{self, Condition, Expr, ExprTrait, Query, SelectStatement};

use super::log::published;
use crate::contract::{Direction, Listing, Page, Result, Row, Value};
use crate::dialect::Role;
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Entity, Part, Visible};
use crate::engine::sql::{BYTES_AT_ONCE, Predicate, Scan, Statements, Window};
use crate::table::history::{AT, BY_TIME, REASON, VERSION};
use crate::table::{Order, Paging};

/// Where a subquery cannot seek, it steps through an id's versions. Past this many, a statement for
/// that id alone costs less.
const LONG_HISTORY: i64 = 256;
/// The most entries to read at once on the way to an offset.
const STRIDE: u64 = 1_000;

pub async fn page(call: &Call, at: DateTime<Utc>, page: &Page) -> Result<Listing<Row>> {
    let entity = call.entity();
    let at = &Value::Instant(entity.table.check_instant(at)?);
    let order = &Order::by_key(&entity.part(Part::Heads).table);
    let paging = Paging::of(order, page)?;
    let (order, window) = (paging.order(), Window::of(&paging));
    let entries =
        call.run(Role::Read, |attempt| Box::pin(read(attempt, &call.visible, at, order, window))).await?;
    paging.listing(entries).try_map(|entry| Ok(published(&entity.table.definition, entry)))
}

async fn read(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    at: &Value,
    order: &Order,
    window: Window<'_>,
) -> Result<Vec<Row>> {
    let entity = &visible.entity;
    let log = entity.part(Part::Log);
    let (select, wanted) = entries(entity, at);
    let predicate = visible.log_entries(attempt).await?.and(wanted);
    let scan =
        Scan { select, predicate, source: log, columns: &log.all, sorted: entity.part(Part::Heads), order };
    if log.dialect.seeks_in_subqueries() {
        return scan.rows(attempt, window).await;
    }
    // Some of what is listed may turn out not to have been there, so the counting is ours.
    let mut start = window.after.cloned();
    let mut offset = window.offset;
    let mut entries = Vec::new();
    loop {
        let wanted = Ord::min(offset, STRIDE) + window.limit - entries.len() as u64;
        let most_bytes = (offset > 0).then_some(BYTES_AT_ONCE);
        let listed = scan.fetch(attempt, Window::after(start.as_ref(), wanted), most_bytes).await?;
        start = scan.next_position(&listed, wanted);
        for entry in listed.rows {
            match publication_at(attempt, entity, entry, at).await? {
                Some(_) if offset > 0 => offset -= 1,
                found => entries.extend(found),
            }
        }
        if start.is_none() || entries.len() as u64 == window.limit {
            return Ok(entries);
        }
    }
}

/// Each id's publication as of `at`, and the test for those that count. For a long history that cannot be searched, its latest entry instead.
fn entries(entity: &Entity, at: &Value) -> (SelectStatement, Expr) {
    let heads = entity.part(Part::Heads);
    let log = entity.part(Part::Log);
    let dialect = &log.dialect;
    let key = heads.table.key.len();
    // An id that has not changed since then needs no search.
    let mut latest = heads.column(key + AT).lte(heads.bind(key + AT, at.clone()));
    let mut wanted = log.column(key + REASON).is_null();
    if !dialect.seeks_in_subqueries() {
        latest = latest.or(heads.column(key + VERSION).gt(LONG_HISTORY));
        wanted = wanted.or(log.column(key + AT).gt(log.bind(key + AT, at.clone())));
    }
    let version = Expr::case(latest, heads.column(key + VERSION)).finally(last_version(heads, log, at));
    let entry = of_head(heads, |n| log.column(n)).add(log.column(key + VERSION).eq(version));

    let mut select = Query::select();
    select.exprs(log.all.iter().map(|&n| log.column(n))).from(dialect.table(&heads.table.name));
    dialect.join_by_lookup(&mut select, &log.table.name, entry);
    (select, wanted)
}

/// The last version at or before `at` of the head that an outer query is on.
fn last_version(heads: &Statements, log: &Statements, at: &Value) -> SelectStatement {
    let alias = log.table.name.extended("then").table;
    let key = heads.table.key.len();
    let then = |position: usize| Expr::col((alias.clone(), log.table.columns[position].name.clone()));
    let mut select = Query::select();
    select.expr(then(key + VERSION)).from_as(log.dialect.table(&log.table.name), alias.clone());
    select.cond_where(of_head(heads, then).add(then(key + AT).lte(log.bind(key + AT, at.clone()))));
    let by_time = &log.table.indexes[BY_TIME];
    for position in by_time.columns() {
        select.order_by_expr(then(position), sea_query::Order::Desc);
    }
    log.dialect.by_index_only(&mut select, by_time);
    select.limit(1).take()
}

fn of_head(heads: &Statements, column: impl Fn(usize) -> Expr) -> Condition {
    heads.table.key.iter().fold(Condition::all(), |all, &n| all.add(column(n).eq(heads.column(n))))
}

/// What a listed entry stands for. Its id is one that the call may see.
async fn publication_at(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    entry: Row,
    at: &Value,
) -> Result<Option<Row>> {
    let key = entity.table.key().len();
    if entry[key + AT] <= *at {
        return Ok(Some(entry));
    }
    // Asked for one id's entries, an optimizer may sort them all. So this reads the index backwards
    // from where the entry would be, and sees whose it finds.
    let log = entity.part(Part::Log);
    let by_time = &log.table.indexes[BY_TIME];
    let order = Order::new(&log.table, by_time.columns().map(|n| (n, Direction::Desc)).collect());
    let mut scan = Scan::new(log, &log.all, Predicate::all(), &order);
    log.dialect.by_index_only(&mut scan.select, by_time);
    let start = [&entry[..key], &[at.clone(), Value::Int(i64::MAX)]].concat();
    let found = scan.rows(attempt, Window::after(Some(&start), 1)).await?.pop();
    Ok(found.filter(|found| found[..key] == entry[..key] && found[key + REASON].is_null()))
}

//! The one place where reads get their rows, and so where a condition on all of them belongs.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Access, Entity, FeedTables, Part};
use crate::contract::{Result, Row, Value, limits};
use crate::engine::connection::Attempt;
use crate::engine::sql::rows::Lookup;
use crate::engine::sql::{Fetched, Lock, Predicate, Statements};
use crate::table::{Clause, Selection, SemiJoin, Table, Test, feed, history};

/// The rows of an entity that a call may see. Every waiting call has several copies, so it is kept small.
#[derive(Clone)]
pub struct Visible {
    pub entity: Arc<Entity>,
    /// What the tenant's rows pass, in the entity's table, its log and its feed.
    pub restriction: Option<Arc<Clause>>,
    /// What the rows that are not soft-deleted pass, in its table.
    pub live: Option<Arc<Clause>>,
    /// The entities that the call's filters read through `among`.
    pub related: Vec<Arc<Entity>>,
}

pub struct ByKey {
    pub rows: HashMap<Row, Row>,
    /// Whether some of the other keys have rows too.
    pub is_cut: bool,
}

impl Visible {
    pub fn all(entity: Arc<Entity>) -> Self {
        Self { entity, restriction: None, live: None, related: Vec::new() }
    }

    /// The tenant's live rows. Without a tenant that fits there are none.
    pub fn of(entity: Arc<Entity>, access: &Access) -> Self {
        let restriction = access.restriction(entity.table).unwrap_or(Some(Clause::NEVER));
        Self {
            restriction: restriction.map(Arc::new),
            live: live(entity.table).map(Arc::new),
            ..Self::all(entity)
        }
    }

    /// Whether the entity's table may have other rows.
    pub fn hides_rows(&self) -> bool {
        self.restriction.is_some() || self.live.is_some()
    }

    /// For a row that was read without its conditions.
    pub fn has(&self, row: &[Value]) -> bool {
        self.owns(row) && self.live.iter().all(|live| live.holds(row))
    }

    /// The same for the value of a change.
    pub fn owns(&self, row: &[Value]) -> bool {
        self.restriction.iter().all(|restriction| restriction.holds(row))
    }

    /// For the entity's own table: the matches of a filter.
    pub async fn matches(&self, attempt: &mut Attempt<'_>, selection: &Selection) -> Result<Predicate> {
        self.entity.check_filter(attempt, selection, &self.related).await?;
        self.passing(attempt, &selection.clauses).await
    }

    async fn passing(&self, attempt: &mut Attempt<'_>, clauses: &[Clause]) -> Result<Predicate> {
        if self.restriction.is_some() {
            self.entity.check_tenant(attempt).await?;
        }
        Predicate::of(attempt, &self.entity.sql, [clauses, as_slice(&self.restriction), as_slice(&self.live)])
            .await
    }

    /// For the log of an MVCC entity.
    pub async fn log_entries(&self, attempt: &mut Attempt<'_>) -> Result<Predicate> {
        let table = &self.entity.table.definition;
        let payload = table.payload().zip(table.key.len() + history::PAYLOAD..);
        let positions: HashMap<usize, usize> = table.key.iter().copied().zip(0..).chain(payload).collect();
        self.carried(attempt, self.entity.part(Part::Log), &|column| positions[&column]).await
    }

    /// For the feed.
    pub async fn changes(&self, attempt: &mut Attempt<'_>, feed: &FeedTables) -> Result<Predicate> {
        self.carried(attempt, &feed.changes, &|column| feed::VALUE + column).await
    }

    /// For a table that carries the entity's columns at other positions.
    async fn carried(
        &self,
        attempt: &mut Attempt<'_>,
        sql: &Statements,
        position: &(impl Fn(usize) -> usize + Sync),
    ) -> Result<Predicate> {
        Predicate::of(attempt, sql, [&moved(as_slice(&self.restriction), position)[..]]).await
    }

    /// The rows whose column has one of these values, in no order. A page's worth of values takes one statement.
    pub async fn by_value(
        &self,
        attempt: &mut Attempt<'_>,
        column: usize,
        mut values: &[Value],
        lock: Lock,
    ) -> Result<Vec<Row>> {
        let sql = &self.entity.sql;
        self.entity.check_comparable(attempt, |compared| compared == column).await?;
        let visible = self.passing(attempt, &[]).await?;
        let mut fetched = Fetched::default();
        while let Some(listed) = values.split_off(..listed_at_once(sql, values)).filter(|it| !it.is_empty()) {
            let mut select = sql.select(&sql.all);
            sql.lock(&mut select, lock);
            let query = visible.clone().and_listed(sql, column, listed.to_vec()).statement(sql, select);
            fetched = fetched.extend(attempt, query, &sql.decoder, &sql.all).await?.checked()?;
        }
        Ok(fetched.rows)
    }

    /// The rows with these keys, by the keys that were asked for.
    pub async fn by_key(
        &self,
        attempt: &mut Attempt<'_>,
        keys: &[&Row],
        columns: &[usize],
        lock: Lock,
    ) -> Result<HashMap<Row, Row>> {
        Ok(self.by_key_up_to(attempt, keys, columns, lock, None).await?.rows)
    }

    /// The same, leaving out the rows past so many bytes. With a limit, `columns` must be all of them.
    pub async fn by_key_up_to(
        &self,
        attempt: &mut Attempt<'_>,
        keys: &[&Row],
        columns: &[usize],
        lock: Lock,
        most_bytes: Option<usize>,
    ) -> Result<ByKey> {
        let sql = &self.entity.sql;
        let predicate = self.passing(attempt, &[]).await?;
        let lookup = Lookup { condition: Some(&predicate.condition), ..Lookup::new(sql, columns, lock) };
        if self.entity.has_inexact_keys(attempt).await? {
            return Ok(ByKey { rows: lookup.rows_as_asked(attempt, keys).await?, is_cut: false });
        }
        let fetched = lookup.fetch(attempt, keys, most_bytes).await?.checked()?;
        self.entity.row_size.note(&fetched);
        Ok(ByKey { is_cut: fetched.is_cut, rows: lookup.by_key(fetched) })
    }
}

/// Keeps a filter's `among` to the tenant's live rows. It sees the deleted ones of one entity, if that is given.
pub fn restrict_related(
    selection: &mut Selection,
    access: &Access,
    with_deleted: Option<&Table>,
) -> Result<()> {
    selection.narrow_related(&|table| {
        let live = live(table).filter(|_| with_deleted.is_none_or(|other| !std::ptr::eq(other, table)));
        Ok(access.restriction(table)?.into_iter().chain(live).collect())
    })
}

fn as_slice(clause: &Option<Arc<Clause>>) -> &[Clause] {
    clause.as_deref().map_or(&[], std::slice::from_ref)
}

fn live(table: &Table) -> Option<Clause> {
    table.deleted.map(|column| Clause::Column(column, Test::Eq(Value::Null)))
}

/// How many of the first values one statement takes.
fn listed_at_once(sql: &Statements, values: &[Value]) -> usize {
    let most_bytes = Ord::min(limits::ROW_BYTES, sql.dialect.request_bytes() / 3);
    let mut bytes = 0;
    let fits = |value: &&Value| {
        let is_first = bytes == 0;
        bytes += size_of::<Value>() + value.size();
        is_first || bytes <= most_bytes
    };
    values.iter().take(limits::PAGE as usize).take_while(fits).count()
}

fn moved(clauses: &[Clause], position: &impl Fn(usize) -> usize) -> Vec<Clause> {
    let moved_clause = |clause: &Clause| match clause {
        Clause::Column(column, test) => Clause::Column(position(*column), test.clone()),
        Clause::Among(join) => Clause::Among(SemiJoin { column: position(join.column), ..join.clone() }),
        Clause::Any(groups) => Clause::Any(groups.iter().map(|group| moved(group, position)).collect()),
    };
    clauses.iter().map(moved_clause).collect()
}

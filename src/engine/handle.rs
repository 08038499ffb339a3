use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::lane::Lane;
use super::plan::Plan;
use super::share::{Queued, ReadReply, WriteReply};
use super::statements::{Lock, Statements};
use super::turn::Turn;
use super::{Intent, Put, Scope, Write};
use crate::contract::{Result, Row};
use crate::dialect::{Dialect, Role};
use crate::table::{Category, Index, Selection, Table, history};

/// Rows that a purge removes in one transaction.
const PURGE_STEP: u64 = 2_000;

/// What a repository is, without its entity's type.
#[derive(Clone)]
pub(crate) struct Handle {
    pub scope: Scope,
    pub(super) site: Arc<Site>,
}

/// What one store keeps for one entity.
pub(super) struct Site {
    pub table: &'static Table,
    pub entity: Statements,
    /// For MVCC, the heads and the log.
    pub history: Option<[Statements; 2]>,
    /// The columns through which one row's write can affect another's.
    pub entangled: Vec<usize>,
    /// The columns that a write must see in order to decide.
    pub decisive: Vec<usize>,
    pub reads: Arc<Lane<Row, ReadReply>>,
    pub writes: Arc<Lane<Queued, (Write, WriteReply)>>,
}

/// One of an entity's tables, in the order that they are written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Heads,
    Entity,
    Log,
}

impl Site {
    pub fn new(table: &'static Table, dialect: &Arc<dyn Dialect>) -> Self {
        let definition = &table.definition;
        let statements = |definition| Statements::new(definition, dialect.clone());
        let history = || [history::heads(definition), history::log(definition)].map(statements);
        let inward = definition.foreign_keys.iter().filter(|foreign| foreign.target == definition.name);
        let entangled = definition.unique_indexes().flat_map(Index::columns);
        let entangled: Vec<_> = entangled.chain(inward.flat_map(|foreign| foreign.columns.clone())).collect();
        let decides = |column: &usize| {
            let has_role = [table.state, table.version, table.time].contains(&Some(*column));
            has_role || definition.key.contains(column) || entangled.contains(column)
        };
        Self {
            table,
            entity: statements(definition.clone()),
            history: (table.category == Category::Mvcc).then(history),
            decisive: definition.all_columns().into_iter().filter(decides).collect(),
            entangled,
            reads: Lane::new(),
            writes: Lane::new(),
        }
    }

    pub fn part(&self, part: Part) -> &Statements {
        match (part, &self.history) {
            (Part::Heads, Some([heads, _])) => heads,
            (Part::Log, Some([_, log])) => log,
            _ => &self.entity,
        }
    }
}

impl Handle {
    pub fn new(scope: Scope, table: &'static Table) -> Self {
        Self { site: scope.engine.site(table), scope }
    }

    pub(super) async fn run<'a, R>(
        &'a self,
        role: Role,
        work: impl for<'t> Fn(&'t mut Turn<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        self.scope.run(&self.site, role, work).await
    }

    /// Puts a row, and gives it as stored if it was.
    pub async fn put(&self, put: Put, row: Row) -> Result<Option<Row>> {
        let (write, outcome) = self.write(Write::put(self.site.table, put, row)?).await?;
        let given = if let Intent::Put(_, row) = write.intent { Some(row) } else { None };
        Ok(outcome.row.or(given).filter(|_| outcome.applied))
    }

    /// Puts every row or none. Of several saves of one key, the last stands.
    pub async fn put_many(&self, put: Put, rows: Vec<Row>) -> Result<()> {
        let table = self.site.table;
        let mut writes =
            rows.into_iter().map(|row| Write::put(table, put, row)).collect::<Result<Vec<_>>>()?;
        if put == Put::Save {
            let mut seen = HashSet::with_capacity(writes.len());
            let mut last: Vec<bool> =
                writes.iter().rev().map(|w| w.wants_key(table) || seen.insert(&w.key)).collect();
            writes.retain(|_| last.pop() == Some(true));
        }
        if writes.is_empty() {
            return self.scope.check().await;
        }
        self.run(Role::Write, |turn| Box::pin(turn.write(&writes))).await.map(drop)
    }

    /// The rows with these keys, in the order asked, without repeats.
    pub async fn get_many(&self, keys: Vec<Row>) -> Result<Vec<Row>> {
        let keys = keys.into_iter().map(|key| self.site.table.check_key(key)).collect::<Result<Vec<_>>>()?;
        let mut distinct: Vec<&Row> = keys.iter().collect();
        distinct.sort_unstable();
        distinct.dedup();
        let mut found = self.select(distinct).await?;
        Ok(keys.iter().filter_map(|key| found.remove(key)).collect())
    }

    /// Does the same to every match, in one transaction. Gives their keys, in key order.
    pub async fn write_where(&self, selection: Selection, intent: &Intent) -> Result<Vec<Row>> {
        let table = self.site.table;
        let by_key = &selection.in_order(table.key_order());
        let rows = self.run(Role::Write, |turn| Box::pin(turn.sweep(by_key, None, u64::MAX, intent))).await?;
        Ok(rows.iter().map(|row| table.key_of(row)).collect())
    }

    /// Removes the matches a step at a time, so that other writers get their turns.
    pub async fn purge(&self, selection: Selection) -> Result<u64> {
        let selection = &selection.in_order(self.site.table.default_order());
        let (mut purged, mut start) = (0, None);
        loop {
            let began = tokio::time::Instant::now();
            let from = start.as_ref();
            let rows = self
                .run(Role::Write, |turn| Box::pin(turn.sweep(selection, from, PURGE_STEP, &Intent::Delete)))
                .await?;
            purged += rows.len() as u64;
            match rows.get(PURGE_STEP as usize - 1) {
                Some(last) => start = Some(selection.order().position_of(last)),
                None => return Ok(purged),
            }
            // Writers in other processes poll for SQLite's lock, and would seldom find it free.
            if self.scope.transaction.is_none() && !self.scope.engine.dialect.locks_rows() {
                tokio::time::sleep(began.elapsed() / 4).await;
            }
        }
    }
}

impl Turn<'_> {
    /// Locks up to `limit` matches and applies `intent` to each. Gives their decisive columns as they were.
    async fn sweep(
        &mut self,
        selection: &Selection,
        start: Option<&Row>,
        limit: u64,
        intent: &Intent,
    ) -> Result<Vec<Row>> {
        self.atomic().await?;
        let site = self.site;
        let rows = self.find(selection, &site.decisive, start, (limit, 0), Lock::Wait).await?;
        let writes: Vec<_> =
            rows.iter().map(|row| Write { key: site.table.key_of(row), intent: intent.clone() }).collect();
        let by_key = writes.iter().map(|write| write.key.clone()).zip(rows.iter().cloned()).collect();
        let mut plan = Plan::new(site, by_key, HashMap::new());
        for (number, write) in writes.iter().enumerate() {
            plan.add(number, write)?;
        }
        self.run_steps(plan.into_steps()).await?;
        Ok(rows)
    }
}

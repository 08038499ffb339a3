//! Calls on many rows at once.

use std::collections::{HashMap, HashSet};

use sea_orm::sea_query::ExprTrait;
use tokio::time::Instant;

use super::connection::long_job::{ROWS_AT_ONCE, give_way, stopped_after};
use super::plan::Plan;
use super::sql::Lock;
use super::sql::{Scan, Window};
use super::turn::Turn;
use super::{Intent, Put, Repository, Write};
use crate::contract::{Result, Row};
use crate::dialect::Role;
use crate::table::{Outgrows, Selection};

impl Repository {
    /// Puts every row or none. Of several saves of one key, the last stands.
    pub async fn put_many(&self, put: Put, rows: impl Iterator<Item = Row>) -> Result<()> {
        let table = self.site.table;
        let mut writes = rows.map(|row| Write::put(table, put, row)).collect::<Result<Vec<_>>>()?;
        if put == Put::Save && !writes.is_sorted_by(|a, b| a.key < b.key) {
            let mut seen = HashSet::with_capacity(writes.len());
            let mut last: Vec<bool> =
                writes.iter().rev().map(|w| w.wants_key(table) || seen.insert(&w.key)).collect();
            writes.retain(|_| last.pop() == Some(true));
        }
        if writes.is_empty() {
            return self.call.scope.check().await;
        }
        let writes = &writes;
        self.call
            .run(Role::Write, |attempt| Box::pin(async move { Turn::new(attempt, self).write(writes).await }))
            .await
            .map(drop)
    }

    /// Does the same to every match, in one transaction. Gives their keys, in key order.
    pub async fn write_where(&self, selection: Selection, intent: &Intent) -> Result<Vec<Row>> {
        let table = self.site.table;
        let by_key = &selection.in_order(table.key_order());
        let rows = self
            .call
            .run(Role::Write, |attempt| {
                Box::pin(async move { Turn::new(attempt, self).sweep(by_key, None, u64::MAX, intent).await })
            })
            .await?;
        Ok(rows.iter().map(|row| table.key_of(row)).collect())
    }

    /// Removes the matches a step at a time, so that other writers get their turns.
    pub async fn purge(&self, selection: Selection) -> Result<u64> {
        let selection = &selection.in_order(self.site.table.default_order());
        if self.engine.transaction().is_some() {
            let all = self.call.run(Role::Write, |attempt| {
                Box::pin(async move {
                    Turn::new(attempt, self).sweep(selection, None, u64::MAX, &Intent::Delete).await
                })
            });
            return Ok(all.await?.len() as u64);
        }
        let (mut purged, mut start) = (0, None);
        loop {
            let began = Instant::now();
            let from = start.as_ref();
            let rows = self
                .call
                .run(Role::Write, |attempt| {
                    Box::pin(async move {
                        Turn::new(attempt, self).sweep(selection, from, ROWS_AT_ONCE, &Intent::Delete).await
                    })
                })
                .await
                .map_err(|error| stopped_after(purged, error))?;
            purged += rows.len() as u64;
            match rows.get(ROWS_AT_ONCE as usize - 1) {
                Some(last) => start = Some(selection.order().position_of(last)),
                None => return Ok(purged),
            }
            give_way(self.engine.connections(), began).await;
        }
    }
}

impl Turn<'_, '_> {
    /// Locks up to `limit` matches and applies `intent` to each. Gives their decisive columns as they were.
    async fn sweep(
        &mut self,
        selection: &Selection,
        start: Option<&Row>,
        limit: u64,
        intent: &Intent,
    ) -> Result<Vec<Row>> {
        self.ensure_transaction().await?;
        let site = self.site;
        let outgrows = intent.outgrows(site.table);
        let columns = if outgrows == Outgrows::Any { &site.sql.all } else { &site.decisive };
        let rows = self.find(selection, columns, Window::after(start, limit), Lock::Wait).await?;
        // A transition gives the keys back, so they must be readable.
        if matches!(intent, Intent::Update { from: Some(_), .. }) {
            rows.iter().try_for_each(|row| site.table.check_readable(row, site.table.key()))?;
        }
        let writes: Vec<_> =
            rows.iter().map(|row| Write::new(site.table.key_of(row), intent.clone())).collect();
        let mut by_key: HashMap<Row, Row> =
            writes.iter().map(|write| write.key.clone()).zip(rows.iter().cloned()).collect();
        if outgrows == Outgrows::Large && !rows.is_empty() && columns != &site.sql.all {
            by_key.extend(
                self.large_rows(selection).await?.into_iter().map(|row| (site.table.key_of(&row), row)),
            );
        }
        let storage = self.storage().await?;
        let writes = super::adopted::fit(&storage, site.table, &writes)?;
        let mut plan = Plan::new(site, &storage, by_key);
        for (number, write) in writes.iter().enumerate() {
            plan.add(number, write)?;
        }
        self.run_plan(plan, &writes).await?;
        Ok(rows)
    }

    /// The whole of those matches that are large.
    async fn large_rows(&mut self, selection: &Selection) -> Result<Vec<Row>> {
        let sql = &self.site.sql;
        let large: Vec<usize> = self.site.table.large_columns().collect();
        let predicate = self.visible.matches(self, selection).await?.and(sql.are_small(&large).not());
        Scan::new(sql, &sql.all, predicate, selection.order()).rows(self, Window::first(u64::MAX)).await
    }
}

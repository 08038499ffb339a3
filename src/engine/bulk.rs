//! Calls on many rows at once.

use std::collections::{HashMap, HashSet};

use sea_orm::sea_query::ExprTrait;
use tokio::time::Instant;

use super::listing::Scan;
use super::plan::Plan;
use super::statements::Lock;
use super::turn::{Turn, partly_done};
use super::{Handle, Intent, Put, Write};
use crate::contract::{Error, Result, Row};
use crate::dialect::Role;
use crate::table::{Outgrows, Selection};

/// Rows that a purge removes in one transaction.
pub(super) const PURGE_STEP: u64 = 2_000;

impl Handle {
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
        let mut found = self.select(distinct, self.scope.engine.deadline()).await?;
        let mut rows: Vec<Row> = keys.iter().filter_map(|key| found.remove(key)).collect();
        // A table that ignores case has one row for several keys.
        if self.site.storage.get().is_none_or(|storage| storage.inexact_keys) {
            let mut seen = HashSet::new();
            rows.retain(|row| seen.insert(self.site.table.key_of(row)));
        }
        Ok(rows)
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
        if self.scope.transaction.is_some() {
            let all = self
                .run(Role::Write, |turn| Box::pin(turn.sweep(selection, None, u64::MAX, &Intent::Delete)));
            return Ok(all.await?.len() as u64);
        }
        let (mut purged, mut start) = (0, None);
        loop {
            let began = Instant::now();
            let from = start.as_ref();
            let rows = self
                .run(Role::Write, |turn| Box::pin(turn.sweep(selection, from, PURGE_STEP, &Intent::Delete)))
                .await
                .map_err(|error| stopped_after(purged, error))?;
            purged += rows.len() as u64;
            match rows.get(PURGE_STEP as usize - 1) {
                Some(last) => start = Some(selection.order().position_of(last)),
                None => return Ok(purged),
            }
            self.give_way(began).await;
        }
    }

    /// Between the steps of a long job. Writers in other processes poll for SQLite's lock, and would
    /// seldom find it free.
    pub(super) async fn give_way(&self, step_began: Instant) {
        if !self.scope.engine.dialect.concurrency().locks_rows() {
            tokio::time::sleep(step_began.elapsed() / 4).await;
        }
    }
}

/// The error of a job whose earlier steps are committed.
pub(super) fn stopped_after(removed: u64, error: Error) -> Error {
    match removed {
        0 => error,
        _ => {
            partly_done(format!("it stopped after removing {removed} rows, and is safe to call again"), error)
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
        let outgrows = intent.outgrows(site.table);
        let columns = if outgrows == Outgrows::Any { &site.entity.all } else { &site.decisive };
        let rows = self.find(selection, columns, start, (limit, 0), Lock::Wait).await?;
        // A transition gives the keys back, so they must be readable.
        if matches!(intent, Intent::Update { from: Some(_), .. }) {
            rows.iter().try_for_each(|row| site.table.check_readable(row, site.table.key()))?;
        }
        let writes: Vec<_> =
            rows.iter().map(|row| Write::new(site.table.key_of(row), intent.clone())).collect();
        let mut by_key: HashMap<Row, Row> =
            writes.iter().map(|write| write.key.clone()).zip(rows.iter().cloned()).collect();
        if outgrows == Outgrows::Large && !rows.is_empty() && columns != &site.entity.all {
            by_key.extend(
                self.large_rows(selection).await?.into_iter().map(|row| (site.table.key_of(&row), row)),
            );
        }
        let storage = self.storage().await?;
        let writes = storage.fit(site.table, &writes)?;
        let mut plan = Plan::new(site, &storage, by_key);
        for (number, write) in writes.iter().enumerate() {
            plan.add(number, write)?;
        }
        self.run_plan(plan, &writes).await?;
        Ok(rows)
    }

    /// The whole of those matches that are large.
    async fn large_rows(&mut self, selection: &Selection) -> Result<Vec<Row>> {
        let sql = &self.site.entity;
        let large: Vec<usize> = self.site.table.large_columns().collect();
        let mut predicate = self.predicate(selection).await?;
        predicate.condition = predicate.condition.add(sql.are_small(&large).not());
        let scan = Scan {
            select: sql.select(&sql.all),
            predicate,
            source: (sql, &sql.all),
            order: (sql, selection.order()),
        };
        self.scan(&scan, None, (u64::MAX, 0)).await
    }
}

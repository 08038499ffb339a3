//! Taking rows for one worker, without waiting for those that other workers are taking.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};
use sea_orm::sea_query::{Expr, ExprTrait, Query};

use super::lease::{Leases, Tenure};
use super::plan::Plan;
use super::sql::Predicate;
use super::sql::{Lock, Statements};
use super::sql::{Scan, Window};
use super::turn::Turn;
use super::{Intent, Repository, Write};
use crate::contract::{Error, ErrorKind, Page, Result, Row, Test, Value};
use crate::dialect::Role;
use crate::table::Selection;
use crate::table::lease::EXPIRES;

/// Beyond those wanted, the rows to list for when other workers have the first ones.
const SPARE: usize = 64;

pub(crate) struct Claim {
    pub selection: Selection,
    /// The state field, and its values before and after.
    pub state: (usize, Value, Value),
    /// The new state among the rest.
    pub set: Vec<(usize, Value)>,
    pub limit: u64,
    pub lease: Option<TimeDelta>,
}

impl Repository {
    /// The rows as they now are, in the selection's order. Without a lease, a tenure means nothing.
    pub async fn claim(&self, claim: &Claim) -> Result<Vec<(Row, Tenure)>> {
        Page::first(claim.limit).check()?;
        if claim.state.1 == claim.state.2 {
            return Err(Error::invalid(
                "a claim must change the state, or another worker could take the same rows",
            ));
        }
        self.call
            .run(Role::Write, |attempt| Box::pin(async move { Turn::new(attempt, self).claim(claim).await }))
            .await
    }
}

impl Turn<'_, '_> {
    async fn claim(&mut self, claim: &Claim) -> Result<Vec<(Row, Tenure)>> {
        self.ensure_transaction().await?;
        let (site, (state, from, _)) = (self.site, &claim.state);
        let waiting = claim.selection.clone().and(*state, Test::Eq(from.clone()));
        let (mut rows, mut leases) = (self.seize(&waiting, None, claim.limit).await?, Leases::default());
        if let Some(sql) = site.leases.as_ref().filter(|_| claim.lease.is_some()) {
            let (now, some_expired) = self.clock(sql).await?;
            leases.now = now;
            if some_expired {
                let abandoned;
                (abandoned, leases) = self.abandoned(sql, claim, now).await?;
                rows.extend(abandoned);
                rows.sort_by(|a, b| claim.selection.order().compare(a, b));
                rows.truncate(claim.limit as usize);
            }
        }

        let moving = |row: &Row| {
            let intent =
                Intent::Update { from: Some(row[*state].clone()), set: claim.set.clone(), fetch: true };
            Write::new(site.table.key_of(row), intent)
        };
        let writes: Vec<Write> = rows.iter().map(moving).collect();
        let storage = self.storage().await?;
        let writes = super::adopted::fit(&storage, site.table, &writes)?;
        let mut plan =
            Plan::new(site, &storage, writes.iter().map(|write| write.key.clone()).zip(rows).collect());
        plan.leases = leases;
        let mut claimed = Vec::new();
        for (number, write) in writes.iter().enumerate() {
            let row = plan.add(number, write)?.row.unwrap_or_default();
            claimed.push((
                row,
                claim.lease.map(|length| plan.leases.grant(&write.key, length)).unwrap_or_default(),
            ));
        }
        for (number, row) in self.run_plan(plan, &writes).await? {
            claimed[number].0 = row;
        }
        Ok(claimed)
    }

    /// Locks the rows that were claimed, and whose leases have run out.
    async fn abandoned(
        &mut self,
        sql: &Statements,
        claim: &Claim,
        now: DateTime<Utc>,
    ) -> Result<(Vec<Row>, Leases)> {
        let (site, (state, from, to)) = (self.site, &claim.state);
        let expires = sql.table.key.len() + EXPIRES;
        let keys = Query::select()
            .exprs(sql.table.key.iter().map(|&column| sql.column(column)))
            .from(sql.dialect.table(&sql.table.name))
            .and_where(sql.column(expires).lte(sql.bind(expires, Value::Instant(now))))
            .take();
        let expired =
            Expr::tuple(site.table.key().iter().map(|&column| site.sql.column(column))).in_subquery(keys);
        // The filter sees such a row as one that is waiting again.
        let selection = claim.selection.supposing(*state, from).and(*state, Test::Eq(to.clone()));
        let mut rows = self.seize(&selection, Some(expired), claim.limit).await?;

        // Before we had its row, a lease may have been renewed or taken over.
        let keys: Vec<Row> = rows.iter().map(|row| site.table.key_of(row)).collect();
        let leases = self.leases(sql, keys.iter().collect(), now).await?;
        rows.retain(|row| leases.has_expired(&site.table.key_of(row)));
        Ok((rows, leases))
    }

    /// Locks the first matches that nobody else has locked, and that this release of the entity can read.
    async fn seize(&mut self, selection: &Selection, also: Option<Expr>, limit: u64) -> Result<Vec<Row>> {
        let (site, order) = (self.site, selection.order());
        let (sql, mut predicate) = (&site.sql, self.visible.matches(self, selection).await?);
        predicate.condition = predicate.condition.add_option(also);
        let mut scan = Scan::new(sql, &sql.all, predicate, order);
        let mut rows = None;
        if sql.dialect.locks_only_what_it_returns() {
            sql.lock(&mut scan.select, Lock::SkipLocked);
            rows = match scan.rows(self, Window::first(limit)).await {
                // The statement itself failed, and not only the decoding of a row.
                Err(error) if self.failure().is_some() || error.kind() != ErrorKind::Schema => {
                    return Err(error);
                }
                found => found.ok(),
            };
        }
        let is_readable = |row: &Row| site.table.check_readable(row, &sql.all).is_ok();
        let mut rows = match rows.filter(|rows| rows.iter().all(is_readable)) {
            Some(rows) => rows,
            None => self.list_and_seize(selection, scan.predicate, limit as usize).await?,
        };
        // A row that changed while it was being locked can come out of its place.
        rows.sort_by(|a, b| order.compare(a, b));
        rows.truncate(limit as usize);
        Ok(rows)
    }

    /// Lists the matches without locking them, and then locks them by key until it has enough.
    async fn list_and_seize(
        &mut self,
        selection: &Selection,
        predicate: Predicate,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let (table, sql, order) = (self.site.table, &self.site.sql, selection.order());
        let columns: Vec<usize> = order.terms.iter().map(|term| term.column).collect();
        let scan = Scan::new(sql, &columns, predicate, order);
        // A row whose place in the order changed may be listed twice.
        let mut rows = HashMap::<Row, Row>::new();
        let (mut unreadable, mut cause, mut start) = (0, None, None);
        loop {
            let window = limit + SPARE + unreadable;
            let listed = scan.rows(self, Window::after(start.as_ref(), window as u64)).await?;
            let mut keys = listed.iter().map(|row| table.key_of(row)).collect::<Vec<_>>().into_iter();
            while rows.len() < limit && keys.len() > 0 {
                // A long run of unreadable rows is passed in ever larger steps.
                let next: Vec<Row> = keys.by_ref().take(limit - rows.len() + unreadable).collect();
                let found = super::sql::rows::Lookup::new(sql, &sql.all, Lock::SkipLocked)
                    .fetch(self, &next.iter().collect::<Vec<_>>(), None)
                    .await?;
                let take = |row: Result<Row>| match row
                    .and_then(|row| table.check_readable(&row, &sql.all).map(|()| row))
                {
                    Ok(row) if selection.matches(&row) => drop(rows.insert(table.key_of(&row), row)),
                    Ok(_) => {}
                    Err(error) => (unreadable, cause) = (unreadable + 1, Some(error)),
                };
                found.rows.into_iter().map(Ok).chain(found.undecodable.into_iter().map(Err)).for_each(take);
            }
            match listed.get(window - 1) {
                Some(last) if rows.len() < limit => start = Some(order.position_of(last)),
                _ => break,
            }
        }
        if let Some(error) = cause {
            let entity = table.entity;
            tracing::warn!(target: "sixfold", entity, rows = unreadable, %error, "a claim left rows that it cannot read");
        }
        Ok(rows.into_values().collect())
    }
}

//! What a repository is, without its entity's type.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::connection::Subscription;
use super::context::Engine;
use super::entity::{Call, Visible};
use super::read::aggregate::Measure;
use super::read::pages::StreamPage;
use super::site::Site;
use super::write::claim::Claim;
use super::write::matching::{Wanted, Written};
use super::write::{Intent, Outcome, Put, Write};
use super::{feed, read, write};
use crate::contract::{Direction, Listing, Page, Position, Result, Row, Value};
use crate::feed::Change;
use crate::mvcc::LogEntry;
use crate::table::{Selection, Table};

#[derive(Clone)]
pub struct Repository {
    pub engine: Engine,
    pub(super) call: Call,
    pub(super) site: Arc<Site>,
}

impl Repository {
    pub fn new(engine: Engine, table: &'static Table) -> Self {
        let site = engine.registry.entry(engine.connections(), table);
        let call = Call { scope: engine.scope.clone(), visible: Visible::all(site.entity.clone()) };
        Self { engine, call, site }
    }

    fn table(&self) -> &'static Table {
        self.call.entity().table
    }

    /// The same entity outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        Self::new(self.engine.outside(), self.table())
    }

    /// Puts a row, and gives it as stored if it was.
    pub async fn put(&self, put: Put, row: Row) -> Result<Option<Row>> {
        let (write, answer) = self.write(Write::put(self.table(), put, row)?).await?;
        let given = if let Intent::Put(_, row) = write.intent { Some(row) } else { None };
        Ok(answer.applied().and_then(|outcome| outcome.row.or(given)))
    }

    /// Puts every row or none. Of several saves of one key, the last stands.
    pub async fn put_many(&self, put: Put, rows: impl Iterator<Item = Row>) -> Result<()> {
        let mut set = rows.map(|row| Write::put(self.table(), put, row)).collect::<Result<Vec<_>>>()?;
        if put == Put::Save {
            keep_last_of_each_key(&mut set);
        }
        if set.is_empty() {
            return self.call.scope.check().await;
        }
        let (entities, stamp) = (&[self.call.entity()], self.engine.stamp.as_deref());
        self.call
            .run(crate::dialect::Role::Write, |attempt| {
                Box::pin(write::execute::set(attempt, entities, &set, stamp))
            })
            .await
            .map(drop)
    }

    /// Does the same to every match or to none, in key order.
    pub async fn write_where(&self, selection: Selection, intent: Intent, wanted: Wanted) -> Result<Written> {
        write::matching::all(&self.call, &selection.in_order(self.table().key_order()), &intent, wanted).await
    }

    pub async fn purge(&self, selection: Selection) -> Result<u64> {
        write::matching::purge(&self.call, &selection.in_order(self.table().default_order())).await
    }

    pub async fn claim(&self, claim: Claim) -> Result<Vec<Outcome>> {
        write::claim::run(&self.call, &claim).await
    }

    /// The rows with these keys, in the order asked, without repeats.
    pub async fn get_many(&self, keys: Vec<Row>) -> Result<Vec<Row>> {
        let keys = keys.into_iter().map(|key| self.table().check_key(key)).collect::<Result<Vec<_>>>()?;
        read::keys::in_order(&self.call, &keys).await
    }

    /// Reads a row, and keeps other writers from it until the transaction ends.
    pub async fn lock(&self, key: Row) -> Result<Option<Row>> {
        read::keys::lock(&self.call, &self.table().check_key(key)?).await
    }

    pub async fn page(&self, selection: &Selection, page: &Page) -> Result<Listing<Row>> {
        read::pages::page(&self.call, selection, page).await
    }

    pub async fn stream_page(&self, selection: &Selection, after: Option<Row>) -> Result<StreamPage> {
        read::pages::of_stream(&self.call, selection, after.as_ref()).await
    }

    pub async fn measure(
        &self,
        selection: &Selection,
        measure: Measure,
        group: Option<usize>,
    ) -> Result<Vec<(Value, Value)>> {
        read::aggregate::measure(&self.call, selection, measure, group).await
    }

    pub async fn extreme(&self, selection: &Selection, column: usize, direction: Direction) -> Result<Value> {
        read::aggregate::extreme(&self.call, selection, column, direction).await
    }

    pub async fn log(&self, id: Row, page: &Page) -> Result<Listing<LogEntry<Row>>> {
        read::log::page(&self.call, &self.table().check_key(id)?, page).await
    }

    pub async fn snapshot(&self, at: DateTime<Utc>, page: &Page) -> Result<Listing<Row>> {
        read::snapshot::page(&self.call, at, page).await
    }

    pub async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<Row>>> {
        feed::changes::after(&self.call, after, limit).await
    }

    pub async fn follow_page(&self, after: Position) -> Result<feed::changes::ChangePage> {
        feed::changes::for_follower(&self.call, after).await
    }

    pub async fn history(&self, id: Row, page: &Page) -> Result<Listing<Change<Row>>> {
        feed::changes::history(&self.call, &self.table().check_key(id)?, page).await
    }

    pub async fn feed_span(&self) -> Result<RangeInclusive<Position>> {
        feed::changes::span(&self.call).await
    }

    pub async fn position_at(&self, time: DateTime<Utc>) -> Result<Position> {
        feed::changes::position_at(&self.call, time).await
    }

    pub async fn trim_feed(&self, through: Position) -> Result<u64> {
        feed::trim::through(&self.call, through).await
    }

    pub fn subscribe(&self) -> Subscription {
        let notifier = &self.engine.connections().notifier;
        notifier.subscribe(&notifier.topic(self.table().name()))
    }
}

fn keep_last_of_each_key(set: &mut Vec<Write>) {
    if set.is_sorted_by(|a, b| a.key < b.key) {
        return;
    }
    let mut seen = HashSet::with_capacity(set.len());
    let mut is_last: Vec<bool> =
        set.iter().rev().map(|write| write.wants_key() || seen.insert(&write.key)).collect();
    set.retain(|_| is_last.pop() == Some(true));
}

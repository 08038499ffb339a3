//! What a repository is, without its entity's type.

#[cfg(all(test, feature = "sqlite"))]
mod tests;

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::connection::Unsettled;
use super::context::Engine;
use super::entity::{Call, Visible};
use super::feed::follow::Follower;
use super::read::aggregate::Measure;
use super::read::pages::StreamPage;
use super::registry::EntityState;
use super::write::claim::{self, Claim};
use super::write::matching::{self, Wanted, Written};
use super::write::{Answer, Intent, Outcome, Put, Write, execute, get_or_create, replace};
use super::{feed, read};
use crate::contract::{Direction, Listing, Page, Position, Result, Row, Value};
use crate::dialect::Role;
use crate::feed::Change;
use crate::mvcc::LogEntry;
use crate::table::{Selection, Table, lookup};

#[derive(Clone)]
pub struct UntypedRepo {
    pub engine: Engine,
    call: Call,
    state: Arc<EntityState>,
}

impl UntypedRepo {
    pub fn new(engine: Engine, table: &'static Table) -> Self {
        let state = engine.registry.entry(engine.connections(), table);
        let call = Call { scope: engine.scope.clone(), visible: Visible::all(state.entity.clone()) };
        Self { engine, call, state }
    }

    fn table(&self) -> &'static Table {
        self.call.entity().table
    }

    /// The same entity outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        Self::new(self.engine.outside(), self.table())
    }

    /// The same, ready for the entities that a filter relates to.
    fn selecting(&self, selection: &Selection) -> Cow<'_, Self> {
        let related = self.engine.registry.related(self.engine.connections(), selection);
        let mut repository = Cow::Borrowed(self);
        if !related.is_empty() {
            repository.to_mut().call.visible.related = related;
        }
        repository
    }

    /// Gives a task to a read that names no key.
    async fn read<R: Send + 'static, F>(&self, work: impl FnOnce(Call) -> F) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.call.spawn(Role::Read, Unsettled::default(), work).await
    }

    fn dropped_on<'k>(&self, keys: impl IntoIterator<Item = &'k Row>) -> Unsettled {
        let entity = self.call.entity();
        self.engine
            .connections()
            .dropped_writes
            .on(|| keys.into_iter().map(|key| entity.row_id(key)).collect())
    }

    fn dropped_on_any_key(&self) -> Unsettled {
        self.engine.connections().dropped_writes.on(|| self.call.entity().every_row.into())
    }

    pub async fn get(&self, key: Row) -> Result<Option<Row>> {
        let key = self.table().check_key(key)?;
        let earlier = self.dropped_on([&key]);
        if self.engine.shares() && earlier.is_empty() {
            return self.state.queues.get(&self.call, key).await;
        }
        let read =
            |call: Call| async move { read::keys::one(&call, &key, call.scope.connections.deadline()).await };
        self.call.spawn(Role::Read, earlier, read).await
    }

    pub async fn write(&self, write: Write) -> Result<Answer> {
        match self.engine.shares() {
            true => self.state.queues.write(&self.call, write).await,
            false => self.write_alone(vec![write]).await,
        }
    }

    /// Puts a row, and gives it as stored if it was.
    pub async fn put(&self, put: Put, row: Row) -> Result<Option<Row>> {
        let answer = self.write(Write::put(self.table(), put, row)?).await?;
        Ok(answer.applied().and_then(|outcome| outcome.row))
    }

    /// Puts every row or none. Of several saves of one key, the last stands.
    pub async fn put_many(&self, put: Put, rows: impl Iterator<Item = Row>) -> Result<()> {
        let mut set = rows.map(|row| Write::put(self.table(), put, row)).collect::<Result<Vec<_>>>()?;
        if put == Put::Save {
            keep_last_of_each_key(&mut set);
        }
        if set.is_empty() {
            return self.read(|call| async move { call.scope.check().await }).await;
        }
        self.write_alone(set).await.map(drop)
    }

    async fn write_alone(&self, set: Vec<Write>) -> Result<Answer> {
        let earlier = self.dropped_on(set.iter().map(|write| &write.key));
        let stamp = self.engine.stamp.clone();
        let write = |call: Call| async move {
            let deadline = call.scope.connections.deadline();
            Ok(execute::alone(&call, &set, stamp.as_deref(), deadline).await?.with_rows_of(set))
        };
        self.call.spawn(Role::Write, earlier, write).await
    }

    /// Does the same to every match or to none, in key order.
    pub async fn write_where(&self, selection: Selection, intent: Intent, wanted: Wanted) -> Result<Written> {
        let selection = selection.in_order(self.table().key_order());
        let this = self.selecting(&selection);
        let write = |call| async move { matching::all(&call, &selection, &intent, wanted).await };
        this.call.spawn(Role::Write, self.dropped_on_any_key(), write).await
    }

    /// Of several rows with one key, the last stands.
    pub async fn replace_where(&self, selection: Selection, rows: impl Iterator<Item = Row>) -> Result<()> {
        let mut given =
            rows.map(|row| Write::put(self.table(), Put::Save, row)).collect::<Result<Vec<_>>>()?;
        keep_last_of_each_key(&mut given);
        let this = self.selecting(&selection);
        let write = |call| async move { replace::run(&call, &selection, &given).await };
        this.call.spawn(Role::Write, self.dropped_on_any_key(), write).await
    }

    pub async fn purge(&self, selection: Selection) -> Result<u64> {
        let selection = selection.in_order(self.table().default_order());
        let this = self.selecting(&selection);
        let purge = |call| async move { matching::purge(&call, &selection).await };
        this.call.spawn(Role::Write, self.dropped_on_any_key(), purge).await
    }

    pub async fn claim(&self, claim: Claim) -> Result<Vec<Outcome>> {
        let this = self.selecting(&claim.selection);
        let take = |call| async move { claim::run(&call, &claim).await };
        this.call.spawn(Role::Write, self.dropped_on_any_key(), take).await
    }

    /// The rows with these keys, in the order asked, without repeats.
    pub async fn get_many(&self, keys: Vec<Row>) -> Result<Vec<Row>> {
        let keys = keys.into_iter().map(|key| self.table().check_key(key)).collect::<Result<Vec<_>>>()?;
        self.call
            .spawn(Role::Read, self.dropped_on(&keys), |call| async move {
                read::keys::in_order(&call, &keys).await
            })
            .await
    }

    /// The row of each key, in the order asked.
    pub async fn get_each(&self, keys: Vec<Row>) -> Result<Vec<Option<Row>>> {
        let keys = keys.into_iter().map(|key| self.table().check_key(key)).collect::<Result<Vec<_>>>()?;
        let mut distinct = keys.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let read = |call| async move { read::keys::as_asked(&call, &distinct).await };
        let found = self.call.spawn(Role::Read, self.dropped_on(&keys), read).await?;
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    pub async fn get_by(&self, column: usize, value: Value) -> Result<Option<Row>> {
        let value = lookup::check_unique_value(self.table(), column, value)?;
        let read = |call| async move { read::values::unique(&call, column, value).await };
        self.call.spawn(Role::Read, self.dropped_on_any_key(), read).await
    }

    pub async fn get_or_create_by(&self, column: usize, rows: impl Iterator<Item = Row>) -> Result<Vec<Row>> {
        lookup::check_unique(self.table(), column)?;
        let writes = rows.map(|row| Write::put(self.table(), Put::Create, row)).collect::<Result<_>>()?;
        let get = |call| async move { get_or_create::run(&call, column, writes).await };
        self.call.spawn(Role::Write, self.dropped_on_any_key(), get).await
    }

    pub async fn all_by(&self, column: usize, values: Vec<Value>) -> Result<HashMap<Value, Vec<Row>>> {
        let values = lookup::check_values(self.table(), column, values)?;
        self.read(|call| async move { read::values::grouped(&call, column, &values).await }).await
    }

    /// Reads a row, and keeps other writers from it until the transaction ends.
    pub async fn lock(&self, key: Row) -> Result<Option<Row>> {
        let key = self.table().check_key(key)?;
        self.call
            .spawn(
                Role::Read,
                self.dropped_on([&key]),
                |call| async move { read::keys::lock(&call, &key).await },
            )
            .await
    }

    pub async fn page(&self, selection: Selection, page: Page) -> Result<Listing<Row>> {
        let this = self.selecting(&selection);
        this.read(|call| async move { read::pages::page(&call, &selection, &page).await }).await
    }

    pub async fn counted_page(&self, selection: Selection, page: Page) -> Result<(Listing<Row>, u64)> {
        let this = self.selecting(&selection);
        this.read(|call| async move { read::counted::page(&call, &selection, &page).await }).await
    }

    pub async fn stream_page(&self, selection: Arc<Selection>, after: Option<Row>) -> Result<StreamPage> {
        let this = self.selecting(&selection);
        this.read(|call| async move { read::pages::of_stream(&call, &selection, after.as_ref()).await }).await
    }

    pub async fn measure(
        &self,
        selection: Selection,
        measure: Measure,
        group: Option<usize>,
    ) -> Result<Vec<(Value, Value)>> {
        let this = self.selecting(&selection);
        this.read(|call| async move { read::aggregate::measure(&call, &selection, measure, group).await })
            .await
    }

    pub async fn extreme(&self, selection: Selection, column: usize, direction: Direction) -> Result<Value> {
        let this = self.selecting(&selection);
        this.read(|call| async move { read::aggregate::extreme(&call, &selection, column, direction).await })
            .await
    }

    pub async fn log(&self, id: Row, page: Page) -> Result<Listing<LogEntry<Row>>> {
        let id = self.table().check_key(id)?;
        self.call
            .spawn(Role::Read, self.dropped_on([&id]), |call| async move {
                read::log::page(&call, &id, &page).await
            })
            .await
    }

    pub async fn snapshot(&self, at: DateTime<Utc>, page: Page) -> Result<Listing<Row>> {
        self.read(|call| async move { read::snapshot::page(&call, at, &page).await }).await
    }

    pub async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<Row>>> {
        self.read(|call| async move { feed::changes::after(&call, after, limit).await }).await
    }

    pub fn follow(&self, after: Position) -> Result<Follower> {
        self.state.followers.add(&self.call, after)
    }

    pub async fn history(&self, id: Row, page: Page) -> Result<Listing<Change<Row>>> {
        let id = self.table().check_key(id)?;
        self.call
            .spawn(Role::Read, self.dropped_on([&id]), |call| async move {
                feed::changes::history(&call, &id, &page).await
            })
            .await
    }

    pub async fn feed_span(&self) -> Result<RangeInclusive<Position>> {
        self.read(|call| async move { feed::changes::span(&call).await }).await
    }

    pub async fn position_at(&self, time: DateTime<Utc>) -> Result<Position> {
        self.read(|call| async move { feed::changes::position_at(&call, time).await }).await
    }

    pub async fn trim_feed(&self, through: Position) -> Result<u64> {
        self.call
            .spawn(Role::Write, Unsettled::default(), |call| async move {
                feed::trim::through(&call, through).await
            })
            .await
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

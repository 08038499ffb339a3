//! What a repository is, without its entity's type.

#[cfg(all(test, feature = "sqlite"))]
mod tests;

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::connection::Unsettled;
use super::context::Engine;
use super::entity::{Call, Visible, restrict_related};
use super::feed::follow::Follower;
use super::read::aggregate::Measure;
use super::read::pages::StreamPage;
use super::registry::EntityState;
use super::write::claim::{self, Claim};
use super::write::matching::{self, Wanted, Written};
use super::write::{Answer, Intent, Outcome, Put, Write, execute, get_or_create, replace};
use super::{feed, read};
use crate::contract::{Direction, Error, ErrorKind, Listing, Page, Position, Result, Row, Value};
use crate::dialect::Role;
use crate::feed::Change;
use crate::mvcc::LogEntry;
use crate::table::{Selection, Table, lookup};

#[derive(Clone)]
pub struct UntypedRepo {
    pub engine: Engine,
    call: Call,
    /// The same for reads, if they see soft-deleted rows too.
    with_deleted: Option<Box<Call>>,
    state: Arc<EntityState>,
}

impl UntypedRepo {
    pub fn new(engine: Engine, table: &'static Table) -> Self {
        let state = engine.registry.entry(engine.connections(), table);
        let call =
            Call { scope: engine.scope.clone(), visible: Visible::of(state.entity.clone(), &engine.access) };
        Self { engine, call, with_deleted: None, state }
    }

    fn table(&self) -> &'static Table {
        self.call.entity().table
    }

    /// The same entity outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        Self::new(self.engine.outside(), self.table())
    }

    pub fn with_deleted(&self) -> Self {
        let mut call = self.call.clone();
        call.visible.live = None;
        Self { with_deleted: Some(Box::new(call)), ..self.clone() }
    }

    fn reader(&self) -> &Call {
        self.with_deleted.as_deref().unwrap_or(&self.call)
    }

    /// A call that is ready for the entities that a filter relates to, and keeps the filter to what it may see of them.
    fn selecting(&self, call: &Call, selection: &mut Selection) -> Result<Call> {
        let with_deleted = call.visible.live.is_none().then(|| self.table());
        restrict_related(selection, &self.engine.access, with_deleted)?;
        let mut call = call.clone();
        call.visible.related = self.engine.registry.related(self.engine.connections(), selection);
        Ok(call)
    }

    /// Gives a task to a read of a filter's matches.
    async fn read_matches<R: Send + 'static, F>(
        &self,
        mut selection: Selection,
        work: impl FnOnce(Call, Selection) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let call = self.selecting(self.reader(), &mut selection)?;
        call.spawn(Role::Read, Unsettled::default(), |call| work(call, selection)).await
    }

    /// Checks rows, and makes them this caller's writes.
    fn puts(&self, put: Put, rows: impl Iterator<Item = Row>) -> Result<Vec<Write>> {
        let admitted = |row| {
            let mut write = Write::put(self.table(), put, row)?;
            write.admit(&self.engine.access).map(|()| write)
        };
        rows.map(admitted).collect()
    }

    fn check_unique(&self, column: usize) -> Result<()> {
        lookup::check_unique(self.table(), column)?;
        match self.call.visible.restriction {
            Some(_) => Ok(()),
            None => lookup::check_unique_across_tenants(self.table(), column),
        }
    }

    /// Gives a task to a read that names no key.
    async fn read<R: Send + 'static, F>(&self, work: impl FnOnce(Call) -> F) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.reader().spawn(Role::Read, Unsettled::default(), work).await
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
        let call = self.reader();
        if self.engine.shares() && earlier.is_empty() {
            if !call.visible.hides_rows() {
                return self.state.queues.get(call, key).await;
            }
            if call.entity().is_known_to_keep_tenants_apart() {
                match self.state.queues.get(&call.unrestricted(), key.clone()).await {
                    // The row that could not be decoded may be one that this caller does not see.
                    Err(error) if error.kind() == ErrorKind::Schema => {}
                    found => return Ok(found?.filter(|row| call.visible.has(row))),
                }
            }
        }
        let read =
            |call: Call| async move { read::keys::one(&call, &key, call.scope.connections.deadline()).await };
        call.spawn(Role::Read, earlier, read).await
    }

    pub async fn write(&self, mut write: Write) -> Result<Answer> {
        write.admit(&self.engine.access)?;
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
        let mut set = self.puts(put, rows)?;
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
        let mut selection = selection.in_order(self.table().key_order());
        let call = self.selecting(&self.call, &mut selection)?;
        let write = |call| async move { matching::all(&call, &selection, &intent, wanted).await };
        call.spawn(Role::Write, self.dropped_on_any_key(), write).await
    }

    /// Of several rows with one key, the last stands.
    pub async fn replace_where(
        &self,
        mut selection: Selection,
        rows: impl Iterator<Item = Row>,
    ) -> Result<()> {
        let mut given = self.puts(Put::Save, rows)?;
        keep_last_of_each_key(&mut given);
        let call = self.selecting(&self.call, &mut selection)?;
        let write = |call| async move { replace::run(&call, &selection, &given).await };
        call.spawn(Role::Write, self.dropped_on_any_key(), write).await
    }

    pub async fn purge(&self, selection: Selection) -> Result<u64> {
        self.purge_with(&self.call, selection, Intent::Delete).await
    }

    /// The matches must all be soft-deleted.
    pub async fn purge_deleted(&self, selection: Selection) -> Result<u64> {
        self.purge_with(self.with_deleted().reader(), selection, Intent::Purge).await
    }

    async fn purge_with(&self, call: &Call, selection: Selection, intent: Intent) -> Result<u64> {
        let mut selection = selection.in_order(self.table().default_order());
        let call = self.selecting(call, &mut selection)?;
        let purge = |call| async move { matching::purge(&call, &selection, &intent).await };
        call.spawn(Role::Write, self.dropped_on_any_key(), purge).await
    }

    pub async fn claim(&self, mut claim: Claim) -> Result<Vec<Outcome>> {
        let call = self.selecting(&self.call, &mut claim.selection)?;
        let take = |call| async move { claim::run(&call, &claim).await };
        call.spawn(Role::Write, self.dropped_on_any_key(), take).await
    }

    /// The rows with these keys, in the order asked, without repeats.
    pub async fn get_many(&self, keys: Vec<Row>) -> Result<Vec<Row>> {
        let keys = keys.into_iter().map(|key| self.table().check_key(key)).collect::<Result<Vec<_>>>()?;
        self.reader()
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
        let found = self.reader().spawn(Role::Read, self.dropped_on(&keys), read).await?;
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    pub async fn get_by(&self, column: usize, value: Value) -> Result<Option<Row>> {
        self.check_unique(column)?;
        let value = lookup::check_unique_value(self.table(), column, value)?;
        let read = |call| async move { read::values::unique(&call, column, value).await };
        self.reader().spawn(Role::Read, self.dropped_on_any_key(), read).await
    }

    pub async fn get_or_create_by(&self, column: usize, rows: impl Iterator<Item = Row>) -> Result<Vec<Row>> {
        self.check_unique(column)?;
        let writes = self.puts(Put::Create, rows)?;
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
        self.read_matches(selection, |call, selection| async move {
            read::pages::page(&call, &selection, &page).await
        })
        .await
    }

    pub async fn counted_page(&self, selection: Selection, page: Page) -> Result<(Listing<Row>, u64)> {
        self.read_matches(selection, |call, selection| async move {
            read::counted::page(&call, &selection, &page).await
        })
        .await
    }

    pub async fn stream_page(&self, selection: Selection, after: Option<Row>) -> Result<StreamPage> {
        self.read_matches(selection, |call, selection| async move {
            read::pages::of_stream(&call, &selection, after.as_ref()).await
        })
        .await
    }

    pub async fn measure(
        &self,
        selection: Selection,
        measure: Measure,
        group: Option<usize>,
    ) -> Result<Vec<(Value, Value)>> {
        self.read_matches(selection, |call, selection| async move {
            read::aggregate::measure(&call, &selection, measure, group).await
        })
        .await
    }

    pub async fn extreme(&self, selection: Selection, column: usize, direction: Direction) -> Result<Value> {
        self.read_matches(selection, |call, selection| async move {
            read::aggregate::extreme(&call, &selection, column, direction).await
        })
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
        if self.call.visible.restriction.is_some() {
            return Err(Error::invalid("all tenants share the feed; trim it through `for_all_tenants()`"));
        }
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

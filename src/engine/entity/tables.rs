//! An entity's tables in one store.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use super::{Constraints, Storage};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::dialect::{Combined, Dialect, Link, Role};
use crate::engine::connection::{Attempt, Cached, Connections, Progress, RowId, Topic, catalog};
use crate::engine::sql::{Cache, RowSize, Statements};
use crate::table::{Category, Kind, Selection, Table, feed, history, lease};

/// Statements by what they do and their number of rows. `None` where the database has no such statement.
type TextCache<Work> = Cache<(Work, usize), Option<Arc<str>>>;

pub struct Entity {
    pub table: &'static Table,
    /// Its own table.
    pub sql: Statements,
    /// The statements that do all of some writes' work.
    combined: TextCache<Combined>,
    /// The same for those that update its table and insert into others, which are known by their addresses.
    linked: TextCache<Vec<(usize, Combined)>>,
    pub feed: Option<FeedTables>,
    pub leases: Option<Statements>,
    history: Option<HistoryTables>,
    storage: Cached<Storage>,
    constraints: Cached<Constraints>,
    pub declared_constraints: Arc<Constraints>,
    /// Why every call must fail, if another entity has its table.
    clash: Option<Error>,
    /// The last key that this store made up, for want of the use of a sequence.
    pub last_counted_key: AtomicI64,
    /// All of its table.
    pub every_row: RowId,
    pub row_size: RowSize,
    /// The same for the columns that writes by key have read.
    pub planned_row_size: RowSize,
    reads: Progress,
    writes: Progress,
}

pub struct FeedTables {
    pub changes: Statements,
    pub entries: Statements,
    pub marks: Statements,
    /// The column of `changes` that holds positions.
    pub position: usize,
    /// What gives positions to changes, where one statement can.
    pub numbering: Option<Arc<str>>,
    pub topic: Arc<Topic>,
}

/// Those of an MVCC entity.
struct HistoryTables {
    heads: Statements,
    log: Statements,
}

/// One of an entity's tables, in the order that they are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Heads,
    Entity,
    Log,
    Leases,
    Marks,
    Feed,
}

impl Entity {
    pub fn new(table: &'static Table, connections: &Connections, clash: Option<Error>) -> Self {
        let definition = &table.definition;
        let statements = |definition| Statements::new(definition, connections.dialect.clone());
        let history = || HistoryTables {
            heads: statements(history::heads(definition)),
            log: statements(history::log(definition)),
        };
        let feed = || FeedTables {
            changes: statements(feed::changes(table)),
            entries: statements(feed::entries(table)),
            marks: statements(feed::marks(table)),
            position: if connections.dialect.concurrency().locks_rows() {
                feed::POSITION
            } else {
                feed::TICKET
            },
            numbering: connections.dialect.number_changes(table, feed::NUMBERED_AT_ONCE).map(Into::into),
            topic: connections.notifier.topic(table.name()),
        };
        Self {
            table,
            sql: statements(definition.clone()),
            combined: Cache::new(),
            linked: Cache::new(),
            feed: table.feed.then(feed),
            leases: table.leases.then(|| statements(lease::leases(definition))),
            history: (table.category == Category::Mvcc).then(history),
            storage: Cached::new(),
            constraints: Cached::new(),
            declared_constraints: Arc::new(Constraints::declared(definition)),
            clash,
            last_counted_key: 0.into(),
            every_row: RowId::whole_table(table.name()),
            planned_row_size: RowSize::default(),
            row_size: RowSize::of(definition),
            reads: Progress::new(),
            writes: Progress::new(),
        }
    }

    pub fn check(&self) -> Result<()> {
        self.clash.clone().map_or(Ok(()), Err)
    }

    pub fn dialect(&self) -> &dyn Dialect {
        self.sql.dialect.as_ref()
    }

    /// `None` if the database cannot do that in one statement.
    pub fn combined(&self, combined: &Combined, rows: usize) -> Option<Arc<str>> {
        let rows = self.sql.rows_in_text(rows);
        let build = || self.dialect().combine(self.table, combined, rows).map(Into::into);
        self.combined.get_or_build((combined.clone(), rows), build)
    }

    /// The same for links, the first of which is this entity's.
    pub fn linked(&self, links: &[Link], rows: usize) -> Option<Arc<str>> {
        let rows = self.sql.rows_in_text(rows);
        let shape = links.iter().map(|link| (std::ptr::from_ref(link.table).addr(), link.combined.clone()));
        self.linked.get_or_build((shape.collect(), rows), || self.dialect().link(links, rows).map(Into::into))
    }

    pub fn row_id(&self, key: &Row) -> RowId {
        self.every_row.with_key(key)
    }

    /// When a read, or a write, last succeeded.
    pub fn progress(&self, role: Role) -> &Progress {
        if role == Role::Read { &self.reads } else { &self.writes }
    }

    pub fn part(&self, part: Part) -> &Statements {
        match (part, &self.history, &self.leases, &self.feed) {
            (Part::Heads, Some(history), ..) => &history.heads,
            (Part::Log, Some(history), ..) => &history.log,
            (Part::Leases, _, Some(leases), _) => leases,
            (Part::Marks, .., Some(feed)) => &feed.marks,
            (Part::Feed, .., Some(feed)) => &feed.entries,
            _ => &self.sql,
        }
    }

    /// What the table is like, from the catalog if that has not been read lately.
    pub async fn storage(&self, attempt: &mut Attempt<'_>) -> Result<Arc<Storage>> {
        match self.storage.get() {
            Some(storage) => Ok(storage),
            None => Box::pin(self.read_storage(attempt)).await,
        }
    }

    /// `None` if it would have to be read.
    pub fn known_storage(&self) -> Option<Arc<Storage>> {
        self.storage.get()
    }

    async fn read_storage(&self, attempt: &mut Attempt<'_>) -> Result<Arc<Storage>> {
        // If the table is missing, the call's own statement will say so.
        let Some(live) = catalog::live_table(attempt, &self.table.definition.name).await? else {
            return Ok(Arc::default());
        };
        let inward = match self.table.definition.has_cross_row_constraints() {
            true => catalog::inward_columns(attempt, &live.name).await?,
            false => Vec::new(),
        };
        Ok(self.storage.set(Storage::of(&self.sql, &live, &inward)))
    }

    /// From the catalog, if that has not been read lately.
    pub async fn constraints(&self, attempt: &mut Attempt<'_>) -> Result<Arc<Constraints>> {
        match self.constraints.get() {
            Some(constraints) => Ok(constraints),
            None => {
                Ok(self.constraints.set(Box::pin(Constraints::read(attempt, &self.table.definition)).await?))
            }
        }
    }

    /// Whether the table takes different keys for the same, as one that ignores case does.
    pub async fn has_inexact_keys(&self, attempt: &mut Attempt<'_>) -> Result<bool> {
        let is_text = |&column: &usize| matches!(self.table.fields[column].kind, Kind::Text { .. });
        Ok(self.table.key().iter().any(is_text) && self.storage(attempt).await?.inexact_keys)
    }

    /// Refuses a table that would take one tenant for another.
    pub async fn check_tenant(&self, attempt: &mut Attempt<'_>) -> Result<()> {
        if self.has_text_tenant() { self.storage(attempt).await?.check_tenant(self.table) } else { Ok(()) }
    }

    /// Whether that check is sure to pass.
    pub fn is_known_to_keep_tenants_apart(&self) -> bool {
        !self.has_text_tenant() || self.known_storage().is_some_and(|it| it.check_tenant(self.table).is_ok())
    }

    fn has_text_tenant(&self) -> bool {
        self.table.tenant.is_some_and(|column| matches!(self.table.fields[column].kind, Kind::Text { .. }))
    }

    /// Refuses a filter that its table, or one of those that it relates to, would answer wrongly.
    pub async fn check_filter(
        &self,
        attempt: &mut Attempt<'_>,
        selection: &Selection,
        related: &[Arc<Self>],
    ) -> Result<()> {
        self.check_comparable(attempt, |column| selection.compares(column)).await?;
        for join in selection.semi_joins() {
            if let Some(other) = related.iter().find(|other| std::ptr::eq(other.table, join.table)) {
                other.check()?;
                if other.table.tenant.is_some_and(|tenant| join.compares(tenant)) {
                    other.check_tenant(attempt).await?;
                }
                other.check_comparable(attempt, |column| join.compares(column)).await?;
            }
        }
        Ok(())
    }

    /// Refuses to compare decimals that the table holds as text, spelled for other digits than their fields declare.
    pub async fn check_comparable(
        &self,
        attempt: &mut Attempt<'_>,
        is_compared: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let is_decimal = |column: usize| matches!(self.table.fields[column].kind, Kind::Decimal { .. });
        if self.dialect().holds_as_text(Kind::ANY_DECIMAL)
            && self.sql.all.iter().any(|&column| is_decimal(column) && is_compared(column))
        {
            self.storage(attempt).await?.check_comparable(self.table, is_compared)?;
        }
        Ok(())
    }

    /// For when the table has not behaved as we believed that it would.
    pub fn forget_storage(&self) {
        self.storage.clear();
        self.constraints.clear();
    }

    /// Some failures may mean that the table has changed.
    pub fn note_failure(&self, error: &Error) {
        if matches!(error.kind(), ErrorKind::Schema | ErrorKind::Backend) {
            self.forget_storage();
        }
    }

    /// Whether an insert may have failed only because its key appeared after we looked.
    pub fn lost_a_race(&self, storage: &Storage, error: &Error) -> bool {
        let Some(constraint) = error.constraint().filter(|_| error.kind() == ErrorKind::Duplicate) else {
            return false;
        };
        let is_key_of = |part| self.part(part).table.key_constraint() == constraint;
        is_key_of(Part::Entity)
            || is_key_of(Part::Heads)
            || storage.key_names.iter().any(|name| name == constraint)
    }
}

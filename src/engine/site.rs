use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use super::bell::Bell;
use super::lane::Lane;
use super::share::{Queued, ReadReply, WriteReply};
use super::statements::Statements;
use super::storage::Storage;
use super::{Cached, Progress, Write};
use crate::contract::{Error, Result, Row};
use crate::dialect::{Concurrency, Dialect, Role};
use crate::table::{Category, Index, Table, feed, history, lease};

/// What one store keeps for one entity.
pub(super) struct Site {
    pub table: &'static Table,
    /// Why every call must fail, if another entity has its table.
    pub clash: Option<Error>,
    pub entity: Statements,
    pub storage: Cached<Storage>,
    /// For MVCC, the heads and the log.
    pub history: Option<[Statements; 2]>,
    pub feed: Option<Feed>,
    pub leases: Option<Statements>,
    /// The columns through which one row's write can affect another's.
    pub entangled: Vec<usize>,
    /// The columns that a write must see in order to decide, and to be recorded.
    pub decisive: Vec<usize>,
    /// The last key that this store made up, for want of the use of a sequence.
    pub last_counted_key: AtomicI64,
    pub reads: Arc<Lane<Row, ReadReply>>,
    pub writes: Arc<Lane<Queued, (Write, WriteReply)>>,
}

pub(super) struct Feed {
    pub changes: Statements,
    pub entries: Statements,
    pub marks: Statements,
    /// The column of `changes` that holds positions.
    pub position: usize,
    /// Whether a writer must pass through its key's mark before it takes a ticket. A write may leave
    /// its row as it was, and where locks do not reach every writer it would then conflict with none.
    pub marks_keys: bool,
    pub bell: Arc<Bell>,
}

/// One of an entity's tables, in the order that they are written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Heads,
    Entity,
    Log,
    Leases,
    Marks,
    Feed,
}

impl Site {
    pub fn new(table: &'static Table, dialect: &Arc<dyn Dialect>, bell: impl FnOnce() -> Arc<Bell>) -> Self {
        let definition = &table.definition;
        let statements = |definition| Statements::new(definition, dialect.clone());
        let history = || [history::heads(definition), history::log(definition)].map(statements);
        let always_changes =
            table.version.is_some() || matches!(table.category, Category::Mvcc | Category::AppendOnly);
        let feed = || Feed {
            changes: statements(feed::changes(table)),
            entries: statements(feed::entries(table)),
            marks: statements(feed::marks(table)),
            position: if dialect.concurrency().locks_rows() { feed::POSITION } else { feed::TICKET },
            marks_keys: dialect.concurrency() == Concurrency::LocalRowLocks && !always_changes,
            bell: bell(),
        };
        let inward = definition.inward_keys();
        let entangled = definition.unique_indexes().flat_map(Index::columns);
        let entangled: Vec<_> = entangled.chain(inward.flat_map(|foreign| foreign.columns.clone())).collect();
        let decides = |column: &usize| {
            let has_role = [table.state, table.version, table.time].contains(&Some(*column));
            has_role || table.feed || definition.key.contains(column) || entangled.contains(column)
        };
        Self {
            table,
            clash: None,
            storage: Cached::new(),
            entity: statements(definition.clone()),
            history: (table.category == Category::Mvcc).then(history),
            feed: table.feed.then(feed),
            leases: table.leases.then(|| statements(lease::leases(definition))),
            decisive: definition.all_columns().into_iter().filter(decides).collect(),
            last_counted_key: 0.into(),
            reads: Lane::new(),
            writes: Lane::new(),
            entangled,
        }
    }

    pub fn check(&self) -> Result<()> {
        self.clash.clone().map_or(Ok(()), Err)
    }

    pub fn progress(&self, role: Role) -> &Progress {
        if role == Role::Read { &self.reads.progress } else { &self.writes.progress }
    }

    pub fn part(&self, part: Part) -> &Statements {
        match (part, &self.history, &self.leases, &self.feed) {
            (Part::Heads, Some([heads, _]), ..) => heads,
            (Part::Log, Some([_, log]), ..) => log,
            (Part::Leases, _, Some(leases), _) => leases,
            (Part::Marks, .., Some(feed)) => &feed.marks,
            (Part::Feed, .., Some(feed)) => &feed.entries,
            _ => &self.entity,
        }
    }
}

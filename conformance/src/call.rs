//! Calls and answers as data, with entities as rows. Cases speak only these, so they are compiled
//! once for all entities, and a failure can list what was said.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use sixfold::{
    Action, Change, Changes, Criteria, Lease, Listing, LogEntry, Page, Position, Result, Row, Terms, Value,
};

#[derive(Clone, Debug)]
pub(crate) enum Call {
    /// A singleton's `get`.
    Current,
    Upsert(Row),
    /// A singleton's `delete`.
    Clear,
    Save(Row),
    Get(Row),
    Delete(Row),
    ListItems(Page),
    Query(Criteria, Page),
    Count(Criteria),
    Append(Row),
    PurgeBefore(DateTime<Utc>),
    TransitionIf(Row, Move),
    AppendOp(Action<Row, Row>, Terms),
    SnapshotAt(DateTime<Utc>, Page),
    Retract(Row, String),
    GetOperationLog(Row, Page),

    // The building blocks, which only `Repo` has.
    Create(Row),
    CreateIfAbsent(Row),
    UpdateIfExists(Row),
    Update(Row, Changes),
    SaveMany(Vec<Row>),
    GetMany(Vec<Row>),
    First(Criteria),
    Stream(Criteria),
    UpdateWhere(Criteria, Changes),
    DeleteWhere(Criteria),
    Transition(Row, Move),
    TransitionWhere(Criteria, Move),
    AppendMany(Vec<Row>),
    PurgeWhere(Criteria),
    Claim(Criteria, Move, u64),
    ClaimLeased(Criteria, Move, u64, Duration),
    Renew(Row, u64, Duration),
    TransitionLeased(Row, u64, Move),
    Changes(Position, u64),
    /// So many items of the stream.
    Follow(Position, usize),
    History(Row, Page),
    FeedSpan,
    PositionAt(DateTime<Utc>),
    TrimFeed(Position),
    QueryCounted(Criteria, Page),
    GetMap(Vec<Row>),
    AllBy(usize, Vec<Value>),
    GetBy(usize, Value),
    GetOrCreateBy(usize, Vec<Row>),
    ReplaceWhere(Criteria, Vec<Row>),
    UpdateReturning(Row, Changes),
    /// The move's own `from` is not used.
    TransitionIfAny(Row, Vec<Value>, Move),
    /// Calls one after another, in one transaction.
    InTransaction(Vec<Self>),
    /// Puts a row in a read-only table.
    Seed(Row),

    Restore(Row),
    PurgeDeleted(DateTime<Utc>),
    /// Any other call, in a view that is not the default one.
    In(View, Box<Self>),

    // Atomic sets. A step is the call that it is named for, or one of the last two.
    Commit(Vec<Self>),
    CommitReturning(Vec<Self>),
    /// Several sets, one after another.
    CommitInTransaction(Vec<Vec<Self>>),
    Increment(Row, usize, i64),
    Check(Row, Criteria),
}

/// What was chosen when the repository was made.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct View {
    pub tenant: Tenant,
    pub with_deleted: bool,
    pub is_import: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Tenant {
    #[default]
    Unchosen,
    One(Value),
    All,
}

#[derive(Clone, Debug)]
pub(crate) struct Move {
    pub from: Value,
    pub to: Value,
    pub update: Changes,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    Done,
    Flag(bool),
    Flags(Vec<bool>),
    /// The step of a set.
    RefusedAt(usize),
    Number(u64),
    Entity(Option<Row>),
    Rows(Vec<Row>),
    Page(Listing<Row>),
    /// A page, and the number of all matches.
    Counted(Listing<Row>, u64),
    Groups(BTreeMap<Value, Vec<Row>>),
    Each(Vec<Self>),
    Log(Listing<LogEntry<Row>>),
    /// Whether a transition applied, and the row if there is one.
    Moved(bool, Option<Row>),
    Leases(Vec<Lease<Row>>),
    Time(DateTime<Utc>),
    Changes(Listing<Change<Row>>),
    /// Two positions, or one twice.
    Span(Position, Position),
}

/// Whatever is being tested.
#[async_trait]
pub(crate) trait Subject: Send + Sync {
    async fn call(&self, call: &Call) -> Result<Answer>;
}

impl View {
    pub fn of(tenant: Tenant) -> Self {
        Self { tenant, ..Self::default() }
    }

    /// A call that has a view of its own keeps it.
    pub fn wrap(&self, call: Call) -> Call {
        match call {
            Call::In(..) => call,
            _ if *self == Self::default() => call,
            _ => Call::In(self.clone(), Box::new(call)),
        }
    }
}

impl Call {
    pub fn split(&self) -> (View, &Self) {
        match self {
            Self::In(view, call) => (view.clone(), call),
            call => (View::default(), call),
        }
    }
}

impl Answer {
    /// The answer with each of its rows changed.
    pub fn map_rows(self, change: &impl Fn(Row) -> Row) -> Result<Self> {
        let each = |rows: Vec<Row>| rows.into_iter().map(change).collect::<Vec<_>>();
        let changed = |row| Ok(change(row));
        Ok(match self {
            Self::Entity(row) => Self::Entity(row.map(change)),
            Self::Rows(rows) => Self::Rows(each(rows)),
            Self::Page(page) => Self::Page(page.try_map(changed)?),
            Self::Counted(page, total) => Self::Counted(page.try_map(changed)?, total),
            Self::Groups(groups) => {
                Self::Groups(groups.into_iter().map(|(by, rows)| (by, each(rows))).collect())
            }
            Self::Each(answers) => {
                Self::Each(answers.into_iter().map(|answer| answer.map_rows(change)).collect::<Result<_>>()?)
            }
            Self::Log(log) => Self::Log(log.try_map(|entry| entry.try_map(changed))?),
            Self::Moved(is_applied, row) => Self::Moved(is_applied, row.map(change)),
            Self::Leases(leases) => Self::Leases(
                leases.into_iter().map(|it| Lease::new(change(it.entity), it.token, it.expires_at)).collect(),
            ),
            Self::Changes(changes) => Self::Changes(changes.try_map(|entry| entry.try_map(changed))?),
            Self::Done
            | Self::Flag(_)
            | Self::Flags(_)
            | Self::RefusedAt(_)
            | Self::Number(_)
            | Self::Time(_)
            | Self::Span(..) => self,
        })
    }
}

impl From<bool> for Answer {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl From<u64> for Answer {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<Row> for Answer {
    fn from(row: Row) -> Self {
        Self::Entity(Some(row))
    }
}

impl From<Option<Row>> for Answer {
    fn from(row: Option<Row>) -> Self {
        Self::Entity(row)
    }
}

impl From<Vec<Row>> for Answer {
    fn from(rows: Vec<Row>) -> Self {
        Self::Rows(rows)
    }
}

impl From<()> for Answer {
    fn from((): ()) -> Self {
        Self::Done
    }
}

/// A value's `Debug` form, cut short if it is very long.
pub(crate) fn brief(value: &impl fmt::Debug) -> String {
    const MOST: usize = 1_200;
    let text = format!("{value:?}");
    match text.len() > MOST {
        true => format!("{}… ({} bytes)", &text[..text.floor_char_boundary(MOST)], text.len()),
        false => text,
    }
}

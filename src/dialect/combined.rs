//! Statements that do all of some writes' work in one request, and say what became of each write.

use std::collections::HashMap;

use sea_orm::Value as Sea;
use sea_orm::sea_query::{Expr, ExprTrait, Func};

use super::driver::{Reply, Statement};
use super::values::{Values, column};
use super::writes::{Insertion, Managed, Writes, later};
use crate::contract::{Row, Value};
use crate::table::{Column, Definition, Kind, SMALL_BYTES, Table};

pub trait Combining: Writes {
    /// The statement for so many rows, each with another key. `None` if this database cannot say it all in one.
    fn combine(&self, table: &Table, combined: &Combined, rows: usize) -> Option<String>;

    /// The most rows in one.
    fn most_combined(&self, _action: &Action) -> usize {
        usize::MAX
    }

    /// Its parameters, from rows of [`Action::parameters`]. `now` is the time of its stamps, feed entries and operations.
    fn pack_combined(&self, table: &Table, combined: &Combined, values: Vec<Value>, now: Value) -> Vec<Sea> {
        let mut packed = combined.action.stamp_parameters(self, table, &now);
        packed.extend(
            self.pack(&combined.action.parameters(&table.definition).iter().collect::<Vec<_>>(), values),
        );
        packed
    }

    /// Whether it answers with rows, rather than a count.
    fn answers_with_rows(&self, _action: &Action) -> bool {
        true
    }

    /// What became of the writes to these keys. `None` if the reply cannot be read.
    fn fates(&self, table: &Table, combined: &Combined, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>>;

    /// Whether one that must not wait sees to that itself, and so needs no transaction around it.
    fn limits_own_wait(&self) -> bool {
        true
    }

    /// The most rows in a request that writes to several tables.
    fn most_linked(&self) -> usize {
        0
    }

    /// The statement for so many rows of an update, each with a row for every insert that follows. Those are made only
    /// where the update is. `None` if it cannot say it all. Where statements are joined, it is one to be joined.
    fn link(&self, _links: &[Link], _rows: usize) -> Option<String> {
        None
    }

    /// Its parameters, from rows of [`Link::parameters`].
    fn pack_linked(&self, links: &[Link], values: Vec<Value>, _now: Value) -> Vec<Sea> {
        self.pack(&Link::parameters(links).iter().collect::<Vec<_>>(), values)
    }

    /// What became of the updates to these keys.
    fn linked_fates(&self, update: &Link, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>> {
        self.fates(update.table, &update.combined, keys, reply)
    }

    /// Makes an update to the rows of the query `first` that nobody has locked, with `set` as its values. The reply has them as they
    /// then are, in that order, with a last column that is true. If the entity might not read one of them, that column is false
    /// and nothing is written. With no rows it is NULL.
    fn claim(
        &self,
        _table: &Table,
        _update: &Combined,
        _first: &dyn Fn() -> Statement,
        _set: Row,
        _now: Value,
    ) -> Option<Statement> {
        None
    }

    /// Gives positions to so many of a feed's changes. The reply has their count and their last ticket. It has no
    /// row if the feed has never given a position.
    fn number_changes(&self, _table: &Table, _most: u64) -> Option<String> {
        None
    }

    /// Whether several statements with parameters can go in one request.
    fn joins_statements(&self) -> bool {
        false
    }

    /// That request. It stops at the first that fails.
    fn join(&self, statements: &[&str]) -> String {
        statements.join("; ")
    }
}

/// What is done to each row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Combined {
    pub action: Action,
    /// The column that goes up by one.
    pub version: Option<usize>,
    /// A stored row in which these hold more than [`SMALL_BYTES`] is left undecided.
    pub small_columns: Vec<usize>,
    /// Whether each change goes in the feed.
    pub is_recorded: bool,
    /// Whether a row that is made, or gets another state, loses its lease.
    pub ends_lease: bool,
    pub on_lock: OnLock,
}

/// One table's part in a statement that writes to several.
pub struct Link {
    pub table: &'static Table,
    pub combined: Combined,
}

/// What a statement does about a row that another transaction has locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OnLock {
    Wait,
    /// It may fail as a whole.
    Fail,
    /// It leaves that row's write undecided, and makes the others.
    Skip,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Sets `columns`, if the `guard` column has the value given.
    Update {
        columns: Vec<usize>,
        guard: Option<usize>,
        managed: Managed,
    },
    Insert(Insertion),
    Publish,
    Retract,
}

/// What became of one write.
#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    Made,
    /// It was made, and left its row with these [stamps](Action::returned_stamps). `None` for one that cannot be decoded.
    Stamped(Vec<Option<Value>>),
    Refused,
    /// Nothing of it was written, as its row was locked or needs a closer look.
    Undecided,
    /// It was an MVCC operation, and the id had this version and time before.
    Operation {
        before: [Value; 2],
        is_made: bool,
    },
}

impl Action {
    /// The columns of a row of parameters.
    ///
    /// For an update they are the key, the guard, the tenant and the new values. An insert has the whole row. An operation
    /// has the whole row, or for a retraction the key, and then its author, reason, time and expected version.
    pub fn parameters(&self, table: &Definition) -> Vec<Column> {
        let terms = [Kind::TEXT, Kind::TEXT, Kind::Instant, Kind::BIGINT];
        let (own, terms) = match self {
            Self::Update { columns, .. } => ([&table.key[..], &self.guards(), columns].concat(), &[][..]),
            Self::Insert(_) => (table.all_columns(), &[][..]),
            Self::Publish => (table.all_columns(), &terms[..]),
            Self::Retract => (table.key.clone(), &terms[..]),
        };
        let own = own.into_iter().map(|position| table.columns[position].clone());
        own.chain(terms.iter().map(|kind| Column::new("term", *kind).optional())).collect()
    }

    /// For an update, the columns that must have the values given.
    pub(super) fn guards(&self) -> Vec<usize> {
        let Self::Update { guard, managed, .. } = self else { return Vec::new() };
        guard.iter().copied().chain(managed.tenant).collect()
    }

    /// The columns that a replacement may leave otherwise than it gives them. If there are any, its reply has a row for
    /// each write that was made, with the key and then these.
    pub fn returned_stamps(&self) -> Vec<usize> {
        let Self::Insert(Insertion::Replace { managed, .. }) = self else { return Vec::new() };
        managed.stamps().collect()
    }

    /// The column that an update stamps, and its new value.
    pub(super) fn stamp(
        &self,
        dialect: &(impl Values + ?Sized),
        table: &Definition,
    ) -> Option<(usize, Expr)> {
        let Self::Update { managed: Managed { updated: Some(updated), .. }, .. } = *self else { return None };
        Some((updated, later(column(table, updated), dialect.bind(&table.columns[updated], Value::Null))))
    }

    /// The parameters of that value, which has the time twice.
    pub(super) fn stamp_parameters(
        &self,
        dialect: &(impl Values + ?Sized),
        table: &Table,
        now: &Value,
    ) -> Vec<Sea> {
        let Self::Update { managed: Managed { updated: Some(updated), .. }, .. } = *self else {
            return Vec::new();
        };
        let stamp = table.stamp(updated, now.as_instant().unwrap_or_default());
        vec![dialect.encode(table.fields[updated].kind, stamp); 2]
    }

    /// Whether a plain statement would do the same to its row.
    pub fn is_plain(&self) -> bool {
        match self {
            Self::Update { managed, .. } => *managed == Managed::NONE,
            Self::Insert(_) => self.returned_stamps().is_empty(),
            Self::Publish | Self::Retract => false,
        }
    }
}

impl Link {
    /// Those of each action, one after another.
    pub fn parameters(links: &[Self]) -> Vec<Column> {
        links.iter().flat_map(|link| link.combined.action.parameters(&link.table.definition)).collect()
    }
}

impl Combined {
    /// Whether it writes to the entity's own table only.
    pub fn is_on_one_table(&self) -> bool {
        !self.is_recorded
            && !self.ends_lease
            && matches!(self.action, Action::Update { .. } | Action::Insert(_))
    }

    /// Whether a plain statement would do the same to one row.
    pub fn is_plain(&self) -> bool {
        self.on_lock == OnLock::Wait
            && self.is_on_one_table()
            && self.action.is_plain()
            && self.version.is_none()
            && self.small_columns.is_empty()
    }

    /// What a stored row must pass for the statement to decide its write. `raised` is what its version has gained.
    pub(super) fn fit(&self, dialect: &(impl Values + ?Sized), table: &Table, raised: i64) -> Option<Expr> {
        let definition = &table.definition;
        let small =
            (!self.small_columns.is_empty()).then(|| are_small(dialect, definition, &self.small_columns));
        let has_room = self.version.map(|version| {
            let most = if let Kind::Int { max, .. } = table.fields[version].kind { max } else { 0 };
            column(definition, version).between(constant(raised), constant(most - 1 + raised))
        });
        small.into_iter().chain(has_room).reduce(ExprTrait::and)
    }
}

/// These columns hold at most [`SMALL_BYTES`] between them.
pub fn are_small(dialect: &(impl Values + ?Sized), table: &Definition, columns: &[usize]) -> Expr {
    let bytes = |&position: &usize| {
        let value = dialect.as_text(&table.columns[position], column(table, position));
        Expr::from(Func::coalesce([Func::cust("octet_length").arg(value).into(), constant(0)]))
    };
    columns.iter().map(bytes).fold(constant(0), ExprTrait::add).lte(constant(SMALL_BYTES as i64))
}

pub(super) fn constant(number: i64) -> Expr {
    Expr::Constant(number.into())
}

impl Fate {
    /// From the reply to a replacement that [returns these stamps](Action::returned_stamps).
    pub fn of_stamped(
        dialect: &(impl Values + ?Sized),
        table: &Table,
        stamps: &[usize],
        keys: &[&Row],
        reply: &Reply,
    ) -> Option<Vec<Self>> {
        let mut made = HashMap::with_capacity(reply.rows.len());
        for row in &reply.rows {
            let columns = table.key().iter().chain(stamps).enumerate();
            let mut values =
                columns.map(|(index, &column)| dialect.decode(row, index, table.fields[column].kind));
            let key: Row = values.by_ref().take(table.key().len()).collect::<Option<_>>()?;
            made.insert(key, values.collect());
        }
        let fates = keys.iter().map(|key| made.remove(*key).map_or(Self::Undecided, Self::Stamped)).collect();
        made.is_empty().then_some(fates)
    }

    /// `None` unless so many of them won.
    #[cfg(any(feature = "sqlite", feature = "mysql"))]
    pub(super) fn of_winners(has_won: &[bool], count: u64) -> Option<Vec<Self>> {
        let fate = |has_won: &bool| if *has_won { Self::Made } else { Self::Refused };
        (has_won.iter().filter(|has_won| **has_won).count() as u64 == count)
            .then(|| has_won.iter().map(fate).collect())
    }
}

//! The statements that write rows. The provided forms are those that most databases share.

use sea_orm::Value as Sea;
use sea_orm::sea_query::{Condition, DeleteStatement, UpdateStatement};
use sea_orm::sea_query::{Expr, ExprTrait, Func, InsertStatement, OnConflict, Query, TableRef};

use super::values::{Values, column, keyed, list_alias};
use crate::contract::Value;
use crate::table::{Column, Definition};

pub trait Writes: Values {
    fn insert_rows(&self, insert: &mut InsertStatement, columns: &[&Column], count: usize) {
        values_of_rows(self, insert, columns, count);
    }

    /// The clause for an insert that meets its key.
    fn on_conflict(&self, table: &Definition, insertion: Insertion) -> Option<OnConflict> {
        on_conflict(table, insertion)
    }

    /// An insert into these columns, made to set one that the table would always generate.
    fn overriding_identity(&self, insert: String, _columns: &str) -> String {
        insert
    }

    /// A write, made to fail on a conflict whatever the table's own constraints say to do.
    fn failing_on_conflict(&self, write: String) -> String {
        write
    }

    fn key_source(&self, _table: &Definition) -> KeySource {
        KeySource::Returning
    }

    /// Sets `columns` in `count` rows. Each row's parameters are its key, what its `guards` columns
    /// must hold, and then its new values.
    fn update_rows(&self, table: &Definition, guards: &[usize], columns: &[usize], count: usize) -> String {
        self.backend().build(&update_rows(self, table, guards, columns, count)).sql
    }

    /// As [`pack`](Self::pack), for that statement. The first `key` of `columns` are the key.
    fn pack_update(&self, columns: &[&Column], _key: usize, _guards: usize, values: Vec<Value>) -> Vec<Sea> {
        self.pack(columns, values)
    }

    /// Whether a row that refers to itself is refused deletion for that.
    fn keeps_own_parent(&self) -> bool {
        false
    }

    /// An update, made to pass over its foreign keys, where such a row must first refer to another.
    fn unchecked(&self, update: String) -> String {
        update
    }

    fn delete_rows(&self, table: &Definition, count: usize) -> String {
        delete_rows(self, table, count)
    }

    /// Keeps an update to the rows that pass a condition.
    fn update_matches(&self, update: &mut UpdateStatement, _table: &Definition, condition: Condition) {
        update.cond_where(condition);
    }

    fn delete_matches(&self, delete: &mut DeleteStatement, _table: &Definition, condition: Condition) {
        delete.cond_where(condition);
    }

    /// Whether an update is sure to count a row that it leaves as it was.
    fn counts_unchanged_rows(&self) -> bool {
        true
    }
}

/// What an insert does about a row that already has its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Insertion {
    Fail,
    Skip,
    /// Replaces it, unless that would change the `guard` column.
    Replace {
        guard: Option<usize>,
        managed: Managed,
    },
}

/// The columns that a write to a stored row does not simply set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Managed {
    /// The row is left alone unless this has the value given.
    pub tenant: Option<usize>,
    /// The row is left alone unless this is NULL.
    pub deleted: Option<usize>,
    /// It keeps its value.
    pub created: Option<usize>,
    /// It gets the write's time, unless it has a later one.
    pub updated: Option<usize>,
}

impl Managed {
    pub const NONE: Self = Self { tenant: None, deleted: None, created: None, updated: None };

    pub fn stamps(self) -> impl Iterator<Item = usize> {
        self.created.into_iter().chain(self.updated)
    }

    /// The columns that a replacement sets just as they are given. SQLite rewrites the indexes of every column that is
    /// named, changed or not.
    pub(super) fn replaced(self, table: &Definition) -> impl Iterator<Item = usize> {
        let managed = [self.tenant, self.deleted, self.created, self.updated];
        table.payload().filter(move |&column| !managed.contains(&Some(column)))
    }
}

impl Insertion {
    /// Replaces any row.
    pub const REPLACE: Self = Self::Replace { guard: None, managed: Managed::NONE };
}

/// The later of two times, of which either may be NULL.
pub fn later(stored: Expr, given: Expr) -> Expr {
    let is_given_later = stored.clone().is_null().or(stored.clone().lt(given.clone()));
    Expr::case(is_given_later, given).finally(stored).into()
}

/// The column, in a form for which no index is taken as the way to the rows.
pub(super) fn unindexed(table: &Definition, position: usize) -> Expr {
    Func::coalesce([column(table, position), column(table, position)]).into()
}

/// How the keys that a database generates become known.
pub enum KeySource {
    /// A NULL key is replaced, and `RETURNING` gives the new keys, which rise row by row.
    Returning,
    /// A NULL key is replaced, and the reply has the new key of the first row.
    LastInsertId {
        /// A query for the distance between the keys of one statement's rows, if that can be known.
        step: Option<&'static str>,
    },
    /// The keys are taken first, and then inserted.
    Sequence(Sequence),
}

pub struct Sequence {
    /// A query for as many new keys as its parameter asks for. It gives none if the role may not take them.
    pub reserve: String,
    /// A query for the highest key in the table.
    pub highest: String,
    /// What makes those who count on from that key take turns, until their transactions end.
    pub lock: String,
}

/// An insert of `count` rows of parameters into these columns.
pub fn insert(
    dialect: &(impl Writes + ?Sized),
    table: &Definition,
    columns: &[usize],
    insertion: Insertion,
    count: usize,
) -> InsertStatement {
    let mut insert = Query::insert();
    insert.into_table(dialect.table(&table.name)).columns(table.names(columns.iter().copied()));
    dialect.insert_rows(
        &mut insert,
        &columns.iter().map(|&column| &table.columns[column]).collect::<Vec<_>>(),
        count,
    );
    if let Some(clause) = dialect.on_conflict(table, insertion) {
        insert.on_conflict(clause);
    }
    insert
}

pub(super) fn values_of_rows(
    dialect: &(impl Values + ?Sized),
    insert: &mut InsertStatement,
    columns: &[&Column],
    count: usize,
) {
    for _ in 0..count {
        // The only error is a row of another width than the insert's columns, and these are those.
        let _ = insert.values(columns.iter().map(|column| dialect.bind(column, Value::Null)));
    }
}

pub(super) fn on_conflict(table: &Definition, insertion: Insertion) -> Option<OnConflict> {
    let name = |position: usize| table.columns[position].name.clone();
    let mut clause = OnConflict::columns(table.key.iter().copied().map(name));
    match insertion {
        Insertion::Fail => return None,
        Insertion::Skip => clause.do_nothing(),
        Insertion::Replace { guard, managed } => {
            let given = |position| Expr::col(("excluded", name(position)));
            let unchanged = guard.into_iter().chain(managed.tenant).map(|it| column(table, it).eq(given(it)));
            let is_live = managed.deleted.map(|deleted| column(table, deleted).is_null());
            // A table that is all key must still set something, for the row to count as affected.
            let keys = table.key.iter().copied().filter(|_| managed.replaced(table).next().is_none());
            clause
                .update_columns(managed.replaced(table).chain(keys).map(name))
                .values(managed.updated.map(|it| (name(it), later(column(table, it), given(it)))))
                .action_and_where_option(unchanged.chain(is_live).reduce(ExprTrait::and))
        }
    };
    Some(clause)
}

pub(super) fn update_rows(
    dialect: &(impl Values + ?Sized),
    table: &Definition,
    guards: &[usize],
    columns: &[usize],
    count: usize,
) -> UpdateStatement {
    let alias = table.name.extended("new").table;
    let given = |position: usize| Expr::col((alias.clone(), list_alias(position)));
    let rows = dialect.rows(&keyed(table, &[guards, columns].concat()), count);
    let mut update = Query::update();
    update.table(dialect.table(&table.name)).from(TableRef::SubQuery(Box::new(rows), alias.clone().into()));
    let matched = [&table.key[..], guards].concat();
    for (n, &position) in columns.iter().enumerate() {
        update.value(table.columns[position].name.clone(), given(matched.len() + n));
    }
    for (n, &position) in matched.iter().enumerate() {
        let stored = if n < table.key.len() { column(table, position) } else { unindexed(table, position) };
        update.and_where(stored.eq(given(n)));
    }
    update
}

pub(super) fn delete_rows(dialect: &(impl Values + ?Sized), table: &Definition, count: usize) -> String {
    let mut delete = Query::delete();
    delete.from_table(dialect.table(&table.name)).and_where(dialect.key_in(table, count));
    dialect.backend().build(&delete).sql
}

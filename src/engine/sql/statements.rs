//! The statements that address rows by key, built once for each shape.

use std::sync::Arc;

use sea_orm::sea_query::{Condition, Expr, ExprTrait, LockBehavior, LockType, Query, SelectStatement};
use sea_orm::{StatementBuilder, Value as Sea};

use super::{Cache, Decoder};
use crate::contract::{Direction, Value};
use crate::dialect::{Dialect, Insertion, Statement, are_small, column, insert};
use crate::table::{Column, Definition};

/// A table, in the SQL of one database.
pub struct Statements {
    pub table: Definition,
    pub dialect: Arc<dyn Dialect>,
    pub decoder: Arc<Decoder>,
    pub all: Vec<usize>,
    /// The columns that an insert sets.
    pub inserted: Vec<usize>,
    /// Whether a write must say that it fails on a conflict, since the table would do something else.
    overrules_conflicts: bool,
    /// A temporary table: writing it needs no transaction, and changes nothing that lasts.
    pub scratch: bool,
    cache: Cache<(Shape, usize), Arc<str>>,
}

/// A statement, short of its number of rows. Its parameters are given row by row.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Shape {
    /// Each row is a key.
    Select { columns: Vec<usize>, lock: Lock },
    /// Each row is whole.
    Insert { insertion: Insertion, returning_key: bool },
    /// Each row is a key, what the guard column must hold, and the new values.
    Update { columns: Vec<usize>, guard: Option<usize>, proviso: Proviso },
    /// Each row is a key.
    Delete,
}

/// What else an update is subject to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Proviso {
    None,
    /// Its foreign keys are not checked.
    Unchecked,
}

impl Shape {
    /// Sets these columns, whatever the row holds.
    pub fn update(columns: Vec<usize>) -> Self {
        Self::Update { columns, guard: None, proviso: Proviso::None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lock {
    None,
    Wait,
    SkipLocked,
    /// Others may read the rows, and lock them in the same way.
    Share,
}

impl Statements {
    pub fn new(table: Definition, dialect: Arc<dyn Dialect>) -> Self {
        Self {
            decoder: Arc::new(Decoder::new(&table, dialect.clone())),
            all: table.all_columns(),
            inserted: table.all_columns(),
            overrules_conflicts: false,
            table,
            dialect,
            scratch: false,
            cache: Cache::new(),
        }
    }

    /// The same table, for when it computes some columns or has its own way with conflicts.
    pub fn for_writing(&self, computed: &[usize], overrules_conflicts: bool) -> Self {
        let inserted = self.all.iter().copied().filter(|column| !computed.contains(column)).collect();
        Self { inserted, overrules_conflicts, ..Self::new(self.table.clone(), self.dialect.clone()) }
    }

    /// The same table, for inserts that leave a column to its default.
    pub fn without(&self, column: usize) -> Self {
        let left_out = self.all.iter().filter(|other| **other == column || !self.inserted.contains(other));
        self.for_writing(&left_out.copied().collect::<Vec<_>>(), self.overrules_conflicts)
    }

    pub fn scratch(table: Definition, dialect: Arc<dyn Dialect>) -> Self {
        Self { scratch: true, ..Self::new(table, dialect) }
    }

    pub fn sql(&self, shape: &Shape, rows: usize) -> Arc<str> {
        let rows = self.rows_in_text(rows);
        self.cache.get_or_build((shape.clone(), rows), || {
            let sql = self.build(shape, rows);
            if self.overrules_conflicts { self.dialect.failing_on_conflict(sql) } else { sql }.into()
        })
    }

    /// One statement with arrays serves for any number of rows above one.
    pub fn rows_in_text(&self, rows: usize) -> usize {
        if self.dialect.binds_arrays() { rows.min(2) } else { rows }
    }

    /// The columns of a row of the shape's parameters.
    pub fn parameters(&self, shape: &Shape) -> Vec<&Column> {
        let key = &self.table.key[..];
        let positions = match shape {
            Shape::Select { .. } | Shape::Delete => [key, &[], &[]],
            Shape::Insert { .. } => [&self.inserted[..], &[], &[]],
            Shape::Update { columns, guard, .. } => [key, guard.as_slice(), columns],
        };
        positions.into_iter().flatten().map(|&position| &self.table.columns[position]).collect()
    }

    /// Rows of the shape's parameters, as its statement takes them.
    pub fn pack(&self, shape: &Shape, columns: &[&Column], mut values: Vec<Value>) -> Vec<Sea> {
        match shape {
            // `SET` comes before `WHERE`.
            Shape::Update { columns: set, .. } if values.len() == columns.len() => {
                let mut columns = columns.to_vec();
                columns.rotate_right(set.len());
                values.rotate_right(set.len());
                self.dialect.pack(&columns, values)
            }
            Shape::Update { guard, .. } => {
                self.dialect.pack_update(columns, self.table.key.len(), guard.iter().len(), values)
            }
            _ => self.dialect.pack(columns, values),
        }
    }

    fn build(&self, shape: &Shape, rows: usize) -> String {
        let table = &self.table;
        let dialect = &self.dialect;
        let name = |position: &usize| table.columns[*position].name.clone();
        let parameter = |position: usize| dialect.bind(&table.columns[position], Value::Null);
        match shape {
            Shape::Select { columns, lock } => {
                self.locking(self.text(&self.select_by_key(columns, *lock, rows)), *lock)
            }
            Shape::Insert { insertion, returning_key } => {
                let insert = insert(dialect.as_ref(), table, &self.inserted, *insertion, rows);
                // SeaQuery leaves `RETURNING` out for MySQL, though MariaDB has it.
                let returning =
                    returning_key.then(|| format!(" RETURNING {}", dialect.quote_columns(table, &table.key)));
                dialect.overriding_identity(self.text(&insert), &dialect.quote_columns(table, &self.inserted))
                    + &returning.unwrap_or_default()
            }
            Shape::Update { columns, guard, proviso } => {
                let mut update = Query::update();
                update.table(dialect.table(&table.name));
                update.values(columns.iter().map(|position| (name(position), parameter(*position))));
                update.and_where(dialect.key_in(table, 1));
                update.and_where_option(guard.map(|guard| self.column(guard).eq(parameter(guard))));
                let sql = if rows > 1 {
                    dialect.update_rows(table, guard.as_slice(), columns, rows)
                } else {
                    self.text(&update)
                };
                match proviso {
                    Proviso::None => sql,
                    Proviso::Unchecked => dialect.unchecked(sql),
                }
            }
            Shape::Delete => dialect.delete_rows(table, rows),
        }
    }

    fn select_by_key(&self, columns: &[usize], lock: Lock, keys: usize) -> SelectStatement {
        let mut select = self.select(columns);
        select.and_where(self.dialect.key_in(&self.table, keys));
        if lock != Lock::None && self.dialect.concurrency().locks_rows() {
            self.dialect.by_key_only(&mut select, &self.table);
            // Those who wait take their locks in one order, and so cannot deadlock.
            if lock == Lock::Wait && keys > 1 {
                self.table.key.iter().for_each(|&position| self.sort(&mut select, position, Direction::Asc));
            }
        }
        self.lock(&mut select, lock);
        select
    }

    fn locking(&self, select: String, lock: Lock) -> String {
        if lock == Lock::SkipLocked { self.dialect.skipping_locked(select) } else { select }
    }

    /// A select of so many keys, given as `parameters`, whose rows must also pass a condition.
    pub fn select_by_key_where(
        &self,
        columns: &[usize],
        lock: Lock,
        keys: usize,
        parameters: Vec<Sea>,
        condition: &Condition,
    ) -> Statement {
        let built = self
            .dialect
            .backend()
            .build(self.select_by_key(columns, lock, keys).cond_where(condition.clone()));
        let operands = built.values.into_iter().flatten().skip(parameters.len());
        Statement::read(self.locking(built.sql, lock), parameters.into_iter().chain(operands).collect())
    }

    /// NULL comes before every value.
    pub fn sort(&self, select: &mut SelectStatement, position: usize, direction: Direction) {
        self.dialect.order_by(select, &self.table, position, direction);
    }

    pub fn are_small(&self, columns: &[usize]) -> Expr {
        are_small(self.dialect.as_ref(), &self.table, columns)
    }

    fn text(&self, statement: &impl StatementBuilder) -> String {
        self.dialect.backend().build(statement).sql
    }

    pub fn column(&self, position: usize) -> Expr {
        column(&self.table, position)
    }

    pub fn bind(&self, position: usize, value: Value) -> Expr {
        self.dialect.bind(&self.table.columns[position], value)
    }

    pub fn select(&self, columns: &[usize]) -> SelectStatement {
        let columns = columns.iter().map(|&position| self.column(position));
        Query::select().exprs(columns).from(self.dialect.table(&self.table.name)).take()
    }

    pub fn lock(&self, select: &mut SelectStatement, lock: Lock) {
        match lock {
            Lock::None => select,
            Lock::Share => select.lock(LockType::Share),
            Lock::Wait => select.lock(self.dialect.row_lock()),
            Lock::SkipLocked => select.lock_with_behavior(self.dialect.row_lock(), LockBehavior::SkipLocked),
        };
    }
}

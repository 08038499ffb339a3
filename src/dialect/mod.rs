//! Everything that differs between databases, a file for each. No other module asks which one it has.
//!
//! A new database implements [`Dialect`], [`Catalog`], [`Repairs`] and [`Source`], and is listed in this file.

// Without a server's driver, a server's URL is still read, for `plain_url`.
#[cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code, unused_imports))]
mod address;
mod catalog;
mod declaration;
mod driver;
#[cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code))]
mod failure;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod hosts;
mod join;
mod lexer;
mod live;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
mod repair;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod server;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statements;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use sea_orm::sea_query::{Condition, Expr, ExprTrait, InsertStatement, LockType, NullOrdering, OnConflict};
use sea_orm::sea_query::{SelectStatement, TableRef};
use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend, DbErr, QueryResult, Value as Sea};
use serde_json::Value as Json;

use crate::contract::{Direction, Error, Pattern, Result, Value};
use crate::table::{Column, Definition, Index, Kind, Name};
pub use address::Address;
pub use catalog::{Access, Catalog, Harm, Heading, Probe, SchemaLock, texts};
pub use driver::{DriverConnection, Effect, Listener, Reply, Role, Source, Statement};
pub use failure::{counter_timed_out, lock_timed_out, lost_race, name_constraint, wrap};
pub use join::{JoinGuard, Kill};
pub use live::{
    Capacity, Caveat, IndexRole, LiveColumn, LiveForeignKey, LiveIndex, LiveTable, Referrer, Writer,
};
pub use repair::{Alteration, Alterations, ColumnChange, Guard, Manual, Repair, Repairs, Retype};
pub use statements::{Insertion, column, list_alias};

/// One database's way of saying things. The provided methods are what most of them agree on.
pub trait Dialect: Catalog + Repairs + Send + Sync {
    fn backend(&self) -> DbBackend;

    /// OpenTelemetry's `db.system.name`.
    fn system(&self) -> &'static str;

    /// Whether several transactions write at once, each locking its rows. If not, there is one writer.
    fn locks_rows(&self) -> bool {
        true
    }

    /// Whether a row's lock holds off every other writer. If not, two conflict only on a row that both change.
    fn locks_reach_every_writer(&self) -> bool {
        true
    }

    /// Whether one parameter can hold a whole column, so that one statement serves any number of rows.
    fn binds_arrays(&self) -> bool {
        false
    }

    /// Whether a pooler gives us another session for each transaction, so that nothing lasts beyond one.
    fn is_pooled(&self) -> bool {
        false
    }

    /// What must come before a script that runs outside a transaction, for it to have the URL's settings.
    fn preamble(&self) -> Option<&str> {
        None
    }

    fn scripts(&self, lock_wait: LockWait) -> Cow<'_, Scripts>;

    /// What gives an open transaction another lock timeout. It must then end as one of [`LockWait::For`].
    /// `None` where a transaction has all its locks from the start.
    fn change_lock_timeout(&self, _so_far: LockWait, _wait: Duration) -> Option<String> {
        None
    }

    /// A statement that changes nothing, and whose result [`shows_transaction`](Self::shows_transaction) reads.
    fn transaction_probe(&self) -> Statement;

    /// Whether the session has a transaction open.
    fn shows_transaction(&self, probed: &Result<Reply, DbErr>) -> bool;

    /// Whether a text is one statement, where the driver does not refuse several by itself.
    fn is_one_statement(&self, _sql: &str) -> bool {
        true
    }

    /// A query for the table and the name of each column that holds numbers as text.
    fn list_text_numbers(&self) -> Option<Statement> {
        None
    }

    /// Whether the application's statement would treat such a column as a number.
    fn computes_with(&self, _sql: &str, _table: &str, _column: &str) -> bool {
        false
    }

    /// For a `join` that is the savepoint so named.
    fn join_guard(&self, savepoint: &str) -> JoinGuard;

    /// A parameter. NULL has the kind's type too, since a prepared statement keeps its first types.
    fn encode(&self, kind: Kind, value: Value) -> Sea;

    /// A column of a result. It takes whichever SQL types can hold `kind`, for tables that others made.
    fn decode(&self, row: &QueryResult, index: usize, kind: Kind) -> Option<Value>;

    /// The answer to a query for one integer. `None` for NULL, or for no row.
    fn first_integer(&self, rows: &[QueryResult]) -> Option<i64> {
        self.decode(rows.first()?, 0, Kind::BIGINT)?.as_int()
    }

    /// The parameters for rows of `columns`, given one row after another.
    fn pack(&self, columns: &[&Column], values: Vec<Value>) -> Vec<Sea> {
        statements::scalars(self, columns, values)
    }

    /// A parameter as the column's own type.
    fn cast(&self, _column: &Column, parameter: Expr) -> Expr {
        parameter
    }

    /// A column of text or JSON, as a value that text functions take.
    fn as_text(&self, _column: &Column, target: Expr) -> Expr {
        target
    }

    fn bind(&self, column: &Column, value: Value) -> Expr {
        self.cast(column, Expr::val(self.encode(column.kind, value)))
    }

    fn table(&self, name: &Name) -> TableRef {
        name.table.clone().into()
    }

    /// A table of `count` rows of parameters, with columns named by [`list_alias`].
    fn rows(&self, columns: &[&Column], count: usize) -> SelectStatement {
        statements::union_of_rows(self, columns, count)
    }

    fn insert_rows(&self, insert: &mut InsertStatement, columns: &[&Column], count: usize) {
        statements::values_of_rows(self, insert, columns, count);
    }

    /// The clause for an insert that meets its key.
    fn on_conflict(&self, table: &Definition, insertion: Insertion) -> Option<OnConflict> {
        statements::on_conflict(table, insertion)
    }

    /// An insert into these columns, made to set one that the table would always generate.
    fn overriding_identity(&self, insert: String, _columns: &str) -> String {
        insert
    }

    /// A write, made to fail on a conflict whatever the table's own constraints say to do.
    fn failing_on_conflict(&self, write: String) -> String {
        write
    }

    /// Whether this error is only the database's way to say that an [`Insertion`] left a row alone.
    fn declined(&self, _error: &DbErr) -> bool {
        false
    }

    /// Whether this error shows that the transaction lost a race earlier, and was rolled back with no word of it.
    fn shows_silent_rollback(&self, _error: &DbErr) -> bool {
        false
    }

    /// Whether this error says that the counter of a table's generated keys could not be locked, and not why.
    fn could_not_lock_counter(&self, _error: &DbErr) -> bool {
        false
    }

    /// Whether a prepared statement failed only because its table has changed since.
    fn is_stale_plan(&self, _error: &DbErr) -> bool {
        false
    }

    /// Makes every connection prepare its statements again.
    fn discard_plans(&self) {}

    /// The most bytes that the server takes in one request.
    fn request_bytes(&self) -> usize {
        usize::MAX
    }

    /// Refuses a statement that is too large to send, where the failure would look like a lost connection.
    fn check_size(&self, _statement: &Statement) -> Result<()> {
        Ok(())
    }

    /// The last changes to a statement before it is sent.
    fn finish(&self, _statement: &mut Statement) {}

    fn key_source(&self, _table: &Definition) -> KeySource {
        KeySource::Returning
    }

    /// The key is one of `count` keys.
    fn key_in(&self, table: &Definition, count: usize) -> Expr {
        statements::key_in(self, table, count)
    }

    /// Keeps a locking read by key from touching, and so waiting for, any other row.
    fn by_key_only(&self, _select: &mut SelectStatement) {}

    /// Keeps a select to one index, where the optimizer might read by another and then sort.
    fn by_index_only(&self, _select: &mut SelectStatement, _index: &Index) {}

    /// Joins the one row of `table` that meets `on`, looked up for each row in turn. Left to
    /// itself, an optimizer may read the whole table instead.
    fn join_by_lookup(&self, select: &mut SelectStatement, table: &Name, on: Condition);

    /// Whether a subquery seeks to the end of a range within the rows that it looks up for the outer one.
    fn seeks_in_subqueries(&self) -> bool {
        true
    }

    /// Whether an index is read in order through several ranges that are joined by `OR`.
    fn seeks_to_alternatives(&self) -> bool {
        false
    }

    /// A `SKIP LOCKED` select, made fit to run in a transaction that does not wait.
    fn skipping_locked(&self, select: String) -> String {
        select
    }

    /// Whether a locking read with an order and a limit leaves the other matches free.
    fn locks_only_what_it_returns(&self) -> bool {
        true
    }

    /// The present instant. `None` where the database runs in this process, and has the same clock.
    fn clock(&self) -> Option<Expr> {
        None
    }

    /// What tells every [`Listener`] that a table's feed has grown.
    fn announce(&self, _table: &str) -> Option<Statement> {
        None
    }

    fn row_lock(&self) -> LockType {
        LockType::Update
    }

    /// Sets `columns` in `count` rows. Each row's parameters are its key, what its `guard` column
    /// must hold, and then its new values.
    fn update_rows(
        &self,
        table: &Definition,
        guard: Option<usize>,
        columns: &[usize],
        count: usize,
    ) -> String {
        statements::update_rows(self, table, guard, columns, count)
    }

    /// As [`pack`](Self::pack), for that statement. The first `key` of `columns` are the key.
    fn pack_update(&self, columns: &[&Column], _key: usize, _guarded: bool, values: Vec<Value>) -> Vec<Sea> {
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
        statements::delete_rows(self, table, count)
    }

    /// What to add to an ordering so that NULL is the least value.
    fn nulls(&self, _direction: Direction) -> Option<NullOrdering> {
        None
    }

    fn one_of(&self, target: Expr, column: &Column, values: Vec<Value>) -> Expr {
        target.is_in(values.into_iter().map(|value| self.bind(column, value)))
    }

    /// A temporary table with one column, `c0`, for a list too long to bind.
    fn list_table(&self, _name: &str, _column: &Column) -> Option<ListTable> {
        None
    }

    /// The expression in a prefix index, where a query must repeat it for the index to be used.
    fn indexed_prefix(&self, _target: Expr) -> Option<Expr> {
        None
    }

    fn matches(&self, target: Expr, pattern: &Pattern<'_>) -> Expr;

    /// The JSON text of the value at a top-level key.
    fn json_text(&self, target: Expr, key: &str) -> Expr;

    /// The value at a top-level key is this string or this float, however it is spelled.
    fn json_is(&self, target: Expr, key: &str, value: &Json) -> Expr;

    /// Aggregates that give the exact sum of a column. `None` if the database cannot add it exactly.
    fn sum_parts(&self, target: Expr, kind: Kind) -> Option<Vec<SumPart>>;
}

/// Whether a transaction waits for row locks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockWait {
    /// For the lock timeout.
    Usual,
    /// It carries many callers' work, so it fails rather than hold them all up.
    Never,
    /// Its call has spent the rest of the lock timeout already.
    For(Duration),
}

/// How a transaction begins and ends.
#[derive(Clone)]
pub struct Scripts {
    pub begin: Arc<str>,
    /// What fails unless the transaction that was begun is still open.
    pub before_commit: Option<Arc<str>>,
    pub commit: Arc<str>,
    /// What puts the session's settings back, where that must not go in one request with the commit.
    pub after_commit: Option<Arc<str>>,
    pub rollback: Arc<str>,
}

impl Scripts {
    fn beginning(begin: &str) -> Self {
        Self {
            begin: begin.into(),
            before_commit: None,
            commit: "COMMIT".into(),
            after_commit: None,
            rollback: "ROLLBACK".into(),
        }
    }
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

pub struct ListTable {
    pub create: String,
    pub drop: String,
}

/// One term of a sum: `weight` times the number that `text` gives, with its point moved `shift` places right.
pub struct SumPart {
    pub text: Expr,
    pub shift: u32,
    pub weight: i128,
}

/// The waits that a database enforces itself.
#[derive(Clone, Copy)]
pub struct Waits {
    pub lock: Duration,
    pub connect: Duration,
}

/// A database that has been reached.
pub struct Database {
    pub dialect: Arc<dyn Dialect>,
    pub source: Box<dyn Source>,
    pub listener: Option<Arc<dyn Listener>>,
}

/// Reaches the database at an address.
pub async fn open(address: Address, waits: Waits) -> Result<Database> {
    match address {
        #[cfg(feature = "sqlite")]
        Address::Sqlite(file) => sqlite::open(file, waits),
        #[cfg(feature = "postgres")]
        Address::Server(server) if server.backend == DbBackend::Postgres => postgres::open(&server, waits),
        #[cfg(feature = "mysql")]
        Address::Server(server) if server.backend == DbBackend::MySql => mysql::open(&server, waits).await,
        #[allow(unreachable_patterns)]
        address => Err(switched_off(address.backend())),
    }
}

/// Works through the application's own pool.
pub async fn borrow(connection: &DatabaseConnection, waits: Waits) -> Result<Database> {
    use sea_orm::DatabaseConnectionType as Type;
    let (source, listener): (Box<dyn Source>, _) = match &connection.inner {
        #[cfg(feature = "sqlite")]
        Type::SqlxSqlitePoolConnection(_) => {
            (Box::new(driver::Lender(connection.get_sqlite_connection_pool().clone())), None)
        }
        #[cfg(feature = "postgres")]
        Type::SqlxPostgresPoolConnection(_) => {
            let pool = connection.get_postgres_connection_pool();
            (
                Box::new(driver::Lender(pool.clone())),
                Some(postgres::listener(vec![(*pool.connect_options()).clone()], waits)),
            )
        }
        #[cfg(feature = "mysql")]
        Type::SqlxMySqlPoolConnection(_) => {
            (Box::new(driver::Lender(connection.get_mysql_connection_pool().clone())), None)
        }
        Type::Disconnected => return Err(Error::invalid("the SeaORM connection is not connected")),
        #[allow(unreachable_patterns)]
        _ => return Err(switched_off(connection.get_database_backend())),
    };
    Ok(Database { dialect: of(connection, waits).await?, source, listener })
}

/// The dialect of a connection that the application runs itself.
pub async fn of(connection: &impl ConnectionTrait, waits: Waits) -> Result<Arc<dyn Dialect>> {
    let _ = waits;
    match connection.get_database_backend() {
        #[cfg(feature = "sqlite")]
        DbBackend::Sqlite => Ok(Arc::new(sqlite::Sqlite::new())),
        #[cfg(feature = "postgres")]
        DbBackend::Postgres => Ok(Arc::new(postgres::Postgres::new(waits, None))),
        #[cfg(feature = "mysql")]
        DbBackend::MySql => mysql::of(connection, waits).await,
        backend => Err(switched_off(backend)),
    }
}

/// The error for a database's own error code, if it is from one that is switched on.
fn classify(error: &dyn sqlx::error::DatabaseError) -> Option<Error> {
    let classifiers: &[fn(&dyn sqlx::error::DatabaseError) -> Option<Error>] = &[
        #[cfg(feature = "sqlite")]
        sqlite::classify,
        #[cfg(feature = "postgres")]
        postgres::classify,
        #[cfg(feature = "mysql")]
        mysql::classify,
    ];
    classifiers.iter().find_map(|classify| classify(error))
}

fn switched_off(backend: DbBackend) -> Error {
    let feature = backend.as_str().to_lowercase();
    Error::invalid(format!("this database needs a driver; turn on sixfold's `{feature}` feature"))
}

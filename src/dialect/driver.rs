use std::future::poll_fn;
use std::ops::DerefMut;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sea_orm::{DbErr, ExecResult, QueryResult, RuntimeErr, Value as Sea};
use sea_query_sqlx::SqlxValues;
use sqlx::database::HasStatementCache;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Database, Executor, IntoArguments, Pool};
use tokio::sync::mpsc;

use crate::contract::Result;

/// SQL and its parameters.
#[derive(Clone)]
pub struct Statement {
    pub sql: Arc<str>,
    /// `None` for a script, which is not prepared and may have several statements.
    pub values: Option<Vec<Sea>>,
    pub effect: Effect,
    pub returns_rows: bool,
    /// What takes each row as it arrives, in place of the reply.
    pub sink: Option<RowSink>,
    /// Whether the connection should keep it prepared.
    pub reused: bool,
    /// Whether the connection should refuse it if it writes, where there is a single writer.
    pub read_only: bool,
    /// In place of the lock timeout, where it is the connection that does the waiting.
    pub lock_wait: Option<Duration>,
}

#[derive(Clone)]
pub enum RowSink {
    Function(Arc<dyn Fn(QueryResult) + Send + Sync>),
    /// While it is full, no more rows are read.
    Channel(mpsc::Sender<QueryResult>),
}

impl RowSink {
    pub async fn take(&self, row: QueryResult) {
        match self {
            Self::Function(take) => take(row),
            Self::Channel(sender) => {
                // Its reader has left. While rows keep coming the driver never yields, and so could not be cancelled.
                if sender.send(row).await.is_err() {
                    tokio::task::coop::consume_budget().await;
                }
            }
        }
    }
}

/// What may have happened if a statement's answer never comes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    None,
    /// Outside a transaction, it may have been applied.
    Write,
    /// A write that some databases answer with an error where others change no row.
    DeclinableWrite,
    Commit,
    /// The last writes of a transaction, and its commit.
    WriteAndCommit,
}

impl Statement {
    pub fn read(sql: impl Into<Arc<str>>, values: Vec<Sea>) -> Self {
        Self { values: Some(values), returns_rows: true, reused: true, ..Self::script(sql, Effect::None) }
    }

    pub fn script(sql: impl Into<Arc<str>>, effect: Effect) -> Self {
        Self {
            sql: sql.into(),
            values: None,
            effect,
            returns_rows: false,
            sink: None,
            reused: false,
            read_only: false,
            lock_wait: None,
        }
    }

    /// Whether it runs only as fast as the application reads its rows.
    pub fn is_streamed(&self) -> bool {
        matches!(self.sink, Some(RowSink::Channel(_)))
    }
}

/// A statement's rows, or what it did.
#[derive(Default)]
pub struct Reply {
    pub rows: Vec<QueryResult>,
    pub result: Option<ExecResult>,
    /// Whether it was a [declinable](Effect::DeclinableWrite) write that failed, and so changed nothing.
    pub is_declined: bool,
}

impl Reply {
    pub fn affected(&self) -> u64 {
        self.result.as_ref().map_or(0, ExecResult::rows_affected)
    }
}

/// One connection. Dropping it ends the connection, and with it any transaction.
#[async_trait]
pub trait DriverConnection: Send {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr>;

    /// What can stop a statement of this connection's while it runs.
    fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        None
    }

    /// Any upkeep that is due, before the connection is used again. It is idle and clean.
    async fn maintain(&mut self) {}

    /// Closes the statements that it keeps prepared.
    async fn forget_statements(&mut self) -> Result<(), DbErr> {
        Ok(())
    }

    /// Ends the connection politely.
    async fn close(self: Box<Self>) {}

    /// Called when the connection is idle and clean. Gives it back if we should keep it.
    fn release(self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        None
    }
}

/// Stops one connection's statement from outside.
#[async_trait]
pub trait Cancel: Send + Sync {
    /// Does what it can, in a bounded time. The connection is not fit for another statement afterwards.
    async fn cancel(&self, sql: &str);
}

/// What a connection is for. They differ only where the database has a single writer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Read,
    Write,
}

/// Where connections come from.
#[async_trait]
pub trait Source: Send + Sync {
    async fn connect(&self, role: Role) -> Result<Box<dyn DriverConnection>>;

    /// A new connection that belongs to no pool, and so to whichever runtime asks for it.
    async fn connect_apart(&self) -> Result<Box<dyn DriverConnection>> {
        self.connect(Role::Read).await
    }

    /// The size of the application's pool, if that is where they come from. Their settings are then
    /// the application's too.
    fn borrowed(&self) -> Option<u32> {
        None
    }

    /// Where a connection beyond those comes from, if they are limited elsewhere.
    fn beyond_limit(&self) -> Option<Box<dyn Source>> {
        None
    }

    /// The place in the URL of the host that answered last.
    fn host(&self) -> usize {
        0
    }

    /// Called once every connection has ended.
    fn close(&self) {}
}

/// Where a database can tell one process of another's changes.
#[async_trait]
pub trait Listener: Send + Sync {
    /// Opens a connection, and gives the name of each table that is announced until it is lost.
    async fn listen(&self) -> Result<BoxStream<'static, String>>;
}

pub(super) type Options<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

/// What [`Bound`] needs of a sqlx database.
pub(super) trait SqlxDatabase: Database + HasStatementCache {
    fn arguments(values: Vec<Sea>) -> Self::Arguments;
    fn executor(connection: &mut Self::Connection) -> impl Executor<'_, Database = Self>;
    fn row(row: Self::Row) -> QueryResult;
    fn result(result: Self::QueryResult) -> ExecResult;
}

impl<DB: Database + HasStatementCache> SqlxDatabase for DB
where
    SqlxValues: IntoArguments<DB>,
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    QueryResult: From<DB::Row>,
    ExecResult: From<DB::QueryResult>,
{
    fn arguments(values: Vec<Sea>) -> DB::Arguments {
        SqlxValues(sea_orm::Values(values)).into_arguments()
    }

    fn executor(connection: &mut DB::Connection) -> impl Executor<'_, Database = DB> {
        connection
    }

    fn row(row: DB::Row) -> QueryResult {
        row.into()
    }

    fn result(result: DB::QueryResult) -> ExecResult {
        result.into()
    }
}

/// A statement as sqlx takes it.
pub(super) struct Bound<DB: Database> {
    sql: Arc<str>,
    arguments: Option<DB::Arguments>,
    returns_rows: bool,
    sink: Option<RowSink>,
    reused: bool,
}

impl<DB: SqlxDatabase> From<Statement> for Bound<DB> {
    fn from(Statement { sql, values, returns_rows, sink, reused, .. }: Statement) -> Self {
        Self { sql, arguments: values.map(DB::arguments), returns_rows, sink, reused }
    }
}

impl<DB: Database<Arguments: Clone>> Clone for Bound<DB> {
    fn clone(&self) -> Self {
        Self { sql: self.sql.clone(), arguments: self.arguments.clone(), sink: self.sink.clone(), ..*self }
    }
}

impl<DB: Database> sqlx::Execute<'_, DB> for Bound<DB> {
    fn sql(self) -> sqlx::SqlStr {
        sqlx::SqlSafeStr::into_sql_str(AssertSqlSafe(self.sql))
    }

    fn statement(&self) -> Option<&DB::Statement> {
        None
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, sqlx::error::BoxDynError> {
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.reused
    }
}

impl<DB: SqlxDatabase> Bound<DB> {
    pub async fn send(mut self, connection: &mut DB::Connection) -> Result<Reply, DbErr> {
        if !self.returns_rows {
            let result = DB::executor(connection).execute(self).await.map_err(driver_error)?;
            return Ok(Reply { result: Some(DB::result(result)), ..Reply::default() });
        }
        let sink = self.sink.take();
        let mut reply = Reply::default();
        let mut rows = DB::executor(connection).fetch(self);
        // Always read to the end: on SQLite a write with `RETURNING` commits only after its last row.
        while let Some(row) = rows.try_next().await.map_err(driver_error)? {
            match &sink {
                Some(sink) => sink.take(DB::row(row)).await,
                None => reply.rows.push(DB::row(row)),
            }
        }
        Ok(reply)
    }
}

pub(super) fn driver_error(error: sqlx::Error) -> DbErr {
    DbErr::Query(RuntimeErr::SqlxError(Arc::new(error)))
}

/// A connection of our own.
pub(super) struct Owned<DB: Database> {
    connection: DB::Connection,
    pub canceller: Option<Arc<dyn Cancel>>,
}

impl<DB: Database> Owned<DB> {
    pub fn new(connection: DB::Connection) -> Self {
        Self { connection, canceller: None }
    }
}

#[async_trait]
impl<DB: SqlxDatabase> DriverConnection for Owned<DB> {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        Bound::<DB>::from(statement).send(&mut self.connection).await
    }

    fn canceller(&self) -> Option<Arc<dyn Cancel>> {
        self.canceller.clone()
    }

    async fn forget_statements(&mut self) -> Result<(), DbErr> {
        self.connection.clear_cached_statements().await.map_err(driver_error)
    }

    async fn close(self: Box<Self>) {
        let _ = self.connection.close().await;
    }

    fn release(self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        Some(self)
    }
}

/// The application's pool.
pub(super) struct Lender<DB: Database>(pub Pool<DB>);

#[async_trait]
impl<DB: SqlxDatabase> Source for Lender<DB> {
    async fn connect(&self, _: Role) -> Result<Box<dyn DriverConnection>> {
        Ok(Box::new(Lent(Some(self.0.acquire().await.map_err(driver_error)?))))
    }

    async fn connect_apart(&self) -> Result<Box<dyn DriverConnection>> {
        Ok(Box::new(Owned::<DB>::new(self.0.connect_options().connect().await.map_err(driver_error)?)))
    }

    fn borrowed(&self) -> Option<u32> {
        Some(self.0.options().get_max_connections())
    }

    /// With the same hooks, which may be what selects the schema.
    fn beyond_limit(&self) -> Option<Box<dyn Source>> {
        let options = self.0.options().clone().min_connections(0).max_connections(1);
        Some(Box::new(Self(options.connect_lazy_with((*self.0.connect_options()).clone()))))
    }
}

struct Lent<DB: Database>(Option<PoolConnection<DB>>);

#[async_trait]
impl<DB: SqlxDatabase> DriverConnection for Lent<DB> {
    async fn send(&mut self, statement: Statement) -> Result<Reply, DbErr> {
        let connection = self.0.as_mut().ok_or_else(|| driver_error(sqlx::Error::PoolClosed))?;
        Bound::<DB>::from(statement).send(connection.deref_mut()).await
    }

    async fn forget_statements(&mut self) -> Result<(), DbErr> {
        let connection = self.0.as_mut().ok_or_else(|| driver_error(sqlx::Error::PoolClosed))?;
        connection.clear_cached_statements().await.map_err(driver_error)
    }

    fn release(mut self: Box<Self>) -> Option<Box<dyn DriverConnection>> {
        // sqlx takes a connection back in a task of its own, and panics without a runtime.
        if tokio::runtime::Handle::try_current().is_ok() {
            self.0.take();
        }
        None
    }
}

impl<DB: Database> Drop for Lent<DB> {
    /// One that was not released may be in a transaction that its pool knows nothing of.
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}

/// The driver yields 800 times while it hashes a password, and on a busy runtime waiting for so many
/// turns outlasts the connect timeout. Polling again at once takes many of those steps in one turn.
pub(super) async fn in_few_turns<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    poll_fn(|context| {
        (0..64).map(|_| work.as_mut().poll(context)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_handshake_that_yields_800_times_takes_few_turns() {
        let handshake = async {
            for _ in 0..800 {
                tokio::task::yield_now().await;
            }
        };
        let (mut handshake, mut turns) = (pin!(in_few_turns(handshake)), 0);
        poll_fn(|context| {
            turns += 1;
            handshake.as_mut().poll(context)
        })
        .await;
        assert_eq!(turns, 13);
    }
}

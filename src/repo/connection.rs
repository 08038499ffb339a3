mod rows;

use std::fmt;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, StreamTrait, Value as Sea};

use crate::contract::{Error, ErrorKind};
use crate::dialect::{Effect, Reply, Statement};
use crate::engine::Engine;

/// A SeaORM connection to a store, or to one of its transactions. Give it to any SeaORM query.
///
/// Its errors are SeaORM's own, and may quote values; `?` turns one into an [`Error`], which does
/// not. In a transaction, a statement that fails aborts the transaction, as any call's does.
///
/// Outside a transaction each statement commits by itself, and may go to another connection. SQL that
/// leaves a transaction open is rolled back, and is `Invalid`. Any statement may write, so one whose
/// answer is lost is `OutcomeUnknown`.
///
/// A stream holds a connection until it ends or is dropped, and few rows at a time. In a transaction it reads all of
/// its rows first, so that its loop may use that transaction.
#[derive(Clone)]
pub struct Connection(Engine);

impl Connection {
    pub(crate) fn new(engine: Engine) -> Self {
        Self(engine)
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.0
    }

    /// Which SQL it speaks. Two of its traits have this method, so a call would otherwise have to name one.
    pub fn get_database_backend(&self) -> DbBackend {
        self.0.dialect().backend()
    }

    async fn send(&self, statement: sea_orm::Statement, returns_rows: bool) -> Result<Reply, DbErr> {
        self.0.raw(Statement { returns_rows, ..checked(statement)? }).await
    }
}

fn checked(statement: sea_orm::Statement) -> Result<Statement, Error> {
    let values = statement.values.map(|values| values.0).unwrap_or_default();
    // SeaQuery's binding panics on these.
    if values.iter().any(|value| matches!(value, Sea::BigUnsigned(Some(n)) if i64::try_from(*n).is_err())) {
        return Err(Error::invalid(format!("a number must be at most {}", i64::MAX)));
    }
    Ok(Statement::read(statement.sql, values))
}

fn result_of(reply: Reply) -> Result<ExecResult, DbErr> {
    reply.result.ok_or_else(|| Error::new(ErrorKind::Backend, "the statement gave no result").into())
}

#[async_trait]
impl ConnectionTrait for Connection {
    fn get_database_backend(&self) -> DbBackend {
        self.get_database_backend()
    }

    async fn execute_raw(&self, statement: sea_orm::Statement) -> Result<ExecResult, DbErr> {
        result_of(self.send(statement, false).await?)
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        result_of(self.0.raw(Statement::script(sql, Effect::Write)).await?)
    }

    async fn query_one_raw(&self, statement: sea_orm::Statement) -> Result<Option<QueryResult>, DbErr> {
        Ok(self.query_all_raw(statement).await?.into_iter().next())
    }

    async fn query_all_raw(&self, statement: sea_orm::Statement) -> Result<Vec<QueryResult>, DbErr> {
        Ok(self.send(statement, true).await?.rows)
    }
}

impl StreamTrait for Connection {
    type Stream<'a> = rows::Rows;

    fn get_database_backend(&self) -> DbBackend {
        self.get_database_backend()
    }

    fn stream_raw(&self, statement: sea_orm::Statement) -> BoxFuture<'_, Result<rows::Rows, DbErr>> {
        Box::pin(async { rows::of(&self.0, checked(statement)?).await })
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

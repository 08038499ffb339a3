//! SeaORM's own way to begin a transaction, which a nested `save` uses.

use std::fmt;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sea_orm::{AccessMode, IsolationLevel, TransactionError, TransactionOptions};
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, Statement};
use sea_orm::{StreamTrait, TransactionSession, TransactionTrait};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{Connection, Transaction};
use crate::contract::{Error, ErrorKind, Result};
use crate::engine::connection::cancelled;

/// What SeaORM's `begin` gives on a [`Connection`]: a [`Transaction`], or a savepoint if the connection is in one
/// already. Dropped without a commit, it rolls back.
///
/// While a savepoint is open, calls on the transaction around it wait.
pub struct SeaTransaction {
    connection: Connection,
    level: Level,
}

enum Level {
    Outermost(Transaction),
    Savepoint(Savepoint),
}

/// A savepoint lasts as long as its closure, which waits in a task to be told how to end.
struct Savepoint {
    keep: oneshot::Sender<()>,
    task: JoinHandle<Result<()>>,
}

impl SeaTransaction {
    /// Which SQL it speaks.
    pub fn get_database_backend(&self) -> DbBackend {
        self.connection.get_database_backend()
    }

    /// Keeps the work. It is here too so that, as with SeaORM's own transaction, no trait need be imported.
    ///
    /// # Errors
    /// As [`Transaction::commit`].
    pub async fn commit(self) -> Result<(), DbErr> {
        TransactionSession::commit(self).await
    }

    /// Undoes the work, as dropping does, but waits until that is done.
    ///
    /// # Errors
    /// As [`Transaction::rollback`].
    pub async fn rollback(self) -> Result<(), DbErr> {
        TransactionSession::rollback(self).await
    }

    async fn begin_on(connection: &Connection, options: TransactionOptions) -> Result<Self> {
        let is_stricter = matches!(
            options.isolation_level,
            Some(IsolationLevel::RepeatableRead | IsolationLevel::Serializable)
        );
        if is_stricter || options.access_mode == Some(AccessMode::ReadOnly) {
            let message = "a store's transactions are read committed, and may write; for another kind, begin it on \
                           a SeaORM connection of your own and use `Store::join`";
            return Err(Error::invalid(message));
        }
        let Some(outer) = Transaction::of(connection.engine()) else {
            let transaction = Transaction::begin(connection.engine()).await?;
            return Ok(Self { connection: transaction.connection(), level: Level::Outermost(transaction) });
        };
        let (begin, begun) = oneshot::channel();
        let (keep, is_kept) = oneshot::channel();
        let hold = |inner: Transaction| async move {
            let _ = begin.send(inner.connection());
            is_kept.await.map_err(|_| Error::new(ErrorKind::Aborted, "the savepoint was rolled back"))
        };
        let task = tokio::spawn(async move { outer.savepoint(hold).await });
        match begun.await {
            Ok(connection) => Ok(Self { connection, level: Level::Savepoint(Savepoint { keep, task }) }),
            Err(_) => Err(task.await.ok().and_then(Result::err).unwrap_or_else(cancelled)),
        }
    }
}

#[async_trait]
impl TransactionSession for SeaTransaction {
    async fn commit(self) -> Result<(), DbErr> {
        Ok(match self.level {
            Level::Outermost(transaction) => transaction.commit().await,
            Level::Savepoint(Savepoint { keep, task }) => {
                let _ = keep.send(());
                task.await.unwrap_or_else(|_| Err(cancelled()))
            }
        }?)
    }

    async fn rollback(self) -> Result<(), DbErr> {
        match self.level {
            Level::Outermost(transaction) => transaction.rollback().await?,
            Level::Savepoint(Savepoint { keep, task }) => {
                drop(keep);
                // If going back failed, the next call on the outer transaction says so.
                let _ = task.await;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl ConnectionTrait for SeaTransaction {
    fn get_database_backend(&self) -> DbBackend {
        self.get_database_backend()
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        self.connection.execute_raw(statement).await
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.connection.execute_unprepared(sql).await
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        self.connection.query_one_raw(statement).await
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        self.connection.query_all_raw(statement).await
    }
}

impl StreamTrait for SeaTransaction {
    type Stream<'a> = <Connection as StreamTrait>::Stream<'a>;

    fn get_database_backend(&self) -> DbBackend {
        self.get_database_backend()
    }

    fn stream_raw(&self, statement: Statement) -> BoxFuture<'_, Result<Self::Stream<'_>, DbErr>> {
        self.connection.stream_raw(statement)
    }
}

macro_rules! begins_transactions {
    ($type:ty, |$this:ident| $connection:expr) => {
        #[async_trait]
        impl TransactionTrait for $type {
            type Transaction = SeaTransaction;

            async fn begin(&self) -> Result<SeaTransaction, DbErr> {
                self.begin_with_config(None, None).await
            }

            async fn begin_with_config(
                &self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<SeaTransaction, DbErr> {
                let options = TransactionOptions { isolation_level, access_mode, ..Default::default() };
                self.begin_with_options(options).await
            }

            async fn begin_with_options(&self, options: TransactionOptions) -> Result<SeaTransaction, DbErr> {
                let $this = self;
                Ok(SeaTransaction::begin_on($connection, options).await?)
            }

            async fn transaction<F, T, E>(&self, work: F) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c SeaTransaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: fmt::Display + fmt::Debug + Send,
            {
                self.transaction_with_config(work, None, None).await
            }

            async fn transaction_with_config<F, T, E>(
                &self,
                work: F,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c SeaTransaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: fmt::Display + fmt::Debug + Send,
            {
                let transaction = self.begin_with_config(isolation_level, access_mode).await?;
                let result = work(&transaction).await;
                if result.is_ok() {
                    transaction.commit().await?
                } else {
                    transaction.rollback().await?
                }
                result.map_err(TransactionError::Transaction)
            }
        }
    };
}

begins_transactions!(Connection, |connection| connection);
begins_transactions!(SeaTransaction, |transaction| &transaction.connection);

impl fmt::Debug for SeaTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SeaTransaction").finish_non_exhaustive()
    }
}

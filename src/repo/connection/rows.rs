//! The rows of a SeaORM query, as a stream.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use sea_orm::{DbErr, QueryResult};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::contract::{Error, ErrorKind};
use crate::dialect::{RowSink, Statement};
use crate::engine::Engine;

/// How far the driver may read ahead of the application.
const BUFFERED_ROWS: usize = 64;

pub(super) type Rows = BoxStream<'static, Result<QueryResult, DbErr>>;

struct Reader {
    rows: mpsc::Receiver<QueryResult>,
    statement: BoxFuture<'static, Result<(), DbErr>>,
    /// How the statement ended. The rows that came before that are given first.
    ended: Option<Result<(), DbErr>>,
    limit: Duration,
}

pub(super) async fn of(engine: &Engine, statement: Statement) -> Result<Rows, DbErr> {
    // A transaction has one connection, which the loop that reads the stream may need.
    if engine.transaction().is_some() {
        return Ok(stream::iter(engine.raw(statement).await?.rows).map(Ok).boxed());
    }
    let (sender, rows) = mpsc::channel(BUFFERED_ROWS);
    let limit = engine.connections().settings.statement_timeout;
    let engine = engine.clone();
    let send = async move {
        engine.raw(Statement { sink: Some(RowSink::Channel(sender)), ..statement }).await.map(drop)
    };
    let reader = Reader { rows, statement: send.boxed(), ended: None, limit };
    let next = |mut reader: Reader| async { Ok(reader.next().await?.map(|row| (row, reader))) };
    Ok(stream::try_unfold(reader, next).boxed())
}

impl Reader {
    async fn next(&mut self) -> Result<Option<QueryResult>, DbErr> {
        let silent = |_| Error::new(ErrorKind::OutcomeUnknown, "no row came within `statement_timeout`");
        timeout(self.limit, self.receive()).await.map_err(silent)?
    }

    async fn receive(&mut self) -> Result<Option<QueryResult>, DbErr> {
        loop {
            if let Some(ended) = &self.ended {
                return self.rows.try_recv().map(Some).or_else(|_| ended.clone().map(|()| None));
            }
            tokio::select! {
                biased;
                Some(row) = self.rows.recv() => return Ok(Some(row)),
                ended = &mut self.statement => self.ended = Some(ended),
            }
        }
    }
}

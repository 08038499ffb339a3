//! Cancelling a statement on a server, from another connection.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::QueryResult;
use sqlx::ConnectOptions;
use tokio::sync::Mutex;

use super::driver::{
    Cancel, DriverConnection, Effect, Options, Owned, SqlxDatabase, Statement, in_few_turns,
};

/// One database's way to do it.
#[derive(Clone, Copy)]
pub(super) struct CancelSql {
    /// A query for a [`SessionId`]'s two parts, as text.
    pub identify: &'static str,
    /// What cancels the statement with this text, in the session with this number.
    pub cancel: fn(u64, &str) -> Statement,
}

pub(super) struct SessionId {
    /// What tells this run of this server from any other. A load balancer may send us elsewhere.
    server: String,
    number: u64,
}

impl SessionId {
    pub fn read(rows: &[QueryResult]) -> Option<Self> {
        let text = |index: usize| rows.last()?.try_get_by_index::<String>(index).ok();
        Some(Self { server: text(0)?, number: text(1)?.parse().ok()? })
    }
}

/// What a host's sessions share.
pub(super) struct HostCanceller<DB: SqlxDatabase> {
    options: Options<DB>,
    sql: CancelSql,
    timeout: Duration,
    /// So that cancelling takes at most one connection beyond the pool.
    one_at_a_time: Mutex<()>,
}

struct SessionCanceller<DB: SqlxDatabase> {
    host: Arc<HostCanceller<DB>>,
    session: SessionId,
}

impl<DB: SqlxDatabase> HostCanceller<DB> {
    pub fn new(options: Options<DB>, sql: CancelSql, timeout: Duration) -> Arc<Self> {
        Arc::new(Self { options, sql, timeout, one_at_a_time: Mutex::new(()) })
    }

    pub fn for_session(self: &Arc<Self>, session: SessionId) -> Arc<dyn Cancel> {
        Arc::new(SessionCanceller { host: self.clone(), session })
    }

    async fn cancel(&self, session: &SessionId, sql: &str) -> Option<()> {
        let _only_one = self.one_at_a_time.lock().await;
        let mut connection = Box::new(Owned::<DB>::new(in_few_turns(self.options.connect()).await.ok()?));
        let identify = Statement { returns_rows: true, ..Statement::script(self.sql.identify, Effect::None) };
        let own = SessionId::read(&connection.send(identify).await.ok()?.rows)?;
        if own.server == session.server {
            connection.send((self.sql.cancel)(session.number, sql)).await.ok()?;
        }
        connection.close().await;
        Some(())
    }
}

#[async_trait]
impl<DB: SqlxDatabase> Cancel for SessionCanceller<DB> {
    async fn cancel(&self, sql: &str) {
        let _ = tokio::time::timeout(self.host.timeout, self.host.cancel(&self.session, sql)).await;
    }
}

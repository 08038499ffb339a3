use std::sync::Arc;

use sea_orm::DbErr;
use tracing::Instrument;
use tracing::field::{Empty, debug};

use super::connection::select::{self, ResultSet};
use super::connection::{Connections, Scope, Settings, SharedSession, Unsettled, raw};
use super::entity::{Access, Tenants};
use super::registry::Registry;
use super::write::Stamp;
use crate::contract::Result;
use crate::dialect::{Database, Dialect, Effect, Reply, Role, Statement};
use crate::table::{Name, Table};

/// The engine, as a store or one of its transactions has it. It is cheap to clone.
#[derive(Clone)]
pub struct Engine {
    pub(super) scope: Scope,
    pub(super) registry: Arc<Registry>,
    /// In a transaction, the time of its MVCC operations.
    pub(super) stamp: Option<Arc<Stamp>>,
    pub access: Access,
}

impl Engine {
    pub async fn start(database: Database, settings: Settings) -> Result<Self> {
        let scope = Scope::new(Connections::open(database, settings).await?);
        Ok(Self { scope, registry: Arc::default(), stamp: None, access: Access::default() })
    }

    /// The same in a transaction, or in a savepoint of the one that this is in.
    pub fn within(&self, transaction: Arc<SharedSession>) -> Self {
        let stamp = Some(self.stamp.clone().unwrap_or_default());
        Self { scope: self.scope.within(transaction), stamp, ..self.clone() }
    }

    /// The same outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        Self { scope: self.scope.outside(), stamp: None, ..self.clone() }
    }

    pub fn with_access(&self, access: Access) -> Self {
        Self { access, ..self.clone() }
    }

    pub fn for_tenants(&self, tenants: Tenants) -> Self {
        self.with_access(Access { tenants, ..self.access.clone() })
    }

    pub fn connections(&self) -> &Connections {
        &self.scope.connections
    }

    pub fn dialect(&self) -> &dyn Dialect {
        self.connections().dialect.as_ref()
    }

    pub fn transaction(&self) -> Option<&Arc<SharedSession>> {
        self.scope.transaction()
    }

    /// Whether its calls may go out with others.
    pub(super) fn shares(&self) -> bool {
        self.transaction().is_none() && self.connections().settings.share
    }

    /// The one way in. Every call gets its span here, and has its errors labelled.
    pub async fn call<R>(
        &self,
        table: Option<&'static Table>,
        operation: &'static str,
        work: impl Future<Output = Result<R>>,
    ) -> Result<R> {
        let span = tracing::info_span!(
            target: "sixfold",
            "sixfold",
            otel.name = table.map_or_else(|| operation.to_owned(), |table| format!("{operation} {}", table.name())),
            otel.kind = "client",
            otel.status_code = Empty,
            db.system.name = self.dialect().system(),
            db.collection.name = table.map(Table::name),
            db.operation.name = operation,
            "error.type" = Empty,
        );
        let check = || {
            if let Some(table) = table {
                table.check()?;
                self.access.tenant(table)?;
            }
            if self.transaction().is_none() { self.connections().shutdown.check() } else { Ok(()) }
        };
        let result = match check() {
            Ok(()) => work.instrument(span.clone()).await,
            Err(error) => Err(error),
        };
        result.map_err(|error| {
            span.record("otel.status_code", "ERROR").record("error.type", debug(error.kind()));
            let error = error.with_operation(operation);
            if let Some(table) = table { error.with_entity(table.entity) } else { error }
        })
    }

    /// Sends a statement of the application's own.
    pub async fn raw(&self, statement: Statement) -> Result<Reply, DbErr> {
        let engine = self.clone();
        let send = |scope| async move {
            let may_change_tables = raw::may_control(&statement);
            let result = raw::send(&scope, statement).await;
            if may_change_tables {
                engine.forget_catalog();
            }
            Ok(result)
        };
        self.detached(send).await?
    }

    pub async fn select(&self, sql: &str) -> Result<ResultSet> {
        let sql = sql.to_owned();
        let select = |scope: Scope| async move { select::run(&scope.connections, &sql).await };
        self.scope.spawn(Role::Read, Unsettled::default(), select).await
    }

    pub async fn ping(&self) -> Result<()> {
        let ping = |scope: Scope| async move {
            let mut session = scope.connections.session(Role::Read).await?;
            session.send(Statement::script("SELECT 1", Effect::None)).await.map(drop)
        };
        self.scope.spawn(Role::Read, Unsettled::default(), ping).await
    }

    /// Runs `work` as a call's task. It is given what keeps its session from committing once the caller has left.
    pub async fn detached<R: Send + 'static, F>(&self, work: impl FnOnce(Scope) -> F) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.scope.spawn(Role::Write, Unsettled::default(), work).await
    }

    /// Counts work for `close` that runs in its caller's own task.
    pub async fn admitted<R>(&self, work: impl Future<Output = Result<R>>) -> Result<R> {
        let _admission = self.scope.admit()?;
        work.await
    }

    /// Refuses a table that this database cannot tell from one that the store already uses.
    pub fn reserve_name(&self, name: &Name) -> Result<()> {
        self.registry.reserve_name(self.connections(), name)
    }

    /// For when tables may have changed.
    pub fn forget_catalog(&self) {
        self.connections().text_numbers.clear();
        self.registry.forget_storage();
    }
}

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::site::Site;
use super::statements::Lock;
use super::turn::Turn;
use super::{Intent, Put, Scope, Write};
use crate::contract::{Result, Row};
use crate::dialect::Role;
use crate::table::Table;

/// What a repository is, without its entity's type.
#[derive(Clone)]
pub(crate) struct Handle {
    pub scope: Scope,
    pub(super) site: Arc<Site>,
}

impl Handle {
    pub fn new(scope: Scope, table: &'static Table) -> Self {
        Self { site: scope.engine.site(table), scope }
    }

    pub(super) async fn run<'a, R>(
        &'a self,
        role: Role,
        work: impl for<'t> Fn(&'t mut Turn<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        self.scope.run(&self.site, role, self.scope.engine.deadline(), work).await
    }

    pub async fn lock(&self, key: Row) -> Result<Option<Row>> {
        let (sql, key) = (&self.site.entity, &self.site.table.check_key(key)?);
        let found =
            self.run(Role::Write, |turn| Box::pin(turn.select_entities(vec![key], &sql.all, Lock::Wait)));
        Ok(found.await?.remove(key))
    }

    /// A key as the table spells it, if it has the row.
    pub(super) async fn stored_key(&self, key: Row) -> Result<Row> {
        let table = self.site.table;
        let asked = [Write::new(table.check_key(key)?, Intent::Delete)];
        let resolved =
            self.run(Role::Read, |turn| Box::pin(turn.with_stored_keys(&asked, Lock::None))).await?;
        Ok(resolved[0].key.clone())
    }

    /// Puts a row, and gives it as stored if it was.
    pub async fn put(&self, put: Put, row: Row) -> Result<Option<Row>> {
        let (write, outcome) = self.write(Write::put(self.site.table, put, row)?).await?;
        let given = if let Intent::Put(_, row) = write.intent { Some(row) } else { None };
        Ok(outcome.row.or(given).filter(|_| outcome.applied))
    }
}

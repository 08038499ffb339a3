use std::borrow::Cow;

use futures_util::future::BoxFuture;

use super::{Entity, Visible};
use crate::contract::Result;
use crate::dialect::Role;
use crate::engine::connection::{Attempt, Deadline, Scope, Unsettled};

/// What a call on an entity has to work with: where it runs, and the rows that it may see.
#[derive(Clone)]
pub struct Call {
    pub scope: Scope,
    pub visible: Visible,
}

impl Call {
    pub fn entity(&self) -> &Entity {
        &self.visible.entity
    }

    /// Gives the call a task, which begins once these dropped writes have ended.
    pub async fn spawn<R: Send + 'static, F>(
        &self,
        role: Role,
        earlier: Unsettled,
        work: impl FnOnce(Self) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.scope.spawn(role, earlier, |scope| work(Self { scope, visible: self.visible.clone() })).await
    }

    /// For work that serves many callers, and so goes on if this one leaves.
    pub fn for_batches(&self) -> Self {
        Self { scope: self.scope.unattended(), visible: self.visible.clone() }
    }

    /// For reads that serve callers of any tenant. Each caller must then pick out its own rows.
    pub fn unrestricted(&self) -> Cow<'_, Self> {
        if !self.visible.hides_rows() {
            return Cow::Borrowed(self);
        }
        Cow::Owned(Self { scope: self.scope.clone(), visible: Visible::all(self.visible.entity.clone()) })
    }

    /// Runs `work` as an attempt, and again if that is called for.
    pub async fn run<'a, R>(
        &'a self,
        role: Role,
        work: impl for<'t> Fn(&'t mut Attempt<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        self.run_by(role, self.scope.connections.deadline(), work).await
    }

    pub async fn run_by<'a, R>(
        &'a self,
        role: Role,
        deadline: Deadline,
        work: impl for<'t> Fn(&'t mut Attempt<'a>) -> BoxFuture<'t, Result<R>>,
    ) -> Result<R> {
        let entity = self.entity();
        entity.check()?;
        let result = self.scope.run(role, entity.progress(role), deadline, work).await;
        result.inspect_err(|error| entity.note_failure(error))
    }
}

//! Beginning and ending a session's transaction, and its savepoints.

use std::time::Duration;

use super::{AfterCommit, Session, TransactionState};
use crate::contract::{Error, Result};
use crate::dialect::{Effect, LockWait, Statement};

/// A place in a transaction that it can go back to.
pub struct Savepoint(String);

impl Session {
    /// Whether beginning again would lose nothing.
    pub fn is_untouched(&self) -> bool {
        self.writes == 0 && self.savepoints == 0
    }

    pub async fn begin(&mut self, lock_wait: LockWait) -> Result<()> {
        self.check()?;
        self.opening(
            lock_wait,
            Statement::script(self.dialect.scripts(lock_wait).begin.clone(), Effect::None),
        )
        .await?;
        Ok(())
    }

    /// Makes its statements from here on one transaction, if they are not in one already. That begins with the first.
    pub fn expect_transaction(&mut self) {
        if !self.in_transaction() {
            self.state = TransactionState::Due(self.default_wait);
        }
    }

    /// For work whose statements must not go without the transaction, even where one alone could.
    pub async fn begin_if_due(&mut self) -> Result<()> {
        match self.state {
            TransactionState::Due(lock_wait) => self.begin(lock_wait).await,
            _ => Ok(()),
        }
    }

    /// For the rest of a transaction of ours. The application's keeps its own.
    pub async fn change_lock_timeout(&mut self, wait: Duration) -> Result<()> {
        if let TransactionState::Due(lock_wait) = &mut self.state {
            *lock_wait = LockWait::For(wait);
        }
        let TransactionState::Transaction(so_far) = self.state else { return Ok(()) };
        let Some(sql) = self.dialect.change_lock_timeout(so_far, wait) else { return Ok(()) };
        self.state = TransactionState::Transaction(LockWait::For(wait));
        self.script(sql, Effect::None).await
    }

    /// If this fails the transaction stays open, to be rolled back.
    pub async fn commit(&mut self) -> Result<()> {
        self.check()?;
        if let TransactionState::Transaction(lock_wait) = self.state
            && let Some(still_open) = self.dialect.scripts(lock_wait).before_commit.clone()
        {
            self.script(still_open, Effect::None).await?;
        }
        self.commit_ddl().await
    }

    /// Commits whatever is open. On MySQL, DDL has ended the transaction that was begun.
    pub async fn commit_ddl(&mut self) -> Result<()> {
        self.check()?;
        if let TransactionState::Transaction(lock_wait) = self.state {
            self.script(self.dialect.scripts(lock_wait).commit.clone(), Effect::Commit).await?;
            self.committed();
            if let Some(restore) = self.dialect.scripts(lock_wait).after_commit.clone()
                && self.script(restore, Effect::None).await.is_err()
            {
                self.connection = None;
            }
        }
        self.call_off();
        Ok(())
    }

    pub(super) fn committed(&mut self) {
        self.state = TransactionState::Autocommit;
        self.after_commit.drain(..).for_each(AfterCommit::committed);
    }

    /// Does without a transaction that was due and never began.
    fn call_off(&mut self) {
        if let TransactionState::Due(_) = self.state {
            self.state = TransactionState::Autocommit;
            self.failure = None;
        }
    }

    /// Cannot fail: a connection that will not roll back is ended, to the same effect.
    pub async fn rollback(&mut self) {
        self.call_off();
        if let TransactionState::Transaction(lock_wait) = self.state {
            if self.script(self.dialect.scripts(lock_wait).rollback.clone(), Effect::None).await.is_err() {
                self.connection = None;
            }
            (self.state, self.failure, self.savepoints) = (TransactionState::Autocommit, None, 0);
        }
    }

    /// Rolls back and begins again.
    pub async fn restart(&mut self) -> Result<()> {
        let TransactionState::Transaction(lock_wait) = self.state else { return Ok(()) };
        self.rollback().await;
        self.begin(lock_wait).await
    }

    pub async fn savepoint(&mut self) -> Result<Savepoint> {
        self.check()?;
        self.savepoints += 1;
        let name = format!("sixfold_{}", self.savepoints);
        self.script(format!("SAVEPOINT {name}"), Effect::None).await?;
        Ok(Savepoint(name))
    }

    /// Keeps what was done since the savepoint.
    pub async fn release(&mut self, savepoint: &Savepoint) -> Result<()> {
        self.check()?;
        self.savepoints -= 1;
        self.script(format!("RELEASE SAVEPOINT {}", savepoint.0), Effect::None).await
    }

    /// Undoes what was done since the savepoint, a failure included, and gives the savepoint up.
    pub async fn revert(&mut self, savepoint: &Savepoint) -> Result<()> {
        // A deadlock takes MySQL's savepoints with it, so it ends the transaction everywhere.
        if self.connection.is_none() || self.failure.as_ref().is_some_and(Error::is_deadlock) {
            return self.check();
        }
        self.script(format!("ROLLBACK TO SAVEPOINT {}", savepoint.0), Effect::None).await?;
        self.failure = None;
        self.release(savepoint).await
    }
}

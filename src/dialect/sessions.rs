//! Beginning and ending transactions, and what a session can be asked.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use sea_orm::DbErr;

use super::driver::{Reply, Statement};
use super::join::JoinGuard;

pub trait Sessions {
    /// OpenTelemetry's `db.system.name`.
    fn system(&self) -> &'static str;

    /// Behind a pooler that gives us another session for each transaction, the statements that give one
    /// the URL's settings. There may be none.
    fn pooler_settings(&self) -> Option<&str> {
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

    /// For a `join` that is the savepoint so named.
    fn join_guard(&self, savepoint: &str) -> JoinGuard;

    /// What tells every [`Listener`] that a table's feed has grown.
    fn announce(&self, _table: &str) -> Option<Statement> {
        None
    }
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
    pub(super) fn beginning(begin: &str) -> Self {
        Self {
            begin: begin.into(),
            before_commit: None,
            commit: "COMMIT".into(),
            after_commit: None,
            rollback: "ROLLBACK".into(),
        }
    }
}

/// How to keep a cancelled `join` out of the application's commit.
///
/// A dropped future can only poll. That sends a rollback down an idle connection, but on a server the
/// driver first waits for the answer to the statement before.
pub struct JoinGuard {
    pub enter: String,
    pub keep: String,
    pub undo: String,
    /// Whether a rollback can be sent while a statement runs.
    pub queues: bool,
    /// Whether `enter` makes the commit fail until `keep` or `undo`. A statement that fails disarms that.
    pub blocks_commit: bool,
    /// For when nothing else will do.
    pub kill: Option<Kill>,
    /// What gives up, after `undo`, anything that `enter` took beyond the savepoint.
    pub release: Option<String>,
    /// What keeps later writes from committing one by one, once the server has ended the transaction.
    pub after_rollback: Option<&'static str>,
}

/// How to end a session from another.
pub enum Kill {
    /// By a statement that finds the session itself, and fails on any other server.
    Holder(String),
    ByNumber {
        /// A query for two texts: what tells this server from any other, and the session's number on it.
        identify: &'static str,
        statement: fn(u64) -> String,
    },
}

impl JoinGuard {
    pub(super) fn savepoint(name: &str) -> Self {
        Self {
            enter: format!("SAVEPOINT {name}"),
            keep: format!("RELEASE SAVEPOINT {name}"),
            undo: format!("ROLLBACK TO SAVEPOINT {name}; RELEASE SAVEPOINT {name}"),
            queues: false,
            blocks_commit: false,
            kill: None,
            release: None,
            after_rollback: None,
        }
    }
}

use sea_orm::QueryResult;

use crate::table::Kind;

/// One database's way to run an application's `SELECT`, and to tell what columns it gives.
pub trait ResultColumns {
    /// What makes a transaction that has just begun refuse writes. `None` if no `SELECT` can write.
    fn read_only(&self) -> Option<&'static str>;

    /// A query for a `SELECT`'s [`headings`](Self::headings). This one gives a row of NULLs in its columns.
    fn outline(&self, select: &str) -> String {
        format!("SELECT q.* FROM (SELECT 1) one LEFT JOIN (\n{select}\n) q ON 1 = 0")
    }

    fn headings(&self, outline: &[QueryResult]) -> Vec<Heading>;
}

/// A column of a result.
pub struct Heading {
    pub name: String,
    pub sql_type: String,
    /// The kinds to try in turn. Types that some database cannot tell apart have one kind: an
    /// instant is a date and time in UTC, and JSON is text.
    pub kinds: Vec<Kind>,
}

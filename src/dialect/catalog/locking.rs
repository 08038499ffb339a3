use crate::dialect::Statement;

/// One database's way to let a single process change its tables.
pub trait SchemaLocking {
    fn schema_lock(&self, name: &str) -> SchemaLock;

    /// What lets a transaction that holds such a lock lie idle for so long, whatever the server's own limits.
    fn allow_idling(&self, _seconds: u64) -> Option<String> {
        None
    }
}

/// A lock that one process at a time can hold on a database.
pub enum SchemaLock {
    /// A query that gives 1 if it took the lock, which is held until the connection ends.
    Query(Statement),
    /// A query that gives the path of a file to lock, or nothing if no other process can see the database.
    File(Statement),
}

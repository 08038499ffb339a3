//! Everything that differs between databases, a file for each. No other module asks which one it has.
//!
//! A new database implements [`Dialect`] and [`Source`], and is listed in `address.rs`, `open.rs` and `classify.rs`.

// Without a server's driver, a server's URL is still read, for `plain_url`.
#[cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code, unused_imports))]
mod address;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod cancel;
mod catalog;
mod classify;
mod combined;
mod condition;
mod declaration;
mod driver;
#[cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code))]
mod failure;
mod filters;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod hosts;
mod join;
mod lexer;
mod live;
mod locks;
#[cfg(feature = "mysql")]
mod mysql;
mod open;
#[cfg(feature = "postgres")]
mod postgres;
mod raw_sql;
mod reads;
mod repair;
mod requests;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod server;
mod sessions;
#[cfg(feature = "sqlite")]
mod sqlite;
mod values;
mod writes;

use std::sync::Arc;
use std::time::Duration;

pub use address::Address;
pub use catalog::{Access, Catalog, Harm, Heading, Probe, SchemaLock, texts};
pub use combined::{Action, Combined, Combining, Fate, Link, OnLock, are_small};
pub use condition::LiveCondition;
pub use driver::{Cancel, DriverConnection, Effect, Listener, Reply, Role, RowSink, Source, Statement};
pub use failure::{counter_timed_out, lock_timed_out, lost_race, name_constraint, wrap};
pub use filters::{Filters, ListTable, fails};
pub use join::{JoinGuard, Kill};
pub use live::{
    Capacity, Caveat, IndexRole, LiveColumn, LiveForeignKey, LiveIndex, LiveTable, Referrer, UniqueText,
    Writer,
};
pub use locks::{Concurrency, Locks, Slots};
pub use open::{borrow, of, open};
pub use raw_sql::RawSql;
pub use reads::{Reads, SumPart};
pub use repair::{Alteration, Alterations, ColumnChange, Guard, Manual, Repair, Repairs, Retype};
pub use requests::{Diagnosis, Requests};
pub use sessions::{LockWait, Scripts, Sessions};
pub use values::{Values, column, list_alias};
pub use writes::{Insertion, KeySource, Managed, Sequence, Writes, insert, later};

/// One database's way of saying things, a trait for each job. Their provided methods are what most databases agree on.
pub trait Dialect:
    Values
    + Filters
    + Reads
    + Writes
    + Combining
    + Locks
    + Sessions
    + Requests
    + RawSql
    + Catalog
    + Repairs
    + Send
    + Sync
{
}

/// The waits that a database enforces itself.
#[derive(Clone, Copy)]
pub struct Waits {
    pub lock: Duration,
    pub connect: Duration,
}

/// A database that has been reached.
pub struct Database {
    pub dialect: Arc<dyn Dialect>,
    pub source: Box<dyn Source>,
    pub listener: Option<Arc<dyn Listener>>,
}

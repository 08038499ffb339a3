#![doc = include_str!("../README.md")]
#![warn(missing_docs)]
// Some of what the dialects share is needed by only one of them.
#![cfg_attr(not(all(feature = "sqlite", feature = "postgres", feature = "mysql")), allow(dead_code))]
// With no database switched on there is nothing to run on, but entities and traits still compile.
#![cfg_attr(not(any(feature = "sqlite", feature = "postgres", feature = "mysql")), allow(unused))]

// The derives name this crate, and its own tests use them.
#[cfg(test)]
extern crate self as sixfold;

mod append_only;
mod feed;
mod filtered_query;
mod id_keyed;
mod mvcc;
mod singleton;
mod stateful;

mod contract;
mod dialect;
mod engine;
mod repo;
mod schema;
mod store;
pub mod table;

#[doc(hidden)]
#[path = "derived.rs"]
pub mod __derived;

pub use append_only::AppendOnlyRepository;
pub use async_trait::async_trait;
pub use contract::{Changes, Direction, Update, limits};
pub use contract::{Cursor, Error, ErrorKind, Listing, NotBlank, Page, Position, Result, Row, Value};
pub use engine::ResultSet;
pub use feed::{Change, ChangeKind, FeedRepository};
pub use filtered_query::{Filterable, FilteredQueryRepository};
pub use id_keyed::{IdKeyedRepository, Keyed};
pub use mvcc::{Action, LogEntry, MvccRepository, Op, Terms};
pub use repo::{
    Atomic, AtomicOutcome, Connection, Repo, SeaTransaction, SingletonView, StoredRows, Transaction,
};
pub use schema::{Difference, DifferenceKind, Tables};
pub use sea_orm;
pub use singleton::SingletonRepository;
pub use sixfold_macros::{Repositories, Repository, State};
pub use stateful::{HasState, Lease, State, StatefulRepository, Transition};
pub use store::{Bundle, Config, Repositories, Store};
pub use table::criteria::{Comparison, Condition, Criteria, Filter, Subquery, Test};
pub use table::filter_ext::FilterExt;
pub use table::{Field, Numeric, Timestamp};

/// What a filter's setter takes in place of a bare value, which means "equals".
///
/// A NULL field passes [`is_null`](matchers::is_null), [`not`](matchers::not) and [`none_of`](matchers::none_of), as
/// `None != Some(x)` holds in Rust, and fails the others.
pub mod matchers {
    pub use crate::table::matchers::*;
}

/// The traits, derives, matchers and everyday types. `Result` and `Error` are left out.
pub mod prelude {
    pub use crate::FilterExt as _;
    #[doc(inline)]
    pub use crate::matchers::{any_of, between, ge, gt, is_not_null, is_null, le, lt, none_of, not};
    #[doc(inline)]
    pub use crate::matchers::{contains, contains_ignore_case, json_eq, starts_with};
    pub use crate::{AppendOnlyRepository, FilteredQueryRepository, IdKeyedRepository, MvccRepository};
    pub use crate::{Change, ChangeKind, FeedRepository, Lease, Position};
    pub use crate::{Config, Repo, Store, Tables, Transaction, Transition, async_trait};
    pub use crate::{Cursor, Direction, ErrorKind, Listing, LogEntry, NotBlank, Op, Page};
    pub use crate::{
        Filterable, HasState, Keyed, Repository, SingletonRepository, State, StatefulRepository,
    };
}

/// The manual's samples, compiled as doctests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/attributes.md")]
    mod attributes {}
    #[doc = include_str!("../docs/categories.md")]
    mod categories {}
    #[doc = include_str!("../docs/feeds.md")]
    mod feeds {}
    #[doc = include_str!("../docs/filters.md")]
    mod filters {}
    #[doc = include_str!("../docs/relations.md")]
    mod relations {}
    #[doc = include_str!("../docs/schemas.md")]
    mod schemas {}
    #[doc = include_str!("../docs/sets.md")]
    mod sets {}
    #[doc = include_str!("../docs/testing.md")]
    mod testing {}
    #[doc = include_str!("../docs/transactions.md")]
    mod transactions {}
}

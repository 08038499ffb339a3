//! Statements on any table: by key, by predicate, and in order.

mod cache;
mod fetch;
mod joined;
mod predicate;
pub mod rows;
mod scan;
mod statements;

pub use cache::Cache;
pub use fetch::{BYTES_AT_ONCE, Decoder, Fetched, RowSize, bytes_of};
pub use joined::Pending;
pub use predicate::Predicate;
pub use scan::{PageSize, Scan, Window};
pub use statements::{Lock, Proviso, Shape, Statements};

//! Statements on any table: by key, by predicate, and in order.

mod predicate;
pub mod rows;
mod scan;
mod statements;

pub use predicate::Predicate;
pub use scan::{Scan, Window};
pub use statements::{Lock, Proviso, Shape, Statements};

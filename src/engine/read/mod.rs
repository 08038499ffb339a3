//! Reading an entity's rows.

pub mod aggregate;
pub mod counted;
pub mod keys;
pub mod log;
pub mod pages;
pub mod snapshot;
mod totals;
pub mod values;

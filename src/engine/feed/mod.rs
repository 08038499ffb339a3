//! Numbering, reading, following and trimming a feed.

pub mod changes;
mod marks;
mod numbering;
mod query;
pub mod trim;

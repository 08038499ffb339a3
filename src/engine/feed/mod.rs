//! Numbering, reading, following and trimming a feed.

pub mod changes;
pub mod follow;
mod marks;
mod numbering;
mod query;
pub mod trim;

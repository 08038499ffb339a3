//! What a store knows of one entity.

mod access;
mod call;
mod constraints;
mod storage;
mod tables;
mod visible;

pub use access::{Access, Tenants};
pub use call::Call;
pub use constraints::Constraints;
pub use storage::Storage;
pub use tables::{Entity, FeedTables, Part};
pub use visible::{ByKey, Visible, restrict_related};

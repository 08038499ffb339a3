//! One engine for every table. It works on rows of values, and is not generic over the entity.
//!
//! `docs/architecture.md` lists its parts, and the way of a call through them.

mod batch;
pub mod connection;
mod context;
mod entity;
mod feed;
mod read;
mod registry;
mod repository;
#[cfg(test)]
mod samples;
mod set;
mod sql;
mod write;

pub use connection::select::ResultSet;
pub(crate) use connection::{RACES, Retry, Session, Settings, relay};
pub(crate) use context::Engine;
pub(crate) use entity::{Access, Tenants};
pub(crate) use feed::follow::Follower;
pub(crate) use read::aggregate::Measure;
pub(crate) use repository::UntypedRepo;
pub(crate) use set::commit_set;
pub(crate) use write::claim::Claim;
pub(crate) use write::matching::Wanted;
pub(crate) use write::{Answer, Intent, LeaseTerm, Outcome, Put, Write, lease_length, lease_lost};

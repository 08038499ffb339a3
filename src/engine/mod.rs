//! One engine for every table. It works on rows of values, and is not generic over the entity.
//!
//! `docs/architecture.md` lists its parts, and the way of a call through them.

mod adopted;
mod apply;
mod bulk;
mod claim;
pub mod connection;
mod context;
mod direct;
mod entity;
mod feed;
mod generated;
mod lane;
mod lease;
mod plan;
mod read;
mod registry;
mod repository;
mod share;
mod site;
mod sql;
mod stamp;
mod turn;
mod write;

pub(crate) use apply::RACES;
pub(crate) use claim::Claim;
pub use connection::select::ResultSet;
pub(crate) use connection::{Retry, Session, Settings, relay};
pub(crate) use context::Engine;
pub(crate) use lease::{lease_length, lease_lost};
pub(crate) use read::aggregate::Measure;
pub(crate) use repository::Repository;
pub(crate) use write::{Intent, Outcome, Put, Write};

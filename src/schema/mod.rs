//! Making the tables that entities need, and comparing them with the tables that a database has.
//!
//! A [`Survey`] finds the differences. Set-up, `verify` and `repair` each act on one.

mod compare;
mod ddl;
mod difference;
mod format;
mod history;
mod inspect;
mod ledger;
mod lock;
mod made;
mod repair;
mod rows;
mod setup;
mod survey;
mod tables;
mod undo;

use std::time::Duration;

use crate::contract::Result;
use crate::dialect::Role;
use crate::engine::Engine;
pub use difference::{Difference, DifferenceKind};
pub(crate) use format::check as check_format;
pub(crate) use lock::Lock;
pub(crate) use repair::repair;
pub(crate) use setup::{script, setup};
use survey::{Depth, Survey};
pub use tables::{Reference, Tables};

/// Building an index, or waiting for another process to, takes longer than any call should.
const SCHEMA_TIMEOUT: Duration = Duration::from_mins(10);

pub(crate) async fn verify(engine: &Engine, tables: &Tables) -> Result<Vec<Difference>> {
    let mut session = engine.connections().session(Role::Read).await?;
    session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
    Survey::take(&mut session, tables, Depth::Rows).await?.differences(&mut session).await
}

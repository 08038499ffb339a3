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
mod table_set;
mod tables;
mod undo;

use std::time::Duration;

use crate::contract::Result;
use crate::dialect::{Dialect, Role};
use crate::engine::Engine;
pub use difference::{Difference, DifferenceKind};
pub(crate) use format::check as check_format;
pub(crate) use lock::AdvisoryLock;
use survey::{Depth, Survey};
pub use tables::{Reference, Tables};

/// Building an index, or waiting for another process to, takes longer than any call should.
const SCHEMA_TIMEOUT: Duration = Duration::from_mins(10);

pub(crate) async fn setup(engine: &Engine, tables: &Tables) -> Result<()> {
    setup::setup(engine, &tables.set).await
}

pub(crate) fn script(dialect: &dyn Dialect, tables: &Tables) -> Result<String> {
    setup::script(dialect, &tables.set)
}

pub(crate) async fn verify(engine: &Engine, tables: &Tables) -> Result<Vec<Difference>> {
    let mut session = engine.connections().session(Role::Read).await?;
    session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
    Survey::take(&mut session, &tables.set, Depth::Rows).await?.differences(&mut session).await
}

pub(crate) async fn repair(engine: &Engine, tables: &Tables, chosen: &[Difference]) -> Result<()> {
    repair::repair(engine, &tables.set, chosen).await
}

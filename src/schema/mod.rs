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
mod unique_keys;

use std::time::Duration;

use futures_util::FutureExt;

use crate::contract::Result;
use crate::dialect::{Dialect, Role};
use crate::engine::Engine;
pub use difference::{Difference, DifferenceKind};
pub(crate) use format::check as check_format;
pub(crate) use lock::AdvisoryLock;
use lock::Migration;
use survey::{Depth, Survey};
pub use tables::{Reference, Tables};

/// Building an index, or waiting for another process to, takes longer than any call should.
const SCHEMA_TIMEOUT: Duration = Duration::from_mins(10);

pub(crate) async fn setup(engine: &Engine, tables: &Tables) -> Result<()> {
    let tables = tables.set.clone();
    in_task(engine, |engine| async move { setup::setup(&engine, &tables).await }).await
}

pub(crate) fn script(dialect: &dyn Dialect, tables: &Tables) -> Result<String> {
    setup::script(dialect, &tables.set)
}

pub(crate) async fn verify(engine: &Engine, tables: &Tables) -> Result<Vec<Difference>> {
    let tables = tables.set.clone();
    let verify = |engine: Engine| async move {
        let mut session = engine.connections().session(Role::Read).await?;
        session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
        Survey::take(&mut session, &tables, Depth::Rows).await?.differences(&mut session).await
    };
    in_task(engine, verify).await
}

pub(crate) async fn repair(engine: &Engine, tables: &Tables, chosen: &[Difference]) -> Result<()> {
    let tables = tables.set.clone();
    let chosen = chosen.to_vec();
    let migration = Migration::of_this_task();
    in_task(engine, |engine| async move { repair::repair(&engine, &tables, &chosen, migration).await }).await
}

/// For the calls that find tables changed, or change them.
async fn in_task<R: Send + 'static, F>(engine: &Engine, work: impl FnOnce(Engine) -> F) -> Result<R>
where
    F: Future<Output = Result<R>> + Send + 'static,
{
    let work = Box::pin(work(engine.clone()));
    let own = engine.clone();
    engine.detached(|_| work.inspect(move |_| own.forget_catalog())).await
}

//! The way in for a caller's set of writes, on any entities.

use std::sync::Arc;

use super::connection::{Scope, Unsettled};
use super::context::Engine;
use super::entity::{Call, Entity, Visible};
use super::registry::Group;
use super::repository::UntypedRepo;
use super::write::{Answer, Intent, Write, execute};
use crate::contract::Result;
use crate::dialect::Role;

/// Each write must have its place as its step.
pub async fn commit_set(engine: &Engine, set: Vec<Write>) -> Result<Answer> {
    if set.iter().any(|write| write.relational_check().is_some()) {
        return relational(engine, set).await;
    }
    match <[Write; 1]>::try_from(set) {
        Ok([only]) => single(engine, only).await,
        Err(set) if set.is_empty() => {
            let check = |scope: Scope| async move { scope.check().await };
            engine.scope.spawn(Role::Read, Unsettled::default(), check).await?;
            Ok(Answer::Applied(Vec::new()))
        }
        Err(set) => several(engine, set).await,
    }
}

/// A set of one write shares with single calls.
async fn single(engine: &Engine, write: Write) -> Result<Answer> {
    if let Intent::Fail(error) = write.intent {
        return Err(error.with_step(0));
    }
    let repository = UntypedRepo::new(engine.clone(), write.table);
    repository.write(Write { step: None, ..write }).await.map_err(|error| error.blamed_on(0))
}

async fn several(engine: &Engine, mut set: Vec<Write>) -> Result<Answer> {
    let (group, call) = prepare(engine, &mut set)?;
    match engine.shares() {
        true => group.queues.write(&call, set).await,
        false => alone(engine, group, call, set).await,
    }
}

/// A set with an `among` in a check is made step by step, so it has nothing to share.
async fn relational(engine: &Engine, mut set: Vec<Write>) -> Result<Answer> {
    let (group, mut call) = prepare(engine, &mut set)?;
    let filters = set.iter().filter_map(Write::relational_check);
    call.visible.related = filters.flat_map(|it| engine.registry.related(engine.connections(), it)).collect();
    alone(engine, group, call, set).await
}

fn prepare(engine: &Engine, set: &mut [Write]) -> Result<(Arc<Group>, Call)> {
    for write in set.iter_mut().filter(|write| !matches!(write.intent, Intent::Fail(_))) {
        // An earlier step may yet decide.
        if let Err(error) = write.admit(&engine.access) {
            write.intent = Intent::Fail(error);
        }
    }
    let group = engine.registry.group(engine.connections(), set.iter().map(|write| write.table));
    group.entities.iter().try_for_each(|entity| entity.check())?;
    let call = Call { scope: engine.scope.clone(), visible: Visible::all(group.entities[0].clone()) };
    Ok((group, call))
}

async fn alone(engine: &Engine, group: Arc<Group>, call: Call, set: Vec<Write>) -> Result<Answer> {
    let rows = || set.iter().filter_map(|write| write.row_id(&group.entities)).collect();
    let earlier = engine.connections().dropped_writes.on(rows);
    let stamp = engine.stamp.clone();
    let write = |call: Call| async move {
        let entities: Vec<&Entity> = group.entities.iter().map(Arc::as_ref).collect();
        Ok(execute::steps_alone(&call, &entities, &set, stamp.as_deref()).await?.with_rows_of(set))
    };
    call.spawn(Role::Write, earlier, write).await
}

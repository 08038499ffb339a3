//! The way in for a caller's set of writes, on any entities.

use std::sync::Arc;

use super::connection::{Scope, Unsettled};
use super::context::Engine;
use super::entity::{Call, Entity, Visible};
use super::repository::UntypedRepo;
use super::write::{Answer, Intent, Write, execute};
use crate::contract::Result;
use crate::dialect::Role;

/// Each write must have its place as its step.
pub async fn commit_set(engine: &Engine, set: Vec<Write>) -> Result<Answer> {
    match &set[..] {
        [] => {
            let check = |scope: Scope| async move { scope.check().await };
            engine.scope.spawn(Role::Read, Unsettled::default(), check).await?;
            Ok(Answer::Applied(Vec::new()))
        }
        [Write { intent: Intent::Fail(error), .. }] => Err(error.clone().with_step(0)),
        [only] => {
            let write = Write { step: None, ..only.clone() };
            let answer = UntypedRepo::new(engine.clone(), only.table).write(write).await;
            answer.map_err(|error| only.blame(error))
        }
        _ => several(engine, set).await,
    }
}

async fn several(engine: &Engine, set: Vec<Write>) -> Result<Answer> {
    let group = engine.registry.group(engine.connections(), set.iter().map(|write| write.table));
    group.entities.iter().try_for_each(|entity| entity.check())?;
    let call = Call { scope: engine.scope.clone(), visible: Visible::all(group.entities[0].clone()) };
    let rows = || set.iter().filter_map(|write| write.row_id(&group.entities)).collect();
    let earlier = engine.connections().dropped_writes.on(rows);
    if engine.shares() {
        return group.queues.write(&call, set, earlier).await;
    }
    let stamp = engine.stamp.clone();
    let write = |call: Call| async move {
        let entities: Vec<&Entity> = group.entities.iter().map(Arc::as_ref).collect();
        Ok(execute::steps_alone(&call, &entities, &set, stamp.as_deref()).await?.with_rows_of(set))
    };
    call.spawn(Role::Write, earlier, write).await
}

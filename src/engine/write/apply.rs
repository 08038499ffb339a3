//! Running a plan's steps.

use std::collections::HashMap;

use super::plan::{Found, Plan, Planned, ReadBack};
use super::step::{Step, WriteId};
use super::target::{Target, Targets};
use super::violation::name_fields;
use super::{Answer, Intent, Verdict, Write, generated, lock};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::lock_timed_out;
use crate::engine::connection::{Attempt, Ending};
use crate::engine::entity::{Entity, Part};
use crate::engine::sql::rows::{self, Lookup};
use crate::engine::sql::{Lock, Pending};

/// A plan within these may go in one request.
const JOINED_STEPS: usize = 64;
const JOINED_BYTES: usize = 256 << 10;

/// The rows that were not stored just as planned.
type Corrections = HashMap<WriteId, Row>;

/// Gives each set's verdict, with its rows as they were stored.
pub async fn run(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    planned: Planned<'_>,
    ending: Ending,
) -> Result<Vec<Verdict>> {
    let Planned { mut steps, read_backs, mut verdicts } = planned;
    let is_small =
        || steps.iter().flat_map(|step| &step.values).map(Value::size).sum::<usize>() <= JOINED_BYTES;
    let mut pending = Pending::new(steps.len() <= JOINED_STEPS && is_small());
    let first_record = steps.partition_point(|step| step.part <= Part::Entity);
    let (changes, records) = steps.split_at_mut(first_record);

    let mut corrections = run_steps(attempt, targets, changes, &mut pending).await?;
    if !read_backs.is_empty() {
        pending.send(attempt, Ending::Open).await?;
    }
    for (entity, target) in targets.iter() {
        read_back(attempt, entity, target, &read_backs, &mut corrections).await?;
    }
    for step in records.iter_mut() {
        if let Some(row) = step.write.and_then(|id| corrections.get(&id)) {
            step.correct(&targets.list[step.target].table.definition, row);
        }
    }
    run_steps(attempt, targets, records, &mut pending).await?;
    pending.send(attempt, ending).await?;

    for (id, row) in corrections {
        if let Verdict::Decided(Ok(Answer::Applied(outcomes))) = &mut verdicts[id.set] {
            outcomes[id.write].row = Some(row);
        }
    }
    Ok(verdicts)
}

/// The same for the plan of one set, whose rows were all locked and read.
pub async fn one_set(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    planned: Planned<'_>,
    ending: Ending,
) -> Result<Answer> {
    match run(attempt, targets, planned, ending).await?.pop() {
        Some(Verdict::Decided(answer)) => answer,
        Some(Verdict::Stepwise) => Err(Error::new(ErrorKind::Backend, "the set cannot be planned ahead")),
        _ => Err(lock_timed_out()),
    }
}

/// Plans and runs a set on one entity, as a part of a transaction. The stored rows that it writes to are given, and
/// are locked already. Any other key is taken to be free.
pub async fn on_locked(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    set: &[Write],
    stored: Vec<Row>,
) -> Result<Answer> {
    let keys: Vec<Row> = stored.iter().map(|row| targets.list[0].table.key_of(row)).collect();
    let mut plan = Plan::new(&targets.list, vec![Found::of(keys, stored)], lock::times(None));
    plan.add(set);
    match one_set(attempt, targets, plan.finish(), Ending::Open).await {
        Err(error) => Err(name_fields(attempt, targets, set, error).await),
        answer => answer,
    }
}

/// Gives the rows whose keys were generated.
async fn run_steps<'t>(
    attempt: &mut Attempt<'_>,
    targets: &'t Targets<'_>,
    steps: &mut [Step<'_>],
    pending: &mut Pending<'t>,
) -> Result<Corrections> {
    let mut corrections = Corrections::new();
    for together in steps.chunk_by_mut(Step::shares_statement_with) {
        let mut values: Vec<Row> = together.iter_mut().map(|step| std::mem::take(&mut step.values)).collect();
        let first = &together[0];
        let entity = targets.entities[first.target];
        let storage = &targets.list[first.target].storage;
        let sql = storage
            .statements
            .as_ref()
            .filter(|_| first.part == Part::Entity)
            .unwrap_or(entity.part(first.part));
        if let (Part::Feed, Some(feed)) = (first.part, &entity.feed) {
            attempt.after_commit(feed.topic.clone());
        }
        if first.awaits_key {
            pending.send(attempt, Ending::Open).await?;
            generated::insert(attempt, entity, storage, sql, &mut values).await?;
            corrections.extend(together.iter().filter_map(|step| step.write).zip(values));
        } else {
            for statement in rows::statements(sql, &first.shape, values.into_iter().flatten().collect()) {
                pending.add(attempt, statement, &sql.table).await?;
            }
        }
    }
    Ok(corrections)
}

/// Reads what one table made of its writes.
async fn read_back(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    read_backs: &[ReadBack<'_>],
    corrections: &mut Corrections,
) -> Result<()> {
    let own = || read_backs.iter().filter(|read_back| target.is_of(read_back.write));
    let key_of = |ReadBack { id, write, .. }: &ReadBack<'_>| {
        corrections.get(id).map_or_else(|| write.key.clone(), |row| target.table.key_of(row))
    };
    let keys: Vec<Row> = own().map(key_of).collect();
    if keys.is_empty() {
        return Ok(());
    }
    let lookup = Lookup::new(&entity.sql, &entity.sql.all, Lock::None);
    let asked: Vec<&Row> = keys.iter().collect();
    let found = match target.storage.inexact_keys {
        true => lookup.rows_as_asked(attempt, &asked).await?,
        false => lookup.rows(attempt, &asked).await?,
    };
    for (read_back, key) in own().zip(&keys) {
        let row = found.get(key);
        if !was_made(read_back, row) {
            let message = "a trigger or a rule on the table kept the write from being made as it was sent";
            return Err(Error::new(ErrorKind::Schema, message));
        }
        let Some(row) = row.filter(|row| target.table.is_live(row)) else { continue };
        if read_back.is_returned || read_back.write.row().is_some() {
            target.table.check_readable(row, &entity.sql.all)?;
        }
        corrections.insert(read_back.id, row.clone());
    }
    Ok(())
}

fn was_made(ReadBack { write, leaves_row, .. }: &ReadBack<'_>, row: Option<&Row>) -> bool {
    let stayed = |row: &Row| match (&write.intent, write.table.state) {
        (Intent::Update { from: Some(from), .. }, Some(state)) => {
            from.contains(&row[state]) && write.value(state) != Some(&row[state])
        }
        (Intent::Delete, _) => write.table.is_live(row),
        (Intent::Restore, _) => !write.table.is_live(row),
        _ => false,
    };
    row.is_some() == *leaves_row && !row.is_some_and(stayed)
}

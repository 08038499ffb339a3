//! Rows by key.

use std::collections::{HashMap, HashSet};

use crate::contract::{Result, Row};
use crate::dialect::Role;
use crate::engine::connection::{Attempt, Deadline};
use crate::engine::entity::{ByKey, Call, Entity, Visible};
use crate::engine::sql::{BYTES_AT_ONCE, Lock, rows};

pub async fn one(call: &Call, key: &Row, deadline: Deadline) -> Result<Option<Row>> {
    Ok(some(call, &[key], BYTES_AT_ONCE, deadline).await?.rows.remove(key))
}

/// The rows with these keys, or as many of them as it takes to reach so many bytes.
pub async fn some(call: &Call, keys: &[&Row], most_bytes: usize, deadline: Deadline) -> Result<ByKey> {
    let all = &call.entity().sql.all;
    call.run_by(Role::Read, deadline, |attempt| {
        Box::pin(call.visible.by_key_up_to(attempt, keys, all, Lock::None, Some(most_bytes)))
    })
    .await
}

/// The rows with these keys, in the order asked, without repeats.
pub async fn in_order(call: &Call, keys: &[Row]) -> Result<Vec<Row>> {
    call.run(Role::Read, |attempt| Box::pin(read_in_order(attempt, &call.visible, keys))).await
}

async fn read_in_order(attempt: &mut Attempt<'_>, visible: &Visible, keys: &[Row]) -> Result<Vec<Row>> {
    let entity = &visible.entity;
    let mut distinct: Vec<&Row> = keys.iter().collect();
    distinct.sort_unstable();
    distinct.dedup();
    let mut found = visible.by_key(attempt, &distinct, &entity.sql.all, Lock::None).await?;
    let mut rows: Vec<Row> = keys.iter().filter_map(|key| found.remove(key)).collect();
    // A table that ignores case has one row for several keys.
    if entity.has_inexact_keys(attempt).await? {
        let mut seen = HashSet::new();
        rows.retain(|row| seen.insert(entity.table.key_of(row)));
    }
    Ok(rows)
}

/// The rows with these keys, by the keys that were asked for. They are distinct.
pub async fn as_asked(call: &Call, keys: &[Row]) -> Result<HashMap<Row, Row>> {
    call.run(Role::Read, |attempt| Box::pin(read_as_asked(attempt, &call.visible, keys))).await
}

async fn read_as_asked(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    keys: &[Row],
) -> Result<HashMap<Row, Row>> {
    let Entity { table, sql, .. } = &*visible.entity;
    match table.key() {
        [column]
            if keys.len() > rows::keys_at_once(sql) && !visible.entity.has_inexact_keys(attempt).await? =>
        {
            let rows = visible.by_value(attempt, *column, &keys.concat(), Lock::None).await?;
            Ok(rows.into_iter().map(|row| (table.key_of(&row), row)).collect())
        }
        _ => visible.by_key(attempt, &keys.iter().collect::<Vec<_>>(), &sql.all, Lock::None).await,
    }
}

/// Reads a row, and keeps other writers from it until the transaction ends.
pub async fn lock(call: &Call, key: &Row) -> Result<Option<Row>> {
    let keys = &[key];
    let all = &call.entity().sql.all;
    let found =
        call.run(Role::Write, |attempt| Box::pin(call.visible.by_key(attempt, keys, all, Lock::Wait)));
    Ok(found.await?.remove(key))
}

/// A key as the table spells it, if it has the row.
pub async fn stored_key(call: &Call, key: &Row) -> Result<Row> {
    call.run(Role::Read, |attempt| Box::pin(read_key(attempt, &call.visible, key))).await
}

async fn read_key(attempt: &mut Attempt<'_>, visible: &Visible, key: &Row) -> Result<Row> {
    let table = visible.entity.table;
    if !visible.entity.has_inexact_keys(attempt).await? {
        return Ok(key.clone());
    }
    let found = visible.by_key(attempt, &[key], table.key(), Lock::None).await?;
    Ok(found.get(key).map_or_else(|| key.clone(), |row| table.key_of(row)))
}

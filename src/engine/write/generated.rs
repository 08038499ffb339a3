//! Inserting rows under keys that the database generates.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use sea_orm::QueryResult;

use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Effect, Insertion, KeySource, Reply, Sequence, Statement};
use crate::engine::connection::{Attempt, RACES};
use crate::engine::entity::{Entity, Storage};
use crate::engine::sql::rows::{self, Lookup};
use crate::engine::sql::{Lock, Shape, Statements};
use crate::table::Kind;

/// So many inserts take no more round trips than one with a savepoint and a query for the step.
const FEW_ROWS: usize = 4;

/// Puts the new keys in the rows. `sql` is that of the entity's table, as it must be written.
pub async fn insert(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    storage: &Storage,
    sql: &Statements,
    rows: &mut [Row],
) -> Result<()> {
    Inserter { attempt, entity, storage }.insert(sql, rows).await
}

struct Inserter<'i, 'a> {
    attempt: &'i mut Attempt<'a>,
    entity: &'i Entity,
    storage: &'i Storage,
}

impl Inserter<'_, '_> {
    async fn insert(&mut self, sql: &Statements, rows: &mut [Row]) -> Result<()> {
        let key = sql.table.key[0];
        let storage = self.storage;
        rows.iter_mut().for_each(|row| row[key] = Value::Null);
        if rows.len() > 1 || storage.doubtful_keys {
            self.attempt.expect_transaction();
        }
        match sql.dialect.key_source(&sql.table) {
            KeySource::Returning => {
                // The keys that a trigger gives need not rise.
                for rows in rows.chunks_mut(if storage.reads_back { 1 } else { usize::MAX }) {
                    let keys = self.returned_keys(sql, Insertion::Fail, rows.concat()).await?;
                    rows.iter_mut().zip(keys).for_each(|(row, new)| row[key] = new);
                }
            }
            KeySource::LastInsertId { step } => {
                let are_inserted = match step.filter(|_| rows.len() > FEW_ROWS && !storage.reads_back) {
                    Some(step) => self.insert_evenly_spaced(sql, step, rows).await?,
                    None => false,
                };
                if !are_inserted {
                    for row in rows.iter_mut() {
                        row[key] = self.last_insert_id(sql, row.clone()).await?;
                    }
                }
            }
            KeySource::Sequence(sequence) => self.insert_reserved(sql, &sequence, rows).await?,
        }
        match rows.iter().map(|row| &row[key]).find(|new| !self.entity.table.fields[key].admits(new)) {
            None => Ok(()),
            Some(Value::Null) => Err(no_key()),
            Some(_) => Err(spent()),
        }
    }

    async fn last_insert_id(&mut self, sql: &Statements, row: Row) -> Result<Value> {
        let mut new = None;
        let note = |reply: Reply, _| {
            new = first_new_key(&reply);
            Ok(true)
        };
        match rows::write_each(self.attempt, sql, &shape(Insertion::Fail, false), row, note).await {
            // Having run out of keys, MySQL tries the last one again.
            Err(error) if error.constraint() == Some(&sql.table.key_constraint()) => Err(spent()),
            done => done.map(|()| new.map_or(Value::Null, Value::Int)),
        }
    }

    /// Inserts many rows to a statement, and works their keys out from the first. False, with nothing
    /// written, if a key was taken: the keys have run out, or a racing writer has saved it explicitly.
    async fn insert_evenly_spaced(
        &mut self,
        sql: &Statements,
        step: &'static str,
        rows: &mut [Row],
    ) -> Result<bool> {
        let found = self.attempt.send(Statement::read(step, Vec::new())).await?.rows;
        let Some(step) = sql.dialect.first_integer(&found) else { return Ok(false) };
        let mut keys = Vec::with_capacity(rows.len());
        let collect = |reply: Reply, count: usize| {
            let first = first_new_key(&reply).ok_or_else(no_key)?;
            for place in 0..count as i64 {
                keys.push(first.checked_add(place * step).ok_or_else(spent)?);
            }
            Ok(true)
        };
        let savepoint = self.attempt.savepoint().await?;
        match rows::write_each(self.attempt, sql, &shape(Insertion::Fail, false), rows.concat(), collect)
            .await
        {
            Ok(()) => self.attempt.release(&savepoint).await?,
            Err(error) if self.entity.lost_a_race(self.storage, &error) => {
                return self.attempt.revert(&savepoint).await.map(|()| false);
            }
            Err(error) => return Err(error),
        }
        rows.iter_mut().zip(keys).for_each(|(row, new)| row[sql.table.key[0]] = Value::Int(new));
        Ok(true)
    }

    /// A racing writer may save a reserved key explicitly. Its row then takes another.
    async fn insert_reserved(
        &mut self,
        sql: &Statements,
        sequence: &Sequence,
        rows: &mut [Row],
    ) -> Result<()> {
        let key = sql.table.key[0];
        let mut left: Vec<&mut Row> = rows.iter_mut().collect();
        for _ in 0..RACES {
            let reserve = Statement::read(&*sequence.reserve, vec![(left.len() as i64).into()]);
            let mut reserved = keys_in(sql, &self.attempt.send(reserve).await?.rows)?;
            if reserved.is_empty() {
                if self.insert_by_default(sql, sequence, &mut left).await? {
                    return Ok(());
                }
                reserved = self.count_on(sql, sequence, left.len()).await?;
            }
            left.iter_mut().zip(reserved).for_each(|(row, new)| row[key] = new);
            if !left.iter().all(|row| self.entity.table.fields[key].admits(&row[key])) {
                return Err(spent());
            }
            let values = left.iter().flat_map(|row| row.iter().cloned()).collect();
            // A trigger that puts the row elsewhere leaves nothing to return, as a taken key would.
            let storage = self.entity.storage(self.attempt).await?;
            if storage.needs_planning() {
                return rows::write(self.attempt, sql, &shape(Insertion::Fail, false), values)
                    .await
                    .map(drop);
            }
            let stored = self.returned_keys(sql, Insertion::Skip, values).await?;
            left.retain(|row| !stored.contains(&row[key]));
            if left.is_empty() {
                return Ok(());
            }
            self.entity.forget_storage();
            if self.entity.storage(self.attempt).await?.reads_back {
                let keys: Vec<Row> = left.iter().map(|row| sql.table.key_of(row)).collect();
                let found = Lookup::new(sql, &sql.table.key, Lock::None)
                    .rows(self.attempt, &keys.iter().collect::<Vec<_>>())
                    .await?;
                return if found.len() == keys.len() { Ok(()) } else { Err(no_key()) };
            }
            if !self.attempt.in_transaction() {
                self.attempt.mark_clean();
            }
        }
        Err(Error::new(ErrorKind::Conflict, "every key that the database generated was taken"))
    }

    /// For a role that may not take keys from the sequence, though a plain insert does. False, with nothing
    /// written, if the sequence is behind keys that were given explicitly.
    async fn insert_by_default(
        &mut self,
        sql: &Statements,
        sequence: &Sequence,
        rows: &mut [&mut Row],
    ) -> Result<bool> {
        self.attempt.expect_transaction();
        let key = sql.table.key[0];
        let highest = self.highest_key(sql, sequence).await?;
        let was_clean = self.attempt.is_clean();
        let keyless = sql.without(key);
        if keyless.inserted.is_empty() {
            return Ok(false);
        }
        let savepoint = self.attempt.savepoint().await?;
        let values = rows.iter().flat_map(|row| row.iter().cloned()).collect();
        let keys = match self.returned_keys(&keyless, Insertion::Fail, values).await {
            Ok(keys) if keys.len() < rows.len() => return Err(keys_unseen()),
            Ok(keys) => Some(keys).filter(|keys| keys.iter().all(|new| *new > Value::Int(highest))),
            Err(error) if self.entity.lost_a_race(self.storage, &error) => None,
            Err(error) => return Err(error),
        };
        let Some(keys) = keys else {
            self.attempt.revert(&savepoint).await?;
            if was_clean {
                self.attempt.mark_clean();
            }
            return Ok(false);
        };
        rows.iter_mut().zip(keys).for_each(|(row, new)| row[key] = new);
        self.attempt.release(&savepoint).await.map(|()| true)
    }

    /// Keys after the highest, where the sequence is behind it and the role may not move it.
    async fn count_on(&mut self, sql: &Statements, sequence: &Sequence, count: usize) -> Result<Vec<Value>> {
        self.attempt.send(Statement::script(&*sequence.lock, Effect::None)).await?;
        // That of a row since deleted is not given again.
        let given = self.entity.last_counted_key.load(Relaxed);
        if given == 0 {
            let message = "the key's sequence is behind the table's keys, so rows with generated keys are added in turn; \
                           grant `USAGE, UPDATE` on the sequence";
            tracing::warn!(target: "sixfold", table = sql.table.name.table, "{message}");
        }
        let highest = self.highest_key(sql, sequence).await?.max(given);
        let last = highest.checked_add(count as i64).ok_or_else(spent)?;
        self.entity.last_counted_key.store(last, Relaxed);
        Ok((highest + 1..=last).map(Value::Int).collect())
    }

    async fn highest_key(&mut self, sql: &Statements, sequence: &Sequence) -> Result<i64> {
        let rows = self.attempt.send(Statement::read(&*sequence.highest, Vec::new())).await?.rows;
        Ok(sql.dialect.first_integer(&rows).unwrap_or(0))
    }

    async fn returned_keys(
        &mut self,
        sql: &Statements,
        insertion: Insertion,
        values: Vec<Value>,
    ) -> Result<BTreeSet<Value>> {
        let mut keys = BTreeSet::new();
        let collect = |reply: Reply, _| {
            keys.extend(keys_in(sql, &reply.rows)?);
            Ok(true)
        };
        rows::write_each(self.attempt, sql, &shape(insertion, true), values, collect).await?;
        Ok(keys)
    }
}

fn shape(insertion: Insertion, returning_key: bool) -> Shape {
    Shape::Insert { insertion, returning_key }
}

fn keys_in(sql: &Statements, results: &[QueryResult]) -> Result<Vec<Value>> {
    let key = |result| sql.dialect.decode(result, 0, Kind::BIGINT).filter(|key| !key.is_null());
    results.iter().map(key).collect::<Option<_>>().ok_or_else(no_key)
}

fn first_new_key(reply: &Reply) -> Option<i64> {
    Some(reply.result.as_ref()?.last_insert_id().cast_signed()).filter(|key| *key != 0)
}

fn no_key() -> Error {
    let message = "the table does not generate its key; say `auto_increment = false`, or see `Store::verify`";
    Error::new(ErrorKind::Schema, message)
}

fn keys_unseen() -> Error {
    let message =
        "a trigger keeps the new key from being returned; grant the role `USAGE` on the key's sequence";
    Error::new(ErrorKind::Schema, message)
}

fn spent() -> Error {
    Error::invalid("no key is left to generate; widen the key's type")
}

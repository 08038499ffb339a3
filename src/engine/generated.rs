//! Inserting rows under keys that the database generates.

use std::collections::BTreeSet;

use sea_orm::QueryResult;

use super::RACES;
use super::statements::{Lock, Shape, Statements};
use super::turn::Turn;
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Insertion, KeySource, Reply, Statement};
use crate::table::Kind;

impl Turn<'_> {
    /// Puts the new keys in the rows.
    pub(super) async fn insert_generated(&mut self, sql: &Statements, rows: &mut [Row]) -> Result<()> {
        let (key, storage) = (sql.table.key[0], self.storage().await?);
        rows.iter_mut().for_each(|row| row[key] = Value::Null);
        if rows.len() > 1 || storage.doubtful_keys {
            self.atomic().await?;
        }
        match sql.dialect.key_source(&sql.table) {
            KeySource::Returning => {
                // The keys that a trigger gives need not rise.
                for rows in rows.chunks_mut(if storage.reads_back { 1 } else { usize::MAX }) {
                    let keys = self.returned_keys(sql, Insertion::Fail, rows.concat()).await?;
                    rows.iter_mut().zip(keys).for_each(|(row, new)| row[key] = new);
                }
            }
            KeySource::LastInsertId => {
                for row in rows.iter_mut() {
                    row[key] = self.last_insert_id(sql, row.clone()).await?;
                }
            }
            KeySource::Reserve(query) => self.insert_reserved(sql, &query, rows).await?,
        }
        match rows.iter().map(|row| &row[key]).find(|new| !self.site.table.fields[key].admits(new)) {
            None => Ok(()),
            Some(Value::Null) => Err(no_key()),
            Some(_) => Err(spent()),
        }
    }

    async fn last_insert_id(&mut self, sql: &Statements, row: Row) -> Result<Value> {
        let mut new = 0;
        let note = |reply: Reply, _| {
            new = reply.result.map_or(0, |result| result.last_insert_id()).cast_signed();
            Ok(true)
        };
        match self.run_shape(sql, &insert(Insertion::Fail, false), row, note).await {
            // Having run out of keys, MySQL tries the last one again.
            Err(error) if error.constraint() == Some(&sql.table.key_constraint()) => Err(spent()),
            done => done.map(|()| if new == 0 { Value::Null } else { Value::Int(new) }),
        }
    }

    /// A racing writer may save a reserved key explicitly. Its row then takes another.
    async fn insert_reserved(&mut self, sql: &Statements, query: &str, rows: &mut [Row]) -> Result<()> {
        let (key, mut left) = (sql.table.key[0], rows.iter_mut().collect::<Vec<_>>());
        for _ in 0..RACES {
            let reserve = Statement::read(query, vec![(left.len() as i64).into()]);
            let reserved = keys_in(sql, &self.send(reserve).await?.rows)?;
            left.iter_mut().zip(reserved).for_each(|(row, new)| row[key] = new);
            if !left.iter().all(|row| self.site.table.fields[key].admits(&row[key])) {
                return Err(spent());
            }
            let values = left.iter().flat_map(|row| row.iter().cloned()).collect();
            // A trigger that puts the row elsewhere leaves nothing to return, as a taken key would.
            let storage = self.storage().await?;
            if storage.needs_planning() {
                return self.write_rows(sql, &insert(Insertion::Fail, false), values).await.map(drop);
            }
            let stored = self.returned_keys(sql, Insertion::Skip, values).await?;
            left.retain(|row| !stored.contains(&row[key]));
            if left.is_empty() {
                return Ok(());
            }
            self.forget_storage();
            if self.storage().await?.reads_back {
                let keys: Vec<Row> = left.iter().map(|row| sql.table.key_of(row)).collect();
                let found = self.select_rows(sql, keys.iter().collect(), &sql.table.key, Lock::None).await?;
                return if found.len() == keys.len() { Ok(()) } else { Err(no_key()) };
            }
            if !self.in_transaction() {
                self.mark_clean();
            }
        }
        Err(Error::new(ErrorKind::Conflict, "every key that the database generated was taken"))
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
        self.run_shape(sql, &insert(insertion, true), values, collect).await?;
        Ok(keys)
    }
}

fn insert(insertion: Insertion, returning_key: bool) -> Shape {
    Shape::Insert { insertion, returning_key }
}

fn keys_in(sql: &Statements, results: &[QueryResult]) -> Result<Vec<Value>> {
    let key = |result| sql.dialect.decode(result, 0, Kind::BIGINT).filter(|key| !key.is_null());
    results.iter().map(key).collect::<Option<_>>().ok_or_else(no_key)
}

fn no_key() -> Error {
    let message = "the table does not generate its key; say `auto_increment = false`, or see `Store::verify`";
    Error::new(ErrorKind::Schema, message)
}

fn spent() -> Error {
    Error::invalid("no key is left to generate; widen the key's type")
}

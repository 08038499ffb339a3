//! Calls on a table that does more than store what it is given. See [`Storage`].

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use super::statements::Lock;
use super::storage::Storage;
use super::turn::Turn;
use super::{Intent, Write};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::table::Kind;

impl Turn<'_> {
    pub(super) async fn storage(&mut self) -> Result<Arc<Storage>> {
        let site = self.site;
        let storage = match self.storage.clone().or_else(|| site.storage.get()) {
            Some(storage) => storage,
            None => match Box::pin(self.live_table(&site.table.definition.name)).await? {
                Some(live) => {
                    let inward = match site.table.definition.is_entangled() {
                        true => Box::pin(self.inward_columns(&live.name)).await?,
                        false => Vec::new(),
                    };
                    site.storage.set(Storage::of(&site.entity, &live, &inward))
                }
                // The call's own statement will say so.
                None => Arc::default(),
            },
        };
        Ok(self.storage.insert(storage).clone())
    }

    /// For when the table has not behaved as we believed that it would.
    pub(super) fn forget_storage(&mut self) {
        self.storage = None;
        self.site.storage.clear();
    }

    /// The entity's rows, by the keys that were asked for, which the table may spell otherwise.
    pub(super) async fn select_entities(
        &mut self,
        keys: Vec<&Row>,
        columns: &[usize],
        lock: Lock,
    ) -> Result<HashMap<Row, Row>> {
        let sql = &self.site.entity;
        let has_text =
            sql.table.key.iter().any(|&column| matches!(sql.table.columns[column].kind, Kind::Text { .. }));
        if !has_text || !self.storage().await?.inexact_keys {
            return self.select_rows(sql, keys, columns, lock).await;
        }
        // Only the database knows which row a key stands for, and it says so only if asked for one.
        let (mut found, mut pending) = (HashMap::new(), vec![keys]);
        while let Some(keys) = pending.pop() {
            let mut rows = self.select_rows(sql, keys.clone(), columns, lock).await?;
            match keys[..] {
                _ if rows.is_empty() => {}
                [key] => found.extend(rows.into_values().next().map(|row| (key.clone(), row))),
                _ => {
                    let (exact, mut rest): (Vec<&Row>, Vec<&Row>) =
                        keys.iter().partition(|key| rows.contains_key(**key));
                    found.extend(exact.iter().filter_map(|key| rows.remove_entry(*key)));
                    if exact.is_empty() {
                        pending.push(rest.split_off(rest.len() / 2));
                    }
                    pending.push(rest);
                }
            }
        }
        Ok(found)
    }

    /// The writes, each under its row's key as the table spells it.
    pub(super) async fn with_stored_keys<'w>(
        &mut self,
        writes: &'w [Write],
        lock: Lock,
    ) -> Result<Cow<'w, [Write]>> {
        let (table, mut writes) = (self.site.table, Cow::Borrowed(writes));
        if !self.storage().await?.inexact_keys {
            return Ok(writes);
        }
        let found =
            self.select_entities(writes.iter().map(|write| &write.key).collect(), table.key(), lock).await?;
        for number in 0..writes.len() {
            let key = &writes[number].key;
            if let Some(stored) = found.get(key).map(|row| table.key_of(row)).filter(|stored| stored != key) {
                writes.to_mut()[number].set_key(table, stored);
            }
        }
        Ok(writes)
    }

    /// Replaces each write's row in `stored` by what the table now has. `applied` says which writes
    /// were made, and for each whether it left a row.
    pub(super) async fn read_back(
        &mut self,
        writes: &[Write],
        applied: &[(usize, bool)],
        stored: &mut HashMap<usize, Row>,
    ) -> Result<()> {
        let (table, all) = (self.site.table, &self.site.entity.all);
        let key_of = |number: &usize| {
            stored.get(number).map_or_else(|| writes[*number].key.clone(), |row| table.key_of(row))
        };
        let keys: Vec<Row> = applied.iter().map(|(number, _)| key_of(number)).collect();
        let found = self.select_entities(keys.iter().collect(), all, Lock::None).await?;
        for (&(number, has_row), key) in applied.iter().zip(&keys) {
            let (write, row) = (&writes[number], found.get(key));
            let stayed = |row: &Row| match (&write.intent, table.state) {
                (Intent::Update { from: Some(from), .. }, Some(state)) => {
                    row[state] == *from && write.value(state) != Some(from)
                }
                _ => false,
            };
            if row.is_some() != has_row || row.is_some_and(stayed) {
                let message =
                    "a trigger or a rule on the table kept the write from being made as it was sent";
                return Err(Error::new(ErrorKind::Schema, message));
            }
            if let Some(row) = row {
                if write.returns_row() || write.row().is_some() {
                    table.check_readable(row, all)?;
                }
                stored.insert(number, row.clone());
            }
        }
        Ok(())
    }
}

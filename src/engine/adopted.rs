//! Calls on a table that does more than store what it is given. See [`Storage`].

use std::borrow::Cow;
use std::collections::HashMap;

use super::entity::Storage;
use super::sql::Lock;
use super::turn::Turn;
use super::{Intent, Write};
use crate::contract::{Error, ErrorKind, Result, Row};
use crate::table::Table;

impl Turn<'_, '_> {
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
        let found = self
            .visible
            .by_key(self, &writes.iter().map(|write| &write.key).collect::<Vec<_>>(), table.key(), lock)
            .await?;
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
        let (table, all) = (self.site.table, &self.site.sql.all);
        let key_of = |number: &usize| {
            stored.get(number).map_or_else(|| writes[*number].key.clone(), |row| table.key_of(row))
        };
        let keys: Vec<Row> = applied.iter().map(|(number, _)| key_of(number)).collect();
        let found = self.visible.by_key(self, &keys.iter().collect::<Vec<_>>(), all, Lock::None).await?;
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

/// The writes with their values as the columns will keep them.
pub(super) fn fit<'w>(storage: &Storage, table: &Table, writes: &'w [Write]) -> Result<Cow<'w, [Write]>> {
    let mut fitted = Cow::Borrowed(writes);
    for (number, write) in writes.iter().enumerate() {
        let is_partial = matches!(write.intent, Intent::Update { .. } | Intent::Increment(..));
        if let Some(&column) =
            storage.computed.iter().find(|&&column| is_partial && write.value(column).is_some())
        {
            return Err(
                Error::invalid("the database computes this column").with_field(table.fields[column].name)
            );
        }
        for column in storage.limited_columns() {
            let kept = write.value(column).map(|value| storage.kept(column, value)).transpose();
            if let Some(value) = kept.map_err(|error| error.with_field(table.fields[column].name))?.flatten()
            {
                fitted.to_mut()[number].set(table, column, value);
            }
        }
    }
    Ok(fitted)
}

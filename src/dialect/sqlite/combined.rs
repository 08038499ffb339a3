//! An update, or a stamped replacement, of many rows that names those which it changed.

use std::collections::HashSet;

use sea_orm::sea_query::ExprTrait;

use super::Sqlite;
use crate::contract::Row;
use crate::dialect::catalog::Quoting;
use crate::dialect::combined::constant;
use crate::dialect::values::text_of;
use crate::dialect::{Action, Combined, Combining, Fate, OnLock, Reply, Values, column, writes};
use crate::table::Table;

/// Outside a trigger, the only way to fail a statement on purpose.
const DECLINE: &str = "abs(-9223372036854775807 - 1)";
pub const DECLINED: &str = "integer overflow";

impl Combining for Sqlite {
    fn combine(&self, table: &Table, combined: &Combined, rows: usize) -> Option<String> {
        if !combined.is_on_one_table() || combined.on_lock == OnLock::Skip {
            return None;
        }
        let definition = &table.definition;
        let (columns, managed) = match &combined.action {
            Action::Update { columns, managed, .. } => (columns, managed),
            Action::Insert(insertion) if !combined.action.is_plain() => {
                let insert = writes::insert(self, definition, &definition.all_columns(), *insertion, rows);
                let returned = [table.key(), &combined.action.returned_stamps()].concat();
                return Some(format!(
                    "{} RETURNING {}",
                    self.backend().build(&insert).sql,
                    self.quote_columns(definition, &returned)
                ));
            }
            _ => return None,
        };
        let mut update = writes::update_rows(self, definition, &combined.action.guards(), columns, rows);
        update.and_where_option(
            managed.deleted.map(|deleted| writes::unindexed(definition, deleted).is_null()),
        );
        if let Some((updated, stamp)) = combined.action.stamp(self, definition) {
            update.value(definition.columns[updated].name.clone(), stamp);
        }
        if let Some(version) = combined.version {
            update.value(
                definition.columns[version].name.clone(),
                column(definition, version).add(constant(1)),
            );
        }
        let check = combined
            .fit(self, table, 1)
            .map(|fit| format!(", CASE WHEN {} THEN NULL ELSE {DECLINE} END", text_of(self, fit)));
        Some(format!(
            "{} RETURNING {}{}",
            self.backend().build(&update).sql,
            self.quote_columns(definition, &definition.key),
            check.unwrap_or_default()
        ))
    }

    fn fates(&self, table: &Table, _: &Combined, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>> {
        if reply.rows.len() == keys.len() {
            return Some(vec![Fate::Made; keys.len()]);
        }
        let key_in = |row| -> Option<Row> {
            let parts = table.key().iter().enumerate();
            parts.map(|(index, &part)| self.decode(row, index, table.fields[part].kind)).collect()
        };
        let changed: HashSet<Row> = reply.rows.iter().map(key_in).collect::<Option<_>>()?;
        let is_changed: Vec<bool> = keys.iter().map(|key| changed.contains(*key)).collect();
        Fate::of_winners(&is_changed, changed.len() as u64)
    }

    fn joins_statements(&self) -> bool {
        true
    }
}

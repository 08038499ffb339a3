//! An update of many rows that says which it changed, and several statements in one request.
//!
//! There is no `UPDATE … RETURNING`. But an update's reply carries whatever it last gave to `LAST_INSERT_ID()`,
//! so each row that it changes sets a bit of that.

use sea_orm::Value as Sea;

use super::MySql;
use crate::contract::{Row, Value};
use crate::dialect::catalog::Quoting;
use crate::dialect::values::text_of;
use crate::dialect::{
    Action, Combined, Combining, Fate, Insertion, Link, OnLock, Reply, Values, Writes, writes,
};
use crate::table::{Definition, Kind, Table};

/// Fails its statement with error 1242.
pub const DECLINE: &str = "(SELECT NULL UNION ALL SELECT NULL)";
/// On MySQL, a transaction that does not wait begins with this. MariaDB's statement does it for itself.
pub const CLEAR_BITS: &str = "DO LAST_INSERT_ID(0)";
const BITS: usize = 64;
/// Linked rows take statements of their own. More than this are quicker planned.
const MOST_LINKED: usize = 4;

impl Combining for MySql {
    fn combine(&self, table: &Table, combined: &Combined, rows: usize) -> Option<String> {
        if !combined.is_on_one_table() || combined.on_lock == OnLock::Skip {
            return None;
        }
        let definition = &table.definition;
        let sql = match combined.action {
            // The application's sessions may count only the rows that change, and have their own use for that number.
            Action::Update { .. } if self.borrowed && rows > 1 => return None,
            Action::Update { ref columns, managed, .. } => {
                let mut values: Vec<String> =
                    columns.iter().map(|_| self.pick(definition, rows, unknown)).collect();
                let mark = (rows > 1).then(|| {
                    let bit = self.pick(definition, rows, |row| (1_u64 << row).to_string());
                    format!("LAST_INSERT_ID(LAST_INSERT_ID() | {bit}) <> 0")
                });
                let fit = combined.fit(self, table, 0).map(|fit| text_of(self, fit));
                if let Some(test) =
                    fit.into_iter().chain(mark).reduce(|fit, mark| format!("{fit} AND {mark}"))
                {
                    values[0] = format!("IF({test}, {}, {DECLINE})", values[0]);
                }
                let raised =
                    combined.version.map(|version| (version, self.name(definition, version) + " + 1"));
                let stamp =
                    combined.action.stamp(self, definition).map(|(it, stamp)| (it, text_of(self, stamp)));
                let values = stamp.into_iter().chain(columns.iter().copied().zip(values)).chain(raised);
                self.update_by_keys(definition, &combined.action.guards(), managed.deleted, values, rows)
            }
            // One taken key fails them all.
            Action::Insert(Insertion::Skip) if rows > 1 => return None,
            Action::Insert(insertion) => {
                let insert = writes::insert(self, definition, &definition.all_columns(), insertion, rows);
                let insert = self.backend().build(&insert).sql;
                match combined.action.returned_stamps() {
                    stamps if stamps.is_empty() => insert,
                    stamps if self.mariadb => {
                        format!(
                            "{insert} RETURNING {}",
                            self.quote_columns(definition, &[table.key(), &stamps].concat())
                        )
                    }
                    _ => return None,
                }
            }
            Action::Publish | Action::Retract => return None,
        };
        let settings = "innodb_lock_wait_timeout = 0, lock_wait_timeout = 0";
        Some(match combined.action {
            _ if combined.on_lock == OnLock::Wait || !self.limits_own_wait() => sql,
            Action::Update { .. } => format!("SET STATEMENT {settings}, last_insert_id = 0 FOR {sql}"),
            _ => format!("SET STATEMENT {settings} FOR {sql}"),
        })
    }

    fn most_combined(&self, action: &Action) -> usize {
        if matches!(action, Action::Update { .. }) { BITS } else { usize::MAX }
    }

    fn pack_combined(&self, table: &Table, combined: &Combined, values: Vec<Value>, now: Value) -> Vec<Sea> {
        let columns = combined.action.parameters(&table.definition);
        let columns: Vec<_> = columns.iter().collect();
        let Action::Update { .. } = combined.action else { return self.pack(&columns, values) };
        let key = table.key().len();
        let mut packed = combined.action.stamp_parameters(self, table, &now);
        if values.len() > columns.len() {
            let keys = values.chunks(columns.len()).flat_map(|row| &row[..key]).cloned().collect();
            packed.extend(self.pack(&columns[..key], keys));
        }
        packed.extend(self.pack_update(&columns, key, combined.action.guards().len(), values));
        packed
    }

    fn answers_with_rows(&self, action: &Action) -> bool {
        !action.returned_stamps().is_empty()
    }

    fn fates(&self, _: &Table, combined: &Combined, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>> {
        let affected = reply.affected();
        let has_won: Vec<bool> = match combined.action {
            Action::Update { .. } if keys.len() > 1 => {
                let bits = reply.result.as_ref()?.last_insert_id();
                (0..keys.len()).map(|row| bits >> row & 1 == 1).collect()
            }
            Action::Update { .. } => vec![affected == 1],
            // An insert stores every row, or is declined.
            _ => return Some(vec![Fate::Made; keys.len()]),
        };
        Fate::of_winners(&has_won, affected)
    }

    fn most_linked(&self) -> usize {
        if self.joins_statements() { MOST_LINKED } else { 0 }
    }

    /// It answers with a bit for each row whose update was made.
    fn link(&self, links: &[Link], rows: usize) -> Option<String> {
        let statement = |link: &Link| Some(self.combine(link.table, &link.combined, 1)? + "; ");
        let (update, inserts) = links.split_first()?;
        let (update, inserts) =
            (statement(update)?, inserts.iter().map(statement).collect::<Option<String>>()?);
        let of_row = |row: usize| {
            format!(
                "{update}IF ROW_COUNT() = 1 THEN {inserts}SET sixfold_made = sixfold_made + {}; END IF; ",
                1 << row
            )
        };
        let rows: String = (0..rows).map(of_row).collect();
        Some(format!("BEGIN DECLARE sixfold_made bigint DEFAULT 0; {rows}SELECT sixfold_made; END"))
    }

    fn pack_linked(&self, links: &[Link], values: Vec<Value>, now: Value) -> Vec<Sea> {
        let widths: Vec<usize> = links.chunks(1).map(|link| Link::parameters(link).len()).collect();
        let mut values = values.into_iter();
        let mut packed = Vec::new();
        while values.len() > 0 {
            for (link, &width) in links.iter().zip(&widths) {
                let own = values.by_ref().take(width).collect();
                packed.extend(self.pack_combined(link.table, &link.combined, own, now.clone()));
            }
        }
        packed
    }

    fn linked_fates(&self, _: &Link, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>> {
        let bits = self.decode(reply.rows.first()?, 0, Kind::BIGINT)?.as_int()?;
        Some(
            (0..keys.len())
                .map(|row| if bits >> row & 1 == 1 { Fate::Made } else { Fate::Refused })
                .collect(),
        )
    }

    fn limits_own_wait(&self) -> bool {
        self.mariadb && !self.borrowed
    }

    /// The application's sessions may be in a mode with another syntax. For Galera, see `scripts.rs`.
    fn joins_statements(&self) -> bool {
        self.mariadb && !self.borrowed && !self.galera
    }

    fn join(&self, statements: &[&str]) -> String {
        format!("BEGIN NOT ATOMIC {}; END", statements.join("; "))
    }
}

pub(super) fn unknown(_row: usize) -> String {
    "?".to_owned()
}

impl MySql {
    fn name(&self, table: &Definition, position: usize) -> String {
        self.quote(&table.columns[position].name)
    }

    /// One of `count` values, by the row's key. A table of parameters would be written to disk if it held text.
    pub(super) fn pick(&self, table: &Definition, count: usize, value: impl Fn(usize) -> String) -> String {
        let (subject, test) = match table.key[..] {
            [only] => (self.name(table, only), "?".to_owned()),
            _ => {
                let parts: Vec<String> =
                    table.key.iter().map(|&part| self.name(table, part) + " = ?").collect();
                (String::new(), parts.join(" AND "))
            }
        };
        let cases: String = (0..count).map(|row| format!(" WHEN {test} THEN {}", value(row))).collect();
        format!("CASE {subject}{cases} END")
    }

    /// Gives columns these values in `count` rows, if their `guards` columns have the values that are picked for them,
    /// and their `deleted` column is NULL.
    pub(super) fn update_by_keys(
        &self,
        table: &Definition,
        guards: &[usize],
        deleted: Option<usize>,
        values: impl Iterator<Item = (usize, String)>,
        count: usize,
    ) -> String {
        let equal = |(position, value): (usize, String)| format!("{} = {value}", self.name(table, position));
        let guards = guards.iter().map(|&guard| equal((guard, self.pick(table, count, unknown))));
        let is_live = deleted.map(|deleted| self.name(table, deleted) + " IS NULL");
        format!(
            "UPDATE {} FORCE INDEX (PRIMARY) SET {} WHERE ({}){}",
            self.quote_table(&table.name),
            values.map(equal).collect::<Vec<_>>().join(", "),
            text_of(self, self.key_in(table, count)),
            guards.chain(is_live).map(|test| format!(" AND {test}")).collect::<String>(),
        )
    }
}

//! SQLite alters a column by copying its table into a new one.
//!
//! Its shell goes on after an error, so the script trusts no step. It notes what each table held
//! before and after, and the statement ahead of `COMMIT` rolls back unless the notes are all there
//! and agree. The table that it drops has a name that exists only inside the transaction.

use super::Sqlite;
use super::catalog::{Affinity, STRICT};
use super::spelling::{self, Conversion};
use crate::contract::Value;
use crate::dialect::catalog::{ColumnTypes, Quoting};
use crate::dialect::declaration::{Item, ON_CONFLICT, TableText};
use crate::dialect::lexer::{Escapes, Token, TokenKind};
use crate::dialect::{Alteration, Alterations, ColumnChange, Guard, LiveTable, Manual};
use crate::dialect::{Repair, Repairs, Retype, Writer};
use crate::table::Kind;

pub(super) const NOTES: &str = "temp.sixfold_repair";
pub(super) const NEW_NOTES: &str = "DROP TABLE IF EXISTS temp.sixfold_repair;\n\
    CREATE TEMP TABLE sixfold_repair (name, note, size, orphans, \
    CONSTRAINT \"the repair would lose a value, or the table has changed; nothing was done\" CHECK (note <> 'failed'))";
const BEFORE: &str = "PRAGMA foreign_keys = OFF;\nPRAGMA legacy_alter_table = ON";
const AFTER: &str = "PRAGMA legacy_alter_table = OFF;\nPRAGMA foreign_keys = ON";
/// Begins a transaction if an error has ended the last, or kept it from beginning.
pub(super) const STAY_IN_TRANSACTION: &str = "SAVEPOINT sixfold_repair";
const PADDING_CHECK: &str = "sixfold_padding";

impl Repairs for Sqlite {
    fn repair(&self, tables: &[Alterations<'_>]) -> Result<Repair, Manual> {
        let rebuilds =
            tables.iter().map(|table| Rebuild::plan(self, table)).collect::<Result<Vec<_>, _>>()?;
        let mut statements = vec![NEW_NOTES.to_owned()];
        statements.extend(rebuilds.iter().map(Rebuild::note_before));
        statements.extend(rebuilds.iter().flat_map(Rebuild::copy));
        statements
            .extend(rebuilds.iter().map(|rebuild| rebuild.note("after", &rebuild.length_of_dependents())));
        statements.push(format!(
            "INSERT OR ROLLBACK INTO {NOTES} (note) SELECT 'failed' WHERE {} <> (SELECT count(*) \
             FROM {NOTES} b JOIN {NOTES} c USING (name) JOIN {NOTES} a USING (name, size) \
             WHERE b.note = 'before' AND c.note = 'copied' AND a.note = 'after' AND a.orphans <= b.orphans)",
            rebuilds.len()
        ));
        let guards = rebuilds.into_iter().flat_map(|rebuild| rebuild.guards).collect();
        Ok(Repair { guards, statements, rebuilds: true })
    }

    /// A driver stops at the first error, so what can be foreseen fails before any setting is changed.
    fn script(&self, repair: &Repair) -> String {
        let foresee = |guard: &Guard| {
            format!("INSERT INTO {NOTES} (note) SELECT 'failed' WHERE EXISTS ({})", guard.query)
        };
        let mut script = vec![NEW_NOTES.to_owned()];
        script.extend(repair.guards.iter().map(foresee));
        script.extend([BEFORE, "BEGIN IMMEDIATE"].map(str::to_owned));
        script.extend(repair.statements.iter().skip(1).cloned());
        script.extend(["COMMIT", AFTER].map(str::to_owned));
        script.join(";\n") + ";"
    }

    fn around_repair(&self) -> Option<[&'static str; 2]> {
        Some([BEFORE, AFTER])
    }
}

/// The rebuilding of one table.
struct Rebuild<'a> {
    sqlite: &'a Sqlite,
    live: &'a LiveTable,
    /// Quoted.
    table: String,
    text: TableText,
    /// The indexes and triggers that the new table gets.
    dependents: Vec<String>,
    guards: Vec<Guard>,
    /// The columns whose values change their form, each with its new value.
    converted: Vec<(String, String)>,
    /// Whether rows that matched another table's may cease to.
    changes_matches: bool,
    changes_key: bool,
}

impl<'a> Rebuild<'a> {
    fn plan(sqlite: &'a Sqlite, Alterations { live, list }: &Alterations<'a>) -> Result<Self, Manual> {
        let text = TableText::parse(&live.definition, Escapes::None).ok_or_else(unknown_form)?;
        let table = sqlite.quote_table(&live.name);
        let guards = list.iter().flat_map(|it| it.guards(&table, |name| sqlite.quote(name))).collect();
        let mut rebuild = Self {
            sqlite,
            live,
            table,
            text,
            dependents: live.dependents.clone(),
            guards,
            converted: Vec::new(),
            changes_matches: false,
            changes_key: false,
        };
        for alteration in list {
            match alteration {
                Alteration::Column(change) => rebuild.change_column(change)?,
                Alteration::Key { .. } if !live.referrers.is_empty() => {
                    return Err(Manual(
                        "Other tables refer to its present key. Change them and it together.".into(),
                    ));
                }
                Alteration::Key { constraint, .. } => rebuild.replace_key(constraint),
                Alteration::ForeignKey { columns, constraint, .. } => {
                    rebuild.replace_foreign_key(columns, constraint)
                }
                Alteration::Unique { columns, creates } => rebuild.replace_unique(columns, creates)?,
                Alteration::Respell(column, kind) => {
                    rebuild
                        .converted
                        .push((column.clone(), spelling::respelled(&sqlite.quote(column), *kind)));
                    rebuild.changes_matches = true;
                }
                Alteration::StorageEngine => {}
            }
        }
        rebuild.guard_against_changes();
        Ok(rebuild)
    }

    fn change_column(&mut self, change: &ColumnChange) -> Result<(), Manual> {
        let (live, column) = (&change.live, self.sqlite.quote(&change.live.name));
        let item = self.text.column(&live.name).ok_or_else(unknown_form)?;
        if let Retype::Widen(to) | Retype::Convert { to, .. } = &change.retype {
            let ours = self.sqlite.column_type(to);
            match live.type_name == STRICT {
                true => item.set_type(&format!("{:?}", Affinity::of(&ours).in_strict_table())),
                false => item.set_type(&ours),
            }
            self.changes_matches = true;
            remove_padding_check(item);
            if let (Kind::Decimal { precision, scale }, true) = (to.kind, self.sqlite.holds_as_text(to.kind))
            {
                let (end, check) = (item.tokens().len(), spelling::padding_check(&column, precision, scale));
                item.replace(end..end, &format!("CONSTRAINT {PADDING_CHECK} {check}"));
                respell_default(item, self.sqlite, to.kind);
            }
            if matches!(change.retype, Retype::Convert { .. }) || matches!(to.kind, Kind::Json { .. }) {
                let Conversion { value, kept } = spelling::conversion(&column, to.kind);
                self.guards.push(Guard::losses(&self.table, &column, &kept));
                self.converted.push((live.name.clone(), value));
            }
        }
        if change.nullable != live.nullable {
            item.set_nullable(change.nullable);
        }
        if change.generate {
            item.set_type("integer");
            self.guards.push(Guard::losses(
                &self.table,
                &column,
                &spelling::conversion(&column, Kind::BIGINT).kept,
            ));
            self.converted.push((live.name.clone(), column.clone()));
            self.replace_key(&format!("PRIMARY KEY ({column} AUTOINCREMENT)"));
        }
        Ok(())
    }

    fn replace_key(&mut self, constraint: &str) {
        self.text.items.retain(|item| !item.is_constraint() || item.find(&["PRIMARY", "KEY"]).is_none());
        let trailing = [&ON_CONFLICT[..], &["ASC", "DESC", "AUTOINCREMENT"]].concat();
        self.text.items.iter_mut().for_each(|item| item.remove(&["PRIMARY", "KEY"], 0, &trailing));
        if !self.changes_key {
            // Being in the key is what kept them from NULL.
            for name in self.live.key().iter().flat_map(|key| &key.columns) {
                self.text.column(name).into_iter().for_each(|item| item.set_nullable(false));
            }
        }
        if constraint.contains("AUTOINCREMENT") {
            self.text.options = if self.text.has_option("STRICT") { " STRICT" } else { "" }.to_owned();
        }
        self.text.add(constraint);
        self.changes_key = true;
    }

    fn replace_foreign_key(&mut self, columns: &[String], constraint: &str) {
        self.text.items.retain(|item| item.find(&["FOREIGN", "KEY"]).is_none() || !item.lists(columns));
        if let [only] = columns
            && let Some(item) = self.text.column(only)
        {
            remove_references(item);
        }
        self.text.add(constraint);
    }

    fn replace_unique(&mut self, columns: &[String], creates: &[String]) -> Result<(), Manual> {
        let before = self.text.to_sql();
        self.text.items.retain(|item| !item.is_unique_on(columns));
        if let [only] = columns
            && let Some(item) = self.text.column(only)
        {
            item.remove(&["UNIQUE"], 0, &ON_CONFLICT);
        }
        self.dependents.extend_from_slice(creates);
        if self.text.to_sql() == before { Err(unknown_form()) } else { Ok(()) }
    }

    /// The script knows the table as it is now and as it leaves it, and would drop whatever else is added to it.
    fn guard_against_changes(&mut self) {
        let names: Vec<&str> = self.live.columns.iter().map(|column| column.name.as_str()).collect();
        let [now, after] = [&self.live.dependents, &self.dependents].map(|it| length_of(it));
        let query = format!(
            "SELECT 1 WHERE (SELECT group_concat(name) FROM pragma_table_xinfo({})) IS NOT {} OR {} NOT IN ({now}, {after})",
            self.literal(&self.live.name.table),
            self.literal(&names.join(",")),
            self.length_of_dependents(),
        );
        self.guards.push(Guard { query, why: "the table has changed since it was verified" });
    }

    fn length_of_dependents(&self) -> String {
        let name = self.literal(&self.live.name.table);
        format!(
            "(SELECT total(length(sql)) FROM sqlite_schema WHERE type <> 'table' AND tbl_name = {name} COLLATE NOCASE)"
        )
    }

    fn literal(&self, text: &str) -> String {
        self.sqlite.literal(Kind::TEXT, Value::Text(text.to_owned()))
    }

    fn note(&self, note: &str, length_of_dependents: &str) -> String {
        let mut linked: Vec<&str> =
            self.live.referrers.iter().map(|referrer| referrer.table.as_str()).collect();
        linked.push(&self.live.name.table);
        linked.dedup();
        let orphans = linked.iter().filter(|_| self.changes_matches);
        let orphans: String = orphans
            .map(|table| {
                format!(" + (SELECT count(*) FROM pragma_foreign_key_check({}))", self.literal(table))
            })
            .collect();
        format!(
            "INSERT INTO {NOTES} SELECT {}, '{note}', (SELECT count(*) FROM {}) || ' ' || {length_of_dependents}, 0{orphans}",
            self.literal(&self.live.name.table),
            self.table,
        )
    }

    /// The pragma does nothing inside a transaction, and with foreign keys on, `DROP TABLE` would cascade.
    fn note_before(&self) -> String {
        let guards: String =
            self.guards.iter().map(|guard| format!("\n  AND NOT EXISTS ({})", guard.query)).collect();
        let settings =
            "NOT (SELECT * FROM pragma_foreign_keys) AND (SELECT * FROM pragma_legacy_alter_table)";
        format!("{}\n  WHERE {settings}{guards}", self.note("before", &length_of(&self.dependents)))
    }

    fn copy(&self) -> Vec<String> {
        let (table, name) = (&self.table, self.literal(&self.live.name.table));
        let old = self.live.name.extended("sixfold_old").table;
        let (old_name, old) = (self.literal(&old), self.sqlite.quote(&old));
        let (mut columns, mut values, mut same) = (Vec::new(), Vec::new(), vec!["1".to_owned()]);
        for live in self.live.columns.iter().filter(|column| column.writer != Writer::Database) {
            let column = self.sqlite.quote(&live.name);
            let converted = self.converted.iter().find(|(name, _)| *name == live.name);
            values.push(converted.map_or(&column, |(_, value)| value).clone());
            same.extend(converted.is_none().then(|| format!("typeof({column}), {column} COLLATE BINARY")));
            columns.push(column);
        }
        // Full-text indexes, among others, know rows by their numbers.
        let is_numbered =
            !self.changes_key && !self.text.has_option("ROWID") && self.live.column("_rowid_").is_none();
        if is_numbered && self.live.columns.iter().all(|column| !column.generates_keys) {
            columns.push("_rowid_".to_owned());
            values.push("_rowid_".to_owned());
        }
        let (columns, values, same) = (columns.join(", "), values.join(", "), same.join(", "));

        let mut statements = vec![
            STAY_IN_TRANSACTION.to_owned(),
            format!("ALTER TABLE {table} RENAME TO {old}"),
            self.text.to_sql(),
            format!("INSERT OR ROLLBACK INTO {table} ({columns}) SELECT {values} FROM {old}"),
            STAY_IN_TRANSACTION.to_owned(),
            format!(
                "INSERT INTO {NOTES} (name, note) SELECT {name}, 'copied' \
                 WHERE NOT EXISTS (SELECT {same} FROM {old} EXCEPT SELECT {same} FROM {table})"
            ),
        ];
        if !self.changes_key
            && self.text.items.iter().any(|item| item.tokens().iter().any(|it| it.is_word("AUTOINCREMENT")))
        {
            statements.push(format!("DELETE FROM sqlite_sequence WHERE name = {name}"));
            statements.push(format!("UPDATE sqlite_sequence SET name = {name} WHERE name = {old_name}"));
        }
        statements.push(format!("DROP TABLE {old}"));
        statements.extend(self.dependents.iter().cloned());
        statements
    }
}

/// As SQLite's `total` gives it.
fn length_of(dependents: &[String]) -> String {
    format!("{}.0", dependents.iter().map(|sql| sql.chars().count()).sum::<usize>())
}

fn unknown_form() -> Manual {
    Manual("It is not an ordinary table. Change its definition yourself.".into())
}

/// How many tokens the group takes that begins at `at`: one, or all through its closing parenthesis.
fn group_length(item: &Item, at: usize) -> usize {
    let inside = item.tokens().iter().skip(at + 1).take_while(|token| token.depth > 0).count();
    if inside == 0 { 1 } else { inside + 2 }
}

/// A wide decimal's default must be padded as its values are.
fn respell_default(item: &mut Item, sqlite: &Sqlite, kind: Kind) {
    let Some(start) = item.find(&["DEFAULT"]).map(|at| at + 1) else { return };
    let tokens = item.tokens();
    let is_part = |token: &&Token<'_>| {
        token.kind != TokenKind::Word || token.text.starts_with(|c: char| c.is_ascii_digit())
    };
    let parts: Vec<&str> = tokens[start..].iter().take_while(is_part).map(|token| token.text).collect();
    let text = parts.concat();
    let number = text.trim_matches(['(', ')', '\'']).rsplit('=').next().and_then(|text| text.parse().ok());
    let mut value = number.map_or(Value::Null, Value::Decimal);
    if !value.is_null() && kind.normalize(&mut value).is_ok() {
        item.replace(start..start + parts.len(), &sqlite.literal(kind, value));
    }
}

fn remove_padding_check(item: &mut Item) {
    if let Some(at) = item.find(&["CONSTRAINT", PADDING_CHECK]) {
        item.replace(at..at + 3 + group_length(item, at + 3), "");
    }
}

fn remove_references(item: &mut Item) {
    let Some(start) = item.find(&["REFERENCES"]) else { return };
    let tokens = item.tokens();
    let belongs = |at: usize| {
        let words = [
            "ON",
            "DELETE",
            "UPDATE",
            "SET",
            "CASCADE",
            "RESTRICT",
            "NO",
            "ACTION",
            "DEFERRABLE",
            "INITIALLY",
        ];
        let (token, next) = (&tokens[at], tokens.get(at + 1));
        token.depth > 0
            || token.is_symbol('(')
            || token.is_symbol(')')
            || token.is_any(&words)
            || tokens[at - 1].is_any(&["SET", "INITIALLY", "REFERENCES"])
            || (token.is_word("NOT") && next.is_some_and(|next| next.is_word("DEFERRABLE")))
    };
    let end = (start + 1..tokens.len()).find(|&at| !belongs(at)).unwrap_or(tokens.len());
    item.replace(start..end, "");
}

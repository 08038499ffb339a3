//! A migration's `down`: removing what its `up` made, and nothing else.

use super::compare::TablePair;
use super::inspect;
use super::ledger::{Entry, Ledger, SETUP};
use super::made::Made;
use super::table_set::TableSet;
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Dialect, Effect, LiveTable, Statement};
use crate::engine::Session;
use crate::table::{Definition, Name};

/// The statements that undo a migration, once it is known that they take nothing else with them.
pub(super) async fn plan(session: &mut Session, tables: &TableSet) -> Result<Vec<String>> {
    let dialect = &*session.dialect().clone();
    let (definitions, migration) = (tables.definitions(dialect)?, tables.fingerprint()?);
    let mut undo =
        Undo { dialect, ledger: Ledger::read(session).await?, migration, made: Vec::new(), live: Vec::new() };
    for table in &definitions {
        if let Some(mut live) =
            inspect::table(session, &table.name).await?.filter(|_| undo.live(&table.name).is_none())
        {
            inspect::complete(session, &mut live).await?;
            undo.live.push(live);
        }
    }
    undo.made = undo
        .ledger
        .entries
        .iter()
        .filter(|it| it.migration == undo.migration)
        .map(|it| it.made.clone())
        .collect();
    if undo.made.is_empty() {
        undo.made = undo.unrecorded(session, &definitions).await?;
    }
    for made in &undo.made {
        undo.check(session, &definitions, made).await?;
    }
    Ok(undo.statements())
}

/// They go as one script, since a pool would give each statement another connection.
pub(super) async fn run(session: &mut Session, statements: Vec<String>) -> Result<()> {
    if statements.is_empty() {
        return Ok(());
    }
    let script = session.dialect().atomic_script(&statements);
    session.send(Statement::script(script, Effect::None)).await.map(drop)
}

struct Undo<'a> {
    dialect: &'a dyn Dialect,
    ledger: Ledger,
    migration: String,
    made: Vec<Made>,
    live: Vec<LiveTable>,
}

fn refusal(kind: ErrorKind, why: String) -> Error {
    Error::new(kind, format!("nothing was dropped: {why}"))
}

async fn any(session: &mut Session, sql: String) -> Result<bool> {
    Ok(!session
        .send(Statement { reused: false, ..Statement::read(sql + " LIMIT 1", Vec::new()) })
        .await?
        .rows
        .is_empty())
}

impl Undo<'_> {
    fn live(&self, name: &Name) -> Option<&LiveTable> {
        self.live.iter().find(|live| live.name == *name)
    }

    fn drops(&self, name: &Name) -> bool {
        self.made.iter().any(|made| matches!(made, Made::Table { table } if table == name))
    }

    /// Tables that `Store::setup` made, or a release that kept no ledger, are taken to be the migration's own
    /// if they are just as it describes them. Among several migrations that is no proof, so then they must be empty.
    async fn unrecorded(&self, session: &mut Session, definitions: &[Definition]) -> Result<Vec<Made>> {
        let history = Name { schema: None, table: "seaql_migrations".into() };
        let mut is_one_of_several = inspect::exists(session, &history).await?;
        if is_one_of_several {
            let rows = session
                .send(Statement::read("SELECT count(*) FROM seaql_migrations", Vec::new()))
                .await?
                .rows;
            let applied = self.dialect.first_integer(&rows);
            is_one_of_several = applied > Some(1);
        }
        let mut made = Vec::new();
        for table in definitions.iter().filter(|table| !table.read_only) {
            let Some(live) = self.live(&table.name) else { continue };
            let is_described = TablePair::new(self.dialect, table, live).sources.iter().all(Option::is_some);
            let rows = format!("SELECT 1 FROM {}", self.dialect.quote_table(&table.name));
            if live.is_view || ((is_one_of_several || !is_described) && any(session, rows).await?) {
                let why = format!(
                    "there is no record of which migration made `{}`; if it is to go, drop it yourself",
                    table.name.table
                );
                return Err(refusal(ErrorKind::Schema, why));
            }
            made.push(Made::Table { table: table.name.clone() });
        }
        Ok(made)
    }

    async fn check(&self, session: &mut Session, definitions: &[Definition], made: &Made) -> Result<()> {
        let (table, column) = match made {
            Made::Table { table } => (table, None),
            Made::Column { table, name } => (table, Some(name)),
            _ => return Ok(()),
        };
        let Some(live) = self.live(table) else { return Ok(()) };
        let name = &table.table;
        for referrer in
            live.referrers.iter().filter(|it| column.is_none_or(|column| live.same_name(&it.column, column)))
        {
            let own = self.live.iter().find(|own| referrer.is(&own.name));
            if !own.is_some_and(|own| self.frees(own, table)) {
                return Err(refusal(
                    ErrorKind::ForeignKey,
                    format!("the table `{}` refers to `{name}`", referrer.table),
                ));
            }
        }
        if column.is_some() {
            return Ok(());
        }
        let is_another = |entry: &&Entry| entry.migration != self.migration && entry.migration != SETUP;
        if self.ledger.entries.iter().filter(is_another).any(|entry| entry.made.table() == Some(table)) {
            return Err(refusal(
                ErrorKind::Schema,
                format!("another migration has made or changed `{name}`; undo that one"),
            ));
        }
        let is_own = |column: &str| {
            definitions
                .iter()
                .filter(|it| it.name == *table)
                .flat_map(|it| &it.columns)
                .any(|it| live.same_name(&it.name, column))
        };
        for other in live.columns.iter().filter(|column| !is_own(&column.name) && !column.is_flag()) {
            let (table, column) = (self.dialect.quote_table(table), self.dialect.quote(&other.name));
            if any(session, format!("SELECT 1 FROM {table} WHERE {column} IS NOT NULL")).await? {
                let why = format!(
                    "`{name}` has values in `{}`, a column that this migration did not make",
                    other.name
                );
                return Err(refusal(ErrorKind::Schema, why));
            }
        }
        Ok(())
    }

    /// Whether every reference from one of the migration's tables to `target` goes with the migration.
    fn frees(&self, own: &LiveTable, target: &Name) -> bool {
        let mut references =
            own.foreign_keys.iter().filter(|foreign| foreign.target.eq_ignore_ascii_case(&target.table));
        self.drops(&own.name)
            || references.all(|foreign| {
                self.made.iter().filter(|made| made.table() == Some(&own.name)).any(|made| match made {
                    Made::ForeignKey { name, .. } => *name == foreign.name,
                    Made::Column { name, .. } => foreign.columns.contains(name),
                    _ => false,
                })
            })
    }

    /// Where each statement commits, those that lose no value go first.
    fn statements(&self) -> Vec<String> {
        let dialect = self.dialect;
        let (mut keys, mut rest, mut dropped) = (Vec::new(), Vec::new(), Vec::new());
        for (made, live) in self.made.iter().rev().filter_map(|made| Some((made, self.live(made.table()?)?)))
        {
            let alter = format!("ALTER TABLE {}", dialect.quote_table(&live.name));
            let drop_key = |name: &String| dialect.drop_foreign_key(&live.name, name);
            let has_index = |name: &String| live.indexes.iter().any(|index| index.name == *name);
            match made {
                Made::Table { table } if !dropped.contains(&table) => {
                    keys.extend(live.foreign_keys.iter().filter_map(|it| drop_key(&it.name)));
                    dropped.push(table);
                }
                _ if self.drops(&live.name) => {}
                Made::ForeignKey { name, .. } if live.foreign_keys.iter().any(|it| it.name == *name) => {
                    keys.extend(drop_key(name))
                }
                Made::Index { table, name }
                    if let Some(index) =
                        live.indexes.iter().find(|it| it.name == *name && it.flag.is_some()) =>
                {
                    rest.extend(dialect.drop_unique(table, index).unwrap_or_default())
                }
                Made::Index { table, name } if has_index(name) => rest.push(dialect.drop_index(table, name)),
                Made::IndexName { name, undo, .. } if has_index(name) => rest.extend(undo.iter().cloned()),
                Made::Column { name, .. } if live.column(name).is_some() => {
                    rest.push(format!("{alter} DROP COLUMN {}", dialect.quote(name)))
                }
                Made::ColumnName { from, to, .. } if live.column(to).is_some() => {
                    rest.push(dialect.rename_column(live, to, from))
                }
                _ => {}
            }
        }
        let tables = if dropped.is_empty() { Vec::new() } else { dialect.drop_tables(&dropped) };
        let is_spent = |entry: &&Entry| {
            entry
                .made
                .table()
                .is_some_and(|table| entry.migration == self.migration || dropped.contains(&table))
        };
        let entries = self.ledger.entries.iter().filter(is_spent).map(|entry| entry.deletion(dialect));
        keys.into_iter().chain(rest).chain(tables).chain(entries).collect()
    }
}

//! The record of what each migration made, so that its `down` can remove just that.

use sea_orm::sea_query::Query;

use super::ddl::Ddl;
use super::inspect;
use super::made::Made;
use crate::contract::{Error, ErrorKind, Result, Value};
use crate::dialect::{Access, Dialect, Effect, Statement};
use crate::engine::Session;
use crate::table::{Column, Definition, Kind, Name};

/// In place of a migration's fingerprint, for the little that `Store::setup` records.
pub(super) const SETUP: &str = "setup";

pub(super) struct Entry {
    pub migration: String,
    number: i64,
    pub made: Made,
}

#[derive(Default)]
pub(super) struct Ledger {
    exists: bool,
    /// Each migration's in the order that they were made.
    pub entries: Vec<Entry>,
}

fn definition() -> Definition {
    let columns = [("migration", Kind::Text { max: Some(32) }), ("step", Kind::BIGINT), ("made", Kind::TEXT)];
    let name = Name { schema: None, table: "sixfold_ledger".into() };
    Definition::bare(name, columns.map(|(name, kind)| Column::new(name, kind)).into(), 2)
}

impl Ledger {
    /// One that the role may not read is another application's, and says nothing of its tables.
    pub async fn read_if_allowed(session: &mut Session) -> Result<Self> {
        match inspect::may(session, Access::Read, &definition().name).await? {
            true => Self::read(session).await,
            false => Ok(Self { exists: true, entries: Vec::new() }),
        }
    }

    pub async fn read(session: &mut Session) -> Result<Self> {
        if !inspect::exists(session, &definition().name).await? {
            return Ok(Self::default());
        }
        let select =
            Statement::read("SELECT migration, step, made FROM sixfold_ledger ORDER BY step", Vec::new());
        let (rows, dialect) = (session.send(select).await?.rows, session.dialect());
        let entry = |row| {
            let text = |index| dialect.decode(row, index, Kind::TEXT)?.into_text();
            let number = dialect.decode(row, 1, Kind::BIGINT)?.as_int()?;
            Some(Entry { migration: text(0)?, number, made: serde_json::from_str(&text(2)?).ok()? })
        };
        let unreadable =
            || Error::new(ErrorKind::Schema, "`sixfold_ledger` has an entry that this version cannot read");
        Ok(Self {
            exists: true,
            entries: rows.iter().map(entry).collect::<Option<_>>().ok_or_else(unreadable)?,
        })
    }

    pub fn has_rename(&self, name: &Name, old: &str, new: &str) -> bool {
        let made = Made::ColumnName { table: name.clone(), from: old.to_owned(), to: new.to_owned() };
        self.entries.iter().any(|entry| entry.made == made)
    }

    /// The name, with its schema, that this table was made under.
    pub fn made_as(&self, dialect: &dyn Dialect, name: &Name) -> Option<&Name> {
        self.entries.iter().find_map(|entry| match &entry.made {
            Made::Table { table } if dialect.quote_table(table) == dialect.quote_table(name) => Some(table),
            _ => None,
        })
    }

    /// Notes what is about to be made. Where DDL commits by itself, a crash can then leave an entry
    /// with nothing to undo, but nothing without its entry.
    pub async fn record(&mut self, session: &mut Session, migration: &str, made: &Made) -> Result<()> {
        let dialect = session.dialect().clone();
        if let Made::Table { table } = made {
            // An earlier table of this name was dropped some other way.
            let is_stale = |entry: &Entry| {
                entry.made.table().is_some_and(|it| dialect.quote_table(it) == dialect.quote_table(table))
            };
            self.remove(session, is_stale).await?;
        }
        let is_kept = match made {
            Made::Table { table } => {
                migration != SETUP || dialect.schema_of(table) != table.schema.as_deref()
            }
            other => migration != SETUP || matches!(other, Made::ColumnName { .. }),
        };
        let own = || self.entries.iter().filter(|entry| entry.migration == migration);
        if !is_kept || own().any(|entry| entry.made == *made) {
            return Ok(());
        }
        let number = own().map(|entry| entry.number + 1).max().unwrap_or_default();
        let table = definition();
        // Unlike a migration, set-up has nothing to undo.
        if migration == SETUP && !inspect::may(session, Access::Write, &table.name).await? {
            return Ok(());
        }
        if !self.exists {
            session
                .send(Statement::script(Ddl::new(dialect.as_ref(), &table).create_table().sql, Effect::None))
                .await?;
            self.exists = true;
        }
        let json = serde_json::to_string(made).map_err(|error| Error::invalid(error.to_string()))?;
        let mut insert = Query::insert();
        insert.into_table(dialect.table(&table.name)).columns(table.names(table.all_columns()));
        // The only error is a row of another width than the columns.
        let _ = insert.values([migration.into(), number.into(), json.into()]);
        let built = dialect.backend().build(&insert);
        let values = built.values.map(|values| values.0).unwrap_or_default();
        session.send(Statement { returns_rows: false, ..Statement::read(built.sql, values) }).await?;
        self.entries.push(Entry { migration: migration.to_owned(), number, made: made.clone() });
        Ok(())
    }

    pub async fn remove(&mut self, session: &mut Session, which: impl Fn(&Entry) -> bool) -> Result<()> {
        for entry in self.entries.iter().filter(|entry| which(entry)) {
            session.send(Statement::script(entry.deletion(session.dialect().as_ref()), Effect::None)).await?;
        }
        self.entries.retain(|entry| !which(entry));
        Ok(())
    }
}

impl Entry {
    /// It has no parameters, so that it can go in one script with the DDL that it is about.
    pub fn deletion(&self, dialect: &dyn Dialect) -> String {
        let migration = dialect.literal(Kind::TEXT, Value::Text(self.migration.clone()));
        format!("DELETE FROM sixfold_ledger WHERE migration = {migration} AND step = {}", self.number)
    }
}

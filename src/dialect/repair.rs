//! Changes to an existing table that set-up does not make. Each keeps every value, or changes nothing.

use super::{LiveColumn, LiveTable};
use crate::table::{Column, Kind};

/// One database's way to alter tables.
pub trait Repairs {
    fn repair(&self, tables: &[Alterations<'_>]) -> Result<Repair, Manual>;

    /// The repair as a script that is safe in any session, and in a shell that goes on after an error.
    fn script(&self, repair: &Repair) -> String;

    /// Statements that need no guards, as a script.
    fn additions(&self, statements: &[String]) -> String {
        statements.join(";\n") + ";"
    }

    /// What runs before and after the transaction of a repair's statements.
    fn around_repair(&self) -> Option<[&'static str; 2]> {
        None
    }

    /// A statement, made to run in UTC and to refuse any value that does not fit, whatever the session's settings.
    fn settled(&self, statement: &str) -> String {
        statement.to_owned()
    }
}

/// Why there is no safe script, and what to do instead.
pub struct Manual(pub String);

pub struct Alterations<'a> {
    pub live: &'a LiveTable,
    pub list: Vec<&'a Alteration>,
}

/// Columns go by the names that they have in the database.
#[derive(Clone)]
pub enum Alteration {
    Column(Box<ColumnChange>),
    /// `constraint` declares the new primary key.
    Key {
        columns: Vec<String>,
        constraint: String,
    },
    /// `orphans` is a condition on the rows that `constraint` would refuse.
    ForeignKey {
        name: String,
        columns: Vec<String>,
        constraint: String,
        orphans: String,
    },
    /// Takes a `UNIQUE` constraint out of the table's definition. `creates` makes the indexes that replace it.
    Unique {
        columns: Vec<String>,
        creates: Vec<String>,
    },
    /// Writes a column's values again, as we spell them.
    Respell(String, Kind),
    StorageEngine,
}

/// What is not named here stays as it is: the default, checks, comments.
#[derive(Clone)]
pub struct ColumnChange {
    pub live: LiveColumn,
    pub retype: Retype,
    pub nullable: bool,
    /// Whether it is to begin generating keys.
    pub generate: bool,
}

#[derive(Clone)]
pub enum Retype {
    No,
    /// To a type that holds all its values, with our collation.
    Widen(Column),
    /// To another kind of value, or a narrower one. `from` is `None` for a type that we do not know.
    Convert {
        from: Option<Kind>,
        to: Column,
    },
}

#[derive(Default)]
pub struct Repair {
    pub guards: Vec<Guard>,
    pub statements: Vec<String>,
    /// Whether it copies its tables into new ones, and so would undo another repair that was planned beside it.
    pub rebuilds: bool,
}

/// A query that gives a row if stored values are in a repair's way.
pub struct Guard {
    pub query: String,
    pub why: &'static str,
}

impl ColumnChange {
    /// One that changes nothing.
    pub fn of(live: &LiveColumn) -> Self {
        Self { live: live.clone(), retype: Retype::No, nullable: live.nullable, generate: false }
    }
}

impl Guard {
    /// The rows of `table` that pass a test. Names are quoted.
    pub fn rows(table: &str, test: &str, why: &'static str) -> Self {
        Self { query: format!("SELECT 1 FROM {table} WHERE {test}"), why }
    }

    pub fn nulls(table: &str, column: &str) -> Self {
        Self::rows(
            table,
            &format!("{column} IS NULL"),
            "rows hold NULL; give them a value, or make the field an `Option`",
        )
    }

    /// Among the rows that pass `predicate`, which may be empty.
    pub fn repeats(table: &str, columns: &[String], predicate: &str) -> Self {
        let tests = columns.iter().map(|column| format!("{column} IS NOT NULL"));
        let tests = tests.chain((!predicate.is_empty()).then(|| predicate.to_owned()));
        let present = tests.collect::<Vec<_>>().join(" AND ");
        let test = format!("{present} GROUP BY {} HAVING count(*) > 1", columns.join(", "));
        Self::rows(table, &test, "rows that are already there repeat a value")
    }

    pub fn orphans(table: &str, test: &str) -> Self {
        Self::rows(table, test, "rows that are already there refer to missing ones")
    }

    /// The values of a column that do not pass `kept`.
    pub(super) fn losses(table: &str, column: &str, kept: &str) -> Self {
        Self::rows(
            table,
            &format!("{column} IS NOT NULL AND ({kept}) IS NOT TRUE"),
            "the new type would change a stored value",
        )
    }
}

impl Alteration {
    /// Those that are the same on every database.
    pub(super) fn guards(&self, table: &str, quote: impl Fn(&str) -> String) -> Vec<Guard> {
        match self {
            Self::Column(change) if (change.live.nullable && !change.nullable) || change.generate => {
                vec![Guard::nulls(table, &quote(&change.live.name))]
            }
            Self::Key { columns, .. } => {
                let columns: Vec<String> = columns.iter().map(|name| quote(name)).collect();
                let nulls = columns.iter().map(|column| Guard::nulls(table, column));
                nulls.chain([Guard::repeats(table, &columns, "")]).collect()
            }
            Self::ForeignKey { orphans, .. } => vec![Guard::orphans(table, orphans)],
            _ => Vec::new(),
        }
    }

    /// Whether stored values change their form.
    pub fn converts(&self) -> bool {
        match self {
            Self::Column(change) => matches!(change.retype, Retype::Convert { .. }),
            other => matches!(other, Self::Respell(..)),
        }
    }
}

impl Manual {
    pub(super) fn no_conversion(live: &LiveColumn, to: Kind) -> Self {
        Self(format!(
            "No conversion from {} to {} is sure to keep every value. Change the field's type, or convert the column yourself.",
            live.sql_type,
            to.in_words()
        ))
    }
}

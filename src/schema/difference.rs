use std::fmt;

use super::made::Made;
use crate::dialect::{Alteration, Guard, Manual};
use crate::table::Name;

/// One way in which a database differs from what an entity needs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// How much it matters.
    pub kind: DifferenceKind,
    /// The table.
    pub table: String,
    /// The column, if it is about one.
    pub column: Option<String>,
    /// What is wrong, in a sentence.
    pub problem: String,
    /// The SQL that mends it, which keeps every value or changes nothing. It may lock or rewrite the table.
    pub sql: String,
    /// Whether [`Store::repair`](crate::Store::repair) can mend it. If not, `sql` is a comment that says what to do.
    pub repairable: bool,
}

/// How much a [`Difference`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DifferenceKind {
    /// Something is absent that [`Store::setup`](crate::Store::setup) would add.
    Missing,
    /// Calls will fail. If the table's columns show it, and not only its rows, `setup` refuses to go on.
    Unusable,
    /// Calls work, but some may get another answer than on another database, or than on a new table.
    NotPortable,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let heading = heading(&self.table, self.column.as_deref(), &self.problem);
        write!(f, "{}\n{}", comment(&heading), self.sql)
    }
}

/// A difference, and what would mend it.
pub(super) struct Finding {
    pub kind: DifferenceKind,
    pub table: Name,
    pub column: Option<String>,
    pub problem: String,
    pub remedy: Remedy,
    /// Whether set-up should warn of it, though it mends it.
    pub is_suspect: bool,
}

pub(super) enum Remedy {
    /// Statements that change no stored value.
    Add(Vec<SchemaStep>),
    Alter(Alteration),
    Replace(Replacement),
    Manual(Manual),
}

/// Dropping a unique index, once the keys that take its place exist.
pub(super) struct Replacement {
    pub steps: Vec<SchemaStep>,
    /// The same, without the steps that other findings have, and safe in a shell.
    pub script: String,
    /// Whether set-up or a migration made the index.
    pub is_own: bool,
}

pub(super) struct SchemaStep {
    pub stage: Stage,
    pub sql: String,
    /// What a migration's `down` must undo.
    pub makes: Option<Made>,
    pub guard: Option<Guard>,
}

/// The order in which things are made, so that tables may refer to one another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Types,
    Renames,
    Tables,
    Indexes,
    Drops,
    ForeignKeys,
    Rows,
}

impl Finding {
    pub fn steps(&self) -> &[SchemaStep] {
        match &self.remedy {
            Remedy::Add(steps) | Remedy::Replace(Replacement { steps, .. }) => steps,
            Remedy::Alter(_) | Remedy::Manual(_) => &[],
        }
    }

    pub fn replaces_own_index(&self) -> bool {
        matches!(self.remedy, Remedy::Replace(Replacement { is_own: true, .. }))
    }

    /// Alterations come first, since they know the tables as they are: a key before the columns that
    /// leave it, a foreign key after its columns, and what is unusable before the rest.
    pub fn rank(&self) -> (Option<Stage>, bool, bool, bool) {
        let stage = match self.remedy {
            Remedy::Replace(_) => Some(Stage::Drops),
            _ => self.steps().iter().map(|step| step.stage).find(|stage| *stage != Stage::Types),
        };
        let is_key = matches!(self.remedy, Remedy::Alter(Alteration::Key { .. }));
        let is_foreign_key = matches!(self.remedy, Remedy::Alter(Alteration::ForeignKey { .. }));
        (stage, !is_key, is_foreign_key, stage.is_none() && self.kind != DifferenceKind::Unusable)
    }

    pub fn is(&self, difference: &Difference) -> bool {
        (&self.table.table, &self.column, &self.problem)
            == (&difference.table, &difference.column, &difference.problem)
    }

    pub fn to_difference(&self, sql: Result<String, Manual>) -> Difference {
        let (table, column, problem) = (self.table.table.clone(), self.column.clone(), self.problem.clone());
        let repairable = sql.is_ok();
        let sql = sql.unwrap_or_else(|Manual(advice)| comment(&advice));
        Difference { kind: self.kind, table, column, problem, sql, repairable }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&heading(&self.table.table, self.column.as_deref(), &self.problem))
    }
}

impl Remedy {
    pub fn manual(advice: impl Into<String>) -> Self {
        Self::Manual(Manual(advice.into()))
    }
}

impl SchemaStep {
    pub fn new(stage: Stage, sql: String) -> Self {
        Self { stage, sql, makes: None, guard: None }
    }

    pub fn changes_columns(&self) -> bool {
        matches!(self.stage, Stage::Renames | Stage::Tables)
    }

    pub fn adds_foreign_key(&self, wanted: &str) -> bool {
        matches!(&self.makes, Some(Made::ForeignKey { name, .. }) if name == wanted)
    }

    pub fn making(self, made: Made) -> Self {
        Self { makes: Some(made), ..self }
    }
}

fn heading(table: &str, column: Option<&str>, problem: &str) -> String {
    format!("{table}{}: {problem}", column.map(|column| format!(".{column}")).unwrap_or_default())
}

/// A name may hold a line break, which must not end the comment.
pub(super) fn comment(text: &str) -> String {
    format!("-- {}", text.replace(['\n', '\r'], " "))
}

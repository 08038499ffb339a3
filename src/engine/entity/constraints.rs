//! What a table's constraints let a plan for several tables take for granted.

use crate::contract::Result;
use crate::engine::connection::Session;
use crate::table::{Definition, Name};

#[derive(Default)]
pub struct Constraints {
    /// The columns of its foreign keys.
    pub referring: Vec<usize>,
    /// The tables that those refer to, in lower case.
    parents: Vec<String>,
    /// The tables whose deletions can reach its rows, directly or through others. In lower case.
    ancestors: Vec<String>,
    /// The columns of its unique keys and of their conditions, besides the primary key's.
    pub unique: Vec<usize>,
    /// Whether a check, a policy or the like may refuse any row.
    pub has_checks: bool,
    /// Whether a deletion may cascade to a table with a trigger.
    pub may_fire_triggers: bool,
}

impl Constraints {
    /// Those that the entity declares, for when the table's own have not been read.
    pub fn declared(table: &Definition) -> Self {
        let parents: Vec<String> =
            table.foreign_keys.iter().map(|key| key.target.table.to_lowercase()).collect();
        Self {
            referring: table.foreign_keys.iter().flat_map(|key| key.columns.iter().copied()).collect(),
            ancestors: parents.clone(),
            parents,
            unique: table
                .unique_indexes()
                .flat_map(|index| index.columns().chain(index.condition.columns()))
                .collect(),
            has_checks: true,
            may_fire_triggers: false,
        }
    }

    /// Those that the table really has, whoever made it.
    pub async fn read(session: &mut Session, table: &Definition) -> Result<Self> {
        let dialect = session.dialect().clone();
        let position = |name: &str| table.columns.iter().position(|it| it.name.eq_ignore_ascii_case(name));
        let mut constraints = Self::default();
        for [kind, column, index] in session.texts(dialect.list_constraints(&table.name)).await? {
            let partial = table.unique_indexes().find(|it| it.name == index && it.condition.is_partial());
            match (&*kind, position(&column)) {
                _ if let Some(key) = partial => constraints.unique.extend(key.columns()),
                ("unique", Some(column)) => constraints.unique.push(column),
                ("unique", None) => constraints.unique.extend(table.all_columns()),
                ("trigger", _) => constraints.may_fire_triggers = true,
                _ => constraints.has_checks = true,
            }
        }
        // A row can take a unique value by entering a partial index.
        constraints.unique.extend(table.unique_indexes().flat_map(|index| index.condition.columns()));
        let mut unvisited = Vec::new();
        for [_, column, parent, on_delete] in session.texts(dialect.list_foreign_keys(&table.name)).await? {
            constraints.referring.extend(position(&column));
            constraints.parents.push(parent.to_lowercase());
            unvisited.extend(cascades(&on_delete).then_some(parent));
        }
        while let Some(ancestor) = unvisited.pop() {
            if constraints.ancestors.contains(&ancestor.to_lowercase()) {
                continue;
            }
            constraints.ancestors.push(ancestor.to_lowercase());
            let name = Name { table: ancestor, ..table.name.clone() };
            for [_, _, parent, on_delete] in session.texts(dialect.list_foreign_keys(&name)).await? {
                unvisited.extend(cascades(&on_delete).then_some(parent));
            }
        }
        Ok(constraints)
    }

    pub fn has_parents(&self) -> bool {
        !self.parents.is_empty()
    }

    pub fn refers_to(&self, other: &Definition) -> bool {
        self.parents.contains(&other.name.table.to_lowercase())
    }

    /// Whether deleting a row of that table can change or delete rows of this one.
    pub fn follows_deletions_in(&self, other: &Definition) -> bool {
        !self.ancestors.is_empty() && self.ancestors.contains(&other.name.table.to_lowercase())
    }
}

fn cascades(on_delete: &str) -> bool {
    on_delete == "CASCADE" || on_delete.starts_with("SET")
}

//! The statements that make a table. SeaQuery's DDL has no collations, prefixes or null order, so they are text.

use chrono::{DateTime, Utc};

use super::difference::{SchemaStep, Stage};
use super::made::Made;
use crate::contract::Value;
use crate::dialect::{Dialect, LiveTable, UniqueText};
use crate::table::{
    ColumnDefault, Definition, ForeignKey, Index, IndexCondition, Kind, Referential, notation,
};

pub(super) struct Ddl<'a> {
    dialect: &'a dyn Dialect,
    /// With its columns as this database must declare them.
    table: Definition,
}

impl<'a> Ddl<'a> {
    pub fn new(dialect: &'a dyn Dialect, table: &Definition) -> Self {
        Self { dialect, table: dialect.fitted(table) }
    }

    pub fn prerequisites(&self) -> Vec<SchemaStep> {
        self.dialect
            .prerequisites(&self.table)
            .into_iter()
            .map(|sql| SchemaStep::new(Stage::Types, sql))
            .collect()
    }

    fn name(&self) -> String {
        self.dialect.quote_table(&self.table.name)
    }

    fn declaration(&self, position: usize) -> String {
        let column = &self.table.columns[position];
        let default = match column.default {
            Some(ColumnDefault::Now) => Some(self.dialect.now(column.kind)),
            _ => column.default_value().map(|value| self.dialect.literal(column.kind, value)),
        };
        self.declared_with(position, default)
    }

    fn declared_with(&self, position: usize, default: Option<String>) -> String {
        let (dialect, column) = (self.dialect, &self.table.columns[position]);
        let required = if column.nullable { "" } else { " NOT NULL" };
        let filling = match default {
            _ if self.table.generated && self.table.key == [position] => dialect.generation(column),
            Some(default) => format!(" DEFAULT {default}"),
            None => String::new(),
        };
        format!("{} {}{required}{filling}", dialect.quote(&column.name), dialect.column_type(column))
    }

    pub fn create_table(&self) -> SchemaStep {
        let (dialect, table) = (self.dialect, &self.table);
        let mut lines: Vec<String> =
            (0..table.columns.len()).map(|position| self.declaration(position)).collect();
        lines.push(dialect.primary_key(table));
        for (&position, only) in table.key.iter().zip(table.only_key().unwrap_or_default()) {
            let column = &table.columns[position];
            lines.push(format!(
                "CHECK ({} = {})",
                dialect.quote(&column.name),
                dialect.literal(column.kind, only)
            ));
        }
        lines.extend(
            table
                .foreign_keys
                .iter()
                .filter(|foreign| self.add_foreign_key(foreign).is_none())
                .map(|foreign| self.constraint(foreign)),
        );
        let sql = format!(
            "CREATE TABLE {} (\n    {}\n){}",
            self.name(),
            lines.join(",\n    "),
            dialect.table_options()
        );
        SchemaStep::new(Stage::Tables, sql).making(Made::Table { table: table.name.clone() })
    }

    pub fn create_index(&self, index: &Index) -> SchemaStep {
        let parts = self.dialect.index_parts(&self.table, index);
        if index.condition.is_partial() {
            let text =
                UniqueText { parts, options: String::new(), predicate: self.predicate(&index.condition) };
            return self.create_unique(&index.name, &text, index.condition.states.is_some());
        }
        let (unique, name) = (if index.unique { "UNIQUE " } else { "" }, self.dialect.quote(&index.name));
        SchemaStep::new(Stage::Indexes, format!("CREATE {unique}INDEX {name} ON {} ({parts})", self.name()))
            .making(Made::Index { table: self.table.name.clone(), name: index.name.clone() })
    }

    pub fn create_unique(&self, name: &str, text: &UniqueText, may_share_columns: bool) -> SchemaStep {
        let table = self.table.name.clone();
        SchemaStep::new(Stage::Indexes, self.dialect.create_unique(&table, name, text, may_share_columns))
            .making(Made::Index { table, name: name.to_owned() })
    }

    /// Empty for one that all rows pass.
    pub fn predicate(&self, condition: &IndexCondition) -> String {
        let name = |column: usize| self.dialect.tested_column(&self.table.columns[column].name);
        let is_live = condition.deleted.map(|column| format!("{} IS NULL", name(column)));
        let is_in_state = condition.states.as_ref().map(|(column, states)| {
            let kind = self.table.columns[*column].kind;
            let values = states.iter().filter_map(|state| notation::read(kind, state));
            let values: Vec<String> = values.map(|value| self.dialect.literal(kind, value)).collect();
            format!("{} IN ({})", name(*column), self.dialect.tested_values(&values))
        });
        is_live.into_iter().chain(is_in_state).collect::<Vec<_>>().join(" AND ")
    }

    pub fn rename_index(&self, from: &str, index: &Index) -> Vec<SchemaStep> {
        let table = self.table.name.clone();
        let statements = self.dialect.rename_index(&table, from, &index.name, self.create_index(index).sql);
        let former = Index { name: from.to_owned(), ..index.clone() };
        let undo = self.dialect.rename_index(&table, &index.name, from, self.create_index(&former).sql);
        let mut made = Some(Made::IndexName { table, name: index.name.clone(), undo });
        statements
            .into_iter()
            .map(|sql| SchemaStep { makes: made.take(), ..SchemaStep::new(Stage::Indexes, sql) })
            .collect()
    }

    pub fn rename_column(&self, live: &LiveTable, from: &str, to: &str) -> SchemaStep {
        let table = self.table.name.clone();
        SchemaStep::new(Stage::Renames, self.dialect.rename_column(live, from, to)).making(Made::ColumnName {
            table,
            from: from.to_owned(),
            to: to.to_owned(),
        })
    }

    /// The rows that are there take the column's default, or failing that `filler`.
    pub fn add_column(&self, position: usize, filler: Option<Value>) -> SchemaStep {
        let (dialect, column) = (self.dialect, &self.table.columns[position]);
        let declaration = match (&column.default, filler) {
            (Some(ColumnDefault::Now), _) => {
                self.declared_with(position, Some(dialect.now_in_added_column(column.kind)))
            }
            (None, Some(value)) => self.declared_with(position, Some(dialect.literal(column.kind, value))),
            _ => self.declaration(position),
        };
        self.add_declared(position, declaration)
    }

    fn add_declared(&self, position: usize, declaration: String) -> SchemaStep {
        let column = &self.table.columns[position];
        let references =
            self.inline_foreign_key(position).map(|foreign| format!(" {}", self.references(foreign)));
        let sql =
            format!("ALTER TABLE {} ADD COLUMN {declaration}{}", self.name(), references.unwrap_or_default());
        SchemaStep::new(Stage::Tables, sql)
            .making(Made::Column { table: self.table.name.clone(), name: column.name.clone() })
    }

    /// The rows that are there take `now`, the same in every table, so that a log agrees with its rows. Later ones
    /// take the column's default, where that can be changed.
    pub fn add_stamp(&self, position: usize, now: DateTime<Utc>) -> Vec<SchemaStep> {
        let (dialect, column) = (self.dialect, &self.table.columns[position]);
        let now =
            if column.kind == Kind::Instant { Value::Instant(now) } else { Value::DateTime(now.naive_utc()) };
        let add = self
            .add_declared(position, self.declared_with(position, Some(dialect.literal(column.kind, now))));
        let default = dialect.now(column.kind);
        let later =
            dialect.set_default(&self.table.name, &column.name, &default, &self.declaration(position));
        [add].into_iter().chain(later.map(|sql| SchemaStep::new(Stage::Tables, sql))).collect()
    }

    /// The foreign key that comes with a new column, where it could not be added afterwards.
    pub fn inline_foreign_key(&self, position: usize) -> Option<&ForeignKey> {
        let plain = self.table.columns[position].default.is_none();
        let own = self.table.foreign_keys.iter().find(|foreign| plain && foreign.columns == [position]);
        own.filter(|foreign| self.add_foreign_key(foreign).is_none())
    }

    /// `None` where the foreign key must come with its table or its column.
    pub fn add_foreign_key(&self, foreign: &ForeignKey) -> Option<SchemaStep> {
        let sql = self.dialect.add_foreign_key(&self.table.name, &self.constraint(foreign))?;
        let made = Made::ForeignKey { table: self.table.name.clone(), name: foreign.name.clone() };
        Some(SchemaStep::new(Stage::ForeignKeys, sql).making(made))
    }

    /// A condition on the rows that refer to missing ones.
    pub fn orphans(&self, foreign: &ForeignKey) -> String {
        let quote = |name: &String| self.dialect.quote(name);
        let own = |&column: &usize| {
            format!("{}.{}", quote(&self.table.name.table), quote(&self.table.columns[column].name))
        };
        let present: String =
            foreign.columns.iter().map(|column| format!("{} IS NOT NULL AND ", own(column))).collect();
        let pairs = foreign.target_columns.iter().zip(&foreign.columns);
        let same: Vec<String> =
            pairs.map(|(theirs, ours)| format!("sixfold_target.{} = {}", quote(theirs), own(ours))).collect();
        let target = self.dialect.quote_table(&foreign.target);
        format!("{present}NOT EXISTS (SELECT 1 FROM {target} sixfold_target WHERE {})", same.join(" AND "))
    }

    pub fn constraint(&self, foreign: &ForeignKey) -> String {
        let (name, columns) =
            (self.dialect.quote(&foreign.name), self.dialect.quote_columns(&self.table, &foreign.columns));
        format!("CONSTRAINT {name} FOREIGN KEY ({columns}) {}", self.references(foreign))
    }

    fn references(&self, foreign: &ForeignKey) -> String {
        let columns: Vec<String> =
            foreign.target_columns.iter().map(|name| self.dialect.quote(name)).collect();
        // MySQL checks row by row whichever is asked for, so the others are told to as well.
        let [on_delete, on_update] = [foreign.on_delete, foreign.on_update].map(|action| match action {
            Referential::Refuse => "RESTRICT",
            Referential::Cascade => "CASCADE",
            Referential::SetNull => "SET NULL",
        });
        let target = self.dialect.quote_table(&foreign.target);
        format!("REFERENCES {target} ({}) ON DELETE {on_delete} ON UPDATE {on_update}", columns.join(", "))
    }
}

//! The statements that make a table. SeaQuery's DDL has no collations, prefixes or null order, so they are text.

use chrono::{SubsecRound, Utc};

use super::compare::Comparison;
use super::inspect::LiveTable;
use crate::contract::Value;
use crate::table::{ColumnDefault, ForeignKey, Index, Kind, Name, Referential};

impl Comparison<'_> {
    fn name(&self) -> String {
        self.dialect.quote_table(&self.table.name)
    }

    pub(super) fn declaration(&self, position: usize) -> String {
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

    /// `extra` declares columns that the entity lacks.
    fn create_table_as(&self, name: &Name, extra: impl Iterator<Item = String>) -> String {
        let (dialect, table) = (self.dialect, self.table);
        let mut lines: Vec<String> =
            (0..table.columns.len()).map(|position| self.declaration(position)).chain(extra).collect();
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
                .filter(|_| !dialect.adds_foreign_keys())
                .map(|foreign| self.constraint(foreign)),
        );
        format!(
            "CREATE TABLE {} (\n    {}\n){}",
            dialect.quote_table(name),
            lines.join(",\n    "),
            dialect.table_options()
        )
    }

    pub(super) fn create_table(&self) -> String {
        self.create_table_as(&self.table.name, std::iter::empty())
    }

    pub(super) fn create_index(&self, index: &Index) -> String {
        let (unique, name) = (if index.unique { "UNIQUE " } else { "" }, self.dialect.quote(&index.name));
        format!(
            "CREATE {unique}INDEX {name} ON {} ({})",
            self.name(),
            self.dialect.index_parts(self.table, index)
        )
    }

    /// The rows that are there take the column's default, or failing that some value of its kind.
    pub(super) fn add_column(&self, position: usize) -> String {
        let (dialect, column) = (self.dialect, &self.table.columns[position]);
        let now = Utc::now().trunc_subsecs(6);
        let filler = match column.default {
            // SQLite adds a column only with a constant default.
            Some(ColumnDefault::Now) if dialect.adds_foreign_keys() => None,
            Some(ColumnDefault::Now) if column.kind == Kind::Instant => Some(Value::Instant(now)),
            Some(ColumnDefault::Now) => Some(Value::DateTime(now.naive_utc())),
            None if !column.nullable => Some(column.kind.zero()),
            _ => None,
        };
        let declaration = match filler {
            Some(value) => self.declared_with(position, Some(dialect.literal(column.kind, value))),
            None => self.declaration(position),
        };
        let references =
            self.inline_foreign_key(position).map(|foreign| format!(" {}", self.references(foreign)));
        format!("ALTER TABLE {} ADD COLUMN {declaration}{}", self.name(), references.unwrap_or_default())
    }

    /// The foreign key that comes with a new column, where it could not be added afterwards.
    pub(super) fn inline_foreign_key(&self, position: usize) -> Option<&ForeignKey> {
        let plain = !self.dialect.adds_foreign_keys() && self.table.columns[position].default.is_none();
        self.table.foreign_keys.iter().find(|foreign| plain && foreign.columns == [position])
    }

    pub(super) fn add_foreign_key(&self, foreign: &ForeignKey) -> String {
        format!("ALTER TABLE {} ADD {}", self.name(), self.constraint(foreign))
    }

    fn constraint(&self, foreign: &ForeignKey) -> String {
        let (name, columns) =
            (self.dialect.quote(&foreign.name), self.dialect.quote_columns(self.table, &foreign.columns));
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

    /// A script that copies the table into a new one, for the changes that SQLite cannot make in place.
    pub(super) fn rebuild(&self, live: &LiveTable) -> String {
        let (dialect, name, spare) = (self.dialect, self.name(), self.table.name.extended("rebuilt"));
        let extra =
            self.unmapped(live).map(|column| format!("{} {}", dialect.quote(&column.name), column.sql_type));
        let create = self.create_table_as(&spare, extra);
        let columns =
            live.columns.iter().map(|column| dialect.quote(&column.name)).collect::<Vec<_>>().join(", ");
        let indexes: String =
            self.table.indexes.iter().map(|index| self.create_index(index) + ";\n").collect();
        let spare = dialect.quote_table(&spare);
        format!(
            "-- Indexes, constraints and triggers that the entity does not declare must be made again afterwards.\n\
             PRAGMA foreign_keys = OFF;\nBEGIN IMMEDIATE;\n{create};\n\
             INSERT INTO {spare} ({columns}) SELECT {columns} FROM {name};\n\
             DROP TABLE {name};\nALTER TABLE {spare} RENAME TO {name};\n{indexes}COMMIT;\nPRAGMA foreign_keys = ON;"
        )
    }
}

use super::Quoting;
use crate::dialect::LiveTable;
use crate::table::{Definition, Index, Name};

/// One database's way to make and drop tables, indexes and foreign keys.
pub trait DdlSyntax: Quoting {
    /// Statements to run before the table or one of its columns is made. They are safe to repeat.
    fn prerequisites(&self, _table: &Definition) -> Vec<String> {
        Vec::new()
    }

    /// The table with its columns as they must be declared, for a row to stay within the database's limits.
    fn fitted(&self, table: &Definition) -> Definition {
        table.clone()
    }

    fn primary_key(&self, table: &Definition) -> String {
        format!("PRIMARY KEY ({})", self.quote_columns(table, &table.key))
    }

    fn table_options(&self) -> &'static str {
        ""
    }

    fn rename_column(&self, live: &LiveTable, from: &str, to: &str) -> String {
        format!(
            "ALTER TABLE {} RENAME COLUMN {} TO {}",
            self.quote_table(&live.name),
            self.quote(from),
            self.quote(to)
        )
    }

    /// Gives a column another default, which its `declaration` has too. `None` where that takes a rebuild.
    fn set_default(
        &self,
        _table: &Name,
        _column: &str,
        _default: &str,
        _declaration: &str,
    ) -> Option<String> {
        None
    }

    /// What goes in the parentheses of `CREATE INDEX`.
    fn index_parts(&self, table: &Definition, index: &Index) -> String;

    /// Statements that give an index another name. `create` makes it under the new one.
    fn rename_index(&self, table: &Name, from: &str, to: &str, create: String) -> Vec<String>;

    fn drop_index(&self, table: &Name, index: &str) -> String {
        format!("DROP INDEX {}", self.quote_table(&Name { table: index.to_owned(), ..table.clone() }))
    }

    /// `None` where a foreign key comes only with its table or its column.
    fn add_foreign_key(&self, table: &Name, constraint: &str) -> Option<String> {
        Some(format!("ALTER TABLE {} ADD {constraint}", self.quote_table(table)))
    }

    /// `None` where a foreign key goes only with its table or its column.
    fn drop_foreign_key(&self, table: &Name, name: &str) -> Option<String> {
        Some(format!("ALTER TABLE {} DROP CONSTRAINT {}", self.quote_table(table), self.quote(name)))
    }

    /// Statements that drop tables which may refer to one another.
    fn drop_tables(&self, tables: &[&Name]) -> Vec<String> {
        let names: Vec<String> = tables.iter().map(|name| self.quote_table(name)).collect();
        vec![format!("DROP TABLE {}", names.join(", "))]
    }

    /// Statements that change tables, as one script that is all or nothing where the database can do that.
    fn atomic_script(&self, statements: &[String]) -> String {
        statements.join(";\n")
    }

    /// What takes back such a script after it has failed, where the failure does not.
    fn roll_back_script(&self) -> Option<&'static str> {
        None
    }
}

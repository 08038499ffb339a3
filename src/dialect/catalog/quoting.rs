use crate::table::{Definition, Name};

/// One database's way to write names.
pub trait Quoting {
    fn quote(&self, identifier: &str) -> String {
        format!("\"{}\"", identifier.replace('"', "\"\""))
    }

    /// Whether a quoted column name matches in any case.
    fn ignores_case_of_names(&self) -> bool {
        true
    }

    /// The schema that a table is put in. A database without schemas passes over its `schema_name`.
    fn schema_of<'a>(&self, _table: &'a Name) -> Option<&'a str> {
        None
    }

    fn quote_table(&self, name: &Name) -> String {
        match self.schema_of(name) {
            Some(schema) => format!("{}.{}", self.quote(schema), self.quote(&name.table)),
            None => self.quote(&name.table),
        }
    }

    fn quote_columns(&self, table: &Definition, columns: &[usize]) -> String {
        columns.iter().map(|&column| self.quote(&table.columns[column].name)).collect::<Vec<_>>().join(", ")
    }
}

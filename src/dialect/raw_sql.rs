//! What must be known of the application's own SQL before the database sees it.

use super::driver::Statement;

pub trait RawSql {
    /// Whether a text is one statement, where the driver does not refuse several by itself.
    fn is_one_statement(&self, _sql: &str) -> bool {
        true
    }

    /// A query for the table and the name of each column that holds numbers as text.
    fn list_text_numbers(&self) -> Option<Statement> {
        None
    }

    /// Whether the application's statement would treat such a column as a number.
    fn computes_with(&self, _sql: &str, _table: &str, _column: &str) -> bool {
        false
    }
}

use crate::dialect::{LiveForeignKey, LiveTable, Statement};
use crate::table::{Definition, Name};

/// One database's way to tell what it has.
pub trait Introspection {
    /// A row for each column: its name, type, enum or domain, collation and default; `computed`, `updated`
    /// or `identity` if the database writes it; and as `1` or `0`, whether it is nullable, is filled in
    /// when left out, and generates keys.
    fn list_columns(&self, table: &Name) -> Statement;

    /// One row: as `1` or `0`, the three flags of a [`LiveTable`]; its definition, if that comes
    /// cheaply; and its key's names, a line each.
    fn describe_table(&self, table: &Name) -> Statement;

    /// Fills in what only the table's definition tells.
    fn complete(&self, _live: &mut LiveTable) {}

    /// A query whose second column is the table's `CREATE TABLE`, where that takes a query of its own.
    fn show_definition(&self, _table: &Name) -> Option<Statement> {
        None
    }

    /// A query for [`LiveTable::dependents`].
    fn list_dependents(&self, _table: &Name) -> Option<Statement> {
        None
    }

    /// A row for each column of each index that is unique or covers all rows, in order: the index's name, the
    /// column's, and `primary`, `unique`, `partial` or `plain`.
    fn list_indexes(&self, table: &Name) -> Statement;

    /// A row for each column of each foreign key, in order: the key's name, the column's, the target
    /// table's, and what a deletion does, in the words of SQL.
    fn list_foreign_keys(&self, table: &Name) -> Statement;

    /// Where an error does not say which foreign key was broken, a row for each column of each, in order: the key's
    /// name, the column's, the target table's, and the target column's.
    fn list_references(&self, _table: &Name) -> Option<Statement> {
        None
    }

    /// What a write is subject to, besides the primary and foreign keys. A row has a kind, a column's name and an index's:
    /// `unique` for each column of a unique key, with no name if that is unknown; `check` for anything else that
    /// may refuse a row; and `trigger` if a deletion may cascade to a table that has one.
    fn list_constraints(&self, table: &Name) -> Statement;

    /// The foreign keys that the database is known to enforce, whether or not their targets look unique.
    fn enforced_foreign_keys<'a>(&self, live: &'a LiveTable) -> &'a [LiveForeignKey] {
        &live.foreign_keys
    }

    /// A row for each [`Referrer`](crate::dialect::Referrer).
    fn list_referrers(&self, table: &Name) -> Statement;

    /// A query that gives a row unless the table's [`prerequisites`](super::DdlSyntax::prerequisites) exist.
    fn unmet_prerequisites(&self, _table: &Definition) -> Option<Statement> {
        None
    }

    /// A query for the name of the database's text encoding, if that is not UTF-8.
    fn other_encoding(&self) -> Option<&'static str> {
        None
    }

    /// A query that gives a row if the table cannot roll back.
    fn lacks_transactions(&self, _table: &Name) -> Option<Statement> {
        None
    }

    /// A query that gives a row if the role may not use a table so. `None` where it would not see the table.
    fn denies(&self, _access: Access, _table: &Name) -> Option<Statement> {
        None
    }
}

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    /// To add rows, and first to make the table if it is not there.
    Write,
}

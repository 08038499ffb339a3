use sea_orm::{QueryResult, Value as Sea};

use super::{Capacity, Dialect, LiveColumn, LiveForeignKey, LiveTable, Statement};
use crate::contract::Value;
use crate::table::{Column, Definition, Index, Kind, Name};

/// One database's way to define tables, and to tell what it has.
pub trait Catalog {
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

    /// Statements to run before the table or one of its columns is made. They are safe to repeat.
    fn prerequisites(&self, _table: &Definition) -> Vec<String> {
        Vec::new()
    }

    /// The column's SQL type, with its collation.
    fn column_type(&self, column: &Column) -> String;

    /// What follows the type of a key that the database generates.
    fn generation(&self, column: &Column) -> String;

    fn primary_key(&self, table: &Definition) -> String {
        format!("PRIMARY KEY ({})", self.quote_columns(table, &table.key))
    }

    fn table_options(&self) -> &'static str {
        ""
    }

    /// A default that the entity declares, as SQL. DDL takes no parameters.
    fn literal(&self, kind: Kind, value: Value) -> String;

    /// The present time as a column's default.
    fn now(&self, kind: Kind) -> String;

    /// What goes in the parentheses of `CREATE INDEX`.
    fn index_parts(&self, table: &Definition, index: &Index) -> String;

    /// Whether an index can be made on the whole of a column that exists.
    fn can_index(&self, _live: &LiveColumn) -> bool {
        true
    }

    /// The table with its columns as they must be declared, for a row to stay within the database's limits.
    fn fitted(&self, table: &Definition) -> Definition {
        table.clone()
    }

    /// Statements that give an index another name. `create` makes it under the new one.
    fn rename_index(&self, table: &Name, from: &str, to: &str, create: String) -> Vec<String>;

    fn drop_index(&self, table: &Name, index: &str) -> String {
        format!("DROP INDEX {}", self.quote_table(&Name { table: index.to_owned(), ..table.clone() }))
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

    /// `None` where a foreign key comes only with its table or its column.
    fn add_foreign_key(&self, table: &Name, constraint: &str) -> Option<String> {
        Some(format!("ALTER TABLE {} ADD {constraint}", self.quote_table(table)))
    }

    /// `None` where a foreign key goes only with its table or its column.
    fn drop_foreign_key(&self, table: &Name, name: &str) -> Option<String> {
        Some(format!("ALTER TABLE {} DROP CONSTRAINT {}", self.quote_table(table), self.quote(name)))
    }

    /// What stands for [`now`](Self::now) in a column that is added to a table.
    fn now_in_added_column(&self, kind: Kind) -> String {
        self.now(kind)
    }

    /// The foreign keys that the database is known to enforce, whether or not their targets look unique.
    fn enforced_foreign_keys<'a>(&self, live: &'a LiveTable) -> &'a [LiveForeignKey] {
        &live.foreign_keys
    }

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

    /// A row for each column of each index that covers all rows, in order: the index's name, the
    /// column's, and `primary`, `unique` or `plain`.
    fn list_indexes(&self, table: &Name) -> Statement;

    /// A row for each column of each foreign key, in order: the key's name, the column's, the target
    /// table's, and what a deletion does, in the words of SQL.
    fn list_foreign_keys(&self, table: &Name) -> Statement;

    /// A row for each [`Referrer`](super::Referrer).
    fn list_referrers(&self, table: &Name) -> Statement;

    /// What an existing column can hold. `wanted` settles it where the column takes several kinds.
    fn capacity(&self, live: &LiveColumn, wanted: &Column) -> Capacity;

    /// Whether a value may be rounded when it is copied from a column of one kind into one of another.
    fn may_round(&self, from: Option<Kind>, to: Kind) -> bool {
        matches!(to, Kind::Float | Kind::Decimal { .. }) && from != Some(to)
    }

    /// A query that gives a row unless the table's [`prerequisites`](Self::prerequisites) exist.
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

    /// The function that counts the characters of text.
    fn length_function(&self) -> &'static str {
        "char_length"
    }

    /// A condition on the decimals that have at most so many places.
    fn has_places(&self, column: &str, places: u32) -> String {
        format!("round({column}, {places}) = {column}")
    }

    /// Tests for stored values that the column's type allows and the field does not suit.
    fn probes(&self, _live: &LiveColumn, _kind: Kind) -> Vec<Probe> {
        Vec::new()
    }

    /// Whether two columns of this kind differ, NULLs included.
    fn differ(&self, kind: Kind, one: &str, other: &str) -> String;

    /// Whether it holds values of this kind as text, which SQL of the application's would take for numbers.
    fn holds_as_text(&self, _kind: Kind) -> bool {
        false
    }

    fn schema_lock(&self, name: &str) -> SchemaLock;

    /// What lets a transaction that holds such a lock lie idle for so long, whatever the server's own limits.
    fn allow_idling(&self, _seconds: u64) -> Option<String> {
        None
    }

    /// A query that gives a row if the role may not use a table so. `None` where it would not see the table.
    fn denies(&self, _access: Access, _table: &Name) -> Option<Statement> {
        None
    }

    /// What makes a transaction that has just begun refuse writes. `None` if no `SELECT` can write.
    fn read_only(&self) -> Option<&'static str>;

    /// A query for a `SELECT`'s [`headings`](Self::headings). This one gives a row of NULLs in its columns.
    fn outline(&self, select: &str) -> String {
        format!("SELECT q.* FROM (SELECT 1) one LEFT JOIN (\n{select}\n) q ON 1 = 0")
    }

    fn headings(&self, outline: &[QueryResult]) -> Vec<Heading>;
}

/// A column of a result.
pub struct Heading {
    pub name: String,
    pub sql_type: String,
    /// The kinds to try in turn. Types that some database cannot tell apart have one kind: an
    /// instant is a date and time in UTC, and JSON is text.
    pub kinds: Vec<Kind>,
}

/// Stored values that a field cannot use as they are.
pub struct Probe {
    /// A condition on a row.
    pub test: String,
    pub problem: &'static str,
    pub harm: Harm,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Harm {
    Unreadable,
    /// They read correctly, and writing them again in our spelling makes them compare correctly.
    Misspelled,
    /// They read correctly, and could be made to compare correctly only by changing them.
    Incomparable,
}

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    /// To add rows, and first to make the table if it is not there.
    Write,
}

/// A lock that one process at a time can hold on a database.
pub enum SchemaLock {
    /// A query that gives 1 if it took the lock, which is held until the connection ends.
    Query(Statement),
    /// A query that gives the path of a file to lock, or nothing if no other process can see the database.
    File(Statement),
}

pub(super) fn lookup(sql: &str, parameters: impl IntoIterator<Item = String>) -> Statement {
    Statement::read(sql, parameters.into_iter().map(Sea::from).collect())
}

/// A SQL type's name without its parentheses, and the numbers in them.
pub(super) fn split_type(sql_type: &str) -> (String, Vec<u32>) {
    let Some((name, (sizes, rest))) =
        sql_type.split_once('(').and_then(|(a, b)| Some((a, b.rsplit_once(')')?)))
    else {
        return (sql_type.to_owned(), Vec::new());
    };
    (format!("{name}{rest}"), sizes.split(',').filter_map(|size| size.trim().parse().ok()).collect())
}

/// The rows of a catalog query, in which NULL is empty text.
pub fn texts<const N: usize>(dialect: &(impl Dialect + ?Sized), rows: &[QueryResult]) -> Vec<[String; N]> {
    let text =
        |row, index| dialect.decode(row, index, Kind::TEXT).and_then(Value::into_text).unwrap_or_default();
    rows.iter().map(|row| std::array::from_fn(|index| text(row, index))).collect()
}

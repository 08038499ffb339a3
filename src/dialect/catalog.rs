use sea_orm::{QueryResult, Value as Sea};

use super::{Dialect, Statement};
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

    fn quote_table(&self, name: &Name) -> String {
        self.quote(&name.table)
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

    /// A script that makes this change to an existing table. `None` if the table must be rebuilt for it.
    fn alter(&self, table: &Definition, alteration: Alteration<'_>) -> Option<String>;

    /// Whether a foreign key can be added to a table. If not, the table is made with it.
    fn adds_foreign_keys(&self) -> bool {
        true
    }

    /// A row for each column: its name, type, collation, and as text `1` or `0` for whether it is
    /// nullable, is filled in when left out, is a generated key, and belongs to a view.
    fn list_columns(&self, table: &Name) -> Statement;

    /// A row for each column of each index that covers all rows, in order: the index's name, the
    /// column's, and `primary`, `unique` or `plain`.
    fn list_indexes(&self, table: &Name) -> Statement;

    /// A row for each column of each foreign key, in order: the key's name, the column's, and the target table's.
    fn list_foreign_keys(&self, table: &Name) -> Statement;

    /// What an existing column can hold. `wanted` settles it where the column takes several kinds.
    fn capacity(&self, live: &LiveColumn, wanted: &Column) -> Capacity;

    /// Checks that the lists above cannot answer.
    fn probes(&self, _table: &Definition) -> Vec<Probe> {
        Vec::new()
    }

    fn schema_lock(&self, name: &str) -> SchemaLock;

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

/// A column as the database has it.
#[derive(Clone, Debug)]
pub struct LiveColumn {
    pub name: String,
    /// In lower case.
    pub sql_type: String,
    pub collation: String,
    pub nullable: bool,
    pub defaulted: bool,
    pub generated: bool,
}

/// What an existing column can hold.
pub struct Capacity {
    /// `None` if it is no kind that we know.
    pub kind: Option<Kind>,
    /// A way in which it treats such values unlike the other databases.
    pub caveat: Option<&'static str>,
}

/// A change to a table that may lose or rewrite data, so that we only ever print it.
pub enum Alteration<'a> {
    /// Makes a column as the definition has it.
    Column { position: usize, declaration: &'a str },
    /// Lets a column that the entity lacks be NULL.
    Optional(&'a LiveColumn),
    /// Makes the key as the definition has it, in place of the one so named.
    Key { replacing: Option<&'a str> },
}

/// A query that gives a row when there is a problem.
pub struct Probe {
    pub column: Option<usize>,
    pub query: Statement,
    pub problem: &'static str,
    /// `None` if the table must be rebuilt.
    pub mend: Option<String>,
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

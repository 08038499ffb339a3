use crate::contract::Value;
use crate::dialect::{Capacity, LiveColumn};
use crate::table::{Column, Index, Kind};

/// One database's types: how a column is declared, and what an existing one can hold.
pub trait ColumnTypes {
    /// The column's SQL type, with its collation.
    fn column_type(&self, column: &Column) -> String;

    /// What follows the type of a key that the database generates.
    fn generation(&self, column: &Column) -> String;

    /// A default that the entity declares, as SQL. DDL takes no parameters.
    fn literal(&self, kind: Kind, value: Value) -> String;

    /// The present time as a column's default.
    fn now(&self, kind: Kind) -> String;

    /// What stands for [`now`](Self::now) in a column that is added to a table.
    fn now_in_added_column(&self, kind: Kind) -> String {
        self.now(kind)
    }

    /// What an existing column can hold. `wanted` settles it where the column takes several kinds.
    fn capacity(&self, live: &LiveColumn, wanted: &Column) -> Capacity;

    /// Whether this index can be made on the whole of a column that exists.
    fn can_index(&self, _live: &LiveColumn, _index: &Index) -> bool {
        true
    }

    /// Whether a value may be rounded when it is copied from a column of one kind into one of another.
    fn may_round(&self, from: Option<Kind>, to: Kind) -> bool {
        matches!(to, Kind::Float | Kind::Decimal { .. }) && from != Some(to)
    }

    /// Whether it holds values of this kind as text, which SQL of the application's would take for numbers.
    fn holds_as_text(&self, _kind: Kind) -> bool {
        false
    }
}

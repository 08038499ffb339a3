//! What the derive says of an entity, and the rules that follow from that alone.
//!
//! Services do not need this module. It is for implementations of the six traits over other
//! storage, which can use a [`Table`] to check values, evaluate filters and make cursors just as
//! [`Repo`](crate::Repo) does.

mod check;
mod columns;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod convert;
mod definition;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod describe;
pub(crate) mod feed;
mod field;
mod filter;
pub(crate) mod history;
mod kind;
pub(crate) mod lease;
mod notation;
mod order;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod parse;
pub(crate) mod record;

pub(crate) use check::{Outgrows, SMALL_BYTES};
pub(crate) use definition::{
    Column, ColumnDefault, Definition, ForeignKey, Index, IndexPart, Name, Referential,
};
pub use field::{Field, Numeric};
pub(crate) use filter::Clause;
pub use filter::Selection;
pub use kind::Kind;
pub use order::Order;
pub use record::{Record, category};

use crate::contract::{Error, ErrorKind, Result, Row, Value};

/// The category that owns an entity's writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Category {
    /// `filtered_query` alone.
    ReadOnly,
    /// `singleton`.
    Singleton,
    /// `id_keyed`.
    IdKeyed,
    /// `stateful`.
    Stateful,
    /// `append_only`.
    AppendOnly,
    /// `mvcc`.
    Mvcc,
}

/// An entity, described at run time. Fields are numbered in declaration order, as in a [`Row`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Table {
    /// The name in `#[repository(name = ..)]`.
    pub entity: &'static str,
    /// The category that owns its writes.
    pub category: Category,
    /// Whether it answers filters.
    pub filtered: bool,
    /// Whether its changes are recorded in a feed.
    pub feed: bool,
    /// Whether its rows can be claimed with a lease.
    pub leases: bool,
    /// Its stored fields.
    pub fields: Vec<FieldInfo>,
    /// The `#[repository(state)]` field.
    pub state: Option<usize>,
    /// The `#[repository(time)]` field.
    pub time: Option<usize>,
    /// The `#[repository(version)]` field.
    pub version: Option<usize>,
    /// The declared moves between states, as `(from, to)`. `None` allows every move.
    pub transitions: Option<Vec<(Value, Value)>>,
    pub(crate) definition: Definition,
    /// Why the entity cannot be stored, if it cannot. Set-up and every call then fail with this.
    flaw: Option<Error>,
}

/// One stored field of an entity.
#[derive(Debug)]
#[non_exhaustive]
pub struct FieldInfo {
    /// Its name in Rust.
    pub name: &'static str,
    /// What it holds.
    pub kind: Kind,
    /// Whether it is an `Option`.
    pub optional: bool,
    /// Whether filters may test it.
    pub filter: bool,
    /// Whether filters may sort by it.
    pub sort: bool,
    /// Whether updates may set it.
    pub update: bool,
    /// Whether it is part of a foreign key.
    pub refers: bool,
    /// For an enum, every variant.
    pub variants: Vec<Value>,
    example: fn() -> Value,
    /// What a value is after a trip through the field's type.
    pub(crate) convert: fn(Value) -> Option<Value>,
    /// Whether its type is the program's own, and so may refuse values of its kind.
    custom: bool,
    /// Whether `convert` includes a `normalize` function, which writes must apply.
    normalized: bool,
}

impl FieldInfo {
    /// The `Default` of the field's type, without any `Option`. NULL if it has none.
    pub fn example(&self) -> Value {
        (self.example)()
    }

    /// Whether the field's Rust type has a value for this: a variant, say, or text that is not blank.
    pub fn admits(&self, value: &Value) -> bool {
        (self.convert)(value.clone()).is_some()
    }
}

impl Table {
    /// The table's name in the database.
    pub fn name(&self) -> &str {
        &self.definition.name.table
    }

    /// The fields of the primary key.
    pub fn key(&self) -> &[usize] {
        &self.definition.key
    }

    /// The key of a row.
    pub fn key_of(&self, row: &[Value]) -> Row {
        self.definition.key_of(row)
    }

    /// Whether a key of 0 is replaced by a new one when the row is inserted.
    pub fn generates_keys(&self) -> bool {
        self.definition.generated
    }

    /// For a singleton, the one key that it may have.
    pub fn only_key(&self) -> Option<Row> {
        self.definition.only_key()
    }

    /// The name of the primary key's constraint, as a `Duplicate` error gives it.
    pub fn key_constraint(&self) -> String {
        self.definition.key_constraint()
    }

    /// Each unique constraint besides the key: its name and its fields.
    pub fn unique_keys(&self) -> impl Iterator<Item = (&str, Vec<usize>)> {
        self.definition.unique_indexes().map(|index| (index.name.as_str(), index.columns().collect()))
    }

    /// The number of the field with this Rust name.
    pub fn position(&self, field: &str) -> Option<usize> {
        self.fields.iter().position(|info| info.name == field)
    }

    /// Checks that the entity can be stored at all.
    ///
    /// # Errors
    /// `Schema`, naming the field that no database, or not every one, could hold.
    pub fn check(&self) -> Result<()> {
        self.flaw.clone().map_or(Ok(()), Err)
    }

    /// The state field, if only transitions may change it.
    pub(crate) fn guarded_state(&self) -> Option<usize> {
        self.state.filter(|_| self.transitions.is_some())
    }

    /// The error for a stored value that the field's type has no value for.
    pub(crate) fn unreadable(&self, field: usize) -> Error {
        let message = "the stored value does not fit the field's type; `Store::verify` may say why";
        Error::new(ErrorKind::Schema, message).with_field(self.fields[field].name)
    }

    /// Every table that the entity needs in the database.
    pub(crate) fn definitions(&self) -> Vec<Definition> {
        let mut all = vec![self.definition.clone()];
        if self.category == Category::Mvcc {
            all.extend([history::heads(&self.definition), history::log(&self.definition)]);
        }
        if self.feed {
            all.extend([feed::changes(self), feed::marks(self)]);
        }
        all.extend(self.leases.then(|| lease::leases(&self.definition)));
        all
    }
}

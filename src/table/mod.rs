//! What the derive says of an entity, and the rules that follow from that alone.
//!
//! Services do not need this module. It is for implementations of the six traits over other
//! storage, which can use a [`Table`] to check values, evaluate filters and make cursors just as
//! [`Repo`](crate::Repo) does.

mod columns;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod convert;
pub(crate) mod criteria;
mod definition;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod describe;
pub(crate) mod feed;
mod field;
mod filter;
pub(crate) mod filter_ext;
pub(crate) mod history;
mod index;
mod kind;
pub(crate) mod lease;
pub(crate) mod lookup;
pub(crate) mod matchers;
pub(crate) mod notation;
mod order;
#[allow(missing_docs, reason = "public only through the hidden module")]
pub(crate) mod parse;
pub(crate) mod record;
mod size;
mod stamp;
mod update;

use std::panic::RefUnwindSafe;

use chrono::{DateTime, Utc};

pub(crate) use criteria::{Comparison, Condition, Criteria, Filter, Subquery, Test};
pub(crate) use definition::{Column, ColumnDefault, Definition, ForeignKey, Managed, Name, Referential};
pub use field::{Field, Numeric};
pub use filter::Selection;
pub(crate) use filter::{Clause, SemiJoin};
pub(crate) use index::{Index, IndexCondition, IndexPart};
pub use kind::Kind;
pub use order::Order;
pub(crate) use order::Paging;
pub use record::{Record, category};
pub(crate) use size::{Outgrows, SMALL_BYTES};
pub use stamp::Timestamp;
pub use update::Assignments;

use crate::contract::{Error, ErrorKind, Result, Row, Value, limits};
use crate::mvcc::Terms;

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
    /// The states that a new row may be in. With none, it may be in any.
    pub initial_states: Vec<Value>,
    /// The `#[repository(created)]` field.
    pub created: Option<usize>,
    /// The `#[repository(updated)]` field.
    pub updated: Option<usize>,
    /// The fields in its `except(..)`.
    pub updated_except: Vec<usize>,
    /// The `#[repository(deleted)]` field.
    pub deleted: Option<usize>,
    /// The `#[repository(tenant)]` field.
    pub tenant: Option<usize>,
    pub(crate) definition: Definition,
    /// Why the entity cannot be stored, if it cannot. Set-up and every call then fail with this.
    flaw: Option<Error>,
}

/// It never changes. Filters refer to it, and may be kept across a panic.
impl RefUnwindSafe for Table {}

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
    /// Whether updates may add to it.
    pub counter: bool,
    /// Whether it is part of a foreign key.
    pub refers: bool,
    /// For an enum, every variant.
    pub variants: Vec<Value>,
    example: fn() -> Value,
    /// What a value is after a trip through the field's type.
    pub(crate) convert: fn(Value) -> Option<Value>,
    pub(crate) accepts: Accepts,
    /// Whether `convert` includes a `normalize` function, which writes must apply.
    normalized: bool,
}

/// Which stored values a field's type can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Accepts {
    /// All of its kind.
    Kind,
    Variants,
    NotBlank,
    /// The type is the program's own, and only its code can tell.
    Unknown,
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

    /// Each unique constraint besides the key: its name and its fields. One may apply to only some rows, as
    /// [`is_under`](Self::is_under) tells.
    pub fn unique_keys(&self) -> impl Iterator<Item = (&str, Vec<usize>)> {
        self.definition.unique_indexes().map(|index| (index.name.as_str(), index.columns().collect()))
    }

    /// Whether a unique constraint applies to a row: not if that is deleted, or outside the states of a `while_in`.
    pub fn is_under(&self, constraint: &str, row: &[Value]) -> bool {
        let is_it = |index: &&Index| index.name == constraint;
        self.definition.unique_indexes().find(is_it).is_some_and(|index| index.condition.holds(row))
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

    /// A row as it would be stored.
    ///
    /// # Errors
    /// `Invalid`, naming the field or the limit.
    pub fn check_row(&self, mut row: Row) -> Result<Row> {
        if row.len() != self.fields.len() {
            return Err(Error::invalid("the row must have one value for each field"));
        }
        for (position, value) in row.iter_mut().enumerate() {
            self.check_value(position, value)?;
        }
        if self.only_key().is_some_and(|only| only != self.key_of(&row)) {
            let message = "a singleton's key must be the default of its type, such as 0";
            return Err(Error::invalid(message).with_field(self.fields[self.key()[0]].name));
        }
        size::check_sizes(self, row.iter().enumerate())?;
        Ok(row)
    }

    /// A key as it is compared. One too long to have been stored is allowed, and finds nothing.
    ///
    /// # Errors
    /// `Invalid`, naming the field.
    pub fn check_key(&self, mut key: Row) -> Result<Row> {
        if key.len() != self.key().len() {
            return Err(Error::invalid("the key must have one value for each of its fields"));
        }
        for (&position, value) in self.key().iter().zip(&mut key) {
            self.check_operand(position, value)?;
        }
        size::check_bytes(key.iter().map(Value::size).sum(), "a key")?;
        Ok(key)
    }

    /// Checks that the state machine allows a move.
    ///
    /// # Errors
    /// `IllegalTransition`.
    pub fn check_transition(&self, from: &Value, to: &Value) -> Result<()> {
        let declared = |moves: &Vec<(Value, Value)>| moves.iter().any(|(a, b)| a == from && b == to);
        if from == to || self.transitions.as_ref().is_none_or(declared) {
            return Ok(());
        }
        // These are variants named in the program, not stored values.
        let [from, to] = [from, to].map(notation::write);
        let message = format!("no transition from {from} to {to} is declared with `#[state(to(..))]`");
        Err(Error::new(ErrorKind::IllegalTransition, message))
    }

    /// Checks that a new row is in a state that it may begin in.
    ///
    /// # Errors
    /// `IllegalTransition`.
    pub fn check_initial(&self, row: &[Value]) -> Result<()> {
        let Some(state) = self.state.filter(|_| !self.is_initial(row)) else { return Ok(()) };
        let message = format!(
            "a new row must be in one of the initial states, {}; an import goes through `Store::for_import`",
            notation::write_all(&self.initial_states)
        );
        Err(Error::new(ErrorKind::IllegalTransition, message).with_field(self.fields[state].name))
    }

    pub(crate) fn is_initial(&self, row: &[Value]) -> bool {
        let state = self.state.and_then(|state| row.get(state));
        self.initial_states.is_empty() || state.is_some_and(|state| self.initial_states.contains(state))
    }

    /// Whether a stored row has no deletion stamp.
    pub(crate) fn is_live(&self, row: &[Value]) -> bool {
        self.deleted.is_none_or(|column| row[column].is_null())
    }

    /// A tenant as it is stored and compared.
    ///
    /// # Errors
    /// `Invalid` for one that the entity's tenant field could not hold, and if it has no such field.
    pub fn check_tenant(&self, mut tenant: Value) -> Result<Value> {
        let column = self.tenant.ok_or_else(|| Error::invalid("the entity has no tenant"))?;
        self.check_value(column, &mut tenant).map(|()| tenant)
    }

    /// An operation's terms as they would be logged. `reason` is a retraction's.
    ///
    /// # Errors
    /// `Invalid` for a time, an author or a reason that cannot be stored.
    pub fn check_terms(&self, mut terms: Terms, reason: Option<&str>) -> Result<Terms> {
        terms.at = terms.at.map(|at| self.check_instant(at)).transpose()?;
        for text in terms.by.as_deref().into_iter().chain(reason) {
            kind::no_nul(text)?;
            if text.len() > limits::NOTE_BYTES {
                return Err(Error::invalid(format!(
                    "an author or a reason may have {} bytes",
                    limits::NOTE_BYTES
                )));
            }
        }
        Ok(terms)
    }

    /// A time as it is stored and compared.
    ///
    /// # Errors
    /// `Invalid` outside the years 1000 to 9999.
    pub fn check_instant(&self, instant: DateTime<Utc>) -> Result<DateTime<Utc>> {
        let mut value = Value::Instant(instant);
        Kind::Instant.normalize(&mut value)?;
        Ok(value.as_instant().unwrap_or(instant))
    }

    /// Checks the size of a bulk call.
    ///
    /// # Errors
    /// `Invalid` above [`limits::BATCH`].
    pub fn check_batch(&self, size: usize) -> Result<()> {
        if size <= limits::BATCH {
            return Ok(());
        }
        Err(Error::invalid(format!("one call takes at most {} values; split it", limits::BATCH)))
    }

    /// Checks a filter.
    ///
    /// # Errors
    /// `Invalid`, naming the field or the limit. Also for [`among`](crate::matchers::among), since a
    /// [`Selection`] judges each row by itself.
    pub fn select(&self, criteria: &Criteria) -> Result<Selection> {
        let selection = self.select_relational(criteria)?;
        let Some(column) = selection.semi_joins().first().map(|join| join.column) else {
            return Ok(selection);
        };
        let message =
            "this implementation cannot answer `among`, which reads other rows; use a store's repository";
        Err(Error::invalid(message).with_field(self.fields[column].name))
    }

    /// The same for a database, which can answer `among`.
    pub(crate) fn select_relational(&self, criteria: &Criteria) -> Result<Selection> {
        Selection::of(self, criteria)
    }

    /// The events that `purge_before` removes.
    ///
    /// # Errors
    /// `Invalid` for a threshold outside the years 1000 to 9999, or an entity that is not append-only.
    pub fn older_than(&self, threshold: DateTime<Utc>) -> Result<Selection> {
        let time = &self.fields[self.time.ok_or_else(|| Error::invalid("the entity has no event time"))?];
        let naive = time.kind == Kind::DateTime;
        let threshold =
            if naive { Value::DateTime(threshold.naive_utc()) } else { Value::Instant(threshold) };
        self.select(&Criteria::default().and(time.name, Test::Compare(Comparison::Lt, threshold)))
    }

    /// The rows that `purge_deleted` removes.
    pub(crate) fn deleted_before(&self, threshold: DateTime<Utc>) -> Result<Selection> {
        let column = self.deleted.ok_or_else(|| Error::invalid("the entity has no deletion stamp"))?;
        let threshold = self.stamp(column, self.check_instant(threshold)?);
        Ok(Selection::new(Vec::new(), self.key_order()).and(column, Test::Compare(Comparison::Lt, threshold)))
    }

    /// The order of the key, ascending.
    pub fn key_order(&self) -> Order {
        Order::by_key(&self.definition)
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

    /// Checks that a row would be stored under this key.
    pub(crate) fn check_keyed_as(&self, row: &Row, key: Row) -> Result<()> {
        if self.check_key(self.key_of(row))? == self.check_key(key)? && !self.definition.wants_key(row) {
            return Ok(());
        }
        let message = "the value's key must be the one that was asked for, and not one to be generated";
        Err(Error::invalid(message).with_field(self.fields[self.key()[0]].name))
    }

    pub(crate) fn check_value(&self, position: usize, value: &mut Value) -> Result<()> {
        let field = &self.fields[position];
        self.apply_normalize(position, value);
        self.check_operand(position, value)?;
        if value.is_null() && !field.optional {
            return Err(Error::invalid("the field is not optional").with_field(field.name));
        }
        field.kind.check_length(value).map_err(|error| error.with_field(field.name))?;
        if matches!(field.accepts, Accepts::Kind | Accepts::Variants) || field.admits(value) {
            return Ok(());
        }
        // A setter takes `&str` for `NotBlank`, so blank text can get this far.
        let message = match value {
            Value::Text(text) if text.trim().is_empty() => "the text must not be empty or all white space",
            _ => "the field's type would not read this value back",
        };
        Err(Error::invalid(message).with_field(field.name))
    }

    /// Checks that these fields' types can read what a stored row has for them.
    pub(crate) fn check_readable(&self, row: &[Value], fields: &[usize]) -> Result<()> {
        let is_readable = |&position: &usize| {
            let field = &self.fields[position];
            let is_large = matches!(row[position], Value::Text(_) | Value::Bytes(_) | Value::Json(_));
            (is_large && field.accepts == Accepts::Kind) || field.admits(&row[position])
        };
        fields
            .iter()
            .find(|position| !is_readable(position))
            .map_or(Ok(()), |&field| Err(self.unreadable(field)))
    }

    /// Applies the field's own `normalize` function, if it has one.
    fn apply_normalize(&self, position: usize, value: &mut Value) {
        let field = &self.fields[position];
        if field.normalized
            && let Some(normal) = (field.convert)(value.clone())
        {
            *value = normal;
        }
    }

    fn check_operand(&self, position: usize, value: &mut Value) -> Result<()> {
        let field = &self.fields[position];
        field.kind.normalize(value).map_err(|error| error.with_field(field.name))
    }

    /// The columns whose declared lengths could come to more than [`SMALL_BYTES`] between them.
    pub(crate) fn large_columns(&self) -> impl Iterator<Item = usize> {
        size::large_columns(self)
    }

    pub(crate) fn outgrows(&self, set: &[(usize, Value)]) -> Outgrows {
        size::outgrows(self, set)
    }

    /// Checks the row that an update would leave. One that is too large already may still shrink.
    pub(crate) fn check_growth(&self, stored: &[Value], set: &[(usize, Value)]) -> Result<()> {
        size::check_growth(self, stored, set)
    }

    /// The order of a filter that asks for none.
    pub(crate) fn default_order(&self) -> Order {
        Order::completed(self, Vec::new())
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

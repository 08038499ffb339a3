//! How a table that someone else made departs from storing just what it is given.

use chrono::Timelike;

use crate::contract::{Error, ErrorKind, Result, Value};
use crate::dialect::{Capacity, Caveat, Dialect, LiveColumn, LiveTable, Writer};
use crate::engine::sql::Statements;
use crate::table::{Column, Definition, Kind, Table};

/// The default is a table that set-up made.
#[derive(Default)]
pub struct Storage {
    /// In place of the usual ones, for writes.
    pub statements: Option<Statements>,
    /// The columns that no statement may set.
    pub computed: Vec<usize>,
    /// Whether only reading a row shows what a write left in it.
    pub reads_back: bool,
    /// Whether it takes different keys for the same.
    pub inexact_keys: bool,
    /// The columns in which it takes different values for the same.
    inexact: Vec<usize>,
    /// Whether an insert cannot be told what to do about a key that is taken.
    pub lacks_upserts: bool,
    /// Whether a key that it generates may be one that the field cannot read, or none.
    pub doubtful_keys: bool,
    /// Whether the order of inserts counts in a way that the entity does not declare.
    pub minds_order: bool,
    /// Whether a column may refuse a value that its field takes.
    pub is_narrower: bool,
    pub key_names: Vec<String>,
    limits: Vec<(usize, Limit)>,
}

/// What a column would do to a value without a word.
#[derive(Clone, Copy, PartialEq)]
enum Limit {
    /// It rounds to so many places.
    Places(u32),
    /// It drops spaces past so many characters.
    Length(u32),
    /// It keeps so many digits of a second.
    Time(u32),
    SinglePrecision,
    /// It turns a wide decimal into a float, or if negative leaves it as text.
    Float,
    OtherDigits,
}

impl Storage {
    /// `inward` has the columns by which the table refers to its own rows.
    pub fn of(entity: &Statements, live: &LiveTable, inward: &[String]) -> Self {
        let table = &entity.table;
        let dialect = entity.dialect.as_ref();
        let mut storage = Self {
            reads_back: live.intercepts || live.is_view,
            lacks_upserts: live.resolves_conflicts,
            minds_order: minds_order(table, live, inward),
            key_names: live.key_names.clone(),
            ..Self::default()
        };
        for (position, wanted) in table.columns.iter().enumerate() {
            let Some(column) = live.column(&wanted.name) else { continue };
            let capacity = dialect.capacity(column, wanted);
            let is_key = table.key.contains(&position);
            match column.writer {
                Writer::Identity if is_key => storage.lacks_upserts |= table.payload().next().is_none(),
                Writer::Database | Writer::Identity => storage.computed.push(position),
                Writer::OnUpdate => storage.reads_back = true,
                Writer::Statement => {}
            }
            let limit = Limit::of(&capacity, wanted.kind);
            storage.limits.extend(limit.map(|limit| (position, limit)));
            storage.reads_back |= capacity.caveat.is_some_and(Caveat::alters);
            storage.reads_back |= capacity.holds(wanted.kind).is_none() && limit.is_none();
            storage.is_narrower |= capacity.holds(wanted.kind) != Some(true)
                || capacity.caveat.is_some_and(|caveat| caveat != Caveat::Linguistic)
                || (wanted.nullable && !column.nullable);
            storage.inexact_keys |= is_key && capacity.caveat.is_some_and(Caveat::is_inexact);
            storage.inexact.extend(capacity.caveat.is_some_and(Caveat::is_inexact).then_some(position));
            storage.doubtful_keys |= is_key && !generates_within(dialect, live, column, wanted);
        }
        storage.reads_back |= !storage.computed.is_empty();
        if live.resolves_conflicts || !storage.computed.is_empty() {
            storage.statements = Some(entity.for_writing(&storage.computed, live.resolves_conflicts));
        }
        storage
    }

    /// Whether a write must lock its row and be planned, however simple it is.
    pub fn needs_planning(&self) -> bool {
        self.reads_back || self.statements.is_some()
    }

    /// The columns that do not keep every value as it is given.
    pub fn limited_columns(&self) -> impl Iterator<Item = usize> {
        self.limits.iter().map(|(column, _)| *column).filter(|column| !self.computed.contains(column))
    }

    /// What a column keeps of a value, if that is not all of it. Times and floats are cut, as they are
    /// anywhere; a decimal or a text that would be is `Invalid`.
    pub fn kept(&self, column: usize, value: &Value) -> Result<Option<Value>> {
        let limit = self.limits.iter().find(|(limited, _)| *limited == column);
        limit.map_or(Ok(None), |(_, limit)| limit.keep(value))
    }

    /// Refuses a tenant's column that would take one tenant for another.
    pub fn check_tenant(&self, table: &Table) -> Result<()> {
        let Some(column) = table.tenant.filter(|column| self.inexact.contains(column)) else { return Ok(()) };
        let message = "the column ignores case or trailing spaces, so it cannot keep tenants apart; see `Store::verify`";
        Err(Error::new(ErrorKind::Schema, message).with_field(table.fields[column].name))
    }

    /// Refuses to compare columns whose values are not spelled as ours are.
    pub fn check_comparable(&self, table: &Table, is_compared: impl Fn(usize) -> bool) -> Result<()> {
        match self.limits.iter().find(|(column, limit)| *limit == Limit::OtherDigits && is_compared(*column))
        {
            Some((column, _)) => Err(other_digits().with_field(table.fields[*column].name)),
            None => Ok(()),
        }
    }
}

/// A trigger may look at earlier rows, a serial column numbers them, and a foreign key needs them.
fn minds_order(table: &Definition, live: &LiveTable, inward: &[String]) -> bool {
    let is_named = |column: &usize, name: &str| live.same_name(&table.columns[*column].name, name);
    let is_serial = |column: &LiveColumn| {
        column.generates_keys && !table.key.iter().any(|key| is_named(key, &column.name))
    };
    let is_declared = |name: &String| {
        table.inward_keys().flat_map(|foreign| &foreign.columns).any(|column| is_named(column, name))
    };
    live.intercepts || live.columns.iter().any(is_serial) || !inward.iter().all(is_declared)
}

fn generates_within(dialect: &dyn Dialect, live: &LiveTable, column: &LiveColumn, wanted: &Column) -> bool {
    let is_checked = || live.definition.contains(&dialect.generation(wanted)) && !live.definition.is_empty();
    let is_within = match (dialect.capacity(column, wanted).kind, wanted.kind) {
        (Some(Kind::Int { max: highest, .. }), Kind::Int { max, .. }) => highest <= max || is_checked(),
        _ => false,
    };
    column.generates_keys && is_within
}

fn other_digits() -> Error {
    Error::new(ErrorKind::Schema, "the column is spelled for another number of digits; see `Store::verify`")
}

impl Limit {
    fn of(capacity: &Capacity, wanted: Kind) -> Option<Self> {
        let is_narrow = capacity.holds(wanted) == Some(false);
        Some(match (capacity.caveat, capacity.kind) {
            (Some(Caveat::CoarseTime(digits) | Caveat::FewYears(digits)), _) if digits < 6 => {
                Self::Time(digits)
            }
            (Some(Caveat::OtherDigits), _) => Self::OtherDigits,
            (Some(Caveat::Float), _) => Self::Float,
            (_, Some(Kind::Decimal { scale, .. })) if is_narrow => Self::Places(scale),
            (_, Some(Kind::Text { max: Some(max) })) if is_narrow => Self::Length(max),
            (_, Some(Kind::Float)) if is_narrow => Self::SinglePrecision,
            _ => return None,
        })
    }

    /// What is kept of a value, if that is not all of it.
    fn keep(self, value: &Value) -> Result<Option<Value>> {
        let refuse =
            |what: String| Err(Error::invalid(format!("its column keeps only {what}; see `Store::verify`")));
        let kept = match (self, value) {
            (Self::OtherDigits, Value::Decimal(_)) => return Err(other_digits()),
            (Self::Places(scale), Value::Decimal(decimal)) if decimal.normalize().scale() > scale => {
                return refuse(format!("{scale} places"));
            }
            (Self::Float, Value::Decimal(decimal))
                if !(0..10i128.pow(15)).contains(&decimal.normalize().mantissa()) =>
            {
                return refuse("positive numbers of 15 digits".into());
            }
            (Self::Length(max), Value::Text(text))
                if text.ends_with(' ')
                    && text.chars().count() > max as usize
                    && text.trim_end_matches(' ').chars().count() <= max as usize =>
            {
                return refuse(format!("{max} characters"));
            }
            (Self::SinglePrecision, Value::Float(float)) if (*float as f32).is_finite() => {
                Value::Float((*float as f32).into())
            }
            (Self::Time(digits), Value::Time(time)) => Value::Time(cut(*time, digits)),
            (Self::Time(digits), Value::DateTime(moment)) => Value::DateTime(cut(*moment, digits)),
            (Self::Time(digits), Value::Instant(instant)) => Value::Instant(cut(*instant, digits)),
            _ => return Ok(None),
        };
        Ok((kept != *value).then_some(kept))
    }
}

fn cut<T: Timelike>(time: T, digits: u32) -> T {
    let unit = 10u32.pow(9 - digits);
    time.with_nanosecond(time.nanosecond() / unit * unit).unwrap_or(time)
}

//! What a write does to the row that it finds. These are the rules; they run here rather than in
//! SQL, so that they cannot differ between databases.

use chrono::{DateTime, TimeDelta, Utc};

use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::mvcc::Terms;
use crate::table::{Outgrows, Table};

/// A checked write to one key.
#[derive(Clone)]
pub(crate) struct Write {
    pub key: Row,
    pub intent: Intent,
    /// The token of the lease that the row must be under.
    pub token: Option<i64>,
}

#[derive(Clone)]
pub(crate) enum Intent {
    Put(Put, Row),
    Delete,
    Update {
        /// The state that the row must be in.
        from: Option<Value>,
        /// In column order.
        set: Vec<(usize, Value)>,
        /// Whether the caller wants the row.
        fetch: bool,
    },
    Increment(usize, Value),
    /// Makes the row's lease last so long from now.
    Renew(TimeDelta),
    Publish(Row, Terms),
    Retract(String, Terms),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Put {
    Save,
    Create,
    IfAbsent,
    IfExists,
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub applied: bool,
    /// The row as it now is, for a write that gives it back. A put that was stored just as given may leave it out.
    pub row: Option<Row>,
    /// The version that an MVCC operation took.
    pub version: i64,
    /// The time that it took.
    pub at: Option<DateTime<Utc>>,
    /// When a renewed lease expires.
    pub expires: Option<DateTime<Utc>>,
}

/// What must happen to a row.
pub(super) enum Edit {
    Insert(Row),
    Update(Vec<(usize, Value)>),
    Delete,
}

/// An MVCC id's latest operation.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub version: i64,
    pub at: DateTime<Utc>,
}

impl Intent {
    pub(super) fn outgrows(&self, table: &Table) -> Outgrows {
        if let Self::Update { set, .. } = self { table.outgrows(set) } else { Outgrows::None }
    }
}

impl Write {
    pub(super) fn new(key: Row, intent: Intent) -> Self {
        Self { key, intent, token: None }
    }

    pub fn put(table: &Table, put: Put, row: Row) -> Result<Self> {
        let row = table.check_row(row)?;
        Ok(Self::new(table.key_of(&row), Intent::Put(put, row)))
    }

    pub fn to(table: &Table, key: Row, intent: Intent) -> Result<Self> {
        Ok(Self::new(table.check_key(key)?, intent))
    }

    pub(super) fn row(&self) -> Option<&Row> {
        if let Intent::Put(_, row) = &self.intent { Some(row) } else { None }
    }

    /// What it gives a column, or adds to it.
    pub(super) fn value(&self, column: usize) -> Option<&Value> {
        match &self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => row.get(column),
            Intent::Update { set, .. } => set.iter().find(|(n, _)| *n == column).map(|(_, value)| value),
            Intent::Increment(n, by) => (*n == column).then_some(by),
            Intent::Delete | Intent::Renew(_) | Intent::Retract(..) => None,
        }
    }

    /// Replaces that value.
    pub(super) fn set(&mut self, table: &Table, column: usize, value: Value) {
        match &mut self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => {
                row[column] = value;
                self.key = table.key_of(row);
            }
            Intent::Update { set, .. } => {
                set.iter_mut().filter(|(n, _)| *n == column).for_each(|(_, old)| *old = value.clone())
            }
            Intent::Increment(_, by) => *by = value,
            Intent::Delete | Intent::Renew(_) | Intent::Retract(..) => {}
        }
    }

    pub(super) fn set_key(&mut self, table: &Table, key: Row) {
        if let Intent::Put(_, row) | Intent::Publish(row, _) = &mut self.intent {
            table.key().iter().zip(&key).for_each(|(&column, value)| row[column] = value.clone());
        }
        self.key = key;
    }

    /// Whether it inserts a row under a key that is yet to be generated.
    pub(super) fn wants_key(&self, table: &Table) -> bool {
        matches!(&self.intent, Intent::Put(put, row) if *put != Put::IfExists && table.definition.wants_key(row))
    }

    pub(super) fn returns_row(&self) -> bool {
        matches!(self.intent, Intent::Increment(..) | Intent::Update { fetch: true, .. })
    }

    pub(super) fn outgrows(&self, table: &Table) -> Outgrows {
        self.intent.outgrows(table)
    }

    pub(super) fn size(&self) -> usize {
        let size = |values: &Row| values.iter().map(Value::size).sum::<usize>();
        let author = |terms: &Terms| terms.by.as_ref().map_or(0, String::len);
        size(&self.key)
            + match &self.intent {
                Intent::Put(_, row) => size(row),
                Intent::Publish(row, terms) => size(row) + author(terms),
                Intent::Retract(reason, terms) => reason.len() + author(terms),
                Intent::Update { set, .. } => set.iter().map(|(_, value)| value.size()).sum(),
                Intent::Delete | Intent::Increment(..) | Intent::Renew(_) => 0,
            }
    }

    /// The change to make, if any, given the row that is stored.
    pub(super) fn decide(&self, table: &Table, stored: Option<&Row>) -> Result<Option<Edit>> {
        let replacing =
            |row: &Row| table.definition.payload().map(|column| (column, row[column].clone())).collect();
        let set = match (&self.intent, stored) {
            (Intent::Put(Put::Create, _), Some(_)) => {
                let taken = Error::new(ErrorKind::Duplicate, "another row already has this key");
                return Err(taken.with_constraint(table.key_constraint()));
            }
            (Intent::Put(Put::IfAbsent, _), Some(_)) | (Intent::Put(Put::IfExists, _), None) => {
                return Ok(None);
            }
            (Intent::Put(Put::Save, row), None) if table.version.is_some_and(|v| row[v] != Value::Int(0)) => {
                return Err(stale(table));
            }
            (Intent::Put(_, row) | Intent::Publish(row, _), None) => {
                let mut row = row.clone();
                if let Some(version) = table.version {
                    row[version] = add(table, version, &row[version], &Value::Int(1))?;
                }
                return Ok(Some(Edit::Insert(row)));
            }
            (_, None) | (Intent::Renew(_), _) => return Ok(None),
            (Intent::Delete | Intent::Retract(..), Some(_)) => return Ok(Some(Edit::Delete)),
            (Intent::Put(_, row), Some(stored)) if table.version.is_some_and(|v| row[v] != stored[v]) => {
                return Err(stale(table));
            }
            (Intent::Put(_, row) | Intent::Publish(row, _), Some(_)) => replacing(row),
            (Intent::Update { from: Some(from), .. }, Some(stored))
                if table.state.is_some_and(|s| stored[s] != *from) =>
            {
                return Ok(None);
            }
            (Intent::Update { set, .. }, Some(_)) => set.clone(),
            (Intent::Increment(column, by), Some(stored)) => {
                vec![(*column, add(table, *column, &stored[*column], by)?)]
            }
        };
        stored.map(|stored| self.update(table, stored, set)).transpose()
    }

    fn update(&self, table: &Table, stored: &Row, mut set: Vec<(usize, Value)>) -> Result<Edit> {
        let is_transition = matches!(self.intent, Intent::Update { from: Some(_), .. });
        if let Some(state) = table.guarded_state().filter(|_| !is_transition)
            && set.iter().any(|(column, value)| *column == state && *value != stored[state])
        {
            let message =
                "the stored state is another, and only a transition may change it; use `transition_if`";
            return Err(Error::new(ErrorKind::Conflict, message).with_field(table.fields[state].name));
        }
        if self.outgrows(table) != Outgrows::None {
            table.check_growth(stored, &set)?;
        }
        if let Some(version) = table.version {
            set.retain(|(column, _)| *column != version);
            set.push((version, add(table, version, &stored[version], &Value::Int(1))?));
        }
        Ok(Edit::Update(set))
    }
}

/// The head that an MVCC operation would leave.
pub(super) fn advance(head: Option<Head>, terms: &Terms, now: DateTime<Utc>) -> Result<Head> {
    let latest = head.map_or(0, |head| head.version);
    if terms.expecting.is_some_and(|expected| expected != latest.cast_unsigned()) {
        return Err(Error::new(
            ErrorKind::Conflict,
            "the expected version is not the latest; read the log again",
        ));
    }
    let last = head.map(|head| head.at);
    match terms.at {
        Some(at) if Some(at) < last => Err(Error::new(
            ErrorKind::Conflict,
            "the operation's time is earlier than the last one for this id",
        )),
        at => Ok(Head { version: latest + 1, at: at.or(last.max(Some(now))).unwrap_or(now) }),
    }
}

fn stale(table: &Table) -> Error {
    let error = Error::new(
        ErrorKind::Conflict,
        "the row has changed or gone since this copy was read; read it again",
    );
    table.version.iter().fold(error, |error, &version| error.with_field(table.fields[version].name))
}

/// NULL counts as zero.
fn add(table: &Table, column: usize, stored: &Value, by: &Value) -> Result<Value> {
    let field = &table.fields[column];
    let sum = match (stored, by) {
        (Value::Null, by) => Some(by.clone()),
        (Value::Int(a), Value::Int(b)) => a.checked_add(*b).map(Value::Int),
        (Value::Float(a), Value::Float(b)) => Some(Value::Float(a + b)),
        (Value::Decimal(a), Value::Decimal(b)) => a.checked_add(*b).map(Value::Decimal),
        _ => None,
    };
    let overflow = || Error::invalid("the result does not fit the field").with_field(field.name);
    let mut sum = sum.ok_or_else(overflow)?;
    table.check_value(column, &mut sum)?;
    if field.admits(&sum) { Ok(sum) } else { Err(overflow()) }
}

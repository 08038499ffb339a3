//! One write's rules, applied to its row.

use chrono::{DateTime, TimeDelta, Utc};

use super::intent::Head;
use super::lease::{Grant, lease_lost};
use super::rules::{IfMissing, IfStored, Rule, Rules};
use super::step::{INSERT, Step, WriteId};
use super::target::Target;
use super::{Intent, Outcome, Write};
use crate::contract::{Error, ErrorKind, Result, Row, Value, limits};
use crate::engine::entity::Part;
use crate::engine::sql::{Proviso, Shape};
use crate::feed::ChangeKind;
use crate::mvcc::Terms;
use crate::table::{Definition, Referential, Table, history};

/// Under MariaDB's default packet limit.
const FEED_ENTRY_BYTES: usize = 15 << 20;

/// All that there is under one key: as it was found, or as the writes so far have left it.
#[derive(Clone, Default)]
pub struct KeyState {
    /// The columns that were not read are NULL.
    pub row: Option<Row>,
    pub head: Option<Head>,
    pub lease: Option<Grant>,
    /// How many of the plan's writes have changed the row.
    pub changes: usize,
    pub is_lease_changed: bool,
    pub is_marked: bool,
}

#[derive(Clone, Copy)]
pub struct Times {
    pub now: DateTime<Utc>,
    /// That of an undated MVCC operation.
    pub stamp: DateTime<Utc>,
    /// The database's, which leases go by.
    pub clock: DateTime<Utc>,
}

/// Where a write stands in its plan.
#[derive(Clone, Copy)]
pub struct Origin {
    pub id: WriteId,
    pub target: usize,
}

/// What a write would do. It changes nothing until the plan takes it in.
pub struct Draft<'d, 'w> {
    target: &'d Target,
    write: &'w Write,
    origin: Origin,
    times: Times,
    before: &'d KeyState,
    edit: Edit,
    is_alone: bool,
    pub after: KeyState,
    pub steps: Vec<Step<'w>>,
    pub outcome: Outcome,
    pub needs_read_back: bool,
}

#[derive(PartialEq)]
enum Edit {
    None,
    Insert,
    /// Of these columns.
    Update(Vec<usize>),
    Delete,
}

impl<'d, 'w> Draft<'d, 'w> {
    /// `None` if the write is refused.
    pub fn of(
        target: &'d Target,
        write: &'w Write,
        rules: &Rules<'w>,
        before: &'d KeyState,
        origin: Origin,
        times: Times,
    ) -> Result<Option<Self>> {
        if let Intent::Fail(error) = &write.intent {
            return Err(error.clone());
        }
        let Some(hiding) = before.row.as_ref().and_then(|row| rules.hiding(row)) else {
            return Self::on_visible(target, write, rules, before, origin, times);
        };
        // It fares as on a missing row, until it would take the key.
        let nothing = KeyState::default();
        match (Draft::on_visible(target, write, rules, &nothing, origin, times)?, hiding, rules.if_stored) {
            (None, ..) | (_, Rule::IsLive(_), IfStored::Refuse) => Ok(None),
            _ => Err(key_taken(target.table)),
        }
    }

    fn on_visible(
        target: &'d Target,
        write: &'w Write,
        rules: &Rules<'w>,
        before: &'d KeyState,
        origin: Origin,
        times: Times,
    ) -> Result<Option<Self>> {
        let Some((edit, row)) = act(target, rules, before.row.as_ref(), times.now)? else { return Ok(None) };
        let mut draft = Self {
            target,
            write,
            origin,
            times,
            before,
            edit,
            is_alone: false,
            after: KeyState { row, ..*before },
            steps: Vec::new(),
            outcome: Outcome::default(),
            needs_read_back: false,
        };
        for &rule in &rules.list {
            if !draft.follow(rule)? {
                return Ok(None);
            }
        }
        if write.row().is_some() && !write.wants_key() {
            draft.outcome.row = draft.after.row.clone();
        }
        draft.add_entity_step();
        Ok(Some(draft))
    }

    /// False if the rule refuses the write.
    fn follow(&mut self, rule: Rule<'w>) -> Result<bool> {
        let table = self.target.table;
        let stored = self.before.row.as_ref();
        match rule {
            // These have decided which row the others see.
            Rule::OfTenant(..) | Rule::IsLive(_) | Rule::IsDeleted(_) => {}
            Rule::BeginsInInitialState => {
                let new = self.after.row.as_ref().filter(|_| stored.is_none());
                new.map_or(Ok(()), |row| table.check_initial(row))?;
            }
            Rule::HoldsLease(token) => {
                self.before.lease.filter(|lease| lease.token == token).ok_or_else(lease_lost)?;
            }
            Rule::InState(column, states) => {
                return Ok(stored.is_some_and(|row| states.contains(&row[column])));
            }
            Rule::Matches(selection) => return Ok(stored.is_some_and(|row| selection.matches(row))),
            Rule::HasVersion(column, version) => {
                if stored.map_or(&Value::Int(0), |row| &row[column]) != version {
                    return Err(conflict(
                        table,
                        column,
                        "the row has changed or gone since this copy was read; read it again",
                    ));
                }
            }
            Rule::KeepsState(column) => {
                if self.changes_state() {
                    return Err(conflict(
                        table,
                        column,
                        "the stored state is another, and only a transition may change it; use `transition_if`",
                    ));
                }
            }
            Rule::StaysWithinLimits(set, _) => stored.map_or(Ok(()), |row| table.check_growth(row, set))?,
            Rule::Adds(column, amount) => self.change(column, |value| table.sum(column, value, amount))?,
            Rule::KeepsCreated(column) => {
                self.change(column, |given| Ok(stored.map_or(given, |row| &row[column]).clone()))?
            }
            Rule::KeepsLater(column) => {
                self.change(column, |given| Ok(stored.map_or(given, |row| given.max(&row[column])).clone()))?
            }
            Rule::Stamps(column) => {
                let now = self.target.stamp(column, self.times.now)?;
                self.change(column, |last| Ok(now.max(last.clone())))?
            }
            Rule::RaisesVersion(column) => self.raise_version(column)?,
            Rule::SkipsComputed => {
                if let Edit::Update(columns) = &mut self.edit {
                    columns.retain(|column| !self.target.storage.computed.contains(column));
                }
            }
            Rule::ReturnsRow => {
                let row = self.live(&self.after).or(stored);
                row.iter().try_for_each(|row| table.check_readable(row, &table.definition.all_columns()))?;
                self.outcome.row = row.cloned();
            }
            Rule::DetachesFromItself => self.detach(),
            Rule::DependsOnOtherRows => self.mind_other_rows(),
            Rule::Logged(terms, reason) => self.log(terms, reason)?,
            Rule::Recorded { is_transition } => self.record(is_transition)?,
            Rule::MarksKey => self.after.is_marked |= self.edit != Edit::Insert,
            Rule::EndsLease => self.end_lease(),
            Rule::TouchesLease => {
                if let Some(lease) = self.after.lease {
                    self.set_lease(Grant { expires: lease.expires + TimeDelta::microseconds(1), ..lease });
                }
            }
            Rule::RenewsLease(length) => {
                let lease = self.after.lease.ok_or_else(lease_lost)?;
                self.outcome.lease =
                    Some(self.set_lease(Grant { expires: self.times.clock + length, ..lease }));
            }
            Rule::TakesLease(length) => {
                // A lease's row goes when it ends, so tokens follow the clock in order never to come round again.
                let least = self.after.lease.map_or(0, |earlier| earlier.token.saturating_add(1));
                let token = least.max(self.times.clock.timestamp_micros());
                self.outcome.lease =
                    Some(self.set_lease(Grant { token, expires: self.times.clock + length }));
            }
            Rule::ReadBack => self.needs_read_back = true,
        }
        Ok(true)
    }

    /// Its row, unless that is soft-deleted.
    fn live<'r>(&self, state: &'r KeyState) -> Option<&'r Row> {
        state.row.as_ref().filter(|row| self.target.table.is_live(row))
    }

    /// `Created` or `Deleted` if the row comes or goes, as callers see it.
    fn change_of_presence(&self) -> Option<ChangeKind> {
        match (self.live(self.before), self.live(&self.after)) {
            (None, Some(_)) => Some(ChangeKind::Created),
            (Some(_), None) => Some(ChangeKind::Deleted),
            _ => None,
        }
    }

    fn state_of<'r>(&self, state: &'r KeyState) -> Option<&'r Value> {
        Some(&state.row.as_ref()?[self.target.table.state?])
    }

    /// Whether a row that is stored, and stays, gets another state.
    fn changes_state(&self) -> bool {
        self.state_of(self.before).zip(self.state_of(&self.after)).is_some_and(|(old, new)| old != new)
    }

    fn raise_version(&mut self, column: usize) -> Result<()> {
        let table = self.target.table;
        let stored = self.before.row.as_ref().map(|row| &row[column]);
        self.change(column, |given| table.sum(column, stored.unwrap_or(given), &Value::Int(1)))
    }

    /// Gives a column of the row that the write leaves another value, made from the one that it would have had.
    fn change(&mut self, column: usize, new: impl FnOnce(&Value) -> Result<Value>) -> Result<()> {
        let Some(row) = &mut self.after.row else { return Ok(()) };
        row[column] = new(&row[column])?;
        if let Edit::Update(columns) = &mut self.edit {
            columns.retain(|other| *other != column);
            columns.push(column);
        }
        Ok(())
    }

    fn detach(&mut self) {
        let table = &self.target.table.definition;
        let Some(row) = &self.before.row else { return };
        let Some(column) = own_parent(table, row) else { return };
        let shape = Shape::Update { columns: vec![column], guard: None, proviso: Proviso::Unchecked };
        let values =
            self.write.key.iter().cloned().chain([table.columns[column].other_than(&row[column])]).collect();
        self.steps.push(Step { is_alone: true, ..self.entity_step(shape, values) });
    }

    /// An update that leaves those columns as they were cannot affect another row after all.
    fn mind_other_rows(&mut self) {
        let is_cross_row = |column: &usize| self.target.cross_row_columns.contains(column);
        self.is_alone = match (&mut self.edit, &self.before.row, &self.after.row) {
            (Edit::Update(columns), Some(old), Some(new)) => {
                columns.retain(|column| !is_cross_row(column) || old[*column] != new[*column]);
                columns.iter().any(is_cross_row)
            }
            _ => self.target.table.definition.refers_to_itself(),
        };
    }

    fn log(&mut self, terms: &Terms, reason: Option<&str>) -> Result<()> {
        let key = &self.write.key;
        let next = advance(self.before.head, terms, self.times.stamp)?;
        self.after.head = Some(next);
        self.outcome.head = Some(next);

        let head: Row =
            key.iter().cloned().chain([Value::Int(next.version), Value::Instant(next.at)]).collect();
        let notes = [terms.by.as_deref(), reason]
            .map(|text| text.map_or(Value::Null, |text| Value::Text(text.into())));
        let published = self.after.row.as_ref();
        let payload = self
            .target
            .table
            .definition
            .payload()
            .map(|column| published.map_or(Value::Null, |row| row[column].clone()));
        let entry = head.iter().cloned().chain(notes).chain(payload).collect();
        let shape = match self.before.head {
            Some(_) => Shape::update(vec![key.len() + history::VERSION, key.len() + history::AT]),
            None => INSERT,
        };
        let write = published.map(|_| self.origin.id);
        self.steps.push(Step { round: self.before.changes, key, ..self.step(Part::Heads, shape, head) });
        self.steps.push(Step { key, write, ..self.step(Part::Log, INSERT, entry) });
        Ok(())
    }

    fn record(&mut self, is_transition: bool) -> Result<()> {
        let kind = match self.change_of_presence() {
            Some(kind) => kind,
            None if is_transition || self.changes_state() => ChangeKind::Transitioned,
            None => ChangeKind::Updated,
        };
        let Some(value) = self.live(&self.after).or(self.before.row.as_ref()) else { return Ok(()) };
        // Another program may have stored such a row. MariaDB would end the connection, and with it other callers' writes.
        if value.iter().map(Value::size).sum::<usize>() > FEED_ENTRY_BYTES {
            let most = limits::ROW_BYTES >> 20;
            return Err(Error::invalid(format!(
                "the row is too large for the feed; bring it under {most} MiB"
            )));
        }
        let left = self.state_of(self.before).filter(|_| kind == ChangeKind::Transitioned).cloned();
        let from_state = self.target.table.state.map(|_| left.unwrap_or(Value::Null));
        let heading = [Value::Text(kind.as_str().to_owned()), Value::Instant(self.times.now)];
        let entry = heading.into_iter().chain(value.iter().cloned()).chain(from_state).collect();
        let write = (kind != ChangeKind::Deleted).then_some(self.origin.id);
        self.steps.push(Step { write, ..self.step(Part::Feed, INSERT, entry) });
        Ok(())
    }

    /// A new row may find a lease that was left by one which a cascade or another program deleted.
    fn end_lease(&mut self) {
        if self.write.wants_key() {
            let delete = self.step(Part::Leases, Shape::Delete, self.write.key.clone());
            self.steps.push(Step { write: Some(self.origin.id), ..delete });
        } else if self.change_of_presence().is_some() || self.changes_state() {
            self.after.lease = None;
            self.after.is_lease_changed = true;
        }
    }

    fn set_lease(&mut self, lease: Grant) -> Grant {
        self.after.lease = Some(lease);
        self.after.is_lease_changed = true;
        lease
    }

    fn add_entity_step(&mut self) {
        let key = &self.write.key;
        self.after.changes += usize::from(self.edit != Edit::None);
        let (shape, values) = match (&self.edit, &self.after.row) {
            (Edit::Insert, Some(row)) => (INSERT, row.clone()),
            (Edit::Update(columns), Some(row)) if !columns.is_empty() => {
                let values = key.iter().chain(columns.iter().map(|&column| &row[column])).cloned().collect();
                (Shape::update(columns.clone()), values)
            }
            (Edit::Delete, _) => (Shape::Delete, key.clone()),
            _ => return,
        };
        let awaits_key = self.write.wants_key();
        let write = awaits_key.then_some(self.origin.id);
        self.steps.push(Step {
            write,
            awaits_key,
            is_alone: self.is_alone,
            ..self.entity_step(shape, values)
        });
    }

    fn step(&self, part: Part, shape: Shape, values: Row) -> Step<'w> {
        Step::new(self.origin.target, part, shape, values)
    }

    fn entity_step(&self, shape: Shape, values: Row) -> Step<'w> {
        let step = self.step(Part::Entity, shape, values);
        Step { round: self.before.changes, key: &self.write.key, ..step }
    }
}

/// The edit, and the row that it leaves. `None` if the write is refused.
fn act(
    target: &Target,
    rules: &Rules<'_>,
    stored: Option<&Row>,
    now: DateTime<Utc>,
) -> Result<Option<(Edit, Option<Row>)>> {
    let table = target.table;
    let Some(stored) = stored else {
        return Ok(match rules.if_missing {
            IfMissing::Refuse => None,
            IfMissing::Insert(row) | IfMissing::InsertWithNewKey(row) => {
                Some((Edit::Insert, Some(row.clone())))
            }
        });
    };
    let update = |set: &[(usize, Value)]| {
        let mut row = stored.clone();
        set.iter().for_each(|(column, value)| row[*column] = value.clone());
        (Edit::Update(set.iter().map(|(column, _)| *column).collect()), Some(row))
    };
    Ok(Some(match rules.if_stored {
        IfStored::Refuse => return Ok(None),
        IfStored::FailAsDuplicate => return Err(key_taken(table)),
        IfStored::Replace(row) => (Edit::Update(table.definition.payload().collect()), Some(row.clone())),
        IfStored::Set(set) => update(set),
        IfStored::Add(column, by) => update(&[(column, table.sum(column, &stored[column], by)?)]),
        IfStored::Delete => (Edit::Delete, None),
        IfStored::MarkDeleted(column) => update(&[(column, target.stamp(column, now)?)]),
        IfStored::Restore(column) => update(&[(column, Value::Null)]),
        IfStored::Keep => (Edit::None, Some(stored.clone())),
    }))
}

/// The column by which a row refers to itself, if that would keep it from being deleted.
fn own_parent(table: &Definition, row: &Row) -> Option<usize> {
    table.inward_keys().filter(|foreign| foreign.on_delete == Referential::Refuse).find_map(|foreign| {
        let targets = foreign.target_columns.iter().map(|name| table.position(name));
        let pairs: Vec<(usize, usize)> =
            targets.zip(&foreign.columns).map(|(to, &from)| Some((from, to?))).collect::<Option<_>>()?;
        let &(column, _) = pairs.iter().find(|(from, to)| from != to)?;
        pairs.iter().all(|&(from, to)| !row[from].is_null() && row[from] == row[to]).then_some(column)
    })
}

fn key_taken(table: &Table) -> Error {
    let taken = Error::new(ErrorKind::Duplicate, "another row already has this key");
    let fields = table.key().iter().map(|&column| table.fields[column].name);
    taken.with_constraint(table.key_constraint()).with_fields(fields)
}

fn conflict(table: &Table, column: usize, message: &'static str) -> Error {
    Error::new(ErrorKind::Conflict, message).with_field(table.fields[column].name)
}

/// The head that an MVCC operation would leave.
pub fn advance(head: Option<Head>, terms: &Terms, now: DateTime<Utc>) -> Result<Head> {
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

//! The contract as plain code over a map. It shares the library's checks of values, filters and
//! pages, and none of its engine, so each can be held against the other.

mod attributes;
mod related;

use std::collections::{BTreeMap, HashSet};
use std::sync::{Mutex, PoisonError};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use sixfold::table::{Assignments, Selection, Table};
use sixfold::{
    Action, Criteria, Cursor, Error, ErrorKind, Listing, LogEntry, Page, Result, Row, Terms, Value,
};

use crate::call::{Answer, Call, Move, Subject, View};

#[derive(Clone)]
pub(crate) struct Model {
    pub table: &'static Table,
    /// Those of every tenant, deleted or not.
    pub rows: BTreeMap<Row, Row>,
    pub logs: BTreeMap<Row, Vec<LogEntry<Row>>>,
    /// The highest key there has been, where keys are generated.
    highest: i64,
    /// That of the call under way.
    pub view: View,
    /// The time of every stamp, in place of the present one.
    pub clock: Option<DateTime<Utc>>,
}

/// The states that a transition may start from, and the one that it leads to.
type Between<'a> = (&'a [Value], &'a Value);

#[async_trait]
impl Subject for Mutex<Model> {
    async fn call(&self, call: &Call) -> Result<Answer> {
        self.lock().unwrap_or_else(PoisonError::into_inner).apply(call)
    }
}

fn conflict(why: &'static str) -> Error {
    Error::new(ErrorKind::Conflict, why)
}

fn duplicate(table: &Table, constraint: &str, fields: &[usize]) -> Error {
    Error::new(ErrorKind::Duplicate, "another row already has this key or unique value")
        .with_constraint(constraint)
        .with_fields(fields.iter().map(|&field| table.fields[field].name))
}

impl Model {
    pub fn new(table: &'static Table) -> Self {
        Self {
            table,
            rows: BTreeMap::new(),
            logs: BTreeMap::new(),
            highest: 0,
            view: View::default(),
            clock: None,
        }
    }

    pub fn apply(&mut self, call: &Call) -> Result<Answer> {
        let table = self.table;
        table.check()?;
        if let Call::In(view, call) = call {
            return self.within(view.clone(), |model| model.apply(call));
        }
        self.check_view()?;
        let key = |key: &Row| table.check_key(key.clone());
        Ok(match call {
            Call::Current => self.rows.values().next().cloned().into(),
            Call::Clear => self.rows.pop_first().is_some().into(),
            Call::Upsert(given) | Call::Save(given) => self.save(self.offered(given)?)?.into(),
            Call::Create(given) | Call::Append(given) | Call::Seed(given) => {
                self.create(self.offered(given)?)?.into()
            }
            Call::Get(id) => self.found(&key(id)?).cloned().into(),
            Call::Delete(id) => self.delete(&key(id)?)?.into(),
            Call::Restore(id) => self.restore(&key(id)?)?.into(),
            Call::PurgeDeleted(before) => self.purge_deleted(*before)?.into(),
            Call::ListItems(page) => Answer::Page(table.key_order().page(self.visible(), page)?),
            Call::Query(criteria, page) => {
                let selection = self.select(criteria)?;
                Answer::Page(selection.order().page(self.matching(&selection), page)?)
            }
            Call::Count(criteria) => (self.matching(&self.select(criteria)?).count() as u64).into(),
            Call::PurgeBefore(threshold) => self.remove(&table.older_than(*threshold)?)?.into(),
            Call::TransitionIf(id, step) => self.transition(id, step)?.0.into(),
            Call::AppendOp(action, terms) => {
                self.log(action, terms)?.ok_or_else(|| conflict("there is nothing to retract"))?.into()
            }
            Call::Retract(id, reason) => self
                .log(&Action::Retract { id: id.clone(), reason: reason.clone() }, &Terms::default())?
                .is_some()
                .into(),
            Call::SnapshotAt(at, page) => Answer::Page(self.snapshot(table.check_instant(*at)?, page)?),
            Call::GetOperationLog(id, page) => Answer::Log(self.read_log(&key(id)?, page)?),

            Call::CreateIfAbsent(given) => self.create_if_absent(self.offered(given)?)?.into(),
            Call::UpdateIfExists(given) => {
                let given = self.offered(given)?;
                (self.replaced(&given).is_some() && self.save(given).map(|_| true)?).into()
            }
            Call::Update(id, changes) => {
                let set = table.check_update(changes.clone())?;
                self.update(&key(id)?, &set, None)?.is_some().into()
            }
            Call::SaveMany(rows) => self.save_many(self.batch(rows)?)?.into(),
            Call::AppendMany(rows) => {
                self.all_or_none(self.batch(rows)?, |model, row| model.create(row).map(drop))?.into()
            }
            Call::GetMany(ids) => {
                let (keys, mut seen) = (ids.iter().map(key).collect::<Result<Vec<_>>>()?, HashSet::new());
                keys.iter()
                    .filter(|key| seen.insert(*key))
                    .filter_map(|key| self.found(key).cloned())
                    .collect::<Vec<_>>()
                    .into()
            }
            Call::First(criteria) => self.sorted(criteria)?.into_iter().next().into(),
            Call::Stream(criteria) => self.sorted(criteria)?.into(),
            Call::DeleteWhere(criteria) | Call::PurgeWhere(criteria) => {
                self.remove(&self.select(criteria)?)?.into()
            }
            Call::UpdateWhere(criteria, changes) => {
                let (selection, set) = (self.select(criteria)?, table.check_update(changes.clone())?);
                (self.update_all(&selection, &set, None)?.len() as u64).into()
            }
            Call::Transition(id, step) => {
                let (applied, row) = self.transition(id, step)?;
                Answer::Moved(applied, row)
            }
            Call::TransitionWhere(criteria, step) => {
                let set = self.movement(std::slice::from_ref(&step.from), step)?;
                self.update_all(&self.select(criteria)?, &set, Some(step))?.into()
            }
            Call::TransitionIfAny(id, from, step) => self.transition_from(id, from, step)?.0.into(),
            Call::UpdateReturning(id, changes) => {
                let set = table.check_update(changes.clone())?;
                self.update(&key(id)?, &set, None)?.into()
            }
            Call::QueryCounted(criteria, page) => {
                let selection = self.select(criteria)?;
                let total = self.matching(&selection).count() as u64;
                Answer::Counted(selection.order().page(self.matching(&selection), page)?, total)
            }
            Call::GetMap(ids) => Answer::Each(
                ids.iter().map(|id| Ok(self.found(&key(id)?).cloned().into())).collect::<Result<_>>()?,
            ),
            Call::AllBy(field, values) => Answer::Groups(self.all_by(*field, values)?),
            Call::GetBy(field, value) => self.get_by(*field, value)?.into(),
            Call::GetOrCreateBy(field, rows) => self.get_or_create_by(*field, self.batch(rows)?)?.into(),
            Call::ReplaceWhere(criteria, rows) => self.replace_where(criteria, self.batch(rows)?)?.into(),
            _ => return Err(Error::new(ErrorKind::Backend, "the model has no feed and no claiming")),
        })
    }

    fn batch(&self, rows: &[Row]) -> Result<Vec<Row>> {
        self.table.check_batch(rows.len())?;
        rows.iter().map(|row| self.offered(row)).collect()
    }

    fn matching<'a>(&'a self, selection: &'a Selection) -> impl Iterator<Item = &'a Row> {
        self.visible().filter(|row| selection.matches(row))
    }

    /// The matches that a write finds.
    fn live_keys(&self, selection: &Selection) -> Vec<Row> {
        self.matching(selection)
            .filter(|row| !self.is_deleted(row))
            .map(|row| self.table.key_of(row))
            .collect()
    }

    fn sorted(&self, criteria: &Criteria) -> Result<Vec<Row>> {
        let selection = self.select(criteria)?;
        let mut rows: Vec<Row> = self.matching(&selection).cloned().collect();
        rows.sort_by(|a, b| selection.order().compare(a, b));
        Ok(rows)
    }

    fn remove(&mut self, selection: &Selection) -> Result<u64> {
        let keys = self.live_keys(selection);
        let count = keys.len() as u64;
        self.all_or_none(keys, |model, key| model.delete(&key).map(drop)).map(|()| count)
    }

    fn all_or_none<X>(&mut self, items: Vec<X>, each: impl Fn(&mut Self, X) -> Result<()>) -> Result<()> {
        let mut draft = self.clone();
        items.into_iter().try_for_each(|item| each(&mut draft, item))?;
        *self = draft;
        Ok(())
    }

    fn wants_key(&self, row: &Row) -> bool {
        self.table.generates_keys() && row[self.table.key()[0]] == Value::Int(0)
    }

    /// Stores a row whose turn has come: raises its version, and minds the unique keys.
    pub fn store(&mut self, mut row: Row) -> Result<Row> {
        let table = self.table;
        if let Some(version) = table.version {
            row[version] =
                row[version].as_int().and_then(|n| n.checked_add(1)).map_or(Value::Null, Value::Int);
        }
        if self.wants_key(&row) {
            row[table.key()[0]] = self.highest.checked_add(1).map_or(Value::Null, Value::Int);
        }
        let row = table.check_row(row)?;
        let key = table.key_of(&row);
        for (name, fields) in table.unique_keys().filter(|(name, _)| table.is_under(name, &row)) {
            let clashes = |other: &Row| {
                fields.iter().all(|&field| !row[field].is_null() && other[field] == row[field])
                    && table.is_under(name, other)
            };
            if self.rows.iter().any(|(other_key, other)| *other_key != key && clashes(other)) {
                return Err(duplicate(table, name, &fields));
            }
        }
        self.highest = self.highest.max(key[0].as_int().unwrap_or(0));
        self.rows.insert(key, row.clone());
        Ok(row)
    }

    fn insert(&mut self, row: Row) -> Result<Row> {
        match self.rows.contains_key(&self.table.key_of(&row)) {
            true => Err(duplicate(self.table, &self.table.key_constraint(), self.table.key())),
            false => self.store(row),
        }
    }

    fn create(&mut self, row: Row) -> Result<Row> {
        if self.replaced(&row).is_none() {
            self.check_initial(&row)?;
        }
        self.insert(row)
    }

    fn create_if_absent(&mut self, row: Row) -> Result<bool> {
        let key = self.table.key_of(&row);
        match self.rows.get(&key).filter(|stored| self.is_kin(stored, &row)) {
            Some(stored) if self.is_deleted(stored) => self.check_initial(&row).map(|()| false),
            Some(_) => Ok(false),
            None => self.create(row).map(|_| true),
        }
    }

    fn put(&mut self, row: Row) -> Result<Row> {
        match self.replaced(&row) {
            Some(stored) => self.store(self.succeeding(stored, row)),
            None => self.insert(row),
        }
    }

    fn save(&mut self, row: Row) -> Result<Row> {
        self.check_replacement(&row)?;
        self.put(row)
    }

    fn check_replacement(&self, row: &Row) -> Result<()> {
        let (table, stored) = (self.table, self.replaced(row));
        if table.version.is_some_and(|v| row[v] != stored.map_or(Value::Int(0), |stored| stored[v].clone())) {
            return Err(conflict("the row has changed or gone since this copy was read"));
        }
        match (table.state.filter(|_| table.transitions.is_some()), stored) {
            (Some(state), Some(stored)) if row[state] != stored[state] => {
                Err(conflict("only a transition may change the state"))
            }
            (_, None) => self.check_initial(row),
            _ => Ok(()),
        }
    }

    fn last_of_each_key(&self, rows: Vec<Row>) -> Vec<Row> {
        let mut seen = HashSet::new();
        let mut last: Vec<Row> = rows
            .into_iter()
            .rev()
            .filter(|row| self.wants_key(row) || seen.insert(self.table.key_of(row)))
            .collect();
        last.reverse();
        last
    }

    fn save_many(&mut self, rows: Vec<Row>) -> Result<()> {
        let last = self.last_of_each_key(rows);
        last.iter().try_for_each(|row| self.check_replacement(row))?;
        self.all_or_none(last, |model, row| model.put(row).map(drop))
    }

    /// The row after an update, which is a transition's if it has states to go between.
    fn changed(&self, stored: &Row, update: &Assignments, between: Option<Between>) -> Result<Row> {
        let (table, mut row) = (self.table, stored.clone());
        update.set.iter().for_each(|(field, value)| row[*field] = value.clone());
        for (field, amount) in &update.add {
            row[*field] = table.sum(*field, &row[*field], amount)?;
        }
        match table.state.zip(between) {
            Some((state, (_, to))) => row[state] = to.clone(),
            None => self.check_replacement(&row)?,
        }
        let named = update.set.iter().chain(&update.add).map(|(field, _)| *field);
        let named = named.filter(|&field| between.is_none() || table.state != Some(field));
        let moved =
            table.state.filter(|_| between.is_some_and(|(from, to)| from.iter().any(|from| from != to)));
        if table.moves_updated(named.chain(moved)) {
            self.touch(&mut row);
        }
        Ok(row)
    }

    fn update(&mut self, key: &Row, update: &Assignments, between: Option<Between>) -> Result<Option<Row>> {
        let row = self.live(key).map(|stored| self.changed(stored, update, between)).transpose()?;
        row.map(|row| self.store(row)).transpose()
    }

    fn update_all(
        &mut self,
        selection: &Selection,
        update: &Assignments,
        step: Option<&Move>,
    ) -> Result<Vec<Row>> {
        let mut keys = self.live_keys(selection);
        if let Some((state, step)) = self.table.state.zip(step) {
            keys.retain(|key| self.rows[key][state] == step.from);
        }
        let changed = |key| {
            self.changed(
                &self.rows[key],
                update,
                step.map(|step| (std::slice::from_ref(&step.from), &step.to)),
            )
        };
        let rows = keys.iter().map(changed).collect::<Result<_>>()?;
        self.all_or_none(rows, |model, row| model.store(row).map(drop))?;
        Ok(keys)
    }

    fn movement(&self, from: &[Value], Move { to, update, .. }: &Move) -> Result<Assignments> {
        from.iter().try_for_each(|from| self.table.check_transition(from, to))?;
        self.table.check_update(update.clone())
    }

    fn transition(&mut self, id: &Row, step: &Move) -> Result<(bool, Option<Row>)> {
        self.transition_from(id, std::slice::from_ref(&step.from), step)
    }

    fn transition_from(&mut self, id: &Row, from: &[Value], step: &Move) -> Result<(bool, Option<Row>)> {
        let (set, key) = (self.movement(from, step)?, self.table.check_key(id.clone())?);
        match self.live(&key) {
            Some(row) if self.table.state.is_some_and(|state| from.contains(&row[state])) => {
                Ok((true, self.update(&key, &set, Some((from, &step.to)))?))
            }
            other => Ok((false, other.cloned())),
        }
    }

    /// The new version. `None` for a retraction with nothing to retract.
    fn log(&mut self, action: &Action<Row, Row>, terms: &Terms) -> Result<Option<u64>> {
        let table = self.table;
        let (key, row, reason) = match action {
            Action::Publish(row) => self.offered(row).map(|row| (table.key_of(&row), Some(row), None))?,
            Action::Retract { id, reason } => (table.check_key(id.clone())?, None, Some(reason.as_str())),
        };
        let terms = table.check_terms(terms.clone(), reason)?;
        if row.is_none() && self.live(&key).is_none() {
            return Ok(None);
        }
        let last = self.logs.get(&key).and_then(|log| log.last());
        let (version, floor) = last.map_or((1, None), |last| (last.version + 1, Some(last.at)));
        if terms.expecting.is_some_and(|expected| expected != version - 1) {
            return Err(conflict("the expected version is not the latest"));
        }
        if terms.at.is_some() && terms.at < floor {
            return Err(conflict("the operation's time is earlier than the last one for this id"));
        }
        let now = table.check_instant(Utc::now())?;
        let at = terms.at.unwrap_or(floor.map_or(now, |floor| floor.max(now)));
        let entry = match row {
            Some(row) => LogEntry::published(version, at, terms.by, self.put(row)?),
            None => {
                self.rows.remove(&key);
                LogEntry::retracted(version, at, terms.by, reason.unwrap_or_default().to_owned())
            }
        };
        self.logs.entry(key).or_default().push(entry);
        Ok(Some(version))
    }

    fn snapshot(&self, at: DateTime<Utc>, page: &Page) -> Result<Listing<Row>> {
        let then =
            self.logs.values().filter_map(|log| log.iter().rfind(|entry| entry.at <= at)?.value.as_ref());
        self.table.key_order().page(then.filter(|row| self.is_own(row)), page)
    }

    fn read_log(&self, key: &Row, page: &Page) -> Result<Listing<LogEntry<Row>>> {
        page.check()?;
        let scope = format!("{} log {key:?}", self.table.name());
        let damaged = |_| Error::new(ErrorKind::Invalid, "the cursor is damaged");
        let version = |position: &[u8]| position.try_into().map(u64::from_be_bytes).map_err(damaged);
        // The page has the versions after `skipped`, up to `last`.
        let (skipped, last) = match page.cursor() {
            Some(cursor) if cursor.is_backward() => {
                let last = version(cursor.backward_position(&scope)?)?;
                (last.saturating_sub(page.limit()), last)
            }
            cursor => {
                let skipped = cursor.map_or(Ok(page.offset()), |cursor| version(cursor.position(&scope)?))?;
                (skipped, skipped.saturating_add(page.limit()))
            }
        };
        let is_own =
            |log: &&Vec<LogEntry<Row>>| log.iter().flat_map(|it| &it.value).all(|row| self.is_own(row));
        let log = self.logs.get(key).filter(is_own).map_or(&[][..], Vec::as_slice);
        let entries =
            log.iter().filter(|entry| entry.version > skipped && entry.version <= last).cloned().collect();
        let next = (last < log.len() as u64).then(|| Cursor::new(&scope, last.to_be_bytes()));
        let previous =
            (skipped > 0).then(|| Cursor::backward(&scope, skipped.min(log.len() as u64).to_be_bytes()));
        Ok(Listing::new(entries, next).with_previous_cursor(previous))
    }
}

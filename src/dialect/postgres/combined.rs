//! Writes as one statement, whose steps are common table expressions.
//!
//! Every step sees the snapshot that the statement began with, and a step that reads another's rows runs after it.
//! Parameters are `c0`, `c1` and so on. An entity's columns are `r0`, `r1` and so on, so that no name can clash.

mod claim;
mod linked;
mod numbering;
mod operation;
mod readable;
mod rows;

use sea_orm::Value as Sea;

use super::{NO_WAIT, Postgres};
use crate::contract::{Row, Value};
use crate::dialect::catalog::Quoting;
use crate::dialect::{Action, Combined, Combining, Fate, Link, OnLock, Reply, Statement, Values, list_alias};
use crate::feed::ChangeKind;
use crate::table::{Column, Definition, Kind, Table, feed, lease};

/// The parameters, a row for each write, numbered from 1 by `place`.
const GIVEN: &str = "sixfold_given";
/// The same, with what was found as their rows were locked.
const TAKEN: &str = "sixfold_taken";
/// The rows as they were written.
const CHANGED: &str = "sixfold_changed";

/// A statement that is being built.
struct Steps<'a> {
    postgres: &'a Postgres,
    table: &'a Table,
    combined: &'a Combined,
    list: Vec<String>,
    /// The parameter that has the time.
    now: String,
}

impl Combining for Postgres {
    fn combine(&self, table: &Table, combined: &Combined, rows: usize) -> Option<String> {
        // Nothing lets an insert pass over a key that is not yet committed.
        if combined.on_lock == OnLock::Skip && matches!(combined.action, Action::Insert(_) | Action::Publish)
        {
            return None;
        }
        let parameters = combined.action.parameters(&table.definition);
        let mut steps = Steps::given(self, table, combined, &parameters, rows);
        let answer = match combined.action {
            Action::Update { ref columns, guard, managed } => steps.update(columns, guard, managed),
            Action::Insert(insertion) => steps.insert(insertion)?,
            Action::Publish | Action::Retract => steps.operate(),
        };
        Some(steps.answering(&answer))
    }

    fn pack_combined(&self, table: &Table, combined: &Combined, values: Vec<Value>, now: Value) -> Vec<Sea> {
        self.pack_with_time(&combined.action.parameters(&table.definition), values, now)
    }

    /// The reply has the writes that were not made, and every operation.
    fn fates(&self, _: &Table, combined: &Combined, keys: &[&Row], reply: &Reply) -> Option<Vec<Fate>> {
        let mut fates = vec![Fate::Made; keys.len()];
        for row in &reply.rows {
            let place = usize::try_from(self.decode(row, 0, Kind::BIGINT)?.as_int()? - 1).ok()?;
            let is_true = |index| Some(self.decode(row, index, Kind::Bool)? == Value::Bool(true));
            *fates.get_mut(place)? = match combined.action {
                _ if is_true(1)? => Fate::Refused,
                Action::Update { .. } | Action::Insert(_) => Fate::Undecided,
                Action::Publish | Action::Retract => Fate::Operation {
                    is_made: is_true(2)?,
                    before: [self.decode(row, 3, Kind::BIGINT)?, self.decode(row, 4, Kind::Instant)?],
                },
            };
        }
        Some(fates)
    }

    fn most_linked(&self) -> usize {
        usize::MAX
    }

    fn link(&self, links: &[Link], rows: usize) -> Option<String> {
        linked::statement(self, links, rows)
    }

    fn pack_linked(&self, links: &[Link], values: Vec<Value>, now: Value) -> Vec<Sea> {
        self.pack_with_time(&Link::parameters(links), values, now)
    }

    fn claim(
        &self,
        table: &Table,
        update: &Combined,
        first: &dyn Fn() -> Statement,
        set: Row,
        now: Value,
    ) -> Option<Statement> {
        claim::statement(self, table, update, first(), set, now)
    }

    fn number_changes(&self, table: &Table, most: u64) -> Option<String> {
        Some(numbering::statement(self, table, most))
    }
}

impl Postgres {
    fn pack_with_time(&self, parameters: &[Column], values: Vec<Value>, now: Value) -> Vec<Sea> {
        let mut packed = self.pack(&parameters.iter().collect::<Vec<_>>(), values);
        packed.push(self.encode(Kind::Instant, now));
        packed
    }
}

impl<'a> Steps<'a> {
    /// The time comes after so many other parameters.
    fn new(postgres: &'a Postgres, table: &'a Table, combined: &'a Combined, parameters: usize) -> Self {
        Self { postgres, table, combined, list: Vec::new(), now: format!("${}", parameters + 1) }
    }

    /// With a first step that has so many rows of these parameters.
    fn given(
        postgres: &'a Postgres,
        table: &'a Table,
        combined: &'a Combined,
        parameters: &[Column],
        rows: usize,
    ) -> Self {
        let given = postgres.backend().build(&postgres.rows(&parameters.iter().collect::<Vec<_>>(), rows));
        let mut steps = Self::new(postgres, table, combined, given.values.map_or(0, |values| values.0.len()));
        let numbered = format!("SELECT *, row_number() OVER () AS place FROM ({}) listed", given.sql);
        steps.add(GIVEN, numbered + &steps.limit_wait());
        steps
    }

    fn add(&mut self, name: &str, sql: String) {
        self.list.push(format!("{name} AS ({sql})"));
    }

    fn answering(self, query: &str) -> String {
        format!("WITH {} {query}", self.list.join(", "))
    }

    /// A clause that sets the lock timeout until the commit, before its select gives any row.
    fn limit_wait(&self) -> String {
        match self.combined.on_lock {
            OnLock::Wait => String::new(),
            OnLock::Fail | OnLock::Skip => format!(
                " WHERE (SELECT set_config('lock_timeout', '{}', true)) IS NOT NULL",
                NO_WAIT.as_millis()
            ),
        }
    }

    fn lock_clause(&self) -> &'static str {
        match self.combined.on_lock {
            OnLock::Wait => "FOR NO KEY UPDATE",
            OnLock::Fail | OnLock::Skip => "FOR NO KEY UPDATE SKIP LOCKED",
        }
    }

    fn entity(&self) -> &'a Definition {
        &self.table.definition
    }

    fn name(&self, table: &Definition) -> String {
        self.postgres.quote_table(&table.name)
    }

    fn column(&self, table: &Definition, position: usize) -> String {
        format!(
            "{}.{}",
            self.postgres.quote(&table.name.table),
            self.postgres.quote(&table.columns[position].name)
        )
    }

    /// `INSERT INTO` all of a table's columns.
    fn insert_into(&self, table: &Definition) -> String {
        format!(
            "INSERT INTO {} ({})",
            self.name(table),
            self.postgres.quote_columns(table, &table.all_columns())
        )
    }

    /// A table's key, or the start of it, has these values.
    fn key_is(&self, table: &Definition, values: &[String]) -> String {
        let equal = |(&part, value)| format!("{} = {value}", self.column(table, part));
        table.key.iter().zip(values).map(equal).collect::<Vec<_>>().join(" AND ")
    }

    /// All of the entity's columns, under the names that steps have for them.
    fn whole_row(&self) -> String {
        let named = |position: usize| format!("{} AS r{position}", self.column(self.entity(), position));
        listed((0..self.table.fields.len()).map(named))
    }

    /// Adds a feed entry for each row of a step. `kind` and `from_state` are expressions.
    fn record(&mut self, step: &str, kind: &str, row: &[String], from_state: Option<&str>) {
        self.add("sixfold_recorded", self.entries(step, kind, row, from_state));
    }

    /// The insert of those entries.
    fn entries(&self, step: &str, kind: &str, row: &[String], from_state: Option<&str>) -> String {
        let from_state = self.table.state.map(|_| from_state.unwrap_or("NULL"));
        let values = [kind, &self.now].into_iter().chain(row.iter().map(String::as_str)).chain(from_state);
        let insert = self.insert_into(&feed::entries(self.table));
        format!("{insert} SELECT {} FROM {step}", listed(values))
    }

    /// Deletes the leases of the changed rows that pass a test.
    fn end_leases(&mut self, test: &str) {
        let leases = lease::leases(self.entity());
        let is_its_lease = self.key_is(&leases, &stored(CHANGED, self.table.key().iter().copied()));
        self.add(
            "sixfold_ended",
            format!("DELETE FROM {} USING {CHANGED} WHERE {is_its_lease} AND {test}", self.name(&leases)),
        );
    }
}

/// Some of the parameters, as a step has them.
fn given(step: &str, places: impl IntoIterator<Item = usize>) -> Vec<String> {
    places.into_iter().map(|place| format!("{step}.{}", list_alias(place))).collect()
}

/// Some of the entity's columns, as a step has them.
fn stored(step: &str, positions: impl IntoIterator<Item = usize>) -> Vec<String> {
    positions.into_iter().map(|position| format!("{step}.r{position}")).collect()
}

fn listed<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.as_ref().to_owned()).collect::<Vec<_>>().join(", ")
}

/// In this form the server hashes the step's rows, where for a join it would expect a few and loop over them.
fn is_among(values: &[String], step: &str, theirs: &[String]) -> String {
    format!("(({}) IN (SELECT {} FROM {step})) IS TRUE", listed(values), listed(theirs))
}

fn literal(kind: ChangeKind) -> String {
    format!("'{}'", kind.as_str())
}

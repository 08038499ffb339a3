//! Getting rows by a unique value, and creating those that are missing.
//!
//! Every caller inserts in the order of the values, so that two of them cannot wait for each other. One that loses
//! a race goes back to a savepoint, and reads the winner's row.

use std::collections::{BTreeMap, HashMap};

use super::{Answer, Targets, Write, apply};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Role, lost_race};
use crate::engine::connection::{Attempt, RACES};
use crate::engine::entity::{Call, Visible};
use crate::engine::read::values::{self, not_unique};
use crate::engine::sql::Lock;
use crate::table::lookup;

/// Where one insert of several rows can deadlock, a call with so few to make does without it.
const FEW_ROWS: usize = 16;

/// The row for each write, in order. Of several writes with one value, the first is the one that may be made.
pub async fn run(call: &Call, column: usize, writes: Vec<Write>) -> Result<Vec<Row>> {
    let name = call.entity().table.fields[column].name;
    let asked = writes.iter().map(|write| unique_value(write, column)).collect::<Result<Vec<_>>>();
    let asked = asked.map_err(|error| error.with_field(name))?;
    let mut missing: BTreeMap<&Value, Write> = asked.iter().zip(writes).rev().collect();

    let distinct: Vec<Value> = missing.keys().copied().cloned().collect();
    let mut rows = by_value(values::read(call, column, &distinct).await?, column);
    missing.retain(|value, _| !rows.contains_key(*value));
    if !missing.is_empty() {
        let (values, writes): (Vec<&Value>, Vec<Write>) = missing.into_iter().unzip();
        let made = call
            .run(Role::Write, |attempt| Box::pin(create(attempt, &call.visible, column, &writes)))
            .await?;
        rows.extend(values.into_iter().cloned().zip(made));
    }
    Ok(asked.iter().filter_map(|value| rows.get(value).cloned()).collect())
}

fn unique_value(write: &Write, column: usize) -> Result<Value> {
    match write.value(column) {
        _ if write.wants_key() && write.table.key() == [column] => {
            Err(Error::invalid("no row can be found by a key that is yet to be generated"))
        }
        Some(value) if !value.is_null() => Ok(value.clone()),
        _ => Err(Error::invalid("no row can be found by NULL")),
    }
}

fn by_value(rows: Vec<Row>, column: usize) -> HashMap<Value, Row> {
    rows.into_iter().map(|row| (row[column].clone(), row)).collect()
}

/// The row for each write, whoever made it.
async fn create(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    column: usize,
    writes: &[Write],
) -> Result<Vec<Row>> {
    let entity = &*visible.entity;
    attempt.expect_transaction();
    attempt.written.add(entity.every_row);
    let mut targets = Targets::load(attempt, &[entity]).await?;
    targets.list[0].minds_order = true;
    let is_key = lookup::is_just(entity.table, entity.table.key(), column);
    if !is_key && !entity.constraints(attempt).await?.unique.contains(&column) {
        return Err(not_unique().with_field(entity.table.fields[column].name));
    }
    let writes = targets.fit(writes)?;
    let creator = Creator { visible, targets: &targets, column };

    // A statement that fails takes back its earlier rows, whose places the racers that waited for them then lock.
    let may_deadlock = entity.dialect().locks_gaps_at_duplicates() && writes.len() > 1;
    let mut rows = vec![None; writes.len()];
    if !may_deadlock || (!attempt.is_callers() && writes.len() > FEW_ROWS) {
        creator.together(attempt, &writes, &mut rows).await?;
    }
    for (write, row) in writes.iter().zip(&mut rows).filter(|(_, row)| row.is_none()) {
        *row = Some(creator.one(attempt, write).await?);
    }
    Ok(rows.into_iter().flatten().collect())
}

struct Creator<'a> {
    visible: &'a Visible,
    targets: &'a Targets<'a>,
    column: usize,
}

impl Creator<'_> {
    /// Fills in the rows, unless an insert meets something other than a racer's value.
    async fn together(
        &self,
        attempt: &mut Attempt<'_>,
        writes: &[Write],
        rows: &mut [Option<Row>],
    ) -> Result<()> {
        loop {
            let places: Vec<usize> = (0..writes.len()).filter(|&place| rows[place].is_none()).collect();
            if places.is_empty() {
                return Ok(());
            }
            let set: Vec<Write> = places.iter().map(|&place| writes[place].clone()).collect();
            let checkpoint = attempt.checkpoint().await?;
            match self.insert(attempt, &set).await {
                Ok(made) => {
                    places.into_iter().zip(made).for_each(|(place, row)| rows[place] = Some(row));
                    return attempt.keep(checkpoint).await;
                }
                Err(error) if error.kind() == ErrorKind::Duplicate => attempt.undo(checkpoint).await?,
                Err(error) => return Err(error),
            }
            let values: Vec<Value> = set.iter().map(|write| self.value(write)).collect();
            let found = self.visible.by_value(attempt, self.column, &values, Lock::None).await?;
            let found = by_value(found, self.column);
            if !values.iter().any(|value| found.contains_key(value)) {
                return Ok(());
            }
            places
                .into_iter()
                .zip(&values)
                .for_each(|(place, value)| rows[place] = found.get(value).cloned());
        }
    }

    /// Here it is the database that says which row has the value, as a table that ignores case needs.
    async fn one(&self, attempt: &mut Attempt<'_>, write: &Write) -> Result<Row> {
        let mut failure = lost_race();
        for _ in 0..RACES {
            let savepoint = attempt.savepoint().await?;
            let duplicate = match self.insert(attempt, std::slice::from_ref(write)).await {
                Ok(rows) => return attempt.release(&savepoint).await.map(|()| rows.concat()),
                Err(error) if error.kind() == ErrorKind::Duplicate => error,
                Err(error) => return Err(error),
            };
            attempt.revert(&savepoint).await?;
            // The application's own transaction may have a snapshot from before the winner's commit.
            let lock = if attempt.is_guest() { Lock::Share } else { Lock::None };
            match self.visible.by_value(attempt, self.column, &[self.value(write)], lock).await?.pop() {
                Some(row) => return Ok(row),
                None if !self.is_about_the_value(&duplicate) => return Err(duplicate),
                // The winner's row has been deleted since, or is one that this call does not see.
                None if self.visible.hides_rows() => failure = duplicate,
                None => {}
            }
        }
        Err(failure)
    }

    fn is_about_the_value(&self, duplicate: &Error) -> bool {
        let table = self.visible.entity.table;
        let fields: Vec<usize> = duplicate.fields().filter_map(|name| table.position(name)).collect();
        lookup::is_just(table, &fields, self.column)
    }

    async fn insert(&self, attempt: &mut Attempt<'_>, set: &[Write]) -> Result<Vec<Row>> {
        match apply::on_locked(attempt, self.targets, set, Vec::new()).await? {
            Answer::Applied(outcomes) => Ok(outcomes.into_iter().filter_map(|outcome| outcome.row).collect()),
            Answer::Refused { .. } => Err(lost_race()),
        }
    }

    fn value(&self, write: &Write) -> Value {
        write.value(self.column).cloned().unwrap_or_default()
    }
}

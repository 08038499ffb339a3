//! The rows that samples refer to.

use sixfold::__derived::{Reference, references, seed_rows};
use sixfold::table::Table;
use sixfold::{ErrorKind, Result, Row, Store, Tables, Value};

use crate::fixture::{Fixture, STRANGERS};
use crate::samples::{self, SAMPLES};

/// Each table's rows, a table after those that it refers to.
#[derive(Default)]
pub(crate) struct Parents(Vec<(&'static Table, Vec<Row>)>);

impl Parents {
    /// Makes up a row for each that the samples refer to, and for each that those do.
    /// An error says what the user has to supply.
    pub fn of(fixture: &Fixture, tables: &Tables) -> Result<Self, String> {
        let mut parents = Self::default();
        if !references(fixture.table, tables).is_empty() {
            let rows: Vec<Row> = (1..=SAMPLES).map(|n| fixture.row(n)).chain(strangers(fixture)).collect();
            parents.add_for(&[fixture.table], &rows, tables)?;
        }
        Ok(parents)
    }

    /// Those that a `prepare` cannot know of: what the second tenant's rows refer to through their tenant.
    pub fn of_strangers(fixture: &Fixture, tables: &Tables) -> Self {
        let mut parents = Self::default();
        if fixture.table.tenant.is_some_and(|tenant| fixture.table.fields[tenant].refers) {
            // If they cannot be made up, it is for `prepare` to store them after all.
            let _ = parents.add_for(&[fixture.table], &strangers(fixture).collect::<Vec<_>>(), tables);
        }
        parents
    }

    /// Stores each row for which a `prepare` has left room.
    pub async fn store_missing(&self, store: &Store) -> Result<()> {
        for (table, rows) in &self.0 {
            for row in rows.chunks(1) {
                match seed_rows(store, table, row).await {
                    Err(error) if [ErrorKind::Duplicate, ErrorKind::ForeignKey].contains(&error.kind()) => {}
                    stored => stored?,
                }
            }
        }
        Ok(())
    }

    pub async fn store(&self, store: &Store) -> Result<()> {
        for (table, rows) in &self.0 {
            seed_rows(store, table, rows).await?;
        }
        Ok(())
    }

    /// `path` leads from the entity under test to the one whose rows these are.
    fn add_for(&mut self, path: &[&'static Table], rows: &[Row], tables: &Tables) -> Result<(), String> {
        let Some(&child) = path.last() else { return Ok(()) };
        for Reference { fields, target, is_given, parent } in references(child, tables) {
            let relation =
                format!("`{}.{}` refers to `{target}`", child.entity, child.fields[fields[0]].name);
            if !is_given {
                return Err(format!(
                    "{relation}: add that table's entity with `tables = Tables::new().with::<..>()`"
                ));
            }
            let is_set = |row: &&Row| fields.iter().all(|&field| !row[field].is_null());
            let mut wanted: Vec<Row> = rows.iter().filter(is_set).map(|row| pick(row, &fields)).collect();
            let by_hand =
                |why: &str| format!("{relation}, {why}: save the rows that it needs with `prepare`");
            let Some((parent, referred)) = parent else {
                if wanted.is_empty() {
                    continue;
                }
                return Err(by_hand("whose entity is not among `tables`"));
            };
            if std::ptr::eq(parent, child) {
                wanted.retain(|values| rows.iter().all(|row| pick(row, &referred) != *values));
            }
            if wanted.is_empty() {
                continue;
            }
            if path.iter().any(|earlier| std::ptr::eq(*earlier, parent)) {
                return Err(format!("{relation}, so no row can be the first: make the field an `Option`"));
            }
            let made = self.make(parent, &referred, wanted).map_err(|why| by_hand(&why))?;
            self.add_for(&[path, &[parent]].concat(), &made, tables)?;
            self.0.push((parent, made));
        }
        Ok(())
    }

    /// New rows of `table`, so that it has one with each of `wanted` in the fields `referred`.
    fn make(&self, table: &'static Table, referred: &[usize], wanted: Vec<Row>) -> Result<Vec<Row>, String> {
        let earlier = self.0.iter().filter(|(other, _)| std::ptr::eq(*other, table));
        let mut rows: Vec<Row> = earlier.flat_map(|(_, rows)| rows.clone()).collect();
        let (first_new, mut numbers) = (rows.len(), 1..=4 * SAMPLES);
        let uniques: Vec<_> =
            table.unique_keys().map(|(_, fields)| fields).chain([table.key().to_vec()]).collect();
        for values in wanted {
            if rows.iter().any(|row| referred.iter().map(|&field| &row[field]).eq(&values)) {
                continue;
            }
            let candidate = |n| {
                let mut row = samples::row(table, n);
                referred.iter().zip(&values).for_each(|(&field, value)| row[field] = value.clone());
                row
            };
            let is_free =
                |row: &Row| rows.iter().all(|other| uniques.iter().all(|it| !collide(row, other, it)));
            let row =
                numbers.by_ref().map(candidate).find(is_free).ok_or("which has room for too few rows")?;
            if let Some(field) = samples::lacking(table, &row).next() {
                return Err(format!("whose field `{}` takes no made-up value", field.name));
            }
            rows.push(
                table.check_row(row).map_err(|error| format!("which refuses a made-up row ({error})"))?,
            );
        }
        Ok(rows.split_off(first_new))
    }
}

fn strangers(fixture: &Fixture) -> impl Iterator<Item = Row> {
    (1..=STRANGERS.min(fixture.capacity))
        .filter(|_| fixture.table.tenant.is_some())
        .map(|n| fixture.stranger(n))
}

fn pick(row: &[Value], fields: &[usize]) -> Row {
    fields.iter().map(|&field| row[field].clone()).collect()
}

fn collide(one: &Row, other: &Row, unique: &[usize]) -> bool {
    unique.iter().all(|&field| !one[field].is_null() && one[field] == other[field])
}

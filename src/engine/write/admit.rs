//! What is done to a caller's write before it is queued: it is tied to its tenant, and its row is stamped.

use chrono::{DateTime, Utc};

use super::{Intent, Write};
use crate::contract::{Error, Result, Row, Value};
use crate::engine::entity::{Access, restrict_related};
use crate::table::Table;

impl Write {
    /// Every write by key passes here. From then on it can go out with any other caller's.
    pub fn admit(&mut self, access: &Access) -> Result<()> {
        let table = self.table;
        self.tenant = access.tenant(table)?.map(Box::new);
        self.is_import = access.is_import;
        match &mut self.intent {
            Intent::Put(_, row) | Intent::Publish(row, _) => {
                self.tenant = owner(table, row, self.tenant.as_deref())?.map(Box::new);
                if access.is_import {
                    return check_imported(table, row);
                }
                stamp(table, row);
                Ok(())
            }
            Intent::Check(selection) => restrict_related(selection, access, None),
            _ => Ok(()),
        }
    }
}

/// A row's own tenant, which must be the caller's if that has one.
fn owner(table: &Table, row: &Row, caller: Option<&Value>) -> Result<Option<Value>> {
    let Some(column) = table.tenant else { return Ok(None) };
    let is_to_be_generated = table.key() == [column] && table.definition.wants_key(row);
    if caller.is_some_and(|caller| *caller != row[column] || is_to_be_generated) {
        return Err(
            Error::invalid("the value belongs to another tenant").with_field(table.fields[column].name)
        );
    }
    Ok(Some(row[column].clone()))
}

/// As a new row has them. The rules mend them if there turns out to be a stored one.
fn stamp(table: &Table, row: &mut Row) {
    let mut now: Option<DateTime<Utc>> = None;
    for column in table.created.into_iter().chain(table.updated) {
        row[column] = table.stamp(column, *now.get_or_insert_with(Utc::now));
    }
    if let Some(column) = table.deleted {
        row[column] = Value::Null;
    }
}

fn check_imported(table: &Table, row: &mut Row) -> Result<()> {
    for column in table.created.into_iter().chain(table.updated) {
        table.check_value(column, &mut row[column])?;
    }
    match table.deleted.filter(|&column| !row[column].is_null()) {
        Some(column) => {
            Err(Error::invalid("a row cannot be imported as deleted; import it, and then delete it")
                .with_field(table.fields[column].name))
        }
        None => Ok(()),
    }
}

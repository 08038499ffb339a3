//! An update, from a JSON merge patch.

use serde_json::Value as Json;

use super::{operand, unknown};
use crate::contract::{Changes, Error, Result};
use crate::table::Table;

pub(super) fn read(table: &Table, entries: Vec<(String, Json)>) -> Result<Changes> {
    let settable = || table.fields.iter().filter(|field| field.update);
    let mut changes = Changes::default();
    for (number, (name, json)) in entries.iter().enumerate() {
        let field =
            settable().find(|field| field.name == name).ok_or_else(|| unknown(name, "set", settable()))?;
        if entries[..number].iter().any(|(earlier, _)| earlier == name) {
            return Err(Error::invalid("it is given twice").with_field(name));
        }
        let value = operand::from_json(field, json).map_err(|error| error.with_field(name))?;
        changes = changes.set(field.name, value);
    }
    table.check_changes(changes.clone())?;
    Ok(changes)
}

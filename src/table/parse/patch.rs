//! An update, from a JSON merge patch.

use serde_json::Value as Json;

use super::{operand, unknown};
use crate::contract::{Changes, Error, Result, Value};
use crate::table::{Kind, Table};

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
        if json.is_f64() && may_be_rounded(&value) {
            let message =
                format!("a decimal of more than {} digits must be written as a string", Kind::FLOAT_DIGITS);
            return Err(Error::invalid(message).with_field(name));
        }
        changes = changes.set(field.name, value);
    }
    table.check_changes(changes.clone())?;
    Ok(changes)
}

/// A JSON number with a fraction has been through a float.
fn may_be_rounded(value: &Value) -> bool {
    matches!(value, Value::Decimal(decimal) if decimal.normalize().mantissa().abs() >= 10_i128.pow(Kind::FLOAT_DIGITS))
}

//! Keeping the model's stamps in step with the subject's.
//!
//! The model stamps with a time that no clock will show. After each call, the subject must have the present time
//! wherever the model has that one, and the model's elsewhere. The model then takes the subject's.

use chrono::{DateTime, Utc};
use sixfold::Row;
use sixfold::table::Table;

use crate::model::Model;
use crate::samples::moment;
use crate::stamps::{fields, is_since};

pub fn new_model(table: &'static Table) -> Model {
    let mut model = Model::new(table);
    model.clock = Some(moment(2_000_000));
    model
}

/// `rows` are the subject's, after a call that began at `start`. An error says what was expected of one of them.
pub fn adopt(model: &mut Model, rows: &[Row], start: DateTime<Utc>) -> Result<(), String> {
    let (table, clock) = (model.table, model.clock);
    for row in rows {
        let Some(own) = model.rows.get_mut(&table.key_of(row)) else { continue };
        for field in fields(table) {
            let name = table.fields[field].name;
            match clock.is_some_and(|clock| own[field] == table.stamp(field, clock)) {
                true if is_since(table, field, &row[field], start) => own[field] = row[field].clone(),
                true => return Err(format!("a `{name}` between {start} and now in {row:?}")),
                false if own[field] == row[field] => {}
                false => return Err(format!("`{name}` as it was, {:?}, in {row:?}", own[field])),
            }
        }
    }
    Ok(())
}

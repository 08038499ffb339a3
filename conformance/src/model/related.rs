//! The model's subqueries, lookups by a field, and replacements.

use std::collections::BTreeMap;

use sixfold::__derived::{check_filter, check_unique, check_unique_value, check_values};
use sixfold::table::Selection;
use sixfold::{Condition, Criteria, Error, ErrorKind, Result, Row, Test, Value};

use super::{Model, conflict};
use crate::call::{Tenant, View};
use crate::stamps::is_stamp;

fn invalid(why: &'static str) -> Error {
    Error::new(ErrorKind::Invalid, why)
}

impl Model {
    /// An `among` on its own entity becomes the list of values that it stands for now. Any other is `Invalid`.
    pub(super) fn select(&self, criteria: &Criteria) -> Result<Selection> {
        check_filter(self.table, criteria)?;
        let mut listed = criteria.clone();
        self.list_subqueries(&mut listed.conditions)?;
        self.table.select(&listed)
    }

    fn list_subqueries(&self, conditions: &mut [Condition]) -> Result<()> {
        conditions.iter_mut().try_for_each(|condition| match condition {
            Condition::Field(name, test) => self.list_subquery(name, test),
            Condition::Any(groups) => groups.iter_mut().try_for_each(|group| self.list_subqueries(group)),
            _ => Ok(()),
        })
    }

    fn list_subquery(&self, name: &str, test: &mut Test) -> Result<()> {
        match test {
            Test::Not(inner) => self.list_subquery(name, inner)?,
            Test::Among(subquery) if std::ptr::eq(subquery.table(), self.table) => {
                let mut inner = Criteria::default();
                inner.conditions.clone_from(&subquery.criteria().conditions);
                let compared = self.table.position(name).unwrap_or_default();
                let comparable =
                    |row: Row| check_values(self.table, compared, vec![row[subquery.field()].clone()]).ok();
                *test =
                    Test::AnyOf(self.sorted(&inner)?.into_iter().filter_map(comparable).flatten().collect());
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn all_by(&self, field: usize, values: &[Value]) -> Result<BTreeMap<Value, Vec<Row>>> {
        let values = check_values(self.table, field, values.to_vec())?;
        let mut groups = BTreeMap::<Value, Vec<Row>>::new();
        for row in self.sorted(&Criteria::default())?.into_iter().filter(|row| values.contains(&row[field])) {
            groups.entry(row[field].clone()).or_default().push(row);
        }
        Ok(groups)
    }

    pub(super) fn get_by(&self, field: usize, value: &Value) -> Result<Option<Row>> {
        let value = check_unique_value(self.table, field, value.clone())?;
        self.check_unique_in_view(field)?;
        // Of several, the live one, or else the last to be deleted.
        let recency =
            |row: &&Row| (!self.is_deleted(row), self.table.deleted.map(|field| row[field].clone()));
        Ok(self.visible().filter(|row| Some(&row[field]) == value.as_ref()).max_by_key(recency).cloned())
    }

    fn check_unique_in_view(&self, field: usize) -> Result<()> {
        let table = self.table;
        check_unique(table, field)?;
        let is_alone = table.key() == [field] || table.unique_keys().any(|(_, fields)| fields == [field]);
        if is_alone || self.view.tenant != Tenant::All {
            return Ok(());
        }
        Err(invalid("it is unique only within a tenant").with_field(table.fields[field].name))
    }

    pub(super) fn get_or_create_by(&mut self, field: usize, rows: Vec<Row>) -> Result<Vec<Row>> {
        if self.view.with_deleted {
            let view = View { with_deleted: false, ..self.view.clone() };
            return self.within(view, |model| model.get_or_create_by(field, rows));
        }
        self.check_unique_in_view(field)?;
        if rows.iter().any(|row| row[field].is_null() || (self.wants_key(row) && self.table.key() == [field]))
        {
            return Err(invalid("no row can be found by this value"));
        }
        let mut in_order = rows.clone();
        in_order.sort_by(|a, b| a[field].cmp(&b[field]));
        self.all_or_none(in_order, |model, row| match model.get_by(field, &row[field])? {
            Some(_) => Ok(()),
            None => model.create(row).map(drop),
        })?;
        rows.iter().filter_map(|row| self.get_by(field, &row[field]).transpose()).collect()
    }

    pub(super) fn replace_where(&mut self, criteria: &Criteria, rows: Vec<Row>) -> Result<()> {
        let table = self.table;
        let outside = || invalid("each of the rows must match the filter");
        let (selection, rows) = (self.select(criteria)?, self.last_of_each_key(rows));
        if table.select(criteria).is_ok() && !rows.iter().all(|row| selection.matches(row)) {
            return Err(outside());
        }
        let mut draft = self.clone();
        for key in self.live_keys(&selection) {
            match rows.iter().find(|row| table.key_of(row) == key) {
                Some(row) if self.replaced(row).is_some() => drop(draft.rows.remove(&key)),
                // It stays in the way, since a row's tenant never changes.
                Some(_) => {}
                None => drop(draft.delete(&key)?),
            }
        }
        let is_managed = |n: usize| Some(n) == table.version || is_stamp(table, n);
        let mut puts = Vec::new();
        for row in &rows {
            let stored = self.replaced(row).filter(|stored| selection.matches(stored));
            let is_same = |stored: &Row| (0..row.len()).all(|n| is_managed(n) || row[n] == stored[n]);
            match stored {
                Some(stored) if is_same(stored) => drop(draft.rows.insert(table.key_of(row), stored.clone())),
                Some(stored) => {
                    puts.push(self.check_replacement(row).map(|()| self.succeeding(stored, row.clone()))?)
                }
                None if table.version.is_some_and(|n| row[n] != Value::Int(0)) => {
                    return Err(conflict("the row has gone from the matches since this copy was read"));
                }
                None if self.replaced(row).is_some() => puts.push(row.clone()),
                None => puts.push(self.check_initial(row).map(|()| row.clone())?),
            }
        }
        puts.iter().try_for_each(|row| draft.insert(row.clone()).map(drop))?;
        let afterwards = draft.select(criteria)?;
        let is_match =
            |row: &Row| draft.rows.get(&table.key_of(row)).is_none_or(|stored| afterwards.matches(stored));
        if !puts.is_empty() && !rows.iter().all(is_match) {
            return Err(outside());
        }
        *self = draft;
        Ok(())
    }
}

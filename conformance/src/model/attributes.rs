//! The model's tenants, stamps and soft deletion: which rows a call sees, and what it writes besides what it is given.

use chrono::{DateTime, Utc};
use sixfold::{Error, ErrorKind, Result, Row, Value};

use super::Model;
use crate::call::{Tenant, View};

impl Model {
    pub fn within<R>(&mut self, view: View, work: impl FnOnce(&mut Self) -> R) -> R {
        let outer = std::mem::replace(&mut self.view, view);
        let outcome = work(self);
        self.view = outer;
        outcome
    }

    pub(super) fn check_view(&mut self) -> Result<()> {
        match &mut self.view.tenant {
            _ if self.table.tenant.is_none() => {}
            Tenant::Unchosen => {
                let message =
                    "the entity has a tenant; choose one with `for_tenant`, or use `for_all_tenants`";
                return Err(Error::new(ErrorKind::Invalid, message));
            }
            Tenant::One(tenant) => *tenant = self.table.check_tenant(tenant.clone())?,
            Tenant::All => {}
        }
        Ok(())
    }

    pub(super) fn is_own(&self, row: &Row) -> bool {
        match (self.table.tenant, &self.view.tenant) {
            (Some(field), Tenant::One(tenant)) => row[field] == *tenant,
            _ => true,
        }
    }

    pub fn is_deleted(&self, row: &Row) -> bool {
        self.table.deleted.is_some_and(|field| !row[field].is_null())
    }

    /// The rows that a read sees.
    pub fn visible(&self) -> impl Iterator<Item = &Row> {
        self.rows.values().filter(|row| self.is_visible(row))
    }

    fn is_visible(&self, row: &Row) -> bool {
        self.is_own(row) && (self.view.with_deleted || !self.is_deleted(row))
    }

    pub(super) fn found(&self, key: &Row) -> Option<&Row> {
        self.rows.get(key).filter(|row| self.is_visible(row))
    }

    /// The row that a write finds.
    pub(super) fn live(&self, key: &Row) -> Option<&Row> {
        self.found(key).filter(|row| !self.is_deleted(row))
    }

    /// The row whose place this one would take. Another tenant's row is never that.
    pub(super) fn replaced(&self, row: &Row) -> Option<&Row> {
        self.live(&self.table.key_of(row)).filter(|stored| self.is_kin(stored, row))
    }

    pub(super) fn is_kin(&self, one: &Row, other: &Row) -> bool {
        self.table.tenant.is_none_or(|tenant| one[tenant] == other[tenant])
    }

    fn now(&self, field: usize) -> Value {
        self.table.stamp(field, self.clock.unwrap_or_else(Utc::now))
    }

    /// A caller's row as it would be inserted.
    pub(super) fn offered(&self, row: &Row) -> Result<Row> {
        let (table, mut row) = (self.table, row.clone());
        let invalid = |why, field: Option<usize>| {
            Error::new(ErrorKind::Invalid, why).with_fields(field.map(|field| table.fields[field].name))
        };
        if !self.view.is_import {
            let now = self.clock.unwrap_or_else(Utc::now);
            table
                .created
                .iter()
                .chain(&table.updated)
                .for_each(|&field| row[field] = table.stamp(field, now));
            table.deleted.iter().for_each(|&field| row[field] = Value::Null);
        }
        let row = table.check_row(row)?;
        if !self.is_own(&row) {
            return Err(invalid("the row is another tenant's", table.tenant));
        }
        if self.is_deleted(&row) && !self.view.with_deleted {
            return Err(invalid("a row cannot be imported as deleted", table.deleted));
        }
        Ok(row)
    }

    pub(super) fn check_initial(&self, row: &Row) -> Result<()> {
        if self.view.is_import { Ok(()) } else { self.table.check_initial(row) }
    }

    /// The row with the stamps that it gets by replacing `stored`.
    pub(super) fn succeeding(&self, stored: &Row, mut row: Row) -> Row {
        self.table.created.iter().chain(&self.table.updated).for_each(|&n| row[n] = stored[n].clone());
        self.touch(&mut row);
        row
    }

    pub(super) fn touch(&self, row: &mut Row) {
        self.table.updated.iter().for_each(|&field| row[field] = self.now(field).max(row[field].clone()));
    }

    pub(super) fn delete(&mut self, key: &Row) -> Result<bool> {
        let Some(mut row) = self.live(key).cloned() else { return Ok(false) };
        let Some(deleted) = self.table.deleted else { return Ok(self.rows.remove(key).is_some()) };
        row[deleted] = self.now(deleted);
        self.touch(&mut row);
        self.store(row).map(|_| true)
    }

    pub(super) fn restore(&mut self, key: &Row) -> Result<bool> {
        let deleted = self.rows.get(key).filter(|row| self.is_own(row) && self.is_deleted(row));
        let Some(mut row) = deleted.cloned() else { return Ok(false) };
        self.table.deleted.iter().for_each(|&field| row[field] = Value::Null);
        self.touch(&mut row);
        self.store(row).map(|_| true)
    }

    pub(super) fn purge_deleted(&mut self, before: DateTime<Utc>) -> Result<u64> {
        let (table, before) = (self.table, self.table.check_instant(before)?);
        let is_old = |row: &Row| table.deleted.is_some_and(|field| row[field] < table.stamp(field, before));
        let old = self.rows.values().filter(|row| self.is_own(row) && self.is_deleted(row) && is_old(row));
        let keys: Vec<Row> = old.map(|row| table.key_of(row)).collect();
        Ok(keys.iter().filter_map(|key| self.rows.remove(key)).count() as u64)
    }
}

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Repository;
use super::connection::Attempt;
use super::entity::{Storage, Visible};
use super::site::Site;
use super::sql::rows::{self, Lookup};
use super::sql::{Lock, Scan, Shape, Statements, Window};
use super::stamp::Stamp;
use crate::contract::{Error, Result, Row, Value};
use crate::dialect::Insertion;
use crate::table::Selection;

/// An attempt at writing one entity.
pub(super) struct Turn<'t, 'a> {
    attempt: &'t mut Attempt<'a>,
    pub site: &'t Site,
    pub visible: &'t Visible,
    pub stamp: Option<&'t Stamp>,
    /// What the table was found to be like, once the turn has asked.
    pub storage: Arc<Storage>,
}

impl<'t, 'a> Turn<'t, 'a> {
    pub fn new(attempt: &'t mut Attempt<'a>, repository: &'t Repository) -> Self {
        let Repository { site, call, engine } = repository;
        Self {
            attempt,
            site,
            visible: &call.visible,
            stamp: engine.stamp.as_deref(),
            storage: Arc::default(),
        }
    }

    pub async fn storage(&mut self) -> Result<Arc<Storage>> {
        self.storage = self.site.storage(self.attempt).await?;
        Ok(self.storage.clone())
    }

    pub fn lost_a_race(&self, error: &Error) -> bool {
        self.site.lost_a_race(&self.storage, error)
    }

    pub async fn select_rows(
        &mut self,
        sql: &Statements,
        keys: Vec<&Row>,
        columns: &[usize],
        lock: Lock,
    ) -> Result<HashMap<Row, Row>> {
        Lookup::new(sql, columns, lock).rows(self, &keys).await
    }

    pub async fn write_rows(&mut self, sql: &Statements, shape: &Shape, values: Vec<Value>) -> Result<u64> {
        rows::write(self, sql, shape, values).await
    }

    pub async fn insert_rows(
        &mut self,
        sql: &Statements,
        insertion: Insertion,
        values: Vec<Value>,
    ) -> Result<bool> {
        rows::insert(self, sql, insertion, values).await
    }

    pub async fn find(
        &mut self,
        selection: &Selection,
        columns: &[usize],
        window: Window<'_>,
        lock: Lock,
    ) -> Result<Vec<Row>> {
        let predicate = self.visible.matches(self.attempt, selection).await?;
        Scan::new(&self.site.sql, columns, predicate, selection.order())
            .locking(lock)
            .rows(self.attempt, window)
            .await
    }
}

impl<'a> Deref for Turn<'_, 'a> {
    type Target = Attempt<'a>;

    fn deref(&self) -> &Attempt<'a> {
        self.attempt
    }
}

impl DerefMut for Turn<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.attempt
    }
}

//! A database that calls are made on, and what it knows of each entity.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use sixfold::prelude::*;
use sixfold::table::Table;
use sixfold::{Atomic, Criteria, Result, Row, StoredRows, Test};

use super::caller::{Caller, Place};

/// The subject, or a reference that it is held against.
pub struct Side {
    pub kits: Vec<Kit>,
    /// With no tenant.
    pub store: Store,
    /// Whether its real deletions stand in for soft ones.
    pub has_graves: bool,
    /// The last that was granted for each entity and key.
    pub tokens: RefCell<HashMap<(usize, Row), u64>>,
}

/// An entity, with its type erased.
pub struct Kit {
    pub table: &'static Table,
    pub tables: Tables,
    pub methods: Vec<Method>,
    /// The test for being the `id` of a match, or else its `rank`.
    pub among: fn(bool, Criteria) -> Test,
    /// In key order, deleted ones too.
    pub rows: fn(Place) -> LocalBoxFuture<'static, Result<Vec<Row>>>,
    /// Trims all of any feed, and gives how many changes went.
    pub trim: fn(Store) -> LocalBoxFuture<'static, Result<u64>>,
}

pub struct Method {
    /// As the source has it, such as `Repo::create`.
    pub name: &'static str,
    pub reach: Reach,
    pub body: Body,
}

/// What a method may do, which tells what can go in a burst with it.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// These four touch only the keys that they name.
    Gets,
    Changes,
    Puts,
    Deletes,
    /// Any row, or a key in more than one way.
    Wide,
}

/// Each gives its answer as `Debug` prints it. An error that is not the library's fails the test.
#[derive(Clone, Copy)]
pub enum Body {
    Call(fn(&mut Caller) -> LocalBoxFuture<'_, anyhow::Result<String>>),
    Step { add: fn(&mut Caller, Atomic) -> Atomic, row: fn(&StoredRows, usize) -> Result<String> },
}

impl Side {
    pub async fn on(store: Store, kits: Vec<Kit>, has_graves: bool) -> Result<Rc<Self>> {
        for kit in &kits {
            store.setup(&kit.tables).await?;
        }
        Ok(Rc::new(Self { kits, store, has_graves, tokens: RefCell::default() }))
    }
}

impl Method {
    pub fn is_step(&self) -> bool {
        matches!(self.body, Body::Step { .. })
    }
}

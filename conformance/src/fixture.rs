//! What the cases know of an entity before they make any call.

mod tenants;

use std::sync::Arc;

use sixfold::table::{Category, FieldInfo, Table};
use sixfold::{Action, Criteria, Page, Row, Terms, Value};

use crate::call::Call;
use crate::{samples, stamps};
pub(crate) use tenants::{Reach, STRANGERS};

/// The entity under test, and what may be done to it.
#[derive(Clone)]
pub(crate) struct Fixture {
    pub table: &'static Table,
    pub samples: Arc<dyn Fn(u64) -> Row + Send + Sync>,
    /// How many of them can be stored side by side.
    pub capacity: u64,
    pub fixed: Vec<&'static str>,
    /// Whether the subject has `Repo`'s building blocks.
    pub blocks: bool,
    /// Whether it is `Repo` or `Memory`, which add to counters and have the methods for deleted rows.
    pub is_ours: bool,
    pub reach: Reach,
    /// Whether each sample has a tenant of its own, because a tenant has room for only one.
    pub spans_tenants: bool,
}

impl Fixture {
    /// With made-up samples.
    pub fn new(table: &'static Table) -> Self {
        let samples = Arc::new(move |n| samples::row(table, n));
        Self {
            table,
            samples,
            capacity: samples::capacity(table, |_| false),
            fixed: Vec::new(),
            blocks: true,
            is_ours: true,
            reach: Reach::AllTenants,
            spans_tenants: samples::spans_tenants(table),
        }
    }

    pub fn is(&self, category: Category) -> bool {
        self.table.category == category
    }

    pub fn is_keyed(&self) -> bool {
        self.is(Category::IdKeyed) || self.is(Category::Stateful)
    }

    /// Whether so many samples can be stored side by side.
    pub fn holds(&self, rows: u64) -> bool {
        self.capacity >= rows && (self.blocks || !self.is(Category::ReadOnly))
    }

    /// A sample as it would be stored, but for its version, which is 0, and its stamps, which are masked.
    pub fn row(&self, n: u64) -> Row {
        let mut row = samples::as_new(self.table, n, (self.samples)(n));
        if let Some(tenant) = self.table.tenant.filter(|_| !self.spans_tenants) {
            row[tenant] = (self.samples)(1).swap_remove(tenant);
        }
        self.table.version.iter().for_each(|&version| row[version] = Value::Int(0));
        self.table.check_row(row.clone()).unwrap_or(row)
    }

    pub fn key(&self, n: u64) -> Row {
        self.table.key_of(&self.row(n))
    }

    /// Sample `n` with the key, state and tenant of another row, so that it can take that row's place.
    pub fn rival(&self, of: &Row, n: u64) -> Row {
        let mut row = self.row(n);
        let table = self.table;
        table
            .key()
            .iter()
            .chain(&table.state)
            .chain(&table.version)
            .chain(&table.tenant)
            .for_each(|&field| row[field] = of[field].clone());
        row
    }

    /// The sample for each round of a case that adds a row and deletes it again. It is never the second, and always the
    /// first unless the key of a deleted row stays taken.
    pub fn rounds(&self) -> impl Iterator<Item = u64> + use<> {
        let (is_soft, capacity) = (self.table.deleted.is_some(), self.capacity);
        let numbers = (1..).filter(|n| *n != 2).map(move |n| if is_soft { n } else { 1 });
        numbers.take_while(move |n| *n <= capacity)
    }

    /// The row as a write leaves it: one version on.
    pub fn written(&self, row: &Row) -> Row {
        let mut row = row.clone();
        self.table.version.iter().for_each(|&v| row[v] = Value::Int(row[v].as_int().unwrap_or(0) + 1));
        row
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, &'static FieldInfo)> + use<> {
        self.table.fields.iter().enumerate()
    }

    /// The fields that a case may fill with values of its own.
    pub fn free(&self) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
        let pinned = move |n: &usize| {
            [self.table.version, self.table.tenant].contains(&Some(*n))
                || self.is_stamp(*n)
                || samples::is_initial_state(self.table, *n)
                || (self.is(Category::Singleton) && self.table.key().contains(n))
        };
        self.fields()
            .filter(move |(n, field)| !field.refers && !self.fixed.contains(&field.name) && !pinned(n))
    }

    pub fn is_stamp(&self, field: usize) -> bool {
        stamps::is_stamp(self.table, field)
    }

    pub fn is_unique(&self, field: usize) -> bool {
        self.table.key().contains(&field)
            || self.table.unique_keys().any(|(_, fields)| fields.contains(&field))
    }

    /// The call that adds a row, for this entity's category.
    pub fn adding(&self, row: Row) -> Call {
        match self.table.category {
            Category::Singleton => Call::Upsert(row),
            Category::AppendOnly => Call::Append(row),
            Category::Mvcc => Call::AppendOp(Action::Publish(row), Terms::default()),
            Category::ReadOnly => Call::Seed(row),
            _ => Call::Save(row),
        }
    }

    /// The call that lists every row, in the default order.
    pub fn listing(&self, page: Page) -> Call {
        match self.table.category {
            Category::IdKeyed | Category::Stateful => Call::ListItems(page),
            Category::Mvcc => Call::SnapshotAt(samples::moment(1_000_000), page),
            _ => Call::Query(Criteria::default(), page),
        }
    }
}

//! The tables that a plan writes to.

use std::borrow::Cow;
use std::sync::Arc;

use chrono::{DateTime, Utc};

use super::{Intent, Write};
use crate::contract::{Error, Result, Value};
use crate::dialect::Concurrency;
use crate::engine::connection::{Attempt, RowId};
use crate::engine::entity::{Constraints, Entity, Storage};
use crate::engine::sql::Shape;
use crate::table::Table;

/// All that the rules and the planner know of a table. It is plain data.
pub struct Target {
    pub table: &'static Table,
    pub storage: Arc<Storage>,
    pub constraints: Arc<Constraints>,
    pub concurrency: Concurrency,
    /// Whether a row that refers to itself is refused deletion for that.
    pub keeps_own_parent: bool,
    /// The columns through which one row's write can decide whether another's succeeds.
    pub cross_row_columns: Vec<usize>,
    /// Whether its inserts must be made in the order given.
    pub minds_order: bool,
}

/// What a statement on a row has to do with other rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    OwnRow,
    /// It needs a parent to be there, or a unique value to be free.
    NeedsOthers,
    /// Rows that refer to the old value may refuse it, or follow it.
    ChangesUniqueValue,
    Deletes,
}

/// The entities of some sets, each with its target. They are in the order of their names, which is
/// the order that they are locked in.
pub struct Targets<'a> {
    pub entities: Vec<&'a Entity>,
    pub list: Vec<Target>,
}

impl Target {
    pub fn of(entity: &Entity, storage: Arc<Storage>) -> Self {
        let dialect = entity.dialect();
        Self {
            keeps_own_parent: dialect.keeps_own_parent(),
            ..Self::new(entity.table, storage, entity.declared_constraints.clone(), dialect.concurrency())
        }
    }

    pub fn new(
        table: &'static Table,
        storage: Arc<Storage>,
        constraints: Arc<Constraints>,
        concurrency: Concurrency,
    ) -> Self {
        let cross_row_columns = table.definition.cross_row_columns().collect();
        let minds_order = storage.minds_order;
        Self {
            table,
            storage,
            constraints,
            concurrency,
            keeps_own_parent: false,
            cross_row_columns,
            minds_order,
        }
    }

    pub fn is_of(&self, write: &Write) -> bool {
        std::ptr::eq(self.table, write.table)
    }

    /// That of a statement on its own table.
    pub fn reach(&self, shape: &Shape) -> Reach {
        let Constraints { unique, referring, .. } = &*self.constraints;
        match shape {
            Shape::Delete => Reach::Deletes,
            Shape::Update { columns, .. } if columns.iter().any(|it| unique.contains(it)) => {
                Reach::ChangesUniqueValue
            }
            Shape::Update { columns, .. } if columns.iter().any(|it| referring.contains(it)) => {
                Reach::NeedsOthers
            }
            Shape::Insert { .. } if self.constraints.has_parents() || !unique.is_empty() => {
                Reach::NeedsOthers
            }
            Shape::Update { .. } | Shape::Insert { .. } | Shape::Select { .. } => Reach::OwnRow,
        }
    }

    /// Whether the table takes every value that the entity does.
    pub fn takes_any_value(&self) -> bool {
        !self.constraints.has_checks && !self.storage.is_narrower && !self.storage.reads_back
    }

    /// Whether a row's successive updates can be one. If they cancel out, other nodes of a cluster would not see it.
    pub fn merges_updates(&self) -> bool {
        self.takes_any_value() && self.concurrency != Concurrency::LocalRowLocks
    }

    /// A time as this column will keep it.
    pub fn stamp(&self, column: usize, time: DateTime<Utc>) -> Result<Value> {
        let stamp = self.table.stamp(column, time);
        Ok(self.storage.kept(column, &stamp)?.unwrap_or(stamp))
    }

    /// The write with its values as the columns will keep them, if that is another.
    fn fit(&self, write: &Write) -> Result<Option<Write>> {
        let naming = |column: usize| move |error: Error| error.with_field(self.table.fields[column].name);
        if write.tenant.is_some() {
            self.storage.check_tenant(self.table)?;
        }
        let is_partial = matches!(write.intent, Intent::Update { .. } | Intent::Increment(..));
        if let Some(&column) =
            self.storage.computed.iter().find(|&&column| is_partial && write.value(column).is_some())
        {
            return Err(Error::invalid("the database computes this column")).map_err(naming(column));
        }
        let mut fitted = None;
        for column in self.storage.limited_columns() {
            let Some(value) = write.value(column) else { continue };
            if let Some(kept) = self.storage.kept(column, value).map_err(naming(column))? {
                fitted.get_or_insert_with(|| write.clone()).set(column, kept);
            }
        }
        Ok(fitted)
    }
}

/// The place of a write's table among the targets.
pub fn place_of(targets: &[Target], write: &Write) -> Result<usize> {
    targets
        .iter()
        .position(|target| target.is_of(write))
        .ok_or_else(|| Error::invalid("the write is to an entity that its set does not name"))
}

impl<'a> Targets<'a> {
    pub async fn load(attempt: &mut Attempt<'_>, entities: &[&'a Entity]) -> Result<Self> {
        let mut entities = entities.to_vec();
        entities.sort_by_key(|entity| entity.table.name());
        let mut list = Vec::with_capacity(entities.len());
        for entity in &entities {
            list.push(Target::of(entity, entity.storage(attempt).await?));
        }
        Ok(Self { entities, list })
    }

    /// The same with the constraints that the tables really have, as a set across tables needs them.
    pub async fn load_constrained(attempt: &mut Attempt<'_>, entities: &[&'a Entity]) -> Result<Self> {
        let mut targets = Self::load(attempt, entities).await?;
        for (entity, target) in targets.entities.iter().zip(&mut targets.list) {
            target.constraints = entity.constraints(attempt).await?;
            target.cross_row_columns.extend(&target.constraints.unique);
        }
        Ok(targets)
    }

    /// Whether a plan can tell what each write of a set will leave for the next.
    pub fn are_foreseeable(&self) -> bool {
        let has_surprises = |it: &Storage| it.reads_back || it.inexact_keys || it.minds_order;
        let are_one_table = |pair: &[Target]| pair[0].table.name() == pair[1].table.name();
        !self.list.iter().any(|target| has_surprises(&target.storage))
            && !self.list.windows(2).any(are_one_table)
    }

    pub fn entity_of(&self, write: &Write) -> Result<&'a Entity> {
        Ok(self.entities[place_of(&self.list, write)?])
    }

    /// `None` if there are several.
    pub fn only(&self) -> Option<(&'a Entity, &Target)> {
        self.iter().next().filter(|_| self.list.len() == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a Entity, &Target)> {
        self.entities.iter().copied().zip(&self.list)
    }

    /// The set with its values as the columns will keep them.
    pub fn fit<'w>(&self, set: &'w [Write]) -> Result<Cow<'w, [Write]>> {
        let mut fitted = Cow::Borrowed(set);
        for (number, write) in set.iter().enumerate() {
            match self.list[place_of(&self.list, write)?].fit(write) {
                Ok(None) => {}
                Ok(Some(write)) => fitted.to_mut()[number] = write,
                // An earlier step may yet decide.
                Err(error) if write.step.is_some() => fitted.to_mut()[number].intent = Intent::Fail(error),
                Err(error) => return Err(error),
            }
        }
        Ok(fitted)
    }

    /// The rows that a set may write.
    pub fn rows_of(&self, set: &[Write]) -> impl Iterator<Item = RowId> {
        set.iter().filter_map(|write| {
            let (entity, target) = self.iter().find(|(_, target)| target.is_of(write))?;
            // Only the database knows which keys are the same there.
            Some(if target.storage.inexact_keys { entity.every_row } else { entity.row_id(&write.key) })
        })
    }

    /// Whether an insert may have failed only because its key appeared after we looked.
    pub fn lost_a_race(&self, error: &Error) -> bool {
        self.iter().any(|(entity, target)| entity.lost_a_race(&target.storage, error))
    }
}

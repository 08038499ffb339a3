use std::fmt;

use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};

use super::format;
use super::table_set::TableSet;
use super::{SCHEMA_TIMEOUT, setup, undo};
use crate::contract::{Error, Result};
use crate::dialect::{self, Waits};
use crate::engine::relay;
use crate::table::{Definition, ForeignKey, Index, Record, Table, notation};

const PATIENT: Waits = Waits { lock: SCHEMA_TIMEOUT, connect: SCHEMA_TIMEOUT };

/// The tables of some entities, to set up or verify together, in any order.
#[derive(Clone, Default)]
#[must_use]
pub struct Tables {
    pub(super) set: TableSet,
}

/// A foreign key, as the conformance suite needs it.
#[allow(missing_docs, reason = "public only through the hidden module")]
pub struct Reference {
    pub fields: Vec<usize>,
    /// The name of the table that it refers to.
    pub target: String,
    /// Whether that table is among the tables.
    pub is_given: bool,
    /// That table's entity, unless it was thawed, and the fields that are referred to.
    pub parent: Option<(&'static Table, Vec<usize>)>,
}

#[derive(Serialize, Deserialize)]
struct Frozen {
    format: u32,
    tables: Vec<Definition>,
}

impl Tables {
    /// No tables.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an entity's tables.
    pub fn with<T: Record>(self) -> Self {
        Self { set: self.set.and(TableSet::of(T::table())) }
    }

    /// Adds all of another set's tables.
    pub fn and(self, other: Self) -> Self {
        Self { set: self.set.and(other.set) }
    }

    /// The definitions as they are today, as JSON to keep beside a migration. It holds for every
    /// database, and does not change when the entities do.
    ///
    /// # Errors
    /// `Schema` for an entity that cannot be stored.
    pub fn freeze(&self) -> Result<String> {
        let tables = self.set.in_order()?;
        let frozen = Frozen { format: format_of(&tables), tables };
        serde_json::to_string_pretty(&frozen)
            .map(|json| json + "\n")
            .map_err(|error| Error::invalid(error.to_string()))
    }

    /// The tables that [`freeze`](Self::freeze) wrote down.
    ///
    /// # Errors
    /// `Invalid` for any other text.
    pub fn thaw(frozen: &str) -> Result<Self> {
        let unusable = |why: &dyn fmt::Display| Error::invalid(format!("these are not frozen tables: {why}"));
        let frozen: Frozen =
            serde_json::from_str(frozen.trim_start_matches('\u{feff}')).map_err(|e| unusable(&e))?;
        let expected = format_of(&frozen.tables);
        if frozen.format != expected {
            return Err(unusable(&format!(
                "this version reads them as format {expected}, not {}",
                frozen.format
            )));
        }
        match frozen.tables.iter().find(|table| !is_whole(table)) {
            Some(table) => {
                Err(unusable(&format!("a key or index of `{}` lacks its columns", table.name.table)))
            }
            None => Ok(Self { set: TableSet::thawed(frozen.tables) }),
        }
    }

    /// Does what [`Store::setup`](crate::Store::setup) does, on a migration's own connection and
    /// without a lock: run the migrator under [`Store::with_migration_lock`](crate::Store::with_migration_lock).
    /// It also drops a unique index of sixfold's own that a key of these tables replaces.
    /// It records what it does, for [`drop_on`](Self::drop_on).
    ///
    /// # Errors
    /// As `Store::setup`.
    pub async fn setup_on(&self, connection: &impl ConnectionTrait) -> Result<()> {
        let dialect = &dialect::of(connection, PATIENT).await?;
        let add = |mut session| async move {
            format::check(&mut session, dialect.as_ref()).await?;
            setup::add_missing(&mut session, &self.set, &self.set.fingerprint()?).await
        };
        relay(connection, dialect.clone(), SCHEMA_TIMEOUT, add).await
    }

    /// Undoes what [`setup_on`](Self::setup_on) did with these same tables, as a migration's `down` does:
    /// it drops the tables and columns that it made, **with all their values**, and takes back its indexes,
    /// foreign keys and renames. What was there before stays.
    ///
    /// With no record of a `setup_on`, it drops the tables if they are just as described, but for those
    /// of read-only entities.
    ///
    /// # Errors
    /// Before anything is dropped: `ForeignKey` if another table refers to one of them. `Schema` if another
    /// migration or program has added to one, or if it may not be this migration's.
    pub async fn drop_on(&self, connection: &impl ConnectionTrait) -> Result<()> {
        let dialect = dialect::of(connection, PATIENT).await?;
        let statements = self.plan_undo(connection).await?;
        let run = |mut session| async move { undo::run(&mut session, statements).await };
        let result = relay(connection, dialect.clone(), SCHEMA_TIMEOUT, run).await;
        if result.is_err()
            && let Some(roll_back) = dialect.roll_back_script()
        {
            let _ = connection.execute_unprepared(roll_back).await;
        }
        result
    }

    /// Makes the checks of [`drop_on`](Self::drop_on), and drops nothing.
    ///
    /// # Errors
    /// As `drop_on`.
    pub async fn check_drop_on(&self, connection: &impl ConnectionTrait) -> Result<()> {
        self.plan_undo(connection).await.map(drop)
    }

    async fn plan_undo(&self, connection: &impl ConnectionTrait) -> Result<Vec<String>> {
        let plan = |mut session| async move { undo::plan(&mut session, &self.set).await };
        relay(connection, dialect::of(connection, PATIENT).await?, SCHEMA_TIMEOUT, plan).await
    }

    pub(crate) fn references(&self, table: &Table) -> Vec<Reference> {
        let reference = |foreign: &ForeignKey| {
            let parent = |entity: &&'static Table| {
                let fields = foreign.target_columns.iter().map(|name| entity.definition.position(name));
                Some((*entity, fields.collect::<Option<_>>()?))
                    .filter(|_| entity.definition.name == foreign.target)
            };
            Reference {
                fields: foreign.columns.clone(),
                target: foreign.target.table.clone(),
                is_given: self.set.definitions.iter().any(|definition| definition.name == foreign.target),
                parent: self.set.entities.iter().find_map(parent),
            }
        };
        table.definition.foreign_keys.iter().map(reference).collect()
    }
}

/// An earlier release would pass over what it does not know, and take a partial index for a whole one. So a file
/// is in the first format that has all it uses.
fn format_of(tables: &[Definition]) -> u32 {
    let columns = || tables.iter().flat_map(|table| &table.columns);
    let has_partial_key =
        tables.iter().flat_map(|table| &table.indexes).any(|index| index.condition.is_partial());
    match has_partial_key || columns().any(|column| column.managed.is_some()) {
        true => 3,
        false if columns().any(|column| column.renamed_from.is_some()) => 2,
        false => 1,
    }
}

fn is_whole(table: &Definition) -> bool {
    let sound =
        |columns: &[usize]| !columns.is_empty() && columns.iter().all(|&column| column < table.columns.len());
    let has_sound_condition = |index: &Index| {
        let are_states = |(column, states): &(usize, Vec<serde_json::Value>)| {
            let is_state = |state| notation::read(table.columns[*column].kind, state).is_some();
            !states.is_empty() && states.iter().all(is_state)
        };
        index.condition.columns().all(|column| index.unique && column < table.columns.len())
            && index.condition.states.as_ref().is_none_or(are_states)
    };
    sound(&table.key)
        && table.indexes.iter().all(has_sound_condition)
        && table.indexes.iter().all(|index| sound(&index.columns().collect::<Vec<_>>()))
        && table.foreign_keys.iter().all(|foreign| sound(&foreign.columns))
}

impl fmt::Debug for Tables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.set.definitions.iter().map(|definition| &definition.name.table)).finish()
    }
}

use std::fmt;

use crate::contract::{Error, Result};
use crate::engine::Outcome;
use crate::table::{Record, Table};

/// What [`Atomic::commit_returning`](super::Atomic::commit_returning) did. Steps are numbered from 0.
#[derive(Debug)]
#[must_use]
pub enum AtomicOutcome {
    /// Every step was made.
    Applied(StoredRows),
    /// Nothing was written.
    #[non_exhaustive]
    Refused {
        /// The first step that was refused.
        step: usize,
    },
}

/// The row of each step of a set, as that step left it.
pub struct StoredRows(Vec<(&'static Table, Outcome)>);

impl StoredRows {
    pub(super) fn new(steps: impl Iterator<Item = (&'static Table, Outcome)>) -> Self {
        Self(steps.collect())
    }

    /// A step's row, with its generated key and its version. For a deletion or a retraction it is the row that went.
    ///
    /// # Errors
    /// `Invalid` if the set has no such step, or that step is on another entity.
    pub fn get<T: Record>(&self, step: usize) -> Result<T> {
        match self.0.get(step) {
            Some((table, outcome)) if std::ptr::eq(*table, T::table()) => {
                T::from_row(outcome.row.clone().unwrap_or_default())
            }
            Some((table, _)) => Err(Error::invalid(format!("step {step} is on `{}`", table.entity))),
            None => Err(Error::invalid(format!("the set has no step {step}; the first is 0"))),
        }
        .map_err(|error| error.with_entity(T::table().entity))
    }

    /// The version that an `append_op` step made. `None` for any other step.
    pub fn version(&self, step: usize) -> Option<u64> {
        Some(self.0.get(step)?.1.head?.version.cast_unsigned())
    }
}

/// Leaves the values out, since one may be a secret.
impl fmt::Debug for StoredRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StoredRows")
            .field(&self.0.iter().map(|(table, _)| table.entity).collect::<Vec<_>>())
            .finish()
    }
}

//! An index as the database should have it.

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::definition::is_default;
use super::notation;
use crate::contract::Value;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Index {
    pub name: String,
    /// A plain index goes on with the key, in ascending order, which is not listed here.
    pub parts: Vec<IndexPart>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unique: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub condition: IndexCondition,
}

/// Which rows a unique index has. By default, all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexCondition {
    /// The deletion stamp, which must be NULL.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deleted: Option<usize>,
    /// The state column, and the values that it may have.
    #[serde(default, skip_serializing_if = "is_default")]
    pub states: Option<(usize, Vec<Json>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexPart {
    pub column: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    pub descending: bool,
    /// The column is too long for a server's index, which holds its first [`Self::PREFIX`] units.
    #[serde(default, skip_serializing_if = "is_default")]
    pub prefix: bool,
}

impl Index {
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().map(|part| part.column)
    }
}

impl IndexPart {
    /// Characters of text, or bytes of bytes.
    pub const PREFIX: usize = 128;

    pub fn whole(column: usize) -> Self {
        Self { column, descending: false, prefix: false }
    }
}

impl IndexCondition {
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.deleted.into_iter().chain(self.states.as_ref().map(|(column, _)| *column))
    }

    pub fn holds(&self, row: &[Value]) -> bool {
        let is_in = |(column, states): &(usize, Vec<Json>)| {
            row.get(*column).is_some_and(|state| states.contains(&notation::write(state)))
        };
        self.deleted.is_none_or(|column| row.get(column).is_some_and(Value::is_null))
            && self.states.as_ref().is_none_or(is_in)
    }
}

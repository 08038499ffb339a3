//! An index as the database should have it.

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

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

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Index {
    /// In a partial key's name, what comes before the checksum of its condition.
    const CONDITION_MARK: &str = "_if_";

    pub(super) fn partial_name(whole: &str, most_bytes: usize, sum: u32) -> String {
        let ending = format!("{}{sum:08x}", Self::CONDITION_MARK);
        format!("{}{ending}", &whole[..whole.floor_char_boundary(most_bytes - ending.len())])
    }

    pub(super) fn checksum_in(name: &str) -> Option<u32> {
        let (_, sum) = name.rsplit_once(Self::CONDITION_MARK).filter(|(_, sum)| sum.len() == 8)?;
        u32::from_str_radix(sum, 16).ok()
    }

    pub fn is_named_as_partial(name: &str) -> bool {
        Self::checksum_in(name).is_some()
    }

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
    pub fn is_partial(&self) -> bool {
        self.columns().next().is_some()
    }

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

use serde::{Deserialize, Serialize};

use crate::table::Name;

/// One thing that a migration made, as the ledger stores it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "made", rename_all = "snake_case")]
pub(super) enum Made {
    /// Says that the migration has run, even if it found nothing to do or has been undone.
    Nothing,
    Table {
        table: Name,
    },
    Column {
        table: Name,
        name: String,
    },
    Index {
        table: Name,
        name: String,
    },
    ForeignKey {
        table: Name,
        name: String,
    },
    ColumnName {
        table: Name,
        from: String,
        to: String,
    },
    /// An index that took another's place, by a new name or a new definition.
    IndexName {
        table: Name,
        name: String,
        undo: Vec<String>,
    },
}

impl Made {
    pub fn table(&self) -> Option<&Name> {
        match self {
            Self::Nothing => None,
            Self::Table { table }
            | Self::Column { table, .. }
            | Self::Index { table, .. }
            | Self::ForeignKey { table, .. }
            | Self::ColumnName { table, .. }
            | Self::IndexName { table, .. } => Some(table),
        }
    }
}

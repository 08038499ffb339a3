//! The two tables beside an MVCC entity's own.
//!
//! The entity's columns appear in them with an `f_` prefix, which none of ours has, so no name can clash.

use super::definition::shortened;
use super::{Column, Definition, IndexPart, Kind};

// Both tables begin with the entity's key. These count from the column after it.
pub(crate) const VERSION: usize = 0;
pub(crate) const AT: usize = 1;
pub(crate) const AUTHOR: usize = 2;
/// NULL for a publication.
pub(crate) const REASON: usize = 3;
pub(crate) const PAYLOAD: usize = 4;

/// The log's index on id, time and version.
pub(crate) const BY_TIME: usize = 0;

/// Each id's latest version and time. It is the row that writers lock, and it outlives a retraction.
pub(crate) fn heads(entity: &Definition) -> Definition {
    Definition::bare(entity.name.extended("sixfold_head"), stamped_key(entity), entity.key.len())
}

/// Every operation, keyed by id and version.
pub(crate) fn log(entity: &Definition) -> Definition {
    let mut columns = stamped_key(entity);
    columns.extend(["author", "reason"].map(|name| Column::new(name, Kind::TEXT).optional()));
    columns.extend(entity.payload().map(|column| carried(&entity.columns[column]).optional()));
    let key = entity.key.len();
    let mut log = Definition::bare(entity.name.extended("sixfold_log"), columns, key + 1);
    // The version is named, since MySQL does not see that the key completes this index.
    log.add_index((0..key).chain([key + AT, key + VERSION]).map(IndexPart::whole).collect());
    log
}

fn stamped_key(entity: &Definition) -> Vec<Column> {
    let key = entity.key.iter().map(|&column| carried(&entity.columns[column]));
    key.chain([Column::new("version", Kind::BIGINT), Column::new("at", Kind::Instant)]).collect()
}

/// One of the entity's columns, as the tables beside its own have it.
pub(crate) fn carried(column: &Column) -> Column {
    let prefixed = |name: &String| shortened(format!("f_{name}"));
    Column {
        name: prefixed(&column.name),
        renamed_from: column.renamed_from.as_ref().map(prefixed),
        ..column.clone()
    }
}

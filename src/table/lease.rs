//! The table of an entity's leases: a row for each key that is held.

use super::history::carried;
use super::{Column, Definition, IndexPart, Kind};

// It begins with the entity's key. These count from the column after it.
pub(crate) const TOKEN: usize = 0;
pub(crate) const EXPIRES: usize = 1;

pub(crate) fn leases(entity: &Definition) -> Definition {
    let key = entity.key.iter().map(|&column| carried(&entity.columns[column]));
    let columns = key.chain([Column::new("token", Kind::BIGINT), Column::new("expires", Kind::Instant)]);
    let mut leases =
        Definition::bare(entity.name.extended("sixfold_lease"), columns.collect(), entity.key.len());
    leases.add_index(vec![IndexPart::whole(entity.key.len() + EXPIRES)]);
    leases
}

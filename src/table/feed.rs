//! The two tables of an entity's feed.

use super::history::carried;
use super::{Column, Definition, IndexPart, Kind, Table, notation};
use crate::contract::Value;

/// Taken when the change is written. Tickets have gaps, and commit out of order.
pub(crate) const TICKET: usize = 0;
/// Given once the change is committed. Where there is a single writer, the ticket serves instead.
pub(crate) const POSITION: usize = 1;
pub(crate) const KIND: usize = 2;
pub(crate) const AT: usize = 3;
/// The entity's columns, and then for a stateful one the state that a transition left.
pub(crate) const VALUE: usize = 4;

/// The changes that one transaction gives positions to.
pub(crate) const NUMBERED_AT_ONCE: u64 = 1_000;

/// The rows of the marks table: the last position given, and the last that was trimmed.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    Given = 1,
    Trimmed = 2,
}

/// The mark that stands for one of the entity's keys. It is negative, and so none of the above.
pub(crate) fn mark_of(key: &[Value]) -> i64 {
    -1 - i64::from(crc32fast::hash(notation::write_all(key).as_bytes()))
}

pub(crate) fn changes(entity: &Table) -> Definition {
    let mut columns = vec![
        Column::new("ticket", Kind::BIGINT),
        Column::new("position", Kind::BIGINT).optional(),
        Column::new("kind", Kind::Text { max: Some(16) }),
        Column::new("at", Kind::Instant),
    ];
    let definition = &entity.definition;
    columns.extend(definition.columns.iter().map(carried));
    columns.extend(entity.state.map(|state| Column {
        name: "from_state".to_owned(),
        default: None,
        renamed_from: None,
        ..definition.columns[state].clone().optional()
    }));
    let mut changes = Definition::bare(definition.name.extended("sixfold_feed"), columns, 1);
    changes.generated = true;
    changes.add_index(vec![IndexPart::whole(POSITION)]);
    changes.add_index(definition.key.iter().map(|column| IndexPart::whole(VALUE + column)).collect());
    if let Some(tenant) = entity.tenant {
        changes.add_index([VALUE + tenant, POSITION].map(IndexPart::whole).into());
    }
    changes
}

/// The same table as a writer sees it, without the columns that are filled in for it.
pub(crate) fn entries(entity: &Table) -> Definition {
    let Definition { name, mut columns, .. } = changes(entity);
    Definition::bare(name, columns.split_off(KIND), 0)
}

pub(crate) fn marks(entity: &Table) -> Definition {
    let columns = ["mark", "position"].map(|name| Column::new(name, Kind::BIGINT));
    Definition::bare(entity.definition.name.extended("sixfold_mark"), columns.into(), 1)
}

use std::ops::Deref;
use std::sync::Arc;

use super::Write;
use super::entity::Entity;
use super::lane::Lane;
use super::share::{Queued, ReadReply, WriteReply};
use crate::contract::Row;
use crate::dialect::Concurrency;
use crate::table::{Category, Index};

/// What one store keeps for writing and sharing on one entity.
pub struct Site {
    pub entity: Arc<Entity>,
    /// The columns through which one row's write can affect another's.
    pub entangled: Vec<usize>,
    /// The columns that a write must see in order to decide, and to be recorded.
    pub decisive: Vec<usize>,
    /// Whether a writer must pass through its key's mark before it takes a ticket.
    pub marks_keys: bool,
    pub(super) reads: Arc<Lane<Row, ReadReply>>,
    pub(super) writes: Arc<Lane<Queued, (Write, WriteReply)>>,
}

impl Site {
    pub fn new(entity: Entity) -> Self {
        let (table, definition) = (entity.table, &entity.table.definition);
        let always_changes =
            table.version.is_some() || matches!(table.category, Category::Mvcc | Category::AppendOnly);
        let inward = definition.inward_keys();
        let entangled = definition.unique_indexes().flat_map(Index::columns);
        let entangled: Vec<_> = entangled.chain(inward.flat_map(|foreign| foreign.columns.clone())).collect();
        let decides = |column: &usize| {
            let has_role = [table.state, table.version, table.time].contains(&Some(*column));
            has_role || table.feed || definition.key.contains(column) || entangled.contains(column)
        };
        Self {
            decisive: definition.all_columns().into_iter().filter(decides).collect(),
            marks_keys: entity.dialect().concurrency() == Concurrency::LocalRowLocks && !always_changes,
            entity: Arc::new(entity),
            reads: Lane::new(),
            writes: Lane::new(),
            entangled,
        }
    }
}

impl Deref for Site {
    type Target = Entity;

    fn deref(&self) -> &Entity {
        &self.entity
    }
}

use std::ops::Deref;
use std::sync::Arc;

use super::Write;
use super::entity::Entity;
use super::lane::Lane;
use super::share::{Queued, ReadReply, WriteReply};
use crate::contract::Row;

/// What one store keeps for writing and sharing on one entity.
pub struct Site {
    pub entity: Arc<Entity>,
    pub(super) reads: Arc<Lane<Row, ReadReply>>,
    pub(super) writes: Arc<Lane<Queued, (Write, WriteReply)>>,
}

impl Site {
    pub fn new(entity: Entity) -> Self {
        Self { entity: Arc::new(entity), reads: Lane::new(), writes: Lane::new() }
    }
}

impl Deref for Site {
    type Target = Entity;

    fn deref(&self) -> &Entity {
        &self.entity
    }
}

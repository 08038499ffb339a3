//! What a store keeps for each entity that it has been asked for.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::batch::Queues;
use super::connection::{Connections, locked};
use super::entity::Entity;
use super::feed::follow::Followers;
use crate::contract::Result;
use crate::table::{Name, Table};

#[derive(Default)]
pub struct Registry {
    /// By the address of the entity's description.
    entities: Mutex<HashMap<usize, Arc<EntityState>>>,
    /// Each table in use, by the name that statements have for it.
    names: Mutex<HashMap<String, Name>>,
}

pub struct EntityState {
    pub entity: Arc<Entity>,
    pub queues: Queues,
    pub followers: Followers,
}

impl Registry {
    pub fn entry(&self, connections: &Connections, table: &'static Table) -> Arc<EntityState> {
        let new = || {
            let clash = self.reserve_name(connections, &table.definition.name).err();
            Arc::new(EntityState {
                entity: Arc::new(Entity::new(table, connections, clash)),
                queues: Queues::new(),
                followers: Followers::default(),
            })
        };
        locked(&self.entities).entry(std::ptr::from_ref(table).addr()).or_insert_with(new).clone()
    }

    /// Refuses a table that this database cannot tell from one that the store already uses.
    pub fn reserve_name(&self, connections: &Connections, name: &Name) -> Result<()> {
        let mut names = locked(&self.names);
        let first = names.entry(connections.dialect.quote_table(name)).or_insert_with(|| name.clone());
        if first.is_apart_from(name) { Err(name.clash(first)) } else { Ok(()) }
    }

    pub fn forget_storage(&self) {
        locked(&self.entities).values().for_each(|state| state.entity.forget_storage());
    }
}

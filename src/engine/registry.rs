//! What a store keeps for each entity that it has been asked for.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::batch::{KeyOrders, Queues, SetQueues};
use super::connection::{Connections, locked};
use super::entity::Entity;
use super::feed::follow::Followers;
use crate::contract::Result;
use crate::table::{Name, Selection, Table};

#[derive(Default)]
pub struct Registry {
    /// By the address of the entity's description.
    entities: Mutex<HashMap<usize, Arc<EntityState>>>,
    /// By the addresses of the entities' descriptions, in order.
    groups: Mutex<HashMap<Vec<usize>, Arc<Group>>>,
    /// Each table in use, by the name that statements have for it.
    names: Mutex<HashMap<String, Name>>,
    key_order: KeyOrders,
}

pub struct EntityState {
    pub entity: Arc<Entity>,
    pub queues: Queues,
    pub followers: Followers,
}

/// The entities that some sets write to.
pub struct Group {
    pub entities: Arc<[Arc<Entity>]>,
    pub queues: SetQueues,
}

impl Registry {
    pub fn entry(&self, connections: &Connections, table: &'static Table) -> Arc<EntityState> {
        let new = || {
            let clash = self.reserve_name(connections, &table.definition.name).err();
            Arc::new(EntityState {
                entity: Arc::new(Entity::new(table, connections, clash)),
                queues: Queues::new(&self.key_order),
                followers: Followers::default(),
            })
        };
        locked(&self.entities).entry(address(table)).or_insert_with(new).clone()
    }

    /// The entities that a filter reads through `among`.
    pub fn related(&self, connections: &Connections, selection: &Selection) -> Vec<Arc<Entity>> {
        selection.semi_joins().iter().map(|join| self.entry(connections, join.table).entity.clone()).collect()
    }

    pub fn group(
        &self,
        connections: &Connections,
        tables: impl Iterator<Item = &'static Table>,
    ) -> Arc<Group> {
        let mut tables: Vec<&'static Table> = tables.collect();
        tables.sort_unstable_by_key(|table| address(table));
        tables.dedup_by_key(|table| address(table));
        let new = || {
            let entities: Arc<[_]> =
                tables.iter().map(|table| self.entry(connections, table).entity.clone()).collect();
            Arc::new(Group { queues: SetQueues::new(&entities, &self.key_order), entities })
        };
        locked(&self.groups).entry(tables.iter().copied().map(address).collect()).or_insert_with(new).clone()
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

fn address(table: &Table) -> usize {
    std::ptr::from_ref(table).addr()
}

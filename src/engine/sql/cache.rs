use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Mutex;

use crate::engine::connection::locked;

/// Updates can set any subset of the columns, so the shapes are not few by nature.
const MOST_ENTRIES: usize = 2048;

/// The text of statements, by their shapes.
pub struct Cache<K, V>(Mutex<HashMap<K, V>>);

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    pub fn get_or_build(&self, key: K, build: impl FnOnce() -> V) -> V {
        if let Some(value) = locked(&self.0).get(&key) {
            return value.clone();
        }
        let value = build();
        let mut entries = locked(&self.0);
        if entries.len() >= MOST_ENTRIES {
            entries.clear();
        }
        entries.insert(key, value.clone());
        value
    }
}

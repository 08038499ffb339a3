//! Which rows some work touches, closely enough to tell whether other work may touch them too.

use std::hash::{DefaultHasher, Hash, Hasher};

/// Past so many keys, it stands for their whole tables.
const MOST_KEYS: usize = 256;

#[derive(Clone, Default)]
pub struct Footprint(Vec<RowId>);

/// A row, or all of a table's rows, by hash.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowId {
    table: u64,
    key: Option<u64>,
}

impl RowId {
    pub fn whole_table(name: &str) -> Self {
        Self { table: hash(name), key: None }
    }

    /// One row of this table.
    pub fn with_key(self, key: &impl Hash) -> Self {
        Self { key: Some(hash(key)), ..self }
    }

    fn overlaps(self, other: Self) -> bool {
        self.table == other.table && self.key.zip(other.key).is_none_or(|(one, other)| one == other)
    }
}

fn hash(value: &(impl Hash + ?Sized)) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Footprint {
    pub fn add(&mut self, row: RowId) {
        if self.0.first().is_some_and(|first| first.key.is_none() && first.table == row.table) {
            return;
        }
        self.0.push(row);
        if self.0.len() > MOST_KEYS {
            self.0.iter_mut().for_each(|row| row.key = None);
            self.0.sort_unstable();
            self.0.dedup();
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|one| other.0.iter().any(|other| one.overlaps(*other)))
    }
}

impl FromIterator<RowId> for Footprint {
    fn from_iter<I: IntoIterator<Item = RowId>>(rows: I) -> Self {
        let mut footprint = Self::default();
        rows.into_iter().for_each(|row| footprint.add(row));
        footprint
    }
}

impl From<RowId> for Footprint {
    fn from(row: RowId) -> Self {
        Self(vec![row])
    }
}

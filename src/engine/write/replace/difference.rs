//! What it takes to turn the stored matches into the given rows. Nothing here touches a database.

use std::collections::{BTreeMap, HashMap, HashSet};

use uuid::Uuid;

use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::engine::write::target::Target;
use crate::engine::write::{Intent, Put, Write};
use crate::table::{Kind, Table};

#[derive(Default)]
pub struct Difference {
    /// The stored rows that go, in key order.
    pub removed: Vec<Row>,
    /// The given rows that are new or changed, in order.
    pub puts: Vec<Write>,
    /// The stored rows that those change, by key, with any parked values in them.
    pub changed: HashMap<Row, Row>,
    pub parked: Vec<Parked>,
    /// The keys of the rows that stay as they were.
    pub kept: Vec<Row>,
}

/// A value that a row has for a moment, so that a row before it can take its unique one.
pub struct Parked {
    pub key: Row,
    pub column: usize,
    pub value: Value,
}

impl Difference {
    /// No key is given twice.
    pub fn between(target: &Target, stored: Vec<Row>, given: &[Write]) -> Result<Self> {
        let table = target.table;
        let managed = [table.version, table.created, table.updated];
        let is_compared =
            |column: &usize| !managed.contains(&Some(*column)) && !target.storage.computed.contains(column);
        let content = |row: &Row| -> Row {
            table.definition.payload().filter(is_compared).map(|column| row[column].clone()).collect()
        };
        let mut unclaimed: BTreeMap<Row, Row> =
            stored.into_iter().map(|row| (table.key_of(&row), row)).collect();
        let claimed: Vec<Option<Row>> = given
            .iter()
            .map(|write| write.has_key().then(|| unclaimed.remove(&write.key)).flatten())
            .collect();
        // A row that is given without its generated key stands for any stored one that is otherwise the same.
        let mut by_content = HashMap::<Row, Vec<Row>>::new();
        if given.iter().any(Write::wants_key) {
            unclaimed
                .iter()
                .rev()
                .for_each(|(key, row)| by_content.entry(content(row)).or_default().push(key.clone()));
        }

        let mut difference = Self::default();
        for (write, stored) in given.iter().zip(claimed) {
            let Some(row) = write.row() else { continue };
            let twin = write.wants_key().then(|| by_content.get_mut(&content(row))?.pop()).flatten();
            match stored.or_else(|| unclaimed.remove(&twin?)) {
                Some(stored) if content(&stored) == content(row) => {
                    difference.kept.push(table.key_of(&stored))
                }
                Some(stored) => {
                    difference.changed.insert(write.key.clone(), stored);
                    difference.puts.push(write.clone());
                }
                None => difference.puts.push(creation(write, row)?),
            }
        }
        difference.removed = unclaimed.into_values().collect();
        table.unique_keys().for_each(|(_, columns)| difference.park_for(table, &columns));
        Ok(difference)
    }

    /// Databases check a unique key at each row, so rows could not otherwise swap their values of it.
    fn park_for(&mut self, table: &Table, unique: &[usize]) {
        let values = |row: &Row| -> Option<Row> {
            unique.iter().map(|&column| Some(row[column].clone()).filter(|value| !value.is_null())).collect()
        };
        let all_rows = self.changed.values().chain(self.puts.iter().filter_map(Write::row));
        let mut used: HashSet<Value> = all_rows.filter_map(values).flatten().collect();
        let mut taken = HashSet::new();
        for write in &self.puts {
            let Some(row) = write.row() else { continue };
            let stored = self.changed.get_mut(&write.key).filter(|_| write.has_key());
            if let Some(stored) =
                stored.filter(|stored| values(stored).is_some_and(|old| taken.contains(&old)))
            {
                let mut changing = unique.iter().copied().filter(|&column| stored[column] != row[column]);
                if let Some((column, value)) =
                    changing.find_map(|it| Some((it, spare_value(table, it, &used)?)))
                {
                    used.insert(value.clone());
                    stored[column] = value.clone();
                    self.parked.push(Parked { key: write.key.clone(), column, value });
                }
            }
            taken.extend(values(row));
        }
    }
}

/// A row outside the matches is never replaced, so its key is `Duplicate`.
fn creation(write: &Write, row: &Row) -> Result<Write> {
    if let Some(version) = write.table.version.filter(|&version| row[version] != Value::Int(0)) {
        let message = "the row has gone from the matches since this copy was read; read them again";
        return Err(Error::new(ErrorKind::Conflict, message).with_field(write.table.fields[version].name));
    }
    Ok(Write { intent: Intent::Put(Put::Create, row.clone()), ..write.clone() })
}

/// One that the column takes, and that no row is likely to have.
fn spare_value(table: &Table, column: usize, used: &HashSet<Value>) -> Option<Value> {
    const TRIES: usize = 100;
    let field = &table.fields[column];
    if field.optional {
        return Some(Value::Null);
    }
    if field.refers || !field.variants.is_empty() {
        return None;
    }
    let random = || match field.kind {
        Kind::Int { max, .. } => Some(Value::Int(fastrand::i64(max / 2..=max))),
        Kind::Text { max } => {
            Some(Value::Text((0..max?.min(20)).map(|_| fastrand::alphanumeric()).collect()))
        }
        Kind::Uuid => Some(Value::Uuid(Uuid::from_u128(fastrand::u128(..)))),
        _ => None,
    };
    std::iter::from_fn(random).take(TRIES).find(|value| !used.contains(value))
}

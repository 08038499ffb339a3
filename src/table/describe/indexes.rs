//! The indexes that an entity gets: those that it declares, and those that its fields need.

use super::{Attribute, PartialTable};
use crate::contract::{Direction, Value, limits};
use crate::table::{Category, Index, IndexCondition, IndexPart, Kind, notation};

/// The widest key that InnoDB takes, in bytes.
const KEY_WIDTH: usize = 3072;

/// An `index(..)` or a `unique(..)` on the struct.
pub struct IndexSpec {
    pub parts: Vec<(usize, Direction)>,
    pub is_unique: bool,
    pub while_in: Vec<Value>,
}

impl PartialTable {
    pub(super) fn add_indexes(&mut self, unique: impl Iterator<Item = usize>) {
        let mut uniques: Vec<Vec<usize>> = unique.map(|column| vec![column]).collect();
        for attribute in self.spec.fields.iter().flat_map(|field| field.attributes) {
            if matches!(attribute, Attribute::UniqueWith(_)) {
                uniques.push(self.marked(*attribute).collect());
            }
        }
        self.indexable(&self.definition.key.clone());
        for columns in uniques {
            let parts = self.indexable(&columns);
            self.definition.add_index(parts, true);
        }

        for declared in std::mem::take(&mut self.spec.indexes) {
            self.add_declared(&declared);
        }
        let deleted = self.marked(Attribute::Deleted).next();
        for index in self.definition.indexes.iter_mut().filter(|index| index.unique) {
            index.condition.deleted = deleted;
        }

        let time = self.marked(Attribute::Time).next();
        let mut plain: Vec<Vec<usize>> =
            self.definition.foreign_keys.iter().map(|f| f.columns.clone()).collect();
        plain.extend(
            self.marked(Attribute::Indexed).chain(self.marked(Attribute::Sort)).map(|column| vec![column]),
        );
        for columns in plain {
            let parts = self.indexable(&columns);
            self.definition.add_index(parts, false);
        }
        // Ties go by the key, ascending, whichever way the field is sorted; only events turn it too.
        for column in self.marked(Attribute::Sort).filter(|_| time.is_none()).collect::<Vec<_>>() {
            if self.definition.key != [column] {
                self.definition
                    .add_index(vec![IndexPart { descending: true, ..IndexPart::whole(column) }], false);
            }
        }
        for column in self
            .marked(Attribute::Filter)
            .filter(|&n| !self.spec.fields[n].has(Attribute::Unindexed))
            .collect::<Vec<_>>()
        {
            self.add_filter_index(column, time.filter(|&time| time != column));
        }
    }

    fn add_declared(&mut self, declared: &IndexSpec) {
        let columns: Vec<usize> = declared.parts.iter().map(|(column, _)| *column).collect();
        let mut parts = self.indexable(&columns);
        for (part, (_, direction)) in parts.iter_mut().zip(&declared.parts) {
            part.descending = *direction == Direction::Desc;
        }
        let state = self.marked(Attribute::State).next().filter(|_| !declared.while_in.is_empty());
        let states = state.map(|state| (state, declared.while_in.iter().map(notation::write).collect()));
        let name = self.definition.index_name(&parts, declared.is_unique);
        let condition = IndexCondition { states, deleted: None };
        self.definition.indexes.push(Index { name, parts, unique: declared.is_unique, condition });
    }

    /// An index that gives the rows with one value of `column` in the default order.
    fn add_filter_index(&mut self, column: usize, time: Option<usize>) {
        let definition = &mut self.definition;
        let alone = |columns: &[usize]| columns == [column];
        let singles = definition.unique_indexes().any(|index| alone(&index.columns().collect::<Vec<_>>()));
        if singles || alone(&definition.key) || matches!(definition.columns[column].kind, Kind::Json { .. }) {
            return;
        }
        let whole = definition.key.contains(&column)
            || definition.indexes.iter().any(|i| i.columns().any(|c| c == column));
        let prefix = !whole && definition.columns[column].is_long();
        let first = IndexPart { prefix, ..IndexPart::whole(column) };
        definition.add_index([first].into_iter().chain(time.map(IndexPart::whole)).collect(), false);
    }

    /// Bounds the columns so that an index can hold them whole.
    fn indexable(&mut self, columns: &[usize]) -> Vec<IndexPart> {
        // The index of an MVCC log has a time and a version beside the key.
        let mut width =
            if self.spec.category == Category::Mvcc && columns == self.definition.key { 16 } else { 0 };
        for &position in columns {
            let kind = &mut self.definition.columns[position].kind;
            if let Kind::Text { max } | Kind::Bytes { max } = kind {
                max.get_or_insert(limits::INDEXED_LENGTH);
            }
            match kind.width() {
                Some(bytes) if width + bytes <= KEY_WIDTH => width += bytes,
                Some(_) => {
                    self.refuse(position, "one index holds 768 characters in all; declare shorter lengths")
                }
                None => {
                    self.refuse(position, "JSON has no order, so it cannot be a key, indexed or sorted by")
                }
            }
        }
        columns.iter().copied().map(IndexPart::whole).collect()
    }
}

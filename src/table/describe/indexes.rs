//! The indexes that an entity gets: those that it declares, and those that its fields need.

use super::{Attribute, PartialTable};
use crate::contract::{Direction, Value, limits};
use crate::table::{Category, Index, IndexCondition, IndexPart, Kind, notation};

/// The widest key that InnoDB takes, in bytes.
const KEY_WIDTH: usize = 3072;
/// MySQL's indexes have up to 16 columns, one of which a condition may need.
const MOST_COLUMNS: usize = 15;

/// An `index(..)` or a `unique(..)` on the struct.
pub struct IndexSpec {
    pub parts: Vec<(usize, Direction)>,
    pub is_unique: bool,
    pub while_in: Vec<Value>,
}

impl IndexSpec {
    fn columns(&self) -> Vec<usize> {
        self.parts.iter().map(|(column, _)| *column).collect()
    }

    fn begins_with(&self, parts: &[IndexPart]) -> bool {
        !self.is_unique && self.columns().starts_with(&Vec::from_iter(parts.iter().map(|part| part.column)))
    }
}

impl PartialTable {
    pub(super) fn add_indexes(&mut self, unique: impl Iterator<Item = usize>) {
        self.indexable(&self.definition.key.clone(), self.room_beside_key());
        self.add_unique_keys(unique);
        self.add_declared_indexes();
        self.add_tenant_index();

        let mut lookups: Vec<Vec<usize>> =
            self.definition.foreign_keys.iter().map(|foreign| foreign.columns.clone()).collect();
        lookups.extend(self.marked(Attribute::Indexed).map(|column| vec![column]));
        for columns in lookups {
            let parts = self.indexable(&columns, 0);
            self.add_unless_declared(parts);
        }
        let time = self.marked(Attribute::Time).next();
        self.add_sort_indexes(time.is_none());
        let is_indexed = |&column: &usize| !self.spec.fields[column].has(Attribute::Unindexed);
        for column in self.marked(Attribute::Filter).filter(is_indexed).collect::<Vec<_>>() {
            self.add_filter_index(column, time.filter(|&time| time != column));
        }
    }

    /// The index of an MVCC log has a time and a version beside the key.
    fn room_beside_key(&self) -> usize {
        if self.spec.category == Category::Mvcc { 16 } else { 0 }
    }

    fn tenant(&self) -> Option<usize> {
        self.marked(Attribute::Tenant).next()
    }

    fn add_unique_keys(&mut self, unique: impl Iterator<Item = usize>) {
        let mut keys: Vec<(Vec<usize>, Vec<Value>)> = unique.map(|column| (vec![column], vec![])).collect();
        for attribute in self.spec.fields.iter().flat_map(|field| field.attributes) {
            if matches!(attribute, Attribute::UniqueWith(_)) {
                keys.push((self.marked(*attribute).collect(), Vec::new()));
            }
        }
        let declared = self.spec.indexes.iter().filter(|declared| declared.is_unique);
        keys.extend(declared.map(|declared| (declared.columns(), declared.while_in.clone())));
        // One for all states makes one for some needless.
        keys.sort_by_key(|(_, states)| !states.is_empty());
        for (columns, states) in keys {
            let condition = self.condition(&columns, states);
            // MariaDB and MySQL hold a condition in one more byte.
            let parts = self.indexable(&columns, usize::from(condition.is_partial()));
            self.definition.add_unique(parts, condition);
        }
    }

    /// Columns that include the primary key are unique among all rows anyway, and so a foreign key can refer to them.
    fn condition(&self, columns: &[usize], mut states: Vec<Value>) -> IndexCondition {
        if self.definition.key.iter().all(|key| columns.contains(key)) {
            return IndexCondition::default();
        }
        states.sort();
        states.dedup();
        let state = self.marked(Attribute::State).next().filter(|_| !states.is_empty());
        IndexCondition {
            deleted: self.marked(Attribute::Deleted).next(),
            states: state.map(|state| (state, states.iter().map(notation::write).collect())),
        }
    }

    fn add_declared_indexes(&mut self) {
        let all = std::mem::take(&mut self.spec.indexes);
        for declared in &all {
            if let Some(&(column, _)) = declared.parts.get(MOST_COLUMNS) {
                self.refuse(column, format!("an index may have at most {MOST_COLUMNS} fields"));
            }
            if declared.is_unique {
                continue;
            }
            let mut parts = self.indexable(&declared.columns(), 0);
            for (part, (_, direction)) in parts.iter_mut().zip(&declared.parts) {
                part.descending = *direction == Direction::Desc;
            }
            self.definition.add_index(parts);
        }
        self.spec.indexes = all;
    }

    /// It gives a tenant's rows in the order of their keys, which no index with another column in between does.
    fn add_tenant_index(&mut self) {
        let Some(tenant) = self.tenant() else { return };
        let mut parts = self.indexable(&[tenant], 0);
        let key = self.definition.key.iter().filter(|&&key| key != tenant);
        parts.extend(key.copied().map(IndexPart::whole));
        if !self.fits(&parts) {
            parts.truncate(1);
        }
        self.definition.add_index(parts);
    }

    /// Ties go by the key, so a declared index stands in for one of these only if it has no further column.
    /// They go ascending whichever way the field is sorted, except among events, which need no second index.
    fn add_sort_indexes(&mut self, both_ways: bool) {
        let sorted: Vec<usize> = self.marked(Attribute::Sort).collect();
        for &column in &sorted {
            let parts = self.indexable(&[column], 0);
            self.definition.add_index(self.within_tenant(parts));
        }
        for column in sorted.into_iter().filter(|_| both_ways) {
            if !self.singles_out(&self.definition.key, column) {
                let descending = IndexPart { descending: true, ..IndexPart::whole(column) };
                self.definition.add_index(self.within_tenant(vec![descending]));
            }
        }
    }

    /// An index that gives the rows with one value of `column` in the default order.
    fn add_filter_index(&mut self, column: usize, time: Option<usize>) {
        let definition = &self.definition;
        let whole_keys = definition.unique_indexes().filter(|index| !index.condition.is_partial());
        let keys: Vec<Vec<usize>> = whole_keys.map(|index| index.columns().collect()).collect();
        if keys.iter().chain([&definition.key]).any(|key| self.singles_out(key, column))
            || (self.tenant() == Some(column) && time.is_none())
            || matches!(definition.columns[column].kind, Kind::Json { .. })
        {
            return;
        }
        let has_it = |index: &Index| index.columns().any(|indexed| indexed == column);
        let is_bounded = definition.key.contains(&column) || definition.indexes.iter().any(has_it);
        let prefix = !is_bounded && definition.columns[column].is_long();
        let first = IndexPart { prefix, ..IndexPart::whole(column) };
        let parts = [first].into_iter().chain(time.map(IndexPart::whole)).collect();
        self.add_unless_declared(self.within_tenant(parts));
    }

    /// Whether a key is this column alone, within a tenant if not across them.
    fn singles_out(&self, key: &[usize], column: usize) -> bool {
        key == [column]
            || self.tenant().is_some_and(|tenant| key == [tenant, column] || key == [column, tenant])
    }

    /// The parts with the tenant before them, where there is one and it fits.
    fn within_tenant(&self, parts: Vec<IndexPart>) -> Vec<IndexPart> {
        let tenant = self.tenant().filter(|&tenant| parts.iter().all(|part| part.column != tenant));
        let scoped = Vec::from_iter(tenant.map(IndexPart::whole).into_iter().chain(parts.iter().copied()));
        if self.fits(&scoped) { scoped } else { parts }
    }

    fn add_unless_declared(&mut self, parts: Vec<IndexPart>) {
        if !self.spec.indexes.iter().any(|declared| declared.begins_with(&parts)) {
            self.definition.add_index(parts);
        }
    }

    fn fits(&self, parts: &[IndexPart]) -> bool {
        let width = |part: &IndexPart| match part.prefix {
            true => Some(IndexPart::PREFIX * 4),
            false => self.definition.columns[part.column].kind.width(),
        };
        parts.iter().map(width).sum::<Option<usize>>().is_some_and(|width| width <= KEY_WIDTH)
    }

    /// Bounds the columns so that an index can hold them whole, beside `width` bytes of its own.
    fn indexable(&mut self, columns: &[usize], mut width: usize) -> Vec<IndexPart> {
        let most = (KEY_WIDTH - width) / 4;
        for &position in columns {
            let kind = &mut self.definition.columns[position].kind;
            if let Kind::Text { max } | Kind::Bytes { max } = kind {
                max.get_or_insert(limits::INDEXED_LENGTH);
            }
            match kind.width() {
                Some(bytes) if width + bytes <= KEY_WIDTH => width += bytes,
                Some(_) => self.refuse(
                    position,
                    format!("one index holds {most} characters in all; declare shorter lengths"),
                ),
                None => {
                    self.refuse(position, "JSON has no order, so it cannot be a key, indexed or sorted by")
                }
            }
        }
        columns.iter().copied().map(IndexPart::whole).collect()
    }
}

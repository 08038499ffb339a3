//! Unique keys that hold only among some rows, and the indexes that are in their way.

use serde_json::Value as Json;

use super::compare::{TablePair, finding};
use super::ddl::Ddl;
use super::difference::{DifferenceKind, Finding, Remedy, Replacement, SchemaStep, Stage};
use super::made::Made;
use super::table_set::TableSet;
use crate::dialect::{Alteration, Guard, IndexRole, LiveCondition, LiveIndex, LiveTable, UniqueText};
use crate::table::{Column, Definition, Index, IndexCondition, IndexPart, Managed};

/// Whether comparing the two needs the definitions of the table's indexes.
pub(super) fn needs_definitions(table: &Definition, live: &LiveTable) -> bool {
    let is_partial = |index: &LiveIndex| Index::is_named_as_partial(&index.name);
    [Managed::Deleted, Managed::Tenant].iter().any(|managed| table.managed(*managed).is_some())
        || table.unique_indexes().any(|index| index.condition.is_partial())
        || live.indexes.iter().any(is_partial)
}

/// A key that takes an index's place.
struct Successor {
    name: String,
    /// `None` if it exists.
    create: Option<SchemaStep>,
    /// Whether a finding of its own says that it is missing.
    is_reported: bool,
}

impl TablePair<'_> {
    /// Whether the database's index is this unique key, under whichever name.
    pub fn is_key(&self, live: &LiveIndex, key: &Index) -> bool {
        self.has_columns_of(live, key)
            && match live.role {
                IndexRole::Plain => false,
                IndexRole::Primary | IndexRole::Unique => !key.condition.is_partial(),
                IndexRole::Partial => {
                    live.name.eq_ignore_ascii_case(&key.name) || self.has_condition(live, &key.condition)
                }
            }
    }

    fn has_columns_of(&self, live: &LiveIndex, key: &Index) -> bool {
        self.live.same_columns(&live.columns, &self.stored.names(key.columns()))
    }

    fn has_condition(&self, live: &LiveIndex, wanted: &IndexCondition) -> bool {
        let Some(LiveCondition { nulls, among }) = &live.condition else { return false };
        let spelled = |state: &Json| state.as_str().map_or_else(|| state.to_string(), str::to_owned);
        self.live.same_columns(nulls, &self.stored.names(wanted.deleted))
            && match (among, &wanted.states) {
                (Some((name, values)), Some((column, states))) => {
                    let states: Vec<String> = states.iter().map(spelled).collect();
                    self.live.same_name(name, &self.stored.columns[*column].name)
                        && values.iter().all(|value| states.contains(value))
                        && states.iter().all(|state| values.contains(state))
                }
                (among, states) => among.is_none() && states.is_none(),
            }
    }

    /// An index that keeps the key's columns unique among all rows, and so enforces it, and more.
    pub fn stricter_than(&self, key: &Index) -> Option<&LiveIndex> {
        self.live.indexes.iter().find(|live| live.role == IndexRole::Unique && self.has_columns_of(live, key))
    }

    /// The step that makes an index, with a guard for a unique one whose columns exist.
    pub fn create_index(&self, index: &Index) -> SchemaStep {
        let states = index.condition.states.iter().map(|(column, _)| *column);
        let guard = (index.unique && self.exist(index.columns().chain(states))).then(|| {
            // With no column yet, no row is deleted.
            let deleted = index.condition.deleted.filter(|&column| self.sources[column].is_some());
            let condition = IndexCondition { deleted, ..index.condition.clone() };
            let columns = self.stored.names(index.columns());
            Guard::repeats(
                &self.dialect.quote_table(&self.table.name),
                &Vec::from_iter(columns.iter().map(|name| self.dialect.quote(name))),
                &Ddl::new(self.dialect, &self.stored).predicate(&condition),
            )
        });
        SchemaStep { guard, ..self.ddl().create_index(index) }
    }

    /// The unique indexes that refuse rows which the entity allows, or that it has since declared otherwise.
    pub fn superseded_keys(&self, tables: &TableSet) -> Vec<Finding> {
        // Their definitions have the names that the columns have now.
        let awaits_rename =
            |(wanted, stored): (&Column, &Column)| !self.live.same_name(&wanted.name, &stored.name);
        if self.table.columns.iter().zip(&self.stored.columns).any(awaits_rename) {
            return Vec::new();
        }
        let describers = tables.definitions.iter().filter(|other| other.name == self.table.name);
        let pairs: Vec<_> = describers.map(|other| TablePair::new(self.dialect, other, self.live)).collect();
        let is_declared = |live: &LiveIndex| {
            pairs.iter().any(|pair| pair.table.unique_indexes().any(|key| pair.is_key(live, key)))
        };
        let has_primary_key = |live: &LiveIndex| {
            let key = self.stored.names(self.table.key.iter().copied());
            key.iter().all(|part| live.columns.iter().any(|column| self.live.same_name(column, part)))
        };
        let unique =
            self.live.indexes.iter().filter(|it| matches!(it.role, IndexRole::Unique | IndexRole::Partial));
        unique
            .filter(|it| !is_declared(it) && !has_primary_key(it))
            .filter_map(|it| self.superseded(it))
            .collect()
    }

    fn superseded(&self, old: &LiveIndex) -> Option<Finding> {
        let columns: Option<Vec<usize>> = old.columns.iter().map(|name| self.position(name)).collect();
        let parts = Vec::from_iter(columns.iter().flatten().copied().map(IndexPart::whole));
        let is_own = columns.is_some() && self.table.is_unique_name(&old.name, &parts);
        let deleted = self.table.managed(Managed::Deleted);
        let reads = |column: usize| {
            let mut names = old.columns.iter().chain(&old.mentions);
            names.any(|name| name.eq_ignore_ascii_case(&self.table.columns[column].name))
        };
        let keeps_deleted = deleted.filter(|&column| !reads(column));

        let keys = self.table.unique_indexes().filter(|key| self.supersedes(key, old, is_own));
        let mut successors: Vec<Successor> = keys.map(|key| self.successor(key, old)).collect();
        let harm = match keeps_deleted {
            Some(_) => "keeps the values of deleted rows taken",
            None if successors.is_empty() => return None,
            None if self.table.unique_indexes().all(|key| !self.has_columns_of(old, key)) => {
                "spans all tenants"
            }
            None => "is for other rows than the entity says",
        };
        if successors.is_empty() {
            successors.push(self.among_live_rows(old, keeps_deleted?)?);
        }
        let named: Vec<&str> =
            old.columns.iter().map(|it| if it.is_empty() { "an expression" } else { it }).collect();
        let problem = format!("the unique key `{}` on ({}) {harm}", old.name, named.join(", "));
        let remedy = self.replacement(old, successors, is_own)?;
        Some(finding(
            self.table,
            DifferenceKind::NotPortable,
            parts.first().map(|part| part.column),
            problem,
            remedy,
        ))
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.stored.columns.iter().position(|column| self.live.same_name(&column.name, name))
    }

    /// Someone else's index with a condition of its own is their rule, and not an earlier form of the key.
    fn supersedes(&self, key: &Index, old: &LiveIndex, is_own: bool) -> bool {
        if self.has_columns_of(old, key) {
            let with_deleted_rows = IndexCondition { deleted: None, ..key.condition.clone() };
            return is_own || old.role == IndexRole::Unique || self.has_condition(old, &with_deleted_rows);
        }
        let tenant = self.table.managed(Managed::Tenant);
        let within_tenant = self.stored.names(key.columns().filter(|&column| Some(column) != tenant));
        is_own && self.live.same_columns(&old.columns, &within_tenant)
    }

    fn successor(&self, key: &Index, old: &LiveIndex) -> Successor {
        if let Some(live) = self.live.indexes.iter().find(|live| self.is_key(live, key)) {
            return Successor { name: live.name.clone(), create: None, is_reported: true };
        }
        let (name, stricter) = (key.name.clone(), self.stricter_than(key));
        // It keeps that index's collations and options.
        let like = |live: &LiveIndex| {
            let text = UniqueText { predicate: self.ddl().predicate(&key.condition), ..live.text.clone() };
            self.ddl().create_unique(&name, &text, key.condition.states.is_some())
        };
        let create = Some(stricter.map_or_else(|| self.create_index(key), like));
        Successor { create, is_reported: stricter.is_none_or(|live| live.name != old.name), name }
    }

    /// The same index, without the deleted rows.
    fn among_live_rows(&self, old: &LiveIndex, deleted: usize) -> Option<Successor> {
        let mut text = Some(old.text.clone()).filter(|text| !text.parts.is_empty())?;
        let is_live = self.ddl().predicate(&IndexCondition { deleted: Some(deleted), states: None });
        text.predicate =
            if text.predicate.is_empty() { is_live } else { format!("({}) AND {is_live}", text.predicate) };
        let sum = crc32fast::hash(format!("{} {} {}", old.name, text.parts, text.predicate).as_bytes());
        let name = self.table.name.extended(&format!("live_key_{sum:08x}")).table;
        let exists = self.live.indexes.iter().any(|live| live.name == name);
        let create = (!exists).then(|| self.ddl().create_unique(&name, &text, false));
        Some(Successor { name, create, is_reported: false })
    }

    /// `None` while the table is not ready for it.
    fn replacement(&self, old: &LiveIndex, successors: Vec<Successor>, is_own: bool) -> Option<Remedy> {
        if let Some(referrer) = self.referrer_to(old) {
            return Some(Remedy::manual(format!(
                "A foreign key of `{referrer}` refers to it, and needs it to be unique among all rows. Point that \
                 to the primary key, and verify again."
            )));
        }
        let table = &self.table.name;
        let unreported = successors.iter().filter(|it| !it.is_reported).filter_map(|it| it.create.as_ref());
        let creates: Vec<String> = unreported.map(|step| step.sql.clone()).collect();
        let Some(drops) = self.dialect.drop_unique(table, old) else {
            // A rebuild comes before any column is added.
            let is_ready = self.exist(0..self.sources.len());
            return is_ready
                .then(|| Remedy::Alter(Alteration::Unique { columns: old.columns.clone(), creates }));
        };
        let names: Vec<String> = successors.iter().map(|it| it.name.clone()).collect();
        let mut script = self.dialect.once_indexed(table, &names, &drops);
        if !creates.is_empty() {
            script = format!("{}\n{script}", self.dialect.additions(&creates));
        }
        let undo = vec![self.dialect.create_unique(table, &old.name, &old.text, false)];
        let mut made = Some(Made::IndexName { table: table.clone(), name: names.first()?.clone(), undo });
        let drop = |sql| SchemaStep { makes: made.take(), ..SchemaStep::new(Stage::Drops, sql) };
        let steps = successors.into_iter().filter_map(|it| it.create).chain(drops.into_iter().map(drop));
        Some(Remedy::Replace(Replacement { steps: steps.collect(), script, is_own }))
    }

    /// A table that refers to all of the index's columns.
    fn referrer_to(&self, index: &LiveIndex) -> Option<&str> {
        let referrers = &self.live.referrers;
        let refers_to = |table: &str, column: &String| {
            referrers.iter().any(|it| it.table == table && self.live.same_name(&it.column, column))
        };
        let mut tables = referrers.iter().map(|referrer| referrer.table.as_str());
        tables.find(|table| {
            index.role == IndexRole::Unique
                && index.columns.iter().all(|column| !column.is_empty() && refers_to(table, column))
        })
    }
}

use std::collections::BTreeSet;

use crate::contract::{Error, Result, Value};
use crate::dialect::Dialect;
use crate::table::{Column, Definition, Name, Table, history};

/// The tables that a database should have. [`Tables`](super::Tables) is its public face.
#[derive(Clone, Default)]
pub(super) struct TableSet {
    pub definitions: Vec<Definition>,
    /// Those that the definitions came from, unless they were thawed.
    pub entities: Vec<&'static Table>,
    /// Why an entity among them cannot be stored.
    flaw: Option<Error>,
}

impl TableSet {
    pub fn of(entity: &'static Table) -> Self {
        Self { definitions: entity.definitions(), entities: vec![entity], flaw: entity.check().err() }
    }

    pub fn thawed(definitions: Vec<Definition>) -> Self {
        Self { definitions, ..Self::default() }
    }

    pub fn and(mut self, other: Self) -> Self {
        for definition in other.definitions {
            if !self.definitions.contains(&definition) {
                self.definitions.push(definition);
            }
        }
        self.entities.extend(other.entities);
        Self { flaw: self.flaw.or(other.flaw), ..self }
    }

    /// Those that are written to come first, since they say the most about a table that two entities share.
    pub fn in_order(&self) -> Result<Vec<Definition>> {
        let mut definitions = self.definitions.clone();
        definitions.sort_by_key(|definition| definition.read_only);
        self.flaw.clone().map_or(Ok(definitions), Err)
    }

    pub fn definitions(&self, dialect: &dyn Dialect) -> Result<Vec<Definition>> {
        let definitions = self.in_order()?;
        let names = || definitions.iter().map(|table| &table.name);
        let mut pairs = names().flat_map(|one| names().map(move |other| (one, other)));
        let is_one_table = |one: &Name, other: &Name| {
            one.table == other.table && dialect.schema_of(one) == dialect.schema_of(other)
        };
        match pairs.find(|(one, other)| is_one_table(one, other) && one.is_apart_from(other)) {
            Some((one, other)) => Err(one.clash(other)),
            None => Ok(definitions),
        }
    }

    /// What the ledger knows these tables by, in whichever order they were added.
    pub fn fingerprint(&self) -> Result<String> {
        let each = self.in_order()?.iter().map(serde_json::to_string).collect::<Result<BTreeSet<_>, _>>();
        let all: String = each.map_err(|error| Error::invalid(error.to_string()))?.into_iter().collect();
        Ok(format!("{:08x}-{}", crc32fast::hash(all.as_bytes()), all.len()))
    }

    /// The entity whose own table this is.
    pub fn entity(&self, table: &Definition) -> Option<&'static Table> {
        self.entities.iter().copied().find(|entity| entity.definition == *table)
    }

    /// For a log or a feed, the table of its entity.
    pub fn owner(&self, table: &Definition) -> Option<&Definition> {
        let suffixes = ["sixfold_log", "sixfold_head", "sixfold_feed", "sixfold_lease"];
        self.definitions
            .iter()
            .find(|owner| suffixes.iter().any(|suffix| owner.name.extended(suffix) == table.name))
    }

    /// What the rows that are there get in a new column whose field is required and has no default.
    pub fn filler(&self, table: &Definition, column: &Column) -> Option<Value> {
        let owner = self.owner(table);
        let is_field = |it: &Column| {
            column.name == if owner.is_some() { history::carried(it).name } else { it.name.clone() }
        };
        let owner = owner.unwrap_or(table);
        let position =
            owner.columns.iter().position(is_field).filter(|&position| !owner.columns[position].nullable)?;
        let zero = column.kind.zero();
        let Some(field) = self.entity(owner).map(|entity| &entity.fields[position]) else {
            return Some(zero);
        };
        let mut candidates =
            [zero.clone(), field.example()].into_iter().chain(field.variants.iter().cloned());
        let mut filler = candidates.find(|value| field.admits(value)).unwrap_or(zero);
        column.kind.normalize(&mut filler).ok().map(|()| filler)
    }
}

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::index::is_default;
use super::{Index, IndexCondition, IndexPart, Kind, notation};
use crate::contract::{Error, ErrorKind, Row, Value, limits};

/// The longest identifier that PostgreSQL keeps whole, in bytes. MySQL keeps 64.
pub(super) const NAME_BYTES: usize = 63;

/// One table as the database should have it: plain data, the same for every database.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Definition {
    pub name: Name,
    pub columns: Vec<Column>,
    pub key: Vec<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub generated: bool,
    /// For a singleton, the one key that a check on the table allows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub only_key: Option<Vec<Json>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_only: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub indexes: Vec<Index>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub foreign_keys: Vec<ForeignKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Name {
    /// Only PostgreSQL has schemas within a database; the others leave this out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub schema: Option<String>,
    pub table: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub name: String,
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub nullable: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: Option<ColumnDefault>,
    /// The name of the PostgreSQL type, for an enum with `db_type = "Enum"`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub enum_type: Option<String>,
    /// The name that it had in an earlier release of the entity.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renamed_from: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub managed: Option<Managed>,
}

/// An attribute of a column that set-up must know of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Managed {
    Counter,
    Created,
    Updated,
    Deleted,
    Tenant,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ColumnDefault {
    Value(Json),
    Now,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ForeignKey {
    pub name: String,
    pub columns: Vec<usize>,
    pub target: Name,
    pub target_columns: Vec<String>,
    pub on_delete: Referential,
    pub on_update: Referential,
    /// The entity's own name for it, for messages.
    #[serde(skip)]
    pub relation: Option<String>,
}

/// What happens to a row when the one it refers to goes or changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Referential {
    Refuse,
    Cascade,
    SetNull,
}

impl Definition {
    /// A table with nothing but these columns, the first `key` of which are its key.
    pub fn bare(name: Name, columns: Vec<Column>, key: usize) -> Self {
        Self {
            name,
            columns,
            key: (0..key).collect(),
            generated: false,
            only_key: None,
            read_only: false,
            indexes: Vec::new(),
            foreign_keys: Vec::new(),
        }
    }

    pub fn key_of(&self, row: &[Value]) -> Row {
        self.key.iter().map(|&column| row[column].clone()).collect()
    }

    pub fn key_constraint(&self) -> String {
        self.name.extended("pkey").table
    }

    pub fn only_key(&self) -> Option<Row> {
        let values = self.key.iter().zip(self.only_key.as_ref()?);
        values.map(|(&column, json)| notation::read(self.columns[column].kind, json)).collect()
    }

    /// Whether the row's key is to be generated.
    pub fn wants_key(&self, row: &[Value]) -> bool {
        self.generated && row[self.key[0]] == Value::Int(0)
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|other| other.name == column)
    }

    pub fn all_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).collect()
    }

    /// The columns outside the key.
    pub fn payload(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|column| !self.key.contains(column))
    }

    pub fn unique_indexes(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().filter(|index| index.unique)
    }

    pub fn refers_to_itself(&self) -> bool {
        self.inward_keys().next().is_some()
    }

    /// The foreign keys by which it refers to its own rows.
    pub fn inward_keys(&self) -> impl Iterator<Item = &ForeignKey> {
        self.foreign_keys.iter().filter(|foreign| foreign.target == self.name)
    }

    /// Whether writing one row can decide if writing another succeeds, so that their order counts.
    pub fn has_cross_row_constraints(&self) -> bool {
        self.unique_indexes().next().is_some() || self.refers_to_itself()
    }

    /// The columns through which it can.
    pub fn cross_row_columns(&self) -> impl Iterator<Item = usize> {
        let inward = self.inward_keys().flat_map(|foreign| foreign.columns.iter().copied());
        self.unique_indexes().flat_map(|index| index.columns().chain(index.condition.columns())).chain(inward)
    }

    /// The index's parts, and for a plain index the key after them.
    pub fn parts_with_key(&self, index: &Index) -> Vec<IndexPart> {
        let rest =
            self.key.iter().filter(|&&key| !index.unique && index.columns().all(|column| column != key));
        index.parts.iter().copied().chain(rest.map(|&column| IndexPart::whole(column))).collect()
    }

    pub fn managed(&self, managed: Managed) -> Option<usize> {
        self.columns.iter().position(|column| column.managed == Some(managed))
    }

    /// Adds a plain index, unless the key or another index of all rows already serves.
    pub fn add_index(&mut self, parts: Vec<IndexPart>) {
        let as_good = |index: &Index| index.parts == parts && !index.condition.is_partial();
        if !self.key_parts().starts_with(&parts) && !self.indexes.iter().any(as_good) {
            self.push_index(parts, false, IndexCondition::default());
        }
    }

    /// Adds a unique key, unless the primary one or another already serves.
    pub fn add_unique(&mut self, parts: Vec<IndexPart>, condition: IndexCondition) {
        let as_good = |index: &Index| {
            index.parts == parts && (index.condition == condition || index.condition.states.is_none())
        };
        if self.key_parts() != parts && !self.unique_indexes().any(as_good) {
            self.push_index(parts, true, condition);
        }
    }

    fn key_parts(&self) -> Vec<IndexPart> {
        self.key.iter().map(|&column| IndexPart::whole(column)).collect()
    }

    fn push_index(&mut self, parts: Vec<IndexPart>, unique: bool, condition: IndexCondition) {
        let mut index = Index { name: String::new(), parts, unique, condition };
        index.name = self.index_name(&index);
        // As with `-a` beside a column `a_desc`.
        while self.indexes.iter().any(|other| other.name.eq_ignore_ascii_case(&index.name)) {
            index.name = shortened(format!("{}_2", index.name));
        }
        self.indexes.push(index);
    }

    /// A partial key's name ends in a checksum of its condition, so a changed condition is another index.
    pub fn index_name(&self, index: &Index) -> String {
        let whole = self.name_by_parts(&index.parts, index.unique);
        if !index.condition.is_partial() {
            return whole;
        }
        let states = index.condition.states.iter().flat_map(|(_, states)| states).map(Json::to_string);
        let words = [vec![whole.clone()], self.names(index.condition.columns()), states.collect()].concat();
        Index::partial_name(&whole, NAME_BYTES, crc32fast::hash(words.join(".").as_bytes()))
    }

    /// Whether set-up would give this name to a unique key with these parts, under some condition or none.
    pub fn is_unique_name(&self, name: &str, parts: &[IndexPart]) -> bool {
        let whole = self.name_by_parts(parts, true);
        name == Index::checksum_in(name)
            .map_or_else(|| whole.clone(), |sum| Index::partial_name(&whole, NAME_BYTES, sum))
    }

    fn name_by_parts(&self, parts: &[IndexPart], unique: bool) -> String {
        let words = parts.iter().map(|part| {
            let name = &self.columns[part.column].name;
            if part.descending { format!("{name}_desc") } else { name.clone() }
        });
        let words = words.collect::<Vec<_>>();
        // `a_b`.`c` and `a`.`b_c` would share a name, and index names are unique across tables.
        let sum = crc32fast::hash(format!("{}.{}", self.name.table, words.join(".")).as_bytes());
        let suffix =
            format!("{}_{}_{:04x}", words.join("_"), if unique { "key" } else { "idx" }, sum & 0xffff);
        self.name.extended(&suffix).table
    }

    pub fn names(&self, columns: impl IntoIterator<Item = usize>) -> Vec<String> {
        columns.into_iter().map(|column| self.columns[column].name.clone()).collect()
    }
}

impl Name {
    /// Whether PostgreSQL would take the two for tables in different schemas.
    pub fn is_apart_from(&self, other: &Self) -> bool {
        let schema = |name: &Self| name.schema.clone().filter(|schema| schema != "public");
        schema(self) != schema(other)
    }

    /// The error for two such tables of one name, on a database that has no schemas.
    pub fn clash(&self, other: &Self) -> Error {
        let [one, other] = [self, other].map(|name| name.schema.as_deref().unwrap_or("public"));
        let message = format!(
            "the schemas `{one}` and `{other}` both have a table `{}`, and only PostgreSQL would keep them apart; \
             give one another `table_name`",
            self.table
        );
        Error::new(ErrorKind::Schema, message)
    }

    /// The name of something that belongs to this table.
    pub fn extended(&self, suffix: &str) -> Self {
        Self { schema: self.schema.clone(), table: shortened(format!("{}_{suffix}", self.table)) }
    }
}

/// A name that every database keeps whole: a long one ends in a checksum of all of it.
pub(super) fn shortened(name: String) -> String {
    if name.len() <= NAME_BYTES {
        return name;
    }
    format!("{}_{:08x}", &name[..name.floor_char_boundary(NAME_BYTES - 9)], crc32fast::hash(name.as_bytes()))
}

impl Column {
    pub fn new(name: &str, kind: Kind) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            nullable: false,
            default: None,
            enum_type: None,
            renamed_from: None,
            managed: None,
        }
    }

    pub fn optional(self) -> Self {
        Self { nullable: true, ..self }
    }

    pub fn default_value(&self) -> Option<Value> {
        match (self.default.as_ref()?, self.kind) {
            (ColumnDefault::Value(json), Kind::Json { .. }) => Some(Value::Json(Box::new(json.clone()))),
            (ColumnDefault::Value(json), kind) => notation::read(kind, json),
            (ColumnDefault::Now, _) => None,
        }
    }

    /// Some value that it can hold, and that is not this one.
    pub fn other_than(&self, value: &Value) -> Value {
        match self.kind.zero() {
            _ if self.nullable => Value::Null,
            zero if zero != *value => zero,
            Value::Text(_) => Value::Text("0".into()),
            Value::Bytes(_) => Value::Bytes(vec![1]),
            Value::Uuid(_) => Value::Uuid(uuid::Uuid::max()),
            Value::Int(_) => Value::Int(1),
            zero => zero,
        }
    }

    /// Whether it may hold more than an index is sure to take.
    pub fn is_long(&self) -> bool {
        match self.kind {
            Kind::Text { max } | Kind::Bytes { max } => max.is_none_or(|max| max > limits::INDEXED_LENGTH),
            _ => false,
        }
    }
}

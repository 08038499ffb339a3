//! From what SeaORM and the derive say of an entity to its [`Table`].

mod indexes;

use sea_orm::sea_query::{ArrayType, Expr, ForeignKeyAction, Keyword, StringLen, TableName, TableRef};
use sea_orm::{ColumnDef, ColumnTrait, ColumnType, EntityTrait, IdenStatic, Iterable};
use sea_orm::{PrimaryKeyTrait, RelationDef, RelationTrait};

use super::convert::{self, Stored};
use super::definition::{NAME_BYTES, shortened};
use super::{Accepts, Category, Column, ColumnDefault, Definition, FieldInfo, ForeignKey, Kind, Name};
use super::{Managed, Referential, Table, notation};
use crate::contract::{Error, ErrorKind, Row, Value, limits};
pub use indexes::IndexSpec;

/// A decimal that declares no digits.
const PLAIN_DECIMAL: (u32, u32) = (15, 4);

/// What the derive read on the struct.
pub struct EntitySpec {
    pub name: &'static str,
    pub category: Category,
    pub filtered: bool,
    pub feed: bool,
    pub leases: bool,
    pub fields: Vec<FieldSpec>,
    pub transitions: Option<Vec<(Value, Value)>>,
    pub initial_states: Vec<Value>,
    pub only_key: Option<Row>,
    pub updated_except: Vec<usize>,
    pub indexes: Vec<IndexSpec>,
}

/// What the derive read on one field.
pub struct FieldSpec {
    name: &'static str,
    attributes: &'static [Attribute],
    rust_type: ArrayType,
    type_name: fn() -> String,
    natural_type: ColumnType,
    optional: bool,
    variants: Vec<Value>,
    example: fn() -> Value,
    convert: fn(Value) -> Option<Value>,
    accepts: Accepts,
    normalized: bool,
}

/// One attribute of a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attribute {
    Key,
    Indexed,
    UniqueWith(&'static str),
    RenamedFrom(&'static str),
    Filter,
    Sort,
    Update,
    State,
    Time,
    Version,
    Unindexed,
    Counter,
    Created,
    Updated,
    Deleted,
    Tenant,
}

impl FieldSpec {
    pub fn of<V: Stored + 'static>(
        name: &'static str,
        attributes: &'static [Attribute],
        variants: Vec<Value>,
        example: fn() -> Value,
    ) -> Self {
        let convert = |value| convert::from_value::<V>(value).map(convert::to_value);
        let accepts = if variants.is_empty() { convert::accepts::<V>() } else { Accepts::Variants };
        let (rust_type, natural_type) = (V::array_type(), V::column_type());
        Self {
            name,
            attributes,
            rust_type,
            type_name: V::type_name,
            natural_type,
            optional: V::is_option(),
            variants,
            example,
            convert,
            accepts,
            normalized: false,
        }
    }

    /// For a field whose writes store what `convert` makes of a value.
    pub fn normalized(self, convert: fn(Value) -> Option<Value>) -> Self {
        Self { convert, normalized: true, ..self }
    }

    fn managed(&self) -> Option<Managed> {
        self.attributes.iter().find_map(|attribute| match attribute {
            Attribute::Counter => Some(Managed::Counter),
            Attribute::Created => Some(Managed::Created),
            Attribute::Updated => Some(Managed::Updated),
            Attribute::Deleted => Some(Managed::Deleted),
            Attribute::Tenant => Some(Managed::Tenant),
            _ => None,
        })
    }

    fn has(&self, attribute: Attribute) -> bool {
        self.attributes.contains(&attribute)
    }
}

pub fn describe<E: EntityTrait>(spec: EntitySpec) -> Table {
    let columns = E::Column::iter().map(|column| (column.as_str(), column.def())).collect();
    let relations = E::Relation::iter().map(|relation| (format!("{relation:?}"), relation.def())).collect();
    let name = name_of(&E::default().table_ref());
    PartialTable::new(name, spec, columns, relations).finish(E::PrimaryKey::auto_increment())
}

struct PartialTable {
    spec: EntitySpec,
    definition: Definition,
    /// Each field that cannot be stored, and why.
    flaws: Vec<(usize, String)>,
}

impl PartialTable {
    fn new(
        name: Name,
        spec: EntitySpec,
        columns: Vec<(&str, ColumnDef)>,
        relations: Vec<(String, RelationDef)>,
    ) -> Self {
        let mut draft = Self { spec, definition: Definition::bare(name, Vec::new(), 0), flaws: Vec::new() };
        draft.definition.key = draft.marked(Attribute::Key).collect();
        for (position, (name, declared)) in columns.iter().enumerate() {
            draft.add_column(position, name, declared);
        }
        for (name, relation) in
            relations.iter().filter(|(_, relation)| !relation.is_owner && !relation.skip_fk)
        {
            draft.add_foreign_key(name, relation);
        }
        draft.add_indexes(columns.iter().enumerate().filter(|(_, (_, def))| def.is_unique()).map(|(n, _)| n));
        draft
    }

    fn marked(&self, attribute: Attribute) -> impl Iterator<Item = usize> {
        self.spec.fields.iter().enumerate().filter(move |(_, field)| field.has(attribute)).map(|(n, _)| n)
    }

    fn refuse(&mut self, position: usize, why: impl Into<String>) {
        if self.flaws.iter().all(|(earlier, _)| *earlier != position) {
            self.flaws.push((position, why.into()));
        }
    }

    /// One error for all of them.
    fn flaw(&self) -> Option<Error> {
        let ((first, why), others) = self.flaws.split_first()?;
        let name = |position: &usize| self.spec.fields[*position].name;
        let others: String =
            others.iter().map(|(position, why)| format!("\nfield `{}`: {why}", name(position))).collect();
        Some(
            Error::new(ErrorKind::Schema, format!("{why}{others}"))
                .with_entity(self.spec.name)
                .with_field(name(first)),
        )
    }

    fn add_column(&mut self, position: usize, name: &str, declared: &ColumnDef) {
        let field = &self.spec.fields[position];
        let mut column = Column { nullable: field.optional, ..Column::new(name, Kind::TEXT) };
        let former = |attribute: &Attribute| {
            if let Attribute::RenamedFrom(name) = attribute { Some((*name).to_owned()) } else { None }
        };
        column.renamed_from = field.attributes.iter().find_map(former).filter(|former| former != name);
        match kind_of(field, declared.get_column_type()) {
            Some(Kind::Decimal { precision, scale })
                if !(1..=limits::DECIMAL_DIGITS).contains(&precision) || scale > precision =>
            {
                let most = limits::DECIMAL_DIGITS;
                self.refuse(
                    position,
                    format!("a decimal is exact up to {most} digits; declare from 1 to {most}"),
                );
            }
            Some(kind) => column.kind = kind,
            None => {
                let why = format!(
                    "a `{}` in a column of type `{:?}` cannot be stored alike on every database; remove or change \
                     `column_type`, or change the field's type",
                    (field.type_name)(),
                    declared.get_column_type()
                );
                self.refuse(position, why);
            }
        }
        if let ColumnType::Enum { name, .. } = declared.get_column_type() {
            column.enum_type = Some(name.to_string());
        }
        column.default =
            declared.get_column_default().and_then(|expr| self.default_of(position, &column, expr));
        column.managed = self.spec.fields[position].managed();
        // So that the column can be added to a table that has rows.
        let is_stamp =
            [Attribute::Created, Attribute::Updated].map(|stamp| self.spec.fields[position].has(stamp));
        if is_stamp.contains(&true) && !column.nullable && is_time(column.kind) {
            column.default.get_or_insert(ColumnDefault::Now);
        }
        if name.len() > NAME_BYTES {
            self.refuse(position, format!("a column's name may have at most {NAME_BYTES} bytes"));
        }
        self.definition.columns.push(column);
    }

    /// Every write sets every column, so a default serves only other writers and rows that were
    /// there before the column. One in a single database's SQL is left out.
    fn default_of(&mut self, position: usize, column: &Column, expr: &Expr) -> Option<ColumnDefault> {
        let given = match expr {
            Expr::Keyword(Keyword::CurrentTimestamp) if is_time(column.kind) => {
                return Some(ColumnDefault::Now);
            }
            Expr::Value(value) | Expr::Constant(value) => convert::from_sea(value.clone()),
            _ => return None,
        };
        // `default_value` takes a literal, so a time, a decimal or JSON is written as text or a number.
        let value = match given {
            Value::Null => return None,
            Value::Text(text) => notation::read_text(column.kind, &text),
            Value::Int(flag @ (0 | 1)) if column.kind == Kind::Bool => Some(Value::Bool(flag == 1)),
            other => notation::read(column.kind, &notation::write(&other)),
        };
        let value = value.and_then(|mut value| column.kind.normalize(&mut value).is_ok().then_some(value));
        if value.is_none() {
            self.refuse(position, format!("its default must be {}", column.kind.in_words()));
        }
        value.map(|value| ColumnDefault::Value(notation::write(&value)))
    }

    fn add_foreign_key(&mut self, relation_name: &str, relation: &RelationDef) {
        let names: Vec<String> = relation.from_col.iter().map(ToString::to_string).collect();
        let position = |name: &String| self.definition.columns.iter().position(|column| column.name == *name);
        let Some(columns) = names.iter().map(position).collect::<Option<Vec<_>>>() else { return };
        let actions = [relation.on_delete, relation.on_update].map(|action| match action {
            Some(ForeignKeyAction::Cascade) => Some(Referential::Cascade),
            Some(ForeignKeyAction::SetNull) => Some(Referential::SetNull),
            Some(ForeignKeyAction::SetDefault) => None,
            _ => Some(Referential::Refuse),
        });
        let [Some(on_delete), Some(on_update)] = actions else {
            return self.refuse(columns[0], "MySQL has no `SetDefault` for foreign keys; use `SetNull`");
        };
        if self.spec.category == Category::Mvcc && on_delete != Referential::Refuse {
            self.refuse(
                columns[0],
                "the database would change current values behind the log; drop `on_delete`",
            );
        }
        if self.spec.feed && [on_delete, on_update] != [Referential::Refuse; 2] {
            self.refuse(
                columns[0],
                "the database would change rows behind the feed; drop `on_delete` and `on_update`",
            );
        }
        let target = name_of(&relation.to_tbl);
        let usual =
            || self.definition.name.extended(&format!("{}_{}_fkey", names.join("_"), target.table)).table;
        let name = relation.fk_name.clone().map_or_else(usual, shortened);
        let target_columns = relation.to_col.iter().map(ToString::to_string).collect();
        if self.definition.foreign_keys.iter().all(|earlier| earlier.name != name) {
            self.definition.foreign_keys.push(ForeignKey {
                name,
                columns,
                target,
                target_columns,
                on_delete,
                on_update,
                relation: Some(relation_name.to_owned()),
            });
        }
    }

    /// The field with this role, which must be of a fitting kind.
    fn role(&mut self, attribute: Attribute, fits: fn(Kind) -> bool, needs: &str) -> Option<usize> {
        let position = self.marked(attribute).next()?;
        let column = &self.definition.columns[position];
        if column.nullable || !fits(column.kind) {
            self.refuse(position, needs);
        }
        Some(position)
    }

    fn stamp(&mut self, attribute: Attribute) -> Option<usize> {
        let position = self.marked(attribute).next()?;
        if !is_time(self.definition.columns[position].kind) {
            self.refuse(position, "a stamp must be a date and time");
        }
        Some(position)
    }

    fn finish(mut self, auto_increment: bool) -> Table {
        let is_int = |kind| matches!(kind, Kind::Int { .. });
        let is_exact = |kind| !matches!(kind, Kind::Json { .. } | Kind::Float | Kind::Double);
        let state = self.marked(Attribute::State).next();
        let time =
            self.role(Attribute::Time, is_time, "the event time must be a date and time, and not optional");
        let version =
            self.role(Attribute::Version, is_int, "the version must be an integer, and not optional");
        let tenant =
            self.role(Attribute::Tenant, is_exact, "the tenant must compare exactly, and not be optional");
        let [created, updated, deleted] =
            [Attribute::Created, Attribute::Updated, Attribute::Deleted].map(|stamp| self.stamp(stamp));
        let first = self.definition.key[0];
        if self.definition.name.table.len() > NAME_BYTES {
            self.refuse(first, format!("the table's name may have at most {NAME_BYTES} bytes"));
        }

        let flaw = self.flaw();
        let Self { spec, mut definition, .. } = self;
        let creates = matches!(spec.category, Category::IdKeyed | Category::Stateful | Category::AppendOnly);
        let refers =
            |position| definition.foreign_keys.iter().any(|foreign| foreign.columns.contains(&position));
        let counts = is_int(definition.columns[first].kind) && spec.fields[first].variants.is_empty();
        let generated = auto_increment && creates && counts && !refers(first);
        let describe = |(position, field): (usize, FieldSpec)| FieldInfo {
            name: field.name,
            kind: definition.columns[position].kind,
            optional: field.optional,
            filter: field.has(Attribute::Filter),
            sort: field.has(Attribute::Sort),
            update: field.has(Attribute::Update),
            counter: field.has(Attribute::Counter),
            refers: refers(position),
            example: field.example,
            convert: field.convert,
            accepts: field.accepts,
            normalized: field.normalized,
            variants: field.variants,
        };
        let fields = spec.fields.into_iter().enumerate().map(describe).collect();
        definition.generated = generated;
        definition.read_only = spec.category == Category::ReadOnly;
        definition.only_key = spec.only_key.map(|key| key.iter().map(notation::write).collect());
        let EntitySpec { name: entity, category, filtered, feed, leases, transitions, .. } = spec;
        Table {
            entity,
            category,
            filtered,
            feed,
            leases,
            fields,
            state,
            time,
            version,
            transitions,
            initial_states: spec.initial_states,
            created,
            updated,
            updated_except: spec.updated_except,
            deleted,
            tenant,
            definition,
            flaw,
        }
    }
}

fn is_time(kind: Kind) -> bool {
    matches!(kind, Kind::Instant | Kind::DateTime)
}

fn name_of(table: &TableRef) -> Name {
    let schema = match table {
        TableRef::Table(TableName(Some(schema), _), _) => Some(schema.1.to_string()),
        _ => None,
    };
    Name { schema, table: table.sea_orm_table().to_string() }
}

/// The Rust type says what a field holds; the column type may add bounds.
fn kind_of(field: &FieldSpec, declared: &ColumnType) -> Option<Kind> {
    use {ArrayType as Rust, ColumnType as Sql};
    let length = |length: &StringLen| if let StringLen::N(n) = length { Some(*n) } else { None };
    // An enum's text is short, and worth a whole index.
    let short = Some(limits::INDEXED_LENGTH).filter(|_| !field.variants.is_empty());
    if matches!(field.natural_type, Sql::Array(_)) {
        return None;
    }
    if let Some((min, max)) = rust_range(&field.rust_type) {
        let (low, high) = sql_range(declared)?;
        return Some(Kind::Int { min: min.max(low), max: max.min(high) });
    }
    let is_instant = matches!(
        field.rust_type,
        Rust::ChronoDateTimeUtc
            | Rust::ChronoDateTimeLocal
            | Rust::ChronoDateTimeWithTimeZone
            | Rust::TimeDateTimeWithTimeZone
    );
    Some(match (&field.rust_type, declared) {
        (Rust::Bool, _) => Kind::Bool,
        (Rust::Float, Sql::Float | Sql::Double) => Kind::Float,
        (Rust::Double, Sql::Float | Sql::Double) => Kind::Double,
        (Rust::Decimal, Sql::Decimal(digits) | Sql::Money(digits)) => {
            let (precision, scale) = digits.unwrap_or(PLAIN_DECIMAL);
            Kind::Decimal { precision, scale }
        }
        (Rust::Char, _) => Kind::Text { max: Some(1) },
        (Rust::String | Rust::Enum(_), Sql::String(declared)) => {
            Kind::Text { max: length(declared).or(short) }
        }
        (Rust::String, Sql::Char(declared)) => Kind::Text { max: declared.or(Some(1)) },
        (Rust::String | Rust::Enum(_), Sql::Text | Sql::Enum { .. }) => Kind::Text { max: short },
        (Rust::Bytes, Sql::VarBinary(declared)) => Kind::Bytes { max: length(declared) },
        (Rust::Bytes, Sql::Binary(declared)) => Kind::Bytes { max: Some(*declared) },
        (Rust::Bytes, Sql::Blob) => Kind::Bytes { max: None },
        // Entities that were made from a SQLite database declare text or bytes for these, and still get their own types.
        (Rust::Uuid, Sql::Uuid | Sql::Binary(_) | Sql::VarBinary(_) | Sql::Blob) => Kind::Uuid,
        (_, Sql::Text | Sql::String(_) | Sql::Char(_)) => match field.rust_type {
            Rust::Uuid => Kind::Uuid,
            Rust::Json => Kind::Json { binary: false },
            Rust::ChronoDate | Rust::TimeDate => Kind::Date,
            Rust::ChronoTime | Rust::TimeTime => Kind::Time,
            Rust::ChronoDateTime | Rust::TimeDateTime => Kind::DateTime,
            _ if is_instant => Kind::Instant,
            _ => return None,
        },
        (Rust::Json, Sql::Json | Sql::JsonBinary) => Kind::Json { binary: *declared == Sql::JsonBinary },
        (Rust::ChronoDate | Rust::TimeDate, Sql::Date) => Kind::Date,
        (Rust::ChronoTime | Rust::TimeTime, Sql::Time) => Kind::Time,
        (Rust::ChronoDateTime | Rust::TimeDateTime, Sql::DateTime | Sql::Timestamp) => Kind::DateTime,
        (_, Sql::DateTime | Sql::Timestamp | Sql::TimestampWithTimeZone) if is_instant => Kind::Instant,
        _ => return None,
    })
}

fn rust_range(rust_type: &ArrayType) -> Option<(i64, i64)> {
    sql_range(&match rust_type {
        ArrayType::TinyInt => ColumnType::TinyInteger,
        ArrayType::SmallInt => ColumnType::SmallInteger,
        ArrayType::Int => ColumnType::Integer,
        ArrayType::BigInt => ColumnType::BigInteger,
        ArrayType::TinyUnsigned => ColumnType::TinyUnsigned,
        ArrayType::SmallUnsigned => ColumnType::SmallUnsigned,
        ArrayType::Unsigned => ColumnType::Unsigned,
        ArrayType::BigUnsigned => ColumnType::BigUnsigned,
        _ => return None,
    })
}

fn sql_range(column_type: &ColumnType) -> Option<(i64, i64)> {
    Some(match column_type {
        ColumnType::TinyInteger => (i8::MIN.into(), i8::MAX.into()),
        ColumnType::SmallInteger => (i16::MIN.into(), i16::MAX.into()),
        ColumnType::Integer => (i32::MIN.into(), i32::MAX.into()),
        ColumnType::BigInteger => (i64::MIN, i64::MAX),
        ColumnType::TinyUnsigned => (0, u8::MAX.into()),
        ColumnType::SmallUnsigned => (0, u16::MAX.into()),
        ColumnType::Unsigned => (0, u32::MAX.into()),
        ColumnType::BigUnsigned => (0, i64::MAX),
        _ => return None,
    })
}

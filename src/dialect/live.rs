//! A table as the database has it.

use super::LiveCondition;
use crate::table::{Kind, Name, Referential};

#[derive(Clone, Debug)]
pub struct LiveTable {
    pub name: Name,
    pub is_view: bool,
    /// Whether a trigger, a rule or an inheriting table can make a write end otherwise than it was sent.
    pub intercepts: bool,
    /// Whether it has its own way with a taken key, so that `ON CONFLICT` fails or does something else.
    pub resolves_conflicts: bool,
    /// Its `CREATE TABLE`, where that has been read.
    pub definition: String,
    /// What a clash on its primary key may be reported as.
    pub key_names: Vec<String>,
    pub columns: Vec<LiveColumn>,
    pub case_blind: bool,
    // Reading the rest takes more queries, so it is there only where it is needed.
    pub indexes: Vec<LiveIndex>,
    pub foreign_keys: Vec<LiveForeignKey>,
    pub referrers: Vec<Referrer>,
    /// The SQL of its unique indexes where its definition lacks it, and of all its indexes and triggers where they go with it.
    pub dependents: Vec<String>,
    /// Whether the last two have been read, and the definitions of its unique indexes.
    pub is_complete: bool,
}

#[derive(Clone, Debug)]
pub struct LiveColumn {
    pub name: String,
    /// In lower case. For a domain, that of its base type.
    pub sql_type: String,
    /// The name of its enum or domain.
    pub type_name: String,
    pub collation: String,
    pub nullable: bool,
    /// Whether an insert may leave it out.
    pub defaulted: bool,
    /// Its default, where a repair must set that again.
    pub default: String,
    pub generates_keys: bool,
    pub writer: Writer,
}

/// Who gives a column its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    Statement,
    /// The database computes it, and no statement may set it.
    Database,
    /// The database sets it in every update that does not.
    OnUpdate,
    /// An insert may set it, and an update may not.
    Identity,
}

#[derive(Clone, Debug)]
pub struct LiveIndex {
    pub name: String,
    pub columns: Vec<String>,
    pub role: IndexRole,
    // The rest is there for a unique one, once its definition has been read.
    pub text: UniqueText,
    /// Its predicate, if that has a form that we know.
    pub condition: Option<LiveCondition>,
    /// The names in its predicate and its expressions.
    pub mentions: Vec<String>,
    /// The column that was added for its predicate alone.
    pub flag: Option<String>,
}

/// A unique index in the database's own SQL.
#[derive(Clone, Debug, Default)]
pub struct UniqueText {
    /// What goes in its parentheses.
    pub parts: String,
    /// What follows them.
    pub options: String,
    /// Empty if it has all rows.
    pub predicate: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexRole {
    Primary,
    Unique,
    /// Unique among some rows.
    Partial,
    Plain,
}

#[derive(Clone, Debug)]
pub struct LiveForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub target: String,
    /// `None` for `SET DEFAULT`.
    pub on_delete: Option<Referential>,
}

/// A column of a table that a foreign key points to, and the table with that key.
#[derive(Clone, Debug)]
pub struct Referrer {
    pub column: String,
    pub table: String,
    pub schema: String,
    /// Whether its name finds it without the schema.
    pub visible: bool,
}

/// What an existing column can hold.
pub struct Capacity {
    /// `None` if it is no kind that we know.
    pub kind: Option<Kind>,
    pub caveat: Option<Caveat>,
}

/// A way in which a column treats its values unlike those that set-up makes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caveat {
    Linguistic,
    CaseBlind,
    NarrowCharacterSet,
    PadsText,
    PadsBytes,
    NativeEnum,
    NativeUuid,
    /// It keeps so many digits of a second.
    CoarseTime(u32),
    /// It is MySQL's `timestamp`, and keeps so many digits of a second.
    FewYears(u32),
    Rounds,
    Unsigned,
    ShortJson,
    JsonNumbers,
    /// It holds decimals as text that is padded for other digits than the field's.
    OtherDigits,
    /// It would turn a wide decimal's text into a float.
    Float,
}

impl LiveTable {
    pub fn column(&self, name: &str) -> Option<&LiveColumn> {
        let exact = self.columns.iter().find(|column| column.name == name);
        exact.or_else(|| self.columns.iter().find(|column| self.same_name(&column.name, name)))
    }

    pub fn key(&self) -> Option<&LiveIndex> {
        self.indexes.iter().find(|index| index.role == IndexRole::Primary)
    }

    /// Whether two lists have the same columns, in any order.
    pub fn same_columns(&self, some: &[String], others: &[String]) -> bool {
        some.len() == others.len()
            && some.iter().all(|one| others.iter().any(|other| self.same_name(one, other)))
    }

    pub fn same_name(&self, one: &str, other: &str) -> bool {
        one == other || (self.case_blind && one.eq_ignore_ascii_case(other))
    }
}

impl LiveColumn {
    const FLAG_PREFIX: &str = "sixfold_if_";

    /// The name of the column that holds a key's predicate, where there are no partial indexes.
    pub(super) fn flag_for(index: &str) -> String {
        format!("{}{:08x}", Self::FLAG_PREFIX, crc32fast::hash(index.as_bytes()))
    }

    pub fn is_flag(&self) -> bool {
        self.writer == Writer::Database && self.name.starts_with(Self::FLAG_PREFIX)
    }
}

impl LiveIndex {
    pub fn new(name: String, columns: Vec<String>, role: IndexRole) -> Self {
        Self {
            name,
            columns,
            role,
            text: UniqueText::default(),
            condition: None,
            mentions: Vec::new(),
            flag: None,
        }
    }
}

impl Referrer {
    pub fn is(&self, name: &Name) -> bool {
        self.table == name.table && (self.visible || name.schema.as_ref() == Some(&self.schema))
    }
}

impl Capacity {
    /// Whether the column holds every value of a field. `None` if it holds none.
    pub fn holds(&self, field: Kind) -> Option<bool> {
        use Kind::*;
        Some(match (self.kind?, field) {
            (Int { min, max }, Int { min: low, max: high }) => min <= low && high <= max,
            (Decimal { precision: p, scale: s }, Decimal { precision, scale }) => {
                s >= scale && p + scale >= precision + s
            }
            (Text { max }, Text { max: wanted }) | (Bytes { max }, Bytes { max: wanted }) => {
                max.is_none_or(|max| wanted.is_some_and(|wanted| wanted <= max))
            }
            (Float, Double) => false,
            (Double, Float) | (Json { .. }, Json { .. }) | (DateTime, Instant) | (Instant, DateTime) => true,
            (column, _) if column == field => true,
            _ => return None,
        })
    }

    /// The kind that holds both what the column does and what the field does.
    pub fn widened(&self, field: Kind) -> Kind {
        use Kind::*;
        let longer = |one: Option<u32>, other: Option<u32>| one.zip(other).map(|(a, b)| a.max(b));
        match (self.kind.unwrap_or(field), field) {
            (Int { min, max }, Int { min: low, max: high }) => Int { min: min.min(low), max: max.max(high) },
            (Decimal { precision: p, scale: s }, Decimal { precision, scale }) => {
                let whole = p.saturating_sub(s).max(precision.saturating_sub(scale));
                Decimal { precision: whole + s.max(scale), scale: s.max(scale) }
            }
            (Text { max }, Text { max: wanted }) => Text { max: longer(max, wanted) },
            (Bytes { max }, Bytes { max: wanted }) => Bytes { max: longer(max, wanted) },
            (Float, Double) => Double,
            (column, _) => column,
        }
    }
}

impl Caveat {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Linguistic => "its collation does not order by code point",
            Self::CaseBlind => "its collation is blind to case or to trailing spaces",
            Self::NarrowCharacterSet => {
                "its character set lacks emoji, and its collation is blind to case or to trailing spaces"
            }
            Self::PadsText => "it drops trailing spaces",
            Self::PadsBytes => "it pads bytes with zeros",
            Self::NativeEnum => "a native enum is not ordered as text is",
            Self::NativeUuid => "a native UUID is not ordered bytewise",
            Self::CoarseTime(_) => "it does not keep microseconds",
            Self::FewYears(_) => "it holds only the years 1970 to 2038, perhaps without microseconds",
            Self::Rounds => "it rounds to a fixed number of places",
            Self::Unsigned => "it refuses negative numbers",
            Self::ShortJson => "it does not hold every JSON value",
            Self::JsonNumbers => "it can turn a JSON number into another",
            Self::OtherDigits => "its values are spelled for another number of digits",
            Self::Float => "it keeps only 15 digits",
        }
    }

    /// Whether it takes values for equal that are not.
    pub fn is_inexact(self) -> bool {
        matches!(self, Self::CaseBlind | Self::NarrowCharacterSet | Self::PadsText)
    }

    /// Whether it changes a value in a way that only reading it back shows.
    pub fn alters(self) -> bool {
        matches!(self, Self::PadsText | Self::PadsBytes | Self::Rounds | Self::JsonNumbers)
    }
}

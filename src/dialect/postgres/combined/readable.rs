//! Tests in SQL that a stored row can be read, for statements that commit before we have seen it.
//!
//! Each may fail a row that is sound, which then goes the longer way. NULL fails it too.

use super::{Steps, listed};
use crate::dialect::catalog::ColumnTypes;
use crate::table::{Accepts, Kind};

/// A number beyond a float's range, half of a surrogate pair, or a key that the parser keeps for itself.
const DOUBTFUL_JSON: &str =
    r"(^|[\[:,\s])-?([0-9]{200}|[0-9.]+[eE]\+?[0-9]{3})|\\u[dD][89a-fA-F]|\$serde_json";
/// Under the parser's limit on depth.
const MOST_BRACKETS: usize = 120;

impl Steps<'_> {
    /// Every value is one of its kind.
    pub(super) fn decodable(&self) -> Vec<String> {
        let test = |position: usize| {
            let value = self.column(self.entity(), position);
            let test = match self.table.fields[position].kind {
                Kind::Date | Kind::DateTime | Kind::Instant => {
                    format!("{value} >= '1000-01-01' AND {value} < '10000-01-01'")
                }
                Kind::Time => format!("{value} < '24:00'"),
                Kind::Decimal { .. } => format!("translate({value}::text, '-.', '') ~ '^[0-9]{{1,28}}$'"),
                Kind::Json { .. } => format!(
                    "{value}::text !~ {} AND length({value}::text) - length(translate({value}::text, '[{{', '')) < {MOST_BRACKETS}",
                    self.postgres.text(DOUBTFUL_JSON)
                ),
                Kind::Bool | Kind::Int { .. } | Kind::Float | Kind::Double => return None,
                Kind::Text { .. } | Kind::Bytes { .. } | Kind::Uuid => return None,
            };
            Some(format!("({value} IS NULL OR {test})"))
        };
        (0..self.table.fields.len()).filter_map(test).collect()
    }

    /// Every field's type also has a value for it. `None` if only a type's own code can tell.
    pub(super) fn readable(&self) -> Option<Vec<String>> {
        let mut tests = self.decodable();
        for (position, field) in self.table.fields.iter().enumerate() {
            let value = self.column(self.entity(), position);
            let variants = || {
                listed(
                    field.variants.iter().map(|variant| self.postgres.literal(field.kind, variant.clone())),
                )
            };
            let test = match (field.accepts, field.kind) {
                (Accepts::Unknown, _) => return None,
                (Accepts::NotBlank, _) => format!("{value} COLLATE \"C\" ~ '[!-~]'"),
                (Accepts::Variants, Kind::Text { .. }) => {
                    format!("{value}::text COLLATE \"C\" IN ({})", variants())
                }
                (Accepts::Variants, _) => format!("{value} IN ({})", variants()),
                (Accepts::Kind, Kind::Int { min, max }) => {
                    format!("{value} BETWEEN '{min}'::bigint AND '{max}'::bigint")
                }
                (Accepts::Kind, _) => format!("{value} IS NOT NULL"),
            };
            tests.push(if field.optional { format!("({value} IS NULL OR {test})") } else { test });
        }
        Some(tests)
    }
}

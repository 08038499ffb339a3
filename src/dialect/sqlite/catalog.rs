use chrono::{SubsecRound, Utc};
use sea_orm::QueryResult;
use sea_orm::sea_query::{QueryBuilder, SqliteQueryBuilder};

use super::spelling::{self, whole_seconds, zone};
use super::{REAL_DIGITS, Sqlite};
use crate::contract::Value;
use crate::dialect::catalog::{ColumnTypes, DdlSyntax, Introspection, Quoting, ResultColumns};
use crate::dialect::catalog::{SchemaLocking, ValueChecks, lookup, split_type};
use crate::dialect::declaration::TableText;
use crate::dialect::lexer::Escapes;
use crate::dialect::{Capacity, Caveat, Heading, LiveColumn, LiveForeignKey, LiveTable, Values};
use crate::dialect::{Probe, SchemaLock, Statement};
use crate::table::{Column, Definition, Index, IndexPart, Kind, Name};

impl Quoting for Sqlite {}

impl ColumnTypes for Sqlite {
    /// The names are SeaORM's where it has one. Each ends in, or is, the word that gives its affinity.
    fn column_type(&self, column: &Column) -> String {
        match column.kind {
            Kind::Bool => "boolean",
            Kind::Int { .. } => "integer",
            Kind::Float | Kind::Double => "real",
            Kind::Decimal { precision: precision @ ..=REAL_DIGITS, scale } => {
                return format!("real({precision}, {scale})");
            }
            Kind::Decimal { precision, scale } => return format!("decimal_text({precision}, {scale})"),
            Kind::Text { .. } => "text",
            Kind::Bytes { .. } => "blob",
            Kind::Uuid => "uuid_blob",
            Kind::Json { .. } => "json_text",
            Kind::Date => "date_text",
            Kind::Time => "time_text",
            Kind::DateTime => "datetime_text",
            Kind::Instant => "timestamp_with_timezone_text",
        }
        .to_owned()
    }

    /// Every integer here has 64 bits, so a narrower key would count on past what its field can read.
    fn generation(&self, column: &Column) -> String {
        match column.kind {
            Kind::Int { max, .. } if max < i64::MAX => {
                format!(" CHECK ({} <= {max})", self.quote(&column.name))
            }
            _ => String::new(),
        }
    }

    fn literal(&self, kind: Kind, value: Value) -> String {
        SqliteQueryBuilder.value_to_string(&self.encode(kind, value))
    }

    fn now(&self, kind: Kind) -> String {
        format!("(strftime('{}{}', 'now'))", whole_seconds(kind), zone(kind))
    }

    /// SQLite adds a column only with a constant default.
    fn now_in_added_column(&self, kind: Kind) -> String {
        let now = Utc::now().trunc_subsecs(6);
        let value =
            if kind == Kind::Instant { Value::Instant(now) } else { Value::DateTime(now.naive_utc()) };
        self.literal(kind, value)
    }

    /// Any column holds any value, but its affinity may convert the value on the way in.
    fn capacity(&self, live: &LiveColumn, wanted: &Column) -> Capacity {
        use Affinity::{Blob, Real, Text};
        let (affinity, ours) = (Affinity::of(&live.sql_type), self.column_type(wanted));
        let fits = match wanted.kind {
            _ if live.type_name == STRICT => {
                live.sql_type == "any" || affinity == Affinity::of(&ours).in_strict_table()
            }
            Kind::Bool | Kind::Int { .. } => !matches!(affinity, Text | Real),
            Kind::Float | Kind::Double | Kind::Decimal { precision: ..=REAL_DIGITS, .. } => affinity != Text,
            // Its text is padded to the digits that it declares.
            Kind::Decimal { .. } if live.sql_type.starts_with("decimal_text") => live.sql_type == ours,
            Kind::Text { .. } | Kind::Decimal { .. } => matches!(affinity, Text | Blob),
            _ => true,
        };
        let caveat = match wanted.kind {
            Kind::Json { .. } if !matches!(affinity, Text | Blob) && live.type_name != STRICT => {
                Some(Caveat::JsonNumbers)
            }
            Kind::Text { .. } if !live.collation.is_empty() => Some(Caveat::CaseBlind),
            Kind::Decimal { .. } if !fits && affinity == Text => Some(Caveat::OtherDigits),
            Kind::Decimal { .. } if !fits => Some(Caveat::Float),
            _ => None,
        };
        // Every integer has 64 bits, and no length or number of digits is enforced.
        let kind = match wanted.kind {
            Kind::Int { .. } => Kind::BIGINT,
            Kind::Text { .. } => Kind::TEXT,
            Kind::Bytes { .. } => Kind::Bytes { max: None },
            Kind::Decimal { precision: ..=REAL_DIGITS, .. } => Kind::ANY_DECIMAL,
            kind => kind,
        };
        Capacity { kind: fits.then_some(kind), caveat }
    }

    /// No column enforces a number of digits.
    fn may_round(&self, _: Option<Kind>, _: Kind) -> bool {
        false
    }

    fn holds_as_text(&self, kind: Kind) -> bool {
        matches!(kind, Kind::Decimal { precision, .. } if precision > REAL_DIGITS)
    }
}

impl DdlSyntax for Sqlite {
    fn primary_key(&self, table: &Definition) -> String {
        let counted = if table.generated { " AUTOINCREMENT" } else { "" };
        format!("PRIMARY KEY ({}{counted})", self.quote_columns(table, &table.key))
    }

    fn index_parts(&self, table: &Definition, index: &Index) -> String {
        let part = |part: &IndexPart| {
            format!(
                "{}{}",
                self.quote(&table.columns[part.column].name),
                if part.descending { " DESC" } else { "" }
            )
        };
        table.parts_with_key(index).iter().map(part).collect::<Vec<_>>().join(", ")
    }

    fn rename_index(&self, table: &Name, from: &str, _: &str, create: String) -> Vec<String> {
        vec![create, self.drop_index(table, from)]
    }

    fn add_foreign_key(&self, _: &Name, _: &str) -> Option<String> {
        None
    }

    fn drop_foreign_key(&self, _: &Name, _: &str) -> Option<String> {
        None
    }

    /// Dropping a table first deletes its rows, which rows that are yet to go may refer to.
    fn drop_tables(&self, tables: &[&Name]) -> Vec<String> {
        let drops = tables.iter().map(|name| format!("DROP TABLE {}", self.quote_table(name)));
        ["PRAGMA defer_foreign_keys = ON".to_owned()].into_iter().chain(drops).collect()
    }

    /// Outside a savepoint, each statement of a script stands alone.
    fn atomic_script(&self, statements: &[String]) -> String {
        format!("SAVEPOINT sixfold_down;\n{};\nRELEASE sixfold_down", statements.join(";\n"))
    }

    fn roll_back_script(&self) -> Option<&'static str> {
        Some("ROLLBACK TO sixfold_down; RELEASE sixfold_down")
    }
}

impl Introspection for Sqlite {
    /// A key with no index of its own is the row's number, and so is generated.
    fn list_columns(&self, table: &Name) -> Statement {
        let sql = "SELECT name, type, '', '', '', iif(hidden > 1, 'computed', ''), \
                     '' || (NOT \"notnull\" AND NOT pk), '' || (dflt_value IS NOT NULL OR hidden), \
                     '' || (pk = 1 AND NOT EXISTS (SELECT 1 FROM pragma_index_list(?1) WHERE origin = 'pk')) \
                   FROM pragma_table_xinfo(?1) ORDER BY cid";
        lookup(sql, [table.table.clone()])
    }

    fn describe_table(&self, table: &Name) -> Statement {
        let sql = "SELECT '' || (type = 'view'), \
                     '' || EXISTS (SELECT 1 FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ?1 COLLATE NOCASE), \
                     '0', sql, '' \
                   FROM sqlite_schema WHERE type IN ('table', 'view') AND name = ?1 COLLATE NOCASE";
        lookup(sql, [table.table.clone()])
    }

    /// No pragma tells a column's collation, or of a conflict clause.
    fn complete(&self, live: &mut LiveTable) {
        let Some(mut text) = TableText::parse(&live.definition, Escapes::None) else { return };
        live.resolves_conflicts = text.items.iter().any(|item| {
            let is_key = item.is_constraint() && item.find(&["PRIMARY", "KEY"]).is_some();
            item.find(&["ON", "CONFLICT"]).is_some()
                || (is_key && item.tokens().iter().any(|token| token.is_word("COLLATE")))
        });
        let strict = text.has_option("STRICT");
        for column in &mut live.columns {
            let Some(item) = text.column(&column.name) else { continue };
            let collation = item.find(&["COLLATE"]).and_then(|at| item.tokens().into_iter().nth(at + 1));
            column.collation = collation
                .filter(|name| !name.names("BINARY"))
                .map(|name| name.text.to_owned())
                .unwrap_or_default();
            column.type_name = if strict { STRICT } else { "" }.to_owned();
        }
    }

    fn list_dependents(&self, table: &Name) -> Option<Statement> {
        let sql = "SELECT sql FROM sqlite_schema \
                   WHERE type IN ('index', 'trigger') AND tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL ORDER BY rowid";
        Some(lookup(sql, [table.table.clone()]))
    }

    fn list_indexes(&self, table: &Name) -> Statement {
        let sql = "SELECT name, part, role FROM ( \
                     SELECT '' AS name, name AS part, 'primary' AS role, pk AS n FROM pragma_table_info(?1) WHERE pk \
                     UNION ALL \
                     SELECT i.name, coalesce(c.name, ''), iif(i.partial, 'partial', iif(i.\"unique\", 'unique', 'plain')), c.seqno \
                     FROM pragma_index_list(?1) i, pragma_index_info(i.name) c \
                     WHERE i.origin <> 'pk' AND (i.\"unique\" OR NOT i.partial) \
                   ) ORDER BY name, n";
        lookup(sql, [table.table.clone()])
    }

    fn list_foreign_keys(&self, table: &Name) -> Statement {
        let sql = "SELECT '' || id, \"from\", \"table\", on_delete FROM pragma_foreign_key_list(?) ORDER BY id, seq";
        lookup(sql, [table.table.clone()])
    }

    fn list_references(&self, table: &Name) -> Option<Statement> {
        let sql = "SELECT '' || f.id, f.\"from\", f.\"table\", \
                     coalesce(f.\"to\", (SELECT name FROM pragma_table_info(f.\"table\") WHERE pk = f.seq + 1)) \
                   FROM pragma_foreign_key_list(?) f ORDER BY f.id, f.seq";
        Some(lookup(sql, [table.table.clone()]))
    }

    /// A server refuses a foreign key that it cannot enforce. SQLite takes any, and fails each write.
    fn enforced_foreign_keys<'a>(&self, _: &'a LiveTable) -> &'a [LiveForeignKey] {
        &[]
    }

    fn list_constraints(&self, table: &Name) -> Statement {
        let sql = "SELECT 'unique', iif(i.partial, '', coalesce(c.name, '')), i.name \
                   FROM pragma_index_list(?1) i, pragma_index_info(i.name) c WHERE i.\"unique\" AND i.origin <> 'pk' \
                   UNION SELECT 'check', '', '' FROM sqlite_schema \
                   WHERE type = 'table' AND name = ?1 COLLATE NOCASE AND sql LIKE '%check%(%' \
                   UNION SELECT 'trigger', '', '' FROM sqlite_schema t, pragma_foreign_key_list(t.name) f \
                   WHERE t.type = 'table' AND f.\"table\" = ?1 COLLATE NOCASE \
                     AND f.on_delete NOT IN ('NO ACTION', 'RESTRICT') \
                     AND EXISTS (SELECT 1 FROM sqlite_schema WHERE type = 'trigger')";
        lookup(sql, [table.table.clone()])
    }

    fn list_referrers(&self, table: &Name) -> Statement {
        let sql = "SELECT f.\"to\", t.name, '', '1' FROM sqlite_schema t, pragma_foreign_key_list(t.name) f \
                   WHERE t.type = 'table' AND f.\"table\" = ? COLLATE NOCASE";
        lookup(sql, [table.table.clone()])
    }

    fn other_encoding(&self) -> Option<&'static str> {
        Some("SELECT encoding FROM pragma_encoding WHERE encoding <> 'UTF-8'")
    }
}

impl ValueChecks for Sqlite {
    fn length_function(&self) -> &'static str {
        "length"
    }

    fn has_places(&self, column: &str, places: u32) -> String {
        spelling::is_near(&format!("round({column}, {places})"), column)
    }

    fn probes(&self, live: &LiveColumn, kind: Kind) -> Vec<Probe> {
        spelling::probes(&self.quote(&live.name), kind)
    }

    fn differ(&self, _: Kind, one: &str, other: &str) -> String {
        format!("{one} IS NOT {other} COLLATE BINARY")
    }
}

impl SchemaLocking for Sqlite {
    fn schema_lock(&self, name: &str) -> SchemaLock {
        let sql =
            "SELECT file || '-sixfold-' || ? FROM pragma_database_list WHERE name = 'main' AND file <> ''";
        SchemaLock::File(lookup(sql, [name.to_owned()]))
    }
}

impl ResultColumns for Sqlite {
    fn read_only(&self) -> Option<&'static str> {
        None
    }

    /// The driver keeps a column's declared type to itself, but a view's can be listed.
    fn outline(&self, select: &str) -> String {
        format!(
            "DROP VIEW IF EXISTS temp.sixfold_outline; CREATE TEMP VIEW sixfold_outline AS SELECT * FROM (\n{select}\n); \
             SELECT name, lower(type) FROM pragma_table_info('sixfold_outline', 'temp'); DROP VIEW temp.sixfold_outline"
        )
    }

    fn headings(&self, outline: &[QueryResult]) -> Vec<Heading> {
        let heading = |row: &QueryResult| {
            let [name, sql_type] =
                [0, 1].map(|index| row.try_get_by_index::<String>(index).unwrap_or_default());
            // A view tells a repeated name from the first by this ending.
            let name = name.strip_suffix(":1").unwrap_or(&name).to_owned();
            Heading { name, kinds: kinds_of(&sql_type), sql_type }
        };
        outline.iter().map(heading).collect()
    }
}

fn kinds_of(declared: &str) -> Vec<Kind> {
    let (name, sizes) = split_type(declared);
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    vec![match sizes[..] {
        [precision, scale] if has(&["real", "dec", "numeric"]) => Kind::Decimal { precision, scale },
        _ if has(&["bool"]) => Kind::Bool,
        _ if has(&["uuid"]) => Kind::Uuid,
        _ if has(&["datetime", "timestamp"]) => Kind::DateTime,
        _ if has(&["date"]) => Kind::Date,
        _ if has(&["time"]) => Kind::Time,
        _ if has(&["int"]) => Kind::BIGINT,
        _ if has(&["char", "clob", "text"]) => Kind::TEXT,
        _ if has(&["real", "floa", "doub"]) => Kind::Double,
        _ if has(&["blob"]) => Kind::Bytes { max: None },
        // An expression, most often. Its values say what it is.
        _ => return vec![Kind::TEXT, Kind::BIGINT, Kind::Double, Kind::Bytes { max: None }],
    }]
}

/// In place of a type's name, for a column of a `STRICT` table.
pub(super) const STRICT: &str = "strict";

/// What a column converts its values to, where it can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Affinity {
    Integer,
    Text,
    Blob,
    Real,
    Numeric,
}

impl Affinity {
    pub fn of(sql_type: &str) -> Self {
        let has = |words: &[&str]| words.iter().any(|word| sql_type.contains(word));
        match sql_type {
            _ if has(&["int"]) => Self::Integer,
            _ if has(&["char", "clob", "text"]) => Self::Text,
            _ if has(&["blob"]) || sql_type.is_empty() => Self::Blob,
            _ if has(&["real", "floa", "doub"]) => Self::Real,
            _ => Self::Numeric,
        }
    }

    /// Such a table has a type for each of the others. Of ours, only `boolean` is numeric.
    pub fn in_strict_table(self) -> Self {
        if self == Self::Numeric { Self::Integer } else { self }
    }
}

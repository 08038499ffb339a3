use sea_orm::QueryResult;
use sea_orm::sea_query::{MysqlQueryBuilder, QueryBuilder};
use sqlx::{Column as _, Row, TypeInfo};

use super::MySql;
use super::row_size::{self, INDEXABLE};
use crate::contract::Value;
use crate::dialect::catalog::{ColumnTypes, DdlSyntax, Introspection, Quoting, ResultColumns};
use crate::dialect::catalog::{SchemaLocking, ValueChecks, lookup, split_type};
use crate::dialect::declaration::TableText;
use crate::dialect::lexer::{Escapes, TokenKind};
use crate::dialect::server::{covers, integer};
use crate::dialect::{Capacity, Caveat, Effect, Harm, Heading, LiveColumn, LiveTable, Values};
use crate::dialect::{Probe, SchemaLock, Statement};
use crate::table::{Column, Definition, Index, IndexPart, Kind, Name};

const INTEGERS: [(&str, u32); 5] =
    [("tinyint", 8), ("smallint", 16), ("int", 32), ("bigint", 64), ("mediumint", 24)];

/// By code point, and without padding: `utf8mb4_bin` would take `a` and `a ` for the same.
pub(super) fn collation(mysql: &MySql) -> &'static str {
    if mysql.mariadb { "utf8mb4_nopad_bin" } else { "utf8mb4_0900_bin" }
}

impl Quoting for MySql {
    fn quote(&self, identifier: &str) -> String {
        format!("`{}`", identifier.replace('`', "``"))
    }
}

impl ColumnTypes for MySql {
    fn column_type(&self, column: &Column) -> String {
        let text = |sql_type: String| format!("{sql_type} CHARACTER SET utf8mb4 COLLATE {}", collation(self));
        match column.kind {
            Kind::Bool => "boolean".into(),
            Kind::Int { min, .. } => {
                let unsigned = min == 0;
                let fitting = INTEGERS.iter().find(|(_, bits)| covers(integer(*bits, unsigned), column.kind));
                format!("{}{}", fitting.map_or("bigint", |t| t.0), if unsigned { " unsigned" } else { "" })
            }
            Kind::Float => "float".into(),
            Kind::Double => "double".into(),
            Kind::Decimal { precision, scale } => format!("decimal({precision}, {scale})"),
            Kind::Text { max: Some(max @ ..=INDEXABLE) } => text(format!("varchar({max})")),
            Kind::Text { .. } => text("longtext".into()),
            Kind::Bytes { max: Some(max) } if max <= INDEXABLE * 4 => format!("varbinary({max})"),
            Kind::Bytes { .. } => "longblob".into(),
            Kind::Uuid => "binary(16)".into(),
            // MariaDB's `json` is text. MySQL's is parsed, which can change a float's last digit.
            Kind::Json { .. } if self.mariadb => "json".into(),
            Kind::Json { .. } => text("longtext".into()),
            Kind::Date => "date".into(),
            Kind::Time => "time(6)".into(),
            // `timestamp` ends in 2038.
            Kind::DateTime | Kind::Instant => "datetime(6)".into(),
        }
    }

    fn generation(&self, _: &Column) -> String {
        " AUTO_INCREMENT".to_owned()
    }

    /// MySQL takes a default for long text only in parentheses.
    fn literal(&self, kind: Kind, value: Value) -> String {
        let (kind, value) = match value {
            Value::Uuid(uuid) => (Kind::Bytes { max: None }, Value::Bytes(uuid.into())),
            other => (kind, other),
        };
        format!("({})", MysqlQueryBuilder.value_to_string(&self.encode(kind, value)))
    }

    fn now(&self, _: Kind) -> String {
        "CURRENT_TIMESTAMP(6)".to_owned()
    }

    fn capacity(&self, live: &LiveColumn, wanted: &Column) -> Capacity {
        let (full_name, sizes) = split_type(&live.sql_type);
        let name = full_name.split(' ').next().unwrap_or_default();
        let size = sizes.first().copied();
        let has_emoji = live.collation.starts_with("utf8mb4");
        let blind = (live.collation != collation(self)).then_some(if has_emoji {
            Caveat::CaseBlind
        } else {
            Caveat::NarrowCharacterSet
        });
        let coarse = (size != Some(6)).then_some(Caveat::CoarseTime(size.unwrap_or(0)));
        let unsigned = full_name.contains("unsigned").then_some(Caveat::Unsigned);
        let rounds = (sizes.len() == 2).then_some(Caveat::Rounds).or(unsigned);
        // The sizes of the `text` and `blob` types are in bytes.
        let room = |bytes_each: u32| match name.trim_end_matches("text").trim_end_matches("blob") {
            "tiny" => Some(255 / bytes_each),
            "" => Some(65_535 / bytes_each),
            _ => None,
        };
        let (kind, caveat) = match (name, wanted.kind) {
            ("tinyint" | "bit", Kind::Bool) => (Kind::Bool, None),
            ("longtext" | "mediumtext", Kind::Json { .. }) if has_emoji => (wanted.kind, None),
            ("longtext" | "mediumtext" | "text" | "varchar", Kind::Json { .. }) => {
                (wanted.kind, Some(Caveat::ShortJson))
            }
            ("json", Kind::Json { .. }) => (wanted.kind, Some(Caveat::JsonNumbers)),
            ("binary" | "varbinary", Kind::Uuid) if size == Some(16) => (wanted.kind, None),
            ("uuid", _) => (Kind::Uuid, Some(Caveat::NativeUuid)),
            ("enum", Kind::Text { .. }) => (wanted.kind, Some(Caveat::NativeEnum)),
            ("float", _) => (Kind::Float, rounds),
            ("double", _) => (Kind::Double, rounds),
            ("decimal", _) => (
                Kind::Decimal { precision: size.unwrap_or(10), scale: sizes.get(1).copied().unwrap_or(0) },
                unsigned,
            ),
            ("varchar", _) => (Kind::Text { max: size }, blind),
            ("char", _) => (Kind::Text { max: size }, Some(Caveat::PadsText)),
            ("tinytext" | "text" | "mediumtext" | "longtext", _) => (Kind::Text { max: room(4) }, blind),
            ("varbinary", _) => (Kind::Bytes { max: size }, None),
            ("binary", _) => (Kind::Bytes { max: size }, Some(Caveat::PadsBytes)),
            ("tinyblob" | "blob" | "mediumblob" | "longblob", _) => (Kind::Bytes { max: room(1) }, None),
            ("date", _) => (Kind::Date, None),
            ("time", _) => (Kind::Time, coarse),
            ("datetime", _) => (Kind::DateTime, coarse),
            ("timestamp", _) => (Kind::Instant, Some(Caveat::FewYears(size.unwrap_or(0)))),
            _ => {
                let found = INTEGERS.iter().find(|(integer, _)| name == *integer);
                return Capacity {
                    kind: found.map(|(_, bits)| integer(*bits, unsigned.is_some())),
                    caveat: None,
                };
            }
        };
        Capacity { kind: Some(kind), caveat }
    }

    /// MariaDB cuts a long column that is alone in its index, and hashes those of a unique key.
    fn can_index(&self, live: &LiveColumn, index: &Index) -> bool {
        let takes_long =
            self.mariadb && !index.condition.is_partial() && (index.unique || index.parts.len() == 1);
        takes_long || !(live.sql_type.ends_with("text") || live.sql_type.ends_with("blob"))
    }
}

impl DdlSyntax for MySql {
    fn fitted(&self, table: &Definition) -> Definition {
        row_size::fitted(table)
    }

    fn table_options(&self) -> &'static str {
        " ENGINE = InnoDB ROW_FORMAT = DYNAMIC"
    }

    fn rename_column(&self, live: &LiveTable, from: &str, to: &str) -> String {
        let (table, flags) = (self.quote_table(&live.name), restated_flags(self, live, from, to));
        format!("ALTER TABLE {table} RENAME COLUMN {} TO {}{flags}", self.quote(from), self.quote(to))
    }

    fn set_default(&self, table: &Name, _: &str, _: &str, declaration: &str) -> Option<String> {
        Some(format!("ALTER TABLE {} MODIFY {declaration}", self.quote_table(table)))
    }

    /// InnoDB adds the key to every index by itself.
    fn index_parts(&self, table: &Definition, index: &Index) -> String {
        let part = |part: &IndexPart| {
            let prefix = if part.prefix { format!("({})", IndexPart::PREFIX) } else { String::new() };
            let direction = if part.descending { " DESC" } else { "" };
            format!("{}{prefix}{direction}", self.quote(&table.columns[part.column].name))
        };
        index.parts.iter().map(part).collect::<Vec<_>>().join(", ")
    }

    fn rename_index(&self, table: &Name, from: &str, to: &str, _: String) -> Vec<String> {
        vec![format!(
            "ALTER TABLE {} RENAME INDEX {} TO {}",
            self.quote_table(table),
            self.quote(from),
            self.quote(to)
        )]
    }

    fn drop_index(&self, table: &Name, index: &str) -> String {
        format!("DROP INDEX {} ON {}", self.quote(index), self.quote_table(table))
    }
}

impl Introspection for MySql {
    fn list_columns(&self, table: &Name) -> Statement {
        let sql = "SELECT column_name, column_type, '', collation_name, '', \
                     CASE WHEN generation_expression <> '' THEN 'computed' WHEN extra LIKE '%on update%' THEN 'updated' END, \
                     IF(is_nullable = 'YES', '1', '0'), \
                     IF(column_default IS NOT NULL OR generation_expression <> '', '1', '0'), \
                     IF(extra LIKE '%auto_increment%', '1', '0') \
                   FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = ? \
                   ORDER BY ordinal_position";
        lookup(sql, [table.table.clone()])
    }

    fn describe_table(&self, table: &Name) -> Statement {
        let sql = "SELECT IF(table_type = 'VIEW', '1', '0'), \
                     IF(EXISTS (SELECT 1 FROM information_schema.triggers \
                                WHERE event_object_schema = DATABASE() AND event_object_table = ?), '1', ?), \
                     '0', '', '' \
                   FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?";
        let may_be_hidden = u8::from(!self.sees_triggers).to_string();
        lookup(sql, [table.table.clone(), may_be_hidden, table.table.clone()])
    }

    fn show_definition(&self, table: &Name) -> Option<Statement> {
        let show = Statement::script(format!("SHOW CREATE TABLE {}", self.quote_table(table)), Effect::None);
        Some(Statement { returns_rows: true, ..show })
    }

    fn list_indexes(&self, table: &Name) -> Statement {
        let sql = "SELECT index_name, column_name, \
                     CASE WHEN index_name = 'PRIMARY' THEN 'primary' WHEN non_unique = 0 THEN 'unique' ELSE 'plain' END \
                   FROM information_schema.statistics WHERE table_schema = DATABASE() AND table_name = ? \
                   ORDER BY index_name, seq_in_index";
        lookup(sql, [table.table.clone()])
    }

    fn list_foreign_keys(&self, table: &Name) -> Statement {
        let sql = "SELECT k.constraint_name, k.column_name, k.referenced_table_name, r.delete_rule \
                   FROM information_schema.key_column_usage k \
                   JOIN information_schema.referential_constraints r ON r.constraint_name = k.constraint_name \
                   WHERE k.table_schema = DATABASE() AND k.table_name = ? AND k.referenced_table_name IS NOT NULL \
                     AND r.constraint_schema = DATABASE() AND r.table_name = ? \
                   ORDER BY k.constraint_name, k.ordinal_position";
        lookup(sql, [table.table.clone(), table.table.clone()])
    }

    /// A cascade fires no trigger here.
    fn list_constraints(&self, table: &Name) -> Statement {
        let sql = "SELECT 'unique', column_name, index_name FROM information_schema.statistics \
                   WHERE table_schema = DATABASE() AND table_name = ? AND non_unique = 0 AND index_name <> 'PRIMARY' \
                   UNION ALL SELECT 'check', NULL, NULL FROM information_schema.table_constraints \
                   WHERE table_schema = DATABASE() AND table_name = ? AND constraint_type = 'CHECK'";
        lookup(sql, [table.table.clone(), table.table.clone()])
    }

    fn list_referrers(&self, table: &Name) -> Statement {
        let sql = "SELECT referenced_column_name, table_name, table_schema, IF(table_schema = DATABASE(), '1', '0') \
                   FROM information_schema.key_column_usage \
                   WHERE referenced_table_schema = DATABASE() AND referenced_table_name = ?";
        lookup(sql, [table.table.clone()])
    }

    fn lacks_transactions(&self, table: &Name) -> Option<Statement> {
        let sql = "SELECT 1 FROM information_schema.tables \
                   WHERE table_schema = DATABASE() AND table_name = ? AND engine <> 'InnoDB'";
        Some(lookup(sql, [table.table.clone()]))
    }
}

impl ValueChecks for MySql {
    /// Only in types that set-up does not make.
    fn probes(&self, live: &LiveColumn, kind: Kind) -> Vec<Probe> {
        let column = self.quote(&live.name);
        let (test, problem) = match kind {
            Kind::DateTime | Kind::Instant if live.sql_type != "datetime(6)" => {
                (format!("MONTH({column}) = 0 OR DAYOFMONTH({column}) = 0"), "it holds zero dates")
            }
            Kind::Json { .. } if live.sql_type != "longtext" => {
                (format!("NOT JSON_VALID({column})"), "it holds text that is not JSON")
            }
            _ => return Vec::new(),
        };
        vec![Probe { test, problem, harm: Harm::Unreadable }]
    }

    fn differ(&self, _: Kind, one: &str, other: &str) -> String {
        format!("NOT ({one} <=> {other})")
    }
}

impl SchemaLocking for MySql {
    fn schema_lock(&self, name: &str) -> SchemaLock {
        SchemaLock::Query(lookup("SELECT GET_LOCK(?, 0)", [format!("sixfold {name}{}", self.lock_suffix)]))
    }

    fn allow_idling(&self, seconds: u64) -> Option<String> {
        let in_transaction = ["idle_transaction_timeout", "idle_readonly_transaction_timeout"];
        let limits = in_transaction.iter().filter(|_| self.mariadb).chain(&["wait_timeout"]);
        Some(format!(
            "SET {}",
            limits.map(|name| format!("{name} = {seconds}")).collect::<Vec<_>>().join(", ")
        ))
    }
}

impl ResultColumns for MySql {
    /// An open transaction cannot be changed, so this begins another.
    fn read_only(&self) -> Option<&'static str> {
        Some("START TRANSACTION READ ONLY")
    }

    fn headings(&self, outline: &[QueryResult]) -> Vec<Heading> {
        let heading = |column: &sqlx::mysql::MySqlColumn| {
            let sql_type = column.type_info();
            let kind = match sql_type.name().trim_end_matches(" UNSIGNED") {
                // Text with a binary collation has the name of a type of bytes.
                _ if <str as sqlx::Type<sqlx::MySql>>::compatible(sql_type) => Some(Kind::TEXT),
                "BOOLEAN" => Some(Kind::Bool),
                "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "BIGINT" => Some(Kind::BIGINT),
                "FLOAT" | "DOUBLE" => Some(Kind::Double),
                "DECIMAL" => Some(Kind::decimal(0)),
                "NULL" => Some(Kind::TEXT),
                "BINARY" | "VARBINARY" | "TINYBLOB" | "BLOB" | "MEDIUMBLOB" | "LONGBLOB" => {
                    Some(Kind::Bytes { max: None })
                }
                "DATE" => Some(Kind::Date),
                "TIME" => Some(Kind::Time),
                "DATETIME" | "TIMESTAMP" => Some(Kind::DateTime),
                _ => None,
            };
            Heading {
                name: column.name().into(),
                sql_type: sql_type.name().into(),
                kinds: kind.into_iter().collect(),
            }
        };
        outline.iter().filter_map(QueryResult::try_as_mysql_row).flat_map(Row::columns).map(heading).collect()
    }
}

/// MySQL renames a column that a flag reads only if the same statement says the flag anew.
fn restated_flags(mysql: &MySql, live: &LiveTable, from: &str, to: &str) -> String {
    let Some(mut table) = TableText::parse(&live.definition, Escapes::Backslash) else {
        return String::new();
    };
    let mut restated = String::new();
    for flag in live.columns.iter().filter(|column| column.is_flag() && !mysql.mariadb) {
        let Some(item) = table.column(&flag.name) else { continue };
        let words = item.tokens();
        let reads = |&at: &usize| words[at].kind == TokenKind::Quoted && words[at].names(from);
        let places: Vec<usize> = (0..words.len()).filter(reads).collect();
        places.iter().for_each(|&at| item.replace(at..at + 1, &mysql.quote(to)));
        if !places.is_empty() {
            restated += &format!(", MODIFY {}", item.text.trim());
        }
    }
    restated
}

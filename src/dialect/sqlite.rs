//! SQLite. Values are stored as plain SeaORM stores them, except decimals of more than 15 digits.

mod catalog;
mod combined;
mod connect;
mod interrupt;
mod partial_keys;
mod raw;
mod rebuild;
mod spelling;
mod wal;

use std::borrow::Cow;

use chrono::{DateTime, NaiveDateTime, NaiveTime, SecondsFormat, Utc};
use rust_decimal::Decimal;
use sea_orm::sea_query::{BinOper, Condition, Expr, ExprTrait, SelectStatement};
use sea_orm::{DbBackend, DbErr, QueryResult, Value as Sea};
use serde_json::Value as Json;
use sqlx::error::DatabaseError;
use sqlx::sqlite::{SqliteError, SqliteRow};
use sqlx::{Row, ValueRef};

use super::catalog::{ColumnTypes, Quoting};
use super::failure::{Cause, database_error};
use super::{Concurrency, Diagnosis, Filters, Locks, RawSql, Reads, Requests, Sessions, Values, Writes};
use super::{Dialect, Effect, JoinGuard, ListTable, LockWait, Reply, Scripts, Statement, SumPart};
use crate::contract::{Error, Pattern, Result, Value, json_text};
use crate::table::{Column, Kind, Name};
pub(super) use connect::open;

/// The most decimal digits that come back unchanged from a `REAL`.
const REAL_DIGITS: u32 = Kind::FLOAT_DIGITS;

pub(super) struct Sqlite(Scripts);

impl Sqlite {
    pub fn new() -> Self {
        // A deferred transaction that reads and then writes fails at once, whatever the busy timeout.
        Self(Scripts::beginning("BEGIN IMMEDIATE"))
    }
}

impl Dialect for Sqlite {}

impl Values for Sqlite {
    fn backend(&self) -> DbBackend {
        DbBackend::Sqlite
    }

    fn encode(&self, kind: Kind, value: Value) -> Sea {
        // Times have 0, 3 or 6 digits of fraction, whichever is fewest. Each then has one spelling,
        // and the text sorts as the times do.
        match (value, kind) {
            (Value::Bool(v), _) => i64::from(v).into(),
            (Value::Int(v), _) => v.into(),
            (Value::Float(v), _) => v.into(),
            (Value::Decimal(v), Kind::Decimal { precision, scale }) if precision > REAL_DIGITS => {
                wide_text(v, precision, scale).into()
            }
            (Value::Decimal(v), _) => (v.mantissa() as f64 / 10f64.powi(v.scale().cast_signed())).into(),
            (Value::Text(v), _) => v.into(),
            (Value::Bytes(v), _) => v.into(),
            (Value::Uuid(v), _) => v.as_bytes().to_vec().into(),
            (Value::Json(v), _) => json_text(&v).into(),
            (Value::Date(v), _) => v.to_string().into(),
            (Value::Time(v), _) => v.to_string().into(),
            (Value::DateTime(v), _) => v.to_string().into(),
            (Value::Instant(v), _) => v.to_rfc3339_opts(SecondsFormat::AutoSi, false).into(),
            (Value::Null, _) => Sea::String(None),
        }
    }

    fn decode(&self, row: &QueryResult, index: usize, kind: Kind) -> Option<Value> {
        let row = row.try_as_sqlite_row()?;
        if row.try_get_raw(index).ok()?.is_null() {
            return Some(Value::Null);
        }
        Some(match kind {
            Kind::Bool => Value::Bool(row.try_get(index).ok()?),
            Kind::Int { .. } => Value::Int(row.try_get(index).ok()?),
            Kind::Float | Kind::Double => Value::Float(number(row, index)?),
            Kind::Decimal { precision, scale } => Value::Decimal(match row.try_get::<&str, _>(index) {
                Ok(text) if precision > REAL_DIGITS => {
                    Decimal::from_str_exact(text.rsplit('=').next()?).ok()?
                }
                _ => decimal(number(row, index)?, scale)?,
            }),
            Kind::Text { .. } => Value::Text(row.try_get(index).ok()?),
            Kind::Bytes { .. } => Value::Bytes(row.try_get(index).ok()?),
            Kind::Uuid => Value::Uuid(
                row.try_get(index).ok().or_else(|| row.try_get::<&str, _>(index).ok()?.parse().ok())?,
            ),
            Kind::Json { .. } => Value::Json(serde_json::from_str(row.try_get_unchecked(index).ok()?).ok()?),
            Kind::Date => Value::Date(row.try_get(index).ok()?),
            Kind::Time => Value::Time(row.try_get::<NaiveTime, _>(index).ok()?),
            Kind::DateTime => Value::DateTime(row.try_get::<NaiveDateTime, _>(index).ok()?),
            Kind::Instant => Value::Instant(row.try_get::<DateTime<Utc>, _>(index).ok()?),
        })
    }
}

impl Filters for Sqlite {
    fn list_table(&self, name: &str, column: &Column) -> Option<ListTable> {
        let (name, sql_type) = (self.quote(name), self.column_type(column));
        let create = format!("CREATE TEMP TABLE {name} (c0 {sql_type} PRIMARY KEY)");
        Some(ListTable { create, drop: format!("DROP TABLE IF EXISTS temp.{name}") })
    }

    /// `LIKE` ignores the case of ASCII letters; `GLOB` does not.
    fn matches(&self, target: Expr, pattern: &Pattern<'_>) -> Expr {
        let class = |cases: &[char]| match cases {
            [c] if !matches!(c, '*' | '?' | '[') => c.to_string(),
            _ => format!("[{}]", String::from_iter(cases)),
        };
        let literal = |text: &str| text.chars().map(|c| class(&[c])).collect::<String>();
        let glob = match pattern {
            Pattern::Prefix(text) => format!("{}*", literal(text)),
            Pattern::Infix(text) => format!("*{}*", literal(text)),
            Pattern::Folded(positions) => {
                format!("*{}*", positions.iter().map(|c| class(c)).collect::<String>())
            }
        };
        target.binary(BinOper::Custom("GLOB"), glob)
    }

    fn json_text(&self, target: Expr, key: &str) -> Expr {
        Expr::cust_with_exprs("(? -> ?)", [target, path(key)])
    }

    fn json_is(&self, target: Expr, key: &str, value: &Json) -> Expr {
        // Both sides go through SQLite's own parser, which may round a float otherwise than ours.
        let json_type = if value.is_string() { "text" } else { "real" };
        let operands =
            [target.clone(), path(key), json_type.into(), target, path(key), json_text(value).into()];
        Expr::cust_with_exprs("json_type(?, ?) = ? AND json_extract(?, ?) = json_extract(?, '$')", operands)
    }
}

impl Reads for Sqlite {
    /// The planner reads a bare parameter, and not one in a cast.
    fn hiding_limit(&self, sql: String) -> String {
        let mut hidden = String::with_capacity(sql.len());
        let mut is_in_name = false;
        for part in sql.split_inclusive(" LIMIT ?") {
            is_in_name ^= part.matches('"').count() % 2 == 1;
            match part.strip_suffix(" LIMIT ?").filter(|_| !is_in_name) {
                Some(select) => hidden.extend([select, " LIMIT CAST(? AS INTEGER)"]),
                None => hidden.push_str(part),
            }
        }
        hidden
    }

    fn join_by_lookup(&self, select: &mut SelectStatement, table: &Name, on: Condition) {
        select.cross_join(self.table(table)).cond_where(on);
    }

    fn sum_parts(&self, target: Expr, kind: Kind) -> Option<Vec<SumPart>> {
        let units = match kind {
            Kind::Int { .. } => "?".to_owned(),
            Kind::Decimal { precision, scale } if precision <= REAL_DIGITS => {
                format!("CAST(round(? * 1e{scale}) AS INTEGER)")
            }
            _ => return None,
        };
        // `sum` fails when a running total overflows, even if the final one would not. Halves cannot.
        let half = |(operation, weight): (&str, i128)| {
            let text =
                Expr::cust_with_expr(format!("CAST(sum({units} {operation}) AS TEXT)"), target.clone());
            SumPart { text, shift: 0, weight }
        };
        Some([(">> 32", 1 << 32), ("& 4294967295", 1)].map(half).into())
    }
}

impl Locks for Sqlite {
    fn concurrency(&self) -> Concurrency {
        Concurrency::OneWriter
    }
}

impl Writes for Sqlite {
    fn failing_on_conflict(&self, write: String) -> String {
        match write.split_once(' ') {
            Some((verb @ ("INSERT" | "UPDATE"), rest)) => format!("{verb} OR ABORT {rest}"),
            _ => write,
        }
    }
}

impl Sessions for Sqlite {
    fn system(&self) -> &'static str {
        "sqlite"
    }

    fn scripts(&self, _: LockWait) -> Cow<'_, Scripts> {
        Cow::Borrowed(&self.0)
    }

    fn transaction_probe(&self) -> Statement {
        Statement::script("BEGIN; ROLLBACK", Effect::None)
    }

    fn shows_transaction(&self, probed: &Result<Reply, DbErr>) -> bool {
        probed.is_err()
    }

    fn join_guard(&self, savepoint: &str) -> JoinGuard {
        JoinGuard { queues: true, ..JoinGuard::savepoint(savepoint) }
    }
}

impl Requests for Sqlite {
    fn diagnose(&self, error: &DbErr) -> Option<Diagnosis> {
        (database_error(error)?.message() == combined::DECLINED).then_some(Diagnosis::Declined)
    }
}

impl RawSql for Sqlite {
    fn is_one_statement(&self, sql: &str) -> bool {
        raw::is_one_statement(sql)
    }

    fn list_text_numbers(&self) -> Option<Statement> {
        let sql = "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c \
                   WHERE t.type = 'table' AND t.sql LIKE '%decimal_text%' AND c.type LIKE 'decimal_text%'";
        Some(Statement::read(sql, Vec::new()))
    }

    fn computes_with(&self, sql: &str, table: &str, column: &str) -> bool {
        raw::computes_with(sql, table, column)
    }
}

fn path(key: &str) -> Expr {
    format!("$.\"{key}\"").into()
}

/// A column with numeric affinity keeps a whole `REAL` as an `INTEGER`.
fn number(row: &SqliteRow, index: usize) -> Option<f64> {
    row.try_get(index).or_else(|_| row.try_get::<i64, _>(index).map(|int| int as f64)).ok()
}

/// A `REAL` with as many places as its field declares, or more if it has more.
fn decimal(stored: f64, scale: u32) -> Option<Decimal> {
    let factor = 10f64.powi(scale.cast_signed());
    let units = (stored * factor).round();
    if units / factor == stored && units.abs() < 1e15 {
        return Decimal::try_from_i128_with_scale(units as i128, scale).ok();
    }
    let mut decimal = Decimal::from_scientific(&format!("{stored:.14e}")).ok()?.normalize();
    decimal.rescale(Ord::max(scale, decimal.scale()));
    Some(decimal)
}

/// Text that sorts as the number does: padded with zeros, as `0012.50`. A negative number goes behind
/// the nines' complement of its digits, as `!9987.49=-12.50`.
fn wide_text(decimal: Decimal, precision: u32, scale: u32) -> String {
    let digits = format!("{:0width$}", decimal.mantissa().unsigned_abs(), width = precision as usize + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
    let padded = if scale == 0 { digits.clone() } else { format!("{whole}.{fraction}") };
    if decimal.mantissa() >= 0 {
        return padded;
    }
    let complement = |c: char| c.to_digit(10).and_then(|digit| char::from_digit(9 - digit, 10)).unwrap_or(c);
    format!("!{}={decimal}", padded.chars().map(complement).collect::<String>())
}

const BUSY: i32 = 5;

fn code_of(error: &dyn DatabaseError) -> Option<i32> {
    error.try_downcast_ref::<SqliteError>()?.code()?.parse().ok()
}

fn is_busy<T>(result: &Result<T, DbErr>) -> bool {
    result.as_ref().err().and_then(database_error).and_then(code_of).is_some_and(|code| code & 0xff == BUSY)
}

pub(super) fn classify(error: &dyn DatabaseError) -> Option<Error> {
    let (code, message) = (code_of(error)?, error.message());
    let about_schema = [
        "no such table",
        "no such column",
        "has no column",
        "already exists",
        "ON CONFLICT clause",
        "foreign key mismatch",
    ];
    let cause = match (code & 0xff, code) {
        (_, 1555 | 2067) => Cause::Duplicate,
        (19, _) if message.starts_with("FOREIGN KEY") => Cause::ForeignKey,
        (1, _) if message.contains("levels of trigger recursion") => Cause::DeepCascade(1000),
        (_, 1811) => Cause::Raised,
        (1, _) if message.starts_with("too many SQL variables") => Cause::TooManyParameters,
        // A constraint, a value too big, or a mismatched type.
        (18..=20, _) => Cause::BadValue,
        (BUSY | 6, _) => Cause::Locked,
        // A failed sync leaves the commit in doubt.
        (_, 1034) => Cause::Lost,
        // Unlike a standby, a file is never promoted.
        (_, 8) => {
            return Some(
                Cause::Barred("the SQLite file is read-only, or is opened with `mode=ro`")
                    .coded(code)
                    .read_only(),
            );
        }
        (_, 1544) | (3, _) => Cause::Barred("the SQLite file or its folder may not be written to"),
        (_, 1032) => Cause::Barred("the SQLite file has been moved or deleted"),
        (11 | 26, _) => Cause::Setting("the file is damaged, or is not a SQLite database"),
        (13, _) => Cause::Refused("the disk is full, or the SQLite file is at its `max_page_count`"),
        (7 | 8 | 10 | 14, _) => {
            Cause::Refused("SQLite is out of memory, or cannot open, read or write a file")
        }
        (1, _) if about_schema.iter().any(|words| message.contains(words)) => Cause::Schema,
        _ => Cause::Other,
    };
    let error = cause.reported(code, message);
    Some(match message.strip_prefix("UNIQUE constraint failed: ").filter(|_| cause == Cause::Duplicate) {
        Some(index)
            if let Some(name) = index.strip_prefix("index '").and_then(|it| it.strip_suffix('\'')) =>
        {
            error.with_constraint(name.replace("''", "'"))
        }
        Some(columns) => {
            let name = |qualified: &str| Some(qualified.split_once('.')?.1.to_owned());
            error.with_constraint(columns).with_columns(columns.split(", ").filter_map(name).collect())
        }
        None => error,
    })
}

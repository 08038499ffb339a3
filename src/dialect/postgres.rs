//! PostgreSQL.

mod catalog;
mod codes;
mod combined;
mod connect;
mod listen;
mod repair;

use std::borrow::Cow;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use chrono::{DateTime, NaiveDateTime, TimeDelta};
use sea_orm::sea_query::{
    Asterisk, Condition, DeleteStatement, JoinType, SelectStatement, TableRef, UpdateStatement,
};
use sea_orm::sea_query::{BinOper, Expr, ExprTrait, Func, InsertStatement, LockType, NullOrdering, Query};
use sea_orm::{DbBackend, DbErr, QueryResult, Value as Sea};
use serde_json::Value as Json;
use sqlx::{Row, TypeInfo, ValueRef};

use super::catalog::{ColumnTypes, Quoting};
use super::failure::{Cause, database_error};
use super::locks::{AdvisoryLockSql, PredicateLockSql, Slots};
use super::reads::sql_order;
use super::server;
use super::{Concurrency, Diagnosis, Filters, Locks, RawSql, Reads, Requests, Sessions, Values, Writes};
use super::{Dialect, KeySource, LockWait, Scripts, SumPart, Waits, column, list_alias, values, writes};
use super::{Effect, JoinGuard, Kill, Reply, Sequence, Statement};
use crate::contract::{Direction, Pattern, Result, Value, json_text};
use crate::table::{Column, Definition, IndexPart, Kind, Name};
pub(super) use codes::classify;
pub(super) use connect::{listener, open};

/// Stepping through so many takes about a second.
const MOST_KEYS_SKIPPED: u32 = 1_000_000;

const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// The lock timeout of work that must not wait. Zero would mean no limit.
const NO_WAIT: Duration = Duration::from_millis(5);

pub(super) struct Postgres {
    waiting: Scripts,
    never_waiting: Scripts,
    /// Behind a pooler, the statements that give a transaction the URL's settings.
    pooled: Option<String>,
    /// How often prepared statements have been discarded.
    discards: AtomicU32,
}

impl Postgres {
    pub fn new(waits: Waits, pooled: Option<String>) -> Self {
        Self {
            waiting: transaction(waits.lock, pooled.as_deref()),
            never_waiting: transaction(NO_WAIT, pooled.as_deref()),
            pooled,
            discards: 0.into(),
        }
    }

    /// For sessions that were given the store's lock timeout when they connected.
    fn with_own_sessions(waits: Waits) -> Self {
        Self { waiting: Scripts::beginning(BEGIN), ..Self::new(waits, None) }
    }
}

/// It says it all again, since a borrowed or pooled session has settings of its own.
fn transaction(lock_timeout: Duration, settings: Option<&str>) -> Scripts {
    let steps = [BEGIN, settings.unwrap_or_default(), &set_lock_timeout(lock_timeout)];
    Scripts::beginning(&steps.into_iter().filter(|step| !step.is_empty()).collect::<Vec<_>>().join("; "))
}

fn set_lock_timeout(wait: Duration) -> String {
    format!("SET LOCAL lock_timeout = {}", wait.as_millis().max(1))
}

impl Dialect for Postgres {}

impl Values for Postgres {
    fn backend(&self) -> DbBackend {
        DbBackend::Postgres
    }

    fn encode(&self, kind: Kind, value: Value) -> Sea {
        server::encode(kind, value)
    }

    fn decode(&self, row: &QueryResult, index: usize, kind: Kind) -> Option<Value> {
        let row = row.try_as_pg_row()?;
        let raw = row.try_get_raw(index).ok()?;
        if raw.is_null() {
            return Some(Value::Null);
        }
        let bytes = raw.as_bytes().ok()?;
        let int8 = || bytes.try_into().ok().map(i64::from_be_bytes);
        // The driver's own decoders panic on `infinity`.
        let since_2000 =
            |elapsed| DateTime::from_timestamp_secs(946_684_800)?.naive_utc().checked_add_signed(elapsed);
        let moment = || -> Option<NaiveDateTime> { since_2000(TimeDelta::microseconds(int8()?)) };
        let sql_type = raw.type_info();
        Some(match (kind, sql_type.name()) {
            (Kind::Bool, "BOOL") => Value::Bool(bytes != [0]),
            (Kind::Int { .. }, "INT2") => Value::Int(i16::from_be_bytes(bytes.try_into().ok()?).into()),
            (Kind::Int { .. }, "INT4") => Value::Int(i32::from_be_bytes(bytes.try_into().ok()?).into()),
            (Kind::Int { .. }, "INT8") => Value::Int(int8()?),
            (Kind::Float | Kind::Double, "FLOAT4") => Value::Float(row.try_get::<f32, _>(index).ok()?.into()),
            (Kind::Float | Kind::Double, "FLOAT8") => Value::Float(row.try_get(index).ok()?),
            (Kind::Decimal { scale, .. }, "NUMERIC") => server::decimal(row.try_get(index).ok()?, scale),
            // The padding is no part of the value, and comparisons leave it out too.
            (Kind::Text { .. }, "CHAR") => Value::Text(raw.as_str().ok()?.trim_end_matches(' ').to_owned()),
            (Kind::Text { .. }, name) if is_text(name, &sql_type) => {
                Value::Text(raw.as_str().ok()?.to_owned())
            }
            (Kind::Text { .. }, "JSON") => Value::Text(raw.as_str().ok()?.to_owned()),
            (Kind::Text { .. }, "JSONB") => {
                Value::Text(json_text(&serde_json::from_slice(bytes.get(1..)?).ok()?))
            }
            (Kind::Bytes { .. }, "BYTEA") => Value::Bytes(bytes.to_vec()),
            (Kind::Uuid, "UUID") => Value::Uuid(uuid::Uuid::from_slice(bytes).ok()?),
            (Kind::Json { .. }, "JSONB") => Value::Json(serde_json::from_slice(bytes.get(1..)?).ok()?),
            (Kind::Json { .. }, "JSON") => Value::Json(serde_json::from_slice(bytes).ok()?),
            (Kind::Date, "DATE") => Value::Date(
                since_2000(TimeDelta::days(i32::from_be_bytes(bytes.try_into().ok()?).into()))?.date(),
            ),
            (Kind::Time, "TIME") => Value::Time(row.try_get(index).ok()?),
            (Kind::DateTime, "TIMESTAMP" | "TIMESTAMPTZ") => Value::DateTime(moment()?),
            (Kind::Instant, "TIMESTAMP" | "TIMESTAMPTZ") => Value::Instant(moment()?.and_utc()),
            _ => return None,
        })
    }

    /// An array for each column. SeaQuery's arrays hold no NULL, so a nullable column has a second
    /// one that says which values stand in for it.
    fn pack(&self, columns: &[&Column], mut values: Vec<Value>) -> Vec<Sea> {
        if values.len() == columns.len() {
            return values::scalars(self, columns, values);
        }
        let mut arrays = Vec::new();
        for (position, column) in columns.iter().enumerate() {
            let present = values.iter().skip(position).step_by(columns.len()).map(|value| !value.is_null());
            let mask = column.nullable.then(|| array(Kind::Bool, present.map(Value::Bool)));
            let filled =
                |value: &mut Value| if value.is_null() { column.kind.zero() } else { std::mem::take(value) };
            arrays.push(array(
                column.kind,
                values.iter_mut().skip(position).step_by(columns.len()).map(filled),
            ));
            arrays.extend(mask);
        }
        arrays
    }

    fn cast(&self, column: &Column, parameter: Expr) -> Expr {
        match self.cast_type(column) {
            Some(sql_type) => parameter.cast_as(sql_type),
            None => parameter,
        }
    }

    fn as_text(&self, column: &Column, target: Expr) -> Expr {
        if self.cast_type(column).is_some() { target.cast_as("text") } else { target }
    }

    fn table(&self, name: &Name) -> TableRef {
        match &name.schema {
            Some(schema) => (schema.clone(), name.table.clone()).into(),
            None => name.table.clone().into(),
        }
    }

    fn rows(&self, columns: &[&Column], count: usize) -> SelectStatement {
        if count == 1 {
            return values::union_of_rows(self, columns, 1);
        }
        let (mut unnested, mut rows) = (Query::select(), Query::select());
        for (position, column) in columns.iter().enumerate() {
            let mut unnest = |alias: String| {
                unnested.expr_as(Func::cust("unnest").arg(of_unknown_length(Expr::val(0))), alias.clone());
                Expr::col(alias)
            };
            let mut value = unnest(list_alias(position));
            if column.nullable {
                value = Expr::case(unnest(format!("present{position}")), value).into();
            }
            rows.expr_as(self.cast(column, value), list_alias(position));
        }
        rows.from_subquery(unnested, "given").take()
    }

    fn key_in(&self, table: &Definition, count: usize) -> Expr {
        match table.key[..] {
            _ if count == 1 => values::key_in(self, table, 1),
            [only] => {
                let keys = of_unknown_length(self.list(&table.columns[only], Vec::new()));
                // As a bare subquery, it would be taken for rows of keys.
                column(table, only).eq(Func::cust("ANY").arg(Func::coalesce([keys])))
            }
            _ => Expr::tuple(table.key.iter().map(|&position| column(table, position)))
                .in_subquery(self.rows(&values::keyed(table, &[]), count)),
        }
    }
}

impl Filters for Postgres {
    fn one_of(&self, target: Expr, column: &Column, values: Vec<Value>) -> Expr {
        target.eq(Func::cust("ANY").arg(self.list(column, values)))
    }

    /// Under `OR` or `NOT`, an `IN` whose values outgrow `work_mem` reads them all again for each row.
    fn among(&self, target: Expr, values: SelectStatement, alias: String) -> Expr {
        let is_equal = Expr::col((alias.clone(), list_alias(0))).eq(target);
        let one = Expr::Constant(1.into());
        Expr::exists(Query::select().expr(one).from_subquery(values, alias).and_where(is_equal).take())
    }

    fn not_among(&self, target: Expr, values: SelectStatement, alias: String) -> Expr {
        self.among(target, values, alias).not()
    }

    fn indexed_prefix(&self, target: Expr) -> Option<Expr> {
        Some(Expr::cust_with_expr(format!("substr($1, 1, {})", IndexPart::PREFIX), target))
    }

    fn matches(&self, target: Expr, pattern: &Pattern<'_>) -> Expr {
        // The cast lets an enum be searched, and does nothing to text.
        server::matches(target.cast_as("text"), pattern, |target, regex| {
            target.binary(BinOper::Custom("~"), regex)
        })
    }

    fn json_text(&self, target: Expr, key: &str) -> Expr {
        Expr::cust_with_exprs("CAST($1 -> $2 AS text)", [target, key.into()])
    }

    fn json_is(&self, target: Expr, key: &str, value: &Json) -> Expr {
        let operands = [target, key.into(), json_text(value).into()];
        Expr::cust_with_exprs("CAST($1 -> $2 AS jsonb) = CAST($3 AS jsonb)", operands)
    }
}

impl Reads for Postgres {
    fn order_by(
        &self,
        select: &mut SelectStatement,
        table: &Definition,
        position: usize,
        direction: Direction,
    ) {
        let (term, order) = (column(table, position), sql_order(direction));
        let nulls = if direction == Direction::Asc { NullOrdering::First } else { NullOrdering::Last };
        match table.columns[position].nullable {
            true => select.order_by_expr_with_nulls(term, order, nulls),
            false => select.order_by_expr(term, order),
        };
    }

    fn order_by_constant(
        &self,
        select: &mut SelectStatement,
        table: &Definition,
        position: usize,
        direction: Direction,
    ) {
        self.order_by(select, table, position, direction);
    }

    fn plans_generically(&self) -> bool {
        true
    }

    /// It favours an index whose order the table's rows lie in. Before version 17, a list on a later column of an
    /// index loses the order.
    fn list_keeps_to_index(&self, place: usize) -> bool {
        place == 0
    }

    fn join_by_lookup(&self, select: &mut SelectStatement, table: &Name, on: Condition) {
        let one = Query::select().column(Asterisk).from(self.table(table)).cond_where(on).limit(1).take();
        select.join_lateral(JoinType::InnerJoin, one, table.table.clone(), Condition::all());
    }

    fn sum_parts(&self, target: Expr, kind: Kind) -> Option<Vec<SumPart>> {
        server::sum_parts(target, kind, "text")
    }

    fn clock(&self) -> Option<Expr> {
        Some(Expr::cust("clock_timestamp()"))
    }
}

impl Locks for Postgres {
    fn advisory_lock(&self, table: &Name) -> Option<AdvisoryLockSql> {
        let table = self.text(&self.quote_table(table));
        let try_take = format!(
            "SELECT pg_try_advisory_xact_lock(hashtext('sixfold writes'), {table}::regclass::oid::int)::int"
        );
        Some(AdvisoryLockSql { try_take, outlasts_transaction: false })
    }

    fn predicate_lock(&self, table: &Name, slots: &Slots, _: Duration) -> Option<PredicateLockSql> {
        let sql = "SELECT least(1, count(CASE WHEN slot = $2 THEN pg_advisory_xact_lock(space, slot::int) \
                                              ELSE pg_advisory_xact_lock_shared(space, slot::int) END)) \
                   FROM hashtext('sixfold rows ' || to_regclass($1)::oid) space, unnest($3) slot";
        let all = array(Kind::BIGINT, slots.all.iter().map(|&slot| Value::Int(slot.into())));
        let parameters = vec![self.quote_table(table).into(), i64::from(slots.exclusive).into(), all];
        Some(PredicateLockSql { take: Statement::read(sql, parameters), release: None })
    }

    fn concurrency(&self) -> Concurrency {
        Concurrency::RowLocks
    }

    /// `FOR UPDATE` would also shut out rows that only want to refer to this one.
    fn row_lock(&self) -> LockType {
        LockType::NoKeyUpdate
    }
}

impl Writes for Postgres {
    fn update_matches(&self, update: &mut UpdateStatement, table: &Definition, condition: Condition) {
        update.and_where(self.locked_in_key_order(table, condition));
    }

    fn delete_matches(&self, delete: &mut DeleteStatement, table: &Definition, condition: Condition) {
        delete.and_where(self.locked_in_key_order(table, condition));
    }

    fn insert_rows(&self, insert: &mut InsertStatement, columns: &[&Column], count: usize) {
        if count == 1 {
            return writes::values_of_rows(self, insert, columns, 1);
        }
        // The only error is a select of another width than the insert's columns, and these are those.
        let _ = insert.select_from(self.rows(columns, count));
    }

    fn overriding_identity(&self, insert: String, columns: &str) -> String {
        insert.replacen(&format!("({columns})"), &format!("({columns}) OVERRIDING SYSTEM VALUE"), 1)
    }

    /// A sequence knows nothing of keys that were given explicitly, so it is first moved past them. A
    /// role that may use it and not set it steps through them, if they are few enough.
    fn key_source(&self, table: &Definition) -> KeySource {
        let (name, key) = (self.quote_table(&table.name), &table.columns[table.key[0]].name);
        let highest = format!("SELECT max({})::bigint FROM {name}", self.quote(key));
        let reserve = format!(
            "WITH counter AS MATERIALIZED ( \
               SELECT sequence, CASE \
                 WHEN sequence IS NULL THEN true \
                 WHEN NOT has_sequence_privilege(sequence, 'USAGE') THEN false \
                 WHEN coalesce(highest <= last, true) THEN true \
                 WHEN has_sequence_privilege(sequence, 'UPDATE') THEN setval(sequence, highest) IS NOT NULL \
                 WHEN highest - last > {MOST_KEYS_SKIPPED} THEN false \
                 ELSE highest <= (SELECT max(skipped) FROM ( \
                   SELECT nextval(sequence) AS skipped FROM generate_series(last + 1, highest)) steps) END AS is_usable \
               FROM (SELECT sequence, highest, CASE WHEN has_sequence_privilege(sequence, 'USAGE') \
                       THEN coalesce(pg_sequence_last_value(sequence), seqstart - 1) END AS last \
                     FROM (SELECT {} AS sequence, ({highest}) AS highest OFFSET 0) s \
                     LEFT JOIN pg_sequence ON seqrelid = sequence OFFSET 0) s) \
             SELECT nextval(sequence) FROM counter, generate_series(1, $1) WHERE is_usable",
            catalog::sequence_of(&self.text(&name), &self.text(key)),
        );
        let lock = format!(
            "SELECT pg_advisory_xact_lock(hashtext('sixfold keys'), {}::regclass::oid::int)",
            self.text(&name)
        );
        KeySource::Sequence(Sequence { reserve, highest, lock })
    }
}

impl Sessions for Postgres {
    fn system(&self) -> &'static str {
        "postgresql"
    }

    fn pooler_settings(&self) -> Option<&str> {
        self.pooled.as_deref()
    }

    fn scripts(&self, lock_wait: LockWait) -> Cow<'_, Scripts> {
        match lock_wait {
            LockWait::Usual => Cow::Borrowed(&self.waiting),
            LockWait::Never => Cow::Borrowed(&self.never_waiting),
            LockWait::For(wait) => Cow::Owned(transaction(wait, self.pooled.as_deref())),
        }
    }

    fn change_lock_timeout(&self, _: LockWait, wait: Duration) -> Option<String> {
        Some(set_lock_timeout(wait))
    }

    fn transaction_probe(&self) -> Statement {
        let sql = "SELECT 1 WHERE transaction_timestamp() = statement_timestamp()";
        Statement { returns_rows: true, ..Statement::script(sql, Effect::None) }
    }

    fn shows_transaction(&self, probed: &Result<Reply, DbErr>) -> bool {
        !probed.as_ref().is_ok_and(|reply| reply.rows.len() == 1)
    }

    /// A commit runs the query of a cursor that is declared `WITH HOLD`, and this one fails.
    fn join_guard(&self, savepoint: &str) -> JoinGuard {
        let plain = JoinGuard::savepoint(savepoint);
        let failing = "SELECT ('a sixfold join was cancelled midway' || left(random()::text, 0))::int";
        JoinGuard {
            enter: format!("{}; DECLARE {savepoint} CURSOR WITH HOLD FOR {failing}", plain.enter),
            keep: format!("CLOSE {savepoint}; {}", plain.keep),
            blocks_commit: true,
            kill: Some(Kill::ByNumber {
                identify: "SELECT extract(epoch FROM pg_postmaster_start_time())::text, pg_backend_pid()::text",
                statement: |session| format!("SELECT pg_terminate_backend({session}, 5000)"),
            }),
            ..plain
        }
    }

    fn announce(&self, table: &str) -> Option<Statement> {
        let notify = Statement::read("SELECT pg_notify($1, $2)", vec![listen::CHANNEL.into(), table.into()]);
        Some(Statement { effect: Effect::Write, ..notify })
    }
}

impl Requests for Postgres {
    /// A plan lasts until its table is next analyzed. Behind a pooler nothing stays prepared.
    fn replan(&self) -> Option<&'static str> {
        self.pooled.is_none().then_some("DISCARD PLANS")
    }

    fn binds_arrays(&self) -> bool {
        true
    }

    fn check_size(&self, statement: &Statement) -> Result<()> {
        match statement.values.as_ref().map_or(0, Vec::len) {
            ..=65_535 => Ok(()),
            _ => Err(Cause::TooManyParameters.error()),
        }
    }

    /// The driver keeps statements by their text, and on the application's connections we cannot reach its cache.
    fn finish(&self, statement: &mut Statement) {
        statement.reused &= self.pooled.is_none();
        if let (discards @ 1.., true) = (self.discards.load(Relaxed), statement.values.is_some()) {
            statement.sql = format!("/* {discards} */ {}", statement.sql).into();
        }
    }

    fn diagnose(&self, error: &DbErr) -> Option<Diagnosis> {
        codes::is_stale_plan(database_error(error)?.try_downcast_ref()?).then_some(Diagnosis::StalePlan)
    }

    fn discard_plans(&self) {
        self.discards.fetch_add(1, Relaxed);
    }
}

impl RawSql for Postgres {}

impl Postgres {
    /// As a literal.
    fn text(&self, text: &str) -> String {
        self.literal(Kind::TEXT, Value::Text(text.to_owned()))
    }

    /// The matches of a condition. Taken as they lie in the table, their locks could deadlock with another
    /// writer's, and the server takes a second to see that.
    fn locked_in_key_order(&self, table: &Definition, condition: Condition) -> Expr {
        let key = || table.key.iter().map(|&position| column(table, position));
        let mut matches = Query::select();
        matches.exprs(key()).from(self.table(&table.name)).cond_where(condition).lock(self.row_lock());
        table.key.iter().for_each(|&position| self.order_by(&mut matches, table, position, Direction::Asc));
        Expr::tuple(key()).in_subquery(matches)
    }

    /// An array of a column's type.
    fn list(&self, column: &Column, values: Vec<Value>) -> Expr {
        let list = Expr::val(array(column.kind, values.into_iter()));
        match self.cast_type(column) {
            Some(sql_type) => list.cast_as(sql_type + "[]"),
            None => list,
        }
    }

    /// The type of a column that is bound as text but will not take text.
    fn cast_type(&self, column: &Column) -> Option<String> {
        match (&column.enum_type, column.kind) {
            (Some(name), _) => Some(self.quote(name)),
            (None, Kind::Json { .. }) => Some(self.column_type(column)),
            _ => None,
        }
    }
}

/// Hides an array from the planner. For a short one it would see a cheaper plan than its general one, and so plan
/// every execution anew, which takes longer than running it.
fn of_unknown_length(array: Expr) -> Expr {
    Query::select().expr(array).take().into()
}

fn array(kind: Kind, values: impl Iterator<Item = Value>) -> Sea {
    let values = values.map(|value| server::encode(kind, value)).collect();
    Sea::Array(server::parameter_type(kind), Some(Box::new(values)))
}

/// The text types, `citext`, and enums, all of which arrive as UTF-8.
fn is_text(name: &str, sql_type: &sqlx::postgres::PgTypeInfo) -> bool {
    const FIRST_USER_TYPE: u32 = 16_384;
    matches!(name, "TEXT" | "VARCHAR" | "NAME") || sql_type.oid().is_some_and(|oid| oid.0 >= FIRST_USER_TYPE)
}

//! MariaDB and MySQL.

mod catalog;
mod codes;
mod combined;
mod connect;
mod eviction;
mod partial_keys;
mod repair;
mod row_size;
mod scripts;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::time::Duration;

use sea_orm::sea_query::extension::mysql::{IndexHintScope, MySqlSelectStatementExt};
use sea_orm::sea_query::{BinOper, Condition, Expr, ExprTrait, Func, OnConflict, SelectStatement};
use sea_orm::sea_query::{DeleteStatement, UpdateStatement};
use sea_orm::{DbBackend, DbErr, QueryResult, Value as Sea};
use serde_json::Value as Json;
use sqlx::{Row, TypeInfo, ValueRef};

use super::catalog::{ColumnTypes, Quoting};
use super::locks::{AdvisoryLockSql, PredicateLockSql, Slots};
use super::server;
use super::values::text_of;
use super::{Concurrency, Diagnosis, Filters, Locks, RawSql, Reads, Requests, Sessions, Values, Writes};
use super::{Dialect, Insertion, KeySource, ListTable, LockWait, Scripts};
use super::{Effect, JoinGuard, Kill, Reply, Statement, SumPart, writes};
use crate::contract::{Error, Pattern, Result, Value};
use crate::table::{Column, Definition, Index, IndexPart, Kind, Name};
pub(super) use codes::classify;
use codes::{duplicated_key, is_raised, reported};
pub(super) use connect::{of, open};
pub(super) use eviction::EvictingSource;

/// Under `sql_safe_updates`, a write that no key narrows must have a limit.
const NO_LIMIT: u64 = i64::MAX.cast_unsigned();

struct MySql {
    mariadb: bool,
    galera: bool,
    /// MySQL hides them from a user without the `TRIGGER` privilege, for whom any table may then have one.
    sees_triggers: bool,
    /// The most bytes that the server takes in one request.
    packet_limit: usize,
    /// The MD5 of the database's name, which tells its locks from those of the server's other databases.
    lock_suffix: String,
    begin: &'static str,
    /// Whether sessions are the application's, so that every transaction sets its own lock timeout.
    borrowed: bool,
    waiting: Scripts,
    never_waiting: Scripts,
}

impl MySql {
    /// The JSON value at a top-level key.
    fn extract(&self, mut target: Expr, mut key: &str) -> Expr {
        // No path of MariaDB's reaches a key that begins with `-`, so the key is first renamed to one that was cleared.
        if self.mariadb && key.starts_with('-') {
            let renamed = [
                target,
                r#""_":"#.into(),
                r#""__":"#.into(),
                format!(r#""{key}":"#).into(),
                r#""_":"#.into(),
            ];
            (target, key) = (Expr::cust_with_exprs("REPLACE(REPLACE(?, ?, ?), ?, ?)", renamed), "_");
        }
        Expr::cust_with_exprs("JSON_EXTRACT(?, ?)", [target, format!(r#"$."{key}""#).into()])
    }

    /// The number at a top-level key, as it was written. MySQL's JSON parser can misread a float's
    /// last digit, so there it is made a string first.
    fn extract_digits(&self, target: Expr, key: &str) -> Expr {
        if self.mariadb {
            return self.extract(target, key);
        }
        let number = format!(r#"("{key}"\s*:\s*)(-?[0-9][-+.0-9eE]*)"#);
        let quoted = [target, number.into(), r#"$1"$2""#.into()];
        self.extract(Expr::cust_with_exprs("REGEXP_REPLACE(?, ?, ?)", quoted), key)
    }
}

/// MySQL gives up on a regular expression over megabytes of text, so the text's letters are put in one
/// case instead. `None` for more letters than its stack has room for.
fn contains_folded(target: Expr, positions: &[Vec<char>]) -> Option<Expr> {
    const MOST_REPLACEMENTS: usize = 100;
    let firsts = positions.iter().filter_map(|cases| cases.split_first());
    let replacements: BTreeSet<(char, char)> =
        firsts.clone().flat_map(|(first, others)| others.iter().map(|other| (*other, *first))).collect();
    if replacements.len() > MOST_REPLACEMENTS {
        return None;
    }
    let bytes = |text: String| Expr::val(text.into_bytes());
    let replace = |text: Expr, (from, to): (char, char)| {
        Func::cust("REPLACE").args([text, bytes(from.into()), bytes(to.into())]).into()
    };
    let utf8 = Expr::cust_with_expr("CAST(CONVERT(? USING utf8mb4) AS BINARY)", target);
    let folded = replacements.into_iter().fold(utf8, replace);
    Some(Func::cust("LOCATE").args([bytes(firsts.map(|(first, _)| first).collect()), folded]).gt(0))
}

/// MySQL waits a second at the least.
fn least_wait(mariadb: bool) -> u64 {
    u64::from(!mariadb)
}

fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
}

impl Dialect for MySql {}

impl Values for MySql {
    fn backend(&self) -> DbBackend {
        DbBackend::MySql
    }

    fn encode(&self, kind: Kind, value: Value) -> Sea {
        // The driver sends an instant as a `TIMESTAMP`, which turns into NULL outside 1970 to 2038.
        let kind = if kind == Kind::Instant { Kind::DateTime } else { kind };
        server::encode(kind, value.as_instant().map_or(value, |instant| Value::DateTime(instant.naive_utc())))
    }

    fn decode(&self, row: &QueryResult, index: usize, kind: Kind) -> Option<Value> {
        let row = row.try_as_mysql_row()?;
        let raw = row.try_get_raw(index).ok()?;
        if raw.is_null() {
            return Some(Value::Null);
        }
        let int = || match raw.type_info().name().ends_with("UNSIGNED") {
            true => row.try_get::<u64, _>(index).ok()?.try_into().ok(),
            false => row.try_get::<i64, _>(index).ok(),
        };
        // Text with a binary collation is announced as bytes.
        let bytes = || row.try_get::<&[u8], _>(index).ok();
        let text = || str::from_utf8(bytes()?).ok();
        let moment = || row.try_get::<chrono::DateTime<chrono::Utc>, _>(index).ok();
        Some(match kind {
            Kind::Bool => Value::Bool(row.try_get(index).ok()?),
            Kind::Int { .. } => Value::Int(int()?),
            Kind::Float | Kind::Double => Value::Float(row.try_get(index).ok()?),
            Kind::Decimal { scale, .. } => server::decimal(row.try_get(index).ok()?, scale),
            Kind::Text { .. } => Value::Text(text()?.to_owned()),
            Kind::Bytes { .. } => Value::Bytes(bytes()?.to_vec()),
            Kind::Uuid => {
                Value::Uuid(uuid::Uuid::from_slice(bytes()?).ok().or_else(|| text()?.parse().ok())?)
            }
            Kind::Json { .. } => {
                Value::Json(serde_json::from_slice(row.try_get_unchecked(index).ok()?).ok()?)
            }
            Kind::Date => Value::Date(row.try_get(index).ok()?),
            Kind::Time => Value::Time(row.try_get(index).ok()?),
            Kind::DateTime => Value::DateTime(moment()?.naive_utc()),
            Kind::Instant => Value::Instant(moment()?),
        })
    }
}

impl Filters for MySql {
    /// It tries every order of a join's tables, and nested semi-joins multiply each other's rows.
    fn may_join_subquery(&self, earlier: usize, enclosing: usize) -> bool {
        earlier < 5 && enclosing < 2
    }

    fn list_table(&self, name: &str, column: &Column) -> Option<ListTable> {
        let (name, sql_type) = (self.quote(name), self.column_type(column));
        let prefix = if column.is_long() { format!("({})", IndexPart::PREFIX) } else { String::new() };
        // Managed servers demand a primary key, which a long value cannot be.
        let create = format!(
            "CREATE TEMPORARY TABLE {name} (n bigint AUTO_INCREMENT PRIMARY KEY, c0 {sql_type} NOT NULL, \
             KEY (c0{prefix})) ENGINE = InnoDB"
        );
        Some(ListTable { create, drop: format!("DROP TEMPORARY TABLE IF EXISTS {name}") })
    }

    fn matches(&self, target: Expr, pattern: &Pattern<'_>) -> Expr {
        if let (Pattern::Folded(positions), false) = (pattern, self.mariadb)
            && let Some(contains) = contains_folded(target.clone(), positions)
        {
            return contains;
        }
        let regex = |target: Expr, regex| target.binary(BinOper::Custom("REGEXP"), format!("(?-x){regex}"));
        let matches = server::matches(target.clone(), pattern, regex);
        // MariaDB ends the index range of a `LIKE` at U+FFFF, and so misses a prefix that an emoji follows.
        let Pattern::Prefix(prefix) = pattern else { return matches };
        let mut start = prefix.chars();
        let Some(last) = start.next_back() else { return Expr::is_not_null(target) };
        let end =
            (last..=char::MAX).nth(1).map(|next| target.clone().lt(format!("{}{next}", start.as_str())));
        let begins = Expr::cust_with_exprs("LOCATE(?, ?) = 1", [(*prefix).into(), target.clone()]);
        matches.or(end.into_iter().fold(target.gt(format!("{prefix}~")).and(begins), ExprTrait::and))
    }

    fn json_text(&self, target: Expr, key: &str) -> Expr {
        self.extract(target, key).cast_as("BINARY")
    }

    fn json_is(&self, target: Expr, key: &str, value: &Json) -> Expr {
        let found = self.extract(target.clone(), key);
        match value {
            Json::String(text) => Expr::cust_with_exprs(
                "JSON_TYPE(?) = 'STRING' AND CAST(JSON_UNQUOTE(?) AS BINARY) = ?",
                [found.clone(), found, Expr::val(text.as_bytes())],
            ),
            _ => Expr::cust_with_exprs(
                "JSON_TYPE(?) = 'DOUBLE' AND CAST(JSON_UNQUOTE(?) AS DOUBLE) = ?",
                [found, self.extract_digits(target, key), Expr::val(value.as_f64())],
            ),
        }
    }
}

impl Reads for MySql {
    fn by_index_only(&self, select: &mut SelectStatement, index: &Index) {
        select.force_index(index.name.clone(), IndexHintScope::All);
    }

    /// MySQL takes no range for more than half the table, so two long ones look alike. MariaDB finds the better index
    /// by itself, and given a list of text may sort all the matches.
    fn list_keeps_to_index(&self, _: usize) -> bool {
        !self.mariadb
    }

    fn join_by_lookup(&self, select: &mut SelectStatement, table: &Name, on: Condition) {
        select.straight_join(self.table(table), on);
    }

    fn seeks_in_subqueries(&self) -> bool {
        false
    }

    fn seeks_to_alternatives(&self) -> bool {
        true
    }

    fn reverses_mixed_ranges(&self) -> bool {
        self.mariadb
    }

    fn sum_parts(&self, target: Expr, kind: Kind) -> Option<Vec<SumPart>> {
        server::sum_parts(target, kind, "CHAR")
    }

    fn clock(&self) -> Option<Expr> {
        Some(Expr::cust("UTC_TIMESTAMP(6)"))
    }
}

impl Locks for MySql {
    /// SeaQuery would write `LOCK IN SHARE MODE`, which takes no `NOWAIT`.
    fn lock_probe(&self) -> Option<&'static str> {
        (least_wait(self.mariadb) > 0).then_some("FOR SHARE NOWAIT")
    }

    /// On Galera a named lock holds on one node only.
    fn advisory_lock(&self, table: &Name) -> Option<AdvisoryLockSql> {
        let name =
            format!("sixfold_writes_{:08x}_{}", crc32fast::hash(table.table.as_bytes()), self.lock_suffix);
        let try_take = format!("SELECT GET_LOCK('{name}', 0)");
        (!self.galera).then_some(AdvisoryLockSql { try_take, outlasts_transaction: true })
    }

    fn concurrency(&self) -> Concurrency {
        if self.galera { Concurrency::LocalRowLocks } else { Concurrency::RowLocks }
    }

    /// A named lock cannot be shared, and does not end with its transaction.
    fn predicate_lock(&self, table: &Name, slots: &Slots, wait: Duration) -> Option<PredicateLockSql> {
        let table = crc32fast::hash(table.table.as_bytes());
        let name = || format!("sixfold_rows_{table:08x}_{}_{}", slots.own, self.lock_suffix).into();
        let take = Statement::read("SELECT GET_LOCK(?, ?)", vec![name(), whole_seconds(wait).into()]);
        let release = Statement::read("SELECT RELEASE_LOCK(?)", vec![name()]);
        (!self.galera).then_some(PredicateLockSql { take, release: Some(release) })
    }

    fn locks_uncommitted_rows(&self) -> bool {
        true
    }

    fn locks_gaps_at_duplicates(&self) -> bool {
        true
    }

    /// On a small table the optimizer prefers a scan, which waits for every locked row that it meets.
    /// The two statements below force the key for the same reason.
    fn by_key_only(&self, select: &mut SelectStatement, table: &Definition) {
        select.force_index_on(self.table(&table.name), "PRIMARY", IndexHintScope::All);
        select.and_where_option(Self::beyond_the_key(table));
    }

    /// With a lock timeout of 0, MariaDB fails at a locked row (error 1180) instead of skipping it.
    fn skipping_locked(&self, select: String) -> String {
        if self.mariadb { format!("SET STATEMENT innodb_lock_wait_timeout = 1 FOR {select}") } else { select }
    }

    /// Unless an index gives the order, it locks every match and then sorts.
    fn locks_only_what_it_returns(&self) -> bool {
        false
    }
}

impl MySql {
    /// A test that every row passes, on a column outside the key. The server may scan even a forced index for a
    /// statement that names no such column, and then locks other writers' rows.
    fn beyond_the_key(table: &Definition) -> Option<Expr> {
        let narrowest = table.payload().min_by_key(|&n| table.columns[n].kind.width().unwrap_or(usize::MAX));
        let column = super::column(table, narrowest?);
        Some(column.clone().is_null().or(column.is_not_null()))
    }
}

impl Writes for MySql {
    fn update_matches(&self, update: &mut UpdateStatement, _: &Definition, condition: Condition) {
        update.cond_where(condition).limit(NO_LIMIT);
    }

    fn delete_matches(&self, delete: &mut DeleteStatement, _: &Definition, condition: Condition) {
        delete.cond_where(condition).limit(NO_LIMIT);
    }

    /// The application's pool may have been told to count only the rows that change.
    fn counts_unchanged_rows(&self) -> bool {
        !self.borrowed
    }

    /// `ON DUPLICATE KEY` fires for any unique key, and its count of rows cannot tell an insert
    /// from a row left alone. So a row that must be left alone fails the statement, which
    /// [`diagnose`](Requests::diagnose) recognises.
    fn on_conflict(&self, table: &Definition, insertion: Insertion) -> Option<OnConflict> {
        let Insertion::Replace { guard, managed } = insertion else { return None };
        let name = |position: usize| table.columns[position].name.clone();
        let same = |position: &usize| format!("{0} = VALUES({0})", self.quote(&name(*position)));
        let is_live = managed.deleted.map(|deleted| format!("{} IS NULL", self.quote(&name(deleted))));
        let unchanged = table.key.iter().chain(&guard).chain(&managed.tenant).map(same);
        let ours = unchanged.chain(is_live).collect::<Vec<_>>().join(" AND ");
        let given = |position| Func::cust("VALUES").arg(Expr::col(name(position))).into();
        let stamp = managed.updated.map(|it| (name(it), writes::later(Expr::col(name(it)), given(it))));
        let first = name(table.key[0]);
        let checked = format!("IF({ours}, {}, {})", self.quote(&first), combined::DECLINE);
        Some(
            OnConflict::new()
                .value(first, Expr::cust(checked))
                .update_columns(managed.replaced(table).map(name))
                .values(stamp)
                .clone(),
        )
    }

    /// InnoDB reserves the keys for a list of rows at once, in every `innodb_autoinc_lock_mode`. Galera changes
    /// the step whenever a node joins or leaves.
    fn key_source(&self, _: &Definition) -> KeySource {
        if self.mariadb {
            return KeySource::Returning;
        }
        KeySource::LastInsertId { step: (!self.galera).then_some("SELECT @@auto_increment_increment") }
    }

    fn update_rows(&self, table: &Definition, guards: &[usize], columns: &[usize], count: usize) -> String {
        let values = columns.iter().map(|&column| (column, self.pick(table, count, combined::unknown)));
        self.update_by_keys(table, guards, None, values, count)
    }

    fn pack_update(&self, columns: &[&Column], key: usize, guards: usize, values: Vec<Value>) -> Vec<Sea> {
        let mut values = self.pack(columns, values);
        let mut packed = Vec::with_capacity(values.len() * (key + 1));
        let first = key + guards;
        // In the statement's order: the new values, the keys alone, and the guards.
        for column in (first..columns.len()).map(Some).chain([None]).chain((key..first).map(Some)) {
            for row in values.chunks_mut(columns.len()) {
                packed.extend_from_slice(&row[..key]);
                packed.extend(column.map(|column| std::mem::replace(&mut row[column], Sea::Bool(None))));
            }
        }
        packed
    }

    fn keeps_own_parent(&self) -> bool {
        true
    }

    fn unchecked(&self, update: String) -> String {
        match self.mariadb {
            true => format!("SET STATEMENT foreign_key_checks = 0 FOR {update}"),
            false => update.replacen("UPDATE", "UPDATE /*+ SET_VAR(foreign_key_checks = OFF) */", 1),
        }
    }

    fn delete_rows(&self, table: &Definition, count: usize) -> String {
        if count == 1 {
            return writes::delete_rows(self, table, 1);
        }
        let name = self.quote_table(&table.name);
        format!(
            "DELETE {name} FROM {name} FORCE INDEX (PRIMARY) WHERE {}",
            text_of(self, Self::beyond_the_key(table).into_iter().fold(self.key_in(table, count), Expr::and))
        )
    }
}

impl Sessions for MySql {
    fn system(&self) -> &'static str {
        if self.mariadb { "mariadb" } else { "mysql" }
    }

    fn scripts(&self, lock_wait: LockWait) -> Cow<'_, Scripts> {
        match lock_wait {
            LockWait::Usual => Cow::Borrowed(&self.waiting),
            LockWait::Never => Cow::Borrowed(&self.never_waiting),
            LockWait::For(wait) => {
                let seconds = Ord::max(wait.as_secs_f64().round() as u64, least_wait(self.mariadb));
                Cow::Owned(scripts::transaction(self.begin, Some(seconds), self.galera))
            }
        }
    }

    fn change_lock_timeout(&self, so_far: LockWait, wait: Duration) -> Option<String> {
        let seconds = Ord::max(whole_seconds(wait), least_wait(self.mariadb));
        Some(scripts::change_lock_timeout(seconds, self.borrowed || so_far != LockWait::Usual))
    }

    /// Outside a transaction, a savepoint ends with its statement.
    fn transaction_probe(&self) -> Statement {
        Statement::script("SAVEPOINT probe_of_sixfold; RELEASE SAVEPOINT probe_of_sixfold", Effect::None)
    }

    fn shows_transaction(&self, probed: &Result<Reply, DbErr>) -> bool {
        probed.is_ok()
    }

    /// A named lock marks the session. Asking for its number would take a prepared statement, and if one of
    /// those is cancelled the driver misreads every later answer.
    fn join_guard(&self, savepoint: &str) -> JoinGuard {
        let plain = JoinGuard::savepoint(savepoint);
        let release = format!("DO RELEASE_LOCK('{savepoint}')");
        JoinGuard {
            enter: format!("{}; DO GET_LOCK('{savepoint}', 0)", plain.enter),
            keep: format!("{}; {release}", plain.keep),
            kill: Some(Kill::Holder(format!("KILL CONNECTION IS_USED_LOCK('{savepoint}')"))),
            release: Some(release),
            after_rollback: Some("START TRANSACTION READ ONLY"),
            ..plain
        }
    }
}

impl Requests for MySql {
    fn request_bytes(&self) -> usize {
        self.packet_limit
    }

    /// Past its limit the server hangs up, often before we can read why.
    fn check_size(&self, statement: &Statement) -> Result<()> {
        // A parameter's type and length, or all of a short one.
        const OVERHEAD: usize = 20;
        let size = |value: &Sea| match value {
            Sea::String(Some(text)) => text.len(),
            Sea::Bytes(Some(bytes)) => bytes.len(),
            Sea::Json(Some(json)) => json.to_string().len(),
            _ => 0,
        };
        let parameters: usize = statement.values.iter().flatten().map(|value| size(value) + OVERHEAD).sum();
        if parameters.max(statement.sql.len()) + OVERHEAD < self.packet_limit {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the statement is larger than the server's `max_allowed_packet`, which was {} bytes when the store opened",
            self.packet_limit
        )))
    }

    fn diagnose(&self, error: &DbErr) -> Option<Diagnosis> {
        let error = reported(error)?;
        match error.number() {
            1242 => Some(Diagnosis::Declined),
            1317 | 1969 => Some(Diagnosis::Interrupted),
            1062 if duplicated_key(error) == Some("PRIMARY") => Some(Diagnosis::Declined),
            // A savepoint of ours that does not exist.
            1305 if self.galera && error.message().contains("sixfold_") => Some(Diagnosis::SilentRollback),
            // MySQL gives the same number when the keys have run out.
            1467 if self.mariadb && !is_raised(error) => Some(Diagnosis::CounterLocked),
            _ => None,
        }
    }
}

impl RawSql for MySql {}

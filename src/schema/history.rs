//! Bringing an MVCC log up to date with rows that were written without it.

use chrono::{SubsecRound, Utc};

use super::compare::{TablePair, missing};
use super::difference::{Finding, SchemaStep, Stage};
use super::inspect;
use crate::contract::{Result, Value};
use crate::dialect::{Dialect, Statement};
use crate::engine::Session;
use crate::table::{Definition, Kind, history};

/// For an entity that has a log among these tables. `is_settled` says that the log has all its columns.
pub(super) async fn behind(
    session: &mut Session,
    entity: &TablePair<'_>,
    is_settled: bool,
) -> Result<Option<Finding>> {
    let sql = Sql::new(entity);
    let queries = match inspect::exists(session, &history::heads(entity.table).name).await? {
        false => vec![format!("SELECT 1 FROM {} LIMIT 1", sql.entity)],
        true if is_settled => {
            [sql.unlogged(), sql.unretracted()].map(|rows| format!("SELECT 1 {rows} LIMIT 1")).into()
        }
        true => Vec::new(),
    };
    for query in queries {
        if !session
            .send(Statement { reused: false, ..Statement::read(query, Vec::new()) })
            .await?
            .rows
            .is_empty()
        {
            let steps = sql.catch_up().map(|sql| SchemaStep::new(Stage::Rows, sql)).into();
            return Ok(Some(missing(
                entity.table,
                None,
                "its log lacks the present values of some rows",
                steps,
            )));
        }
    }
    Ok(None)
}

/// The tables' quoted names. In queries, `e` is a row, `h` its head, `l` the log's last entry and `n` one after that.
struct Sql<'a> {
    dialect: &'a dyn Dialect,
    table: &'a Definition,
    /// The columns that would be copied into the log just as they are.
    compared: Vec<usize>,
    entity: String,
    heads: String,
    log: String,
}

impl<'a> Sql<'a> {
    fn new(pair: &TablePair<'a>) -> Self {
        let TablePair { dialect, table, .. } = *pair;
        let is_copied_whole = |&position: &usize| {
            let wanted = &table.columns[position];
            pair.sources[position].map(|live| dialect.capacity(live, wanted)).is_some_and(|capacity| {
                capacity.holds(wanted.kind).is_some()
                    && capacity.caveat.is_none()
                    && !dialect.may_round(capacity.kind, wanted.kind)
            })
        };
        let [entity, heads, log] = [table.clone(), history::heads(table), history::log(table)]
            .map(|it| dialect.quote_table(&it.name));
        Self {
            dialect,
            table,
            compared: table.payload().filter(is_copied_whole).collect(),
            entity,
            heads,
            log,
        }
    }

    /// A column of the table with this alias. With none, as a list of columns has it.
    fn column(&self, alias: &str, position: usize) -> String {
        let column = &self.table.columns[position];
        let name = self.dialect.quote(&if alias == "e" {
            column.name.clone()
        } else {
            history::carried(column).name
        });
        if alias.is_empty() { name } else { format!("{alias}.{name}") }
    }

    fn list(&self, alias: &str, columns: &[usize]) -> String {
        columns.iter().map(|&position| self.column(alias, position)).collect::<Vec<_>>().join(", ")
    }

    fn same_key(&self, one: &str, other: &str) -> String {
        let same =
            |&position: &usize| format!("{} = {}", self.column(one, position), self.column(other, position));
        self.table.key.iter().map(same).collect::<Vec<_>>().join(" AND ")
    }

    /// The rows whose last entry is missing, a retraction, or another value.
    fn unlogged(&self) -> String {
        let Self { entity, heads, log, .. } = self;
        let differs = |&position: &usize| {
            let kind = self.table.columns[position].kind;
            format!(
                " OR {}",
                self.dialect.differ(kind, &self.column("l", position), &self.column("e", position))
            )
        };
        format!(
            "FROM {entity} e LEFT JOIN {heads} h ON {} LEFT JOIN {log} l ON {} AND l.version = h.version \
             WHERE (h.version IS NULL OR l.reason IS NOT NULL{})",
            self.same_key("h", "e"),
            self.same_key("l", "h"),
            self.compared.iter().map(differs).collect::<String>(),
        )
    }

    /// The ids that are published and have no row.
    fn unretracted(&self) -> String {
        let Self { entity, heads, log, .. } = self;
        format!(
            "FROM {heads} h JOIN {log} l ON {} AND l.version = h.version \
             WHERE l.reason IS NULL AND NOT EXISTS (SELECT 1 FROM {entity} e WHERE {})",
            self.same_key("l", "h"),
            self.same_key("e", "h"),
        )
    }

    /// Entries first and then heads, so that it can stop after any statement and be run again.
    fn catch_up(&self) -> [String; 4] {
        let Self { heads, log, table, .. } = self;
        let (key, all) = (&table.key, &table.all_columns());
        let now = self.dialect.literal(Kind::Instant, Value::Instant(Utc::now().trunc_subsecs(6)));
        let stamp = format!("coalesce(h.version, 0) + 1, CASE WHEN h.at > {now} THEN h.at ELSE {now} END");
        let next = |alias: &str, version: &str| {
            format!("FROM {log} n WHERE {} AND n.version = {version} + 1", self.same_key("n", alias))
        };
        let (own_next, keys) = (next(heads, &format!("{heads}.version")), self.list("", key));
        [
            self.dialect.settled(&format!(
                "INSERT INTO {log} ({}, version, at) SELECT {}, {stamp} {} AND NOT EXISTS (SELECT 1 {})",
                self.list("", all),
                self.list("e", all),
                self.unlogged(),
                next("e", "coalesce(h.version, 0)"),
            )),
            format!(
                "INSERT INTO {log} ({keys}, version, at, reason) SELECT {}, {stamp}, 'removed without the log' {} \
                 AND NOT EXISTS (SELECT 1 {})",
                self.list("h", key),
                self.unretracted(),
                next("h", "h.version"),
            ),
            format!(
                "UPDATE {heads} SET at = (SELECT n.at {own_next}), version = version + 1 WHERE EXISTS (SELECT 1 {own_next})"
            ),
            format!(
                "INSERT INTO {heads} ({keys}, version, at) SELECT {}, l.version, l.at FROM {log} l \
                 LEFT JOIN {heads} h ON {} WHERE l.version = 1 AND h.version IS NULL",
                self.list("l", key),
                self.same_key("h", "l"),
            ),
        ]
    }
}

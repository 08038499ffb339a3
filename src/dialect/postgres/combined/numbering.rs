//! Giving positions to a feed's changes.

use crate::dialect::catalog::Quoting;
use crate::dialect::postgres::Postgres;
use crate::table::Table;
use crate::table::feed::{self, Mark};

/// The changes are locked after the mark, which makes the server look again at any that another reader has
/// numbered since the snapshot.
pub(super) fn statement(postgres: &Postgres, table: &Table, most: u64) -> String {
    let changes = postgres.quote_table(&feed::changes(table).name);
    let marks = postgres.quote_table(&feed::marks(table).name);
    let given = Mark::Given as i64;
    format!(
        r#"WITH sixfold_mark AS (SELECT "position" AS last FROM {marks} WHERE mark = {given} FOR NO KEY UPDATE),
sixfold_waiting AS (SELECT ARRAY(SELECT ticket FROM {changes} WHERE "position" IS NULL
  ORDER BY "position" NULLS FIRST, ticket LIMIT {most} FOR NO KEY UPDATE) AS tickets FROM sixfold_mark OFFSET 0),
sixfold_numbered AS (UPDATE {changes}
  SET "position" = (SELECT last FROM sixfold_mark) + array_position((SELECT tickets FROM sixfold_waiting), ticket)
  WHERE (SELECT last FROM sixfold_mark) IS NOT NULL AND ticket = ANY (coalesce((SELECT tickets FROM sixfold_waiting)))
  RETURNING ticket),
sixfold_total AS (SELECT count(*) AS count, max(ticket) AS last_ticket FROM sixfold_numbered),
sixfold_moved AS (UPDATE {marks} SET "position" = last + count FROM sixfold_mark, sixfold_total
  WHERE mark = {given} AND count > 0)
SELECT count, last_ticket FROM sixfold_total, sixfold_mark"#
    )
}

//! The two positions that a feed keeps: the last that was given, and the last that was trimmed.

use crate::contract::{Result, Row, Value};
use crate::dialect::Insertion;
use crate::engine::connection::Attempt;
use crate::engine::entity::FeedTables;
use crate::engine::sql::rows::{self, Lookup};
use crate::engine::sql::{Lock, Shape};
use crate::table::feed::Mark;

/// The column after the mark's number.
pub const POSITION: usize = 1;

pub fn row(mark: Mark, position: i64) -> Row {
    vec![Value::Int(mark as i64), Value::Int(position)]
}

pub async fn read(
    attempt: &mut Attempt<'_>,
    feed: &FeedTables,
    mark: Mark,
    lock: Lock,
) -> Result<Option<i64>> {
    let key = vec![Value::Int(mark as i64)];
    let rows = Lookup::new(&feed.marks, &feed.marks.all, lock).rows(attempt, &[&key]).await?;
    Ok(rows.get(&key).and_then(|row| row[POSITION].as_int()))
}

/// Reads a mark, and keeps others from it until the attempt ends.
pub async fn lock(attempt: &mut Attempt<'_>, feed: &FeedTables, mark: Mark) -> Result<i64> {
    attempt.expect_transaction();
    if let Some(position) = read(attempt, feed, mark, Lock::Wait).await? {
        return Ok(position);
    }
    rows::insert(attempt, &feed.marks, Insertion::Skip, row(mark, 0)).await?;
    Ok(read(attempt, feed, mark, Lock::Wait).await?.unwrap_or_default())
}

pub async fn set(attempt: &mut Attempt<'_>, feed: &FeedTables, mark: Mark, position: i64) -> Result<()> {
    rows::write(attempt, &feed.marks, &Shape::update(vec![POSITION]), row(mark, position)).await.map(drop)
}

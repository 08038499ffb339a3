//! Reading and writing any number of rows by key, in as many statements as the database needs.

use std::collections::HashMap;

use futures_util::future::join;
use sea_orm::Value as Sea;
use sea_orm::sea_query::Condition;

use super::{Fetched, Lock, Shape, Statements};
use crate::contract::{Result, Row, Value};
use crate::dialect::{Effect, Insertion, Reply, Statement, name_constraint};
use crate::engine::connection::Attempt;
use crate::table::Column;

/// Rows in a statement that binds arrays.
const ARRAY_ROWS: usize = 10_000;
/// Rows in a statement that binds each value. SQLite joins at most 500 selects.
const LISTED_ROWS: usize = 256;
/// The same for an insert, which is no join.
const INSERTED_ROWS: usize = 2048;
/// Under SQLite's limit of 32,766.
const PARAMETERS: usize = 30_000;
const STATEMENT_BYTES: usize = 2 << 20;

/// A read of rows by key.
pub struct Lookup<'a> {
    pub sql: &'a Statements,
    /// They must include the key.
    pub columns: &'a [usize],
    pub lock: Lock,
    /// What the rows must also pass.
    pub condition: Option<&'a Condition>,
}

impl<'a> Lookup<'a> {
    pub fn new(sql: &'a Statements, columns: &'a [usize], lock: Lock) -> Self {
        Self { sql, columns, lock, condition: None }
    }

    /// For the keys of the rows that pass.
    pub fn passing(sql: &'a Statements, condition: &'a Condition) -> Self {
        Self { condition: Some(condition), ..Self::new(sql, &sql.table.key, Lock::None) }
    }

    /// The rows with these keys, by key.
    pub async fn rows(&self, attempt: &mut Attempt<'_>, keys: &[&Row]) -> Result<HashMap<Row, Row>> {
        Ok(self.by_key(self.fetch(attempt, keys, None).await?.checked()?))
    }

    pub fn by_key(&self, fetched: Fetched) -> HashMap<Row, Row> {
        fetched.rows.into_iter().map(|row| (self.sql.table.key_of(&row), row)).collect()
    }

    /// The same by the keys that were asked for, in a table that may spell them otherwise. Only the
    /// database knows which row a key stands for, and it says so only if asked for one.
    pub async fn rows_as_asked(&self, attempt: &mut Attempt<'_>, keys: &[&Row]) -> Result<HashMap<Row, Row>> {
        let mut found = HashMap::new();
        let mut pending = vec![keys.to_vec()];
        while let Some(keys) = pending.pop() {
            let mut rows = self.rows(attempt, &keys).await?;
            match keys[..] {
                _ if rows.is_empty() => {}
                [key] => found.extend(rows.into_values().next().map(|row| (key.clone(), row))),
                _ => {
                    let (exact, mut rest): (Vec<&Row>, Vec<&Row>) =
                        keys.iter().partition(|key| rows.contains_key(**key));
                    found.extend(exact.iter().filter_map(|key| rows.remove_entry(*key)));
                    if exact.is_empty() {
                        pending.push(rest.split_off(rest.len() / 2));
                    }
                    pending.push(rest);
                }
            }
        }
        Ok(found)
    }

    pub async fn fetch(
        &self,
        attempt: &mut Attempt<'_>,
        keys: &[&Row],
        most_bytes: Option<usize>,
    ) -> Result<Fetched> {
        let Self { sql, columns, lock, condition } = *self;
        let shape = Shape::Select { columns: columns.to_vec(), lock };
        let mut fetched = Fetched::up_to(most_bytes);
        for portion in Portions::new(sql, &shape, keys.iter().copied().flatten().cloned().collect()) {
            let statement = match condition.filter(|condition| !condition.is_empty()) {
                None => Statement::read(sql.sql(&shape, portion.room), portion.parameters),
                Some(condition) => {
                    sql.select_by_key_where(columns, lock, portion.room, portion.parameters, condition)
                }
            };
            fetched = fetched.extend(attempt, statement, &sql.decoder, columns).await?;
            if fetched.is_cut {
                break;
            }
        }
        Ok(fetched)
    }
}

/// Runs a write over rows of parameters, given one after another. `each` gets every statement's
/// reply and its number of rows, and says whether to go on.
pub async fn write_each(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    shape: &Shape,
    values: Vec<Value>,
    each: impl FnMut(Reply, usize) -> Result<bool>,
) -> Result<()> {
    send_portions(attempt, sql, shape, Portions::to_write(sql, shape, values), each).await
}

async fn send_portions(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    shape: &Shape,
    mut portions: impl Iterator<Item = Portion>,
    mut each: impl FnMut(Reply, usize) -> Result<bool>,
) -> Result<()> {
    let mut next = portions.next();
    while let Some(portion) = next {
        if !portion.is_last && !sql.scratch {
            attempt.expect_transaction();
        }
        let rows = portion.rows;
        // The next one is built while the database works on this.
        let reply;
        (reply, next) = join(attempt.send(portion.into_write(sql, shape)), async { portions.next() }).await;
        if !each(reply.map_err(|error| name_constraint(error, &sql.table))?, rows)? {
            break;
        }
    }
    Ok(())
}

/// The statements of such a write.
pub fn statements<'a>(
    sql: &'a Statements,
    shape: &'a Shape,
    values: Vec<Value>,
) -> impl Iterator<Item = Statement> {
    Portions::to_write(sql, shape, values).map(|portion| portion.into_write(sql, shape))
}

/// Runs a write and gives the number of rows that it affected.
pub async fn write(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    shape: &Shape,
    values: Vec<Value>,
) -> Result<u64> {
    let mut affected = 0;
    let count = |reply: Reply, _| {
        affected += reply.affected();
        Ok(true)
    };
    write_each(attempt, sql, shape, values, count).await?;
    Ok(affected)
}

/// Inserts whole rows. False if the insertion left one of them alone; others may have been written.
pub async fn insert(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    insertion: Insertion,
    values: Vec<Value>,
) -> Result<bool> {
    insert_pieces(attempt, sql, insertion, std::iter::once(values)).await
}

/// The most keys that a [`Lookup`] has in one statement.
pub fn keys_at_once(sql: &Statements) -> usize {
    if sql.dialect.binds_arrays() { ARRAY_ROWS } else { LISTED_ROWS }
}

/// How many rows are worth giving to [`insert_pieces`] at a time.
pub fn rows_in_a_piece(sql: &Statements) -> usize {
    if sql.dialect.binds_arrays() { ARRAY_ROWS } else { INSERTED_ROWS }
}

/// As [`insert`], for rows whose values are made only when their turn comes.
pub async fn insert_pieces(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    insertion: Insertion,
    pieces: impl ExactSizeIterator<Item = Vec<Value>>,
) -> Result<bool> {
    if pieces.len() > 1 {
        attempt.expect_transaction();
    }
    let shape = &Shape::Insert { insertion, returning_key: false };
    let mut all = true;
    let check = |reply: Reply, rows| {
        // MySQL counts a replaced row twice.
        all &= reply.affected() >= rows as u64;
        Ok(all || insertion == Insertion::Fail)
    };
    let portions = pieces.flat_map(|values| Portions::to_write(sql, shape, values));
    send_portions(attempt, sql, shape, portions, check).await?;
    Ok(all)
}

/// Rows of a shape's parameters, a statement's worth at a time.
struct Portions<'a> {
    sql: &'a Statements,
    shape: &'a Shape,
    columns: Vec<&'a Column>,
    values: std::vec::IntoIter<Value>,
}

struct Portion {
    parameters: Vec<Sea>,
    rows: usize,
    /// The rows that its statement is built for.
    room: usize,
    is_last: bool,
}

impl<'a> Portions<'a> {
    fn new(sql: &'a Statements, shape: &'a Shape, values: Vec<Value>) -> Self {
        Self { sql, shape, columns: sql.parameters(shape), values: values.into_iter() }
    }

    /// An insert is given whole rows, of which the table may compute some columns.
    fn to_write(sql: &'a Statements, shape: &'a Shape, mut values: Vec<Value>) -> Self {
        if matches!(shape, Shape::Insert { .. }) && sql.inserted.len() < sql.all.len() {
            let mut positions = sql.all.iter().cycle();
            values.retain(|_| positions.next().is_some_and(|position| sql.inserted.contains(position)));
        }
        Self::new(sql, shape, values)
    }
}

impl Portion {
    fn into_write(self, sql: &Statements, shape: &Shape) -> Statement {
        let effect = match shape {
            _ if sql.scratch => Effect::None,
            Shape::Insert { insertion, .. } if *insertion != Insertion::Fail => Effect::DeclinableWrite,
            _ => Effect::Write,
        };
        let returns_rows = matches!(shape, Shape::Insert { returning_key: true, .. });
        Statement { effect, returns_rows, ..Statement::read(sql.sql(shape, self.room), self.parameters) }
    }
}

impl Iterator for Portions<'_> {
    type Item = Portion;

    fn next(&mut self) -> Option<Portion> {
        if self.values.as_slice().is_empty() {
            return None;
        }
        let width = self.columns.len();
        let (rows, room) = portion_size(self.sql, self.shape, self.values.as_slice(), width);
        let mut values: Vec<Value> = self.values.by_ref().take(rows * width).collect();
        values.resize(room * width, Value::Null);
        let parameters = self.sql.pack(self.shape, &self.columns, values);
        Some(Portion { parameters, rows, room, is_last: self.values.as_slice().is_empty() })
    }
}

/// How many of these rows the next statement takes, and how many it has room for.
///
/// Each number of rows is a statement to prepare and keep, so only some numbers are used. Keys
/// are padded with NULLs, which match nothing; inserts leave the rest to another statement.
pub fn portion_size(sql: &Statements, shape: &Shape, values: &[Value], width: usize) -> (usize, usize) {
    let arrays = sql.dialect.binds_arrays();
    // An update may repeat the key beside each value.
    let repeats = if matches!(shape, Shape::Update { .. }) { sql.table.key.len() } else { 0 };
    let listed = if matches!(shape, Shape::Insert { .. }) { INSERTED_ROWS } else { LISTED_ROWS };
    let most = if arrays { ARRAY_ROWS } else { listed.min(PARAMETERS / width / (repeats + 1)).max(1) };
    let size = |values: &[Value]| values.iter().map(Value::size).sum::<usize>();
    let most_bytes = STATEMENT_BYTES.min(sql.dialect.request_bytes() / 2);
    let mut bytes = 0;
    let fits = |row: &&[Value]| {
        bytes += size(row) + size(&row[..repeats]) * width;
        bytes <= most_bytes
    };
    let rows = if values.len() == width {
        1
    } else {
        values.chunks(width).take(most).take_while(fits).count().max(1)
    };
    let step = (rows.next_power_of_two() / 8).max(4);
    match shape {
        Shape::Insert { .. } => {
            let rows = inserted_together(sql, rows);
            (rows, rows)
        }
        _ if arrays || rows <= 4 => (rows, rows),
        _ => (rows, rows.next_multiple_of(step).min(most)),
    }
}

/// How many of so many rows one insert takes.
pub fn inserted_together(sql: &Statements, rows: usize) -> usize {
    match rows {
        _ if rows <= 16 || sql.dialect.binds_arrays() => rows,
        ..=LISTED_ROWS => rows - rows % 16,
        _ => 1 << rows.ilog2(),
    }
}

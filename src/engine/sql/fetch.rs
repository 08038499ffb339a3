//! Decoding rows as they arrive, and holding no more of them than is wanted.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sea_orm::QueryResult;

use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Dialect, Statement};
use crate::engine::connection::Attempt;
use crate::table::{Column, Definition, Kind};

/// The rows to hold at a time, where the caller has not said how many.
pub const BYTES_AT_ONCE: usize = 4 << 20;

/// Reads one table's columns from results.
pub struct Decoder {
    pub dialect: Arc<dyn Dialect>,
    columns: Vec<Column>,
}

/// The rows of one or more queries.
#[derive(Default)]
pub struct Fetched {
    /// They are whole rows, in which the columns that were not selected are NULL.
    pub rows: Vec<Row>,
    /// Why each of the others could not be decoded.
    pub undecodable: Vec<Error>,
    /// Whether rows were left out, because those before them had reached `most_bytes`.
    pub is_cut: bool,
    most_bytes: Option<usize>,
    /// Counted only where there is a limit.
    pub bytes: usize,
}

/// How large rows have lately been, which tells how many to ask for.
#[derive(Default)]
pub struct RowSize(AtomicUsize);

impl Decoder {
    pub fn new(table: &Definition, dialect: Arc<dyn Dialect>) -> Self {
        Self { dialect, columns: table.columns.clone() }
    }

    pub fn row(&self, result: &QueryResult, columns: &[usize]) -> Result<Row> {
        let mut row = vec![Value::Null; self.columns.len()];
        for (index, &position) in columns.iter().enumerate() {
            row[position] = self.value(result, index, position)?;
        }
        Ok(row)
    }

    /// The value at `index` in a result, which is from the column at `position`.
    pub fn value(&self, result: &QueryResult, index: usize, position: usize) -> Result<Value> {
        let column = &self.columns[position];
        self.dialect.decode(result, index, column.kind).ok_or_else(|| {
            let message =
                format!("the stored value is not {}; `Store::verify` may say why", column.kind.in_words());
            Error::new(ErrorKind::Schema, message).with_field(&column.name)
        })
    }
}

impl Fetched {
    /// None yet. The first is kept whatever its size.
    pub fn up_to(most_bytes: Option<usize>) -> Self {
        Self { most_bytes, ..Self::default() }
    }

    /// Adds the rows of a query for these columns.
    pub async fn extend(
        self,
        attempt: &mut Attempt<'_>,
        query: Statement,
        decoder: &Arc<Decoder>,
        columns: &[usize],
    ) -> Result<Self> {
        let decoder = decoder.clone();
        let columns = columns.to_vec();
        attempt.fold(query, self, move |fetched, result| fetched.add(|| decoder.row(&result, &columns))).await
    }

    fn add(&mut self, decode: impl FnOnce() -> Result<Row>) {
        if self.most_bytes.is_some_and(|most| self.bytes >= most) {
            self.is_cut = true;
            return;
        }
        match decode() {
            Ok(row) => {
                self.bytes += self.most_bytes.map_or(0, |_| bytes_of(&row));
                self.rows.push(row);
            }
            Err(error) => self.undecodable.push(error),
        }
    }

    /// Fails if a row could not be decoded.
    pub fn checked(mut self) -> Result<Self> {
        std::mem::take(&mut self.undecodable).into_iter().next().map_or(Ok(self), Err)
    }
}

impl RowSize {
    /// Until some of its rows have been seen, a table that could have large ones is taken to.
    pub fn of(table: &Definition) -> Self {
        const CAUTIOUS: usize = BYTES_AT_ONCE / 32;
        let width = |kind: Kind| kind.width().unwrap_or(CAUTIOUS);
        let widest: usize = table.columns.iter().map(|column| width(column.kind)).sum();
        Self(widest.min(CAUTIOUS).into())
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// At least one.
    pub fn rows_within(&self, bytes: usize) -> usize {
        (bytes / self.bytes().max(1)).max(1)
    }

    /// Learns from a read that had a limit.
    pub fn note(&self, fetched: &Fetched) {
        let Some(last) = fetched.rows.last().filter(|_| fetched.most_bytes.is_some()) else { return };
        let mean = fetched.bytes / fetched.rows.len();
        // What was cut off is more likely to be like the last row than like those before it.
        self.0.store(if fetched.is_cut { mean.max(bytes_of(last)) } else { mean }, Relaxed);
    }
}

/// About what it takes in memory.
pub fn bytes_of(row: &[Value]) -> usize {
    row.iter().map(|value| size_of::<Value>() + value.size()).sum()
}

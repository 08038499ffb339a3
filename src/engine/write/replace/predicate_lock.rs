//! Making replacements of the same matches take turns. Row locks cannot: at first there may be no rows to lock.
//!
//! Each value of a column has a slot. A call takes one value that its filter demands for itself, and shares those of
//! the rows that it gives. So it waits for another call only if one's rows could be the other's matches.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::contract::{Result, Value};
use crate::dialect::{OnLock, Slots, Statement, lock_timed_out};
use crate::engine::connection::Attempt;
use crate::engine::write::Write;
use crate::table::{Clause, Kind, Selection, Table, Test, notation};

/// The slot that every call shares, unless it has it to itself.
const WHOLE_TABLE: u32 = 0;
/// Values share so many slots, which bounds the locks that a long transaction holds.
const VALUE_SLOTS: u32 = 1_024;
/// A call that would need more takes the whole table.
const MOST_SLOTS: usize = 64;

#[must_use]
pub struct PredicateLock {
    release: Option<Statement>,
    was_single_use: bool,
}

impl PredicateLock {
    pub async fn take(
        attempt: &mut Attempt<'_>,
        table: &Table,
        slots: &Slots,
        lock_timeout: Duration,
    ) -> Result<Self> {
        let mut lock = Self { release: None, was_single_use: attempt.single_use };
        let may_wait = attempt.on_lock() == OnLock::Wait;
        // No server sees a deadlock between a named lock and a row's, so the wait ends before the row's does.
        let wait = if may_wait { lock_timeout / 2 } else { Duration::ZERO };
        let Some(sql) = attempt.dialect().predicate_lock(&table.definition.name, slots, wait) else {
            return Ok(lock);
        };
        // If the call is dropped, only the connection's end will free it.
        attempt.single_use |= sql.release.is_some();
        let rows = attempt.send(sql.take).await?.rows;
        if attempt.dialect().first_integer(&rows) == Some(1) {
            lock.release = sql.release;
            return Ok(lock);
        }
        attempt.single_use = lock.was_single_use;
        if may_wait { Ok(lock) } else { Err(lock_timed_out()) }
    }

    pub async fn release(self, attempt: &mut Attempt<'_>) {
        if let Some(release) = self.release
            && attempt.send_despite_failure(release).await.is_ok()
        {
            attempt.single_use = self.was_single_use;
        }
    }
}

pub fn slots(table: &Table, selection: &Selection, given: &[Write]) -> Slots {
    let whole_table = Slots { own: WHOLE_TABLE, exclusive: WHOLE_TABLE, all: vec![WHOLE_TABLE] };
    let Some((column, value)) = demanded_value(table, selection) else { return whole_table };
    let own = slot(table, column, value);
    let mut all = BTreeSet::from([WHOLE_TABLE, own]);
    for (column, field) in table.fields.iter().enumerate() {
        if field.filter && !matches!(field.kind, Kind::Json { .. }) {
            all.extend(given.iter().filter_map(|write| Some(slot(table, column, write.value(column)?))));
        }
    }
    match all.len() > MOST_SLOTS {
        true => Slots { own, ..whole_table },
        false => Slots { own, exclusive: own, all: all.into_iter().collect() },
    }
}

/// Of the values that every match has, the one that is likely to have the fewest rows.
fn demanded_value<'a>(table: &Table, selection: &'a Selection) -> Option<(usize, &'a Value)> {
    let demanded = selection.clauses.iter().filter_map(|clause| match clause {
        Clause::Column(column, Test::Eq(value)) if !value.is_null() => Some((*column, value)),
        _ => None,
    });
    demanded.max_by_key(|(column, _)| (table.key().contains(column) || table.fields[*column].refers, *column))
}

/// The same in every process.
fn slot(table: &Table, column: usize, value: &Value) -> u32 {
    let text = format!("{} {}", table.definition.columns[column].name, notation::write(value));
    1 + crc32fast::hash(text.as_bytes()) % VALUE_SLOTS
}

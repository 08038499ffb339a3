//! The limits on the size of a row and of its entries in indexes.

use super::{Index, IndexPart, Table};
use crate::contract::{Error, Result, Value, limits};

/// An update that sets at most this much cannot take a row past its limit, if the row's other
/// [large columns](Table::large_columns) hold no more than this either.
pub(crate) const SMALL_BYTES: usize = 2 << 20;

/// The rows that an update could take past a limit on their size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outgrows {
    None,
    Large,
    Any,
}

pub(super) fn large_columns(table: &Table) -> impl Iterator<Item = usize> {
    let share = SMALL_BYTES / table.fields.len();
    (0..table.fields.len()).filter(move |&n| table.fields[n].kind.width().is_none_or(|width| width > share))
}

pub(super) fn outgrows(table: &Table, set: &[(usize, Value)]) -> Outgrows {
    let grows = |(column, value): &&(usize, Value)| {
        matches!(value, Value::Text(_) | Value::Bytes(_) | Value::Json(_)) && table.state != Some(*column)
    };
    let growing = || set.iter().filter(grows);
    let definition = &table.definition;
    let may_overflow = |index: &Index| {
        let width = |part: &IndexPart| match part.prefix {
            true => IndexPart::PREFIX * 4,
            false => table.fields[part.column].kind.width().unwrap_or_default(),
        };
        growing().any(|(column, _)| index.columns().any(|indexed| indexed == *column))
            && definition.parts_with_key(index).iter().map(width).sum::<usize>() > limits::INDEX_BYTES
    };
    let bytes: usize = growing().map(|(_, value)| value.size()).sum();
    if bytes > SMALL_BYTES || definition.indexes.iter().any(may_overflow) {
        return Outgrows::Any;
    }
    let keeps_large = large_columns(table).any(|large| set.iter().all(|(column, _)| *column != large));
    if growing().next().is_some() && keeps_large { Outgrows::Large } else { Outgrows::None }
}

pub(super) fn check_growth(table: &Table, stored: &[Value], set: &[(usize, Value)]) -> Result<()> {
    if set.iter().all(|(column, value)| value.size() <= stored[*column].size()) {
        return Ok(());
    }
    let new = |(column, old)| (column, set.iter().find(|(n, _)| *n == column).map_or(old, |(_, new)| new));
    check_sizes(table, stored.iter().enumerate().map(new))
}

pub(super) fn check_sizes<'a>(
    table: &Table,
    values: impl Iterator<Item = (usize, &'a Value)> + Clone,
) -> Result<()> {
    let total: usize = values.clone().map(|(_, value)| value.size()).sum();
    check_bytes(total, "a row")?;
    if total <= limits::INDEX_BYTES {
        return Ok(());
    }
    let definition = &table.definition;
    let key = definition.key.iter().copied().map(IndexPart::whole).collect();
    let size = |part: &IndexPart| {
        let size = values.clone().find(|(position, _)| *position == part.column).map_or(0, |(_, v)| v.size());
        if part.prefix { size.min(IndexPart::PREFIX * 4) } else { size }
    };
    let mut indexes = definition.indexes.iter().map(|index| definition.parts_with_key(index)).chain([key]);
    match indexes.find(|parts| parts.iter().map(size).sum::<usize>() > limits::INDEX_BYTES) {
        None => Ok(()),
        Some(parts) => {
            let message = format!("with the key it may take {} bytes in an index", limits::INDEX_BYTES);
            Err(Error::invalid(message).with_field(table.fields[parts[0].column].name))
        }
    }
}

pub(super) fn check_bytes(bytes: usize, of: &str) -> Result<()> {
    if bytes <= limits::ROW_BYTES {
        return Ok(());
    }
    Err(Error::invalid(format!("{of} may hold at most {} MiB", limits::ROW_BYTES >> 20)))
}

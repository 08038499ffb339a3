//! A call's arguments, as the entity's own types.

use sixfold::table::Record;
use sixfold::table::category::{Filtered, Mvcc, Stateful};
use sixfold::{Action, Criteria, Error, ErrorKind, Filter, Op, Result, Row, Terms, Update, Value};

use crate::call::Move;

pub(crate) fn entity<T: Record>(row: &Row) -> Result<T> {
    T::from_row(row.clone())
}

pub(crate) fn entities<T: Record>(rows: &[Row]) -> Result<Vec<T>> {
    rows.iter().map(entity).collect()
}

pub(crate) fn id<T: Record>(key: &Row) -> Result<T::Id> {
    T::id_from_key(key.clone())
}

pub(crate) fn filter<T: Filtered>(criteria: &Criteria) -> T::Filter {
    Filter::from_criteria(criteria.clone())
}

pub(crate) fn moving<T: Stateful>(
    Move { from, to, update }: &Move,
) -> Result<(T::State, T::State, T::Update)> {
    Ok((state::<T>(from)?, state::<T>(to)?, Update::from_changes(update.clone())))
}

pub(crate) fn states<T: Stateful>(values: &[Value]) -> Result<Vec<T::State>> {
    values.iter().map(state::<T>).collect()
}

fn state<T: Stateful>(value: &Value) -> Result<T::State> {
    T::state_from_value(value.clone()).ok_or_else(|| Error::new(ErrorKind::Invalid, "there is no such state"))
}

pub(crate) fn operation<T: Mvcc>(action: &Action<Row, Row>, terms: &Terms) -> Result<Op<T>> {
    let action = match action {
        Action::Publish(row) => Action::Publish(entity(row)?),
        Action::Retract { id: key, reason } => Action::Retract { id: id::<T>(key)?, reason: reason.clone() },
    };
    Ok(Op::from_parts(action, terms.clone()))
}

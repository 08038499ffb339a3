//! Every call by which the subject can make one kind of write, for the rules that hold for them all.

use sixfold::table::Category::{AppendOnly, ReadOnly};
use sixfold::{Changes, Criteria, Row};

use super::stateful::step;
use crate::call::Call;
use crate::fixture::Fixture;

/// The calls that insert the row, or replace the one with its key.
pub(super) fn to_put(fixture: &Fixture, row: &Row) -> Vec<Call> {
    let mut calls = vec![fixture.adding(row.clone())];
    if fixture.blocks && !fixture.is(ReadOnly) {
        calls.push(Call::Commit(calls.clone()));
    }
    if fixture.blocks && fixture.is_keyed() {
        calls.push(Call::SaveMany(vec![row.clone()]));
    }
    calls
}

/// The calls that insert it. One of them first deletes all the other rows.
pub(super) fn to_insert(fixture: &Fixture, row: &Row) -> Vec<Call> {
    let mut calls = to_put(fixture, row);
    if fixture.blocks && fixture.is(AppendOnly) {
        calls.push(Call::AppendMany(vec![row.clone()]));
    }
    if fixture.blocks && fixture.is_keyed() {
        let create = Call::Create(row.clone());
        calls.extend([create.clone(), Call::Commit(vec![create]), Call::CreateIfAbsent(row.clone())]);
        if fixture.table.filtered {
            calls.push(Call::ReplaceWhere(Criteria::default(), vec![row.clone()]));
        }
    }
    calls
}

/// The calls that replace a stored row with this one.
pub(super) fn to_replace(fixture: &Fixture, row: &Row) -> Vec<Call> {
    if fixture.is(AppendOnly) || fixture.is(ReadOnly) {
        return Vec::new();
    }
    let mut calls = to_put(fixture, row);
    if fixture.blocks && fixture.is_keyed() {
        calls.push(Call::UpdateIfExists(row.clone()));
    }
    calls
}

/// The calls that update a row and leave it in its state. Some of them update every other row too.
pub(super) fn to_update(fixture: &Fixture, row: &Row, changes: &Changes) -> Vec<Call> {
    let (table, key) = (fixture.table, || fixture.table.key_of(row));
    let stay = table.state.map(|state| step(&row[state], &row[state], changes.clone()));
    let mut calls: Vec<Call> = stay.iter().map(|stay| Call::TransitionIf(key(), stay.clone())).collect();
    if !fixture.blocks || !fixture.is_keyed() {
        return calls;
    }
    calls.push(Call::Update(key(), changes.clone()));
    calls.extend(calls.clone().into_iter().map(|step| Call::Commit(vec![step])));
    calls.push(Call::UpdateReturning(key(), changes.clone()));
    calls.extend(table.filtered.then(|| Call::UpdateWhere(Criteria::default(), changes.clone())));
    if let Some(stay) = stay {
        calls.push(Call::Transition(key(), stay.clone()));
        calls.push(Call::TransitionIfAny(key(), vec![stay.from.clone()], stay.clone()));
        calls.extend(table.filtered.then(|| Call::TransitionWhere(Criteria::default(), stay)));
    }
    calls
}

/// The calls that delete a row. Some of them delete every other row too.
pub(super) fn to_delete(fixture: &Fixture, key: &Row) -> Vec<Call> {
    let mut calls = vec![Call::Delete(key.clone())];
    if fixture.blocks {
        calls.push(Call::Commit(calls.clone()));
    }
    if fixture.blocks && fixture.table.filtered {
        calls.push(Call::DeleteWhere(Criteria::default()));
        calls.push(Call::ReplaceWhere(Criteria::default(), Vec::new()));
    }
    calls
}

//! The fast path: writes whose rules one statement can carry, which spares the round trips of locking first.

#[cfg(all(test, feature = "sqlite"))]
mod tests;

use super::rules::{IfMissing, IfStored, Rule, Rules};
use super::target::Target;
use super::{Outcome, Write, generated};
use crate::contract::{Result, Row, Test, Value};
use crate::dialect::Insertion;
use crate::engine::connection::Attempt;
use crate::engine::entity::Entity;
use crate::engine::sql::rows::{self, Lookup};
use crate::engine::sql::{Lock, Predicate, Proviso, Scan, Shape, Window};
use crate::table::{Clause, Outgrows};

/// From this many rows on, it pays to ask whether they are all new.
const BULK: usize = 1_000;

/// A write's rules, as one row of one statement.
pub struct Direct<'w> {
    pub form: Form<'w>,
    /// If so, the statement may have no other rows, since it would not keep their order.
    pub depends_on_other_rows: bool,
}

#[derive(Clone, Copy)]
pub enum Form<'w> {
    Insert(&'w Row, Insertion),
    InsertWithNewKey(&'w Row),
    Update(GuardedUpdate<'w>),
    Delete,
}

#[derive(Clone, Copy)]
pub struct GuardedUpdate<'w> {
    pub set: &'w [(usize, Value)],
    /// A column, and the value that it must have.
    pub guard: Option<(usize, &'w Value)>,
    /// Whether it must pass over large rows, which it could take past their limit.
    pub is_for_small_rows: bool,
}

/// How the fast path went. Unless the writes were applied, nothing was written.
pub enum Tried {
    /// There is an outcome for each write.
    Applied(Vec<Outcome>),
    /// There was one write, and it was refused.
    Refused,
    NeedsPlanning,
}

impl<'w> Direct<'w> {
    /// `None` if SQL cannot say one of the rules, or this table would not do as it says.
    pub fn of(target: &Target, rules: &Rules<'w>) -> Option<Self> {
        let storage = &target.storage;
        let has_upserts = !storage.inexact_keys && !storage.lacks_upserts;
        let mut depends_on_other_rows = false;
        let mut form = match (rules.if_missing, rules.if_stored) {
            _ if storage.statements.is_some() => return None,
            (IfMissing::InsertWithNewKey(row), _) => Form::InsertWithNewKey(row),
            (IfMissing::Insert(row), IfStored::FailAsDuplicate) => Form::Insert(row, Insertion::Fail),
            (IfMissing::Insert(row), IfStored::Replace(_)) if has_upserts => {
                Form::Insert(row, Insertion::Replace { guard: None })
            }
            (IfMissing::Insert(row), IfStored::Refuse) if has_upserts => Form::Insert(row, Insertion::Skip),
            (IfMissing::Refuse, IfStored::Set(set @ [_, ..])) => {
                Form::Update(GuardedUpdate { set, guard: None, is_for_small_rows: false })
            }
            (IfMissing::Refuse, IfStored::Delete) => Form::Delete,
            _ => return None,
        };
        for &rule in &rules.list {
            match rule {
                Rule::InState(column, state) => form.as_update()?.guard = Some((column, state)),
                Rule::StaysWithinLimits(_, Outgrows::Large) => form.as_update()?.is_for_small_rows = true,
                Rule::KeepsState(column) => *form.replacement_guard()? = Some(column),
                // The databases do not agree on what an upsert does about another unique key.
                Rule::DependsOnOtherRows if matches!(form, Form::Update(_) | Form::Delete) => {
                    depends_on_other_rows = true
                }
                Rule::DependsOnOtherRows
                | Rule::HoldsLease(_)
                | Rule::HasVersion(..)
                | Rule::StaysWithinLimits(..)
                | Rule::RaisesVersion(_)
                | Rule::SkipsComputed
                | Rule::ReturnsRow
                | Rule::DetachesFromItself
                | Rule::Logged(..)
                | Rule::Recorded { .. }
                | Rule::MarksKey
                | Rule::EndsLease
                | Rule::TouchesLease
                | Rule::RenewsLease(_)
                | Rule::TakesLease(_)
                | Rule::ReadBack => return None,
            }
        }
        Some(Self { form, depends_on_other_rows })
    }
}

impl<'w> Form<'w> {
    fn as_update(&mut self) -> Option<&mut GuardedUpdate<'w>> {
        if let Self::Update(update) = self { Some(update) } else { None }
    }

    fn replacement_guard(&mut self) -> Option<&mut Option<usize>> {
        if let Self::Insert(_, Insertion::Replace { guard }) = self { Some(guard) } else { None }
    }

    fn row(self) -> Option<&'w Row> {
        if let Self::Insert(row, _) | Self::InsertWithNewKey(row) = self { Some(row) } else { None }
    }

    /// Writes that are often refused share none, since a count of rows would not tell which were.
    fn shares_statement_with(self, other: Self) -> bool {
        match (self, other) {
            (Self::Insert(_, one), Self::Insert(_, other)) => one == other && one != Insertion::Skip,
            (Self::InsertWithNewKey(_), Self::InsertWithNewKey(_)) => true,
            (Self::Update(one), Self::Update(other)) => {
                one.guard.is_some() == other.guard.is_some() && one.columns().eq(other.columns())
            }
            _ => false,
        }
    }
}

impl GuardedUpdate<'_> {
    fn columns(&self) -> impl Iterator<Item = usize> {
        self.set.iter().map(|(column, _)| *column)
    }

    /// The large columns that it leaves as they are.
    fn other_large_columns(&self, target: &Target) -> Vec<usize> {
        target.table.large_columns().filter(|&large| self.columns().all(|column| column != large)).collect()
    }
}

/// Makes writes to one table, all or none, if they can go as one statement.
pub async fn run(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    writes: &[&Write],
) -> Result<Tried> {
    let Some(mut forms) = forms_of(target, writes) else { return Ok(Tried::NeedsPlanning) };
    let Some(&(key, first)) = forms.first() else { return Ok(Tried::NeedsPlanning) };
    if !matches!(first, Form::InsertWithNewKey(_)) {
        // Key order keeps two writers from waiting on each other.
        forms.sort_unstable_by_key(|(key, _)| *key);
        if forms.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Ok(Tried::NeedsPlanning);
        }
    }
    let tried = match first {
        Form::InsertWithNewKey(_) => {
            let mut rows: Vec<Row> = forms.iter().filter_map(|(_, form)| form.row()).cloned().collect();
            generated::insert(attempt, entity, &target.storage, &entity.sql, &mut rows).await?;
            Tried::Applied(
                rows.into_iter().map(|row| Outcome { row: Some(row), ..Outcome::default() }).collect(),
            )
        }
        Form::Insert(_, insertion) => insert(attempt, entity, target, &forms, insertion).await?,
        Form::Update(first) => update(attempt, entity, target, &forms, first).await?,
        Form::Delete => match rows::write(attempt, &entity.sql, &Shape::Delete, key.clone()).await? {
            0 => Tried::Refused,
            _ => applied(1),
        },
    };
    if !matches!(tried, Tried::Applied(_)) {
        attempt.mark_clean();
    }
    Ok(tried)
}

/// Each write's key and form, if they all fit one statement.
fn forms_of<'w>(target: &Target, writes: &[&'w Write]) -> Option<Vec<(&'w Row, Form<'w>)>> {
    let mut forms: Vec<(&Row, Form<'_>)> = Vec::with_capacity(writes.len());
    for write in writes {
        let Direct { form, depends_on_other_rows } = Direct::of(target, &Rules::of(target, write))?;
        let fits_the_first = forms.first().is_none_or(|(_, first)| form.shares_statement_with(*first));
        if writes.len() > 1 && (depends_on_other_rows || !fits_the_first) {
            return None;
        }
        forms.push((&write.key, form));
    }
    Some(forms)
}

/// Without a row in the outcome, the caller's own stands.
fn applied(writes: usize) -> Tried {
    Tried::Applied((0..writes).map(|_| Outcome::default()).collect())
}

async fn update(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    forms: &[(&Row, Form<'_>)],
    first: GuardedUpdate<'_>,
) -> Result<Tried> {
    let mut values = Vec::with_capacity(forms.len() * (target.table.key().len() + 1 + first.set.len()));
    let mut is_for_small_rows = false;
    for (key, form) in forms {
        let Form::Update(update) = form else { return Ok(Tried::NeedsPlanning) };
        let guard = update.guard.map(|(_, value)| value);
        values.extend(key.iter().chain(guard).chain(update.set.iter().map(|(_, value)| value)).cloned());
        is_for_small_rows |= update.is_for_small_rows;
    }
    let shape = Shape::Update {
        columns: first.columns().collect(),
        guard: first.guard.map(|(column, _)| column),
        proviso: if is_for_small_rows {
            Proviso::Small(first.other_large_columns(target))
        } else {
            Proviso::None
        },
    };
    if let [(key, _)] = forms {
        return match rows::write(attempt, &entity.sql, &shape, values).await? {
            0 => {
                attempt.mark_clean();
                explain_miss(attempt, entity, key, first).await
            }
            _ => Ok(applied(1)),
        };
    }
    let checkpoint = attempt.checkpoint().await?;
    if rows::write(attempt, &entity.sql, &shape, values).await? == forms.len() as u64 {
        return attempt.keep(checkpoint).await.map(|()| applied(forms.len()));
    }
    attempt.undo(checkpoint).await.map(|()| Tried::NeedsPlanning)
}

/// For an update that counted no row.
async fn explain_miss(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    key: &Row,
    update: GuardedUpdate<'_>,
) -> Result<Tried> {
    let changes_guard = |&(column, from): &(usize, &Value)| {
        update.set.iter().any(|(other, to)| *other == column && to != from)
    };
    // Unless a hit would have changed the row, it may have been one that the database did not count.
    let Some((column, from)) = update.guard.filter(changes_guard) else { return Ok(Tried::NeedsPlanning) };
    if !update.is_for_small_rows {
        return Ok(Tried::Refused);
    }
    let columns = [entity.table.key(), &[column]].concat();
    let found = Lookup::new(&entity.sql, &columns, Lock::None).rows(attempt, &[key]).await?;
    Ok(if found.values().all(|row| row[column] != *from) { Tried::Refused } else { Tried::NeedsPlanning })
}

async fn insert(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    forms: &[(&Row, Form<'_>)],
    insertion: Insertion,
) -> Result<Tried> {
    let sql = &entity.sql;
    let values = || {
        let mut values = Vec::with_capacity(forms.len() * sql.all.len());
        forms.iter().filter_map(|(_, form)| form.row()).for_each(|row| values.extend_from_slice(row));
        values
    };
    if insertion == Insertion::Fail {
        // A plain insert counts too few rows only under a trigger, which must be new.
        if !rows::insert(attempt, sql, insertion, values()).await? {
            entity.forget_storage();
        }
        return Ok(applied(forms.len()));
    }
    if forms.len() == 1 {
        return Ok(match rows::insert(attempt, sql, insertion, values()).await? {
            true => applied(1),
            false if insertion == Insertion::Skip => Tried::Refused,
            false => Tried::NeedsPlanning,
        });
    }
    if forms.len() >= BULK && none_stored_among(attempt, entity, forms).await? {
        // A plain insert is much the quicker, and fails only if another writer gets in first.
        let checkpoint = attempt.checkpoint().await?;
        match rows::insert(attempt, sql, Insertion::Fail, values()).await {
            Ok(_) => return attempt.keep(checkpoint).await.map(|()| applied(forms.len())),
            Err(error) if entity.lost_a_race(&target.storage, &error) => attempt.undo(checkpoint).await?,
            Err(error) => return Err(error),
        }
    }
    let checkpoint = attempt.checkpoint().await?;
    match rows::insert(attempt, sql, insertion, values()).await? {
        true => attempt.keep(checkpoint).await.map(|()| applied(forms.len())),
        false => attempt.undo(checkpoint).await.map(|()| Tried::NeedsPlanning),
    }
}

/// Whether no stored key lies between the first and the last of these.
async fn none_stored_among(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    sorted: &[(&Row, Form<'_>)],
) -> Result<bool> {
    let [(first, _), .., (last, _)] = sorted else { return Ok(false) };
    let Entity { table, sql, .. } = entity;
    let range = [Clause::Column(table.key()[0], Test::Between(first[0].clone(), last[0].clone()))];
    let predicate = Predicate::of(attempt, sql, [&range]).await?;
    let found =
        Scan::new(sql, table.key(), predicate, &table.key_order()).rows(attempt, Window::first(1)).await?;
    Ok(found.is_empty())
}

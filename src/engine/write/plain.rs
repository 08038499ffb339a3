//! Writes on the fast path whose statement tells only how many rows it changed.

use super::direct::{Direct, Form, GuardedUpdate};
use super::rules::Rules;
use super::target::Target;
use super::{Outcome, Write, generated};
use crate::contract::{Result, Row, Value};
use crate::dialect::{Insertion, OnLock};
use crate::engine::connection::Attempt;
use crate::engine::entity::Entity;
use crate::engine::sql::{Predicate, Proviso, Scan, Shape, Statements, Window, rows};
use crate::table::{Clause, Test};

/// From this many rows on, it pays to ask whether they are all new.
const BULK: usize = 1_000;

/// How it went. Unless the writes were applied, nothing was written.
pub enum Tried {
    /// There is an outcome for each write.
    Applied(Vec<Outcome>),
    /// There was one write, and it was refused.
    Refused,
    NeedsPlanning,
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
    // These statements cannot be told not to wait, so their transaction must be.
    if attempt.on_lock() != OnLock::Wait {
        attempt.expect_transaction();
    }
    let tried = match first {
        Form::InsertWithNewKey(_) => {
            let mut rows: Vec<Row> = writes.iter().filter_map(|write| write.row()).cloned().collect();
            generated::insert(attempt, entity, &target.storage, &entity.sql, &mut rows).await?;
            Tried::Applied(
                rows.into_iter().map(|row| Outcome { row: Some(row), ..Outcome::default() }).collect(),
            )
        }
        Form::Insert(_, insertion) => insert(attempt, entity, target, &forms, insertion).await?,
        Form::Update(only) => update(attempt, entity, key, only).await?,
        Form::Delete => match rows::write(attempt, &entity.sql, &Shape::Delete, key.clone()).await? {
            0 => Tried::Refused,
            _ => applied(1),
        },
        Form::Operation(_) => Tried::NeedsPlanning,
    };
    if !matches!(tried, Tried::Applied(_)) {
        attempt.mark_clean();
    }
    Ok(tried)
}

/// Each write's key and form, if they all fit one statement. Writes that are often refused share none, since a
/// count of rows would not tell which were.
fn forms_of<'w>(target: &Target, writes: &[&'w Write]) -> Option<Vec<(&'w Row, Form<'w>)>> {
    let direct = |write| Direct::of(target, &Rules::of(target, write)).filter(Direct::is_plain);
    let (first, others) = writes.split_first()?;
    let (key, first) = (&first.key, direct(first)?);
    let is_often_refused = matches!(first.form, Form::Update(_) | Form::Insert(_, Insertion::Skip));
    let mut forms = Vec::with_capacity(writes.len());
    forms.push((key, first.form));
    for write in others {
        let other = direct(write).filter(|other| !is_often_refused && other.shares_statement_with(&first))?;
        forms.push((&write.key, other.form));
    }
    Some(forms)
}

/// Without a row in the outcome, the caller's own stands.
fn applied(writes: usize) -> Tried {
    Tried::Applied((0..writes).map(|_| Outcome::default()).collect())
}

fn values_of(forms: &[(&Row, Form<'_>)], width: usize) -> Vec<Value> {
    let mut values = Vec::with_capacity(forms.len() * width);
    forms.iter().for_each(|(key, form)| form.add_values(key, &mut values));
    values
}

async fn update(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    key: &Row,
    update: GuardedUpdate<'_>,
) -> Result<Tried> {
    let guard = update.guard.map(|(column, _)| column);
    let shape = Shape::Update { columns: update.columns().collect(), guard, proviso: Proviso::None };
    let values = values_of(&[(key, Form::Update(update))], key.len() + 1 + update.set.len());
    Ok(match rows::write(attempt, &entity.sql, &shape, values).await? {
        0 if is_refused_if_uncounted(entity, update) => Tried::Refused,
        0 => Tried::NeedsPlanning,
        _ => applied(1),
    })
}

/// Unless a hit would have changed the row, it may have been one that the database did not count.
pub fn is_refused_if_uncounted(entity: &Entity, update: GuardedUpdate<'_>) -> bool {
    entity.dialect().counts_unchanged_rows() || update.changes_guard()
}

async fn insert(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    forms: &[(&Row, Form<'_>)],
    insertion: Insertion,
) -> Result<Tried> {
    let sql = &entity.sql;
    if insertion == Insertion::Fail {
        // A plain insert counts too few rows only under a trigger, which must be new.
        if !insert_rows(attempt, sql, insertion, forms).await? {
            entity.forget_storage();
        }
        return Ok(applied(forms.len()));
    }
    if forms.len() == 1 {
        return Ok(match insert_rows(attempt, sql, insertion, forms).await? {
            true => applied(1),
            false if insertion == Insertion::Skip => Tried::Refused,
            false => Tried::NeedsPlanning,
        });
    }
    if forms.len() >= BULK && none_stored_among(attempt, entity, forms).await? {
        // A plain insert is much the quicker, and fails only if another writer gets in first.
        let checkpoint = attempt.checkpoint().await?;
        match insert_rows(attempt, sql, Insertion::Fail, forms).await {
            Ok(_) => return attempt.keep(checkpoint).await.map(|()| applied(forms.len())),
            Err(error) if entity.lost_a_race(&target.storage, &error) => attempt.undo(checkpoint).await?,
            Err(error) => return Err(error),
        }
    }
    let checkpoint = attempt.checkpoint().await?;
    match insert_rows(attempt, sql, insertion, forms).await? {
        true => attempt.keep(checkpoint).await.map(|()| applied(forms.len())),
        false => attempt.undo(checkpoint).await.map(|()| Tried::NeedsPlanning),
    }
}

/// False if the insertion left one of the rows alone.
fn insert_rows(
    attempt: &mut Attempt<'_>,
    sql: &Statements,
    insertion: Insertion,
    forms: &[(&Row, Form<'_>)],
) -> impl Future<Output = Result<bool>> + Send {
    let size = rows::rows_in_a_piece(sql);
    let piece = move |start: usize| values_of(&forms[start..forms.len().min(start + size)], sql.all.len());
    rows::insert_pieces(attempt, sql, insertion, (0..forms.len()).step_by(size).map(piece))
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

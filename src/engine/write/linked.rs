//! Sets on the fast path: one update and some inserts each, in one request whose inserts follow the updates that win.

use std::borrow::Cow;
use std::collections::HashSet;

use chrono::{DateTime, Utc};

use super::direct::{Direct, Form};
use super::rules::Rules;
use super::target::{Reach, Target, place_of};
use super::{Answer, Outcome, Targets, Verdict, Write};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Combined, Effect, Fate, Insertion, Link, OnLock, Statement};
use crate::engine::connection::Attempt;
use crate::engine::entity::Entity;
use crate::engine::sql::Shape;

/// The writes in one place of every set.
struct Column<'a> {
    place: usize,
    entity: &'a Entity,
    target: &'a Target,
    /// One for each set.
    directs: Vec<Direct<'a>>,
    combined: Combined,
}

/// Gives a verdict for each set. `None`, with nothing written, if they must be planned.
pub async fn run(
    attempt: &mut Attempt<'_>,
    targets: &Targets<'_>,
    sets: &[Cow<'_, [Write]>],
    on_lock: OnLock,
    now: DateTime<Utc>,
) -> Result<Option<Vec<Verdict>>> {
    let dialect = attempt.dialect().clone();
    // The application's session may be in a mode with another syntax for blocks.
    let cannot_be_sent = dialect.joins_statements() && attempt.is_guest();
    if sets.len() > dialect.most_linked() || on_lock == OnLock::Skip || cannot_be_sent {
        return Ok(None);
    }
    let Some(columns) = columns(targets, sets, on_lock) else { return Ok(None) };
    let update = &columns[0];
    let links: Vec<Link> = columns
        .iter()
        .map(|column| Link { table: column.entity.table, combined: column.combined.clone() })
        .collect();
    let Some(sql) = update.entity.linked(&links, sets.len()) else { return Ok(None) };

    // Key order keeps two writers from waiting on each other.
    let mut order: Vec<usize> = (0..sets.len()).collect();
    order.sort_unstable_by_key(|&n| &sets[n][update.place].key);
    let mut values = Vec::new();
    for &n in &order {
        columns.iter().for_each(|it| it.directs[n].form.add_values(&sets[n][it.place].key, &mut values));
    }
    let parameters = dialect.pack_linked(&links, values, Value::Instant(now));
    let reply =
        attempt.send_linked(Statement { effect: Effect::Write, ..Statement::read(sql, parameters) }).await?;
    let keys: Vec<&Row> = order.iter().map(|&n| &sets[n][update.place].key).collect();
    let unread = || Error::new(ErrorKind::OutcomeUnknown, "the database did not say which rows it wrote");
    let fates = dialect.linked_fates(&links[0], &keys, &reply).ok_or_else(unread)?;

    let mut verdicts: Vec<Verdict> = sets.iter().map(|_| Verdict::Deferred).collect();
    for (n, fate) in order.into_iter().zip(fates) {
        verdicts[n] = match fate {
            Fate::Made => {
                Verdict::Decided(Ok(Answer::Applied(columns.iter().map(|_| Outcome::default()).collect())))
            }
            Fate::Refused if update.place == 0 => Verdict::Decided(Ok(Answer::REFUSED)),
            // An earlier insert might have failed.
            Fate::Refused => Verdict::Stepwise,
            Fate::Undecided | Fate::Stamped(_) | Fate::Operation { .. } => Verdict::Deferred,
        };
    }
    if verdicts.iter().any(Verdict::is_applied) {
        let feeds = columns.iter().filter_map(|column| column.entity.feed.as_ref());
        feeds.for_each(|feed| attempt.after_commit(feed.topic.clone()));
    } else {
        attempt.mark_clean();
    }
    Ok(Some(verdicts))
}

/// The update first, and then the inserts. `None` unless the sets are alike, and nothing could tell that the statement
/// makes their writes in another order.
fn columns<'a>(
    targets: &'a Targets<'_>,
    sets: &'a [Cow<'_, [Write]>],
    on_lock: OnLock,
) -> Option<Vec<Column<'a>>> {
    let length = targets.list.len();
    if sets.iter().any(|set| set.len() != length) {
        return None;
    }
    let mut columns =
        (0..length).map(|place| column(targets, sets, place, on_lock)).collect::<Option<Vec<_>>>()?;
    let update = columns.remove(columns.iter().position(|it| matches!(it.directs[0].form, Form::Update(_)))?);
    let Form::Update(first) = update.directs[0].form else { return None };
    let stays_in_its_row = update.target.reach(&Shape::update(first.columns().collect())) == Reach::OwnRow;
    let mut keys = HashSet::with_capacity(sets.len());
    let has_each_key_once = sets.iter().all(|set| keys.insert(&set[update.place].key));

    let is_insert = |column: &Column<'_>| matches!(column.directs[0].form, Form::Insert(_, Insertion::Fail));
    // Foreign keys are checked at the end of the statement.
    let is_before_its_parent = |(n, child): (usize, &Column<'_>)| {
        let is_parent =
            |other: &Column<'_>| child.target.constraints.refers_to(&other.target.table.definition);
        columns[n..].iter().any(is_parent)
    };
    let are_inserts_in_order =
        columns.iter().all(is_insert) && !columns.iter().enumerate().any(is_before_its_parent);
    (stays_in_its_row && has_each_key_once && are_inserts_in_order)
        .then(|| [update].into_iter().chain(columns).collect())
}

fn column<'a>(
    targets: &'a Targets<'_>,
    sets: &'a [Cow<'_, [Write]>],
    place: usize,
    on_lock: OnLock,
) -> Option<Column<'a>> {
    let number = place_of(&targets.list, &sets.first()?[place]).ok()?;
    let (entity, target) = (targets.entities[number], &targets.list[number]);
    let direct = |set: &'a Cow<'_, [Write]>| {
        let write = Some(&set[place]).filter(|write| target.is_of(write))?;
        Direct::of(target, &Rules::of(target, write))
    };
    let directs = sets.iter().map(direct).collect::<Option<Vec<_>>>()?;
    if !directs[1..].iter().all(|other| other.shares_statement_with(&directs[0])) {
        return None;
    }
    let widest = directs.iter().find(|direct| direct.extras.is_for_small_rows).unwrap_or(&directs[0]);
    Some(Column { place, entity, target, combined: widest.combined(target, on_lock)?, directs })
}

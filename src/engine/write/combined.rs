//! Writes on the fast path whose statement says what became of each, so that one which is refused costs the
//! others nothing.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use chrono::{DateTime, Utc};

use super::direct::{Direct, Form};
use super::draft::advance;
use super::intent::Head;
use super::plain::is_refused_if_uncounted;
use super::rules::Rules;
use super::target::Target;
use super::{Answer, Outcome, Verdict, Write};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{
    Action, Combined, Effect, Fate, Insertion, Managed, OnLock, Statement, name_constraint,
};
use crate::engine::connection::Attempt;
use crate::engine::entity::Entity;
use crate::engine::sql::{Shape, rows};

/// What it takes to make writes like some one.
#[derive(Clone, Copy, PartialEq)]
pub enum Cost {
    /// One round trip, for up to `most` of them.
    Shared { most: usize },
    /// One round trip for a write that goes alone, and a transaction for several.
    LeastAlone,
    /// A transaction in any case.
    Planned,
}

/// A write's part in the statement.
#[derive(Clone, Copy)]
enum Role {
    /// It is one of its rows.
    Row,
    /// It needs the state that this earlier write takes their row out of. So once that is decided, it has lost.
    Behind(usize),
    /// It must wait for the next statement.
    Later,
}

/// A batch may leave so large a share of its writes to the next, rather than be planned.
const MOST_LEFT_OVER: usize = 4;

/// As far as is known without asking the database. `ready` writes could go with it, itself included.
pub fn cost(entity: &Entity, write: &Write, ready: usize) -> Cost {
    let Some(storage) = entity.known_storage() else { return Cost::Planned };
    let dialect = entity.dialect();
    let target = Target::of(entity, storage);
    let Some(direct) = Direct::of(&target, &Rules::of(&target, write)) else { return Cost::Planned };
    let combined =
        |on_lock, rows| direct.combined(&target, on_lock).filter(|it| entity.combined(it, rows).is_some());
    let may_share =
        dialect.limits_own_wait() && !direct.depends_on_other_rows && !target.storage.inexact_keys;
    match combined(OnLock::Fail, 2).filter(|_| may_share) {
        Some(Combined { action: Action::Insert(_), .. }) => {
            Cost::Shared { most: rows::inserted_together(&entity.sql, ready) }
        }
        Some(Combined { action, .. }) => Cost::Shared { most: dialect.most_combined(&action) },
        None if direct.is_plain() || combined(OnLock::Wait, 1).is_some() => Cost::LeastAlone,
        None => Cost::Planned,
    }
}

/// Gives a verdict for each write, as a set of its own. `None`, with nothing written, if they must go another way.
pub async fn run(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    target: &Target,
    writes: &[&Write],
    on_lock: OnLock,
    now: DateTime<Utc>,
) -> Result<Option<Vec<Verdict>>> {
    let directs: Vec<Option<Direct<'_>>> =
        writes.iter().map(|write| Direct::of(target, &Rules::of(target, write))).collect();
    let Some(mut roles) = roles(target, writes, &directs) else { return Ok(None) };
    let mut members: Vec<(usize, &Direct<'_>)> = (0..writes.len())
        .filter(|&n| matches!(roles[n], Role::Row))
        .filter_map(|n| Some((n, directs[n].as_ref()?)))
        .collect();
    let widest = members.iter().find(|(_, direct)| direct.extras.is_for_small_rows).or(members.first());
    let Some(combined) = widest.and_then(|(_, direct)| direct.combined(target, on_lock)) else {
        return Ok(None);
    };
    if combined.is_plain() || entity.combined(&combined, members.len().min(2)).is_none() {
        return Ok(None);
    }

    let (count, room, values) = parameters(entity, &combined, writes, &mut members);
    // Where the statement needs a transaction anyway, planning makes them all in that one.
    if count < members.len() && !entity.dialect().limits_own_wait() {
        return Ok(None);
    }
    members.drain(count..).for_each(|(n, _)| roles[n] = Role::Later);
    let keys: Vec<&Row> = members.iter().map(|(n, _)| &writes[*n].key).collect();
    let Some(fates) = send(attempt, entity, &combined, &keys, room, values, now).await? else {
        return Ok(None);
    };

    let mut verdicts: Vec<Verdict> = writes.iter().map(|_| Verdict::Deferred).collect();
    for ((n, direct), fate) in members.into_iter().zip(fates) {
        verdicts[n] = verdict(entity, direct, fate, now);
    }
    for (n, role) in roles.into_iter().enumerate() {
        if matches!(role, Role::Behind(first) if matches!(verdicts[first], Verdict::Decided(Ok(_)))) {
            verdicts[n] = Verdict::Decided(Ok(Answer::REFUSED));
        }
    }
    match entity.feed.as_ref().filter(|_| combined.is_recorded) {
        _ if !verdicts.iter().any(Verdict::is_applied) => attempt.mark_clean(),
        Some(feed) => attempt.after_commit(feed.topic.clone()),
        None => {}
    }
    Ok(Some(verdicts))
}

/// `None` if the writes are better planned.
fn roles(target: &Target, writes: &[&Write], directs: &[Option<Direct<'_>>]) -> Option<Vec<Role>> {
    let leader = directs.first()?.as_ref()?;
    if writes.len() == 1 {
        return Some(vec![Role::Row]);
    }
    if target.storage.inexact_keys {
        return None;
    }
    // For each key, its write in the statement, for as long as all the later ones lose to that.
    let mut firsts = HashMap::<&Row, Option<usize>>::with_capacity(writes.len());
    let mut roles = Vec::with_capacity(writes.len());
    for (n, (write, direct)) in writes.iter().zip(directs).enumerate() {
        roles.push(match firsts.entry(&write.key) {
            Entry::Vacant(first) => {
                direct.as_ref().filter(|direct| n == 0 || direct.shares_statement_with(leader))?;
                first.insert(Some(n));
                Role::Row
            }
            Entry::Occupied(mut first) => {
                let winner = first.get().filter(|&first| loses_to(direct.as_ref(), directs[first].as_ref()));
                first.insert(winner);
                winner.map_or(Role::Later, Role::Behind)
            }
        });
    }
    let left_over = roles.iter().filter(|role| matches!(role, Role::Later)).count();
    (left_over * MOST_LEFT_OVER <= roles.len()).then_some(roles)
}

fn loses_to(later: Option<&Direct<'_>>, first: Option<&Direct<'_>>) -> bool {
    match later.zip(first).map(|(later, first)| (later.form, first.form)) {
        Some((Form::Update(later), Form::Update(first))) => {
            first.changes_guard() && later.guard == first.guard && later.tenant == first.tenant
        }
        _ => false,
    }
}

/// How many of the members the statement takes, how many it has room for, and their values. Those that it takes are
/// put in key order, which keeps two writers from waiting on each other.
fn parameters(
    entity: &Entity,
    combined: &Combined,
    writes: &[&Write],
    members: &mut [(usize, &Direct<'_>)],
) -> (usize, usize, Vec<Value>) {
    let offered = members.len().min(entity.dialect().most_combined(&combined.action));
    let mut values = Vec::new();
    members[..offered].iter().for_each(|(n, direct)| direct.form.add_values(&writes[*n].key, &mut values));
    let width = values.len() / offered;
    let shape = match combined.action {
        Action::Update { .. } => Shape::update(Vec::new()),
        _ => Shape::Insert { insertion: Insertion::Fail, returning_key: false },
    };
    let (count, room) = rows::portion_size(&entity.sql, &shape, &values, width);

    let mut order: Vec<usize> = (0..count).collect();
    order.sort_unstable_by_key(|&place| &writes[members[place].0].key);
    let mut sorted = Vec::with_capacity(room * width);
    order
        .iter()
        .for_each(|place| sorted.extend(values[place * width..][..width].iter_mut().map(std::mem::take)));
    sorted.resize(room * width, Value::Null);
    members[..count].sort_unstable_by_key(|(n, _)| &writes[*n].key);
    (count, room, sorted)
}

/// `None` if the statement was declined as a whole.
async fn send(
    attempt: &mut Attempt<'_>,
    entity: &Entity,
    combined: &Combined,
    keys: &[&Row],
    room: usize,
    values: Vec<Value>,
    now: DateTime<Utc>,
) -> Result<Option<Vec<Fate>>> {
    let Some(sql) = entity.combined(combined, room) else { return Ok(None) };
    let dialect = entity.dialect();
    let effect = match combined.action {
        Action::Insert(Insertion::Fail) => Effect::Write,
        _ => Effect::DeclinableWrite,
    };
    let parameters = dialect.pack_combined(entity.table, combined, values, Value::Instant(now));
    let statement = Statement {
        effect,
        returns_rows: dialect.answers_with_rows(&combined.action),
        ..Statement::read(sql, parameters)
    };
    let reply =
        attempt.send_combined(statement).await.map_err(|error| name_constraint(error, &entity.sql.table))?;
    if reply.is_declined {
        let is_taken = combined.action == Action::Insert(Insertion::Skip) && keys.len() == 1;
        return Ok(is_taken.then(|| vec![Fate::Refused]));
    }
    let unread = || Error::new(ErrorKind::Backend, "the database did not say which rows it wrote");
    let fates = match &combined.action.returned_stamps()[..] {
        [] => dialect.fates(entity.table, combined, keys, &reply),
        stamps => Fate::of_stamped(dialect, entity.table, stamps, keys, &reply),
    };
    fates.ok_or_else(unread).map(Some)
}

/// An undecided write is treated as a locked one: it leaves its batch, and is planned under its row's lock.
fn verdict(entity: &Entity, direct: &Direct<'_>, fate: Fate, now: DateTime<Utc>) -> Verdict {
    let applied = |head| Verdict::Decided(Ok(Answer::Applied(vec![Outcome { head, ..Outcome::default() }])));
    match (fate, direct.form) {
        (Fate::Made, _) => applied(None),
        (Fate::Stamped(stamps), Form::Insert(row, Insertion::Replace { managed, .. })) => {
            let outcome =
                stamped(row, managed, stamps).map(|row| Outcome { row: Some(row), ..Outcome::default() });
            Verdict::Decided(outcome.map(|outcome| Answer::Applied(vec![outcome])))
        }
        (Fate::Refused, Form::Update(update)) if !is_refused_if_uncounted(entity, update) => {
            Verdict::Locked { write: 0 }
        }
        (Fate::Refused, _) => Verdict::Decided(Ok(Answer::REFUSED)),
        (Fate::Operation { before: [version, at], is_made }, Form::Operation(operation)) => {
            let before = version.as_int().zip(at.as_instant()).map(|(version, at)| Head { version, at });
            match advance(before, operation.terms, now) {
                Ok(head) if is_made => applied(Some(head)),
                Ok(_) => Verdict::Locked { write: 0 },
                Err(error) => Verdict::Decided(Err(error)),
            }
        }
        (Fate::Undecided, Form::Insert(_, Insertion::Fail)) => {
            // A plain insert returns too few rows only under a trigger, which must be new.
            entity.forget_storage();
            applied(None)
        }
        (Fate::Undecided | Fate::Stamped(_) | Fate::Operation { .. }, _) => Verdict::Locked { write: 0 },
    }
}

/// The row that a replacement left.
fn stamped(given: &Row, managed: Managed, stamps: Vec<Option<Value>>) -> Result<Row> {
    let message =
        "the row has a stamp that is not a time, and may have been saved; `Store::verify` may say why";
    let mut row = given.clone();
    for (column, stamp) in managed.stamps().zip(stamps) {
        row[column] = stamp.ok_or_else(|| Error::new(ErrorKind::OutcomeUnknown, message))?;
    }
    Ok(row)
}

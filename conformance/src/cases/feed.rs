use std::collections::BTreeMap;

use chrono::Utc;
use futures_util::future::join;
use sixfold::table::Category::{AppendOnly, Mvcc, Singleton};
use sixfold::{Change, ChangeKind, Changes, Criteria, ErrorKind, Page, Position, Row};

use super::RACERS;
use super::stateful::{in_state, legal, moves, step, update};
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, same, unexpected};
use crate::samples::moment;

cases! {
    every_write_is_in_the_feed: "Each change, by any method, is in the feed once, with its kind and value." if fed;
    a_transition_is_fed_with_its_states: "A transition's change has the states before and after." if |f| many(f) && moves(f);
    racing_writes_are_fed_in_order (races): "Under racing writers and readers, positions have no gap and each key's changes are in order."
        if many;
    a_follower_gets_old_changes_and_then_new: "follow gives the changes after a position, and waits for more." if many;
    history_has_one_keys_changes (races): "history gives one key's changes, oldest first, in pages." if |f| many(f) && f.is_keyed();
    a_trimmed_position_is_an_error: "Reading from before a trim is Trimmed; from the trim or after it, nothing is missing." if many;
    a_position_out_of_reach_is_invalid: "A position beyond the feed's end, or a bad limit, is Invalid." if fed;
}

fn fed(fixture: &Fixture) -> bool {
    fixture.blocks && fixture.table.feed && (fixture.holds(2 * RACERS) || fixture.is(Singleton))
}

fn many(fixture: &Fixture) -> bool {
    fed(fixture) && !fixture.is(Singleton)
}

pub(super) fn at(number: u64) -> Position {
    number.try_into().unwrap_or_default()
}

fn trim(run: &Run, through: Position) -> Call {
    run.across().wrap(Call::TrimFeed(through))
}

pub(super) async fn changes(run: &Run, call: Call) -> Check<Vec<Change<Row>>> {
    match run.ask(call).await? {
        Answer::Changes(changes) => Ok(changes.into_vec()),
        other => Err(unexpected("changes", &other)),
    }
}

/// The rows as the feed tells of them.
#[derive(Default)]
struct Mirror {
    rows: BTreeMap<Row, Row>,
    position: u64,
}

impl Mirror {
    /// Reads to the end in small pages, and checks that each change follows from the last.
    async fn catch_up(&mut self, run: &Run) -> Check<Vec<Change<Row>>> {
        let mut all = Vec::new();
        loop {
            let page = changes(run, Call::Changes(at(self.position), 7)).await?;
            for change in &page {
                self.position += 1;
                same(at(self.position), change.position)?;
                let key = run.table.key_of(&change.value);
                let before = match change.kind {
                    ChangeKind::Deleted => self.rows.remove(&key),
                    _ => self.rows.insert(key, change.value.clone()),
                };
                let state = |row: &Row| run.table.state.map(|state| row[state].clone());
                let states = before.as_ref().and_then(state).zip(state(&change.value));
                let follows = match change.kind {
                    ChangeKind::Created => before.is_none() && change.states.is_none(),
                    ChangeKind::Deleted => before.as_ref() == Some(&change.value) && change.states.is_none(),
                    ChangeKind::Transitioned => states.is_some() && change.states == states,
                    _ => {
                        before.is_some()
                            && states.is_none_or(|(from, to)| from == to)
                            && change.states.is_none()
                    }
                };
                ensure(follows, format!("a change that follows from {before:?}"), change)?;
            }
            let last = page.len() < 7;
            all.extend(page);
            if last {
                return Ok(all);
            }
        }
    }

    /// Makes a call, which may fail, and checks that it fed so many changes of one kind.
    async fn after(&mut self, run: &Run, call: Call, count: usize, kind: ChangeKind) -> Check {
        let _ = run.call(call).await;
        let kinds: Vec<_> = self.catch_up(run).await?.iter().map(|change| change.kind).collect();
        same(vec![kind; count], kinds)?;
        run.expect_all(self.rows.values().cloned().collect()).await
    }
}

async fn every_write_is_in_the_feed(run: &Run) -> Check {
    use ChangeKind::{Created, Deleted, Updated};
    let (mut mirror, first, everything) = (Mirror::default(), run.row(1), Criteria::default);
    let again = |times: usize| run.rival(&(0..times).fold(first.clone(), |row, _| run.written(&row)), 9);
    let mut script = vec![(run.adding(first.clone()), 1, Created)];
    if run.is(Singleton) {
        script.extend([
            (Call::Upsert(again(1)), 1, Updated),
            (Call::Clear, 1, Deleted),
            (Call::Clear, 0, Deleted),
        ]);
    } else if run.is(Mvcc) {
        let retract = || Call::Retract(run.key(1), "why".into());
        script.extend([(run.adding(again(1)), 1, Updated), (retract(), 1, Deleted), (retract(), 0, Deleted)]);
        script.push((run.adding(first.clone()), 1, Created));
    } else if run.is(AppendOnly) {
        script.extend([
            (Call::AppendMany(vec![run.row(2), first.clone()]), 0, Created),
            (Call::AppendMany((2..=RACERS).map(|n| run.row(n)).collect()), RACERS as usize - 1, Created),
            (Call::PurgeWhere(everything()), RACERS as usize, Deleted),
            (Call::Append(first.clone()), 1, Created),
            (Call::PurgeBefore(moment(1_000_000)), 1, Deleted),
        ]);
    } else {
        script.extend([
            (Call::Save(again(1)), 1, Updated),
            (Call::UpdateIfExists(again(2)), 1, Updated),
            (Call::Update(run.key(1), Changes::default()), 1, Updated),
            (Call::Create(first.clone()), 0, Created),
            (Call::CreateIfAbsent(first.clone()), 0, Created),
            (Call::UpdateIfExists(run.row(2)), 0, Updated),
            (Call::Create(run.row(2)), 1, Created),
            (Call::CreateIfAbsent(run.row(3)), 1, Created),
            (Call::SaveMany((4..=8).map(|n| run.row(n)).collect()), 5, Created),
            (Call::Delete(run.key(2)), 1, Deleted),
            (Call::Delete(run.key(2)), 0, Deleted),
        ]);
        if run.table.filtered {
            script.push((Call::UpdateWhere(everything(), Changes::default()), 7, Updated));
            script.push((Call::DeleteWhere(everything()), 7, Deleted));
        }
    }
    for (call, count, kind) in script {
        mirror.after(run, call, count, kind).await?;
    }
    Ok(())
}

async fn a_transition_is_fed_with_its_states(run: &Run) -> Check {
    let Some((from, to)) = legal(run).next() else { return Ok(()) };
    let (mut mirror, moving) = (Mirror::default(), |changes| step(&from, &to, changes));
    let rows = (1..=5).map(|n| in_state(run, run.row(n), &from)).collect();
    mirror.after(run, Call::SaveMany(rows), 5, ChangeKind::Created).await?;
    let mut script = vec![
        (Call::TransitionIf(run.key(1), moving(update(run, &run.row(1), 9).0)), 1),
        (Call::TransitionIf(run.key(1), moving(Changes::default())), 0),
        (Call::TransitionIf(run.key(1), step(&to, &to, Changes::default())), 1),
        (Call::Transition(run.key(2), moving(Changes::default())), 1),
    ];
    if run.table.filtered {
        script.push((Call::Claim(Criteria::default(), moving(Changes::default()), 1), 1));
        script.push((Call::TransitionWhere(Criteria::default(), moving(Changes::default())), 2));
    }
    for (call, count) in script {
        mirror.after(run, call, count, ChangeKind::Transitioned).await?;
    }
    Ok(())
}

async fn racing_writes_are_fed_in_order(run: &Run) -> Check {
    let (mut mirrors, mut seen) = ([Mirror::default(), Mirror::default()], [Vec::new(), Vec::new()]);
    let mut written = 0;
    for round in 0..4 {
        let write = |n: u64| match n % 3 {
            _ if run.is(AppendOnly) => Call::Append(run.row(round * RACERS / 2 + n / 2 + 1)),
            0 if run.is(Mvcc) => Call::Retract(run.key(n % 2 + 1), "why".into()),
            0 => Call::Delete(run.key(n % 2 + 1)),
            1 if run.is_keyed() => Call::Update(run.key(n % 2 + 1), Changes::default()),
            _ if run.table.deleted.is_some() && n >= RACERS / 2 => Call::Restore(run.key(n % 2 + 1)),
            _ => run.adding(run.row(n % 2 + 1)),
        };
        let [a, b] = &mut mirrors;
        let (answers, (a, b)) =
            join(run.race((0..RACERS).map(write)), join(a.catch_up(run), b.catch_up(run))).await;
        written += answers?.into_iter().flatten().filter(|answer| *answer != Answer::Flag(false)).count();
        seen[0].extend(a?);
        seen[1].extend(b?);
    }
    for (mirror, seen) in mirrors.iter_mut().zip(&mut seen) {
        seen.extend(mirror.catch_up(run).await?);
        same(written, seen.len())?;
        run.expect_all(mirror.rows.values().cloned().collect()).await?;
    }
    same(&seen[0], &seen[1])
}

async fn a_follower_gets_old_changes_and_then_new(run: &Run) -> Check {
    run.fill(4).await?;
    let later = async {
        for n in 5..=8 {
            run.put(run.row(n)).await?;
        }
        Check::Ok(())
    };
    let (followed, written) = join(changes(run, Call::Follow(at(2), 6)), later).await;
    written?;
    same(changes(run, Call::Changes(at(2), 100)).await?, followed?)
}

async fn history_has_one_keys_changes(run: &Run) -> Check {
    for _ in 0..3 {
        run.fill(2).await?;
        run.race_to_success([1, 2].map(|n| Call::Delete(run.key(n)))).await?;
        run.free_keys().await?;
    }
    let (mut history, mut next) = (Vec::new(), Some(Page::first(4)));
    while let Some(page) = next.filter(|_| history.len() < 100) {
        let answer = run.ask(Call::History(run.key(1), page)).await?;
        let Answer::Changes(page) = answer else { return Err(unexpected("changes", &answer)) };
        next = page.next_cursor().map(|cursor| Page::after(cursor.clone(), 4));
        if let Some(page) = &next {
            run.refuse(Call::History(run.key(2), page.clone()), ErrorKind::Invalid).await?;
        }
        history.extend(page);
    }
    let mut all = Mirror::default().catch_up(run).await?;
    all.retain(|change| run.table.key_of(&change.value) == run.key(1));
    same((6, all), (history.len(), history))?;
    same(Vec::new(), changes(run, Call::History(run.key(3), Page::default())).await?)
}

async fn a_trimmed_position_is_an_error(run: &Run) -> Check {
    for n in 1..=6 {
        run.put(run.row(n)).await?;
    }
    let all = Mirror::default().catch_up(run).await?;
    run.expect(Call::PositionAt(all[4].at), Answer::Span(at(4), at(4))).await?;
    run.expect(trim(run, at(4)), 4).await?;
    run.expect(trim(run, at(2)), 0).await?;
    run.expect(Call::FeedSpan, Answer::Span(at(4), at(6))).await?;
    run.expect(Call::PositionAt(all[0].at), Answer::Span(at(4), at(4))).await?;
    run.expect(Call::PositionAt(Utc::now()), Answer::Span(at(6), at(6))).await?;
    for position in [0, 3] {
        run.refuse(Call::Changes(at(position), 100), ErrorKind::Trimmed).await?;
        run.refuse(Call::Follow(at(position), 1), ErrorKind::Trimmed).await?;
    }
    same(&all[4..], &changes(run, Call::Changes(at(4), 100)).await?)?;

    // With nothing left, the numbers still go on.
    run.expect(trim(run, at(6)), 2).await?;
    run.refuse(Call::Changes(at(5), 100), ErrorKind::Trimmed).await?;
    same(Vec::new(), changes(run, Call::Changes(at(6), 100)).await?)?;
    run.put(run.row(7)).await?;
    run.expect(Call::FeedSpan, Answer::Span(at(6), at(7))).await
}

async fn a_position_out_of_reach_is_invalid(run: &Run) -> Check {
    run.expect(Call::FeedSpan, Answer::Span(Position::START, Position::START)).await?;
    run.put(run.row(1)).await?;
    for beyond in [at(2), at(i64::MAX.cast_unsigned())] {
        for call in [Call::Changes(beyond, 1), Call::Follow(beyond, 1), trim(run, beyond)] {
            run.refuse(call, ErrorKind::Invalid).await?;
        }
    }
    for limit in [0, 10_001, u64::MAX] {
        run.refuse(Call::Changes(Position::START, limit), ErrorKind::Invalid).await?;
    }
    same(1, changes(run, Call::Changes(Position::START, 1)).await?.len())
}

//! Random sequences of calls, put to the subject and to the in-memory model.
//!
//! `SIXFOLD_SEQUENCES` says how many to run, and `SIXFOLD_SEED` where their seeds begin.

mod generator;
mod stamps;

use std::sync::{Mutex, PoisonError};

use sixfold::table::Category;
use sixfold::{Action, Cursor, ErrorKind, Listing, Page, Row};

use crate::call::{Answer, Call, Subject, View, brief};
use crate::fixture::Reach;
use crate::run::{Check, Failure, Run};
use crate::stamps::{fields as stamp_fields, masked, next_instant};
use generator::{Generator, KEYS};

const CALLS: usize = 120;

cases! {
    random_calls_agree_with_the_model: "Any sequence of calls gets the answers, and the kinds of error, that the model gives. A call that fails writes nothing."
        if |f| f.holds(if f.is(Category::Singleton) { 1 } else { KEYS });
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(default)
}

async fn random_calls_agree_with_the_model(run: &Run) -> Check {
    let first = setting("SIXFOLD_SEED", 0);
    for seed in (0..setting("SIXFOLD_SEQUENCES", 3)).map(|n| first.wrapping_add(n)) {
        let mut generator = Generator::new(run, seed);
        let calls: Vec<Call> = (0..CALLS).map(|_| generator.next()).collect();
        if let Some(found) = disagreement(run, &calls).await? {
            let (calls, failure) = shrink(run, calls, found).await?;
            run.note(format!("(SIXFOLD_SEED={seed}, cut down to the calls that matter)"));
            calls.iter().for_each(|call| run.note(run.describe(call)));
            return Err(failure);
        }
    }
    Ok(())
}

/// Drops runs of calls, long ones first, for as long as what is left still fails.
async fn shrink(
    run: &Run,
    mut calls: Vec<Call>,
    (last, mut failure): (usize, Failure),
) -> Check<(Vec<Call>, Failure)> {
    calls.truncate(last + 1);
    let mut length = calls.len();
    while length > 1 {
        length = length.div_ceil(2);
        let mut start = 0;
        while start + length < calls.len() {
            let shorter = [&calls[..start], &calls[start + length..]].concat();
            match disagreement(run, &shorter).await? {
                Some((last, smaller)) => (calls, failure) = (shorter[..=last].to_vec(), smaller),
                None => start += length,
            }
        }
    }
    Ok((calls, failure))
}

/// The first call that a new subject answers otherwise than a new model.
async fn disagreement(run: &Run, calls: &[Call]) -> Check<Option<(usize, Failure)>> {
    let subjects = (run.fresh)()
        .await
        .map_err(|error| Failure { expected: "a new repository".into(), given: brief(&error) })?;
    let (model, views) = (Mutex::new(stamps::new_model(run.table)), every_view(run));
    for ((n, call), subject) in calls.iter().enumerate().zip(subjects.iter().cycle()) {
        let (subject, expected) = (&**subject, without_stamps(run, observe(run, &model, call).await));
        let before = if expected.is_err() { Some(contents(run, subject, &views, call).await) } else { None };
        let start = next_instant();
        let given = without_stamps(run, observe(run, subject, call).await);
        if expected != given {
            return Ok(Some((n, Failure { expected: brief(&expected), given: brief(&given) })));
        }
        if let Some(before) = before {
            let after = contents(run, subject, &views, call).await;
            if after != before {
                let expected = format!("nothing written by the call that failed: {}", brief(&before));
                return Ok(Some((n, Failure { expected, given: brief(&after) })));
            }
        }
        if stamp_fields(run.table).next().is_some() {
            let rows = rows(run, subject, &views).await;
            let mut model = model.lock().unwrap_or_else(PoisonError::into_inner);
            if let Err(expected) = stamps::adopt(&mut model, &rows, start) {
                return Ok(Some((n, Failure { expected, given: "that row, after the last call".into() })));
            }
        }
    }
    Ok(None)
}

type Observation = Result<Vec<Answer>, ErrorKind>;

fn without_stamps(run: &Run, answers: Observation) -> Observation {
    let mask = |answer: Answer| answer.map_rows(&|row| masked(run.table, row)).map_err(|error| error.kind());
    answers?.into_iter().map(mask).collect()
}

/// Views that between them have all the rows that the subject can show.
fn every_view(run: &Run) -> Vec<View> {
    let mut views = match run.reach {
        Reach::AllTenants => vec![run.across()],
        Reach::EachTenant if run.has_two_tenants() => vec![run.home(), View::of(run.owner(&run.stranger(1)))],
        _ => vec![run.home()],
    };
    views.iter_mut().for_each(|view| view.with_deleted = run.is_ours && run.table.deleted.is_some());
    views
}

fn every_row(run: &Run) -> Call {
    if run.is(Category::Singleton) { Call::Current } else { run.listing(Page::first(1000)) }
}

async fn rows(run: &Run, subject: &dyn Subject, views: &[View]) -> Vec<Row> {
    let mut all = Vec::new();
    for view in views {
        match subject.call(&view.wrap(every_row(run))).await {
            Ok(Answer::Page(rows)) => all.extend(rows),
            Ok(Answer::Entity(row)) => all.extend(row),
            _ => {}
        }
    }
    all
}

/// All that the call could have written to: the rows, the end of the feed, and the log of its key.
async fn contents(run: &Run, subject: &dyn Subject, views: &[View], call: &Call) -> Vec<Observation> {
    let all = Page::first(1000);
    let feed = (run.table.feed && run.blocks).then_some(Call::FeedSpan);
    let log = match call.split().1 {
        Call::AppendOp(Action::Publish(row), _) => Some(Call::GetOperationLog(run.table.key_of(row), all)),
        Call::AppendOp(Action::Retract { id, .. }, _) | Call::Retract(id, _) => {
            Some(Call::GetOperationLog(id.clone(), all))
        }
        _ => None,
    };
    let mut answers = Vec::new();
    for read in [every_row(run)].into_iter().chain(feed).chain(log) {
        for view in views {
            answers.push(observe(run, subject, &view.wrap(read.clone())).await);
        }
    }
    answers
}

/// A call's answer, and for a listing those of the pages after it, and then of those before the last. Cursors are the
/// subject's own affair, and only a store's repository need have backward ones.
async fn observe(run: &Run, subject: &dyn Subject, call: &Call) -> Observation {
    let (view, call) = call.split();
    let (mut call, mut answers, mut is_returning) = (call.clone(), Vec::new(), false);
    while answers.len() < 100 {
        let ([next, previous], answer) =
            without_cursors(subject.call(&view.wrap(call.clone())).await.map_err(|error| error.kind())?);
        answers.push(answer);
        let (Call::ListItems(page)
        | Call::Query(_, page)
        | Call::QueryCounted(_, page)
        | Call::SnapshotAt(_, page)
        | Call::GetOperationLog(_, page)) = &mut call
        else {
            break;
        };
        is_returning |= next.is_none();
        *page = match (next, previous) {
            (Some(next), _) if !is_returning => Page::after(next, page.limit()),
            (_, Some(previous)) if run.blocks => Page::before(previous, page.limit()),
            _ => break,
        };
    }
    Ok(answers)
}

/// Its next and previous cursors, and the rest of it.
fn without_cursors(answer: Answer) -> ([Option<Cursor>; 2], Answer) {
    fn split<T>(
        listing: Listing<T>,
        rest: impl FnOnce(Listing<T>) -> Answer,
    ) -> ([Option<Cursor>; 2], Answer) {
        let cursors = [listing.next_cursor().cloned(), listing.previous_cursor().cloned()];
        (cursors, rest(Listing::new(listing.into_vec(), None)))
    }
    match answer {
        Answer::Page(page) => split(page, |page| page.into_vec().into()),
        Answer::Counted(page, total) => split(page, |page| Answer::Counted(page, total)),
        Answer::Log(log) => split(log, Answer::Log),
        other => ([None, None], other),
    }
}

//! Random sequences of calls, put to the subject and to the in-memory model.
//!
//! `SIXFOLD_SEQUENCES` says how many to run, and `SIXFOLD_SEED` where their seeds begin.

mod generator;

use std::sync::{Arc, Mutex};

use sixfold::table::Category;
use sixfold::{Action, Cursor, ErrorKind, Listing, Page};

use crate::call::{Answer, Call, Subject, brief};
use crate::model::Model;
use crate::run::{Check, Failure, Run};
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
            calls.iter().for_each(|call| run.note(brief(call)));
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
    let model: Arc<dyn Subject> = Arc::new(Mutex::new(Model::new(run.table)));
    for ((n, call), subject) in calls.iter().enumerate().zip(subjects.iter().cycle()) {
        let expected = observe(run, &model, call).await;
        let before = if expected.is_err() { Some(contents(run, subject, call).await) } else { None };
        let given = observe(run, subject, call).await;
        if expected != given {
            return Ok(Some((n, Failure { expected: brief(&expected), given: brief(&given) })));
        }
        if let Some(before) = before {
            let after = contents(run, subject, call).await;
            if after != before {
                let expected = format!("nothing written by the call that failed: {}", brief(&before));
                return Ok(Some((n, Failure { expected, given: brief(&after) })));
            }
        }
    }
    Ok(None)
}

/// All that the call could have written to: the rows, the end of the feed, and the log of its key.
async fn contents(run: &Run, subject: &Arc<dyn Subject>, call: &Call) -> Vec<Result<Vec<Answer>, ErrorKind>> {
    let all = Page::first(1000);
    let rows = if run.is(Category::Singleton) { Call::Current } else { run.listing(all.clone()) };
    let feed = (run.table.feed && run.blocks).then_some(Call::FeedSpan);
    let log = match call {
        Call::AppendOp(Action::Publish(row), _) => Some(Call::GetOperationLog(run.table.key_of(row), all)),
        Call::AppendOp(Action::Retract { id, .. }, _) | Call::Retract(id, _) => {
            Some(Call::GetOperationLog(id.clone(), all))
        }
        _ => None,
    };
    let mut answers = Vec::new();
    for read in [rows].into_iter().chain(feed).chain(log) {
        answers.push(observe(run, subject, &read).await);
    }
    answers
}

/// A call's answer, and for a listing those of the pages after it, and then of those before the last. Cursors are the
/// subject's own affair, and only a store's repository need have backward ones.
async fn observe(run: &Run, subject: &Arc<dyn Subject>, call: &Call) -> Result<Vec<Answer>, ErrorKind> {
    let (mut call, mut answers, mut is_returning) = (call.clone(), Vec::new(), false);
    while answers.len() < 100 {
        let ([next, previous], answer) =
            without_cursors(subject.call(&call).await.map_err(|error| error.kind())?);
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

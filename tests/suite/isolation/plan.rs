//! A call or a set that is to be made on both sides, and what it answers on each.

use std::fmt::Debug;
use std::rc::Rc;

use anyhow::Context;
use chrono::{DateTime, Datelike, Utc};
use fastrand::Rng;
use sixfold::prelude::*;
use sixfold::{AtomicOutcome, Error};

use super::caller::{Caller, Known, Notes, Place};
use super::limits;
use super::side::{Body, Side};

#[derive(Clone)]
pub struct Plan {
    pub tenant: &'static str,
    /// One call, or the steps of a set: each the number of an entity, and of one of its methods.
    pub parts: Vec<(usize, usize)>,
    pub seed: u64,
    /// As those of [`Caller`].
    pub only: Option<i64>,
    pub is_widened: bool,
}

pub struct Reply {
    /// The methods that were called.
    pub names: Vec<&'static str>,
    pub answer: Result<String, Failure>,
    pub notes: Notes,
}

/// As much of an error as both sides must agree on.
#[derive(Debug, PartialEq)]
pub struct Failure {
    pub kind: ErrorKind,
    step: Option<usize>,
    message: Option<String>,
}

#[derive(Clone, Copy)]
pub enum Role<'a> {
    Subject,
    /// With the subject's reply. It makes a set step by step, so that its triggers see two that a plan would merge.
    Reference(&'a Reply),
}

/// Why a set that goes step by step is undone.
enum Stop {
    Refused(usize),
    Failed(Error, Option<usize>),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error, None)
    }
}

/// `Debug`'s text, without the times that a clock gave.
pub fn timeless(value: impl Debug) -> String {
    without_times(&format!("{value:?}"))
}

fn without_times(text: &str) -> String {
    let is_delimiter = |c| " ,()[]".contains(c);
    let is_clocks = |word: &str| {
        word.ends_with('Z') && word.parse::<DateTime<Utc>>().is_ok_and(|time| time.year() > 2000)
    };
    let mask = |piece: &str| match piece.trim_end_matches(is_delimiter) {
        word if is_clocks(word) => piece.replace(word, "now"),
        _ => piece.to_owned(),
    };
    text.split_inclusive(is_delimiter).map(mask).collect()
}

impl Reply {
    /// Whether it found or wrote something.
    pub fn is_success(&self) -> bool {
        let is_nothing = |answer: &str| {
            ["false", "None", "0", "[]", "{}", "Missing"].contains(&answer)
                || ["Listing { items: []", "Refused", "WrongState"].iter().any(|part| answer.contains(part))
        };
        self.answer.as_deref().is_ok_and(|answer| !is_nothing(answer))
    }
}

impl Plan {
    pub async fn make(
        &self,
        side: &Rc<Side>,
        known: &Rc<Known>,
        place: Place,
        role: Role<'_>,
    ) -> anyhow::Result<Reply> {
        let Self { tenant, only, is_widened, .. } = *self;
        let (entity, method) = self.parts[0];
        let (side, known, rng) = (side.clone(), known.clone(), Rng::with_seed(self.seed));
        let (buried, notes) = Default::default();
        let mut it = Caller { side, known, place, rng, tenant, entity, only, is_widened, buried, notes };
        let mut names: Vec<_> =
            self.parts.iter().map(|&(entity, method)| it.side.kits[entity].methods[method].name).collect();
        let mut answer = match it.side.kits[entity].methods[method].body {
            Body::Call(call) => {
                let place = it.place.repo.connection();
                turn_to(&mut it, entity, names[0], &place).await;
                match call(&mut it).await {
                    Ok(answer) => Ok(answer),
                    Err(error) => Err(failure(
                        &error.downcast().with_context(|| format!("{names:?}: {:?}", it.notes.arguments))?,
                    )),
                }
            }
            Body::Step { .. } => {
                let is_returning = it.rng.bool();
                names.push(if is_returning { "Atomic::commit_returning" } else { "Atomic::commit" });
                let outcome = match role {
                    Role::Subject => self.as_set(&mut it, is_returning).await,
                    Role::Reference(_) => self.step_by_step(&mut it, is_returning).await,
                };
                match outcome {
                    Ok(rows) => Ok(if is_returning { rows.join(", ") } else { true.to_string() }),
                    Err(Stop::Refused(step)) => Ok(format!("Refused at {:?}", is_returning.then_some(step))),
                    Err(Stop::Failed(error, step)) => {
                        Err(Failure { kind: error.kind(), step, message: None })
                    }
                }
            }
        };
        let breaks_rule = matches!(&answer, Err(it) if matches!(it.kind, ErrorKind::IllegalTransition | ErrorKind::Conflict) && it.step.is_none());
        if let Role::Reference(Reply { answer: Err(given), .. }) = role
            && given.kind == ErrorKind::Duplicate
            && breaks_rule
            && limits::has_row_at_taken_key(&it).await
        {
            limits::abort(&it.place.repo.connection()).await;
            answer = Err(failure(&Error::new(ErrorKind::Duplicate, "")));
        }
        Ok(Reply { names, answer: answer.map(|answer| without_times(&answer)), notes: it.notes })
    }

    async fn as_set(&self, it: &mut Caller, is_returning: bool) -> Result<Vec<String>, Stop> {
        let (mut set, mut readers) = (it.place.empty_set.clone(), Vec::new());
        for &(entity, method) in &self.parts {
            let Body::Step { add, row } = it.side.kits[entity].methods[method].body else { unreachable!() };
            it.entity = entity;
            set = add(it, set);
            readers.push(row);
        }
        let failed = |error: Error| Stop::Failed(error.clone(), error.step());
        if !is_returning {
            return set.commit().await.map_err(failed)?.then(Vec::new).ok_or(Stop::Refused(0));
        }
        match set.commit_returning().await.map_err(failed)? {
            AtomicOutcome::Applied(rows) => {
                readers.iter().enumerate().map(|(step, row)| Ok(row(&rows, step)?)).collect()
            }
            AtomicOutcome::Refused { step, .. } => Err(Stop::Refused(step)),
        }
    }

    async fn step_by_step(&self, it: &mut Caller, is_returning: bool) -> Result<Vec<String>, Stop> {
        let outer = it.place.repo.clone();
        let mut caller = Some(it);
        let steps = |transaction: Transaction| {
            let it = caller.take().expect("nothing here can deadlock");
            async move {
                let mut rows = Vec::new();
                for (step, &(entity, method)) in self.parts.iter().enumerate() {
                    let method = &it.side.kits[entity].methods[method];
                    let (Body::Step { add, row }, name) = (method.body, method.name) else { unreachable!() };
                    turn_to(it, entity, name, &transaction.connection()).await;
                    match add(it, transaction.atomic()).commit_returning().await {
                        Ok(AtomicOutcome::Applied(stored)) => rows.push(row(&stored, 0)?),
                        Ok(AtomicOutcome::Refused { .. }) => return Err(Stop::Refused(step)),
                        Err(error) => return Err(Stop::Failed(error, Some(step))),
                    }
                }
                Ok(rows)
            }
        };
        let outcome = outer.transaction(steps).await;
        // In a transaction that has failed there is no savepoint to be had.
        if let Some(it) = caller {
            return self.as_set(it, is_returning).await;
        }
        if matches!(&outcome, Err(Stop::Failed(error, _)) if error.kind() == ErrorKind::Duplicate) {
            // The whole set would have ended any transaction that it was in.
            limits::abort(&outer.connection()).await;
        }
        outcome
    }
}

async fn turn_to(it: &mut Caller, entity: usize, method: &str, on: &sixfold::Connection) {
    it.entity = entity;
    if it.side.has_graves && method.ends_with("create_if_absent") {
        it.buried = limits::buried(on, it.table()).await;
    }
}

/// A message could tell a hidden row from a missing one. That of a `Duplicate` is allowed to.
fn failure(error: &Error) -> Failure {
    let is_compared = !matches!(error.kind(), ErrorKind::Duplicate | ErrorKind::Aborted);
    Failure { kind: error.kind(), step: None, message: is_compared.then(|| error.to_string()) }
}

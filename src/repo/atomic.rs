//! Sets of writes that are declared up front, and made all or none.

mod outcome;
mod steps;

use std::fmt;

use crate::contract::{Error, Result, limits};
use crate::engine::{Answer, Engine, Intent, Write, commit_set};
use crate::table::Table;
pub use outcome::{AtomicOutcome, StoredRows};

/// Writes to any entities of one store, made all or none. It comes from [`Store::atomic`](crate::Store::atomic).
///
/// The answer and the stored result are those of the same calls, in this order, in one transaction. Later steps see
/// earlier ones, and the first that is refused or fails decides. Since the steps are all known at the start,
/// concurrent sets share statements and commits, which transactions cannot.
///
/// A set has at most [`limits::SET_STEPS`] steps and [`limits::SET_BYTES`] bytes.
#[derive(Clone)]
#[must_use = "a set writes nothing until it is committed"]
pub struct Atomic {
    engine: Engine,
    steps: Vec<Step>,
    /// One for each step, up to the first that is invalid.
    writes: Vec<Write>,
    bytes: usize,
    /// The limit that it has passed. It then keeps no more steps.
    excess: Option<Error>,
}

/// What a step's answer is made from.
#[derive(Clone, Copy)]
struct Step {
    table: &'static Table,
    operation: &'static str,
    /// For a step whose single call fails where others are refused.
    refusal: Option<fn() -> Error>,
}

impl Atomic {
    pub(crate) fn new(engine: &Engine) -> Self {
        Self { engine: engine.clone(), steps: Vec::new(), writes: Vec::new(), bytes: 0, excess: None }
    }

    /// Makes the set. True if it was applied, as an empty one is. False, with nothing written, if a step was refused.
    ///
    /// In a transaction, a refused set leaves that as it was. So does one that fails, unless the single call's
    /// failure would have ended the transaction.
    ///
    /// # Errors
    /// That of the first step to fail, which [`Error::step`] names. `Invalid` for a set past its limits. Unless the
    /// kind is `OutcomeUnknown`, nothing was written.
    pub async fn commit(self) -> Result<bool> {
        Ok(make(&self.engine, &self.steps, self.writes, self.excess).await?.is_applied())
    }

    /// As [`commit`](Self::commit), but it tells which step was refused, or gives the row of each.
    ///
    /// # Errors
    /// As `commit`, and `Schema` for a stored row that its entity cannot read.
    pub async fn commit_returning(mut self) -> Result<AtomicOutcome> {
        self.writes.iter_mut().for_each(|write| write.returns_row = !matches!(write.intent, Intent::Put(..)));
        Ok(match make(&self.engine, &self.steps, self.writes, self.excess).await? {
            Answer::Refused { write, .. } => AtomicOutcome::Refused { step: write },
            Answer::Applied(outcomes) => AtomicOutcome::Applied(StoredRows::new(
                self.steps.iter().map(|step| step.table).zip(outcomes),
            )),
        })
    }

    fn add(mut self, step: Step, write: impl FnOnce() -> Result<Write>) -> Self {
        if self.steps.len() == limits::SET_STEPS {
            self.exceed(format!("a set may have {} steps (`limits::SET_STEPS`)", limits::SET_STEPS));
        }
        if self.excess.is_some() {
            return self;
        }
        let number = self.steps.len();
        self.steps.push(step);
        if self.writes.last().is_some_and(|last| matches!(last.intent, Intent::Fail(_))) {
            return self;
        }
        // An invalid step decides only if no earlier one does. Its own table may be unusable.
        let invalid = |error| {
            let table = self.writes.last().map_or(step.table, |last| last.table);
            Write::new(table, Vec::new(), Intent::Fail(error))
        };
        let write = step.table.check().and_then(|()| write()).unwrap_or_else(invalid);
        self.bytes += write.size();
        self.writes.push(Write { step: Some(number), ..write });
        if self.bytes > limits::SET_BYTES {
            self.exceed(format!("a set may hold {} MiB (`limits::SET_BYTES`)", limits::SET_BYTES >> 20));
        }
        self
    }

    fn exceed(&mut self, limit: String) {
        self.excess.get_or_insert_with(|| Error::invalid(limit + "; use several sets, or a transaction"));
        (self.steps, self.writes) = (Vec::new(), Vec::new());
    }
}

async fn make(engine: &Engine, steps: &[Step], writes: Vec<Write>, excess: Option<Error>) -> Result<Answer> {
    let commit = async {
        excess.map_or(Ok(()), Err)?;
        let answer = commit_set(engine, writes).await?;
        let Answer::Refused { write, .. } = answer else { return Ok(answer) };
        steps[write].refusal.map_or(Ok(answer), |error| Err(error().with_step(write)))
    };
    engine.call(None, "atomic", commit).await.map_err(|error| {
        match error.step().and_then(|number| steps.get(number)) {
            Some(step) => error.with_entity(step.table.entity).with_operation(step.operation),
            None => error,
        }
    })
}

/// Names the steps and leaves their values out, since one may be a secret.
impl fmt::Debug for Atomic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |step: &Step| format!("{}.{}", step.table.entity, step.operation);
        f.debug_struct("Atomic").field("steps", &self.steps.iter().map(name).collect::<Vec<_>>()).finish()
    }
}

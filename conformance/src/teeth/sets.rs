//! Wrong ways to make a set, each built on a real repository since the model has no sets.

use std::sync::Arc;

use async_trait::async_trait;
use sixfold::table::Record;
use sixfold::{Repo, Result, Store, Tables};

use super::entities::Parcel;
use crate::call::{Answer, Call, Subject};
use crate::cases;
use crate::fixture::Fixture;
use crate::run::Run;

#[derive(Clone, Copy)]
enum Fault {
    None,
    CommitsAPrefix,
    ChecksBeforehand,
    /// It deletes what a refused set made, where it should have rolled back.
    Compensates,
    NamesNoStep,
}

struct Faulty(Repo<Parcel>, Fault);

impl Faulty {
    async fn commits(&self, steps: &[Call]) -> Result<bool> {
        Ok(self.0.call(&Call::Commit(steps.to_vec())).await? == Answer::Flag(true))
    }

    /// How many were made before one was refused.
    async fn commit_each(&self, steps: &[Call]) -> Result<usize> {
        for (made, step) in steps.chunks(1).enumerate() {
            if !self.commits(step).await? {
                return Ok(made);
            }
        }
        Ok(steps.len())
    }
}

#[async_trait]
impl Subject for Faulty {
    async fn call(&self, call: &Call) -> Result<Answer> {
        let Call::Commit(steps) = call else { return self.0.call(call).await };
        Ok(Answer::Flag(match (self.1, &steps[..]) {
            (Fault::CommitsAPrefix, _) => self.commit_each(steps).await? == steps.len(),
            (Fault::ChecksBeforehand, [Call::Check(..), rest @ ..]) => {
                self.commits(&steps[..1]).await? && self.commits(rest).await?
            }
            (Fault::Compensates, [Call::Create(row), Call::Delete(_)]) => {
                let is_applied = self.commit_each(steps).await? == steps.len();
                is_applied || !self.commits(&[Call::Delete(Parcel::table().key_of(row))]).await?
            }
            (Fault::NamesNoStep, _) => self
                .commits(steps)
                .await
                .map_err(|error| sixfold::Error::new(error.kind(), "the set failed"))?,
            _ => self.commits(steps).await?,
        }))
    }
}

async fn run(name: &str, fault: Fault) -> Result<(), String> {
    let case = cases::all().find(|case| case.name == name).expect("the case exists");
    let fresh = move || {
        Box::pin(async move {
            let store = Store::open("sqlite::memory:").await?;
            store.setup(&Tables::new().with::<Parcel>()).await?;
            Ok(vec![Arc::new(Faulty(store.repo(), fault)) as Arc<dyn Subject>])
        }) as _
    };
    Run::case(case, Fixture::new(Parcel::table()), Arc::new(fresh)).await
}

/// The case must pass without the fault, and fail with it.
async fn is_caught(fault: Fault, case: &str) {
    run(case, Fault::None).await.unwrap();
    run(case, fault).await.expect_err("the fault went unnoticed");
}

#[tokio::test]
async fn a_set_commits_a_prefix() {
    is_caught(Fault::CommitsAPrefix, "the_first_refusal_or_failure_decides_a_set").await;
    is_caught(Fault::CommitsAPrefix, "racing_sets_are_made_one_after_another").await;
}

#[tokio::test]
async fn a_check_does_not_hold_its_row() {
    is_caught(Fault::ChecksBeforehand, "a_check_holds_its_row").await;
}

#[tokio::test]
async fn a_refused_set_leaves_a_feed_entry() {
    is_caught(Fault::Compensates, "only_applied_sets_are_in_the_feed").await;
}

#[tokio::test]
async fn an_error_names_no_step() {
    is_caught(Fault::NamesNoStep, "the_first_refusal_or_failure_decides_a_set").await;
}

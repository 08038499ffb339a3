//! Concurrent histories, given to Porcupine: for each key, some order of the calls must explain every answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use futures_util::future::try_join_all;
use porcupine_rs::{Model, Operation, check_operations};
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(calls_on_each_key_are_linearizable);
tests!(the_checker_refuses_a_stale_read_and_a_second_winner);

const KEYS: u128 = 4;

/// Whether an approval is pending, and the mark of its last writer.
type Row = (bool, u32);

/// A call with its answer.
#[derive(Clone, Debug)]
enum Seen {
    Get(Option<Row>),
    /// Of a pending approval. False is a `Conflict`.
    Save(u32, bool),
    Create(u32, bool),
    Delete(bool),
    Approve(u32, bool),
}

#[derive(Clone)]
struct OneKey;

impl Model for OneKey {
    type State = Option<Row>;
    type Op = Seen;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(&stored: &Self::State, seen: &Seen) -> (bool, Self::State) {
        let pending = stored.map(|(pending, _)| pending);
        let (answered, applies, after) = match *seen {
            Seen::Get(read) => return (read == stored, stored),
            Seen::Save(mark, done) => (done, pending != Some(false), Some((true, mark))),
            Seen::Create(mark, done) => (done, stored.is_none(), Some((true, mark))),
            Seen::Delete(done) => (done, stored.is_some(), None),
            Seen::Approve(mark, done) => (done, pending == Some(true), Some((false, mark))),
        };
        (answered == applies, if applies { after } else { stored })
    }
}

fn during(call_time: i64, return_time: i64, op: Seen) -> Operation<OneKey> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

async fn call(approvals: &Repo<Approval>, key: u128, choice: u32, mark: u32) -> sixfold::Result<Seen> {
    let approval = Approval { decided_by: Some(mark.to_string()), ..pending(key) };
    let unless = |refusal, result: sixfold::Result<Approval>| match result {
        Err(error) if error.kind() == refusal => Ok(false),
        other => other.map(|_| true),
    };
    let read =
        |found: Approval| (found.status == Status::Pending, found.decided_by.unwrap().parse().unwrap());
    Ok(match choice {
        0 => Seen::Save(mark, unless(ErrorKind::Conflict, approvals.save(&approval).await)?),
        1 => Seen::Create(mark, unless(ErrorKind::Duplicate, approvals.create(&approval).await)?),
        2 => Seen::Create(mark, approvals.create_if_absent(&approval).await?),
        3 | 4 => Seen::Delete(approvals.delete(&approval.id).await?),
        5 | 6 => {
            let update = ApprovalUpdate::new().decided_by(approval.decided_by);
            Seen::Approve(
                mark,
                approvals.transition_if(&approval.id, Status::Pending, Status::Approved, update).await?,
            )
        }
        _ => Seen::Get(approvals.get(&approval.id).await?.map(read)),
    })
}

async fn calls_on_each_key_are_linearizable(database: Database) -> Outcome {
    let stores = [ready_with(&database, patient).await?, ready_with(&database, patient).await?];
    let clock = Arc::new(AtomicI64::new(0));
    let client = |number: u32| {
        let (approvals, clock) = (stores[number as usize % 2].repo::<Approval>(), clock.clone());
        tokio::spawn(async move {
            let (mut history, mut dice) = (Vec::new(), fastrand::Rng::with_seed(number.into()));
            for mark in (0..100).map(|n| n * 100 + number) {
                let (key, began) = (dice.u128(..KEYS), clock.fetch_add(1, SeqCst));
                let seen = call(&approvals, key, dice.u32(..10), mark).await?;
                history.push((key, during(began, clock.fetch_add(1, SeqCst), seen)));
            }
            Ok::<_, sixfold::Error>(history)
        })
    };
    let history =
        try_join_all((0..12).map(client)).await?.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
    for key in 0..KEYS {
        let calls: Vec<_> =
            history.iter().filter(|(on, _)| *on == key).map(|(_, call)| call.clone()).collect();
        assert!(calls.len() > 200 && check_operations(&calls), "no order explains the calls on key {key}");
    }
    Ok(())
}

async fn the_checker_refuses_a_stale_read_and_a_second_winner() -> Outcome {
    let saved = during(0, 2, Seen::Save(1, true));
    assert!(check_operations(&[saved.clone(), during(1, 4, Seen::Get(None))]));
    assert!(!check_operations(&[saved.clone(), during(3, 4, Seen::Get(None))]));
    assert!(!check_operations(&[
        saved,
        during(3, 6, Seen::Approve(2, true)),
        during(4, 5, Seen::Approve(3, true))
    ]));
    Ok(())
}

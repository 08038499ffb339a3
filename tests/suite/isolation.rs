//! Tenants, and deleted rows, against references in which they do not exist.
//!
//! Random calls are made on the database under test, the subject, and on a reference in SQLite. They must give the
//! same answers and leave the same rows. `limits` puts the stated limits into the reference, and `surface` fails
//! for a public call that was never made.
//!
//! `SIXFOLD_SEQUENCES` says how many sequences to run, and `SIXFOLD_SEED` where their seeds begin.

mod caller;
mod calls;
mod entities;
mod feeds;
mod limits;
mod plan;
mod sequence;
mod side;
mod surface;
mod trial;
mod ways;

use std::rc::Rc;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use sixfold::prelude::*;
use sixfold_conformance::Database;
use tokio::sync::mpsc;

use crate::Outcome;
use crate::support::within_limit;
use caller::{Known, Place, TENANTS};
use entities::*;
use plan::{Plan, Role};
use sequence::Sequence;
use side::{Kit, Side};
use trial::{Subject, Trial};

on_each_database!(a_tenant_is_answered_as_if_it_were_alone, a_soft_deletion_is_answered_as_a_real_one);
on_sqlite!(with_no_tenant_every_call_is_invalid);

/// A failure shows so many lines of what led to it.
const SHOWN: usize = 30;

fn tenanted() -> Vec<Kit> {
    vec![
        Kit::leased::<job::Job>(),
        Kit::leased::<shift::Shift>().soft::<shift::Shift>(),
        Kit::stateful::<note::Note>().with_generated_keys(),
        Kit::stateful::<draft::Draft>().soft::<draft::Draft>(),
        Kit::stateful::<seat::Seat>(),
        Kit::append_only::<event::Event>().fed::<event::Event>(),
        Kit::mvcc::<fact::Fact>().fed::<fact::Fact>(),
    ]
}

fn softly_deleted() -> Vec<Kit> {
    vec![
        Kit::leased::<soft_job::Job>().soft::<soft_job::Job>(),
        Kit::stateful::<soft_memo::Memo>().soft::<soft_memo::Memo>(),
    ]
}

fn really_deleted() -> Vec<Kit> {
    vec![
        Kit::leased::<job::Job>().with_graves::<job::Job>(),
        Kit::stateful::<memo::Memo>().with_graves::<memo::Memo>(),
    ]
}

fn seeds() -> impl Iterator<Item = u64> {
    let setting = |name| std::env::var(name).ok().and_then(|text| text.parse::<u64>().ok());
    let first = setting("SIXFOLD_SEED").unwrap_or(0);
    (0..setting("SIXFOLD_SEQUENCES").unwrap_or(1)).map(move |n| first.wrapping_add(n))
}

async fn reference(kits: Vec<Kit>, has_graves: bool) -> anyhow::Result<Rc<Side>> {
    let side = Side::on(Store::open("sqlite::memory:").await?, kits, has_graves).await?;
    let on = side.store.connection();
    for Kit { table, .. } in &side.kits {
        if has_graves {
            limits::dig_graves(&on, table).await?
        } else {
            limits::refuse_taken(&on, table).await?
        }
    }
    Ok(side)
}

async fn run(trial: Trial<'_>, seed: u64) -> anyhow::Result<Sequence<'_>> {
    let mut sequence = Sequence::new(trial, seed);
    let outcome = sequence.run().await;
    let log = &sequence.trial.log;
    outcome.with_context(|| {
        format!("seed {seed}, after:\n{}", log[log.len().saturating_sub(SHOWN)..].join("\n"))
    })?;
    Ok(sequence)
}

/// Follows a feed from now on. The future that it gives checks that what came was the feed, and nothing else.
async fn follow(repo: Repo<job::Job>) -> anyhow::Result<impl Future<Output = Outcome>> {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let mut changes = repo.follow(*repo.feed_span().await?.end());
    let follower =
        tokio::spawn(async move { while changes.next().await.is_some_and(|it| sender.send(it).is_ok()) {} });
    Ok(async move {
        for expected in feeds::whole(&repo).await? {
            let given =
                feeds::untyped(within_limit("a follower has caught up", receiver.recv()).await?.transpose()?);
            ensure!(given.iter().eq([&expected]), "a follower was given {given:?}\nand not {expected:?}");
        }
        follower.abort();
        ensure!(receiver.is_empty(), "a follower was also given {:?}", receiver.try_recv());
        Ok(())
    })
}

async fn a_tenant_is_answered_as_if_it_were_alone(database: Database) -> Outcome {
    let subject = Subject::on(&database, tenanted()).await?;
    for seed in seeds() {
        subject.clear().await?;
        let mut references = Vec::new();
        for tenant in TENANTS {
            references.push((tenant, reference(tenanted(), false).await?));
        }
        let follower = follow(subject.side.store.for_tenant(TENANTS[0]).repo()).await?;
        let sequence = run(Trial::new(&subject, references), seed).await?;
        follower.await?;
        surface::check(&sequence.succeeded)?;

        for (entity, kit) in subject.side.kits.iter().enumerate() {
            let mut changes = 0;
            for (_, reference) in &sequence.trial.references {
                changes += (reference.kits[entity].trim)(reference.store.clone()).await?;
            }
            assert_eq!(
                (kit.trim)(subject.side.store.clone()).await?,
                changes,
                "seed {seed}: {}",
                kit.table.entity
            );
        }
    }
    Ok(())
}

async fn a_soft_deletion_is_answered_as_a_real_one(database: Database) -> Outcome {
    let subject = Subject::on(&database, softly_deleted()).await?;
    for seed in seeds() {
        subject.clear().await?;
        let references = vec![(TENANTS[0], reference(really_deleted(), true).await?)];
        run(Trial::new(&subject, references), seed).await?;
    }
    Ok(())
}

async fn with_no_tenant_every_call_is_invalid(database: Database) -> Outcome {
    let side = Side::on(database.open().await?, tenanted(), false).await?;
    let moments = vec![chrono::Utc::now()];
    let known = Rc::new(Known { rows: vec![Vec::new(); side.kits.len()], moments, ..Known::default() });
    for (entity, kit) in side.kits.iter().enumerate() {
        for (method, seed) in (0..kit.methods.len()).zip(seeds().next().unwrap_or_default()..) {
            let plan = Plan {
                tenant: TENANTS[0],
                parts: vec![(entity, method)],
                seed,
                only: None,
                is_widened: seed % 2 == 0,
            };
            let reply = plan.make(&side, &known, Place::in_store(&side.store), Role::Subject).await?;
            // A move that is not declared is refused before any row is thought of.
            let is_refused = |kind| matches!(kind, ErrorKind::Invalid | ErrorKind::IllegalTransition);
            let (names, answer) = (reply.names, reply.answer);
            ensure!(
                answer.as_ref().is_err_and(|it| is_refused(it.kind)),
                "{} {names:?} gave {answer:?}",
                kit.table.entity
            );
        }
    }
    Ok(())
}

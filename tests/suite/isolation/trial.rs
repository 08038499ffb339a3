//! Making one turn's calls on the subject and on the references, and comparing what they answer and then hold.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Write;
use std::rc::Rc;

use anyhow::{Result, ensure};
use chrono::Utc;
use futures_util::future::try_join_all;
use sea_orm::DatabaseConnection;
use sixfold::Row;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use super::caller::{Known, Place, get, is_live, is_of};
use super::limits;
use super::plan::{Plan, Reply, Role, timeless};
use super::side::{Kit, Side};
use super::ways::{Ending, Way};
use crate::Outcome;
use crate::proxy::Proxy;
use crate::support::*;

/// The database under test, and the stores on it.
pub struct Subject {
    /// Its store shares.
    pub side: Rc<Side>,
    pub unshared: Store,
    /// The application's own pool.
    theirs: DatabaseConnection,
    /// On a server, another store that shares, whose requests can be counted.
    pub counted: Option<(Store, Proxy)>,
}

/// One sequence's subject and references.
pub struct Trial<'a> {
    pub subject: &'a Subject,
    /// For each tenant, a database in which no other exists.
    pub references: Vec<(&'static str, Rc<Side>)>,
    pub known: Rc<Known>,
    /// Each call so far, with its answer.
    pub log: Vec<String>,
}

impl Subject {
    pub async fn on(database: &Database, kits: Vec<Kit>) -> Result<Self> {
        let side = Side::on(store_at(database.url(), patient).await?, kits, false).await?;
        let unshared = store_at(database.url(), |config| config.share = false).await?;
        let (theirs, mut counted) = (sea_orm::Database::connect(database.url()).await?, None);
        if is_server(database) {
            let proxy = Proxy::to(database.url()).await?;
            counted = Some((through(&proxy, patient).await?, proxy));
        }
        Ok(Self { side, unshared, theirs, counted })
    }

    /// Removes what an earlier sequence left.
    pub async fn clear(&self) -> Outcome {
        for Kit { table, trim, .. } in &self.side.kits {
            let is_mvcc = table.category == sixfold::table::Category::Mvcc;
            let parts = [
                (table.leases, "_sixfold_lease"),
                (is_mvcc, "_sixfold_log"),
                (is_mvcc, "_sixfold_head"),
                (true, ""),
            ];
            for (_, part) in parts.iter().filter(|(exists, _)| *exists) {
                execute(&self.side.store.connection(), &format!("DELETE FROM {}{part}", table.name()))
                    .await?;
            }
            trim(self.side.store.clone()).await?;
        }
        self.side.tokens.take();
        Ok(())
    }
}

impl<'a> Trial<'a> {
    pub fn new(subject: &'a Subject, references: Vec<(&'static str, Rc<Side>)>) -> Self {
        let known = Known {
            rows: vec![Vec::new(); subject.side.kits.len()],
            moments: vec![Utc::now()],
            ..Known::default()
        };
        Self { subject, references, known: Rc::new(known), log: Vec::new() }
    }

    fn reference(&self, tenant: &str) -> &Rc<Side> {
        &self.references.iter().find(|(whose, _)| *whose == tenant).unwrap().1
    }

    /// One tenant's calls, one after another.
    pub async fn in_turn(
        &mut self,
        store: &Store,
        way: Way,
        ending: Ending,
        plans: &[Plan],
    ) -> Result<Vec<Reply>> {
        let tenant = plans[0].tenant;
        self.log.push(format!("turn {}: {way:?}, {ending:?}", self.known.moments.len()));
        let on = async |side: &Rc<Side>, store: &Store, way: Way, given: Option<&[Reply]>| {
            let replies = RefCell::new(Vec::new());
            let (first, second) = plans.split_at(plans.len().div_ceil(2));
            let work = async |place: Place, part: usize| {
                for plan in [first, second][part] {
                    let role =
                        given.map_or(Role::Subject, |given| Role::Reference(&given[replies.borrow().len()]));
                    let reply = plan.make(side, &self.known, place.clone(), role).await?;
                    replies.borrow_mut().push(reply);
                }
                Ok(())
            };
            let errors = way.take((store, &self.subject.theirs), tenant, ending, work).await?;
            anyhow::Ok((replies.into_inner(), errors))
        };
        let reference = self.reference(tenant);
        let (given, given_errors) = on(&self.subject.side, store, way, None).await?;
        let (expected, expected_errors) =
            on(reference, &reference.store, way.simplest(), Some(&given)).await?;
        self.compare(plans, &given, &expected)?;
        ensure!(
            given_errors == expected_errors,
            "it ended with {given_errors:?}, and not {expected_errors:?}"
        );
        self.audit(plans).await?;
        Ok(given)
    }

    /// Calls whose order cannot matter, all at once.
    pub async fn in_burst(&mut self, store: &Store, plans: &[Plan]) -> Result<Vec<Reply>> {
        self.log.push(format!("turn {}: a burst", self.known.moments.len()));
        let side = &self.subject.side;
        let place = |store: &Store, plan: &Plan| Place::in_store(&store.for_tenant(plan.tenant));
        let given = try_join_all(
            plans.iter().map(|plan| plan.make(side, &self.known, place(store, plan), Role::Subject)),
        )
        .await?;
        let mut expected = Vec::new();
        for (plan, reply) in plans.iter().zip(&given) {
            let reference = self.reference(plan.tenant);
            expected.push(
                plan.make(reference, &self.known, place(&reference.store, plan), Role::Reference(reply))
                    .await?,
            );
        }
        self.compare(plans, &given, &expected)?;
        self.audit(plans).await?;
        Ok(given)
    }

    fn compare(&mut self, plans: &[Plan], given: &[Reply], expected: &[Reply]) -> Outcome {
        let mut differences = String::new();
        for ((plan, given), expected) in plans.iter().zip(given).zip(expected) {
            let entities: Vec<_> =
                plan.parts.iter().map(|&(entity, _)| self.subject.side.kits[entity].table.entity).collect();
            let widened = if plan.is_widened { " with deleted" } else { "" };
            let call = format!(
                "{} on {entities:?}{widened}: {:?}({})",
                plan.tenant,
                given.names,
                given.notes.arguments.join(", ")
            );
            self.log.push(format!("  {call}\n    -> {:.300}", format!("{:?}", given.answer)));
            if given.answer != expected.answer {
                writeln!(differences, "{call}\n  gave {:?}\n  not  {:?}", given.answer, expected.answer)?;
            }
            for (listing, cursor) in given.notes.cursors.clone() {
                Rc::make_mut(&mut self.known).cursors.entry(listing).or_default().push(cursor);
            }
        }
        ensure!(differences.is_empty(), "{differences}");
        Ok(())
    }

    /// Each caller's rows must be those of its reference. Any other's must be as they were, to the microsecond.
    async fn audit(&mut self, plans: &[Plan]) -> Outcome {
        let entities: BTreeSet<usize> =
            plans.iter().flat_map(|plan| &plan.parts).map(|&(entity, _)| entity).collect();
        for entity in entities {
            let Side { kits, store, .. } = &*self.subject.side;
            let Kit { table, rows, .. } = kits[entity];
            let before = &self.known.rows[entity];
            let after =
                rows(Place::for_all_tenants(store, self.known.moments.len().is_multiple_of(2))).await?;
            for (tenant, reference) in &self.references {
                let split = |rows: &[Row]| {
                    rows.iter().cloned().partition::<Vec<Row>, _>(|row| is_of(table, row, tenant))
                };
                let ((own_before, others_before), (mut own, others)) = (split(before), split(&after));
                let on = reference.store.connection();
                let taken = limits::taken_by(table, &others);
                if taken != limits::taken_by(table, &others_before) {
                    ensure!(!reference.has_graves, "another tenant has {others:?}");
                    limits::set_taken(&on, table, &taken).await?;
                }
                if plans.iter().all(|plan| plan.tenant != *tenant) {
                    ensure!(own == own_before, "the rows of {tenant} became {own:?}\nfrom {own_before:?}");
                    continue;
                }
                if reference.has_graves {
                    let deleted = own.extract_if(.., |row| !is_live(table, row));
                    let deleted: Vec<_> = deleted.filter_map(|row| get(table, &row, "id").as_int()).collect();
                    let buried = limits::buried(&on, table).await;
                    ensure!(deleted == buried, "the deleted rows are {deleted:?}, and not {buried:?}");
                }
                let expected =
                    (reference.kits[entity].rows)(Place::for_all_tenants(&reference.store, false)).await?;
                ensure!(timeless(&own) == timeless(&expected), "{tenant} has {own:?}\nand not {expected:?}");
            }
            Rc::make_mut(&mut self.known).rows[entity] = after;
        }
        let known = Rc::make_mut(&mut self.known);
        known.leased = self.subject.side.tokens.borrow().keys().cloned().collect();
        known.moments.push(Utc::now());
        Ok(())
    }
}

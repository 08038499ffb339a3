//! Choosing the turns. A sequence goes on until every method has been made on every entity that has it, has
//! succeeded in every mode, and every way has led to a success.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use sixfold::{ErrorKind, Row, Store, Value};

use super::caller::{NUMBERS, get, is_live, is_of, shares_keys};
use super::plan::{Plan, Reply};
use super::side::{Kit, Method, Reach};
use super::trial::Trial;
use super::ways::{Ending, Way};
use crate::Outcome;

const MOST_TURNS: usize = 3_000;

/// Methods that have little chance to succeed unless the second has just been called.
const PREPARED_BY: [(&str, &str); 4] = [
    ("::renew", "::claim_leased"),
    ("::transition_leased", "::claim_leased"),
    ("::restore", "::delete"),
    ("::purge_deleted", "::delete"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Mode {
    Shared,
    Unshared,
    Transaction,
    Burst,
}

const MODES: [Mode; 4] = [Mode::Shared, Mode::Unshared, Mode::Transaction, Mode::Burst];

/// What a sequence has yet to see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Goal {
    /// An entity's method is made.
    Made(usize, usize),
    Succeeds(&'static str, Mode),
}

pub struct Sequence<'a> {
    pub trial: Trial<'a>,
    kits: &'a [Kit],
    rng: Rng,
    goals: BTreeSet<Goal>,
    ways_left: Vec<Way>,
    pub succeeded: BTreeSet<&'static str>,
}

impl<'a> Sequence<'a> {
    pub fn new(trial: Trial<'a>, seed: u64) -> Self {
        let (kits, mut goals) = (&trial.subject.side.kits, BTreeSet::new());
        for (entity, kit) in kits.iter().enumerate() {
            for (number, method) in kit.methods.iter().enumerate() {
                goals.insert(Goal::Made(entity, number));
                goals.extend(modes(method).iter().map(|&mode| Goal::Succeeds(method.name, mode)));
            }
        }
        let ways_left = [&Way::DIRECT[..], &Way::IN_TRANSACTION].concat();
        Self { trial, kits, rng: Rng::with_seed(seed), goals, ways_left, succeeded: BTreeSet::new() }
    }

    pub async fn run(&mut self) -> Outcome {
        while !self.goals.is_empty() || !self.ways_left.is_empty() {
            let left = (&self.goals, &self.ways_left);
            ensure!(self.trial.known.moments.len() < MOST_TURNS, "some goals are out of reach: {left:?}");
            let (part, mode) = self.next();
            let tenant = self.tenant();
            self.prepare(tenant, part).await?;
            match mode {
                Mode::Burst => drop(self.burst(&self.trial.subject.side.store, part).await?),
                _ => self.turn(tenant, part, mode).await?,
            }
        }
        self.check_that_bursts_share().await
    }

    /// On a server. The first bursts also open connections and prepare statements.
    async fn check_that_bursts_share(&mut self) -> Outcome {
        let Some((store, proxy)) = &self.trial.subject.counted else { return Ok(()) };
        let get = self.any(None, |method| method.name == "IdKeyedRepository::get").unwrap();
        for _ in 0..20 {
            let before = proxy.requests();
            let answered = self.burst(store, get).await?;
            if (proxy.requests() - before) as usize <= answered / 2 {
                return Ok(());
            }
        }
        bail!("no burst took half as many requests as it had calls")
    }

    fn tenant(&mut self) -> &'static str {
        self.rng.choice(&self.trial.references).unwrap().0
    }

    fn method(&self, (entity, method): (usize, usize)) -> &'a Method {
        &self.kits[entity].methods[method]
    }

    /// One of the methods that fit, of this entity or of any.
    fn any(&mut self, entity: Option<usize>, fits: impl Fn(&Method) -> bool) -> Option<(usize, usize)> {
        let entities = entity.map_or(0..self.kits.len(), |entity| entity..entity + 1);
        let parts = entities
            .flat_map(|entity| (0..self.kits[entity].methods.len()).map(move |method| (entity, method)));
        let parts: Vec<_> = parts.filter(|&part| fits(self.method(part))).collect();
        self.rng.choice(parts)
    }

    fn next(&mut self) -> ((usize, usize), Mode) {
        let part = match self.rng.choice(&self.goals).copied() {
            Some(Goal::Succeeds(name, mode)) => {
                let fits = |method: &Method| method.name == name && modes(method).contains(&mode);
                return (self.any(None, fits).unwrap(), mode);
            }
            Some(Goal::Made(entity, method)) => (entity, method),
            None => self.any(None, |_| true).unwrap(),
        };
        (part, *self.rng.choice(&MODES[..3]).unwrap())
    }

    /// A call, or a set that begins with this step.
    fn plan(&mut self, tenant: &'static str, first: (usize, usize), only: Option<i64>) -> Plan {
        let mut parts = vec![first];
        while self.method(first).is_step() && only.is_none() && self.rng.bool() {
            let entity = self.rng.bool().then_some(first.0);
            parts.extend(self.any(entity, Method::is_step));
        }
        // Real deletion has nothing to compare such a read with, but a write must be as it is without.
        let writes_keys = !matches!(self.method(first).reach, Reach::Gets | Reach::Wide);
        let is_widened = self.rng.u8(..4) == 0 && (writes_keys || !self.trial.references[0].1.has_graves);
        Plan { tenant, parts, seed: self.rng.u64(..), only, is_widened }
    }

    /// Keeps the tenant in rows and in free keys, and gives the method something to succeed with.
    async fn prepare(&mut self, tenant: &'static str, part: (usize, usize)) -> Outcome {
        let (table, known) = (self.kits[part.0].table, self.trial.known.clone());
        let (own, others): (Vec<_>, Vec<_>) =
            known.rows[part.0].iter().partition(|row| is_of(table, row, tenant));
        let live = own.iter().filter(|row| is_live(table, row)).count();
        let holders = own.iter().chain(others.iter().filter(|_| shares_keys(table)));
        let free: Vec<i64> = NUMBERS
            .filter(|&id| holders.clone().all(|row| *get(table, row, "id") != Value::Int(id)))
            .collect();
        let is_queued =
            |row: &&Row| is_live(table, row) && *get(table, row, "step") == Value::Text("queued".into());
        let lacks_queued = table.leases && !own.iter().any(is_queued);
        let mut calls = Vec::new();
        match self.rng.choice(&free) {
            Some(&id) if live < 2 || lacks_queued => {
                calls.push((tenant, &["::create", "::append", "::append_op"][..], Some(id)))
            }
            Some(_) => {}
            None if live < own.len() => calls.push((tenant, &["::purge_deleted"], None)),
            None => calls.push((
                self.tenant(),
                &["::delete", "::purge_deleted", "::purge_where", "::retract"],
                None,
            )),
        }
        let preparation = PREPARED_BY.iter().find(|(name, _)| self.method(part).name.ends_with(name));
        calls.extend(preparation.map(|(_, name)| (tenant, std::slice::from_ref(name), None)));
        for (tenant, names, only) in calls {
            let fits =
                |method: &Method| !method.is_step() && names.iter().any(|name| method.name.ends_with(name));
            let part = self.any(Some(part.0), fits).unwrap();
            let plans = [self.plan(tenant, part, only)];
            self.make(Mode::Shared, Way::Store, &plans).await?;
        }
        Ok(())
    }

    async fn turn(&mut self, tenant: &'static str, first: (usize, usize), mode: Mode) -> Outcome {
        let mut plans = vec![self.plan(tenant, first, None)];
        let is_wanted = |&part: &(usize, usize)| {
            [Goal::Made(part.0, part.1), Goal::Succeeds(self.method(part).name, mode)]
                .iter()
                .any(|goal| self.goals.contains(goal))
        };
        let wanted: Vec<_> =
            (0..self.kits[first.0].methods.len()).map(|method| (first.0, method)).filter(is_wanted).collect();
        for _ in 0..self.rng.usize(1..5) {
            let Some(&part) = self.rng.choice(&wanted) else { break };
            plans.push(self.plan(tenant, part, None));
        }
        self.rng.shuffle(&mut plans);
        let ways = if mode == Mode::Transaction { &Way::IN_TRANSACTION[..] } else { &Way::DIRECT };
        let way = *self.rng.choice(ways).unwrap();
        self.make(mode, way, &plans).await
    }

    async fn make(&mut self, mode: Mode, way: Way, plans: &[Plan]) -> Result<()> {
        let subject = self.trial.subject;
        let store = if mode == Mode::Unshared { &subject.unshared } else { &subject.side.store };
        let ending = Ending { commits: self.rng.u8(..4) > 0, keeps_savepoint: self.rng.bool() };
        let replies = self.trial.in_turn(store, way, ending, plans).await?;
        if replies.iter().any(Reply::is_success) {
            self.ways_left.retain(|&left| left != way);
            self.succeeded.extend(way.names());
        }
        self.record(mode, plans, &replies);
        Ok(())
    }

    /// A call of each tenant on each id. Where they meet on a key, their order cannot matter: either the key stays
    /// taken, or only one of them may put a row there. Gives how many calls had no error.
    async fn burst(&mut self, store: &Store, theme: (usize, usize)) -> Result<usize> {
        let (known, mut plans) = (self.trial.known.clone(), Vec::new());
        let is_uniform = self.rng.u8(..3) > 0;
        let second = self
            .any(None, Method::is_step)
            .filter(|second| second.0 != theme.0 && self.method(theme).is_step());
        for id in NUMBERS {
            let (keeps_taken, mover) = (self.rng.bool(), self.tenant());
            for tenant in Vec::from_iter(self.trial.references.iter().map(|(tenant, _)| *tenant)) {
                let mut parts = Vec::new();
                for wanted in [theme].into_iter().chain(second) {
                    let table = self.kits[wanted.0].table;
                    let row =
                        known.rows[wanted.0].iter().find(|row| *get(table, row, "id") == Value::Int(id));
                    let barred = match row {
                        _ if !shares_keys(table) => None,
                        Some(row) if is_of(table, row, tenant) => keeps_taken.then_some(Reach::Deletes),
                        Some(_) => (!keeps_taken).then_some(Reach::Puts),
                        None => (tenant != mover).then_some(Reach::Puts),
                    };
                    let is_step = self.method(theme).is_step();
                    let fits = |method: &Method| {
                        method.is_step() == is_step
                            && method.reach != Reach::Wide
                            && Some(method.reach) != barred
                    };
                    let is_wanted = fits(self.method(wanted)) && (is_uniform || self.rng.bool());
                    parts.extend(if is_wanted { Some(wanted) } else { self.any(Some(wanted.0), fits) });
                }
                plans.push(Plan { parts: parts.clone(), ..self.plan(tenant, parts[0], Some(id)) });
            }
        }
        self.rng.shuffle(&mut plans);
        let replies = self.trial.in_burst(store, &plans).await?;
        self.record(Mode::Burst, &plans, &replies);
        Ok(replies.iter().filter(|reply| reply.answer.is_ok()).count())
    }

    fn record(&mut self, mode: Mode, plans: &[Plan], replies: &[Reply]) {
        for (plan, reply) in plans.iter().zip(replies) {
            let was_tried = !reply.answer.as_ref().is_err_and(|failure| failure.kind == ErrorKind::Aborted);
            if was_tried {
                self.goals.remove(&Goal::Made(plan.parts[0].0, plan.parts[0].1));
            }
            for name in reply.names.iter().filter(|_| reply.is_success()) {
                self.goals.remove(&Goal::Succeeds(name, mode));
                self.succeeded.insert(name);
            }
        }
    }
}

fn modes(method: &Method) -> &'static [Mode] {
    if method.reach == Reach::Wide { &MODES[..3] } else { &MODES }
}

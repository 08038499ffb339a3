use anyhow::Result;
use sixfold::prelude::*;

use super::{PAGE_ROWS, Peer};
use crate::entities::account::Account;
use crate::entities::ticket::{Ticket, TicketFilter, TicketUpdate};
use crate::entities::{Event, Job, job::JobUpdate};

pub struct Sixfold {
    store: Store,
    jobs: Repo<Job>,
    events: Repo<Event>,
    tickets: Repo<Ticket>,
}

impl Sixfold {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), jobs: store.repo(), events: store.repo(), tickets: store.repo() }
    }
}

async fn transition(jobs: &Repo<Job>, job: Job) -> Result<bool> {
    Ok(jobs.transition_if(&job.id, job.stage.other(), job.stage, JobUpdate::new().owner(job.owner)).await?)
}

#[async_trait]
impl Peer for Sixfold {
    async fn get(&self, id: i64) -> Result<Option<Job>> {
        Ok(self.jobs.get(&id).await?)
    }

    async fn transition(&self, job: Job) -> Result<bool> {
        transition(&self.jobs, job).await
    }

    async fn save(&self, job: Job) -> Result<()> {
        Ok(self.jobs.save(&job).await.map(drop)?)
    }

    async fn append(&self, event: Event) -> Result<()> {
        Ok(self.events.append(&event).await.map(drop)?)
    }

    async fn recorded_transition(&self, ticket: Ticket) -> Result<bool> {
        let update = TicketUpdate::new().owner(ticket.owner);
        Ok(self.tickets.transition_if(&ticket.id, ticket.stage.other(), ticket.stage, update).await?)
    }

    async fn page(&self, team: i64) -> Result<Vec<Ticket>> {
        Ok(self
            .tickets
            .query(&TicketFilter::new().team(team), Page::first(PAGE_ROWS as u64))
            .await?
            .into_vec())
    }

    async fn transaction(&self, job: Job, event: Event) -> Result<bool> {
        let tx = self.store.begin().await?;
        let moved = transition(&tx.repo(), job).await?;
        tx.repo::<Event>().append(&event).await?;
        Ok(tx.commit().await.map(|()| moved)?)
    }

    async fn set(&self, job: Job, event: Event) -> Result<bool> {
        let update = JobUpdate::new().owner(job.owner);
        let set = self.store.atomic().transition_if::<Job>(&job.id, job.stage.other(), job.stage, update);
        Ok(set.append(&event).commit().await?)
    }

    async fn transfer(&self, from: i64, to: i64) -> Result<bool> {
        let set = self.store.atomic().increment(&from, Account::BALANCE, -1);
        Ok(set.increment(&to, Account::BALANCE, 1).commit().await?)
    }
}

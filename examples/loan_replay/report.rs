//! The report. Every figure is read from the database.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;
use sixfold::prelude::*;

use crate::entities::{
    Application, ApplicationFilter, Event, EventFilter, History, Staff, StaffFilter, Stage,
};

#[derive(Serialize)]
pub struct Report {
    events: u64,
    applications: u64,
    staff: u64,
    by_state: BTreeMap<Stage, u64>,
    declined_amount: i64,
    as_of: BTreeMap<Stage, u64>,
}

pub async fn read(store: &Store, as_of: DateTime<Utc>) -> sixfold::Result<Report> {
    let (applications, all) = (store.repo::<Application>(), ApplicationFilter::new());
    Ok(Report {
        events: store.repo::<Event>().count(&EventFilter::new()).await?,
        applications: applications.count(&all).await?,
        staff: store.repo::<Staff>().count(&StaffFilter::new()).await?,
        by_state: applications.count_by(&all, Application::STAGE).await?.into_iter().collect(),
        declined_amount: applications.sum(&all.stage(Stage::Declined), Application::AMOUNT).await?,
        as_of: stages_at(&store.repo::<History>(), as_of).await?,
    })
}

async fn stages_at(
    histories: &dyn MvccRepository<History>,
    at: DateTime<Utc>,
) -> sixfold::Result<BTreeMap<Stage, u64>> {
    let mut stages = BTreeMap::new();
    let mut next = Some(Page::first(1000));
    while let Some(page) = next {
        let listing = histories.snapshot_at(at, page).await?;
        listing.iter().for_each(|history| *stages.entry(history.stage).or_default() += 1);
        next = listing.next_cursor().map(|cursor| Page::after(cursor.clone(), 1000));
    }
    Ok(stages)
}

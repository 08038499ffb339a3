//! An HTTP API for approvals. `docs/service.md` lists its routes.

mod events;
mod idempotency;
mod problem;
pub mod reads;
mod repos;
mod writes;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};
use sixfold::Store;
use sixfold_entities::work::Approval;
use tokio::sync::watch;

use repos::Repos;

/// The routes. Event streams end when `stopping` changes, or they would hold a shutdown up for ever.
/// Each write holds a clone of `stopping` until it ends, so a shutdown can wait for its sender to be `closed`.
pub fn app(store: &Store, stopping: watch::Receiver<()>) -> Router {
    let repos = store.bundle::<Repos>();
    let approvals: reads::Approvals = repos.approvals.clone();
    let writer = idempotency::Writer::new(repos.clone(), stopping.clone());
    let events = events::Source { feed: Arc::new(store.repo::<Approval>()), stopping };
    Router::new()
        .route("/health", get(reads::health).with_state(store.clone()))
        .route("/approvals", get(reads::list).with_state(approvals.clone()))
        .route("/approvals", post(writes::create).with_state(writer.clone()))
        .route("/approvals/{id}", get(reads::one).with_state(approvals))
        .route("/approvals/{id}/decision", post(writes::decide).with_state(writer))
        .route("/audit", get(reads::audit).with_state(repos.audit.clone()))
        .route("/events", get(events::stream).with_state(events))
}

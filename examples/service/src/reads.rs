use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, RawQuery, State};
use serde_json::{Value, json};
use sixfold::{Cursor, FilteredQueryRepository, Page, Store};
use sixfold_entities::security::{AuditEntryFilter, AuditRepository};
use sixfold_entities::work::{Approval, ApprovalFilter};
use url::form_urlencoded;
use uuid::Uuid;

use crate::problem::Problem;

/// Reading needs no more than this, so the in-memory repository will do for a test.
pub type Approvals = Arc<dyn FilteredQueryRepository<Approval>>;

/// Takes `limit` and `cursor` out of a query string. The rest is the filter, escaped as it came.
fn split(query: Option<String>) -> Result<(String, Page), Problem> {
    let (mut rest, mut limit, mut cursor) = (Vec::new(), 100, None::<Cursor>);
    for pair in query.as_deref().unwrap_or_default().split('&') {
        let (key, value) = form_urlencoded::parse(pair.as_bytes()).next().unwrap_or_default();
        match &*key {
            "limit" | "cursor" if value.is_empty() => {}
            "limit" => {
                limit = value.parse().map_err(|_| Problem::bad("limit", "it must be a whole number"))?
            }
            "cursor" => cursor = Some(value.parse().map_err(|error| Problem::bad("cursor", error))?),
            _ => rest.push(pair),
        }
    }
    let page = cursor.map_or(Page::first(limit), |cursor| Page::after(cursor, limit));
    page.check().map_err(|error| Problem::bad("limit", error))?;
    Ok((rest.join("&"), page))
}

pub async fn list(
    State(approvals): State<Approvals>,
    RawQuery(query): RawQuery,
) -> Result<Json<Value>, Problem> {
    let (filter, page) = split(query)?;
    let listing = approvals.query(&ApprovalFilter::from_query(&filter)?, page).await?;
    Ok(Json(json!({ "items": listing[..], "next": listing.next_cursor() })))
}

pub async fn one(
    State(approvals): State<Approvals>,
    id: Result<Path<Uuid>, PathRejection>,
) -> Result<Json<Approval>, Problem> {
    let found = approvals.query(&ApprovalFilter::new().id(id?.0), Page::first(1)).await?;
    found.into_iter().next().map(Json).ok_or_else(Problem::missing)
}

pub async fn audit(
    State(audit): State<Arc<dyn AuditRepository>>,
    RawQuery(query): RawQuery,
) -> Result<Json<Value>, Problem> {
    let (filter, page) = split(query)?;
    let listing = audit.query(&AuditEntryFilter::from_query(&filter)?, page).await?;
    Ok(Json(json!({ "items": listing[..], "next": listing.next_cursor() })))
}

pub async fn health(State(store): State<Store>) -> Result<Json<Value>, Problem> {
    store.health().await?;
    Ok(Json(json!({ "status": "ok" })))
}

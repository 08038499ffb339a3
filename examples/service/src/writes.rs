use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection};
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sixfold::{Bundle, NotBlank};
use sixfold_entities::security::{AuditEntry, Verdict};
use sixfold_entities::work::{Approval, ApprovalStatus, ApprovalUpdate, Risk};
use uuid::Uuid;

use crate::idempotency::{Answer, Write, Writer};
use crate::problem::Problem;
use crate::repos::Repos;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    project: NotBlank,
    action: NotBlank,
    risk: Risk,
    requested_by: NotBlank,
    expires_at: Option<DateTime<Utc>>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Decision {
    approve: bool,
    by: NotBlank,
    reason: Option<String>,
}

pub async fn create(
    State(writer): State<Writer>,
    headers: HeaderMap,
    request: Result<Json<Request>, JsonRejection>,
) -> Result<Answer, Problem> {
    let (request, now) = (request?.0, Utc::now());
    let write = Write::new("create", &headers, json!(request), StatusCode::CREATED)?;
    let Request { project, action, risk, requested_by, expires_at } = request;
    let (id, status, decided_by, decided_at, reason) =
        (Uuid::new_v4(), ApprovalStatus::Pending, None, None, None);
    let approval = Approval {
        id,
        project,
        action,
        risk,
        requested_by,
        status,
        created_at: now,
        expires_at,
        decided_by,
        decided_at,
        reason,
    };
    let entry = audited(&approval, &approval.requested_by, Verdict::Escalated, now);
    let work = move |repos: Bundle<Repos>| {
        let (approval, entry) = (approval.clone(), entry.clone());
        async move {
            repos.audit.append(&entry).await?;
            Ok(repos.approvals.save(&approval).await?)
        }
    };
    writer.run(write, work).await
}

pub async fn decide(
    State(writer): State<Writer>,
    id: Result<Path<Uuid>, PathRejection>,
    headers: HeaderMap,
    decision: Result<Json<Decision>, JsonRejection>,
) -> Result<Answer, Problem> {
    let (id, decision, now) = (id?.0, decision?.0, Utc::now());
    let write = Write::new("decide", &headers, json!([id, decision]), StatusCode::OK)?;
    writer.run(write, move |repos| carry_out(repos, id, decision.clone(), now)).await
}

async fn carry_out(
    repos: Bundle<Repos>,
    id: Uuid,
    decision: Decision,
    now: DateTime<Utc>,
) -> Result<Approval, Problem> {
    let (to, verdict) = match decision.approve {
        true => (ApprovalStatus::Approved, Verdict::Allowed),
        false => (ApprovalStatus::Rejected, Verdict::Denied),
    };
    let update = ApprovalUpdate::new().decided_by(&decision.by).decided_at(now).reason(&decision.reason);
    let won = repos.approvals.transition_if(&id, ApprovalStatus::Pending, to, update).await?;
    let approval = repos.approvals.get(&id).await?.ok_or_else(Problem::missing)?;
    if !won {
        return Err(Problem::new(StatusCode::CONFLICT, "the approval is no longer pending"));
    }
    if approval.expires_at.is_some_and(|deadline| deadline <= now) {
        return Err(Problem::new(StatusCode::CONFLICT, "the approval has expired"));
    }
    repos.audit.append(&audited(&approval, &decision.by, verdict, now)).await?;
    Ok(approval)
}

fn audited(approval: &Approval, actor: &NotBlank, verdict: Verdict, at: DateTime<Utc>) -> AuditEntry {
    let (actor, action, reason) = (actor.clone(), approval.action.clone(), approval.reason.clone());
    AuditEntry { id: Uuid::new_v4(), at, actor, action, subject: approval.id, verdict, reason }
}

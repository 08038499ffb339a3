use std::sync::Arc;

use sixfold::{Repo, Repositories};
use sixfold_entities::platform::IdempotencyKey;
use sixfold_entities::security::{AuditEntry, AuditRepository};
use sixfold_entities::work::{Approval, ApprovalRepository};

#[derive(Repositories)]
pub struct Repos {
    #[repository(Approval)]
    pub approvals: Arc<dyn ApprovalRepository>,
    #[repository(AuditEntry)]
    pub audit: Arc<dyn AuditRepository>,
    pub keys: Repo<IdempotencyKey>,
}

//! Several people decide one approval at the same moment. One wins, and the audit trail shows who.

use sixfold::prelude::*;
use uuid::Uuid;

use approval::{Approval, ApprovalUpdate, Status};
use audit::{Audit, AuditFilter};

mod approval {
    use sea_orm::entity::prelude::*;
    use sixfold::prelude::*;

    #[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
    #[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
    pub enum Status {
        #[state(initial, to(Approved, Rejected))]
        Pending,
        Approved,
        Rejected,
    }

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "approvals")]
    #[repository(name = Approval, stateful, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: Uuid,
        #[repository(filter)]
        pub project: String,
        #[repository(state, filter)]
        pub status: Status,
        #[repository(update)]
        pub decided_by: Option<String>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod audit {
    use sea_orm::entity::prelude::*;
    use sixfold::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "audit")]
    #[repository(name = Audit, append_only)]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        #[repository(filter)]
        pub approval: Uuid,
        #[repository(time, created)]
        pub at: DateTimeUtc,
        pub note: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// Tries to decide, and records the attempt in the same transaction.
async fn decide(store: Store, id: Uuid, decider: &str, verdict: Status) -> sixfold::Result<()> {
    let tx = store.begin().await?;
    let update = ApprovalUpdate::new().decided_by(decider);
    let won = tx.repo::<Approval>().transition_if(&id, Status::Pending, verdict, update).await?;
    let note = format!("{decider} said {verdict:?} and {}", if won { "won" } else { "came too late" });
    tx.repo::<Audit>().append(&Audit { id: 0, approval: id, at: Default::default(), note }).await?;
    tx.commit().await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let store = Store::open("sqlite::memory:").await?;
    store.setup(&Tables::new().with::<Approval>().with::<Audit>()).await?;

    let (approvals, id) = (store.repo::<Approval>(), Uuid::new_v4());
    approvals
        .save(&Approval { id, project: "apollo".into(), status: Status::Pending, decided_by: None })
        .await?;

    let deciders = [
        ("finance", Status::Approved),
        ("legal", Status::Rejected),
        ("security", Status::Rejected),
        ("support", Status::Approved),
    ];
    for race in deciders.map(|(decider, verdict)| tokio::spawn(decide(store.clone(), id, decider, verdict))) {
        race.await??;
    }

    if let Some(Approval { status, decided_by: Some(winner), .. }) = approvals.get(&id).await? {
        println!("{} deciders raced. The approval is {status:?}, by {winner}.", deciders.len());
    }
    println!("\nAudit trail:");
    let trail = AuditFilter::new().approval(id).sort_by_at(Direction::Asc);
    for entry in store.repo::<Audit>().query(&trail, Page::default()).await? {
        println!("  {}  {}", entry.at.format("%T%.6f"), entry.note);
    }
    Ok(store.close().await?)
}

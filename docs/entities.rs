// The entities that the manual's samples use.

use sea_orm::entity::prelude::*;
pub use sea_orm::entity::prelude::{DateTimeUtc, Uuid};
pub use sixfold::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
pub enum Status {
    #[state(to(InReview, Approved, Expired))]
    Pending,
    #[state(to(Approved))]
    InReview,
    Approved,
    Expired,
}

#[sea_orm::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "approvals")]
#[repository(name = Approval, stateful, filtered_query, feed, leases)]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: Uuid,
    #[repository(filter)]
    pub project: String,
    #[repository(state, filter)]
    pub status: Status,
    #[repository(filter, sort)]
    pub due: DateTimeUtc,
    #[repository(filter)]
    pub amount: i64,
}

impl ActiveModelBehavior for ActiveModel {}

pub use total::Total;

mod total {
    use super::*;

    #[derive(Clone, Debug, Default, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "total")]
    #[repository(name = Total, singleton)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i32,
        pub amount: i64,
        pub position: Position,
        #[repository(version)]
        pub version: i64,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

pub use budget::Budget;

mod budget {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "budgets")]
    #[repository(name = Budget, id_keyed)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub project: String,
        pub spent: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub use audit_entry::AuditEntry;

mod audit_entry {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "audit_entries")]
    #[repository(name = AuditEntry, append_only)]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        #[repository(time)]
        pub at: DateTimeUtc,
        pub approval: Uuid,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

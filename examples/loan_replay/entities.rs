//! An entity for each category.

use sea_orm::entity::prelude::*;
use serde::{Deserialize, Serialize};
use sixfold::prelude::*;

pub use application::{Application, ApplicationFilter, ApplicationUpdate};
pub use event::{Event, EventFilter};
pub use history::History;
pub use progress::Progress;
pub use staff::{Staff, StaffFilter};

pub fn tables() -> Tables {
    Tables::new().with::<Application>().with::<Event>().with::<History>().with::<Progress>().with::<Staff>()
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    EnumIter,
    DeriveActiveEnum,
    State,
    Serialize,
    Deserialize,
)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[state(initial, to(PartlySubmitted))]
    Submitted,
    #[state(to(Preaccepted, Declined, Cancelled))]
    PartlySubmitted,
    #[state(to(Accepted, Declined, Cancelled))]
    Preaccepted,
    #[state(to(Finalized, Declined, Cancelled))]
    Accepted,
    #[state(to(Approved, Registered, Activated, Declined, Cancelled))]
    Finalized,
    #[state(to(Registered, Activated))]
    Approved,
    #[state(to(Approved, Activated))]
    Registered,
    #[state(to(Approved, Registered))]
    Activated,
    Declined,
    Cancelled,
}

/// Where each application stands.
mod application {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "applications")]
    #[repository(name = Application, stateful, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: NotBlank,
        #[repository(state, filter)]
        pub stage: Stage,
        #[repository(update)]
        pub amount: u64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// Everyone who has changed an application.
mod staff {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "staff")]
    #[repository(name = Staff, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: NotBlank,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// The log itself. An event's key is its place among its application's events.
mod event {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "events")]
    #[repository(name = Event, append_only)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub application: NotBlank,
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub step: u32,
        pub stage: Stage,
        #[repository(time)]
        pub at: DateTimeUtc,
        #[sea_orm(column_type = "String(StringLen::N(255))")]
        pub by: NotBlank,
        pub amount: u64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// Where each application stood at any time.
mod history {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "histories")]
    #[repository(name = History, mvcc)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub application: NotBlank,
        pub stage: Stage,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// The latest replay's own record.
mod progress {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "replay")]
    #[repository(name = Progress, singleton)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i32,
        pub started_at: DateTimeUtc,
        pub finished_at: Option<DateTimeUtc>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

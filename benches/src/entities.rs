use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

pub use event::Event;
pub use job::Job;

pub fn tables() -> Tables {
    Tables::new()
        .with::<Job>()
        .with::<Event>()
        .with::<ticket::Ticket>()
        .with::<article::Article>()
        .with::<ranked::Ranked>()
        .with::<chore::Chore>()
        .with::<notice::Notice>()
        .with::<account::Account>()
        .with::<payment::Payment>()
        .with::<errand::Errand>()
        .with::<story::Story>()
        .with::<story_tag::StoryTag>()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
pub enum Stage {
    #[state(to(Taken))]
    Open,
    #[state(to(Open))]
    Taken,
}

impl Stage {
    pub fn as_str(self) -> &'static str {
        if self == Self::Open { "open" } else { "taken" }
    }

    pub fn named(name: &str) -> Self {
        if name == "open" { Self::Open } else { Self::Taken }
    }

    pub fn other(self) -> Self {
        if self == Self::Open { Self::Taken } else { Self::Open }
    }
}

pub mod job {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "jobs")]
    #[repository(name = Job, stateful, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(state)]
        pub stage: Stage,
        #[repository(update)]
        pub owner: String,
        pub amount: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod event {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "events")]
    #[repository(name = Event, append_only)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(time)]
        pub at: DateTime,
        pub job: i64,
        pub note: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For transitions that are recorded, and for pages.
pub mod ticket {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "tickets")]
    #[repository(name = Ticket, stateful, filtered_query, feed)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(state)]
        pub stage: Stage,
        #[repository(update)]
        pub owner: String,
        #[repository(filter)]
        pub team: i64,
        #[repository(version)]
        pub version: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For cursors through an order with many ties.
pub mod ranked {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "ranked")]
    #[repository(name = Ranked, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(sort)]
        pub rank: i32,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For an id with a long history.
pub mod article {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "articles")]
    #[repository(name = Article, mvcc)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub text: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For claiming.
pub mod chore {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "chores")]
    #[repository(name = Chore, stateful, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(state, filter)]
        pub stage: Stage,
        #[repository(update)]
        pub owner: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For following.
pub mod notice {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "notices")]
    #[repository(name = Notice, id_keyed, feed)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For hot rows, and writes by filter.
pub mod account {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "accounts")]
    #[repository(name = Account, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub id: i64,
        #[repository(update)]
        pub balance: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For the children of a locked parent.
pub mod payment {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "payments")]
    #[repository(name = Payment, id_keyed)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub account_id: i64,
        #[sea_orm(belongs_to, from = "account_id", to = "id")]
        pub account: BelongsTo<super::account::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// For expired leases.
pub mod errand {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "errands")]
    #[repository(name = Errand, stateful, filtered_query, leases)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(state, filter)]
        pub stage: Stage,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod story {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "stories")]
    #[repository(name = Story, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub id: i64,
        pub title: String,
        pub body: String,
        #[repository(sort)]
        pub created_at: DateTimeUtc,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod story_tag {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "story_tags")]
    #[repository(name = StoryTag, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub story_id: i64,
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub tag: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

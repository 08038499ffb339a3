//! Entities that between them use every category, attribute and field type.

use sea_orm::entity::prelude::*;
use serde::{Deserialize, Serialize};
use sixfold::prelude::*;

pub(crate) use crate::declare::entity;

pub use approval::{Approval, ApprovalFilter, ApprovalUpdate};
pub use event::{Event, EventFilter};
pub use everything::{Everything, EverythingFilter};
pub use fact::{Fact, FactFilter};
pub use item::{Item, ItemFilter, ItemUpdate};
pub use member::{Member, MemberUpdate};
pub use task::{Task, TaskFilter, TaskUpdate};
pub use team::Team;
pub use ticket::{Ticket, TicketFilter, TicketUpdate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
pub enum Status {
    #[state(to(Approved, Rejected))]
    Pending,
    Approved,
    Rejected,
}

/// States with no declared transitions, stored as numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "i32", db_type = "Integer")]
pub enum Phase {
    Queued = 1,
    Running = 0,
    Done = 7,
}

/// What SeaORM would make a native enum, declared out of alphabetical order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "Tea Kind", rename_all = "snake_case")]
pub enum Tea {
    Oolong,
    Green,
    Black,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "Enum", db_type = "Enum", enum_name = "cup", rename_all = "snake_case")]
pub enum Cup {
    Small,
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, DeriveValueType)]
pub struct Points(pub i32);

impl sixfold::Numeric for Points {
    type Total = i64;
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, FromJsonQueryResult)]
pub struct Address {
    pub street: String,
    pub floors: Vec<u8>,
}

entity!(approval, "approvals", Approval, [stateful, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: Uuid,
    #[repository(filter)]
    pub project: String,
    #[repository(state, filter)]
    pub status: Status,
    #[repository(update)]
    pub decided_by: Option<String>,
});

entity!(item, "items", Item, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: String,
    #[repository(filter, update)]
    pub note: Option<String>,
    #[repository(filter, sort, update)]
    pub rank: Option<i64>,
    #[sea_orm(column_type = "Decimal(Some((12, 2)))")]
    #[repository(filter, sort)]
    pub price: Decimal,
});

// Every name is a reserved word, or one that sixfold uses itself.
entity!(job, "order", Job, [stateful, filtered_query, feed, leases], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter, sort)]
    pub group: NotBlank,
    #[sea_orm(primary_key, auto_increment = false)]
    pub index: i32,
    #[repository(state, filter, sort, update)]
    pub select: Phase,
    #[repository(version)]
    pub version: i32,
    #[repository(filter, update)]
    pub r#where: Option<String>,
    #[sea_orm(column_name = "a \"quoted\" `name`? $1")]
    #[repository(filter, update)]
    pub new: i16,
    #[repository(filter, sort)]
    pub c0: Option<Tea>,
});

entity!(everything, "everything", Everything, [id_keyed, filtered_query], {
    #[sea_orm(primary_key)]
    #[repository(filter)]
    pub id: i64,
    #[repository(filter, sort, update)]
    pub flag: bool,
    #[repository(filter)]
    pub tiny: i8,
    pub small: Option<i16>,
    #[repository(filter, update)]
    pub int: i32,
    pub big: i64,
    pub byte: u8,
    pub word: u16,
    #[repository(filter)]
    pub unsigned: Option<u32>,
    #[repository(filter, update)]
    pub huge: u64,
    #[repository(filter, sort, update)]
    pub single: f32,
    #[repository(filter, sort, update)]
    pub double: Option<f64>,
    #[repository(filter, update)]
    pub plain_decimal: Decimal,
    #[sea_orm(column_type = "Decimal(Some((28, 8)))")]
    #[repository(filter, sort, update)]
    pub wide_decimal: Option<Decimal>,
    #[repository(filter, update)]
    pub text: String,
    #[sea_orm(column_type = "String(StringLen::N(20))")]
    #[repository(filter, sort, update)]
    pub short: Option<String>,
    #[sea_orm(column_type = "Char(Some(3))")]
    pub code: String,
    #[repository(filter, update)]
    pub name: NotBlank,
    #[repository(filter, update)]
    pub bytes: Vec<u8>,
    #[repository(filter, sort)]
    pub digest: Option<Vec<u8>>,
    #[repository(filter, sort, update)]
    pub uuid: Option<Uuid>,
    pub text_uuid: TextUuid,
    #[repository(filter, update)]
    pub json: Json,
    #[sea_orm(column_type = "JsonBinary")]
    #[repository(filter, update)]
    pub jsonb: Option<Json>,
    pub address: Address,
    #[repository(filter, update)]
    pub date: Date,
    #[repository(filter, sort, update)]
    pub time: Option<Time>,
    #[repository(filter, update)]
    pub naive: DateTime,
    #[repository(filter, sort, update)]
    pub utc: Option<DateTimeUtc>,
    pub local: DateTimeLocal,
    #[repository(filter)]
    pub offset: DateTimeWithTimeZone,
    pub time_date: TimeDate,
    pub time_time: TimeTime,
    pub time_naive: Option<TimeDateTime>,
    #[repository(filter)]
    pub time_offset: TimeDateTimeWithTimeZone,
    pub unix: ChronoUnixTimestampMillis,
    #[repository(filter, sort, update)]
    pub tea: Tea,
    #[repository(filter, update)]
    pub cup: Option<Cup>,
    #[repository(filter)]
    pub points: Points,
    #[sea_orm(ignore)]
    pub scratch: Vec<String>,
});

entity!(task, "tasks", Task, [stateful, filtered_query, feed, leases], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(state, filter)]
    pub phase: Phase,
    #[repository(filter, sort)]
    pub priority: i32,
    #[repository(sort, update)]
    pub worker: Option<String>,
});

entity!(ticket, "tickets", Ticket, [stateful, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(state, filter)]
    pub phase: Phase,
    #[repository(update)]
    pub owner: String,
    #[repository(version)]
    pub version: i16,
});

entity!(tally, "tally", Tally, [singleton], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub position: Position,
    pub sum: i64,
    #[repository(version)]
    pub version: i64,
});

entity!(team, "teams", Team, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(unique)]
    pub name: String,
});

entity!(member, "members", Member, [id_keyed, filtered_query], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(unique)]
    #[repository(filter, update)]
    pub email: Option<String>,
    #[sea_orm(unique_key = "shirt")]
    #[repository(filter, update)]
    pub team_id: i32,
    #[sea_orm(unique_key = "shirt")]
    #[repository(update)]
    pub number: i32,
    pub mentor_id: Option<i32>,
    #[sea_orm(belongs_to, from = "team_id", to = "id")]
    pub team: BelongsTo<super::team::Entity>,
    #[sea_orm(self_ref, relation_enum = "Mentor", from = "mentor_id", to = "id")]
    pub mentor: BelongsTo<Option<Entity>>,
});

// All key, and nothing else.
entity!(link, "links", Link, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub from: Vec<u8>,
    #[sea_orm(primary_key, auto_increment = false)]
    pub to: Uuid,
    #[sea_orm(primary_key, auto_increment = false)]
    pub since: DateTimeUtc,
});

entity!(event, "events", Event, [append_only], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(time)]
    pub at: DateTimeUtc,
    #[repository(filter)]
    pub kind: String,
    #[repository(filter, sort)]
    pub amount: Option<i64>,
});

entity!(reading, "readings", Reading, [append_only, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub sensor: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub serial: u32,
    #[repository(time)]
    pub at: DateTime,
    #[sea_orm(unique)]
    pub receipt: Uuid,
});

entity!(fact, "facts", Fact, [mvcc, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    #[repository(filter)]
    pub claim: String,
    #[repository(filter, sort)]
    pub weight: Option<i32>,
});

// Its columns have the names of those in the log.
entity!(clause, "clauses", Clause, [mvcc, feed], {
    pub version: Option<i64>,
    #[sea_orm(primary_key, auto_increment = false)]
    pub at: i32,
    #[sea_orm(primary_key, auto_increment = false)]
    pub author: String,
    #[sea_orm(unique)]
    pub reason: String,
    pub f_version: Option<Json>,
    pub tea: Tea,
});

entity!(settings, "settings", Settings, [singleton], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub motto: String,
    pub since: Option<DateTimeUtc>,
});

entity!(policy, "policy", Policy, [singleton, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    #[repository(version)]
    pub version: u64,
    #[repository(filter)]
    pub limit: i32,
});

/// Written the older way, without `#[sea_orm::model]`.
pub mod report {
    use super::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "reports", rename_all = "PascalCase")]
    #[repository(name = Report, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[repository(filter, sort)]
        pub title: String,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

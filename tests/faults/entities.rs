use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

pub use account::{Account, AccountFilter};
pub use bookmark::Bookmark;
pub use counter::Counter;
pub use entry::{Entry, EntryFilter};
pub use ticket::{Ticket, TicketFilter, TicketUpdate};

use crate::declare::entity;

pub const COUNTERS: i64 = 4;
pub const ACCOUNTS: i64 = 5;
/// What each account starts with. It is little enough for many transfers to be refused.
pub const OPENING_BALANCE: i64 = 10;

pub fn tables() -> Tables {
    Tables::new().with::<Ticket>().with::<Entry>().with::<Counter>().with::<Account>().with::<Bookmark>()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(8))", rename_all = "snake_case")]
pub enum Stage {
    #[state(to(Won))]
    Open,
    Won,
}

entity!(ticket, "tickets", Ticket, [stateful, filtered_query, feed, leases], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(state, filter)]
    pub stage: Stage,
    #[repository(update)]
    pub winner: Option<String>,
});

// Its key is generated, so a call that is applied twice leaves two rows.
entity!(entry, "entries", Entry, [append_only], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(time)]
    pub at: DateTimeUtc,
    pub call: String,
});

entity!(counter, "counters", Counter, [id_keyed, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub total: i64,
});

entity!(account, "accounts", Account, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(filter)]
    pub balance: i64,
});

entity!(bookmark, "bookmark", Bookmark, [singleton], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub position: Position,
    #[repository(version)]
    pub version: i64,
});

pub fn entry(call: &str) -> Entry {
    Entry { id: 0, at: chrono::Utc::now(), call: call.to_owned() }
}

/// What the follower stores for a change.
pub fn echo(change: &Change<Ticket>) -> String {
    format!("echo {} {} {}", change.position, change.value.id, change.kind.as_str())
}

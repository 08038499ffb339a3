//! The entities under test. They have like fields, so that one set of calls serves them all.

use sea_orm::entity::prelude::*;
use sixfold::Field;
use sixfold::prelude::*;
use sixfold::table::Record;

use crate::declare::entity;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Guarded {
    #[state(initial, to(Running))]
    Queued,
    #[state(to(Queued, Done))]
    Running,
    #[state(to(Queued))]
    Done,
}

/// With no declared moves, a write need not read the stored state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Free {
    Queued,
    Running,
    Done,
}

/// The fields that all of them have.
pub trait Fields: Record + Clone + std::fmt::Debug {
    const ID: Field<Self, i64>;
    const SHOP: Field<Self, String>;
    const RANK: Field<Self, i64>;
    const CODE: Field<Self, Option<i64>, i64>;
    const SERIAL: Field<Self, Option<i64>, i64>;

    /// The repository that reads deleted rows too, if the entity has them.
    fn widened(repo: Repo<Self>) -> Repo<Self> {
        repo
    }
}

macro_rules! fields {
    ($type:ty $(, $widen:ident)?) => {
        impl Fields for $type {
            const ID: Field<Self, i64> = Self::ID;
            const SHOP: Field<Self, String> = Self::SHOP;
            const RANK: Field<Self, i64> = Self::RANK;
            const CODE: Field<Self, Option<i64>, i64> = Self::CODE;
            const SERIAL: Field<Self, Option<i64>, i64> = Self::SERIAL;

            $(fn widened(repo: Repo<Self>) -> Repo<Self> {
                repo.$widen()
            })?
        }
    };
}

/// An entity with all that makes a write go through the planner. Each list adds to the attributes of that field.
macro_rules! full {
    ($module:ident, $table:literal, $name:ident, shop: [$($key:meta)?], serial: [$($unique:meta)?], deleted_at: [$($deleted:meta)?]) => {
        #[allow(dead_code)]
        pub mod $module {
            use super::*;

            #[sea_orm::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table)]
            #[repository(name = $name, stateful, filtered_query, feed, leases, unique(shop, code))]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub id: i64,
                $(#[$key])?
                #[repository(tenant, filter)]
                pub shop: String,
                #[repository(state, filter)]
                pub step: Guarded,
                #[repository(filter, sort, update, counter)]
                pub rank: i64,
                #[repository(filter, sort, update)]
                pub code: Option<i64>,
                $(#[$unique])?
                #[repository(update)]
                pub serial: Option<i64>,
                #[repository(version)]
                pub version: i64,
                #[repository(created)]
                pub created_at: DateTimeUtc,
                #[repository(updated)]
                pub updated_at: DateTimeUtc,
                $(#[$deleted])?
                pub deleted_at: Option<DateTimeUtc>,
            }

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

/// An entity with nothing else that keeps a write from being one statement.
macro_rules! plain {
    ($module:ident, $table:literal, $name:ident, generated: $generated:tt, shop: [$($shop:meta),*], deleted_at: [$($deleted:meta)?]) => {
        entity!($module, $table, $name, [stateful, filtered_query], {
            $(#[$shop])*
            #[repository(filter)]
            pub shop: String,
            #[sea_orm(primary_key, auto_increment = $generated)]
            #[repository(filter)]
            pub id: i64,
            #[repository(state, filter)]
            pub step: Free,
            #[repository(filter, sort, update, counter)]
            pub rank: i64,
            #[repository(filter, sort, update)]
            pub code: Option<i64>,
            #[repository(update)]
            pub serial: Option<i64>,
            $(#[$deleted])?
            pub deleted_at: Option<DateTimeUtc>,
        });
    };
}

// A job's key and its `serial` span all tenants.
full!(job, "jobs", Job, shop: [], serial: [sea_orm(unique)], deleted_at: []);
full!(soft_job, "jobs", Job, shop: [], serial: [sea_orm(unique)], deleted_at: [repository(deleted)]);
full!(shift, "shifts", Shift, shop: [sea_orm(primary_key, auto_increment = false)], serial: [], deleted_at: [repository(deleted)]);

plain!(note, "notes", Note, generated: true, shop: [repository(tenant)], deleted_at: []);
plain!(draft, "drafts", Draft, generated: false, shop: [repository(tenant)], deleted_at: [repository(deleted)]);
plain!(seat, "seats", Seat, generated: false, shop: [sea_orm(primary_key, auto_increment = false), repository(tenant)], deleted_at: []);

// A memo has no tenant.
plain!(memo, "memos", Memo, generated: false, shop: [], deleted_at: []);
plain!(soft_memo, "memos", Memo, generated: false, shop: [], deleted_at: [repository(deleted)]);

entity!(event, "events", Event, [append_only, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: i64,
    #[repository(tenant, filter)]
    pub shop: String,
    #[repository(time)]
    pub at: DateTimeUtc,
    #[repository(filter, sort)]
    pub rank: i64,
    #[repository(filter, sort)]
    pub code: Option<i64>,
    pub serial: Option<i64>,
});

entity!(fact, "facts", Fact, [mvcc, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(tenant, filter)]
    pub shop: String,
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: i64,
    #[repository(filter, sort)]
    pub rank: i64,
    #[repository(filter, sort)]
    pub code: Option<i64>,
    pub serial: Option<i64>,
    #[repository(created)]
    pub created_at: DateTimeUtc,
});

fields!(job::Job);
fields!(soft_job::Job, with_deleted);
fields!(shift::Shift, with_deleted);
fields!(note::Note);
fields!(draft::Draft, with_deleted);
fields!(seat::Seat);
fields!(memo::Memo);
fields!(soft_memo::Memo, with_deleted);
fields!(event::Event);
fields!(fact::Fact);

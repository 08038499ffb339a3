//! Entities that between them mix the attributes with each category that writes many rows.

use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

use crate::declare::entity;

pub use article::Article;
pub use purchase::{Purchase, PurchaseFilter};
pub use shop::Shop;
pub use visit::Visit;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Step {
    Done,
    #[state(initial, to(Packing, Done))]
    Placed,
    #[state(to(Done))]
    Packing,
}

// A tenant that is the whole key.
entity!(shop, "shops", Shop, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(tenant)]
    pub id: i64,
    #[repository(counter)]
    pub visits: Option<i16>,
    #[repository(updated)]
    pub seen_at: Option<DateTime>,
});

// Every attribute at once.
entity!(purchase, "purchases", Purchase, [stateful, filtered_query, feed, leases],
    (index(shop_id, step, -created_at), unique(shop_id, cart, while_in(Placed, Packing)), unique(shop_id, receipt)), {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(tenant)]
    pub shop_id: i64,
    #[repository(filter(unindexed))]
    pub cart: i64,
    #[repository(update)]
    pub receipt: Uuid,
    #[repository(state, filter)]
    pub step: Step,
    #[repository(counter, filter)]
    pub attempts: i32,
    #[repository(version)]
    pub version: i64,
    #[repository(created, filter, sort)]
    pub created_at: DateTimeUtc,
    #[repository(updated(except(attempts)))]
    pub updated_at: DateTimeUtc,
    #[repository(deleted)]
    pub deleted_at: Option<DateTimeUtc>,
    #[sea_orm(belongs_to, from = "shop_id", to = "id")]
    pub shop: BelongsTo<super::shop::Entity>,
});

// Its time is a stamp.
entity!(visit, "visits", Visit, [append_only], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(tenant)]
    pub site: Uuid,
    #[repository(time, created)]
    pub at: DateTimeUtc,
    #[repository(filter)]
    pub path: String,
});

entity!(article, "articles", Article, [mvcc, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(tenant)]
    pub wiki: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub title: String,
    #[repository(filter)]
    pub words: i32,
    #[repository(created)]
    pub created_at: DateTimeUtc,
    #[repository(updated, sort)]
    pub updated_at: DateTime,
});

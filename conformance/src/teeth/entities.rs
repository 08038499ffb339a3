use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

macro_rules! entity {
    ($module:ident, $table:literal, $name:ident, [$($category:tt)*], { $($fields:tt)* }) => {
        pub use $module::$name;

        mod $module {
            use super::*;

            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table)]
            #[repository(name = $name, $($category)*)]
            pub struct Model { $($fields)* }

            #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Stage {
    #[state(to(Solved, Dropped))]
    Open,
    Solved,
    Dropped,
}

entity!(setting, "settings", Setting, [singleton], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub motto: String,
});

entity!(note, "notes", Note, [id_keyed, filtered_query], {
    #[sea_orm(primary_key)]
    pub id: String,
    #[repository(filter, update)]
    pub text: String,
    #[repository(filter, sort)]
    pub rank: Option<i32>,
    #[repository(filter)]
    pub extra: Option<Json>,
});

entity!(document, "documents", Document, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[sea_orm(unique)]
    pub slug: String,
    #[repository(version)]
    pub version: i64,
});

entity!(ticket, "tickets", Ticket, [stateful], {
    #[sea_orm(primary_key)]
    pub id: Uuid,
    #[repository(state)]
    pub stage: Stage,
    #[repository(update)]
    pub owner: Option<String>,
});

entity!(reading, "readings", Reading, [append_only], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(time)]
    pub at: DateTimeUtc,
    #[sea_orm(column_type = "Decimal(Some((10, 2)))")]
    pub cost: Decimal,
    pub level: Option<f64>,
});

entity!(fact, "facts", Fact, [mvcc], {
    #[sea_orm(primary_key)]
    pub id: String,
    pub claim: String,
});

entity!(parcel, "parcels", Parcel, [id_keyed, filtered_query, feed], {
    #[sea_orm(primary_key)]
    pub id: String,
    #[repository(filter, update)]
    pub weight: i32,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Step {
    #[state(initial, to(Packing, Done))]
    Placed,
    #[state(to(Done))]
    Packing,
    Done,
}

entity!(order, "orders", Order, [stateful, filtered_query, unique(shop, cart, while_in(Placed, Packing))], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(tenant)]
    pub shop: i64,
    #[repository(filter)]
    pub cart: i64,
    #[repository(state, filter)]
    pub step: Step,
    #[repository(counter, update)]
    pub attempts: i32,
    #[repository(created, sort)]
    pub created_at: DateTimeUtc,
    #[repository(updated(except(attempts)))]
    pub updated_at: DateTimeUtc,
    #[repository(deleted)]
    pub deleted_at: Option<DateTimeUtc>,
});

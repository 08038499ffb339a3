use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "things")]
#[repository(name = Thing, singleton)]
pub struct Model {
    #[sea_orm(primary_key)]
    id: i32,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

async fn calls(things: Repo<Thing>, thing: Thing) {
    things.save(&thing).await;
    things.create(&thing).await;
    things.query(todo!(), Page::default()).await;
    things.append(&thing).await;
    things.transition_if(&1, todo!(), todo!(), todo!()).await;
    things.retract(&1, "gone").await;
}

fn main() {}

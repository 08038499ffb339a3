use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "things")]
#[repository(name = Thing, stateful)]
pub struct Model {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(state)]
    done: bool,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn main() {}

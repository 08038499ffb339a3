use sea_orm::entity::prelude::*;
use sixfold::matchers::among;
use sixfold::prelude::*;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "things")]
#[repository(name = Thing, id_keyed, filtered_query)]
pub struct Model {
    #[sea_orm(primary_key)]
    #[repository(filter)]
    id: i64,
    #[repository(filter)]
    parent: Option<i64>,
    size: i32,
    name: String,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn main() {
    let all = ThingFilter::new;
    let _ = all().id(among(Thing::PARENT, all())).parent(not(among(Thing::ID, all())));
    let _ = all().id(among(Thing::NAME, all()));
    let _ = all().parent(among(Thing::SIZE, all()));
}

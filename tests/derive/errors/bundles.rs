use std::sync::Arc;

use sea_orm::entity::prelude::*;
use sixfold::Repositories;
use sixfold::prelude::*;

#[sea_orm::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
#[sea_orm(table_name = "notes")]
#[repository(name = Note, id_keyed)]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i64,
}

impl ActiveModelBehavior for ActiveModel {}

trait Notes: Send + Sync {}

#[derive(Repositories)]
enum NotAStruct {}

#[derive(Repositories)]
#[repository(Note)]
struct AttributeOnTheStruct {
    notes: Repo<Note>,
}

#[derive(Repositories)]
struct NoEntity {
    notes: Arc<dyn Notes>,
}

#[derive(Repositories)]
struct MoreThanAnEntity {
    #[repository(name = Note)]
    notes: Arc<dyn Notes>,
}

#[derive(Repositories)]
struct TwoEntities {
    #[repository(Note)]
    #[repository(Note)]
    notes: Arc<dyn Notes>,
}

#[derive(Repositories)]
struct NotARepository {
    name: String,
}

#[derive(Repositories)]
struct TraitNotImplemented {
    #[repository(Note)]
    notes: Arc<dyn Notes>,
}

fn main() {}

use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "Text", rename_all = "snake_case")]
pub enum Step {
    Placed,
}

mod stamp {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "things")]
    #[repository(name = Thing, id_keyed)]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[repository(created)]
        pub created_at: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod unknown_state {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "things")]
    #[repository(name = Thing, stateful, unique(cart, while_in(Plased)))]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub cart: i64,
        #[repository(state)]
        pub step: Step,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

fn main() {}

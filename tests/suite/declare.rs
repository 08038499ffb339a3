/// A module with one entity in it.
macro_rules! entity {
    ($module:ident, $table:literal $(in $schema:literal)?, $name:ident, [$($category:ident),*], $(($($attributes:tt)*),)? { $($fields:tt)* }) => {
        #[allow(dead_code)]
        pub mod $module {
            use super::*;

            #[sea_orm::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table $(, schema_name = $schema)?)]
            #[repository(name = $name, $($category),*)]
            $(#[repository($($attributes)*)])?
            pub struct Model { $($fields)* }

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}
pub(crate) use entity;

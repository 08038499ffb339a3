//! The conformance suite on entities of the shapes that applications have.

use sea_orm::entity::prelude::*;
use sea_orm::sea_query::{ArrayType, Nullable, ValueType, ValueTypeErr};
use sea_orm::{ColIdx, TryGetError, TryGetable};
use serde::{Deserialize, Serialize};
use sixfold::prelude::*;
use sixfold_conformance::{Suite, conformance, register, sample};

use crate::Outcome;
use crate::entities::entity;
use crate::support::*;

tests!(a_type_with_no_sample_is_named_with_the_way_to_supply_it, what_is_lacking_is_one_failure);

/// A column type that is written by hand: `$read` is `None` for a stored value that it refuses.
macro_rules! by_hand {
    ($type:ident as $stored:ty, $write:expr, $read:expr) => {
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                $write(value).into()
            }
        }

        impl Nullable for $type {
            fn null() -> Value {
                <$stored>::null()
            }
        }

        impl ValueType for $type {
            fn try_from(value: Value) -> Result<Self, ValueTypeErr> {
                $read(<$stored as ValueType>::try_from(value)?).ok_or(ValueTypeErr)
            }

            fn type_name() -> String {
                stringify!($type).into()
            }

            fn array_type() -> ArrayType {
                <$stored>::array_type()
            }

            fn column_type() -> ColumnType {
                <$stored>::column_type()
            }
        }

        impl TryGetable for $type {
            fn try_get_by<I: ColIdx>(row: &QueryResult, index: I) -> Result<Self, TryGetError> {
                $read(<$stored>::try_get_by(row, index)?).ok_or(DbErr::Type(stringify!($type).into()).into())
            }
        }

        impl sea_orm::TryFromU64 for $type {
            fn try_from_u64(_: u64) -> Result<Self, DbErr> {
                Err(DbErr::ConvertFromU64(stringify!($type)))
            }
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Guest = 10,
    Admin = 20,
}
by_hand!(Level as i16, |level| level as i16, |n| [Level::Guest, Level::Admin]
    .into_iter()
    .find(|it| *it as i16 == n));

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secret(Vec<u8>);
by_hand!(Secret as Vec<u8>, |it: Secret| it.0, |bytes: Vec<u8>| (bytes.len() >= 16).then_some(Secret(bytes)));

/// It takes any text, and keeps it in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Login(String);
by_hand!(Login as String, |it: Login| it.0, |text: String| Some(Login(text.to_lowercase())));

/// JSON in a text column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scopes(Vec<String>);
by_hand!(Scopes as String, |it: Scopes| serde_json::json!(it.0).to_string(), |text: String| {
    serde_json::from_str(&text).ok().map(Scopes)
});

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, FromJsonQueryResult)]
pub struct Endpoint {
    host: String,
    port: u16,
}

/// Its conversion panics on any other shape.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route(Endpoint);
by_hand!(Route as Json, |it: Route| serde_json::json!(it.0), |json| Some(Route(
    serde_json::from_value(json).unwrap()
)));

fn endpoint(n: u64) -> Endpoint {
    Endpoint { host: "example.com".into(), port: n as u16 }
}

entity!(realm, "realms", Realm, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false, column_type = "Text")]
    pub id: Uuid,
    #[sea_orm(unique, column_type = "String(StringLen::N(32))")]
    pub slug: String,
    #[sea_orm(column_type = "Text")]
    pub options: Json,
});

entity!(account, "logins", Account, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: Login,
    #[repository(filter, sort, update)]
    pub level: Level,
    #[sea_orm(unique)]
    pub secret: Secret,
    #[repository(update)]
    pub scopes: Scopes,
    pub created: TimeDateTimeWithTimeZone,
    #[sea_orm(column_type = "String(StringLen::N(32))")]
    pub realm_slug: String,
    #[sea_orm(belongs_to, from = "realm_slug", to = "slug")]
    pub realm: BelongsTo<super::realm::Entity>,
});

entity!(grant, "grants", Grant, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub login: Login,
    #[sea_orm(primary_key, auto_increment = false, column_type = "Text")]
    pub realm_id: Uuid,
    #[sea_orm(belongs_to, from = "login", to = "id", on_delete = "Cascade")]
    pub account: BelongsTo<super::account::Entity>,
    #[sea_orm(belongs_to, from = "realm_id", to = "id", on_delete = "Cascade")]
    pub realm: BelongsTo<super::realm::Entity>,
});

entity!(target, "targets", Target, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub endpoint: Endpoint,
    pub route: Route,
});
use target::Target;

conformance!(realm::Realm, unshared = false);
conformance!(account::Account, unshared = false, tables = of::<realm::Realm>());
conformance!(grant::Grant, unshared = false, tables = of::<account::Account>().with::<realm::Realm>());
conformance!(
    Target,
    unshared = false,
    field = (Target::ENDPOINT, endpoint),
    field = (Target::ROUTE, |n| Route(endpoint(n))),
);
register!(
    Suite::new()
        .name("TargetByHand")
        .implementation(|| async { sixfold_conformance::Memory::<Target>::new() })
        .samples(|n| Target { id: n as i32, endpoint: endpoint(n), route: Route(endpoint(n)) })
        .fixed(["route"])
        .into_tests()
);

async fn a_type_with_no_sample_is_named_with_the_way_to_supply_it() -> Outcome {
    assert_says(
        sample::<Target>(1),
        ErrorKind::Schema,
        &["field = (Target::ENDPOINT", "field = (Target::ROUTE"],
    );
    Ok(())
}

async fn what_is_lacking_is_one_failure() -> Outcome {
    for tests in [
        Suite::<Target>::new().into_tests(),
        Suite::<Target>::new().samples(|n| sample(n).unwrap()).into_tests(),
        Suite::<grant::Grant>::new().tables(of::<account::Account>()).into_tests(),
    ] {
        assert!(tests.len() == 1 && format!("{tests:?}").contains("has_what_the_suite_needs"), "{tests:?}");
    }
    Ok(())
}

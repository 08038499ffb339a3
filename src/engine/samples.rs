//! Entities and databases for the engine's own tests.

use sea_orm::entity::prelude::*;

use super::Engine;
use crate::contract::{Result, Row, Value};
use crate::prelude::*;

pub use {
    account::Account, entry::Entry, fact::Fact, job::Job, note::Note, order::Order, tag::Tag, ticket::Ticket,
};

macro_rules! entity {
    ($module:ident, $table:literal, $name:ident, [$($category:ident),*], { $($fields:tt)* }) => {
        #[allow(dead_code)]
        pub mod $module {
            use super::*;

            #[sea_orm::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table)]
            #[repository(name = $name, $($category),*)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i64,
                $($fields)*
            }

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Phase {
    #[state(to(Running))]
    Waiting,
    #[state(to(Done))]
    Running,
    Done,
}

entity!(account, "accounts", Account, [id_keyed], {
    pub balance: i64,
    #[repository(version)]
    pub version: i64,
});

entity!(entry, "entries", Entry, [id_keyed], {
    pub account_id: i64,
    #[sea_orm(belongs_to, from = "account_id", to = "id")]
    pub account: BelongsTo<super::account::Entity>,
});

entity!(job, "jobs", Job, [stateful, filtered_query, feed, leases], {
    #[repository(state)]
    pub phase: Phase,
});

entity!(fact, "facts", Fact, [mvcc], {
    pub claim: String,
});

entity!(note, "notes", Note, [stateful, filtered_query], {
    #[repository(state)]
    pub phase: Phase,
    pub rank: Option<i64>,
    pub title: Option<String>,
    pub body: Option<String>,
});

entity!(order, "orders", Order, [stateful], {
    #[repository(state)]
    pub phase: Phase,
    pub likes: Option<i64>,
    #[repository(tenant)]
    pub shop: i64,
    #[repository(created)]
    pub created_at: DateTimeUtc,
    #[repository(updated(except(likes)))]
    pub updated_at: Option<DateTime>,
    #[repository(deleted)]
    pub deleted_at: Option<DateTimeUtc>,
});

entity!(tag, "tags", Tag, [id_keyed], {
    #[sea_orm(unique)]
    pub rank: Option<i64>,
    pub parent_id: Option<i64>,
    #[sea_orm(self_ref, relation_enum = "Parent", from = "parent_id", to = "id")]
    pub parent: BelongsTo<Option<Entity>>,
});

entity!(ticket, "tickets", Ticket, [stateful, feed], {
    #[repository(state)]
    pub phase: Phase,
    pub owner: Option<String>,
    #[repository(version)]
    pub version: i64,
});

impl Note {
    pub fn sample(id: i64) -> Row {
        vec![int(id), text("waiting"), Value::Null, Value::Null, Value::Null]
    }
}

pub fn int(number: i64) -> Value {
    Value::Int(number)
}

pub fn text(text: &str) -> Value {
    Value::Text(text.to_owned())
}

/// Of a job or a fact.
pub fn row(id: i64, value: &str) -> Row {
    vec![int(id), text(value)]
}

/// Runs a test on SQLite and on each server that `scripts/with-servers` names, in a new database with these tables.
#[cfg(feature = "sqlite")]
pub async fn on_each_database(test: impl AsyncFn(&Engine) -> Result<()>) -> Result<()> {
    let tables = Tables::new()
        .with::<Account>()
        .with::<Job>()
        .with::<Fact>()
        .with::<Note>()
        .with::<Order>()
        .with::<Tag>()
        .with::<Ticket>();
    let run = async |url: &str| {
        let store = Store::open(url).await?;
        store.setup(&tables).await?;
        test(store.engine()).await?;
        store.close().await
    };
    run("sqlite::memory:").await?;
    let servers = [
        ("SIXFOLD_POSTGRES_URL", cfg!(feature = "postgres")),
        ("SIXFOLD_MYSQL_URL", cfg!(feature = "mysql")),
    ];
    for server in
        servers.into_iter().filter(|(_, is_on)| *is_on).filter_map(|(name, _)| std::env::var(name).ok())
    {
        let name = format!("sixfold_test_{:016x}", fastrand::u64(..));
        let mut url = url::Url::parse(&server).unwrap();
        url.set_path(&name);
        let admin = Store::open(server).await?.connection();
        admin.execute_unprepared(&format!("CREATE DATABASE {name}")).await?;
        run(url.as_str()).await?;
        admin.execute_unprepared(&format!("DROP DATABASE {name}")).await?;
    }
    Ok(())
}

//! Every migration, oldest first. Once released, neither a line here nor its file changes.

use sea_orm::DbErr;
use sea_orm_migration::{MigrationName, MigrationTrait, SchemaManager};
use sixfold::{Tables, async_trait};

use crate::Domain;

/// Makes the tables that a file in `frozen/` describes.
#[derive(Clone, Copy)]
pub(crate) struct Create {
    pub domain: Domain,
    pub name: &'static str,
    pub frozen: &'static str,
}

macro_rules! history {
    ($($domain:ident: $name:literal,)*) => {
        pub(crate) const HISTORY: &[Create] = &[$(
            Create { domain: Domain::$domain, name: $name, frozen: include_str!(concat!("../frozen/", $name, ".json")) }
        ),*];
    };
}

history! {
    Agents: "m20261221_000001_create_agents",
    Chat: "m20261221_000001_create_chat",
    Costs: "m20261221_000001_create_costs",
    Identity: "m20261221_000001_create_identity",
    Integrations: "m20261221_000001_create_integrations",
    Knowledge: "m20261221_000001_create_knowledge",
    Platform: "m20261221_000001_create_platform",
    Security: "m20261221_000001_create_security",
    Training: "m20261221_000001_create_training",
    Work: "m20261221_000001_create_work",
    Workflows: "m20261221_000001_create_workflows",
}

impl MigrationName for Create {
    fn name(&self) -> &str {
        self.name
    }
}

#[async_trait]
impl MigrationTrait for Create {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        Ok(Tables::thaw(self.frozen)?.setup_on(manager.get_connection()).await?)
    }

    async fn down(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        Ok(Tables::thaw(self.frozen)?.drop_on(manager.get_connection()).await?)
    }
}

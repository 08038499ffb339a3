//! The migrations of `sixfold-entities`. Each [`Domain`] is a sea-orm-migration migrator with a
//! history of its own, kept in `seaql_migrations_<domain>`, so each can be migrated alone and none
//! is in the way of the application's.
//!
//! ```
//! use sixfold_migration::{Domain, Migrator};
//!
//! async fn start(url: &str) -> sixfold::Result<Vec<String>> {
//!     Migrator::open(url, &[Domain::Work, Domain::Security]).await?.up(None).await
//! }
//! ```
#![warn(missing_docs)]

mod history;
mod migrator;

use sea_orm::{DbErr, DynIden};
use sea_orm_migration::{IntoSchemaManagerConnection, MigrationTrait, MigratorTraitSelf};
use sixfold::async_trait;

pub use migrator::Migrator;

/// One of the catalogue's domains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the module of that name in `sixfold-entities`")]
pub enum Domain {
    Agents,
    Chat,
    Costs,
    Identity,
    Integrations,
    Knowledge,
    Platform,
    Security,
    Training,
    Work,
    Workflows,
}

impl Domain {
    /// Every domain.
    pub fn all() -> &'static [Self] {
        clap::ValueEnum::value_variants()
    }
}

#[async_trait]
impl MigratorTraitSelf for Domain {
    fn migrations(&self) -> Vec<Box<dyn MigrationTrait>> {
        let own = history::HISTORY.iter().filter(|migration| migration.domain == *self);
        own.map(|migration| Box::new(*migration) as _).collect()
    }

    fn migration_table_name(&self) -> DynIden {
        format!("seaql_migrations_{self:?}").to_lowercase().into()
    }

    /// Undoes the domain's migrations and applies them again. Every other table stays.
    async fn fresh<'c, C: IntoSchemaManagerConnection<'c>>(&self, db: C) -> Result<(), DbErr> {
        self.refresh(db).await
    }
}

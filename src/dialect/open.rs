//! From an address, or the application's own connection, to its database's dialect.

use std::sync::Arc;

use sea_orm::{ConnectionTrait, DatabaseConnection, DbBackend};

#[cfg(feature = "mysql")]
use super::mysql;
#[cfg(feature = "postgres")]
use super::postgres;
#[cfg(feature = "sqlite")]
use super::sqlite;
use super::{Address, Database, Dialect, Source, Waits, driver};
use crate::contract::{Error, Result};

/// Reaches the database at an address.
pub async fn open(address: Address, waits: Waits) -> Result<Database> {
    match address {
        #[cfg(feature = "sqlite")]
        Address::Sqlite(file) => sqlite::open(file, waits),
        #[cfg(feature = "postgres")]
        Address::Server(server) if server.backend == DbBackend::Postgres => postgres::open(&server, waits),
        #[cfg(feature = "mysql")]
        Address::Server(server) if server.backend == DbBackend::MySql => mysql::open(&server, waits).await,
        #[allow(unreachable_patterns)]
        address => Err(switched_off(address.backend())),
    }
}

/// Works through the application's own pool.
pub async fn borrow(connection: &DatabaseConnection, waits: Waits) -> Result<Database> {
    use sea_orm::DatabaseConnectionType as Type;
    let (source, listener): (Box<dyn Source>, _) = match &connection.inner {
        #[cfg(feature = "sqlite")]
        Type::SqlxSqlitePoolConnection(_) => {
            (Box::new(driver::Lender(connection.get_sqlite_connection_pool().clone())), None)
        }
        #[cfg(feature = "postgres")]
        Type::SqlxPostgresPoolConnection(_) => {
            let pool = connection.get_postgres_connection_pool();
            (
                Box::new(driver::Lender(pool.clone())),
                Some(postgres::listener(vec![(*pool.connect_options()).clone()], waits)),
            )
        }
        #[cfg(feature = "mysql")]
        Type::SqlxMySqlPoolConnection(_) => {
            let lender = driver::Lender(connection.get_mysql_connection_pool().clone());
            (Box::new(mysql::EvictingSource(Box::new(lender))), None)
        }
        Type::Disconnected => return Err(Error::invalid("the SeaORM connection is not connected")),
        #[allow(unreachable_patterns)]
        _ => return Err(switched_off(connection.get_database_backend())),
    };
    Ok(Database { dialect: of(connection, waits).await?, source, listener })
}

/// The dialect of a connection that the application runs itself.
pub async fn of(connection: &impl ConnectionTrait, waits: Waits) -> Result<Arc<dyn Dialect>> {
    let _ = waits;
    match connection.get_database_backend() {
        #[cfg(feature = "sqlite")]
        DbBackend::Sqlite => Ok(Arc::new(sqlite::Sqlite::new())),
        #[cfg(feature = "postgres")]
        DbBackend::Postgres => Ok(Arc::new(postgres::Postgres::new(waits, None))),
        #[cfg(feature = "mysql")]
        DbBackend::MySql => mysql::of(connection, waits).await,
        backend => Err(switched_off(backend)),
    }
}

fn switched_off(backend: DbBackend) -> Error {
    let feature = backend.as_str().to_lowercase();
    Error::invalid(format!("this database needs a driver; turn on sixfold's `{feature}` feature"))
}

//! A database of the benchmark's own.

use anyhow::{Context, Result};
use sea_orm::ConnectionTrait;
use sixfold::{Config, Store};
use tempfile::TempDir;
use url::Url;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    Postgres,
    Sqlite,
    Mariadb,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Postgres => "PostgreSQL",
            Self::Sqlite => "SQLite",
            Self::Mariadb => "MariaDB",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Link {
    Loopback,
    /// Through a proxy that adds 1 ms to a round trip
    Network,
}

impl Link {
    pub fn title(self, backend: Backend) -> String {
        match self {
            Self::Loopback => backend.name().to_owned(),
            Self::Network => format!("{}, 1 ms", backend.name()),
        }
    }
}

pub struct Site {
    pub backend: Backend,
    pub link: Link,
    pub url: String,
    pub store: Store,
    /// The server and the database's name there.
    server: Option<(Store, String)>,
    _folder: TempDir,
}

impl Site {
    /// Does some work in a new database, which is then dropped.
    pub async fn with<T>(
        backend: Backend,
        link: Link,
        work: impl AsyncFnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let site = Self::create(backend, link).await?;
        let result = work(&site).await;
        site.remove().await?;
        result
    }

    pub async fn create(backend: Backend, link: Link) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let variable =
            if backend == Backend::Postgres { "SIXFOLD_POSTGRES_URL" } else { "SIXFOLD_MYSQL_URL" };
        let (url, server) = match backend {
            Backend::Sqlite => (format!("sqlite://{}", folder.path().join("bench.db").display()), None),
            _ => {
                let mut url = Url::parse(&std::env::var(variable).context(variable)?)?;
                let (server, name) =
                    (Store::open(url.as_str()).await?, format!("sixfold_bench_{}", fastrand::u64(..)));
                server.connection().execute_unprepared(&format!("CREATE DATABASE {name}")).await?;
                url.set_path(&name);
                if link == Link::Network {
                    let port = crate::network::proxy_to(url.socket_addrs(|| None)?[0])?;
                    url.set_host(Some("127.0.0.1"))?;
                    url.set_port(Some(port)).ok().context("the URL takes no port")?;
                }
                (url.into(), Some((server, name)))
            }
        };
        let store = Store::open(&url).await?;
        store.setup(&crate::entities::tables()).await?;
        Ok(Self { backend, link, url, store, server, _folder: folder })
    }

    /// Another store, with so many connections.
    pub async fn open(&self, connections: u32) -> Result<Store> {
        let mut config = Config::new(&self.url);
        // On SQLite they would be threads that read, of which each side keeps its own number.
        if self.backend != Backend::Sqlite {
            config.max_connections = connections;
        }
        Ok(Store::open(config).await?)
    }

    /// Brings a table's statistics up to date, as the server would in time.
    pub async fn analyze(&self, table: &str) -> Result<()> {
        let verb = match self.backend {
            Backend::Postgres => "VACUUM ANALYZE",
            Backend::Sqlite => "ANALYZE",
            Backend::Mariadb => "ANALYZE TABLE",
        };
        self.store.connection().execute_unprepared(&format!("{verb} {table}")).await?;
        Ok(())
    }

    pub async fn empty(&self, table: &str) -> Result<()> {
        let verb = if self.backend == Backend::Sqlite { "DELETE FROM" } else { "TRUNCATE" };
        self.store.connection().execute_unprepared(&format!("{verb} {table}")).await?;
        Ok(())
    }

    pub async fn remove(self) -> Result<()> {
        self.store.close().await?;
        if let Some((server, name)) = self.server {
            let force = if self.backend == Backend::Postgres { " WITH (FORCE)" } else { "" };
            server.connection().execute_unprepared(&format!("DROP DATABASE {name}{force}")).await?;
        }
        Ok(())
    }
}

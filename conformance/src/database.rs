use std::fmt;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use sea_orm::ConnectionTrait;
use sixfold::{Config, Error, ErrorKind, Result, Store};
use tempfile::TempDir;
use tokio::sync::OnceCell;
use url::Url;

/// A kind of database to test on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// A file in a temporary folder.
    Sqlite,
    /// The server at `SIXFOLD_POSTGRES_URL`.
    Postgres,
    /// The server at `SIXFOLD_MYSQL_URL`.
    MySql,
}

impl Backend {
    /// Those whose feature is on in sixfold.
    pub(crate) fn compiled() -> impl Iterator<Item = Self> {
        let all = [Self::Sqlite, Self::Postgres, Self::MySql].into_iter().zip(sixfold::__derived::DRIVERS);
        all.filter_map(|(backend, on)| on.then_some(backend))
    }

    /// Whether there is a database of this kind to test on.
    pub(crate) fn is_configured(self) -> bool {
        self == Self::Sqlite || self.server().is_some()
    }

    fn server(self) -> Option<String> {
        std::env::var(format!("SIXFOLD_{}_URL", self.to_string().to_uppercase()))
            .ok()
            .filter(|url| !url.trim().is_empty())
    }

    fn server_url(self) -> Result<Url> {
        let url = self.server().and_then(|url| Url::parse(url.trim()).ok());
        url.ok_or_else(|| {
            Error::new(
                ErrorKind::Invalid,
                format!("the variable with the {self} server's URL is not set to one"),
            )
        })
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sqlite => "sqlite",
            Self::Postgres => "postgres",
            Self::MySql => "mysql",
        })
    }
}

/// An empty database for one test, set up as users' tend to be: PostgreSQL's has a linguistic
/// collation, and MySQL's ignores case. On a server it touches nothing that it did not create.
#[derive(Clone)]
pub struct Database {
    backend: Backend,
    url: String,
    /// On PostgreSQL, the one that it is.
    schema: String,
}

/// Making a PostgreSQL database is slow, so each process makes one, and each test a schema in it.
static POSTGRES: OnceCell<String> = OnceCell::const_new();

/// Dropping that database removes the files of every test's tables, which can take minutes.
const LONGEST_REMOVAL: Duration = Duration::from_secs(30 * 60);

/// What one test has made, to be removed when it ends.
#[derive(Default)]
pub(crate) struct Scratch(Mutex<Vec<Made>>);

enum Made {
    Folder(#[expect(dead_code, reason = "dropping it removes the folder")] TempDir),
    OnServer { url: Url, drop: String },
}

fn fresh_name() -> String {
    format!("sixfold_test_{}", uuid::Uuid::new_v4().simple())
}

async fn execute(url: &Url, sql: &str) -> Result<()> {
    let mut config = Config::new(url.as_str());
    config.statement_timeout = LONGEST_REMOVAL;
    let store = Store::open(config).await?;
    store.connection().execute_unprepared(sql).await?;
    store.close().await
}

async fn postgres_database() -> Result<String> {
    let (server, name) = (Backend::Postgres.server_url()?, fresh_name());
    let options = "TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C' LOCALE_PROVIDER icu ICU_LOCALE 'en-US'";
    execute(&server, &format!("CREATE DATABASE {name} {options}")).await?;
    Ok(name)
}

/// Removes what the whole process has made.
pub(crate) async fn remove_shared() -> Result<()> {
    match POSTGRES.get() {
        Some(name) => {
            execute(&Backend::Postgres.server_url()?, &format!("DROP DATABASE {name} WITH (FORCE)")).await
        }
        None => Ok(()),
    }
}

impl Scratch {
    pub async fn database(&self, backend: Backend) -> Result<Database> {
        let name = fresh_name();
        let mut schema = "public".to_owned();
        let (url, made) = match backend {
            Backend::Sqlite => {
                let refused = |error| {
                    Error::new(ErrorKind::Unavailable, "cannot make a temporary folder").with_source(error)
                };
                let folder = tempfile::Builder::new().prefix("sixfold-test-").tempdir().map_err(refused)?;
                (format!("sqlite://{}", folder.path().join("test.db").display()), Some(Made::Folder(folder)))
            }
            // PgBouncer does not pass a search path on for SeaORM.
            Backend::Postgres if backend.server_url()?.query_pairs().any(|(key, _)| key == "pgbouncer") => {
                let (server, name) = (backend.server_url()?, postgres_database().await?);
                let mut url = server.clone();
                url.set_path(&name);
                (
                    url.into(),
                    Some(Made::OnServer { url: server, drop: format!("DROP DATABASE {name} WITH (FORCE)") }),
                )
            }
            Backend::Postgres => {
                let mut url = backend.server_url()?;
                url.set_path(POSTGRES.get_or_try_init(postgres_database).await?);
                // In mixed case, so that whatever fails to quote it is found out.
                schema = name.replace("_test_", "_Test_");
                execute(&url, &format!("CREATE SCHEMA \"{schema}\"")).await?;
                url.query_pairs_mut().append_pair("options", &format!("-csearch_path=\"{schema}\""));
                (url.into(), None)
            }
            Backend::MySql => {
                let server = backend.server_url()?;
                execute(&server, &format!("CREATE DATABASE {name} CHARACTER SET utf8mb4")).await?;
                let mut url = server.clone();
                url.set_path(&name);
                (url.into(), Some(Made::OnServer { url: server, drop: format!("DROP DATABASE {name}") }))
            }
        };
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend(made);
        Ok(Database { backend, url, schema })
    }

    pub async fn remove(&self) -> Result<()> {
        let made = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for made in made {
            if let Made::OnServer { url, drop } = made {
                execute(&url, &drop).await?;
            }
        }
        Ok(())
    }
}

impl Database {
    /// Which kind it is.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// Its URL, which SeaORM takes too.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub(crate) fn schema(&self) -> &str {
        &self.schema
    }

    /// Opens a store on it, with connections of its own.
    ///
    /// # Errors
    /// Those of [`Store::open`].
    pub async fn open(&self) -> Result<Store> {
        Store::open(self.url()).await
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("backend", &self.backend).finish_non_exhaustive()
    }
}

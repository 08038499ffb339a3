mod bundle;
mod config;

use std::fmt;

use sea_orm::{DatabaseConnection, DatabaseTransaction};

use crate::contract::{Error, Result};
use crate::dialect::{self, Database, Role};
use crate::engine::connection::join;
use crate::engine::{Access, Engine, ResultSet, Tenants};
use crate::repo::{Atomic, Connection, Repo, Transaction};
use crate::schema::{self, Difference, Tables};
use crate::table::Record;
pub use bundle::{Bundle, Origin, Repositories};
pub use config::Config;

/// A database, and the way to its repositories. It is cheap to clone; clones share their connections.
#[derive(Clone)]
pub struct Store {
    engine: Engine,
}

impl Store {
    /// Opens the database at a URL, or as a [`Config`] says. A missing SQLite file is created.
    ///
    /// # Errors
    /// `Invalid` for a URL or setting that cannot be used, or a database whose feature is off.
    /// `Unavailable` when the database cannot be reached or will not let us in. `Schema` when it is
    /// in the format of a later release.
    pub async fn open(config: impl Into<Config>) -> Result<Self> {
        let config = config.into();
        Self::start(&config, config.reach()).await
    }

    /// A store over the application's own SeaORM pool. It borrows a connection for each call or
    /// transaction, leaves its settings as they were, and never closes the pool.
    ///
    /// # Errors
    /// As [`open`](Self::open).
    pub async fn from_connection(connection: &DatabaseConnection) -> Result<Self> {
        Self::from_connection_with(connection, Config::default()).await
    }

    /// As [`from_connection`](Self::from_connection), with the timeouts and sharing of `config`.
    pub async fn from_connection_with(connection: &DatabaseConnection, config: Config) -> Result<Self> {
        Self::start(&config, dialect::borrow(connection, config.waits())).await
    }

    async fn start(config: &Config, database: impl Future<Output = Result<Database>>) -> Result<Self> {
        let start = async {
            let settings = config.settings()?;
            let engine = Engine::start(database.await?, settings).await?;
            schema::check_format(&mut engine.connections().session(Role::Write).await?, engine.dialect())
                .await?;
            Result::<_>::Ok(engine)
        };
        let engine = start.await.map_err(|error| error.with_operation("open"))?;
        Ok(Self { engine })
    }

    /// The same store, whose repositories, transactions, sets and bundles see only this tenant's rows of the entities
    /// that have a `tenant`. It is as cheap as a clone, and calls of different tenants still share statements.
    ///
    /// A call on an entity whose tenant field could not hold `id` is `Invalid`. [`connection`](Self::connection) and
    /// [`select`](Self::select) are not kept to the tenant.
    #[must_use]
    pub fn for_tenant(&self, id: impl Into<sea_orm::Value>) -> Self {
        Self { engine: self.engine.for_tenants(Tenants::one(id)) }
    }

    /// The same store, which sees the rows of every tenant.
    #[must_use]
    pub fn for_all_tenants(&self) -> Self {
        Self { engine: self.engine.for_tenants(Tenants::All) }
    }

    /// The same store, for rows that come from elsewhere. A new row may be in any state, and keeps the `created` and
    /// `updated` that it is given.
    #[must_use]
    pub fn for_import(&self) -> Self {
        Self { engine: self.engine.with_access(Access { is_import: true, ..self.engine.access.clone() }) }
    }

    /// The repository of an entity.
    pub fn repo<T: Record>(&self) -> Repo<T> {
        Repo::new(self.engine.clone())
    }

    /// Begins a set of writes to any entities, which are made all or none.
    pub fn atomic(&self) -> Atomic {
        Atomic::new(&self.engine)
    }

    /// The repositories of a struct that derives [`Repositories`](derive@crate::Repositories).
    pub fn bundle<R: Repositories>(&self) -> Bundle<R> {
        Bundle::new(&self.engine)
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }

    /// A SeaORM connection to this store, for joins and raw SQL.
    pub fn connection(&self) -> Connection {
        Connection::new(self.engine.clone())
    }

    /// Runs one `SELECT` of the program's own, where it cannot write, and gives all of its result.
    ///
    /// Types that some database cannot tell apart come as one: every integer as 64 bits, an instant
    /// as a date and time in UTC, JSON as text and a UUID as its 16 bytes. A decimal keeps 28
    /// significant digits, and its column has the fewest places that hold its values. An expression
    /// has the type that its database gives it, which on SQLite is that of its values.
    ///
    /// The check against writing is for mistakes. Never build `sql` from a user's text.
    ///
    /// # Errors
    /// `Invalid` for anything but one `SELECT` that writes nothing. `Schema` for a missing table or
    /// column, or two columns of one name; and, naming the column, for a type that is not on every database.
    pub async fn select(&self, sql: &str) -> Result<ResultSet> {
        self.engine.call(None, "select", self.engine().select(sql)).await
    }

    /// Begins a transaction. On SQLite it takes the write lock at once.
    ///
    /// # Errors
    /// `Busy` when no connection, or SQLite's lock, comes free in time.
    pub async fn begin(&self) -> Result<Transaction> {
        Transaction::begin(&self.engine).await
    }

    /// Runs `work` in a transaction, which commits if it returns `Ok` and otherwise rolls back.
    ///
    /// After a deadlock or a serialization conflict `work` runs again, up to 12 more times, so it
    /// must have no effect outside the transaction. It never runs again after a commit that may
    /// have gone through.
    ///
    /// # Errors
    /// The error of `work`, or those of [`begin`](Self::begin) and [`Transaction::commit`].
    pub async fn transaction<R, E: From<Error>, F>(&self, work: impl FnMut(Transaction) -> F) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        Transaction::run(&self.engine, work).await
    }

    /// Runs `work` inside the application's own SeaORM transaction, as a savepoint of it. If `work`
    /// fails, what it did is undone and the transaction can go on. Committing is the application's job.
    ///
    /// If the call is cancelled, all of `work` is kept, or none, or the application's commit fails.
    /// Joins of one transaction take turns.
    ///
    /// # Errors
    /// As [`Transaction::savepoint`]. `Invalid` if the transaction is on another kind of database. If
    /// the database has ended the whole transaction, as MySQL does after a deadlock, the error says
    /// so in place of `work`'s.
    pub async fn join<R, E: From<Error>, F>(
        &self,
        transaction: &DatabaseTransaction,
        work: impl FnOnce(Transaction) -> F,
    ) -> Result<R, E>
    where
        F: Future<Output = Result<R, E>>,
    {
        let engine = self.engine();
        let _admission = engine.connections().shutdown.admit()?;
        if sea_orm::ConnectionTrait::get_database_backend(transaction) != engine.dialect().backend() {
            return Err(Error::invalid("the transaction is not on this store's database")
                .with_operation("join")
                .into());
        }
        join::run(engine.connections(), transaction, |session| {
            Transaction::lend_session(engine, session, work)
        })
        .await
    }

    /// Adds what the entities need and the database lacks: tables, indexes, foreign keys, and
    /// columns that are optional or have a default. It renames a column as `renamed_from` says, and
    /// gives an MVCC log the rows that it lacks. It never drops or rewrites data, and is safe to
    /// repeat and to run from many processes at once.
    ///
    /// A difference that leaves a table usable is logged as a warning; [`verify`](Self::verify) lists them all.
    ///
    /// # Errors
    /// `Schema`, with the SQL that mends it, for a difference that makes a table unusable and that
    /// it cannot remove safely; and for an entity that cannot be stored alike on every database.
    pub async fn setup(&self, tables: &Tables) -> Result<()> {
        self.engine.call(None, "setup", schema::setup(self.engine(), tables)).await
    }

    /// Compares the entities with the live database, and lists each difference with the SQL that
    /// mends it, in the order to run it. It changes nothing. It reads through each column that could hold
    /// what its field cannot, which on a large table takes time.
    pub async fn verify(&self, tables: &Tables) -> Result<Vec<Difference>> {
        self.engine.call(None, "verify", schema::verify(self.engine(), tables)).await
    }

    /// Mends those of [`verify`](Self::verify)'s differences that are given, under the migration lock.
    /// One that is gone by then is passed over.
    ///
    /// It is all or nothing on SQLite and PostgreSQL. MySQL commits each statement, so there every check
    /// comes before the first, and if one still fails those before it stay.
    ///
    /// # Errors
    /// `Schema`, with nothing changed, if one of them is not [repairable](Difference::repairable) or
    /// would lose a value; and if the database refuses a step.
    pub async fn repair(&self, tables: &Tables, differences: &[Difference]) -> Result<()> {
        self.engine.call(None, "repair", schema::repair(self.engine(), tables, differences)).await
    }

    /// The script that [`setup`](Self::setup) would run on an empty database of this kind, for review.
    ///
    /// # Errors
    /// `Schema` for an entity that cannot be stored.
    pub fn ddl(&self, tables: &Tables) -> Result<String> {
        schema::script(self.engine.dialect(), tables)
    }

    /// Runs a migrator while holding a lock on the database, so that of several processes that start
    /// together one migrates and the others then find nothing left to do. The lock goes with the process.
    ///
    /// # Errors
    /// The migrator's own, or `Busy` after waiting ten minutes for the lock. `OutcomeUnknown` if the lock's
    /// connection is lost, and the migrator is then dropped.
    pub async fn with_migration_lock<R, E: From<Error>>(
        &self,
        migrate: impl Future<Output = Result<R, E>>,
    ) -> Result<R, E> {
        let mut lock = self
            .engine
            .call(None, "lock", self.engine.admitted(schema::AdvisoryLock::for_migration(self.engine())))
            .await?;
        let result = lock.guard(migrate).await;
        self.engine().forget_catalog();
        lock.release().await;
        result
    }

    /// Checks that the database answers.
    ///
    /// # Errors
    /// `Unavailable`, `Busy` or `Closed`.
    pub async fn health(&self) -> Result<()> {
        self.engine.call(None, "health", self.engine.ping()).await
    }

    /// Refuses new calls with `Closed`, lets the calls and transactions under way finish, and ends
    /// the store's own connections. Closing twice is harmless.
    ///
    /// # Errors
    /// `Busy` if a transaction is still open after the lock timeout. The store is closed all the same.
    pub async fn close(&self) -> Result<()> {
        self.engine.connections().close().await.map_err(|error| error.with_operation("close"))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("database", &self.engine.dialect().system()).finish_non_exhaustive()
    }
}

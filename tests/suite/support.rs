//! What the tests of a store say again and again.

use std::fmt::Debug;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use futures_util::{FutureExt, future};
use sea_orm::{ConnectionTrait, Statement, TryGetable};
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};
use tracing::instrument::WithSubscriber;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;

pub fn tables() -> Tables {
    Tables::new()
        .with::<Approval>()
        .with::<Item>()
        .with::<Event>()
        .with::<Fact>()
        .with::<Team>()
        .with::<Member>()
}

/// A store with the usual tables.
pub async fn ready(database: &Database) -> sixfold::Result<Store> {
    ready_with(database, |_| {}).await
}

pub async fn ready_with(database: &Database, adjust: impl FnOnce(&mut Config)) -> sixfold::Result<Store> {
    with_tables(database, &tables(), adjust).await
}

pub async fn with_tasks(database: &Database, adjust: impl FnOnce(&mut Config)) -> sixfold::Result<Store> {
    with_tables(database, &Tables::new().with::<Task>(), adjust).await
}

/// A store whose traffic goes through the proxy.
pub async fn through(proxy: &Proxy, adjust: impl FnOnce(&mut Config)) -> sixfold::Result<Store> {
    store_at(&proxy.url, adjust).await
}

/// A store on tables that are there already.
pub async fn store_at(url: &str, adjust: impl FnOnce(&mut Config)) -> sixfold::Result<Store> {
    let mut config = Config::new(url);
    adjust(&mut config);
    Store::open(config).await
}

pub async fn with_tables(
    database: &Database,
    tables: &Tables,
    adjust: impl FnOnce(&mut Config),
) -> sixfold::Result<Store> {
    let store = store_at(database.url(), adjust).await?;
    store.setup(tables).await.map(|()| store)
}

/// For a test that must see a wait run out.
pub fn impatient(config: &mut Config) {
    config.lock_timeout = Duration::from_secs(1);
}

/// For a test in which no wait may run out, however slow the machine.
pub fn patient(config: &mut Config) {
    config.lock_timeout = Duration::from_secs(50);
}

pub fn is_server(database: &Database) -> bool {
    database.backend() != Backend::Sqlite
}

#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    Sqlite,
    PostgreSql,
    MariaDb,
    MySql,
}

impl Product {
    pub async fn of(database: &Database) -> anyhow::Result<Self> {
        Ok(match database.backend() {
            Backend::Postgres => Self::PostgreSql,
            Backend::MySql => {
                let version =
                    column::<String>(&database.open().await?.connection(), "SELECT VERSION()").await?;
                if version[0].contains("MariaDB") { Self::MariaDb } else { Self::MySql }
            }
            _ => Self::Sqlite,
        })
    }

    /// A query for the cipher of the connection that it is sent on.
    pub fn cipher_query(self) -> &'static str {
        match self {
            Self::MySql => {
                "SELECT variable_value FROM performance_schema.session_status WHERE variable_name = 'ssl_cipher'"
            }
            Self::MariaDb => {
                "SELECT variable_value FROM information_schema.session_status WHERE variable_name = 'ssl_cipher'"
            }
            _ => "SELECT coalesce(cipher, '') FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
        }
    }

    /// OpenTelemetry's.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sqlite => "sqlite",
            Self::PostgreSql => "postgresql",
            Self::MariaDb => "mariadb",
            Self::MySql => "mysql",
        }
    }
}

pub fn item(id: impl ToString) -> Item {
    Item { id: id.to_string(), note: None, rank: None, price: 0.into() }
}

pub fn pending(n: u128) -> Approval {
    Approval {
        id: uuid::Uuid::from_u128(n),
        project: "apollo".into(),
        status: Status::Pending,
        decided_by: None,
    }
}

pub fn task(id: i64) -> Task {
    Task { id, phase: Phase::Queued, priority: 0, worker: None }
}

pub fn ticket(id: i64) -> Ticket {
    Ticket { id, phase: Phase::Queued, owner: String::new(), version: 0 }
}

pub fn fact(id: impl ToString) -> Fact {
    Fact { id: id.to_string(), claim: String::new(), weight: None }
}

pub fn team(id: i32, name: &str) -> Team {
    Team { id, name: name.into() }
}

pub fn member(id: i32, team_id: i32) -> Member {
    Member { id, email: None, team_id, number: id, mentor_id: None }
}

pub async fn item_ids(store: &Store) -> sixfold::Result<Vec<String>> {
    Ok(store.repo::<Item>().list_items(Page::first(10_000)).await?.into_iter().map(|item| item.id).collect())
}

#[track_caller]
pub fn kind<T: Debug>(result: sixfold::Result<T>) -> ErrorKind {
    result.expect_err("the call should have failed").kind()
}

/// Runs SQL whose identifiers are in double quotes.
pub async fn execute(on: &impl ConnectionTrait, sql: &str) -> Result<(), sea_orm::DbErr> {
    on.execute_unprepared(&requoted(on, sql)).await.map(drop)
}

/// The first column of a query whose identifiers are in double quotes.
pub async fn column<T: TryGetable>(on: &impl ConnectionTrait, sql: &str) -> Result<Vec<T>, sea_orm::DbErr> {
    let rows = on.query_all_raw(Statement::from_string(on.get_database_backend(), requoted(on, sql))).await?;
    rows.iter().map(|row| row.try_get_by_index(0)).collect()
}

fn requoted(on: &impl ConnectionTrait, sql: &str) -> String {
    if on.get_database_backend() == sea_orm::DbBackend::MySql {
        sql.replace('"', "`")
    } else {
        sql.to_owned()
    }
}

/// A folder of outside data, which is kept beside the checkout. The tests that read it are listed
/// as ignored where it is absent.
pub fn outside_data(name: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(name);
    if !folder.is_dir() {
        eprintln!("note: the `{name}` data is not in ../shared/data, so the tests that read it are left out");
    }
    folder.is_dir().then_some(folder)
}

/// Drives a future until it has been left waiting `waits` times, and then drops it.
pub async fn cancel_after<F: Future>(waits: usize, work: F) -> Option<F::Output> {
    let (mut work, mut left) = (Box::pin(work), waits);
    future::poll_fn(|context| match work.poll_unpin(context) {
        std::task::Poll::Pending if left > 0 => {
            left -= 1;
            std::task::Poll::Pending
        }
        std::task::Poll::Pending => None.into(),
        done => done.map(Some),
    })
    .await
}

/// Polls a call once, now, and gives it back to be awaited later or never.
pub fn started<F: Future>(call: F) -> impl Future<Output = F::Output> {
    let mut call = Box::pin(future::maybe_done(call));
    call.as_mut().now_or_never();
    async move {
        call.as_mut().await;
        call.as_mut().take_output().unwrap()
    }
}

/// Fails if `work` seems to have hung. That is before any wait of a [`patient`] store runs out.
pub async fn within_limit<F: Future>(what: &str, work: F) -> anyhow::Result<F::Output> {
    let limited = tokio::time::timeout(Duration::from_secs(40), work);
    limited.await.with_context(|| format!("gave up waiting until {what}"))
}

/// The table of a MariaDB or MySQL server's sessions. MySQL's in `information_schema` cannot be read while any
/// session's statement has bytes in it that are not text.
pub async fn process_list(store: &Store) -> anyhow::Result<&'static str> {
    let is_mariadb = column::<String>(&store.connection(), "SELECT VERSION()").await?[0].contains("MariaDB");
    Ok(if is_mariadb { "information_schema.processlist" } else { "performance_schema.processlist" })
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> anyhow::Result<bool>) -> Outcome {
    let poll = async {
        while !holds().await? {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    };
    within_limit(what, poll).await?
}

/// A `FROM` item with a column `n` that counts from 0, to below `count`.
pub fn numbers(count: u32) -> String {
    let digits = (0..10).map(|digit| format!("SELECT {digit} AS d")).collect::<Vec<_>>().join(" UNION ALL ");
    let places = 0..=(count - 1).ilog10();
    let terms: Vec<_> = places.clone().map(|place| format!("p{place}.d * {}", 10_u32.pow(place))).collect();
    let tables: Vec<_> = places.map(|place| format!("({digits}) p{place}")).collect();
    let (n, tables) = (terms.join(" + "), tables.join(", "));
    format!("(SELECT {n} AS n FROM {tables} WHERE {n} < {count}) numbers")
}

/// Everything that is traced while `work` runs, at every level.
pub async fn traced(work: impl Future<Output = Outcome>) -> anyhow::Result<String> {
    struct Sink(Arc<Mutex<Vec<u8>>>);
    impl Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let log = Arc::new(Mutex::new(Vec::new()));
    let sink = log.clone();
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_span_events(FmtSpan::CLOSE);
    // With only one subscriber alive, `tracing` would take other tests' threads as proof that nobody listens.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    work.with_subscriber(subscriber.with_writer(move || Sink(sink.clone())).finish()).await?;
    Ok(String::from_utf8(log.lock().unwrap().clone())?)
}

pub fn of<T: sixfold::table::Record>() -> Tables {
    Tables::new().with::<T>()
}

/// The one of three that is for this database: SQLite, PostgreSQL or MySQL.
pub fn pick<T>(database: &Database, [sqlite, postgres, mysql]: [T; 3]) -> T {
    match database.backend() {
        Backend::Postgres => postgres,
        Backend::MySql => mysql,
        _ => sqlite,
    }
}

/// Runs a script as another program would, with identifiers in double quotes.
pub async fn others_run(database: &Database, script: &str) -> Outcome {
    let create = pick(database, ["?mode=rwc", "", ""]);
    let theirs = sea_orm::Database::connect(format!("{}{create}", database.url())).await?;
    execute(&theirs, script).await.map_err(|error| anyhow::anyhow!("{error}\n{script}"))?;
    Ok(theirs.close().await?)
}

/// What a query with identifiers in double quotes gives.
pub async fn rows(store: &Store, sql: &str) -> sixfold::Result<Vec<sixfold::Row>> {
    Ok(store.select(&requoted(&store.connection(), sql)).await?.rows)
}

#[track_caller]
pub fn assert_says<T: Debug>(result: sixfold::Result<T>, kind: ErrorKind, words: &[&str]) {
    let error = result.expect_err("the call should have failed");
    assert!(error.kind() == kind && words.iter().all(|word| error.to_string().contains(word)), "{error:?}");
}

/// The call must fail with these words, and for certain, and no retry may be said to help.
#[track_caller]
pub fn assert_lasting<T: Debug>(result: sixfold::Result<T>, words: &[&str]) {
    let error = result.expect_err("the call should have failed");
    let is_lasting = !error.is_retryable() && error.kind() != ErrorKind::OutcomeUnknown;
    assert!(is_lasting && words.iter().all(|word| error.to_string().contains(word)), "{error:?}");
}

/// A server's URL with more options.
pub fn with_options(database: &Database, options: &[(&str, &str)]) -> String {
    url::Url::parse(database.url()).unwrap().query_pairs_mut().extend_pairs(options).finish().to_string()
}

/// The seeds of a property test's cases. `SIXFOLD_SEED` is the first, and `SIXFOLD_CASES` says how many.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let setting = |name| std::env::var(name).ok().and_then(|text| text.parse().ok());
    let first = setting("SIXFOLD_SEED").unwrap_or(0);
    first..first + setting("SIXFOLD_CASES").unwrap_or(usual)
}

/// Every match, by cursors. The way back must give the same pages, and `query_counted` the same with their total.
pub async fn both_ways<T>(repo: &Repo<T>, filter: &T::Filter, limit: u64) -> anyhow::Result<Vec<T>>
where
    T: sixfold::table::category::Filtered + PartialEq + Debug,
{
    let total = repo.count(filter).await?;
    let read = async |page: Page| {
        let (listing, (twin, counted)) =
            (repo.query(filter, page.clone()).await?, repo.query_counted(filter, page).await?);
        assert!(listing == twin && listing.previous_cursor() == twin.previous_cursor() && counted == total);
        anyhow::Ok(listing)
    };
    let mut pages = vec![read(Page::first(limit)).await?];
    while let Some(next) = pages.last().and_then(Listing::next_cursor) {
        pages.push(read(Page::after(next.clone(), limit)).await?);
    }
    let mut previous = pages.last().and_then(Listing::previous_cursor).cloned();
    for earlier in pages.iter().rev().skip(1) {
        let page = read(Page::before(previous.context("a later page has a previous cursor")?, limit)).await?;
        assert_eq!(page, *earlier);
        previous = page.previous_cursor().cloned();
    }
    assert_eq!(previous, None);
    Ok(pages.into_iter().flatten().collect())
}

/// The application's own connection, and the statements that go through it.
pub async fn watched(
    database: &Database,
) -> anyhow::Result<(sea_orm::DatabaseConnection, Arc<Mutex<Vec<Statement>>>)> {
    let (mut theirs, caught) =
        (sea_orm::Database::connect(database.url()).await?, Arc::new(Mutex::new(Vec::new())));
    let catcher = caught.clone();
    theirs.set_metric_callback(move |info| catcher.lock().unwrap().push(info.statement.clone()));
    Ok((theirs, caught))
}

/// Until a session of the server waits for this transaction. On MySQL, that is one whose statement has run for a second.
pub async fn until_waited_for(store: &Store, holder: &Transaction) -> Outcome {
    let sql = match store.connection().get_database_backend() {
        sea_orm::DbBackend::Postgres => {
            "SELECT 'x' FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
                .to_owned()
        }
        _ => format!(
            "SELECT 'x' FROM {} WHERE db = DATABASE() AND command <> 'Sleep' AND time >= 1",
            process_list(store).await?
        ),
    };
    until("another call waits", async || Ok(!column::<String>(&holder.connection(), &sql).await?.is_empty()))
        .await
}

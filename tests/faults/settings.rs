//! Servers as others administer them.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::{join, try_join, try_join_all};
use sixfold::Error;
use sixfold::prelude::*;

use crate::clusters::{Cases, conformance_as, hosts, pooler, replicated};
use crate::declare::entity;
use crate::server::{Product, Server, Yard, execute};
use note::{Note, NoteFilter};
use sea_orm::entity::prelude::*;
use ticket::Ticket;

entity!(note, "notes", Note, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: i64,
    #[sea_orm(column_type = "Text")]
    pub text: String,
});

entity!(ticket, "tickets", Ticket, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub number: i32,
});

fn note(id: i64, bytes: usize) -> Note {
    Note { id, text: "x".repeat(bytes) }
}

async fn with_notes(url: &str) -> Result<Store> {
    let store = Store::open(url).await?;
    store.setup(&Tables::new().with::<Note>()).await?;
    Ok(store)
}

async fn new_database(server: &Server) -> Result<String> {
    Ok(format!("{}/{}", server.url, server.database().await?))
}

fn names_for_good<T>(result: sixfold::Result<T>, setting: &str) -> Result<()> {
    let error = result.err().with_context(|| format!("{setting} made no call fail"))?;
    let is_certain = error.kind() != ErrorKind::OutcomeUnknown && !error.is_retryable();
    ensure!(is_certain && error.to_string().contains(setting), "{error:?}");
    Ok(())
}

fn names_for_now<T>(result: sixfold::Result<T>, cause: &str) -> Result<()> {
    let error = result.err().with_context(|| format!("no call failed with `{cause}`"))?;
    ensure!(error.is_retryable() && error.to_string().contains(cause), "{error:?}");
    Ok(())
}

fn demanding_keys(product: Product) -> &'static str {
    match product {
        Product::Postgres => "",
        Product::Mariadb => "--innodb-force-primary-key=ON",
        Product::Mysql => "--sql-require-primary-key=ON",
    }
}

/// An owner makes the tables, and a role that can only read and write rows makes the calls.
pub async fn conformance_as_an_ordinary_role(product: Product) -> Result<String> {
    let yard = Yard::new()?;
    let server = yard.start(product, demanding_keys(product)).await?;
    let (backend, words) =
        if product == Product::Postgres { ("postgres", "PASSWORD") } else { ("mysql", "IDENTIFIED BY") };
    execute(&server.home(), &format!("CREATE USER ordinary {words} '{}'", yard.password)).await?;
    conformance_as(&format!("ordinary:{}", yard.password), backend, &server.home(), Cases::All).await
}

pub async fn of_a_managed_mysql(product: Product) -> Result<String> {
    let yard = Yard::new()?;
    let options =
        format!("{} --max-allowed-packet=4M --log-bin=log --binlog-format=ROW", demanding_keys(product));
    let server = yard.start(product, &options).await?;
    statements_are_evicted_at_the_servers_limit(&new_database(&server).await?).await?;

    let url = new_database(&server).await?;
    let notes = with_notes(&url).await?.repo::<Note>();

    // Together they are past the limit, and each is under it.
    notes.save_many(&(0..8).map(|id| note(id, 1 << 20)).collect::<Vec<_>>()).await?;
    ensure!(notes.count(&NoteFilter::new().id(any_of(1..902))).await? == 7);
    names_for_good(notes.save(&note(8, 5 << 20)).await, "max_allowed_packet")?;

    generated_keys_follow_the_step(&url).await?;

    // A new session takes these from the server.
    execute(&url, "SET GLOBAL sql_select_limit = 2, GLOBAL completion_type = 'CHAIN'").await?;
    let store = Store::open(&url).await?;
    store.transaction(|tx| async move { tx.repo::<Note>().delete(&0).await }).await?;
    store.repo::<Note>().delete(&1).await?;
    ensure!(store.repo::<Note>().list_items(Page::default()).await?.len() == 6);
    ensure!(notes.count(&NoteFilter::new()).await? == 6, "a write was left uncommitted");

    execute(&url, "SET GLOBAL binlog_format = 'STATEMENT'").await?;
    names_for_good(Store::open(&url).await?.repo::<Note>().save(&note(9, 1)).await, "binlog_format")?;
    Ok("each works, or is named".to_owned())
}

/// The limit is for the whole server, and can be less than what its connections would each keep prepared.
async fn statements_are_evicted_at_the_servers_limit(url: &str) -> Result<()> {
    // Each length of list makes two more statements.
    async fn vary(notes: &Repo<Note>, length: u64) -> Result<()> {
        let filter = NoteFilter::new().id(any_of(0..length.cast_signed()));
        ensure!(notes.count(&filter).await? == length);
        ensure!(notes.query(&filter, Page::default()).await?.len() as u64 == length);
        Ok(())
    }
    let owner = with_notes(url).await?;
    owner.repo().save_many(&(0..16).map(|id| note(id, 1)).collect::<Vec<_>>()).await?;
    owner.close().await?;
    execute(url, "SET GLOBAL max_prepared_stmt_count = 20").await?;

    let mut config = Config::new(url);
    config.max_connections = 1;
    let stores = [Store::open(&config).await?, Store::open(&config).await?];
    for length in 1..=16 {
        for store in &stores {
            vary(&store.repo(), length).await?;
        }
    }

    let tx = stores[0].begin().await?;
    for length in 1..=16_u64 {
        tx.repo().create(&note(100 + length.cast_signed(), 1)).await?;
        vary(&tx.repo(), length).await?;
    }
    tx.commit().await?;
    ensure!(stores[1].repo::<Note>().count(&NoteFilter::new()).await? == 32, "a write was lost");
    // A new connection would have nothing to evict.
    stores[0].connection().execute_unprepared("SET GLOBAL max_prepared_stmt_count = DEFAULT").await?;
    Ok(())
}

/// Clusters give each node every nth key. Meanwhile another client takes keys a few at a time.
async fn generated_keys_follow_the_step(url: &str) -> Result<()> {
    execute(url, "SET GLOBAL auto_increment_increment = 7, GLOBAL auto_increment_offset = 3").await?;
    let store = Store::open(url).await?;
    store.setup(&Tables::new().with::<Ticket>()).await?;
    let tickets = store.repo::<Ticket>();
    let create = async |number| anyhow::Ok(tickets.create(&Ticket { id: 0, number }).await?);
    let copies = "INSERT INTO tickets (number) SELECT -1 FROM notes;".repeat(50);
    let (created, ()) = try_join(try_join_all((0..2000).map(create)), execute(url, &copies)).await?;
    let ids: Vec<i64> = created.iter().map(|ticket| ticket.id).collect();
    ensure!(tickets.get_many(&ids).await? == created, "a row was given another's key");
    Ok(())
}

/// A server that turns a login or a write away says why, and whether a retry can help.
pub async fn refusals_of_mysql(product: Product) -> Result<String> {
    let yard = Yard::new()?;
    let plugins = "--plugin-load-add=auth_ed25519;auth_pam_v1 --pam-use-cleartext-plugin";
    let mut server = yard.start(product, if product == Product::Mariadb { plugins } else { "" }).await?;
    let url = new_database(&server).await?;
    with_notes(&url).await?.close().await?;
    let create =
        format!("CREATE USER ordinary IDENTIFIED BY '{}'; GRANT SELECT ON * TO ordinary", yard.password);
    execute(&url, &create).await?;
    let ordinary = format!("{url}?user=ordinary");

    execute(&url, "SET GLOBAL init_connect = 'CALL missing()'").await?;
    names_for_good(Store::open(&ordinary).await, "init_connect")?;
    execute(&url, "SET GLOBAL init_connect = ''").await?;

    if product == Product::Mysql {
        execute(&url, "SET GLOBAL offline_mode = ON").await?;
        names_for_now(Store::open(&ordinary).await, "offline_mode")?;
    } else {
        for (plugin, words) in
            [("ed25519 USING PASSWORD('other')", "way of logging in"), ("pam", "clear text")]
        {
            execute(&url, &format!("ALTER USER ordinary IDENTIFIED VIA {plugin}")).await?;
            names_for_good(Store::open(&ordinary).await, words)?;
        }
    }

    server.shut_down().await?;
    let reader = yard.start(product, "--innodb-read-only=ON").await?;
    let database = url.rsplit('/').next().unwrap_or_default();
    let notes = Store::open(hosts([&reader], database)).await?.repo::<Note>();
    names_for_now(notes.save(&note(1, 1)).await, "read-only")?;
    names_for_now(Store::open(hosts([&reader, &reader], database)).await, "no host takes writes")?;
    Ok("each is named".to_owned())
}

pub async fn a_migration_outlasts_the_idle_limit(product: Product) -> Result<String> {
    let yard = Yard::new()?;
    let limit = match product {
        Product::Postgres => "-c idle_in_transaction_session_timeout=1s -c idle_session_timeout=1s",
        Product::Mariadb => "--idle-transaction-timeout=1",
        Product::Mysql => "--wait-timeout=1",
    };
    let server = yard.start(product, limit).await?;
    let (url, inside) = (new_database(&server).await?, AtomicU32::new(0));
    let migrator = async || {
        let migrate = async {
            ensure!(inside.fetch_add(1, SeqCst) == 0, "two migrators ran at once");
            tokio::time::sleep(Duration::from_secs(2)).await;
            // As one that runs another program does, it also blocks its thread.
            std::thread::sleep(Duration::from_secs(2));
            inside.fetch_sub(1, SeqCst);
            Ok(())
        };
        Store::open(&url).await?.with_migration_lock(migrate).await
    };
    try_join(migrator(), migrator()).await?;
    a_lost_lock_stops_the_migration(server, &url).await.map(|()| "one at a time".to_owned())
}

async fn a_lost_lock_stops_the_migration(mut server: Server, url: &str) -> Result<()> {
    let (store, (begun, has_begun)) = (Store::open(url).await?, tokio::sync::oneshot::channel());
    let migration = store.with_migration_lock(async {
        let _ = begun.send(());
        std::future::pending::<Result<(), Error>>().await
    });
    let (migrated, killed) = join(migration, async {
        has_begun.await.map(drop)?;
        server.kill().await
    })
    .await;
    ensure!(migrated.is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown));
    killed
}

pub async fn schemas_behind_a_pooler() -> Result<String> {
    let yard = Yard::new()?;
    let server = yard.postgres("data", "").await?;
    let pooler = pooler(&yard, &server).await?;
    execute(&server.home(), "CREATE SCHEMA \"Tenant\"").await?;
    let url = |schema| format!("{}/postgres?pgbouncer=true&schema={schema}", pooler.url);
    let stores = [with_notes(&url("public")).await?, with_notes(&url("Tenant")).await?];
    // Their transactions take turns on the pooler's sessions.
    for id in 0..30 {
        stores[usize::from(id % 3 == 0)].repo().create(&note(id, 1)).await?;
    }
    for (schema, expected) in [("public", 20), ("Tenant", 10)] {
        let direct = Store::open(format!("{}&schema={schema}", server.home())).await?;
        let count = direct.repo::<Note>().count(&NoteFilter::new()).await?;
        ensure!(count == expected, "{schema} has {count} rows");
    }
    names_for_good(Store::open(url("Tenant").replace("pgbouncer=true&", "")).await, "pgbouncer=true")?;
    Ok("each store keeps to its own".to_owned())
}

/// The migrator gives SeaORM this URL.
pub async fn the_resolved_url_is_the_primarys() -> Result<String> {
    let yard = Yard::new()?;
    let [mut primary, standby] = replicated(&yard).await?;
    let port =
        async |url: String| anyhow::Ok(url::Url::parse(&Config::new(url).resolve_url().await?)?.port());
    let (old_first, new_first) =
        (hosts([&primary, &standby], "postgres"), hosts([&standby, &primary], "postgres"));
    ensure!(port(new_first).await? == Some(primary.port));
    ensure!(port(format!("{old_first}?target_session_attrs=standby")).await? == Some(standby.port));
    primary.kill().await?;
    execute(&standby.home(), "SELECT pg_promote()").await?;
    ensure!(port(old_first).await? == Some(standby.port));
    Ok("before and after a failover".to_owned())
}

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future;
use sixfold::Error;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};
use url::Url;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Fault, Proxy};
use crate::support::*;

on_each_database!(
    close_drains_and_then_refuses,
    close_reports_a_transaction_left_open,
    a_borrowed_pool_is_left_open_and_as_it_was,
    durability_settings_are_full,
    urls_work_as_people_have_them,
    a_call_on_a_missing_table_is_a_schema_error,
    each_call_has_a_span_with_no_values_in_it,
    errors_and_debug_output_hold_no_secrets,
);
on_each_server!(
    tls_is_used_and_verified,
    a_lost_commit_is_of_unknown_outcome_and_is_not_retried,
    a_connection_lost_before_the_commit_writes_nothing,
    a_silent_server_ends_in_an_error,
    an_unreachable_host_is_passed_over,
);
on_postgres!(a_lost_rollback_fails_no_call_behind_a_pooler);
tests!(settings_out_of_range_are_invalid, a_scheme_whose_feature_is_off_names_the_feature);
#[cfg(feature = "sqlite")]
tests!(a_memory_database_lives_as_long_as_its_store, a_missing_sqlite_file_is_created_unless_asked_not_to);

async fn close_drains_and_then_refuses(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let (items, batch): (_, Vec<Item>) = (store.repo::<Item>(), (0..25).map(item).collect());
    // `join` polls in order, so every save is under way before the close begins.
    let (saved, closed) =
        future::join(future::join_all(batch.iter().map(|item| items.save(item))), store.close()).await;
    closed?;
    assert!(saved.iter().all(Result::is_ok), "{saved:?}");

    assert_eq!(kind(items.get(&"0".into()).await), ErrorKind::Closed);
    assert_eq!(kind(store.begin().await), ErrorKind::Closed);
    assert_eq!(kind(store.health().await), ErrorKind::Closed);
    assert_eq!(kind(execute(&store.connection(), "SELECT 1").await.map_err(Error::from)), ErrorKind::Closed);
    store.close().await?;
    assert_eq!(item_ids(&database.open().await?).await?.len(), 25);
    Ok(())
}

async fn close_reports_a_transaction_left_open(database: Database) -> Outcome {
    let store = ready_with(&database, impatient).await?;
    let tx = store.begin().await?;
    assert_eq!(kind(store.close().await), ErrorKind::Busy);
    tx.repo::<Item>().save(&item("a")).await?;
    tx.commit().await?;
    assert_eq!(item_ids(&database.open().await?).await?, ["a"]);
    Ok(())
}

async fn a_borrowed_pool_is_left_open_and_as_it_was(database: Database) -> Outcome {
    let mut options = sea_orm::ConnectOptions::new(format!(
        "{}{}",
        database.url(),
        if is_server(&database) { "" } else { "?mode=rwc" }
    ));
    let theirs = sea_orm::Database::connect(options.max_connections(1).clone()).await?;
    let setting = match Product::of(&database).await? {
        Product::PostgreSql => "SHOW lock_timeout",
        Product::MariaDb => "SELECT CONCAT(@@innodb_lock_wait_timeout, @@sql_mode, @@in_transaction)",
        Product::MySql => "SELECT CONCAT(@@innodb_lock_wait_timeout, @@sql_mode)",
        Product::Sqlite => "SELECT '' || timeout FROM pragma_busy_timeout",
    };
    let before = column::<String>(&theirs, setting).await?;

    let store = Store::from_connection(&theirs).await?;
    store.setup(&tables()).await?;
    let (items, batch): (_, Vec<Item>) = (store.repo::<Item>(), (0..20).map(item).collect());
    future::try_join_all(batch.iter().map(|item| items.save(item))).await?;
    assert_eq!(kind(items.create(&item(1)).await), ErrorKind::Duplicate);
    let dropped = store.begin().await?;
    dropped.repo::<Item>().save(&item("lost")).await?;
    drop(dropped);
    store.close().await?;

    assert_eq!(kind(store.health().await), ErrorKind::Closed);
    assert_eq!(column::<String>(&theirs, "SELECT id FROM items").await?.len(), 20);
    assert_eq!(column::<String>(&theirs, setting).await?, before);
    Ok(())
}

async fn durability_settings_are_full(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let (query, expected) = match database.backend() {
        Backend::Postgres => (
            "SELECT source FROM pg_settings WHERE name = 'synchronous_commit' AND source = 'session'",
            &[][..],
        ),
        Backend::MySql => {
            ("SELECT CONCAT(@@autocommit + 0, @@foreign_key_checks + 0, @@unique_checks + 0)", &["111"][..])
        }
        _ => (
            "SELECT journal_mode || synchronous || foreign_keys FROM pragma_journal_mode, pragma_synchronous, pragma_foreign_keys",
            &["wal21"][..],
        ),
    };
    assert_eq!(column::<String>(&store.begin().await?.connection(), query).await?, expected);
    assert_eq!(column::<String>(&store.connection(), query).await?, expected);
    Ok(())
}

async fn urls_work_as_people_have_them(database: Database) -> Outcome {
    ready(&database).await?.repo::<Item>().save(&item("a")).await?;
    let rest = database.url().split_once("://").unwrap().1;
    let schemes: &[&str] = match database.backend() {
        Backend::Postgres => &["postgres://", "postgresql://", "postgresql+asyncpg://", "POSTGRES://"],
        Backend::MySql => &["mysql://", "mariadb://", "mysql+aiomysql://"],
        _ => &["sqlite://", "sqlite:", "sqlite+aiosqlite:///", "file:", ""],
    };
    for scheme in schemes {
        let store = Store::open(format!("  {scheme}{rest}\n")).await?;
        store.health().await?;
        assert_eq!(item_ids(&store).await?, ["a"], "{scheme}");
    }
    Ok(())
}

async fn a_call_on_a_missing_table_is_a_schema_error(database: Database) -> Outcome {
    let items = database.open().await?.repo::<Item>();
    let batch = [item("a"), item("b"), item("c")];
    for error in
        future::join_all(batch.iter().map(|item| items.save(item))).await.into_iter().map(Result::unwrap_err)
    {
        assert_eq!(
            (error.kind(), error.entity(), error.operation()),
            (ErrorKind::Schema, Some("Item"), Some("save"))
        );
        assert!(error.to_string().starts_with("Item.save: the table is missing"), "{error}");
    }
    Ok(())
}

async fn each_call_has_a_span_with_no_values_in_it(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let items = store.repo::<Item>();
    let log = traced(async {
        let batch: Vec<Item> = (0..9).map(|n| item(format!("classified {n}"))).collect();
        future::try_join_all(batch.iter().map(|item| items.save(item))).await?;
        items.query(&ItemFilter::new().note(contains("classified")), Page::default()).await?;
        items.create(&batch[0]).await.unwrap_err();
        // SQLite's thread holds a span for a moment after it has answered.
        Ok(store.close().await?)
    })
    .await?;
    let system = Product::of(&database).await?.name();
    let spans = |operation: &str| {
        let fields = format!(
            r#"db.system.name="{system}" db.collection.name="items" db.operation.name="{operation}""#
        );
        log.lines()
            .filter(|line| line.contains(&fields) && line.contains("sixfold: close"))
            .collect::<Vec<_>>()
    };
    assert_eq!((spans("save").len(), spans("query").len()), (9, 1), "{log}");
    assert!(spans("create")[0].contains("error.type=Duplicate"), "{log}");
    assert!(!log.contains("classified"), "{log}");
    Ok(())
}

async fn errors_and_debug_output_hold_no_secrets(database: Database) -> Outcome {
    let log = traced(async {
        let store = ready(&database).await?;
        let mut said = format!(
            "{store:?} {:?} {:?} {:?}",
            store.repo::<Item>(),
            store.begin().await?,
            store.connection()
        );
        said += &format!("{:?}", Config::new("postgres://me:classified@127.0.0.1/db"));
        store.repo::<Team>().save(&team(1, "classified")).await?;
        let mut errors = vec![
            store.repo::<Team>().save(&team(2, "classified")).await.unwrap_err(),
            store.repo::<Team>().save(&team(2, &"classified".repeat(30))).await.unwrap_err(),
            execute(&store.connection(), "INSERT INTO teams VALUES (3, 'classified')")
                .await
                .unwrap_err()
                .into(),
            execute(&store.connection(), "INSERT INTO teams VALUES ('classified', 'x')")
                .await
                .unwrap_err()
                .into(),
        ];
        let mut urls = Vec::from(
            [
                "oracle://me:classified@127.0.0.1/db",
                "postgres:/me:classified@127.0.0.1",
                "mysql://me:classified",
                "host=x password=classified",
            ]
            .map(String::from),
        );
        if is_server(&database) {
            let mut url = Url::parse(database.url())?;
            url.set_username("nobody_at_all").unwrap();
            url.set_password(Some("PASSWORD")).unwrap();
            urls.extend(
                ["classified", "a/b?classified#c@d"]
                    .map(|password| url.as_str().replace("PASSWORD", password)),
            );
            urls.extend(["password", "pwd", "sslmode", "sslpassword"].map(|key| {
                url.clone().query_pairs_mut().append_pair(key, "classified").finish().to_string()
            }));
        }
        for url in urls {
            errors.push(Store::open(url).await.unwrap_err());
        }
        for error in errors {
            said += &format!("{error:?} {:#}\n", anyhow::Error::from(error.clone()));
        }
        assert!(!said.contains("classified"), "{said}");
        Ok(())
    })
    .await?;
    assert!(!log.contains("classified"), "{log}");
    Ok(())
}

/// With a server of one's own, this needs `SIXFOLD_POSTGRES_CA` or `SIXFOLD_MYSQL_CA` to check its certificate too.
async fn tls_is_used_and_verified(database: Database) -> Outcome {
    let (require, verify, ca) = match database.backend() {
        Backend::Postgres => ("require", "verify-full", "SIXFOLD_POSTGRES_CA"),
        _ => ("required", "verify_identity", "SIXFOLD_MYSQL_CA"),
    };
    let cipher = Product::of(&database).await?.cipher_query();
    let with = |options: &[(&str, &str)]| with_options(&database, options);
    let mut secure = vec![with(&[("sslmode", require)])];
    match std::env::var(ca) {
        Ok(ca) => {
            secure.push(with(&[("sslmode", verify), ("sslrootcert", &ca)]));
            assert_eq!(kind(Store::open(with(&[("sslmode", verify)])).await), ErrorKind::Unavailable);
        }
        // A server that offers no TLS must be refused, not spoken to in the clear.
        Err(_) if Store::open(&secure[0]).await.is_err_and(|error| error.to_string().contains("TLS")) => {
            secure.clear()
        }
        Err(_) => {}
    }
    for url in secure {
        assert!(column::<String>(&Store::open(url).await?.connection(), cipher).await?[0].contains("AES"));
    }
    Ok(())
}

async fn behind_a_proxy(database: &Database) -> anyhow::Result<(Proxy, Store)> {
    ready(database).await?;
    let proxy = Proxy::to(database.url()).await?;
    let mut config = Config::new(&proxy.url);
    config.statement_timeout = Duration::from_secs(3);
    Ok((proxy, Store::open(config).await?))
}

async fn a_lost_commit_is_of_unknown_outcome_and_is_not_retried(database: Database) -> Outcome {
    let ((proxy, store), runs) = (behind_a_proxy(&database).await?, &AtomicU32::new(0));
    let error = store.transaction(|tx| {
        let proxy = proxy.clone();
        async move {
            runs.fetch_add(1, SeqCst);
            tx.repo::<Item>().save(&item("a")).await?;
            proxy.arm("COMMIT", Fault::Cut);
            Ok::<_, Error>(())
        }
    });
    let error = error.await.unwrap_err();
    assert_eq!(
        (error.kind(), error.is_retryable(), runs.load(SeqCst)),
        (ErrorKind::OutcomeUnknown, false, 1)
    );

    proxy.arm("in doubt", Fault::Cut);
    assert_eq!(kind(store.repo::<Item>().create(&item("in doubt")).await), ErrorKind::OutcomeUnknown);
    assert_eq!(item_ids(&store).await?, ["a", "in doubt"]);
    Ok(())
}

async fn a_connection_lost_before_the_commit_writes_nothing(database: Database) -> Outcome {
    let (proxy, store) = behind_a_proxy(&database).await?;
    let tx = store.begin().await?;
    proxy.arm("doomed", Fault::Cut);
    assert_eq!(kind(tx.repo::<Item>().save(&item("doomed")).await), ErrorKind::Unavailable);
    assert_eq!(kind(tx.commit().await), ErrorKind::Aborted);

    // A single call that cannot have been applied is simply made again.
    proxy.arm("wanted", Fault::Cut);
    assert_eq!(store.repo::<Item>().get(&"wanted".into()).await?, None);
    assert!(item_ids(&store).await?.is_empty());
    store.repo::<Item>().save(&item("once")).await?;
    proxy.arm("once", Fault::Cut);
    assert_eq!(store.repo::<Item>().increment(&"once".into(), Item::RANK, 1).await?.unwrap().rank, Some(1));
    assert!(!proxy.is_armed());
    Ok(())
}

/// There each read has a transaction of its own, and so has each look at the catalog before a first write.
async fn a_lost_rollback_fails_no_call_behind_a_pooler(database: Database) -> Outcome {
    ready(&database).await?.repo::<Team>().save(&team(1, "red")).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = Store::open(format!("{}&pgbouncer=true", proxy.url)).await?;
    proxy.arm("ROLLBACK", Fault::CutBefore);
    assert_eq!(store.repo::<Team>().get(&1).await?, Some(team(1, "red")));
    assert!(!proxy.is_armed());

    proxy.arm("ROLLBACK", Fault::CutBefore);
    store.repo::<Item>().create(&item("once")).await?;
    assert!(!proxy.is_armed());
    assert_eq!(item_ids(&store).await?, ["once"]);
    Ok(())
}

async fn a_silent_server_ends_in_an_error(database: Database) -> Outcome {
    let (proxy, store) = behind_a_proxy(&database).await?;
    proxy.arm("wanted", Fault::Silence);
    assert_eq!(kind(store.repo::<Item>().get(&"wanted".into()).await), ErrorKind::Unavailable);
    proxy.arm("in doubt", Fault::Silence);
    assert_eq!(kind(store.repo::<Item>().save(&item("in doubt")).await), ErrorKind::OutcomeUnknown);
    Ok(store.health().await?)
}

async fn an_unreachable_host_is_passed_over(database: Database) -> Outcome {
    // It takes connections and never answers.
    let mute = std::net::TcpListener::bind("127.0.0.1:0")?;
    let url = Url::parse(database.url())?;
    let (host, mute_host) =
        (&url[url::Position::BeforeHost..url::Position::AfterPort], mute.local_addr()?.to_string());
    let on = |hosts: &str| {
        let mut config = Config::new(url.as_str().replacen(host, hosts, 1));
        config.connect_timeout = Duration::from_secs(2);
        Store::open(config)
    };
    let (alone, first_of_two) = future::join(on(&mute_host), on(&format!("{mute_host},{host}"))).await;
    assert_eq!(kind(alone), ErrorKind::Unavailable);
    Ok(first_of_two?.health().await?)
}

async fn settings_out_of_range_are_invalid() -> Outcome {
    for (field, value) in [
        ("max_connections", "0"),
        ("lock_timeout", "0"),
        ("connect_timeout", "1e12"),
        ("statement_timeout", "0.0001"),
    ] {
        let config: Config =
            serde_json::from_str(&format!(r#"{{"url": "sqlite::memory:", "{field}": {value}}}"#))?;
        let error = Store::open(config).await.unwrap_err();
        assert_eq!((error.kind(), error.field()), (ErrorKind::Invalid, Some(field)));
    }
    assert!(serde_json::from_str::<Config>(r#"{"lock_timeout": -1}"#).is_err());
    assert!(serde_json::from_str::<Config>(r#"{"uri": ""}"#).unwrap_err().to_string().contains("uri"));
    assert_eq!(kind(Store::open(Config::default()).await), ErrorKind::Invalid);
    Ok(())
}

async fn a_scheme_whose_feature_is_off_names_the_feature() -> Outcome {
    // A file that is not there, so that one which is switched on stops before it connects.
    for (feature, on) in [("postgres", cfg!(feature = "postgres")), ("mysql", cfg!(feature = "mysql"))] {
        let error =
            Store::open(format!("{feature}://127.0.0.1/db?sslrootcert=missing.crt")).await.unwrap_err();
        assert_eq!(
            (error.kind(), error.to_string().contains(&format!("`{feature}` feature"))),
            (ErrorKind::Invalid, !on)
        );
    }
    Ok(())
}

#[cfg(feature = "sqlite")]
async fn a_memory_database_lives_as_long_as_its_store() -> Outcome {
    let (store, other) = (Store::open("sqlite::memory:").await?, Store::open(":memory:").await?);
    store.setup(&tables()).await?;
    store.repo::<Item>().save(&item("a")).await?;
    // Its connection goes with a call that is cancelled.
    let batch: Vec<Item> = (0..5000).map(item).collect();
    assert!(futures_util::FutureExt::now_or_never(store.repo::<Item>().save_many(&batch)).is_none());
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("b")).await?;
    assert_eq!(item_ids(&store).await?, ["a"]);
    assert_eq!(kind(item_ids(&other).await), ErrorKind::Schema);

    let file = column::<String>(&tx.connection(), "SELECT file FROM pragma_database_list").await?.remove(0);
    drop(tx);
    store.close().await?;
    assert!(!std::path::Path::new(&file).exists());
    Ok(())
}

#[cfg(feature = "sqlite")]
async fn a_missing_sqlite_file_is_created_unless_asked_not_to() -> Outcome {
    let folder = tempfile::tempdir()?;
    let (plain, odd) = (folder.path().join("app.db"), folder.path().join("50% of é?.db"));
    assert_eq!(
        kind(Store::open(format!("sqlite://{}?mode=rw", plain.display())).await),
        ErrorKind::Unavailable
    );
    assert_eq!(kind(Store::open(folder.path().join("no/such/folder.db")).await), ErrorKind::Unavailable);
    Store::open(odd.as_path()).await?.setup(&tables()).await?;
    assert!(odd.exists() && item_ids(&Store::open(odd.to_str().unwrap()).await?).await?.is_empty());

    Store::open(plain.clone()).await?.setup(&tables()).await?;
    let read_only = Store::open(format!("sqlite://{}?mode=ro", plain.display())).await?;
    assert!(item_ids(&read_only).await?.is_empty());
    assert_eq!(kind(read_only.repo::<Item>().save(&item("a")).await), ErrorKind::Unavailable);
    Ok(())
}

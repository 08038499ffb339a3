//! Raw SQL, whose first word does not say whether it writes.

use sea_orm::entity::prelude::*;
use sea_orm::{DbBackend, Statement};
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
use sum::Sum;

on_each_database!(
    a_read_in_any_form_does_not_wait_for_a_writer,
    a_write_in_any_form_is_committed,
    select_cannot_write,
    a_transaction_that_raw_sql_leaves_open_is_refused,
    a_wide_decimal_is_compared_as_a_number_or_refused,
);

entity!(sum, "sums", Sum, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(column_type = "Decimal(Some((19, 4)))")]
    pub x: Decimal,
});

/// With one parameter, written `?`.
fn bound(store: &Store, sql: &str, value: &str) -> Statement {
    let backend = store.connection().get_database_backend();
    let sql = if backend == DbBackend::Postgres { sql.replace('?', "$1") } else { sql.to_owned() };
    Statement::from_sql_and_values(backend, sql, [value.into()])
}

async fn a_read_in_any_form_does_not_wait_for_a_writer(database: Database) -> Outcome {
    let store = ready_with(&database, impatient).await?;
    store.repo::<Item>().save(&item("a")).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("b")).await?;
    for sql in [
        "WITH found AS (SELECT id FROM items WHERE id >= ?) SELECT id FROM found",
        "/* delete */ SELECT id FROM items WHERE id >= ?",
        "-- update\n\tselect id FROM items WHERE id >= ? AND id <> 'insert'",
    ] {
        assert_eq!(store.connection().query_all_raw(bound(&store, sql, "a")).await?.len(), 1, "{sql}");
    }
    Ok(())
}

async fn a_write_in_any_form_is_committed(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let function = [
        "SELECT 1",
        "CREATE FUNCTION enqueue(id text) RETURNS int LANGUAGE sql AS 'INSERT INTO items (id, price) VALUES (id, 0) RETURNING 1'",
        "CREATE FUNCTION enqueue(new_id text) RETURNS int DETERMINISTIC BEGIN INSERT INTO items (id, price) VALUES (new_id, 0); RETURN 1; END",
    ];
    others_run(&database, pick(&database, function)).await?;
    let write = [
        "WITH new (id) AS (SELECT ?) INSERT INTO items (id, price) SELECT id, 0 FROM new RETURNING id",
        "SELECT enqueue(?)",
        "SELECT enqueue(?)",
    ];
    let mut stores = vec![store.clone()];
    if database.backend() == Backend::Postgres {
        let schema = column::<String>(&store.connection(), "SELECT current_schema()::text").await?.remove(0);
        let mut url = url::Url::parse(database.url())?;
        if url.query_pairs().all(|(key, _)| key != "pgbouncer") {
            url.query_pairs_mut().append_pair("pgbouncer", "true").append_pair("schema", &schema);
            stores.push(Store::open(url.as_str()).await?);
        }
    }
    for (n, writer) in stores.iter().enumerate() {
        writer.connection().query_all_raw(bound(writer, pick(&database, write), &n.to_string())).await?;
    }
    assert_eq!(item_ids(&database.open().await?).await?.len(), stores.len());
    if is_server(&database) {
        assert_eq!(kind(store.select("SELECT enqueue('z')").await), ErrorKind::Invalid);
        assert_eq!(item_ids(&store).await?.len(), stores.len());
    }
    Ok(())
}

async fn select_cannot_write(database: Database) -> Outcome {
    let store = ready(&database).await?;
    store.repo::<Item>().save(&item("a")).await?;
    for sql in [
        "SELECT 1); DELETE FROM items; SELECT (1",
        "SELECT 1; DELETE FROM items",
        "SELECT 1) x; COMMIT; DELETE FROM items; SELECT * FROM (SELECT 1",
        "SELECT 1); PRAGMA query_only = 0; DELETE FROM items; SELECT (1",
        "DELETE FROM items RETURNING id",
        "WITH gone AS (DELETE FROM items RETURNING id) SELECT * FROM gone",
    ] {
        assert_eq!(kind(store.select(sql).await), ErrorKind::Invalid, "{sql}");
        assert_eq!(item_ids(&store).await?, ["a"], "{sql}");
    }
    assert_eq!(rows(&store, "SELECT id FROM items WHERE id <> '; DELETE' -- ; x\n;").await?.len(), 1);
    Ok(())
}

async fn a_transaction_that_raw_sql_leaves_open_is_refused(database: Database) -> Outcome {
    let store = ready_with(&database, |config| config.max_connections = 1).await?;
    let left_open =
        execute(&store.connection(), "BEGIN; INSERT INTO items (id, price) VALUES ('a', 0)").await;
    assert_eq!(kind(left_open.map_err(Into::into)), ErrorKind::Invalid);
    store.repo::<Item>().save(&item("b")).await?;
    assert_eq!(item_ids(&database.open().await?).await?, ["b"]);
    Ok(())
}

async fn a_wide_decimal_is_compared_as_a_number_or_refused(database: Database) -> Outcome {
    let store = database.open().await?;
    let log = traced(async { Ok(store.setup(&of::<Sum>()).await?) }).await?;
    assert_eq!(log.contains("is text on SQLite"), !is_server(&database));
    store.repo::<Sum>().save_many(&[(1, 10), (2, -4)].map(|(id, x)| Sum { id, x: x.into() })).await?;
    let selected = rows(&store, "SELECT id FROM sums WHERE x > 5").await.map(|rows| rows.len());
    let queried = sum::Entity::find().filter(sum::Column::X.gt(5)).count(&store.connection()).await;
    for found in [selected, queried.map(|count| count as usize).map_err(Into::into)] {
        match is_server(&database) {
            true => assert_eq!(found?, 1),
            false => assert_says(found, ErrorKind::Schema, &["`x`"]),
        }
    }
    Ok(())
}

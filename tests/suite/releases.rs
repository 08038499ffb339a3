//! An entity that changes from one release to the next.

use chrono::Utc;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::entity;
use crate::support::*;

on_each_database!(
    a_renamed_field_keeps_its_values_in_the_feed_and_the_log,
    a_column_added_beside_an_unused_one_is_warned_of,
    stored_rows_begin_their_history,
    a_column_is_widened_under_a_live_store,
);

entity!(plain, "users", User, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(indexed, column_type = "String(StringLen::N(9))")]
    pub nick: Option<String>,
});

entity!(logged, "users", User, [mvcc, feed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(indexed, column_type = "String(StringLen::N(9))")]
    pub nick: Option<String>,
});

entity!(renamed, "users", User, [mvcc, feed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(indexed, renamed_from = "nick", column_type = "String(StringLen::N(9))")]
    pub alias: Option<String>,
});

entity!(unmarked, "users", User, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub alias: Option<String>,
});

entity!(fed, "users", User, [id_keyed, feed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(column_type = "String(StringLen::N(9))")]
    #[repository(update)]
    pub nick: Option<String>,
});

entity!(widened, "users", User, [id_keyed, feed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(column_type = "String(StringLen::N(90))")]
    pub nick: Option<String>,
});

async fn a_renamed_field_keeps_its_values_in_the_feed_and_the_log(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<renamed::User>());
    store.setup(&of::<logged::User>()).await?;
    store.repo().append_op(Op::publish(logged::User { id: 1, nick: Some("ann".into()) })).await?;
    for _ in 0..2 {
        store.setup(&tables).await?;
        assert_eq!(store.verify(&tables).await?, []);
        let (users, ann) =
            (store.repo::<renamed::User>(), renamed::User { id: 1, alias: Some("ann".into()) });
        assert_eq!(users.get(&1).await?, Some(ann.clone()));
        assert_eq!(users.changes(Position::START, 9).await?[0].value, ann);
        assert_eq!(users.get_operation_log(&1, Page::default()).await?[0].value, Some(ann));
        // The earlier release, started again, must not put an empty column in its place.
        assert_says(store.setup(&of::<logged::User>()).await, ErrorKind::Schema, &["nick", "alias"]);
    }
    Ok(())
}

async fn with_ann(database: &Database) -> sixfold::Result<Store> {
    let store = database.open().await?;
    store.setup(&of::<plain::User>()).await?;
    store.repo().save(&plain::User { id: 1, nick: Some("ann".into()) }).await.map(|_| store)
}

async fn a_column_added_beside_an_unused_one_is_warned_of(database: Database) -> Outcome {
    let store = with_ann(&database).await?;
    let log = traced(async { Ok(store.setup(&of::<unmarked::User>()).await?) }).await?;
    let warns = |line: &str| ["WARN", "alias", "nick", "renamed_from"].iter().all(|word| line.contains(word));
    assert!(log.lines().any(warns), "{log}");
    Ok(())
}

async fn stored_rows_begin_their_history(database: Database) -> Outcome {
    let store = with_ann(&database).await?;
    let (earlier, users) = (store.repo::<plain::User>(), store.repo::<logged::User>());
    for round in 0..2 {
        store.setup(&of::<logged::User>()).await?;
        let stored = earlier.list_items(Page::default()).await?.into_iter().map(|it| (it.id, it.nick));
        let snapshot =
            users.snapshot_at(Utc::now(), Page::default()).await?.into_iter().map(|it| (it.id, it.nick));
        assert_eq!(Vec::from_iter(snapshot), Vec::from_iter(stored));
        // The earlier release writes behind the log, until the next start.
        earlier.save(&plain::User { id: 2, nick: Some(format!("bo {round}")) }).await?;
        earlier.delete(&1).await?;
    }
    assert_eq!(users.append_op(Op::publish(logged::User { id: 1, nick: None })).await?, 3);
    Ok(())
}

async fn a_column_is_widened_under_a_live_store(database: Database) -> Outcome {
    let (store, later) =
        (ready_with(&database, |config| config.max_connections = 1).await?, database.open().await?);
    store.setup(&of::<fed::User>()).await?;
    let users = store.repo::<fed::User>();
    users.save(&fed::User { id: 1, nick: None }).await?;
    for nick in ["before", "after"] {
        assert!(users.update(&1, fed::UserUpdate::new().nick(nick)).await?);
        store.transaction(|tx| async move { tx.repo::<fed::User>().get(&1).await }).await?;
        assert_eq!(users.changes(Position::START, 9).await?.pop().map(|it| it.value), users.get(&1).await?);
        later.repair(&of::<widened::User>(), &later.verify(&of::<widened::User>()).await?).await?;
    }
    later.repo().save(&widened::User { id: 2, nick: Some("x".repeat(90)) }).await?;
    Ok(())
}

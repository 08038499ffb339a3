//! SeaORM's own queries, on a store's connection.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use sea_orm::entity::prelude::*;
use sea_orm::{IsolationLevel, QueryOrder, Statement, StreamTrait, TransactionError, TransactionTrait};
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    a_nested_save_is_all_or_nothing,
    a_begun_transaction_commits_or_rolls_back,
    a_stream_gives_every_row_or_an_error,
    a_stream_reads_no_further_than_its_reader,
    a_streams_loop_may_use_its_transaction,
);

/// A member, with a new team to be saved first.
fn newcomer(id: i32, email: &str) -> member::ActiveModelEx {
    let team = team::ActiveModel::builder().set_name(format!("team {id}"));
    member::ActiveModel::builder().set_email(Some(email.to_owned())).set_number(id).set_team(team)
}

async fn team_names(store: &Store) -> sixfold::Result<Vec<String>> {
    Ok(store.repo::<Team>().list_items(Page::default()).await?.into_iter().map(|team| team.name).collect())
}

async fn a_nested_save_is_all_or_nothing(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    newcomer(1, "a").save(&store.connection()).await?;
    assert_eq!(
        kind(newcomer(2, "a").save(&store.connection()).await.map_err(Into::into)),
        ErrorKind::Duplicate
    );

    let tx = store.begin().await?;
    assert!(newcomer(3, "a").save(&tx.connection()).await.is_err());
    newcomer(4, "b").save(&tx.connection()).await?;
    assert_eq!(team_names(&store).await?, ["team 1"]);
    tx.commit().await?;
    assert_eq!(team_names(&store).await?, ["team 1", "team 4"]);

    let loaded = member::Entity::load().with(team::Entity).all(&store.connection()).await?;
    assert!(
        loaded.len() == 2
            && loaded.iter().all(|it| it.team.as_ref().is_some_and(|team| team.id == it.team_id))
    );
    Ok(())
}

async fn a_begun_transaction_commits_or_rolls_back(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    let insert = |id| format!("INSERT INTO teams (id, name) VALUES ({id}, '{id}')");
    let outer = store.connection().begin().await?;
    outer.execute_unprepared(&insert(1)).await?;
    for (id, ending) in [(2, "commit"), (3, "rollback"), (4, "drop")] {
        let inner = outer.begin().await?;
        inner.execute_unprepared(&insert(id)).await?;
        match ending {
            "commit" => inner.commit().await?,
            "rollback" => inner.rollback().await?,
            _ => drop(inner),
        }
    }
    outer.commit().await?;

    let connection = store.connection();
    connection.begin().await?.execute_unprepared(&insert(5)).await?;
    let refused = connection.transaction::<_, (), DbErr>(|tx| {
        Box::pin(async move { tx.execute_unprepared(&insert(6)).await.and(Err(DbErr::Custom("no".into()))) })
    });
    assert!(matches!(refused.await, Err(TransactionError::Transaction(_))));
    connection.transaction(|tx| Box::pin(async move { tx.execute_unprepared(&insert(7)).await })).await?;
    assert_eq!(team_names(&store).await?, ["1", "2", "7"]);

    let strict = connection.begin_with_config(Some(IsolationLevel::Serializable), None).await;
    assert_says(strict.map_err(Into::into), ErrorKind::Invalid, &["read committed"]);
    Ok(())
}

async fn a_stream_gives_every_row_or_an_error(database: Database) -> Outcome {
    let store = ready_with(&database, |config| config.statement_timeout = Duration::from_secs(3)).await?;
    let teams: Vec<Team> = (1..=500).map(|id| team(id, &id.to_string())).collect();
    store.repo::<Team>().save_many(&teams).await?;
    let connection = store.connection();
    let mut rows = team::Entity::find().order_by_asc(team::Column::Id).stream(&connection).await?;
    assert_eq!(rows.try_next().await?.as_ref(), teams.first());
    // A slow reader is not a slow statement.
    tokio::time::sleep(Duration::from_millis(3_100)).await;
    assert_eq!(rows.try_collect::<Vec<_>>().await?, teams[1..]);

    let wrong = Statement::from_string(connection.get_database_backend(), "SELECT 1 FROM nowhere");
    let results: Vec<_> = connection.stream_raw(wrong).await?.collect().await;
    assert!(
        matches!(&results[..], [Err(error)] if sixfold::Error::from(error.clone()).kind() == ErrorKind::Schema)
    );
    Ok(())
}

/// The query has a billion rows, and the store one connection.
async fn a_stream_reads_no_further_than_its_reader(database: Database) -> Outcome {
    let store = ready_with(&database, |config| {
        (config.max_connections, config.lock_timeout) = (1, Duration::from_secs(50))
    })
    .await?;
    store
        .repo::<Team>()
        .save_many(&(1..=1_000).map(|id| team(id, &id.to_string())).collect::<Vec<_>>())
        .await?;
    let connection = store.connection();
    let endless = Statement::from_string(
        connection.get_database_backend(),
        "SELECT a.id FROM teams a, teams b, teams c",
    );
    let first = connection.stream_raw(endless).await?.take(300).try_collect::<Vec<_>>();
    assert_eq!(within_limit("the first rows come", first).await??.len(), 300);
    assert!(within_limit("the connection is free", store.repo::<Team>().get(&1)).await??.is_some());
    Ok(())
}

async fn a_streams_loop_may_use_its_transaction(database: Database) -> Outcome {
    let store = ready_with(&database, impatient).await?;
    let tx = store.begin().await?;
    tx.repo::<Team>().save_many(&(1..=200).map(|id| team(id, &id.to_string())).collect::<Vec<_>>()).await?;
    let connection = tx.connection();
    let mut rows = team::Entity::find().stream(&connection).await?.take(199);
    while let Some(team) = rows.try_next().await? {
        tx.repo::<Team>().delete(&team.id).await?;
    }
    drop(rows);
    tx.commit().await?;
    assert_eq!(team_names(&store).await?.len(), 1);
    Ok(())
}

//! `get_by` and `get_or_create_by`. A transaction here is begun by hand, so that no retry hides a deadlock.

use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sea_orm::{IsolationLevel, TransactionTrait};
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
use topic::Topic;

on_each_database!(
    racers_in_transactions_get_the_same_rows,
    racers_with_keys_of_their_own_do_not_deadlock,
    thousands_are_made_and_then_found,
    a_value_is_normalized_and_null_finds_nothing,
    a_table_that_ignores_case_gives_its_own_row,
    a_table_without_the_index_is_refused,
);
on_each_server!(a_loser_waits_for_the_winners_commit_or_rollback, an_older_snapshot_gets_the_row_or_a_retry);

entity!(topic, "topics", Topic, [id_keyed, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: Uuid,
    #[sea_orm(unique)]
    #[repository(normalize = lower_case)]
    pub name: String,
});

fn lower_case(name: String) -> String {
    name.to_lowercase()
}

fn topic(name: &str) -> Topic {
    Topic { id: Uuid::new_v4(), name: name.into() }
}

/// Eight racers on two stores offer the same new names, each in an order of its own. Most are in transactions.
async fn race<T>(database: &Database, field: sixfold::Field<T, String>, named: fn(&str) -> T) -> Outcome
where
    T: sixfold::table::category::IdKeyed + Clone + PartialEq + std::fmt::Debug,
{
    let stores = [
        with_tables(database, &of::<T>().with::<Item>(), patient).await?,
        store_at(database.url(), patient).await?,
    ];
    for round in 0..8 {
        let names: Vec<String> = (0..6).map(|n| format!("{n} {round}")).collect();
        let racer = async |racer: usize| {
            let store = &stores[racer % 2];
            let mut rows: Vec<T> = names.iter().map(|name| named(name)).collect();
            rows.rotate_left(racer % 6);
            let mut got = if racer < 2 {
                store.repo::<T>().get_or_create_by(field, &rows).await?
            } else {
                let tx = store.begin().await?;
                let got = tx.repo::<T>().get_or_create_by(field, &rows).await?;
                tx.repo::<Item>().create(&item(format!("{round} {racer}"))).await?;
                tx.commit().await.map(|()| got)?
            };
            got.rotate_right(racer % 6);
            anyhow::Ok(got)
        };
        let got = try_join_all((0..8).map(racer)).await?;
        let stored =
            try_join_all(names.iter().map(async |name| stores[0].repo::<T>().get_by(field, name).await))
                .await?;
        let stored: Vec<T> = stored.into_iter().flatten().collect();
        assert!(stored.len() == 6 && got.iter().all(|rows| *rows == stored), "{got:?}");
    }
    assert_eq!(item_ids(&stores[0]).await?.len(), 8 * 6);
    Ok(())
}

async fn racers_in_transactions_get_the_same_rows(database: Database) -> Outcome {
    race(&database, Team::NAME, |name| team(0, name)).await
}

async fn racers_with_keys_of_their_own_do_not_deadlock(database: Database) -> Outcome {
    race(&database, Topic::NAME, topic).await?;
    assert_eq!(database.open().await?.repo::<Topic>().changes(Position::START, 1000).await?.len(), 8 * 6);
    Ok(())
}

async fn a_loser_waits_for_the_winners_commit_or_rollback(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Topic>(), patient).await?;
    for (name, commits) in [("kept", true), ("undone", false)] {
        let (first, second) = (store.begin().await?, store.begin().await?);
        let (theirs, ours) = ([topic(name)], [topic(name), topic(&format!("a {name}"))]);
        first.repo::<Topic>().get_or_create_by(Topic::NAME, &theirs).await?;
        let topics = second.repo::<Topic>();
        let waiting = started(topics.get_or_create_by(Topic::NAME, &ours));
        until_waited_for(&store, &first).await?;
        if commits {
            first.commit().await?
        } else {
            first.rollback().await?
        }
        let winner = if commits { &theirs[0] } else { &ours[0] };
        assert_eq!(waiting.await?, [winner.clone(), ours[1].clone()]);
        second.commit().await?;
    }
    Ok(())
}

/// MySQL can read past its snapshot with a lock, and PostgreSQL cannot.
async fn an_older_snapshot_gets_the_row_or_a_retry(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Topic>(), patient).await?;
    let theirs = sea_orm::Database::connect(database.url()).await?;
    let transaction = theirs.begin_with_config(Some(IsolationLevel::RepeatableRead), None).await?;
    column::<String>(&transaction, "SELECT 'x' FROM topics").await?;
    let stored = store.repo::<Topic>().create(&topic("late")).await?;
    let get =
        async |tx: Transaction| tx.repo::<Topic>().get_or_create_by(Topic::NAME, &[topic("late")]).await;
    match (database.backend(), store.join(&transaction, get).await) {
        (Backend::MySql, got) => assert_eq!(got?, [stored]),
        (_, got) => assert!(got.is_err_and(|error| error.is_retryable())),
    }
    Ok(())
}

async fn thousands_are_made_and_then_found(database: Database) -> Outcome {
    let teams = with_tables(&database, &of::<Team>(), patient).await?.repo::<Team>();
    let named = |numbers: std::ops::Range<i32>| {
        numbers.rev().map(|n| team(0, &format!("{n:04}"))).collect::<Vec<_>>()
    };
    let first = teams.get_or_create_by(Team::NAME, &named(0..2_000)).await?;
    let second = teams.get_or_create_by(Team::NAME, &named(1_000..3_000)).await?;
    assert!(first[..1_000] == second[1_000..] && second.is_sorted_by(|a, b| a.id > b.id && a.name > b.name));
    assert_says(
        teams.get_or_create_by(Team::ID, &named(0..1)).await,
        ErrorKind::Invalid,
        &["`id`", "generated"],
    );
    Ok(())
}

async fn a_value_is_normalized_and_null_finds_nothing(database: Database) -> Outcome {
    let store = with_tables(&database, &tables().with::<Topic>(), patient).await?;
    let topics = store.repo::<Topic>();
    let got = topics.get_or_create_by(Topic::NAME, &[topic("Rust"), topic("RUST")]).await?;
    assert!(got[0] == got[1] && got[0].name == "rust");
    assert_eq!(topics.get_by(Topic::NAME, "rUsT").await?.as_ref(), got.first());
    assert_eq!(topics.get_by(Topic::NAME, "x".repeat(300)).await?, None);

    store.repo::<Team>().save(&team(1, "a")).await?;
    let tx = store.begin().await?;
    let members = tx.repo::<Member>();
    members.save(&member(1, 1)).await?;
    assert_eq!(members.get_by(Member::EMAIL, None).await?, None);
    assert_says(
        members.get_or_create_by(Member::EMAIL, &[member(2, 1)]).await,
        ErrorKind::Invalid,
        &["`email`", "NULL"],
    );
    assert_says(members.get_by(Member::NUMBER, 1).await, ErrorKind::Invalid, &["`number`", "not unique"]);
    Ok(tx.commit().await?)
}

async fn a_table_that_ignores_case_gives_its_own_row(database: Database) -> Outcome {
    let create = [
        "CREATE TABLE teams (id integer PRIMARY KEY, name text COLLATE NOCASE NOT NULL UNIQUE)",
        "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false); \
         CREATE TABLE teams (id serial PRIMARY KEY, name text COLLATE blind NOT NULL UNIQUE)",
        "CREATE TABLE teams (id int AUTO_INCREMENT PRIMARY KEY, name varchar(255) COLLATE utf8mb4_general_ci NOT NULL UNIQUE)",
    ];
    others_run(&database, pick(&database, create)).await?;
    let teams = database.open().await?.repo::<Team>();
    let stored = teams.create(&team(0, "Rust")).await?;
    let got = teams.get_or_create_by(Team::NAME, &["rust", "sql", "SQL"].map(|name| team(0, name))).await?;
    assert!(got[0] == stored && got[1] == got[2], "{got:?}");
    assert_eq!(teams.list_items(Page::default()).await?.len(), 2);
    Ok(())
}

async fn a_table_without_the_index_is_refused(database: Database) -> Outcome {
    others_run(&database, "CREATE TABLE teams (id integer PRIMARY KEY, name varchar(255) NOT NULL)").await?;
    let teams = database.open().await?.repo::<Team>();
    teams.save_many(&[team(1, "a"), team(2, "a")]).await?;
    assert_says(teams.get_by(Team::NAME, "a").await, ErrorKind::Schema, &["`name`", "unique index"]);
    assert_says(
        teams.get_or_create_by(Team::NAME, &[team(3, "b")]).await,
        ErrorKind::Schema,
        &["unique index"],
    );
    Ok(())
}

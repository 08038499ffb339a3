//! Structs of repositories, behind traits and in transactions.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use anyhow::{anyhow, bail};
use sixfold::prelude::*;
use sixfold::{Bundle, Connection, Repositories, Result};
use sixfold_conformance::Database;
use tokio::sync::Barrier;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    every_field_is_in_the_transaction,
    a_nested_transaction_is_a_savepoint,
    wrappers_are_there_in_transactions_and_not_in_sets,
);
on_each_server!(a_transaction_runs_again_after_a_deadlock);

type Items = Arc<dyn IdKeyedRepository<Item>>;

#[derive(Clone, Repositories)]
struct Club {
    teams: Repo<Team>,
}

#[derive(Repositories)]
struct Log(#[repository(Event)] Box<dyn AppendOnlyRepository<Event>>);

#[derive(Repositories)]
struct Repos {
    #[repository(Item)]
    items: Items,
    club: Club,
    log: Bundle<Log>,
    sql: Connection,
}

async fn bundle(database: &Database) -> Result<(Store, Bundle<Repos>)> {
    let store = with_tables(database, &Repos::tables(), patient).await?;
    Ok((store.clone(), store.bundle()))
}

async fn every_field_is_in_the_transaction(database: Database) -> Outcome {
    let (store, repos) = bundle(&database).await?;
    let write = async |repos: Bundle<Repos>, commits: bool| {
        repos.items.save(&item("a")).await?;
        repos.club.teams.save(&team(1, "red")).await?;
        repos.log.0.append(&crate::sets::event(1)).await?;
        execute(&repos.sql, "UPDATE teams SET name = 'blue'").await?;
        repos.atomic().save(&item("b")).save(&item("c")).commit().await?;
        if commits { Ok(()) } else { Err(anyhow!("undone")) }
    };
    for commits in [false, true] {
        assert_eq!(repos.transaction(|repos| write(repos, commits)).await.is_ok(), commits);
        assert_eq!(item_ids(&store).await?.len(), if commits { 3 } else { 0 });
        assert_eq!(repos.club.teams.get(&1).await?, commits.then(|| team(1, "blue")));
        assert_eq!(store.repo::<Event>().count(&EventFilter::new()).await?, u64::from(commits));
    }
    Ok(())
}

async fn a_nested_transaction_is_a_savepoint(database: Database) -> Outcome {
    let (store, repos) = bundle(&database).await?;
    let outer = tokio::spawn(async move {
        let work = |repos: Bundle<Repos>| async move {
            repos.items.save(&item("kept")).await?;
            let inner = repos.transaction(|repos| async move {
                repos.items.save(&item("undone")).await?;
                repos.club.teams.save(&team(1, "red")).await?;
                repos.club.teams.save(&team(2, "red")).await
            });
            assert_eq!(kind(inner.await), ErrorKind::Duplicate);
            repos.items.save(&item("later")).await
        };
        repos.transaction(work).await
    });
    outer.await??;
    assert_eq!(item_ids(&store).await?, ["kept", "later"]);
    Ok(())
}

struct Spy {
    items: Items,
    saves: Arc<AtomicUsize>,
}

#[async_trait]
impl IdKeyedRepository<Item> for Spy {
    async fn save(&self, item: &Item) -> Result<Item> {
        self.saves.fetch_add(1, SeqCst);
        self.items.save(item).await
    }

    async fn get(&self, id: &String) -> Result<Option<Item>> {
        self.items.get(id).await
    }

    async fn delete(&self, id: &String) -> Result<bool> {
        self.items.delete(id).await
    }

    async fn list_items(&self, page: Page) -> Result<Listing<Item>> {
        self.items.list_items(page).await
    }
}

async fn wrappers_are_there_in_transactions_and_not_in_sets(database: Database) -> Outcome {
    let (store, plain) = bundle(&database).await?;
    let saves = Arc::new(AtomicUsize::new(0));
    let counted = saves.clone();
    let spy = move |repos: &mut Repos| {
        repos.items = Arc::new(Spy { items: repos.items.clone(), saves: counted.clone() })
    };
    let repos = plain.wrap(spy.clone()).wrap(spy);

    repos.items.save(&item("outside")).await?;
    let undone: Outcome = repos
        .transaction(async |repos| {
            repos.transaction(async |repos| repos.items.save(&item("nested")).await).await?;
            bail!("undone")
        })
        .await;
    assert!(undone.is_err());
    let transaction = store.begin().await?;
    repos.within(&transaction).items.save(&item("begun")).await?;
    transaction.rollback().await?;
    assert_eq!(saves.load(SeqCst), 2 * 3);

    plain.items.save(&item("plain")).await?;
    repos.atomic().save(&item("set")).commit().await?;
    assert_eq!(saves.load(SeqCst), 2 * 3);
    assert_eq!(item_ids(&store).await?, ["outside", "plain", "set"]);
    Ok(())
}

async fn a_transaction_runs_again_after_a_deadlock(database: Database) -> Outcome {
    let (store, repos) = bundle(&database).await?;
    store.repo().save_many(&["a", "b"].map(item)).await?;
    let (both_hold_one, runs) = (&Barrier::new(2), &AtomicUsize::new(0));
    let write = |first: &'static str, second: &'static str| {
        repos.transaction(move |repos| async move {
            repos.items.save(&item(first)).await?;
            if runs.fetch_add(1, SeqCst) < 2 {
                both_hold_one.wait().await;
            }
            repos.items.save(&item(second)).await
        })
    };
    tokio::try_join!(write("a", "b"), write("b", "a"))?;
    assert!(runs.load(SeqCst) > 2);
    Ok(())
}

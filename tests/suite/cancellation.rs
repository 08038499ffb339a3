//! A transaction, a savepoint and a join, each cancelled at every `await` in turn.

use futures_util::future;
use sea_orm::{DatabaseTransaction, TransactionTrait};
use sixfold::Error;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    a_transaction_cancelled_at_any_await_rolls_back_cleanly,
    a_closure_cancelled_at_any_await_stores_all_or_nothing,
    a_savepoint_cancelled_at_any_await_is_never_half_stored,
    a_join_cancelled_at_any_await_is_never_half_stored,
    a_join_is_cancelled_as_safely_on_one_thread,
    a_join_that_drops_a_call_and_fails_stores_nothing,
);

async fn a_transaction_cancelled_at_any_await_rolls_back_cleanly(database: Database) -> Outcome {
    let store = ready_with(&database, |config| config.max_connections = 1).await?;
    let (items, observer) = (store.repo::<Item>(), database.open().await?);
    for waits in 0.. {
        let work = async {
            let tx = store.begin().await?;
            tx.repo::<Item>().save(&item("a")).await?;
            tx.savepoint(|tx| async move { tx.repo::<Item>().save_many(&[item("b"), item("c")]).await })
                .await?;
            Ok::<_, Error>(tx)
        };
        let finished = cancel_after(waits, work).await.transpose()?.is_some();
        // On the one connection, a write must commit by itself, and bring nothing else with it.
        items.save(&item("probe")).await?;
        assert_eq!(item_ids(&observer).await?, ["probe"], "cancelled after {waits} waits");
        items.delete(&"probe".into()).await?;
        if finished {
            break;
        }
    }
    Ok(())
}

async fn three_items(tx: Transaction) -> sixfold::Result<()> {
    tx.repo::<Item>().save(&item("a")).await?;
    tx.repo::<Item>().save_many(&[item("b"), item("c")]).await
}

/// Empties the table, once any transaction that is still writing to it has ended, and gives what it held.
async fn take_ids(store: &Store) -> sixfold::Result<String> {
    let take = |tx: Transaction| async move {
        let (items, mut held) = (tx.repo::<Item>(), String::new());
        for id in ["a", "b", "c", "x"] {
            if !items.create_if_absent(&item(id)).await? {
                held += id;
            }
        }
        items.delete_where(&ItemFilter::new().id(ge("a"))).await.map(|_| held)
    };
    store.transaction(take).await
}

async fn a_closure_cancelled_at_any_await_stores_all_or_nothing(database: Database) -> Outcome {
    let store = ready_with(&database, |config| config.max_connections = 1).await?;
    for waits in 0.. {
        let finished = cancel_after(waits, store.transaction(three_items)).await.transpose()?.is_some();
        let stored = take_ids(&store).await?;
        assert!(stored == "abc" || (stored.is_empty() && !finished), "{stored} after {waits} waits");
        if finished {
            break;
        }
    }
    Ok(())
}

/// `x` is the outer transaction's own write.
#[track_caller]
fn assert_whole(stored: &str, finished: bool, committed: bool, waits: usize) {
    let allowed: &[&str] = match (committed, finished) {
        (true, true) => &["abcx"],
        (true, false) => &["abcx", "x"],
        (false, false) => &[""],
        (false, true) => &[],
    };
    assert!(allowed.contains(&stored), "`{stored}` after {waits} waits; committed: {committed}");
}

async fn a_savepoint_cancelled_at_any_await_is_never_half_stored(database: Database) -> Outcome {
    let store = ready(&database).await?;
    for waits in 0.. {
        let tx = store.begin().await?;
        tx.repo::<Item>().save(&item("x")).await?;
        let finished = cancel_after(waits, tx.savepoint(three_items)).await.transpose()?.is_some();
        let committed = tx.commit().await.is_ok();
        assert_whole(&take_ids(&store).await?, finished, committed, waits);
        if finished {
            break;
        }
    }
    Ok(())
}

async fn with_own_write(theirs: &sea_orm::DatabaseConnection) -> anyhow::Result<DatabaseTransaction> {
    let transaction = theirs.begin().await?;
    execute(&transaction, "INSERT INTO items (id, price) VALUES ('x', 0)").await?;
    Ok(transaction)
}

async fn a_join_cancelled_at_any_await_is_never_half_stored(database: Database) -> Outcome {
    let (store, theirs) = (ready(&database).await?, sea_orm::Database::connect(database.url()).await?);
    for waits in 0.. {
        let transaction = with_own_write(&theirs).await?;
        let finished =
            cancel_after(waits, store.join(&transaction, three_items)).await.transpose()?.is_some();
        let committed = transaction.commit().await.is_ok();
        assert_whole(&take_ids(&store).await?, finished, committed, waits);
        if finished {
            break;
        }
    }
    Ok(())
}

async fn a_join_is_cancelled_as_safely_on_one_thread(database: Database) -> Outcome {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(a_join_cancelled_at_any_await_is_never_half_stored(database))
    };
    tokio::task::spawn_blocking(run).await?
}

async fn a_join_that_drops_a_call_and_fails_stores_nothing(database: Database) -> Outcome {
    let (store, theirs) = (ready(&database).await?, sea_orm::Database::connect(database.url()).await?);
    for (waits, ends) in (0..6).flat_map(|waits| [(waits, true), (waits, false)]) {
        let transaction = with_own_write(&theirs).await?;
        let work = store.join(&transaction, |tx| async move {
            tx.repo::<Item>().save(&item("a")).await?;
            cancel_after(waits, tx.repo::<Item>().save_many(&[item("b"), item("c")])).await;
            if !ends {
                future::pending::<()>().await;
            }
            Err::<(), _>(Error::new(ErrorKind::Invalid, "the application gives up"))
        });
        let outcome =
            tokio::time::timeout(std::time::Duration::from_millis(if ends { 30_000 } else { 150 }), work)
                .await;
        assert_eq!(outcome.ok().map(kind), ends.then_some(ErrorKind::Invalid));
        let committed = transaction.commit().await.is_ok();
        assert_eq!(take_ids(&store).await?, if committed { "x" } else { "" }, "after {waits} waits");
    }
    Ok(())
}

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::{TryStreamExt, future};
use sea_orm::{ConnectionTrait, EntityTrait, TransactionTrait};
use sixfold::Error;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};
use tokio::sync::Barrier;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    one_transaction_spans_repositories,
    a_dropped_transaction_rolls_back_though_its_repositories_live,
    a_cancelled_call_aborts_its_transaction,
    after_a_failure_later_calls_and_the_commit_are_aborted,
    a_refused_call_leaves_the_transaction_usable,
    a_savepoint_lets_a_call_fail_and_the_rest_go_on,
    a_closures_error_rolls_back_and_is_not_retried,
    a_closure_cannot_end_its_own_transaction,
    a_deadlock_reruns_the_closure,
    racing_transactions_that_read_and_then_write_all_succeed,
    racing_transactions_that_insert_one_key_all_succeed,
    a_write_that_waits_for_an_open_transaction_ends_in_busy,
    an_exhausted_pool_ends_in_busy,
    transactions_read_what_is_committed,
    seaorm_queries_run_inside_the_transaction,
    repositories_join_the_applications_transaction,
);

async fn one_transaction_spans_repositories(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let tx = store.begin().await?;
    let items = tx.repo::<Item>();
    items.save(&item("a")).await?;
    tx.repo::<Approval>().save(&pending(1)).await?;
    tx.repo::<Fact>()
        .append_op(Op::publish(Fact { id: "f".into(), claim: "x".into(), weight: None }))
        .await?;
    assert_eq!(items.stream(&ItemFilter::new()).try_collect::<Vec<_>>().await?, [item("a")]);
    assert!(item_ids(&store).await?.is_empty());
    tx.commit().await?;

    assert_eq!(item_ids(&store).await?, ["a"]);
    assert_eq!(store.repo::<Approval>().get(&pending(1).id).await?, Some(pending(1)));
    assert!(store.repo::<Fact>().get(&"f".into()).await?.is_some());
    assert_eq!(kind(items.save(&item("late")).await), ErrorKind::Closed);
    Ok(())
}

async fn a_dropped_transaction_rolls_back_though_its_repositories_live(database: Database) -> Outcome {
    let store = ready_with(&database, |config| config.max_connections = 1).await?;
    let tx = store.begin().await?;
    let (items, facts) = (tx.repo::<Item>(), tx.repo::<Fact>());
    items.save(&item("a")).await?;
    facts.append_op(Op::publish(Fact { id: "f".into(), claim: "x".into(), weight: None })).await?;
    drop(tx);
    assert_eq!(kind(items.save(&item("b")).await), ErrorKind::Aborted);

    store.repo::<Item>().save(&item("c")).await?;
    assert_eq!(item_ids(&store).await?, ["c"]);
    assert!(store.repo::<Fact>().get_operation_log(&"f".into(), Page::default()).await?.is_empty());
    Ok(())
}

async fn a_cancelled_call_aborts_its_transaction(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("a")).await?;
    let batch: Vec<Item> = (0..5000).map(item).collect();
    assert!(cancel_after(0, tx.repo::<Item>().save_many(&batch)).await.is_none());
    assert_eq!(kind(tx.commit().await), ErrorKind::Aborted);
    assert!(item_ids(&store).await?.is_empty());
    Ok(())
}

async fn after_a_failure_later_calls_and_the_commit_are_aborted(database: Database) -> Outcome {
    let store = ready(&database).await?;
    store.repo::<Team>().save(&team(1, "red")).await?;
    for failure in 0..5 {
        let tx = store.begin().await?;
        tx.repo::<Item>().save(&item("a")).await?;
        let (given, expected) = match failure {
            0 => (kind(tx.repo::<Item>().create(&item("a")).await), ErrorKind::Duplicate),
            1 => (kind(tx.repo::<Team>().create(&team(1, "blue")).await), ErrorKind::Duplicate),
            2 => (kind(tx.repo::<Team>().save(&team(2, "red")).await), ErrorKind::Duplicate),
            3 => (kind(tx.repo::<Member>().save(&member(1, 9)).await), ErrorKind::ForeignKey),
            _ => (
                kind(execute(&tx.connection(), "DELETE FROM nowhere").await.map_err(Error::from)),
                ErrorKind::Schema,
            ),
        };
        assert_eq!(given, expected);
        assert_eq!(kind(tx.repo::<Item>().get(&"a".into()).await), ErrorKind::Aborted);
        assert_eq!(kind(tx.repo::<Item>().save_many(&[]).await), ErrorKind::Aborted);
        assert_eq!(kind(tx.commit().await), ErrorKind::Aborted);
        assert!(item_ids(&store).await?.is_empty());
    }
    Ok(())
}

async fn a_refused_call_leaves_the_transaction_usable(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let tx = store.begin().await?;
    let (approvals, approved) = (tx.repo::<Approval>(), Approval { status: Status::Approved, ..pending(1) });
    approvals.save(&pending(1)).await?;
    assert_eq!(kind(tx.repo::<Item>().save(&item("\0")).await), ErrorKind::Invalid);
    assert_eq!(kind(approvals.save(&approved).await), ErrorKind::Conflict);
    assert_eq!(kind(approvals.save_many(&[pending(0), approved, pending(2)]).await), ErrorKind::Conflict);
    assert!(!approvals.create_if_absent(&pending(1)).await?);
    tx.commit().await?;
    assert_eq!(*store.repo::<Approval>().list_items(Page::default()).await?, [pending(1)]);
    Ok(())
}

async fn a_savepoint_lets_a_call_fail_and_the_rest_go_on(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("a")).await?;
    let nested = tx.savepoint(|outer| async move {
        outer.repo::<Item>().save(&item("b")).await?;
        let failed = outer.savepoint(|inner| async move {
            inner.repo::<Item>().save(&item("lost")).await?;
            inner.repo::<Item>().create(&item("a")).await
        });
        assert_eq!(kind(failed.await), ErrorKind::Duplicate);
        outer.repo::<Item>().save(&item("c")).await
    });
    nested.await?;
    let swallowed = tx.savepoint(|inner| async move {
        inner.repo::<Item>().save(&item("lost too")).await?;
        Ok(inner.repo::<Item>().create(&item("a")).await.is_ok())
    });
    assert_eq!(kind(swallowed.await), ErrorKind::Aborted);
    tx.commit().await?;
    assert_eq!(item_ids(&store).await?, ["a", "b", "c"]);
    Ok(())
}

async fn a_closures_error_rolls_back_and_is_not_retried(database: Database) -> Outcome {
    let (store, runs) = (ready(&database).await?, &AtomicU32::new(0));
    let result: anyhow::Result<()> = store
        .transaction(|tx| async move {
            runs.fetch_add(1, SeqCst);
            tx.repo::<Item>().save(&item("a")).await?;
            anyhow::bail!("on second thoughts")
        })
        .await;
    assert_eq!((result.unwrap_err().to_string().as_str(), runs.load(SeqCst)), ("on second thoughts", 1));
    assert!(item_ids(&store).await?.is_empty());

    let task = tokio::spawn(async move {
        store.transaction(|tx| async move { tx.repo::<Item>().save(&item("b")).await }).await
    });
    assert_eq!(task.await??, item("b"));
    assert_eq!(item_ids(&database.open().await?).await?, ["b"]);
    Ok(())
}

async fn a_closure_cannot_end_its_own_transaction(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let result = store.transaction(|tx| async move {
        tx.repo::<Item>().save(&item("a")).await?;
        assert_eq!(kind(tx.rollback().await), ErrorKind::Invalid);
        Ok(())
    });
    assert_eq!(kind(result.await), ErrorKind::Aborted);
    assert!(item_ids(&store).await?.is_empty());
    Ok(())
}

/// SQLite has one writer and so no deadlock; there the two simply take turns.
async fn a_deadlock_reruns_the_closure(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    store.repo::<Item>().save_many(&[item("a"), item("b")]).await?;
    let (runs, both_hold_one, meet) = (&AtomicU32::new(0), &Barrier::new(2), is_server(&database));
    let cross = |first: &'static str, second: &'static str| {
        store.transaction(move |tx| async move {
            tx.repo::<Item>().increment(&first.into(), Item::RANK, 1).await?;
            if runs.fetch_add(1, SeqCst) < 2 && meet {
                both_hold_one.wait().await;
            }
            // Even a savepoint whose failure is ignored must not hide the deadlock.
            let _ = tx
                .savepoint(
                    |tx| async move { tx.repo::<Item>().increment(&second.into(), Item::RANK, 1).await },
                )
                .await;
            Ok::<_, Error>(())
        })
    };
    future::try_join(cross("a", "b"), cross("b", "a")).await?;
    assert_eq!(runs.load(SeqCst) > 2, meet);
    let ranks: Vec<_> =
        store.repo::<Item>().list_items(Page::default()).await?.iter().map(|item| item.rank).collect();
    assert_eq!(ranks, [Some(2), Some(2)]);
    Ok(())
}

async fn racing_transactions_that_read_and_then_write_all_succeed(database: Database) -> Outcome {
    let stores = [ready(&database).await?, database.open().await?];
    let racer = async |n: usize| {
        let tx = stores[n % 2].begin().await?;
        tx.repo::<Item>().count(&ItemFilter::new()).await?;
        tx.repo::<Item>().save(&item(n)).await?;
        tx.commit().await
    };
    future::try_join_all((0..16).map(racer)).await?;
    assert_eq!(item_ids(&stores[0]).await?.len(), 16);
    Ok(())
}

async fn racing_transactions_that_insert_one_key_all_succeed(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    let racer = |n: i32| {
        store.transaction(move |tx| async move {
            tx.repo::<Item>().save(&item(n)).await?;
            let created = tx.repo::<Team>().create_if_absent(&team(1, "red")).await?;
            let fact = Fact { id: "f".into(), claim: n.to_string(), weight: None };
            Ok::<_, Error>((tx.repo::<Fact>().append_op(Op::publish(fact)).await?, created))
        })
    };
    let mut answers = future::try_join_all((0..6).map(racer)).await?;
    answers.sort();
    assert_eq!(answers, (1..=6).map(|version| (version, version == 1)).collect::<Vec<_>>());
    assert_eq!(item_ids(&store).await?.len(), 6);
    Ok(())
}

async fn a_write_that_waits_for_an_open_transaction_ends_in_busy(database: Database) -> Outcome {
    let (store, other) = (ready_with(&database, impatient).await?, ready_with(&database, impatient).await?);
    store.repo::<Item>().save(&item("a")).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().update(&"a".into(), ItemUpdate::new().rank(1)).await?;

    let blocked = [&store, &store, &store, &other]
        .map(async |store| store.repo::<Item>().save(&item("a")).await.unwrap_err());
    let errors = future::join_all(blocked).await;
    assert!(errors.iter().all(|error| error.kind() == ErrorKind::Busy && error.is_retryable()), "{errors:?}");
    assert_eq!(errors[0].to_string().contains("if this task holds that transaction"), !is_server(&database));
    assert_eq!(store.repo::<Item>().get(&"a".into()).await?, Some(item("a")));
    tx.commit().await?;
    assert_eq!(other.repo::<Item>().get(&"a".into()).await?.unwrap().rank, Some(1));
    Ok(())
}

async fn an_exhausted_pool_ends_in_busy(database: Database) -> Outcome {
    let store = ready_with(&database, |config| (config.max_connections = 1, impatient(config)).0).await?;
    let holder = store.begin().await?;
    assert_eq!(kind(store.begin().await), ErrorKind::Busy);
    holder.rollback().await?;
    Ok(store.begin().await?.commit().await?)
}

async fn transactions_read_what_is_committed(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let borrowed = Store::from_connection(&sea_orm::Database::connect(database.url()).await?).await?;
    for (n, store) in [&store, &borrowed].into_iter().enumerate() {
        let tx = store.begin().await?;
        assert_eq!(tx.repo::<Item>().get(&n.to_string()).await?, None);
        if database.backend() == Backend::Sqlite {
            // The transaction has had the write lock from its start, so nothing can commit meanwhile.
            assert_eq!(kind(ready_with(&database, impatient).await?.begin().await), ErrorKind::Busy);
        } else {
            store.repo::<Item>().save(&item(n)).await?;
            assert_eq!(tx.repo::<Item>().get(&n.to_string()).await?, Some(item(n)));
        }
        tx.commit().await?;
    }
    Ok(())
}

async fn seaorm_queries_run_inside_the_transaction(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let tx = store.begin().await?;
    let members = tx.repo::<Member>();
    members.repo::<Team>().save(&team(1, "red")).await?;
    members.save(&member(5, 1)).await?;
    let joined = || member::Entity::find().find_also_related(team::Entity);
    assert_eq!(joined().all(&members.connection()).await?, [(member(5, 1), Some(team(1, "red")))]);
    assert_eq!(joined().all(&store.connection()).await?, []);

    let too_big = sea_orm::Statement::from_sql_and_values(
        tx.connection().get_database_backend(),
        "SELECT 1",
        [u64::MAX.into()],
    );
    assert_eq!(kind(tx.connection().query_all_raw(too_big).await.map_err(Error::from)), ErrorKind::Invalid);
    let clash = execute(&members.connection(), "INSERT INTO teams VALUES (2, 'red')").await.unwrap_err();
    assert!(matches!(clash.sql_err(), Some(sea_orm::SqlErr::UniqueConstraintViolation(_))));
    assert_eq!(Error::from(clash).kind(), ErrorKind::Duplicate);
    Ok(())
}

async fn repositories_join_the_applications_transaction(database: Database) -> Outcome {
    let (store, theirs) = (ready(&database).await?, sea_orm::Database::connect(database.url()).await?);
    for commit in [false, true] {
        let transaction = theirs.begin().await?;
        execute(&transaction, "INSERT INTO teams VALUES (1, 'red')").await?;
        store
            .join(&transaction, |tx| async move {
                tx.repo::<Member>().save_many(&[member(1, 1), member(2, 1)]).await
            })
            .await?;
        let failed = store.join(&transaction, |tx| async move {
            tx.repo::<Item>().save_many(&[item("lost"), item("too")]).await?;
            tx.repo::<Member>().save(&member(3, 9)).await
        });
        assert_eq!(kind(failed.await), ErrorKind::ForeignKey);
        assert_eq!(column::<i32>(&transaction, "SELECT id FROM members ORDER BY id").await?, [1, 2]);
        if commit {
            transaction.commit().await?
        } else {
            transaction.rollback().await?
        }
        assert_eq!(
            store.repo::<Member>().list_items(Page::default()).await?.len(),
            if commit { 2 } else { 0 }
        );
    }
    assert!(item_ids(&store).await?.is_empty());
    Ok(())
}

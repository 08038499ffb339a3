//! Atomic sets that are made together: what they share, and that none is the worse for another.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use sixfold::Atomic;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Fault, Proxy};
use crate::sets::{adding, approving, event, rank};
use crate::support::*;

on_each_database!(
    a_refusal_or_a_failure_costs_other_sets_nothing,
    sets_on_the_same_rows_in_opposite_orders_all_succeed,
    sets_and_single_calls_on_one_key_keep_their_order,
    a_set_that_cannot_get_its_lock_is_busy,
    a_dropped_set_is_whole_and_lands_before_a_later_call,
);
on_each_server!(
    concurrent_sets_share_statements_on_a_hot_row,
    a_set_on_a_locked_row_delays_no_other,
    a_set_on_an_uncommitted_key_delays_no_other,
    a_set_behind_a_waiting_call_delays_no_other,
    a_set_in_flight_delays_none_on_other_tables,
    a_checked_row_cannot_change_before_the_commit,
    a_set_whose_commit_is_unanswered_is_not_repeated,
);

const BUDGET: &str = "budget";
const SETS: u128 = 40;

/// With a pending approval for each set, and the budget that they all spend.
async fn stocked(database: &Database, adjust: fn(&mut Config)) -> anyhow::Result<Store> {
    let store = ready_with(database, adjust).await?;
    store.repo().save_many(&(1..=SETS).map(pending).collect::<Vec<_>>()).await?;
    store.repo().save(&item(BUDGET)).await?;
    Ok(store)
}

/// It takes the budget first, and so must not keep it while it waits for the rest.
fn spending(store: &Store, n: u128) -> Atomic {
    approving(adding(store.atomic(), BUDGET, 1), n).append(&event(n as i64))
}

async fn spent(store: &Store) -> anyhow::Result<u128> {
    let events = store.repo::<Event>().count(&EventFilter::new().kind("decided")).await?;
    let approved = store.repo::<Approval>().count(&ApprovalFilter::new().status(Status::Approved)).await?;
    assert_eq!(
        [rank(store, BUDGET).await?.unwrap_or(0) as u64, approved],
        [events; 2],
        "a set was half made"
    );
    Ok(events.into())
}

async fn a_refusal_or_a_failure_costs_other_sets_nothing(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    store.repo().save(&team(100, "taken")).await?;
    store.repo().append(&Event { kind: "earlier".into(), ..event(7) }).await?;
    store.repo::<Approval>().delete(&pending(3).id).await?;
    let commit = |n: u128| {
        let name = if n == 20 { "taken".to_owned() } else { n.to_string() };
        spending(&store, n).create(&team(n as i32, &name)).commit()
    };
    for (n, answer) in (1..).zip(join_all((1..=SETS).map(commit)).await) {
        let expected = match n {
            3 => Ok(false),
            7 => Err((ErrorKind::Duplicate, Some(2))),
            20 => Err((ErrorKind::Duplicate, Some(3))),
            _ => Ok(true),
        };
        assert_eq!(answer.map_err(|error| (error.kind(), error.step())), expected, "set {n}");
    }
    assert_eq!(spent(&store).await?, SETS - 3);
    Ok(())
}

async fn sets_on_the_same_rows_in_opposite_orders_all_succeed(database: Database) -> Outcome {
    let unshared = |config: &mut Config| {
        patient(config);
        config.share = false;
    };
    let stores = [
        ready_with(&database, patient).await?,
        ready_with(&database, patient).await?,
        ready_with(&database, unshared).await?,
    ];
    let ids = ["a", "b", "c"];
    stores[0].repo().save_many(&ids.map(item)).await?;
    let caller = async |n: usize| {
        let (store, from, to) = (&stores[n % 3], ids[n / 3 % 3], ids[(n / 3 + 1 + n / 9) % 3]);
        for round in 0..10 {
            // Neither of these rows can be locked until one of the sets has made it.
            let new = [round, round + 100].map(|id| team(id + 1, &id.to_string()));
            let set = adding(adding(store.atomic(), from, -1), to, 2).save(&new[n % 2]).save(&new[1 - n % 2]);
            anyhow::ensure!(set.commit().await?);
        }
        Ok(())
    };
    try_join_all((0..18).map(caller)).await?;
    for id in ids {
        assert_eq!(rank(&stores[0], id).await?, Some(60));
    }
    Ok(())
}

async fn sets_and_single_calls_on_one_key_keep_their_order(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    let (items, id) = (store.repo::<Item>(), BUDGET.to_owned());
    items.save(&Item { rank: Some(0), ..item(BUDGET) }).await?;
    let write = |n: i64| {
        let in_turn = adding(store.atomic().check::<Item>(&id, &ItemFilter::new().rank(n)), BUDGET, 1);
        match n / 2 % 4 {
            0 => in_turn.commit().boxed(),
            1 => in_turn.append(&event(n)).commit().boxed(),
            2 => in_turn.save(&team(n as i32, &n.to_string())).commit().boxed(),
            _ => items
                .increment(&id, Item::RANK, 1)
                .map(move |item| Ok(item?.and_then(|it| it.rank) == Some(n + 1)))
                .boxed(),
        }
    };
    let answers = try_join_all((0..64).map(write).map(started).collect::<Vec<_>>()).await?;
    assert_eq!(answers, [true; 64]);
    Ok(())
}

async fn a_set_that_cannot_get_its_lock_is_busy(database: Database) -> Outcome {
    let store = stocked(&database, impatient).await?;
    let holder = store_at(database.url(), patient).await?.begin().await?;
    holder.repo().save(&pending(1)).await?;
    let error = within_limit("the set gives up", spending(&store, 1).commit()).await?.unwrap_err();
    assert_eq!((error.kind(), error.step()), (ErrorKind::Busy, is_server(&database).then_some(1)));
    holder.rollback().await?;
    assert!(spending(&store, 1).commit().await?);
    assert_eq!(spent(&store).await?, 1);
    Ok(())
}

async fn a_dropped_set_is_whole_and_lands_before_a_later_call(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    let mut landed = 0;
    for n in 1..=SETS {
        let commit = started(spending(&store, n).commit());
        // Each is dropped at a later point. The timer is too coarse for that.
        std::thread::sleep(Duration::from_micros(100 * n as u64));
        drop(commit);
        let approval = store.repo::<Approval>().get(&pending(n).id).await?;
        landed += u128::from(approval.is_some_and(|it| it.status == Status::Approved));
    }
    store.close().await?;
    assert_eq!(spent(&store_at(database.url(), patient).await?).await?, landed);
    Ok(())
}

async fn concurrent_sets_share_statements_on_a_hot_row(database: Database) -> Outcome {
    stocked(&database, patient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, |config| config.max_connections = 1).await?;
    assert!(spending(&store, 1).commit().await?);
    // They queue for the only connection.
    let holder = store.begin().await?;
    let commits = try_join_all((2..=SETS).map(|n| started(spending(&store, n).commit())));
    holder.rollback().await?;
    let before = proxy.requests();
    assert!(commits.await?.into_iter().all(|won| won));
    let requests = proxy.requests() - before;
    assert!(u128::from(requests) < SETS * 3 / 4, "{requests} requests, statements to prepare included");
    assert_eq!(spent(&store).await?, SETS);
    Ok(())
}

/// The first set must wait until `holder` ends. The others, which spend the same budget, must not.
async fn others_go_on(store: &Store, holder: Transaction) -> Outcome {
    let mut first = Box::pin(started(spending(store, 1).commit()));
    let together = try_join_all((2..SETS).map(|n| started(spending(store, n).commit())));
    assert!(within_limit("the other sets are made", together).await??.into_iter().all(|won| won));
    assert!(within_limit("a later set is made", spending(store, SETS).commit()).await??);
    let items = store.repo::<Item>();
    assert!(
        within_limit("a single call is made", items.update(&BUDGET.into(), ItemUpdate::new().note("x")))
            .await??
    );
    assert!(first.as_mut().now_or_never().is_none(), "the first set did not wait");
    holder.rollback().await?;
    assert!(within_limit("the first set is made", first).await??);
    assert_eq!(spent(store).await?, SETS);
    Ok(())
}

async fn holding_the_first_approval(database: &Database) -> anyhow::Result<Transaction> {
    let holder = store_at(database.url(), patient).await?.begin().await?;
    holder.repo::<Approval>().update(&pending(1).id, ApprovalUpdate::new().decided_by("holder")).await?;
    Ok(holder)
}

async fn a_set_on_a_locked_row_delays_no_other(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    others_go_on(&store, holding_the_first_approval(&database).await?).await
}

async fn a_set_on_an_uncommitted_key_delays_no_other(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    // InnoDB's gap locks do not reach across it.
    store.repo().append(&Event { kind: "fence".into(), ..event(-1) }).await?;
    let holder = store_at(database.url(), patient).await?.begin().await?;
    holder.repo().append(&event(1)).await?;
    others_go_on(&store, holder).await
}

async fn a_set_behind_a_waiting_call_delays_no_other(database: Database) -> Outcome {
    let store = stocked(&database, patient).await?;
    let holder = holding_the_first_approval(&database).await?;
    let (approvals, id) = (store.repo::<Approval>(), pending(1).id);
    let single = started(approvals.update(&id, ApprovalUpdate::new().decided_by("single")));
    others_go_on(&store, holder).await?;
    assert!(single.await?);
    Ok(())
}

async fn a_set_in_flight_delays_none_on_other_tables(database: Database) -> Outcome {
    stocked(&database, patient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, patient).await?;
    let mut delay = proxy.delay("held in the network");
    let slow = store.atomic().save(&team(1, "held in the network")).save(&member(1, 1));
    let slow = started(slow.commit());
    within_limit("the first set is sent", delay.caught()).await?;
    assert!(within_limit("the other set is made", spending(&store, 1).commit()).await??);
    delay.deliver().await;
    assert!(slow.await?);
    Ok(())
}

async fn a_checked_row_cannot_change_before_the_commit(database: Database) -> Outcome {
    let other = stocked(&database, impatient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, patient).await?;
    let mut delay = proxy.delay("held in the network");
    let set = store.atomic().check::<Item>(&BUDGET.into(), &ItemFilter::new().rank(is_null()));
    let commit = started(set.save(&team(1, "held in the network")).commit());
    within_limit("the set is about to write", delay.caught()).await?;
    assert_eq!(kind(other.repo::<Item>().increment(&BUDGET.into(), Item::RANK, 1).await), ErrorKind::Busy);
    delay.deliver().await;
    assert!(commit.await?);
    Ok(())
}

async fn a_set_whose_commit_is_unanswered_is_not_repeated(database: Database) -> Outcome {
    let direct = stocked(&database, patient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, patient).await?;
    let twice = || adding(adding(store.atomic(), BUDGET, 1), BUDGET, 1).commit();
    let audited = |n: u128| approving(store.atomic(), n).append(&event(n as i64)).commit();
    assert!(twice().await? && audited(1).await?);
    proxy.arm("decided", Fault::Cut);
    let answer = audited(2).await;
    assert!(
        answer.as_ref().map_or_else(|error| error.kind() == ErrorKind::OutcomeUnknown, |won| *won),
        "{answer:?}"
    );
    assert_eq!(direct.repo::<Event>().count(&EventFilter::new()).await?, 2);

    let mut made = 2;
    // Each of the set's requests in turn, until there is none left to lose.
    for spared in 0.. {
        proxy.arm_after(spared, Fault::Cut);
        let answer = twice().await;
        let rank = rank(&direct, BUDGET).await?.unwrap_or(0);
        match answer {
            Ok(_) => assert_eq!(rank, made + 2),
            Err(error) => assert!(
                error.kind() == ErrorKind::OutcomeUnknown && [made, made + 2].contains(&rank),
                "{error:?}"
            ),
        }
        made = rank;
        if proxy.is_armed() {
            break;
        }
    }
    Ok(())
}

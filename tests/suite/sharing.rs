//! Calls that share a statement are answered as if each had had its own.
//!
//! These tests poll their calls from one task, in order. The first then goes out alone, and the
//! rest are all in the queue before any is answered.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::FutureExt;
use futures_util::future::{FusedFuture, join, join_all, try_join, try_join_all};
use sixfold::prelude::*;
use sixfold_conformance::Database;
use tokio::sync::Barrier;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Counter, Fault, Proxy};
use crate::support::*;

on_each_database!(
    one_calls_failure_fails_no_other,
    calls_on_one_key_behave_as_in_some_order,
    a_batch_stores_what_its_last_write_to_a_key_left,
    a_read_sees_every_write_that_was_acknowledged,
    a_dropped_call_harms_no_other,
    more_calls_and_bytes_than_a_queue_holds_all_get_through,
    an_unreadable_row_fails_only_its_own_reader,
    batches_from_two_stores_do_not_deadlock,
    racing_bulk_saves_in_different_orders_do_not_deadlock,
    shared_transitions_each_get_their_own_answer,
    racing_bulk_saves_of_new_rows_both_succeed,
);
on_each_server!(
    the_proxy_counts_a_deadlock_that_no_caller_sees,
    concurrent_calls_share_round_trips_unless_switched_off,
    rows_with_generated_keys_share_statements,
    a_locked_row_delays_only_the_calls_on_it,
    a_lost_shared_commit_is_unknown_to_each_caller,
);
on_mysql!(bulk_saves_of_rows_that_appear_while_they_wait_do_not_deadlock);

fn kinds<T>(results: &[sixfold::Result<T>]) -> Vec<Option<ErrorKind>> {
    results.iter().map(|result| result.as_ref().err().map(sixfold::Error::kind)).collect()
}

async fn one_calls_failure_fails_no_other(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let (members, items) = (store.repo::<Member>(), store.repo::<Item>());
    store.repo::<Team>().save(&team(1, "red")).await?;
    members.save(&Member { email: Some("taken".into()), ..member(100, 1) }).await?;
    let mut batch: Vec<Member> = (1..=20).map(|id| member(id, 1)).collect();
    let mut expected = vec![None; 20];
    (batch[4].team_id, expected[4]) = (9, Some(ErrorKind::ForeignKey));
    (batch[9].email, expected[9]) = (Some("taken".into()), Some(ErrorKind::Duplicate));
    (batch[10].email, expected[10]) = (Some("\0".into()), Some(ErrorKind::Invalid));
    (batch[19].id, expected[19]) = (100, Some(ErrorKind::Duplicate));
    assert_eq!(kinds(&join_all(batch.iter().map(|member| members.create(member))).await), expected);
    assert_eq!(members.list_items(Page::default()).await?.len(), 17);

    items.save(&item(3)).await?;
    let batch: Vec<Item> = (0..6).map(item).collect();
    let created = join_all(batch.iter().map(|item| items.create(item))).await;
    assert_eq!(kinds(&created), [None, None, None, Some(ErrorKind::Duplicate), None, None]);
    Ok(())
}

async fn calls_on_one_key_behave_as_in_some_order(database: Database) -> Outcome {
    let items = ready(&database).await?.repo::<Item>();
    let (it, id) = (item("a"), "a".to_owned());
    let call = async |n: i32| match n % 2 {
        0 => items.create_if_absent(&it).await.map(i32::from),
        _ => items.delete(&id).await.map(|deleted| -i32::from(deleted)),
    };
    let balance: i32 = try_join_all((0..25).map(call)).await?.into_iter().sum();
    assert_eq!(balance, i32::from(items.get(&id).await?.is_some()));

    items.save(&it).await?;
    let counted = try_join_all((0..25).map(|_| items.increment(&id, Item::RANK, 1))).await?;
    let mut ranks: Vec<i64> = counted.into_iter().filter_map(|item| item?.rank).collect();
    ranks.sort_unstable();
    assert_eq!(ranks, (1..=25).collect::<Vec<_>>());
    Ok(())
}

async fn a_batch_stores_what_its_last_write_to_a_key_left(database: Database) -> Outcome {
    let (items, id) = (ready(&database).await?.repo::<Item>(), "a".to_owned());
    let call = async |n: i64| match n % 2 {
        0 => items.save(&Item { rank: Some(n * 10), ..item("a") }).await.map(Some),
        _ => items.increment(&id, Item::RANK, 1).await,
    };
    // The first call goes by itself, in no order with the rest, so it has a key of its own.
    let (first, batch) = join(items.save(&item("b")), try_join_all((0..5).map(call))).await;
    first?;
    let last = batch?.pop().flatten();
    assert_eq!(items.get(&id).await?, last);
    Ok(())
}

async fn a_read_sees_every_write_that_was_acknowledged(database: Database) -> Outcome {
    let (writer, reader) = (ready(&database).await?.repo::<Item>(), database.open().await?.repo::<Item>());
    let caller = async |n: usize| {
        for rank in 0..20 {
            // Each also keeps reads of its neighbour's key in flight, which a later read must not join.
            let (mine, neighbour) = (Item { rank: Some(rank), ..item(n) }, ((n + 1) % 16).to_string());
            join(writer.save(&mine), reader.get(&neighbour)).await.0?;
            assert_eq!(reader.get(&mine.id).await?, Some(mine));
        }
        Ok::<_, sixfold::Error>(())
    };
    try_join_all((0..16).map(caller)).await?;
    Ok(())
}

async fn a_dropped_call_harms_no_other(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let (items, batch): (_, Vec<Item>) = (store.repo::<Item>(), (10..40).map(item).collect());
    for reading in [false, true] {
        let call = async |item: &Item| {
            if reading { items.get(&item.id).await.map(drop) } else { items.save(item).await.map(drop) }
        };
        let mut calls: Vec<_> = batch.iter().map(|item| Box::pin(call(item).fuse())).collect();
        calls.iter_mut().filter_map(FutureExt::now_or_never).collect::<Result<(), _>>()?;
        // Among those dropped are the one that went alone and the one that started the queue.
        let kept =
            calls.into_iter().zip(1..).filter(|(call, n)| *n > 2 && n % 3 > 0 && !call.is_terminated());
        let calls: Vec<_> = kept.map(|(call, _)| call).collect();
        try_join_all(calls).await?;
    }
    let stored = item_ids(&store).await?;
    assert!((3..=30).filter(|n| n % 3 > 0).all(|n| stored.contains(&(n + 9).to_string())), "{stored:?}");
    Ok(())
}

async fn more_calls_and_bytes_than_a_queue_holds_all_get_through(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    let items = store.repo::<Item>();
    let large = (0..10).map(|n| Item { note: Some("x".repeat(7 << 20)), ..item(format!("large {n}")) });
    let tasks = large.chain((0..6000).map(item)).map(|item| {
        let items = items.clone();
        tokio::spawn(async move { items.save(&item).await.map(drop) })
    });
    try_join_all(tasks.collect::<Vec<_>>()).await?.into_iter().collect::<Result<(), _>>()?;
    assert_eq!(items.count(&ItemFilter::new()).await?, 6010);
    Ok(())
}

async fn an_unreadable_row_fails_only_its_own_reader(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let (approvals, batch) = (store.repo::<Approval>(), [1, 2, 3, 4].map(pending));
    approvals.save_many(&[1, 2, 4].map(pending)).await?;
    approvals.save(&Approval { project: "odd".into(), ..pending(3) }).await?;
    execute(&store.connection(), "UPDATE approvals SET status = 'unheard of' WHERE project = 'odd'").await?;
    let read = join_all(batch.iter().map(|approval| approvals.get(&approval.id))).await;
    assert_eq!(kinds(&read), [None, None, Some(ErrorKind::Schema), None]);
    assert_eq!(read[2].as_ref().unwrap_err().field(), Some("status"));
    Ok(())
}

/// Two stores, and on a server the count of their deadlocks, which they retry and so hide from callers.
async fn rivals(database: &Database) -> anyhow::Result<([Store; 2], Option<Counter>)> {
    let direct = ready_with(database, patient).await?;
    if !is_server(database) {
        return Ok(([direct, store_at(database.url(), patient).await?], None));
    }
    let proxy = Proxy::to(database.url()).await?;
    let stores = [through(&proxy, patient).await?, through(&proxy, patient).await?];
    Ok((stores, Some(proxy.count_deadlocks())))
}

/// MySQL itself can find one among the gap locks that its checks for duplicates take.
async fn assert_none(deadlocks: Option<Counter>, database: &Database) -> Outcome {
    if Product::of(database).await? != Product::MySql {
        assert_eq!(deadlocks.map_or(0, |deadlocks| deadlocks.get()), 0, "the server reported deadlocks");
    }
    Ok(())
}

async fn the_proxy_counts_a_deadlock_that_no_caller_sees(database: Database) -> Outcome {
    let (stores, deadlocks) = rivals(&database).await?;
    stores[0].repo::<Item>().save_many(&[item("a"), item("b")]).await?;
    let (runs, both_hold_one) = (&AtomicU32::new(0), &Barrier::new(2));
    let cross = |n: usize, first: &'static str, second: &'static str| {
        stores[n].transaction(move |tx| async move {
            tx.repo::<Item>().increment(&first.into(), Item::RANK, 1).await?;
            if runs.fetch_add(1, SeqCst) < 2 {
                both_hold_one.wait().await;
            }
            tx.repo::<Item>().increment(&second.into(), Item::RANK, 1).await
        })
    };
    try_join(cross(0, "a", "b"), cross(1, "b", "a")).await?;
    let reruns = runs.load(SeqCst) - 2;
    assert!(reruns > 0);
    assert_eq!(deadlocks.unwrap().get(), reruns);
    Ok(())
}

async fn batches_from_two_stores_do_not_deadlock(database: Database) -> Outcome {
    let (stores, deadlocks) = rivals(&database).await?;
    let caller = async |n: usize| {
        let (items, facts) = (stores[n % 2].repo::<Item>(), stores[n % 2].repo::<Fact>());
        for round in 0..8 {
            let id = if n.is_multiple_of(2) { n / 2 + round } else { 99 - n / 2 - round } % 12;
            items.save(&item(id)).await?;
            facts.append_op(Op::publish(fact(id))).await?;
        }
        Ok::<_, sixfold::Error>(())
    };
    try_join_all((0..24).map(caller)).await?;
    let facts = stores[0].repo::<Fact>();
    let logs =
        try_join_all((0..12).map(async |id| facts.get_operation_log(&id.to_string(), Page::default()).await))
            .await?;
    assert_eq!(logs.iter().map(|log| log.len()).sum::<usize>(), 24 * 8);
    assert_none(deadlocks, &database).await
}

async fn racing_bulk_saves_in_different_orders_do_not_deadlock(database: Database) -> Outcome {
    const ROWS: i32 = 16;
    let (stores, deadlocks) = rivals(&database).await?;
    stores[0].repo::<Team>().save(&team(1, "red")).await?;
    stores[0].repo::<Member>().save(&member(1, 1)).await?;
    for round in 1..=8 {
        let new = |id: i32| Member {
            email: (round > 4).then(|| format!("{}@example.com", 999 - id)),
            // Nobody, a stored row, itself, and a mixture.
            mentor_id: [None, Some(1), Some(id), (id % 2 == 0).then_some(id)][round as usize % 4],
            ..member(id, 1)
        };
        let save = async |racer: usize| {
            let mut batch: Vec<Member> = (round * ROWS..(round + 1) * ROWS).map(new).collect();
            batch.rotate_left(racer * 4);
            if racer % 2 == 1 {
                batch.reverse();
            }
            stores[racer % 2].repo::<Member>().save_many(&batch).await
        };
        try_join_all((0..4).map(save)).await?;
    }
    assert_eq!(stores[0].repo::<Member>().list_items(Page::first(999)).await?.len(), 1 + 8 * ROWS as usize);
    assert_none(deadlocks, &database).await
}

/// Only InnoDB makes a locking read wait for a row that is not yet committed.
async fn bulk_saves_of_rows_that_appear_while_they_wait_do_not_deadlock(database: Database) -> Outcome {
    let other = ready_with(&database, patient).await?;
    other.repo().save(&team(1, "red")).await?;
    let proxy = Proxy::to(database.url()).await?;
    let members = [through(&proxy, patient).await?, through(&proxy, patient).await?]
        .map(|store| store.repo::<Member>());
    let deadlocks = proxy.count_deadlocks();
    let sessions = process_list(&other).await?;
    let sql = format!(
        "SELECT 'yes' FROM {sessions} WHERE db = DATABASE() AND info LIKE 'SELECT `members`%FOR UPDATE'"
    );
    let until_waiting = async |count: usize| {
        until("it waits", async || Ok(column::<String>(&other.connection(), &sql).await?.len() == count))
            .await
    };
    let rows = [member(1, 1), Member { email: Some("only in the insert".into()), ..member(2, 1) }];

    // The first meets row 2 as it writes. It starts over, passes row 1 and waits for row 2.
    let mut insert = proxy.delay("only in the insert");
    let first = started(members[0].save_many(&rows));
    within_limit("it inserts", insert.caught()).await?;
    let holder = other.begin().await?;
    holder.repo().create(&member(2, 1)).await?;
    insert.deliver().await;
    until_waiting(1).await?;
    // The second waits for row 1, so that after the commit each has the row that the other needs.
    holder.repo().create(&member(1, 1)).await?;
    let second = started(members[1].save_many(&rows));
    until_waiting(2).await?;
    holder.commit().await?;

    try_join(first, second).await?;
    assert_eq!(members[0].list_items(Page::default()).await?.into_vec(), rows);
    assert_none(Some(deadlocks), &database).await
}

async fn shared_transitions_each_get_their_own_answer(database: Database) -> Outcome {
    let approvals = ready(&database).await?.repo::<Approval>();
    let decided = |n: u128| Approval {
        status: if n.is_multiple_of(2) { Status::Approved } else { Status::Rejected },
        decided_by: (!n.is_multiple_of(3)).then(|| n.to_string()),
        ..pending(n)
    };
    let decide = async |Approval { id, status, decided_by, .. }| {
        approvals
            .transition_if(&id, Status::Pending, status, ApprovalUpdate::new().decided_by(decided_by))
            .await
    };
    approvals.save_many(&(0..600).map(pending).collect::<Vec<_>>()).await?;
    assert_eq!(try_join_all((0..300).map(decided).map(decide)).await?, [true; 300]);
    // Now some are decided already, and some missing.
    let won = try_join_all((290..610).map(decided).map(decide)).await?;
    assert_eq!(won, (290..610).map(|n| (300..600).contains(&n)).collect::<Vec<_>>());
    assert_eq!(
        approvals.list_items(Page::first(999)).await?.into_vec(),
        (0..600).map(decided).collect::<Vec<_>>()
    );
    Ok(())
}

async fn racing_bulk_saves_of_new_rows_both_succeed(database: Database) -> Outcome {
    let stores = [ready_with(&database, patient).await?, ready_with(&database, patient).await?];
    let batch = |rank| (0..1500).map(|n| Item { rank: Some(rank), ..item(n) }).collect::<Vec<_>>();
    let save = async |n: usize| stores[n].repo::<Item>().save_many(&batch(n as i64)).await;
    try_join_all([0, 1].map(save)).await?;
    let counts = stores[0].repo::<Item>().count_by(&ItemFilter::new(), Item::RANK).await?;
    assert!(matches!(counts[..], [(_, 1500)]), "{counts:?}");
    Ok(())
}

/// Every call is made before any is awaited.
async fn at_once<T, F: Future<Output = sixfold::Result<T>>>(calls: impl Iterator<Item = F>) -> Outcome {
    try_join_all(calls.map(|call| started(tokio::task::unconstrained(call)))).await?;
    Ok(())
}

/// The fewest requests that 1,600 calls take, 400 at a time, on connections that are ready for them.
async fn requests_for_many_calls(proxy: &Proxy, share: bool) -> anyhow::Result<u32> {
    let store = through(proxy, |config| (config.share, config.max_connections) = (share, 2)).await?;
    let approvals = store.repo::<Approval>();
    let approve = |id| approvals.transition_if(id, Status::Pending, Status::Approved, ApprovalUpdate::new());
    let batch: Vec<Approval> = (0..400).map(pending).collect();
    let mut fewest = u32::MAX;
    // A batch may go on either connection, so it takes several rounds until both have prepared every statement.
    let warm_up = [&batch[..if share { 400 } else { 4 }]; 8];
    for calls in warm_up.into_iter().chain([&batch[..]]) {
        let before = proxy.requests();
        at_once(calls.iter().map(|approval| approvals.save(approval))).await?;
        at_once(calls.iter().map(|approval| approve(&approval.id))).await?;
        at_once(calls.iter().map(|approval| approvals.get(&approval.id))).await?;
        at_once(calls.iter().map(|approval| approvals.delete(&approval.id))).await?;
        if calls.len() == batch.len() {
            fewest = fewest.min(proxy.requests() - before);
        }
    }
    Ok(fewest)
}

async fn concurrent_calls_share_round_trips_unless_switched_off(database: Database) -> Outcome {
    ready(&database).await?;
    let proxy = Proxy::to(database.url()).await?;
    // On one thread, how the calls fall into batches does not depend on the machine's load.
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let shared = runtime.block_on(requests_for_many_calls(&proxy, true))?;
        let unshared = runtime.block_on(requests_for_many_calls(&proxy, false))?;
        assert!(shared <= 40, "{shared} requests for 1600 calls that share");
        assert!(unshared >= 1600, "{unshared} requests for 1600 calls that do not share");
        Ok(())
    };
    tokio::task::spawn_blocking(run).await?
}

async fn rows_with_generated_keys_share_statements(database: Database) -> Outcome {
    with_tasks(&database, patient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let tasks = Store::open(&proxy.url).await?.repo::<Task>();
    let batch: Vec<Task> = (0..600).map(|priority| Task { priority, ..task(0) }).collect();
    let before = proxy.requests();
    tasks.save_many(&batch).await?;
    let requests = proxy.requests() - before;
    assert!(requests < 100, "{requests} requests for 600 rows");

    // The feed has the keys that we took the rows to have.
    let changes = tasks.changes(Position::START, 1000).await?;
    let stored: Vec<Task> = tasks.list_items(Page::first(1000)).await?.into_iter().collect();
    assert_eq!(changes.into_iter().map(|change| change.value).collect::<Vec<_>>(), stored);
    assert!(stored.iter().map(|task| task.priority).eq(0..600));
    Ok(())
}

async fn a_locked_row_delays_only_the_calls_on_it(database: Database) -> Outcome {
    let (store, other) = (ready_with(&database, patient).await?, database.open().await?);
    let items = store.repo::<Item>();
    items.save_many(&["held", "a", "b", "c"].map(item)).await?;
    let tx = other.begin().await?;
    tx.repo::<Item>().update(&"held".into(), ItemUpdate::new().rank(100)).await?;
    tx.repo::<Item>().save(&item("uncommitted")).await?;

    // More wait than there are connections, and they come first.
    let (held, uncommitted) = ("held".to_owned(), Item { rank: Some(1), ..item("uncommitted") });
    let waiting =
        join(try_join_all((0..20).map(|_| items.increment(&held, Item::RANK, 1))), items.save(&uncommitted));
    let free = async {
        for _ in 0..3 {
            try_join_all(["a", "b", "new"].map(async |id| items.save(&item(id)).await)).await?;
            try_join_all(["c", "new"].map(async |id| items.delete(&id.into()).await)).await?;
        }
        assert_eq!(items.get(&held).await?, Some(item("held")));
        // The lock goes only now, so none of the above can have waited for it.
        tx.commit().await
    };
    let ((incremented, saved), freed) = join(waiting, free).await;
    freed.and(incremented).and(saved)?;
    assert_eq!(items.get(&held).await?.unwrap().rank, Some(120));
    assert_eq!(items.get(&uncommitted.id).await?, Some(uncommitted));
    Ok(())
}

async fn a_lost_shared_commit_is_unknown_to_each_caller(database: Database) -> Outcome {
    let direct = ready(&database).await?;
    let proxy = Proxy::to(database.url()).await?;
    let items = Store::open(&proxy.url).await?.repo::<Item>();
    let batch: Vec<Item> = (0..20).map(|n| item(format!("item {n}"))).collect();
    items.delete(&"reads the catalog".into()).await?;
    // Elsewhere, the statement that has the rows also commits them.
    let commit = if Product::of(&database).await? == Product::MySql { Proxy::COMMIT } else { "item 10" };
    proxy.arm(commit, Fault::Cut);
    let kinds = kinds(&join_all(batch.iter().map(|item| items.create(item))).await);
    assert!(kinds.contains(&Some(ErrorKind::OutcomeUnknown)), "{kinds:?}");
    assert!(kinds.iter().flatten().all(|kind| *kind == ErrorKind::OutcomeUnknown), "{kinds:?}");
    assert_eq!(item_ids(&direct).await?.len(), 20);
    Ok(())
}

//! Writes that a database may make in one statement, which commits before its rows are seen, keep every rule.

use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use sea_orm::TransactionTrait;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Fault, Proxy};
use crate::support::*;

on_each_database!(
    racers_in_two_stores_win_once_with_one_version_and_one_change,
    a_version_at_its_limit_fails_only_its_own_call,
    a_row_at_its_size_limit_fails_only_its_own_call,
    operations_in_one_batch_each_get_their_own_answer,
);
on_each_server!(
    a_locked_row_keeps_no_other_transition_waiting,
    deleting_most_rows_waits_for_none_of_the_others,
    an_operation_whose_answer_is_lost_is_made_at_most_once,
    a_locked_table_leaves_connections_for_other_tables,
);
on_postgres!(a_claim_leaves_the_rows_that_cannot_be_read, a_row_that_cannot_be_read_stays_out_of_the_feed);

entity!(parcel, "parcels", Parcel, [stateful, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub id: i64,
    #[repository(state, filter)]
    pub phase: Phase,
    pub tea: Tea,
    pub due: Option<DateTimeUtc>,
    pub price: Option<Decimal>,
    pub label: Option<Json>,
    pub weight: u8,
});
use parcel::{Parcel, ParcelFilter, ParcelUpdate};

async fn with_tickets(database: &Database, count: i64) -> sixfold::Result<Store> {
    let store = with_tables(database, &tables().with::<Ticket>(), patient).await?;
    store.repo().save_many(&(0..count).map(ticket).collect::<Vec<_>>()).await.map(|()| store)
}

async fn start(tickets: &Repo<Ticket>, id: i64, owner: &str) -> sixfold::Result<bool> {
    tickets.transition_if(&id, Phase::Queued, Phase::Running, TicketUpdate::new().owner(owner)).await
}

fn kinds<T>(results: Vec<sixfold::Result<T>>) -> Vec<Result<T, ErrorKind>> {
    results.into_iter().map(|result| result.map_err(|error| error.kind())).collect()
}

async fn racers_in_two_stores_win_once_with_one_version_and_one_change(database: Database) -> Outcome {
    const ROWS: usize = 60;
    let stores = [with_tickets(&database, ROWS as i64).await?, store_at(database.url(), patient).await?];
    let repos = stores.each_ref().map(Store::repo::<Ticket>);
    let before = *repos[0].feed_span().await?.end();
    let version = repos[0].get(&0).await?.unwrap().version;
    // Four racers for each row, two in each store.
    let race = async |n: usize| start(&repos[n % 2], (n / 4) as i64, &n.to_string()).await;
    let has_won = try_join_all((0..ROWS * 4).map(race)).await?;

    let winners = (0..ROWS * 4).filter(|&n| has_won[n]);
    let as_left_by = |n: usize| Ticket {
        phase: Phase::Running,
        owner: n.to_string(),
        version: version + 1,
        ..ticket((n / 4) as i64)
    };
    let stored = repos[0].list_items(Page::first(999)).await?.into_vec();
    assert_eq!(stored, winners.map(as_left_by).collect::<Vec<_>>());
    let mut changes = repos[0].changes(before, 999).await?;
    assert!(changes.iter().all(|change| change.transition() == Some((Phase::Queued, Phase::Running))));
    changes.sort_by_key(|change| change.value.id);
    assert_eq!(changes.into_iter().map(|change| change.value).collect::<Vec<_>>(), stored);
    Ok(())
}

async fn a_version_at_its_limit_fails_only_its_own_call(database: Database) -> Outcome {
    let store = with_tickets(&database, 8).await?;
    let tickets = store.repo::<Ticket>();
    execute(&store.connection(), "UPDATE tickets SET version = 32767 WHERE id IN (0, 4)").await?;
    let before = *tickets.feed_span().await?.end();
    let answers = kinds(join_all((0..9).map(|id| start(&tickets, id, "ann"))).await);
    let (won, full) = (Ok(true), Err(ErrorKind::Invalid));
    assert_eq!(answers, [full, won, won, won, full, won, won, won, Ok(false)]);
    assert_eq!(tickets.count(&TicketFilter::new().phase(Phase::Queued)).await?, 2);
    assert_eq!(tickets.changes(before, 99).await?.len(), 6);
    Ok(())
}

async fn a_row_at_its_size_limit_fails_only_its_own_call(database: Database) -> Outcome {
    let approvals = ready_with(&database, patient).await?.repo::<Approval>();
    let sized = |n, bytes| Approval { project: "x".repeat(bytes), ..pending(n) };
    let rows = [sized(0, 1), sized(1, 1), sized(2, (12 << 20) - 1000), sized(3, 3 << 20), sized(4, 1)];
    approvals.save_many(&rows).await?;
    let approve = async |row: &Approval| {
        let update = ApprovalUpdate::new().decided_by("y".repeat(2000));
        approvals.transition_if(&row.id, Status::Pending, Status::Approved, update).await
    };
    let answers = kinds(join_all(rows.iter().map(approve)).await);
    assert_eq!(answers, [Ok(true), Ok(true), Err(ErrorKind::Invalid), Ok(true), Ok(true)]);
    assert_eq!(approvals.count(&ApprovalFilter::new().status(Status::Pending)).await?, 1);
    Ok(())
}

async fn operations_in_one_batch_each_get_their_own_answer(database: Database) -> Outcome {
    let facts = ready(&database).await?.repo::<Fact>();
    try_join_all((0..8).map(|id| facts.append_op(Op::publish(fact(id))))).await?;
    let publish = |id| Op::publish(fact(id));
    let publications = [
        publish(0),
        publish(1).expecting(1),
        publish(2).expecting(2),
        publish(3).at(chrono::DateTime::UNIX_EPOCH),
        publish(8).expecting(0),
        publish(9).expecting(1),
    ];
    let conflict = Err(ErrorKind::Conflict);
    let answers = kinds(join_all(publications.map(|op| facts.append_op(op))).await);
    assert_eq!(answers, [Ok(2), Ok(2), conflict, conflict, Ok(1), conflict]);

    let retract = |id: i32| Op::<Fact>::retract(id.to_string(), "wrong");
    let retractions = [retract(4), retract(5).expecting(1), retract(6).expecting(2), retract(9), retract(0)];
    let answers = kinds(join_all(retractions.map(|op| facts.append_op(op))).await);
    assert_eq!(answers, [Ok(2), Ok(2), conflict, conflict, Ok(3)]);
    let left: Vec<String> =
        facts.query(&FactFilter::new(), Page::default()).await?.into_iter().map(|fact| fact.id).collect();
    assert_eq!(left, ["1", "2", "3", "6", "7", "8"]);
    Ok(())
}

async fn a_locked_row_keeps_no_other_transition_waiting(database: Database) -> Outcome {
    let store = with_tickets(&database, 30).await?;
    let (tickets, holder) = (store.repo::<Ticket>(), database.open().await?.begin().await?);
    assert!(start(&holder.repo(), 5, "holder").await?);
    holder.repo::<Ticket>().update(&15, TicketUpdate::new().owner("holder")).await?;

    let mut waiting = Vec::new();
    // The second lot goes out while a key is waiting.
    for first in [0, 10] {
        let mut calls: Vec<_> = (first..first + 10).map(|id| started(start(&tickets, id, "ann"))).collect();
        waiting.push(calls.remove(5));
        assert_eq!(within_limit("the free rows are written", try_join_all(calls)).await??, [true; 9]);
    }
    holder.commit().await?;
    assert_eq!(try_join_all(waiting).await?, [false, true]);
    Ok(())
}

async fn deleting_most_rows_waits_for_none_of_the_others(database: Database) -> Outcome {
    let rows: Vec<Approval> = (0..258).map(pending).collect();
    ready(&database).await?.repo::<Approval>().save_many(&rows).await?;
    let holder = database.open().await?.begin().await?;
    holder.repo::<Approval>().delete(&rows[100].id).await?;

    let proxy = Proxy::to(database.url()).await?;
    let approvals = through(&proxy, patient).await?.repo::<Approval>();
    let rollbacks = proxy.count_requests_with("ROLLBACK");
    let others = rows.iter().filter(|row| row.id != rows[100].id);
    let delete = |row: &Approval| {
        let (approvals, id) = (&approvals, row.id);
        started(tokio::task::unconstrained(async move { approvals.delete(&id).await }))
    };
    assert_eq!(try_join_all(others.map(delete)).await?, [true; 257]);
    assert_eq!(rollbacks.get(), 0, "a batch met a lock");
    Ok(holder.commit().await?)
}

async fn an_operation_whose_answer_is_lost_is_made_at_most_once(database: Database) -> Outcome {
    let direct = ready(&database).await?.repo::<Fact>();
    let proxy = Proxy::to(database.url()).await?;
    let facts = through(&proxy, patient).await?.repo::<Fact>();
    let operations =
        async |id: &str| direct.get_operation_log(&id.into(), Page::default()).await.map(|log| log.len());
    // Each of its requests is cut in turn, until one call gets through untouched.
    let mut unknown = 0;
    for spared in 0.. {
        let id = spared.to_string();
        facts.append_op(Op::publish(fact(&id))).await?;
        facts.append_op(Op::publish(fact(&id))).await?;
        proxy.arm_after(spared, Fault::Cut);
        match facts.append_op(Op::publish(fact(&id))).await {
            Ok(version) => assert_eq!(version, 3),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => unknown += 1,
            Err(error) => return Err(error.into()),
        }
        // The cut comes after the server's answer, so a commit has been made.
        assert_eq!(operations(&id).await?, 3);
        if proxy.is_armed() {
            break;
        }
    }
    assert!(unknown > 0);
    Ok(())
}

async fn a_locked_table_leaves_connections_for_other_tables(database: Database) -> Outcome {
    let store = with_tickets(&database, 40).await?;
    let (tickets, items) = (store.repo::<Ticket>(), store.repo::<Item>());
    tickets.get(&0).await?;
    let holder = sea_orm::Database::connect(database.url()).await?.begin().await?;
    let [lock, unlock] = pick(
        &database,
        [["", ""], ["LOCK TABLE tickets", "SELECT 1"], ["LOCK TABLES tickets WRITE", "UNLOCK TABLES"]],
    );
    execute(&holder, lock).await?;

    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    // One at a time, so that each could be a batch of its own.
    for id in 0..20 {
        let tickets = &tickets;
        reads.push(started(async move { tickets.get(&id).await }));
        writes.push(started(start(tickets, id, "ann")));
        within_limit("another table is written", items.save(&item(id))).await??;
        within_limit("another table is read", items.get(&id.to_string())).await??;
    }
    execute(&holder, unlock).await?;
    holder.commit().await?;
    assert!(try_join_all(reads).await?.iter().all(Option::is_some));
    assert_eq!(try_join_all(writes).await?, [true; 20]);
    Ok(())
}

/// What others could store in a parcel, and no parcel can hold.
const UNDECODABLE: [&str; 5] = [
    "due = 'infinity'",
    "due = '-infinity'",
    "price = 'NaN'",
    "label = '1e999'",
    "label = (repeat('[', 200) || repeat(']', 200))::json",
];

/// Parcel `n` has had the `n`th assignment, and the last two are sound.
async fn with_parcels(database: &Database, assignments: &[&str]) -> anyhow::Result<Repo<Parcel>> {
    let store = with_tables(database, &of::<Parcel>(), patient).await?;
    let parcel = |id| Parcel {
        id,
        phase: Phase::Queued,
        tea: Tea::Green,
        due: None,
        price: None,
        label: None,
        weight: 1,
    };
    store.repo().save_many(&(0..assignments.len() as i64 + 2).map(parcel).collect::<Vec<_>>()).await?;
    for (id, assignment) in assignments.iter().enumerate() {
        execute(&store.connection(), &format!("UPDATE parcels SET {assignment} WHERE id = {id}")).await?;
    }
    Ok(store.repo())
}

async fn a_claim_leaves_the_rows_that_cannot_be_read(database: Database) -> Outcome {
    let assignments = [&UNDECODABLE[..], &["tea = 'unheard of'", "weight = 256"]].concat();
    let parcels = with_parcels(&database, &assignments).await?;
    let claim = async |filter: &ParcelFilter| {
        let claimed = parcels.claim(filter, Phase::Queued, Phase::Running, ParcelUpdate::new(), 20).await;
        claimed.map(|claimed| claimed.iter().map(|parcel| parcel.id).collect::<Vec<_>>())
    };
    let count = assignments.len() as i64;
    for id in 0..count {
        assert!(claim(&ParcelFilter::new().id(id)).await?.is_empty(), "{}", assignments[id as usize]);
    }
    assert_eq!(claim(&ParcelFilter::new()).await?, [count, count + 1]);
    assert_eq!(parcels.count(&ParcelFilter::new().phase(Phase::Running)).await?, 2);
    Ok(())
}

async fn a_row_that_cannot_be_read_stays_out_of_the_feed(database: Database) -> Outcome {
    let parcels = with_parcels(&database, &UNDECODABLE).await?;
    let mut changes = parcels.follow(*parcels.feed_span().await?.end());
    let send =
        async |id| parcels.transition_if(&id, Phase::Queued, Phase::Running, ParcelUpdate::new()).await;
    let answers = kinds(join_all((0..7).map(send)).await);
    assert_eq!(answers, [&[Err(ErrorKind::Schema); 5][..], &[Ok(true); 2]].concat());
    for _ in 0..2 {
        assert!(within_limit("a change comes", changes.next()).await?.unwrap()?.value.id >= 5);
    }
    Ok(())
}

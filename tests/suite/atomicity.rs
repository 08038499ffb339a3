//! What was refused is not stored, what was acknowledged is, and every call ends.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use sea_orm::TransactionTrait;
use sea_orm::entity::prelude::*;
use sixfold::Error;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
use chore::{Chore, ChoreFilter, ChoreUpdate};
use node::Node;
use page::{Sheet, SheetFilter, SheetUpdate};

on_each_database!(
    modifications_of_one_key_in_one_transaction_all_count,
    a_transactions_operations_have_one_time,
    an_update_cannot_grow_a_row_past_the_limit,
    a_lease_does_not_outlive_a_row_that_a_cascade_deleted,
    a_row_that_is_its_own_parent_can_be_deleted,
    a_long_cascade_works_or_names_its_limit,
    a_claim_leaves_what_it_cannot_read,
    a_write_that_cannot_read_its_row_changes_nothing,
);
on_each_server!(
    a_batch_that_waits_has_one_time_limit,
    a_call_of_many_statements_has_one_deadline,
    new_rows_with_unique_fields_are_inserted_in_key_order,
    following_a_read_only_server_is_an_error,
);

entity!(page, "sheets", Sheet, [stateful, filtered_query], {
    #[sea_orm(primary_key)]
    #[repository(filter)]
    pub id: i32,
    #[repository(state)]
    pub phase: Phase,
    pub front: String,
    #[repository(update)]
    pub back: Option<String>,
});

entity!(chore, "chores", Chore, [stateful, filtered_query, leases], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[repository(state, filter)]
    pub phase: Phase,
    pub tea: Tea,
    pub team_id: i32,
    #[sea_orm(belongs_to, from = "team_id", to = "id", on_delete = "Cascade")]
    pub team: BelongsTo<crate::entities::team::Entity>,
});

entity!(node, "nodes", Node, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub owner_id: Option<i32>,
    pub peer_id: Option<i32>,
    #[sea_orm(self_ref, relation_enum = "Owner", from = "owner_id", to = "id", on_delete = "Cascade")]
    pub owner: BelongsTo<Option<Entity>>,
    #[sea_orm(self_ref, relation_enum = "Peer", from = "peer_id", to = "id")]
    pub peer: BelongsTo<Option<Entity>>,
});

async fn modifications_of_one_key_in_one_transaction_all_count(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let add_one = |stored: &mut Option<Item>| {
        *stored.get_or_insert_with(|| item("a")).rank.get_or_insert(0) += 1;
        Ok(())
    };
    for expected in [4, 8] {
        let tx = store.begin().await?;
        let (items, id) = (tx.repo::<Item>(), "a".to_owned());
        try_join_all((0..4).map(|_| items.modify(&id, add_one))).await?;
        tx.commit().await?;
        assert_eq!(store.repo::<Item>().get(&id).await?.unwrap().rank, Some(expected));
    }
    Ok(())
}

async fn a_transactions_operations_have_one_time(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let publish = |id: &str| Op::publish(Fact { id: id.into(), claim: "x".into(), weight: None });
    // A writer whose clock is ahead has dated one of the ids.
    store.repo::<Fact>().append_op(publish("c").at(chrono::Utc::now() + Duration::from_secs(20))).await?;
    for ids in [["a", "b"], ["a", "c"]] {
        let tx = store.begin().await?;
        for id in ids {
            tx.repo::<Fact>().append_op(publish(id)).await?;
        }
        tx.commit().await?;
        let mut times = Vec::new();
        for id in ids {
            let log = store.repo::<Fact>().get_operation_log(&id.into(), Page::default()).await?;
            times.push(log.last().unwrap().at);
        }
        assert_eq!(times[0], times[1], "{ids:?}");
    }
    Ok(())
}

async fn an_update_cannot_grow_a_row_past_the_limit(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    store.setup(&of::<Sheet>()).await?;
    let (sheets, large) = (store.repo::<Sheet>(), "x".repeat(9 << 20));
    let sheet = |id, front: &str| Sheet { id, phase: Phase::Queued, front: front.into(), back: None };
    sheets.save(&sheet(1, &large)).await?;
    let (grow, others) =
        (|| SheetUpdate::new().back(large.clone()), Vec::from_iter((2..30).map(|id| sheet(id, ""))));
    let (grown, saved) =
        tokio::join!(sheets.update(&1, grow()), try_join_all(others.iter().map(|it| sheets.save(it))));
    assert_eq!((kind(grown), saved?.len()), (ErrorKind::Invalid, others.len()));
    assert_eq!(kind(sheets.transition_if(&1, Phase::Queued, Phase::Done, grow()).await), ErrorKind::Invalid);
    assert_eq!(kind(sheets.update_where(&SheetFilter::new().id(le(2)), grow()).await), ErrorKind::Invalid);
    assert!(sheets.get_many(&[1, 2]).await? == [sheet(1, &large), sheet(2, "")]);
    assert!(sheets.update(&2, grow()).await?);
    Ok(())
}

async fn with_chores(database: &Database) -> anyhow::Result<(Store, Repo<Chore>)> {
    let store = ready(database).await?;
    store.setup(&of::<Chore>()).await?;
    store.repo::<Team>().save_many(&[team(1, "red"), team(2, "blue")]).await?;
    Ok((store.clone(), store.repo()))
}

fn chore(id: i32) -> Chore {
    Chore { id, phase: Phase::Queued, tea: Tea::Green, team_id: 1 }
}

async fn a_lease_does_not_outlive_a_row_that_a_cascade_deleted(database: Database) -> Outcome {
    let ((store, chores), minute) = (with_chores(&database).await?, Duration::from_mins(1));
    for way in 0..4 {
        store.repo::<Team>().save(&team(1, "red")).await?;
        chores.save(&chore(1)).await?;
        let all = ChoreFilter::new();
        let token =
            chores.claim_leased(&all, Phase::Queued, Phase::Running, ChoreUpdate::new(), 1, minute).await?[0]
                .token;
        store.repo::<Team>().delete(&1).await?;
        let again = Chore { phase: Phase::Running, team_id: 2, ..chore(1) };
        match way {
            0 => assert_eq!(chores.create(&again).await?, again),
            1 => assert_eq!(chores.save(&again).await?, again),
            2 => assert!(chores.create_if_absent(&again).await?),
            _ => chores.save_many(&[again]).await?,
        }
        assert_eq!(kind(chores.renew(&1, token, minute).await), ErrorKind::Conflict);
        let finish = chores.transition_leased(&1, token, Phase::Running, Phase::Done, ChoreUpdate::new());
        assert_eq!(kind(finish.await), ErrorKind::Conflict);
    }
    Ok(())
}

async fn a_row_that_is_its_own_parent_can_be_deleted(database: Database) -> Outcome {
    let store = database.open().await?;
    store.setup(&of::<Node>()).await?;
    let (nodes, node) = (store.repo::<Node>(), |id, peer| Node { id, owner_id: None, peer_id: Some(peer) });
    nodes.save_many(&[node(1, 1), node(2, 1)]).await?;
    assert_eq!(kind(nodes.delete(&1).await), ErrorKind::ForeignKey);
    assert_eq!(nodes.get(&1).await?, Some(node(1, 1)));
    assert!(nodes.delete(&2).await? && nodes.delete(&1).await?);
    Ok(())
}

async fn a_long_cascade_works_or_names_its_limit(database: Database) -> Outcome {
    let store = database.open().await?;
    store.setup(&of::<Node>()).await?;
    let nodes = store.repo::<Node>();
    let chain: Vec<_> =
        (1..=17).map(|id| Node { id, owner_id: (id > 1).then_some(id - 1), peer_id: None }).collect();
    nodes.save_many(&chain).await?;
    if database.backend() == Backend::MySql {
        assert_says(nodes.delete(&1).await, ErrorKind::ForeignKey, &["15"]);
        assert_eq!(*nodes.list_items(Page::default()).await?, chain);
    } else {
        assert!(nodes.delete(&1).await? && nodes.list_items(Page::default()).await?.is_empty());
    }
    Ok(())
}

/// Three chores, the first of which has a variant from a later release.
async fn with_an_unreadable_chore(database: &Database) -> anyhow::Result<(Store, Repo<Chore>)> {
    let (store, chores) = with_chores(database).await?;
    chores.save_many(&[1, 2, 3].map(chore)).await?;
    others_run(database, "UPDATE chores SET tea = 'white' WHERE id = 1").await?;
    Ok((store, chores))
}

async fn phases(store: &Store) -> anyhow::Result<Vec<i64>> {
    Ok(rows(store, "SELECT phase FROM chores ORDER BY id")
        .await?
        .iter()
        .filter_map(|row| row[0].as_int())
        .collect())
}

async fn a_claim_leaves_what_it_cannot_read(database: Database) -> Outcome {
    let (store, chores) = with_an_unreadable_chore(&database).await?;
    let log = traced(async {
        for (limit, expected) in [(1, vec![2]), (10, vec![3]), (10, vec![])] {
            let claimed = chores
                .claim(&ChoreFilter::new(), Phase::Queued, Phase::Running, ChoreUpdate::new(), limit)
                .await?;
            assert_eq!(Vec::from_iter(claimed.iter().map(|chore| chore.id)), expected);
        }
        Ok(())
    });
    assert!(log.await?.contains("a claim left rows that it cannot read"));
    assert_eq!(phases(&store).await?, [1, 0, 0]);
    Ok(())
}

async fn a_write_that_cannot_read_its_row_changes_nothing(database: Database) -> Outcome {
    let (store, chores) = with_an_unreadable_chore(&database).await?;
    let moves = [1, 2].map(|id| {
        let chores = chores.clone();
        async move { chores.transition(&id, Phase::Queued, Phase::Done, ChoreUpdate::new()).await }
    });
    let kinds: Vec<_> =
        join_all(moves).await.into_iter().map(|it| it.err().map(|error| error.kind())).collect();
    assert_eq!(kinds, [Some(ErrorKind::Schema), None]);
    let carry_on = |tx: Transaction| async move {
        let _ = tx.repo::<Chore>().transition(&1, Phase::Queued, Phase::Done, ChoreUpdate::new()).await;
        Ok::<_, Error>(())
    };
    let _ = store.transaction(carry_on).await;
    assert_eq!(phases(&store).await?, [1, 7, 1]);
    Ok(())
}

async fn a_batch_that_waits_has_one_time_limit(database: Database) -> Outcome {
    let store = ready_with(&database, impatient).await?;
    let theirs = sea_orm::Database::connect(database.url()).await?;
    let holder = theirs.begin().await?;
    execute(&holder, pick(&database, ["", "LOCK items IN SHARE MODE", "LOCK TABLES items READ"])).await?;
    let (items, batch) = (store.repo::<Item>(), Vec::from_iter((0..64).map(item)));
    // If each half of a batch waited again, they would need two minutes.
    let saves =
        tokio::time::timeout(Duration::from_secs(30), join_all(batch.iter().map(|it| items.save(it))))
            .await?;
    assert!(saves.into_iter().all(|save| kind(save) == ErrorKind::Busy));
    execute(&holder, pick(&database, ["", "SELECT 1", "UNLOCK TABLES"])).await?;
    holder.rollback().await?;
    assert!(item_ids(&store).await?.is_empty());
    Ok(())
}

async fn a_call_of_many_statements_has_one_deadline(database: Database) -> Outcome {
    let open = || {
        ready_with(&database, |config| {
            config.lock_timeout = Duration::from_secs(8);
            config.statement_timeout = Duration::from_secs(9);
            config.max_connections = 1;
        })
    };
    let stores = [open().await?, open().await?, open().await?, open().await?];
    // Each is large enough to need a statement of its own.
    let large = |id| Item { note: Some("x".repeat(2 << 20)), ..item(id) };
    let batches = ["a", "b", "c", "d"].map(|batch| [1, 2, 3].map(|n| large(format!("{batch}{n}"))));
    let items = stores[0].repo::<Item>();
    items.save_many(&Vec::from_iter(batches.iter().flatten().map(|it| item(&it.id)))).await?;

    let mut options = sea_orm::ConnectOptions::new(database.url());
    options.max_connections(3);
    let theirs = sea_orm::Database::connect(options).await?;
    let mut holders = Vec::new();
    for ids in [&["a1", "b1", "c1", "d1"][..], &["a2", "b2", "c2", "d2"], &["a3", "b3"]] {
        let holder = theirs.begin().await?;
        for id in ids {
            execute(&holder, &format!("SELECT 1 FROM items WHERE id = '{id}' FOR UPDATE")).await?;
        }
        holders.push(holder);
    }
    // No wait is as long as `lock_timeout`, and the third begins after the deadline.
    let release_in_turn = async {
        for holder in holders {
            tokio::time::sleep(Duration::from_secs(5)).await;
            holder.rollback().await?;
        }
        Ok::<_, DbErr>(())
    };
    let (tx, batch) = (stores[1].begin().await?, &batches[1]);
    let late_tx = stores[3].begin().await?;
    let (late_items, late_tx_items) = (stores[2].repo::<Item>(), late_tx.repo::<Item>());
    let (released, alone, in_savepoint, late, late_in_tx) = tokio::join!(
        release_in_turn,
        items.save_many(&batches[0]),
        tx.savepoint(|tx: Transaction| async move { tx.repo::<Item>().save_many(batch).await }),
        late_items.save_many(&batches[2]),
        late_tx_items.save_many(&batches[3]),
    );
    released?;
    // Their last rows are not locked.
    late.and(late_in_tx)?;
    assert_eq!([kind(alone), kind(in_savepoint)], [ErrorKind::Busy; 2]);

    let setting =
        pick(&database, ["", "SHOW lock_timeout", "SELECT CONCAT(@@innodb_lock_wait_timeout, 's')"]);
    for tx in [tx, late_tx] {
        assert_eq!(column::<String>(&tx.connection(), setting).await?, ["8s"]);
        tx.commit().await?;
    }
    for store in &stores {
        assert_eq!(column::<String>(&store.connection(), setting).await?, ["8s"]);
    }
    let saved = "SELECT COUNT(*) FROM items WHERE note IS NOT NULL";
    assert_eq!(column::<i64>(&stores[0].connection(), saved).await?, [6]);
    Ok(())
}

/// In the callers' own orders, racing batches would deadlock.
async fn new_rows_with_unique_fields_are_inserted_in_key_order(database: Database) -> Outcome {
    let (store, other) = (ready_with(&database, patient).await?, ready_with(&database, impatient).await?);
    store.repo::<Team>().save(&team(1, "red")).await?;
    let holder = other.begin().await?;
    holder.repo::<Member>().create(&member(1, 1)).await?;
    let pupil = Member { mentor_id: Some(2), ..member(-1, 1) };
    let (members, batch) = (store.repo::<Member>(), [member(2, 1), member(1, 1), pupil.clone()]);
    let take_the_later_key = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        other.repo::<Member>().create(&member(2, 1)).await?;
        holder.commit().await
    };
    tokio::try_join!(members.save_many(&batch), take_the_later_key)?;
    assert_eq!(members.get(&-1).await?, Some(pupil));

    // A row that refers to another keeps its place.
    members.save_many(&[member(9, 1), Member { mentor_id: Some(9), ..member(8, 1) }]).await?;
    let early = members.save_many(&[Member { mentor_id: Some(6), ..member(7, 1) }, member(6, 1)]).await;
    assert_eq!(kind(early), ErrorKind::ForeignKey);
    Ok(())
}

async fn following_a_read_only_server_is_an_error(database: Database) -> Outcome {
    with_tasks(&database, |_| {}).await?.repo::<Task>().save(&task(1)).await?;
    let mut options = sea_orm::ConnectOptions::new(database.url());
    #[cfg(feature = "postgres")]
    options.map_sqlx_postgres_opts(|it| it.options([("default_transaction_read_only", "on")]));
    #[cfg(feature = "mysql")]
    options.map_sqlx_mysql_pool_opts(|pool| {
        let read_only = "SET SESSION TRANSACTION READ ONLY";
        pool.after_connect(move |it, _| {
            Box::pin(async move { sqlx::raw_sql(read_only).execute(it).await.map(drop) })
        })
    });
    options.max_connections(1);
    let read_only = sea_orm::Database::connect(options).await?;
    let mut changes = Store::from_connection(&read_only).await?.repo::<Task>().follow(Position::START);
    let first =
        tokio::time::timeout(Duration::from_secs(30), futures_util::StreamExt::next(&mut changes)).await?;
    let error = first.unwrap().unwrap_err();
    assert!(error.to_string().contains("read-only"), "{error}");
    Ok(())
}

//! One atomic set at a time: its limits, its errors, and tables whose effects no plan can foresee.

use chrono::{TimeDelta, Utc};
use sea_orm::TransactionTrait;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::{Atomic, AtomicOutcome, limits};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
use stock::Stock;

on_each_database!(
    a_set_past_its_limits_is_invalid_and_one_at_them_is_made,
    an_error_names_its_step_entity_and_operation,
    stored_rows_have_their_generated_keys,
    a_set_in_a_transaction_goes_with_it,
    a_set_joins_the_applications_transaction,
    a_check_that_the_table_adds_fails_its_step,
    a_later_step_sees_what_a_trigger_did,
    a_later_step_sees_a_cascade_that_no_entity_declares,
    operations_have_one_time_even_behind_a_fast_clock,
);

entity!(stock, "stocks", Stock, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub units: Option<i64>,
});

pub fn event(id: i64) -> Event {
    Event { id, at: Utc::now(), kind: "decided".into(), amount: None }
}

pub fn approving(set: Atomic, n: u128) -> Atomic {
    set.transition_if::<Approval>(&pending(n).id, Status::Pending, Status::Approved, ApprovalUpdate::new())
}

pub async fn rank(store: &Store, id: &str) -> anyhow::Result<Option<i64>> {
    Ok(store.repo::<Item>().get(&id.to_owned()).await?.and_then(|item| item.rank))
}

pub fn adding(set: Atomic, id: &str, by: i64) -> Atomic {
    set.increment(&id.to_owned(), Item::RANK, by)
}

async fn a_set_past_its_limits_is_invalid_and_one_at_them_is_made(database: Database) -> Outcome {
    fn can_be_spawned<T: Send + 'static>(value: T) -> T {
        value
    }
    let store = ready(&database).await?;
    let saving = |count: usize, note: &str| {
        let noted = |n| Item { note: Some(note.to_owned()), ..item(n) };
        (0..count).fold(can_be_spawned(store.atomic()), |set, n| set.save(&noted(n)))
    };
    assert_says(saving(100_000, "").commit().await, ErrorKind::Invalid, &["1000 steps", "SET_STEPS"]);
    assert_says(saving(9, &"x".repeat(4 << 20)).commit().await, ErrorKind::Invalid, &["32 MiB", "SET_BYTES"]);
    assert!(item_ids(&store).await?.is_empty());

    assert!(can_be_spawned(saving(limits::SET_STEPS, "").commit()).await?);
    assert_eq!(item_ids(&store).await?.len(), limits::SET_STEPS);
    // Its stored rows are more than a batch may read.
    assert!(saving(3, &"x".repeat(3 << 20)).commit().await?);
    assert!((0..3).fold(store.atomic(), |set, n| adding(set, &n.to_string(), 5)).commit().await?);
    assert_eq!(rank(&store, "2").await?, Some(5));
    Ok(())
}

async fn an_error_names_its_step_entity_and_operation(database: Database) -> Outcome {
    for share in [true, false] {
        let store = ready_with(&database, |config| config.share = share).await?;
        let start = || store.atomic().save(&team(1, "red")).append(&event(1));
        let failures = [
            (start().save(&team(2, "red")), ErrorKind::Duplicate, "Team.save: step 2 of the set"),
            (start().create(&member(1, 9)).save(&item("a")), ErrorKind::ForeignKey, "Member.create: step 2"),
            // The database's refusal comes before ours.
            (approving(start().create(&member(1, 9)), 404), ErrorKind::ForeignKey, "Member.create: step 2"),
            (store.atomic().create(&member(1, 1)).save(&team(1, "red")), ErrorKind::ForeignKey, "step 0"),
            (start().save(&item("\0")), ErrorKind::Invalid, "Item.save: step 2 of the set: field `id`"),
            (store.atomic().create(&member(1, 9)), ErrorKind::ForeignKey, "Member.create: step 0"),
            (start().save(&ticket(1)), ErrorKind::Schema, "Ticket.save: step 2"),
        ];
        for (set, kind, words) in failures {
            assert_says(set.commit().await, kind, &[words]);
        }
        assert_eq!(store.repo::<Team>().get(&1).await?, None);
        assert_eq!(store.repo::<Event>().count(&EventFilter::new()).await?, 0);

        let late = start();
        store.close().await?;
        let error = late.commit().await.unwrap_err();
        assert_eq!((error.kind(), error.step()), (ErrorKind::Closed, None));
    }
    Ok(())
}

async fn stored_rows_have_their_generated_keys(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let set = store
        .atomic()
        .append(&event(0))
        .create(&team(0, "red"))
        .append(&event(0))
        .append_op(Op::publish(fact(1)));
    let AtomicOutcome::Applied(rows) = set.commit_returning().await? else { panic!("the set was refused") };
    let (first, second, red) = (rows.get::<Event>(0)?, rows.get::<Event>(2)?, rows.get::<Team>(1)?);
    assert!(0 < first.id && first.id < second.id);
    assert_eq!(store.repo::<Event>().all(&EventFilter::new()).await?, [second, first]);
    assert_eq!(store.repo::<Team>().get(&red.id).await?, Some(red));
    assert_eq!([rows.version(3), rows.version(0), rows.version(9)], [Some(1), None, None]);
    assert_says(rows.get::<Team>(0), ErrorKind::Invalid, &["step 0 is on `Event`"]);
    assert_says(rows.get::<Team>(4), ErrorKind::Invalid, &["no step 4"]);
    Ok(())
}

async fn a_set_in_a_transaction_goes_with_it(database: Database) -> Outcome {
    let store = ready(&database).await?;
    for commits in [false, true] {
        let transaction = store.begin().await?;
        transaction.repo().save(&item("a")).await?;
        assert!(adding(transaction.atomic(), "a", 1).save(&team(1, "red")).commit().await?);
        assert!(
            !approving(adding(transaction.atomic(), "a", 10).save(&team(2, "blue")), 404).commit().await?
        );
        let overflow = adding(transaction.repo::<Item>().atomic().save(&team(3, "green")), "a", i64::MAX);
        assert_eq!(kind(overflow.commit().await), ErrorKind::Invalid);
        if commits {
            transaction.commit().await?
        } else {
            transaction.rollback().await?
        }
        assert_eq!(rank(&store, "a").await?, commits.then_some(1));
        assert_eq!(store.repo::<Team>().list_items(Page::default()).await?.len(), usize::from(commits));
    }
    let transaction = store.begin().await?;
    let duplicate = adding(transaction.atomic(), "a", 1).save(&team(2, "red")).commit().await;
    assert_eq!(duplicate.map_err(|error| (error.kind(), error.step())), Err((ErrorKind::Duplicate, Some(1))));
    assert_eq!(kind(transaction.atomic().commit().await), ErrorKind::Aborted);
    Ok(())
}

async fn a_set_joins_the_applications_transaction(database: Database) -> Outcome {
    let (store, theirs) = (ready(&database).await?, sea_orm::Database::connect(database.url()).await?);
    store.repo().save(&pending(1)).await?;
    for commits in [false, true] {
        let transaction = theirs.begin().await?;
        for (id, wins) in [(1, true), (2, false)] {
            let won = store.join(&transaction, |tx| approving(tx.atomic(), 1).append(&event(id)).commit());
            assert_eq!(won.await?, wins);
        }
        if commits {
            transaction.commit().await?
        } else {
            transaction.rollback().await?
        }
        assert_eq!(store.repo::<Event>().count(&EventFilter::new()).await?, u64::from(commits));
    }
    Ok(())
}

/// The table of `Stock`, with more after its columns.
async fn stocks_made_by_others(database: &Database, more: &str) -> Outcome {
    others_run(database, &format!("CREATE TABLE stocks (id bigint NOT NULL PRIMARY KEY, units bigint{more})"))
        .await
}

async fn a_check_that_the_table_adds_fails_its_step(database: Database) -> Outcome {
    stocks_made_by_others(&database, ", CHECK (units >= 0)").await?;
    let store = with_tables(&database, &of::<Approval>(), patient).await?;
    store.repo().save(&Stock { id: 1, units: Some(1) }).await?;
    let adding = |by| store.atomic().increment(&1, Stock::UNITS, by);
    assert_says(adding(-2).increment(&1, Stock::UNITS, 2).commit().await, ErrorKind::Invalid, &["step 0"]);
    assert_says(approving(adding(-2), 404).commit().await, ErrorKind::Invalid, &["step 0"]);
    assert!(adding(2).increment(&1, Stock::UNITS, -3).commit().await?);
    assert_eq!(store.repo::<Stock>().get(&1).await?, Some(Stock { id: 1, units: Some(0) }));
    Ok(())
}

async fn a_later_step_sees_what_a_trigger_did(database: Database) -> Outcome {
    ready(&database).await?.repo().save(&Item { rank: Some(0), ..item("total") }).await?;
    let add = r#"UPDATE items SET "rank" = "rank" + NEW.amount"#;
    let trigger = "CREATE TRIGGER totals AFTER INSERT ON events FOR EACH ROW";
    let function = format!(
        "CREATE FUNCTION total() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN {add}; RETURN NULL; END$$"
    );
    let scripts = [
        format!("{trigger} BEGIN {add}; END"),
        format!("{function}; {trigger} EXECUTE FUNCTION total()"),
        format!("{trigger} {add}"),
    ];
    others_run(&database, &pick(&database, scripts)).await?;

    let store = store_at(database.url(), patient).await?;
    let spend = |id| {
        let set = store.atomic().append(&Event { amount: Some(10), ..event(id) });
        adding(set, "total", 1).check::<Item>(&"total".to_owned(), &ItemFilter::new().rank(le(55))).commit()
    };
    let answers = futures_util::future::try_join_all((1..=8).map(spend)).await?;
    assert_eq!(answers, [true, true, true, true, true, false, false, false]);
    assert_eq!(rank(&store, "total").await?, Some(55));
    Ok(())
}

async fn a_later_step_sees_a_cascade_that_no_entity_declares(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Team>(), patient).await?;
    let cascading =
        |column, parent| format!(", FOREIGN KEY ({column}) REFERENCES {parent} (id) ON DELETE CASCADE");
    let shelves =
        format!("CREATE TABLE shelves (id bigint PRIMARY KEY, team int{})", cascading("team", "teams"));
    others_run(&database, &shelves).await?;
    stocks_made_by_others(&database, &cascading("units", "shelves")).await?;
    store.repo().save(&team(1, "red")).await?;
    others_run(&database, "INSERT INTO shelves VALUES (7, 1)").await?;
    let (stocks, shelved, loose) =
        (store.repo::<Stock>(), Stock { id: 1, units: Some(7) }, Stock { id: 1, units: None });
    stocks.save(&shelved).await?;

    let disband = || store.atomic().delete::<Team>(&1);
    assert!(!disband().increment(&1, Stock::UNITS, 0).commit().await?);
    assert_eq!(stocks.get(&1).await?, Some(shelved));
    assert!(disband().create_if_absent(&loose).commit().await?);
    assert_eq!(stocks.get(&1).await?, Some(loose));
    Ok(())
}

async fn operations_have_one_time_even_behind_a_fast_clock(database: Database) -> Outcome {
    let store = ready(&database).await?;
    let facts = store.repo::<Fact>();
    facts.append_op(Op::publish(fact("b")).at(Utc::now() + TimeDelta::seconds(50))).await?;
    let ids = ["a", "b", "c"];
    assert!(ids.iter().fold(store.atomic(), |set, id| set.append_op(Op::publish(fact(id)))).commit().await?);
    let mut times = Vec::new();
    for id in ids {
        times.extend(
            facts.get_operation_log(&id.to_owned(), Page::default()).await?.iter().map(|entry| entry.at),
        );
    }
    assert_eq!(times, [times[0]; 4]);
    Ok(())
}

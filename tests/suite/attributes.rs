//! Initial states, counters, stamps, soft deletion and tenants, where a store does more than the conformance suite asks.

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::{Bundle, Repositories, Update};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::declare::entity;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(16))", rename_all = "snake_case")]
pub enum Step {
    #[state(initial, to(Packing, Done))]
    Placed,
    #[state(to(Done))]
    Packing,
    Done,
}

entity!(order, "orders", Order, [stateful, filtered_query, leases], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(tenant)]
    pub shop: i64,
    #[repository(state, filter)]
    pub step: Step,
    #[repository(counter, update, filter)]
    pub attempts: i32,
    #[repository(counter)]
    pub likes: i64,
    #[repository(created)]
    pub created_at: DateTimeUtc,
    #[repository(updated(except(likes)))]
    pub updated_at: DateTimeUtc,
    #[repository(deleted)]
    pub deleted_at: Option<DateTimeUtc>,
});

#[allow(dead_code)]
mod customer {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "customers")]
    #[repository(name = Customer, id_keyed, filtered_query, feed, unique(shop, email))]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub id: i64,
        #[repository(tenant)]
        pub shop: i64,
        pub email: String,
        #[repository(deleted)]
        pub deleted_at: Option<DateTimeUtc>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

entity!(note, "notes", Note, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(tenant)]
    pub team: String,
    #[repository(update, filter)]
    pub stars: i64,
    #[repository(created)]
    pub created_at: Option<DateTime>,
    #[repository(updated)]
    pub updated_at: Option<DateTime>,
});

use customer::{Customer, CustomerFilter};
use note::{Note, NoteFilter, NoteUpdate};
use order::{Order, OrderFilter, OrderUpdate};

#[derive(Repositories)]
struct Shop {
    orders: Repo<Order>,
    customers: Repo<Customer>,
    notes: Repo<Note>,
}

fn order(id: i64, shop: i64) -> Order {
    let long_ago = DateTimeUtc::UNIX_EPOCH;
    let (created_at, updated_at) = (long_ago, long_ago);
    Order { id, shop, step: Step::Placed, attempts: 0, likes: 0, created_at, updated_at, deleted_at: None }
}

fn customer(id: i64, shop: i64, email: &str) -> Customer {
    Customer { id, shop, email: email.into(), deleted_at: None }
}

fn note(id: i64, team: &str) -> Note {
    Note { id, team: team.into(), stars: 0, created_at: None, updated_at: None }
}

async fn open(database: &Database) -> sixfold::Result<Store> {
    with_tables(database, &Shop::tables(), patient).await
}

async fn stored(orders: &Repo<Order>, id: i64) -> anyhow::Result<Order> {
    orders.with_deleted().get(&id).await?.ok_or_else(|| anyhow::anyhow!("order {id} is missing"))
}

on_each_database!(
    only_an_import_begins_in_a_later_state_and_keeps_its_stamps,
    racing_additions_all_count,
    an_overflow_in_one_match_changes_none,
    every_way_of_updating_moves_the_stamp,
    a_stamp_from_a_clock_that_is_ahead_stays,
    shared_saves_return_the_stamps_that_were_stored,
    a_call_needs_a_tenant_that_fits,
    a_bundle_keeps_its_tenant_in_any_transaction,
    a_value_that_is_unique_in_a_tenant_finds_its_row,
    a_deleted_key_is_a_duplicate_to_every_way_of_creating,
    a_tenant_reads_its_changes_behind_any_number_of_others,
    a_column_that_ignores_case_cannot_hold_tenants,
);
on_sqlite!(an_entity_without_soft_deletion_keeps_its_own_restore);

async fn only_an_import_begins_in_a_later_state_and_keeps_its_stamps(database: Database) -> Outcome {
    let store = open(&database).await?.for_tenant(1);
    let (orders, done) = (store.repo::<Order>(), Order { step: Step::Done, ..order(1, 1) });
    assert_says(orders.save(&done).await, ErrorKind::IllegalTransition, &["step", "placed", "for_import"]);
    assert_eq!(kind(orders.save_many(&[order(2, 1), done.clone()]).await), ErrorKind::IllegalTransition);
    assert_eq!(
        kind(store.atomic().create(&order(2, 1)).create(&done).commit().await),
        ErrorKind::IllegalTransition
    );
    assert_eq!(orders.count(&OrderFilter::new()).await?, 0);

    let imports = store.for_import().repo::<Order>();
    assert_eq!(imports.create(&done).await?, done);
    assert_eq!(orders.get(&1).await?.as_ref(), Some(&done));
    assert_eq!(orders.save(&done).await?.created_at, done.created_at);
    assert_eq!(kind(imports.create(&order(3, 2)).await), ErrorKind::Invalid);
    let undated = Order { created_at: DateTimeUtc::MIN_UTC, ..order(4, 1) };
    assert_says(imports.create(&undated).await, ErrorKind::Invalid, &["created_at"]);
    assert!(orders.create(&undated).await?.created_at > done.created_at);
    let deleted = Order { deleted_at: Some(Utc::now()), ..order(3, 1) };
    assert_says(imports.create(&deleted).await, ErrorKind::Invalid, &["deleted_at"]);
    Ok(())
}

async fn racing_additions_all_count(database: Database) -> Outcome {
    let stores = [open(&database).await?.for_tenant(1), open(&database).await?.for_tenant(1)];
    let orders = stores[0].repo::<Order>();
    orders.create(&order(1, 1)).await?;
    let repos = stores.each_ref().map(Store::repo::<Order>);
    try_join_all((0..40).map(|n| repos[n % 2].update(&1, OrderUpdate::new().add_likes(3).add_likes(-1))))
        .await?;
    assert_eq!(stored(&orders, 1).await?.likes, 80);

    let after = async |update| orders.update_returning(&1, update).await.map(|row| row.map(|it| it.attempts));
    assert_eq!(after(OrderUpdate::new().attempts(5).add_attempts(1)).await?, Some(6));
    assert_eq!(after(OrderUpdate::new().add_attempts(1).attempts(5)).await?, Some(5));
    Ok(())
}

async fn an_overflow_in_one_match_changes_none(database: Database) -> Outcome {
    let orders = open(&database).await?.for_tenant(1).repo::<Order>();
    orders.save_many(&[order(1, 1), Order { attempts: i32::MAX, ..order(2, 1) }]).await?;
    let (all, again) = (OrderFilter::new(), || OrderUpdate::new().add_attempts(1));
    let before = orders.all(&all).await?;
    assert_says(orders.update_where(&all, again()).await, ErrorKind::Invalid, &["attempts"]);
    assert_eq!(kind(orders.claim(&all, Step::Placed, Step::Packing, again(), 2).await), ErrorKind::Invalid);
    assert_eq!(orders.all(&all).await?, before);
    assert_eq!(orders.claim(&all, Step::Placed, Step::Packing, again(), 1).await?[0].attempts, 1);
    Ok(())
}

async fn every_way_of_updating_moves_the_stamp(database: Database) -> Outcome {
    let store = open(&database).await?.for_tenant(1);
    let orders = store.repo::<Order>();
    let numbered = |id: i64| Order { attempts: id as i32, ..order(id, 1) };
    store.for_import().repo().save_many(&(1..=14).map(numbered).collect::<Vec<_>>()).await?;
    let (only, none) = (|id: i32| OrderFilter::new().attempts(id), OrderUpdate::new);
    let began = Utc::now() - TimeDelta::microseconds(1);

    orders.save(&numbered(1)).await?;
    orders.update(&2, none().attempts(0)).await?;
    orders.increment(&3, Order::ATTEMPTS, 100).await?;
    orders.transition_if(&4, Step::Placed, Step::Done, none()).await?;
    orders.update_where(&only(5), none().attempts(0)).await?;
    orders.transition_where(&only(6), Step::Placed, Step::Done, none()).await?;
    orders.claim(&only(7), Step::Placed, Step::Packing, none(), 1).await?;
    orders.claim_leased(&only(8), Step::Placed, Step::Packing, none(), 1, Duration::from_secs(60)).await?;
    orders.delete(&9).await?;
    orders.replace_where(&only(10), &[Order { likes: 1, ..numbered(10) }]).await?;
    let set = store.atomic().transition_if::<Order>(&11, Step::Placed, Step::Done, none());
    set.create(&customer(1, 1, "ada")).commit().await?;
    for id in 1..=11 {
        let order = stored(&orders, id).await?;
        assert!((began..=Utc::now()).contains(&order.updated_at), "{order:?}");
        assert_eq!(order.created_at, DateTimeUtc::UNIX_EPOCH, "{order:?}");
    }

    orders.increment(&12, Order::LIKES, 1).await?;
    orders.transition_if(&13, Step::Placed, Step::Placed, none().add_likes(1)).await?;
    orders.replace_where(&only(14), &[numbered(14)]).await?;
    for id in 12..=14 {
        assert_eq!(stored(&orders, id).await?.updated_at, DateTimeUtc::UNIX_EPOCH, "order {id}");
    }
    Ok(())
}

async fn a_stamp_from_a_clock_that_is_ahead_stays(database: Database) -> Outcome {
    let store = open(&database).await?.for_tenant("red");
    let notes = store.repo::<Note>();
    let ahead = Note { updated_at: Some(Utc::now().naive_utc() + TimeDelta::hours(1)), ..note(1, "red") }
        .as_stored()?;
    store.for_import().repo().save_many(&[ahead.clone(), note(2, "red"), note(3, "red")]).await?;
    let began = Some(Utc::now().naive_utc() - TimeDelta::microseconds(1));

    assert_eq!(notes.save(&note(1, "red")).await?, ahead);
    try_join_all([1, 2].iter().map(|id| notes.update(id, NoteUpdate::new().stars(1)))).await?;
    let moved = notes.get(&2).await?.and_then(|note| note.updated_at);
    notes.update_where(&NoteFilter::new(), NoteUpdate::new().stars(0)).await?;
    let all = notes.all(&NoteFilter::new()).await?;
    assert_eq!(all[0], ahead);
    for stamp in [moved, all[2].updated_at] {
        assert!((began..=Some(Utc::now().naive_utc())).contains(&stamp), "{stamp:?}");
    }
    Ok(())
}

async fn shared_saves_return_the_stamps_that_were_stored(database: Database) -> Outcome {
    let store = open(&database).await?;
    let save = async |id: i64| store.for_tenant(id % 8).repo().save(&order(id, id % 8)).await;
    let first = try_join_all((0..32).map(save)).await?;
    let second = try_join_all((0..64).map(save)).await?;
    assert_eq!(store.for_all_tenants().repo::<Order>().all(&OrderFilter::new()).await?, second);
    for (first, second) in first.iter().zip(&second) {
        assert_eq!((first.updated_at, second.created_at), (first.created_at, first.created_at));
        assert!(second.updated_at > first.updated_at);
    }
    Ok(())
}

async fn a_call_needs_a_tenant_that_fits(database: Database) -> Outcome {
    let store = open(&database).await?;
    store.for_tenant(1).repo().create(&order(1, 1)).await?;
    assert_says(store.repo::<Order>().get(&1).await, ErrorKind::Invalid, &["shop", "for_tenant"]);
    for unfit in
        [store.for_tenant("1"), store.for_tenant(None::<i64>), store.for_tenant(u64::MAX), store.clone()]
    {
        assert_eq!(kind(unfit.repo::<Order>().count(&OrderFilter::new()).await), ErrorKind::Invalid);
        assert_eq!(kind(unfit.atomic().delete::<Order>(&1).commit().await), ErrorKind::Invalid);
    }
    let across = NoteFilter::new().stars(among(Order::ID, OrderFilter::new()));
    assert_eq!(kind(store.for_tenant("red").repo::<Note>().count(&across).await), ErrorKind::Invalid);

    let everyone = store.for_all_tenants().repo::<Order>();
    assert_eq!(kind(everyone.save(&order(1, 2)).await), ErrorKind::Duplicate);
    assert_eq!(kind(everyone.increment(&1, Order::SHOP, 1).await), ErrorKind::Invalid);
    assert_eq!(stored(&everyone, 1).await?.shop, 1);
    Ok(())
}

async fn a_bundle_keeps_its_tenant_in_any_transaction(database: Database) -> Outcome {
    let store = open(&database).await?;
    let shop: Bundle<Shop> = store.bundle();
    shop.for_all_tenants().orders.save_many(&[order(1, 1), order(2, 2)]).await?;
    let seen = async |bundle: &Bundle<Shop>, store: &Store| {
        let transaction = store.begin().await?;
        let orders = bundle.within(&transaction).orders.all(&OrderFilter::new()).await?;
        transaction.rollback().await.map(|()| orders.iter().map(|order| order.id).collect::<Vec<_>>())
    };
    for other in [&store, &store.for_all_tenants(), &store.for_tenant(2)] {
        assert_eq!(seen(&shop.for_tenant(1), other).await?, [1]);
    }
    assert_eq!(seen(&shop, &store.for_tenant(2)).await?, [2]);
    assert_eq!(seen(&shop.for_all_tenants(), &store.for_tenant(2)).await?, [2]);
    assert_eq!(seen(&shop.for_all_tenants(), &store).await?, [1, 2]);
    assert_eq!(kind(seen(&shop, &store).await), ErrorKind::Invalid);
    assert_eq!(shop.for_tenant("red").notes.get(&1).await?, None);
    Ok(())
}

async fn a_value_that_is_unique_in_a_tenant_finds_its_row(database: Database) -> Outcome {
    let shop: Bundle<Shop> = open(&database).await?.bundle();
    let [ours, theirs] = [1, 2].map(|id| shop.for_tenant(id).customers.clone());
    theirs.create(&customer(1, 2, "ada")).await?;
    let made =
        ours.get_or_create_by(Customer::EMAIL, &[customer(2, 1, "ada"), customer(3, 1, "ada")]).await?;
    assert_eq!(made, [customer(2, 1, "ada"), customer(2, 1, "ada")]);
    let everyone = shop.for_all_tenants().customers.clone();
    assert_says(everyone.get_by(Customer::EMAIL, "ada").await, ErrorKind::Invalid, &["for_tenant"]);

    let found =
        async |repo: &Repo<Customer>| repo.get_by(Customer::EMAIL, "ada").await.map(|it| it.map(|it| it.id));
    ours.delete(&2).await?;
    assert_eq!([found(&ours).await?, found(&ours.with_deleted()).await?], [None, Some(2)]);
    ours.create(&customer(0, 1, "ada")).await?;
    assert_eq!(found(&ours.with_deleted()).await?, Some(0));
    let taken = ours.restore(&2).await.unwrap_err();
    assert_eq!(
        (taken.kind(), taken.fields().collect::<Vec<_>>()),
        (ErrorKind::Duplicate, vec!["shop", "email"])
    );
    Ok(())
}

async fn a_deleted_key_is_a_duplicate_to_every_way_of_creating(database: Database) -> Outcome {
    let customers = open(&database).await?.for_tenant(1).repo::<Customer>();
    let (ada, all) = (customer(1, 1, "ada"), CustomerFilter::new());
    customers.create(&ada).await?;
    customers.delete(&1).await?;
    let rows = std::slice::from_ref(&ada);
    for repo in [&customers, &customers.with_deleted()] {
        assert_eq!(kind(repo.modify(&1, |row| Ok(row.replace(ada.clone()))).await), ErrorKind::Duplicate);
        assert_eq!(kind(repo.get_or_create_by(Customer::ID, rows).await), ErrorKind::Duplicate);
        assert_eq!(kind(repo.replace_where(&all, rows).await), ErrorKind::Duplicate);
        assert_eq!(repo.delete_where(&all).await?, 0);
    }
    let deleted_at = customers.with_deleted().get(&1).await?.and_then(|it| it.deleted_at).unwrap();
    assert_eq!(customers.purge_deleted(deleted_at).await?, 0);
    assert_eq!(customers.purge_deleted(deleted_at + TimeDelta::microseconds(1)).await?, 1);
    assert_eq!(customers.create(&ada).await?, ada);
    let kinds: Vec<_> = customers.changes(Position::START, 10).await?.iter().map(|it| it.kind).collect();
    assert_eq!(kinds, [ChangeKind::Created, ChangeKind::Deleted, ChangeKind::Created]);
    Ok(())
}

async fn a_tenant_reads_its_changes_behind_any_number_of_others(database: Database) -> Outcome {
    let store = open(&database).await?;
    let [ours, theirs] = [1, 2].map(|id| store.for_tenant(id).repo::<Customer>());
    theirs.save_many(&(1..=2_500).map(|id| customer(id, 2, &id.to_string())).collect::<Vec<_>>()).await?;
    ours.create(&customer(0, 1, "ada")).await?;
    let changes = ours.changes(Position::START, 1).await?;
    assert_eq!(changes.iter().map(|change| change.value.id).collect::<Vec<_>>(), [0]);
    assert_says(ours.trim_feed(changes[0].position).await, ErrorKind::Invalid, &["for_all_tenants"]);
    assert_eq!(store.for_all_tenants().repo::<Customer>().trim_feed(changes[0].position).await?, 2_501);
    Ok(())
}

async fn a_column_that_ignores_case_cannot_hold_tenants(database: Database) -> Outcome {
    let (team, time) = pick(
        &database,
        [
            ("text COLLATE NOCASE", "text"),
            ("char(8)", "timestamp"),
            ("varchar(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci", "datetime(6)"),
        ],
    );
    let store = database.open().await?;
    let columns =
        format!("team {team} NOT NULL, stars bigint NOT NULL, created_at {time}, updated_at {time}");
    execute(&store.connection(), &format!("CREATE TABLE notes (id bigint PRIMARY KEY, {columns})")).await?;
    execute(&store.connection(), "INSERT INTO notes (id, team, stars) VALUES (1, 'red', 0)").await?;
    for alike in ["RED", "red "] {
        let notes = store.for_tenant(alike).repo::<Note>();
        assert_says(notes.get(&1).await, ErrorKind::Schema, &["team", "tenants apart"]);
        assert_eq!(kind(notes.all(&NoteFilter::new()).await), ErrorKind::Schema);
        assert_eq!(kind(notes.update(&1, NoteUpdate::new().stars(1)).await), ErrorKind::Schema);
        assert_eq!(kind(notes.delete_where(&NoteFilter::new()).await), ErrorKind::Schema);
    }
    assert_eq!(store.for_all_tenants().repo::<Note>().count(&NoteFilter::new().stars(0)).await?, 1);
    Ok(())
}

async fn an_entity_without_soft_deletion_keeps_its_own_restore(database: Database) -> Outcome {
    trait Archive {
        fn restore(&self) -> &'static str;
    }
    impl Archive for Repo<Note> {
        fn restore(&self) -> &'static str {
            "the program's own"
        }
    }
    assert_eq!(database.open().await?.repo::<Note>().restore(), "the program's own");
    Ok(())
}

tests!(code_that_does_not_know_additions_cannot_take_one_for_a_value);

async fn code_that_does_not_know_additions_cannot_take_one_for_a_value() -> Outcome {
    let changes = OrderUpdate::new().add_attempts(1).into_changes();
    assert_says(Order::table().check_changes(changes.clone()), ErrorKind::Invalid, &["attempts", "counter"]);
    let fields: Vec<_> = changes.into_iter().map(|(name, _)| Order::table().position(name)).collect();
    assert_eq!(fields, [None]);
    Ok(())
}

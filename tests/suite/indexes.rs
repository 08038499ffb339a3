//! Declared indexes, and unique keys that hold only among some rows.

use futures_util::future::join_all;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::{DifferenceKind, Value};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::{Phase, entity};
use crate::shell::Way;
use crate::support::*;

tests!(
    a_declared_index_stands_in_for_those_that_it_makes_needless,
    a_frozen_file_states_the_format_that_it_needs
);
on_each_database!(
    a_key_holds_only_in_its_states,
    a_key_in_one_state_leaves_filters_with_or_working,
    the_script_for_an_empty_database_has_the_keys,
    deleted_rows_free_their_values_once_the_earlier_key_is_repaired,
    someone_elses_keys_are_narrowed_to_live_rows,
    someone_elses_equivalent_key_is_accepted,
    a_changed_list_of_states_replaces_the_key,
    stored_duplicates_stop_a_key_and_lose_nothing,
    a_migration_replaces_keys_and_its_undo_restores_them,
    a_foreign_key_needs_a_key_of_all_rows,
    a_key_may_be_on_the_columns_of_a_foreign_key,
    a_renamed_state_keeps_its_key,
    stamps_counters_and_a_tenant_are_added_to_stored_rows,
    a_tenant_is_put_on_a_column_that_exists,
    a_tenant_with_no_default_waits_for_a_repair,
    one_of_many_racing_writers_gets_a_value,
);
on_postgres!(a_key_outlasts_the_repair_of_a_native_enum);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "step")]
pub enum Step {
    #[sea_orm(string_value = "placed")]
    Placed,
    #[sea_orm(string_value = "packer's café")]
    Packing,
    #[sea_orm(string_value = "done")]
    Done,
}

/// A release of one entity, with these attributes and further fields.
macro_rules! orders {
    ($module:ident, [$($attribute:tt)*], { $($fields:tt)* }) => {
        entity!($module, "orders", Order, [stateful, filtered_query, feed], ($($attribute)*), {
            #[sea_orm(primary_key, auto_increment = false)]
            pub id: i32,
            pub cart: i32,
            #[repository(state)]
            pub step: Step,
            $($fields)*
        });
    };
}

orders!(plain, [index(cart)], {});
orders!(whole, [unique(cart)], {});
orders!(open, [unique(cart, while_in(Placed, Packing))], {});
orders!(placed, [unique(cart, while_in(Placed)), unique(cart, while_in(Done))], {});
orders!(soft, [unique(cart)], {
    #[repository(deleted)]
    pub gone: Option<DateTimeUtc>,
});
orders!(stamped, [index(shop, step, -made), unique(shop, cart, while_in(Placed))], {
    #[repository(tenant)]
    #[sea_orm(default_value = 7)]
    pub shop: i64,
    #[repository(counter)]
    pub tries: i32,
    #[repository(created, sort)]
    pub made: DateTimeUtc,
    #[repository(updated)]
    pub changed: DateTime,
    #[repository(deleted)]
    pub gone: Option<DateTimeUtc>,
});

orders!(owned, [unique(shop, cart)], {
    #[repository(tenant)]
    pub shop: String,
});

entity!(renamed, "orders", Order, [stateful], (unique(cart, while_in(Placed, Packing))), {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub cart: i32,
    #[repository(state)]
    #[sea_orm(renamed_from = "step")]
    pub stage: Step,
});

entity!(seat, "seats", Seat, [stateful], (unique(place, while_in(Queued, Running))), {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub place: i32,
    #[repository(state)]
    pub phase: Phase,
    #[sea_orm(unique)]
    pub email: String,
    #[repository(deleted)]
    pub gone: Option<DateTimeUtc>,
});

entity!(till, "tills", Till, [stateful, filtered_query], (index(shop, phase), index(shop), unique(shop, while_in(Queued))), {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    #[repository(filter(unindexed))]
    pub shop: i32,
    #[repository(state, filter(unindexed))]
    pub phase: Phase,
});

entity!(line, "lines", Line, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub cart: i32,
    #[sea_orm(belongs_to, from = "cart", to = "cart")]
    pub order: BelongsTo<super::soft::Entity>,
});

/// A release of an entity that is unique by its parent.
macro_rules! labels {
    ($module:ident, { $($fields:tt)* }) => {
        entity!($module, "labels", Label, [id_keyed], (unique(order_id)), {
            #[sea_orm(primary_key, auto_increment = false)]
            pub id: i32,
            pub order_id: i32,
            #[sea_orm(belongs_to, from = "order_id", to = "id", on_delete = "Cascade")]
            pub order: BelongsTo<super::plain::Entity>,
            $($fields)*
        });
    };
}

labels!(label, {});
labels!(soft_label, {
    #[repository(deleted)]
    pub gone: Option<DateTimeUtc>,
});

entity!(page, "pages", Leaf, [mvcc], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub text: String,
});

entity!(dated_page, "pages", Leaf, [mvcc], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub text: String,
    #[repository(created)]
    pub made: DateTimeUtc,
});

entity!(note, "notes", Note, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub owner: String,
    #[sea_orm(unique)]
    pub slug: String,
    pub text: String,
    pub rank: i32,
    pub cart: i32,
});

entity!(owned_note, "notes", Note, [id_keyed, filtered_query], (unique(owner, slug), index(owner, rank, -cart)), {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    #[repository(tenant, filter)]
    pub owner: String,
    #[repository(filter)]
    pub slug: String,
    #[repository(filter)]
    pub text: String,
    #[repository(filter)]
    pub rank: i32,
    #[repository(filter(unindexed), sort)]
    pub cart: i32,
});

/// Another program's insert, which only the database can refuse.
async fn insert(store: &Store, id: i32, cart: i32, step: &str) -> Result<(), DbErr> {
    let sql =
        format!("INSERT INTO orders (id, cart, step) VALUES ({id}, {cart}, '{}')", step.replace('\'', "''"));
    execute(&store.connection(), &sql).await
}

async fn start_over(database: &Database, tables: &Tables) -> anyhow::Result<Store> {
    others_run(database, "DROP TABLE IF EXISTS orders").await?;
    Ok(with_tables(database, tables, |_| {}).await?)
}

fn frozen(tables: Tables) -> sixfold::Result<Tables> {
    Tables::thaw(&tables.freeze()?)
}

async fn a_declared_index_stands_in_for_those_that_it_makes_needless() -> Outcome {
    let script = Store::open("sqlite::memory:").await?.ddl(&of::<owned_note::Note>())?.replace('"', "");
    let indexes: Vec<_> =
        script.lines().filter_map(|line| line.split_once(" ON notes ")).map(|it| it.1).collect();
    let expected = [
        "(owner, slug);",
        "(owner, rank, cart DESC, id);",
        "(owner, id);",
        "(owner, cart, id);",
        "(owner, cart DESC, id);",
        "(owner, text, id);",
    ];
    assert_eq!(indexes, expected);
    Ok(())
}

async fn a_frozen_file_states_the_format_that_it_needs() -> Outcome {
    let files = [of::<plain::Order>(), of::<whole::Order>(), of::<open::Order>(), of::<dated_page::Leaf>()];
    for (tables, format) in files.iter().zip([1, 1, 3, 3]) {
        let text = tables.freeze()?;
        assert!(text.starts_with(&format!("{{\n  \"format\": {format},")), "{text}");
        assert_eq!(Tables::thaw(&text)?.freeze()?, text);
    }
    let mut file: serde_json::Value = serde_json::from_str(&of::<open::Order>().freeze()?)?;
    file["tables"][0]["indexes"][0]["condition"]["states"][0] = 9.into();
    assert_eq!(kind(Tables::thaw(&file.to_string())), ErrorKind::Invalid);
    Ok(())
}

async fn a_key_in_one_state_leaves_filters_with_or_working(database: Database) -> Outcome {
    use till::{Till, TillFilter};
    let store = with_tables(&database, &of::<Till>(), |_| {}).await?;
    let tills = store.repo::<Till>();
    tills.create(&Till { id: 1, shop: 5, phase: Phase::Queued }).await?;
    let either =
        TillFilter::new().phase(not(Phase::Running)).shop(1).or(TillFilter::new().shop(between(2, 9)));
    assert_eq!(tills.count(&either.phase(Phase::Queued)).await?, 1);
    assert!(store.verify(&of::<Till>()).await?.is_empty());
    Ok(())
}

async fn a_key_holds_only_in_its_states(database: Database) -> Outcome {
    use placed::{Order, OrderUpdate};
    let tables = of::<Order>().with::<seat::Seat>();
    let store = with_tables(&database, &tables, |_| {}).await?;
    assert_eq!(store.verify(&tables).await?, []);
    let (orders, order) = (store.repo::<Order>(), |id, step| Order { id, cart: 1, step });
    let steps = [Step::Placed, Step::Done, Step::Packing, Step::Packing];
    orders.save_many(&(1..).zip(steps).map(|(id, step)| order(id, step)).collect::<Vec<_>>()).await?;
    assert_eq!(store.select("SELECT * FROM orders").await?.columns.len(), 3);

    let keys = <Order as sixfold::table::Record>::table().unique_keys().map(|(name, _)| name);
    for (name, step) in keys.zip([Step::Placed, Step::Done]) {
        let inserted = orders.save(&order(5, step)).await.unwrap_err();
        let moved = orders.transition_if(&3, Step::Packing, step, OrderUpdate::new()).await.unwrap_err();
        for error in [inserted, moved] {
            let said = (error.kind(), error.constraint(), error.fields().collect::<Vec<_>>());
            assert_eq!(said, (ErrorKind::Duplicate, Some(name), vec!["cart"]));
        }
    }
    assert!(orders.transition_if(&1, Step::Placed, Step::Packing, OrderUpdate::new()).await?);
    orders.save(&order(5, Step::Placed)).await?;

    let seats = store.repo::<seat::Seat>();
    let seat = |id, phase| seat::Seat { id, place: 1, phase, email: id.to_string(), gone: None };
    seats.save_many(&[seat(1, Phase::Done), seat(2, Phase::Running)]).await?;
    assert_eq!(seats.save(&seat(3, Phase::Queued)).await.unwrap_err().field(), Some("place"));
    seats.delete(&2).await?;
    seats.save(&seat::Seat { email: "2".into(), ..seat(3, Phase::Queued) }).await?;
    assert_eq!(kind(seats.restore(&2).await), ErrorKind::Duplicate);
    Ok(())
}

async fn the_script_for_an_empty_database_has_the_keys(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<open::Order>());
    execute(&store.connection(), &store.ddl(&tables)?).await?;
    assert_eq!(store.verify(&tables).await?, []);
    insert(&store, 1, 1, "packer's café").await?;
    insert(&store, 2, 1, "done").await?;
    assert!(insert(&store, 3, 1, "placed").await.is_err());
    Ok(())
}

async fn deleted_rows_free_their_values_once_the_earlier_key_is_repaired(database: Database) -> Outcome {
    let (tables, order) =
        (of::<soft::Order>(), |id| soft::Order { id, cart: 1, step: Step::Done, gone: None });
    for (way, is_set_up) in Way::ALL.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let store = start_over(&database, &of::<whole::Order>()).await?;
        insert(&store, 1, 1, "done").await?;
        if is_set_up {
            store.setup(&tables).await?;
        }
        let found = store.verify(&tables).await?;
        let last = found.last().unwrap();
        assert!(
            last.kind == DifferenceKind::NotPortable && last.problem.contains("deleted rows"),
            "{found:#?}"
        );
        assert_eq!(way.mend(&database, &tables, &found).await?, "", "{way:?}");
        assert_eq!(store.verify(&tables).await?, [], "{way:?}");

        assert_eq!(kind(store.repo().save(&order(2)).await), ErrorKind::Duplicate);
        store.repo::<soft::Order>().delete(&1).await?;
        store.repo().save(&order(2)).await?;
    }
    Ok(())
}

async fn someone_elses_keys_are_narrowed_to_live_rows(database: Database) -> Outcome {
    let tables = of::<seat::Seat>();
    let time = pick(&database, ["text", "timestamptz", "datetime(6)"]);
    let table = format!(
        "DROP TABLE IF EXISTS seats;
         CREATE TABLE seats (id int NOT NULL PRIMARY KEY, place int NOT NULL, phase int NOT NULL,
           email varchar(255) NOT NULL UNIQUE, gone {time}, badge int, code int, CONSTRAINT by_place UNIQUE (place),
           UNIQUE (badge, phase));
         CREATE UNIQUE INDEX by_code ON seats (code);
         INSERT INTO seats VALUES (1, 1, 1, 'a', NULL, 5, 6)"
    );
    for way in Way::ALL {
        others_run(&database, &table).await?;
        let store = database.open().await?;
        let found = store.verify(&tables).await?;
        assert_eq!(found.iter().filter(|it| it.problem.contains("deleted rows")).count(), 4, "{found:#?}");
        assert_eq!(way.mend(&database, &tables, &found).await?, "", "{way:?}");
        assert_eq!(store.verify(&tables).await?, [], "{way:?}");

        let connection = store.connection();
        let insert =
            async |values| execute(&connection, &format!("INSERT INTO seats VALUES (2, {values})")).await;
        for values in [
            "1, 1, 'b', NULL, 0, 0",
            "2, 1, 'a', NULL, 0, 0",
            "2, 1, 'b', NULL, 5, 0",
            "2, 1, 'b', NULL, 0, 6",
        ] {
            assert!(insert(values).await.is_err(), "{way:?} {values}");
        }
        store.repo::<seat::Seat>().delete(&1).await?;
        insert("1, 1, 'a', NULL, 5, 6").await?;
    }
    Ok(())
}

async fn someone_elses_equivalent_key_is_accepted(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<seat::Seat>());
    let [time, text] = pick(
        &database,
        [["text", "text"], ["timestamptz", "varchar(255) COLLATE \"C\""], ["datetime(6)", "varchar(255)"]],
    );
    let partial = "CREATE UNIQUE INDEX one ON seats (email) WHERE gone IS NULL;
                   CREATE UNIQUE INDEX two ON seats (place) WHERE (phase = 1 OR phase = 0) AND gone IS NULL";
    let generated = "ALTER TABLE seats ADD live tinyint AS (IF(gone IS NULL, 1, NULL)) VIRTUAL,
                     ADD held int AS (CASE WHEN phase IN (1, 0) AND gone IS NULL THEN place END) VIRTUAL,
                     ADD UNIQUE one (email, live), ADD UNIQUE two (held)";
    let script = format!(
        "CREATE TABLE seats (id int NOT NULL PRIMARY KEY, place int NOT NULL, phase int NOT NULL,
           email {text} NOT NULL, gone {time}); {}",
        pick(&database, [partial, partial, generated])
    );
    others_run(&database, &script).await?;
    let found = store.verify(&tables).await?;
    assert!(found.iter().all(|it| !it.problem.contains("unique key")), "{found:#?}");

    let seat = |id| seat::Seat { id, place: id, phase: Phase::Queued, email: "a".into(), gone: None };
    store.repo().save(&seat(1)).await?;
    assert_eq!(store.repo().save(&seat(2)).await.unwrap_err().field(), Some("email"));
    Ok(())
}

async fn a_changed_list_of_states_replaces_the_key(database: Database) -> Outcome {
    let tables = of::<placed::Order>();
    for way in Way::ALL {
        let store = start_over(&database, &of::<open::Order>()).await?;
        insert(&store, 1, 1, "placed").await?;
        insert(&store, 2, 1, "done").await?;
        let found = store.verify(&tables).await?;
        assert_eq!(found.len(), 3, "{found:#?}");

        // The earlier key stays for as long as a new one cannot be made.
        insert(&store, 3, 1, "done").await?;
        assert_ne!(way.mend(&database, &tables, &found).await?, "");
        assert!(insert(&store, 4, 1, "packer's café").await.is_err(), "{way:?}");

        others_run(&database, "DELETE FROM orders WHERE id = 3").await?;
        way.mend_all(&database, &tables).await?;
        insert(&store, 4, 1, "packer's café").await?;
        assert!(insert(&store, 5, 1, "done").await.is_err(), "{way:?}");
    }
    Ok(())
}

async fn stored_duplicates_stop_a_key_and_lose_nothing(database: Database) -> Outcome {
    let (store, tables) = (start_over(&database, &of::<plain::Order>()).await?, of::<open::Order>());
    for (id, step) in (1..).zip(["done", "done", "placed", "packer's café"]) {
        insert(&store, id, 1, step).await?;
    }
    assert_says(store.setup(&tables).await, ErrorKind::Schema, &["repeat a value", "cart"]);
    let found = store.verify(&tables).await?;
    assert_says(store.repair(&tables, &found).await, ErrorKind::Schema, &["nothing was changed"]);
    assert_eq!(store.verify(&of::<plain::Order>()).await?, []);
    assert_eq!(rows(&store, "SELECT id FROM orders").await?.len(), 4);

    store.repo::<plain::Order>().delete(&4).await?;
    store.repair(&tables, &found).await?;
    assert_eq!(store.verify(&tables).await?, []);
    Ok(())
}

async fn a_migration_replaces_keys_and_its_undo_restores_them(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    let releases = [of::<whole::Order>(), of::<open::Order>(), of::<placed::Order>(), of::<soft::Order>()];
    let migrations = releases.map(frozen).into_iter().collect::<Result<Vec<_>, _>>()?;
    for (id, migration) in (1..).zip(&migrations) {
        migration.setup_on(&theirs).await?;
        assert_eq!(store.verify(migration).await?, []);
        insert(&store, id, id, "packer's café").await?;
    }
    // An earlier key that the rows no longer allow stops the undo.
    store.repo::<soft::Order>().delete(&1).await?;
    others_run(&database, "UPDATE orders SET step = 'placed' WHERE id = 1").await?;
    insert(&store, 9, 1, "placed").await?;
    assert_eq!(kind(migrations[3].drop_on(&theirs).await), ErrorKind::Duplicate);
    assert_eq!(rows(&store, "SELECT id FROM orders WHERE gone IS NOT NULL").await?, [[Value::Int(1)]]);
    others_run(&database, "DELETE FROM orders WHERE id = 9").await?;

    for later in [3, 2, 1] {
        migrations[later].drop_on(&theirs).await?;
        assert_eq!(store.verify(&migrations[later - 1]).await?, []);
        assert_eq!(insert(&store, 9, 2, "packer's café").await.is_ok(), later == 3);
        others_run(&database, "DELETE FROM orders WHERE id = 9").await?;
    }
    assert_eq!(rows(&store, "SELECT id FROM orders").await?.len(), 4);
    migrations[0].drop_on(&theirs).await?;

    migrations[1].setup_on(&theirs).await?;
    insert(&store, 1, 1, "placed").await?;
    migrations[1].drop_on(&theirs).await?;
    assert_eq!(kind(rows(&store, "SELECT id FROM orders").await), ErrorKind::Schema);
    Ok(())
}

async fn a_foreign_key_needs_a_key_of_all_rows(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<soft::Order>().with::<line::Line>());
    assert_says(
        store.setup(&tables).await,
        ErrorKind::Schema,
        &["`orders` (cart)", "`deleted`", "primary key"],
    );
    assert_says(store.ddl(&tables), ErrorKind::Schema, &["`orders` (cart)", "`deleted`", "primary key"]);

    // One that is there already keeps the index that it refers to.
    store.setup(&of::<whole::Order>().with::<line::Line>()).await?;
    store.setup(&tables).await?;
    let found = store.verify(&tables).await?;
    assert!(found.len() == 1 && !found[0].repairable && found[0].sql.contains("`lines`"), "{found:#?}");
    Ok(())
}

async fn a_key_may_be_on_the_columns_of_a_foreign_key(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    let (earlier, later) =
        (frozen(of::<plain::Order>().with::<label::Label>())?, frozen(of::<soft_label::Label>())?);
    earlier.setup_on(&theirs).await?;
    insert(&store, 1, 1, "placed").await?;
    store.repo().save(&label::Label { id: 1, order_id: 1 }).await?;
    later.setup_on(&theirs).await?;

    let (labels, label) = (store.repo(), |id, order_id| soft_label::Label { id, order_id, gone: None });
    assert_eq!(kind(labels.save(&label(2, 1)).await), ErrorKind::Duplicate);
    assert_eq!(kind(labels.save(&label(2, 2)).await), ErrorKind::ForeignKey);
    labels.delete(&1).await?;
    labels.save(&label(2, 1)).await?;
    store.repo::<plain::Order>().delete(&1).await?;
    assert!(rows(&store, "SELECT id FROM labels").await?.is_empty());

    later.drop_on(&theirs).await?;
    assert_eq!(store.verify(&earlier).await?, []);
    Ok(())
}

async fn a_renamed_state_keeps_its_key(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    let (earlier, later) = (frozen(of::<open::Order>())?, frozen(of::<renamed::Order>())?);
    earlier.setup_on(&theirs).await?;
    insert(&store, 1, 1, "packer's café").await?;
    later.setup_on(&theirs).await?;
    assert_eq!(store.verify(&later).await?, []);
    let order = |stage| renamed::Order { id: 2, cart: 1, stage };
    assert_eq!(store.repo().save(&order(Step::Placed)).await.unwrap_err().field(), Some("cart"));
    store.repo().save(&order(Step::Done)).await?;

    later.drop_on(&theirs).await?;
    assert_eq!(store.verify(&earlier).await?, []);
    assert!(insert(&store, 3, 1, "placed").await.is_err());
    Ok(())
}

async fn stamps_counters_and_a_tenant_are_added_to_stored_rows(database: Database) -> Outcome {
    let (earlier, later) =
        (of::<plain::Order>().with::<page::Leaf>(), of::<stamped::Order>().with::<dated_page::Leaf>());
    for way in [None, Some(Way::Shell)] {
        let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
        frozen(earlier.clone())?.setup_on(&theirs).await?;
        store.repo().save(&plain::Order { id: 1, cart: 1, step: Step::Placed }).await?;
        store.repo::<page::Leaf>().append_op(Op::publish(page::Leaf { id: 1, text: "kept".into() })).await?;
        let before = chrono::Utc::now();
        match way {
            Some(way) => way.mend_all(&database, &later).await?,
            None => frozen(later.clone())?.setup_on(&theirs).await?,
        }
        assert_eq!(store.verify(&later).await?, []);
        let meanwhile = before..chrono::Utc::now();

        let orders = store.for_tenant(7_i64).repo::<stamped::Order>();
        let order = orders.get(&1).await?.unwrap();
        assert!(meanwhile.contains(&order.made) && meanwhile.contains(&order.changed.and_utc()), "{order:?}");
        assert_eq!((order.tries, order.gone), (0, None));
        assert_eq!(orders.changes(Position::default(), 10).await?.len(), 1);
        assert!(meanwhile.contains(&store.repo::<dated_page::Leaf>().get(&1).await?.unwrap().made));
        assert_eq!(rows(&store, "SELECT version FROM pages_sixfold_log").await?, [[Value::Int(1)]]);
        // The earlier release goes on working.
        store.repo().save(&plain::Order { id: 2, cart: 2, step: Step::Placed }).await?;

        if way.is_none() {
            frozen(later.clone())?.drop_on(&theirs).await?;
            assert_eq!(store.select("SELECT * FROM orders").await?.columns.len(), 3);
            frozen(earlier.clone())?.drop_on(&theirs).await?;
        }
    }
    Ok(())
}

async fn a_tenant_is_put_on_a_column_that_exists(database: Database) -> Outcome {
    let (store, tables) =
        (with_tables(&database, &of::<note::Note>(), |_| {}).await?, of::<owned_note::Note>());
    let text = "long ".repeat(200);
    let stored =
        note::Note { id: 1, owner: "a".into(), slug: "s".into(), text: text.clone(), rank: 0, cart: 0 };
    store.repo().save(&stored).await?;
    let found = store.verify(&tables).await?;
    assert!(found.iter().any(|it| it.problem.contains("spans all tenants")), "{found:#?}");
    store.repair(&tables, &found).await?;
    assert_eq!(store.verify(&tables).await?, []);

    let other =
        owned_note::Note { id: 2, owner: "b".into(), slug: "s".into(), text: text.clone(), rank: 0, cart: 0 };
    store.for_tenant("b").repo().save(&other).await?;
    assert_eq!(
        store
            .for_tenant("a")
            .repo::<owned_note::Note>()
            .count(&owned_note::NoteFilter::new().text(text))
            .await?,
        1
    );
    Ok(())
}

async fn a_tenant_with_no_default_waits_for_a_repair(database: Database) -> Outcome {
    let (store, tables) = (start_over(&database, &of::<plain::Order>()).await?, of::<owned::Order>());
    store.repo().save(&plain::Order { id: 1, cart: 1, step: Step::Placed }).await?;
    assert_says(store.setup(&tables).await, ErrorKind::Schema, &["would need a tenant"]);
    store.repair(&tables, &store.verify(&tables).await?).await?;
    assert_eq!(store.verify(&tables).await?, []);
    assert!(store.for_tenant("").repo::<owned::Order>().get(&1).await?.is_some());
    Ok(())
}

async fn one_of_many_racing_writers_gets_a_value(database: Database) -> Outcome {
    use open::{Order, OrderUpdate};
    let stores =
        [with_tables(&database, &of::<Order>(), patient).await?, store_at(database.url(), patient).await?];
    let done: Vec<_> = (0..24).map(|id| Order { id, cart: id % 3, step: Step::Done }).collect();
    stores[0].repo().save_many(&done).await?;
    let reopen = async |id: i32| {
        let orders = stores[id as usize % 2].repo::<Order>();
        orders
            .transition_if(&id, Step::Done, Step::Placed, OrderUpdate::new())
            .await
            .map_err(|error| error.kind())
    };
    let answers = join_all((0..24).map(reopen)).await;
    let count = |answer| answers.iter().filter(|it| **it == answer).count();
    assert_eq!([count(Ok(true)), count(Err(ErrorKind::Duplicate))], [3, 21], "{answers:?}");
    Ok(())
}

async fn a_key_outlasts_the_repair_of_a_native_enum(database: Database) -> Outcome {
    let table = "CREATE TYPE step AS ENUM ('placed', 'packer''s café', 'done');
                 CREATE TABLE orders (id int PRIMARY KEY, cart int NOT NULL, step step NOT NULL);
                 INSERT INTO orders VALUES (1, 1, 'placed'), (2, 1, 'done')";
    others_run(&database, table).await?;
    let tables = of::<open::Order>();
    let store = with_tables(&database, &tables, |_| {}).await?;
    assert!(insert(&store, 3, 1, "packer's café").await.is_err());
    Way::Call.mend_all(&database, &tables).await?;
    assert!(insert(&store, 3, 1, "packer's café").await.is_err());
    Ok(insert(&store, 3, 1, "done").await?)
}

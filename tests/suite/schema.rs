use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sea_orm::{Schema, TransactionTrait};
use sixfold::prelude::*;
use sixfold::{Difference, DifferenceKind};
use sixfold_conformance::{Backend, Database, sample};

use crate::Outcome;
use crate::entities::*;
use crate::proxy::{Fault, Proxy};
use crate::support::*;

on_each_database!(
    setup_is_repeatable_and_leaves_no_difference,
    eight_stores_set_up_at_once,
    setup_adds_what_a_newer_entity_needs,
    setup_reports_what_it_cannot_do_safely,
    an_entity_that_cannot_be_portable_is_refused_by_column,
    tables_may_refer_to_each_other,
    verify_finds_what_plain_seaorm_gets_wrong_and_its_sql_mends_it,
    verify_finds_a_case_blind_key_and_a_wrong_key,
    the_printed_ddl_makes_the_same_tables,
    a_frozen_definition_outlives_its_entity,
    migrators_run_one_at_a_time,
    a_view_answers_filters,
);
on_each_server!(asking_for_a_schema_lock_outlasts_a_lost_connection);
tests!(damaged_frozen_tables_are_invalid);

entity!(v1, "people", Person, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: String,
});

entity!(v2, "people", Person, [id_keyed, filtered_query], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[repository(filter)]
    pub name: String,
    #[sea_orm(unique)]
    pub email: Option<String>,
    #[sea_orm(default_value = "it's \\ new")]
    pub motto: String,
    #[sea_orm(default_value = 1.5)]
    pub credit: Decimal,
    #[sea_orm(default_value = true)]
    pub active: bool,
    #[sea_orm(default_value = "green")]
    pub tea: Tea,
    #[sea_orm(default_value = "{\"a\": 1}")]
    pub extra: Json,
    #[sea_orm(default_expr = "Expr::current_timestamp()")]
    #[repository(filter)]
    pub joined: DateTimeUtc,
    pub team_id: Option<i32>,
    #[sea_orm(belongs_to, from = "team_id", to = "id", on_delete = "SetNull")]
    pub team: BelongsTo<Option<crate::entities::team::Entity>>,
});

entity!(required, "people", Person, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: String,
    pub age: i32,
});

entity!(unique, "people", Person, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(unique)]
    pub name: String,
});

entity!(retyped, "people", Person, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: i64,
});

entity!(precise, "precise", Precise, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(column_type = "Decimal(Some((38, 10)))")]
    pub amount: Decimal,
});

entity!(wide, "wide", Wide, [id_keyed], {
    #[sea_orm(primary_key, column_type = "String(StringLen::N(1000))")]
    pub id: String,
});

entity!(widest_log, "widest_log", WidestLog, [mvcc], {
    #[sea_orm(primary_key, column_type = "String(StringLen::N(764))")]
    pub id: String,
});

entity!(wide_log, "wide_log", WideLog, [mvcc], {
    #[sea_orm(primary_key, column_type = "String(StringLen::N(765))")]
    pub id: String,
});

entity!(hen, "hens", Hen, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub egg_id: Option<i32>,
    #[sea_orm(belongs_to, from = "egg_id", to = "id")]
    pub egg: BelongsTo<Option<super::egg::Entity>>,
});

entity!(egg, "eggs", Egg, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub hen_id: i32,
    #[sea_orm(belongs_to, from = "hen_id", to = "id", on_delete = "Cascade")]
    pub hen: BelongsTo<super::hen::Entity>,
});

entity!(legacy, "legacy", Legacy, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    #[sea_orm(unique_key = "pair")]
    pub token: Uuid,
    #[sea_orm(unique_key = "pair")]
    #[repository(filter, sort)]
    pub at: DateTimeWithTimeZone,
    #[repository(filter)]
    pub seen: TimeDateTime,
    #[repository(filter, sort)]
    pub tea: Tea,
});

entity!(name, "names", Name, [filtered_query], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[repository(filter)]
    pub name: String,
});

fn all_tables() -> Tables {
    tables()
        .with::<Everything>()
        .with::<job::Job>()
        .with::<link::Link>()
        .with::<clause::Clause>()
        .with::<policy::Policy>()
        .with::<report::Report>()
        .with::<v2::Person>()
}

fn places(differences: &[Difference], kind: DifferenceKind) -> Vec<&str> {
    let of_kind = differences.iter().filter(|difference| difference.kind == kind);
    let mut places: Vec<_> =
        of_kind.map(|difference| difference.column.as_deref().unwrap_or(&difference.table)).collect();
    places.sort_unstable();
    places.dedup();
    places
}

/// Runs what `verify` suggests, one difference at a time, until it has nothing to say.
async fn mend(store: &Store, tables: &Tables) -> Outcome {
    for _ in 0..12 {
        let Some(difference) = store.verify(tables).await?.into_iter().next() else { return Ok(()) };
        let mended = store.connection().execute_unprepared(&difference.sql).await;
        mended.map_err(|error| anyhow::anyhow!("{error}\n{difference}"))?;
    }
    anyhow::bail!("these remain: {:#?}", store.verify(tables).await?)
}

async fn setup_is_repeatable_and_leaves_no_difference(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, all_tables());
    assert!(places(&store.verify(&tables).await?, DifferenceKind::Missing).contains(&"facts_sixfold_log"));
    store.setup(&tables).await?;
    let stored = store.repo::<Everything>().save(&sample(1)?).await?;
    store.setup(&tables).await?;
    assert_eq!(store.verify(&tables).await?, []);
    assert_eq!(store.repo::<Everything>().get(&stored.id).await?, Some(stored));
    Ok(())
}

async fn eight_stores_set_up_at_once(database: Database) -> Outcome {
    let start = |n: usize| {
        let database = database.clone();
        tokio::spawn(async move {
            let store = database.open().await?;
            store.setup(&all_tables()).await?;
            store.repo::<Item>().save(&item(n)).await
        })
    };
    try_join_all((0..8).map(start)).await?.into_iter().collect::<Result<Vec<_>, _>>()?;
    let store = database.open().await?;
    assert_eq!((store.verify(&all_tables()).await?, item_ids(&store).await?.len()), (Vec::new(), 8));
    Ok(())
}

async fn with_two_namesakes(database: &Database) -> sixfold::Result<Store> {
    let store = database.open().await?;
    store.setup(&of::<v1::Person>()).await?;
    store.repo::<v1::Person>().save_many(&[1, 2].map(|id| v1::Person { id, name: "same".into() })).await?;
    Ok(store)
}

async fn setup_adds_what_a_newer_entity_needs(database: Database) -> Outcome {
    let (store, newer) = (with_two_namesakes(&database).await?, of::<v2::Person>().with::<Team>());
    store.setup(&newer).await?;
    assert_eq!(store.verify(&newer).await?, []);
    let people = store.repo::<v2::Person>();
    let old = people.get(&1).await?.unwrap();
    assert_eq!(
        (old.name.as_str(), old.motto.as_str(), old.credit.to_string()),
        ("same", "it's \\ new", "1.5000".into())
    );
    assert_eq!(
        (&old.email, old.active, old.tea, &old.extra),
        (&None, true, Tea::Green, &serde_json::json!({"a": 1}))
    );
    assert!((chrono::Utc::now() - old.joined).num_minutes().abs() < 10, "{}", old.joined);
    assert_eq!(people.count(&v2::PersonFilter::new().joined(old.joined)).await?, 2);
    assert_eq!(kind(people.save(&v2::Person { team_id: Some(9), ..old }).await), ErrorKind::ForeignKey);

    // A process that still runs the older program goes on working.
    store.setup(&of::<v1::Person>()).await?;
    store.repo::<v1::Person>().save(&v1::Person { id: 3, name: "late".into() }).await?;
    assert_eq!(people.get(&3).await?.unwrap().tea, Tea::Green);
    Ok(())
}

async fn setup_reports_what_it_cannot_do_safely(database: Database) -> Outcome {
    let store = with_two_namesakes(&database).await?;
    if Product::of(&database).await? == Product::MySql {
        let error = store.setup(&of::<unique::Person>()).await.unwrap_err();
        assert!(error.to_string().contains("a column is too long for it"), "{error}");
        let advice = store.verify(&of::<unique::Person>()).await?.remove(0).sql;
        store.connection().execute_unprepared(&advice).await?;
    }
    for (tables, words) in [
        (of::<required::Person>(), "people.age: the column does not exist"),
        (of::<retyped::Person>(), "does not hold an integer"),
        (of::<unique::Person>(), "repeat a value"),
        (of::<v2::Person>(), "`teams`, which does not exist"),
    ] {
        let error = store.setup(&tables).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Schema && error.to_string().contains(words), "{error}");
    }
    assert_eq!(store.repo::<v1::Person>().list_items(Page::default()).await?.len(), 2);
    mend(&store, &of::<required::Person>()).await?;
    assert_eq!(store.repo::<required::Person>().get(&1).await?.unwrap().age, 0);
    Ok(())
}

async fn an_entity_that_cannot_be_portable_is_refused_by_column(database: Database) -> Outcome {
    let store = database.open().await?;
    for (tables, field) in
        [(of::<precise::Precise>(), "amount"), (of::<wide::Wide>(), "id"), (of::<wide_log::WideLog>(), "id")]
    {
        let error = store.setup(&tables.with::<Item>()).await.unwrap_err();
        assert_eq!((error.kind(), error.field()), (ErrorKind::Schema, Some(field)));
    }
    assert_eq!(store.repo::<precise::Precise>().get(&1).await.unwrap_err().field(), Some("amount"));
    Ok(store.setup(&of::<widest_log::WidestLog>()).await?)
}

async fn tables_may_refer_to_each_other(database: Database) -> Outcome {
    let store = database.open().await?;
    store.setup(&of::<egg::Egg>().with::<hen::Hen>()).await?;
    let (hens, eggs) = (store.repo::<hen::Hen>(), store.repo::<egg::Egg>());
    assert_eq!(kind(hens.save(&hen::Hen { id: 1, egg_id: Some(1) }).await), ErrorKind::ForeignKey);
    hens.save(&hen::Hen { id: 1, egg_id: None }).await?;
    eggs.save(&egg::Egg { id: 1, hen_id: 1 }).await?;
    assert!(hens.delete(&1).await? && eggs.get(&1).await?.is_none());
    Ok(())
}

async fn verify_finds_what_plain_seaorm_gets_wrong_and_its_sql_mends_it(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<legacy::Legacy>());
    let theirs = sea_orm::Database::connect(database.url()).await?;
    let schema = Schema::new(theirs.get_database_backend());
    if database.backend() == Backend::Postgres {
        execute(&theirs, "CREATE TYPE \"Tea Kind\" AS ENUM ('oolong', 'green', 'black')").await?;
        execute(&theirs, "CREATE TABLE legacy (id varchar PRIMARY KEY, token uuid NOT NULL, at timestamptz NOT NULL, seen timestamp NOT NULL, tea \"Tea Kind\" NOT NULL)").await?;
    } else {
        theirs.execute(&schema.create_table_from_entity(legacy::Entity)).await?;
    }
    // By their text, the later time sorts first.
    let seen = TimeDateTime::new(TimeDate::from_ordinal_date(2031, 1)?, TimeTime::MIDNIGHT);
    let rows = [
        ("early", "2031-01-01T09:00:00+09:00", Tea::Oolong),
        ("late", "2031-01-01T01:00:00+00:00", Tea::Black),
    ];
    let rows = rows.map(|(id, at, tea)| legacy::Legacy {
        id: id.into(),
        token: Uuid::from_u128(7),
        at: at.parse().unwrap(),
        seen,
        tea,
    });
    let repo = store.repo::<legacy::Legacy>();
    match database.backend() {
        // SeaORM cannot cast to a type whose name needs quotes.
        Backend::Postgres => repo.save_many(&rows).await?,
        _ => drop(
            legacy::Entity::insert_many(rows.clone().map(legacy::ActiveModel::from))
                .exec_without_returning(&theirs)
                .await?,
        ),
    }
    assert_eq!(*repo.list_items(Page::default()).await?, rows);
    assert_eq!(repo.count(&legacy::LegacyFilter::new().tea(any_of([Tea::Black, Tea::Green]))).await?, 1);

    let found = store.verify(&tables).await?;
    let expected: &[&str] = match database.backend() {
        Backend::Postgres => &["id", "tea"],
        Backend::MySql => &["at", "id", "seen", "tea"],
        _ => &["at", "seen"],
    };
    assert_eq!(places(&found, DifferenceKind::NotPortable), expected, "{found:#?}");
    assert!(
        found.iter().any(|difference| difference.problem == "the unique key on (token, at) does not exist")
    );

    mend(&store, &tables).await?;
    let (repo, all) =
        (database.open().await?.repo::<legacy::Legacy>(), legacy::LegacyFilter::new().seen(seen));
    assert_eq!(*repo.query(&all.clone().sort_by_at(Direction::Asc), Page::default()).await?, rows);
    assert_eq!(*repo.query(&all.sort_by_tea(Direction::Desc), Page::default()).await?, rows);
    Ok(())
}

entity!(token, "tokens", Token, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub secret: Uuid,
});

async fn verify_finds_a_case_blind_key_and_a_wrong_key(database: Database) -> Outcome {
    let (store, tables) = (database.open().await?, of::<token::Token>());
    let (text, uuid, value) = match database.backend() {
        Backend::Postgres => ("varchar(9)", "uuid", "'00000000-0000-0000-0000-000000000007'"),
        Backend::MySql => ("varchar(9)", "binary(16)", "X'00000000000000000000000000000007'"),
        _ => ("text COLLATE NOCASE", "uuid_text", "'00000000-0000-0000-0000-000000000007'"),
    };
    let create = format!(
        "CREATE TABLE tokens (id {text} NOT NULL, secret {uuid}, other int NOT NULL, PRIMARY KEY (secret))"
    );
    execute(&store.connection(), &format!("{create}; INSERT INTO tokens VALUES ('abc', {value}, 5)")).await?;
    let found = store.verify(&tables).await?;
    assert_eq!(places(&found, DifferenceKind::Unusable), ["other", "tokens"]);
    assert_eq!(
        places(&found, DifferenceKind::NotPortable),
        if is_server(&database) { &["id"][..] } else { &["id", "secret"] }
    );
    let stored = token::Token { id: "abc".into(), secret: Uuid::from_u128(7) };
    assert_eq!(
        *store.repo::<token::Token>().list_items(Page::default()).await?,
        *std::slice::from_ref(&stored)
    );

    mend(&store, &tables).await?;
    let repo = database.open().await?.repo::<token::Token>();
    repo.create(&token::Token { id: "ABC".into(), ..stored.clone() }).await?;
    assert_eq!(repo.get(&stored.id).await?, Some(stored));
    assert_eq!(
        column::<i32>(&store.connection(), "SELECT other FROM tokens WHERE other IS NOT NULL").await?,
        [5]
    );
    Ok(())
}

async fn the_printed_ddl_makes_the_same_tables(database: Database) -> Outcome {
    let store = database.open().await?;
    store.connection().execute_unprepared(&store.ddl(&all_tables())?).await?;
    assert_eq!(store.verify(&all_tables()).await?, []);
    Ok(())
}

async fn a_frozen_definition_outlives_its_entity(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    Tables::thaw(include_str!("people.frozen.json"))?.setup_on(&theirs).await?;
    assert_eq!(store.verify(&of::<v1::Person>()).await?, []);
    assert!(places(&store.verify(&all_tables()).await?, DifferenceKind::Missing).contains(&"email"));

    let transaction = theirs.begin().await?;
    Tables::thaw(&all_tables().freeze()?)?.setup_on(&transaction).await?;
    transaction.commit().await?;
    assert_eq!(store.verify(&all_tables()).await?, []);
    Ok(())
}

async fn damaged_frozen_tables_are_invalid() -> Outcome {
    let frozen = of::<v1::Person>().freeze()?;
    assert_eq!(frozen, include_str!("people.frozen.json"));
    for damaged in [
        frozen.replace("\"format\": 1", "\"format\": 2"),
        frozen.replace("        0\n", "        2\n"),
        frozen[1..].into(),
    ] {
        assert_eq!(kind(Tables::thaw(&damaged)), ErrorKind::Invalid);
    }
    Ok(())
}

async fn migrators_run_one_at_a_time(database: Database) -> Outcome {
    let inside = &AtomicU32::new(0);
    let migrator = async |_| {
        let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
        let migrate = async {
            assert_eq!(inside.fetch_add(1, SeqCst), 0);
            tables().setup_on(&theirs).await?;
            inside.fetch_sub(1, SeqCst);
            Ok::<_, DbErr>(())
        };
        store.with_migration_lock(migrate).await
    };
    try_join_all((0..4).map(migrator)).await?;
    Ok(())
}

async fn asking_for_a_schema_lock_outlasts_a_lost_connection(database: Database) -> Outcome {
    let proxy = Proxy::to(database.url()).await?;
    let request = pick(&database, ["", "pg_try_advisory_xact_lock", "GET_LOCK"]);

    let store = through(&proxy, |_| {}).await?;
    proxy.arm(request, Fault::Cut);
    assert_eq!(store.with_migration_lock(async { Ok::<_, sixfold::Error>("migrated") }).await?, "migrated");
    assert!(!proxy.is_armed());

    // A new store, whose connections have not prepared the request.
    let store = through(&proxy, |_| {}).await?;
    proxy.arm(request, Fault::Cut);
    store.setup(&of::<v1::Person>()).await?;
    assert!(!proxy.is_armed());
    assert_eq!(store.verify(&of::<v1::Person>()).await?, []);
    Ok(())
}

async fn a_view_answers_filters(database: Database) -> Outcome {
    let store = with_two_namesakes(&database).await?;
    execute(&store.connection(), "CREATE VIEW names AS SELECT id, name FROM people WHERE id > 1").await?;
    store.setup(&of::<name::Name>()).await?;
    assert_eq!(store.verify(&of::<name::Name>()).await?, []);
    assert_eq!(store.repo::<name::Name>().count(&name::NameFilter::new().name("same")).await?, 1);
    Ok(())
}

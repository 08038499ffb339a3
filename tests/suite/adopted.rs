//! Tables that others made: every call works, or `verify` says why not.

use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::{Difference, DifferenceKind};
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::entity;
use crate::shell::Way;
use crate::support::*;
use counter::{Counter, CounterUpdate};
use word::{Word, WordFilter};

on_each_database!(
    a_key_that_the_database_always_generates_can_be_written,
    a_generated_column_is_read_and_never_written,
    what_a_trigger_stores_is_what_a_call_reports,
    every_call_agrees_on_a_case_blind_key,
    a_unique_index_of_any_name_gives_a_duplicate,
    a_batch_keeps_its_order_under_an_undeclared_reference,
    a_relation_to_a_column_that_is_not_unique_is_named,
    one_error_names_every_field_that_cannot_be_stored,
    a_decimal_wider_than_its_field_is_named,
    one_name_in_two_schemas_is_kept_apart_or_refused,
    many_bounded_texts_fit_in_one_row,
);
on_each_server!(a_row_that_a_trigger_routes_away_is_made_once_at_most, an_encoding_other_than_utf8_is_named);

entity!(counter, "counters", Counter, [id_keyed, feed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    #[repository(update)]
    pub n: i32,
    #[repository(update)]
    pub twice: Option<i32>,
});

entity!(folder, "folders", Folder, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    #[sea_orm(unique)]
    pub number: i32,
    pub parent: Option<i32>,
});

entity!(plain, "counters", Counter, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub n: i32,
});

entity!(word, "words", Word, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false, column_type = "String(StringLen::N(40))")]
    #[repository(filter)]
    pub id: String,
    pub n: i32,
});

fn key(database: &Database) -> &'static str {
    pick(
        database,
        [
            "id integer PRIMARY KEY",
            "id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
            "id bigint AUTO_INCREMENT PRIMARY KEY",
        ],
    )
}

async fn counters(database: &Database, twice: &str, more: &str) -> anyhow::Result<Store> {
    others_run(
        database,
        &format!("CREATE TABLE counters ({}, n int NOT NULL, twice int {twice})", key(database)),
    )
    .await?;
    if !more.is_empty() {
        others_run(database, more).await?;
    }
    let store = database.open().await?;
    store.setup(&of::<Counter>()).await?;
    Ok(store)
}

fn counter(id: i64, n: i32) -> Counter {
    Counter { id, n, twice: None }
}

fn mentions(differences: &[Difference], words: &str) -> bool {
    differences.iter().any(|difference| difference.to_string().contains(words))
}

async fn a_key_that_the_database_always_generates_can_be_written(database: Database) -> Outcome {
    let counters = counters(&database, "", "").await?.repo::<Counter>();
    assert_eq!(counters.create(&counter(0, 1)).await?.id, 1);
    counters.save(&counter(1, 2)).await?;
    counters.save_many(&[counter(7, 3), counter(1, 4)]).await?;
    assert!(
        counters.update_if_exists(&counter(7, 5)).await?
            && !counters.create_if_absent(&counter(7, 6)).await?
    );
    assert_eq!(counters.create(&counter(0, 1)).await?.id, 8);
    assert_eq!(counters.get_many(&[1, 7]).await?, [counter(1, 4), counter(7, 5)]);
    Way::Shell.mend_all(&database, &of::<Counter>()).await
}

async fn a_generated_column_is_read_and_never_written(database: Database) -> Outcome {
    let counters = counters(&database, "GENERATED ALWAYS AS (n * 2) STORED", "").await?.repo::<Counter>();
    assert_eq!(counters.save(&counter(1, 2)).await?.twice, Some(4));
    counters.save_many(&[counter(1, 3), counter(2, 4)]).await?;
    counters.update(&1, CounterUpdate::new().n(5)).await?;
    assert_eq!(counters.update(&1, CounterUpdate::new().twice(1)).await.unwrap_err().field(), Some("twice"));
    let mut recorded: Vec<_> =
        counters.changes(Position::START, 10).await?.iter().map(|it| it.value.twice).collect();
    recorded.sort_unstable();
    assert_eq!(recorded, [4, 6, 8, 10].map(Some));
    Ok(())
}

async fn what_a_trigger_stores_is_what_a_call_reports(database: Database) -> Outcome {
    let trigger = [
        "CREATE TRIGGER fix AFTER INSERT ON counters BEGIN UPDATE counters SET n = 99 WHERE id = new.id; END",
        "CREATE FUNCTION fix() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN new.n = 99; RETURN new; END';
         CREATE TRIGGER fix BEFORE INSERT ON counters FOR EACH ROW EXECUTE FUNCTION fix()",
        "CREATE TRIGGER fix BEFORE INSERT ON counters FOR EACH ROW SET new.n = 99",
    ];
    let store = counters(&database, "", pick(&database, trigger)).await?;
    let counters = store.repo::<Counter>();
    assert_eq!(counters.save(&counter(1, 1)).await?, counter(1, 99));
    assert_eq!(counters.create(&counter(0, 1)).await?, counter(2, 99));
    assert!(counters.changes(Position::START, 10).await?.iter().map(|it| it.value.n).eq([99, 99]));
    assert_eq!(store.repo().save(&plain::Counter { id: 5, n: 1 }).await?.n, 99);
    Ok(())
}

async fn a_row_that_a_trigger_routes_away_is_made_once_at_most(database: Database) -> Outcome {
    let trigger = [
        "",
        "CREATE TABLE elsewhere () INHERITS (counters);
         CREATE FUNCTION route() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO elsewhere SELECT new.*; RETURN NULL; END';
         CREATE TRIGGER route BEFORE INSERT ON counters FOR EACH ROW EXECUTE FUNCTION route()",
        "CREATE TRIGGER route BEFORE INSERT ON counters FOR EACH ROW SET new.id = new.id + 100",
    ];
    let store = counters(&database, "", pick(&database, trigger)).await?;
    let mut made = 0;
    for id in [0, 50] {
        made += usize::from(store.repo().create(&plain::Counter { id, n: 1 }).await.is_ok());
        assert_eq!(rows(&store, "SELECT id FROM counters").await?.len(), made);
    }
    Ok(())
}

async fn every_call_agrees_on_a_case_blind_key(database: Database) -> Outcome {
    let table = [
        "CREATE TABLE words (id text COLLATE NOCASE NOT NULL PRIMARY KEY, n int NOT NULL)",
        "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE TABLE words (id varchar(40) COLLATE blind PRIMARY KEY, n int NOT NULL)",
        "CREATE TABLE words (id varchar(40) PRIMARY KEY, n int NOT NULL)",
    ];
    others_run(&database, pick(&database, table)).await?;
    let store = database.open().await?;
    assert!(store.verify(&of::<Word>()).await?.iter().any(|it| it.kind == DifferenceKind::NotPortable));
    let (words, other) = (store.repo::<Word>(), "ABC".to_owned());
    words.save(&Word { id: "abc".into(), n: 1 }).await?;
    let add = |word: &mut Option<Word>| {
        word.get_or_insert(Word { id: "ABC".into(), n: 0 }).n += 1;
        Ok(())
    };
    words.modify(&other, add).await?;
    assert_eq!(words.get(&other).await?.map(|word| word.n), Some(2));
    assert_eq!(words.get_many(&[other.clone(), "abc".into()]).await?.len(), 1);
    assert_eq!(words.count(&WordFilter::new().id("ABC")).await?, 1);
    assert!(!words.create_if_absent(&Word { id: other.clone(), n: 0 }).await?);
    assert_eq!(kind(words.create(&Word { id: other.clone(), n: 0 }).await), ErrorKind::Duplicate);
    assert!(words.delete(&other).await? && words.get(&"abc".into()).await?.is_none());
    Ok(())
}

async fn a_batch_keeps_its_order_under_an_undeclared_reference(database: Database) -> Outcome {
    let table = "CREATE TABLE folders (id integer PRIMARY KEY, number integer NOT NULL UNIQUE, parent integer, \
                 FOREIGN KEY (parent) REFERENCES folders (id))";
    others_run(&database, table).await?;
    let folders = database.open().await?.repo::<folder::Folder>();
    let folder = |id, parent| folder::Folder { id, number: id, parent };
    folders.save_many(&[folder(3, None), folder(2, Some(3)), folder(1, Some(2))]).await?;
    assert_eq!(folders.get(&1).await?, Some(folder(1, Some(2))));
    Ok(())
}

async fn a_unique_index_of_any_name_gives_a_duplicate(database: Database) -> Outcome {
    counters(&database, "", "CREATE UNIQUE INDEX \"One Each\" ON counters (n)").await?;
    let store = ready_with(&database, |config| config.max_connections = 1).await?;
    let (fed, plain) = (store.repo::<Counter>(), store.repo::<plain::Counter>());
    fed.create(&counter(1, 1)).await?;
    for id in [0, 2] {
        assert_eq!(kind(fed.create(&counter(id, 1)).await), ErrorKind::Duplicate);
        assert_eq!(kind(plain.create(&plain::Counter { id, n: 1 }).await), ErrorKind::Duplicate);
        assert_eq!(kind(plain.save(&plain::Counter { id, n: 1 }).await), ErrorKind::Duplicate);
    }
    assert_eq!(*fed.list_items(Page::default()).await?, [counter(1, 1)]);
    Ok(())
}

entity!(label, "labels", Label, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub n: i32,
    #[sea_orm(belongs_to, relation_enum = "Namesake", from = "n", to = "n")]
    pub word: BelongsTo<super::word::Entity>,
});

async fn a_relation_to_a_column_that_is_not_unique_is_named(database: Database) -> Outcome {
    let store = database.open().await?;
    assert_says(
        store.setup(&of::<label::Label>().with::<Word>()).await,
        ErrorKind::Schema,
        &["Namesake", "skip_fk"],
    );
    Ok(())
}

entity!(mistyped, "mistyped", Mistyped, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(column_type = "Text")]
    pub size: i64,
    #[sea_orm(column_type = "Integer")]
    pub token: Uuid,
});

async fn one_error_names_every_field_that_cannot_be_stored(database: Database) -> Outcome {
    let words = ["size", "i64", "Text", "token", "Uuid", "Integer", "column_type"];
    assert_says(database.open().await?.setup(&of::<mistyped::Mistyped>()).await, ErrorKind::Schema, &words);
    Ok(())
}

entity!(stake, "stakes", Stake, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub amount: Decimal,
});

async fn a_decimal_wider_than_its_field_is_named(database: Database) -> Outcome {
    let column = pick(&database, ["numeric", "numeric", "decimal(30, 4)"]);
    let table = format!("CREATE TABLE stakes (id int NOT NULL PRIMARY KEY, amount {column} NOT NULL)");
    others_run(&database, &format!("{table}; INSERT INTO stakes VALUES (1, 1798110000000000000)")).await?;
    let found = database.open().await?.verify(&of::<stake::Stake>()).await?;
    assert!(mentions(&found, "Decimal(Some(("), "{found:#?}");
    Ok(())
}

async fn an_encoding_other_than_utf8_is_named(database: Database) -> Outcome {
    let (mut url, name) =
        (url::Url::parse(database.url())?, format!("sixfold_test_{}", Uuid::new_v4().simple()));
    url.set_path(&name);
    let mut table = "CREATE TABLE words (id varchar(40) CHARACTER SET latin1 PRIMARY KEY, n int NOT NULL)";
    let mut options = "";
    if database.backend() == Backend::Postgres {
        table = "CREATE TABLE words (id varchar(40) PRIMARY KEY, n int NOT NULL)";
        options = "TEMPLATE template0 ENCODING 'SQL_ASCII' LOCALE 'C'";
        url.query_pairs_mut().append_pair("schema", "public");
    }
    others_run(&database, &format!("CREATE DATABASE {name} {options}")).await?;
    let search = async {
        let store = Store::open(url.as_str()).await?;
        execute(&store.connection(), table).await?;
        store.repo().save_many(&["Müller", "José", "Björn"].map(|id| Word { id: id.into(), n: 0 })).await?;
        let count = store.repo::<Word>().count(&WordFilter::new().id(contains_ignore_case("É"))).await?;
        let found = store.verify(&of::<Word>()).await?;
        store.close().await.map(|()| (count, found))
    };
    let outcome = search.await;
    others_run(&database, &format!("DROP DATABASE {name}")).await?;
    let (count, found) = outcome?;
    assert!(
        count == 1 && mentions(&found, pick(&database, ["", "SQL_ASCII", "character set"])),
        "{count} {found:#?}"
    );
    Ok(())
}

entity!(sales, "accounts" in "sales", Account, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub n: i32,
});

entity!(payroll, "accounts" in "payroll", Account, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub n: i32,
});

async fn one_name_in_two_schemas_is_kept_apart_or_refused(database: Database) -> Outcome {
    let (store, other) = (database.open().await?, database.open().await?);
    store.setup(&of::<sales::Account>()).await?;
    let account = store.repo().save(&sales::Account { id: 1, n: 1 }).await?;
    for outcome in [
        store.setup(&of::<sales::Account>().with::<payroll::Account>()).await,
        other.setup(&of::<payroll::Account>()).await,
        store.repo().save(&payroll::Account { id: 1, n: 2 }).await.map(drop),
    ] {
        match database.backend() {
            Backend::Postgres => outcome?,
            _ => assert_says(outcome, ErrorKind::Schema, &["sales", "payroll"]),
        }
    }
    assert_eq!(store.repo::<sales::Account>().get(&1).await?, Some(account));
    Ok(())
}

macro_rules! form {
    ($($field:ident)*) => {
        entity!(form, "forms", Form, [id_keyed, feed], {
            #[sea_orm(primary_key)]
            pub id: i32,
            $(#[sea_orm(column_type = "String(StringLen::N(50))")] pub $field: String,)*
        });

        fn full_form() -> form::Form {
            form::Form { id: 1, $($field: "😀".repeat(50)),* }
        }
    };
}
form!(a0 a1 a2 a3 a4 a5 a6 a7 a8 a9 b0 b1 b2 b3 b4 b5 b6 b7 b8 b9 c0 c1 c2 c3 c4 c5 c6 c7 c8 c9 d0 d1 d2 d3 d4 d5 d6 d7 d8 d9 e0);

async fn many_bounded_texts_fit_in_one_row(database: Database) -> Outcome {
    let store = database.open().await?;
    store.setup(&of::<form::Form>()).await?;
    assert_eq!(store.verify(&of::<form::Form>()).await?, []);
    store.repo().save(&full_form()).await?;
    assert_eq!(store.repo::<form::Form>().get(&1).await?, Some(full_form()));
    assert_eq!(
        kind(store.repo().save(&form::Form { e0: "x".repeat(51), ..full_form() }).await),
        ErrorKind::Invalid
    );
    Ok(())
}

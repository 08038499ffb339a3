//! A repair keeps every value or changes nothing, however it is run.

use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::{DifferenceKind, Value};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::entity;
use crate::shell::{Way, pipe};
use crate::support::*;

on_each_database!(
    a_null_under_a_required_field_costs_no_row,
    the_script_in_setups_error_keeps_every_row,
    an_instant_stays_the_same_in_any_time_zone,
    a_value_that_would_not_survive_stops_the_repair,
    a_repair_keeps_what_else_the_table_has,
    a_stale_script_loses_no_later_column,
    a_widened_column_keeps_its_default,
    uuids_in_text_are_converted_or_left_as_they_are,
);

entity!(named, "things", Thing, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub name: String,
});

entity!(titled, "things", Thing, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub title: String,
});

entity!(dated, "things", Thing, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub at: DateTimeUtc,
});

entity!(counted, "things", Thing, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub name: i32,
});

entity!(tokened, "things", Thing, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub name: Uuid,
});

async fn things(database: &Database, column: &str, values: &[&str]) -> anyhow::Result<Store> {
    let values: Vec<_> =
        values.iter().enumerate().map(|(n, value)| format!("({}, {value})", n + 1)).collect();
    let script = format!(
        "DROP TABLE IF EXISTS things; CREATE TABLE things (id int NOT NULL PRIMARY KEY, {column}); INSERT INTO things VALUES {}",
        values.join(", ")
    );
    others_run(database, &script).await?;
    Ok(database.open().await?)
}

async fn names(database: &Database) -> sixfold::Result<Vec<Value>> {
    Ok(rows(&database.open().await?, "SELECT name FROM things ORDER BY id").await?.concat())
}

async fn a_null_under_a_required_field_costs_no_row(database: Database) -> Outcome {
    let tables = of::<named::Thing>();
    for way in Way::ALL {
        let store = things(&database, "name text", &["'a'", "NULL", "'c'"]).await?;
        let (before, found) = (names(&database).await?, store.verify(&tables).await?);
        assert!(found.iter().any(|it| it.kind == DifferenceKind::Unusable), "{found:#?}");
        way.mend(&database, &tables, &found).await?;
        assert_eq!(names(&database).await?, before, "{way:?}");

        // The NULL may also come between `verify` and its repair.
        others_run(&database, "UPDATE things SET name = 'b' WHERE id = 2").await?;
        let found = store.verify(&tables).await?;
        others_run(&database, "UPDATE things SET name = NULL WHERE id = 2").await?;
        way.mend(&database, &tables, &found).await?;
        assert_eq!(names(&database).await?, before, "{way:?}");

        others_run(&database, "UPDATE things SET name = 'b' WHERE id = 2").await?;
        way.mend_all(&database, &tables).await?;
        assert_eq!(names(&database).await?, ["a", "b", "c"].map(|name| Value::Text(name.into())));
    }
    Ok(())
}

async fn the_script_in_setups_error_keeps_every_row(database: Database) -> Outcome {
    let store = database.open().await?;
    store.setup(&of::<named::Thing>()).await?;
    store.repo().save_many(&[1, 2].map(|id| named::Thing { id, name: format!("n{id}") })).await?;
    let (before, error) = (names(&database).await?, store.setup(&of::<titled::Thing>()).await.unwrap_err());
    assert!(error.to_string().contains("renamed_from"), "{error}");
    let said = pipe(&database, &error.to_string())?;
    assert_eq!(names(&database).await?, before);
    store.setup(&of::<titled::Thing>()).await.map_err(|error| anyhow::anyhow!("{said}\n{error}"))?;
    store.repo().save(&titled::Thing { id: 3, title: "t".into() }).await?;
    Ok(())
}

async fn an_instant_stays_the_same_in_any_time_zone(database: Database) -> Outcome {
    let (tables, noon) = (of::<dated::Thing>(), "2031-01-01T12:00:00Z".parse()?);
    let columns =
        pick(&database, [["text"; 2], ["timestamp(3)", "timestamptz(0)"], ["timestamp(3)", "datetime"]]);
    for (way, column) in Way::ALL.into_iter().flat_map(|way| columns.map(|column| (way, column))) {
        let literal =
            pick(&database, ["'2031-01-01 12:00:00'", "'2031-01-01 12:00:00+00'", "'2031-01-01 12:00:00'"]);
        let store = things(&database, &format!("at {column} NOT NULL"), &[literal]).await?;
        assert!(!store.verify(&tables).await?.is_empty());
        way.mend_all(&database, &tables).await?;
        assert_eq!(
            store.repo::<dated::Thing>().get(&1).await?,
            Some(dated::Thing { id: 1, at: noon }),
            "{way:?} {column}"
        );
    }
    Ok(())
}

async fn a_value_that_would_not_survive_stops_the_repair(database: Database) -> Outcome {
    let tables = of::<counted::Thing>();
    for (way, odd) in
        Way::ALL.into_iter().flat_map(|way| ["'x'", "'007'", "'1.5'", "'3000000000'"].map(|odd| (way, odd)))
    {
        let store = things(&database, "name text NOT NULL", &["'1'", odd]).await?;
        let (before, found) = (names(&database).await?, store.verify(&tables).await?);
        let said = way.mend(&database, &tables, &found).await?;
        assert_eq!(names(&database).await?, before, "{way:?} {odd}");
        assert!(!matches!(way, Way::Call) || said.contains("nothing was changed"), "{said}");
    }
    for way in Way::ALL {
        things(&database, "name text NOT NULL", &["'1'", "'-20'"]).await?;
        way.mend_all(&database, &tables).await?;
        assert_eq!(names(&database).await?, [1, -20].map(Value::Int));
    }
    Ok(())
}

async fn a_repair_keeps_what_else_the_table_has(database: Database) -> Outcome {
    for way in Way::ALL {
        let column = "name varchar(9), size int DEFAULT 4 CHECK (size > 0)";
        let store = things(&database, column, &["'a', 1", "'b', 2"]).await?;
        let theirs = "CREATE UNIQUE INDEX by_size ON things (size);
            CREATE VIEW sizes AS SELECT size FROM things;
            CREATE TABLE parts (thing int, FOREIGN KEY (thing) REFERENCES things (id) ON DELETE CASCADE);
            INSERT INTO parts VALUES (1), (2)";
        others_run(&database, theirs).await?;
        way.mend_all(&database, &of::<named::Thing>()).await?;
        assert_eq!(rows(&store, "SELECT thing FROM parts").await?.len(), 2, "{way:?}");
        for refused in ["(3, 'c', 1)", "(3, 'c', 0)"] {
            assert!(others_run(&database, &format!("INSERT INTO things VALUES {refused}")).await.is_err());
        }
        store.repo().save(&named::Thing { id: 3, name: "c".repeat(99) }).await?;
        store.repo::<named::Thing>().delete(&1).await?;
        assert_eq!(
            rows(&store, "SELECT size FROM sizes ORDER BY size").await?.concat(),
            [2, 4].map(Value::Int)
        );
        assert_eq!(rows(&store, "SELECT thing FROM parts").await?.len(), 1, "{way:?}");
        others_run(&database, "DROP VIEW sizes; DROP TABLE parts").await?;
    }
    Ok(())
}

async fn a_stale_script_loses_no_later_column(database: Database) -> Outcome {
    let tables = of::<named::Thing>();
    for way in Way::ALL {
        let found = things(&database, "name text", &["'a'"]).await?.verify(&tables).await?;
        others_run(&database, "ALTER TABLE things ADD later int; UPDATE things SET later = 7").await?;
        way.mend(&database, &tables, &found).await?;
        assert_eq!(
            rows(&database.open().await?, "SELECT later FROM things").await?,
            [[Value::Int(7)]],
            "{way:?}"
        );
    }
    Ok(())
}

async fn a_widened_column_keeps_its_default(database: Database) -> Outcome {
    for way in Way::ALL {
        let store = things(&database, "name varchar(9) NOT NULL DEFAULT 'Zoë''s'", &["'a'"]).await?;
        way.mend_all(&database, &of::<named::Thing>()).await?;
        others_run(&database, "INSERT INTO things (id) VALUES (2)").await?;
        assert_eq!(store.repo::<named::Thing>().get(&2).await?.unwrap().name, "Zoë's", "{way:?}");
    }
    Ok(())
}

async fn uuids_in_text_are_converted_or_left_as_they_are(database: Database) -> Outcome {
    let (token, tables) = (Uuid::from_u128(0xabc), of::<tokened::Thing>());
    let store = things(&database, "name char(36) NOT NULL", &[&format!("'{token}'")]).await?;
    let repaired = store.repair(&tables, &store.verify(&tables).await?).await;
    if Product::of(&database).await? == Product::MySql {
        assert!(repaired.unwrap_err().to_string().contains("convert the column yourself"));
        assert_eq!(names(&database).await?, [Value::Text(token.to_string())]);
    } else {
        repaired?;
        assert_eq!(store.repo::<tokened::Thing>().get(&1).await?.unwrap().name, token);
    }
    Ok(())
}

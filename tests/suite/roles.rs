//! Roles with few privileges.

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_server!(
    rows_alone_are_enough_for_generated_keys,
    a_missing_privilege_is_named,
    a_triggers_change_is_seen,
    fields_are_named_where_the_server_hides_its_details,
    a_role_that_may_not_read_a_parent_writes_beside_waiting_calls,
    a_role_with_fewer_connections_than_the_pool_gets_every_call_through,
);
on_postgres!(
    a_sequence_that_may_not_be_set_is_stepped_past_explicit_keys,
    a_role_sets_up_its_own_schema,
    a_role_need_not_read_the_format,
);

const ROWS: &str = "SELECT, INSERT, UPDATE, DELETE";

/// A role with no privileges yet.
struct Role {
    name: String,
    url: String,
    owner: Store,
    /// What a grant on all of the test's tables is on.
    tables: String,
}

impl Role {
    async fn grant(&self, privileges: &str) -> Outcome {
        Ok(execute(&self.owner.connection(), &format!("GRANT {privileges} TO {}", self.name)).await?)
    }

    async fn open_with(&self, privileges: &str) -> anyhow::Result<Store> {
        self.grant(&format!("{privileges} ON {}", self.tables)).await?;
        Ok(Store::open(&self.url).await?)
    }
}

/// Runs a test with a new role, and drops that however the test ends.
async fn with_role(database: &Database, test: impl AsyncFnOnce(&Role) -> Outcome) -> Outcome {
    let (name, password) = (format!("sixfold_test_{}", fastrand::u32(..)), Uuid::new_v4().to_string());
    let owner = ready(database).await?;
    let (create, tables, remove) = if database.backend() == Backend::Postgres {
        let schema =
            column::<String>(&owner.connection(), "SELECT quote_ident(current_schema)").await?.remove(0);
        (
            format!("CREATE USER {name} PASSWORD '{password}'; GRANT USAGE ON SCHEMA {schema} TO {name}"),
            format!("ALL TABLES IN SCHEMA {schema}"),
            format!("DROP OWNED BY {name} CASCADE; DROP USER {name}"),
        )
    } else {
        (format!("CREATE USER {name} IDENTIFIED BY '{password}'"), "*".into(), format!("DROP USER {name}"))
    };
    execute(&owner.connection(), &create).await?;
    let url = with_options(database, &[("user", &name), ("password", &password)]);
    let role = Role { name, url, owner, tables };
    let outcome = std::panic::AssertUnwindSafe(test(&role)).catch_unwind().await;
    execute(&role.owner.connection(), &remove).await?;
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

async fn a_role_with_fewer_connections_than_the_pool_gets_every_call_through(database: Database) -> Outcome {
    with_role(&database, async |role| {
        let limit = pick(&database, ["", "CONNECTION LIMIT 2", "WITH MAX_USER_CONNECTIONS 2"]);
        execute(&role.owner.connection(), &format!("ALTER USER {} {limit}", role.name)).await?;
        let items = role.open_with(ROWS).await?.repo::<Item>();
        let caller = async |n: i32| {
            for rank in 0..10 {
                let saved = items.save(&Item { rank: Some(rank), ..item(n) }).await?;
                assert_eq!(items.get(&saved.id).await?, Some(saved));
            }
            Ok::<_, sixfold::Error>(())
        };
        try_join_all((0..24).map(caller)).await?;
        Ok(())
    })
    .await
}

/// Generated keys follow explicit ones, are not given again, and differ among racers.
async fn generates_keys(store: &Store, other: &Store) -> Outcome {
    let teams = store.repo::<Team>();
    assert_eq!(teams.create(&team(0, "first")).await?.id, 1);
    teams.create(&team(40, "explicit")).await?;
    let next = teams.create(&team(0, "next")).await?.id;
    assert_eq!(next, 41);
    teams.delete(&next).await?;
    assert!(teams.create(&team(0, "after a delete")).await?.id > next);

    let racer = async |n: usize| [store, other][n % 2].repo::<Team>().create(&team(0, &n.to_string())).await;
    let ids: std::collections::BTreeSet<i32> =
        try_join_all((0..20).map(racer)).await?.iter().map(|team| team.id).collect();
    assert!(ids.len() == 20 && ids.first() > Some(&next), "{ids:?}");
    assert_eq!(kind(teams.create(&team(0, "first")).await), ErrorKind::Duplicate);
    Ok(())
}

async fn rows_alone_are_enough_for_generated_keys(database: Database) -> Outcome {
    with_role(&database, async |role| {
        let store = role.open_with(ROWS).await?;
        store.setup(&tables()).await?;
        assert_eq!(store.verify(&tables()).await?, []);
        generates_keys(&store, &Store::open(&role.url).await?).await
    })
    .await
}

async fn a_sequence_that_may_not_be_set_is_stepped_past_explicit_keys(database: Database) -> Outcome {
    with_role(&database, async |role| {
        role.grant(&format!("USAGE ON {}", role.tables.replace("TABLES", "SEQUENCES"))).await?;
        generates_keys(&role.open_with(ROWS).await?, &Store::open(&role.url).await?).await?;
        // So a plain insert works too.
        Ok(execute(&role.owner.connection(), "INSERT INTO teams (name) VALUES ('plain')").await?)
    })
    .await
}

async fn a_missing_privilege_is_named(database: Database) -> Outcome {
    with_role(&database, async |role| {
        let items = role.open_with("SELECT").await?.repo::<Item>();
        assert_lasting(items.update(&"a".into(), ItemUpdate::new().rank(1)).await, &["UPDATE", "items"]);
        let store = role.open_with("UPDATE").await?;
        assert_lasting(store.repo::<Item>().create(&item("a")).await, &["INSERT", "items"]);
        assert_lasting(store.setup(&of::<Task>()).await, &["CREATE"]);
        let many = ItemFilter::new().id(any_of((0..901).map(|n| n.to_string())));
        let count = store.repo::<Item>().count(&many).await;
        match database.backend() {
            Backend::MySql => assert_lasting(count, &["CREATE TEMPORARY TABLES"]),
            _ => assert_eq!(count?, 0),
        }
        Ok(())
    })
    .await
}

async fn a_role_that_may_not_read_a_parent_writes_beside_waiting_calls(database: Database) -> Outcome {
    with_role(&database, async |role| {
        role.owner.repo().save(&team(1, "red")).await?;
        let held: Vec<Member> = (1..=20).map(|id| member(id, 1)).collect();
        role.owner.repo().save_many(&held).await?;
        role.grant(&format!("{ROWS} ON members")).await?;
        let members = store_at(&role.url, patient).await?.repo::<Member>();
        let holder = role.owner.begin().await?;
        for row in &held {
            holder.repo::<Member>().delete(&row.id).await?;
        }

        // There are more of these than may wait on the server.
        let waiting = try_join_all(held.iter().map(|row| started(members.delete(&row.id))));
        for id in 100..103 {
            within_limit("a free row is written", members.create(&member(id, 1))).await??;
        }
        holder.rollback().await?;
        assert_eq!(waiting.await?, [true; 20]);
        Ok(())
    })
    .await
}

async fn a_triggers_change_is_seen(database: Database) -> Outcome {
    with_role(&database, async |role| {
        let create = match database.backend() {
            Backend::MySql => "CREATE TRIGGER shout BEFORE INSERT ON teams FOR EACH ROW SET NEW.name = upper(NEW.name)",
            _ => {
                "CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.name = upper(NEW.name); RETURN NEW; END$$; \
                 CREATE TRIGGER shout BEFORE INSERT ON teams FOR EACH ROW EXECUTE FUNCTION shout()"
            }
        };
        execute(&role.owner.connection(), create).await?;
        let teams = role.open_with(ROWS).await?.repo::<Team>();
        assert_eq!(teams.save(&team(7, "reds")).await?, team(7, "REDS"));
        assert_eq!(teams.create(&team(0, "blues")).await?, team(8, "BLUES"));
        Ok(())
    })
    .await
}

entity!(parcel, "parcels" in "Post Room", Parcel, [id_keyed, feed], {
    #[sea_orm(primary_key)]
    pub id: i64,
    pub weight: i32,
});

async fn a_role_sets_up_its_own_schema(database: Database) -> Outcome {
    with_role(&database, async |role| {
        let create = format!("CREATE SCHEMA \"Post Room\" AUTHORIZATION {}", role.name);
        execute(&role.owner.connection(), &create).await?;
        // With the schema that has the owner's records on its search path, and with `public`.
        for url in [role.url.clone(), format!("{}&schema=public", role.url)] {
            let store = Store::open(url).await?;
            store.setup(&of::<parcel::Parcel>()).await?;
            assert_eq!(store.verify(&of::<parcel::Parcel>()).await?, []);
            assert_eq!(store.repo().create(&parcel::Parcel { id: 0, weight: 3 }).await?.id, 1);
            let drop = r#"DROP SCHEMA "Post Room" CASCADE"#;
            execute(&role.owner.connection(), &format!("{drop}; {create}")).await?;
        }
        Ok(())
    })
    .await
}

async fn a_role_need_not_read_the_format(database: Database) -> Outcome {
    with_role(&database, async |role| {
        role.grant(&format!("{ROWS} ON items")).await?;
        let store = Store::open(&role.url).await?;
        store.setup(&of::<Item>()).await?;
        store.repo::<Item>().save(&item("a")).await?;
        assert_eq!(item_ids(&role.owner).await?, ["a"]);
        Ok(())
    })
    .await
}

async fn fields_are_named_where_the_server_hides_its_details(database: Database) -> Outcome {
    with_role(&database, async |role| {
        if database.backend() == Backend::Postgres {
            let secure =
                "ALTER TABLE members ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON members USING (true)";
            execute(&role.owner.connection(), secure).await?;
        }
        crate::violations::each_way_names_its_fields(&role.open_with(ROWS).await?).await
    })
    .await
}

//! A migration's `down` removes what its `up` made, and nothing else.

use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(
    nothing_is_dropped_while_another_table_refers_to_one,
    a_later_migration_undoes_only_its_own_step,
    a_table_that_was_there_before_stays,
);

entity!(first, "notes", Note, [id_keyed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub text: String,
});

entity!(second, "notes", Note, [id_keyed, feed], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[sea_orm(renamed_from = "text")]
    pub body: String,
    #[sea_orm(unique)]
    pub slug: Option<String>,
    pub team_id: Option<i32>,
    #[sea_orm(belongs_to, from = "team_id", to = "id")]
    pub team: BelongsTo<Option<crate::entities::team::Entity>>,
});

fn frozen(tables: Tables) -> sixfold::Result<Tables> {
    Tables::thaw(&tables.freeze()?)
}

async fn nothing_is_dropped_while_another_table_refers_to_one(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    let tables = frozen(of::<Item>().with::<Team>().with::<Event>())?;
    tables.setup_on(&theirs).await?;
    store.repo().save(&team(1, "red")).await?;
    let fans = "CREATE TABLE fans (team int, FOREIGN KEY (team) REFERENCES teams (id) ON DELETE CASCADE)";
    others_run(&database, &format!("{fans}; INSERT INTO fans VALUES (1)")).await?;
    assert_says(tables.drop_on(&theirs).await, ErrorKind::ForeignKey, &["fans", "teams"]);
    assert_eq!(
        (store.verify(&tables).await?, rows(&store, "SELECT team FROM fans").await?.len()),
        (vec![], 1)
    );
    others_run(&database, "DROP TABLE fans").await?;
    tables.drop_on(&theirs).await?;
    assert_eq!(kind(store.repo::<Team>().get(&1).await), ErrorKind::Schema);
    Ok(())
}

async fn a_later_migration_undoes_only_its_own_step(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    let (earlier, later) = (frozen(of::<first::Note>())?, frozen(of::<second::Note>().with::<Team>())?);
    earlier.setup_on(&theirs).await?;
    let note = store.repo().save(&first::Note { id: 1, text: "kept".into() }).await?;
    for _ in 0..2 {
        later.setup_on(&theirs).await?;
        assert_eq!(store.repo::<second::Note>().get(&1).await?.unwrap().body, "kept");
        assert_eq!(kind(earlier.drop_on(&theirs).await), ErrorKind::Schema);
        later.drop_on(&theirs).await?;
        assert_eq!(store.verify(&earlier).await?, []);
        assert_eq!(store.select("SELECT * FROM notes").await?.columns.len(), 2);
        assert_eq!(store.repo::<first::Note>().get(&1).await?, Some(note.clone()));
        assert_eq!(kind(store.repo::<Team>().get(&1).await), ErrorKind::Schema);
    }
    later.drop_on(&theirs).await?;
    assert_eq!(store.repo::<first::Note>().get(&1).await?, Some(note));
    earlier.drop_on(&theirs).await?;
    assert_eq!(kind(store.repo::<first::Note>().get(&1).await), ErrorKind::Schema);
    Ok(())
}

async fn a_table_that_was_there_before_stays(database: Database) -> Outcome {
    let (store, theirs) = (database.open().await?, sea_orm::Database::connect(database.url()).await?);
    store.setup(&of::<Team>()).await?;
    store.repo().save(&team(1, "red")).await?;
    let tables = frozen(of::<Team>().with::<Item>())?;
    tables.setup_on(&theirs).await?;
    tables.drop_on(&theirs).await?;
    assert_eq!(store.repo::<Team>().get(&1).await?, Some(team(1, "red")));
    assert_eq!(kind(item_ids(&store).await), ErrorKind::Schema);
    Ok(())
}

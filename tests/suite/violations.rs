//! `Duplicate` and `ForeignKey` name their fields, however the write is made and whoever made the table.

use futures_util::future::join_all;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;

on_each_database!(on_a_table_of_ours, on_a_table_with_other_names_for_its_constraints);

#[track_caller]
fn assert_names<T: std::fmt::Debug>(result: sixfold::Result<T>, kind: ErrorKind, fields: &[&str]) {
    let error = result.expect_err("the call should have failed");
    assert_eq!(
        (error.kind(), error.fields().collect(), error.field()),
        (kind, fields.to_vec(), fields.first().copied())
    );
}

async fn on_a_table_of_ours(database: Database) -> Outcome {
    each_way_names_its_fields(&ready_with(&database, patient).await?).await
}

async fn on_a_table_with_other_names_for_its_constraints(database: Database) -> Outcome {
    let create = "CREATE TABLE teams (id integer PRIMARY KEY, name varchar(255) NOT NULL UNIQUE); \
         CREATE TABLE members (id integer NOT NULL, email varchar(255), team_id integer NOT NULL, number integer NOT NULL, \
           mentor_id integer, CONSTRAINT c1 PRIMARY KEY (id), CONSTRAINT c2 UNIQUE (email), CONSTRAINT c3 UNIQUE (number, team_id), \
           CONSTRAINT c4 FOREIGN KEY (team_id) REFERENCES teams (id), CONSTRAINT c5 FOREIGN KEY (mentor_id) REFERENCES members (id))";
    others_run(&database, create).await?;
    each_way_names_its_fields(&store_at(database.url(), patient).await?).await
}

pub async fn each_way_names_its_fields(store: &Store) -> Outcome {
    use ErrorKind::{Duplicate, ForeignKey};
    let (teams, members) = (store.repo::<Team>(), store.repo::<Member>());
    teams.save(&team(1, "a")).await?;
    let first = Member { email: Some("taken".into()), ..member(1, 1) };
    members.save_many(&[first.clone(), Member { mentor_id: Some(1), ..member(2, 1) }]).await?;

    let faults: [(Member, ErrorKind, &[&str]); 5] = [
        (Member { number: 9, ..member(1, 1) }, Duplicate, &["id"]),
        (Member { email: first.email.clone(), ..member(3, 1) }, Duplicate, &["email"]),
        (Member { number: 1, ..member(4, 1) }, Duplicate, &["team_id", "number"]),
        (Member { mentor_id: Some(1), ..member(5, 77) }, ForeignKey, &["team_id"]),
        (Member { mentor_id: Some(77), ..member(6, 1) }, ForeignKey, &["mentor_id"]),
    ];
    let at_once = join_all(faults.iter().map(|(row, ..)| members.create(row))).await;
    for ((row, kind, fields), shared) in faults.iter().zip(at_once) {
        assert_names(shared, *kind, fields);
        assert_names(members.create(row).await, *kind, fields);
        assert_names(store.atomic().save(&team(2, "b")).create(row).commit().await, *kind, fields);
        let tx = store.begin().await?;
        assert_names(tx.repo::<Member>().create(row).await, *kind, fields);
        tx.rollback().await?;
    }

    let mut many: Vec<Member> = (10..600).map(|id| Member { mentor_id: Some(1), ..member(id, 1) }).collect();
    many[400].team_id = 77;
    assert_names(members.save_many(&many).await, ForeignKey, &["team_id"]);
    assert_names(members.update(&2, MemberUpdate::new().team_id(77)).await, ForeignKey, &["team_id"]);
    assert_names(
        members.update_returning(&2, MemberUpdate::new().email("taken")).await,
        Duplicate,
        &["email"],
    );
    let all = member::MemberFilter::new();
    assert_names(members.update_where(&all, MemberUpdate::new().team_id(77)).await, ForeignKey, &["team_id"]);
    assert_names(members.update_where(&all, MemberUpdate::new().email("x")).await, Duplicate, &["email"]);

    // A parent that is not committed yet is not the one at fault.
    let tx = store.begin().await?;
    tx.repo::<Team>().save(&team(3, "c")).await?;
    let orphan = Member { mentor_id: Some(77), ..member(7, 3) };
    assert_names(tx.repo::<Member>().save(&orphan).await, ForeignKey, &["mentor_id"]);
    assert_eq!(kind(tx.commit().await), ErrorKind::Aborted);

    assert_names(teams.delete(&1).await, ForeignKey, &[]);
    assert_names(members.delete(&1).await, ForeignKey, &[]);
    Ok(())
}

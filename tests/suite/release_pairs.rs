//! A property of any two releases of an entity that run side by side: no value is lost, and each call
//! works or says why not.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use anyhow::{Context, ensure};
use fastrand::Rng;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::table::{FieldInfo, Kind, Record, Table};
use sixfold::{Row, Value};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::entity;
use crate::shell::Way;
use crate::support::*;

on_each_database!(two_releases_side_by_side_lose_nothing);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "stage", rename_all = "snake_case")]
pub enum Stage {
    Open,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "stage", rename_all = "snake_case")]
pub enum LaterStage {
    Open,
    Held,
    Done,
}

/// A release of the entity, with these fields after its key.
macro_rules! release {
    ($module:ident, $categories:tt, $($fields:tt)*) => {
        entity!($module, "cards", Card, $categories, {
            #[sea_orm(primary_key, auto_increment = false)]
            pub id: i32,
            $($fields)*
        });
    };
}

release!(first, [id_keyed], pub size: i16, pub stage: Stage,
    #[sea_orm(column_type = "String(StringLen::N(9))")] pub nick: Option<String>);
release!(added, [id_keyed, feed], pub size: i16, pub stage: Stage, pub nick: Option<String>,
    #[sea_orm(indexed)] pub note: Option<String>, #[sea_orm(default_value = 3)] pub rank: i32);
release!(required, [id_keyed], pub size: i16, pub stage: Stage, pub nick: Option<String>, pub weight: i32);
release!(widened, [id_keyed, feed], pub size: i64, pub stage: Stage,
    #[sea_orm(column_type = "String(StringLen::N(90))")] pub nick: Option<String>);
release!(removed, [id_keyed], pub stage: Stage);
release!(variant, [id_keyed], pub size: i16, pub stage: LaterStage, pub nick: Option<String>);
release!(leased, [stateful, filtered_query, feed, leases], pub size: i16,
    #[repository(state, filter)] pub stage: Stage, pub nick: Option<String>);
release!(logged, [mvcc], pub size: i16, pub stage: Stage, pub nick: Option<String>);
release!(renamed, [id_keyed, feed], pub size: i16, pub stage: Stage,
    #[sea_orm(renamed_from = "nick")] pub alias: Option<String>);

#[async_trait(?Send)]
trait Release {
    fn table(&self) -> &'static Table;
    fn tables(&self) -> Tables;
    async fn write(&self, store: &Store, row: Row) -> sixfold::Result<()>;
    async fn read(&self, store: &Store, id: i32) -> sixfold::Result<Option<Row>>;
}

struct Of<T>(PhantomData<T>);

/// Every release, oldest first, each with its call that writes.
macro_rules! releases {
    ($($module:ident: |$repo:ident, $card:ident| $write:expr;)*) => {
        $(#[async_trait(?Send)]
        impl Release for Of<$module::Card> {
            fn table(&self) -> &'static Table {
                $module::Card::table()
            }

            fn tables(&self) -> Tables {
                of::<$module::Card>()
            }

            async fn write(&self, store: &Store, row: Row) -> sixfold::Result<()> {
                let ($repo, $card) = (store.repo::<$module::Card>(), $module::Card::from_row(row)?);
                $write.await.map(drop)
            }

            async fn read(&self, store: &Store, id: i32) -> sixfold::Result<Option<Row>> {
                Ok(store.repo::<$module::Card>().get(&id).await?.map(|card| card.to_row()))
            }
        })*

        const RELEASES: &[(&str, &dyn Release)] = &[$((stringify!($module), &Of::<$module::Card>(PhantomData))),*];
    };
}

releases! {
    first: |repo, card| repo.save(&card);
    added: |repo, card| repo.save(&card);
    required: |repo, card| repo.save(&card);
    widened: |repo, card| repo.save(&card);
    removed: |repo, card| repo.save(&card);
    variant: |repo, card| repo.save(&card);
    leased: |repo, card| repo.save(&card);
    logged: |repo, card| repo.append_op(Op::publish(card));
    renamed: |repo, card| repo.save(&card);
}

/// The last value that was acknowledged for each key and field.
type Acknowledged = BTreeMap<(i32, &'static str), Value>;

fn first_name(name: &str) -> &str {
    if name == "alias" { "nick" } else { name }
}

fn value(rng: &mut Rng, field: &FieldInfo) -> Value {
    match field.kind {
        _ if field.optional && rng.u8(..5) == 0 => Value::Null,
        _ if !field.variants.is_empty() => rng.choice(field.variants.clone()).unwrap(),
        Kind::Int { max, .. } if rng.u8(..4) == 0 => Value::Int(max),
        Kind::Text { max } if rng.u8(..4) == 0 => Value::Text("é".repeat(max.unwrap_or(99) as usize)),
        Kind::Text { .. } => Value::Text(format!("t{}", rng.u8(..))),
        _ => Value::Int(rng.i64(..100).rem_euclid(100)),
    }
}

/// Writes a row or reads one, and returns whether that worked.
async fn call(
    rng: &mut Rng,
    release: &dyn Release,
    store: &Store,
    known: &mut Acknowledged,
) -> anyhow::Result<bool> {
    let (fields, id) = (&release.table().fields, rng.i32(1..6));
    let outcome = if rng.u8(..3) > 0 {
        let mut row: Row = fields.iter().map(|field| value(rng, field)).collect();
        row[0] = Value::Int(id.into());
        let values = fields.iter().map(|field| (id, first_name(field.name))).zip(row.clone());
        release.write(store, row).await.map(|()| known.extend(values))
    } else {
        release.read(store, id).await.map(|row| {
            assert_eq!(row.is_some(), known.contains_key(&(id, "id")));
            for (field, value) in fields.iter().zip(row.unwrap_or_default()) {
                assert!(
                    known.get(&(id, first_name(field.name))).is_none_or(|it| *it == value),
                    "{}",
                    field.name
                );
            }
        })
    };
    if let Err(error) = &outcome {
        ensure!(matches!(error.kind(), ErrorKind::Schema | ErrorKind::Invalid), "{error:?}");
    }
    Ok(outcome.is_ok())
}

async fn check_stored(database: &Database, known: &Acknowledged) -> Outcome {
    let (table, mut stored) = (database.open().await?.select("SELECT * FROM cards").await?, BTreeMap::new());
    for row in table.rows {
        let id = row[0].as_int().unwrap() as i32;
        stored.extend(table.columns.iter().map(|(name, _)| (id, first_name(name).to_owned())).zip(row));
    }
    for ((id, name), value) in known {
        ensure!(
            stored.get(&(*id, (*name).to_owned())) == Some(value),
            "{name} of {id} is not {value:?}: {stored:?}"
        );
    }
    ensure!(stored.keys().all(|(id, _)| known.contains_key(&(*id, "id"))), "a refused row is stored");
    Ok(())
}

async fn side_by_side(database: &Database, rng: &mut Rng, pair: [&dyn Release; 2]) -> Outcome {
    let (stores, mut known) = ([database.open().await?, database.open().await?], Acknowledged::new());
    let later = pair[1].tables();
    stores[0].setup(&pair[0].tables()).await?;
    for _ in 0..5 {
        ensure!(call(rng, pair[0], &stores[0], &mut known).await?);
    }
    if let Err(error) = stores[1].setup(&later).await {
        ensure!(error.kind() == ErrorKind::Schema, "{error:?}");
    }
    for round in 0..2 {
        for _ in 0..12 {
            let which = rng.usize(..2);
            call(rng, pair[which], &stores[which], &mut known).await?;
        }
        check_stored(database, &known).await?;
        if round == 0 {
            let differences = stores[1].verify(&later).await?;
            let repairable: Vec<_> = differences.into_iter().filter(|it| it.repairable).collect();
            rng.choice(Way::ALL).unwrap().mend(database, &later, &repairable).await?;
        }
    }
    // Once `verify` has nothing to say, the later release's every call works.
    if stores[1].verify(&later).await?.is_empty() {
        let store = database.open().await?;
        for _ in 0..6 {
            ensure!(
                call(rng, pair[1], &store, &mut known).await?,
                "a call failed, and `verify` finds nothing"
            );
        }
    }
    check_stored(database, &known).await
}

async fn two_releases_side_by_side_lose_nothing(database: Database) -> Outcome {
    for seed in seeds(20) {
        let mut rng = Rng::with_seed(seed);
        // First each change by itself, and then any two releases.
        let later = 1 + seed as usize % (RELEASES.len() - 1);
        let earlier = if (seed as usize) < RELEASES.len() - 1 { 0 } else { rng.usize(..RELEASES.len() - 1) };
        let [(one, earlier), (other, later)] = [RELEASES[earlier], RELEASES[later]];
        let outcome = side_by_side(&database, &mut rng, [earlier, later]).await;
        outcome.with_context(|| format!("SIXFOLD_SEED={seed}: {one}, then {other}"))?;
        let own = ["log", "head", "feed", "mark", "lease"].map(|it| format!("cards_sixfold_{it}"));
        let drops = own.iter().map(String::as_str).chain(["cards", "sixfold_ledger"]);
        let mut script: String = drops.map(|table| format!("DROP TABLE IF EXISTS {table};")).collect();
        script += pick(&database, ["", "DROP TYPE IF EXISTS stage", ""]);
        others_run(&database, &script).await?;
    }
    Ok(())
}

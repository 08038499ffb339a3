//! Repositories over a schema that someone else made: the Chinook sample database, by Luis Rocha (MIT).
//!
//! These tests read outside data, and are left out where it is absent.

use futures_util::TryStreamExt;
use sea_orm::entity::prelude::*;
use sixfold::DifferenceKind;
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database, on_each_database, register};

use crate::Outcome;
use crate::support::*;

register!({
    let present = outside_data("chinook").is_some();
    let tests =
        on_each_database("chinook::repositories_agree_with_plain_sql", repositories_agree_with_plain_sql);
    let relations = on_each_database("chinook::among_agrees_with_plain_sql", among_agrees_with_plain_sql);
    tests.into_iter().chain(relations).map(|test| test.only_if(present)).collect()
});

async fn loaded(database: &Database) -> anyhow::Result<Store> {
    let file = match database.backend() {
        Backend::Postgres => "Chinook_PostgreSql.sql",
        Backend::MySql => "Chinook_MySql.sql",
        _ => "Chinook_Sqlite.sql",
    };
    let script = std::fs::read_to_string(outside_data("chinook").unwrap().join(file))?;
    let store = database.open().await?;
    // What comes before the first table makes a database of the script's own choosing.
    store.connection().execute_unprepared(&script[script.find("CREATE TABLE").unwrap()..]).await?;
    Ok(store)
}

async fn among_agrees_with_plain_sql(database: Database) -> Outcome {
    let store = loaded(&database).await?;
    match database.backend() {
        Backend::Postgres => snake::check_relations(&store, snake_cased).await,
        _ => pascal::check_relations(&store, str::to_owned).await,
    }
}

async fn repositories_agree_with_plain_sql(database: Database) -> Outcome {
    let store = loaded(&database).await?;
    match database.backend() {
        Backend::Postgres => snake::check(&store, &database, snake_cased).await,
        _ => pascal::check(&store, &database, str::to_owned).await,
    }
}

/// `PlaylistTrack` as `playlist_track`, within double quotes.
fn snake_cased(sql: &str) -> String {
    let snake = |name: &str| {
        let lower = |(n, c): (usize, char)| {
            format!("{}{}", if n > 0 && c.is_uppercase() { "_" } else { "" }, c.to_lowercase())
        };
        name.chars().enumerate().map(lower).collect()
    };
    sql.split('"')
        .enumerate()
        .map(|(n, part)| if n % 2 == 1 { snake(part) } else { part.to_owned() })
        .collect()
}

/// The three scripts differ in their names, so the entities are written once for each style.
macro_rules! chinook {
    ($module:ident, $case:literal, $track:literal, $invoice:literal, $listed:literal, [$artist:literal, $album:literal, $customer:literal, $line:literal]) => {
        mod $module {
            use super::*;

            chinook!(@entity track, $track, $case, Track, {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub track_id: i32,
                #[sea_orm(column_type = "String(StringLen::N(200))")]
                #[repository(filter, sort)]
                pub name: String,
                #[repository(filter)]
                pub album_id: Option<i32>,
                pub media_type_id: i32,
                #[repository(filter)]
                pub genre_id: Option<i32>,
                #[sea_orm(column_type = "String(StringLen::N(220))")]
                #[repository(filter, sort, update)]
                pub composer: Option<String>,
                #[repository(filter, sort)]
                pub milliseconds: i32,
                #[sea_orm(column_type = "Decimal(Some((10, 2)))")]
                #[repository(filter, sort)]
                pub unit_price: Decimal,
            });
            chinook!(@entity invoice, $invoice, $case, Invoice, {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub invoice_id: i32,
                pub customer_id: i32,
                #[repository(filter, sort)]
                pub invoice_date: DateTime,
                #[sea_orm(column_type = "Decimal(Some((10, 2)))")]
                #[repository(filter)]
                pub total: Decimal,
            });
            chinook!(@entity listed, $listed, $case, Listed, {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub playlist_id: i32,
                #[sea_orm(primary_key, auto_increment = false)]
                pub track_id: i32,
            });
            chinook!(@entity artist, $artist, $case, Artist, {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub artist_id: i32,
            });
            chinook!(@entity album, $album, $case, Album, {
                #[sea_orm(primary_key, auto_increment = false)]
                pub album_id: i32,
                pub artist_id: i32,
            });
            chinook!(@entity customer, $customer, $case, Customer, {
                #[sea_orm(primary_key, auto_increment = false)]
                #[repository(filter)]
                pub customer_id: i32,
                #[repository(filter)]
                pub state: Option<String>,
            });
            chinook!(@entity line, $line, $case, Line, {
                #[sea_orm(primary_key, auto_increment = false)]
                pub invoice_line_id: i32,
                pub invoice_id: i32,
                #[repository(filter)]
                pub track_id: i32,
            });
            use album::{Album, AlbumFilter};
            use artist::{Artist, ArtistFilter};
            use customer::{Customer, CustomerFilter};
            use invoice::{Invoice, InvoiceFilter};
            use line::{Line, LineFilter};
            use listed::{Listed, ListedFilter};
            use track::{Track, TrackFilter, TrackUpdate};

            pub async fn check_relations(store: &Store, spelled: fn(&str) -> String) -> Outcome {
                let plain = async |sql: &str| column::<i32>(&store.connection(), &spelled(sql)).await;
                let (tracks, customers) = (store.repo::<Track>(), store.repo::<Customer>());

                let listed = |playlist: i32| TrackFilter::new().track_id(among(Listed::TRACK_ID, ListedFilter::new().playlist_id(playlist)));
                let in_list = |playlist| format!(r#""TrackId" IN (SELECT "TrackId" FROM "PlaylistTrack" WHERE "PlaylistId" = {playlist})"#);
                let unsold = TrackFilter::new().track_id(not(among(Line::TRACK_ID, LineFilter::new())));
                let is_unsold = r#"NOT EXISTS (SELECT 1 FROM "InvoiceLine" l WHERE l."TrackId" = "Track"."TrackId")"#;
                // The composer is NULL in many rows, on both sides.
                let of_drama = among(Track::COMPOSER, TrackFilter::new().genre_id(any_of([2, 21])));
                let is_of_drama = r#"EXISTS (SELECT 1 FROM "Track" t WHERE t."GenreId" IN (2, 21) AND t."Composer" = "Track"."Composer")"#;
                for (filter, sql) in [
                    (listed(5), in_list(5)),
                    (listed(12).and(unsold.clone()), format!("{} AND {is_unsold}", in_list(12))),
                    (listed(16).or(listed(17)).or(TrackFilter::new().album_id(9)), format!(r#"{} OR {} OR "AlbumId" = 9"#, in_list(16), in_list(17))),
                    (TrackFilter::new().composer(of_drama.clone()), is_of_drama.to_owned()),
                    (listed(5).composer(not(of_drama)), format!("{} AND NOT {is_of_drama}", in_list(5))),
                ] {
                    let order = r#"ORDER BY "Composer" IS NULL, "Composer" DESC, "TrackId""#;
                    let expected = plain(&format!(r#"SELECT "TrackId" FROM "Track" WHERE {sql} {order}"#)).await?;
                    let found = both_ways(&tracks, &filter.clone().sort_by_composer(Direction::Desc), 211).await?;
                    assert!(found.iter().map(Keyed::id).eq(expected.iter().copied()) && !found.is_empty(), "{sql}");
                    assert_eq!(tracks.count(&filter).await?, expected.len() as u64);
                    let lengths = plain(&format!(r#"SELECT "Milliseconds" FROM "Track" WHERE {sql}"#)).await?;
                    assert_eq!(tracks.sum(&filter, Track::MILLISECONDS).await?, lengths.iter().map(|&it| i64::from(it)).sum::<i64>());
                    assert_eq!(tracks.max(&filter, Track::MILLISECONDS).await?, lengths.iter().copied().max());
                    assert_eq!(tracks.count_by(&filter, Track::GENRE_ID).await?.iter().map(|(_, n)| n).sum::<u64>(), lengths.len() as u64);
                }

                let jazz = among(Track::TRACK_ID, TrackFilter::new().genre_id(2));
                let bought = InvoiceFilter::new().invoice_id(among(Line::INVOICE_ID, LineFilter::new().track_id(jazz)));
                let buyers = CustomerFilter::new().customer_id(among(Invoice::CUSTOMER_ID, bought));
                let joined = r#"FROM "Customer" c JOIN "Invoice" i ON i."CustomerId" = c."CustomerId"
                    JOIN "InvoiceLine" l ON l."InvoiceId" = i."InvoiceId" JOIN "Track" t ON t."TrackId" = l."TrackId" WHERE t."GenreId" = 2"#;
                let ids = async |filter| both_ways(&customers, &filter, 7).await.map(|found| found.iter().map(Keyed::id).collect::<Vec<_>>());
                assert_eq!(ids(buyers.clone()).await?, plain(&format!(r#"SELECT DISTINCT c."CustomerId" {joined} ORDER BY 1"#)).await?);
                let elsewhere = format!(r#"SELECT "CustomerId" FROM "Customer" o WHERE NOT EXISTS (SELECT 1 {joined} AND c."State" = o."State") ORDER BY 1"#);
                assert_eq!(ids(CustomerFilter::new().state(not(among(Customer::STATE, buyers)))).await?, plain(&elsewhere).await?);

                let idle = ArtistFilter::new().artist_id(not(among(Album::ARTIST_ID, AlbumFilter::new())));
                let idle_ids: Vec<i32> = store.repo::<Artist>().all(&idle).await?.iter().map(Keyed::id).collect();
                let sql = r#"SELECT a."ArtistId" FROM "Artist" a LEFT JOIN "Album" b ON b."ArtistId" = a."ArtistId" WHERE b."AlbumId" IS NULL ORDER BY 1"#;
                assert_eq!((idle_ids.len(), idle_ids), (71, plain(sql).await?));
                assert_eq!(store.repo::<Artist>().delete_where(&idle).await?, 71);
                assert!(plain(sql).await?.is_empty());

                let expected = plain(&format!(r#"SELECT "TrackId" FROM "Track" WHERE {} AND {is_unsold} ORDER BY 1"#, in_list(5))).await?;
                let marked = tracks.update_where(&listed(5).and(unsold), TrackUpdate::new().composer("Unsold")).await?;
                assert_eq!(marked, expected.len() as u64);
                assert_eq!(plain(r#"SELECT "TrackId" FROM "Track" WHERE "Composer" = 'Unsold' ORDER BY 1"#).await?, expected);
                Ok(())
            }

            pub async fn check(store: &Store, database: &Database, spelled: fn(&str) -> String) -> Outcome {
                let (tracks, invoices, lists) = (store.repo::<Track>(), store.repo::<Invoice>(), store.repo::<Listed>());
                let plain = async |sql: &str| column::<i32>(&store.connection(), &spelled(sql)).await;
                let tables = Tables::new().with::<Track>().with::<Invoice>().with::<Listed>();
                let before = store.verify(&tables).await?;

                let by_composer = TrackFilter::new().sort_by_composer(Direction::Desc).sort_by_milliseconds(Direction::Asc);
                let order = r#"ORDER BY "Composer" IS NULL, "Composer" DESC, "Milliseconds", "TrackId""#;
                for (filter, sql) in [
                    (by_composer.clone(), "1 = 1"),
                    (by_composer.clone().unit_price(gt(Decimal::new(99, 2))), r#""UnitPrice" > 0.99"#),
                    (by_composer.clone().composer(is_null()).album_id(between(10, 90)), r#""Composer" IS NULL AND "AlbumId" BETWEEN 10 AND 90"#),
                    (by_composer.clone().name(contains("%")), r#""Name" LIKE '%!%%' ESCAPE '!'"#),
                    (by_composer.name(starts_with("1")), r#""Name" LIKE '1%'"#),
                ] {
                    let (mut ids, mut next) = (Vec::new(), Some(Page::first(211)));
                    while let Some(page) = next {
                        let listing = tracks.query(&filter, page).await?;
                        next = listing.next_cursor().map(|cursor| Page::after(cursor.clone(), 211));
                        ids.extend(listing.iter().map(|track| track.track_id));
                    }
                    let expected = plain(&format!(r#"SELECT "TrackId" FROM "Track" WHERE {sql} {order}"#)).await?;
                    assert!(ids == expected && !ids.is_empty(), "{sql}");
                    assert_eq!(tracks.count(&filter).await?, ids.len() as u64);
                }

                let integer = if database.backend() == Backend::MySql { "SIGNED" } else { "INTEGER" };
                let cents = plain(&format!(r#"SELECT CAST(ROUND("Total" * 100) AS {integer}) FROM "Invoice""#)).await?;
                let all = InvoiceFilter::new();
                assert_eq!(invoices.sum(&all, Invoice::TOTAL).await?, Decimal::new(cents.iter().sum::<i32>().into(), 2));
                let first = invoices.get(&1).await?.unwrap();
                let year = all.invoice_date(between(first.invoice_date, first.invoice_date + chrono::TimeDelta::days(365)));
                let sql = format!(r#"SELECT "InvoiceId" FROM "Invoice" WHERE "InvoiceDate" <= '{}' AND "Total" = 1.98 ORDER BY 1"#, first.invoice_date + chrono::TimeDelta::days(365));
                let found = invoices.stream(&year.total(Decimal::new(198, 2))).map_ok(|invoice| invoice.invoice_id);
                assert_eq!(found.try_collect::<Vec<_>>().await?, plain(&sql).await?);
                let listed = lists.stream(&ListedFilter::new()).map_ok(|listed| listed.track_id).try_collect::<Vec<_>>().await?;
                assert!(listed == plain(r#"SELECT "TrackId" FROM "PlaylistTrack" ORDER BY "PlaylistId", "TrackId""#).await?);

                // The entities have only some of the columns, and a write must leave the others alone.
                let (track, sizes) = (tracks.get(&1).await?.unwrap(), r#"SELECT "Bytes" FROM "Track" WHERE "TrackId" = 1"#);
                let size = plain(sizes).await?;
                tracks.save_many(&[Track { name: "Renamed".into(), ..track.clone() }, Track { track_id: 9000, ..track.clone() }]).await?;
                assert_eq!(plain(sizes).await?, size);
                tracks.increment(&9000, Track::UNIT_PRICE, Decimal::new(2, 2)).await?;
                assert_eq!(plain(r#"SELECT "TrackId" FROM "Track" WHERE "UnitPrice" = 1.01 OR "Name" = 'Renamed' ORDER BY 1"#).await?, [1, 9000]);
                invoices.save(&Invoice { invoice_id: 9000, ..first.clone() }).await?;
                let sql = format!(r#"SELECT "InvoiceId" FROM "Invoice" WHERE "InvoiceDate" = '{}' ORDER BY 1"#, first.invoice_date);
                assert_eq!(plain(&sql).await?, [1, 9000]);
                assert!(lists.create_if_absent(&Listed { playlist_id: 2, track_id: 9000 }).await?);
                assert_eq!(kind(lists.create(&Listed { playlist_id: 2, track_id: 9000 }).await), ErrorKind::Duplicate);
                assert_eq!(kind(lists.save(&Listed { playlist_id: 2, track_id: 9001 }).await), ErrorKind::ForeignKey);
                assert_eq!(kind(tracks.delete(&9000).await), ErrorKind::ForeignKey);
                assert!(lists.delete(&(2, 9000)).await? && tracks.delete(&9000).await?);

                let unportable = before.iter().filter(|difference| difference.kind != DifferenceKind::Missing);
                let columns: Vec<_> = unportable.filter_map(|difference| difference.column.as_deref()).collect();
                let expected: &[&str] = match database.backend() {
                    Backend::Postgres => &["name", "composer"],
                    Backend::MySql => &["Name", "Composer", "InvoiceDate"],
                    _ => &[],
                };
                assert_eq!(columns, expected, "{before:#?}");
                assert_eq!(store.verify(&tables).await?, before);
                Ok(())
            }
        }
    };
    (@entity $module:ident, $table:literal, $case:literal, $name:ident, { $($fields:tt)* }) => {
        #[allow(dead_code)]
        mod $module {
            use super::*;

            #[sea_orm::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table, rename_all = $case)]
            #[repository(name = $name, id_keyed, filtered_query)]
            pub struct Model { $($fields)* }

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

chinook!(
    pascal,
    "PascalCase",
    "Track",
    "Invoice",
    "PlaylistTrack",
    ["Artist", "Album", "Customer", "InvoiceLine"]
);
chinook!(
    snake,
    "snake_case",
    "track",
    "invoice",
    "playlist_track",
    ["artist", "album", "customer", "invoice_line"]
);

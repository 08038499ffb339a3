//! What a call sends grows no faster than its job, and a job in pieces is still one.

use futures_util::TryStreamExt;
use futures_util::future::{LocalBoxFuture, try_join_all};
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;
use crate::support::*;
pub use article::{Article, ArticleFilter, ArticleUpdate};

on_each_server!(
    a_write_by_filter_sends_no_more_for_more_matches,
    what_a_stream_sends_grows_in_step_with_its_list,
);
on_each_database!(
    a_late_refusal_undoes_the_whole_of_a_write_by_filter,
    busy_tables_may_outnumber_connections
);

entity!(article, "articles", Article, [id_keyed, filtered_query, feed], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter, sort)]
    pub id: i64,
    #[sea_orm(column_type = "Text")]
    #[repository(update)]
    pub body: String,
    #[repository(filter, update)]
    pub views: i32,
    #[repository(version)]
    pub version: i32,
});

pub fn article(id: i64, bytes: usize) -> Article {
    Article { id, body: "x".repeat(bytes), views: 0, version: 0 }
}

/// Items whose key is 100,000 and whose rank is 0, and so on up.
pub async fn fill_items(store: &Store, count: u32) -> Outcome {
    let fill =
        format!("INSERT INTO items (id, \"rank\", price) SELECT 100000 + n, n, 0 FROM {}", numbers(count));
    Ok(execute(&store.connection(), &fill).await?)
}

async fn a_write_by_filter_sends_no_more_for_more_matches(database: Database) -> Outcome {
    fill_items(&with_tables(&database, &of::<Item>(), patient).await?, 5004).await?;
    let proxy = Proxy::to(database.url()).await?;
    let items = through(&proxy, |config| config.max_connections = 1).await?.repo::<Item>();
    let cost = async |first: i64, matches: i64| {
        let (requests, bytes) = (proxy.requests(), proxy.bytes_sent());
        let filter = ItemFilter::new().rank(between(first, first + matches - 1));
        let updated = items.update_where(&filter, ItemUpdate::new().note("seen".to_owned())).await?;
        assert_eq!([updated, items.delete_where(&filter).await?], [matches.cast_unsigned(); 2]);
        anyhow::Ok((proxy.requests() - requests, proxy.bytes_sent() - bytes))
    };
    // The first also learns about the table, and prepares its statements.
    cost(0, 2).await?;
    let (few, many) = (cost(2, 2).await?, cost(4, 5000).await?);
    // There is room for the check of a connection that has been idle.
    let is_flat = many.0 <= few.0 + 2 && many.0 <= 12 && many.1 <= few.1 + 100;
    assert!(is_flat, "requests and bytes: {few:?} for 2 matches, {many:?} for 5000");
    Ok(())
}

async fn what_a_stream_sends_grows_in_step_with_its_list(database: Database) -> Outcome {
    fill_items(&with_tables(&database, &of::<Item>(), patient).await?, 8000).await?;
    let proxy = Proxy::to(database.url()).await?;
    let items = through(&proxy, |_| {}).await?.repo::<Item>();
    let keys = |count: i64| ItemFilter::new().id(any_of((0..count).map(|n| (100_000 + n).to_string())));
    let filters: [(&str, &dyn Fn(i64) -> ItemFilter); 3] = [
        ("keys", &keys),
        ("keys, in another order", &|count| keys(count).sort_by_rank(Direction::Desc)),
        ("another field", &|count| ItemFilter::new().rank(any_of(0..count))),
    ];
    let mut steep = Vec::new();
    for (list, filter) in filters {
        let bytes_for = async |count: i64| {
            let before = proxy.bytes_sent();
            let found: Vec<Item> = items.stream(&filter(count)).try_collect().await?;
            let mut ranks: Vec<i64> = found.into_iter().filter_map(|item| item.rank).collect();
            if list.ends_with("another order") {
                ranks.reverse();
            }
            assert!(ranks.into_iter().eq(0..count), "{list}");
            anyhow::Ok(proxy.bytes_sent() - before)
        };
        let (short, long) = (bytes_for(2000).await?, bytes_for(8000).await?);
        if long > short * 6 {
            steep.push(format!("{list}: {short} bytes for 2000, {long} for 8000"));
        }
    }
    assert!(steep.is_empty(), "{steep:#?}");
    Ok(())
}

async fn a_late_refusal_undoes_the_whole_of_a_write_by_filter(database: Database) -> Outcome {
    const ROWS: u32 = 3000;
    let store = with_tables(&database, &of::<Article>(), patient).await?;
    // The last row's version cannot be raised.
    let fill = format!(
        "INSERT INTO articles (id, body, views, version) \
         SELECT n, '', 0, CASE n WHEN {ROWS} - 1 THEN {} ELSE 1 END FROM {}",
        i32::MAX,
        numbers(ROWS)
    );
    execute(&store.connection(), &fill).await?;
    let refused = async |articles: Repo<Article>| {
        let update = ArticleUpdate::new().views(1).body("x".repeat(2000));
        assert_eq!(kind(articles.update_where(&ArticleFilter::new(), update).await), ErrorKind::Invalid);
        assert_eq!(articles.count(&ArticleFilter::new().views(1)).await?, 0);
        anyhow::Ok(())
    };
    refused(store.repo()).await?;

    let tx = store.begin().await?;
    tx.repo().create(&article(-1, 0)).await?;
    refused(tx.repo()).await?;
    tx.repo().create(&article(-2, 0)).await?;
    tx.commit().await?;

    let articles = store.repo::<Article>();
    assert_eq!(articles.count(&ArticleFilter::new().views(0)).await?, u64::from(ROWS) + 2);
    let changes = articles.changes(Position::START, 10).await?;
    assert_eq!(changes.iter().map(|change| change.value.id).collect::<Vec<_>>(), [-1, -2]);
    Ok(())
}

/// Twenty callers each save and read five rows.
fn keep_busy<T>(store: &Store, row: fn(i32) -> T) -> LocalBoxFuture<'_, sixfold::Result<()>>
where
    T: sixfold::table::Record + Keyed,
    Repo<T>: IdKeyedRepository<T>,
{
    let caller = move |n: i32| async move {
        for id in n * 5..(n + 1) * 5 {
            let saved = store.repo::<T>().save(&row(id)).await?;
            assert!(store.repo::<T>().get(&Keyed::id(&saved)).await?.is_some());
        }
        Ok::<_, sixfold::Error>(())
    };
    Box::pin(async move { try_join_all((1..=20).map(caller)).await.map(drop) })
}

async fn busy_tables_may_outnumber_connections(database: Database) -> Outcome {
    let tables = tables().with::<Task>().with::<Article>();
    let store = with_tables(&database, &tables, |config| config.max_connections = 1).await?;
    store.repo().save(&team(1, "red")).await?;
    try_join_all([
        keep_busy(&store, item),
        keep_busy(&store, |id| pending(id as u128)),
        keep_busy(&store, |id| task(id.into())),
        keep_busy(&store, |id| article(id.into(), 10)),
        keep_busy(&store, |id| team(id, &id.to_string())),
        keep_busy(&store, |id| member(id, 1)),
    ])
    .await?;
    Ok(())
}

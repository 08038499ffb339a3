//! Filters and lookups across entities.

use futures_util::future::try_join_all;
use sea_orm::TransactionTrait;
use sea_orm::entity::prelude::*;
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::{Filter, limits};
use sixfold_conformance::{Database, Memory};

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
pub use label::{Label, LabelFilter};
pub use post::{Post, PostFilter, PostUpdate};

on_each_database!(
    null_is_among_nothing_and_pages_go_both_ways,
    a_write_by_filter_decides_its_matches_first,
    racing_claims_take_each_related_row_once,
    an_abandoned_row_is_among_the_waiting_ones,
    long_lists_and_many_subqueries_are_answered,
    nested_subqueries_do_not_multiply_their_rows,
    decimals_compare_across_scales_or_are_refused,
    a_page_of_lookups_is_one_statement,
    a_row_has_the_key_that_was_asked_for,
    a_page_whose_neighbours_are_gone_leads_on,
    a_history_pages_backward,
);
on_each_server!(related_rows_are_not_locked);
tests!(what_knows_no_subqueries_refuses_them, and_keeps_both_orders, a_programs_own_and_comes_first);

entity!(post, "posts", Post, [stateful, filtered_query, leases], {
    #[sea_orm(primary_key)]
    #[repository(filter)]
    pub id: i64,
    #[sea_orm(unique)]
    pub slug: String,
    #[repository(state, filter)]
    pub phase: Phase,
    #[repository(filter, update)]
    pub parent: Option<i64>,
    #[repository(filter, sort, update)]
    pub rank: Option<i64>,
});

entity!(label, "labels", Label, [id_keyed, filtered_query], {
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub post_id: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    #[repository(filter)]
    pub name: String,
    #[sea_orm(belongs_to, from = "post_id", to = "id", on_delete = "Cascade")]
    pub post: BelongsTo<super::post::Entity>,
});

entity!(rule, "rules", Rule, [id_keyed, filtered_query], {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[repository(filter)]
    pub and: i32,
    #[repository(filter)]
    pub with_page: i32,
    pub phase: Phase,
    #[sea_orm(column_type = "Decimal(Some((9, 3)))")]
    pub price: Decimal,
    #[sea_orm(column_type = "Decimal(Some((24, 2)))")]
    pub wide: Decimal,
});

pub async fn with_posts(database: &Database, adjust: impl FnOnce(&mut Config)) -> sixfold::Result<Store> {
    with_tables(database, &of::<Post>().with::<Label>(), adjust).await
}

pub fn post(id: i64) -> Post {
    Post { id, slug: id.to_string(), phase: Phase::Queued, parent: None, rank: None }
}

pub fn label(post_id: i64, name: &str) -> Label {
    Label { post_id, name: name.into() }
}

pub fn labelled(name: &str) -> PostFilter {
    PostFilter::new().id(among(Label::POST_ID, LabelFilter::new().name(name)))
}

fn ids(posts: &[Post]) -> Vec<i64> {
    posts.iter().map(|post| post.id).collect()
}

/// Every even one is labelled so.
async fn fill(store: &Store, posts: impl Iterator<Item = Post>) -> Outcome {
    let posts: Vec<Post> = posts.collect();
    store.repo::<Post>().save_many(&posts).await?;
    let even: Vec<_> =
        posts.iter().filter(|post| post.id % 2 == 0).map(|post| label(post.id, "even")).collect();
    Ok(store.repo::<Label>().save_many(&even).await?)
}

async fn null_is_among_nothing_and_pages_go_both_ways(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    let made = |id| Post {
        parent: (id % 3 > 0).then_some(id / 2),
        rank: (id % 4 > 0).then_some(id % 3),
        ..post(id)
    };
    fill(&store, (1..=30).map(made)).await?;
    store.repo::<Label>().save_many(&[label(2, "again"), label(3, "again")]).await?;
    let posts = store.repo::<Post>();

    let has_child = |id| (1..=30).any(|other| other % 2 == 0 && made(other).parent == Some(id));
    let is_labelled = |id| id > 0 && (id % 2 == 0 || id == 3);
    let parents = || among(Post::PARENT, labelled("even"));
    let any_label = || among(Label::POST_ID, LabelFilter::new());
    type Expected<'a> = &'a (dyn Fn(&Post) -> bool + Sync);
    let cases: [(PostFilter, Expected<'_>); 5] = [
        (PostFilter::new().id(any_label()), &|post| is_labelled(post.id)),
        (PostFilter::new().id(not(parents())), &|post| !has_child(post.id)),
        (PostFilter::new().parent(not(not(parents()))), &|post| post.parent.is_some_and(has_child)),
        (PostFilter::new().parent(not(any_label())), &|post| !post.parent.is_some_and(is_labelled)),
        (labelled("again").or(PostFilter::new().parent(not(parents()))), &|post| {
            [2, 3].contains(&post.id) || !post.parent.is_some_and(has_child)
        }),
    ];
    for (filter, matches) in cases {
        let mut expected: Vec<Post> = (1..=30).map(made).filter(matches).collect();
        expected.sort_by_key(|post| post.rank);
        assert_eq!(both_ways(&posts, &filter.clone().sort_by_rank(Direction::Asc), 4).await?, expected);
        expected.sort_by_key(|post| std::cmp::Reverse(post.rank));
        assert_eq!(both_ways(&posts, &filter.sort_by_rank(Direction::Desc), 3).await?, expected);
    }
    Ok(())
}

/// There are more matches than one piece of a write has, and each of the first takes a later one's reason away.
async fn a_write_by_filter_decides_its_matches_first(database: Database) -> Outcome {
    const COUNT: i64 = 4_200;
    let store = with_posts(&database, patient).await?;
    let posts = store.repo::<Post>();
    fill(&store, (1..=COUNT).map(|id| Post { parent: Some(COUNT + 1 - id), ..post(id) })).await?;
    let of_waiting = PostFilter::new().id(among(Post::PARENT, PostFilter::new().phase(Phase::Queued)));
    let moved = posts.transition_where(&of_waiting, Phase::Queued, Phase::Done, PostUpdate::new()).await?;
    assert_eq!(moved.len() as i64, COUNT);
    let unranked = PostFilter::new().id(among(Post::PARENT, PostFilter::new().rank(is_null())));
    assert_eq!(posts.update_where(&unranked, PostUpdate::new().rank(1)).await?, COUNT as u64);
    let of_even = PostFilter::new().parent(among(Label::POST_ID, LabelFilter::new())).or(labelled("even"));
    assert_eq!(posts.delete_where(&of_even).await?, COUNT as u64);
    Ok(())
}

async fn racing_claims_take_each_related_row_once(database: Database) -> Outcome {
    let stores = [with_posts(&database, patient).await?, store_at(database.url(), patient).await?];
    fill(&stores[0], (1..=300).map(post)).await?;
    let work = async |worker: usize| {
        let (posts, mut taken) = (stores[worker % 2].repo::<Post>(), Vec::new());
        loop {
            match &posts.claim(&labelled("even"), Phase::Queued, Phase::Running, PostUpdate::new(), 7).await?
                [..]
            {
                [] => return anyhow::Ok(taken),
                claimed => taken.extend(ids(claimed)),
            }
        }
    };
    let mut taken = try_join_all((0..6).map(work)).await?.concat();
    taken.sort_unstable();
    assert!(taken.into_iter().eq((2..=300).step_by(2)));
    Ok(())
}

async fn an_abandoned_row_is_among_the_waiting_ones(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    store.setup(&of::<rule::Rule>()).await?;
    fill(&store, (1..=4).map(post)).await?;
    let rule =
        rule::Rule { id: 1, and: 0, with_page: 0, phase: Phase::Queued, price: 0.into(), wide: 0.into() };
    store.repo::<rule::Rule>().save(&rule).await?;
    let filter = labelled("even").phase(among(rule::Rule::PHASE, rule::RuleFilter::new()));
    let claim = async || {
        let briefly = std::time::Duration::from_millis(1);
        let leases = store
            .repo::<Post>()
            .claim_leased(&filter, Phase::Queued, Phase::Running, PostUpdate::new(), 9, briefly)
            .await?;
        anyhow::Ok(leases.iter().map(|lease| lease.entity.id).collect::<Vec<_>>())
    };
    assert_eq!(claim().await?, [2, 4]);
    until("the leases have expired", async || Ok(claim().await? == [2, 4])).await
}

async fn related_rows_are_not_locked(database: Database) -> Outcome {
    let store = with_posts(&database, impatient).await?;
    fill(&store, (1..=6).map(post)).await?;
    let (posts, even) = (store.repo::<Post>(), labelled("even"));
    let other = store.begin().await?;
    other.repo::<Label>().delete(&(2, "even".into())).await?;
    let tx = store.begin().await?;
    assert_eq!(tx.repo::<Post>().update_where(&even, PostUpdate::new().rank(1)).await?, 3);
    assert!(tx.atomic().check::<Post>(&4, &even).commit().await?);
    let claimed = tx.repo::<Post>().claim(&even, Phase::Queued, Phase::Running, PostUpdate::new(), 9).await?;
    assert_eq!(ids(&claimed), [2, 4, 6]);
    assert!(other.repo::<Label>().delete(&(4, "even".into())).await?);
    tokio::try_join!(tx.commit(), other.commit())?;
    assert_eq!(ids(&posts.all(&even).await?), [6]);
    Ok(())
}

async fn nested_subqueries_do_not_multiply_their_rows(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    fill(&store, (1..=3_000).map(|id| Post { rank: Some(id % 100), ..post(id) })).await?;
    // Thirty rows share each rank, so a join of all the levels would have 30⁸ rows for each.
    let innermost = PostFilter::new().id(not(gt(7))).id(not(lt(7)));
    let nested = (0..8).fold(innermost, |inner, _| PostFilter::new().rank(among(Post::RANK, inner)));
    let (page, total) = store.repo::<Post>().query_counted(&nested, Page::first(2)).await?;
    assert_eq!((ids(&page), total), (vec![7, 107], 30));
    Ok(())
}

async fn long_lists_and_many_subqueries_are_answered(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    fill(&store, (1..=20).map(|id| Post { rank: Some(id % 2), ..post(id) })).await?;
    let posts = store.repo::<Post>();
    let listed = PostFilter::new().id(among(Label::POST_ID, LabelFilter::new().post_id(any_of(9..5_000))));
    assert_eq!(
        ids(&both_ways(&posts, &listed.clone().sort_by_rank(Direction::Desc), 4).await?),
        [10, 12, 14, 16, 18, 20]
    );
    let claimed = posts.claim(&listed, Phase::Queued, Phase::Running, PostUpdate::new(), 2).await?;
    assert_eq!(ids(&claimed), [10, 12]);

    // Each is a test, a group and a test.
    let most = (limits::CONDITIONS - 1) / 3;
    let many = |count| (0..count).fold(PostFilter::new(), |all, _| all.and(labelled("even")));
    assert_eq!(within_limit("it is planned", posts.query_counted(&many(most), Page::first(1))).await??.1, 10);
    assert_says(posts.count(&many(most + 1)).await, ErrorKind::Invalid, &["500 conditions"]);
    Ok(())
}

async fn decimals_compare_across_scales_or_are_refused(database: Database) -> Outcome {
    use rule::{Rule, RuleFilter};
    let store = with_tables(&database, &of::<Item>().with::<Rule>(), patient).await?;
    let items = store.repo::<Item>();
    let priced = |cents| Item { price: Decimal::new(cents, 2), ..item(cents) };
    items.save_many(&[priced(10), priced(30), priced(1_999)]).await?;
    let rule =
        |id, price| Rule { id, and: 0, with_page: 0, phase: Phase::Done, price, wide: price.round_dp(2) };
    store
        .repo::<Rule>()
        .save_many(&[rule(1, Decimal::new(300, 3)), rule(2, Decimal::new(19_991, 3))])
        .await?;
    assert_eq!(
        items.all(&ItemFilter::new().price(among(Rule::PRICE, RuleFilter::new()))).await?,
        [priced(30)]
    );
    let wide = items.count(&ItemFilter::new().price(among(Rule::WIDE, RuleFilter::new()))).await;
    assert_says(wide, ErrorKind::Invalid, &["`price`", "same digits"]);
    Ok(())
}

async fn a_page_of_lookups_is_one_statement(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    let most = limits::PAGE as i64;
    fill(&store, (1..=most).map(post)).await?;
    let (theirs, caught) = watched(&database).await?;
    let transaction = theirs.begin().await?;
    for count in [1, 20, 300, most] {
        let ids: Vec<i64> = (1..=count).rev().collect();
        caught.lock().unwrap().clear();
        let read = async |tx: Transaction| {
            anyhow::Ok((
                tx.repo::<Post>().get_map(&ids).await?,
                tx.repo::<Label>().all_by(Label::POST_ID, &ids).await?,
            ))
        };
        let (posts, labels) = store.join(&transaction, read).await?;
        assert!(posts.len() == ids.len() && posts.iter().all(|(id, found)| *found == post(*id)));
        assert!(
            labels.len() == ids.len() / 2 && labels.iter().all(|(id, found)| *found == [label(*id, "even")])
        );
        let sent = caught
            .lock()
            .unwrap()
            .iter()
            .filter(|it| it.sql.contains("posts") || it.sql.contains("labels"))
            .count();
        assert_eq!(sent, 2, "for {count}");
    }
    let beyond: Vec<i64> = (-most..=2 * most).collect();
    assert_eq!(store.repo::<Post>().get_map(&beyond).await?.len() as i64, most);
    Ok(())
}

async fn a_row_has_the_key_that_was_asked_for(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<link::Link>(), patient).await?;
    let since = DateTimeUtc::from_timestamp_nanos(1_900_000_000_000_000_999);
    let given = link::Link { from: vec![1], to: Uuid::nil(), since };
    let stored = store.repo::<link::Link>().save(&given).await?;
    assert_ne!(stored, given);
    assert_eq!(store.repo::<link::Link>().get_map(&[given.id()]).await?[&given.id()], stored);
    Ok(())
}

async fn a_page_whose_neighbours_are_gone_leads_on(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    let posts = store.repo::<Post>();
    fill(&store, (1..=6).map(post)).await?;
    let middle = posts.list_items(Page::new(2, 2)).await?;
    posts.delete_where(&PostFilter::new().id(none_of([3, 4]))).await?;

    let before = posts.list_items(Page::before(middle.previous_cursor().unwrap().clone(), 2)).await?;
    assert_eq!((before.len(), before.previous_cursor()), (0, None));
    assert_eq!(ids(&posts.list_items(Page::after(before.next_cursor().unwrap().clone(), 2)).await?), [3, 4]);
    let after = posts.list_items(Page::after(middle.next_cursor().unwrap().clone(), 2)).await?;
    assert_eq!((after.len(), after.next_cursor()), (0, None));
    assert_eq!(
        ids(&posts.list_items(Page::before(after.previous_cursor().unwrap().clone(), 2)).await?),
        [3, 4]
    );
    Ok(())
}

async fn a_history_pages_backward(database: Database) -> Outcome {
    let tasks = with_tasks(&database, patient).await?.repo::<Task>();
    for priority in 0..5 {
        tasks.save(&Task { priority, ..task(1) }).await?;
    }
    let last = tasks.history(&1, Page::new(2, 3)).await?;
    let before = tasks.history(&1, Page::before(last.previous_cursor().unwrap().clone(), 2)).await?;
    assert_eq!(before, tasks.history(&1, Page::new(2, 1)).await?);
    Ok(())
}

/// These are the calls that an implementation written for the first release makes.
async fn what_knows_no_subqueries_refuses_them() -> Outcome {
    let even = labelled("even");
    for filter in [even.clone(), PostFilter::new().rank(1).or(even.clone())] {
        assert_says(Post::table().select(filter.criteria()), ErrorKind::Invalid, &["`id`", "among"]);
    }
    let memory = Memory::holding(&[post(1), Post { parent: Some(1), ..post(2) }, post(3)])?;
    assert_eq!(kind(memory.count(&even).await), ErrorKind::Invalid);
    assert_eq!(memory.count(&PostFilter::new().id(among(Post::PARENT, PostFilter::new()))).await?, 1);
    assert_says(PostFilter::from_query("id[among]=1"), ErrorKind::Invalid, &["`id`"]);
    assert!(serde_json::from_str::<PostFilter>(r#"{"id": {"among": {"labels": {}}}}"#).is_err());

    let middle = memory.list_items(Page::new(1, 1)).await?;
    assert_eq!(middle, Listing::new(middle.to_vec(), middle.next_cursor().cloned()));
    let previous = middle.previous_cursor().unwrap();
    assert_eq!(ids(&memory.list_items(Page::before(previous.clone(), 5)).await?), [1]);
    let ours = Cursor::new("ours", "7");
    for page in [
        Page::before(previous.clone(), 1),
        Page::before(ours, 1),
        Page::before(Cursor::backward("ours", "7"), 1),
    ] {
        let cursor = page.cursor().unwrap();
        assert_eq!(
            [kind(cursor.position("ours")), kind(cursor.position("posts +id"))],
            [ErrorKind::Invalid; 2]
        );
    }
    Ok(())
}

async fn and_keeps_both_orders() -> Outcome {
    let either = ItemFilter::new().rank(1).or(ItemFilter::new().rank(2)).sort_by_price(Direction::Desc);
    let noted = ItemFilter::new().note("a").sort_by_rank(Direction::Asc);
    assert_eq!(either.and(noted), either.note("a").sort_by_rank(Direction::Asc));
    Ok(())
}

/// Programs that were written before filters had `and` and `with_page` still mean their own.
async fn a_programs_own_and_comes_first() -> Outcome {
    use rule::RuleFilter;
    assert_eq!(RuleFilter::new().and(1).with_page(2), RuleFilter::from_query("and=1&with_page=2")?);

    trait And {
        fn and(self, other: Self) -> &'static str;
    }
    impl And for LabelFilter {
        fn and(self, _: Self) -> &'static str {
            "the program's"
        }
    }
    assert_eq!(LabelFilter::new().and(LabelFilter::new()), "the program's");
    Ok(())
}

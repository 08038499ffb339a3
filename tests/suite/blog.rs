//! The services of the blog example.

#[path = "../../examples/blog/entities.rs"]
mod entities;
#[path = "../../examples/blog/services/mod.rs"]
mod services;

use futures_util::future::try_join_all;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::support::*;
use services::{Blog, Draft, Error, Search};

on_each_database!(
    users_are_unique_and_edit_themselves,
    lists_find_articles_by_what_they_relate_to,
    only_an_author_edits_or_deletes,
    racing_callers_keep_counts_and_tags_exact,
);

/// With the users `u1` and so on, whose ids it gives.
async fn blog(database: &Database, users: usize) -> anyhow::Result<(Blog, Vec<i64>)> {
    let blog = Blog::on(&store_at(database.url(), patient).await?).await?;
    let mut ids = Vec::new();
    for n in 0..users {
        ids.push(blog.register(&format!("u{n}"), &format!("u{n}@example.com")).await?.id);
    }
    Ok((blog, ids))
}

fn owned(tags: &[&str]) -> Vec<String> {
    tags.iter().map(|&tag| tag.to_owned()).collect()
}

async fn publish(blog: &Blog, author: i64, title: &str, tags: &[&str]) -> anyhow::Result<String> {
    let draft = Draft { title: NotBlank::new(title)?, body: String::new(), tags: owned(tags) };
    Ok(blog.publish(author, draft).await?.article.slug)
}

async fn users_are_unique_and_edit_themselves(database: Database) -> Outcome {
    let (blog, users) = blog(&database, 2).await?;
    assert!(
        matches!(blog.register("u0", "new@example.com").await, Err(Error::Taken(field)) if field == "username")
    );
    assert!(
        matches!(blog.register("new", "U1@example.com").await, Err(Error::Taken(field)) if field == "email")
    );
    assert_eq!(blog.user_by_email("U1@Example.com").await?.id, users[1]);

    let edit = async |patch| blog.edit_user(users[0], serde_json::from_str(patch).unwrap()).await;
    assert_eq!(edit(r#"{"bio": "Here"}"#).await?.bio.as_deref(), Some("Here"));
    assert_eq!(edit(r#"{"username": "first"}"#).await?.bio.as_deref(), Some("Here"));
    assert_eq!(edit(r#"{"bio": null}"#).await?.bio, None);
    assert!(matches!(edit(r#"{"username": "u1"}"#).await, Err(Error::Taken(field)) if field == "username"));

    assert!(blog.follow(users[0], "u1").await?.is_followed && blog.follow(users[0], "u1").await?.is_followed);
    assert!(
        !blog.profile(None, "u1").await?.is_followed && !blog.unfollow(users[0], "u1").await?.is_followed
    );
    assert!(matches!(blog.follow(users[0], "nobody").await, Err(Error::NotFound("user"))));
    Ok(())
}

async fn lists_find_articles_by_what_they_relate_to(database: Database) -> Outcome {
    let (blog, users) = blog(&database, 3).await?;
    let mut slugs = Vec::new();
    for n in 0..9 {
        let tags: &[&str] = if n % 2 == 0 { &["rust", "even", "rust"] } else { &["Rust"] };
        slugs.push(publish(&blog, users[n % 3], &n.to_string(), tags).await?);
    }
    for n in [0, 1, 6] {
        blog.favourite(users[2], &slugs[n]).await?;
    }
    blog.follow(users[2], "u0").await?;
    let me = Some(users[2]);

    for ([tag, author, favourited_by], expected, total) in [
        ([None, None, None], "876", 9),
        ([Some("rust"), None, None], "864", 5),
        ([None, Some("u1"), None], "741", 3),
        ([None, None, Some("u2")], "610", 3),
        ([Some("even"), Some("u0"), Some("u2")], "60", 2),
        ([Some("none"), None, None], "", 0),
    ] {
        let (views, counted) = blog.list(me, Search { tag, author, favourited_by }, Page::first(3)).await?;
        assert_eq!(
            (&*views.iter().map(|it| &*it.article.title).collect::<String>(), counted),
            (expected, total)
        );
    }

    let (first, total) = blog.feed(users[2], Page::first(2)).await?;
    let seen = |n: usize| (first[n].author.is_followed, first[n].is_favourite, first[n].article.favourites);
    assert_eq!((total, seen(0), seen(1)), (3, (true, true, 1), (true, false, 0)));
    assert_eq!((&*first[0].author.username, &first[0].tags), ("u0", &owned(&["even", "rust"])));
    let (second, _) = blog.feed(users[2], Page::after(first.next_cursor().unwrap().clone(), 2)).await?;
    assert_eq!(second[..], [blog.article(me, &slugs[0]).await?]);
    assert_eq!(
        blog.feed(users[2], Page::before(second.previous_cursor().unwrap().clone(), 2)).await?.0,
        first
    );
    assert!(!blog.article(None, &slugs[0]).await?.is_favourite);
    Ok(())
}

async fn only_an_author_edits_or_deletes(database: Database) -> Outcome {
    let (blog, users) = blog(&database, 2).await?;
    let slug = &publish(&blog, users[0], "Été, at last!", &["a", "b"]).await?;
    assert!(
        slug.starts_with("été-at-last-") && publish(&blog, users[0], "Été, at last!", &["b"]).await? != *slug
    );
    let retitle = || serde_json::from_str(r#"{"title": "New"}"#).unwrap();
    assert!(matches!(blog.edit(users[1], slug, retitle(), None).await, Err(Error::Forbidden)));
    assert!(matches!(blog.delete(users[1], slug).await, Err(Error::Forbidden)));
    let published = blog.article(None, slug).await?.article;
    let edited = blog.edit(users[0], slug, retitle(), None).await?;
    assert!(
        edited.article.created_at == published.created_at && edited.article.updated_at > published.updated_at
    );
    assert_eq!((&*edited.article.title, edited.tags), ("New", owned(&["a", "b"])));
    assert_eq!(blog.edit(users[0], slug, retitle(), Some(&owned(&["c", "b"]))).await?.tags, ["b", "c"]);

    let comment = blog.comment(users[1], slug, NotBlank::new("One")?).await?;
    blog.comment(users[0], slug, NotBlank::new("Two")?).await?;
    assert!(blog.delete_comment(users[0], comment.id).await.is_err());
    let authors = async || {
        let comments = blog.comments(None, slug, Page::default()).await?;
        anyhow::Ok(comments.into_iter().map(|(_, author)| author.username).collect::<Vec<_>>())
    };
    assert_eq!(authors().await?, ["u1", "u0"]);
    blog.delete_comment(users[1], comment.id).await?;
    assert_eq!(authors().await?, ["u0"]);

    let edited_at = blog.article(None, slug).await?.article.updated_at;
    assert_eq!(blog.favourite(users[1], slug).await?.article.updated_at, edited_at);
    blog.delete(users[0], slug).await?;
    assert!(matches!(blog.article(None, slug).await, Err(Error::NotFound("article"))));
    assert_eq!(blog.tags().await?, ["b"]);
    Ok(())
}

async fn racing_callers_keep_counts_and_tags_exact(database: Database) -> Outcome {
    let (first, users) = blog(&database, 8).await?;
    let blogs = [first, blog(&database, 0).await?.0];
    let on = |n: usize| &blogs[n % 2];
    let slugs = try_join_all((0..8).map(|n| publish(on(n), users[0], "Same", &["new", "tags"]))).await?;
    assert_eq!(
        on(0).list(None, Search { tag: Some("new"), ..Search::default() }, Page::first(1)).await?.1,
        8
    );

    let slug = &slugs[0];
    try_join_all((0..16).map(|n| on(n).favourite(users[n / 2], slug))).await?;
    try_join_all((0..6).map(|n| on(n).unfavourite(users[n / 2], slug))).await?;
    let offers: Vec<_> = (0..6).map(|n| vec![format!("{n} a"), format!("{n} b")]).collect();
    try_join_all((0..6).map(|n| on(n).edit(users[0], slug, Default::default(), Some(&offers[n])))).await?;
    let view = on(0).article(None, slug).await?;
    assert!(view.article.favourites == 5 && offers.contains(&view.tags), "{view:?}");
    Ok(())
}

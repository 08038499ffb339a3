//! A blog's storage and services: users, follows, articles, tags, favourites and comments.
//!
//! `cargo run --example blog` runs on a SQLite database in memory. An argument gives the URL of an empty one instead.

mod entities;
mod services;

use services::{Blog, Draft, Search};
use sixfold::prelude::*;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let store = Store::open(std::env::args().nth(1).unwrap_or("sqlite::memory:".into())).await?;
    let blog = Blog::on(&store).await?;

    let writer = blog.register("writer", "writer@example.com").await?.id;
    blog.register("reader", "reader@example.com").await?;
    let reader = blog.user_by_email("Reader@example.com").await?.id;
    if let Err(error) = blog.register("writer", "other@example.com").await {
        println!("a second writer: {error}");
    }
    blog.edit_user(writer, serde_json::from_str(r#"{"bio": "Writes about storage"}"#)?).await?;

    let draft = |title: &str, tags: &[&str]| {
        let tags = tags.iter().map(|&tag| tag.to_owned()).collect();
        NotBlank::new(title).map(|title| Draft { title, body: "To be written.".into(), tags })
    };
    let joins = blog.publish(writer, draft("On joins", &["sql"])?).await?.article.slug;
    let traits = blog.publish(writer, draft("On traits", &["rust"])?).await?.article.slug;
    let hello = blog.publish(reader, draft("Hello", &["rust", "meta"])?).await?.article.slug;
    let patch = serde_json::from_str(r#"{"title": "On semi-joins"}"#)?;
    blog.edit(writer, &joins, patch, Some(&["sql".into(), "rust".into()])).await?;

    blog.follow(reader, "writer").await?;
    blog.favourite(reader, &joins).await?;
    let comment = blog.comment(reader, &traits, NotBlank::new("More, please.")?).await?;

    let (me, page) = (Some(reader), Page::first(2));
    for (heading, (views, total)) in [
        (
            "tagged rust",
            blog.list(me, Search { tag: Some("rust"), ..Search::default() }, page.clone()).await?,
        ),
        (
            "by reader",
            blog.list(me, Search { author: Some("reader"), ..Search::default() }, page.clone()).await?,
        ),
        (
            "favourites",
            blog.list(me, Search { favourited_by: Some("reader"), ..Search::default() }, page.clone())
                .await?,
        ),
        ("feed", blog.feed(reader, page.clone()).await?),
    ] {
        println!("{heading}: {} of {total}", views.len());
        for view in views {
            let (article, author) = (view.article, view.author.username);
            println!("  {} by {author}, {:?}, favourites: {}", article.title, view.tags, article.favourites);
        }
    }
    for (comment, author) in blog.comments(None, &traits, page).await? {
        println!("{} comments: {}", author.username, comment.body);
    }

    blog.delete_comment(reader, comment.id).await?;
    blog.unfavourite(reader, &joins).await?;
    blog.unfollow(reader, "writer").await?;
    blog.delete(reader, &hello).await?;
    println!("tags in use: {:?}", blog.tags().await?);
    Ok(store.close().await?)
}

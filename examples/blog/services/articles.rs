use sixfold::matchers::among;
use sixfold::prelude::*;

use super::super::entities::*;
use super::lists::ArticleView;
use super::{Blog, Error, Result};

pub struct Draft {
    pub title: NotBlank,
    pub body: String,
    pub tags: Vec<String>,
}

impl Blog {
    pub async fn publish(&self, caller: i64, draft: Draft) -> Result<ArticleView> {
        let Draft { title, body, tags } = draft;
        let slug = slug(&title);
        // The store gives it its key and its stamps.
        let (id, created_at, updated_at) = Default::default();
        let new = Article { id, slug, title, body, author_id: caller, favourites: 0, created_at, updated_at };
        let (new, tags) = (&new, &tags);
        let publish = self.repos.transaction(|repos| async move {
            let article = repos.articles.create(new).await?;
            set_tags(&repos, article.id, tags).await.map(|()| article)
        });
        self.view(Some(caller), publish.await?).await
    }

    pub async fn article(&self, caller: Option<i64>, slug: &str) -> Result<ArticleView> {
        self.view(caller, self.find(slug).await?).await
    }

    /// The slug stays, so that links do. Without `tags`, those stay too.
    pub async fn edit(
        &self,
        caller: i64,
        slug: &str,
        update: ArticleUpdate,
        tags: Option<&[String]>,
    ) -> Result<ArticleView> {
        let id = self.find_own(caller, slug).await?.id;
        let update = &update;
        let edit = self.repos.transaction(|repos| async move {
            let article = repos.articles.update_returning(&id, update.clone()).await?;
            let article = article.ok_or(Error::NotFound("article"))?;
            if let Some(tags) = tags {
                set_tags(&repos, id, tags).await?;
            }
            Result::Ok(article)
        });
        self.view(Some(caller), edit.await?).await
    }

    /// Its tags, favourites and comments go with it.
    pub async fn delete(&self, caller: i64, slug: &str) -> Result<()> {
        self.repos.articles.delete(&self.find_own(caller, slug).await?.id).await?;
        Ok(())
    }

    /// A second time, the set is refused, and so the count stays.
    pub async fn favourite(&self, caller: i64, slug: &str) -> Result<ArticleView> {
        let id = self.find(slug).await?.id;
        let set = self.repos.atomic().increment(&id, Article::FAVOURITES, 1);
        set.create_if_absent(&Favourite { user_id: caller, article_id: id }).commit().await?;
        self.article(Some(caller), slug).await
    }

    pub async fn unfavourite(&self, caller: i64, slug: &str) -> Result<ArticleView> {
        let id = self.find(slug).await?.id;
        let set = self.repos.atomic().delete::<Favourite>(&(caller, id));
        set.increment(&id, Article::FAVOURITES, -1).commit().await?;
        self.article(Some(caller), slug).await
    }

    /// Those that some article has.
    pub async fn tags(&self) -> Result<Vec<String>> {
        let used = TagFilter::new().id(among(ArticleTag::TAG_ID, ArticleTagFilter::new()));
        let tags = self.repos.tags.all(&used.sort_by_name(Direction::Asc)).await?;
        Ok(tags.into_iter().map(|tag| tag.name).collect())
    }

    pub(super) async fn find(&self, slug: &str) -> Result<Article> {
        self.repos.articles.get_by(Article::SLUG, slug).await?.ok_or(Error::NotFound("article"))
    }

    async fn find_own(&self, caller: i64, slug: &str) -> Result<Article> {
        Some(self.find(slug).await?).filter(|article| article.author_id == caller).ok_or(Error::Forbidden)
    }
}

async fn set_tags(repos: &Repos, article_id: i64, names: &[String]) -> Result<()> {
    let named: Vec<Tag> = names.iter().map(|name| Tag { id: 0, name: name.clone() }).collect();
    let tags = repos.tags.get_or_create_by(Tag::NAME, &named).await?;
    let links: Vec<_> = tags.iter().map(|tag| ArticleTag { article_id, tag_id: tag.id }).collect();
    Ok(repos.article_tags.replace_where(&ArticleTagFilter::new().article_id(article_id), &links).await?)
}

/// The title's first words, and a random end that keeps equal titles apart.
fn slug(title: &str) -> String {
    let start: String = title.to_lowercase().chars().take(80).collect();
    let words: Vec<&str> =
        start.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    format!("{}-{:010x}", words.join("-"), fastrand::u64(..1 << 40))
}

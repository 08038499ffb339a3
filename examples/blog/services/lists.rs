use sixfold::matchers::among;
use sixfold::prelude::*;

use super::super::entities::*;
use super::users::Profile;
use super::{Blog, Error, Result};

/// Each part that is given must hold.
#[derive(Default)]
pub struct Search<'a> {
    pub tag: Option<&'a str>,
    pub author: Option<&'a str>,
    pub favourited_by: Option<&'a str>,
}

/// An article, as one caller sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct ArticleView {
    pub article: Article,
    pub author: Profile,
    pub tags: Vec<String>,
    pub is_favourite: bool,
}

impl Blog {
    /// A page, newest first, and the number of articles on all pages.
    pub async fn list(
        &self,
        caller: Option<i64>,
        search: Search<'_>,
        page: Page,
    ) -> Result<(Listing<ArticleView>, u64)> {
        let user = |name| among(User::ID, UserFilter::new().username(name));
        let mut filter = ArticleFilter::new();
        if let Some(name) = search.tag {
            let links = ArticleTagFilter::new().tag_id(among(Tag::ID, TagFilter::new().name(name)));
            filter = filter.id(among(ArticleTag::ARTICLE_ID, links));
        }
        if let Some(name) = search.author {
            filter = filter.author_id(user(name));
        }
        if let Some(name) = search.favourited_by {
            filter = filter.id(among(Favourite::ARTICLE_ID, FavouriteFilter::new().user_id(user(name))));
        }
        self.newest(caller, filter, page).await
    }

    /// The same for the authors that the caller follows.
    pub async fn feed(&self, caller: i64, page: Page) -> Result<(Listing<ArticleView>, u64)> {
        let followed = among(Follow::FOLLOWED_ID, FollowFilter::new().follower_id(caller));
        self.newest(Some(caller), ArticleFilter::new().author_id(followed), page).await
    }

    async fn newest(
        &self,
        caller: Option<i64>,
        filter: ArticleFilter,
        page: Page,
    ) -> Result<(Listing<ArticleView>, u64)> {
        let newest_first = filter.sort_by_created_at(Direction::Desc);
        let (articles, total) = self.repos.articles.query_counted(&newest_first, page).await?;
        let view = self.viewer(caller, &articles).await?;
        Ok((articles.filter_map(view), total))
    }

    pub(super) async fn view(&self, caller: Option<i64>, article: Article) -> Result<ArticleView> {
        self.viewer(caller, std::slice::from_ref(&article)).await?(article).ok_or(Error::NotFound("user"))
    }

    /// Reads what these articles relate to, in five calls however many they are.
    async fn viewer(
        &self,
        caller: Option<i64>,
        articles: &[Article],
    ) -> Result<impl Fn(Article) -> Option<ArticleView> + use<>> {
        let ids: Vec<i64> = articles.iter().map(|article| article.id).collect();
        let author_ids: Vec<i64> = articles.iter().map(|article| article.author_id).collect();
        let authors = self.profiles(caller, &author_ids).await?;
        let links = self.repos.article_tags.all_by(ArticleTag::ARTICLE_ID, &ids).await?;
        let tag_ids: Vec<i64> = links.values().flatten().map(|link| link.tag_id).collect();
        let tags = self.repos.tags.get_map(&tag_ids).await?;
        let pairs: Vec<_> = ids.iter().filter_map(|&id| Some((caller?, id))).collect();
        let favourites = self.repos.favourites.get_map(&pairs).await?;

        Ok(move |article: Article| {
            let links = links.get(&article.id).into_iter().flatten();
            let mut tags: Vec<_> =
                links.filter_map(|link| Some(tags.get(&link.tag_id)?.name.clone())).collect();
            tags.sort();
            let is_favourite = caller.is_some_and(|caller| favourites.contains_key(&(caller, article.id)));
            Some(ArticleView {
                author: authors.get(&article.author_id)?.clone(),
                tags,
                is_favourite,
                article,
            })
        })
    }
}

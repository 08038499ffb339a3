use sixfold::prelude::*;

use super::super::entities::*;
use super::users::Profile;
use super::{Blog, Error, Result};

impl Blog {
    pub async fn comment(&self, caller: i64, slug: &str, body: NotBlank) -> Result<Comment> {
        let article_id = self.find(slug).await?.id;
        let comment = Comment { id: 0, article_id, author_id: caller, body, created_at: Default::default() };
        Ok(self.repos.comments.create(&comment).await?)
    }

    /// Oldest first, each with its author.
    pub async fn comments(
        &self,
        caller: Option<i64>,
        slug: &str,
        page: Page,
    ) -> Result<Listing<(Comment, Profile)>> {
        let filter = CommentFilter::new().article_id(self.find(slug).await?.id);
        let comments = self.repos.comments.query(&filter, page).await?;
        let author_ids: Vec<i64> = comments.iter().map(|comment| comment.author_id).collect();
        let authors = self.profiles(caller, &author_ids).await?;
        Ok(comments
            .filter_map(|comment| authors.get(&comment.author_id).map(|author| (comment, author.clone()))))
    }

    pub async fn delete_comment(&self, caller: i64, id: i64) -> Result<()> {
        match self.repos.comments.delete_where(&CommentFilter::new().id(id).author_id(caller)).await? {
            0 => Err(Error::NotFound("comment of yours")),
            _ => Ok(()),
        }
    }
}

use std::collections::HashMap;

use sixfold::prelude::*;

use super::super::entities::*;
use super::{Blog, Error, Result};

/// A user, as another sees them.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub username: String,
    pub bio: Option<String>,
    pub is_followed: bool,
}

impl Blog {
    pub async fn register(&self, username: &str, email: &str) -> Result<User> {
        let user = User { username: username.into(), email: email.into(), ..User::default() };
        Ok(self.repos.users.create(&user).await?)
    }

    pub async fn user_by_email(&self, email: &str) -> Result<User> {
        self.repos.users.get_by(User::EMAIL, email).await?.ok_or(Error::NotFound("user"))
    }

    /// The update deserializes from the body of a `PATCH`.
    pub async fn edit_user(&self, caller: i64, update: UserUpdate) -> Result<User> {
        self.repos.users.update_returning(&caller, update).await?.ok_or(Error::NotFound("user"))
    }

    pub async fn profile(&self, caller: Option<i64>, username: &str) -> Result<Profile> {
        let id = self.user_id(username).await?;
        self.profiles(caller, &[id]).await?.remove(&id).ok_or(Error::NotFound("user"))
    }

    pub async fn follow(&self, caller: i64, username: &str) -> Result<Profile> {
        let follow = Follow { follower_id: caller, followed_id: self.user_id(username).await? };
        self.repos.follows.create_if_absent(&follow).await?;
        self.profile(Some(caller), username).await
    }

    pub async fn unfollow(&self, caller: i64, username: &str) -> Result<Profile> {
        self.repos.follows.delete(&(caller, self.user_id(username).await?)).await?;
        self.profile(Some(caller), username).await
    }

    async fn user_id(&self, username: &str) -> Result<i64> {
        Ok(self.repos.users.get_by(User::USERNAME, username).await?.ok_or(Error::NotFound("user"))?.id)
    }

    pub(super) async fn profiles(&self, caller: Option<i64>, ids: &[i64]) -> Result<HashMap<i64, Profile>> {
        let pairs: Vec<_> = ids.iter().filter_map(|&id| Some((caller?, id))).collect();
        let (users, follows) =
            tokio::try_join!(self.repos.users.get_map(ids), self.repos.follows.get_map(&pairs))?;
        let profile = |(id, user): (i64, User)| {
            let is_followed = caller.is_some_and(|caller| follows.contains_key(&(caller, id)));
            (id, Profile { username: user.username, bio: user.bio, is_followed })
        };
        Ok(users.into_iter().map(profile).collect())
    }
}

use sea_orm::entity::prelude::*;
use sixfold::Repositories;
use sixfold::prelude::*;

pub use article::{Article, ArticleFilter, ArticleUpdate};
pub use article_tag::{ArticleTag, ArticleTagFilter};
pub use comment::{Comment, CommentFilter};
pub use favourite::{Favourite, FavouriteFilter};
pub use follow::{Follow, FollowFilter};
pub use tag::{Tag, TagFilter};
pub use user::{User, UserFilter, UserUpdate};

#[derive(Clone, Repositories)]
pub struct Repos {
    pub users: Repo<User>,
    pub follows: Repo<Follow>,
    pub articles: Repo<Article>,
    pub tags: Repo<Tag>,
    pub article_tags: Repo<ArticleTag>,
    pub favourites: Repo<Favourite>,
    pub comments: Repo<Comment>,
}

pub mod user {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, Default, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "users")]
    #[repository(name = User, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        #[sea_orm(unique)]
        #[repository(filter, update)]
        pub username: String,
        #[sea_orm(unique)]
        #[repository(update, normalize = lower_case)]
        pub email: String,
        #[repository(update)]
        pub bio: Option<String>,
    }

    impl ActiveModelBehavior for ActiveModel {}

    fn lower_case(email: String) -> String {
        email.to_lowercase()
    }
}

pub mod follow {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "follows")]
    #[repository(name = Follow, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub follower_id: i64,
        #[sea_orm(primary_key, auto_increment = false)]
        pub followed_id: i64,
        #[sea_orm(belongs_to, relation_enum = "Follower", from = "follower_id", to = "id")]
        pub follower: BelongsTo<super::user::Entity>,
        #[sea_orm(belongs_to, relation_enum = "Followed", from = "followed_id", to = "id")]
        pub followed: BelongsTo<super::user::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod article {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "articles")]
    #[repository(name = Article, id_keyed, filtered_query, index(author_id, -created_at))]
    pub struct Model {
        #[sea_orm(primary_key)]
        #[repository(filter)]
        pub id: i64,
        #[sea_orm(unique)]
        pub slug: String,
        #[repository(update)]
        pub title: NotBlank,
        #[repository(update)]
        pub body: String,
        #[repository(filter)]
        pub author_id: i64,
        pub favourites: u32,
        #[repository(created, sort)]
        pub created_at: DateTimeUtc,
        #[repository(updated(except(favourites)))]
        pub updated_at: DateTimeUtc,
        #[sea_orm(belongs_to, from = "author_id", to = "id")]
        pub author: BelongsTo<super::user::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod tag {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "tags")]
    #[repository(name = Tag, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key)]
        #[repository(filter)]
        pub id: i64,
        #[sea_orm(unique)]
        #[repository(filter, sort)]
        pub name: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod article_tag {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "article_tags")]
    #[repository(name = ArticleTag, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub article_id: i64,
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub tag_id: i64,
        #[sea_orm(belongs_to, from = "article_id", to = "id", on_delete = "Cascade")]
        pub article: BelongsTo<super::article::Entity>,
        #[sea_orm(belongs_to, from = "tag_id", to = "id")]
        pub tag: BelongsTo<super::tag::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod favourite {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "favourites")]
    #[repository(name = Favourite, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        #[repository(filter)]
        pub user_id: i64,
        #[sea_orm(primary_key, auto_increment = false)]
        pub article_id: i64,
        #[sea_orm(belongs_to, from = "user_id", to = "id")]
        pub user: BelongsTo<super::user::Entity>,
        #[sea_orm(belongs_to, from = "article_id", to = "id", on_delete = "Cascade")]
        pub article: BelongsTo<super::article::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub mod comment {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "comments")]
    #[repository(name = Comment, id_keyed, filtered_query)]
    pub struct Model {
        #[sea_orm(primary_key)]
        #[repository(filter)]
        pub id: i64,
        #[repository(filter)]
        pub article_id: i64,
        #[repository(filter)]
        pub author_id: i64,
        pub body: NotBlank,
        #[repository(created)]
        pub created_at: DateTimeUtc,
        #[sea_orm(belongs_to, from = "article_id", to = "id", on_delete = "Cascade")]
        pub article: BelongsTo<super::article::Entity>,
        #[sea_orm(belongs_to, from = "author_id", to = "id")]
        pub author: BelongsTo<super::user::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

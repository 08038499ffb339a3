//! What the blog can do. A caller is known by a user's id, and is `None` where anyone may look.

mod articles;
mod comments;
mod lists;
mod users;

use sixfold::{Bundle, ErrorKind, Store};

use super::entities::Repos;
pub use articles::Draft;
pub use lists::Search;

#[derive(Clone)]
pub struct Blog {
    repos: Bundle<Repos>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("only its author may do that")]
    Forbidden,
    /// The field, for a form to mark.
    #[error("that {0} is taken")]
    Taken(String),
    #[error(transparent)]
    Store(sixfold::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Blog {
    pub async fn on(store: &Store) -> Result<Self> {
        store.setup(&Repos::tables()).await?;
        Ok(Self { repos: store.bundle() })
    }
}

impl From<sixfold::Error> for Error {
    fn from(error: sixfold::Error) -> Self {
        match (error.kind(), error.field()) {
            (ErrorKind::Duplicate, Some(field)) => Self::Taken(field.to_owned()),
            _ => Self::Store(error),
        }
    }
}

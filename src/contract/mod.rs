//! The words that the six traits speak in. Nothing here knows SeaORM or SQL.

mod cursor;
mod direction;
mod error;
pub mod limits;
mod not_blank;
mod page;
mod pattern;
mod position;
mod update;
mod value;

pub use cursor::Cursor;
pub use direction::Direction;
pub use error::{Error, ErrorKind, Result};
pub use not_blank::NotBlank;
pub use page::{Listing, Page};
pub(crate) use pattern::Pattern;
pub use position::Position;
pub use update::{Changes, Update};
pub(crate) use value::json_text;
pub use value::{Row, Value};

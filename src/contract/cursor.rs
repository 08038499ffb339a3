use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};

use super::{Error, Result};

/// Which way a cursor leads, as its first byte. A reader that knows only the first takes the second for damage.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Way {
    Forward = 1,
    Backward = 2,
}

/// Where a page ended or began, as URL-safe text.
///
/// It holds that row's sort values, encoded but not encrypted or signed. A checksum finds
/// damage, and a tag ties it to one entity and order.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Cursor {
    way: Way,
    tag: [u8; 4],
    position: Vec<u8>,
}

impl Cursor {
    /// A cursor at `position`, in any encoding, within the listing that `scope` names.
    pub fn new(scope: &str, position: impl Into<Vec<u8>>) -> Self {
        Self { way: Way::Forward, tag: checksum(scope.as_bytes()), position: position.into() }
    }

    /// The same for [`Page::before`](super::Page::before).
    pub fn backward(scope: &str, position: impl Into<Vec<u8>>) -> Self {
        Self::new(scope, position).into_backward()
    }

    /// The position given to [`Cursor::new`].
    ///
    /// # Errors
    /// `Invalid` if the cursor was made for another scope, or leads backward.
    pub fn position(&self, scope: &str) -> Result<&[u8]> {
        if self.is_backward() {
            return Err(Error::invalid("this listing has no previous pages; start from the first page"));
        }
        self.position_in(scope)
    }

    /// The position given to [`Cursor::backward`].
    ///
    /// # Errors
    /// `Invalid` if the cursor was made for another scope, or leads forward.
    pub fn backward_position(&self, scope: &str) -> Result<&[u8]> {
        if self.is_backward() { self.position_in(scope) } else { Err(Self::misdirected()) }
    }

    /// Whether it leads to the page before.
    pub fn is_backward(&self) -> bool {
        self.way == Way::Backward
    }

    pub(super) fn into_backward(self) -> Self {
        Self { way: Way::Backward, ..self }
    }

    pub(super) fn misdirected() -> Error {
        Error::invalid("`after` takes a listing's next cursor, and `before` its previous one")
    }

    fn position_in(&self, scope: &str) -> Result<&[u8]> {
        if self.tag == checksum(scope.as_bytes()) {
            return Ok(&self.position);
        }
        Err(Error::invalid("the cursor belongs to another entity or order; start from the first page"))
    }

    pub(crate) fn damaged() -> Error {
        Error::invalid("the cursor is damaged; start from the first page")
    }

    fn decode(text: &str) -> Option<Self> {
        let bytes = BASE64.decode(text).ok()?;
        let (body, sum) = bytes.split_last_chunk()?;
        let (first, rest) = body.split_first()?;
        let way = [Way::Forward, Way::Backward].into_iter().find(|way| *way as u8 == *first)?;
        let (tag, position) = rest.split_first_chunk()?;
        (checksum(body) == *sum).then(|| Self { way, tag: *tag, position: position.to_vec() })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_be_bytes()
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = [&[self.way as u8][..], &self.tag, &self.position].concat();
        bytes.extend(checksum(&bytes));
        f.write_str(&BASE64.encode(bytes))
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::decode(text).ok_or_else(Self::damaged)
    }
}

impl TryFrom<String> for Cursor {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Cursor> for String {
    fn from(cursor: Cursor) -> Self {
        cursor.to_string()
    }
}

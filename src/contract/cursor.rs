use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};

use super::{Error, Result};

const FORMAT: u8 = 1;

/// Where a page ended, as URL-safe text.
///
/// It holds the last row's sort values, encoded but not encrypted or signed. A checksum finds
/// damage, and a tag ties it to one entity and order.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Cursor {
    tag: [u8; 4],
    position: Vec<u8>,
}

impl Cursor {
    /// A cursor at `position`, in any encoding, within the listing that `scope` names.
    pub fn new(scope: &str, position: impl Into<Vec<u8>>) -> Self {
        Self { tag: checksum(scope.as_bytes()), position: position.into() }
    }

    /// The position given to [`Cursor::new`].
    ///
    /// # Errors
    /// `Invalid` if the cursor was made for another scope.
    pub fn position(&self, scope: &str) -> Result<&[u8]> {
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
        let (tag, position) = body.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        (checksum(body) == *sum).then(|| Self { tag: *tag, position: position.to_vec() })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_be_bytes()
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = [&[FORMAT][..], &self.tag, &self.position].concat();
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

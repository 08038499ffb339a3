use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Error, Result};

/// A string with at least one character that is not white space. It is kept as given, untrimmed.
///
/// ```
/// # use sixfold::NotBlank;
/// assert_eq!(NotBlank::new(" ana")?, " ana");
/// assert!(NotBlank::new(" \t").is_err());
/// # Ok::<_, sixfold::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct NotBlank(String);

impl NotBlank {
    /// Wraps `text`.
    ///
    /// # Errors
    /// `Invalid` if it is empty or all white space.
    pub fn new(text: impl Into<String>) -> Result<Self> {
        let text = text.into();
        if text.trim().is_empty() {
            return Err(Error::invalid("the text must not be empty or all white space"));
        }
        Ok(Self(text))
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Deref for NotBlank {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl AsRef<str> for NotBlank {
    fn as_ref(&self) -> &str {
        self
    }
}

impl Borrow<str> for NotBlank {
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for NotBlank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for NotBlank {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text)
    }
}

impl TryFrom<String> for NotBlank {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::new(text)
    }
}

impl TryFrom<&str> for NotBlank {
    type Error = Error;

    fn try_from(text: &str) -> Result<Self> {
        Self::new(text)
    }
}

impl From<NotBlank> for String {
    fn from(text: NotBlank) -> Self {
        text.0
    }
}

impl PartialEq<str> for NotBlank {
    fn eq(&self, other: &str) -> bool {
        self.0 == other
    }
}

impl PartialEq<&str> for NotBlank {
    fn eq(&self, other: &&str) -> bool {
        self.0 == *other
    }
}

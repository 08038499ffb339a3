use std::ops::Deref;

use super::{Cursor, Error, Result, limits};

/// Which part of a listing to fetch.
///
/// A limit of 0 or above 10,000, or an offset above `i64::MAX`, makes the call `Invalid`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    limit: u64,
    offset: u64,
    cursor: Option<Cursor>,
    /// Whether it was given a cursor that leads the other way.
    is_misdirected: bool,
}

impl Page {
    /// The first `limit` rows.
    pub fn first(limit: u64) -> Self {
        Self::new(limit, 0)
    }

    /// `limit` rows, after skipping `offset`. Skipping takes time, and a concurrent write shifts
    /// the rows; [`Page::after`] has neither fault.
    pub fn new(limit: u64, offset: u64) -> Self {
        Self { limit, offset, cursor: None, is_misdirected: false }
    }

    /// The `limit` rows that follow an earlier page of the same listing.
    pub fn after(cursor: Cursor, limit: u64) -> Self {
        Self { limit, offset: 0, is_misdirected: cursor.is_backward(), cursor: Some(cursor) }
    }

    /// The `limit` rows that come just before an earlier page, in the listing's own order. It takes that page's
    /// [previous cursor](Listing::previous_cursor).
    pub fn before(cursor: Cursor, limit: u64) -> Self {
        Self { limit, offset: 0, is_misdirected: !cursor.is_backward(), cursor: Some(cursor.into_backward()) }
    }

    /// The most rows to give.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The rows to skip.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Where the earlier page ended, or if the cursor [is backward](Cursor::is_backward), where it began.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }

    /// Checks the bounds, as every implementation must.
    ///
    /// # Errors
    /// `Invalid`, naming the bound, or for a cursor that leads the other way.
    pub fn check(&self) -> Result<()> {
        if self.is_misdirected {
            return Err(Cursor::misdirected());
        }
        if !(1..=limits::PAGE).contains(&self.limit) {
            return Err(Error::invalid(format!("a page's limit must be from 1 to {}", limits::PAGE)));
        }
        match i64::try_from(self.offset) {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::invalid(format!("a page's offset must be at most {}", i64::MAX))),
        }
    }
}

impl Default for Page {
    /// The first 100 rows.
    fn default() -> Self {
        Self::first(limits::DEFAULT_PAGE)
    }
}

/// One page of results. It derefs to a slice.
///
/// Two are equal if their items and next cursors are. An implementation need not give previous cursors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing<T> {
    items: Vec<T>,
    next: Option<Cursor>,
    previous: Uncompared,
}

/// A cursor that takes no part in a listing's equality.
#[derive(Clone, Debug, Eq)]
struct Uncompared(Option<Cursor>);

impl PartialEq for Uncompared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> Listing<T> {
    /// A page of `items`, with a cursor if more follow.
    pub fn new(items: Vec<T>, next: Option<Cursor>) -> Self {
        Self { items, next, previous: Uncompared(None) }
    }

    /// The same page, with a [backward](Cursor::backward) cursor if others come before it.
    #[must_use]
    pub fn with_previous_cursor(self, previous: Option<Cursor>) -> Self {
        Self { previous: Uncompared(previous), ..self }
    }

    /// What to give [`Page::before`] for the page before. `None` on the first.
    pub fn previous_cursor(&self) -> Option<&Cursor> {
        self.previous.0.as_ref()
    }

    /// What to give [`Page::after`] for the next page. `None` on the last.
    pub fn next_cursor(&self) -> Option<&Cursor> {
        self.next.as_ref()
    }

    /// The items alone.
    pub fn into_vec(self) -> Vec<T> {
        self.items
    }

    /// The same page with each item converted, or left out where `convert` gives `None`. The cursors stay as they are.
    pub fn filter_map<U>(self, convert: impl FnMut(T) -> Option<U>) -> Listing<U> {
        Listing {
            items: self.items.into_iter().filter_map(convert).collect(),
            next: self.next,
            previous: self.previous,
        }
    }

    /// The same page with each item converted.
    ///
    /// # Errors
    /// The first that `convert` returns.
    pub fn try_map<U>(self, convert: impl FnMut(T) -> Result<U>) -> Result<Listing<U>> {
        let items = self.items.into_iter().map(convert).collect::<Result<_>>()?;
        Ok(Listing { items, next: self.next, previous: self.previous })
    }
}

impl<T> Deref for Listing<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> IntoIterator for Listing<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a Listing<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.iter()
    }
}

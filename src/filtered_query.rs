use async_trait::async_trait;

use crate::contract::{Listing, Page, Result};

/// An entity that can be searched.
pub trait Filterable {
    /// What describes a search. The derive makes one named after the entity, as `ApprovalFilter`.
    type Filter;
}

/// Entities that are found by what their fields hold.
///
/// Derive it with `#[repository(filtered_query)]`, beside another category or alone for a
/// read-only table or view. A filter's conditions must all hold, and an empty filter matches
/// everything.
#[async_trait]
pub trait FilteredQueryRepository<T: Filterable>: Send + Sync {
    /// One page of the matches, in the filter's order. Every order ends with the key, and NULL
    /// sorts before every value. With no order given it is key order, or newest first for events.
    ///
    /// # Errors
    /// `Invalid` for a condition that cannot be met by design (an inverted `between`, a text
    /// matcher on a number), and for a [`Page`] that is out of bounds or has another order's cursor.
    async fn query(&self, filter: &T::Filter, page: Page) -> Result<Listing<T>>;

    /// How many entities `query` would give over all its pages.
    ///
    /// # Errors
    /// `Invalid` for the filters that `query` refuses.
    async fn count(&self, filter: &T::Filter) -> Result<u64>;
}

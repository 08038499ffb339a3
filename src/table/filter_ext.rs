use super::{Filter, Record, parse};
use crate::contract::{Page, Result};

/// What every derived filter can do besides its own methods. The [prelude](crate::prelude) brings these into scope.
///
/// They are a trait's, so that a setter or a method of the program's own with the same name comes first.
pub trait FilterExt: Filter {
    #[doc(hidden)]
    type Filtered: Record;

    /// Matches what both match. The order is this one's, then the other's.
    // By reference, so that an `and(self, ..)` from a trait of the program's own is found first, and is not ambiguous.
    #[must_use]
    fn and(&self, other: Self) -> Self {
        let mut both = self.criteria().clone();
        both.conditions.extend_from_slice(&other.criteria().conditions);
        both.sort.extend_from_slice(&other.criteria().sort);
        Self::from_criteria(both)
    }

    /// Reads a URL's query string as `from_query` does, and its `limit`, `offset`, `after` and `before` as a page.
    /// If a filter field has one of those names, the page's is written with a `$` before it.
    ///
    /// # Errors
    /// `Invalid`, naming the parameter.
    fn with_page(query: &str) -> Result<(Self, Page)> {
        let (criteria, page) = parse::with_page(Self::Filtered::table(), query)?;
        Ok((Self::from_criteria(criteria), page))
    }
}

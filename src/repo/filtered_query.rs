use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::Repo;
use super::id_keyed::patch;
use crate::contract::{Direction, Listing, Page, Result, Row, Value};
use crate::engine::{Intent, Measure, Wanted};
use crate::filtered_query::FilteredQueryRepository;
use crate::table::category::{Filtered, IdKeyed};
use crate::table::convert::Stored;
use crate::table::{Field, Filter, Numeric, Record, Selection};

/// How far a stream has got.
enum StreamPosition {
    Start,
    After(Row),
    End,
}

pub(super) fn select<T: Filtered>(filter: &T::Filter) -> Result<Selection> {
    T::table().select_relational(filter.criteria())
}

fn count(value: &Value) -> u64 {
    value.as_int().unwrap_or_default().cast_unsigned()
}

#[async_trait]
impl<T: Filtered> FilteredQueryRepository<T> for Repo<T> {
    async fn query(&self, filter: &T::Filter, page: Page) -> Result<Listing<T>> {
        self.call("query", async { self.page(select::<T>(filter)?, page).await }).await
    }

    async fn count(&self, filter: &T::Filter) -> Result<u64> {
        self.call("count", async { Ok(count(&self.total(filter, Measure::Count).await?)) }).await
    }
}

/// For entities with `filtered_query`. Each is `Invalid` for the filters that `query` refuses.
impl<T: Record> Repo<T> {
    /// A page as [`query`](FilteredQueryRepository::query) gives it, and the number of matches on all pages.
    /// Both are of one moment, in a transaction too.
    pub async fn query_counted(&self, filter: &T::Filter, page: Page) -> Result<(Listing<T>, u64)>
    where
        T: Filtered,
    {
        let read = async {
            let (listing, total) = self.repository.counted_page(select::<T>(filter)?, page).await?;
            Ok((listing.try_map(T::from_row)?, total))
        };
        self.call("query_counted", read).await
    }

    /// The first match, in the filter's order.
    pub async fn first(&self, filter: &T::Filter) -> Result<Option<T>>
    where
        T: Filtered,
    {
        let first = async { Ok(self.page(select::<T>(filter)?, Page::first(1)).await?.into_iter().next()) };
        self.call("first", first).await
    }

    /// Every match, in the filter's order. It ends after its first error.
    ///
    /// It follows cursors, a thousand rows or 4 MiB at a time, and holds no connection in between. So it
    /// sees writes made while it runs, and the loop that reads it may use the same store or transaction.
    pub fn stream(&self, filter: &T::Filter) -> BoxStream<'static, Result<T>>
    where
        T: Filtered,
    {
        let start = (self.clone(), select::<T>(filter), StreamPosition::Start);
        let pages = stream::try_unfold(start, |(repo, selection, position)| async move {
            let after = match position {
                StreamPosition::Start => None,
                StreamPosition::After(row) => Some(row),
                StreamPosition::End => return Ok(None),
            };
            let fetch = async {
                let page = repo.repository.stream_page(selection.clone()?, after).await?;
                Ok((page.rows.into_iter().map(T::from_row).collect::<Result<Vec<T>>>()?, page.next))
            };
            let (entities, next) = repo.call("stream", fetch).await?;
            let position = next.map_or(StreamPosition::End, StreamPosition::After);
            Result::<_>::Ok(Some((stream::iter(entities).map(Ok), (repo, selection, position))))
        });
        pages.try_flatten().boxed()
    }

    /// Every match at once, as [`stream`](Self::stream) gives them, with no limit but memory.
    pub async fn all(&self, filter: &T::Filter) -> Result<Vec<T>>
    where
        T: Filtered,
    {
        self.stream(filter).try_collect().await
    }

    /// The sum of a field over the matches; zero if there are none. It is exact for integers and decimals.
    ///
    /// # Errors
    /// `Invalid` when the sum does not fit its type.
    pub async fn sum<V, N: Numeric>(&self, filter: &T::Filter, field: Field<T, V, N>) -> Result<N::Total>
    where
        T: Filtered,
    {
        self.call("sum", async { field.read(self.total(filter, Measure::Sum(field.position)).await?) }).await
    }

    /// The least value of a field among the matches, NULLs aside.
    pub async fn min<V, P: Stored>(&self, filter: &T::Filter, field: Field<T, V, P>) -> Result<Option<P>>
    where
        T: Filtered,
    {
        self.call("min", self.extreme(filter, field, Direction::Asc)).await
    }

    /// The greatest value of a field among the matches.
    pub async fn max<V, P: Stored>(&self, filter: &T::Filter, field: Field<T, V, P>) -> Result<Option<P>>
    where
        T: Filtered,
    {
        self.call("max", self.extreme(filter, field, Direction::Desc)).await
    }

    /// How many matches have each value of `group`, in the order of the stored values.
    pub async fn count_by<G: Stored, P>(
        &self,
        filter: &T::Filter,
        group: Field<T, G, P>,
    ) -> Result<Vec<(G, u64)>>
    where
        T: Filtered,
    {
        let counts = async {
            let groups =
                self.repository.measure(select::<T>(filter)?, Measure::Count, Some(group.position)).await?;
            groups.into_iter().map(|(value, rows)| Ok((group.read(value)?, count(&rows)))).collect()
        };
        self.call("count_by", counts).await
    }

    /// The [`sum`](Self::sum) of `field` for each value of `group`, in the order of the stored values.
    pub async fn sum_by<G: Stored, P, V, N: Numeric>(
        &self,
        filter: &T::Filter,
        group: Field<T, G, P>,
        field: Field<T, V, N>,
    ) -> Result<Vec<(G, N::Total)>>
    where
        T: Filtered,
    {
        let sums = async {
            let measure = Measure::Sum(field.position);
            let groups = self.repository.measure(select::<T>(filter)?, measure, Some(group.position)).await?;
            groups.into_iter().map(|(value, sum)| Ok((group.read(value)?, field.read(sum)?))).collect()
        };
        self.call("sum_by", sums).await
    }

    /// Applies [`update`](Self::update) to every match, or to none, and returns how many there were.
    pub async fn update_where(&self, filter: &T::Filter, update: T::Patch) -> Result<u64>
    where
        T: Filtered + IdKeyed,
    {
        let apply = async {
            self.repository.write_where(select::<T>(filter)?, patch::<T>(update, false)?, Wanted::Count).await
        };
        Ok(self.call("update_where", apply).await?.count)
    }

    /// Deletes every match, or none, and returns how many there were.
    ///
    /// # Errors
    /// `ForeignKey` while another row refers to one of them.
    pub async fn delete_where(&self, filter: &T::Filter) -> Result<u64>
    where
        T: Filtered + IdKeyed,
    {
        let delete =
            async { self.repository.write_where(select::<T>(filter)?, Intent::Delete, Wanted::Count).await };
        Ok(self.call("delete_where", delete).await?.count)
    }
}

impl<T: Filtered> Repo<T> {
    async fn page(&self, selection: Selection, page: Page) -> Result<Listing<T>> {
        self.repository.page(selection, page).await?.try_map(T::from_row)
    }

    async fn total(&self, filter: &T::Filter, measure: Measure) -> Result<Value> {
        Ok(self.repository.measure(select::<T>(filter)?, measure, None).await?.pop().unwrap_or_default().1)
    }

    async fn extreme<V, P: Stored>(
        &self,
        filter: &T::Filter,
        field: Field<T, V, P>,
        way: Direction,
    ) -> Result<Option<P>> {
        let value = self.repository.extreme(select::<T>(filter)?, field.position, way).await?;
        Some(value).filter(|value| !value.is_null()).map(|value| field.read(value)).transpose()
    }
}

use std::time::Duration;

use chrono::{DateTime, Utc};

use super::Repo;
use super::filtered_query::select;
use super::stateful::Movement;
use crate::contract::Result;
use crate::engine::{Claim, Intent, LeaseTerm, Outcome, Write, lease_length, lease_lost};
use crate::stateful::Lease;
use crate::table::Record;
use crate::table::category::{Filtered, Leased, Stateful};

/// For stateful entities that are a queue of work.
impl<T: Record> Repo<T> {
    /// Moves up to `limit` matches that are in the state `from`, and returns them as they then are,
    /// in the filter's order.
    ///
    /// No row goes to two callers. On a server, rows that another caller is taking are passed over
    /// rather than waited for. If a worker may die with its rows, use [`claim_leased`](Self::claim_leased).
    ///
    /// A row that the entity cannot read, such as one with a later release's variant, is left as it is, with a warning.
    ///
    /// # Errors
    /// `Invalid` when `from` is `to`, and for a limit of 0 or above 10,000. Otherwise as
    /// [`transition_if`](crate::StatefulRepository::transition_if).
    pub async fn claim(
        &self,
        filter: &T::Filter,
        from: T::State,
        to: T::State,
        update: T::Update,
        limit: u64,
    ) -> Result<Vec<T>>
    where
        T: Stateful + Filtered,
    {
        let take = async {
            let claim = claim::<T>(filter, Movement::new::<T>(from, to, update)?, limit)?;
            let claimed = self.repository.claim(claim).await?;
            claimed.into_iter().map(|outcome| T::from_row(outcome.row.unwrap_or_default())).collect()
        };
        self.call("claim", take).await
    }

    /// As [`claim`](Self::claim), but each row is held only for `duration`, by the database's clock.
    ///
    /// A row whose lease has expired is claimed as if it were back in `from`, and gets a greater
    /// token. Until then its holder can still renew or finish. A lease ends when any write moves the
    /// row out of `to`, or deletes it.
    ///
    /// # Errors
    /// As `claim`, and `Invalid` for a duration under a millisecond or over a year.
    pub async fn claim_leased(
        &self,
        filter: &T::Filter,
        from: T::State,
        to: T::State,
        update: T::Update,
        limit: u64,
        duration: Duration,
    ) -> Result<Vec<Lease<T>>>
    where
        T: Leased,
    {
        let take = async {
            let mut claim = claim::<T>(filter, Movement::new::<T>(from, to, update)?, limit)?;
            claim.lease = Some(lease_length(duration)?);
            let leased = |outcome: Outcome| {
                let grant = outcome.lease.unwrap_or_default();
                Ok(Lease::new(
                    T::from_row(outcome.row.unwrap_or_default())?,
                    grant.token.cast_unsigned(),
                    grant.expires,
                ))
            };
            self.repository.claim(claim).await?.into_iter().map(leased).collect()
        };
        self.call("claim_leased", take).await
    }

    /// Makes a lease last for `duration` from now, and returns when it will expire. The entity does not change.
    ///
    /// # Errors
    /// `Conflict` once the lease has ended or been taken over. `Invalid` for a duration out of bounds.
    pub async fn renew(&self, id: &T::Id, token: u64, duration: Duration) -> Result<DateTime<Utc>>
    where
        T: Leased,
    {
        let renew = async { self.fenced(id, token, Intent::Renew(lease_length(duration)?)).await };
        Ok(self.call("renew", renew).await?.lease.unwrap_or_default().expires)
    }

    /// A transition that only the row's present holder can make. With `from == to` it is an update,
    /// and the lease goes on.
    ///
    /// Make it in the transaction that stores the work's results, and those are fenced too.
    ///
    /// # Errors
    /// `Conflict`, with nothing written, once the lease has ended or been taken over, or if the row
    /// is not in `from`. Otherwise as [`transition_if`](crate::StatefulRepository::transition_if).
    pub async fn transition_leased(
        &self,
        id: &T::Id,
        token: u64,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<()>
    where
        T: Leased,
    {
        let attempt =
            async { self.fenced(id, token, Movement::new::<T>(from, to, update)?.intent(false)).await };
        self.call("transition_leased", attempt).await.map(drop)
    }

    async fn fenced(&self, id: &T::Id, token: u64, intent: Intent) -> Result<Outcome> {
        self.repository.write(under_lease::<T>(id, token, intent)?).await?.applied().ok_or_else(lease_lost)
    }
}

/// A write that only the holder of this lease can make.
pub(super) fn under_lease<T: Record>(id: &T::Id, token: u64, intent: Intent) -> Result<Write> {
    let write = Write::to(T::table(), T::id_to_key(id), intent)?;
    Ok(Write { lease: LeaseTerm::Holds(token.cast_signed()), ..write })
}

fn claim<T: Filtered>(filter: &T::Filter, movement: Movement, limit: u64) -> Result<Claim> {
    let Movement { state, from, to, assignments } = movement;
    Ok(Claim { selection: select::<T>(filter)?, state, from, to, assignments, limit, lease: None })
}

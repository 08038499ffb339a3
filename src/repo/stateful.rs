use async_trait::async_trait;

use super::Repo;
use super::filtered_query::select;
use crate::contract::{Result, Test, Update, Value};
use crate::engine::Intent;
use crate::stateful::{StatefulRepository, Transition};
use crate::table::Record;
use crate::table::category::{Filtered, Stateful};

/// The state field, its state before the move, and the checked move itself.
fn movement<T: Stateful>(
    from: T::State,
    to: T::State,
    update: T::Update,
    fetch: bool,
) -> Result<(usize, Value, Intent)> {
    let (table, from, to) = (T::table(), T::state_to_value(from), T::state_to_value(to));
    table.check_transition(&from, &to)?;
    let (state, mut set) = (table.state.unwrap_or_default(), table.check_changes(update.into_changes())?);
    set.retain(|(column, _)| *column != state);
    set.push((state, to));
    Ok((state, from.clone(), Intent::Update { from: Some(from), set, fetch }))
}

#[async_trait]
impl<T: Stateful> StatefulRepository<T> for Repo<T> {
    async fn transition_if(
        &self,
        id: &T::Id,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<bool> {
        let attempt = async { self.write(T::id_to_key(id), movement::<T>(from, to, update, false)?.2).await };
        Ok(self.call("transition_if", attempt).await?.applied)
    }
}

/// For stateful entities. The errors are those of [`transition_if`](StatefulRepository::transition_if).
impl<T: Record> Repo<T> {
    /// As [`transition_if`](StatefulRepository::transition_if), but it tells a wrong state from a
    /// missing entity, and gives the entity as that same step left it.
    pub async fn transition(
        &self,
        id: &T::Id,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<Transition<T>>
    where
        T: Stateful,
    {
        let attempt = async {
            let outcome = self.write(T::id_to_key(id), movement::<T>(from, to, update, true)?.2).await?;
            Ok(match outcome.row.map(T::from_row).transpose()? {
                Some(entity) if outcome.applied => Transition::Applied(entity),
                Some(entity) => Transition::WrongState(entity),
                None => Transition::Missing,
            })
        };
        self.call("transition", attempt).await
    }

    /// Moves every match that is in the state `from`, or none, and returns their keys in key order.
    /// Racing callers never move the same entity twice.
    pub async fn transition_where(
        &self,
        filter: &T::Filter,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<Vec<T::Id>>
    where
        T: Stateful + Filtered,
    {
        let attempt = async {
            let (state, from, intent) = movement::<T>(from, to, update, false)?;
            let selection = select::<T>(filter)?.and(state, Test::Eq(from));
            self.handle.write_where(selection, &intent).await?.into_iter().map(T::id_from_key).collect()
        };
        self.call("transition_where", attempt).await
    }
}

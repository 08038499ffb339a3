use async_trait::async_trait;

use super::Repo;
use super::filtered_query::select;
use crate::contract::{Result, Update, Value};
use crate::engine::{Answer, Intent, Wanted};
use crate::stateful::{StatefulRepository, Transition};
use crate::table::category::{Filtered, Stateful};
use crate::table::{Assignments, Record, Test};

/// A checked move between two states.
pub(super) struct Movement {
    /// The state field.
    pub state: usize,
    pub from: Value,
    pub to: Value,
    /// The update, and the new state.
    pub assignments: Assignments,
}

impl Movement {
    pub fn new<T: Stateful>(from: T::State, to: T::State, update: T::Update) -> Result<Self> {
        let (table, from, to) = (T::table(), T::state_to_value(from), T::state_to_value(to));
        table.check_transition(&from, &to)?;
        Ok(Self {
            state: table.state.unwrap_or_default(),
            assignments: assignments::<T>(&to, update)?,
            from,
            to,
        })
    }

    pub fn intent(self, fetch: bool) -> Intent {
        Intent::update(Some(vec![self.from]), self.assignments, fetch)
    }
}

/// A checked move from any of several states.
pub(super) fn from_any<T: Stateful>(from: Vec<T::State>, to: T::State, update: T::Update) -> Result<Intent> {
    let from: Vec<Value> = from.into_iter().map(T::state_to_value).collect();
    let to = T::state_to_value(to);
    from.iter().try_for_each(|from| T::table().check_transition(from, &to))?;
    Ok(Intent::update(Some(from), assignments::<T>(&to, update)?, false))
}

/// The update, and the new state.
fn assignments<T: Stateful>(to: &Value, update: T::Update) -> Result<Assignments> {
    let state = T::table().state.unwrap_or_default();
    let mut assignments = T::table().check_update(update.into_changes())?;
    assignments.set.retain(|(column, _)| *column != state);
    assignments.set.push((state, to.clone()));
    Ok(assignments)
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
        let attempt =
            async { self.write(T::id_to_key(id), Movement::new::<T>(from, to, update)?.intent(false)).await };
        Ok(self.call("transition_if", attempt).await?.is_applied())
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
            let answer =
                self.write(T::id_to_key(id), Movement::new::<T>(from, to, update)?.intent(true)).await?;
            Ok(match answer {
                Answer::Refused { row: None, .. } => Transition::Missing,
                Answer::Refused { row: Some(row), .. } => Transition::WrongState(T::from_row(row)?),
                applied => Transition::Applied(T::from_row(
                    applied.applied().and_then(|outcome| outcome.row).unwrap_or_default(),
                )?),
            })
        };
        self.call("transition", attempt).await
    }

    /// As [`transition_if`](StatefulRepository::transition_if), from any of several states. Each of the moves must be
    /// allowed. With no states it is false.
    pub async fn transition_if_any(
        &self,
        id: &T::Id,
        from: impl IntoIterator<Item = T::State>,
        to: T::State,
        update: T::Update,
    ) -> Result<bool>
    where
        T: Stateful,
    {
        let from = from.into_iter().collect();
        let attempt = async { self.write(T::id_to_key(id), from_any::<T>(from, to, update)?).await };
        Ok(self.call("transition_if_any", attempt).await?.is_applied())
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
            let movement = Movement::new::<T>(from, to, update)?;
            let selection = select::<T>(filter)?.and(movement.state, Test::Eq(movement.from.clone()));
            let written =
                self.repository.write_where(selection, movement.intent(false), Wanted::Keys).await?;
            written.keys.into_iter().map(T::id_from_key).collect()
        };
        self.call("transition_where", attempt).await
    }
}

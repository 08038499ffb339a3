use std::mem::discriminant;

use async_trait::async_trait;
use chrono::{DateTime, Utc};

use crate::contract::Result;
use crate::id_keyed::{IdKeyedRepository, Keyed};

/// An entity that moves through states.
pub trait HasState: Keyed {
    /// The enum of its states.
    type State;
    /// The fields that may be set along with a transition. The derive makes one named after the
    /// entity, as `ApprovalUpdate`.
    type Update;
}

/// An enum of states, and the moves between them. Derive it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a state",
    label = "a `#[repository(state)]` field needs an enum of states",
    note = "add `State` to the enum's derives"
)]
pub trait State: Sized + 'static {
    /// The declared moves, as `(from, to)`. `None` allows every move.
    const TRANSITIONS: Option<&'static [(Self, Self)]>;

    /// The states that a new row may be in. With none, it may be in any.
    const INITIAL_STATES: &'static [Self] = &[];

    /// Whether a move from this state to `to` is allowed. Staying put always is.
    fn allows(&self, to: &Self) -> bool {
        let same = |a: &Self, b: &Self| discriminant(a) == discriminant(b);
        let declared = |moves: &[(Self, Self)]| moves.iter().any(|(a, b)| same(a, self) && same(b, to));
        same(self, to) || Self::TRANSITIONS.is_none_or(declared)
    }
}

/// Entities whose state changes by compare-and-set.
///
/// Derive it with `#[repository(stateful)]` and mark the state `#[repository(state)]`. Once the
/// enum declares a transition, transitions are the only way to change a stored row's state.
#[async_trait]
pub trait StatefulRepository<T: HasState>: IdKeyedRepository<T> {
    /// Moves the entity from `from` to `to` and applies `update`, in one atomic step.
    ///
    /// Of any number of racers, in any number of processes, one gets true and only its update is
    /// stored. False means that the entity is missing or in another state, and nothing was written.
    /// Fields that `update` leaves unset keep their value. With `from == to` it is an update that
    /// applies only in that state.
    ///
    /// Do not `get` first to check the state: the answer may be stale by the time it arrives.
    ///
    /// # Errors
    /// `IllegalTransition` when the enum declares transitions and this is not one, whatever is
    /// stored. `Duplicate`, `ForeignKey` and `Invalid` as for [`save`](IdKeyedRepository::save).
    async fn transition_if(
        &self,
        id: &T::Id,
        from: T::State,
        to: T::State,
        update: T::Update,
    ) -> Result<bool>;
}

/// What came of [`Repo::transition`](crate::Repo::transition).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transition<T> {
    /// The entity moved, and is now this.
    Applied(T),
    /// The entity is in another state, and is this.
    WrongState(T),
    /// No entity has the key.
    Missing,
}

/// An entity that [`Repo::claim_leased`](crate::Repo::claim_leased) gave to one worker for a time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lease<T> {
    /// The entity, as the claim left it.
    pub entity: T,
    /// The fencing token, which renewing and finishing need. Whoever takes the lease over gets a
    /// greater one, so another system can refuse a lesser one too.
    pub token: u64,
    /// When another worker may take it over, by the database's clock.
    pub expires_at: DateTime<Utc>,
}

impl<T> Lease<T> {
    /// A lease, for a hand-written implementation.
    pub fn new(entity: T, token: u64, expires_at: DateTime<Utc>) -> Self {
        Self { entity, token, expires_at }
    }
}

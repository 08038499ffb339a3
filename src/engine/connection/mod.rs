//! Connections, transactions, retries and shutdown. Nothing here knows of entities.

mod attempt;
mod cached;
mod caller;
pub mod catalog;
mod connections;
mod deadline;
mod footprint;
pub mod join;
mod lock_waiters;
pub mod long_job;
mod notifier;
mod pool;
pub mod raw;
mod relay;
mod request;
mod retry;
mod runtime;
mod scope;
pub mod select;
mod session;
mod settings;
mod shutdown;
mod transaction;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use attempt::{Attempt, partly_done};
pub use cached::Cached;
pub use caller::{Caller, Unsettled};
pub use connections::Connections;
pub use deadline::{Deadline, Progress};
pub use footprint::{Footprint, RowId};
pub use lock_waiters::{Chance, Spare, Waiter};
pub use notifier::{Subscription, Topic};
pub use pool::Reservation;
pub use relay::relay;
pub use retry::{RACES, Retry};
pub use runtime::Runtime;
pub use scope::{Scope, runtime_ended};
pub use session::{Ending, Session, cancelled};
pub use settings::Settings;
pub use shutdown::Admission;
pub use transaction::SharedSession;

/// No code here can leave a mutex's contents half changed, so a panic elsewhere does not spoil them.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! How a transaction begins and ends.
//!
//! A Galera node can roll back the loser of a race and not say so, in two ways:
//!
//! - While it prepares a statement. What follows would then commit piece by piece, so autocommit is
//!   off, and a savepoint from the start shows whether this is still the same transaction.
//! - At a `COMMIT` that has another statement after it in one request. So that goes by itself.

use crate::dialect::Scripts;

const WITNESS: &str = "SAVEPOINT sixfold_0";
const LOCK_TIMEOUTS: [&str; 2] = ["innodb_lock_wait_timeout", "lock_wait_timeout"];

/// There is no `SET LOCAL`, so the session's value is kept, to be put back.
fn keep_and_set(name: &str, value: u64) -> String {
    format!("@sixfold_{name} = @@{name}, {name} = {value}")
}

/// For an open transaction. `kept` says whether the session's values have been put aside already.
pub(super) fn change_lock_timeout(seconds: u64, kept: bool) -> String {
    let set = |name| if kept { format!("{name} = {seconds}") } else { keep_and_set(name, seconds) };
    format!("SET {}", LOCK_TIMEOUTS.map(set).join(", "))
}

/// `lock_seconds` is for a transaction whose lock timeout is not the session's.
pub(super) fn transaction(begin: &str, lock_seconds: Option<u64>, galera: bool) -> Scripts {
    let timeouts = LOCK_TIMEOUTS.map(|name| (name, lock_seconds));
    let settings = timeouts.into_iter().chain([("autocommit", galera.then_some(0))]);
    let swap = |(name, value): (&str, Option<u64>)| {
        Some((keep_and_set(name, value?), format!("{name} = @sixfold_{name}")))
    };
    let (set, restore): (Vec<_>, Vec<_>) = settings.filter_map(swap).unzip();
    if set.is_empty() {
        return Scripts::beginning(begin);
    }
    let (begin, restore) =
        (format!("SET {}; {begin}", set.join(", ")), format!("SET {}", restore.join(", ")));
    let rollback = format!("ROLLBACK; {restore}").into();
    match galera {
        false => {
            Scripts { commit: format!("COMMIT; {restore}").into(), rollback, ..Scripts::beginning(&begin) }
        }
        true => Scripts {
            before_commit: Some(format!("RELEASE {WITNESS}").into()),
            after_commit: Some(restore.into()),
            rollback,
            ..Scripts::beginning(&format!("{begin}; {WITNESS}"))
        },
    }
}

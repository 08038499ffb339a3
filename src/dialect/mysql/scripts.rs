//! How a transaction begins and ends.
//!
//! A Galera node can roll back the loser of a race and not say so, in two ways:
//!
//! - While it prepares a statement. What follows would then commit piece by piece, so autocommit is
//!   off, and a savepoint from the start shows whether this is still the same transaction.
//! - At a `COMMIT` that has another statement after it in one request. So that goes by itself.

use crate::dialect::Scripts;

const WITNESS: &str = "SAVEPOINT sixfold_0";

/// `lock_seconds` is for a transaction whose lock timeout is not the session's.
pub(super) fn transaction(begin: &str, lock_seconds: Option<u64>, galera: bool) -> Scripts {
    let settings = [
        ("innodb_lock_wait_timeout", lock_seconds),
        ("lock_wait_timeout", lock_seconds),
        ("autocommit", galera.then_some(0)),
    ];
    // There is no `SET LOCAL`, so the session's are kept and put back.
    let swap = |(name, value): (&str, Option<u64>)| {
        Some((
            format!("@sixfold_{name} = @@{name}, {name} = {}", value?),
            format!("{name} = @sixfold_{name}"),
        ))
    };
    let (set, restore): (Vec<_>, Vec<_>) = settings.into_iter().filter_map(swap).unzip();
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

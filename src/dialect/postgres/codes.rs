//! What PostgreSQL's error codes mean to a caller.

use sqlx::error::DatabaseError;
use sqlx::postgres::{PgDatabaseError, PgSeverity};

use crate::contract::Error;
use crate::dialect::failure::Cause;

pub fn classify(error: &dyn DatabaseError) -> Option<Error> {
    let error = error.try_downcast_ref::<PgDatabaseError>()?;
    let (code, cause) = (error.code(), cause(error));
    let mut ours = match cause {
        // Whatever code it chose, its text may hold a row.
        Cause::Duplicate | Cause::ForeignKey | Cause::Deadlock if is_raised(error) => cause.coded(code),
        _ if is_raised(error) => Cause::Raised.coded(code),
        _ => cause.reported(code, error.message()),
    };
    let is_still_referred_to = error.message().starts_with("update or delete");
    if matches!(cause, Cause::Duplicate | Cause::ForeignKey) && !is_still_referred_to && !is_raised(error) {
        ours =
            ours.with_columns(blamed_columns(error).unwrap_or_default()).with_foreign_key(error.constraint());
    }
    Some(match error.constraint().filter(|_| cause == Cause::Duplicate && !is_raised(error)) {
        Some(constraint) => ours.with_constraint(constraint),
        None => ours,
    })
}

/// From `Key (a, "B")=(1, 2)`, which every language has in its detail. An expression stands for the names in it.
/// Row-level security hides it.
fn blamed_columns(error: &PgDatabaseError) -> Option<Vec<String>> {
    let (_, listed) = error.detail()?.split_once(")=(")?.0.split_once('(')?;
    let names = |part: &str| match part.strip_prefix('"').and_then(|name| name.strip_suffix('"')) {
        Some(quoted) => vec![quoted.replace("\"\"", "\"")],
        None if part.contains('(') => part.split(['(', ')', ':', '"']).map(str::to_owned).collect(),
        None => vec![part.to_owned()],
    };
    Some(listed.split(", ").flat_map(names).collect())
}

pub(super) fn is_stale_plan(error: &PgDatabaseError) -> bool {
    error.code() == "0A000" && error.routine() == Some("RevalidateCachedQuery")
}

/// Whether the user's own code in a trigger or a function wrote the message.
fn is_raised(error: &PgDatabaseError) -> bool {
    let routines = ["exec_stmt_raise", "exec_stmt_assert", "PLy_", "plperl_", "pltcl_", "throw_tcl_"];
    error.code().starts_with("P0")
        || error.routine().is_some_and(|routine| routines.iter().any(|start| routine.starts_with(start)))
}

fn cause(error: &PgDatabaseError) -> Cause {
    let code = error.code();
    let class = code.get(..2).unwrap_or_default();
    // A pooler's errors name no routine of the server's.
    if matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic)
        || (class == "08" && error.routine().is_none())
    {
        return end_of_session(error, class);
    }
    match (class, code) {
        (_, "23505") => Cause::Duplicate,
        (_, "23503" | "23001") => Cause::ForeignKey,
        ("22" | "23" | "44", _) | (_, "54000") => Cause::BadValue,
        (_, "40001" | "40P01") => Cause::Deadlock,
        _ if is_stale_plan(error) => Cause::StalePlan,
        (_, "55P03") => Cause::Locked,
        (_, "57014") => Cause::Cancelled("the server cancelled the statement, as at its `statement_timeout`"),
        (_, "25P02") => Cause::Aborted,
        (_, "25006") => Cause::ReadOnly,
        (_, "3F000") => Cause::NoNamespace("the schema does not exist, or the role lacks `USAGE` on it"),
        (_, "42P01" | "42703" | "42704" | "42804" | "42883" | "42P07" | "42P10" | "42830" | "428C9") => {
            Cause::Schema
        }
        (_, "42501") => Cause::Denied(privilege(error.message())),
        (_, "42P05" | "26000") => Cause::Setting(
            "a prepared statement is missing or another's; behind a pooler, add `pgbouncer=true` to the URL",
        ),
        (_, "55000") if error.routine() == Some("CheckCmdReplicaIdentity") => {
            Cause::Setting("the table is published, and its `REPLICA IDENTITY` does not allow this change")
        }
        (_, "53400") => {
            Cause::Setting("the statement passed a limit of the server's, such as `temp_file_limit`")
        }
        (_, "54001") => Cause::Setting("the statement passed the server's `max_stack_depth`"),
        (_, "53100") => Cause::Refused("the server's disk is full"),
        (_, "53200") => {
            Cause::Refused("the server is out of memory, or of locks (`max_locks_per_transaction`)")
        }
        ("53", _) | (_, "58030") => {
            Cause::Refused("the server has run out of a resource, or cannot read or write a file")
        }
        // Another server that this one works with.
        (_, "08007" | "40003") => Cause::Lost,
        (_, "08001" | "08003" | "08004" | "08006") => {
            Cause::Refused("the server cannot reach another that it needs")
        }
        _ => Cause::Other,
    }
}

/// These messages can quote parts of the URL, so none is kept.
fn end_of_session(error: &PgDatabaseError, class: &str) -> Cause {
    let says = |words: &[&str]| words.iter().any(|words| error.message().contains(words));
    match (class, error.code()) {
        (_, "28P01") => Cause::Barred("the server refused the user or the password"),
        ("28", _) => Cause::Barred(
            "the server will not let this role in: it must exist and have `LOGIN`, and `pg_hba.conf` may ask for TLS \
             or a client certificate",
        ),
        ("3D", _) => Cause::Barred("the database in the URL does not exist"),
        (_, "42501") => {
            Cause::Barred("the role lacks `CONNECT` on the database, or may not make a setting in the URL")
        }
        ("22" | "42" | "0A", _) | (_, "55P02") => {
            Cause::Barred("the server refused a setting in the URL's `options`")
        }
        (_, "55000") => Cause::Barred("the database does not allow connections (`ALLOW_CONNECTIONS`)"),
        (_, "53300") => Cause::Refused(
            "the server is at its `max_connections`, or the role or database at its `CONNECTION LIMIT`",
        ),
        (_, "25P03") => {
            Cause::NotBegun("the server ended the session at its `idle_in_transaction_session_timeout`")
        }
        (_, "57P05") => Cause::NotBegun("the server ended the session at its `idle_session_timeout`"),
        (_, "25P04") => Cause::Ended("the server ended the session at its `transaction_timeout`"),
        // PgBouncer has one code for everything.
        _ if says(&["unsupported startup parameter"]) => Cause::Barred(
            "a pooler refused a setting in the URL; give a store `pgbouncer=true`, and other clients the server's own URL",
        ),
        _ if says(&["authentication failed", "no such user"]) => {
            Cause::Barred("the pooler refused the user or the password")
        }
        _ if says(&["no such database"]) => Cause::Barred("the database in the URL does not exist"),
        _ if says(&["SSL required"]) => Cause::Barred("the pooler requires TLS; see `sslmode`"),
        _ if says(&["max_client_conn"]) => Cause::Refused("the pooler is at its `max_client_conn`"),
        _ => Cause::Lost,
    }
}

/// The server names the object, and not the privilege.
fn privilege(message: &str) -> &'static str {
    let by_object = [
        ("row-level security", "a row-level security policy that allows this"),
        ("must be owner", "ownership"),
        ("for table", "`SELECT`, `INSERT`, `UPDATE` or `DELETE`"),
        ("for schema", "`USAGE` or `CREATE`"),
        ("for sequence", "`USAGE`"),
        ("for database", "`CREATE`"),
        ("for function", "`EXECUTE`"),
        ("temporary", "`TEMPORARY`"),
    ];
    by_object
        .iter()
        .find(|(words, _)| message.contains(words))
        .map_or("a privilege", |(_, privilege)| privilege)
}

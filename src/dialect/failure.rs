//! What can go wrong in a database, in our words. Drivers quote stored values and whole URLs, so little
//! of their text is kept.

use std::io;

use sea_orm::{DbErr, RuntimeErr};
use sqlx::error::DatabaseError;

use crate::contract::{Error, ErrorKind};
use crate::table::Definition;

/// What a database's error code means. A text says which setting, privilege or resource it is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Duplicate,
    ForeignKey,
    /// A cascade would pass through more than so many rows in a chain.
    DeepCascade(u32),
    BadValue,
    /// The user's own trigger or function said no.
    Raised,
    TooManyParameters,
    Deadlock,
    /// A prepared statement no longer fits its table.
    StalePlan,
    Locked,
    /// The server stopped the statement, which may have been waiting for a lock.
    Cancelled(&'static str),
    Aborted,
    Schema,
    /// There is no schema or database for the tables to be in.
    NoNamespace(&'static str),
    /// The role lacks this.
    Denied(&'static str),
    /// The statement is refused until someone changes the server.
    Setting(&'static str),
    /// The connection is refused until someone changes the server or the URL.
    Barred(&'static str),
    /// The server cannot do it now, and has not done it.
    Refused(&'static str),
    ReadOnly,
    /// The server did not begin the statement, and another connection may fare better.
    NotBegun(&'static str),
    /// The server is ending the connection, at whatever point it had reached.
    Ended(&'static str),
    /// The same, for no known reason.
    Lost,
    Other,
}

/// The database's own account, as an error's source.
#[derive(Debug, thiserror::Error)]
#[error("{message} (code {code})")]
struct Reported {
    code: String,
    message: String,
}

impl Cause {
    pub(super) fn error(self) -> Error {
        use ErrorKind as K;
        let new = |kind, message: &'static str| Error::new(kind, message);
        match self {
            Self::Duplicate => new(K::Duplicate, "another row already has this key or unique value"),
            Self::ForeignKey => {
                new(K::ForeignKey, "the row refers to one that is missing, or is still referred to")
            }
            Self::DeepCascade(limit) => Error::new(
                K::ForeignKey,
                format!(
                    "this database follows a cascade through at most {limit} levels; delete the deeper rows first"
                ),
            ),
            Self::BadValue => {
                new(K::Invalid, "a value does not fit its column, or breaks a check on the table")
            }
            Self::Raised => new(K::Invalid, "a trigger or a function in the database raised an error"),
            Self::TooManyParameters => new(
                K::Invalid,
                "the statement has more parameters than the database takes: 65,535, or on SQLite 32,766",
            ),
            Self::Deadlock => {
                new(K::Conflict, "the transaction was rolled back in favour of another; run it again")
                    .transient()
            }
            Self::StalePlan => {
                new(K::Conflict, "the table was altered meanwhile; run the transaction again").transient()
            }
            Self::Locked => new(K::Busy, "another transaction held a lock for too long"),
            Self::Cancelled(message) => new(K::Busy, message),
            Self::Aborted => new(K::Aborted, "the transaction has already failed; roll it back"),
            Self::Schema => {
                new(K::Schema, "the table is missing or unlike the entity; see `Store::setup` and `verify`")
            }
            Self::NoNamespace(message) => new(K::Schema, message),
            Self::Denied(privilege) => Error::new(K::Backend, format!("the role lacks {privilege}")),
            Self::Setting(message) => new(K::Backend, message),
            Self::Barred(message) => new(K::Unavailable, message).lasting(),
            Self::Refused(message) => new(K::Unavailable, message),
            Self::ReadOnly => {
                new(K::Unavailable, "the database is read-only, as a standby or a replica is").read_only()
            }
            Self::NotBegun(message) => new(K::Unavailable, message).transient(),
            Self::Ended(message) => new(K::Unavailable, message).transient().in_doubt(),
            Self::Lost => Self::Ended("contact with the database was lost").error(),
            Self::Other => new(K::Backend, "the database refused the statement"),
        }
    }

    /// With the database's code, and none of its words.
    pub(super) fn coded(self, code: impl ToString) -> Error {
        self.error().with_source(Reported { code: code.to_string(), message: "the database's error".into() })
    }

    /// With as much of the database's message as cannot hold a value.
    pub(super) fn reported(self, code: impl ToString, message: &str) -> Error {
        let source = |message| Reported { code: code.to_string(), message };
        match self {
            // These two name only roles, tables and columns.
            Self::Schema => self.error().with_source(source(message.to_owned())),
            Self::Denied(_) => Error::new(ErrorKind::Backend, format!("{}: {message}", self.error()))
                .with_source(source("permission denied".into())),
            Self::Lost | Self::Other => self.error().with_source(source(without_quoted(message))),
            _ => self.coded(code),
        }
    }
}

/// The words before anything that could be a value.
fn without_quoted(message: &str) -> String {
    match message.find(|c: char| "\"'`:(«»„“「".contains(c) || c.is_ascii_digit()) {
        Some(start) => format!("{}…", &message[..start]),
        None => message.to_owned(),
    }
}

/// Gives a `Duplicate` the name that the definition has for its constraint. MySQL calls every key
/// `PRIMARY`, and SQLite lists the columns.
pub fn name_constraint(error: Error, table: &Definition) -> Error {
    let Some(reported) = error.constraint() else { return error };
    // A table that someone else made may have them in another order.
    let listed = |columns: &mut dyn Iterator<Item = usize>| {
        let names: Vec<_> =
            columns.map(|column| format!("{}.{}", table.name.table, table.columns[column].name)).collect();
        let is_listed = |name: &String| reported.split(", ").any(|part| part.eq_ignore_ascii_case(name));
        names.join(", ").eq_ignore_ascii_case(reported)
            || (names.len() == reported.split(", ").count() && names.iter().all(is_listed))
    };
    if reported == "PRIMARY" || listed(&mut table.key.iter().copied()) {
        return error.with_constraint(table.key_constraint());
    }
    // One with states gives its own name, unless someone else made it.
    let keys = table.unique_indexes().filter(|index| listed(&mut index.columns()));
    match keys.min_by_key(|index| index.condition.states.is_some()) {
        Some(index) => error.with_constraint(&index.name),
        None => error,
    }
}

/// What the database itself reported, to us or through the application's SeaORM connection.
pub(super) fn database_error(error: &DbErr) -> Option<&dyn DatabaseError> {
    match error {
        DbErr::Query(RuntimeErr::SqlxError(error)) | DbErr::Exec(RuntimeErr::SqlxError(error)) => {
            error.as_database_error()
        }
        _ => None,
    }
}

pub fn lock_timed_out() -> Error {
    Cause::Locked.error()
}

pub fn counter_timed_out() -> Error {
    let message = "a bulk insert held the table's key counter for too long; see `innodb_autoinc_lock_mode`";
    Cause::Cancelled(message).error()
}

pub fn lost_race() -> Error {
    Cause::Deadlock.error()
}

/// One of our errors, where SeaORM's type is needed. `From<DbErr>` gets it back.
pub fn wrap(error: Error) -> DbErr {
    DbErr::Conn(RuntimeErr::SqlxError(sqlx::Error::Io(io::Error::other(error)).into()))
}

/// Whether a MySQL login failed only because its password may not go in clear text.
pub(super) fn needs_rsa(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Configuration(cause) if cause.to_string().starts_with("RSA"))
}

//! From a driver's errors to ours. Drivers quote stored values and whole URLs, so little of their
//! text is kept.

use std::error::Error as _;
use std::io;

use sea_orm::{ConnAcquireErr, DbErr, RuntimeErr};
use sqlx::error::DatabaseError;

use crate::contract::{Error, ErrorKind};
use crate::table::Definition;

/// What a database's error code means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Duplicate,
    ForeignKey,
    /// A cascade would pass through more than so many rows in a chain.
    DeepCascade(u32),
    BadValue,
    Deadlock,
    /// A prepared statement no longer fits its table.
    StalePlan,
    Locked,
    Aborted,
    Schema,
    /// The server cannot do it now, and has not done it.
    Refused,
    ReadOnly,
    /// The connection is ending, at whatever point it had reached.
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
    fn error(self) -> Error {
        use ErrorKind as K;
        let (kind, message) = match self {
            Self::DeepCascade(limit) => {
                let message = format!(
                    "this database follows a cascade through at most {limit} levels; delete the deeper rows first"
                );
                return Error::new(K::ForeignKey, message);
            }
            Self::Duplicate => (K::Duplicate, "another row already has this key or unique value"),
            Self::ForeignKey => {
                (K::ForeignKey, "the row refers to one that is missing, or is still referred to")
            }
            Self::BadValue => (K::Invalid, "a value does not fit its column, or breaks a check on the table"),
            Self::Deadlock => {
                (K::Conflict, "the transaction was rolled back in favour of another; run it again")
            }
            Self::StalePlan => (K::Conflict, "the table was altered meanwhile; run the transaction again"),
            Self::Locked => (K::Busy, "another transaction held a lock for too long"),
            Self::Aborted => (K::Aborted, "the transaction has already failed; roll it back"),
            Self::Schema => {
                (K::Schema, "the table is missing or unlike the entity; see `Store::setup` and `verify`")
            }
            Self::Refused => (K::Unavailable, "the database cannot take this call now"),
            Self::ReadOnly => (K::Unavailable, "the database is read-only, as a standby or a replica is"),
            Self::Lost => (K::Unavailable, "contact with the database was lost"),
            Self::Other => (K::Backend, "the database refused the statement"),
        };
        let error = Error::new(kind, message);
        match self {
            Self::Deadlock | Self::StalePlan | Self::Lost => error.transient(),
            Self::ReadOnly => error.read_only(),
            _ => error,
        }
    }

    pub(super) fn reported(self, code: impl ToString, message: &str) -> Error {
        let message = match self {
            // These name only tables and columns.
            Self::Schema => message.to_owned(),
            _ => without_quoted(message),
        };
        self.error().with_source(Reported { code: code.to_string(), message })
    }
}

/// The words before anything that could be a value.
fn without_quoted(message: &str) -> String {
    match message.find(|c: char| matches!(c, '"' | '\'' | '`' | ':' | '(' | '«') || c.is_ascii_digit()) {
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
    match table.unique_indexes().find(|index| listed(&mut index.columns())) {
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

pub fn lost_race() -> Error {
    Cause::Deadlock.error()
}

/// One of our errors, where SeaORM's type is needed. `From<DbErr>` gets it back.
pub fn wrap(error: Error) -> DbErr {
    DbErr::Conn(RuntimeErr::SqlxError(sqlx::Error::Io(io::Error::other(error)).into()))
}

impl From<DbErr> for Error {
    fn from(error: DbErr) -> Self {
        let other = |kind, message: &'static str| Self::new(kind, message);
        match error {
            DbErr::Conn(RuntimeErr::SqlxError(error))
            | DbErr::Exec(RuntimeErr::SqlxError(error))
            | DbErr::Query(RuntimeErr::SqlxError(error)) => from_driver(&error),
            DbErr::Conn(_) => other(ErrorKind::Unavailable, "SeaORM could not connect"),
            DbErr::ConnectionAcquire(ConnAcquireErr::Timeout) => from_driver(&sqlx::Error::PoolTimedOut),
            DbErr::ConnectionAcquire(_) => from_driver(&sqlx::Error::PoolClosed),
            DbErr::Type(_) | DbErr::Json(_) | DbErr::TryIntoErr { .. } => undecodable(),
            DbErr::RecordNotFound(_) | DbErr::RecordNotUpdated | DbErr::RecordNotInserted => {
                other(ErrorKind::Conflict, "SeaORM found no row to read or change")
            }
            DbErr::AttrNotSet(field) => other(ErrorKind::Invalid, "it is not set").with_field(field),
            DbErr::Migration(message) => Self::new(ErrorKind::Schema, message),
            DbErr::Custom(message) => Self::new(ErrorKind::Backend, message),
            _ => other(ErrorKind::Backend, "SeaORM refused the statement"),
        }
    }
}

impl From<Error> for DbErr {
    fn from(error: Error) -> Self {
        wrap(error)
    }
}

fn from_driver(error: &sqlx::Error) -> Error {
    use sqlx::Error as Driver;
    match error {
        Driver::Database(error) => super::classify(error.as_ref()).unwrap_or_else(|| Cause::Other.error()),
        Driver::Io(error) => match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            Some(ours) => ours.clone(),
            // The text of a failed look-up can quote the host, which a mistyped URL may have cut from a password.
            None if error.raw_os_error().is_none() => {
                Cause::Lost.error().with_source(io::Error::from(error.kind()))
            }
            None => Cause::Lost.error().with_source(io::Error::new(error.kind(), error.to_string())),
        },
        Driver::Tls(_) => {
            let cause = error.source().map_or_else(String::new, ToString::to_string);
            Error::new(ErrorKind::Unavailable, "TLS could not be set up").with_source(io::Error::other(cause))
        }
        Driver::Protocol(_) | Driver::WorkerCrashed => Cause::Lost.error(),
        Driver::PoolTimedOut => {
            Error::new(ErrorKind::Busy, "the application's pool had no connection free in time")
        }
        Driver::PoolClosed => Error::new(ErrorKind::Closed, "the application's pool is closed"),
        Driver::Configuration(_) => Error::invalid("the driver does not accept one of the URL's options"),
        Driver::ColumnDecode { .. } | Driver::Decode(_) | Driver::ColumnNotFound(_) => undecodable(),
        _ => Cause::Other.error(),
    }
}

fn undecodable() -> Error {
    Error::new(
        ErrorKind::Schema,
        "a column is missing from the result, or does not fit the type that reads it",
    )
}

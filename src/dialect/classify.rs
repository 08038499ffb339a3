//! From a driver's errors to ours.

use std::error::Error as _;
use std::io;

use sea_orm::{ConnAcquireErr, DbErr, RuntimeErr};

use super::failure::{Cause, needs_rsa, wrap};
use crate::contract::{Error, ErrorKind};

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
        Driver::Database(error) => classify(error.as_ref()).unwrap_or_else(|| Cause::Other.error()),
        Driver::Io(error) => match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            Some(ours) => ours.clone(),
            None if is_from_tls(error) => tls_failure(&error.to_string()),
            // The text of a failed look-up can quote the host, which a mistyped URL may have cut from a password.
            None if error.raw_os_error().is_none() => {
                Cause::Lost.error().with_source(io::Error::from(error.kind()))
            }
            None => Cause::Lost.error().with_source(io::Error::new(error.kind(), error.to_string())),
        },
        Driver::Tls(_) => tls_failure(&error.source().map_or_else(String::new, ToString::to_string)),
        Driver::Protocol(text) if text.contains("authentication") && text.starts_with("un") => {
            Cause::Barred("the server asks for a way of logging in that the driver lacks").error()
        }
        Driver::Protocol(text) if text.contains("mysql_cleartext_plugin") => Cause::Barred(
            "the server asks for the password in clear text, as it does for PAM, LDAP and IAM, and sixfold never sends it so",
        )
        .error(),
        Driver::Protocol(_) | Driver::WorkerCrashed => Cause::Lost.error(),
        _ if needs_rsa(error) => Cause::Barred(
            "this user's login needs TLS, which the server lacks, or sqlx's `mysql-rsa` feature",
        )
        .error(),
        Driver::Encode(_) => Error::invalid("the driver cannot send one of the statement's parameters"),
        Driver::PoolTimedOut => {
            Error::new(ErrorKind::Busy, "the application's pool had no connection free in time")
        }
        Driver::PoolClosed => Error::new(ErrorKind::Closed, "the application's pool is closed"),
        Driver::Configuration(_) => Error::invalid(
            "the driver does not accept the URL; a client's certificate and key are PEM files, given together",
        ),
        Driver::ColumnDecode { .. } | Driver::Decode(_) | Driver::ColumnNotFound(_) => undecodable(),
        _ => Cause::Other.error(),
    }
}

/// The error for a database's own error code, if it is from one that is switched on.
fn classify(error: &dyn sqlx::error::DatabaseError) -> Option<Error> {
    let classifiers: &[fn(&dyn sqlx::error::DatabaseError) -> Option<Error>] = &[
        #[cfg(feature = "sqlite")]
        super::sqlite::classify,
        #[cfg(feature = "postgres")]
        super::postgres::classify,
        #[cfg(feature = "mysql")]
        super::mysql::classify,
    ];
    classifiers.iter().find_map(|classify| classify(error))
}

/// Whether it is a refusal in the handshake. rustls reports one as bad data.
fn is_from_tls(error: &io::Error) -> bool {
    let text = error.to_string().to_lowercase();
    let words = ["certificate", "unknownca", "handshakefailure", "protocolversion", "incompatible"];
    error.kind() == io::ErrorKind::InvalidData && words.iter().any(|word| text.contains(word))
}

fn tls_failure(cause: &str) -> Error {
    let says = |words: &str| cause.to_lowercase().contains(words);
    let message = if says("does not support tls") {
        "the URL requires TLS, which the server does not offer"
    } else if says("not valid for name") || says("notvalidforname") {
        "the server's certificate is for another name than the URL's host"
    } else if says("peer certificate") {
        "the server's certificate is not trusted, or has expired; `sslrootcert` names the authority that signed it"
    } else if says("alert") && (says("certificate") || says("unknownca")) {
        "the server refused our certificate, or requires one; see `sslcert` and `sslkey`"
    } else {
        "TLS could not be set up; check the certificate files, and that the server has TLS 1.2 or later"
    };
    Cause::Barred(message).error().with_source(io::Error::other(cause.to_owned()))
}

fn undecodable() -> Error {
    Error::new(
        ErrorKind::Schema,
        "a column is missing from the result, or does not fit the type that reads it",
    )
}

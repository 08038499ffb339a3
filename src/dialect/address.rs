//! Database URLs as people have them. No error here quotes the URL, since any part may be a password.

mod file;
mod keywords;
mod options;
mod server;
mod tls;
mod url;

use std::path::Path;
use std::str::FromStr;

use sea_orm::DbBackend;

use crate::contract::{Error, Result};
pub use file::{File, Mode};
use server::Style;
pub use server::{HostKind, Server};

#[cfg_attr(test, derive(Debug, PartialEq))]
pub enum Address {
    Sqlite(File),
    Server(Box<Server>),
}

impl Address {
    pub fn backend(&self) -> DbBackend {
        match self {
            Self::Sqlite(_) => DbBackend::Sqlite,
            Self::Server(server) => server.backend,
        }
    }

    /// In place of any schema that the URL names. Only PostgreSQL has them.
    pub fn set_schema(&mut self, names: &str) -> Result<()> {
        match self {
            Self::Server(server) if server.backend == DbBackend::Postgres => server.set_schema(names),
            _ => Ok(()),
        }
    }

    /// For other clients, of the host that has this place in the URL.
    pub fn plain_url(&self, host: usize) -> Result<String> {
        match self {
            Self::Sqlite(file) => file.plain_url(),
            Self::Server(server) => server.plain_url(host),
        }
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        // An existing file stays reachable under its name, whatever else that name looks like.
        if split_scheme(text).is_none() && Path::new(text).is_file() {
            return file::at(text, Mode::Create).map(Self::Sqlite);
        }
        let text = unwrapped(text);
        if let Some(url) = url::from_go(text) {
            return server(DbBackend::MySql, Style::Plain, &url);
        }
        let (style, text) = match split_scheme(text) {
            Some((scheme, rest)) if scheme == "jdbc" => (Style::Jdbc, rest),
            _ => (Style::Plain, text),
        };
        match split_scheme(text) {
            Some((scheme, rest)) => with_scheme(&scheme, style, rest),
            None if style == Style::Jdbc => Err(unrecognised()),
            None => without_scheme(text),
        }
    }
}

/// Without what a console, a shell or a `.env` file puts around it.
fn unwrapped(text: &str) -> &str {
    let text = ["export ", "psql "].iter().find_map(|word| text.strip_prefix(word)).unwrap_or(text).trim();
    let text = match text.split_once('=') {
        Some((name, value)) if is_url_variable(name.trim()) => value.trim(),
        _ => text,
    };
    let quotes = [('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’')];
    let inside = |(open, close): &(char, char)| text.strip_prefix(*open)?.strip_suffix(*close);
    quotes.iter().find_map(inside).map_or(text, str::trim)
}

/// As `DATABASE_URL` is.
fn is_url_variable(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_')
        && ["URL", "URI", "DSN"].iter().any(|word| name.split('_').any(|part| part == *word))
}

/// The scheme in lower case, and what follows its colon. A single letter is a Windows drive.
fn split_scheme(text: &str) -> Option<(String, &str)> {
    let (scheme, rest) = text.split_once(':')?;
    let is_scheme = scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-_".contains(&byte));
    (is_scheme && scheme.len() > 1).then(|| (scheme.to_ascii_lowercase(), rest))
}

fn with_scheme(scheme: &str, style: Style, rest: &str) -> Result<Address> {
    let (database, style) = match scheme.split_once('+') {
        Some((_, "srv" | "ssh" | "ssl" | "tls" | "unix")) => {
            return Err(Error::invalid("the scheme asks for a way to connect that sixfold does not have"));
        }
        Some((database, _driver)) => (database, Style::SqlAlchemy),
        None => (scheme, style),
    };
    match database {
        "sqlite" | "sqlite3" | "file" => {
            file::from_url(rest, style == Style::SqlAlchemy).map(Address::Sqlite)
        }
        "postgres" | "postgresql" | "postgis" | "pgsql" | "psql" => server(DbBackend::Postgres, style, rest),
        "mariadb" if style == Style::Jdbc => server(DbBackend::MySql, Style::MariaDbJdbc, rest),
        "mysql" | "mysql2" | "mariadb" | "trilogy" => server(DbBackend::MySql, style, rest),
        _ => Err(unrecognised()),
    }
}

fn server(backend: DbBackend, style: Style, rest: &str) -> Result<Address> {
    let mut server = Server::new(backend, style);
    let options = url::read(rest, &mut server)?;
    server.with_options(options).map(|server| Address::Server(Box::new(server)))
}

fn without_scheme(text: &str) -> Result<Address> {
    if let Some(options) = keywords::of_dotnet(text) {
        return file::from_keywords(options).map(Address::Sqlite);
    }
    if let Some(options) = keywords::of_libpq(text) {
        let server = Server::new(DbBackend::Postgres, Style::Plain).with_options(options?)?;
        return Ok(Address::Server(Box::new(server)));
    }
    file::from_path(text).map(Address::Sqlite)
}

fn unrecognised() -> Error {
    Error::invalid(
        "the URL must begin with sqlite://, postgres://, mysql:// or mariadb://, or be a file's path",
    )
}

/// Refuses text in which a shell or a template should have put a value.
fn check_expanded(text: &str) -> Result<()> {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let is_variable = |part: &str| {
        let in_cmd = part.strip_prefix('%').and_then(|rest| rest.strip_suffix('%'));
        in_cmd.or(part.strip_prefix('$')).is_some_and(is_name)
    };
    let is_bracketed = [("{", "}"), ("<", ">"), ("$(", ")")]
        .iter()
        .any(|(open, close)| text.starts_with(open) && text.ends_with(close));
    let is_template = ["${", "{{", "<%", "$env:"].iter().any(|mark| text.contains(mark));
    if is_bracketed || is_template || is_url_variable(text) || text.split(['/', '\\']).any(is_variable) {
        return Err(Error::invalid("the URL has a variable or a placeholder that was not expanded"));
    }
    Ok(())
}

#[cfg(test)]
mod tests;

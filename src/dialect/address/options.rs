//! Finding the verdict on an option in a URL.

mod table;

use sea_orm::DbBackend;

use crate::contract::{Error, Result};
use Setting::*;
use Treatment::*;
use table::{OFF, ON, OPTIONS};

/// An option's name and value.
pub(super) type Pair = (String, String);

enum Treatment {
    Honoured(Setting),
    /// It bears on none of who connects, where to and how safely, so it is left out.
    Harmless,
    /// Harmless with one of these values, and otherwise refused for this reason.
    HarmlessAs(&'static str, &'static str),
    Refused(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setting {
    User,
    Password,
    Host,
    HostAddress,
    Port,
    Socket,
    Database,
    /// Schemas, each in its own case.
    Schema,
    /// Schemas as PostgreSQL reads them.
    SearchPath,
    StartupOptions,
    ApplicationName,
    SessionTarget,
    Pooler,
    PoolMode,
    FileMode,
    TlsMode,
    /// A switch, a mode, or the JSON of Node's drivers.
    TlsSwitch,
    /// Go's, whose `true` verifies.
    GoTls,
    TlsRequired,
    TlsVerifyCa,
    TlsVerifyName,
    TlsTrustAny,
    TlsAccept,
    TlsFactory,
    TlsNegotiation,
    TlsVersions,
    ChannelBinding,
    Authority,
    Certificate,
    Key,
    ServerName,
}

/// An option that is not listed is refused if a word of its name has one of these in it.
const SENSITIVE: &str = "addr auth cert credential crypt database dbname endpoint gss host identity kerberos krb \
                         login pass proxy public pwd role schema secret secur sock ssh ssl tls token trust tunnel \
                         user usr verif";

pub(super) fn normalized(name: &str) -> String {
    name.chars().filter(|c| !"_-. []".contains(*c)).flat_map(char::to_lowercase).collect()
}

/// The table's own spelling of the name, and its verdict.
fn find(backend: DbBackend, name: &str) -> Option<(&'static str, &'static Treatment)> {
    let name = normalized(name);
    OPTIONS.iter().filter(|(backends, ..)| backends.contains(&backend)).find_map(|(_, names, verdict)| {
        Some((names.split_whitespace().find(|listed| normalized(listed) == name)?, verdict))
    })
}

pub(super) fn is_listed(backend: DbBackend, name: &str) -> bool {
    find(backend, name).is_some()
}

/// What the option sets, or `None` if it can be left out.
pub(super) fn look_up(backend: DbBackend, name: &str, value: &str) -> Result<Option<Setting>> {
    let found = find(backend, name);
    let is_free_text = matches!(found, Some((_, Honoured(Password | StartupOptions))));
    if !is_free_text && value.split(['?', ';']).skip(1).any(|rest| rest.contains('=')) {
        return Err(Error::invalid("one of the URL's options runs into the next; put `&` between them"));
    }
    match found {
        Some((_, Honoured(setting))) => Ok(Some(*setting)),
        Some((_, Harmless)) => Ok(None),
        Some((_, HarmlessAs(values, _))) if is_among(values, value) => Ok(None),
        Some((name, HarmlessAs(_, reason) | Refused(reason))) => {
            Err(Error::invalid(format!("the URL's option `{name}` cannot be honoured: {reason}")))
        }
        None => unlisted(backend, name).map(|()| None),
    }
}

/// The name is not quoted, since it may be the end of a password.
fn unlisted(backend: DbBackend, name: &str) -> Result<()> {
    if backend == DbBackend::Sqlite {
        return Err(Error::invalid("one of the options is not one that a SQLite URL takes"));
    }
    // `useReplica` has no `user` in it.
    let apart = |c: char| c.is_uppercase().then_some(' ').into_iter().chain(c.to_lowercase());
    let words: String = name.chars().flat_map(apart).collect();
    let has = |word: &&str| words.contains(word) || name.contains(&word.to_uppercase());
    if let Some(word) = SENSITIVE.split_whitespace().find(has) {
        return Err(Error::invalid(format!(
            "the URL has an unknown option with `{word}` in its name, which may bear on who connects, where to or how safely"
        )));
    }
    tracing::warn!(target: "sixfold", "the URL has an unknown option, which is left out");
    Ok(())
}

fn is_among(words: &str, value: &str) -> bool {
    words.split_whitespace().any(|word| word.eq_ignore_ascii_case(value))
}

/// A switch that is named with no value is on.
pub(super) fn switch(value: &str) -> Option<bool> {
    let is_on = value.is_empty() || is_among(ON, value);
    (is_on || is_among(OFF, value)).then_some(is_on)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_listed_twice_for_a_database() {
        for backend in table::ALL {
            let rows = OPTIONS.iter().filter(|(backends, ..)| backends.contains(backend));
            let mut names: Vec<_> = rows.flat_map(|row| row.1.split_whitespace()).map(normalized).collect();
            names.sort();
            assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
        }
    }
}

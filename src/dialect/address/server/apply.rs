//! Honouring a URL's options.

use sea_orm::DbBackend;
use serde_json::Value as Json;

use super::host::HostOptions;
use super::{Server, Style, check_no_nul};
use crate::contract::{Error, Result};
use crate::dialect::address::check_expanded;
use crate::dialect::address::options::{self, Pair, Setting, normalized};
use crate::dialect::address::tls::Level;

/// An option overrides what stands before the URL's path, as in libpq.
pub(super) fn with_options(mut server: Server, options: Vec<Pair>) -> Result<Server> {
    let mut hosts = HostOptions::default();
    for (name, value) in &options {
        // The driver's own way to give one setting.
        let setting = name.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']'));
        if let Some(setting) = setting.filter(|_| server.backend == DbBackend::Postgres) {
            server.set(setting, value)?;
        } else if let Some(setting) = options::look_up(server.backend, name, value)? {
            apply(&mut server, setting, value, &mut hosts)?;
        }
    }
    server.hosts = hosts.over(server.hosts, server.style == Style::SqlAlchemy)?;
    complete_tls(&mut server)?;
    server.user.iter().chain(&server.database).try_for_each(|name| check_expanded(name))?;
    [&server.user, &server.password, &server.database]
        .into_iter()
        .flatten()
        .try_for_each(|it| check_no_nul(it))?;
    Ok(server)
}

fn apply(server: &mut Server, setting: Setting, value: &str, hosts: &mut HostOptions) -> Result<()> {
    check_no_nul(value)?;
    let given = (!value.is_empty()).then(|| value.to_owned());
    let replace = |field: &mut Option<String>| *field = given.clone().or(field.take());
    let word = normalized(value);
    let tls = &mut server.tls;
    match setting {
        Setting::User => replace(&mut server.user),
        Setting::Password => replace(&mut server.password),
        Setting::Database => replace(&mut server.database),
        Setting::ApplicationName => replace(&mut server.application_name),
        Setting::Host => hosts.names.extend(given),
        Setting::HostAddress => replace(&mut hosts.addresses),
        Setting::Port => replace(&mut hosts.ports),
        Setting::Socket => replace(&mut hosts.socket),
        Setting::Schema => server.set_schema(value)?,
        Setting::SearchPath => server.set("search_path", value)?,
        Setting::StartupOptions => server.startup.extend(words(value)),
        Setting::SessionTarget => server.target = Some(target(&word)?),
        Setting::Pooler => server.pooled = Some(switch(value)?),
        Setting::PoolMode => server.pooled = Some(word != "session"),
        Setting::FileMode => {}

        Setting::TlsMode => tls.name_mode(Level::parse(value)?),
        Setting::TlsSwitch => switch_tls(server, value)?,
        Setting::GoTls if options::switch(value) == Some(true) => tls.need(Level::VerifyFull),
        Setting::GoTls => tls.name_mode(Level::parse(value)?),
        Setting::TlsRequired if switch(value)? => tls.need(Level::Require),
        Setting::TlsVerifyCa if switch(value)? => tls.need(Level::VerifyCa),
        Setting::TlsVerifyName if switch(value)? => tls.need(Level::VerifyFull),
        Setting::TlsRequired => {}
        Setting::TlsVerifyCa => tls.waives_verification = true,
        // It asks for TLS, and leaves the authority to be checked if one is named.
        Setting::TlsVerifyName => tls.need(Level::Require),
        Setting::TlsTrustAny => tls.waives_verification = switch(value)?,
        Setting::TlsAccept | Setting::TlsFactory => match word.as_str() {
            "strict" | "orgpostgresqlssldefaultjavasslfactory" => tls.need(Level::VerifyFull),
            "acceptinvalidcerts" | "orgpostgresqlsslnonvalidatingfactory" => {
                tls.need(Level::Require);
                tls.waives_verification = true;
            }
            "orgpostgresqlssllibpqfactory" => {}
            _ => return Err(unknown("`sslaccept` or `sslfactory`")),
        },
        Setting::TlsNegotiation => match word.as_str() {
            // Every server that takes TLS directly also negotiates it.
            "direct" => tls.need(Level::Require),
            "postgres" => {}
            _ => return Err(unknown("`sslnegotiation`")),
        },
        Setting::TlsVersions if value.split(',').any(is_at_most_tls_1_2) => {}
        Setting::TlsVersions => {
            return Err(Error::invalid("the driver takes TLS 1.2 or 1.3, and cannot insist on 1.3"));
        }
        Setting::ChannelBinding => match word.as_str() {
            "require" => {
                tls.need(Level::Require);
                tls.binds_channel = true;
            }
            "prefer" | "disable" => {}
            _ => return Err(unknown("`channel_binding`")),
        },
        // The driver has the public authorities built in.
        Setting::Authority if value == "system" => tls.need(Level::VerifyFull),
        Setting::Authority => replace(&mut tls.authority),
        Setting::Certificate => replace(&mut tls.certificate),
        Setting::Key => replace(&mut tls.key),
        Setting::ServerName => replace(&mut tls.server_name),
    }
    Ok(())
}

fn switch_tls(server: &mut Server, value: &str) -> Result<()> {
    if let Ok(Json::Object(node)) = serde_json::from_str(value) {
        let level = match (node.get("rejectUnauthorized"), node.len()) {
            (Some(Json::Bool(false)), 1) => Level::Require,
            (Some(Json::Bool(true)), 1) | (None, 0) => Level::VerifyFull,
            _ => {
                return Err(Error::invalid("of the JSON in `ssl`, only `rejectUnauthorized` is honoured"));
            }
        };
        server.tls.need(level);
    } else if options::switch(value) == Some(true) {
        server.tls.need(Level::Require);
        let its_driver_verifies = matches!(
            (server.style, server.backend),
            (Style::Jdbc, DbBackend::Postgres) | (Style::MariaDbJdbc, _)
        );
        server.tls.presumed = its_driver_verifies.then_some(Level::VerifyFull);
    } else {
        server.tls.name_mode(Level::parse(value)?);
    }
    Ok(())
}

/// The driver reads libpq's variables, but what we put in its URL would override them.
fn complete_tls(server: &mut Server) -> Result<()> {
    let is_postgres = server.backend == DbBackend::Postgres;
    let variable = |name| std::env::var(name).ok().filter(|value| is_postgres && !value.is_empty());
    let tls = &mut server.tls;
    if let (None, Some(mode)) = (tls.mode, variable("PGSSLMODE")) {
        tls.name_mode(Level::parse(&mode)?);
    }
    // Prisma's `sslcert` is the authority's. A client's would come with its key.
    if tls.authority.is_none() && tls.key.is_none() && variable("PGSSLKEY").is_none() {
        tls.authority = tls.certificate.take();
    }
    if tls.authority.is_none() && tls.level() == Some(Level::Require) {
        tls.authority = variable("PGSSLROOTCERT");
    }
    Ok(())
}

fn switch(value: &str) -> Result<bool> {
    options::switch(value)
        .ok_or_else(|| Error::invalid("a switch among the URL's options is not `true` or `false`"))
}

fn unknown(option: &str) -> Error {
    Error::invalid(format!("{option} has a value that cannot be honoured; say it with `sslmode`"))
}

fn is_at_most_tls_1_2(version: &str) -> bool {
    ["tlsv1", "tlsv10", "tlsv11", "tlsv12"].contains(&normalized(version).as_str())
}

/// libpq's word, from its own or JDBC's.
fn target(word: &str) -> Result<&'static str> {
    Ok(match word {
        "any" | "preferprimary" => "any",
        "readwrite" => "read-write",
        "readonly" => "read-only",
        "primary" | "master" => "primary",
        "standby" | "secondary" | "slave" => "standby",
        "preferstandby" | "prefersecondary" | "preferslave" => "prefer-standby",
        _ => {
            return Err(Error::invalid(
                "`target_session_attrs` is `any`, `read-write`, `read-only`, `primary`, `standby` or `prefer-standby`",
            ));
        }
    })
}

/// Split at white space, except where a backslash comes before it.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let mut rest = text.chars();
    while let Some(next) = rest.next() {
        match next {
            '\\' => word.extend(rest.next()),
            _ if next.is_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(next),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

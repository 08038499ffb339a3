//! What a URL says of a server, and the same as a URL that the driver reads as we do.

mod apply;
mod host;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sea_orm::DbBackend;

use super::options::Pair;
use super::tls::Tls;
use crate::contract::{Error, Result};
pub(super) use host::Host;

/// Whose URL it is, where an option's meaning depends on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    Plain,
    SqlAlchemy,
    Jdbc,
    MariaDbJdbc,
}

/// What a host must be, to be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostKind {
    Any,
    Writable,
    ReadOnly,
    Primary,
    Standby,
}

#[cfg_attr(test, derive(Debug, PartialEq))]
pub struct Server {
    pub backend: DbBackend,
    pub(super) style: Style,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    /// There is at least one.
    pub(super) hosts: Vec<Host>,
    pub(super) database: Option<String>,
    pub tls: Tls,
    /// libpq's word for it.
    target: Option<&'static str>,
    /// Whether a pooler gives another session for each transaction.
    pooled: Option<bool>,
    /// The words of PostgreSQL's `options`.
    startup: Vec<String>,
    application_name: Option<String>,
}

impl Server {
    pub(super) fn new(backend: DbBackend, style: Style) -> Self {
        Self {
            backend,
            style,
            user: None,
            password: None,
            hosts: vec![Host::default()],
            database: None,
            tls: Tls::default(),
            target: None,
            pooled: None,
            startup: Vec::new(),
            application_name: None,
        }
    }

    pub(super) fn with_options(self, options: Vec<Pair>) -> Result<Self> {
        apply::with_options(self, options)
    }

    pub(super) fn scheme(&self) -> &'static str {
        if self.backend == DbBackend::Postgres { "postgres" } else { "mysql" }
    }

    /// What to look for among the hosts, the best first.
    pub fn targets(&self) -> &'static [HostKind] {
        match self.target {
            None | Some("any") if self.hosts.len() == 1 => &[HostKind::Any],
            Some("any") => &[HostKind::Writable, HostKind::Any],
            Some("read-only") => &[HostKind::ReadOnly],
            Some("primary") => &[HostKind::Primary],
            Some("standby") => &[HostKind::Standby],
            Some("prefer-standby") => &[HostKind::Standby, HostKind::Any],
            _ => &[HostKind::Writable],
        }
    }

    pub fn is_pooled(&self) -> bool {
        self.pooled.unwrap_or_else(|| self.hosts.iter().any(Host::is_hosted_pooler))
    }

    /// A name is looked for as it is written, as Prisma and SeaORM do, and then in lower case, which
    /// is what `CREATE SCHEMA Name` makes. A list that begins with a quote is taken as it is.
    pub(super) fn set_schema(&mut self, names: &str) -> Result<()> {
        let spellings = |name: &str| {
            let folded = name.to_ascii_lowercase();
            let folded = (folded != name).then_some(folded);
            [name.to_owned()]
                .into_iter()
                .chain(folded)
                .map(|name| format!("\"{}\"", name.replace('"', "\"\"")))
        };
        match names {
            "" => Ok(()),
            _ if names.contains('"') => self.set("search_path", names),
            _ => {
                let path: Vec<_> = names.split(',').map(str::trim).flat_map(spellings).collect();
                self.set("search_path", &path.join(","))
            }
        }
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let setting = format!("{name}={value}");
        check_no_nul(&setting)?;
        self.startup.extend(["-c".to_owned(), setting]);
        Ok(())
    }

    /// The settings among the startup options, and the other words, by which a proxy may route.
    fn split_startup(&self) -> (Vec<Pair>, Vec<String>) {
        let (mut settings, mut others) = (Vec::new(), Vec::new());
        let mut words = self.startup.iter();
        while let Some(word) = words.next() {
            let setting = match word.as_str() {
                "-c" => words.next().map(String::as_str),
                _ => word.strip_prefix("--").or(word.strip_prefix("-c")),
            };
            match setting.and_then(|setting| setting.split_once('=')) {
                Some((name, value)) => {
                    settings.push((name.replace('-', "_").to_lowercase(), value.to_owned()))
                }
                None => others.push(word.clone()),
            }
        }
        (settings, others)
    }

    /// The settings that a pooler does not pass on, and that each transaction must therefore make.
    pub fn transaction_settings(&self) -> Vec<Pair> {
        if self.is_pooled() { self.split_startup().0 } else { Vec::new() }
    }

    /// For each host, the URL that a store gives the driver.
    pub fn driver_urls(&self) -> Vec<String> {
        let startup = if self.is_pooled() { self.split_startup().1 } else { self.startup.clone() };
        self.hosts.iter().map(|host| self.url(host, &startup, &[])).collect()
    }

    /// With the options that only libpq has a use for.
    pub(super) fn plain_url(&self, host: usize) -> Result<String> {
        let host = self.hosts.get(host).ok_or_else(|| Error::invalid("the URL names no host"))?;
        let for_libpq = [
            ("channel_binding", self.tls.binds_channel.then_some("require")),
            ("target_session_attrs", self.target),
        ];
        // A pooler refuses startup settings, and this one is the default.
        let (settings, others) = self.split_startup();
        let is_default = |(name, value): &Pair| name == "search_path" && value.trim_matches('"') == "public";
        let startup =
            if self.is_pooled() && settings.iter().all(is_default) { &others } else { &self.startup };
        Ok(self.url(host, startup, &for_libpq))
    }

    fn url(&self, host: &Host, startup: &[String], more: &[(&str, Option<&str>)]) -> String {
        let Self { user, password, tls, .. } = self;
        let port = host.port.map(|port| port.to_string());
        let address = host.address.map(|address| address.to_string());
        let word = |word: &String| word.replace('\\', r"\\").replace(' ', r"\ ");
        let startup = startup.iter().map(word).collect::<Vec<_>>().join(" ");
        let mut options = match self.backend {
            DbBackend::Postgres => vec![
                ("host", host.socket()),
                ("hostaddr", address.as_deref()),
                ("sslmode", tls.level().map(|level| level.for_postgres())),
                ("sslrootcert", tls.authority.as_deref()),
                ("sslcert", tls.certificate.as_deref()),
                ("sslkey", tls.key.as_deref()),
                ("application_name", self.application_name.as_deref()),
                ("options", Some(&*startup).filter(|words| !words.is_empty())),
            ],
            _ => vec![
                ("socket", host.socket()),
                ("ssl-mode", tls.level().map(|level| level.for_mysql())),
                ("ssl-ca", tls.authority.as_deref()),
                ("ssl-cert", tls.certificate.as_deref()),
                ("ssl-key", tls.key.as_deref()),
                ("tls-sni-servername", tls.server_name.as_deref()),
            ],
        };
        options.extend_from_slice(more);

        let mut url = format!("{}://", self.scheme());
        if host.name.is_none() && self.backend == DbBackend::Postgres {
            // The driver then looks where libpq does: at `PGHOST`, and for a local socket.
            options.extend(
                [("user", user), ("password", password), ("port", &port)].map(|it| (it.0, it.1.as_deref())),
            );
        } else {
            url.extend(user.as_deref().map(escaped));
            url.extend(password.as_deref().map(|password| format!(":{}", escaped(password))));
            url.extend((user.is_some() || password.is_some()).then_some('@'));
            url += &host.in_url();
        }
        url.extend(self.database.as_deref().map(|database| format!("/{}", escaped(database))));
        let given = options.into_iter().filter_map(|(name, value)| Some((name, value?)));
        for (number, (name, value)) in given.enumerate() {
            url += &format!("{}{name}={}", if number == 0 { '?' } else { '&' }, escaped(value));
        }
        url
    }
}

/// The protocols end a text with NUL, so what followed one would be read as more options.
fn check_no_nul(text: &str) -> Result<()> {
    if text.contains('\0') { Err(Error::invalid("the URL must not contain NUL")) } else { Ok(()) }
}

/// A space is `%20`, since libpq reads a `+` as itself.
fn escaped(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

//! What PostgreSQL and MySQL have in common.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use sea_orm::Value as Sea;
use sea_orm::sea_query::{Expr, ExprTrait, Func, LikeExpr};
use sqlx::ConnectOptions;
use url::Url;

use super::wire::{Driver, Owned, driver_error};
use super::{Effect, Role, Source, Statement, SumPart, Wire};
use crate::contract::{Error, ErrorKind, Pattern, Result, Value, json_text};
use crate::table::Kind;
use crate::table::convert::to_sea;

type Options<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

/// One or more servers, of which one takes writes.
pub(super) struct Hosts<DB: Driver> {
    pub options: Vec<Options<DB>>,
    /// Sets up a new connection.
    pub settings: Option<String>,
    /// Gives a row if the server takes writes.
    pub writable: &'static str,
    pub timeout: Duration,
    /// The host that answered last, which is tried first.
    pub current: AtomicUsize,
}

impl<DB: Driver> Hosts<DB> {
    async fn reach(&self, options: &Options<DB>) -> Result<Box<dyn Wire>> {
        let mut wire = Owned::<DB>(in_few_turns(options.connect()).await.map_err(driver_error)?);
        if let Some(settings) = &self.settings {
            wire.send(Statement::script(settings.as_str(), Effect::None)).await?;
        }
        let ask = Statement { returns_rows: true, ..Statement::script(self.writable, Effect::None) };
        if self.options.len() > 1 && wire.send(ask).await?.rows.is_empty() {
            return Err(Error::new(ErrorKind::Unavailable, "no host takes writes"));
        }
        Ok(Box::new(wire))
    }
}

#[async_trait]
impl<DB: Driver> Source for Hosts<DB> {
    async fn connect(&self, _: Role) -> Result<Box<dyn Wire>> {
        let silent =
            || Error::new(ErrorKind::Unavailable, "the server did not answer within `connect_timeout`");
        let first = self.current.load(Ordering::Relaxed);
        let mut failure = silent();
        for host in (0..self.options.len()).map(|n| (first + n) % self.options.len()) {
            match tokio::time::timeout(self.timeout, self.reach(&self.options[host])).await {
                Ok(Ok(wire)) => {
                    self.current.store(host, Ordering::Relaxed);
                    return Ok(wire);
                }
                Ok(Err(error)) => failure = error,
                Err(_) => failure = silent(),
            }
        }
        Err(match failure.kind() {
            ErrorKind::Unavailable if failure.is_transient() => {
                Error::new(ErrorKind::Unavailable, "cannot connect to the server")
                    .with_source(failure)
                    .transient()
            }
            _ => failure,
        })
    }
}

/// The driver yields 800 times while it hashes a password, and on a busy runtime waiting for so many
/// turns outlasts the connect timeout. Polling again at once takes many of those steps in one turn.
async fn in_few_turns<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    poll_fn(|context| {
        (0..64).map(|_| work.as_mut().poll(context)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

/// The driver's options for each host. `translate` gives a URL option as the driver knows it.
///
/// The driver would log an unknown option with its value, so those are left out, but never one about TLS.
pub(super) fn options<O: ConnectOptions>(
    hosts: Vec<Url>,
    translate: fn(&str, &str) -> Option<(String, String)>,
) -> Result<Vec<O>> {
    let convert = |mut url: Url| {
        let mut known = Vec::new();
        for (key, value) in url.query_pairs() {
            let about_tls = ["ssl", "tls"].iter().any(|word| key.to_lowercase().contains(word));
            match translate(&key, &value) {
                None if about_tls => {
                    return Err(Error::invalid("a TLS option in the URL is unknown; use `sslmode`"));
                }
                pair => known.extend(pair),
            }
        }
        url.query_pairs_mut().clear().extend_pairs(known);
        Ok(O::from_url(&url).map_err(driver_error)?.disable_statement_logging())
    };
    hosts.into_iter().map(convert).collect()
}

pub(super) fn encode(kind: Kind, value: Value) -> Sea {
    let value = if let Value::Json(json) = value { Value::Text(json_text(&json)) } else { value };
    to_sea(value, parameter_type(kind)).unwrap_or(Sea::String(None))
}

pub(super) fn parameter_type(kind: Kind) -> sea_orm::sea_query::ArrayType {
    use sea_orm::sea_query::ArrayType as Type;
    match kind {
        Kind::Bool => Type::Bool,
        Kind::Int { .. } => Type::BigInt,
        Kind::Float | Kind::Double => Type::Double,
        Kind::Decimal { .. } => Type::Decimal,
        Kind::Text { .. } | Kind::Json { .. } => Type::String,
        Kind::Bytes { .. } => Type::Bytes,
        Kind::Uuid => Type::Uuid,
        Kind::Date => Type::ChronoDate,
        Kind::Time => Type::ChronoTime,
        Kind::DateTime => Type::ChronoDateTime,
        Kind::Instant => Type::ChronoDateTimeUtc,
    }
}

/// A stored decimal with as many places as its field declares, or more if it has more.
pub(super) fn decimal(stored: rust_decimal::Decimal, scale: u32) -> Value {
    let mut decimal = stored.normalize();
    decimal.rescale(Ord::max(scale, decimal.scale()));
    Value::Decimal(decimal)
}

/// `LIKE` for a plain search, and for a folded one a regular expression given to `regex`.
pub(super) fn matches(target: Expr, pattern: &Pattern<'_>, regex: fn(Expr, String) -> Expr) -> Expr {
    let escaped = |text: &str| text.replace('!', "!!").replace('%', "!%").replace('_', "!_");
    let class = |cases: &Vec<char>| match cases[..] {
        [c] if c.is_ascii_punctuation() => format!("\\{c}"),
        [c] => c.to_string(),
        // In brackets, a database that does not know its encoding would take each byte for a character.
        _ if !cases.iter().all(char::is_ascii) => {
            format!("(?:{})", cases.iter().map(char::to_string).collect::<Vec<_>>().join("|"))
        }
        _ => format!("[{}]", String::from_iter(cases)),
    };
    match pattern {
        Pattern::Prefix(text) => target.like(LikeExpr::new(format!("{}%", escaped(text))).escape('!')),
        Pattern::Infix(text) => target.like(LikeExpr::new(format!("%{}%", escaped(text))).escape('!')),
        Pattern::Folded(positions) => regex(target, positions.iter().map(class).collect()),
    }
}

/// Both servers add integers and decimals exactly, in a type wider than any of ours.
pub(super) fn sum_parts(target: Expr, kind: Kind, text_type: &'static str) -> Option<Vec<SumPart>> {
    let shift = match kind {
        Kind::Int { .. } => 0,
        Kind::Decimal { scale, .. } => scale,
        _ => return None,
    };
    Some(vec![SumPart { text: Func::sum(target).cast_as(text_type), shift, weight: 1 }])
}

/// The integers that fit in so many bits.
pub(super) fn integer(bits: u32, unsigned: bool) -> Kind {
    match unsigned {
        true => Kind::Int { min: 0, max: (u64::MAX >> (64 - bits)).try_into().unwrap_or(i64::MAX) },
        false => Kind::Int { min: i64::MIN >> (64 - bits), max: i64::MAX >> (64 - bits) },
    }
}

pub(super) fn covers(outer: Kind, inner: Kind) -> bool {
    matches!((outer, inner), (Kind::Int { min, max }, Kind::Int { min: low, max: high }) if min <= low && high <= max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_handshake_that_yields_800_times_takes_few_turns() {
        let handshake = async {
            for _ in 0..800 {
                tokio::task::yield_now().await;
            }
        };
        let (mut handshake, mut turns) = (pin!(in_few_turns(handshake)), 0);
        poll_fn(|context| {
            turns += 1;
            handshake.as_mut().poll(context)
        })
        .await;
        assert_eq!(turns, 13);
    }
}

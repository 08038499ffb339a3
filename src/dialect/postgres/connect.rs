//! Opening connections, directly or through a pooler.

use std::sync::Arc;

use sea_orm::sea_query::{PostgresQueryBuilder, QueryBuilder};
use sqlx::postgres::PgConnectOptions;

use super::{Postgres, listen};
use crate::contract::Result;
use crate::dialect::address::{HostKind, Server};
use crate::dialect::cancel::CancelSql;
use crate::dialect::hosts::Hosts;
use crate::dialect::{Database, Listener, Statement, Waits};

/// The text guards against a pooler that we were not told of. A statement that waits for a replica has
/// committed, and cancelling it would only show its rows too soon.
const CANCEL: CancelSql = CancelSql {
    identify: "SELECT extract(epoch FROM pg_postmaster_start_time())::text, pg_backend_pid()::text",
    cancel: |session, sql| {
        let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND state = 'active' \
                      AND starts_with($2, query) AND wait_event IS DISTINCT FROM 'SyncRep'";
        Statement { reused: false, ..Statement::read(cancel, vec![session.cast_signed().into(), sql.into()]) }
    },
};

pub fn open(server: &Server, waits: Waits) -> Result<Database> {
    // PgBouncer refuses `extra_float_digits`, which binary values do without.
    let tune = |options: PgConnectOptions| options.statement_cache_capacity(256).extra_float_digits(None);
    let mut hosts = Hosts::<sqlx::Postgres>::new(server, waits.connect, tune, test)?;
    if server.is_pooled() {
        let settings = server.transaction_settings();
        let settings: Vec<_> = settings.iter().map(|(name, value)| set_local(name, value)).collect();
        let dialect = Arc::new(Postgres::new(waits, Some(settings.join("; "))));
        return Ok(Database { dialect, source: Box::new(hosts), listener: None });
    }
    let settings = format!(
        "SET lock_timeout = {}; SET default_transaction_isolation = 'read committed'",
        waits.lock.as_millis()
    );
    hosts.set_up_sessions(&settings, CANCEL);
    let listener = Some(listener(hosts.options.clone(), waits));
    Ok(Database { dialect: Arc::new(Postgres::with_own_sessions(waits)), source: Box::new(hosts), listener })
}

pub fn listener(hosts: Vec<PgConnectOptions>, waits: Waits) -> Arc<dyn Listener> {
    Arc::new(listen::Notifications { hosts, timeout: waits.connect })
}

fn test(target: HostKind) -> &'static str {
    match target {
        HostKind::Any | HostKind::Writable => {
            "SELECT 1 WHERE current_setting('transaction_read_only') = 'off'"
        }
        HostKind::ReadOnly => "SELECT 1 WHERE current_setting('transaction_read_only') = 'on'",
        HostKind::Primary => "SELECT 1 WHERE NOT pg_is_in_recovery()",
        HostKind::Standby => "SELECT 1 WHERE pg_is_in_recovery()",
    }
}

/// For the transaction that is open, what `-c name=value` is for a session.
fn set_local(name: &str, value: &str) -> String {
    let literal = |text: &str| PostgresQueryBuilder.value_to_string(&text.into());
    let (name, values) = match name {
        "search_path" => (name, schemas(value).iter().map(|schema| literal(schema)).collect()),
        "default_transaction_read_only" => ("transaction_read_only", vec![literal(value)]),
        _ => (name, vec![literal(value)]),
    };
    format!("SET LOCAL \"{}\" = {}", name.replace('"', "\"\""), values.join(", "))
}

/// The names in a search path. Outside quotes, they are folded to lower case.
fn schemas(path: &str) -> Vec<String> {
    let (mut names, mut name) = (Vec::new(), String::new());
    let (mut rest, mut is_quoted) = (path.chars().peekable(), false);
    while let Some(next) = rest.next() {
        match next {
            '"' if is_quoted && rest.next_if_eq(&'"').is_some() => name.push('"'),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(next),
            ',' => names.push(std::mem::take(&mut name)),
            _ if next.is_whitespace() => {}
            _ => name.push(next.to_ascii_lowercase()),
        }
    }
    names.push(name);
    names
}

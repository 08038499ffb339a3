//! Opening connections, and learning what kind of server they are to.

use std::sync::Arc;

use md5::{Digest, Md5};
use sea_orm::{ConnectionTrait, DbBackend, QueryResult};
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use super::combined::CLEAR_BITS;
use super::eviction::EvictingSource;
use super::{MySql, least_wait, scripts, whole_seconds};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::address::Server;
use crate::dialect::cancel::CancelSql;
use crate::dialect::failure::needs_rsa;
use crate::dialect::hosts::Hosts;
use crate::dialect::{Database, Dialect, Effect, Role, Source, Statement, Waits};

const ABOUT: &str = "SELECT VERSION(), COALESCE(DATABASE(), ''), CONCAT(@@max_allowed_packet)";
const IS_GALERA: &str = "SHOW VARIABLES WHERE variable_name = 'wsrep_on' AND value = 'ON'";
const GRANTS: &str = "SHOW GRANTS";

/// The upper bits of `UUID_SHORT()` are the server's id and the time that it started.
const CANCEL: CancelSql = CancelSql {
    identify: "SELECT CONCAT(@@hostname, ':', @@port, ':', UUID_SHORT() >> 24), CONCAT(CONNECTION_ID())",
    cancel: |session, _| Statement::script(format!("KILL QUERY {session}"), Effect::None),
};

pub async fn open(server: &Server, waits: Waits) -> Result<Database> {
    // With its defaults, a server has room for 108 on each of its connections.
    let tune = |options: MySqlConnectOptions| options.statement_cache_capacity(100);
    let writable = |_| "SELECT 1 FROM DUAL WHERE @@read_only IN (0, 'OFF') AND @@innodb_read_only = 0";
    let mut hosts = Hosts::<sqlx::MySql>::new(server, waits.connect, tune, writable)?;
    // MySQL takes a user's first login only over TLS or with RSA. Later ones need neither.
    hosts.second_try =
        |options, error| needs_rsa(error).then(|| options.clone().ssl_mode(MySqlSslMode::Required));
    let settings = settings(whole_seconds(waits.lock));
    hosts.set_up_sessions(&settings, CANCEL);

    let mut connection = hosts.connect(Role::Read).await?;
    let ask = |sql| Statement { returns_rows: true, ..Statement::script(sql, Effect::None) };
    let about = connection.send(ask(ABOUT)).await?.rows.pop();
    let galera = !connection.send(ask(IS_GALERA)).await?.rows.is_empty();
    let grants = connection.send(ask(GRANTS)).await.map(|reply| reply.rows).unwrap_or_default();
    connection.close().await;
    if galera {
        // A node then catches up before each read and write, and so sees what any other has acknowledged.
        hosts.set_up_sessions(&(settings + "; SET wsrep_sync_wait = 7"), CANCEL);
        hosts.test = |_| {
            "SELECT 1 FROM information_schema.global_status \
             WHERE variable_name = 'wsrep_ready' AND variable_value = 'ON' AND @@read_only IN (0, 'OFF')"
        };
    }
    let dialect = dialect(about, galera, &grants, "START TRANSACTION", None)?;
    Ok(Database { dialect, source: Box::new(EvictingSource(Box::new(hosts))), listener: None })
}

/// For a session whose settings are not ours.
pub async fn of(connection: &impl ConnectionTrait, waits: Waits) -> Result<Arc<dyn Dialect>> {
    let ask = |sql| connection.query_all_raw(sea_orm::Statement::from_string(DbBackend::MySql, sql));
    let (about, galera) = (ask(ABOUT).await?.pop(), !ask(IS_GALERA).await?.is_empty());
    let grants = ask(GRANTS).await.unwrap_or_default();
    let begin = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION";
    dialect(about, galera, &grants, begin, Some(whole_seconds(waits.lock)))
}

/// In place of the server's defaults that would change an answer: modes such as `EMPTY_STRING_IS_NULL`,
/// a limit on every result, keys that go unchecked, or a `COMMIT` that begins another transaction.
fn settings(lock_seconds: u64) -> String {
    format!(
        "SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION,PIPES_AS_CONCAT', \
         autocommit = 1, completion_type = 0, sql_auto_is_null = 0, sql_select_limit = {}, foreign_key_checks = 1, \
         unique_checks = 1, innodb_lock_wait_timeout = {lock_seconds}, lock_wait_timeout = {lock_seconds}, \
         max_sort_length = 4096; SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
        u64::MAX
    )
}

fn dialect(
    about: Option<QueryResult>,
    galera: bool,
    grants: &[QueryResult],
    begin: &'static str,
    lock_seconds: Option<u64>,
) -> Result<Arc<dyn Dialect>> {
    let about =
        about.ok_or_else(|| Error::new(ErrorKind::Backend, "the server would not say its version"))?;
    let text = |index: usize| about.try_get_by_index::<String>(index);
    let (mariadb, database) = (text(0)?.contains("MariaDB"), text(1)?);
    let grants = grants.iter().filter_map(|row| row.try_get_by_index::<Vec<u8>>(0).ok());
    let grants: Vec<String> = grants.map(|line| String::from_utf8_lossy(&line).into_owned()).collect();
    let begin_batch =
        if mariadb || lock_seconds.is_some() { begin.to_owned() } else { format!("{begin}; {CLEAR_BITS}") };
    Ok(Arc::new(MySql {
        mariadb,
        galera,
        sees_triggers: mariadb || has_trigger_privilege(&grants, &database),
        packet_limit: text(2)?.parse().unwrap_or(usize::MAX),
        // Earlier releases have the server work out the same name, but MySQL 9.6 has no `MD5()`.
        lock_suffix: Md5::digest(&database).iter().map(|byte| format!("{byte:02x}")).collect(),
        begin,
        borrowed: lock_seconds.is_some(),
        waiting: scripts::transaction(begin, lock_seconds, galera),
        never_waiting: scripts::transaction(&begin_batch, Some(least_wait(mariadb)), galera),
    }))
}

/// Whether these lines of `SHOW GRANTS` give it on the whole database. One by a wildcard is not recognised.
fn has_trigger_privilege(grants: &[String], database: &str) -> bool {
    let scopes = ["*.* ".to_owned(), format!("`{database}`.* ")];
    let covers = |line: &String, verb: &str| {
        let line = line.replace('\\', "");
        let Some((privileges, scope)) = line.strip_prefix(verb).and_then(|rest| rest.split_once(" ON "))
        else {
            return false;
        };
        privileges.split(',').any(|privilege| ["TRIGGER", "ALL PRIVILEGES"].contains(&privilege.trim()))
            && scopes.iter().any(|start| scope.starts_with(start))
    };
    grants.iter().any(|line| covers(line, "GRANT ")) && !grants.iter().any(|line| covers(line, "REVOKE "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trigger_privilege_is_found_among_grants() {
        for (grants, expected) in [
            ("GRANT SELECT, TRIGGER, EVENT ON *.* TO `me`@`%`", true),
            ("GRANT USAGE ON *.* TO `me`@`%`\nGRANT ALL PRIVILEGES ON `my\\_app`.* TO `me`@`%`", true),
            ("GRANT SELECT, INSERT ON `my_app`.* TO `me`@`%`\nGRANT TRIGGER ON `other`.* TO `me`@`%`", false),
            ("GRANT TRIGGER ON `my_app`.`one` TO `me`@`%`", false),
            ("GRANT TRIGGER ON *.* TO `me`@`%`\nREVOKE TRIGGER ON `my_app`.* FROM `me`@`%`", false),
        ] {
            let lines: Vec<String> = grants.lines().map(Into::into).collect();
            assert_eq!(has_trigger_privilege(&lines, "my_app"), expected, "{grants}");
        }
    }
}

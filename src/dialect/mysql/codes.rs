//! What MariaDB's and MySQL's error numbers mean to a caller.

use sea_orm::DbErr;
use sqlx::error::DatabaseError;
use sqlx::mysql::MySqlDatabaseError;

use crate::contract::Error;
use crate::dialect::failure::{Cause, database_error};

pub(super) fn reported(error: &DbErr) -> Option<&MySqlDatabaseError> {
    database_error(error)?.try_downcast_ref()
}

/// From `Duplicate entry '…' for key 'name'`. MySQL puts the table before the name.
pub(super) fn duplicated_key(error: &MySqlDatabaseError) -> Option<&str> {
    let quoted =
        error.message().strip_suffix('\'').filter(|_| error.number() == 1062 && !is_raised(error))?;
    quoted.rsplit(['\'', '.']).next()
}

/// From `… FOREIGN KEY (`a`, `b`) REFERENCES …`, for a row whose parent is missing.
fn referring_columns(error: &MySqlDatabaseError) -> Option<Vec<String>> {
    let message = Some(error.message()).filter(|_| error.number() == 1452 && !is_raised(error))?;
    let (listed, _) = message.split_once(" FOREIGN KEY (`")?.1.split_once("`) ")?;
    Some(listed.split("`, `").map(|name| name.replace("``", "`")).collect())
}

pub fn classify(error: &dyn DatabaseError) -> Option<Error> {
    let error = error.try_downcast_ref::<MySqlDatabaseError>()?;
    let ours = cause(error).reported(error.number(), error.message());
    let ours = ours.with_columns(referring_columns(error).unwrap_or_default());
    Some(match duplicated_key(error) {
        Some(constraint) => ours.with_constraint(constraint),
        None => ours,
    })
}

/// By `SIGNAL`, which may give any number.
pub(super) fn is_raised(error: &MySqlDatabaseError) -> bool {
    matches!(error.number(), 1643 | 1644) || error.code().is_some_and(|state| state.starts_with("45"))
}

fn cause(error: &MySqlDatabaseError) -> Cause {
    let says = |words| error.message().contains(words);
    match error.number() {
        _ if is_raised(error) => Cause::Raised,
        // The last two are in a table that an update cascades to.
        1062 | 1586 | 1761 | 1762 => Cause::Duplicate,
        1216 | 1217 | 1451 | 1452 => Cause::ForeignKey,
        3008 => Cause::DeepCascade(15),
        1030 | 1296 if says(" 193 ") => Cause::DeepCascade(15),
        // NULL, out of range, too long, badly formed, or a failed check.
        167 | 1048 | 1264 | 1265 | 1292 | 1364 | 1366 | 1406 | 1467 | 1690 | 3819 | 4025 => Cause::BadValue,
        // A view's `CHECK OPTION`, text that is not JSON, or text that the column's character set lacks.
        1369 | 3140 | 3988 => Cause::BadValue,
        1390 => Cause::TooManyParameters,
        // 1020 is a row that changed since the snapshot. A race is lost with 1213 on Galera, and 3101 in a group.
        1020 | 1213 | 3101 => Cause::Deadlock,
        1412 | 1615 => Cause::StalePlan,
        1205 | 3572 => Cause::Locked,
        1317 => Cause::Cancelled("the statement was killed on the server"),
        1969 => Cause::Cancelled("the server cancelled the statement at its `max_statement_time`"),
        3024 => Cause::Cancelled("the server cancelled the statement at its `max_execution_time`"),
        1046 => Cause::NoNamespace("the URL names no database; add it, as in mysql://host/database"),
        1005 | 1050 | 1054 | 1060 | 1061 | 1146 | 1176 | 1267 => Cause::Schema,

        1045 | 1698 => Cause::Barred(
            "the server refused the user or the password, or the user requires TLS or a certificate",
        ),
        1049 => Cause::Barred("the database in the URL does not exist"),
        1129 => Cause::Barred("the server has blocked this host at its `max_connect_errors`"),
        1130 => Cause::Barred("no user of the server's may connect from this host"),
        1251 | 1524 => {
            Cause::Barred("the user's authentication plugin is one that the driver or the server lacks")
        }
        1820 | 1862 => Cause::Barred("the user's password has expired"),
        3118 | 3955 => Cause::Barred("the user's account is locked"),
        4151 if says("locked") => Cause::Barred("the user's account is locked"),
        4150 if says("blocked") => {
            Cause::Barred("the server has blocked the user at its `max_password_errors`")
        }
        1184 if says("init_connect") => Cause::Barred("the server's `init_connect` fails for this user"),
        3159 => Cause::Barred("the server has `require_secure_transport` on; see `ssl-mode`"),
        1153 => Cause::Barred("the statement is larger than the server's `max_allowed_packet`"),
        1044 => Cause::Setting(
            "the user lacks a privilege on the database: any, to connect, or `CREATE TEMPORARY TABLES` for a \
             list of more than 900 values",
        ),
        1142 if says("locking clause") => {
            Cause::Denied("`UPDATE`, without which a write cannot lock its rows")
        }
        1095 | 1142 | 1143 | 1227 | 1370 | 1419 | 1449 => Cause::Denied("a privilege"),

        1038 => Cause::Setting("the rows do not fit the server's `sort_buffer_size`"),
        1104 => Cause::Setting("the query would pass the server's `max_join_size`"),
        1173 => {
            Cause::Setting("the server has `innodb_force_primary_key` on, and the table has no primary key")
        }
        3750 => {
            Cause::Setting("the server has `sql_require_primary_key` on, and the table has no primary key")
        }
        1175 => Cause::Setting("the server has `sql_safe_updates` on"),
        1197 | 1705 => Cause::Setting(
            "the transaction passed the server's `max_binlog_cache_size` or `max_binlog_stmt_cache_size`",
        ),
        1206 => Cause::Setting("the transaction's locks do not fit the server's `innodb_buffer_pool_size`"),
        1286 | 3161 => Cause::Setting("the server lacks InnoDB, or lists it in `disabled_storage_engines`"),
        1301 => Cause::Setting("a value is larger than the server's `max_allowed_packet`"),
        1436 => Cause::Setting("the statement does not fit the server's `thread_stack`"),
        1661..=1667 => Cause::Setting(
            "the server's `binlog_format` cannot record this at read committed; set it to `ROW` or `MIXED`",
        ),
        1785..=1787 => Cause::Setting("the server's `enforce_gtid_consistency` forbids this"),
        3098 => Cause::Setting(
            "Group Replication needs InnoDB and a primary key, and with several primaries forbids cascades",
        ),
        3698 => Cause::Setting("the search passed the server's `regexp_stack_limit`"),
        3699 => Cause::Setting("the search passed the server's `regexp_time_limit`"),
        1290 if says("secure-file-priv") => Cause::Setting("the server's `secure_file_priv` forbids this"),
        1290 | 1792 | 1836 => Cause::ReadOnly,
        // These are `innodb_read_only`, which is how Aurora marks a reader.
        1036 | 1874 => Cause::ReadOnly,
        1015 if says("errno: 165") => Cause::ReadOnly,

        1021 | 1114 => Cause::Refused("the server's disk or a table is full"),
        1037 | 1041 | 1135 | 1637 => {
            Cause::Refused("the server is out of memory, threads or transaction slots")
        }
        1040 => Cause::Refused("the server is at its `max_connections`"),
        1203 | 1226 => {
            Cause::Refused("the user is at its `max_user_connections`, or at a limit for the hour")
        }
        1047 => Cause::Refused("the Galera node is not ready"),
        3032 => Cause::Refused("the server has `offline_mode` on"),
        // The pool then ends its idle connections, which frees their statements, and the call runs again.
        1461 => Cause::NotBegun("the server is at its `max_prepared_stmt_count`"),
        4031 if says("wait_timeout") => Cause::NotBegun("the server ended the session at its `wait_timeout`"),
        // Shutting down, killed, a network fault, or a failure during the commit.
        1053 | 1152 | 1154..=1161 | 1180 | 1927 | 3169 => Cause::Lost,
        _ => Cause::Other,
    }
}

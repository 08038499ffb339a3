//! The application's own statements. Any of them may write, whatever its first word.

use sea_orm::DbErr;

use super::{Connections, Retry, Scope, Session};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Diagnosis, Effect, Reply, Role, Statement, wrap};

pub async fn send(scope: &Scope, statement: Statement) -> Result<Reply, DbErr> {
    let statement = Statement { effect: Effect::Write, ..statement };
    match scope.transaction() {
        Some(transaction) => {
            inside(&scope.connections, &mut *transaction.session().await.map_err(wrap)?, statement).await
        }
        None => outside(&scope.connections, statement).await,
    }
}

async fn inside(
    connections: &Connections,
    session: &mut Session,
    statement: Statement,
) -> Result<Reply, DbErr> {
    check_numbers(connections, session, &statement).await.map_err(wrap)?;
    let may_end = may_control(&statement);
    let was_untouched = session.is_untouched();
    let reply = session.send_raw(statement).await?;
    if !may_end || session.finds_transaction().await != Some(false) {
        return Ok(reply);
    }
    if was_untouched && session.restart().await.is_ok() {
        session.writes = 0;
        return Ok(reply);
    }
    let message = "the statement ended the transaction, as `COMMIT`, `ROLLBACK` and MySQL's DDL do, so \
                       the work before it may be committed";
    let error = Error::new(ErrorKind::OutcomeUnknown, message);
    session.fail(&error);
    Err(wrap(error))
}

async fn outside(connections: &Connections, statement: Statement) -> Result<Reply, DbErr> {
    // SQLite's writer repeats a statement that found the database busy, which a script may not bear.
    let may_need_writer = !connections.dialect.concurrency().locks_rows()
        && connections.source.borrowed().is_none()
        && !is_script(&statement);
    if may_need_writer {
        match on_pool(connections, Role::Read, Statement { read_only: true, ..statement.clone() }).await {
            Err(error) if Error::from(error.clone()).is_read_only() => {}
            result => return result,
        }
        return on_pool(connections, Role::Write, statement).await;
    }
    let mut retry = Retry::default();
    loop {
        match on_pool(connections, Role::Read, statement.clone()).await {
            Err(error)
                if connections.dialect.diagnose(&error) == Some(Diagnosis::StalePlan)
                    && !is_script(&statement) =>
            {
                retry.after(error.into()).await?;
            }
            result => return result,
        }
    }
}

async fn on_pool(connections: &Connections, role: Role, statement: Statement) -> Result<Reply, DbErr> {
    let mut session = connections.session(role).await?;
    check_numbers(connections, &mut session, &statement).await?;
    if !may_control(&statement) {
        return session.send_raw(statement).await;
    }
    let is_script = is_script(&statement);
    // If the call is dropped, nobody will see what the statement left behind.
    session.single_use = true;
    let result = session.send_raw(statement).await;
    // Later calls on this connection would be acknowledged, and never committed.
    let left_open = session.finds_transaction().await == Some(true);
    session.single_use =
        left_open && session.send(Statement::script("ROLLBACK", Effect::None)).await.is_err();
    // A script that stops midway has not put back the settings that it changed.
    session.single_use |= is_script && result.is_err() && connections.source.borrowed().is_none();
    match result {
        Ok(_) if left_open => {
            let message = "the SQL left a transaction open, which is now rolled back; use `Store::begin`";
            Err(wrap(Error::invalid(message)))
        }
        result => result,
    }
}

/// Refuses a statement that would take a wide decimal for a number where it is stored as text.
pub async fn check_numbers(
    connections: &Connections,
    session: &mut Session,
    statement: &Statement,
) -> Result<()> {
    let Some(list) = connections.dialect.list_text_numbers().filter(|_| statement.values.is_some()) else {
        return Ok(());
    };
    let columns = match connections.text_numbers.get() {
        Some(columns) => columns,
        None => connections.text_numbers.set(session.texts(list).await?),
    };
    let misread =
        |[table, column]: &&[String; 2]| connections.dialect.computes_with(&statement.sql, table, column);
    let Some([_, column]) = columns.iter().find(misread) else { return Ok(()) };
    let message = "SQLite holds a decimal of more than 15 digits as text, so SQL of your own cannot compare it, \
                       set it or add it up; use the repository";
    Err(Error::new(ErrorKind::Schema, message).with_field(column))
}

/// Whether it may be several statements.
fn is_script(statement: &Statement) -> bool {
    statement.values.is_none() || statement.sql.trim_end().trim_end_matches(';').contains(';')
}

/// Whether it may begin or end a transaction, or change a table. That costs a round trip to find out,
/// which the usual statements are spared.
pub fn may_control(statement: &Statement) -> bool {
    let first = statement.sql.split_whitespace().next().unwrap_or_default();
    let usual = ["SELECT", "INSERT", "UPDATE", "DELETE", "WITH"];
    is_script(statement) || !usual.iter().any(|word| first.eq_ignore_ascii_case(word))
}

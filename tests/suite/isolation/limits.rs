//! The stated limits, and nothing more, put into a reference database.
//!
//! Both say that a key or a value is taken by a row that cannot be seen. A trigger makes that a `Duplicate` at the
//! moment when it would be stored, so up to there every call does what it does for a missing row.

use sea_orm::{ConnectionTrait, DbBackend, DbErr, Statement};
use sixfold::prelude::*;
use sixfold::table::category::IdKeyed;
use sixfold::table::{Record, Table};
use sixfold::{Changes, Connection, Result, Row, Update};

use super::caller::{Caller, get, is_live, is_of, shares_keys};
use crate::support::{column, execute};

/// The key, and the unique field, that leave the tenant out.
fn spanning(table: &Table) -> impl Iterator<Item = &'static str> {
    let is_unique =
        table.unique_keys().any(|(_, columns)| columns == Vec::from_iter(table.position("serial")));
    [shares_keys(table).then_some("id"), is_unique.then_some("serial")].into_iter().flatten()
}

/// Makes a reference refuse what [`set_taken`] says is another tenant's.
pub async fn refuse_taken(reference: &Connection, table: &Table) -> Result<(), DbErr> {
    let name = table.name();
    execute(reference, &format!("CREATE TABLE {name}_taken (field, value, UNIQUE (field, value))")).await?;
    for field in spanning(table) {
        for write in ["INSERT", "UPDATE"] {
            let trigger = format!(
                "CREATE TRIGGER {name}_{field}_{write} AFTER {write} ON {name} BEGIN INSERT INTO {name}_taken \
                 SELECT * FROM {name}_taken WHERE field = '{field}' AND value = NEW.{field}; END"
            );
            execute(reference, &trigger).await?;
        }
    }
    Ok(())
}

/// What the other tenant's rows take, as SQL. A deleted one keeps only its key.
pub fn taken_by<'a>(table: &Table, rows: impl IntoIterator<Item = &'a Row>) -> Vec<String> {
    let mut taken = Vec::new();
    for row in rows {
        let fields = spanning(table).filter(|&field| field == "id" || is_live(table, row));
        taken.extend(
            fields.filter_map(|field| Some(format!("('{field}', {})", get(table, row, field).as_int()?))),
        );
    }
    taken
}

pub async fn set_taken(reference: &Connection, table: &Table, taken: &[String]) -> Result<(), DbErr> {
    let name = table.name();
    execute(reference, &format!("DELETE FROM {name}_taken")).await?;
    if taken.is_empty() {
        return Ok(());
    }
    execute(reference, &format!("INSERT INTO {name}_taken VALUES {}", taken.join(", "))).await
}

/// Whether a call of several rows has one at a key that a hidden row takes. If another of them breaks a rule, the
/// subject may report either, while a reference finds the broken rule before any trigger runs.
pub async fn has_row_at_taken_key(it: &Caller) -> bool {
    let name = it.table().name();
    let sql = match it.side.has_graves {
        true => format!("SELECT id FROM {name}_graves"),
        false => format!("SELECT value FROM {name}_taken WHERE field = 'id'"),
    };
    let taken: Vec<i64> = column(&it.place.repo.connection(), &sql).await.unwrap_or_default();
    it.notes.put_ids.len() > 1 && it.notes.put_ids.iter().any(|id| taken.contains(id))
}

/// Ends any transaction, as a `Duplicate` does.
pub async fn abort(reference: &Connection) {
    assert!(execute(reference, "SELECT 1 FROM nowhere").await.is_err());
}

/// Makes a reference keep each row that it deletes in a grave, and refuse its key.
pub async fn dig_graves(reference: &Connection, table: &Table) -> Result<(), DbErr> {
    let name = table.name();
    for sql in [
        format!("CREATE TABLE {name}_graves AS SELECT * FROM {name}"),
        format!("CREATE TABLE {name}_clash (twice UNIQUE)"),
        format!(
            "CREATE TRIGGER {name}_bury BEFORE DELETE ON {name} \
             BEGIN INSERT INTO {name}_graves SELECT * FROM {name} WHERE id = OLD.id; END"
        ),
        format!(
            "CREATE TRIGGER {name}_buried AFTER INSERT ON {name} \
             WHEN NEW.deleted_at IS NULL AND NEW.id IN (SELECT id FROM {name}_graves) \
             BEGIN INSERT INTO {name}_clash VALUES (1), (1); END"
        ),
    ] {
        execute(reference, &sql).await?;
    }
    Ok(())
}

/// None in a transaction that has failed, where no call gets far enough to meet one.
pub async fn buried(reference: &Connection, table: &Table) -> Vec<i64> {
    column(reference, &format!("SELECT id FROM {}_graves ORDER BY id", table.name()))
        .await
        .unwrap_or_default()
}

/// Whether `create_if_absent` would insert this row at a deleted key, and so is refused, as deleting that key is.
pub fn is_refused_by_grave<T: Record>(it: &Caller, row: &T) -> bool {
    let (table, row) = (T::table(), row.to_row());
    let is_buried = get(table, &row, "id").as_int().is_some_and(|id| it.buried.contains(&id));
    is_buried && is_of(table, &row, it.tenant) && (it.place.is_import || table.check_initial(&row).is_ok())
}

/// `restore`. The deletion and this each raise the version, and the feed says `Created`.
pub async fn exhume<T: IdKeyed<Id = i64>>(repo: &Repo<T>, id: i64) -> Result<bool> {
    let (table, on) = (T::table(), repo.connection());
    let name = table.name();
    let field = |field: &sixfold::table::FieldInfo| match field.name {
        "version" => "version + 1",
        "deleted_at" => "'past the trigger'",
        other => other,
    };
    let fields = table.fields.iter().map(field).collect::<Vec<_>>().join(", ");
    let insert = format!("INSERT INTO {name} SELECT {fields} FROM {name}_graves WHERE id = {id}");
    if on.execute_unprepared(&insert).await?.rows_affected() == 0 {
        return Ok(false);
    }
    execute(&on, &format!("DELETE FROM {name}_graves WHERE id = {id}")).await?;
    execute(&on, &format!("UPDATE {name} SET deleted_at = NULL WHERE id = {id}")).await?;
    repo.update(&id, Update::from_changes(Changes::default())).await?;
    if table.feed {
        let feed = format!("{name}_sixfold_feed");
        execute(
            &on,
            &format!("UPDATE {feed} SET kind = 'created' WHERE ticket = (SELECT max(ticket) FROM {feed})"),
        )
        .await?;
    }
    Ok(true)
}

/// `purge_deleted`, with a time after all deletions or before them all.
pub async fn clear_graves<T: Record>(repo: &Repo<T>, is_after: bool) -> Result<u64> {
    let sql = format!("DELETE FROM {}_graves WHERE {is_after}", T::table().name());
    Ok(repo.connection().execute_unprepared(&sql).await?.rows_affected())
}

/// The id and the rank of each row that `with_deleted` gives, and whether it is live.
pub async fn outline_with_graves<T: Record>(repo: &Repo<T>) -> Result<Vec<(i64, i64, bool)>> {
    let name = T::table().name();
    let sql = format!(
        "SELECT id, rank, true FROM {name} UNION ALL SELECT id, rank, false FROM {name}_graves ORDER BY 1"
    );
    let rows = repo.connection().query_all_raw(Statement::from_string(DbBackend::Sqlite, sql)).await?;
    Ok(rows.iter().map(|row| row.try_get_many_by_index()).collect::<Result<_, _>>()?)
}

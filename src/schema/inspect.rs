//! What a database says of a table, beyond its columns.

use crate::contract::Result;
use crate::dialect::{Access, IndexRole, LiveForeignKey, LiveIndex, LiveTable, Referrer};
use crate::engine::connection::{Session, catalog};
use crate::table::{Name, Referential};

pub(super) async fn exists(session: &mut Session, name: &Name) -> Result<bool> {
    let query = session.dialect().list_columns(name);
    Ok(!session.send(query).await?.rows.is_empty())
}

pub(super) async fn may(session: &mut Session, access: Access, name: &Name) -> Result<bool> {
    match session.dialect().denies(access, name) {
        Some(query) => Ok(session.send(query).await?.rows.is_empty()),
        None => Ok(true),
    }
}

/// The table with its indexes and foreign keys.
pub(super) async fn table(session: &mut Session, name: &Name) -> Result<Option<LiveTable>> {
    let Some(mut live) = catalog::live_table(session, name).await? else { return Ok(None) };
    let dialect = session.dialect().clone();
    live.indexes = groups(&session.texts(dialect.list_indexes(name)).await?, |[name, _, role], columns| {
        let role = match role.as_str() {
            "primary" => IndexRole::Primary,
            "unique" => IndexRole::Unique,
            "partial" => IndexRole::Partial,
            _ => IndexRole::Plain,
        };
        LiveIndex::new(name, columns, role)
    });
    live.foreign_keys = groups(
        &session.texts(dialect.list_foreign_keys(name)).await?,
        |[name, _, target, action], columns| {
            let on_delete = match action.as_str() {
                "CASCADE" => Some(Referential::Cascade),
                "SET NULL" => Some(Referential::SetNull),
                "SET DEFAULT" => None,
                _ => Some(Referential::Refuse),
            };
            LiveForeignKey { name, columns, target, on_delete }
        },
    );
    Ok(Some(live))
}

/// Adds what altering or dropping the table must take into account.
pub(super) async fn complete(session: &mut Session, live: &mut LiveTable) -> Result<()> {
    if std::mem::replace(&mut live.is_complete, true) {
        return Ok(());
    }
    let dialect = session.dialect().clone();
    let referrer = |[column, table, schema, visible]: [String; 4]| Referrer {
        column,
        table,
        schema,
        visible: visible == "1",
    };
    live.referrers =
        session.texts(dialect.list_referrers(&live.name)).await?.into_iter().map(referrer).collect();
    if let Some(show) = dialect.show_definition(&live.name) {
        [_, live.definition] = session.texts(show).await?.pop().unwrap_or_default();
    }
    if let Some(list) = dialect.list_dependents(&live.name) {
        live.dependents = session.texts::<1>(list).await?.concat();
    }
    dialect.read_unique_keys(live);
    Ok(())
}

/// Rows that begin with a name and a column, gathered by name.
fn groups<const N: usize, T>(rows: &[[String; N]], make: impl Fn([String; N], Vec<String>) -> T) -> Vec<T> {
    let group = |rows: &[[String; N]]| make(rows[0].clone(), rows.iter().map(|row| row[1].clone()).collect());
    rows.chunk_by(|a, b| a[0] == b[0]).map(group).collect()
}

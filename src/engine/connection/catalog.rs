//! Asking the database about a table.

use super::Session;
use crate::contract::Result;
use crate::dialect::{LiveColumn, LiveTable, Writer};
use crate::table::Name;

/// A table and its columns, without its indexes and foreign keys. `None` if it does not exist.
pub async fn live_table(session: &mut Session, name: &Name) -> Result<Option<LiveTable>> {
    let dialect = session.dialect().clone();
    let columns: Vec<LiveColumn> =
        session.texts(dialect.list_columns(name)).await?.into_iter().map(column).collect();
    if columns.is_empty() {
        return Ok(None);
    }
    let [is_view, intercepts, resolves_conflicts, definition, key_names] =
        session.texts(dialect.describe_table(name)).await?.pop().unwrap_or_default();
    let mut live = LiveTable {
        name: name.clone(),
        is_view: is_view == "1",
        intercepts: intercepts == "1",
        resolves_conflicts: resolves_conflicts == "1",
        definition,
        key_names: key_names.lines().map(str::to_owned).collect(),
        columns,
        case_blind: dialect.ignores_case_of_names(),
        indexes: Vec::new(),
        foreign_keys: Vec::new(),
        referrers: Vec::new(),
        dependents: Vec::new(),
        is_complete: false,
    };
    dialect.complete(&mut live);
    Ok(Some(live))
}

/// The columns by which a table refers to its own rows.
pub async fn inward_columns(session: &mut Session, name: &Name) -> Result<Vec<String>> {
    let columns = session.texts(session.dialect().list_foreign_keys(name)).await?.into_iter();
    let inward = columns.filter(|[_, _, target, _]| target.eq_ignore_ascii_case(&name.table));
    Ok(inward.map(|[_, column, _, _]| column).collect())
}

fn column(row: [String; 9]) -> LiveColumn {
    let [name, sql_type, type_name, collation, default, writer, nullable, defaulted, generates_keys] = row;
    LiveColumn {
        name,
        sql_type: sql_type.to_lowercase(),
        type_name,
        collation,
        nullable: nullable == "1",
        defaulted: defaulted == "1",
        default,
        generates_keys: generates_keys == "1",
        writer: match writer.as_str() {
            "computed" => Writer::Database,
            "updated" => Writer::OnUpdate,
            "identity" => Writer::Identity,
            _ => Writer::Statement,
        },
    }
}

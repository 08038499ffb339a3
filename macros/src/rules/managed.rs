//! What may not be said of the fields that sixfold manages: counters, stamps and the tenant.

use super::is_named;
use crate::entity::{Category, Entity, FLAGS, Field, Flag, word};

/// A field has one of these at most.
const ROLES: [Flag; 7] =
    [Flag::State, Flag::Version, Flag::Counter, Flag::Created, Flag::Updated, Flag::Deleted, Flag::Tenant];

pub fn check(entity: &Entity, field: &Field, flag: Flag) -> Result<(), String> {
    let name = word(&FLAGS, &flag);
    if let Some(other) = ROLES.iter().find(|other| **other != flag && field.has(**other)) {
        return Err(format!("one field cannot be both `{name}` and `{}`; keep one", word(&FLAGS, other)));
    }
    if field.normalize.is_some() {
        return Err(format!("`{name}` does not go with `normalize`; remove one"));
    }
    let why = match flag {
        Flag::Counter => counter(entity, field),
        Flag::Tenant => tenant(entity, field),
        Flag::Deleted => stamp(field).or_else(|| deletion(entity, field)),
        _ if entity.category().is_none() => {
            Some("writes set this stamp, and the entity is read-only; remove this")
        }
        _ => stamp(field),
    };
    why.map_or(Ok(()), |why| Err(why.to_owned()))
}

fn counter(entity: &Entity, field: &Field) -> Option<&'static str> {
    if !entity.is_id_keyed() {
        return Some(
            "`counter` needs `id_keyed` or `stateful` in the struct's `#[repository(..)]`; add that, or remove this",
        );
    }
    field.key.then_some("a key never changes, so it cannot be a `counter`; use another field")
}

fn stamp(field: &Field) -> Option<&'static str> {
    if field.key {
        return Some("the caller chooses a key, and sixfold a stamp; use another field");
    }
    field.has(Flag::Update).then_some("sixfold sets a stamp by itself; remove `update`")
}

fn deletion(entity: &Entity, field: &Field) -> Option<&'static str> {
    match entity.category() {
        Some(Category::Mvcc) => Some("an MVCC entity's log keeps what is retracted; remove `deleted`"),
        Some(Category::Singleton | Category::AppendOnly) => Some(
            "`deleted` needs `id_keyed` or `stateful` in the struct's `#[repository(..)]`; use that, or remove this",
        ),
        _ if field.is_optional() => None,
        _ => Some("a row that is not deleted has no such time; write `Option<DateTimeUtc>`"),
    }
}

fn tenant(entity: &Entity, field: &Field) -> Option<&'static str> {
    Some(match entity.category() {
        Some(Category::Singleton) => {
            "a singleton has one row for everyone; for one row per tenant, use `id_keyed` with the tenant as its key, \
             and `repo.singleton(id)`"
        }
        Some(Category::Mvcc) if !field.key => {
            "an MVCC entity has its tenant in its key; add `#[sea_orm(primary_key, auto_increment = false)]` here"
        }
        _ if field.is_optional() => "every row has a tenant; remove the `Option`",
        _ if field.has(Flag::Update) => "a row's tenant never changes; remove `update`",
        _ if ["Json", "f32", "f64"].iter().any(|name| is_named(&field.ty, name)) => {
            "a tenant must compare exactly; use an integer, a `Uuid` or text"
        }
        _ => return None,
    })
}

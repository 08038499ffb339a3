//! What an entity may not say. Each error points at the words at fault and gives the way out.

mod indexes;
mod managed;

use proc_macro2::Span;
use syn::{Error, Ident, Result, Type};

use crate::entity::{CATEGORIES, Category, Entity, FLAGS, Field, Flag, argument_of, type_name, word};

/// Field types that only some databases have, and what to use instead.
const FOREIGN_TYPES: [(&str, &str); 4] = [
    ("BigDecimal", "`Decimal`"),
    ("IpNetwork", "a `String`"),
    ("MacAddress", "a `String`"),
    ("PgVector", "a `Vec<u8>` or JSON"),
];

const FOREIGN_COLUMN_TYPES: [&str; 12] = [
    "Array", "Bit", "Cidr", "Custom", "custom", "Inet", "Interval", "LTree", "MacAddr", "VarBit", "Vector",
    "Year",
];

pub fn check(entity: &Entity) -> Result<()> {
    categories(entity)?;
    extras(entity)?;
    if entity.fields.iter().all(|field| !field.key) {
        return Err(Error::new_spanned(
            &entity.model,
            "the entity needs a key: mark a field `#[sea_orm(primary_key)]`",
        ));
    }
    if let Some((_, span)) = entity.ignored.iter().flat_map(|field| &field.flags).next() {
        return Err(Error::new(
            *span,
            "a field that SeaORM ignores is not stored; remove this, or the `ignore`",
        ));
    }
    entity.fields.iter().chain(&entity.ignored).try_for_each(normalized)?;
    for field in &entity.fields {
        portable(field)?;
        field.flags.iter().try_for_each(|(flag, span)| {
            marked(entity, field, *flag).map_err(|why| Error::new(*span, why))
        })?;
    }
    role(entity, Flag::State, Some(Category::Stateful))?;
    role(entity, Flag::Time, Some(Category::AppendOnly))?;
    [Flag::Version, Flag::Created, Flag::Updated, Flag::Deleted, Flag::Tenant]
        .into_iter()
        .try_for_each(|flag| role(entity, flag, None))?;
    for name in entity.fields.iter().flat_map(|field| &field.except) {
        stored_field(entity, name)?;
    }
    entity.indexes.iter().try_for_each(|index| indexes::check(entity, index))
}

fn stored_field<'a>(entity: &'a Entity, name: &Ident) -> Result<&'a Field> {
    entity.position(name).map(|position| &entity.fields[position]).ok_or_else(|| {
        let known = entity.fields.iter().map(|field| field.name.to_string()).collect::<Vec<_>>().join(", ");
        Error::new_spanned(name, format!("there is no stored field `{name}`; write one of: {known}"))
    })
}

fn categories(entity: &Entity) -> Result<()> {
    let Some(owner) = entity.category() else {
        let message = "the entity needs a category: add `singleton`, `id_keyed`, `stateful`, `append_only`, `mvcc` or `filtered_query`";
        return if entity.filtered_query { Ok(()) } else { Err(Error::new_spanned(&entity.name, message)) };
    };
    let included = |category: Category| {
        category == owner || (owner, category) == (Category::Stateful, Category::IdKeyed)
    };
    let Some((other, span)) = entity.categories.iter().find(|(category, _)| !included(*category)) else {
        return Ok(());
    };
    let why = match [owner, *other] {
        pair if pair.contains(&Category::AppendOnly) => "an event is never changed once it is appended",
        pair if pair.contains(&Category::Mvcc) => "every change to an MVCC entity must go through its log",
        _ => {
            "a singleton has one row and no key to choose; for one row per key, use `id_keyed` and `repo.singleton(id)`"
        }
    };
    let [owner, other] = [owner, *other].map(|category| word(&CATEGORIES, &category));
    Err(Error::new(*span, format!("`{owner}` and `{other}` cannot both own the writes, so keep one: {why}")))
}

fn extras(entity: &Entity) -> Result<()> {
    let claimable = entity.category() == Some(Category::Stateful) && entity.filtered_query;
    match (entity.feed, entity.leases) {
        (Some(span), _) if entity.category().is_none() => Err(Error::new(
            span,
            "a feed records writes, and this entity is read-only; add the category that writes it, or remove this",
        )),
        (_, Some(span)) if !claimable => {
            Err(Error::new(span, "`leases` needs `stateful` and `filtered_query`; add those, or remove this"))
        }
        _ => Ok(()),
    }
}

fn marked(entity: &Entity, field: &Field, flag: Flag) -> std::result::Result<(), String> {
    let name = word(&FLAGS, &flag);
    let needs = |category: &str| {
        Err(format!(
            "`{name}` needs {category} in the struct's `#[repository(..)]`; add that, or remove this"
        ))
    };
    let is_role = matches!(flag, Flag::State | Flag::Time | Flag::Version);
    match (flag, entity.category()) {
        (Flag::Counter | Flag::Created | Flag::Updated | Flag::Deleted | Flag::Tenant, _) => {
            managed::check(entity, field, flag)
        }
        (Flag::Filter | Flag::Sort, _) if !entity.is_filtered() => needs("`filtered_query`"),
        (Flag::Update, _) if !entity.is_id_keyed() => needs("`id_keyed` or `stateful`"),
        (Flag::State, category) if category != Some(Category::Stateful) => needs("`stateful`"),
        (Flag::Time, category) if category != Some(Category::AppendOnly) => needs("`append_only`"),
        (Flag::Version, category) if !entity.is_id_keyed() && category != Some(Category::Singleton) => {
            needs("`id_keyed`, `stateful` or `singleton`")
        }
        (Flag::Update | Flag::State | Flag::Version, _) if field.key => {
            Err(format!("a key never changes, so it cannot be `{name}`; use another field"))
        }
        (Flag::Update | Flag::State, _) if field.has(Flag::Version) => {
            Err(format!("every write raises the version by itself; remove `{name}`"))
        }
        (Flag::Sort, _) if is_named(field.present(), "Json") => {
            Err("JSON has no order; sort by a field that holds the value itself".to_owned())
        }
        _ if is_role && field.is_optional() => Err(format!("every row has a {name}; remove the `Option`")),
        _ => Ok(()),
    }
}

/// A write finds its row by these fields' values as they are given.
fn normalized(field: &Field) -> Result<()> {
    let Some(function) = &field.normalize else { return Ok(()) };
    if field.key || field.ignored || field.has(Flag::State) || field.has(Flag::Version) {
        let message =
            "`normalize` needs a stored field that is not a key, `state` or `version`; use a newtype";
        return Err(Error::new_spanned(function, message));
    }
    Ok(())
}

/// At most one field has the flag, and one must if the entity is of the category.
fn role(entity: &Entity, flag: Flag, needed_by: Option<Category>) -> Result<()> {
    let name = word(&FLAGS, &flag);
    let spans = entity.fields.iter().filter_map(|field| field.flags.iter().find(|(given, _)| *given == flag));
    let spans: Vec<Span> = spans.map(|(_, span)| *span).collect();
    let needing = entity.categories.iter().find(|(category, _)| Some(*category) == needed_by);
    match (&spans[..], needing) {
        ([_, second, ..], _) => {
            Err(Error::new(*second, format!("only one field can be the `{name}`; remove this one")))
        }
        ([], Some((category, span))) => {
            let category = word(&CATEGORIES, category);
            Err(Error::new(*span, format!("`{category}` needs one field marked `#[repository({name})]`")))
        }
        _ => Ok(()),
    }
}

fn portable(field: &Field) -> Result<()> {
    let ty = field.present();
    let foreign = |what: String, instead: &str| {
        format!("{what} cannot be stored alike on SQLite, PostgreSQL and MySQL; {instead}")
    };
    if let Some((name, instead)) = FOREIGN_TYPES.iter().find(|(name, _)| is_named(ty, name)) {
        return Err(Error::new_spanned(ty, foreign(format!("`{name}`"), &format!("use {instead}"))));
    }
    if argument_of(ty, "Vec").is_some_and(|item| !is_named(item, "u8")) {
        return Err(Error::new_spanned(
            ty,
            foreign("an array".into(), "wrap it in a struct that derives `FromJsonQueryResult`"),
        ));
    }
    if let Some(declared) = &field.column_type
        && let Some(name) =
            FOREIGN_COLUMN_TYPES.iter().find(|name| declared.value().split('(').next() == Some(name))
    {
        return Err(Error::new_spanned(
            declared,
            foreign(format!("the column type `{name}`"), "remove `column_type`"),
        ));
    }
    if field.key && field.is_optional() {
        return Err(Error::new_spanned(&field.ty, "a key is never NULL; remove the `Option`"));
    }
    field.cast.map_or(Ok(()), |span| {
        Err(Error::new(span, foreign("a column that needs a cast".into(), "remove this")))
    })
}

fn is_named(ty: &Type, name: &str) -> bool {
    type_name(ty).is_some_and(|segment| segment.ident == name)
}

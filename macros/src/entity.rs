//! Reading the model and its attributes.

use proc_macro2::Span;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{
    Attribute, Data, DeriveInput, Error, Fields, GenericArgument, Ident, LitStr, PathArguments, Result,
};
use syn::{Token, Type, Visibility, token};

use crate::index::{Index, names};

pub struct Entity {
    pub model: Ident,
    pub visibility: Visibility,
    pub name: Ident,
    /// Each category that was named, as it was written.
    pub categories: Vec<(Category, Span)>,
    pub filtered_query: bool,
    pub feed: Option<Span>,
    pub leases: Option<Span>,
    pub indexes: Vec<Index>,
    /// The stored fields.
    pub fields: Vec<Field>,
    /// The fields that SeaORM ignores.
    pub ignored: Vec<Field>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Category {
    Singleton,
    IdKeyed,
    Stateful,
    AppendOnly,
    Mvcc,
}

/// A word in a field's `#[repository(..)]`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flag {
    Filter,
    Sort,
    Update,
    State,
    Time,
    Version,
    Counter,
    Created,
    Updated,
    Deleted,
    Tenant,
}

pub const CATEGORIES: [(&str, Category); 5] = [
    ("singleton", Category::Singleton),
    ("id_keyed", Category::IdKeyed),
    ("stateful", Category::Stateful),
    ("append_only", Category::AppendOnly),
    ("mvcc", Category::Mvcc),
];

pub const FLAGS: [(&str, Flag); 11] = [
    ("filter", Flag::Filter),
    ("sort", Flag::Sort),
    ("update", Flag::Update),
    ("state", Flag::State),
    ("time", Flag::Time),
    ("version", Flag::Version),
    ("counter", Flag::Counter),
    ("created", Flag::Created),
    ("updated", Flag::Updated),
    ("deleted", Flag::Deleted),
    ("tenant", Flag::Tenant),
];

pub struct Field {
    pub name: Ident,
    pub ty: Type,
    pub flags: Vec<(Flag, Span)>,
    pub key: bool,
    pub indexed: bool,
    /// From `filter(unindexed)`.
    pub unindexed: bool,
    /// The fields in `updated(except(..))`.
    pub except: Vec<Ident>,
    pub ignored: bool,
    pub unique_key: Option<LitStr>,
    pub column_type: Option<LitStr>,
    pub renamed_from: Option<LitStr>,
    /// The function that gives the form to store.
    pub normalize: Option<syn::Path>,
    /// A `select_as` or `save_as`.
    pub cast: Option<Span>,
}

/// How an attribute in one of the lists above is written.
pub fn word<T: PartialEq>(list: &[(&'static str, T)], item: &T) -> &'static str {
    list.iter().find(|(_, other)| other == item).map_or("", |(word, _)| word)
}

fn find<T: Copy>(list: &[(&str, T)], meta: &ParseNestedMeta<'_>) -> Result<Option<(T, Span)>> {
    let Some((word, item)) = list.iter().find(|(word, _)| meta.path.is_ident(word)) else { return Ok(None) };
    if !meta.input.is_empty() && !meta.input.peek(Token![,]) {
        return Err(meta.error(format!("`{word}` takes no value; write it alone")));
    }
    Ok(Some((*item, meta.path.span())))
}

fn each(
    attributes: &[Attribute],
    name: &str,
    mut read: impl FnMut(ParseNestedMeta<'_>) -> Result<()>,
) -> Result<()> {
    attributes
        .iter()
        .filter(|attribute| attribute.path().is_ident(name))
        .try_for_each(|a| a.parse_nested_meta(&mut read))
}

impl Entity {
    pub fn parse(input: &DeriveInput) -> Result<Self> {
        let misplaced = || {
            Error::new_spanned(
                &input.ident,
                "`Repository` goes on a SeaORM model: a `struct Model` with named fields, beside `DeriveEntityModel`",
            )
        };
        let Data::Struct(data) = &input.data else { return Err(misplaced()) };
        let (Fields::Named(fields), true) = (&data.fields, input.generics.params.is_empty()) else {
            return Err(misplaced());
        };

        let (mut name, mut categories, mut filtered_query) = (None, Vec::new(), false);
        let (mut feed, mut leases) = (None, None);
        let mut indexes = Vec::new();
        each(&input.attrs, "repository", |meta| {
            if meta.path.is_ident("name") {
                let hint = || meta.error("write the name as a type's, without quotes: `name = Approval`");
                name = Some(meta.value().and_then(|value| value.parse::<Ident>()).map_err(|_| hint())?);
            } else if meta.path.is_ident("index") || meta.path.is_ident("unique") {
                indexes.push(Index::parse(&meta)?);
            } else if let Some(category) = find(&CATEGORIES, &meta)? {
                categories.push(category);
            } else if find(&[("filtered_query", ())], &meta)?.is_some() {
                filtered_query = true;
            } else if let Some(((), span)) = find(&[("feed", ())], &meta)? {
                feed = Some(span);
            } else if let Some(((), span)) = find(&[("leases", ())], &meta)? {
                leases = Some(span);
            } else if let Some((flag, _)) = find(&FLAGS, &meta)? {
                return Err(
                    meta.error(format!("`{}` goes on a field, not on the struct", word(&FLAGS, &flag)))
                );
            } else {
                return Err(meta.error(
                    "unknown attribute; the struct takes `name = ..`, `singleton`, `id_keyed`, `stateful`, \
                     `append_only`, `mvcc`, `filtered_query`, `feed`, `leases`, `index(..)` and `unique(..)`",
                ));
            }
            Ok(())
        })?;
        let unnamed = || {
            Error::new_spanned(
                &input.ident,
                "the entity needs a name and a category: add `#[repository(name = Approval, id_keyed)]`",
            )
        };
        let fields = fields.named.iter().map(Field::parse).collect::<Result<Vec<_>>>()?;
        let (ignored, fields) = fields.into_iter().partition(|field| field.ignored);
        let (model, visibility) = (input.ident.clone(), input.vis.clone());
        Ok(Self {
            model,
            visibility,
            name: name.ok_or_else(unnamed)?,
            categories,
            filtered_query,
            feed,
            leases,
            indexes,
            fields,
            ignored,
        })
    }

    /// The category that owns the writes.
    pub fn category(&self) -> Option<Category> {
        let named = || self.categories.iter().map(|(category, _)| *category);
        named().find(|category| *category == Category::Stateful).or(named().next())
    }

    pub fn is_filtered(&self) -> bool {
        self.filtered_query || self.category() == Some(Category::AppendOnly)
    }

    pub fn is_id_keyed(&self) -> bool {
        matches!(self.category(), Some(Category::IdKeyed | Category::Stateful))
    }

    /// The number of a stored field.
    pub fn position(&self, name: &Ident) -> Option<usize> {
        self.fields.iter().position(|field| field.is_named(name))
    }

    pub fn marked(&self, flag: Flag) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(move |field| field.has(flag))
    }
}

impl Field {
    fn parse(field: &syn::Field) -> Result<Self> {
        let name = field.ident.clone().ok_or_else(|| Error::new_spanned(field, "a field needs a name"))?;
        let (ty, flags) = (field.ty.clone(), Vec::new());
        let mut parsed = Self {
            name,
            ty,
            flags,
            key: false,
            indexed: false,
            unindexed: false,
            except: Vec::new(),
            ignored: false,
            unique_key: None,
            column_type: None,
            renamed_from: None,
            normalize: None,
            cast: None,
        };
        each(&field.attrs, "repository", |meta| {
            if meta.path.is_ident("normalize") {
                parsed.normalize = Some(meta.value()?.parse()?);
                return Ok(());
            }
            if meta.input.peek(token::Paren) && meta.path.is_ident("filter") {
                return parsed.read_filter_option(&meta);
            }
            if meta.input.peek(token::Paren) && meta.path.is_ident("updated") {
                return parsed.read_exceptions(&meta);
            }
            if meta.path.is_ident("index") || meta.path.is_ident("unique") {
                return Err(
                    meta.error("this goes on the struct, with its fields: `index(a, -b)` or `unique(a, b)`")
                );
            }
            let unknown = || {
                meta.error(
                    "unknown attribute; a field takes `filter`, `sort`, `update`, `state`, `time`, `version`, \
                     `counter`, `created`, `updated`, `deleted`, `tenant` and `normalize`",
                )
            };
            parsed.flags.push(find(&FLAGS, &meta)?.ok_or_else(unknown)?);
            Ok(())
        })?;
        each(&field.attrs, "sea_orm", |meta| {
            let word = meta.path.get_ident().map(ToString::to_string).unwrap_or_default();
            match word.as_str() {
                "primary_key" => parsed.key = true,
                "indexed" => parsed.indexed = true,
                "ignore" => parsed.ignored = true,
                "unique_key" => parsed.unique_key = Some(meta.value()?.parse()?),
                "column_type" => parsed.column_type = Some(meta.value()?.parse()?),
                "renamed_from" => parsed.renamed_from = Some(meta.value()?.parse()?),
                "select_as" | "save_as" => parsed.cast = Some(meta.path.span()),
                _ => {}
            }
            // The rest is SeaORM's to read.
            while !meta.input.is_empty() && !meta.input.peek(Token![,]) {
                meta.input.parse::<proc_macro2::TokenTree>()?;
            }
            Ok(())
        })?;
        Ok(parsed)
    }

    fn read_filter_option(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        if !names(meta.input).is_ok_and(|options| options == ["unindexed"]) {
            return Err(meta.error("write `filter`, or `filter(unindexed)` for one with no index of its own"));
        }
        self.unindexed = true;
        self.flags.push((Flag::Filter, meta.path.span()));
        Ok(())
    }

    fn read_exceptions(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        self.flags.push((Flag::Updated, meta.path.span()));
        meta.parse_nested_meta(|option| {
            let fields = names(option.input).ok().filter(|_| option.path.is_ident("except"));
            let hint =
                || option.error("write the fields that leave the stamp alone as `updated(except(a, b))`");
            self.except.extend(fields.ok_or_else(hint)?);
            Ok(())
        })
    }

    pub fn is_named(&self, name: &Ident) -> bool {
        self.name.unraw() == name.unraw()
    }

    pub fn has(&self, flag: Flag) -> bool {
        let implied = |given| given == Flag::Time && matches!(flag, Flag::Filter | Flag::Sort);
        self.flags.iter().any(|(given, _)| *given == flag || implied(*given))
    }

    /// Its type without any `Option` around it.
    pub fn present(&self) -> &Type {
        argument_of(&self.ty, "Option").unwrap_or(&self.ty)
    }

    pub fn is_optional(&self) -> bool {
        argument_of(&self.ty, "Option").is_some()
    }
}

/// The last word of a type's path.
pub fn type_name(ty: &Type) -> Option<&syn::PathSegment> {
    match ty {
        Type::Path(path) => path.path.segments.last(),
        Type::Group(group) => type_name(&group.elem),
        _ => None,
    }
}

/// The `T` of `Wrapper<T>`.
pub fn argument_of<'a>(ty: &'a Type, wrapper: &str) -> Option<&'a Type> {
    let segment = type_name(ty).filter(|segment| segment.ident == wrapper)?;
    let PathArguments::AngleBracketed(arguments) = &segment.arguments else { return None };
    if let GenericArgument::Type(inner) = arguments.args.first()? { Some(inner) } else { None }
}

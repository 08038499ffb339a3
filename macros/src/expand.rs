//! What the derive emits: a description, conversions to and from a row, and two thin builders.
//! The behaviour is all in the library.

use heck::ToShoutySnakeCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Ident;
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::entity::{Category, Entity, Field, Flag};
use crate::index::{Index, Part};

pub fn entity(entity: &Entity) -> TokenStream {
    let Entity { model, visibility, name, .. } = entity;
    let doc = format!("The `{name}` entity.");
    let (record, constants, categories) = (record(entity), constants(entity), categories(entity));
    let (filter_type, filter) = entity.is_filtered().then(|| filter(entity)).unzip();
    let (update_type, update) = entity.is_id_keyed().then(|| update(entity)).unzip();
    quote! {
        #[doc = #doc]
        #[allow(dead_code)]
        #visibility type #name = #model;
        #filter_type
        #update_type

        const _: () = {
            use ::sixfold::__derived as __sixfold;
            #record
            #constants
            #categories
            #filter
            #update
        };
    }
}

fn text(field: &Field) -> String {
    field.name.unraw().to_string()
}

/// One item by itself, or several as a tuple.
fn tuple(items: impl Iterator<Item = TokenStream>) -> TokenStream {
    match &items.collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        several => quote!((#(#several),*)),
    }
}

fn category_name(entity: &Entity) -> Ident {
    let name = match entity.category() {
        None => "ReadOnly",
        Some(Category::Singleton) => "Singleton",
        Some(Category::IdKeyed) => "IdKeyed",
        Some(Category::Stateful) => "Stateful",
        Some(Category::AppendOnly) => "AppendOnly",
        Some(Category::Mvcc) => "Mvcc",
    };
    format_ident!("{name}")
}

fn record(entity: &Entity) -> TokenStream {
    let (model, category, description) = (&entity.model, category_name(entity), description(entity));
    let reads = if entity.is_filtered() { quote!(Filtered) } else { quote!(Unfiltered) };
    let extras: Vec<_> = [(entity.feed, quote!(Fed)), (entity.leases, quote!(Leased))]
        .into_iter()
        .filter_map(|(given, marker)| given.and(Some(marker)))
        .collect();
    let markers = [(Flag::Deleted, quote!(SoftDeleted)), (Flag::Tenant, quote!(Tenanted))]
        .into_iter()
        .filter_map(|(flag, marker)| entity.marked(flag).next().and(Some(marker)));
    let categories = quote!((__sixfold::tag::#category, __sixfold::tag::#reads));
    let categories = extras.iter().fold(categories, |inner, extra| quote!((#inner, __sixfold::tag::#extra)));
    let categories = match entity.marked(Flag::Deleted).next().filter(|_| entity.is_id_keyed()) {
        Some(_) => quote!((#categories, __sixfold::tag::SoftDeleted)),
        None => categories,
    };
    let names: Vec<_> = entity.fields.iter().map(|field| &field.name).collect();
    let (positions, ignored) = (0..names.len(), entity.ignored.iter().map(|field| &field.name));
    let key = || entity.fields.iter().enumerate().filter(|(_, field)| field.key);
    let id_type = tuple(key().map(|(_, Field { ty, .. })| quote!(#ty)));
    let id = tuple(key().map(|(_, Field { name, .. })| quote!(::core::clone::Clone::clone(&self.#name))));
    let parts: Vec<_> = key().map(|(position, _)| format_ident!("part{position}")).collect();
    let pattern = tuple(parts.iter().map(|part| quote!(#part)));
    let read_id = tuple(key().map(|(position, _)| quote!(reader.read(#position)?)));
    quote! {
        #(impl ::sixfold::table::category::#extras for #model {})*
        #(impl ::sixfold::table::category::#markers for #model {})*

        #[automatically_derived]
        impl ::sixfold::Keyed for #model {
            type Id = #id_type;

            fn id(&self) -> Self::Id {
                #id
            }
        }

        #[automatically_derived]
        impl ::sixfold::__derived::Sealed for #model {}

        #[automatically_derived]
        impl ::sixfold::table::Record for #model {
            type Categories = #categories;

            fn table() -> &'static ::sixfold::table::Table {
                static TABLE: ::std::sync::OnceLock<::sixfold::table::Table> = ::std::sync::OnceLock::new();
                TABLE.get_or_init(|| #description)
            }

            fn to_row(&self) -> ::sixfold::Row {
                ::std::vec::Vec::from([#(__sixfold::to_value(::core::clone::Clone::clone(&self.#names))),*])
            }

            fn from_row(row: ::sixfold::Row) -> ::sixfold::Result<Self> {
                let mut reader = __sixfold::Reader::new(<Self as ::sixfold::table::Record>::table(), row);
                ::core::result::Result::Ok(Self {
                    #(#names: reader.read(#positions)?,)*
                    #(#ignored: ::core::default::Default::default(),)*
                })
            }

            fn id_to_key(#pattern: &Self::Id) -> ::sixfold::Row {
                ::std::vec::Vec::from([#(__sixfold::to_value(::core::clone::Clone::clone(#parts))),*])
            }

            fn id_from_key(key: ::sixfold::Row) -> ::sixfold::Result<Self::Id> {
                let mut reader = __sixfold::Reader::new(<Self as ::sixfold::table::Record>::table(), key);
                let id = #read_id;
                ::core::result::Result::Ok(id)
            }
        }
    }
}

fn description(entity: &Entity) -> TokenStream {
    let (name, category, filtered) = (entity.name.to_string(), category_name(entity), entity.is_filtered());
    let fields = entity.fields.iter().map(|field| {
        let flags = [
            (field.key, "Key"),
            (field.indexed, "Indexed"),
            (field.has(Flag::Filter), "Filter"),
            (field.has(Flag::Sort), "Sort"),
            (field.has(Flag::Update), "Update"),
            (field.has(Flag::State), "State"),
            (field.has(Flag::Time), "Time"),
            (field.has(Flag::Version), "Version"),
            (field.unindexed, "Unindexed"),
            (field.has(Flag::Counter), "Counter"),
            (field.has(Flag::Created), "Created"),
            (field.has(Flag::Updated), "Updated"),
            (field.has(Flag::Deleted), "Deleted"),
            (field.has(Flag::Tenant), "Tenant"),
        ];
        let attributes = flags.into_iter().filter(|(set, _)| *set).map(|(_, name)| format_ident!("{name}"));
        let (name, ty, present, unique) = (text(field), &field.ty, field.present(), field.unique_key.iter());
        let former = field.renamed_from.iter();
        let normalize = field.normalize.iter();
        quote! {
            __sixfold::FieldSpec::of::<#ty>(
                #name,
                &[#(__sixfold::Attribute::#attributes,)* #(__sixfold::Attribute::UniqueWith(#unique),)* #(__sixfold::Attribute::RenamedFrom(#former),)*],
                __sixfold::FieldType::<#present>::OF.list(),
                __sixfold::FieldType::<#present>::OF.example(),
            )
            #(.normalized(|value| __sixfold::from_value::<#ty>(value).map(#normalize).map(__sixfold::to_value)))*
        }
    });
    let (feed, leases) = (entity.feed.is_some(), entity.leases.is_some());
    let none = quote!(::core::option::Option::None);
    let state = entity.marked(Flag::State).next();
    let transitions = state
        .map_or(none.clone(), |Field { ty, .. }| quote_spanned!(ty.span()=> __sixfold::transitions::<#ty>()));
    let initial_states = state.map_or(
        quote!(::std::vec::Vec::new()),
        |Field { ty, .. }| quote_spanned!(ty.span()=> __sixfold::initial_states::<#ty>()),
    );
    let stamps =
        [Flag::Created, Flag::Updated, Flag::Deleted].into_iter().flat_map(|flag| entity.marked(flag));
    let stamps =
        stamps.map(Field::present).map(|ty| quote_spanned!(ty.span()=> __sixfold::is_timestamp::<#ty>();));
    let except =
        entity.fields.iter().flat_map(|field| &field.except).filter_map(|name| entity.position(name));
    let indexes = entity.indexes.iter().map(|declared| index(entity, declared));
    let defaults = entity
        .fields
        .iter()
        .filter(|field| field.key)
        .map(|Field { ty, .. }| quote_spanned!(ty.span()=> __sixfold::default_of::<#ty>()));
    let only_key = match entity.category() {
        Some(Category::Singleton) => {
            quote!(::core::option::Option::Some(::std::vec::Vec::from([#(#defaults),*])))
        }
        _ => none,
    };
    quote! {{
        #[allow(unused_imports)]
        use __sixfold::{OfDefault as _, OfEnum as _, OfNoDefault as _, OfOther as _};
        #(#stamps)*
        __sixfold::describe::<<Self as ::sixfold::sea_orm::ModelTrait>::Entity>(__sixfold::EntitySpec {
            name: #name,
            category: ::sixfold::table::Category::#category,
            filtered: #filtered,
            feed: #feed,
            leases: #leases,
            fields: ::std::vec::Vec::from([#(#fields),*]),
            transitions: #transitions,
            initial_states: #initial_states,
            only_key: #only_key,
            updated_except: ::std::vec::Vec::from([#(#except),*]),
            indexes: ::std::vec::Vec::from([#(#indexes),*]),
        })
    }}
}

fn index(entity: &Entity, index: &Index) -> TokenStream {
    let parts = index.parts.iter().map(|Part { field, is_descending }| {
        let position = entity.position(field);
        let direction = if *is_descending { quote!(Desc) } else { quote!(Asc) };
        quote!((#position, ::sixfold::Direction::#direction))
    });
    let state_type = entity.marked(Flag::State).next().map(|field| &field.ty);
    let states = index.while_in.iter().flat_map(|while_in| &while_in.states);
    let is_unique = index.is_unique;
    quote! {
        __sixfold::IndexSpec {
            parts: ::std::vec::Vec::from([#(#parts),*]),
            is_unique: #is_unique,
            while_in: ::std::vec::Vec::from([#(__sixfold::to_value(<#state_type>::#states)),*]),
        }
    }
}

fn constants(entity: &Entity) -> TokenStream {
    let Entity { model, visibility, .. } = entity;
    let constants = entity.fields.iter().enumerate().map(|(position, field)| {
        let shouted = text(field).to_shouty_snake_case();
        // `type_` is `TYPE`, unless that would give two fields one constant.
        let alone =
            entity.fields.iter().filter(|other| text(other).to_shouty_snake_case() == shouted).count() == 1;
        let usable = alone && shouted.starts_with(char::is_alphabetic);
        let name = format_ident!("{}", if usable { shouted } else { text(field).to_uppercase() });
        let (ty, present, doc) = (&field.ty, field.present(), format!("The field `{}`.", text(field)));
        quote! {
            #[doc = #doc]
            #visibility const #name: ::sixfold::Field<Self, #ty, #present> = __sixfold::field(#position);
        }
    });
    quote! {
        #[allow(dead_code)]
        impl #model {
            #(#constants)*
        }
    }
}

fn categories(entity: &Entity) -> TokenStream {
    let (model, update) = (&entity.model, format_ident!("{}Update", entity.name));
    let category = category_name(entity);
    let keyed = quote!(impl ::sixfold::table::category::IdKeyed for #model { type Patch = #update; });
    match (entity.category(), entity.marked(Flag::State).next()) {
        (None, _) => TokenStream::new(),
        (Some(Category::IdKeyed), _) => keyed,
        (Some(Category::Stateful), Some(Field { ty, .. })) => quote! {
            #keyed

            impl ::sixfold::HasState for #model {
                type State = #ty;
                type Update = #update;
            }

            impl ::sixfold::table::category::Stateful for #model {
                fn state_to_value(state: #ty) -> ::sixfold::Value {
                    __sixfold::to_value(state)
                }

                fn state_from_value(value: ::sixfold::Value) -> ::core::option::Option<#ty> {
                    __sixfold::from_value(value)
                }
            }
        },
        _ => quote!(impl ::sixfold::table::category::#category for #model {}),
    }
}

/// The name of a field's setter, out of the way of the builders' own methods.
fn setter(field: &Field) -> Ident {
    match text(field).as_str() {
        taken @ ("new" | "or" | "from_query") => format_ident!("{taken}_"),
        _ => field.name.clone(),
    }
}

/// The builder's type, and its implementations.
fn filter(entity: &Entity) -> (TokenStream, TokenStream) {
    let Entity { model, visibility, name, .. } = entity;
    let filter = format_ident!("{name}Filter");
    let doc = format!(
        "Which [`{name}`] entities to find, and in what order. It deserializes from JSON and from a query string."
    );
    let setters = entity.marked(Flag::Filter).map(|field| {
        let (setter, name, ty) = (setter(field), text(field), &field.ty);
        let doc = format!("Also requires `{name}` to equal a value, or to pass a matcher.");
        quote! {
            #[doc = #doc]
            pub fn #setter<__M>(self, test: impl ::sixfold::matchers::IntoTest<#ty, __M>) -> Self {
                Self(self.0.and(#name, ::sixfold::matchers::IntoTest::into_test(test, __sixfold::Convert(__sixfold::to_value))))
            }
        }
    });
    let sorters = entity.marked(Flag::Sort).map(|field| {
        let (sorter, name) = (format_ident!("sort_by_{}", field.name), text(field));
        let doc = format!("Sorts by `{name}`, where any earlier sorts tie.");
        quote! {
            #[doc = #doc]
            pub fn #sorter(self, direction: ::sixfold::Direction) -> Self {
                Self(self.0.sort_by(#name, direction))
            }
        }
    });
    let table = quote!(<#model as ::sixfold::table::Record>::table());
    let declaration = quote! {
        #[doc = #doc]
        #[derive(Clone, Debug, Default, PartialEq)]
        #[must_use]
        #visibility struct #filter(::sixfold::Criteria);
    };
    let implementations = quote! {
        #[allow(dead_code, clippy::wrong_self_convention, clippy::should_implement_trait)]
        impl #filter {
            /// Matches everything.
            pub fn new() -> Self {
                ::core::default::Default::default()
            }

            /// Reads a URL's query string, such as `project=apollo&amount[ge]=5&sort=-at`.
            pub fn from_query(query: &str) -> ::sixfold::Result<Self> {
                __sixfold::from_query(#table, query).map(Self)
            }

            /// Matches what this or `other` matches.
            pub fn or(self, other: Self) -> Self {
                Self(self.0.or(other.0))
            }

            #(#setters)*
            #(#sorters)*
        }

        impl ::sixfold::Filter for #filter {
            fn criteria(&self) -> &::sixfold::Criteria {
                &self.0
            }

            fn from_criteria(criteria: ::sixfold::Criteria) -> Self {
                Self(criteria)
            }
        }

        impl ::sixfold::FilterExt for #filter {
            type Filtered = #model;
        }

        impl<'de> __sixfold::Deserialize<'de> for #filter {
            fn deserialize<__D: __sixfold::Deserializer<'de>>(from: __D) -> ::core::result::Result<Self, __D::Error> {
                __sixfold::deserialize(#table, from).map(Self)
            }
        }

        impl ::sixfold::Filterable for #model {
            type Filter = #filter;
        }

        impl ::sixfold::table::category::Filtered for #model {}
    };
    (declaration, implementations)
}

/// The builder's type, and its implementations.
fn update(entity: &Entity) -> (TokenStream, TokenStream) {
    let Entity { model, visibility, name, .. } = entity;
    let update = format_ident!("{name}Update");
    let doc = format!(
        "Some fields of a [`{name}`] to set. The others keep their values. It deserializes from a JSON merge patch."
    );
    let setters = entity.marked(Flag::Update).map(|field| {
        let (setter, name, ty) = (setter(field), text(field), &field.ty);
        let doc = format!("Sets `{name}`.");
        quote! {
            #[doc = #doc]
            pub fn #setter(self, value: impl ::sixfold::matchers::Operand<#ty>) -> Self {
                Self(self.0.set(#name, ::sixfold::matchers::Operand::into_value(value, __sixfold::Convert(__sixfold::to_value))))
            }
        }
    });
    let adders = entity.marked(Flag::Counter).map(|field| {
        let (adder, name, ty) = (format_ident!("add_{}", field.name), text(field), field.present());
        let total = quote_spanned!(ty.span()=> <#ty as ::sixfold::Numeric>::Total);
        let doc = format!("Adds to the stored `{name}`, in the same step. The amount may be negative.");
        quote! {
            #[doc = #doc]
            pub fn #adder(self, amount: impl ::core::convert::Into<#total>) -> Self {
                Self(self.0.add_to(#name, __sixfold::to_value(::core::convert::Into::into(amount))))
            }
        }
    });
    let declaration = quote! {
        #[doc = #doc]
        #[derive(Clone, Default, PartialEq, Eq)]
        #[must_use]
        #visibility struct #update(::sixfold::Changes);
    };
    let implementations = quote! {
        #[allow(dead_code, clippy::wrong_self_convention, clippy::should_implement_trait)]
        impl #update {
            /// Sets nothing.
            pub fn new() -> Self {
                ::core::default::Default::default()
            }

            #(#setters)*
            #(#adders)*
        }

        impl ::core::fmt::Debug for #update {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                __sixfold::debug_update(::core::stringify!(#update), &self.0, f)
            }
        }

        impl<'de> __sixfold::Deserialize<'de> for #update {
            fn deserialize<__D: __sixfold::Deserializer<'de>>(from: __D) -> ::core::result::Result<Self, __D::Error> {
                __sixfold::deserialize_update(<#model as ::sixfold::table::Record>::table(), from).map(Self)
            }
        }

        impl ::sixfold::Update for #update {
            fn into_changes(self) -> ::sixfold::Changes {
                self.0
            }

            fn from_changes(changes: ::sixfold::Changes) -> Self {
                Self(changes)
            }
        }
    };
    (declaration, implementations)
}

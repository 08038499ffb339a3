//! The derives of [sixfold](https://docs.rs/sixfold). Use them through that crate.

mod bundle;
mod entity;
mod expand;
mod index;
mod rules;
mod state;

use proc_macro::TokenStream;
use syn::{DeriveInput, parse_macro_input};

/// Describes a SeaORM model to sixfold, so that a store can give it a repository.
///
/// | Where | Attribute | Meaning |
/// | --- | --- | --- |
/// | struct | `name = Approval` | The alias of the model, and the stem of `ApprovalFilter` and `ApprovalUpdate` |
/// | struct | `singleton`, `id_keyed`, `stateful`, `append_only`, `mvcc` | The one category that owns the writes; `stateful` includes `id_keyed` |
/// | struct | `filtered_query` | Answers filters; beside any of those, or alone for a read-only table or view |
/// | struct | `feed` | Records every change in an ordered feed |
/// | struct | `leases` | Lets rows be claimed for a time; needs `stateful` and `filtered_query` |
/// | struct | `index(a, -b)` | A compound index; `-` is descending |
/// | struct | `unique(a, b)` | A unique key. With `while_in(X, Y)` after the fields, only among rows in those states |
/// | field | `filter`, `sort`, `update` | May be filtered on, sorted by, set in a transition or an update |
/// | field | `filter(unindexed)` | A filter with no index of its own |
/// | field | `counter` | The update gets `add_<field>(n)` |
/// | field | `created`, `updated` | Times that every write sets. `updated(except(a))` stays when only `a` is written |
/// | field | `deleted` | An optional time that deleting sets, in place of removing the row |
/// | field | `tenant` | Whose row it is; calls go through `Store::for_tenant` |
/// | field | `state` | The state of a `stateful` entity |
/// | field | `time` | The event time of an `append_only` entity; implies `filter` and `sort` |
/// | field | `version` | An integer that every write raises, and that a save must match |
/// | field | `normalize = function` | Every write stores what this function makes of the field's value |
///
/// It also gives the model a constant for each field, as `Approval::PROJECT`. A setter for a field
/// named `new`, `or` or `from_query` has an underscore after it.
#[proc_macro_derive(Repository, attributes(repository))]
pub fn repository(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    // `#[sea_orm::model]` repeats every derive on a second struct, which holds relations.
    if input.ident == "ModelEx" {
        return TokenStream::new();
    }
    let entity = entity::Entity::parse(&input).and_then(|entity| rules::check(&entity).map(|()| entity));
    entity.map_or_else(syn::Error::into_compile_error, |entity| expand::entity(&entity)).into()
}

/// Makes an enum the state of a `stateful` entity.
///
/// `#[state(to(A, B))]` on a variant declares where it may go. A variant without it is final,
/// unless no variant has it, and then every move is allowed.
///
/// Once a variant has `#[state(initial)]`, a new row must be in such a state.
#[proc_macro_derive(State, attributes(state))]
pub fn state(input: TokenStream) -> TokenStream {
    state::expand(&parse_macro_input!(input as DeriveInput))
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

/// Makes a struct of repositories a bundle, which a store or a transaction can fill.
///
/// | Field | Holds |
/// | --- | --- |
/// | `Repo<Budget>` | That repository |
/// | `#[repository(Approval)]` on `Arc<dyn Trait>` or `Box<dyn Trait>` | `Repo<Approval>`, behind a trait that it implements |
/// | Another such struct, or a `Bundle` of one | Its repositories |
/// | `Connection` | A SeaORM connection, for joins and raw SQL |
///
/// It also gives the struct `tables()`, for `Store::setup`.
#[proc_macro_derive(Repositories, attributes(repository))]
pub fn repositories(input: TokenStream) -> TokenStream {
    bundle::expand(&parse_macro_input!(input as DeriveInput))
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

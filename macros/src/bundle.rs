use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::ParseStream;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, GenericArgument, PathArguments, Result, Type};

/// One field's part in the two methods.
struct Part {
    tables: TokenStream,
    value: TokenStream,
}

pub fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let Data::Struct(data) = &input.data else {
        let message = "`Repositories` is for a struct, with a field for each repository";
        return Err(Error::new_spanned(&input.ident, message));
    };
    if let Some(attribute) = input.attrs.iter().find(|attribute| attribute.path().is_ident("repository")) {
        return Err(Error::new_spanned(attribute, "this goes on a field, and names that field's entity"));
    }
    let parts = data.fields.iter().map(part).collect::<Result<Vec<_>>>()?;
    let tables = parts.iter().map(|part| &part.tables);
    let values = parts.iter().map(|part| &part.value);
    let members = data.fields.members();
    let (name, visibility) = (&input.ident, &input.vis);
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::sixfold::Repositories for #name #arguments #bounds {
            fn tables() -> ::sixfold::Tables {
                ::sixfold::Tables::new() #(.and(#tables))*
            }

            fn assemble(__origin: &::sixfold::__derived::Origin) -> Self {
                Self { #(#members: #values),* }
            }
        }

        // So that the call needs no trait in scope.
        impl #parameters #name #arguments #bounds {
            /// The tables of all of these repositories.
            #[allow(dead_code)]
            #visibility fn tables() -> ::sixfold::Tables {
                <Self as ::sixfold::Repositories>::tables()
            }
        }
    })
}

fn part(field: &Field) -> Result<Part> {
    let declared = &field.ty;
    let Some(entity) = entity_of(field)? else {
        if points_to_trait(declared) {
            let message = "name the entity behind this trait, as in `#[repository(Approval)]`";
            return Err(Error::new_spanned(declared, message));
        }
        return Ok(assembled(declared, declared));
    };
    let Part { tables, value } =
        assembled(&quote_spanned!(entity.span()=> ::sixfold::Repo<#entity>), &entity);
    let value = match outermost(declared).map(|(name, _)| name).as_deref() {
        Some("Repo") => value,
        Some("Box") => quote_spanned!(declared.span()=> ::std::boxed::Box::new(#value)),
        _ => quote_spanned!(declared.span()=> ::std::sync::Arc::new(#value)),
    };
    Ok(Part { tables, value })
}

/// Errors point at `blamed`.
fn assembled(repositories: &impl ToTokens, blamed: &Type) -> Part {
    let implementation = quote_spanned!(blamed.span()=> <#repositories as ::sixfold::Repositories>);
    Part { tables: quote!(#implementation::tables()), value: quote!(#implementation::assemble(__origin)) }
}

fn entity_of(field: &Field) -> Result<Option<Type>> {
    let mut attributes = field.attrs.iter().filter(|attribute| attribute.path().is_ident("repository"));
    let Some(attribute) = attributes.next() else { return Ok(None) };
    if let Some(second) = attributes.next() {
        return Err(Error::new_spanned(second, "a field is the repository of one entity"));
    }
    let only_a_type = |input: ParseStream<'_>| input.parse::<Type>();
    let misspelled =
        |_| Error::new_spanned(attribute, "write the entity alone, as in `#[repository(Approval)]`");
    attribute.parse_args_with(only_a_type).map(Some).map_err(misspelled)
}

/// The last name in a type's path, and its first argument.
fn outermost(declared: &Type) -> Option<(String, Option<&Type>)> {
    let Type::Path(path) = declared else { return None };
    let last = path.path.segments.last()?;
    let argument = match &last.arguments {
        PathArguments::AngleBracketed(list) => match list.args.first() {
            Some(GenericArgument::Type(argument)) => Some(argument),
            _ => None,
        },
        _ => None,
    };
    Some((last.ident.to_string(), argument))
}

fn points_to_trait(declared: &Type) -> bool {
    matches!(outermost(declared), Some((_, Some(Type::TraitObject(_)))))
}

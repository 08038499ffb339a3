use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Fields, Ident, Result};

pub fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let Data::Enum(data) = &input.data else {
        return Err(Error::new_spanned(
            &input.ident,
            "`State` is for an enum, with a variant for each state",
        ));
    };
    let states: Vec<&Ident> = data.variants.iter().map(|variant| &variant.ident).collect();
    let mut moves = None::<Vec<TokenStream>>;
    let mut initial = Vec::new();
    for variant in &data.variants {
        if !matches!(variant.fields, Fields::Unit) {
            return Err(Error::new_spanned(
                &variant.fields,
                "a state holds no data; keep it in fields of the entity",
            ));
        }
        for attribute in variant.attrs.iter().filter(|attribute| attribute.path().is_ident("state")) {
            attribute.parse_nested_meta(|meta| {
                if meta.path.is_ident("initial") {
                    initial.push(&variant.ident);
                    return Ok(());
                }
                if !meta.path.is_ident("to") || !meta.input.peek(syn::token::Paren) {
                    return Err(
                        meta.error("write the states that this one may go to as `#[state(to(A, B))]`, and `initial` if a row may begin in it")
                    );
                }
                let from = &variant.ident;
                let targets;
                syn::parenthesized!(targets in meta.input);
                let moves = moves.get_or_insert_default();
                for to in targets.parse_terminated(<Ident as syn::parse::Parse>::parse, syn::Token![,])? {
                    if !states.contains(&&to) {
                        let known = states.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
                        return Err(Error::new_spanned(
                            &to,
                            format!("there is no state `{to}`; write one of: {known}"),
                        ));
                    }
                    moves.push(quote!((Self::#from, Self::#to)));
                }
                Ok(())
            })?;
        }
    }
    let name = &input.ident;
    let moves = moves.map_or(quote!(None), |moves| quote!(Some(&[#(#moves),*])));
    Ok(quote! {
        #[automatically_derived]
        impl ::sixfold::State for #name {
            const TRANSITIONS: ::core::option::Option<&'static [(Self, Self)]> = ::core::option::Option::#moves;
            const INITIAL_STATES: &'static [Self] = &[#(Self::#initial),*];
        }
    })
}

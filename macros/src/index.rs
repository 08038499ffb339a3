//! Reading `index(..)` and `unique(..)`.

use proc_macro2::Span;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Error, Ident, Result, Token, token};

pub struct Index {
    pub span: Span,
    pub is_unique: bool,
    pub parts: Vec<Part>,
    pub while_in: Option<WhileIn>,
}

pub struct Part {
    pub field: Ident,
    pub is_descending: bool,
}

pub struct WhileIn {
    pub span: Span,
    pub states: Vec<Ident>,
}

impl Index {
    pub fn parse(meta: &ParseNestedMeta<'_>) -> Result<Self> {
        let is_unique = meta.path.is_ident("unique");
        let example = if is_unique { "unique(shop, cart)" } else { "index(state, -due)" };
        let malformed = |span| Error::new(span, format!("list the fields without quotes, as in `{example}`"));
        let mut index = Self { span: meta.path.span(), is_unique, parts: Vec::new(), while_in: None };
        if !meta.input.peek(token::Paren) {
            return Err(malformed(index.span));
        }
        let list;
        syn::parenthesized!(list in meta.input);
        while !list.is_empty() {
            let is_descending = list.parse::<Option<Token![-]>>()?.is_some();
            let field: Ident = list.parse().map_err(|error| malformed(error.span()))?;
            if field == "while_in" && list.peek(token::Paren) {
                if index.while_in.replace(WhileIn { span: field.span(), states: names(&list)? }).is_some() {
                    return Err(Error::new(field.span(), "list all of the states in one `while_in(..)`"));
                }
            } else {
                index.parts.push(Part { field, is_descending });
            }
            if !list.is_empty() {
                list.parse::<Token![,]>().map_err(|error| malformed(error.span()))?;
            }
        }
        if index.parts.is_empty() { Err(malformed(index.span)) } else { Ok(index) }
    }
}

/// A list of names in parentheses.
pub fn names(input: ParseStream<'_>) -> Result<Vec<Ident>> {
    let list;
    syn::parenthesized!(list in input);
    Ok(list.parse_terminated(Ident::parse, Token![,])?.into_iter().collect())
}

//! What `index(..)` and `unique(..)` may not say.

use syn::{Error, Result};

use super::{is_named, stored_field};
use crate::entity::{Entity, Flag};
use crate::index::{Index, Part, WhileIn};

pub fn check(entity: &Entity, index: &Index) -> Result<()> {
    for (place, Part { field: name, is_descending }) in index.parts.iter().enumerate() {
        let field = stored_field(entity, name)?;
        let why = if index.parts[..place].iter().any(|earlier| field.is_named(&earlier.field)) {
            "the field is in this list already; remove one"
        } else if is_named(field.present(), "Json") {
            "JSON has no order; index a field that holds the value itself"
        } else if index.is_unique && *is_descending {
            "a unique key has no direction; remove the `-`, and add an `index(..)` for the order"
        } else if index.is_unique && field.has(Flag::Deleted) {
            "every unique key leaves deleted rows out by itself; remove this field"
        } else {
            continue;
        };
        return Err(Error::new_spanned(name, why));
    }
    let Some(WhileIn { span, states }) = &index.while_in else { return Ok(()) };
    let why = if !index.is_unique {
        "`while_in` goes in `unique(..)`; for an index, list the state among the fields"
    } else if entity.marked(Flag::State).next().is_none() {
        "`while_in` needs a state: add `stateful`, and mark a field `#[repository(state)]`"
    } else if states.is_empty() {
        "list the states in which the values are unique, as in `while_in(Placed, Packing)`"
    } else {
        return Ok(());
    };
    Err(Error::new(*span, why))
}

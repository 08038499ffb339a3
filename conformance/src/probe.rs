//! Finding out which values a field's own type takes.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook, take_hook};
use std::sync::Once;

use sixfold::Value;
use sixfold::table::{FieldInfo, Kind};

thread_local!(static IS_QUIET: Cell<bool> = const { Cell::new(false) });

/// Runs a user's code that may panic, and prints nothing if it does. An error is the panic's message.
pub(crate) fn quietly<R>(work: impl FnOnce() -> R) -> Result<R, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = take_hook();
        set_hook(Box::new(move |panic| {
            if !IS_QUIET.get() {
                print(panic);
            }
        }));
    });
    let was_quiet = IS_QUIET.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_QUIET.set(was_quiet);
    outcome.map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic.downcast_ref::<&str>().copied().unwrap_or("no message").to_owned(),
    })
}

pub(crate) fn converted(field: &FieldInfo, value: Value) -> Option<Value> {
    quietly(|| sixfold::__derived::converted(field, value)).ok().flatten()
}

/// Whether the field's type has a value for this, and gives the same back.
pub(crate) fn keeps(field: &FieldInfo, value: &Value) -> bool {
    converted(field, value.clone()).as_ref() == Some(value)
}

/// Whether the field can hold the value, by its Rust type and its length.
pub(crate) fn fits(field: &FieldInfo, value: &Value) -> bool {
    let within = |max: Option<u32>, length: usize| max.is_none_or(|max| length <= max as usize);
    keeps(field, value)
        && match (field.kind, value) {
            (Kind::Text { max }, Value::Text(text)) => within(max, text.chars().count()),
            (Kind::Bytes { max }, Value::Bytes(bytes)) => within(max, bytes.len()),
            _ => true,
        }
}

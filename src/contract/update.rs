use super::Value;

/// An update that the derive made. It gives a hand-written implementation the [`Changes`] inside.
pub trait Update: Sized {
    /// The fields that it sets.
    fn into_changes(self) -> Changes;

    /// An update from changes that were put together at run time.
    fn from_changes(changes: Changes) -> Self;
}

/// The name under which iteration gives an addition. No field has it, so the amount cannot pass for a new value.
const ADDITION: &str = "(an addition)";

/// The fields that an update sets, by their Rust names, each at most once, and what it then adds to counters.
///
/// Only [`Table::check_update`](crate::table::Table::check_update) reads additions. Iterating gives each under a name
/// that is no field's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes(Edits);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Edits {
    set: Vec<(&'static str, Value)>,
    add: Vec<(&'static str, Value)>,
}

impl Changes {
    /// Sets one more field. Setting a field again replaces the earlier value, and any addition.
    #[must_use]
    pub fn set(mut self, field: &'static str, value: Value) -> Self {
        self.0.set.retain(|(earlier, _)| *earlier != field);
        self.0.add.retain(|(earlier, _)| *earlier != field);
        self.0.set.push((field, value));
        self
    }

    /// Adds to a counter.
    #[must_use]
    pub fn add_to(mut self, field: &'static str, amount: Value) -> Self {
        self.0.add.push((field, amount));
        self
    }

    pub(crate) fn take_additions(&mut self) -> Vec<(&'static str, Value)> {
        std::mem::take(&mut self.0.add)
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = &'static str> {
        self.0.set.iter().chain(&self.0.add).map(|(field, _)| *field)
    }
}

impl IntoIterator for Changes {
    type Item = (&'static str, Value);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(mut self) -> Self::IntoIter {
        self.0.set.extend(self.0.add.into_iter().map(|(_, amount)| (ADDITION, amount)));
        self.0.set.into_iter()
    }
}

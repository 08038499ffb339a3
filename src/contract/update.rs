use super::Value;

/// An update that the derive made. It gives a hand-written implementation the [`Changes`] inside.
pub trait Update: Sized {
    /// The fields that it sets.
    fn into_changes(self) -> Changes;

    /// An update from changes that were put together at run time.
    fn from_changes(changes: Changes) -> Self;
}

/// The fields that an update sets, by their Rust names, each at most once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes(Vec<(&'static str, Value)>);

impl Changes {
    /// Sets one more field. Setting a field again replaces the earlier value.
    #[must_use]
    pub fn set(mut self, field: &'static str, value: Value) -> Self {
        self.0.retain(|(earlier, _)| *earlier != field);
        self.0.push((field, value));
        self
    }
}

impl IntoIterator for Changes {
    type Item = (&'static str, Value);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

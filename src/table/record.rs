use super::Table;
use crate::contract::{Result, Row};
use crate::id_keyed::Keyed;

/// Keeps `Record`, and so the category traits, for the derive to implement.
pub trait Sealed {}

/// An entity that `#[derive(Repository)]` has described. Only the derive implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a sixfold entity",
    note = "add `Repository` to the model's derives, and `#[repository(name = .., ..)]` with its categories"
)]
pub trait Record: Sealed + Keyed<Id: Send + Sync> + Sized + Send + Sync + 'static {
    /// The categories, as a type, for code that must choose by them at compile time.
    #[doc(hidden)]
    type Categories;

    /// The description.
    fn table() -> &'static Table;

    /// The stored fields' values.
    fn to_row(&self) -> Row;

    /// The entity with these values.
    ///
    /// # Errors
    /// `Schema`, naming a field whose type has no value for what the row holds.
    fn from_row(row: Row) -> Result<Self>;

    /// The entity as it would read back: with its times cut to the microsecond, for one.
    ///
    /// # Errors
    /// `Invalid` for one that cannot be stored.
    fn as_stored(&self) -> Result<Self> {
        Self::from_row(Self::table().check_row(self.to_row())?)
    }

    /// A key's values.
    fn id_to_key(id: &Self::Id) -> Row;

    /// The key with these values.
    ///
    /// # Errors
    /// As [`from_row`](Self::from_row).
    fn id_from_key(key: Row) -> Result<Self::Id>;
}

/// Bounds for code that is generic over the entities of one category. Only the derive implements them.
// For a trait's method rustc leaves out the notes below, but quotes the line that declares the
// bound. So that line names the attribute too.
#[rustfmt::skip]
pub mod category {
    use super::Record;
    use crate::contract::{Update, Value};
    use crate::table::{Filter};
    use crate::filtered_query::Filterable;
    use crate::stateful::HasState;

    /// An entity with `#[repository(singleton)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` is not a singleton",
        note = "this needs `singleton` in the entity's `#[repository(..)]`"
    )]
    pub trait Singleton: Record {} // needs `#[repository(singleton)]`

    /// An entity with `#[repository(id_keyed)]` or `#[repository(stateful)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` is not id-keyed",
        note = "this needs `id_keyed` or `stateful` in the entity's `#[repository(..)]`"
    )]
    pub trait IdKeyed: Record { // needs `#[repository(id_keyed)]`
        /// What sets some of its fields.
        type Patch: Update + Send;
    }

    /// An entity with `#[repository(filtered_query)]` or `#[repository(append_only)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` cannot be queried by filter",
        note = "this needs `filtered_query` in the entity's `#[repository(..)]`"
    )]
    pub trait Filtered: Record + Filterable<Filter: Filter + Send + Sync> {} // needs `#[repository(filtered_query)]`

    /// An entity with `#[repository(append_only)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` is not append-only",
        note = "this needs `append_only` in the entity's `#[repository(..)]`"
    )]
    pub trait AppendOnly: Filtered {} // needs `#[repository(append_only)]`

    /// An entity with `#[repository(stateful)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` is not stateful",
        note = "this needs `stateful` in the entity's `#[repository(..)]`"
    )]
    pub trait Stateful: IdKeyed + HasState<State: Send, Update: Update + Send> { // needs `#[repository(stateful)]`
        /// A state as it is stored.
        fn state_to_value(state: Self::State) -> Value;

        /// The state that is stored as `value`.
        fn state_from_value(value: Value) -> Option<Self::State>;
    }

    /// An entity with `#[repository(mvcc)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` keeps no history",
        note = "this needs `mvcc` in the entity's `#[repository(..)]`"
    )]
    pub trait Mvcc: Record {} // needs `#[repository(mvcc)]`

    /// An entity with `#[repository(feed)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` has no feed",
        note = "this needs `feed` in the entity's `#[repository(..)]`"
    )]
    pub trait Fed: Record {} // needs `#[repository(feed)]`

    /// An entity with `#[repository(leases)]`.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` has no leases",
        note = "this needs `leases` in the entity's `#[repository(..)]`"
    )]
    pub trait Leased: Stateful + Filtered {} // needs `#[repository(leases)]`

    /// An entity with a `#[repository(deleted)]` field.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` keeps no deleted rows",
        note = "this needs a field marked `#[repository(deleted)]`"
    )]
    pub trait SoftDeleted: Record {} // needs a `#[repository(deleted)]` field

    /// An entity with a `#[repository(tenant)]` field.
    #[diagnostic::on_unimplemented(
        message = "`{Self}` has no tenant",
        note = "this needs a field marked `#[repository(tenant)]`"
    )]
    pub trait Tenanted: Record {} // needs a `#[repository(tenant)]` field
}

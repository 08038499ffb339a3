use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::contract::Error;
use crate::engine::{Engine, Tenants};
use crate::repo::{Atomic, Connection, Repo, Transaction};
use crate::schema::Tables;
use crate::table::Record;

/// Repositories that can be made together, on a store or in a transaction. Derive it for a struct of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a bundle",
    note = "a field is a `Repo<_>`, a `Connection`, a struct that derives `Repositories`, or an `Arc<dyn _>` \
            under `#[repository(Entity)]`"
)]
pub trait Repositories: Sized {
    /// The tables of all of the repositories.
    fn tables() -> Tables;

    #[doc(hidden)]
    fn assemble(origin: &Origin) -> Self;
}

/// The store or the transaction that repositories are made in.
pub struct Origin(Engine);

type Wrapping<R> = Arc<dyn Fn(&mut R) + Send + Sync>;

/// A struct of repositories, from [`Store::bundle`](crate::Store::bundle). It dereferences to the struct, has
/// the same type inside a transaction, and is cheap to clone.
pub struct Bundle<R> {
    repositories: Arc<R>,
    engine: Engine,
    /// What is done to the repositories each time that they are made, in order.
    wrappings: Arc<[Wrapping<R>]>,
}

impl<R: Repositories> Bundle<R> {
    pub(super) fn new(engine: &Engine) -> Self {
        Self::wrapped(engine, Arc::new([]))
    }

    fn wrapped(engine: &Engine, wrappings: Arc<[Wrapping<R>]>) -> Self {
        let origin = Origin(engine.clone());
        let mut repositories = R::assemble(&origin);
        wrappings.iter().for_each(|wrap| wrap(&mut repositories));
        Self { repositories: Arc::new(repositories), engine: origin.0, wrappings }
    }

    /// A bundle whose fields `wrap` has wrapped or replaced, as with a cache or a spy.
    ///
    /// `wrap` runs now, and again on the repositories of each transaction. So state that must outlast one
    /// belongs in an `Arc` that it captures. An [atomic set](Self::atomic) passes no wrapper.
    #[must_use]
    pub fn wrap(&self, wrap: impl Fn(&mut R) + Send + Sync + 'static) -> Self {
        let wrappings = self.wrappings.iter().cloned().chain([Arc::new(wrap) as Wrapping<R>]);
        Self::wrapped(&self.engine, wrappings.collect())
    }

    /// The same repositories and wrappers for one tenant, as [`Store::for_tenant`](crate::Store::for_tenant) gives them.
    /// A wrapper's own state, such as a cache, is the same for every tenant.
    #[must_use]
    pub fn for_tenant(&self, id: impl Into<sea_orm::Value>) -> Self {
        Self::wrapped(&self.engine.for_tenants(Tenants::one(id)), self.wrappings.clone())
    }

    /// The same for the rows of every tenant.
    #[must_use]
    pub fn for_all_tenants(&self) -> Self {
        Self::wrapped(&self.engine.for_tenants(Tenants::All), self.wrappings.clone())
    }

    /// Begins a set of writes to any entities, in the bundle's transaction if it has one. Its steps go straight to the
    /// database, past any [wrapper](Self::wrap).
    pub fn atomic(&self) -> Atomic {
        Atomic::new(&self.engine)
    }

    /// Runs `work` all or nothing: as [`Store::transaction`](crate::Store::transaction) does, or, if this
    /// bundle is in a transaction already, as a [savepoint](Transaction::savepoint) of that.
    ///
    /// # Errors
    /// As those two.
    pub async fn transaction<T, E: From<Error>, F>(&self, mut work: impl FnMut(Self) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        Transaction::run_or_nest(&self.engine, |transaction| work(self.within(&transaction))).await
    }

    /// The same repositories and wrappers, in a transaction from [`Store::begin`](crate::Store::begin) or
    /// [`Store::join`](crate::Store::join). A bundle for one tenant stays so; any other takes the transaction's.
    #[must_use]
    pub fn within(&self, transaction: &Transaction) -> Self {
        let engine = transaction.engine();
        Self::wrapped(&engine.with_access(self.engine.access.within(&engine.access)), self.wrappings.clone())
    }
}

impl<R> Deref for Bundle<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.repositories
    }
}

impl<R> Clone for Bundle<R> {
    fn clone(&self) -> Self {
        Self {
            repositories: self.repositories.clone(),
            engine: self.engine.clone(),
            wrappings: self.wrappings.clone(),
        }
    }
}

impl<R> fmt::Debug for Bundle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bundle")
            .field("of", &std::any::type_name::<R>())
            .field("in_transaction", &self.engine.transaction().is_some())
            .finish()
    }
}

impl<T: Record> Repositories for Repo<T> {
    fn tables() -> Tables {
        Tables::new().with::<T>()
    }

    fn assemble(origin: &Origin) -> Self {
        Self::new(origin.0.clone())
    }
}

impl Repositories for Connection {
    fn tables() -> Tables {
        Tables::new()
    }

    fn assemble(origin: &Origin) -> Self {
        Self::new(origin.0.clone())
    }
}

impl<R: Repositories> Repositories for Bundle<R> {
    fn tables() -> Tables {
        R::tables()
    }

    fn assemble(origin: &Origin) -> Self {
        Self::new(&origin.0)
    }
}

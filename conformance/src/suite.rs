use std::any::TypeId;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sixfold::__derived::{Stored, position, to_value};
use sixfold::table::Record;
use sixfold::{Config, Field, Repo, Result, Store, Tables};

use crate::call::{Subject, View};
use crate::database::{Backend, Scratch};
use crate::drive::{Blocks, Implementation, Traits};
use crate::fixture::{Fixture, Reach};
use crate::harness::Test;
use crate::memory::Memory;
use crate::parents::Parents;
use crate::probe::quietly;
use crate::role::Role;
use crate::run::{Case, Fresh, Run};
use crate::view::{Views, store_in, subject_by_tenant, subject_of};
use crate::{cases, samples};

type Prepare = Arc<dyn Fn(Store) -> BoxFuture<'static, Result<()>> + Send + Sync>;
type OverStore = Arc<dyn Fn(&Store, &View) -> Arc<dyn Subject> + Send + Sync>;
/// A value for each sample's number.
type Values<V> = fn(u64) -> V;

/// What [`conformance!`](crate::conformance) tests, and with which values. Each method is one of the macro's options.
#[must_use]
pub struct Suite<T> {
    name: String,
    fixture: Fixture,
    tables: Tables,
    prepare: Option<Prepare>,
    target: Target,
    unshared: bool,
    entity: PhantomData<fn() -> T>,
}

enum Target {
    Databases(OverStore),
    Elsewhere(Fresh),
}

impl<T: Record> Suite<T> {
    /// Tests `Repo<T>`, with made-up samples.
    pub fn new() -> Self
    where
        T::Categories: Traits<T, Repo<T>> + Blocks<T>,
    {
        let table = T::table();
        Self {
            name: table.entity.to_owned(),
            fixture: Fixture::new(table),
            tables: Tables::new().with::<T>(),
            prepare: None,
            target: Target::Databases(Arc::new(|store, view| match view.with_deleted {
                true => Arc::new(T::Categories::with_deleted(store.repo::<T>())),
                false => Arc::new(store.repo::<T>()),
            })),
            unshared: true,
            entity: PhantomData,
        }
    }

    /// What the tests' names begin with, in place of the entity's.
    pub fn name(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Your own samples, for an entity with foreign keys or invariants. [`sample`](crate::sample) gives a start.
    ///
    /// For each `n` from 1 to 300 it must always give the same entity, which can be stored by
    /// itself and beside any other. The suite gives each the tenant of the first, and an initial state if it has another.
    pub fn samples(mut self, sample: impl Fn(u64) -> T + Send + Sync + 'static) -> Self {
        self.fixture.samples = Arc::new(move |n| sample(n).to_row());
        self.fixture.capacity = samples::capacity(self.fixture.table, |_| true);
        self
    }

    /// Your own values for one field of the samples, for a type that takes none of the made-up ones.
    /// The field holds no others. Give it once for each such field, after any `samples`.
    pub fn field<V: Stored + 'static, Present>(
        mut self,
        (field, value): (Field<T, V, Present>, Values<V>),
    ) -> Self {
        let (fixture, place) = (&mut self.fixture, position(field));
        let (table, others) = (fixture.table, fixture.samples.clone());
        fixture.samples = Arc::new(move |n| {
            let mut row = others(n);
            row[place] = to_value(value(n));
            row
        });
        fixture.fixed.push(table.fields[place].name);
        let capacity = samples::capacity(table, |other| fixture.fixed.contains(&table.fields[other].name));
        fixture.capacity = fixture.capacity.max(capacity);
        self
    }

    /// Fields that must hold only what the samples give them. Foreign keys always do.
    pub fn fixed(mut self, fields: impl IntoIterator<Item = &'static str>) -> Self {
        self.fixture.fixed.extend(fields);
        self
    }

    /// Other tables that the entity needs, such as those that it refers to. Unless there is a
    /// [`prepare`](Self::prepare), the suite makes up the rows in them that samples refer to.
    pub fn tables(self, tables: Tables) -> Self {
        Self { tables: self.tables.and(tables), ..self }
    }

    /// Runs before each case, once the tables exist: the place to save the rows that samples refer to.
    /// Its store is for all tenants.
    pub fn prepare<F>(self, prepare: impl Fn(Store) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        Self { prepare: Some(Arc::new(move |store| Box::pin(prepare(store)))), ..self }
    }

    /// Whether each case with a race in it also runs with sharing off, as it does unless this is false.
    pub fn unshared(self, unshared: bool) -> Self {
        Self { unshared, ..self }
    }

    /// Tests your own implementation of the traits, over any storage. `make` gives an empty one for each case.
    ///
    /// If the entity has a `tenant`, it must see the tenant of the samples, and the cases of tenancy are listed as
    /// ignored: they need [`implementation_by_tenant`](Self::implementation_by_tenant). A [`Memory`] needs neither.
    pub fn implementation<R: Send + Sync + 'static, F>(
        mut self,
        make: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = R> + Send + 'static,
        T::Categories: Traits<T, R>,
    {
        let is_memory = TypeId::of::<R>() == TypeId::of::<Memory<T>>();
        self.fixture.blocks = false;
        self.fixture.is_ours = is_memory;
        self.fixture.reach = if is_memory { Reach::AllTenants } else { Reach::OneTenant };
        self.target = Target::Elsewhere(Arc::new(move || {
            let made = make();
            Box::pin(async { Ok(vec![subject_of::<T, R>(made.await)]) })
        }));
        self
    }

    /// The same for an entity with a `tenant`. For each case, `make` gives a function from a tenant to that tenant's
    /// repository. They all share one storage, which is empty at first.
    pub fn implementation_by_tenant<V: Stored, R: Send + Sync + 'static, Choose, F>(
        mut self,
        make: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Choose> + Send + 'static,
        Choose: Fn(V) -> R + Send + Sync + 'static,
        T::Categories: Traits<T, R>,
    {
        self.fixture.blocks = false;
        self.fixture.is_ours = false;
        self.fixture.reach = Reach::EachTenant;
        self.target = Target::Elsewhere(Arc::new(move || {
            let made = make();
            Box::pin(async { Ok(vec![subject_by_tenant::<T, V, R>(made.await)]) })
        }));
        self
    }

    /// Tests your own implementation of the traits over a store, on every database. The store is for the tenant
    /// that each call is about.
    pub fn over_store<R: Send + Sync + 'static>(
        mut self,
        make: impl Fn(&Store) -> R + Send + Sync + 'static,
    ) -> Self
    where
        T::Categories: Traits<T, R>,
    {
        self.fixture.blocks = false;
        self.fixture.is_ours = false;
        self.fixture.reach = Reach::AllTenants;
        self.target = Target::Databases(Arc::new(move |store, _| {
            Arc::new(Implementation::<T, R>(make(store), PhantomData))
        }));
        self
    }

    /// A test for each case that applies: on each database, or on the implementation. A race runs with sharing on and off.
    ///
    /// If it lacks something that only you can supply, there is one test in their place, which fails and says what.
    pub fn into_tests(self) -> Vec<Test> {
        let name = format!("{}::has_what_the_suite_needs", self.name);
        self.cases().unwrap_or_else(|why| vec![Test::with_scratch(name, |_| Box::pin(async { Err(why) }))])
    }

    fn cases(self) -> Result<Vec<Test>, String> {
        let Self { name, mut fixture, tables, prepare, target, unshared, .. } = self;
        if fixture.spans_tenants && fixture.reach != Reach::AllTenants {
            fixture.spans_tenants = false;
            fixture.capacity = 1;
        }
        check_samples(&fixture)?;
        Ok(match target {
            Target::Elsewhere(fresh) => {
                tests(&format!("{name}::implementation"), &fixture, cases::all(), move |_| fresh.clone())
            }
            Target::Databases(subject) => {
                let parents = match prepare {
                    Some(_) => quietly(|| Parents::of_strangers(&fixture, &tables))?,
                    None => quietly(|| Parents::of(&fixture, &tables))??,
                };
                let stores = Stores { tables, parents: Arc::new(parents), prepare, subject };
                on_databases(&name, &fixture, &stores, unshared)
            }
        })
    }
}

fn check_samples(fixture: &Fixture) -> Result<(), String> {
    fixture.table.check().map_err(|flaw| flaw.to_string())?;
    let first = quietly(|| fixture.row(1)).map_err(|panic| format!("making sample 1 panicked: {panic}"))?;
    match samples::lacking(fixture.table, &first).next() {
        Some(_) => Err(samples::advice(fixture.table, &first)),
        None => Ok(()),
    }
}

impl<T: Record<Categories: Traits<T, Repo<T>> + Blocks<T>>> Default for Suite<T> {
    fn default() -> Self {
        Self::new()
    }
}

#[derive(Clone)]
struct Stores {
    tables: Tables,
    parents: Arc<Parents>,
    prepare: Option<Prepare>,
    subject: OverStore,
}

impl Stores {
    /// Two stores on one new database, so that racers meet in the database and not only in the process.
    async fn open(
        self,
        scratch: Arc<Scratch>,
        backend: Backend,
        share: bool,
    ) -> Result<Vec<Arc<dyn Subject>>> {
        let open = |url: &str| {
            let mut config = Config::new(url);
            // Enough for races to be real, and few enough for many tests to run side by side on one server.
            (config.share, config.max_connections) = (share, 4);
            Store::open(config)
        };
        let database = scratch.database(backend).await?;
        let owner = open(database.url()).await?;
        owner.setup(&self.tables).await?;
        match self.prepare {
            Some(prepare) => {
                prepare(owner.for_all_tenants()).await?;
                self.parents.store_missing(&owner.for_all_tenants()).await?;
            }
            None => self.parents.store(&owner.for_all_tenants()).await?,
        }
        let stores = match Role::for_cases(backend)? {
            None => [owner, open(database.url()).await?],
            Some(role) => {
                let url = role.admit(&database, &owner).await?;
                let stores = [open(&url).await?, open(&url).await?];
                // As an application does when it starts.
                stores[0].setup(&self.tables).await?;
                stores
            }
        };
        let views = |store: Store| {
            let subject = self.subject.clone();
            Views::of(move |view| Ok(subject(&store_in(view, &store), view)))
        };
        Ok(stores.map(views).into())
    }
}

fn on_databases(name: &str, fixture: &Fixture, stores: &Stores, unshared: bool) -> Vec<Test> {
    let mut all = Vec::new();
    let ways = Backend::compiled().flat_map(|backend| [(backend, true), (backend, false)]);
    for (backend, share) in ways.filter(|(_, share)| *share || unshared) {
        let stores = stores.clone();
        let fresh = move |scratch: Arc<Scratch>| -> Fresh {
            let stores = stores.clone();
            Arc::new(move || Box::pin(stores.clone().open(scratch.clone(), backend, share)))
        };
        let name = format!("{name}::{backend}{}", if share { "" } else { "_unshared" });
        let tests = tests(&name, fixture, cases::all().filter(|case| share || case.races), fresh);
        all.extend(tests.into_iter().map(|test| test.only_if(backend.is_configured())));
    }
    all
}

fn tests(
    name: &str,
    fixture: &Fixture,
    cases: impl Iterator<Item = &'static Case>,
    fresh: impl Fn(Arc<Scratch>) -> Fresh + Clone + Send + 'static,
) -> Vec<Test> {
    let test = |case: &'static Case| {
        let can_run = (case.can_run)(fixture);
        let (fixture, fresh) = (fixture.clone(), fresh.clone());
        Test::with_scratch(format!("{name}::{}", case.name), move |scratch| {
            Box::pin(Run::case(case, fixture, fresh(scratch)))
        })
        .only_if(can_run)
    };
    cases.filter(|case| (case.applies)(fixture)).map(test).collect()
}

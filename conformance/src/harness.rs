//! Running tests, each under its own name and in a runtime of its own.

use std::fmt;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use libtest_mimic::{Arguments, Trial};
use tokio::runtime::{Builder, Runtime};

use crate::database::{self, Backend, Database, Scratch};

/// A test that takes this long has hung.
const PATIENCE: Duration = Duration::from_mins(30);

/// One named test, for [`register!`](crate::register).
pub struct Test(Trial);

#[doc(hidden)]
pub struct Registration(pub fn() -> Vec<Test>);

inventory::collect!(Registration);

fn runtime() -> Result<Runtime, String> {
    Builder::new_multi_thread().worker_threads(2).enable_all().build().map_err(|error| error.to_string())
}

impl Test {
    /// A test that needs no database.
    pub fn new<F, E: fmt::Debug>(name: impl Into<String>, test: impl FnOnce() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + 'static,
    {
        Self::with_scratch(name.into(), |_| {
            Box::pin(async { test().await.map_err(|error| format!("{error:?}")) })
        })
    }

    /// Its full name, as `Note::postgres::keys_are_compared_exactly`.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// Lists the test as ignored, unless `runs`.
    #[must_use]
    pub fn only_if(self, runs: bool) -> Self {
        let ignored = self.0.has_ignored_flag() || !runs;
        Self(self.0.with_ignored_flag(ignored))
    }

    pub(crate) fn with_scratch(
        name: String,
        test: impl FnOnce(Arc<Scratch>) -> LocalBoxFuture<'static, Result<(), String>> + Send + 'static,
    ) -> Self {
        Self(Trial::test(name, || {
            let scratch = Arc::new(Scratch::default());
            // A test that panics still has its databases removed.
            let test = AssertUnwindSafe(test(scratch.clone())).catch_unwind();
            // The runtime ends first, and with it every connection that would hold up the removal.
            let outcome = runtime()?.block_on(async { tokio::time::timeout(PATIENCE, test).await });
            let removed = runtime()?.block_on(scratch.remove());
            outcome.map_err(|_| "it hung")?.unwrap_or_else(|panic| resume_unwind(panic))?;
            Ok(removed?)
        }))
    }
}

/// A test of your own for each database, named `name::sqlite` and so on. Each is given an empty database.
pub fn on_each_database<F, E: fmt::Debug>(
    name: &str,
    test: impl Fn(Database) -> F + Clone + Send + 'static,
) -> Vec<Test>
where
    F: Future<Output = Result<(), E>> + 'static,
{
    on_each(Backend::compiled(), name, test)
}

/// As [`on_each_database`], without SQLite.
pub fn on_each_server<F, E: fmt::Debug>(
    name: &str,
    test: impl Fn(Database) -> F + Clone + Send + 'static,
) -> Vec<Test>
where
    F: Future<Output = Result<(), E>> + 'static,
{
    on_each(Backend::compiled().filter(|backend| *backend != Backend::Sqlite), name, test)
}

/// As [`on_each_database`], for one kind.
pub fn on_one<F, E: fmt::Debug>(
    backend: Backend,
    name: &str,
    test: impl Fn(Database) -> F + Clone + Send + 'static,
) -> Vec<Test>
where
    F: Future<Output = Result<(), E>> + 'static,
{
    on_each(Backend::compiled().filter(|compiled| *compiled == backend), name, test)
}

fn on_each<F, E: fmt::Debug>(
    backends: impl Iterator<Item = Backend>,
    name: &str,
    test: impl Fn(Database) -> F + Clone + Send + 'static,
) -> Vec<Test>
where
    F: Future<Output = Result<(), E>> + 'static,
{
    let on = |backend: Backend| {
        let test = test.clone();
        let run = move |scratch: Arc<Scratch>| -> LocalBoxFuture<'static, _> {
            Box::pin(async move {
                let database = scratch.database(backend).await.map_err(|error| format!("{error:?}"))?;
                test(database).await.map_err(|error| format!("{error:?}"))
            })
        };
        Test::with_scratch(format!("{name}::{backend}"), run).only_if(backend.is_configured())
    };
    backends.map(on).collect()
}

impl fmt::Debug for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Test").field(&self.0.name()).finish()
    }
}

/// Like the standard harness, it takes the number of threads from the environment if no flag gives it.
fn arguments() -> Arguments {
    let mut arguments = Arguments::from_args();
    let from_environment =
        || std::env::var("RUST_TEST_THREADS").ok()?.parse().ok().filter(|count| *count > 0);
    arguments.test_threads = arguments.test_threads.or_else(from_environment);
    arguments
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    let mut trials: Vec<Trial> =
        inventory::iter::<Registration>().flat_map(|tests| tests.0()).map(|test| test.0).collect();
    trials.sort_by(|a, b| a.name().cmp(b.name()));
    if let Some(twins) = trials.windows(2).find(|pair| pair[0].name() == pair[1].name()) {
        eprintln!("two tests are named {}; give one of the suites a `name = \"..\"`", twins[0].name());
        return ExitCode::FAILURE;
    }
    let conclusion = libtest_mimic::run(&arguments(), trials);
    match runtime()
        .and_then(|runtime| runtime.block_on(database::remove_shared()).map_err(|error| format!("{error:?}")))
    {
        Ok(()) => conclusion.exit_code(),
        Err(error) => {
            eprintln!("the test database could not be removed: {error}");
            ExitCode::FAILURE
        }
    }
}

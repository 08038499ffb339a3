//! Random sets against the same calls in transactions.

mod steps;

use anyhow::{anyhow, ensure};
use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use sea_orm::{ConnectionTrait, Statement};
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::table::category::IdKeyed;
use sixfold::{Atomic, AtomicOutcome, Result, Row, Value};
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::support::*;
use steps::{KEYS, Leaf, Pot, Stem, Step, Twig, Wallet};

on_each_database!(a_set_does_what_its_calls_do_in_a_transaction, concurrent_sets_equal_some_serial_order);

#[derive(Clone, Debug, PartialEq)]
enum Answer {
    Applied(Vec<Row>),
    Refused(usize),
    Failed(ErrorKind, Option<usize>),
    /// All that a plain commit tells, when it does not fail.
    Flag(bool),
}

impl Answer {
    /// Whether a set's answer agrees with this one of a transaction.
    fn allows(&self, given: &Self) -> bool {
        matches!((self, given), (Self::Applied(_), Self::Flag(true)) | (Self::Refused(_), Self::Flag(false)))
            || self == given
    }
}

async fn prepare(store: &Store) -> Result<()> {
    let tree = of::<Stem>().with::<Twig>().with::<Leaf>();
    store.setup(&tree.with::<Wallet>().with::<Pot>().with::<Fact>().with::<Event>().with::<Ticket>()).await?;
    store.repo().save_many(&(1..3 * KEYS).map(ticket).collect::<Vec<_>>()).await
}

/// Every row, log entry and feed entry, without their times. A feed's are in order for each key.
async fn contents(transaction: &Transaction) -> anyhow::Result<Vec<Row>> {
    async fn all<T: IdKeyed>(transaction: &Transaction) -> Result<Vec<Row>> {
        Ok(transaction.repo::<T>().list_items(Page::default()).await?.iter().map(T::to_row).collect())
    }
    let mut rows = [
        all::<Wallet>(transaction).await?,
        all::<Pot>(transaction).await?,
        all::<Stem>(transaction).await?,
        all::<Twig>(transaction).await?,
        all::<Leaf>(transaction).await?,
        all::<Ticket>(transaction).await?,
    ]
    .join(&Row::new());
    rows.extend(transaction.repo::<Event>().all(&EventFilter::new()).await?.iter().map(Event::to_row));
    rows.extend(transaction.repo::<Fact>().all(&FactFilter::new()).await?.iter().map(Fact::to_row));
    let records = [
        ("facts_sixfold_log", &["f_id", "coalesce(f_claim, reason)"][..], &["version"][..], "f_id, version"),
        ("tickets_sixfold_feed", &["kind"], &["f_id * 10000 + f_version"], "f_id, ticket"),
        ("wallets_sixfold_feed", &["kind", "f_status"], &["f_id", "f_version", "f_balance"], "f_id, ticket"),
    ];
    for (table, texts, numbers, order) in records {
        let sql = format!("SELECT {} FROM {table} ORDER BY {order}", [texts, numbers].concat().join(", "));
        let connection = transaction.connection();
        for row in
            connection.query_all_raw(Statement::from_string(connection.get_database_backend(), sql)).await?
        {
            // MariaDB announces text with a binary collation as bytes.
            let text = |n| {
                row.try_get_by_index::<String>(n).map(String::into_bytes).or_else(|_| row.try_get_by_index(n))
            };
            let value = |n| {
                if n < texts.len() {
                    text(n).map(Value::Bytes)
                } else {
                    row.try_get_by_index(n).map(Value::Int)
                }
            };
            rows.push((0..texts.len() + numbers.len()).map(value).collect::<Result<_, _>>()?);
        }
    }
    Ok(rows)
}

async fn stored(store: &Store) -> anyhow::Result<Vec<Row>> {
    store.transaction(async |transaction| contents(&transaction).await).await
}

/// Makes the steps as single calls, and takes them back unless all are applied.
async fn as_calls(transaction: &Transaction, steps: &[Step]) -> Answer {
    struct Undone(Answer);
    impl From<sixfold::Error> for Undone {
        fn from(error: sixfold::Error) -> Self {
            Self(Answer::Failed(error.kind(), None))
        }
    }
    let calls = async |transaction| {
        let mut rows = Vec::new();
        for (n, step) in steps.iter().enumerate() {
            let row = (step.call)(&transaction)
                .await
                .map_err(|error| Undone(Answer::Failed(error.kind(), Some(n))))?;
            rows.push(row.ok_or(Undone(Answer::Refused(n)))?);
        }
        Ok(Answer::Applied(rows))
    };
    transaction.savepoint(calls).await.unwrap_or_else(|Undone(answer)| answer)
}

async fn as_set(set: Atomic, steps: &[Step], returning: bool) -> Answer {
    let set = steps.iter().fold(set, |set, step| (step.add)(set));
    let commit = async {
        if !returning {
            return set.commit().await.map(Answer::Flag);
        }
        Ok(match set.commit_returning().await? {
            AtomicOutcome::Refused { step, .. } => Answer::Refused(step),
            AtomicOutcome::Applied(rows) => Answer::Applied(
                steps.iter().enumerate().map(|(n, step)| (step.row)(&rows, n)).collect::<Result<_>>()?,
            ),
        })
    };
    commit.await.unwrap_or_else(|error| Answer::Failed(error.kind(), error.step()))
}

fn names(steps: &[Step]) -> Vec<&str> {
    steps.iter().map(|step| &*step.name).collect()
}

async fn a_set_does_what_its_calls_do_in_a_transaction(database: Database) -> Outcome {
    let shared = store_at(database.url(), patient).await?;
    let unshared = store_at(database.url(), |config| config.share = false).await?;
    prepare(&shared).await?;
    let mut kinds = std::collections::HashSet::new();
    for seed in seeds(40) {
        let rng = &mut Rng::with_seed(seed);
        for steps in steps::refills(rng) {
            as_set(shared.atomic(), &steps, false).await;
        }
        for steps in steps::sets(rng, 4) {
            let transaction = shared.begin().await?;
            let expected = as_calls(&transaction, &steps).await;
            let expected_rows = contents(&transaction).await?;
            transaction.rollback().await?;

            let (way, returning) = (rng.u8(..4), rng.bool());
            let given = match way {
                0 => as_set(unshared.atomic(), &steps, returning).await,
                1 => {
                    let transaction = shared.begin().await?;
                    let given = as_set(transaction.atomic(), &steps, returning).await;
                    let ends_it =
                        matches!(given, Answer::Failed(ErrorKind::Duplicate | ErrorKind::ForeignKey, _));
                    let committed = transaction.commit().await;
                    ensure!(committed.is_err() == ends_it, "seed {seed}: {committed:?} after {given:?}");
                    given
                }
                _ => as_set(shared.atomic(), &steps, returning).await,
            };
            let context = format!("seed {seed}, way {way}: {:#?}", names(&steps));
            ensure!(expected.allows(&given), "{context}\nexpected {expected:?}\ngiven {given:?}");
            assert_eq!(stored(&shared).await?, expected_rows, "{context}");
            kinds.insert(match expected {
                Answer::Failed(kind, _) => format!("{kind:?}"),
                other => matches!(other, Answer::Applied(_)).to_string(),
            });
        }
    }
    for kind in ["true", "false", "Duplicate", "ForeignKey", "Conflict"] {
        ensure!(kinds.contains(kind), "no set gave {kind}");
    }
    Ok(())
}

/// A set that was made, and its answer.
type Made<'a> = (&'a [Step], Answer);

/// Looks for an order of the sets that gives their answers and these rows. Its work stays only if it finds one.
fn finds_order<'a>(
    transaction: &'a Transaction,
    left: Vec<&'a Made<'a>>,
    rows: &'a [Row],
) -> LocalBoxFuture<'a, anyhow::Result<bool>> {
    async move {
        if left.is_empty() {
            return Ok(contents(transaction).await? == rows);
        }
        for (n, (steps, given)) in left.iter().enumerate() {
            let rest = [&left[..n], &left[n + 1..]].concat();
            let mut wrote_nothing = false;
            let goes_first = transaction.savepoint(async |inner| {
                let expected = as_calls(&inner, steps).await;
                ensure!(expected.allows(given));
                wrote_nothing = !matches!(expected, Answer::Applied(_));
                finds_order(&inner, rest, rows)
                    .await?
                    .then_some(())
                    .ok_or_else(|| anyhow!("no order follows"))
            });
            // One that writes nothing can go as soon as its answer fits.
            let is_found = goes_first.await.is_ok();
            if is_found || wrote_nothing {
                return Ok(is_found);
            }
        }
        Ok(false)
    }
    .boxed_local()
}

async fn concurrent_sets_equal_some_serial_order(database: Database) -> Outcome {
    let stores = [store_at(database.url(), patient).await?, store_at(database.url(), patient).await?];
    let serial = Store::open("sqlite::memory:").await?;
    prepare(&stores[0]).await?;
    prepare(&serial).await?;
    for seed in seeds(40) {
        let rng = &mut Rng::with_seed(seed);
        for steps in steps::refills(rng) {
            as_set(stores[0].atomic(), &steps, false).await;
            as_set(serial.atomic(), &steps, false).await;
        }
        let (sets, returning) = (steps::sets(rng, 7), rng.bool());
        let commits =
            sets.iter().map(|steps| as_set(stores[usize::from(rng.u8(..3) == 0)].atomic(), steps, returning));
        let answers = join_all(commits.collect::<Vec<_>>()).await;
        let made: Vec<Made<'_>> = sets.iter().map(Vec::as_slice).zip(answers).collect();

        let transaction = serial.begin().await?;
        let is_serial = finds_order(&transaction, made.iter().collect(), &stored(&stores[0]).await?).await?;
        let account: Vec<_> =
            made.iter().map(|(steps, answer)| (names(steps), format!("{answer:?}"))).collect();
        ensure!(
            is_serial,
            "seed {seed}: no order gives {account:#?}\nfrom {:?}",
            contents(&transaction).await?
        );
        transaction.commit().await?;
    }
    Ok(())
}

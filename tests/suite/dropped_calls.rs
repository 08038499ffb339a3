//! A caller who leaves harms nobody: what it began ends, and before what comes after it.

use std::pin::pin;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::{join, join_all, join3, maybe_done, try_join, try_join_all};
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};
use tokio::time::timeout;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;
use crate::support::*;

on_each_database!(
    a_write_dropped_behind_a_lock_does_not_overwrite_the_next,
    a_row_does_not_change_after_the_read_that_follows_a_dropped_write,
    a_transaction_dropped_in_a_slow_statement_frees_its_locks,
    a_statement_that_passes_its_timeout_is_cancelled,
    a_sum_is_conserved_through_cancelled_transfers,
);
on_each_server!(
    a_dropped_write_that_is_slow_to_arrive_lands_before_a_later_call,
    a_write_that_is_dropped_lands_before_a_set_that_waits_behind_it,
    dropped_statements_never_outnumber_the_pool,
    a_dropped_call_stops_waiting_for_its_lock,
);
on_sqlite!(a_dropped_read_is_interrupted);

const DROPPED: &str = "dropped value";
const LATER: &str = "later value";

#[derive(Clone, Copy, Debug)]
enum Write {
    Save,
    SaveInBatch,
    SaveMany,
    Update,
    UpdateWhere,
    Set,
    Commit,
}

fn noted(id: &str, note: &str) -> Item {
    Item { note: Some(note.into()), ..item(id) }
}

async fn note_of(store: &Store, id: &str) -> sixfold::Result<Option<String>> {
    Ok(store.repo::<Item>().get(&id.into()).await?.and_then(|item| item.note))
}

impl Write {
    const ALL: [Self; 7] = [
        Self::Save,
        Self::SaveInBatch,
        Self::SaveMany,
        Self::Update,
        Self::UpdateWhere,
        Self::Set,
        Self::Commit,
    ];

    /// Sets a stored item's note.
    async fn run(self, store: &Store, id: &str, note: &str) -> sixfold::Result<()> {
        let items = store.repo::<Item>();
        let update = ItemUpdate::new().note(note.to_owned());
        let with_others = [item(format!("{id} a")), item(format!("{id} b")), noted(id, note)];
        match self {
            Self::Save => items.save(&noted(id, note)).await.map(drop),
            Self::SaveInBatch => {
                try_join_all(with_others.iter().map(|item| items.save(item))).await.map(drop)
            }
            Self::SaveMany => items.save_many(&with_others).await,
            Self::Update => items.update(&id.into(), update).await.map(drop),
            Self::UpdateWhere => items.update_where(&ItemFilter::new().id(id), update).await.map(drop),
            Self::Set => {
                let set = store.atomic().save(&with_others[0]).update::<Item>(&id.into(), update);
                set.commit().await.map(drop)
            }
            Self::Commit => {
                let tx = store.begin().await?;
                tx.repo::<Item>().save(&noted(id, note)).await?;
                tx.commit().await
            }
        }
    }
}

/// A write that is dropped while one of its requests is on the way, and the call that follows it.
#[derive(Debug)]
struct Race {
    write: Write,
    share: bool,
    /// What the delayed request has in it.
    delayed: &'static str,
    then_reads: bool,
}

impl Race {
    async fn is_in_order(&self, database: &Database, observer: &Store) -> anyhow::Result<bool> {
        let (proxy, id) = (Proxy::to(database.url()).await?, &uuid::Uuid::new_v4().to_string());
        let store = through(&proxy, |config| {
            patient(config);
            config.share = self.share;
        })
        .await?;
        store.repo::<Item>().save(&item(id)).await?;

        let mut delay = proxy.delay(self.delayed);
        tokio::select! {
            // It has no such request.
            written = self.write.run(&store, id, DROPPED) => return Ok(written.map(|()| true)?),
            () = delay.caught() => {}
        }
        let mut later = pin!(maybe_done(async {
            if self.then_reads {
                note_of(&store, id).await
            } else {
                store.repo::<Item>().save(&noted(id, LATER)).await.map(|item| item.note)
            }
        }));
        // The later call has its chance to overtake. It may rightly wait instead.
        let _ = timeout(Duration::from_millis(200), later.as_mut()).await;
        join(delay.deliver(), later.as_mut()).await;
        let seen = later.take_output().unwrap()?;
        Ok(note_of(observer, id).await? == seen)
    }
}

async fn a_dropped_write_that_is_slow_to_arrive_lands_before_a_later_call(database: Database) -> Outcome {
    let observer = with_tables(&database, &of::<Item>(), patient).await?;
    let mut out_of_order = Vec::new();
    for write in Write::ALL {
        let mut races = Vec::new();
        for share in [true, false] {
            for delayed in [DROPPED, Proxy::COMMIT] {
                races.extend([true, false].map(|then_reads| Race { write, share, delayed, then_reads }));
            }
        }
        let in_order = try_join_all(races.iter().map(|race| race.is_in_order(&database, &observer))).await?;
        out_of_order.extend(races.into_iter().zip(in_order).filter(|(_, ok)| !ok).map(|(race, _)| race));
    }
    assert!(out_of_order.is_empty(), "the dropped write landed last in {out_of_order:#?}");
    Ok(())
}

async fn a_write_that_is_dropped_lands_before_a_set_that_waits_behind_it(database: Database) -> Outcome {
    let observer = with_tables(&database, &of::<Item>(), patient).await?;
    let proxy = Proxy::to(database.url()).await?;
    let store = through(&proxy, patient).await?;
    store.repo::<Item>().save(&item("a")).await?;

    let mut delay = proxy.delay(DROPPED);
    let mut write = Box::pin(Write::Update.run(&store, "a", DROPPED));
    tokio::select! {
        written = &mut write => anyhow::bail!("the write was not delayed: {written:?}"),
        () = delay.caught() => {}
    }
    let mut set = pin!(maybe_done(started(Write::Set.run(&store, "a", LATER))));
    drop(write);
    // The set has its chance to overtake.
    let _ = timeout(Duration::from_millis(200), set.as_mut()).await;
    join(delay.deliver(), set.as_mut()).await;
    set.take_output().unwrap()?;
    assert_eq!(note_of(&observer, "a").await?.as_deref(), Some(LATER));
    Ok(())
}

/// The note, read under the row's lock, and so after any write that holds it or is waiting for it.
async fn settled_note(store: &Store, id: &str) -> sixfold::Result<Option<String>> {
    let tx = store.begin().await?;
    let item = tx.repo::<Item>().increment(&id.into(), Item::RANK, 1).await?;
    tx.rollback().await?;
    Ok(item.and_then(|item| item.note))
}

async fn a_write_dropped_behind_a_lock_does_not_overwrite_the_next(database: Database) -> Outcome {
    let other = with_tables(&database, &of::<Item>(), patient).await?;
    for share in [true, false] {
        let store = store_at(database.url(), |config| {
            patient(config);
            config.share = share;
        })
        .await?;
        let (items, later) = (store.repo::<Item>(), noted("a", LATER));
        items.save(&item("a")).await?;
        for write in Write::ALL {
            let holder = other.begin().await?;
            holder.repo::<Item>().save(&item("a")).await?;
            assert!(timeout(Duration::from_millis(20), write.run(&store, "a", DROPPED)).await.is_err());
            let mut save = items.save(&later);
            assert!(timeout(Duration::from_millis(20), &mut save).await.is_err());
            try_join(holder.commit(), save).await?;
            assert_eq!(settled_note(&other, "a").await?, later.note, "{write:?}, sharing: {share}");
        }
    }
    Ok(())
}

async fn a_row_does_not_change_after_the_read_that_follows_a_dropped_write(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), patient).await?;
    let other = store_at(database.url(), patient).await?;
    store.repo::<Item>().save(&item("a")).await?;
    for write in Write::ALL {
        for waits in 0.. {
            // A large row takes long enough to store for a read to get past it.
            let note = format!("{write:?} {waits} {}", "x".repeat(200_000));
            let finished = cancel_after(waits, write.run(&store, "a", &note)).await.transpose()?.is_some();
            let read = note_of(&store, "a").await?;
            ensure!(settled_note(&other, "a").await? == read, "{write:?} landed late after {waits} waits");
            if finished {
                break;
            }
        }
    }
    Ok(())
}

/// In the text of each slow statement, before its number.
const SLOW: &str = "slow";

/// A read that goes on for minutes unless it is cancelled.
fn slow_statement(database: &Database, number: u32) -> String {
    let counting = "(WITH RECURSIVE c (n) AS (SELECT count(*) FROM items UNION ALL SELECT n + 1 FROM c WHERE n < 2e9) \
                    SELECT n FROM c)";
    // One long sleep would notice that its client has gone, which real work does not.
    let naps = format!("{} WHERE sleep(1) = 0", numbers(120));
    let source = pick(database, [counting, "pg_sleep(120)", &naps]);
    format!("SELECT count(*) AS {SLOW}{number} FROM {source}")
}

/// What a server is running for one store.
struct Activity {
    /// The one to open that store with.
    url: String,
    observer: Store,
    statements: String,
}

impl Activity {
    async fn on(database: &Database) -> anyhow::Result<Self> {
        let observer = with_tables(database, &of::<Item>(), patient).await?;
        let name = uuid::Uuid::new_v4().to_string();
        let (url, statements) = match database.backend() {
            Backend::Postgres => (
                with_options(database, &[("application_name", &name)]),
                format!("pg_stat_activity WHERE application_name = '{name}' AND state = 'active' AND query"),
            ),
            Backend::MySql => (
                database.url().into(),
                format!(
                    "{} WHERE db = DATABASE() AND id <> CONNECTION_ID() AND info",
                    process_list(&observer).await?
                ),
            ),
            _ => (database.url().into(), String::new()),
        };
        Ok(Self { url, observer, statements })
    }

    /// How many statements with this text in them are running.
    async fn running(&self, text: &str) -> anyhow::Result<i64> {
        let count = format!("SELECT count(*) FROM {} LIKE '%{text}%'", self.statements);
        Ok(column(&self.observer.connection(), &count).await?[0])
    }

    /// Drops the calls once the server is running so many statements with this text in them.
    async fn drop_when_running(&self, count: i64, text: &str, calls: impl Future) -> Outcome {
        tokio::select! {
            _ = calls => anyhow::bail!("the calls ended before the server was seen to run them"),
            seen = until("the statements run", async || Ok(self.running(text).await? >= count)) => seen,
        }
    }

    async fn until_none_run(&self, text: &str) -> Outcome {
        until("the statements are cancelled", async || Ok(self.running(text).await? == 0)).await
    }
}

async fn dropped_statements_never_outnumber_the_pool(database: Database) -> Outcome {
    let activity = Activity::on(&database).await?;
    let store = store_at(&activity.url, |config| {
        patient(config);
        config.max_connections = 3;
    })
    .await?;
    for wave in 0..4 {
        let (connection, slow) = (store.connection(), slow_statement(&database, wave));
        // As a script, as a prepared statement, and where it cannot write.
        let calls =
            join3(execute(&connection, &slow), column::<i64>(&connection, &slow), store.select(&slow));
        activity.drop_when_running(3, &format!("{SLOW}{wave}"), calls).await?;
        let running = activity.running(SLOW).await?;
        ensure!(running <= 3, "{running} statements run for a pool of 3");
    }
    store.health().await?;
    activity.until_none_run(SLOW).await
}

async fn a_dropped_call_stops_waiting_for_its_lock(database: Database) -> Outcome {
    let activity = Activity::on(&database).await?;
    let store = store_at(&activity.url, |config| {
        patient(config);
        config.share = false;
    })
    .await?;
    store.repo::<Item>().save(&item("a")).await?;
    let holder = activity.observer.begin().await?;
    holder.repo::<Item>().save(&noted("a", LATER)).await?;
    for write in [Write::Save, Write::UpdateWhere, Write::Commit] {
        activity.drop_when_running(1, "items", write.run(&store, "a", DROPPED)).await?;
        activity.until_none_run("items").await?;
    }
    holder.commit().await?;
    assert_eq!(settled_note(&store, "a").await?.as_deref(), Some(LATER));
    Ok(())
}

/// Succeeds once no transaction has the key, and if none has stored it.
async fn take_key(database: &Database, id: &str) -> Outcome {
    let items = store_at(database.url(), patient).await?.repo::<Item>();
    within_limit("the transaction's locks are free", items.create(&item(id))).await??;
    Ok(())
}

async fn a_transaction_dropped_in_a_slow_statement_frees_its_locks(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), patient).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("a")).await?;
    let slow = slow_statement(&database, 0);
    assert!(timeout(Duration::from_millis(100), execute(&tx.connection(), &slow)).await.is_err());
    drop(tx);
    take_key(&database, "a").await?;
    store.repo::<Item>().save(&item("b")).await?;
    Ok(())
}

async fn a_statement_that_passes_its_timeout_is_cancelled(database: Database) -> Outcome {
    let activity = Activity::on(&database).await?;
    let store = store_at(&activity.url, |config| config.statement_timeout = Duration::from_secs(2)).await?;
    let tx = store.begin().await?;
    tx.repo::<Item>().save(&item("a")).await?;
    let (connections, slow) = ([store.connection(), tx.connection()], slow_statement(&database, 0));
    let outcomes = join_all(connections.iter().map(|connection| column::<i64>(connection, &slow))).await;
    assert!(outcomes.iter().all(Result::is_err), "{outcomes:?}");
    drop(tx);
    take_key(&database, "a").await?;
    if is_server(&database) {
        activity.until_none_run(SLOW).await
    } else {
        until_nobody_reads(&database).await
    }
}

/// SQLite cannot empty its log under a reader.
async fn until_nobody_reads(database: &Database) -> Outcome {
    let theirs = sea_orm::Database::connect(database.url()).await?;
    until("the read is interrupted", async || {
        Ok(column::<i64>(&theirs, "PRAGMA wal_checkpoint(TRUNCATE)").await? == [0])
    })
    .await
}

async fn a_dropped_read_is_interrupted(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), |config| {
        patient(config);
        config.max_connections = 1;
    })
    .await?;
    let (connection, slow) = (store.connection(), slow_statement(&database, 0));
    store.repo::<Item>().save(&item("a")).await?;
    assert!(timeout(Duration::from_millis(100), store.select(&slow)).await.is_err());
    assert_eq!(item_ids(&store).await?, ["a"]);
    assert!(timeout(Duration::from_millis(100), column::<i64>(&connection, &slow)).await.is_err());
    assert_eq!(item_ids(&store).await?, ["a"]);
    until_nobody_reads(&database).await
}

async fn a_sum_is_conserved_through_cancelled_transfers(database: Database) -> Outcome {
    const ACCOUNTS: u32 = 8;
    let store = with_tables(&database, &of::<Item>(), patient).await?;
    let items = store.repo::<Item>();
    items.save_many(&(0..ACCOUNTS).map(|n| Item { rank: Some(100), ..item(n) }).collect::<Vec<_>>()).await?;
    let caller = async |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        for round in 0..40 {
            // In key order, so that no time goes on deadlocks.
            let from = random.u32(..ACCOUNTS - 1);
            let (to, amount) = (random.u32(from + 1..ACCOUNTS), random.i64(1..10));
            let transfer = store.transaction(|tx| async move {
                tx.repo::<Item>().increment(&from.to_string(), Item::RANK, -amount).await?;
                tx.repo::<Item>().increment(&to.to_string(), Item::RANK, amount).await
            });
            let waits = if round % 8 == 7 { usize::MAX } else { random.usize(..8) };
            cancel_after(waits, transfer).await.transpose()?;
        }
        Ok::<_, sixfold::Error>(())
    };
    try_join_all((0..4).map(caller)).await?;
    assert_eq!(items.sum(&ItemFilter::new(), Item::RANK).await?, i64::from(ACCOUNTS) * 100);
    assert!(items.count(&ItemFilter::new().rank(100)).await? < ACCOUNTS.into());
    Ok(())
}

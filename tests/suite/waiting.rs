//! A call that waits delays only itself, and waiters take turns.

use std::cell::Cell;

use anyhow::ensure;
use futures_util::future::{Either, join_all, select, try_join_all};
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold_conformance::Database;

use crate::Outcome;
use crate::entities::*;
use crate::proxy::Proxy;
use crate::support::*;
use player::Player;

on_each_server!(
    calls_on_a_locked_row_cost_other_writers_little,
    calls_on_many_locked_rows_cost_other_writers_little,
    calls_on_an_uncommitted_key_cost_other_writers_little,
    calls_on_many_uncommitted_keys_cost_other_writers_little,
    calls_on_an_uncommitted_unique_value_cost_other_writers_little,
    children_of_a_locked_parent_cost_other_writers_little,
    bulk_calls_on_locked_rows_cost_other_writers_little,
    a_lock_that_goes_frees_its_call_however_many_wait_for_others,
    more_calls_on_a_locked_row_than_a_queue_holds_delay_no_other,
    a_bulk_call_waits_for_its_own_lock_and_not_for_anothers,
    a_call_behind_one_that_times_out_still_gets_its_own_answer,
);
on_each_database!(
    calls_on_one_key_are_applied_in_the_order_made,
    calls_that_wait_for_a_lock_keep_their_order,
    incrementers_of_one_row_in_two_stores_all_get_their_turn,
);

entity!(player, "players", Player, [id_keyed], {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    #[sea_orm(unique)]
    pub nickname: String,
    pub team_id: i32,
    #[sea_orm(belongs_to, from = "team_id", to = "id")]
    pub team: BelongsTo<super::team::Entity>,
});

const WAITERS: usize = 200;
/// In the key of each write that needs no lock of another's.
const FREE: &str = "at liberty";
const LOCKED_TEAM: i32 = 2;

fn player(id: impl ToString) -> Player {
    Player { id: id.to_string(), nickname: id.to_string(), team_id: 1 }
}

/// As many keys as there are waiters.
fn held<T>(row: impl Fn(String) -> T) -> Vec<T> {
    (0..WAITERS).map(|n| row(format!("held {n}"))).collect()
}

/// A store whose requests are counted, and another's open transaction for its calls to wait on.
struct Contest {
    proxy: Proxy,
    store: Store,
    holder: Transaction,
}

impl Contest {
    async fn on(database: &Database) -> anyhow::Result<Self> {
        let other = with_tables(database, &of::<Item>().with::<Team>().with::<Player>(), patient).await?;
        other.repo().save_many(&[team(1, "red"), team(LOCKED_TEAM, "blue")]).await?;
        // It sorts between the free rows and the held ones, so that InnoDB's gap locks do not reach across.
        other.repo().save(&item("fence")).await?;
        other.repo().save(&player("fence")).await?;
        let proxy = Proxy::to(database.url()).await?;
        Ok(Self { store: through(&proxy, patient).await?, proxy, holder: other.begin().await? })
    }

    /// Makes the calls, which must wait, and meanwhile saves other rows of their table, one after another.
    /// Only then does the holder commit. Gives the calls' answers.
    async fn run<T: sixfold::table::Record + Keyed, R>(
        self,
        calls: impl Iterator<Item = impl Future<Output = sixfold::Result<R>>>,
        free_row: impl Fn(String) -> T,
    ) -> anyhow::Result<Vec<sixfold::Result<R>>>
    where
        Repo<T>: IdKeyedRepository<T>,
    {
        const WRITES: u32 = 20;
        /// A write may lock its row, look for it and insert it, and now and then be tried again.
        const REQUESTS_EACH: u32 = 6;
        let waiting = join_all(calls.map(started));
        let repo = self.store.repo::<T>();
        let free = within_limit("the other rows are written", async {
            // These may be in a batch with calls that have not yet been found to wait.
            for n in 0..3 {
                repo.save(&free_row(format!("ahead {n}"))).await?;
            }
            let requests = self.proxy.count_requests_with(FREE);
            for n in 0..WRITES {
                repo.save(&free_row(format!("{FREE} {n}"))).await?;
                let sent = requests.get();
                ensure!(sent <= WRITES * REQUESTS_EACH, "{sent} requests for {} writes", n + 1);
            }
            Ok(())
        });
        let Either::Right((written, waiting)) = select(waiting, Box::pin(free)).await else {
            anyhow::bail!("the calls did not wait for the lock");
        };
        written??;
        self.holder.commit().await?;
        Ok(waiting.await)
    }
}

fn all_ok<T>(answers: Vec<sixfold::Result<T>>) -> sixfold::Result<Vec<T>> {
    answers.into_iter().collect()
}

async fn calls_on_a_locked_row_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, id) = (contest.store.repo::<Item>(), "held".to_owned());
    items.save(&item(&id)).await?;
    contest.holder.repo::<Item>().increment(&id, Item::RANK, 1).await?;
    all_ok(contest.run((0..WAITERS).map(|_| items.increment(&id, Item::RANK, 1)), item).await?)?;
    assert_eq!(items.get(&id).await?.unwrap().rank, Some(1 + WAITERS as i64));
    Ok(())
}

async fn calls_on_many_locked_rows_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, rows) = (contest.store.repo::<Item>(), held(item));
    items.save_many(&rows).await?;
    contest.holder.repo().save_many(&held(|id| Item { rank: Some(1), ..item(id) })).await?;
    let deleted = all_ok(contest.run(rows.iter().map(|row| items.delete(&row.id)), item).await?)?;
    assert_eq!(deleted, [true; WAITERS]);
    Ok(())
}

async fn calls_on_an_uncommitted_key_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, row) = (contest.store.repo::<Item>(), item("held"));
    contest.holder.repo().create(&row).await?;
    let created = all_ok(contest.run((0..WAITERS).map(|_| items.create_if_absent(&row)), item).await?)?;
    assert_eq!(created, [false; WAITERS]);
    Ok(())
}

async fn calls_on_many_uncommitted_keys_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, rows) = (contest.store.repo::<Item>(), held(|id| Item { rank: Some(1), ..item(id) }));
    contest.holder.repo().save_many(&held(item)).await?;
    all_ok(contest.run(rows.iter().map(|row| items.save(row)), item).await?)?;
    assert_eq!(items.count(&ItemFilter::new().rank(1)).await?, WAITERS as u64);
    Ok(())
}

async fn calls_on_an_uncommitted_unique_value_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let players = contest.store.repo::<Player>();
    let rows = held(|id| Player { nickname: "held".into(), ..player(id) });
    contest.holder.repo().create(&player("held")).await?;
    let answers = contest.run(rows.iter().map(|row| players.create(row)), player).await?;
    assert_eq!(answers.into_iter().map(kind).collect::<Vec<_>>(), [ErrorKind::Duplicate; WAITERS]);
    Ok(())
}

async fn children_of_a_locked_parent_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let players = contest.store.repo::<Player>();
    let rows = held(|id| Player { team_id: LOCKED_TEAM, ..player(id) });
    let lock = format!("SELECT name FROM teams WHERE id = {LOCKED_TEAM} FOR UPDATE");
    execute(&contest.holder.connection(), &lock).await?;
    assert_eq!(all_ok(contest.run(rows.iter().map(|row| players.create(row)), player).await?)?, rows);
    Ok(())
}

async fn bulk_calls_on_locked_rows_cost_other_writers_little(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, rows) = (contest.store.repo::<Item>(), held(item));
    items.save_many(&rows).await?;
    contest.holder.repo().save_many(&held(|id| Item { rank: Some(1), ..item(id) })).await?;
    // There are more of them than connections.
    all_ok(contest.run(rows.chunks(10).map(|rows| items.save_many(rows)), item).await?)?;
    assert_eq!(items.count(&ItemFilter::new().rank(1)).await?, 0);
    Ok(())
}

async fn a_lock_that_goes_frees_its_call_however_many_wait_for_others(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, rows) = (contest.store.repo::<Item>(), held(item));
    items.save_many(&rows).await?;
    items.save(&item("brief")).await?;
    contest.holder.repo().save_many(&held(|id| Item { rank: Some(1), ..item(id) })).await?;
    let brief_holder = database.open().await?.begin().await?;
    brief_holder.repo::<Item>().delete(&"brief".into()).await?;

    let stuck = try_join_all(rows.iter().map(|row| started(items.delete(&row.id))));
    let id = "brief".to_owned();
    let brief = started(items.delete(&id));
    // By the time that this is through, the calls before it have met their locks.
    items.save(&item("ahead")).await?;
    brief_holder.rollback().await?;
    assert!(within_limit("the call gets its row", brief).await??);
    contest.holder.commit().await?;
    assert_eq!(stuck.await?, [true; WAITERS]);
    Ok(())
}

async fn more_calls_on_a_locked_row_than_a_queue_holds_delay_no_other(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let (items, row) = (contest.store.repo::<Item>(), item("held"));
    contest.holder.repo().create(&row).await?;
    let created = all_ok(contest.run((0..5000).map(|_| items.create_if_absent(&row)), item).await?)?;
    assert!(!created.contains(&true));
    Ok(())
}

async fn a_bulk_call_waits_for_its_own_lock_and_not_for_anothers(database: Database) -> Outcome {
    let contest = Contest::on(&database).await?;
    let players = contest.store.repo::<Player>();
    let brief_holder = database.open().await?.begin().await?;
    contest.holder.repo().create(&player("held")).await?;
    brief_holder.repo().create(&player("brief")).await?;

    // Each wants a nickname that is not yet committed, and is seen to have met that lock when it tries again.
    let wanting = |nickname: &str, id: &str| {
        [Player { nickname: nickname.into(), ..player(id) }, player(format!("{id} too"))]
    };
    let (stuck_rows, brief_rows) = (wanting("held", "stuck call"), wanting("brief", "briefly stuck"));
    let tries = contest.proxy.count_requests_with("stuck call too");
    let stuck = started(players.save_many(&stuck_rows));
    until("the first tries again", async || Ok(tries.get() >= 3)).await?;
    let tries = contest.proxy.count_requests_with("briefly stuck too");
    let brief = started(players.save_many(&brief_rows));
    until("the second meets its lock", async || Ok(tries.get() >= 3)).await?;

    brief_holder.rollback().await?;
    within_limit("the second is done", brief).await??;
    contest.holder.rollback().await?;
    Ok(stuck.await?)
}

async fn a_call_behind_one_that_times_out_still_gets_its_own_answer(database: Database) -> Outcome {
    let lock_timeout = |config: &mut Config| config.lock_timeout = std::time::Duration::from_secs(4);
    let store = with_tables(&database, &of::<Team>().with::<Player>(), lock_timeout).await?;
    store.repo().save_many(&[team(1, "red"), team(LOCKED_TEAM, "blue")]).await?;
    let holder = database.open().await?.begin().await?;
    execute(&holder.connection(), &format!("SELECT name FROM teams WHERE id = {LOCKED_TEAM} FOR UPDATE"))
        .await?;

    let (players, blocked, free) =
        (store.repo::<Player>(), Player { team_id: LOCKED_TEAM, ..player("a") }, player("a"));
    let answers = join_all([&blocked, &blocked, &free].map(|row| started(players.save(row)))).await;
    let answers: Vec<_> = answers.into_iter().map(|answer| answer.map_err(|error| error.kind())).collect();
    assert_eq!(answers, [Err(ErrorKind::Busy), Err(ErrorKind::Busy), Ok(free.clone())]);
    Ok(())
}

/// Makes writes of several kinds to one key, and awaits them after `meanwhile`. Each answer shows its place.
async fn check_order(store: &Store, rounds: i64, meanwhile: impl Future<Output = Outcome>) -> Outcome {
    let (items, id) = (store.repo::<Item>(), "a".to_owned());
    let ranked = |rank| Item { rank: Some(rank), ..item("a") };
    let call = async |n: i64| {
        let rank = async || Ok(items.increment(&id, Item::RANK, 1).await?.and_then(|item| item.rank));
        match n % 6 {
            0 => items.save(&ranked(n)).await.map(|_| true),
            2 => items.delete(&id).await,
            3 => items.create_if_absent(&ranked(n)).await,
            _ => rank().await.map(|rank| rank == Some(n)),
        }
    };
    let calls = try_join_all((0..rounds * 6).map(call).map(started));
    meanwhile.await?;
    let misplaced = calls.await?.into_iter().filter(|in_place| !in_place).count();
    ensure!(misplaced == 0, "{misplaced} of {} calls were out of order", rounds * 6);
    assert_eq!(items.get(&id).await?, Some(ranked(rounds * 6 - 1)));
    Ok(())
}

async fn calls_on_one_key_are_applied_in_the_order_made(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), patient).await?;
    for rounds in [1, 1, 1, 5, 60] {
        check_order(&store, rounds, async { Ok(()) }).await?;
    }
    Ok(())
}

async fn calls_that_wait_for_a_lock_keep_their_order(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Item>(), patient).await?;
    let other = database.open().await?;
    // The key is first an uncommitted one, and then a locked row's.
    for _ in 0..2 {
        let holder = other.begin().await?;
        holder.repo::<Item>().save(&item("a")).await?;
        let release = async {
            if is_server(&database) {
                // By the time that this is through, the calls before it have met the lock.
                store.repo::<Item>().save_many(&[item("b")]).await?;
            }
            Ok(holder.commit().await?)
        };
        check_order(&store, 10, release).await?;
    }
    Ok(())
}

async fn incrementers_of_one_row_in_two_stores_all_get_their_turn(database: Database) -> Outcome {
    const CALLERS: usize = 1000;
    const ROUNDS: usize = 3;
    let stores = [with_tables(&database, &of::<Item>(), |_| {}).await?, database.open().await?];
    let (repos, id) = (stores.map(|store| store.repo::<Item>()), "a".to_owned());
    repos[0].save(&item(&id)).await?;
    let calls_made = Cell::new(0);
    let caller = async |n: usize| {
        let mut turns = Vec::new();
        for _ in 0..ROUNDS {
            let number = calls_made.replace(calls_made.get() + 1);
            let rank = repos[n % 2].increment(&id, Item::RANK, 1).await?.and_then(|item| item.rank);
            turns.push((n % 2, number, rank));
        }
        Ok::<_, sixfold::Error>(turns)
    };
    let mut turns = try_join_all((0..CALLERS).map(caller)).await?.concat();
    assert_eq!(repos[0].get(&id).await?.unwrap().rank, Some((CALLERS * ROUNDS) as i64));

    turns.sort_unstable();
    let overtaken = turns.windows(2).filter(|pair| pair[0].0 == pair[1].0 && pair[0].2 > pair[1].2).count();
    ensure!(overtaken == 0, "{overtaken} calls were overtaken by their store's next");
    Ok(())
}

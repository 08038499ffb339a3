//! Lookups stay on an index. The statements are caught on their way through a SeaORM transaction,
//! and the database is asked how it would run each.

use std::ops::Range;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use futures_util::future::try_join_all;
use sea_orm::entity::prelude::*;
use sea_orm::{ConnectionTrait, DbBackend, Statement, TransactionTrait};
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};

use crate::Outcome;
use crate::entities::*;
use crate::relations::*;
use crate::support::*;

on_each_database!(
    keys_filters_sorts_times_and_snapshots_use_an_index,
    relations_and_totals_use_an_index,
    a_previous_page_reads_about_a_page_of_rows,
    a_snapshot_seeks_in_long_histories,
    a_claim_does_not_list_every_expired_lease,
    a_claim_reads_few_rows_of_a_long_queue
);
on_postgres!(keyed_calls_stop_scanning_a_table_that_has_grown);

const ROWS: i64 = 6000;

/// The steps of a statement's plan that read a whole table, or sort it.
async fn scans(
    on: &impl ConnectionTrait,
    backend: Backend,
    statement: &Statement,
) -> anyhow::Result<Vec<String>> {
    let (verb, columns): (_, &[&str]) = match backend {
        Backend::Postgres => ("EXPLAIN", &["QUERY PLAN"]),
        Backend::MySql => ("EXPLAIN FORMAT=TRADITIONAL", &["type", "Extra"]),
        _ => ("EXPLAIN QUERY PLAN", &["detail"]),
    };
    let rows =
        on.query_all_raw(Statement { sql: format!("{verb} {}", statement.sql), ..statement.clone() }).await?;
    let text = |row: &sea_orm::QueryResult, column: &&str| {
        row.try_get::<Option<String>>("", column).map(Option::unwrap_or_default)
    };
    let steps = rows
        .iter()
        .flat_map(|row| columns.iter().map(move |column| text(row, column)))
        .collect::<Result<Vec<_>, _>>()?;
    // Only a listing from its very start may walk an index without seeking in it.
    let seeks = statement.sql.contains(" WHERE ") && !statement.sql.contains("_sixfold_head");
    let pages = statement.sql.contains(" LIMIT ");
    let bad = |step: &String| match backend {
        Backend::Postgres => {
            step.contains("Seq Scan") || (pages && step.contains("Sort  (") && !step.contains("rows=1 "))
        }
        Backend::MySql => step == "ALL" || (seeks && step == "index") || (pages && step.contains("filesort")),
        _ => {
            (step.starts_with("SCAN") && (seeks || !step.contains("INDEX")))
                || (pages && step.contains("TEMP B-TREE"))
        }
    };
    Ok(steps.into_iter().filter(bad).collect())
}

async fn keys_filters_sorts_times_and_snapshots_use_an_index(database: Database) -> Outcome {
    let (store, start) = (ready_with(&database, patient).await?, Utc::now());
    let items = (0..ROWS).map(|n| Item {
        note: Some(format!("note {}", n / 2)),
        rank: (n % 5 > 0).then_some(n % 5),
        price: n.into(),
        ..item(n)
    });
    store.repo::<Item>().save_many(&items.collect::<Vec<_>>()).await?;
    let events = (0..ROWS).map(|n| Event {
        id: 0,
        at: start + TimeDelta::seconds(n),
        kind: (n / 2).to_string(),
        amount: Some(n),
    });
    store.repo::<Event>().append_many(&events.collect::<Vec<_>>()).await?;
    let facts = store.repo::<Fact>();
    let publish = |n: i64| Op::publish(fact(n / 2));
    try_join_all((0..ROWS).map(|n| facts.append_op(publish(n)))).await?;
    let analyze = if database.backend() == Backend::MySql { "ANALYZE TABLE" } else { "ANALYZE" };
    for table in ["items", "events", "facts", "facts_sixfold_head", "facts_sixfold_log"] {
        execute(&store.connection(), &format!("{analyze} {table}")).await?;
    }

    let midway = &store.repo::<Event>().query(&EventFilter::new(), Page::new(1, 3000)).await?;
    let far = facts.snapshot_at(Utc::now(), Page::new(5, 2997)).await?;
    assert_eq!(far.iter().map(|fact| &*fact.id).collect::<Vec<_>>(), ["997", "998", "999"]);

    let (theirs, caught) = watched(&database).await?;
    let transaction = theirs.begin().await?;
    let outside = &store;
    // It sorts some previous pages, from a range no longer than they are. The next test counts its steps.
    let is_mysql = Product::of(&database).await? == Product::MySql;
    let calls = store.join(&transaction, |tx| async move {
        let (items, events, facts) = (tx.repo::<Item>(), tx.repo::<Event>(), tx.repo::<Fact>());
        items.get(&"7".into()).await?;
        items.get_many(&["7", "8", "9"].map(Into::into)).await?;
        for filter in [
            ItemFilter::new().note("note 7"),
            ItemFilter::new().note(starts_with("note 123")),
            ItemFilter::new().price(lt(rust_decimal::Decimal::TEN)),
        ] {
            items.count(&filter).await?;
        }
        items.query(&ItemFilter::new().rank(3), Page::first(10)).await?;
        let sorted = [Direction::Asc, Direction::Desc]
            .map(|way| [ItemFilter::new().sort_by_rank(way), ItemFilter::new().sort_by_price(way)]);
        for filter in sorted.into_iter().flatten().chain([ItemFilter::new()]) {
            let first = items.query(&filter, Page::first(10)).await?;
            items.query(&filter, Page::after(first.next_cursor().unwrap().clone(), 10)).await?;
            let far = outside.repo::<Item>().query(&filter, Page::new(10, 3000)).await?;
            let before = Page::before(far.previous_cursor().unwrap().clone(), 10);
            if !is_mysql {
                items.query(&filter, before).await?;
            }
        }
        events.query(&EventFilter::new(), Page::first(10)).await?;
        events.query(&EventFilter::new(), Page::after(midway.next_cursor().unwrap().clone(), 10)).await?;
        events
            .query(&EventFilter::new(), Page::before(midway.previous_cursor().unwrap().clone(), 10))
            .await?;
        events.count(&EventFilter::new().kind("7")).await?;
        events.query(&EventFilter::new().at(lt(start + TimeDelta::seconds(900))), Page::first(10)).await?;
        let first = facts.snapshot_at(Utc::now(), Page::first(10)).await?;
        facts.snapshot_at(Utc::now(), Page::after(first.next_cursor().unwrap().clone(), 10)).await?;
        facts.append_op(publish(7)).await
    });
    calls.await?;

    let reads_catalog = |sql: &str| {
        ["information_schema", "pg_class", "pg_attribute", "pragma_", "sqlite_schema"]
            .iter()
            .any(|name| sql.contains(name))
    };
    let reads_rows =
        |statement: &&Statement| statement.sql.starts_with("SELECT") && !reads_catalog(&statement.sql);
    let statements: Vec<Statement> = caught.lock().unwrap().iter().filter(reads_rows).cloned().collect();
    assert!(statements.len() > 20);
    let mut found = Vec::new();
    for statement in &statements {
        found.extend(
            scans(&transaction, database.backend(), statement)
                .await?
                .into_iter()
                .map(|step| format!("{step}: {}", statement.sql)),
        );
    }
    assert!(found.is_empty(), "{found:#?}");
    let unindexed = Statement::from_string(
        transaction.get_database_backend(),
        "SELECT * FROM facts_sixfold_log WHERE author = 'x'",
    );
    assert!(
        !scans(&transaction, database.backend(), &unindexed).await?.is_empty(),
        "the check must be able to fail"
    );
    Ok(())
}

/// The steps of a statement's plan that read all of `posts` or `labels`, or of an index on one.
async fn whole_reads_in(on: &impl ConnectionTrait, statement: &Statement) -> anyhow::Result<Vec<String>> {
    let explain = async |verb| {
        on.query_all_raw(Statement { sql: format!("{verb} {}", statement.sql), ..statement.clone() }).await
    };
    let text = |row: &sea_orm::QueryResult, column| {
        row.try_get::<Option<String>>("", column).unwrap().unwrap_or_default()
    };
    let steps: Vec<String> = match on.get_database_backend() {
        DbBackend::Postgres => {
            let lines: Vec<_> = explain("EXPLAIN").await?.iter().map(|row| text(row, "QUERY PLAN")).collect();
            let is_whole = |pair: &&[String]| {
                pair[0].contains("Seq Scan")
                    || (pair[0].contains("Scan using") && !pair[1].contains("Index Cond"))
            };
            [lines, vec![String::new()]]
                .concat()
                .windows(2)
                .filter(is_whole)
                .map(|pair| pair[0].clone())
                .collect()
        }
        DbBackend::MySql => {
            let rows = explain("EXPLAIN FORMAT=TRADITIONAL").await?;
            let is_whole = |row: &&sea_orm::QueryResult| ["ALL", "index"].contains(&&*text(row, "type"));
            rows.iter().filter(is_whole).map(|row| text(row, "table") + " ").collect()
        }
        _ => {
            let steps: Vec<_> =
                explain("EXPLAIN QUERY PLAN").await?.iter().map(|row| text(row, "detail") + " ").collect();
            // What a subquery gives may have its table's name, and is made by an earlier step.
            let made = |name: &str| {
                steps
                    .iter()
                    .filter(|step| {
                        ["CO-ROUTINE ", "MATERIALIZE "]
                            .iter()
                            .any(|verb| step.strip_prefix(verb) == Some(name))
                    })
                    .count()
            };
            let scans: Vec<_> = steps.iter().filter(|step| step.starts_with("SCAN")).cloned().collect();
            let (of_posts, others): (Vec<_>, Vec<_>) =
                scans.into_iter().partition(|step| step.starts_with("SCAN posts "));
            of_posts.into_iter().skip(made("posts ")).chain(others).collect()
        }
    };
    Ok(steps.into_iter().filter(|step| step.contains("posts ") || step.contains("labels ")).collect())
}

async fn relations_and_totals_use_an_index(database: Database) -> Outcome {
    let store = with_posts(&database, patient).await?;
    let all = (1..=ROWS).map(|id| Post { rank: Some(id % 700), parent: Some(id / 2), ..post(id) });
    store.repo::<Post>().save_many(&all.collect::<Vec<_>>()).await?;
    let all = (1..=ROWS).flat_map(|id| [label(id, "common"), label(id, &format!("rare {}", id % 1000))]);
    store.repo::<Label>().save_many(&all.collect::<Vec<_>>()).await?;
    for table in ["posts", "labels"] {
        execute(
            &store.connection(),
            &format!("{} {table}", pick(&database, ["ANALYZE", "ANALYZE", "ANALYZE TABLE"])),
        )
        .await?;
    }

    let (theirs, caught) = watched(&database).await?;
    let transaction = theirs.begin().await?;
    let calls = store.join(&transaction, |tx| async move {
        let (posts, labels) = (tx.repo::<Post>(), tx.repo::<Label>());
        let rare = labelled("rare 7").sort_by_rank(Direction::Desc);
        let (first, _) = posts.query_counted(&rare, Page::first(2)).await?;
        let (second, _) =
            posts.query_counted(&rare, Page::after(first.next_cursor().unwrap().clone(), 2)).await?;
        posts.query_counted(&rare, Page::before(second.previous_cursor().unwrap().clone(), 2)).await?;
        posts.count(&PostFilter::new().parent(among(Post::ID, labelled("rare 7")))).await?;
        posts.count(&rare.id(not(among(Label::POST_ID, LabelFilter::new().name("rare 8"))))).await?;
        posts.get_by(Post::SLUG, "7").await?;
        labels.all_by(Label::POST_ID, &[1, 5, 9]).await?;
        labels.replace_where(&LabelFilter::new().post_id(5), &[label(5, "new")]).await?;
        posts.update_where(&labelled("rare 9"), PostUpdate::new().rank(0)).await
    });
    assert_eq!(calls.await?, 6);

    let is_on_rows = |statement: &&Statement| {
        let quoted = ["FROM `", "FROM \""].iter().any(|from| statement.sql.contains(from));
        quoted && statement.sql.contains(" WHERE ")
    };
    let statements: Vec<Statement> = caught.lock().unwrap().iter().filter(is_on_rows).cloned().collect();
    assert!(statements.len() >= 9);
    for statement in &statements {
        assert_eq!(whole_reads_in(&transaction, statement).await?, [""; 0], "{}", statement.sql);
    }
    let unindexed = Statement::from_string(
        transaction.get_database_backend(),
        "SELECT * FROM posts WHERE parent + 1 = 2",
    );
    assert!(!whole_reads_in(&transaction, &unindexed).await?.is_empty(), "the check must be able to fail");
    Ok(())
}

/// How many index entries this session has stepped to. MySQL's plans look the same whether or not a lookup seeks.
async fn steps(on: &impl ConnectionTrait) -> anyhow::Result<u64> {
    if on.get_database_backend() != DbBackend::MySql {
        return Ok(0);
    }
    let sql = "SHOW SESSION STATUS WHERE variable_name IN ('Handler_read_next', 'Handler_read_prev')";
    let rows = on.query_all_raw(Statement::from_string(DbBackend::MySql, sql)).await?;
    rows.iter().map(|row| Ok(row.try_get_by_index::<String>(1)?.parse::<u64>()?)).sum()
}

async fn a_previous_page_reads_about_a_page_of_rows(database: Database) -> Outcome {
    let store = ready_with(&database, patient).await?;
    let items =
        (0..ROWS).map(|n| Item { rank: (n % 5 > 0).then_some(n % 5), price: (n / 2).into(), ..item(n) });
    store.repo::<Item>().save_many(&items.collect::<Vec<_>>()).await?;
    execute(&store.connection(), pick(&database, ["ANALYZE items", "ANALYZE items", "ANALYZE TABLE items"]))
        .await?;
    let tx = store.begin().await?;
    let items = tx.repo::<Item>();
    for way in [Direction::Asc, Direction::Desc] {
        for filter in [ItemFilter::new().sort_by_rank(way), ItemFilter::new().sort_by_price(way)] {
            // Each rank has 1,200 rows, so these pages lie within one, across two, and beside the NULLs.
            for offset in [3_000, 2_404, 1_204, 4_804] {
                let later = items.query(&filter, Page::new(1, offset)).await?;
                let before = steps(&tx.connection()).await?;
                let page =
                    items.query(&filter, Page::before(later.previous_cursor().unwrap().clone(), 10)).await?;
                let stepped = steps(&tx.connection()).await? - before;
                assert!(stepped < 60, "{stepped} steps at {offset} of {filter:?}");
                assert_eq!(page, items.query(&filter, Page::new(10, offset - 10)).await?);
            }
        }
    }
    Ok(())
}

async fn a_snapshot_seeks_in_long_histories(database: Database) -> Outcome {
    // Two operations share each second, and every seventh is a retraction.
    let histories = [("a", 0..2), ("b", 40..340), ("c", 0..300), ("d", 11..13), ("e", 4..305), ("f", 0..6)];
    let second = |n: i32| DateTime::UNIX_EPOCH + TimeDelta::seconds(n.into());
    let fact =
        |id: &str, n| (n % 7 != 3).then(|| Fact { id: id.into(), claim: String::new(), weight: Some(n) });
    let store = ready_with(&database, patient).await?;
    let tx = store.begin().await?;
    let facts = tx.repo::<Fact>();
    for (id, history) in histories.clone() {
        for n in history {
            let op = fact(id, n).map_or_else(|| Op::retract(id.to_owned(), "wrong"), Op::publish);
            facts.append_op(op.at(second(n / 2))).await?;
        }
    }

    for time in [-1, 0, 1, 2, 8, 20, 75, 149, 151, 170] {
        let last = |(id, history): (_, Range<i32>)| fact(id, history.into_iter().rfind(|n| n / 2 <= time)?);
        let expected: Vec<Fact> = histories.clone().into_iter().filter_map(last).collect();
        let before = steps(&facts.connection()).await?;
        assert_eq!(facts.snapshot_at(second(time), Page::default()).await?[..], expected, "at {time}");
        let stepped = steps(&facts.connection()).await? - before;
        assert!(stepped < 40, "{stepped} steps at {time}");

        let mut page = Some(Page::first(1));
        for offset in 0..expected.len() {
            let by_cursor = facts.snapshot_at(second(time), page.unwrap()).await?;
            let by_offset = facts.snapshot_at(second(time), Page::new(1, offset as u64)).await?;
            assert_eq!([&by_cursor[..], &by_offset[..]], [&expected[offset..=offset]; 2], "at {time}");
            page = by_cursor.next_cursor().map(|cursor| Page::after(cursor.clone(), 1));
        }
        assert_eq!(page.is_some(), expected.is_empty());
    }
    Ok(())
}

/// How often the table has been read whole. The store must have one connection.
async fn whole_reads(store: &Store) -> anyhow::Result<i64> {
    column::<String>(&store.connection(), "SELECT pg_stat_force_next_flush()::text").await?;
    let count = "SELECT pg_stat_get_numscans('approvals'::regclass)";
    Ok(column(&store.connection(), count).await?[0])
}

/// A connection keeps the plan that it settled on until the table is analyzed again, which can be never.
async fn keyed_calls_stop_scanning_a_table_that_has_grown(database: Database) -> Outcome {
    let store = with_tables(&database, &of::<Approval>(), |config| config.max_connections = 1).await?;
    let approvals = store.repo::<Approval>();
    let batch: Vec<Approval> = (0..20).map(pending).collect();
    let ids: Vec<_> = batch.iter().map(|approval| approval.id).collect();
    approvals.save_many(&batch).await?;
    others_run(&database, "ALTER TABLE approvals SET (autovacuum_enabled = off); ANALYZE approvals").await?;

    let approve = |id| approvals.transition_if(id, Status::Pending, Status::Approved, ApprovalUpdate::new());
    let keyed_calls = async || {
        approvals.get(&ids[0]).await?;
        approvals.get_many(&ids).await?;
        approve(&ids[0]).await?;
        try_join_all(ids[1..].iter().map(approve)).await?;
        try_join_all(ids.iter().map(|id| approvals.delete(id))).await?;
        approvals.save_many(&batch).await
    };
    // PostgreSQL settles on a plan at a statement's sixth run.
    for _ in 0..8 {
        keyed_calls().await?;
    }
    let grow = "INSERT INTO approvals (id, project, status) \
                SELECT gen_random_uuid(), 'gemini', 'pending' FROM generate_series(1, 20000)";
    others_run(&database, grow).await?;

    until("keyed calls use the index", async || {
        let before = whole_reads(&store).await?;
        keyed_calls().await?;
        Ok(whole_reads(&store).await? == before)
    })
    .await
}

async fn a_claim_does_not_list_every_expired_lease(database: Database) -> Outcome {
    let store = with_tasks(&database, patient).await?;
    let lease = async |tasks: Repo<Task>, limit, length| {
        tasks
            .claim_leased(&TaskFilter::new(), Phase::Queued, Phase::Running, TaskUpdate::new(), limit, length)
            .await
    };
    store.repo::<Task>().save_many(&(1..=2000).map(task).collect::<Vec<_>>()).await?;
    // The first five stay held, and so does the last, whose renewal tells the database's time.
    let hour = Duration::from_hours(1);
    lease(store.repo(), 5, hour).await?;
    let expiring = lease(store.repo(), 1995, Duration::from_millis(1)).await?;
    let last = &expiring[1994];
    while store.repo::<Task>().renew(&2000, last.token, hour).await? <= last.expires_at + hour {}

    let (theirs, caught) = watched(&database).await?;
    let transaction = theirs.begin().await?;
    let claimed = store.join(&transaction, |tx| lease(tx.repo(), 3, hour)).await?;
    assert_eq!(claimed.iter().map(|lease| lease.entity.id).collect::<Vec<_>>(), [6, 7, 8]);

    let is_of_both = |statement: &&Statement| {
        statement.sql.matches("SELECT").count() > 1 && statement.sql.contains("_sixfold_lease")
    };
    let statement = caught.lock().unwrap().iter().find(is_of_both).cloned().expect("it reads the leases");
    let [verb, column, lookup] = pick(
        &database,
        [
            ["EXPLAIN QUERY PLAN", "detail", "CORRELATED SCALAR SUBQUERY"],
            ["EXPLAIN", "QUERY PLAN", "Index Cond: (f_id = tasks.id)"],
            ["EXPLAIN FORMAT=TRADITIONAL", "select_type", "DEPENDENT SUBQUERY"],
        ],
    );
    let select = statement.sql.trim_start_matches("SET STATEMENT innodb_lock_wait_timeout = 1 FOR ");
    let plan = transaction.query_all_raw(Statement { sql: format!("{verb} {select}"), ..statement }).await?;
    let plan = plan.iter().map(|row| row.try_get("", column)).collect::<Result<Vec<String>, _>>()?;
    assert!(plan.iter().any(|step| step.contains(lookup)), "{plan:#?}");
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "Text", rename_all = "snake_case")]
pub enum Progress {
    Queued,
    Running,
    Done,
}

entity!(errand, "errands", Errand, [stateful, filtered_query, leases], (index(phase, due)), {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    #[repository(state, filter)]
    pub phase: Progress,
    #[repository(filter, sort)]
    pub due: i64,
    #[repository(deleted)]
    pub gone: Option<DateTimeUtc>,
});

/// In the order in which they are due, its rows are finished, held, abandoned, waiting, and not yet due.
async fn fill_queue(database: &Database, store: &Store, counts: [u32; 5]) -> Outcome {
    let [finished, held, abandoned, waiting, all] = std::array::from_fn(|n| counts[..=n].iter().sum::<u32>());
    let time = |year| {
        pick(
            database,
            ["T00:00:00+00:00", " 00:00:00+00", " 00:00:00"].map(|it| format!("'{year}-01-01{it}'")),
        )
    };
    let lease = |year, test| {
        format!(
            "INSERT INTO errands_sixfold_lease SELECT id, 1, {} FROM errands WHERE phase = 'running' AND {test}",
            time(year)
        )
    };
    let analyze = pick(database, ["ANALYZE", "ANALYZE", "ANALYZE TABLE errands, errands_sixfold_lease"]);
    let empty = pick(database, ["DELETE FROM", "TRUNCATE", "TRUNCATE"]);
    let script = format!(
        "{empty} errands; {empty} errands_sixfold_lease; INSERT INTO errands (id, phase, due) \
         SELECT n, CASE WHEN n < {finished} THEN 'done' WHEN n < {abandoned} THEN 'running' ELSE 'queued' END, n - {waiting} FROM {}; {}; {}; {analyze}",
        numbers(all),
        lease(2999, format!("id < {held}")),
        lease(2001, format!("id >= {held}")),
    );
    Ok(execute(&store.connection(), &script).await?)
}

/// The rows and index entries that this session has read. SQLite does not say.
async fn entries_read(on: &impl ConnectionTrait) -> anyhow::Result<u64> {
    let sql = "SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint FROM pg_class WHERE relname LIKE 'errands%'";
    match on.get_database_backend() {
        DbBackend::Postgres => Ok(column::<i64>(on, sql).await?[0].cast_unsigned()),
        _ => steps(on).await,
    }
}

async fn a_claim_reads_few_rows_of_a_long_queue(database: Database) -> Outcome {
    use errand::{Errand, ErrandFilter, ErrandUpdate};
    let store = with_tables(&database, &of::<Errand>(), patient).await?;
    let (due, hour) = (&ErrandFilter::new().due(lt(0)).sort_by_due(Direction::Asc), Duration::from_hours(1));
    let shapes = [
        [0, 0, 0, 9000, 0],
        [6000, 0, 0, 3000, 0],
        [3000, 3000, 30, 25, 3000],
        [3000, 20, 3000, 3000, 0],
        [0, 150, 6000, 100, 0],
    ];
    for counts @ [finished, held, abandoned, ..] in shapes {
        fill_queue(&database, &store, counts).await?;
        let (theirs, caught) = watched(&database).await?;
        let transaction = theirs.begin().await?;
        let (mut next_waiting, mut next_leased) = (finished + held + abandoned, finished + held);
        // PostgreSQL may settle on one plan for all values at a statement's sixth run.
        for round in 0..7 {
            let before = entries_read(&transaction).await?;
            let claims = store.join(&transaction, |tx| async move {
                let (errands, update) = (tx.repo::<Errand>(), ErrandUpdate::new);
                let plain = errands.claim(due, Progress::Queued, Progress::Done, update(), 2).await?;
                let leased =
                    errands.claim_leased(due, Progress::Queued, Progress::Running, update(), 2, hour).await?;
                Ok::<_, sixfold::Error>([plain[1].id, leased[1].entity.id])
            });
            let (taken, read) = (claims.await?, entries_read(&transaction).await? - before);
            assert!(read < 1500, "{read} read in round {round} of {counts:?}");
            next_waiting += 2;
            let last_waiting = next_waiting - 1;
            let next = if abandoned > 0 { &mut next_leased } else { &mut next_waiting };
            *next += 2;
            assert_eq!(taken, [last_waiting, *next - 1].map(i64::from), "{counts:?}");
        }

        let (before, none_due) = (
            entries_read(&transaction).await?,
            &ErrandFilter::new().due(lt(-9000)).sort_by_due(Direction::Asc),
        );
        let poll = store.join(&transaction, |tx| async move {
            tx.repo::<Errand>()
                .claim(none_due, Progress::Queued, Progress::Done, ErrandUpdate::new(), 2)
                .await
        });
        assert!(poll.await?.is_empty());
        assert!(entries_read(&transaction).await? - before < 50, "{counts:?}");

        let is_ordered =
            |statement: &&Statement| statement.sql.contains("ORDER BY") && statement.sql.contains("due");
        let statements: Vec<Statement> =
            caught.lock().unwrap().iter().filter(is_ordered).take(4).cloned().collect();
        assert_eq!(statements.len(), 4);
        let (verb, name) = pick(
            &database,
            [
                ("EXPLAIN QUERY PLAN", "detail"),
                ("EXPLAIN", "QUERY PLAN"),
                ("EXPLAIN FORMAT=TRADITIONAL", "key"),
            ],
        );
        for statement in statements {
            let select = statement.sql.trim_start_matches("SET STATEMENT innodb_lock_wait_timeout = 1 FOR ");
            let plan =
                transaction.query_all_raw(Statement { sql: format!("{verb} {select}"), ..statement.clone() });
            let step = |row: &sea_orm::QueryResult| {
                row.try_get::<Option<String>>("", name).unwrap().unwrap_or_default()
            };
            let plan = plan.await?.iter().map(step).collect::<Vec<_>>().join("\n");
            let by_queue = plan.contains("errands_phase_due_idx") && !plan.contains("TEMP B-TREE");
            let by_lease =
                plan.contains("errands_sixfold_lease_expires_idx") && !plan.contains("errands_phase_due_idx");
            assert!(by_queue || by_lease, "{counts:?}: {select}\n{plan}");
        }
        transaction.rollback().await?;
    }
    Ok(())
}

use chrono::Utc;

use super::*;
use crate::engine::samples::{Fact, Job, int, on_each_database, row, text};
use crate::mvcc::Terms;
use crate::table::{Assignments, Clause, Comparison, Record, Test};

/// One that sees only the keys above 2.
fn restricted(engine: &Engine, table: &'static Table) -> UntypedRepo {
    let mut repository = UntypedRepo::new(engine.clone(), table);
    repository.call.visible.restriction =
        Some(Clause::Column(0, Test::Compare(Comparison::Gt, int(2))).into());
    repository
}

fn ids(rows: impl IntoIterator<Item = Row>) -> Vec<i64> {
    rows.into_iter().filter_map(|row| row[0].as_int()).collect()
}

#[tokio::test]
async fn a_restriction_holds_for_every_way_of_reading() -> Result<()> {
    on_each_database(async |engine| {
        let (jobs, facts) = (restricted(engine, Job::table()), restricted(engine, Fact::table()));
        jobs.put_many(Put::Create, (1..=4).map(|id| row(id, "waiting"))).await?;
        for id in 1..=4 {
            let publish = Intent::Publish(row(id, "so"), Terms::default());
            facts.write(Write::new(Fact::table(), vec![int(id)], publish)).await?;
        }
        let (all, page) = (|| Selection::new(Vec::new(), Job::table().key_order()), Page::default);

        for (id, seen) in [(2, 0), (3, 1)] {
            let key = || vec![int(id)];
            assert_eq!(jobs.get(key()).await?.iter().len(), seen);
            assert_eq!(jobs.lock(key()).await?.iter().len(), seen);
            assert_eq!(jobs.history(key(), page()).await?.len(), seen);
            assert_eq!(facts.log(key(), page()).await?.len(), seen);
        }
        assert_eq!(ids(jobs.get_many((1..=5).map(|id| vec![int(id)]).collect()).await?), [3, 4]);
        assert_eq!(ids(jobs.page(all(), page()).await?), [3, 4]);
        assert_eq!(ids(jobs.stream_page(all(), None).await?.rows), [3, 4]);
        assert_eq!(jobs.measure(all(), Measure::Sum(0), None).await?, [(Value::Null, int(7))]);
        assert_eq!(jobs.extreme(all(), 0, Direction::Asc).await?, int(3));
        assert_eq!(ids(facts.snapshot(Utc::now(), page()).await?), [3, 4]);
        assert_eq!(
            ids(jobs.changes(Position::START, 10).await?.into_iter().map(|change| change.value)),
            [3, 4]
        );

        let set = vec![(1, text("running"))];
        let claim = Claim {
            selection: all(),
            state: 1,
            from: text("waiting"),
            to: text("running"),
            assignments: Assignments { set, add: Vec::new() },
            limit: 1,
            lease: None,
        };
        assert_eq!(ids(jobs.claim(claim).await?.into_iter().filter_map(|outcome| outcome.row)), [3]);
        assert_eq!(ids(jobs.write_where(all(), Intent::Delete, Wanted::Keys).await?.keys), [3, 4]);
        Ok(())
    })
    .await
}

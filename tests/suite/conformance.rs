//! The conformance suite, called as any other crate would call it.

mod attributed;

use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold_conformance::{Memory, Suite, Test, conformance, register, sample};

use crate::Outcome;
use crate::entities::*;
use attributed::{Article, Purchase, PurchaseFilter, Shop, Step, Visit};

/// On every database, and in memory.
macro_rules! everywhere {
    ($($entity:ty),*) => {$(
        conformance!($entity);
        conformance!($entity, implementation = || async { Memory::<$entity>::new() });
    )*};
}

everywhere!(Approval, Item, job::Job, Everything, link::Link, Event, reading::Reading, Fact, clause::Clause);
everywhere!(settings::Settings, policy::Policy, report::Report, Task);

/// Every case on SQLite. The servers are slow, and get those that are most about attributes.
fn briefly<T: Record>(suite: Suite<T>) -> Vec<Test> {
    let words = "::sqlite:: tenant stamp updated delet restor addition initial while_in claim random";
    let mut tests = suite.into_tests();
    tests.retain(|test| words.split(' ').any(|word| test.name().contains(word)));
    tests
}

register!(briefly(Suite::<Purchase>::new().tables(Tables::new().with::<Shop>())));
register!(briefly(Suite::<Visit>::new()));
register!(briefly(Suite::<Article>::new()));
conformance!(Purchase, implementation = || async { Memory::<Purchase>::new() });
conformance!(Visit, implementation = || async { Memory::<Visit>::new() });
conformance!(Article, implementation = || async { Memory::<Article>::new() });
conformance!(Shop, implementation = || async { Memory::<Shop>::new() });
conformance!(
    Purchase,
    name = "PurchaseByTenant",
    implementation_by_tenant = || async {
        let all = Memory::<Purchase>::new();
        move |shop: i64| all.for_tenant(shop)
    },
);

conformance!(
    Member,
    tables = Tables::new().with::<Team>(),
    prepare = |store| async move {
        store.repo::<Team>().save_many(&[1, 2].map(|id| Team { id, name: format!("team {id}") })).await
    },
    samples = |n| Member { team_id: n as i32 % 2 + 1, ..sample(n).unwrap() },
);

tests!(memory_shares_its_rows_between_tenants_and_keeps_deleted_ones);

async fn memory_shares_its_rows_between_tenants_and_keeps_deleted_ones() -> Outcome {
    let long_ago = chrono::DateTime::UNIX_EPOCH;
    let done = Purchase { shop_id: 7, step: Step::Done, ..sample(1)? };
    let [gone, old] = [2, 3].map(|id| Purchase { id, deleted_at: Some(long_ago), ..done.clone() });
    let other = Purchase { id: 4, shop_id: 8, ..done.clone() };
    let memory = Memory::holding(&[gone, old, other])?;
    let (seven, everything) = (memory.for_tenant(7), PurchaseFilter::new());

    assert_eq!(memory.count(&everything).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(seven.count(&everything).await?, 0);
    assert_eq!(seven.with_deleted().count(&everything).await?, 2);
    assert!(seven.restore(&2).await?);
    assert_eq!(seven.get(&2).await?.map(|it| (it.step, it.created_at)), Some((Step::Done, done.created_at)));
    assert_eq!(seven.purge_deleted(chrono::Utc::now()).await?, 1);
    assert_eq!(seven.for_all_tenants().with_deleted().count(&everything).await?, 2);
    Ok(())
}

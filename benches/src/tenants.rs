//! What a tenant, stamps and soft deletion cost, when each caller is another tenant.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;
use sixfold::table::category::Stateful;

use crate::contention::{closed_loops, rates};
use crate::entities::Stage;
use crate::report::{Lines, times};
use crate::site::Site;

const TENANTS: i64 = 64;
const ROWS_EACH: i64 = 800;

trait Sample: Stateful<Id = i64, State = Stage> {
    fn new(id: i64, stage: Stage) -> Self;

    fn stage(&self) -> Stage;

    fn owned_by(owner: String) -> Self::Update;
}

macro_rules! sample {
    ($module:ident, $table:literal, $id:ident, { $($(#[$attribute:meta])? $field:ident: [$($type:tt)*] = $value:expr),* }) => {
        mod $module {
            use super::*;

            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table)]
            #[repository(name = Order, stateful)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i64,
                #[repository(state)]
                pub stage: Stage,
                #[repository(update)]
                pub owner: String,
                pub amount: i64,
                $($(#[$attribute])? pub $field: $($type)*,)*
            }

            #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}

            impl Sample for Model {
                fn new($id: i64, stage: Stage) -> Self {
                    Self { id: $id, stage, owner: worker(), amount: $id * 7, $($field: $value),* }
                }

                fn stage(&self) -> Stage {
                    self.stage
                }

                fn owned_by(owner: String) -> OrderUpdate {
                    OrderUpdate::new().owner(owner)
                }
            }
        }
    };
}

sample!(narrow, "narrow_orders", id, {});
sample!(plain, "plain_orders", id, {
    #[sea_orm(indexed)]
    shop: [i64] = id % TENANTS,
    created_at: [DateTimeUtc] = chrono::Utc::now(),
    updated_at: [DateTimeUtc] = chrono::Utc::now(),
    deleted_at: [Option<DateTimeUtc>] = None
});
sample!(managed, "managed_orders", id, {
    #[repository(tenant)]
    shop: [i64] = id % TENANTS,
    #[repository(created)]
    created_at: [DateTimeUtc] = DateTimeUtc::UNIX_EPOCH,
    #[repository(updated)]
    updated_at: [DateTimeUtc] = DateTimeUtc::UNIX_EPOCH,
    #[repository(deleted)]
    deleted_at: [Option<DateTimeUtc>] = None
});

#[derive(Clone, Copy)]
enum Work {
    Get,
    TransitionIf,
    Save,
}

/// One entity's rows, and whether each is taken.
struct Orders<T> {
    by_tenant: Vec<Repo<T>>,
    are_taken: Vec<AtomicBool>,
}

fn worker() -> String {
    format!("worker {:06}", fastrand::u32(..1_000_000))
}

impl<T: Sample> Orders<T> {
    async fn fill(site: &Site) -> Result<Arc<Self>> {
        site.store.setup(&Tables::new().with::<T>()).await?;
        let rows: Vec<T> = (0..TENANTS * ROWS_EACH).map(|id| T::new(id, Stage::Open)).collect();
        site.store.for_all_tenants().repo().save_many(&rows).await?;
        site.analyze(T::table().name()).await?;
        let by_tenant = (0..TENANTS).map(|tenant| site.store.for_tenant(tenant).repo()).collect();
        Ok(Arc::new(Self { by_tenant, are_taken: rows.iter().map(|_| false.into()).collect() }))
    }

    async fn call(self: Arc<Self>, work: Work, tenant: i64) -> sixfold::Result<()> {
        let id = fastrand::i64(0..ROWS_EACH) * TENANTS + tenant;
        let (orders, is_taken) = (&self.by_tenant[tenant as usize], &self.are_taken[id as usize]);
        let stage = if is_taken.load(Relaxed) { Stage::Taken } else { Stage::Open };
        let is_right = match work {
            Work::Get => orders.get(&id).await?.is_some_and(|order| order.stage() == stage),
            Work::TransitionIf => {
                is_taken.fetch_not(Relaxed);
                orders.transition_if(&id, stage, stage.other(), T::owned_by(worker())).await?
            }
            Work::Save => orders.save(&T::new(id, stage)).await?.id() == id,
        };
        if is_right { Ok(()) } else { Err(sixfold::Error::new(ErrorKind::Backend, "a wrong answer")) }
    }

    async fn rate(self: &Arc<Self>, work: Work) -> Result<f64> {
        let orders = self.clone();
        let loops = closed_loops(TENANTS, move |tenant| orders.clone().call(work, tenant)).await?;
        ensure!(loops.failures == 0, "{} calls on {} failed", loops.failures, T::table().name());
        Ok(loops.rate)
    }
}

pub async fn measure(site: &Site, rounds: usize) -> Result<Lines> {
    let narrow = Orders::<narrow::Order>::fill(site).await?;
    let plain = Orders::<plain::Order>::fill(site).await?;
    let managed = Orders::<managed::Order>::fill(site).await?;
    let mut lines = Lines::new();
    for (work, name) in [(Work::Get, "get"), (Work::TransitionIf, "transition_if"), (Work::Save, "save")] {
        let [narrow, plain, managed] = times(rounds, async |turn| match turn {
            0 => narrow.rate(work).await,
            1 => plain.rate(work).await,
            _ => managed.rate(work).await,
        })
        .await?;
        lines.push((
            format!(
                "`{name}` a second with a tenant, stamps and soft deletion, against the same columns without"
            ),
            rates(plain, managed),
        ));
        lines.push((
            format!("`{name}` likewise, against an entity that lacks those four columns"),
            rates(narrow, managed),
        ));
    }
    Ok(lines)
}

//! Whether a claim takes longer from a long queue than from a short one.

use std::time::Duration;

use anyhow::{Result, ensure};
use sea_orm::entity::prelude::*;
use sixfold::matchers::lt;
use sixfold::prelude::*;

use crate::growth::{ratio, timed};
use crate::report::{Lines, times};
use crate::site::Site;
use delivery::{Delivery, DeliveryFilter, DeliveryUpdate};

const SIZES: [i64; 2] = [5_000, 500_000];
/// Of each kind, from each queue.
const CLAIMS: usize = 61;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum, State)]
#[sea_orm(rs_type = "String", db_type = "String(StringLen::N(32))", rename_all = "snake_case")]
pub enum Progress {
    Waiting,
    Running,
    Finished,
}

mod delivery {
    use super::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
    #[sea_orm(table_name = "deliveries")]
    #[repository(name = Delivery, stateful, filtered_query, leases, index(state, due))]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        #[repository(state, filter)]
        pub state: Progress,
        #[repository(filter, sort)]
        pub due: DateTimeUtc,
        pub address: String,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

/// The two queues take turns, so that a busy moment slows both.
pub async fn measure(site: &Site) -> Result<Lines> {
    let now = chrono::Utc::now();
    let short = Queue::fill(site, SIZES[0], now).await?;
    let both = async |other: &Site| {
        let queues = [&short, &Queue::fill(other, SIZES[1], now).await?];
        let plain = times(CLAIMS, async |n| timed(queues[n].claim()).await).await?;
        let leased = times(CLAIMS, async |n| timed(queues[n].lease(10)).await).await?;
        Ok(vec![
            (format!("`claim` of 10 from {} rows against {}", SIZES[1], SIZES[0]), ratio(plain)),
            ("`claim_leased`, likewise".into(), ratio(leased)),
        ])
    };
    Site::with(site.backend, site.link, both).await
}

struct Queue {
    deliveries: Repo<Delivery>,
    due: DeliveryFilter,
}

impl Queue {
    /// In the order in which they are due, 60% of the rows are finished, 2% are held under leases, 28% are waiting,
    /// and the rest are not yet due.
    async fn fill(site: &Site, rows: i64, now: DateTimeUtc) -> Result<Self> {
        site.store.setup(&Tables::new().with::<Delivery>()).await?;
        let due = DeliveryFilter::new().due(lt(now)).sort_by_due(Direction::Asc);
        let queue = Self { deliveries: site.store.repo(), due };
        let delivery = |id| Delivery {
            id,
            state: if id < rows * 6 / 10 { Progress::Finished } else { Progress::Waiting },
            due: now + chrono::TimeDelta::seconds(id - rows * 9 / 10),
            address: "somewhere".into(),
        };
        for start in (0..rows).step_by(SIZES[0] as usize) {
            queue.deliveries.save_many(&(start..start + SIZES[0]).map(delivery).collect::<Vec<_>>()).await?;
        }
        site.analyze("deliveries").await?;
        queue.lease((rows / 50).cast_unsigned()).await?;
        site.analyze("deliveries").await?;
        site.analyze("deliveries_sixfold_lease").await?;
        Ok(queue)
    }

    async fn claim(&self) -> Result<()> {
        let (from, to, update) = (Progress::Waiting, Progress::Running, DeliveryUpdate::new());
        let claimed = self.deliveries.claim(&self.due, from, to, update, 10).await?;
        ensure!(claimed.len() == 10, "the queue ran dry");
        Ok(())
    }

    async fn lease(&self, rows: u64) -> Result<()> {
        let (from, to, update) = (Progress::Waiting, Progress::Running, DeliveryUpdate::new());
        let claimed = self.deliveries.claim_leased(&self.due, from, to, update, rows, HOUR).await?;
        ensure!(claimed.len() as u64 == rows, "the queue ran dry");
        Ok(())
    }
}

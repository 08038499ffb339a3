//! Whether a claim takes longer from a long queue than from a short one.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sea_orm::entity::prelude::*;
use sixfold::matchers::lt;
use sixfold::prelude::*;

use crate::growth::ratio;
use crate::report::{Lines, median};
use crate::site::Site;
use delivery::{Delivery, DeliveryFilter, DeliveryUpdate};

const SIZES: [i64; 2] = [5_000, 500_000];
/// Of each kind. The first ones only warm the caches up.
const CLAIMS: usize = 60;
const WARM_UP: usize = 10;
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
    }

    impl ActiveModelBehavior for ActiveModel {}
}

pub async fn measure(site: &Site) -> Result<Lines> {
    site.store.setup(&Tables::new().with::<Delivery>()).await?;
    let [short, long] = [claims(site, SIZES[0]).await?, claims(site, SIZES[1]).await?];
    Ok(vec![
        (format!("`claim` of 10 from {} rows against {}", SIZES[1], SIZES[0]), ratio([short[0], long[0]])),
        ("`claim_leased`, likewise".into(), ratio([short[1], long[1]])),
    ])
}

/// The milliseconds of a claim without a lease, and of one with. In the order in which they are due, 60% of the rows
/// are finished, 2% are held under leases, 28% are waiting, and the rest are not yet due.
async fn claims(site: &Site, rows: i64) -> Result<[f64; 2]> {
    let (deliveries, now) = (site.store.repo::<Delivery>(), chrono::Utc::now());
    let due = DeliveryFilter::new().due(lt(now)).sort_by_due(Direction::Asc);
    let lease = |limit| {
        deliveries.claim_leased(
            &due,
            Progress::Waiting,
            Progress::Running,
            DeliveryUpdate::new(),
            limit,
            HOUR,
        )
    };
    let delivery = |id| Delivery {
        id,
        state: if id < rows * 6 / 10 { Progress::Finished } else { Progress::Waiting },
        due: now + chrono::TimeDelta::seconds(id - rows * 9 / 10),
    };
    site.empty("deliveries").await?;
    site.empty("deliveries_sixfold_lease").await?;
    for start in (0..rows).step_by(SIZES[0] as usize) {
        deliveries.save_many(&(start..start + SIZES[0]).map(delivery).collect::<Vec<_>>()).await?;
    }
    site.analyze("deliveries").await?;
    lease((rows / 50).cast_unsigned()).await?;
    site.analyze("deliveries").await?;
    site.analyze("deliveries_sixfold_lease").await?;

    let mut taken = [Vec::new(), Vec::new()];
    for turn in 0..CLAIMS * 2 {
        let started = Instant::now();
        let claimed = match turn % 2 {
            0 => deliveries
                .claim(&due, Progress::Waiting, Progress::Running, DeliveryUpdate::new(), 10)
                .await?
                .len(),
            _ => lease(10).await?.len(),
        };
        taken[turn % 2].push(started.elapsed().as_secs_f64() * 1e3);
        ensure!(claimed == 10, "the queue ran dry");
    }
    Ok(taken.map(|mut times| median(times.split_off(WARM_UP))))
}

//! More busy tables than connections.

use anyhow::{Result, ensure};
use futures_util::future::BoxFuture;
use sea_orm::entity::prelude::*;
use sixfold::prelude::*;

use crate::contention::closed_loops;
use crate::report::Lines;
use crate::site::Site;

type Save = fn(&Store, i64) -> BoxFuture<'static, sixfold::Result<()>>;

macro_rules! counters {
    ($($module:ident $table:literal)*) => {
        $(mod $module {
            use super::*;

            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
            #[sea_orm(table_name = $table)]
            #[repository(name = Counter, id_keyed)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i64,
                pub count: i64,
            }

            #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}

            pub fn save(store: &Store, id: i64) -> BoxFuture<'static, sixfold::Result<()>> {
                let counters = store.repo::<Counter>();
                Box::pin(async move { counters.save(&Counter { id, count: fastrand::i64(..) }).await.map(drop) })
            }
        })*

        const SAVES: &[Save] = &[$($module::save),*];

        fn tables() -> Tables {
            Tables::new()$(.with::<$module::Counter>())*
        }
    };
}

counters! {
    t0 "t0" t1 "t1" t2 "t2" t3 "t3" t4 "t4" t5 "t5" t6 "t6" t7 "t7" t8 "t8" t9 "t9"
    t10 "t10" t11 "t11" t12 "t12" t13 "t13" t14 "t14" t15 "t15" t16 "t16" t17 "t17" t18 "t18" t19 "t19"
    t20 "t20" t21 "t21" t22 "t22" t23 "t23" t24 "t24" t25 "t25" t26 "t26" t27 "t27" t28 "t28" t29 "t29"
    t30 "t30" t31 "t31" t32 "t32" t33 "t33" t34 "t34" t35 "t35" t36 "t36" t37 "t37" t38 "t38" t39 "t39"
    t40 "t40" t41 "t41" t42 "t42" t43 "t43" t44 "t44" t45 "t45" t46 "t46" t47 "t47" t48 "t48" t49 "t49"
}

pub async fn measure(site: &Site) -> Result<Lines> {
    site.store.setup(&tables()).await?;
    let store = site.store.clone();
    let loops = closed_loops(20 * SAVES.len() as i64, move |caller| {
        SAVES[caller as usize % SAVES.len()](&store, caller)
    })
    .await?;
    ensure!(loops.failures == 0, "{} saves failed", loops.failures);
    Ok(vec![(
        format!("Saves a second to {} tables at once, by 20 callers each", SAVES.len()),
        format!("{:.0}", loops.rate),
    )])
}

//! A service's calls against hand-written sqlx, with pools of one size on both sides.

use std::sync::Arc;

use anyhow::Result;

use crate::Arguments;
use crate::load::{Ledger, Work};
use crate::peers::{self, SIXFOLD, SQLX};
use crate::report::Cell;
use crate::site::Site;

const ROWS: i64 = 51_200;
/// The callers at which p99 is compared.
pub const MANY: usize = 64;
const CALLERS: [usize; 3] = [1, 8, MANY];
const WORK: [Work; 8] = [
    Work::Get,
    Work::TransitionIf,
    Work::OneInTenLoses,
    Work::FeedAndVersion,
    Work::Page,
    Work::Transaction,
    Work::Set,
    Work::Transfer,
];

/// Gives each size of pool its cells.
pub async fn measure(site: &Site, arguments: &Arguments) -> Result<Vec<(u32, Vec<Cell>)>> {
    let ledger = Ledger::fill(site, ROWS).await?;
    let mut by_pool = Vec::new();
    for &pool in &arguments.pools {
        let store = site.open(pool).await?;
        let mut peers = vec![
            (SIXFOLD, Arc::new(peers::sixfold::Sixfold::new(&store)) as _),
            (SQLX, peers::sqlx::connect(site, pool).await?),
        ];
        peers.retain(|(name, _)| arguments.has_peer(name));
        let mut cells = Vec::new();
        for work in arguments.chosen_work(&WORK) {
            cells.extend(
                ledger.compare(site, &peers, work, &arguments.chosen_callers(&CALLERS), arguments).await?,
            );
        }
        by_pool.push((pool, cells));
        store.close().await?;
    }
    ledger.check(site).await?;
    Ok(by_pool)
}

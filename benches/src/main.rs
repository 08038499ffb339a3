//! sixfold beside its peers, on the same tables. `scripts/bench` runs it, and `docs/performance.md` has the method.

mod chart;
mod claiming;
mod contention;
mod entities;
mod following;
mod growth;
mod large_jobs;
mod load;
mod many_tables;
mod peers;
mod report;
mod site;

use std::time::Duration;

use anyhow::Result;
use clap::Parser;

use load::{Ledger, Work};
use report::{Cell, Figures, Lines};
use site::{Backend, Site};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Calls,
    Growth,
    Bulk,
    Claim,
    Feed,
    Contention,
    Tables,
    Large,
}

#[derive(Parser)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', default_value = "postgres,sqlite,mariadb")]
    databases: Vec<Backend>,
    #[arg(long, value_delimiter = ',', default_value = "10000,1000000")]
    rows: Vec<i64>,
    #[arg(long, value_delimiter = ',', default_value = "1,8,64,512")]
    callers: Vec<usize>,
    #[arg(long, value_delimiter = ',', default_value = "get,transition-if,save,append,transaction")]
    work: Vec<Work>,
    /// Only these of the peers, beside sixfold
    #[arg(long, value_delimiter = ',')]
    peers: Vec<String>,
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How long each peer runs in each round
    #[arg(long, default_value_t = 400)]
    milliseconds: u64,
    /// The size of the peers' pools on a server
    #[arg(long, default_value_t = 32)]
    pool: u32,
    /// What to measure
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "calls,growth,bulk,claim,feed,contention,tables,large"
    )]
    parts: Vec<Part>,
    /// Write the figures and the chart into this folder's performance pages
    #[arg(long)]
    publish: Option<std::path::PathBuf>,
    /// Stream the jobs at this URL and print the peak memory, in a process that has done nothing else
    #[arg(long, hide = true)]
    stream: Option<String>,
}

async fn measure(site: &Site, arguments: &Arguments, rows: i64, figures: &mut Figures) -> Result<()> {
    let ledger = Ledger::fill(site, rows).await?;
    if !arguments.parts.contains(&Part::Calls) {
        return Ok(());
    }
    let mut peers = peers::all(site, arguments.pool).await?;
    peers.retain(|(name, _)| {
        *name == peers::SIXFOLD || arguments.peers.is_empty() || arguments.peers.iter().any(|p| p == name)
    });
    let span = Duration::from_millis(arguments.milliseconds);
    for &work in &arguments.work {
        let peers: Vec<_> =
            peers.iter().filter(|(_, peer)| work != Work::Transaction || peer.has_transactions()).collect();
        // Opens every connection and prepares its statements.
        for (_, peer) in &peers {
            ledger.run(peer, work, 64, span).await?;
        }
        for &callers in arguments.callers.iter().filter(|&&n| work != Work::Transaction || n == 1 || n == 64)
        {
            let mut samples = vec![Vec::new(); peers.len()];
            for round in 0..arguments.rounds {
                for turn in (0..peers.len()).map(|n| (n + round) % peers.len()) {
                    samples[turn].push(ledger.run(&peers[turn].1, work, callers, span).await?);
                }
            }
            let results = peers.iter().map(|(name, _)| *name).zip(samples).collect();
            let cell = Cell { backend: site.backend, rows, work, callers, results };
            eprintln!("{}", cell.summary());
            figures.cells.push(cell);
        }
    }
    ledger.check(site).await
}

async fn others(site: &Site, arguments: &Arguments, rows: i64) -> Result<Lines> {
    let mut all = Vec::new();
    for part in &arguments.parts {
        let lines = match part {
            Part::Calls => continue,
            Part::Growth => growth::measure(site, rows).await?,
            Part::Bulk => growth::bulk(site, arguments.rounds).await?,
            Part::Claim => claiming::measure(site, arguments.rounds).await?,
            Part::Feed => following::measure(site, arguments.rounds).await?,
            Part::Contention => contention::measure(site).await?,
            Part::Tables => many_tables::measure(site).await?,
            Part::Large => large_jobs::measure(site, arguments.rounds).await?,
        };
        lines.iter().for_each(|(label, figure)| eprintln!("{label}: {figure}"));
        all.extend(lines);
    }
    Ok(all)
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if let Some(url) = &arguments.stream {
        return growth::stream_and_print_memory(url).await;
    }
    let mut figures = Figures::default();
    for &backend in &arguments.databases {
        for &rows in &arguments.rows {
            let site = Site::create(backend).await?;
            let measured = async {
                measure(&site, &arguments, rows, &mut figures).await?;
                if Some(&rows) == arguments.rows.last() {
                    figures.others.push((backend, others(&site, &arguments, rows).await?));
                }
                anyhow::Ok(())
            };
            let measured = measured.await;
            site.remove().await?;
            measured?;
        }
    }
    println!("{}\n{}", figures.headline(), figures.tables());
    arguments.publish.map_or(Ok(()), |folder| figures.publish(&folder))
}

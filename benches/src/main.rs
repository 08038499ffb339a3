//! sixfold beside its peers, on the same tables. `scripts/bench` runs it, and `docs/performance.md` has the method.

mod bulk;
mod chart;
mod claiming;
mod contention;
mod entities;
mod following;
mod growth;
mod large_jobs;
mod load;
mod long_queue;
mod many_tables;
mod network;
mod pages;
mod peers;
mod relations;
mod report;
mod service;
mod site;
mod tenants;

use anyhow::Result;
use clap::Parser;

use load::{Ledger, Work};
use pages::{Column, Figures};
use report::{Cell, Lines};
use site::{Backend, Link, Site};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    /// A service's calls against sqlx
    Service,
    Claim,
    Bulk,
    Feed,
    /// A list page that needs a subquery
    Relations,
    /// Single calls against every peer, on a large table. This and the rest run on loopback only
    Peers,
    Growth,
    Contention,
    Tables,
    Large,
    /// An entity with a tenant, stamps and soft deletion against a plain one
    Tenants,
    /// Claims from a long queue against a short one
    Queue,
}

#[derive(Parser)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', default_value = "postgres,mariadb,sqlite")]
    databases: Vec<Backend>,
    /// How the servers are reached
    #[arg(long, value_delimiter = ',', default_value = "loopback,network")]
    links: Vec<Link>,
    /// What to measure
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "service,claim,bulk,feed,relations,peers,growth,contention,tables,large,tenants,queue"
    )]
    parts: Vec<Part>,
    /// Only this work
    #[arg(long, value_delimiter = ',')]
    work: Vec<Work>,
    /// These numbers of callers, in place of each part's own
    #[arg(long, value_delimiter = ',')]
    callers: Vec<usize>,
    /// The sizes of both sides' pools. In the part `peers`, they have the first and sixfold its default
    #[arg(long, value_delimiter = ',', default_value = "32,10")]
    pools: Vec<u32>,
    /// The size of the large table
    #[arg(long, default_value_t = 1_000_000)]
    rows: i64,
    /// Only these of the peers, beside sixfold
    #[arg(long, value_delimiter = ',')]
    peers: Vec<String>,
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How long each peer runs in each round
    #[arg(long, default_value_t = 400)]
    milliseconds: u64,
    /// Write the figures into the README and the manual of the project in this folder
    #[arg(long, conflicts_with_all = ["databases", "links", "parts", "work", "callers", "pools", "peers"])]
    publish: Option<std::path::PathBuf>,
    /// Stream the jobs at this URL and print the peak memory, in a process that has done nothing else
    #[arg(long, hide = true)]
    stream: Option<String>,
}

impl Arguments {
    fn chosen_work(&self, usual: &[Work]) -> Vec<Work> {
        usual.iter().copied().filter(|work| self.work.is_empty() || self.work.contains(work)).collect()
    }

    fn chosen_callers(&self, usual: &[usize]) -> Vec<usize> {
        if self.callers.is_empty() { usual } else { &self.callers }.to_vec()
    }

    fn has_peer(&self, name: &str) -> bool {
        name == peers::SIXFOLD || self.peers.is_empty() || self.peers.iter().any(|peer| peer == name)
    }
}

async fn against_sqlx(site: &Site, arguments: &Arguments, column: &mut Column) -> Result<()> {
    for part in &arguments.parts {
        match part {
            Part::Service => column.by_pool = service::measure(site, arguments).await?,
            Part::Claim => {
                column.against_sqlx.extend(shown(claiming::measure(site, arguments.rounds).await?))
            }
            Part::Bulk => column.against_sqlx.extend(shown(bulk::measure(site, arguments.rounds).await?)),
            Part::Feed => {
                column.against_sqlx.extend(shown(following::measure(site, arguments.rounds).await?))
            }
            Part::Relations => {
                column.against_sqlx.extend(shown(relations::measure(site, arguments.rounds).await?))
            }
            Part::Peers
            | Part::Growth
            | Part::Contention
            | Part::Tables
            | Part::Large
            | Part::Tenants
            | Part::Queue => {}
        }
    }
    Ok(())
}

async fn on_a_large_table(site: &Site, arguments: &Arguments, column: &mut Column) -> Result<()> {
    let needs_rows = arguments.parts.iter().any(|part| matches!(part, Part::Peers | Part::Growth));
    let ledger = Ledger::fill(site, if needs_rows { arguments.rows } else { 0 }).await?;
    for part in &arguments.parts {
        match part {
            Part::Peers => column.against_all = against_all(site, &ledger, arguments).await?,
            Part::Growth => column.others.extend(shown(growth::measure(site, arguments.rows).await?)),
            Part::Contention => column.others.extend(shown(contention::measure(site).await?)),
            Part::Tables => column.others.extend(shown(many_tables::measure(site).await?)),
            Part::Large => column.others.extend(shown(large_jobs::measure(site, arguments.rounds).await?)),
            Part::Tenants => column.others.extend(shown(tenants::measure(site, arguments.rounds).await?)),
            Part::Queue => column.others.extend(shown(long_queue::measure(site).await?)),
            Part::Service | Part::Claim | Part::Bulk | Part::Feed | Part::Relations => {}
        }
    }
    Ok(())
}

async fn against_all(site: &Site, ledger: &Ledger, arguments: &Arguments) -> Result<Vec<Cell>> {
    let mut peers = peers::all(site, arguments.pools[0]).await?;
    peers.retain(|(name, _)| arguments.has_peer(name));
    let callers = arguments.chosen_callers(&[1, 8, 64, 512]);
    let mut cells = Vec::new();
    for work in arguments.chosen_work(&[Work::Get, Work::TransitionIf, Work::Save, Work::Append]) {
        cells.extend(ledger.compare(site, &peers, work, &callers, arguments).await?);
    }
    ledger.check(site).await?;
    Ok(cells)
}

fn shown(lines: Lines) -> Lines {
    lines.iter().for_each(|(label, figure)| eprintln!("{label}: {figure}"));
    lines
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if let Some(url) = &arguments.stream {
        return growth::stream_and_print_memory(url).await;
    }
    let mut figures = Figures { rows: arguments.rows, columns: Vec::new() };
    for &backend in &arguments.databases {
        for &link in
            arguments.links.iter().filter(|link| backend != Backend::Sqlite || **link == Link::Loopback)
        {
            let mut column = Column::new(link.title(backend));
            Site::with(backend, link, async |site| against_sqlx(site, &arguments, &mut column).await).await?;
            if link == Link::Loopback {
                Site::with(backend, link, async |site| on_a_large_table(site, &arguments, &mut column).await)
                    .await?;
            }
            figures.columns.push(column);
        }
    }
    println!("{}\n{}", figures.summary(), figures.details());
    arguments.publish.map_or(Ok(()), |folder| figures.publish(&folder))
}

//! Writers in several processes, a fault, and a check of what is left. `scripts/faults` runs it.

mod check;
mod client;
mod clusters;
#[path = "../suite/declare.rs"]
mod declare;
mod entities;
mod link;
mod partitions;
#[path = "../suite/proxy.rs"]
#[expect(dead_code, reason = "only the suite counts requests")]
mod proxy;
mod races;
mod record;
mod server;
mod settings;
mod single;
mod tls;
mod trial;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Parser;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use check::Breach;
use client::Flaw;
use clusters::Exam;
use proxy::Fault;
use races::across_nodes;
use server::Product;
use single::{Kind, Mishap};

/// No scenario runs longer.
const LIMIT: Duration = Duration::from_mins(30);

const SHORT: [&str; 8] = [
    "sqlite: clients killed",
    "sqlite: a store that loses writes",
    "postgres: server killed",
    "mariadb: cut after a commit",
    "galera: a race lost while preparing",
    "standby: a feed is followed",
    "standby: partition from the primary",
    "pgbouncer: pooler killed",
];

#[derive(Parser)]
#[command(bin_name = "scripts/faults", args_conflicts_with_subcommands = true)]
struct Arguments {
    /// Run only the scenarios whose names have any of these in them
    names: Vec<String>,
    /// Run those that CI does: a few faults, and the deployments
    #[arg(long)]
    short: bool,
    #[command(subcommand)]
    client: Option<Client>,
}

#[derive(clap::Subcommand)]
enum Client {
    #[command(hide = true)]
    Write { url: String, flaw: Option<Flaw> },
    #[command(hide = true)]
    Follow { url: String },
    #[command(hide = true)]
    Lease { url: String },
}

type Scenario = (String, LocalBoxFuture<'static, Result<String>>);

fn scenarios() -> Vec<Scenario> {
    let anywhere = [("clients killed", Mishap::ClientsKilled), ("pool used up", Mishap::PoolUsedUp)];
    let on_a_file = [
        ("four processes on one file", Mishap::None),
        ("file-size limit", Mishap::DiskFull),
        ("a store that loses writes", Mishap::Flawed(Flaw::LosesWrites, Breach::Lost)),
        ("a store that writes twice", Mishap::Flawed(Flaw::WritesTwice, Breach::Twice)),
        ("a store with two winners", Mishap::Flawed(Flaw::TellsLosersTheyWon, Breach::TwoWinners)),
        ("a store that denies writes", Mishap::Flawed(Flaw::DeniesWrites, Breach::Denied)),
        ("a store that skips the feed", Mishap::Flawed(Flaw::SkipsTheFeed, Breach::Feed)),
        ("a store that tears sets", Mishap::Flawed(Flaw::TearsSets, Breach::Torn)),
    ];
    let on_a_server = [
        ("server killed", Mishap::ServerKilled),
        ("server restarted", Mishap::ServerRestarted),
        ("cut before a commit", Mishap::Network(Fault::CutBefore)),
        ("cut during a commit", Mishap::Network(Fault::CutDuring)),
        ("cut after a commit", Mishap::Network(Fault::Cut)),
        ("connection gone silent", Mishap::Network(Fault::Silence)),
        ("worker's clock ahead", Mishap::ClockAhead),
    ];
    let mut all = Vec::new();
    for (kind, own) in
        [(Kind::Sqlite, &on_a_file[..]), (Kind::Postgres, &on_a_server), (Kind::Mariadb, &on_a_server)]
    {
        let named = |(name, mishap)| {
            (format!("{kind:?}: {name}").to_lowercase(), single::suffer(kind, mishap).boxed_local())
        };
        all.extend(anywhere.iter().chain(own).copied().map(named));
    }
    all.extend(
        [
            ("galera: node killed", clusters::galera(Exam::Check).boxed_local()),
            ("galera: partition of one node", partitions::galera_node_cut_off().boxed_local()),
            (
                "galera: a write that changes nothing",
                across_nodes(races::a_write_that_changes_nothing).boxed_local(),
            ),
            (
                "galera: a race lost while preparing",
                across_nodes(races::a_race_lost_while_preparing).boxed_local(),
            ),
            ("standby: promoted", clusters::standby(Exam::Check).boxed_local()),
            ("standby: partition from the primary", partitions::primary_cut_off().boxed_local()),
            ("standby: a feed is followed", clusters::feed_on_a_standby().boxed_local()),
            ("pgbouncer: pooler killed", clusters::pgbouncer(Exam::Check).boxed_local()),
            ("galera: conformance", clusters::galera(Exam::Conformance).boxed_local()),
            ("standby: conformance", clusters::standby(Exam::Conformance).boxed_local()),
            ("pgbouncer: conformance", clusters::pgbouncer(Exam::Conformance).boxed_local()),
        ]
        .map(|(name, scenario)| (name.to_owned(), scenario)),
    );
    all.extend(deployments());
    all
}

/// Servers as others set them up.
fn deployments() -> Vec<Scenario> {
    let mut all = vec![
        ("deployed pgbouncer: schemas".to_owned(), settings::schemas_behind_a_pooler().boxed_local()),
        (
            "deployed standby: resolved URL".to_owned(),
            settings::the_resolved_url_is_the_primarys().boxed_local(),
        ),
    ];
    for product in [Product::Postgres, Product::Mariadb, Product::Mysql] {
        let mut add =
            |name, scenario| all.push((format!("deployed {product:?}: {name}").to_lowercase(), scenario));
        add("certificates", tls::certificates(product).boxed_local());
        add("idle limit", settings::a_migration_outlasts_the_idle_limit(product).boxed_local());
        if product != Product::Postgres {
            add("managed settings", settings::of_a_managed_mysql(product).boxed_local());
            add("refusals", settings::refusals_of_mysql(product).boxed_local());
        }
        add("ordinary role", settings::conformance_as_an_ordinary_role(product).boxed_local());
    }
    all
}

async fn run(Arguments { names, short, .. }: Arguments) -> ExitCode {
    let chosen = |name: &str| {
        (!short || SHORT.contains(&name) || name.starts_with("deployed"))
            && (names.is_empty() || names.iter().any(|part| name.contains(part)))
    };
    let (mut passed, mut failed) = (0, 0);
    for (name, scenario) in scenarios().into_iter().filter(|(name, _)| chosen(name)) {
        let started = Instant::now();
        let outcome = tokio::time::timeout(LIMIT, scenario).await.unwrap_or_else(|late| Err(late.into()));
        let (verdict, detail, count) = match outcome {
            Ok(tally) => ("ok", tally, &mut passed),
            Err(error) => ("FAILED", format!("{error:#}"), &mut failed),
        };
        *count += 1;
        println!("{name:<36} {verdict:<6} {:>4} s  {detail}", started.elapsed().as_secs());
    }
    println!("{passed} passed, {failed} failed");
    ExitCode::from(u8::from(failed > 0 || passed == 0))
}

// Servers are started on this thread, since they are set to end with the thread that starts them.
#[tokio::main(worker_threads = 2)]
async fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    match &arguments.client {
        Some(Client::Write { url, flaw }) => client::write(url, *flaw).await?,
        Some(Client::Follow { url }) => client::follow(url).await?,
        Some(Client::Lease { url }) => client::lease(url).await?,
        None => tokio::select! {
            code = run(arguments) => return Ok(code),
            _ = tokio::signal::ctrl_c() => return Ok(ExitCode::from(130)),
        },
    }
    Ok(ExitCode::SUCCESS)
}

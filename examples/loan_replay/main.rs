//! Replays a log of loan applications through all six categories, and reports on the result.
//!
//! It can be killed and run again, or run twice at once: each event is applied exactly once.

mod entities;
mod log;
mod replay;
mod report;

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::process::ExitCode;

use chrono::{DateTime, Utc};
use clap::Parser;
use sixfold::Store;

#[derive(Parser)]
#[command(about = "Replays a log of loan applications and prints a report as JSON")]
struct Arguments {
    /// The database: sqlite://, postgres:// or mysql://
    #[arg(long, default_value = "sqlite://loans.db")]
    url: String,
    /// How many events to apply at once
    #[arg(long, default_value = "64")]
    workers: NonZeroU16,
    /// The time for the report's `as_of`, with its zone [default: now]
    #[arg(long)]
    as_of: Option<DateTime<Utc>>,
    /// The log: JSON Lines, plain or gzip
    file: PathBuf,
}

async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let log = log::Log::open(&arguments.file)?;
    let store = Store::open(arguments.url).await?;
    store.setup(&entities::tables()).await?;
    replay::replay(&store, log, arguments.workers.get().into()).await?;
    let report = report::read(&store, arguments.as_of.unwrap_or_else(Utc::now)).await?;
    serde_json::to_writer_pretty(std::io::stdout(), &report)?;
    println!();
    Ok(store.close().await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Arguments::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

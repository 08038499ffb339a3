//! The figures as Markdown.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};

use crate::load::{Sample, Work};
use crate::peers::{BLOCKING, SEAORM, SIXFOLD, SQLX};
use crate::site::Backend;

/// Every peer's rounds at one thing.
pub struct Cell {
    pub backend: Backend,
    pub rows: i64,
    pub work: Work,
    pub callers: usize,
    pub results: Vec<(&'static str, Vec<Sample>)>,
}

#[derive(Default)]
pub struct Figures {
    pub cells: Vec<Cell>,
    pub others: Vec<(Backend, Lines)>,
}

/// Each line's label, and its figure.
pub type Lines = Vec<(String, String)>;

/// The figure of a line that a database has no part in.
pub const NOT_APPLICABLE: &str = "–";

/// The median figure of each of some measurements, which take turns.
pub async fn times<const N: usize>(
    rounds: usize,
    mut measure: impl AsyncFnMut(usize) -> Result<f64>,
) -> Result<[f64; N]> {
    let mut taken = [const { Vec::new() }; N];
    for turn in (0..rounds).flat_map(|round| (0..N).map(move |n| (n + round) % N)) {
        taken[turn].push(measure(turn).await?);
    }
    Ok(taken.map(median))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn median_of(samples: &[Sample], figure: fn(&Sample) -> f64) -> f64 {
    median(samples.iter().map(figure).collect())
}

/// Calls a second, half their range over the rounds, and the two latencies.
fn described(samples: &[Sample]) -> String {
    let [rate, p50, p99] = [|s: &Sample| s.rate, |s: &Sample| s.p50, |s: &Sample| s.p99]
        .map(|figure| median_of(samples, figure));
    let rates = || samples.iter().map(|sample| sample.rate);
    let spread = (rates().fold(0.0, f64::max) - rates().fold(f64::MAX, f64::min)) / 2.0 / rate * 100.0;
    format!("{rate:.0} ±{spread:.0}% ({p50:.2}, {p99:.1})")
}

impl Cell {
    /// sixfold's rate over its rival's, and whether its p99 is the higher. The rival is SeaORM for
    /// transactions, sqlx for one caller, and otherwise the fastest async peer.
    fn standing(&self) -> Option<(f64, bool)> {
        let is_rival = |name: &str| match (self.work, self.callers) {
            (Work::Transaction, _) => name == SEAORM,
            (_, 1) => name == SQLX,
            _ => name != SIXFOLD && name != BLOCKING,
        };
        let (rate, p99) = (
            |samples: &[Sample]| median_of(samples, |s| s.rate),
            |samples: &[Sample]| median_of(samples, |s| s.p99),
        );
        let rivals = self.results.iter().filter(|(name, _)| is_rival(name)).map(|(_, samples)| samples);
        let (rival, (_, ours)) = (rivals.max_by(|a, b| rate(a).total_cmp(&rate(b)))?, &self.results[0]);
        Some((rate(ours) / rate(rival), p99(ours) > p99(rival)))
    }

    fn ratio(&self) -> String {
        let marked = |(ratio, slower_tail)| {
            format!("{ratio:.2}×{}", if slower_tail && self.callers == 64 { " †" } else { "" })
        };
        self.standing().map_or_else(String::new, marked)
    }

    pub fn summary(&self) -> String {
        let peers: String =
            self.results.iter().map(|(name, samples)| format!(" | {name} {}", described(samples))).collect();
        format!(
            "{} {} {} ×{}: {}{peers}",
            self.backend.name(),
            self.rows,
            self.work.name(),
            self.callers,
            self.ratio()
        )
    }
}

fn table(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let rule = (0..header.len()).map(|n| if n == 0 { "---" } else { "---:" }.to_owned()).collect();
    [header, rule].into_iter().chain(rows).map(|cells| format!("| {} |\n", cells.join(" | "))).collect()
}

fn callers(count: usize) -> String {
    format!("{count} caller{}", if count == 1 { "" } else { "s" })
}

impl Figures {
    fn by_table(&self) -> impl Iterator<Item = &[Cell]> {
        self.cells.chunk_by(|a, b| (a.backend, a.rows) == (b.backend, b.rows))
    }

    pub fn headline(&self) -> String {
        let titles =
            self.by_table().map(|cells| format!("{}, {} rows", cells[0].backend.name(), cells[0].rows));
        let first = self.by_table().next().unwrap_or_default();
        let lines = [64, 1]
            .into_iter()
            .flat_map(|callers| (0..first.len()).filter(move |&n| first[n].callers == callers))
            .map(|n| {
                let label = format!("`{}`, {}", first[n].work.name(), callers(first[n].callers));
                [label].into_iter().chain(self.by_table().map(|cells| cells[n].ratio())).collect()
            });
        let mut text = table(["Work".into()].into_iter().chain(titles).collect(), lines);
        if let Some((_, first)) = self.others.first() {
            let header = ["Measure"]
                .into_iter()
                .chain(self.others.iter().map(|(backend, _)| backend.name()))
                .map(Into::into);
            let line = |n: usize| {
                [&first[n].0]
                    .into_iter()
                    .chain(self.others.iter().map(|(_, lines)| &lines[n].1))
                    .cloned()
                    .collect()
            };
            text = text + "\n" + &table(header.collect(), (0..first.len()).map(line));
        }
        text
    }

    pub fn tables(&self) -> String {
        let mut text = String::new();
        for cells in self.by_table() {
            let peers: Vec<&str> = cells[0].results.iter().map(|(name, _)| *name).collect();
            let line = |cell: &Cell| {
                let of = |peer| {
                    cell.results
                        .iter()
                        .find(|(name, _)| name == peer)
                        .map_or_else(String::new, |(_, s)| described(s))
                };
                [format!("`{}`, {}", cell.work.name(), callers(cell.callers))]
                    .into_iter()
                    .chain(peers.iter().map(of))
                    .collect()
            };
            let header = ["Work"].iter().chain(&peers).map(|name| (*name).to_owned()).collect();
            let _ = write!(
                text,
                "## {}, {} rows\n\n{}\n",
                cells[0].backend.name(),
                cells[0].rows,
                table(header, cells.iter().map(line))
            );
        }
        text
    }

    pub fn publish(&self, folder: &Path) -> Result<()> {
        const MARK: &str = "<!-- figures -->\n";
        for (page, figures) in [("performance.md", self.headline()), ("performance-tables.md", self.tables())]
        {
            let text = std::fs::read_to_string(folder.join(page))?;
            let [before, _, after] =
                text.split(MARK).collect::<Vec<_>>().try_into().ok().context("the page needs two marks")?;
            std::fs::write(folder.join(page), [before, &figures, after].join(MARK))?;
        }
        Ok(std::fs::write(folder.join("performance.svg"), crate::chart::draw(&self.cells))?)
    }
}

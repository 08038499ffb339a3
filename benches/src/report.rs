//! Measurements, and the figures made of them.

use anyhow::Result;

use crate::load::{Sample, Work};
use crate::peers::BLOCKING;
use crate::service::MANY;

/// Every peer's rounds at one thing. sixfold's are the first.
pub struct Cell {
    pub work: Work,
    pub callers: usize,
    pub results: Vec<(&'static str, Vec<Sample>)>,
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
pub fn described(samples: &[Sample]) -> String {
    let [rate, p50, p99] = [|s: &Sample| s.rate, |s: &Sample| s.p50, |s: &Sample| s.p99]
        .map(|figure| median_of(samples, figure));
    let rates = || samples.iter().map(|sample| sample.rate);
    let spread = (rates().fold(0.0, f64::max) - rates().fold(f64::MAX, f64::min)) / 2.0 / rate * 100.0;
    format!("{rate:.0} ±{spread:.0}% ({p50:.2}, {p99:.1})")
}

impl Cell {
    /// sixfold's rate over that of the fastest async peer. † says that with many callers its p99 is the higher.
    pub fn ratio(&self) -> String {
        let rate = |samples: &[Sample]| median_of(samples, |sample| sample.rate);
        let p99 = |samples: &[Sample]| median_of(samples, |sample| sample.p99);
        let [(_, ours), peers @ ..] = &self.results[..] else { return String::new() };
        let rivals = peers.iter().filter(|(name, _)| *name != BLOCKING).map(|(_, samples)| samples);
        let Some(rival) = rivals.max_by(|a, b| rate(a).total_cmp(&rate(b))) else { return String::new() };
        let ratio = rate(ours) / rate(rival);
        let mark = if self.callers == MANY && p99(ours) > p99(rival) { " †" } else { "" };
        format!("{}{mark}", two_digits(ratio))
    }

    pub fn summary(&self) -> String {
        let peers: String =
            self.results.iter().map(|(name, samples)| format!(" | {name} {}", described(samples))).collect();
        format!("{} ×{}: {}{peers}", self.work.label(), self.callers, self.ratio())
    }
}

/// Rounds differ by too much for a third.
pub fn two_digits(ratio: f64) -> String {
    match ratio {
        ..0.995 => format!("{ratio:.2}"),
        ..9.95 => format!("{ratio:.1}"),
        _ => format!("{ratio:.0}"),
    }
}

//! Calls a second at 64 callers on the largest table: a panel for each database and sort of work.

use std::fmt::Write;

use crate::peers::SIXFOLD;
use crate::report::{Cell, median_of};

const PANEL: (usize, usize) = (270, 120);
const LABELS: usize = 100;
const LONGEST_BAR: f64 = 115.0;

/// `columns` has each database's title and cells.
pub fn draw(columns: &[(&str, Vec<&Cell>)], rows: i64) -> String {
    let (mut body, mut width, mut height) = (String::new(), 0, 0);
    for (column, (title, panels)) in columns.iter().enumerate() {
        for (row, cell) in panels.iter().enumerate() {
            let (x, y) = (10 + column * PANEL.0, 50 + row * PANEL.1);
            (width, height) = (x + PANEL.0, y + PANEL.1 - 15);
            let _ = writeln!(
                body,
                r#"<text x="{x}" y="{y}" font-weight="bold">{title}: {}</text>"#,
                cell.work.label().trim_matches('`')
            );
            let rates: Vec<_> =
                cell.results.iter().map(|(name, samples)| (*name, median_of(samples, |s| s.rate))).collect();
            let most = rates.iter().map(|(_, rate)| *rate).fold(1.0, f64::max);
            for (n, (name, rate)) in rates.into_iter().enumerate() {
                let (left, top, length) = (x + LABELS, y + 8 + n * 17, rate / most * LONGEST_BAR);
                let (colour, line, end) = (
                    if name == SIXFOLD { "#0b6bcb" } else { "#a9b2bc" },
                    top + 11,
                    left as f64 + length + 4.0,
                );
                let _ = writeln!(
                    body,
                    r#"<text x="{x}" y="{line}">{name}</text><rect x="{left}" y="{top}" width="{length:.1}" height="13" fill="{colour}"/><text x="{end:.1}" y="{line}">{rate:.0}</text>"#
                );
            }
        }
    }
    let title = format!("Calls a second, 64 callers, {rows} rows. Each panel has its own scale.");
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/><text x="10" y="20" font-size="14">{title}</text>
{body}</svg>
"#
    )
}

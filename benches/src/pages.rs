//! The figures as Markdown, in the README and the manual.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};

use crate::load::Work;
use crate::report::{Cell, Lines, described};
use crate::service::MANY;

const MARK: &str = "<!-- figures -->\n";
const HEADLINE: [Work; 5] =
    [Work::Get, Work::TransitionIf, Work::OneInTenLoses, Work::FeedAndVersion, Work::Set];

pub struct Figures {
    /// Those of the large table.
    pub rows: i64,
    pub columns: Vec<Column>,
}

/// What was measured on one database, over one link.
#[derive(Default)]
pub struct Column {
    title: String,
    /// A service's calls, for each size of pool.
    pub by_pool: Vec<(u32, Vec<Cell>)>,
    pub against_sqlx: Lines,
    pub against_all: Vec<Cell>,
    pub others: Lines,
}

impl Column {
    pub fn new(title: String) -> Self {
        Self { title, ..Self::default() }
    }
}

impl Figures {
    /// A table with a column for each that has these lines.
    fn side_by_side(&self, corner: &str, lines: impl Fn(&Column) -> Lines) -> String {
        let columns = self.columns.iter().map(|column| (&*column.title, lines(column)));
        let (titles, columns): (Vec<&str>, Vec<Lines>) =
            columns.filter(|(_, lines)| !lines.is_empty()).unzip();
        let Some(first) = columns.first() else { return String::new() };
        let row = |(n, (label, _)): (usize, &(String, String))| {
            [label].into_iter().chain(columns.iter().map(|lines| &lines[n].1)).cloned().collect()
        };
        table(&[&[corner], &titles[..]].concat(), first.iter().enumerate().map(row))
    }

    fn pools(&self) -> impl Iterator<Item = (usize, u32)> {
        self.columns
            .iter()
            .take(1)
            .flat_map(|column| column.by_pool.iter().map(|(pool, _)| *pool).enumerate())
    }

    /// For the README.
    fn headline(&self) -> String {
        self.side_by_side("1 / 8 / 64 callers", |column| {
            ratios(column.by_pool[0].1.iter().filter(|cell| HEADLINE.contains(&cell.work)))
        })
    }

    pub fn summary(&self) -> String {
        let mut tables: Vec<String> = self
            .pools()
            .map(|(n, pool)| {
                self.side_by_side(&format!("Pools of {pool}"), |column| ratios(&column.by_pool[n].1))
            })
            .collect();
        tables.push(self.side_by_side("Other work, pools of 10", |column| column.against_sqlx.clone()));
        tables.push(self.side_by_side(&format!("Against the fastest peer, {} rows", self.rows), |column| {
            ratios(&column.against_all)
        }));
        tables.push(self.side_by_side("Measure", |column| column.others.clone()));
        tables.retain(|table| !table.is_empty());
        tables.join("\n")
    }

    pub fn details(&self) -> String {
        let mut text = String::new();
        for column in &self.columns {
            let service = column.by_pool.iter().map(|(pool, cells)| (format!("pools of {pool}"), cells));
            for (subtitle, cells) in service.chain([(format!("{} rows", self.rows), &column.against_all)]) {
                let Some(first) = cells.first() else { continue };
                let header: Vec<&str> =
                    ["Work"].into_iter().chain(first.results.iter().map(|(name, _)| *name)).collect();
                let row = |cell: &Cell| {
                    let label = format!("{}, {} at once", cell.work.label(), cell.callers);
                    [label]
                        .into_iter()
                        .chain(cell.results.iter().map(|(_, samples)| described(samples)))
                        .collect()
                };
                let _ = write!(
                    text,
                    "## {}: {subtitle}\n\n{}\n",
                    column.title,
                    table(&header, cells.iter().map(row))
                );
            }
        }
        text
    }

    pub fn publish(&self, project: &Path) -> Result<()> {
        for (page, figures) in [
            ("README.md", self.headline()),
            ("docs/performance.md", self.summary()),
            ("docs/performance-tables.md", self.details()),
        ] {
            let text = std::fs::read_to_string(project.join(page))?;
            let parts: Vec<&str> = text.split(MARK).collect();
            let [before, _, after] =
                parts.try_into().ok().with_context(|| format!("{page} needs two marks"))?;
            std::fs::write(project.join(page), [before, &figures, after].join(MARK))?;
        }
        let panels: Vec<(&str, Vec<&Cell>)> = self
            .columns
            .iter()
            .filter(|column| !column.against_all.is_empty())
            .map(|column| {
                (&*column.title, column.against_all.iter().filter(|cell| cell.callers == MANY).collect())
            })
            .collect();
        Ok(std::fs::write(project.join("docs/performance.svg"), crate::chart::draw(&panels, self.rows))?)
    }
}

/// A line for each work, with its ratio at each number of callers.
fn ratios<'a>(cells: impl IntoIterator<Item = &'a Cell>) -> Lines {
    let cells: Vec<&Cell> = cells.into_iter().collect();
    let line = |cells: &[&Cell]| {
        let ratios: Vec<String> = cells.iter().map(|cell| cell.ratio()).collect();
        (cells[0].work.label().to_owned(), ratios.join(" / "))
    };
    cells.chunk_by(|a, b| a.work == b.work).map(line).collect()
}

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rule = (0..header.len()).map(|n| if n == 0 { "---" } else { "---:" }.to_owned()).collect();
    let header = header.iter().map(|title| (*title).to_owned()).collect();
    [header, rule]
        .into_iter()
        .chain(rows)
        .map(|cells: Vec<String>| format!("| {} |\n", cells.join(" | ")))
        .collect()
}

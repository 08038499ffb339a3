//! The public calls, as the source has them, so that a new one cannot be left out of the test.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::ensure;

use crate::Outcome;

/// The types through which a program reaches rows.
const HANDLES: [&str; 6] = ["Repo", "SingletonView", "Atomic", "Bundle", "Transaction", "Store"];

/// Why no tenant's rows, and no deleted ones, can be told by these.
const EXEMPT: [(&str, &[&str]); 4] = [
    (
        "it is stated not to be scoped",
        &["Repo::connection", "Store::connection", "Transaction::connection", "Store::select"],
    ),
    (
        "a singleton has no tenant and no soft deletion",
        &[
            "SingletonRepository::get",
            "SingletonRepository::upsert",
            "SingletonRepository::delete",
            "Atomic::upsert",
        ],
    ),
    (
        "it is about the schema",
        &["Store::setup", "Store::verify", "Store::repair", "Store::ddl", "Store::with_migration_lock"],
    ),
    (
        "it is about connections",
        &[
            "Store::open",
            "Store::from_connection",
            "Store::from_connection_with",
            "Store::health",
            "Store::close",
        ],
    ),
];

fn sources(folder: &Path, text: &mut String) -> std::io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => sources(&path, text)?,
            path if path.extension().is_some_and(|it| it == "rs") => *text += &std::fs::read_to_string(path)?,
            _ => {}
        }
    }
    Ok(())
}

/// The words of an item's first lines, without what is in angle brackets or after `where`.
fn words(header: &str) -> Vec<String> {
    let mut depth = 0;
    let outside = |c: char| {
        depth += i32::from(c == '<') - i32::from(c == '>');
        if depth == 0 && (c.is_alphanumeric() || "_:".contains(c)) { c } else { ' ' }
    };
    let text: String = header.replace("->", "").chars().map(outside).collect();
    let last_segment =
        |path: &str| path.trim_end_matches(':').rsplit(':').next().unwrap_or_default().to_owned();
    text.split_whitespace().take_while(|&word| word != "where").map(last_segment).collect()
}

/// The functions directly in an item whose lines begin with one of these.
fn functions<'a>(body: &'a str, starts: &'a [&str]) -> impl Iterator<Item = &'a str> {
    body.lines().filter_map(|line| {
        let line = line.strip_prefix("    ")?;
        let (qualifiers, rest) = line.split_once("fn ")?;
        let visibility = qualifiers.replace("async ", "").replace("const ", "");
        starts.contains(&&*visibility).then(|| rest.split(['(', '<']).next())?
    })
}

/// The handles' own methods, and those of each trait of this crate's that one of them implements. It relies on rustfmt's layout.
fn public_calls() -> std::io::Result<BTreeSet<String>> {
    let mut source = String::new();
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut source)?;
    let starts = source.match_indices("\nimpl").chain(source.match_indices("\npub trait "));
    let item = |(start, _)| {
        let (header, rest) = source[start..].split_once('{')?;
        Some((words(header), rest.split_once("\n}").filter(|_| rest.starts_with('\n')).unwrap_or_default().0))
    };
    let items: Vec<(Vec<String>, &str)> = starts.filter_map(item).collect();
    let declaration = |name: &str| items.iter().find(|(words, _)| words[0] == "pub" && words[2] == name);
    let mut calls = BTreeSet::new();
    for (words, body) in &items {
        match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["impl", handle] if HANDLES.contains(handle) => {
                calls.extend(functions(body, &["pub "]).map(|name| format!("{handle}::{name}")));
            }
            // `Repositories` only makes handles.
            ["impl", implemented, "for", handle]
                if HANDLES.contains(handle) && *implemented != "Repositories" =>
            {
                let owner = if *handle == "Repo" { implemented } else { handle };
                let declared = declaration(implemented).map_or("", |(_, body)| body);
                calls.extend(functions(declared, &[""]).map(|name| format!("{owner}::{name}")));
            }
            _ => {}
        }
    }
    Ok(calls)
}

/// Each public call must be among those that succeeded, or be exempt. Each of those must be a public call.
pub fn check(succeeded: &BTreeSet<&str>) -> Outcome {
    let public = public_calls()?;
    let exempt = EXEMPT.iter().flat_map(|(_, names)| *names);
    let covered: BTreeSet<String> = succeeded.iter().chain(exempt).map(|&name| name.to_owned()).collect();
    let (missed, unknown) =
        (Vec::from_iter(public.difference(&covered)), Vec::from_iter(covered.difference(&public)));
    ensure!(
        missed.is_empty(),
        "the isolation tests never make {missed:?}; add each to `isolation/calls.rs` or `isolation/ways.rs`"
    );
    ensure!(unknown.is_empty(), "the isolation tests name {unknown:?}, which the source does not have");
    Ok(())
}

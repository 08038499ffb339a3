//! The examples, run as a person would run them.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use serde_json::{Value as Json, json};
use sixfold::Store;
use sixfold_conformance::{Database, on_each_database, register};

use crate::Outcome;
use crate::support::*;

on_each_database!(
    a_killed_workers_jobs_are_taken_over,
    a_replay_survives_kills_twins_and_reruns,
    a_bad_line_ends_a_replay_and_keeps_what_came_before
);
#[cfg(feature = "sqlite")]
tests!(approvals_shows_one_winner, the_blog_runs_with_no_set_up, a_logs_encoding_changes_nothing);
register!({
    let present = outside_data("loans").is_some();
    let tests = on_each_database(
        "examples::the_real_log_gives_the_expected_report",
        the_real_log_gives_the_expected_report,
    );
    // It is 34,902 transactions, which take minutes in an unoptimized build.
    tests.into_iter().map(|test| test.only_if(present && !cfg!(debug_assertions))).collect()
});

/// `cargo test` builds the examples beside the tests, unless it is told which test to build.
fn example(name: &str) -> Command {
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples");
    let program = folder.join(format!("{name}{}", std::env::consts::EXE_SUFFIX));
    assert!(program.exists(), "build the examples first, with the same features: cargo build --examples");
    Command::new(program)
}

fn replay(url: &str, file: &Path) -> std::io::Result<Child> {
    let arguments = ["--url", url, "--workers", "4", "--as-of", "2011-11-15T00:00:00Z"];
    example("loan_replay").args(arguments).arg(file).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
}

fn report(replay: Child) -> anyhow::Result<Json> {
    let Output { status, stdout, stderr } = replay.wait_with_output()?;
    anyhow::ensure!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    Ok(serde_json::from_slice(&stdout)?)
}

fn line(application: u32, state: &str, day: u32) -> String {
    let at = format!("2011-11-{day:02}T01:00:00+01:00");
    json!({"application": application.to_string(), "state": state, "at": at, "by": format!("{}", application % 7), "amount": application}).to_string()
}

/// Every application is submitted. Then the odd ones are declined at the time of the report, and the even ones go on after it.
fn log(applications: u32) -> (Vec<String>, Json) {
    let all = || 1..=applications;
    let mut lines: Vec<String> =
        all().flat_map(|n| [line(n, "submitted", 1), line(n, "partly_submitted", 1)]).collect();
    lines
        .extend(all().map(|n| if n % 2 == 1 { line(n, "declined", 15) } else { line(n, "preaccepted", 16) }));
    let half = applications / 2;
    let report = json!({
        "events": 3 * applications, "applications": applications, "staff": 7, "declined_amount": half * half,
        "by_state": {"declined": half, "preaccepted": half}, "as_of": {"declined": half, "partly_submitted": half},
    });
    (lines, report)
}

fn saved(folder: &Path, bytes: impl AsRef<[u8]>) -> std::io::Result<PathBuf> {
    let path = folder.join("log");
    std::fs::write(&path, bytes).map(|()| path)
}

/// 0 until the table exists.
async fn events(store: &Store) -> usize {
    column::<String>(&store.connection(), "SELECT 'x' FROM events").await.map_or(0, |rows| rows.len())
}

async fn a_replay_survives_kills_twins_and_reruns(database: Database) -> Outcome {
    let (folder, (lines, expected)) = (tempfile::tempdir()?, log(100));
    let file = saved(folder.path(), lines.join("\n"))?;
    let store = database.open().await?;
    // Eight processes meet on an empty database, and die at whatever point they have reached.
    for (processes, reached) in [(8, 1), (1, 80), (2, 160)] {
        let mut victims =
            (0..processes).map(|_| replay(database.url(), &file)).collect::<Result<Vec<_>, _>>()?;
        while events(&store).await < reached {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            if let Some(ended) =
                victims.iter_mut().position(|victim| victim.try_wait().is_ok_and(|status| status.is_some()))
            {
                report(victims.swap_remove(ended))?;
            }
        }
        victims.iter_mut().try_for_each(|victim| victim.kill().and_then(|()| victim.wait()).map(drop))?;
    }
    for twin in [replay(database.url(), &file)?, replay(database.url(), &file)?] {
        assert_eq!(report(twin)?, expected);
    }
    assert_eq!(report(replay(database.url(), &file)?)?, expected);
    let versions = column::<i64>(&store.connection(), "SELECT version FROM histories_sixfold_head").await?;
    assert_eq!(versions, [3; 100]);
    Ok(())
}

async fn a_bad_line_ends_a_replay_and_keeps_what_came_before(database: Database) -> Outcome {
    let (folder, (lines, expected)) = (tempfile::tempdir()?, log(10));
    let store = database.open().await?;
    for (bad, cause) in [
        ("{\"application\":".to_owned(), "malformed"),
        (line(3, "lost", 2), "unknown variant `lost`"),
        (line(3, "approved", 2), "illegal transition of application 3: partly_submitted to approved"),
        (line(3, "partly_submitted", 2), "illegal transition"),
        (line(99, "declined", 2), "(new) to declined"),
        (line(3, "declined", 1).replace("2011", "2010"), "earlier than"),
        (line(3, "declined", 2).replace("\"by\":\"3", "\"by\":\"\\u0000"), "NUL"),
    ] {
        let file =
            saved(folder.path(), [&lines[..20], &[String::new(), bad], &lines[20..]].concat().join("\n"))?;
        let error = report(replay(database.url(), &file)?).unwrap_err().to_string();
        assert!(error.contains("error: line 22: ") && error.contains(cause), "{error}");
        assert_eq!(events(&store).await, 20);
    }
    assert_eq!(report(replay(database.url(), &saved(folder.path(), lines.join("\n"))?)?)?, expected);
    let error = report(replay(database.url(), &saved(folder.path(), line(1, "submitted", 9))?)?)
        .unwrap_err()
        .to_string();
    assert!(error.contains("line 1: the database has another log's event"), "{error}");
    Ok(())
}

#[cfg(feature = "sqlite")]
async fn a_logs_encoding_changes_nothing() -> Outcome {
    let (folder, (lines, expected)) = (tempfile::tempdir()?, log(10));
    let windows = format!("\u{feff}{}\r\n\r\n", lines.join("\r\n \r\n"));
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut zipped, windows.as_bytes())?;
    let zipped = zipped.finish()?;
    for bytes in [windows.as_bytes(), &zipped] {
        assert_eq!(report(replay("sqlite::memory:", &saved(folder.path(), bytes)?)?)?, expected);
    }
    let cut_short = report(replay("sqlite::memory:", &saved(folder.path(), &zipped[..zipped.len() - 9])?)?);
    assert!(cut_short.unwrap_err().to_string().contains("error: line "));
    Ok(())
}

#[cfg(feature = "sqlite")]
async fn approvals_shows_one_winner() -> Outcome {
    let output = example("approvals").output()?;
    let text = String::from_utf8(output.stdout)?;
    assert!(output.status.success());
    assert_eq!((text.matches("and won").count(), text.matches("came too late").count()), (1, 3), "{text}");
    Ok(())
}

/// It reads outside data: the BPI Challenge 2012 log, by B.F. van Dongen.
async fn the_real_log_gives_the_expected_report(database: Database) -> Outcome {
    let data = outside_data("loans").unwrap();
    let expected: Json = serde_json::from_slice(&std::fs::read(data.join("2011.expected.json"))?)?;
    assert_eq!(report(replay(database.url(), &data.join("2011.jsonl.gz"))?)?, expected);
    Ok(())
}

async fn a_killed_workers_jobs_are_taken_over(database: Database) -> Outcome {
    let output = example("job_queue").arg(database.url()).output()?;
    let said = String::from_utf8(output.stdout)? + &String::from_utf8(output.stderr)?;
    assert!(said.contains("killing the stuck worker") && said.contains("job 4 was taken over"), "{said}");
    assert!(said.ends_with("60 jobs finished, and their squares add up to 73810\n"), "{said}");
    Ok(())
}

#[cfg(feature = "sqlite")]
async fn the_blog_runs_with_no_set_up() -> Outcome {
    let Output { status, stdout, .. } = example("blog").output()?;
    let said = String::from_utf8(stdout)?;
    let lines = [
        "tagged rust: 2 of 3",
        r#"  On semi-joins by writer, ["rust", "sql"], favourites: 1"#,
        "feed: 2 of 2",
    ];
    assert!(status.success() && lines.iter().all(|line| said.contains(line)), "{said}");
    Ok(())
}

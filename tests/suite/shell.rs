//! The ways in which a user runs a repair.

use std::io::Write;
use std::process::{Command, Stdio};

use sea_orm::{ConnectOptions, ConnectionTrait};
use sixfold::Difference;
use sixfold::prelude::*;
use sixfold_conformance::{Backend, Database};
use url::Url;

use crate::Outcome;
use crate::support::pick;

#[derive(Clone, Copy, Debug)]
pub enum Way {
    /// `Store::repair`.
    Call,
    /// As one script through SeaORM, five hours west of UTC.
    Driver,
    /// Piped to the database's own shell, which goes on after an error, in the same time zone.
    Shell,
}

impl Way {
    pub const ALL: [Self; 3] = [Self::Call, Self::Driver, Self::Shell];

    /// Gives what was said of any failure.
    pub async fn mend(
        self,
        database: &Database,
        tables: &Tables,
        differences: &[Difference],
    ) -> anyhow::Result<String> {
        let mut said = String::new();
        match self {
            Self::Call => said.extend(
                database.open().await?.repair(tables, differences).await.err().map(|e| format!("{e:?}")),
            ),
            Self::Driver => {
                for difference in differences {
                    let mut options = ConnectOptions::new(database.url());
                    options.max_connections(1);
                    let theirs = sea_orm::Database::connect(options).await?;
                    theirs.execute_unprepared(zone(database)).await?;
                    said.extend(
                        theirs.execute_unprepared(&difference.sql).await.err().map(|e| e.to_string()),
                    );
                    theirs.close().await?;
                }
            }
            Self::Shell => {
                said = pipe(database, &differences.iter().map(|it| format!("{it}\n")).collect::<String>())?
            }
        }
        Ok(said)
    }

    /// Mends all that `verify` finds, which may show more.
    pub async fn mend_all(self, database: &Database, tables: &Tables) -> Outcome {
        let mut said = String::new();
        for _ in 0..3 {
            let differences = database.open().await?.verify(tables).await?;
            if differences.is_empty() {
                return Ok(());
            }
            said = self.mend(database, tables, &differences).await?;
        }
        let left = database.open().await?.verify(tables).await?;
        let script: String = left.iter().map(|it| format!("{it}\n")).collect();
        anyhow::ensure!(left.is_empty(), "by {self:?}, which said: {said}\nthese remain:\n{script}");
        Ok(())
    }
}

fn zone(database: &Database) -> &'static str {
    pick(database, ["SELECT 1;", "SET TIME ZONE 'America/Bogota';", "SET time_zone = '-05:00';"])
}

/// Gives the shell's complaints.
pub fn pipe(database: &Database, script: &str) -> anyhow::Result<String> {
    let mut shell = Command::new(pick(database, ["sqlite3", "psql", "mariadb"]));
    match database.backend() {
        Backend::Postgres => shell.args(["--no-psqlrc", "--quiet", database.url()]),
        Backend::MySql => {
            let url = Url::parse(database.url())?;
            let port = url.port().unwrap_or(3306).to_string();
            shell.args([
                "--no-defaults",
                "--force",
                "--protocol=tcp",
                "-h",
                url.host_str().unwrap(),
                "-P",
                &port,
            ]);
            shell
                .args(["-u", url.username(), &url.path()[1..]])
                .env("MYSQL_PWD", url.password().unwrap_or_default())
        }
        _ => shell.arg(database.url().trim_start_matches("sqlite://")),
    };
    shell.env("TZ", "COT5").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut running =
        shell.spawn().map_err(|error| anyhow::anyhow!("cannot run {:?}: {error}", shell.get_program()))?;
    let (mut input, script) = (running.stdin.take().unwrap(), format!("{}\n{script}\n", zone(database)));
    let writer = std::thread::spawn(move || input.write_all(script.as_bytes()));
    let output = running.wait_with_output()?;
    writer.join().unwrap()?;
    Ok(String::from_utf8_lossy(&output.stderr).into_owned())
}

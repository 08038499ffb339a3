//! Adding what is missing.

use std::collections::HashSet;

use super::compare;
use super::difference::{Difference, DifferenceKind, Finding, SchemaStep, comment};
use super::ledger::{self, Ledger};
use super::made::Made;
use super::survey::{Depth, Survey};
use super::table_set::TableSet;
use super::{AdvisoryLock, SCHEMA_TIMEOUT, format};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Dialect, Effect, Role, Statement};
use crate::engine::{Engine, Session};

/// Two entities may describe one table, so that the first pass makes it and the second adds to it. The
/// third is for a log, which can be compared with its table only once both have their columns.
const PASSES: usize = 3;
/// How often to go on after a step that another process did first.
const ATTEMPTS: usize = 1_000;

pub(super) async fn setup(engine: &Engine, tables: &TableSet) -> Result<()> {
    tables.definitions(engine.dialect())?.iter().try_for_each(|table| engine.reserve_name(&table.name))?;
    let look = async || {
        let mut session = engine.connections().session(Role::Read).await?;
        session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
        Result::<_>::Ok(Survey::take(&mut session, tables, Depth::Columns).await?.findings)
    };
    // Most start-ups find nothing to do, and need no lock for that.
    let (mut found, mut attempts) = (look().await?, 0);
    while found.iter().any(|finding| finding.kind != DifferenceKind::NotPortable) {
        let add = async {
            let mut session = AdvisoryLock::for_setup(engine).await?;
            session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
            add_missing(&mut session, tables, ledger::SETUP).await?;
            session.commit_ddl().await
        };
        let Err(error) = add.await else { return Ok(()) };
        // A Galera node's lock is its own, so another node may have done the step first. While
        // there is progress, that is no failure.
        let before = std::mem::replace(&mut found, look().await.map_err(|_| error.clone())?);
        attempts += 1;
        if attempts == ATTEMPTS || found.iter().map(|it| &it.problem).eq(before.iter().map(|it| &it.problem))
        {
            return Err(error);
        }
    }
    warn_of_the_rest(engine.dialect(), tables, &found)
}

pub(super) fn script(dialect: &dyn Dialect, tables: &TableSet) -> Result<String> {
    let (mut seen, mut definitions) = (HashSet::new(), tables.definitions(dialect)?);
    definitions.retain(|table| seen.insert(dialect.quote_table(&table.name)));
    let mut foreign_keys = definitions.iter().flat_map(|table| &table.foreign_keys);
    if let Some(problem) =
        foreign_keys.find_map(|foreign| compare::refers_to_partial_key(&definitions, foreign))
    {
        return Err(Error::new(ErrorKind::Schema, problem));
    }
    let findings: Vec<Finding> =
        definitions.iter().flat_map(|table| compare::absent(dialect, table)).collect();
    let steps = in_order(&findings).into_iter().map(|(step, _)| step.sql.clone());
    Ok(steps.chain(format::record(dialect)).map(|sql| sql + ";\n").collect())
}

/// `migration` is what the ledger is to say made it all.
pub(super) async fn add_missing(session: &mut Session, tables: &TableSet, migration: &str) -> Result<()> {
    for pass in 1..=PASSES {
        let mut survey = Survey::take(session, tables, Depth::Columns).await?;
        if survey.findings.iter().any(|finding| finding.kind == DifferenceKind::Unusable) {
            return Err(unusable(&survey.differences(session).await?));
        }
        survey.ledger.record(session, migration, &Made::Nothing).await?;
        // An earlier release may still count on an index. A migration is that release's end, and can be undone.
        let is_due = |finding: &&Finding| {
            finding.kind == DifferenceKind::Missing
                || (migration != ledger::SETUP && finding.replaces_own_index())
        };
        let missing = || survey.findings.iter().filter(is_due);
        run_steps(session, &mut survey.ledger, migration, missing()).await?;
        missing().filter(|finding| finding.is_suspect).for_each(|finding| {
            tracing::warn!(target: "sixfold", "set-up has added a column that is empty: {finding}");
        });
        if pass == PASSES || missing().next().is_none() {
            return warn_of_the_rest(session.dialect().as_ref(), tables, &survey.findings);
        }
    }
    Ok(())
}

pub(super) async fn run_steps<'a>(
    session: &mut Session,
    ledger: &mut Ledger,
    migration: &str,
    findings: impl IntoIterator<Item = &'a Finding>,
) -> Result<()> {
    let steps = in_order(findings);
    for (step, finding) in &steps {
        if let Some(made) = &step.makes {
            ledger.record(session, migration, made).await?;
        }
        if let Err(error) = session.send(Statement::script(step.sql.as_str(), Effect::None)).await {
            // In a transaction this fails too, and the entry is rolled back.
            let _ = ledger
                .remove(session, |entry| {
                    entry.migration == migration && Some(&entry.made) == step.makes.as_ref()
                })
                .await;
            return Err(refused(error, &format!("{finding}\n{};", step.sql)));
        }
    }
    if steps.is_empty() { Ok(()) } else { format::write(session).await }
}

fn in_order<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Vec<(&'a SchemaStep, &'a Finding)> {
    let mut steps: Vec<_> =
        findings.into_iter().flat_map(|it| it.steps().iter().map(move |step| (step, it))).collect();
    steps.sort_by_key(|(step, _)| step.stage);
    let mut seen = HashSet::new();
    steps.retain(|(step, _)| seen.insert(&step.sql));
    steps
}

/// After its first line, the message is a script.
fn unusable(differences: &[Difference]) -> Error {
    let unusable: Vec<_> = differences.iter().filter(|it| it.kind == DifferenceKind::Unusable).collect();
    let mut message =
        "this cannot be mended safely without you; see `Store::repair`, or run what follows;".to_owned();
    for (number, difference) in unusable.iter().enumerate() {
        let is_repeat =
            difference.repairable && unusable[..number].iter().any(|earlier| earlier.sql == difference.sql);
        let sql =
            if is_repeat { comment("The script above mends this too.") } else { difference.sql.clone() };
        message += &format!("\n{}", Difference { sql, ..(*difference).clone() });
    }
    let field = unusable.first().and_then(|first| first.column.as_ref());
    field.into_iter().fold(Error::new(ErrorKind::Schema, message), Error::with_field)
}

pub(super) fn refused(error: Error, what: &str) -> Error {
    let why = match error.kind() {
        ErrorKind::Duplicate => "rows that are already there repeat a value",
        ErrorKind::ForeignKey => "rows that are already there refer to missing ones",
        ErrorKind::Invalid | ErrorKind::Schema | ErrorKind::Backend => {
            &format!("the database refused ({error})")
        }
        _ => return error,
    };
    Error::new(ErrorKind::Schema, format!("{why}, so this remains:\n-- {what}")).with_source(error)
}

fn warn_of_the_rest(dialect: &dyn Dialect, tables: &TableSet, found: &[Finding]) -> Result<()> {
    for Finding { table, column, problem, .. } in
        found.iter().filter(|it| it.kind == DifferenceKind::NotPortable)
    {
        tracing::warn!(target: "sixfold", table = table.table, column, "{problem}; `Store::verify` gives the SQL that mends it");
    }
    for table in tables.definitions(dialect)?.iter().filter(|table| tables.owner(table).is_none()) {
        for column in table.columns.iter().filter(|column| dialect.holds_as_text(column.kind)) {
            let message = "a decimal of more than 15 digits is text on SQLite, so only its repository can compare it or add it up";
            tracing::warn!(target: "sixfold", table = table.name.table, column = column.name, "{message}");
        }
    }
    Ok(())
}

//! Mending chosen differences.

use super::difference::{Difference, Finding, Remedy};
use super::lock::Migration;
use super::setup::{refused, run_steps};
use super::survey::{Depth, Survey};
use super::table_set::TableSet;
use super::{AdvisoryLock, SCHEMA_TIMEOUT, ledger};
use crate::contract::{Error, ErrorKind, Result};
use crate::dialect::{Effect, Guard, Manual, Statement};
use crate::engine::{Engine, Session};

pub(super) async fn repair(
    engine: &Engine,
    tables: &TableSet,
    chosen: &[Difference],
    migration: Migration,
) -> Result<()> {
    let (mut session, _file) = AdvisoryLock::for_repair(engine, migration).await?;
    session.timeout = session.timeout.max(SCHEMA_TIMEOUT);
    let mut result = mend(&mut session, tables, chosen).await;
    if result.is_ok() {
        result = session.commit_ddl().await;
    }
    AdvisoryLock::end_repair(session).await;
    result
}

async fn mend(session: &mut Session, tables: &TableSet, chosen: &[Difference]) -> Result<()> {
    let dialect = &*session.dialect().clone();
    let is_chosen = |finding: &Finding| chosen.iter().any(|difference| finding.is(difference));
    let mut survey = Survey::take(session, tables, Depth::Rows).await?;
    survey.prepare_repairs(session).await?;

    // Whatever can be known to fail does so before the first change, which on MySQL commits.
    for finding in survey.findings.iter().filter(|finding| is_chosen(finding)) {
        let refusal = |why: &str| {
            let error = Error::new(
                ErrorKind::Schema,
                format!("nothing was changed, since this cannot be mended: {finding}: {why}"),
            );
            finding.column.iter().fold(error, Error::with_field)
        };
        if let Remedy::Manual(Manual(advice)) = &finding.remedy {
            return Err(refusal(advice));
        }
        let own = survey
            .repair(dialect, |other| std::ptr::eq(other, finding))
            .map_err(|Manual(advice)| refusal(&advice))?;
        let (own, orphans) = (own.unwrap_or_default().guards, survey.orphans(dialect, tables, finding));
        let of_steps = finding.steps().iter().filter_map(|step| step.guard.as_ref());
        // Values that are about to change their form cannot be compared as they are.
        let is_altered = |other: &Finding| is_chosen(other) && matches!(other.remedy, Remedy::Alter(_));
        let may_change = finding.column.is_some()
            && survey
                .findings
                .iter()
                .any(|it| is_altered(it) && it.table == finding.table && it.column == finding.column);
        let guards: Vec<&Guard> =
            own.iter().chain(of_steps.chain(&orphans).filter(|_| !may_change)).collect();
        for Guard { query, why } in guards {
            let query = Statement {
                returns_rows: true,
                ..Statement::script(
                    format!("SELECT 1 FROM (SELECT 1) one WHERE EXISTS ({query})"),
                    Effect::None,
                )
            };
            if !session
                .send(query)
                .await
                .map_err(|error| refused(error, &finding.to_string()))?
                .rows
                .is_empty()
            {
                return Err(refusal(why));
            }
        }
    }

    let alterations =
        survey.repair(dialect, is_chosen).map_err(|Manual(advice)| Error::new(ErrorKind::Schema, advice))?;
    for sql in alterations.unwrap_or_default().statements {
        session
            .send(Statement::script(sql.as_str(), Effect::None))
            .await
            .map_err(|error| refused(error, &format!("this step:\n{sql};")))?;
    }
    let findings: Vec<&Finding> = survey.findings.iter().filter(|finding| is_chosen(finding)).collect();
    run_steps(session, &mut survey.ledger, ledger::SETUP, findings).await
}

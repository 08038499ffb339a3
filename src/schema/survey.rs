//! Everything in which a database differs from a set of tables.

use chrono::{DateTime, SubsecRound, Utc};

use super::compare::{self, TablePair, finding, missing};
use super::ddl::Ddl;
use super::difference::{Difference, DifferenceKind, Finding, Remedy};
use super::ledger::Ledger;
use super::rows::Rows;
use super::table_set::TableSet;
use super::{history, inspect, unique_keys};
use crate::contract::Result;
use crate::dialect::{
    Alteration, Alterations, Dialect, Guard, IndexRole, LiveForeignKey, LiveTable, Manual, Repair, Statement,
};
use crate::engine::Session;
use crate::table::{self, Definition, ForeignKey, Name};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// What set-up needs to know.
    Columns,
    /// Also whether the stored values suit their fields.
    Rows,
}

pub(super) struct Survey {
    /// In the order in which to mend them.
    pub findings: Vec<Finding>,
    pub ledger: Ledger,
    live: Vec<LiveTable>,
    taken_at: DateTime<Utc>,
}

impl Survey {
    pub async fn take(session: &mut Session, tables: &TableSet, depth: Depth) -> Result<Self> {
        let dialect = &*session.dialect().clone();
        let definitions = tables.definitions(dialect)?;
        let mut survey = Self {
            findings: Vec::new(),
            ledger: Ledger::read_if_allowed(session).await?,
            live: Vec::new(),
            taken_at: Utc::now().trunc_subsecs(6),
        };
        let targets = definitions.iter().flat_map(|table| &table.foreign_keys).map(|foreign| &foreign.target);
        for name in definitions.iter().map(|table| &table.name).chain(targets) {
            if survey.live(name).is_none() {
                survey.live.extend(inspect::table(session, name).await?);
            }
        }
        for table in &definitions {
            let needs_more = |live| unique_keys::needs_definitions(table, live);
            if dialect.fitted(table) != *table || survey.live(&table.name).is_some_and(needs_more) {
                survey.complete(session, &table.name).await?;
            }
        }

        let (mut found, mut absent) = (Vec::new(), Vec::new());
        for table in &definitions {
            found.extend(
                table
                    .foreign_keys
                    .iter()
                    .filter_map(|foreign| survey.relation(&definitions, table, foreign, dialect)),
            );
            match survey.live(&table.name) {
                Some(live) => found.extend(
                    survey.compare(session, tables, &TablePair::new(dialect, table, live), depth).await?,
                ),
                None if absent.contains(&dialect.quote_table(&table.name)) => {}
                None => {
                    absent.push(dialect.quote_table(&table.name));
                    found.extend(compare::absent(dialect, table));
                }
            }
        }
        for table in &definitions {
            let log = table::history::log(table).name;
            let Some(live) =
                survey.live(&table.name).filter(|_| definitions.iter().any(|other| other.name == log))
            else {
                continue;
            };
            let family = [&table.name, &log, &table::history::heads(table).name].map(Name::clone);
            let changes_columns = |it: &Finding| {
                it.kind == DifferenceKind::Unusable || it.steps().iter().any(|step| step.changes_columns())
            };
            let is_settled = !found.iter().any(|it| family.contains(&it.table) && changes_columns(it));
            found.extend(history::behind(session, &TablePair::new(dialect, table, live), is_settled).await?);
        }
        if let (Some(first), Some(query)) = (definitions.first(), dialect.other_encoding())
            && let Some([encoding]) = session.texts(Statement::read(query, Vec::new())).await?.pop()
        {
            let problem = format!(
                "the database's encoding is {encoding}, so it orders, counts and searches text otherwise than UTF-8 does"
            );
            let remedy =
                Remedy::manual("Dump the database, and restore it into one whose encoding is UTF-8.");
            found.push(finding(first, DifferenceKind::NotPortable, None, problem, remedy));
        }

        // Two entities may describe one table.
        for finding in found {
            let is_same = |other: &Finding| {
                (&other.table, &other.column, &other.problem)
                    == (&finding.table, &finding.column, &finding.problem)
            };
            if !survey.findings.iter().any(is_same) {
                survey.findings.push(finding);
            }
        }
        survey.findings.sort_by_key(Finding::rank);
        Ok(survey)
    }

    fn live(&self, name: &Name) -> Option<&LiveTable> {
        self.live.iter().find(|live| live.name == *name)
    }

    async fn complete(&mut self, session: &mut Session, name: &Name) -> Result<()> {
        match self.live.iter_mut().find(|live| live.name == *name) {
            Some(live) => inspect::complete(session, live).await,
            None => Ok(()),
        }
    }

    async fn compare(
        &self,
        session: &mut Session,
        tables: &TableSet,
        pair: &TablePair<'_>,
        depth: Depth,
    ) -> Result<Vec<Finding>> {
        let TablePair { dialect, table, live, .. } = *pair;
        if let Some(other) =
            self.ledger.made_as(dialect, &table.name).filter(|other| other.is_apart_from(&table.name))
        {
            return Err(table.name.clash(other));
        }
        let mut found = pair.findings(tables, &self.ledger, self.taken_at);
        if let Some(query) = dialect.unmet_prerequisites(table)
            && !session.send(query).await?.rows.is_empty()
        {
            found.push(missing(
                table,
                None,
                "the type of an enum does not exist",
                Ddl::new(dialect, table).prerequisites(),
            ));
        }
        if live.is_view {
            return Ok(found);
        }
        let mut rows = Rows { session, pair };
        found.extend(rows.left_behind().await?);
        if depth == Depth::Rows {
            found.extend(rows.findings(tables.entity(table)).await?);
        }
        Ok(found)
    }

    /// What keeps a relation from being a foreign key.
    fn relation(
        &self,
        definitions: &[Definition],
        table: &Definition,
        foreign: &ForeignKey,
        dialect: &dyn Dialect,
    ) -> Option<Finding> {
        let (target, columns) = (&foreign.target.table, &foreign.target_columns);
        let defined = || definitions.iter().filter(|other| other.name.table == *target);
        let unusable = |problem, advice| {
            finding(
                table,
                DifferenceKind::Unusable,
                Some(foreign.columns[0]),
                problem,
                Remedy::manual(advice),
            )
        };
        let live = self.live(&foreign.target);
        if live.is_none() && defined().next().is_none() {
            let problem = format!("it refers to the table `{target}`, which does not exist");
            return Some(unusable(problem, "Add that table's entity to the same `Tables`."));
        }

        let are_these = |names: Vec<String>| {
            names.len() == columns.len() && names.iter().all(|name| columns.contains(name))
        };
        let is_declared = defined().any(|other| {
            are_these(other.names(other.key.iter().copied()))
                || other.unique_indexes().any(|index| are_these(other.names(index.columns())))
        });
        let is_unique = live.is_some_and(|live| {
            live.indexes.iter().any(|index| {
                matches!(index.role, IndexRole::Primary | IndexRole::Unique)
                    && live.same_columns(&index.columns, columns)
            })
        });
        let (own, names) = (self.live(&table.name), table.names(foreign.columns.iter().copied()));
        let is_among = |own: &LiveTable, keys: &[LiveForeignKey]| {
            keys.iter().any(|it| it.target == *target && own.same_columns(&it.columns, &names))
        };
        let is_enforced = own.is_some_and(|own| is_among(own, dialect.enforced_foreign_keys(own)));
        // One that is there already goes on working, for as long as its target has an index of all rows.
        let works = is_unique && own.is_some_and(|own| is_among(own, &own.foreign_keys));
        if let Some(problem) = compare::refers_to_partial_key(definitions, foreign).filter(|_| !works) {
            return Some(unusable(problem, "Change the entity."));
        }
        let relation = foreign.relation.as_ref().unwrap_or(&foreign.name);
        (!is_declared && !is_unique && !is_enforced).then(|| {
            let problem = format!(
                "the relation `{relation}` points to `{target}` ({}), which is not unique; make that `unique`, or \
                 give the relation `skip_fk`",
                columns.join(", ")
            );
            unusable(problem, "Change the entity.")
        })
    }

    /// Reads what the alterations among the findings need to know.
    pub async fn prepare_repairs(&mut self, session: &mut Session) -> Result<()> {
        let mut altered: Vec<Name> = Vec::new();
        for (finding, _) in self.alterations() {
            if !altered.contains(&finding.table) {
                altered.push(finding.table.clone());
            }
        }
        for name in altered {
            self.complete(session, &name).await?;
        }
        Ok(())
    }

    fn alterations(&self) -> impl Iterator<Item = (&Finding, &Alteration)> {
        self.findings.iter().filter_map(|finding| match &finding.remedy {
            Remedy::Alter(alteration) => Some((finding, alteration)),
            _ => None,
        })
    }

    /// The repair of those alterations whose findings are chosen.
    pub fn repair(
        &self,
        dialect: &dyn Dialect,
        chosen: impl Fn(&Finding) -> bool,
    ) -> Result<Option<Repair>, Manual> {
        let of = |live: &'_ LiveTable| {
            let own = self.alterations().filter(|(finding, _)| finding.table == live.name && chosen(finding));
            own.map(|(_, alteration)| alteration).collect()
        };
        let tables: Vec<_> = self
            .live
            .iter()
            .map(|live| Alterations { live, list: of(live) })
            .filter(|table| !table.list.is_empty())
            .collect();
        if tables.is_empty() { Ok(None) } else { dialect.repair(&tables).map(Some) }
    }

    /// A check, before anything is changed, that a foreign key which is to be added would hold.
    pub fn orphans(&self, dialect: &dyn Dialect, tables: &TableSet, finding: &Finding) -> Option<Guard> {
        let table =
            tables.definitions(dialect).ok()?.into_iter().find(|table| table.name == finding.table)?;
        let adds =
            |foreign: &&ForeignKey| finding.steps().iter().any(|step| step.adds_foreign_key(&foreign.name));
        let foreign = table.foreign_keys.iter().find(adds)?;
        let has = |name, columns: &[String]| {
            self.live(name).is_some_and(|live| columns.iter().all(|it| live.column(it).is_some()))
        };
        (has(&table.name, &table.names(foreign.columns.iter().copied()))
            && has(&foreign.target, &foreign.target_columns))
        .then(|| {
            Guard::orphans(&dialect.quote_table(&table.name), &Ddl::new(dialect, &table).orphans(foreign))
        })
    }

    /// The findings with their SQL.
    pub async fn differences(&mut self, session: &mut Session) -> Result<Vec<Difference>> {
        self.prepare_repairs(session).await?;
        let dialect = session.dialect().as_ref();
        Ok(self.findings.iter().map(|finding| finding.to_difference(self.script(dialect, finding))).collect())
    }

    fn script(&self, dialect: &dyn Dialect, finding: &Finding) -> Result<String, Manual> {
        let alone = |other: &Finding| std::ptr::eq(other, finding);
        let mut repair = match &finding.remedy {
            Remedy::Manual(Manual(advice)) => return Err(Manual(advice.clone())),
            Remedy::Add(steps) => {
                return Ok(dialect.additions(&Vec::from_iter(steps.iter().map(|step| step.sql.clone()))));
            }
            Remedy::Replace(replacement) => return Ok(replacement.script.clone()),
            Remedy::Alter(_) => self.repair(dialect, alone)?.unwrap_or_default(),
        };
        if repair.rebuilds {
            repair =
                self.repair(dialect, |other| self.go_together(dialect, finding, other))?.unwrap_or_default();
        }
        Ok(dialect.script(&repair))
    }

    /// Whether the script that rebuilds a table for one finding mends another too. A second rebuild would
    /// undo the first, so each has all that matter as much as it does. And a key cannot be spelled anew
    /// without the columns that refer to it.
    fn go_together(&self, dialect: &dyn Dialect, finding: &Finding, other: &Finding) -> bool {
        let is_linked = |name: &Name| {
            let converts =
                self.alterations().any(|(it, alteration)| it.table == *name && alteration.converts());
            converts
                && self
                    .live(name)
                    .is_some_and(|live| !live.referrers.is_empty() || !live.foreign_keys.is_empty())
        };
        let goes = match is_linked(&finding.table) {
            true => is_linked(&other.table),
            false => {
                other.table == finding.table
                    && (finding.kind != DifferenceKind::Unusable || other.kind == finding.kind)
            }
        };
        goes && self.repair(dialect, |it| std::ptr::eq(it, other)).is_ok()
    }
}

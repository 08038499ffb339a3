//! The differences that only a table's rows show. A column is read only if it allows what its field does not.

use super::compare::{TablePair, finding};
use super::difference::{DifferenceKind, Finding, Remedy, SchemaStep, Stage};
use crate::contract::{Result, Value, limits};
use crate::dialect::{Alteration, Harm, LiveColumn, Probe, Statement, Writer};
use crate::engine::Session;
use crate::table::{FieldInfo, Kind, Table};

const CHANGE_THEM: &str = "No repair keeps these values. Change them, or the field.";

/// The reading of one table.
pub(super) struct Rows<'a> {
    pub session: &'a mut Session,
    pub pair: &'a TablePair<'a>,
}

impl Rows<'_> {
    fn table(&self) -> String {
        self.pair.dialect.quote_table(&self.pair.table.name)
    }

    async fn query(&mut self, sql: String) -> Result<Vec<sea_orm::QueryResult>> {
        Ok(self.session.send(Statement { reused: false, ..Statement::read(sql, Vec::new()) }).await?.rows)
    }

    async fn any(&mut self, test: &str) -> Result<bool> {
        Ok(!self.query(format!("SELECT 1 FROM {} WHERE {test} LIMIT 1", self.table())).await?.is_empty())
    }

    /// `entity` is there for an entity's own table, unless its definition was thawed.
    pub async fn findings(&mut self, entity: Option<&Table>) -> Result<Vec<Finding>> {
        let TablePair { dialect, table, sources, .. } = self.pair;
        let mut found = Vec::new();
        if let Some(query) = dialect.lacks_transactions(&table.name).filter(|_| !table.read_only)
            && !self.session.send(query).await?.rows.is_empty()
        {
            let (problem, remedy) =
                ("its storage engine has no transactions", Remedy::Alter(Alteration::StorageEngine));
            found.push(finding(table, DifferenceKind::Unusable, None, problem, remedy));
        }
        for (position, live) in
            sources.iter().enumerate().filter_map(|(position, live)| Some((position, (*live)?)))
        {
            let wanted = &table.columns[position];
            let capacity = dialect.capacity(live, wanted);
            let Some(holds) = capacity.kind.filter(|_| capacity.holds(wanted.kind).is_some()) else {
                continue;
            };
            for probe in self.probes(position, live, holds) {
                if self.any(&probe.test).await? {
                    found.push(self.probed(position, live, &probe));
                }
            }
            let problems = [
                self.more_digits(live, holds, wanted.kind).await?,
                match entity {
                    Some(entity) => self.other_variants(live, &entity.fields[position]).await?,
                    None => None,
                },
            ];
            let unusable = |(problem, advice)| {
                finding(table, DifferenceKind::Unusable, Some(position), problem, Remedy::manual(advice))
            };
            found.extend(problems.into_iter().flatten().map(unusable));
        }
        Ok(found)
    }

    fn probes(&self, position: usize, live: &LiveColumn, holds: Kind) -> Vec<Probe> {
        let TablePair { dialect, table, .. } = self.pair;
        let (wanted, column) = (&table.columns[position], dialect.quote(&live.name));
        let mut probes = dialect.probes(live, wanted.kind);
        let mut add = |problem, test| probes.push(Probe { test, problem, harm: Harm::Unreadable });
        if live.nullable && !wanted.nullable {
            add("it holds NULL, which the field cannot read", format!("{column} IS NULL"));
        }
        let too_long = "it holds longer values than the field may write; declare a length in `column_type`";
        let allows_more = |holds: Option<u32>, max| !table.read_only && holds.is_none_or(|holds| holds > max);
        match (holds, wanted.kind) {
            (Kind::Int { min: low, max: high }, Kind::Int { min, max }) if low < min || high > max => {
                add(
                    "it holds numbers beyond the field's range",
                    format!("{column} NOT BETWEEN {min} AND {max}"),
                );
            }
            (Kind::Text { max: holds }, Kind::Text { max: Some(max) })
                if allows_more(holds, max) && wanted.enum_type.is_none() =>
            {
                add(too_long, format!("{}({column}) > {max}", dialect.length_function()));
            }
            (Kind::Bytes { max: holds }, Kind::Bytes { max: Some(max) }) if allows_more(holds, max) => {
                add(too_long, format!("length({column}) > {max}"));
            }
            _ => {}
        }
        probes
    }

    fn probed(&self, position: usize, live: &LiveColumn, probe: &Probe) -> Finding {
        let table = self.pair.table;
        // A row whose key is not found by value cannot be read, changed or deleted.
        let is_unusable =
            probe.harm == Harm::Unreadable || (table.key.contains(&position) && !table.read_only);
        let kind = if is_unusable { DifferenceKind::Unusable } else { DifferenceKind::NotPortable };
        let remedy = match probe.harm {
            Harm::Misspelled if live.writer != Writer::Database => {
                Remedy::Alter(Alteration::Respell(live.name.clone(), table.columns[position].kind))
            }
            _ => Remedy::manual(CHANGE_THEM),
        };
        finding(table, kind, Some(position), probe.problem, remedy)
    }

    async fn more_digits(
        &mut self,
        live: &LiveColumn,
        holds: Kind,
        wanted: Kind,
    ) -> Result<Option<(String, String)>> {
        let Kind::Decimal { precision, scale } = wanted else { return Ok(None) };
        if holds == wanted || self.pair.table.read_only {
            return Ok(None);
        }
        let (dialect, most) = (self.pair.dialect, limits::DECIMAL_DIGITS);
        let column = dialect.quote(&live.name);
        let fewest = |from: u32, test: &dyn Fn(u32) -> String| {
            let cases: String =
                (from..=most).map(|digits| format!(" WHEN {} THEN {digits}", test(digits))).collect();
            format!("max(CASE{cases} ELSE {} END)", most + 1)
        };
        let whole =
            fewest(precision - scale, &|digits| format!("abs({column}) < 1{}", "0".repeat(digits as usize)));
        let places = fewest(scale, &|digits| dialect.has_places(&column, digits));
        let rows = self
            .query(format!("SELECT {whole}, {places} FROM {} WHERE {column} IS NOT NULL", self.table()))
            .await?;
        let [whole, places] = [0, 1].map(|index| {
            rows.first()
                .and_then(|row| dialect.decode(row, index, Kind::BIGINT)?.as_int())
                .unwrap_or_default() as u32
        });
        let problem =
            format!("it holds numbers with more digits than the field's `Decimal({precision}, {scale})`");
        Ok((whole > precision - scale || places > scale).then(|| match whole + places <= most {
            true => {
                let declaration =
                    format!("`column_type = \"Decimal(Some(({}, {places})))\"`", whole + places);
                (
                    format!("{problem}; declare {declaration}"),
                    format!("Give the field {declaration}, or more."),
                )
            }
            false => (
                format!("{problem}, and than the {most} that `column_type` can declare"),
                CHANGE_THEM.to_owned(),
            ),
        }))
    }

    async fn other_variants(
        &mut self,
        live: &LiveColumn,
        field: &FieldInfo,
    ) -> Result<Option<(String, String)>> {
        if field.variants.is_empty() {
            return Ok(None);
        }
        let dialect = self.pair.dialect;
        let (column, enough) = (dialect.quote(&live.name), field.variants.len() + 1);
        let sql = format!(
            "SELECT DISTINCT {column} FROM {} WHERE {column} IS NOT NULL LIMIT {enough}",
            self.table()
        );
        let is_known = |value: Option<Value>| value.is_some_and(|value| field.admits(&value));
        let all_known = self.query(sql).await?.iter().all(|row| is_known(dialect.decode(row, 0, field.kind)));
        Ok((!all_known)
            .then(|| ("it holds a value that is no variant of the field's enum".into(), CHANGE_THEM.into())))
    }

    /// A field that says `renamed_from`, where its old column and its new one both exist.
    pub async fn left_behind(&mut self) -> Result<Vec<Finding>> {
        let TablePair { dialect, table, live, sources, .. } = self.pair;
        let mut found = Vec::new();
        for (position, wanted) in table.columns.iter().enumerate() {
            let is_former = |column: &&LiveColumn| {
                wanted.renamed_from.as_ref().is_some_and(|it| live.same_name(it, &column.name))
            };
            let (Some(new), Some(old)) = (sources[position], self.pair.unmapped().find(is_former)) else {
                continue;
            };
            let (from, to) = (dialect.quote(&old.name), dialect.quote(&new.name));
            let stranded = format!("{to} IS NULL AND {from} IS NOT NULL");
            let can_copy = wanted.default.is_none()
                && wanted.nullable
                && old.sql_type == new.sql_type
                && !live.intercepts;
            let remedy = match can_copy {
                true if !self.any(&stranded).await? => continue,
                true => Remedy::Add(vec![SchemaStep::new(
                    Stage::Rows,
                    format!("UPDATE {} SET {to} = {from} WHERE {stranded}", self.table()),
                )]),
                false => Remedy::manual("Copy the values that you need, and drop the old column."),
            };
            let problem = format!("values remain in `{}`, which it was renamed from", old.name);
            found.push(finding(table, DifferenceKind::NotPortable, Some(position), problem, remedy));
        }
        Ok(found)
    }
}

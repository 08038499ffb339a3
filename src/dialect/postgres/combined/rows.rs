//! Updates and inserts. Each answers with the place of every write that was not made, and whether it was refused.

use sea_orm::sea_query::{Expr, Query};

use super::{CHANGED, GIVEN, Steps, TAKEN, given, is_among, listed, literal, stored};
use crate::dialect::catalog::Quoting;
use crate::dialect::values::text_of;
use crate::dialect::{Insertion, Values, Writes, list_alias};
use crate::feed::ChangeKind;

impl Steps<'_> {
    pub(super) fn update(&mut self, columns: &[usize], guard: Option<usize>) -> String {
        let entity = self.entity();
        let key = entity.key.len();
        // An index on the guard would be a poor way to the rows, and `coalesce` hides it.
        let rows_of = |step: &str| {
            let passes = guard
                .map(|guard| format!(" AND coalesce({0}, {0}) = {step}.c{key}", self.column(entity, guard)));
            format!(
                "{} WHERE {}{}",
                self.name(entity),
                self.key_is(entity, &given(step, 0..key)),
                passes.unwrap_or_default()
            )
        };
        let is_skipped = match self.combined.waits {
            true => "false".to_owned(),
            false => format!("EXISTS (SELECT FROM {})", rows_of(TAKEN)),
        };
        // NULL where no row was locked.
        let is_fit =
            format!("SELECT ({}) IS TRUE FROM {} {}", self.fit(), rows_of(GIVEN), self.lock_clause());
        self.add(TAKEN, format!("SELECT {GIVEN}.*, ({is_fit}) AS is_fit FROM {GIVEN}"));

        let values = given(TAKEN, (key + guard.iter().len()..).take(columns.len()));
        let from_state = guard.map(|_| format!("{TAKEN}.c{key}"));
        self.change(
            columns,
            &values,
            &given(TAKEN, 0..key),
            &format!("{TAKEN}.is_fit"),
            from_state.as_deref(),
        );
        format!(
            "SELECT place, is_fit IS NULL AND NOT {is_skipped} FROM {TAKEN} WHERE place NOT IN (SELECT place FROM {CHANGED})"
        )
    }

    /// What a stored row must pass for the statement to decide its write.
    pub(super) fn fit(&self) -> String {
        let fit = self.combined.fit(self.postgres, self.table, 0).map(|fit| text_of(self.postgres, fit));
        let can_be_followed = self.combined.is_recorded.then(|| self.decodable()).into_iter().flatten();
        fit.into_iter()
            .chain(can_be_followed)
            .reduce(|all, test| format!("{all} AND {test}"))
            .unwrap_or("true".into())
    }

    /// Sets columns in the taken rows that pass a test, with all that follows from that. A transition has `from_state`.
    pub(super) fn change(
        &mut self,
        columns: &[usize],
        values: &[String],
        key: &[String],
        test: &str,
        from_state: Option<&str>,
    ) {
        let entity = self.entity();
        let raised =
            self.combined.version.map(|version| (version, format!("{} + 1", self.column(entity, version))));
        let assignments = columns.iter().copied().zip(values.iter().cloned()).chain(raised);
        let assign = |(column, value): (usize, String)| {
            format!("{} = {value}", self.postgres.quote(&entity.columns[column].name))
        };
        let update = format!(
            "UPDATE {} SET {} FROM {TAKEN} WHERE {} AND {test} RETURNING {TAKEN}.place, {} AS from_state, {}",
            self.name(entity),
            listed(assignments.map(assign)),
            self.key_is(entity, key),
            from_state.unwrap_or("NULL"),
            self.whole_row(),
        );
        self.add(CHANGED, update);

        let from_state = from_state.map(|_| format!("{CHANGED}.from_state"));
        if self.combined.is_recorded {
            let kind = if from_state.is_some() { ChangeKind::Transitioned } else { ChangeKind::Updated };
            let row = stored(CHANGED, entity.all_columns());
            self.record(&format!("{CHANGED} ORDER BY place"), &literal(kind), &row, from_state.as_deref());
        }
        if let (true, Some(from_state), Some(state)) =
            (self.combined.ends_lease, from_state, self.table.state)
        {
            self.end_leases(&format!("{CHANGED}.r{state} <> {from_state}"));
        }
    }

    /// `None` where it would have to tell a new row from a replaced one.
    pub(super) fn insert(&mut self, insertion: Insertion) -> Option<String> {
        if matches!(insertion, Insertion::Replace { .. }) && !self.combined.is_on_one_table() {
            return None;
        }
        let entity = self.entity();
        self.add(CHANGED, self.insert_from(GIVEN, insertion));
        if self.combined.is_recorded {
            self.record(CHANGED, &literal(ChangeKind::Created), &stored(CHANGED, entity.all_columns()), None);
        }
        if self.combined.ends_lease {
            self.end_leases("true");
        }
        let key = || entity.key.iter().copied();
        let is_made = is_among(&given(GIVEN, key()), CHANGED, &stored(CHANGED, key()));
        Some(format!("SELECT place, {} FROM {GIVEN} WHERE NOT {is_made}", insertion == Insertion::Skip))
    }

    /// Inserts the rows that a step has as its first parameters, and returns them.
    pub(super) fn insert_from(&self, step: &'static str, insertion: Insertion) -> String {
        let (postgres, entity) = (self.postgres, self.entity());
        let all = entity.all_columns();
        let mut insert = Query::insert();
        insert.into_table(postgres.table(&entity.name)).columns(entity.names(all.iter().copied()));
        // The only error is a select of another width than the insert's columns.
        let _ = insert.select_from(
            Query::select().exprs(all.iter().map(|&n| Expr::col(list_alias(n)))).from(step).take(),
        );
        if let Some(clause) = postgres.on_conflict(entity, insertion) {
            insert.on_conflict(clause);
        }
        let insert = postgres.overriding_identity(
            postgres.backend().build(&insert).sql,
            &postgres.quote_columns(entity, &all),
        );
        let returned = match self.combined.is_recorded {
            true => self.whole_row(),
            false => {
                listed(entity.key.iter().map(|&part| format!("{} AS r{part}", self.column(entity, part))))
            }
        };
        format!("{insert} RETURNING {returned}")
    }
}

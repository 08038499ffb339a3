//! Updates and inserts. Each answers with the place of every write that was not made, and whether it was refused.
//! A replacement that returns stamps answers with those.

use sea_orm::sea_query::{Expr, Query};

use super::{CHANGED, GIVEN, Steps, TAKEN, given, is_among, listed, literal, stored};
use crate::dialect::catalog::Quoting;
use crate::dialect::values::text_of;
use crate::dialect::writes::unindexed;
use crate::dialect::{Insertion, Managed, OnLock, Values, Writes, list_alias};
use crate::feed::ChangeKind;
use crate::table::Kind;

/// The rows that an update changes, and their new values. All but `step` and the columns are expressions.
pub(super) struct Change<'a> {
    /// It has a row for each write.
    pub step: &'static str,
    pub key: Vec<String>,
    pub test: String,
    pub columns: &'a [usize],
    pub values: Vec<String>,
    /// The column to stamp.
    pub updated: Option<usize>,
    /// A transition has one.
    pub from_state: Option<String>,
}

impl Steps<'_> {
    pub(super) fn update(&mut self, columns: &[usize], guard: Option<usize>, managed: Managed) -> String {
        let entity = self.entity();
        let key = entity.key.len();
        let guards = self.combined.action.guards();
        let postgres = self.postgres;
        let stored = |position: usize| text_of(postgres, unindexed(entity, position));
        let passes = |step: &str| {
            let are_equal =
                guards.iter().zip(key..).map(|(&it, place)| format!("{} = {step}.c{place}", stored(it)));
            let is_live = managed.deleted.map(|deleted| stored(deleted) + " IS NULL");
            are_equal
                .chain(is_live)
                .reduce(|all, test| format!("{all} AND {test}"))
                .unwrap_or("true".to_owned())
        };
        let rows_of = |step: &str| {
            format!(
                "{} WHERE {} AND {}",
                self.name(entity),
                self.key_is(entity, &given(step, 0..key)),
                passes(step)
            )
        };
        let fit = self.fit();
        let (step, test, is_refused) = match (self.combined.on_lock, fit) {
            (OnLock::Wait | OnLock::Fail, None) => (GIVEN, passes(GIVEN), "true".to_owned()),
            // A row that passes its guard in the snapshot may have been unfit, or changed since.
            (OnLock::Fail, Some(fit)) => (
                GIVEN,
                format!("{} AND {fit}", passes(GIVEN)),
                format!("NOT EXISTS (SELECT FROM {})", rows_of(GIVEN)),
            ),
            // Locking first takes a quarter more time, and tells those apart. `is_fit` is NULL where no row was locked.
            (on_lock, fit) => {
                let is_skipped = match on_lock {
                    OnLock::Wait => "false".to_owned(),
                    _ => format!("EXISTS (SELECT FROM {})", rows_of(TAKEN)),
                };
                let fit = fit.as_deref().unwrap_or("true");
                let is_fit = format!("SELECT ({fit}) IS TRUE FROM {} {}", rows_of(GIVEN), self.lock_clause());
                self.add(TAKEN, format!("SELECT {GIVEN}.*, ({is_fit}) AS is_fit FROM {GIVEN}"));
                (TAKEN, format!("{TAKEN}.is_fit"), format!("is_fit IS NULL AND NOT {is_skipped}"))
            }
        };
        self.change(Change {
            step,
            key: given(step, 0..key),
            test,
            columns,
            values: given(step, (key + guards.len()..).take(columns.len())),
            updated: managed.updated,
            from_state: guard.map(|_| format!("{step}.c{key}")),
        });
        format!("SELECT place, {is_refused} FROM {step} WHERE place NOT IN (SELECT place FROM {CHANGED})")
    }

    /// What a stored row must pass for the statement to decide its write, if anything.
    pub(super) fn fit(&self) -> Option<String> {
        let fit = self.combined.fit(self.postgres, self.table, 0).map(|fit| text_of(self.postgres, fit));
        let can_be_followed = self.combined.is_recorded.then(|| self.decodable()).into_iter().flatten();
        fit.into_iter().chain(can_be_followed).reduce(|all, test| format!("{all} AND {test}"))
    }

    /// Adds the update, and all that follows from it.
    pub(super) fn change(&mut self, change: Change<'_>) {
        let Change { step, key, test, columns, values, updated, from_state } = change;
        let entity = self.entity();
        let raised =
            self.combined.version.map(|version| (version, format!("{} + 1", self.column(entity, version))));
        let stamped = updated.map(|updated| {
            let zone =
                if entity.columns[updated].kind == Kind::DateTime { " AT TIME ZONE 'UTC'" } else { "" };
            (updated, format!("greatest({}, {}{zone})", self.column(entity, updated), self.now))
        });
        let assignments = columns.iter().copied().zip(values).chain(raised).chain(stamped);
        let assign = |(column, value): (usize, String)| {
            format!("{} = {value}", self.postgres.quote(&entity.columns[column].name))
        };
        let update = format!(
            "UPDATE {} SET {} FROM {step} WHERE {} AND {test} RETURNING {step}.place, {} AS from_state, {}",
            self.name(entity),
            listed(assignments.map(assign)),
            self.key_is(entity, &key),
            from_state.as_deref().unwrap_or("NULL"),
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
        if !self.combined.action.is_plain() {
            return Some(format!("SELECT * FROM {CHANGED}"));
        }
        let key = || entity.key.iter().copied();
        let is_made = is_among(&given(GIVEN, key()), CHANGED, &stored(CHANGED, key()));
        Some(format!("SELECT place, {} FROM {GIVEN} WHERE NOT {is_made}", insertion == Insertion::Skip))
    }

    /// Inserts the rows that a step has as its first parameters, and returns them.
    pub(super) fn insert_from(&self, step: &str, insertion: Insertion) -> String {
        let (postgres, entity) = (self.postgres, self.entity());
        let all = entity.all_columns();
        let mut insert = Query::insert();
        insert.into_table(postgres.table(&entity.name)).columns(entity.names(all.iter().copied()));
        // The only error is a select of another width than the insert's columns.
        let _ = insert.select_from(
            Query::select().exprs(all.iter().map(|&n| Expr::col(list_alias(n)))).from(step.to_owned()).take(),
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
                let columns = [&entity.key[..], &self.combined.action.returned_stamps()].concat();
                listed(columns.iter().map(|&it| format!("{} AS r{it}", self.column(entity, it))))
            }
        };
        format!("{insert} RETURNING {returned}")
    }
}

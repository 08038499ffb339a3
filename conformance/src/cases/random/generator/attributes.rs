//! What an entity's attributes add to the calls. For an entity without them, nothing here rolls the dice.

use std::collections::HashSet;

use chrono::{DateTime, Utc};
use sixfold::{Changes, ErrorKind, Row};

use super::Generator;
use crate::call::{Call, View};
use crate::cases::counters::{amount, counters};
use crate::cases::edges;
use crate::fixture::Reach;
use crate::samples::{is_initial_state, moment};
use crate::stamps;

impl Generator<'_> {
    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    fn has_strangers(&self) -> bool {
        self.fixture.has_two_tenants() && !self.fixture.spans_tenants
    }

    pub(super) fn choose_view(&mut self) {
        let fixture = self.fixture;
        self.tests_stamps = true;
        self.is_stranger = self.has_strangers() && self.one_in(3);
        self.view =
            if self.is_stranger { View::of(fixture.owner(&fixture.stranger(1))) } else { fixture.home() };
        if self.has_strangers() && fixture.reach == Reach::AllTenants && self.one_in(8) {
            self.view = fixture.across();
        }
        self.view.with_deleted = fixture.is_ours && fixture.table.deleted.is_some() && self.one_in(6);
    }

    /// Now and then a row or a key is that of the tenant whose call this is not.
    pub(super) fn is_of_second_tenant(&mut self) -> bool {
        self.is_stranger != (self.has_strangers() && self.one_in(16))
    }

    pub(super) fn call_on_deleted_rows(&mut self) -> Option<Call> {
        let fixture = self.fixture;
        if !fixture.is_ours || !fixture.is_keyed() || fixture.table.deleted.is_none() {
            return None;
        }
        match self.rng.u32(..40) {
            0..2 => Some(Call::Restore(self.key())),
            2 => Some(Call::PurgeDeleted(self.far_time())),
            _ => None,
        }
    }

    fn far_time(&mut self) -> DateTime<Utc> {
        if self.rng.bool() { DateTime::UNIX_EPOCH } else { moment(3_000_000) }
    }

    pub(super) fn may_test(&self, field: usize) -> bool {
        self.tests_stamps || !self.fixture.is_stamp(field)
    }

    /// Now and then gives a row stamps of the caller's own, or any state.
    pub(super) fn disregard_attributes(&mut self, row: &mut Row) {
        let table = self.fixture.table;
        for (n, field) in self.fixture.fields() {
            if stamps::is_stamp(table, n) && self.one_in(4) {
                row[n] = table.stamp(n, self.far_time());
            } else if is_initial_state(table, n) && self.one_in(8) {
                row[n] = self.value(n, field);
            }
        }
    }

    /// An implementation of one's own need not take them.
    pub(super) fn with_additions(&mut self, mut changes: Changes) -> Changes {
        let fixture = self.fixture;
        for (_, field) in counters(fixture).filter(|_| fixture.is_ours) {
            while self.one_in(3) {
                let extreme = if self.one_in(8) { self.rng.choice(edges::accepted(field)) } else { None };
                changes = changes.add_to(field.name, extreme.unwrap_or(amount(field, self.rng.i64(-3..9))));
            }
        }
        changes
    }

    /// The contract does not say which error comes first when several rows of one call are each wrong in a way of their
    /// own, and the attributes add such ways.
    pub(super) fn has_one_answer(&self, call: &Call) -> bool {
        let table = self.fixture.table;
        if table.initial_states.is_empty() && table.deleted.is_none() && table.tenant.is_none() {
            return true;
        }
        let alone = |row: &Row| match call {
            Call::GetOrCreateBy(field, _) => Call::GetOrCreateBy(*field, vec![row.clone()]),
            Call::ReplaceWhere(criteria, _) => Call::ReplaceWhere(criteria.clone(), vec![row.clone()]),
            _ => Call::SaveMany(vec![row.clone()]),
        };
        let (Call::SaveMany(rows) | Call::GetOrCreateBy(_, rows) | Call::ReplaceWhere(_, rows)) = call else {
            return true;
        };
        let error =
            |call: Call| self.model.clone().apply(&self.view.wrap(call)).err().map(|error| error.kind());
        let mut errors: HashSet<_> = rows.iter().map(alone).chain([call.clone()]).filter_map(error).collect();
        // These make new rows, and one under a taken key may be in a later state as well.
        let is_later = |row: &Row| !matches!(call, Call::SaveMany(_)) && table.check_initial(row).is_err();
        if errors.contains(&ErrorKind::Duplicate) && rows.iter().any(is_later) {
            errors.insert(ErrorKind::IllegalTransition);
        }
        errors.len() < 2
    }
}

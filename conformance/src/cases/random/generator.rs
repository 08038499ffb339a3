//! Making up calls.

mod attributes;

use fastrand::Rng;
use sixfold::__derived::subquery;
use sixfold::table::{Category, FieldInfo, Kind};
use sixfold::{Action, Changes, Comparison, Criteria, Direction, Page, Row, Test, Value};

use crate::call::{Answer, Call, Move, View};
use crate::cases::random::stamps::new_model;
use crate::cases::stateful::step;
use crate::cases::{edges, mvcc};
use crate::fixture::Fixture;
use crate::model::Model;
use crate::samples::{is_initial_state, moment};

/// Few enough that calls often meet on one row.
pub const KEYS: u64 = 8;

/// It keeps a model of its own, so as to aim at rows that exist.
pub struct Generator<'a> {
    fixture: &'a Fixture,
    rng: Rng,
    model: Model,
    /// That of the call being made up.
    view: View,
    /// Whether that call is about the second tenant's rows.
    is_stranger: bool,
    /// Whether its filter may test stamps.
    tests_stamps: bool,
}

impl<'a> Generator<'a> {
    pub fn new(fixture: &'a Fixture, seed: u64) -> Self {
        let (rng, model) = (Rng::with_seed(seed), new_model(fixture.table));
        Self { fixture, rng, model, view: fixture.home(), is_stranger: false, tests_stamps: true }
    }

    pub fn next(&mut self) -> Call {
        let call = loop {
            self.choose_view();
            let call = self.call_on_deleted_rows().or_else(|| self.attempt());
            if let Some(call) = call.filter(|call| self.has_one_answer(call)) {
                break self.view.wrap(call);
            }
        };
        let _ = self.model.apply(&call);
        call
    }

    /// `None` if the dice chose a call that the entity does not have.
    fn attempt(&mut self) -> Option<Call> {
        let (fixture, table) = (self.fixture, self.fixture.table);
        let (keyed, filtered, blocks) = (fixture.is_keyed(), table.filtered, fixture.blocks);
        let [singleton, stateful, events, versions] =
            [Category::Singleton, Category::Stateful, Category::AppendOnly, Category::Mvcc]
                .map(|category| fixture.is(category));
        Some(match self.rng.u32(..if blocks { 41 } else { 32 }) {
            0..7 if versions => self.operation(),
            0..7 => fixture.adding(self.row()),
            7 if singleton => Call::Current,
            8 if singleton => Call::Clear,
            7 if keyed || versions => Call::Get(self.key()),
            8 if keyed => Call::Delete(self.key()),
            8 if versions => Call::Retract(self.key(), "gone".into()),
            8 if events => Call::PurgeBefore(moment(self.rng.u64(..3))),
            9 if !singleton => fixture.listing(self.page()),
            10..15 if filtered => Call::Query(self.criteria(), self.page()),
            15 if filtered => Call::Count(self.criteria()),
            16..19 if stateful => Call::TransitionIf(self.key(), self.movement()?),
            16..19 if versions => Call::SnapshotAt(moment(FUTURE + self.rng.u64(..8)), self.page()),
            19 if versions => Call::GetOperationLog(self.key(), self.page()),
            _ if !blocks => return None,
            20 if keyed => Call::Create(self.row()),
            21 if keyed => Call::CreateIfAbsent(self.row()),
            22 if keyed => Call::UpdateIfExists(self.row()),
            23 if keyed => Call::Update(self.key(), self.changes()),
            24 if keyed => Call::SaveMany((0..self.rng.u32(..5)).map(|_| self.row()).collect()),
            24 if events => Call::AppendMany((0..self.rng.u32(..3)).map(|_| self.row()).collect()),
            25 if keyed => Call::GetMany((0..self.rng.u32(..7)).map(|_| self.key()).collect()),
            26 if filtered => Call::First(self.criteria()),
            27 if keyed && filtered => Call::UpdateWhere(self.criteria(), self.changes()),
            28 if keyed && filtered && self.rng.bool() => Call::DeleteWhere(self.criteria()),
            28 if events => Call::PurgeWhere(self.criteria()),
            29 if stateful => Call::Transition(self.key(), self.movement()?),
            30 if stateful && filtered => Call::TransitionWhere(self.criteria(), self.movement()?),
            31 if stateful => {
                let from =
                    (0..self.rng.u32(..4)).map(|_| Some(self.movement()?.from)).collect::<Option<_>>()?;
                Call::TransitionIfAny(self.key(), from, self.movement()?)
            }
            32 if keyed => Call::UpdateReturning(self.key(), self.changes()),
            33..35 if filtered => Call::QueryCounted(self.criteria(), self.page()),
            35 => Call::GetMap((0..self.rng.u32(..7)).map(|_| self.key()).collect()),
            36 => {
                let n = self.rng.usize(..table.fields.len());
                Call::AllBy(n, (0..self.rng.u32(..5)).map(|_| self.value(n, &table.fields[n])).collect())
            }
            37 => {
                let n = self.unique_field()?;
                Call::GetBy(n, self.value(n, &table.fields[n]))
            }
            38 if keyed => Call::GetOrCreateBy(self.unique_field()?, self.rows()),
            39..41 if keyed && filtered => self.replacement()?,
            _ => return None,
        })
    }

    /// Now and then it is one only with others.
    fn unique_field(&mut self) -> Option<usize> {
        let fields: Vec<usize> =
            self.fixture.fields().map(|(n, _)| n).filter(|&n| self.fixture.is_unique(n)).collect();
        self.rng.choice(fields)
    }

    fn rows(&mut self) -> Vec<Row> {
        (0..self.rng.u32(..5)).map(|_| self.row()).collect()
    }

    /// Mostly of rows that match, with some that are stored as they are.
    fn replacement(&mut self) -> Option<Call> {
        // Whether a row would match cannot be known before it is stamped.
        self.tests_stamps = false;
        let (table, criteria) = (self.fixture.table, self.criteria());
        let mut rows = self.rows();
        if let Ok(selection) = table.select(&criteria)
            && self.rng.u32(..8) > 0
        {
            rows.retain(|row| table.check_row(row.clone()).is_ok_and(|row| selection.matches(&row)));
        }
        if let Ok(Answer::Rows(matches)) = self.model.apply(&self.view.wrap(Call::Stream(criteria.clone()))) {
            rows.extend(matches.into_iter().filter(|_| self.rng.bool()));
        }
        // Whether rows can trade unique values depends on the fields' types.
        let trades = |row: &Row, other: &Row| {
            let held = self
                .model
                .rows
                .get(&table.key_of(other))
                .filter(|_| table.key_of(row) != table.key_of(other));
            held.is_some_and(|held| {
                table.unique_keys().any(|(_, fields)| fields.iter().all(|&n| held[n] == row[n]))
            })
        };
        let is_plain = rows.iter().all(|row| rows.iter().all(|other| !trades(row, other)));
        is_plain.then_some(Call::ReplaceWhere(criteria, rows))
    }

    fn sample(&mut self) -> Row {
        let n = self.rng.u64(1..=KEYS);
        if self.is_of_second_tenant() { self.fixture.stranger(n) } else { self.fixture.row(n) }
    }

    fn key(&mut self) -> Row {
        self.fixture.table.key_of(&self.sample())
    }

    /// Mostly a value that some row has, sometimes an extreme one, and rarely one to refuse.
    fn value(&mut self, n: usize, field: &FieldInfo) -> Value {
        let pool = match self.rng.u32(..60) {
            0 => edges::refused(field),
            1..20 => edges::accepted(field),
            20..35 => self.model.rows.values().map(|row| row[n].clone()).collect(),
            _ => Vec::new(),
        };
        self.rng.choice(pool).unwrap_or_else(|| self.sample().swap_remove(n))
    }

    fn row(&mut self) -> Row {
        let (fixture, table, mut row) = (self.fixture, self.fixture.table, self.sample());
        for (n, field) in fixture.free().filter(|(n, _)| !table.key().contains(n)) {
            if self.rng.u32(..3) == 0 {
                row[n] = self.value(n, field);
            }
        }
        self.disregard_attributes(&mut row);
        if let Some(stored) = self.model.rows.get(&table.key_of(&row)).filter(|_| self.rng.u32(..5) > 0) {
            table.version.iter().chain(&table.state).for_each(|&n| row[n] = stored[n].clone());
        }
        row
    }

    fn changes(&mut self) -> Changes {
        let mut changes = Changes::default();
        let fixture = self.fixture;
        let state = fixture.fields().filter(|(n, _)| is_initial_state(fixture.table, *n));
        for (n, field) in fixture.free().chain(state).filter(|(_, field)| field.update) {
            if self.rng.u32(..3) == 0 {
                changes = changes.set(field.name, self.value(n, field));
            }
        }
        self.with_additions(changes)
    }

    fn movement(&mut self) -> Option<Move> {
        let table = self.fixture.table;
        let states = &table.fields[table.state?].variants;
        let declared =
            table.transitions.as_ref().filter(|_| self.rng.bool()).and_then(|moves| self.rng.choice(moves));
        let (from, to) = match declared {
            Some((from, to)) => (from, to),
            None => (self.rng.choice(states)?, self.rng.choice(states)?),
        };
        Some(step(from, to, self.changes()))
    }

    fn operation(&mut self) -> Call {
        let expecting = (self.rng.u32(..4) == 0).then(|| self.rng.u64(..3));
        let terms = mvcc::terms(
            Some(moment(FUTURE + self.rng.u64(..8))),
            self.rng.bool().then_some("billing"),
            expecting,
        );
        match self.rng.u32(..5) {
            0 => Call::AppendOp(Action::Retract { id: self.key(), reason: "wrong".into() }, terms),
            _ => Call::AppendOp(Action::Publish(self.row()), terms),
        }
    }

    fn page(&mut self) -> Page {
        Page::new(
            self.rng.u64(1..6) - u64::from(self.rng.u32(..20) == 0),
            self.rng.u64(..8).saturating_sub(5),
        )
    }

    fn criteria(&mut self) -> Criteria {
        let mut criteria = self.conditions();
        if self.rng.u32(..4) == 0 {
            criteria = criteria.or(self.conditions());
        }
        let sortable: Vec<_> = self.fixture.fields().filter(|(_, field)| field.sort).collect();
        for _ in 0..self.rng.u32(..3) {
            if let Some((_, field)) = self.rng.choice(&sortable) {
                criteria = criteria
                    .sort_by(field.name, if self.rng.bool() { Direction::Asc } else { Direction::Desc });
            }
        }
        criteria
    }

    fn conditions(&mut self) -> Criteria {
        let testable: Vec<_> =
            self.fixture.fields().filter(|(n, field)| field.filter && self.may_test(*n)).collect();
        let mut criteria = Criteria::default();
        for _ in 0..self.rng.u32(..3) {
            if let Some(&(n, field)) = self.rng.choice(&testable) {
                criteria = criteria.and(field.name, self.test(n, field));
            }
        }
        criteria
    }

    /// Against any field of the entity's own that has the same type.
    fn among(&mut self, field: &FieldInfo) -> Option<Test> {
        let is_alike = |other: &FieldInfo| other.kind == field.kind && other.variants == field.variants;
        let alike: Vec<usize> = self
            .fixture
            .fields()
            .filter(|(n, other)| is_alike(other) && self.may_test(*n))
            .map(|(n, _)| n)
            .collect();
        let source = self.rng.choice(alike)?;
        Some(Test::Among(subquery(self.fixture.table, source, self.conditions())))
    }

    fn test(&mut self, n: usize, field: &FieldInfo) -> Test {
        if self.fixture.blocks
            && self.rng.u32(..5) == 0
            && let Some(among) = self.among(field)
        {
            return among;
        }
        let value = self.value(n, field);
        let comparison =
            [Comparison::Lt, Comparison::Le, Comparison::Gt, Comparison::Ge][self.rng.usize(..4)];
        let piece = value.clone().into_text().map(|text| text.chars().take(self.rng.usize(..4)).collect());
        match (self.rng.u32(..10), piece) {
            (0..2, _) => Test::Not(Box::new(self.test(n, field))),
            (2.., _) if matches!(field.kind, Kind::Json { .. }) => {
                Test::JsonEq("n".into(), Box::new(self.rng.i64(..4).max(1).into()))
            }
            (2..4, _) => Test::Compare(comparison, value),
            (4, _) => Test::AnyOf((0..self.rng.u32(..5)).map(|_| self.value(n, field)).collect()),
            (5, _) => Test::Between(value, self.value(n, field)),
            (6, Some(piece)) => Test::StartsWith(piece),
            (7, Some(piece)) => Test::Contains(piece),
            (8, Some(piece)) => Test::ContainsIgnoreCase(piece),
            _ => Test::Eq(value),
        }
    }
}

/// Operations are dated after any present time, so that a stamp of the store's own is the last one's.
const FUTURE: u64 = 900_000;

//! One call's random arguments. They come from its seed and from what is [`Known`], so both sides draw the same.

use std::collections::HashMap;
use std::fmt::Debug;
use std::ops::Range;
use std::rc::Rc;

use chrono::{DateTime, TimeDelta, Utc};
use fastrand::Rng;
use sixfold::prelude::*;
use sixfold::table::Table;
use sixfold::table::category::{IdKeyed, Mvcc, Stateful};
use sixfold::{Atomic, Changes, Comparison, Criteria, Filter, Row, Test, Update, Value};

use super::entities::{Fields, memo::Memo};
use super::side::Side;

/// They differ only in case, which MySQL would ignore if it were left to.
pub const TENANTS: [&str; 2] = ["acme", "Acme"];

/// Every key and every value, for both tenants. No generated key is among them.
pub const NUMBERS: Range<i64> = -7..0;

const STATES: [&str; 3] = ["queued", "running", "done"];

/// What the subject held when the turn began, whoever may see it.
#[derive(Clone, Default)]
pub struct Known {
    /// For each entity, deleted ones too.
    pub rows: Vec<Vec<Row>>,
    /// Those that either tenant has been given, by listing.
    pub cursors: HashMap<String, Vec<Cursor>>,
    /// Each entity and key that has ever been leased.
    pub leased: Vec<(usize, Row)>,
    /// When each turn began.
    pub moments: Vec<DateTime<Utc>>,
}

/// Where calls are made: in a store, a bundle or a transaction.
#[derive(Clone)]
pub struct Place {
    /// The way to any entity's repository there.
    pub repo: Repo<Memo>,
    pub empty_set: Atomic,
    pub is_import: bool,
}

pub struct Caller {
    pub side: Rc<Side>,
    pub known: Rc<Known>,
    pub place: Place,
    pub rng: Rng,
    pub tenant: &'static str,
    pub entity: usize,
    /// The one id that it may name. It then takes no unique value that another call could want or free.
    pub only: Option<i64>,
    /// Whether it goes through `with_deleted`.
    pub is_widened: bool,
    /// On a side that stands in for soft deletion, the ids of the entity's deleted rows.
    pub buried: Vec<i64>,
    pub notes: Notes,
}

/// What a call has drawn, and what it has been given.
#[derive(Default)]
pub struct Notes {
    pub arguments: Vec<String>,
    pub cursors: Vec<(String, Cursor)>,
    /// Those of the rows that it has drawn.
    pub put_ids: Vec<i64>,
    listing: String,
    /// The row that the last key named, or a row that could be there.
    aim: Row,
    from: Value,
}

pub fn get<'a>(table: &Table, row: &'a Row, field: &str) -> &'a Value {
    table.position(field).map_or(&Value::Null, |position| &row[position])
}

pub fn is_of(table: &Table, row: &Row, tenant: &str) -> bool {
    table.tenant.is_none_or(|position| row[position] == text(tenant))
}

pub fn is_live(table: &Table, row: &Row) -> bool {
    get(table, row, "deleted_at").is_null()
}

/// Whether tenants compete for the entity's keys.
pub fn shares_keys(table: &Table) -> bool {
    table.key().len() == 1
}

fn text(text: &str) -> Value {
    Value::Text(text.into())
}

impl Caller {
    pub fn table(&self) -> &'static Table {
        self.side.kits[self.entity].table
    }

    pub fn repo<T: Fields>(&self) -> Repo<T> {
        let repo = self.place.repo.repo();
        if self.is_widened { T::widened(repo) } else { repo }
    }

    pub fn noted<X: Debug>(&mut self, argument: X) -> X {
        self.notes.arguments.push(format!("{argument:?}"));
        argument
    }

    pub fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    pub fn number(&mut self) -> i64 {
        self.rng.i64(NUMBERS)
    }

    pub fn amount(&mut self) -> i64 {
        let amount = self.rng.i64(-1..=1);
        self.noted(amount)
    }

    pub fn limit(&mut self) -> u64 {
        let limit = self.rng.u64(1..4);
        self.noted(limit)
    }

    pub fn several<X>(&mut self, mut draw: impl FnMut(&mut Self) -> X) -> Vec<X> {
        (0..self.rng.usize(1..4)).map(|_| draw(self)).collect()
    }

    /// A number for a lookup.
    pub fn sought(&mut self) -> i64 {
        let number = self.number();
        self.noted(number)
    }

    /// The caller's, or at times the other's.
    fn shop(&mut self, percent_own: u8) -> Value {
        let other = TENANTS[usize::from(self.tenant == TENANTS[0])];
        text(if self.chance(percent_own) { self.tenant } else { other })
    }

    fn value(&mut self, field: &str) -> Value {
        let long_ago = DateTime::UNIX_EPOCH + TimeDelta::days(self.number());
        match field {
            "shop" => self.shop(92),
            "id" => Value::Int(self.only.unwrap_or(self.number())),
            "rank" => Value::Int(self.number()),
            "code" | "serial" if self.chance(55) => Value::Null,
            "code" => {
                let unused = self.only.map(|id| self.known.moments.len() as i64 * 100 + id);
                Value::Int(unused.unwrap_or(self.number()))
            }
            "serial" if self.only.is_none() => Value::Int(self.number()),
            "step" if self.chance(85) => text(STATES[0]),
            "step" => text(STATES[self.rng.usize(..3)]),
            "version" => Value::Int(0),
            "at" | "created_at" | "updated_at" => Value::Instant(long_ago),
            _ => Value::Null,
        }
    }

    /// Aims at a row that the caller can see, at one that it must not, or at any key.
    fn aim(&mut self, wanted: impl Fn(&Row) -> bool) {
        let (table, known, roll) = (self.table(), self.known.clone(), self.rng.u8(..10));
        let blank: Row = table.fields.iter().map(|field| self.value(field.name)).collect();
        let is_seen = |row: &Row| is_of(table, row, self.tenant) && is_live(table, row);
        let fits = |row: &&Row| match (self.only, roll) {
            (Some(id), _) if shares_keys(table) || roll < 3 => *get(table, row, "id") == Value::Int(id),
            (None, 0..4) => is_seen(row) && wanted(row),
            (None, 4..7) => !is_seen(row) && wanted(row),
            _ => table.key_of(row) == table.key_of(&blank),
        };
        let rows: Vec<&Row> = known.rows[self.entity].iter().filter(fits).collect();
        self.notes.aim = self.rng.choice(rows).cloned().unwrap_or(blank);
    }

    fn aimed_id<T: Fields>(&mut self) -> T::Id {
        let key = self.table().key_of(&self.notes.aim);
        T::id_from_key(self.noted(key)).unwrap()
    }

    pub fn id<T: Fields>(&mut self) -> T::Id {
        self.aim(|_| true);
        self.aimed_id::<T>()
    }

    /// An id that may well be under a lease.
    pub fn running_id<T: Fields>(&mut self) -> T::Id {
        let (table, known, entity) = (self.table(), self.known.clone(), self.entity);
        let was_leased = |row: &Row| known.leased.contains(&(entity, table.key_of(row)));
        self.aim(|row| *get(table, row, "step") == text("running") && was_leased(row));
        self.aimed_id::<T>()
    }

    /// The last token for the last id, whoever was given it.
    pub fn token(&self) -> u64 {
        let key = (self.entity, self.table().key_of(&self.notes.aim));
        self.side.tokens.borrow().get(&key).copied().unwrap_or(1)
    }

    /// A row with the last id. It often has the stored row's version and values, whoever's that is.
    pub fn aimed_row<T: Fields>(&mut self) -> T {
        let (table, aim, is_copy) = (self.table(), self.notes.aim.clone(), self.chance(25));
        let draw = |(field, stored): (&sixfold::table::FieldInfo, Value)| {
            let is_kept = match field.name {
                "id" => true,
                "shop" => !shares_keys(table) && self.chance(80) || self.chance(10),
                "version" | "step" => self.chance(70),
                "rank" => is_copy,
                "code" | "serial" => is_copy && self.only.is_none(),
                _ => false,
            };
            if is_kept { stored } else { self.value(field.name) }
        };
        let row: Row = table.fields.iter().zip(aim).map(draw).collect();
        self.notes.put_ids.extend(get(table, &row, "id").as_int());
        self.noted(T::from_row(row).unwrap())
    }

    pub fn row<T: Fields>(&mut self) -> T {
        self.aim(|_| true);
        self.aimed_row()
    }

    pub fn from<T: Stateful>(&mut self) -> T::State {
        let stored = self.notes.aim.get(self.table().state.unwrap()).cloned();
        let from = stored.filter(|_| self.chance(80)).unwrap_or(self.value("step"));
        self.notes.from = self.noted(from);
        T::state_from_value(self.notes.from.clone()).unwrap()
    }

    /// Mostly the state that follows the last `from`.
    pub fn to<T: Stateful>(&mut self) -> T::State {
        let from = STATES.iter().position(|state| text(state) == self.notes.from).unwrap();
        let onward = if self.chance(70) { 1 } else { self.rng.usize(..3) };
        T::state_from_value(text(self.noted(STATES[(from + onward) % 3]))).unwrap()
    }

    pub fn update<U: Update>(&mut self) -> U {
        let mut changes = Changes::default();
        for field in ["rank", "code", "serial"] {
            if self.chance(40) {
                changes = changes.set(field, self.value(field));
            }
        }
        if self.chance(25) {
            changes = changes.add_to("rank", Value::Int(self.rng.i64(-1..=1)));
        }
        U::from_changes(self.noted(changes))
    }

    pub fn op<T: Mvcc + Fields>(&mut self) -> Op<T> {
        let op = if self.chance(25) { Op::retract(self.id::<T>(), "wrong") } else { Op::publish(self.row()) };
        let expecting = self.chance(20).then_some(self.rng.u64(..3));
        self.noted(expecting).into_iter().fold(op.by(self.tenant), Op::expecting)
    }

    /// What `modify` does with the last id. It gives what it saw.
    pub fn change<T: IdKeyed + Fields>(
        &mut self,
    ) -> impl Fn(&mut Option<T>) -> sixfold::Result<Option<T>> + use<T> {
        let left = self.chance(85).then(|| self.chance(70).then(|| self.aimed_row::<T>()));
        self.noted(left.as_ref().map(|row| if row.is_some() { "puts it" } else { "deletes" }));
        move |slot| Ok(left.clone().map_or(slot.clone(), |row| std::mem::replace(slot, row)))
    }

    fn test(&mut self, depth: u8) -> (&'static str, Test) {
        let field = ["id", "rank", "code"][self.rng.usize(..3)];
        let test = match self.rng.u8(..9) {
            0 | 1 => return ("shop", Test::Eq(self.shop(50))),
            2 => Test::Eq(Value::Int(self.number())),
            3 => Test::AnyOf(self.several(|it| Value::Int(it.number()))),
            4..8 if depth > 0 => {
                let side = self.side.clone();
                let other = if self.chance(30) { self.entity } else { self.rng.usize(..side.kits.len()) };
                (side.kits[other].among)(self.rng.bool(), self.criteria(depth - 1))
            }
            _ => Test::Compare(Comparison::Ge, Value::Int(self.number())),
        };
        (field, if self.chance(30) { Test::Not(Box::new(test)) } else { test })
    }

    fn criteria(&mut self, depth: u8) -> Criteria {
        let and = |it: &mut Self, criteria: Criteria| {
            let (field, test) = it.test(depth);
            criteria.and(field, test)
        };
        let all = Criteria::default;
        match self.rng.u8(..10) {
            0..3 => all(),
            3..6 => and(self, all()),
            6..9 => and(self, all()).or(and(self, all())),
            _ => {
                let either = and(self, all()).or(and(self, all()));
                and(self, either)
            }
        }
    }

    pub fn filter<F: Filter>(&mut self) -> F {
        let sorts = [None, Some(("rank", Direction::Desc)), Some(("code", Direction::Asc))];
        // Other rows change during a burst.
        let mut criteria = self.criteria(if self.only.is_some() { 0 } else { 2 });
        criteria.sort.extend(sorts[self.rng.usize(..3)]);
        self.notes.listing = format!("{:?}", criteria.sort);
        F::from_criteria(self.noted(criteria))
    }

    /// A page in the order of the last filter, or else of `listing`. Its cursor may have been given to the other tenant.
    pub fn page(&mut self, listing: &str) -> Page {
        self.notes.listing += &format!("{listing} of {}", self.entity);
        let (limit, known) = (self.rng.u64(1..4), self.known.clone());
        let cursors = known.cursors.get(&self.notes.listing).filter(|_| self.chance(60));
        let page = match cursors.and_then(|cursors| self.rng.choice(cursors)).cloned() {
            Some(cursor) if cursor.is_backward() => Page::before(cursor, limit),
            Some(cursor) => Page::after(cursor, limit),
            None => Page::new(limit, self.rng.u64(..4).saturating_sub(2)),
        };
        self.noted(page)
    }

    /// Keeps the cursors of the last page.
    pub fn keep<X>(&mut self, page: Listing<X>) -> Listing<X> {
        let Notes { cursors, listing, .. } = &mut self.notes;
        let given = page.next_cursor().into_iter().chain(page.previous_cursor());
        cursors.extend(given.map(|cursor| (listing.clone(), cursor.clone())));
        page
    }

    /// The start of a turn, when neither side was in a call.
    pub fn moment(&mut self) -> DateTime<Utc> {
        let turn = self.rng.usize(..self.known.moments.len());
        self.noted(format_args!("turn {turn}"));
        self.known.moments[turn]
    }

    /// A time among those of the events.
    pub fn event_time(&mut self) -> DateTime<Utc> {
        DateTime::UNIX_EPOCH + TimeDelta::days(self.sought())
    }

    /// Mostly after every deletion, and otherwise before them all.
    pub fn purge_time(&mut self) -> DateTime<Utc> {
        let days = if self.chance(80) { 1 } else { -1 };
        self.known.moments[0] + TimeDelta::days(self.noted(days))
    }
}

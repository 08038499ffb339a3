//! The fast path: which writes' rules one statement can carry, which spares the round trips of locking first.

#[cfg(all(test, feature = "sqlite"))]
mod tests;

use super::rules::{IfMissing, IfStored, Rule, Rules};
use super::target::Target;
use crate::contract::{Row, Value};
use crate::dialect::{Action, Combined, Insertion, Managed, OnLock};
use crate::mvcc::Terms;
use crate::table::{Accepts, Outgrows};

/// A write's rules, as one row of one statement.
pub struct Direct<'w> {
    pub form: Form<'w>,
    pub extras: Extras,
    /// If so, the statement may have no other rows, since it would not keep their order.
    pub depends_on_other_rows: bool,
}

#[derive(Clone, Copy)]
pub enum Form<'w> {
    Insert(&'w Row, Insertion),
    InsertWithNewKey(&'w Row),
    Update(GuardedUpdate<'w>),
    Delete,
    Operation(Operation<'w>),
}

#[derive(Clone, Copy)]
pub struct GuardedUpdate<'w> {
    pub set: &'w [(usize, Value)],
    /// A column, and the value that it must have.
    pub guard: Option<(usize, &'w Value)>,
    pub managed: Managed,
    /// The value that the managed tenant column must have.
    pub tenant: Option<&'w Value>,
}

/// One on an MVCC entity.
#[derive(Clone, Copy)]
pub struct Operation<'w> {
    /// `None` for a retraction.
    pub published: Option<&'w Row>,
    pub terms: &'w Terms,
    pub reason: Option<&'w str>,
}

/// What a plain statement would not do.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Extras {
    /// Whether it must pass over large rows, which it could take past their limit.
    pub is_for_small_rows: bool,
    pub version: Option<usize>,
    pub is_recorded: bool,
    pub ends_lease: bool,
}

impl<'w> Direct<'w> {
    /// `None` if SQL cannot say one of the rules, or this table would not do as it says.
    pub fn of(target: &Target, rules: &Rules<'w>) -> Option<Self> {
        let mut form = Form::of(target, rules)?;
        let mut extras = Extras::default();
        let mut depends_on_other_rows = false;
        // Whether such an update changes the state shows only in the row as it was.
        let may_change_state = |form: Form<'_>| match form {
            Form::Update(update) => {
                update.guard.is_none() && target.table.state.is_some_and(|state| update.sets(state))
            }
            _ => false,
        };
        for &rule in &rules.list {
            match rule {
                Rule::OfTenant(column, tenant) => match &mut form {
                    Form::Insert(_, Insertion::Fail) => {}
                    Form::Update(update) => {
                        (update.managed.tenant, update.tenant) = (Some(column), Some(tenant))
                    }
                    _ => form.managed()?.tenant = Some(column),
                },
                // Any row with its key stops such an insert.
                Rule::IsLive(_) if matches!(form, Form::Insert(_, Insertion::Fail | Insertion::Skip)) => {}
                Rule::IsLive(column) => form.managed()?.deleted = Some(column),
                Rule::KeepsCreated(column) => form.managed()?.created = Some(column),
                Rule::KeepsLater(column) => form.managed()?.updated = Some(column),
                Rule::Stamps(column) if target.storage.limited_columns().all(|other| other != column) => {
                    form.managed()?.updated = Some(column)
                }
                Rule::InState(column, [state]) => form.as_update()?.guard = Some((column, state)),
                Rule::StaysWithinLimits(_, Outgrows::Large) => extras.is_for_small_rows = true,
                Rule::KeepsState(column) => *form.replacement_guard()? = Some(column),
                // The databases do not agree on what an upsert does about another unique key.
                Rule::DependsOnOtherRows
                    if matches!(form, Form::Update(_) | Form::Delete | Form::Operation(_)) =>
                {
                    depends_on_other_rows = true
                }
                Rule::RaisesVersion(column) if target.table.fields[column].accepts == Accepts::Kind => {
                    form.as_update().filter(|update| !update.sets(column))?;
                    extras.version = Some(column);
                }
                Rule::Logged(..) if matches!(form, Form::Operation(_)) => {}
                Rule::Recorded { .. } if !may_change_state(form) => extras.is_recorded = true,
                Rule::EndsLease if !may_change_state(form) => {
                    extras.ends_lease = !matches!(form, Form::Update(GuardedUpdate { guard: None, .. }))
                }
                Rule::DependsOnOtherRows
                | Rule::IsDeleted(_)
                | Rule::BeginsInInitialState
                | Rule::Stamps(_)
                | Rule::InState(..)
                | Rule::HoldsLease(_)
                | Rule::Matches(_)
                | Rule::HasVersion(..)
                | Rule::StaysWithinLimits(..)
                | Rule::Adds(..)
                | Rule::RaisesVersion(_)
                | Rule::SkipsComputed
                | Rule::ReturnsRow
                | Rule::DetachesFromItself
                | Rule::Logged(..)
                | Rule::Recorded { .. }
                | Rule::MarksKey
                | Rule::EndsLease
                | Rule::TouchesLease
                | Rule::RenewsLease(_)
                | Rule::TakesLease(_)
                | Rule::ReadBack => return None,
            }
        }
        Some(Self { form, extras, depends_on_other_rows })
    }

    /// Whether every database can do it with an `INSERT`, `UPDATE` or `DELETE` as it comes.
    pub fn is_plain(&self) -> bool {
        let is_plain_form = match self.form {
            Form::Insert(_, Insertion::Replace { managed, .. }) => managed.stamps().next().is_none(),
            Form::Insert(..) | Form::InsertWithNewKey(_) | Form::Delete => true,
            Form::Update(update) => update.managed == Managed::NONE,
            Form::Operation(_) => false,
        };
        is_plain_form && self.extras == Extras::default()
    }

    /// What to ask of the dialect. `None` for a form that no dialect combines.
    pub fn combined(&self, target: &Target, on_lock: OnLock) -> Option<Combined> {
        let Extras { is_for_small_rows, version, is_recorded, ends_lease } = self.extras;
        let action = match self.form {
            Form::Insert(_, insertion) => Action::Insert(insertion),
            Form::Update(update) => Action::Update {
                columns: update.columns().collect(),
                guard: update.guard.map(|(column, _)| column),
                managed: update.managed,
            },
            Form::Operation(Operation { published: Some(_), .. }) => Action::Publish,
            Form::Operation(Operation { published: None, .. }) => Action::Retract,
            Form::InsertWithNewKey(_) | Form::Delete => return None,
        };
        // A feed entry has a limit too.
        let is_kept = |column: &usize| match self.form {
            Form::Update(update) => !update.sets(*column),
            _ => action == Action::Retract,
        };
        let small_columns = match is_for_small_rows || is_recorded {
            true => target.table.large_columns().filter(is_kept).collect(),
            false => Vec::new(),
        };
        Some(Combined { action, version, small_columns, is_recorded, ends_lease, on_lock })
    }

    /// Whether one statement can have both as rows. It must then be for small rows if either is.
    pub fn shares_statement_with(&self, other: &Self) -> bool {
        let are_alike = match (self.form, other.form) {
            (Form::Insert(_, one), Form::Insert(_, other)) => one == other,
            (Form::InsertWithNewKey(_), Form::InsertWithNewKey(_)) => true,
            (Form::Update(one), Form::Update(other)) => {
                one.guard.is_some() == other.guard.is_some()
                    && one.managed == other.managed
                    && one.columns().eq(other.columns())
            }
            (Form::Operation(one), Form::Operation(other)) => {
                one.published.is_some() == other.published.is_some()
            }
            _ => false,
        };
        are_alike && !self.depends_on_other_rows && !other.depends_on_other_rows
    }
}

impl<'w> Form<'w> {
    fn of(target: &Target, rules: &Rules<'w>) -> Option<Self> {
        let storage = &target.storage;
        let has_upserts = !storage.inexact_keys && !storage.lacks_upserts;
        let logged = rules.list.iter().find_map(|rule| match *rule {
            Rule::Logged(terms, reason) => Some(Operation { published: None, terms, reason }),
            _ => None,
        });
        Some(match (rules.if_missing, rules.if_stored, logged) {
            _ if storage.statements.is_some() => return None,
            (IfMissing::Insert(row), _, Some(operation)) if has_upserts => {
                Self::Operation(Operation { published: Some(row), ..operation })
            }
            (IfMissing::Refuse, IfStored::Delete, Some(operation)) if has_upserts => {
                Self::Operation(operation)
            }
            (.., Some(_)) => return None,
            (IfMissing::InsertWithNewKey(row), ..) => Self::InsertWithNewKey(row),
            (IfMissing::Insert(row), IfStored::FailAsDuplicate, _) => Self::Insert(row, Insertion::Fail),
            (IfMissing::Insert(row), IfStored::Replace(_), _) if has_upserts => {
                Self::Insert(row, Insertion::REPLACE)
            }
            (IfMissing::Insert(row), IfStored::Refuse, _) if has_upserts => {
                Self::Insert(row, Insertion::Skip)
            }
            (IfMissing::Refuse, IfStored::Set(set @ [_, ..]), _) => {
                Self::Update(GuardedUpdate { set, guard: None, managed: Managed::NONE, tenant: None })
            }
            (IfMissing::Refuse, IfStored::Delete, _) => Self::Delete,
            _ => return None,
        })
    }

    fn as_update(&mut self) -> Option<&mut GuardedUpdate<'w>> {
        if let Self::Update(update) = self { Some(update) } else { None }
    }

    fn replacement_guard(&mut self) -> Option<&mut Option<usize>> {
        if let Self::Insert(_, Insertion::Replace { guard, .. }) = self { Some(guard) } else { None }
    }

    fn managed(&mut self) -> Option<&mut Managed> {
        match self {
            Self::Insert(_, Insertion::Replace { managed, .. })
            | Self::Update(GuardedUpdate { managed, .. }) => Some(managed),
            _ => None,
        }
    }

    /// Adds its row of a statement's parameters.
    pub fn add_values(self, key: &Row, values: &mut Vec<Value>) {
        match self {
            Self::Insert(row, _) | Self::InsertWithNewKey(row) => values.extend_from_slice(row),
            Self::Delete => values.extend_from_slice(key),
            Self::Update(GuardedUpdate { set, guard, tenant, .. }) => {
                let guards = guard.map(|(_, value)| value).into_iter().chain(tenant);
                values.extend(key.iter().chain(guards).chain(set.iter().map(|(_, value)| value)).cloned());
            }
            Self::Operation(Operation { published, terms, reason }) => {
                let text = |text: Option<&str>| text.map_or(Value::Null, |text| Value::Text(text.into()));
                values.extend_from_slice(published.unwrap_or(key));
                values.extend([
                    text(terms.by.as_deref()),
                    text(reason),
                    terms.at.map_or(Value::Null, Value::Instant),
                    terms.expecting.map_or(Value::Null, |version| Value::Int(version.cast_signed())),
                ]);
            }
        }
    }
}

impl GuardedUpdate<'_> {
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.set.iter().map(|(column, _)| *column)
    }

    fn sets(&self, column: usize) -> bool {
        self.columns().any(|other| other == column)
    }

    /// Whether it takes its row out of the state that it needs.
    pub fn changes_guard(&self) -> bool {
        self.guard
            .is_some_and(|(column, from)| self.set.iter().any(|(other, to)| *other == column && to != from))
    }
}

//! The checks on an update: the values that it sets, and what it adds to counters.

use super::{Kind, Table, size};
use crate::contract::{Changes, Error, Result, Value};

/// An update that has passed its checks, by field number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Assignments {
    /// The new values, as they would be stored, in field order.
    pub set: Vec<(usize, Value)>,
    /// What is then added, in order, each with [`Table::sum`].
    pub add: Vec<(usize, Value)>,
}

impl Table {
    /// An update, with any additions to counters.
    ///
    /// # Errors
    /// `Invalid`, naming the field or the limit.
    pub fn check_update(&self, mut changes: Changes) -> Result<Assignments> {
        let check = |(name, amount): (&'static str, Value)| {
            let position = self.position(name).filter(|&position| self.fields[position].counter);
            let unknown =
                || Error::invalid("no such field is marked `#[repository(counter)]`").with_field(name);
            let position = position.ok_or_else(unknown)?;
            self.check_increment(position, &amount).map(|()| (position, amount))
        };
        let add = changes.take_additions().into_iter().map(check).collect::<Result<_>>()?;
        Ok(Assignments { set: self.check_changes(changes)?, add })
    }

    /// An update's values as they would be stored, by field number, in field order.
    ///
    /// # Errors
    /// `Invalid`, naming the field or the limit. Also for an addition to a counter, which needs
    /// [`check_update`](Self::check_update).
    pub fn check_changes(&self, mut changes: Changes) -> Result<Vec<(usize, Value)>> {
        if let Some((name, _)) = changes.take_additions().first() {
            let message = "this implementation cannot add to a counter; use a store's repository";
            return Err(Error::invalid(message).with_field(*name));
        }
        let check = |(name, mut value): (&'static str, Value)| {
            let Some(position) = self.position(name).filter(|&position| self.fields[position].update) else {
                return Err(
                    Error::invalid("no such field is marked `#[repository(update)]`").with_field(name)
                );
            };
            self.check_value(position, &mut value)?;
            Ok((position, value))
        };
        let mut set = changes.into_iter().map(check).collect::<Result<Vec<_>>>()?;
        set.sort_by_key(|(position, _)| *position);
        size::check_sizes(self, set.iter().map(|(position, value)| (*position, value)))?;
        Ok(set)
    }

    /// Checks what is to be added to a field. Whether the sum fits is known only with the row.
    pub(crate) fn check_increment(&self, position: usize, by: &Value) -> Result<()> {
        let field = &self.fields[position];
        let problem = match (field.kind, by) {
            _ if self.key().contains(&position) || [self.state, self.version].contains(&Some(position)) => {
                "a key, a state or a version cannot be incremented"
            }
            _ if self.tenant == Some(position) => "a row's tenant never changes",
            _ if field.normalized => "a field with `normalize` cannot be incremented; use `modify`",
            (_, Value::Float(float)) if !float.is_finite() => "NaN and the infinities cannot be added",
            // Adding these to a long decimal could round them away.
            (Kind::Decimal { scale, .. }, Value::Decimal(decimal)) if decimal.normalize().scale() > scale => {
                "the amount has more places than the field"
            }
            (_, Value::Int(_) | Value::Float(_) | Value::Decimal(_)) => return Ok(()),
            _ => "the amount must be a number",
        };
        Err(Error::invalid(problem).with_field(field.name))
    }

    /// A field's stored value with an amount added. NULL counts as zero.
    ///
    /// # Errors
    /// `Invalid` when the result does not fit the field.
    pub fn sum(&self, position: usize, stored: &Value, amount: &Value) -> Result<Value> {
        let field =
            self.fields.get(position).ok_or_else(|| Error::invalid("the entity has no such field"))?;
        let sum = match (stored, amount) {
            (Value::Null, amount) => Some(amount.clone()),
            (Value::Int(a), Value::Int(b)) => a.checked_add(*b).map(Value::Int),
            (Value::Float(a), Value::Float(b)) => Some(Value::Float(a + b)),
            (Value::Decimal(a), Value::Decimal(b)) => a.checked_add(*b).map(Value::Decimal),
            _ => None,
        };
        let overflow = || Error::invalid("the result does not fit the field").with_field(field.name);
        let mut sum = sum.ok_or_else(overflow)?;
        self.check_value(position, &mut sum)?;
        if field.admits(&sum) { Ok(sum) } else { Err(overflow()) }
    }
}

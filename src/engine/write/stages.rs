//! The order of a plan's writes across tables, and which of them can be made as one.
//!
//! Only a foreign key can tell in which order two tables were written. So a step waits for a later stage only if it
//! refers to a row that an earlier one made, or the reverse, or if one of the two may take a referred row away.

use std::collections::HashMap;

use super::step::Step;
use super::target::{Reach, Target};
use crate::contract::Value;
use crate::engine::entity::Part;
use crate::engine::sql::Shape;

/// For one table, the first stage that is after its steps of each kind.
#[derive(Default)]
struct After {
    every_step: usize,
    removals: usize,
    references: usize,
    /// By each value that a new row can be referred to by.
    made: HashMap<Value, usize>,
    /// By each value that a step refers to.
    referred: HashMap<Value, usize>,
}

/// Gives each step its stage. They must be in the order of their writes.
pub fn assign(steps: &mut [Step<'_>], targets: &[Target]) {
    if targets.len() == 1 || !targets.iter().any(|target| target.constraints.has_parents()) {
        return;
    }
    let mut tables: Vec<After> = targets.iter().map(|_| After::default()).collect();
    for step in steps.iter_mut().filter(|step| step.part == Part::Entity) {
        let target = &targets[step.target];
        let removes = matches!(target.reach(&step.shape), Reach::Deletes | Reach::ChangesUniqueValue);
        let values_in = |columns: &[usize]| -> Vec<Value> {
            columns
                .iter()
                .filter_map(|&column| step.value(column))
                .filter(|it| !it.is_null())
                .cloned()
                .collect()
        };
        let referred = values_in(&target.constraints.referring);
        let made = values_in(&[target.table.key(), &target.constraints.unique].concat());

        let earliest = |other: &After| {
            let parents = referred.iter().filter_map(|value| other.made.get(value));
            let children = made.iter().filter_map(|value| other.referred.get(value));
            let general = match (removes, step.awaits_key) {
                (true, _) => other.every_step,
                (false, true) => other.removals.max(other.references),
                (false, false) => other.removals,
            };
            parents.chain(children).copied().fold(general, usize::max)
        };
        let others = tables.iter().enumerate().filter(|(number, _)| *number != step.target);
        let own_stage = tables[step.target].every_step.saturating_sub(1);
        step.stage = others.map(|(_, other)| earliest(other)).fold(own_stage, usize::max);

        let (own, next) = (&mut tables[step.target], step.stage + 1);
        own.every_step = next;
        if removes {
            own.removals = next;
        }
        if !referred.is_empty() {
            own.references = next;
        }
        own.made.extend(made.into_iter().map(|value| (value, next)));
        own.referred.extend(referred.into_iter().map(|value| (value, next)));
    }
}

/// Makes successive updates of one row a single one, where nothing could see the values in between.
pub fn merge_updates(steps: &mut Vec<Step<'_>>, targets: &[Target]) {
    if !targets.iter().any(Target::merges_updates) {
        return;
    }
    // For each row whose last step is such an update, that step's place.
    let mut open = HashMap::new();
    let mut kept: Vec<Step<'_>> = Vec::with_capacity(steps.len());
    for step in steps.drain(..) {
        let (target, row) = (&targets[step.target], (step.target, step.key));
        if step.part == Part::Entity && target.merges_updates() {
            let is_update = matches!(step.shape, Shape::Update { .. });
            if !is_update || step.is_alone || target.reach(&step.shape) != Reach::OwnRow {
                open.remove(&row);
            } else if let Some(&place) = open.get(&row) {
                take_in(&mut kept[place], step);
                continue;
            } else {
                open.insert(row, kept.len());
            }
        }
        kept.push(step);
    }
    *steps = kept;
}

fn take_in(earlier: &mut Step<'_>, later: Step<'_>) {
    let key = later.key.len();
    let (Shape::Update { columns, .. }, Shape::Update { columns: later_columns, .. }) =
        (&mut earlier.shape, later.shape)
    else {
        return;
    };
    for (column, value) in later_columns.into_iter().zip(later.values.into_iter().skip(key)) {
        match columns.iter().position(|other| *other == column) {
            Some(place) => earlier.values[key + place] = value,
            None => {
                columns.push(column);
                earlier.values.push(value);
            }
        }
    }
}

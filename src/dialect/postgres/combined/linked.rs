//! An update, and inserts into other tables for each of its rows that changes. The answer is the update's.

use super::{CHANGED, GIVEN, Steps, given, listed, literal, stored};
use crate::dialect::postgres::Postgres;
use crate::dialect::{Action, Insertion, Link, list_alias};
use crate::feed::ChangeKind;

pub(super) fn statement(postgres: &Postgres, links: &[Link], rows: usize) -> Option<String> {
    let (update, inserts) = links.split_first()?;
    let Action::Update { columns, guard, managed } = &update.combined.action else { return None };
    let mut steps = Steps::given(postgres, update.table, &update.combined, &Link::parameters(links), rows);
    let answer = steps.update(columns, *guard, *managed);
    let mut first_parameter = Link::parameters(&links[..1]).len();
    for (number, Link { table, combined }) in inserts.iter().enumerate() {
        if combined.ends_lease {
            return None;
        }
        let all = table.definition.all_columns();
        let [taken, inserted, recorded] =
            ["taken", "inserted", "recorded"].map(|step| format!("sixfold_{step}_{number}"));
        let values = given(GIVEN, all.iter().map(|column| first_parameter + column));
        let values =
            values.iter().zip(&all).map(|(value, &column)| format!("{value} AS {}", list_alias(column)));
        first_parameter += all.len();

        steps = Steps { table, combined, ..steps };
        let winners = format!("place IN (SELECT place FROM {CHANGED})");
        steps.add(&taken, format!("SELECT {} FROM {GIVEN} WHERE ({winners}) IS TRUE", listed(values)));
        steps.add(&inserted, steps.insert_from(&taken, Insertion::Fail));
        if combined.is_recorded {
            let entries =
                steps.entries(&inserted, &literal(ChangeKind::Created), &stored(&inserted, all), None);
            steps.add(&recorded, entries);
        }
    }
    Some(steps.answering(&answer))
}

//! Wrong ways to keep the attributes, behind the six traits alone where those can show it.

use std::sync::{Arc, Mutex};

use chrono::{DateTime, TimeDelta, Utc};
use sixfold::table::{Record, Table};
use sixfold::{Changes, Condition, ErrorKind, Result, Row, Value};

use super::entities::Order;
use super::{Faulty, Wrong, fails, read_then_write};
use crate::call::{Answer, Call, Move, Subject, Tenant, View};
use crate::cases;
use crate::fixture::{Fixture, Reach};
use crate::model::Model;
use crate::run::Run;

const SHOP: usize = 1;
const CART: usize = 2;
const CREATED: usize = 5;
const UPDATED: usize = 6;
const DELETED: usize = 7;

/// As someone's own implementation, or else as a `Memory` if the case is only for that.
async fn run(table: &'static Table, name: &str, wrong: Wrong) -> Result<(), String> {
    let case = cases::all().find(|case| case.name == name).expect("the case exists");
    let memory = Fixture { blocks: false, ..Fixture::new(table) };
    let own = Fixture { is_ours: false, reach: Reach::EachTenant, ..memory.clone() };
    let suits = |fixture: &Fixture| (case.applies)(fixture) && (case.can_run)(fixture);
    let fixture = [own, memory].into_iter().find(suits).expect("the case applies");
    let wrong = Arc::new(wrong);
    let fresh = move || {
        let subject: Arc<dyn Subject> = Arc::new(Faulty(Mutex::new(Model::new(table)), wrong.clone()));
        Box::pin(async { Ok(vec![subject]) }) as _
    };
    Run::case(case, fixture, Arc::new(fresh)).await
}

fn in_view(model: &mut Model, call: &Call, change: fn(&mut View)) -> Result<Answer> {
    let mut view = model.view.clone();
    change(&mut view);
    model.within(view, |model| model.apply(call))
}

fn across(model: &mut Model, call: &Call) -> Result<Answer> {
    in_view(model, call, |view| view.tenant = Tenant::All)
}

/// Makes a call, and then changes each row that was there before it, given that row as it was.
fn tampering(model: &mut Model, call: &Call, change: impl Fn(&Row, &mut Row)) -> Result<Answer> {
    let (before, answer) = (model.rows.clone(), model.apply(call));
    for (key, row) in &mut model.rows {
        before.get(key).iter().for_each(|before| change(before, row));
    }
    answer
}

/// What a transition's update adds, if anything.
fn addition(call: &Call) -> Option<(Row, Move, Value)> {
    let Call::TransitionIf(key, step) = call else { return None };
    let (_, amount) = Order::table().check_update(step.update.clone()).ok()?.add.pop()?;
    Some((key.clone(), step.clone(), amount))
}

fn setting_attempts(model: &mut Model, key: Row, step: Move, value: Value) -> Result<Answer> {
    model.apply(&Call::TransitionIf(key, Move { update: Changes::default().set("attempts", value), ..step }))
}

fn refusing_additions(_: &mut Model, call: &Call) -> Option<Result<Answer>> {
    let (_, step, _) = addition(call)?;
    Some(Order::table().check_changes(step.update).map(|_| true.into()))
}

fn duplicate() -> Result<Answer> {
    Err(sixfold::Error::new(ErrorKind::Duplicate, "taken").with_constraint("cart"))
}

/// Whether another row has the cart of this one, and passes a test.
fn has_cart(model: &Model, row: &Row, test: impl Fn(&Row) -> bool) -> bool {
    model.rows.values().any(|other| other[0] != row[0] && other[CART] == row[CART] && test(other))
}

caught! {
    unique_in_every_state on Order by a_value_is_unique_only_while_in_its_states =
        Plain(|m, c| on!(c: Call::Save(row) if has_cart(m, row, |_| true) => duplicate()));
    unique_only_among_new_rows on Order by a_value_is_unique_only_while_in_its_states = Plain(|m, c| {
        let Call::Save(row) = c else { return None };
        let is_missed = fails(m, c, ErrorKind::Duplicate) && !has_cart(m, row, |other| other[3] == row[3]);
        is_missed.then(|| Ok(row.clone().into()))
    });

    any_state_to_begin_in on Order by a_new_row_begins_in_an_initial_state =
        Plain(|m, c| on!(c: Call::Save(_) if fails(m, c, ErrorKind::IllegalTransition) => in_view(m, c, |view| view.is_import = true)));
    initial_state_for_every_save on Order by a_row_that_has_moved_on_can_be_saved =
        Plain(|m, c| on!(c: Call::Save(row) => m.table.check_initial(row).and_then(|()| m.apply(c))));

    addition_as_a_plain_set on Order by an_addition_adds_to_the_stored_value =
        Plain(|m, c| addition(c).map(|(key, step, amount)| setting_attempts(m, key, step, amount)));
    addition_dropped on Order by an_addition_adds_to_the_stored_value = Plain(|m, c| {
        addition(c).map(|(key, step, _)| m.apply(&Call::TransitionIf(key, Move { update: Changes::default(), ..step })))
    });
    addition_that_reads_then_writes on Order by racing_additions_all_count = Racy(read_then_write);
    addition_that_saturates on Order by an_overflowing_addition_is_invalid =
        Plain(|m, c| addition(c).filter(|_| fails(m, c, ErrorKind::Invalid)).map(|_| Ok(true.into())));

    stamps_from_the_caller on Order by a_new_row_is_stamped_whatever_it_was_given =
        Plain(|m, c| on!(c: Call::Save(_) => in_view(m, c, |view| view.is_import = true)));
    created_set_by_every_save on Order by every_write_moves_updated_and_keeps_created =
        Plain(|m, c| on!(c: Call::Save(_) => tampering(m, c, |_, row| row[CREATED] = row[UPDATED].clone())));
    updated_left_by_a_transition on Order by a_transition_moves_updated =
        Plain(|m, c| on!(c: Call::TransitionIf(..) => tampering(m, c, |before, row| row[UPDATED] = before[UPDATED].clone())));
    except_ignored on Order by excepted_fields_leave_updated_alone = Plain(|m, c| on!(c: Call::TransitionIf(..) => {
        tampering(m, c, |_, row| row[UPDATED] = Order::table().stamp(UPDATED, Utc::now()))
    }));
    updated_moved_by_a_refused_write on Order by random_calls_agree_with_the_model = Plain(|m, c| on!(c: Call::TransitionIf(..) => {
        tampering(m, c, |before, row| if before == row {
            row[UPDATED] = Order::table().stamp(UPDATED, Utc::now());
        })
    }));

    deleted_rows_counted on Order by a_deleted_row_is_missing_to_every_call =
        Plain(|m, c| on!(c: Call::Count(_) => in_view(m, c, |view| view.with_deleted = true)));
    deletion_for_real on Order by a_deleted_rows_key_stays_taken = Plain(|m, c| on!(c: Call::Delete(key) => Ok(m.rows.remove(key).is_some().into())));
    deleted_values_stay_taken on Order by a_deleted_rows_unique_values_are_free =
        Plain(|m, c| on!(c: Call::Save(row) if has_cart(m, row, |other| m.is_deleted(other)) => duplicate()));
    save_that_deletes on Order by only_deleting_sets_the_deleted_stamp =
        Plain(|m, c| on!(c: Call::Save(given) => tampering(m, c, |_, row| row[DELETED] = given[DELETED].clone())));
    deletion_with_a_fixed_time on Order by with_deleted_reads_deleted_rows =
        Plain(|m, c| on!(c: Call::Delete(_) => tampering(m, c, |_, row| row[DELETED] = Value::Instant(DateTime::UNIX_EPOCH))));
    restore_that_is_true_for_a_live_row on Order by restore_brings_a_row_back =
        Plain(|m, c| on!(c: Call::Restore(key) => m.apply(c).map(|_| m.rows.contains_key(key).into())));
    restore_that_reads_then_writes on Order by one_racer_restores = Racy(read_then_write);
    inclusive_purge_of_deleted_rows on Order by purge_deleted_is_strictly_before =
        Plain(|m, c| on!(c: Call::PurgeDeleted(time) => m.apply(&Call::PurgeDeleted(*time + TimeDelta::microseconds(1)))));

    get_across_tenants on Order by another_tenants_row_is_missing_to_every_call = Plain(|m, c| on!(c: Call::Get(_) => across(m, c)));
    transition_across_tenants on Order by another_tenants_row_is_missing_to_every_call =
        Plain(|m, c| on!(c: Call::TransitionIf(..) => across(m, c)));
    or_that_escapes_the_tenant on Order by another_tenants_row_is_missing_to_every_call =
        Plain(|m, c| on!(c: Call::Query(criteria, _) if matches!(criteria.conditions[..], [Condition::Any(_)]) => across(m, c)));
    any_tenant_written on Order by writing_another_tenants_value_is_invalid = Plain(|m, c| on!(c: Call::Save(_) => across(m, c)));
    upsert_over_another_tenant on Order by another_tenants_key_is_a_duplicate = Plain(|m, c| on!(c: Call::Save(row) => {
        m.rows.remove(&row[..1]);
        m.apply(c)
    }));
    unique_across_tenants on Order by only_a_unique_key_without_the_tenant_spans_tenants =
        Plain(|m, c| on!(c: Call::Save(row) if has_cart(m, row, |other| other[SHOP] != row[SHOP]) => duplicate()));
    no_tenant_as_all_tenants on Order by a_call_needs_a_tenant_or_all_of_them =
        Plain(|m, c| (m.view.tenant == Tenant::Unchosen).then(|| across(m, c)));
    purge_across_tenants on Order by another_tenants_deleted_row_is_out_of_reach =
        Plain(|m, c| on!(c: Call::PurgeDeleted(_) => across(m, c)));
}

#[tokio::test]
async fn an_implementation_may_refuse_additions() {
    for case in [
        "an_addition_adds_to_the_stored_value",
        "racing_additions_all_count",
        "an_overflowing_addition_is_invalid",
        "excepted_fields_leave_updated_alone",
        "random_calls_agree_with_the_model",
    ] {
        run(Order::table(), case, Wrong::Plain(refusing_additions)).await.unwrap();
    }
}

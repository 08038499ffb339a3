//! Proof that the suite has teeth: implementations that are wrong on purpose, and the case that catches each.

mod entities;
mod sets;

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use chrono::{DurationRound, TimeDelta};
use futures_util::future::try_join_all;
use sixfold::table::{Record, Table};
use sixfold::{
    Action, Changes, Comparison, Condition, Criteria, ErrorKind, Listing, Page, Result, Row, Test, Value,
};

use crate::call::{Answer, Call, Move, Subject};
use crate::cases;
use crate::fixture::Fixture;
use crate::model::Model;
use crate::run::Run;
use entities::{Document, Fact, Note, Reading, Setting, Ticket};

/// Answers a call wrongly, or leaves it to the model by giving `None`.
type Fault = fn(&mut Model, &Call) -> Option<Result<Answer>>;

enum Wrong {
    Plain(Fault),
    /// Reads, lets other tasks run, and then acts on what it read.
    Racy(fn(Model, &mut Model, &Call) -> Option<Result<Answer>>),
}

struct Faulty(Mutex<Model>, Arc<Wrong>);

#[async_trait]
impl Subject for Faulty {
    async fn call(&self, call: &Call) -> Result<Answer> {
        if let Call::InTransaction(calls) = call {
            let answers = calls.iter().map(|call| self.call(call));
            return try_join_all(answers).await.map(Answer::Each);
        }
        let (view, bare) = call.split();
        let answer = match *self.1 {
            Wrong::Plain(fault) => self.0.lock().unwrap().within(view, |model| fault(model, bare)),
            Wrong::Racy(fault) => {
                let seen = self.0.lock().unwrap().within(view.clone(), |model| model.clone());
                tokio::task::yield_now().await;
                self.0.lock().unwrap().within(view, |model| fault(seen, model, bare))
            }
        };
        answer.unwrap_or_else(|| self.0.lock().unwrap().apply(call))
    }
}

async fn run(table: &'static Table, name: &str, wrong: Wrong) -> Result<(), String> {
    let fixture = Fixture::new(table);
    let case = cases::all().find(|case| case.name == name).expect("the case exists");
    assert!((case.applies)(&fixture), "{name} does not apply to {}", table.entity);
    let wrong = Arc::new(wrong);
    let fresh = move || {
        let subject: Arc<dyn Subject> = Arc::new(Faulty(Mutex::new(Model::new(table)), wrong.clone()));
        Box::pin(async { Ok(vec![subject]) }) as _
    };
    Run::case(case, fixture, Arc::new(fresh)).await
}

/// Each fault's case must pass without it, and fail with it.
macro_rules! caught {
    ($($fault:ident on $entity:ident by $case:ident = $wrong:expr;)*) => {$(
        #[tokio::test]
        async fn $fault() {
            use Wrong::*;
            run($entity::table(), stringify!($case), Plain(|_, _| None)).await.unwrap();
            run($entity::table(), stringify!($case), $wrong).await.expect_err("the fault went unnoticed");
        }
    )*};
}

/// `Some` of the answer for a call of this form.
macro_rules! on {
    ($call:ident: $form:pat $(if $guard:expr)? => $answer:expr) => {
        match $call {
            $form $(if $guard)? => Some($answer),
            _ => None,
        }
    };
}

// After the macros, which it uses.
mod attributes;

fn fails(model: &Model, call: &Call, kind: ErrorKind) -> bool {
    model.clone().apply(call).is_err_and(|error| error.kind() == kind)
}

fn map_rows(model: &mut Model, call: &Call, change: fn(Value) -> Value) -> Option<Result<Answer>> {
    let changed = |row: &Row| row.iter().cloned().map(change).collect();
    let call = match call {
        Call::Save(row) => Call::Save(changed(row)),
        Call::Get(key) => Call::Get(changed(key)),
        Call::Append(row) => Call::Append(changed(row)),
        _ => return None,
    };
    Some(model.apply(&call))
}

fn map_text(value: Value, change: fn(&str) -> String) -> Value {
    if let Value::Text(text) = &value { Value::Text(change(text)) } else { value }
}

fn map_criteria(model: &mut Model, call: &Call, change: impl Fn(&mut Criteria)) -> Option<Result<Answer>> {
    let mut call = call.clone();
    let (Call::Query(criteria, _) | Call::Count(criteria)) = &mut call else { return None };
    change(criteria);
    Some(model.apply(&call))
}

fn map_tests(model: &mut Model, call: &Call, change: fn(Test) -> Test) -> Option<Result<Answer>> {
    map_criteria(model, call, |criteria| {
        for condition in &mut criteria.conditions {
            if let Condition::Field(_, test) = condition {
                *test = change(test.clone());
            }
        }
    })
}

fn map_page(model: &mut Model, call: &Call, change: impl Fn(&mut Vec<Row>)) -> Option<Result<Answer>> {
    let Ok(Answer::Page(page)) = model.clone().apply(call) else { return None };
    let (next, mut rows) = (page.next_cursor().cloned(), page.into_vec());
    change(&mut rows);
    Some(Ok(Answer::Page(Listing::new(rows, next))))
}

fn map_terms(model: &mut Model, call: &Call, change: fn(&mut sixfold::Terms)) -> Option<Result<Answer>> {
    let mut call = call.clone();
    let Call::AppendOp(_, terms) = &mut call else { return None };
    change(terms);
    Some(model.apply(&call))
}

/// Decides on what it saw earlier, and writes over whatever is there now.
fn read_then_write(mut seen: Model, model: &mut Model, call: &Call) -> Option<Result<Answer>> {
    let before = seen.clone();
    let answer = seen.apply(call);
    model.rows.retain(|key, _| seen.rows.contains_key(key) || !before.rows.contains_key(key));
    model.rows.extend(seen.rows.into_iter().filter(|(key, row)| before.rows.get(key) != Some(row)));
    model.logs.extend(seen.logs.into_iter().filter(|(key, log)| before.logs.get(key) != Some(log)));
    Some(answer)
}

caught! {
    cas_that_reads_then_writes on Ticket by one_racer_wins_a_transition = Racy(read_then_write);
    delete_that_reads_then_writes on Note by one_racer_deletes = Racy(read_then_write);
    version_check_that_reads_then_writes on Document by one_racing_copy_wins = Racy(read_then_write);
    create_if_absent_that_reads_then_writes on Note by one_racer_creates_if_absent = Racy(read_then_write);
    versions_counted_without_a_lock on Fact by racing_writers_leave_no_gap_or_repeat = Racy(read_then_write);
    unique_check_that_reads_then_writes on Document by one_racer_takes_a_unique_value = Racy(read_then_write);

    case_blind_keys on Note by keys_are_compared_exactly = Plain(|m, c| map_rows(m, c, |v| map_text(v, str::to_lowercase)));
    space_padded_keys on Note by keys_are_compared_exactly = Plain(|m, c| map_rows(m, c, |v| map_text(v, |t| t.trim_end().into())));
    nul_dropped on Note by unstorable_values_are_invalid = Plain(|m, c| map_rows(m, c, |v| map_text(v, |t| t.replace('\0', ""))));
    emoji_lost on Note by extreme_values_read_back_equal = Plain(|m, c| map_rows(m, c, |v| map_text(v, |t| t.replace('😀', "?"))));
    text_cut_at_255 on Note by long_text_has_no_small_limit =
        Plain(|m, c| map_rows(m, c, |v| map_text(v, |t| t.chars().take(255).collect())));
    times_rounded on Reading by times_are_cut_to_the_microsecond = Plain(|m, c| map_rows(m, c, |value| match value {
        Value::Instant(time) => Value::Instant(time.duration_round(TimeDelta::microseconds(1)).unwrap()),
        other => other,
    }));
    decimals_rounded on Reading by unstorable_values_are_invalid = Plain(|m, c| map_rows(m, c, |value| match value {
        Value::Decimal(decimal) => Value::Decimal(decimal.round_dp(2)),
        other => other,
    }));
    nan_stored_as_null on Reading by unstorable_values_are_invalid =
        Plain(|m, c| map_rows(m, c, |value| if matches!(value, Value::Float(f) if f.is_nan()) { Value::Null } else { value }));
    json_null_as_sql_null on Note by extreme_values_read_back_equal =
        Plain(|m, c| map_rows(m, c, |value| if matches!(&value, Value::Json(json) if json.is_null()) { Value::Null } else { value }));

    singleton_with_any_key on Setting by another_key_is_invalid =
        Plain(|m, c| on!(c: Call::Upsert(row) if fails(m, c, ErrorKind::Invalid) => Ok(row.clone().into())));
    delete_that_is_always_true on Note by delete_removes_its_own_key_only = Plain(|m, c| on!(c: Call::Delete(_) => m.apply(c).map(|_| true.into())));
    save_that_never_replaces on Note by save_replaces_its_own_key_only =
        Plain(|m, c| on!(c: Call::Save(row) => m.apply(&Call::CreateIfAbsent(row.clone())).map(|_| row.clone().into())));
    upsert_that_overwrites_the_other_row on Document by a_taken_unique_value_is_a_duplicate =
        Plain(|m, c| on!(c: Call::Save(row) if fails(m, c, ErrorKind::Duplicate) => {
            m.rows.retain(|_, other| other[1] != row[1]);
            m.apply(c)
        }));
    stale_versions_accepted on Document by a_stale_version_is_a_conflict = Plain(|m, c| on!(c: Call::Save(row) => m.store(row.clone()).map(Into::into)));
    first_value_in_a_batch_wins on Note by the_last_value_in_a_batch_wins =
        Plain(|m, c| on!(c: Call::SaveMany(rows) => m.apply(&Call::SaveMany(rows.iter().rev().cloned().collect()))));
    batch_that_stops_halfway on Reading by a_batch_of_events_is_all_or_nothing = Plain(|m, c| on!(c: Call::AppendMany(rows) => {
        rows.iter().try_for_each(|row| m.apply(&Call::Append(row.clone())).map(drop)).map(Into::into)
    }));
    get_many_in_key_order on Note by get_many_follows_the_order_asked =
        Plain(|m, c| on!(c: Call::GetMany(keys) => m.apply(&Call::GetMany(std::collections::BTreeSet::from_iter(keys.clone()).into_iter().collect()))));

    limit_clamped on Note by a_page_out_of_bounds_is_invalid =
        Plain(|m, c| on!(c: Call::ListItems(page) if page.limit() > 10_000 => m.apply(&Call::ListItems(Page::first(10_000)))));
    offset_ignored on Note by an_offset_skips_rows = Plain(|m, c| on!(c: Call::ListItems(page) => m.apply(&Call::ListItems(Page::first(page.limit())))));
    foreign_cursor_restarts on Note by a_foreign_cursor_is_invalid =
        Plain(|m, c| on!(c: Call::ListItems(_) if fails(m, c, ErrorKind::Invalid) => m.apply(&Call::ListItems(Page::default()))));
    cursor_that_drops_ties on Note by cursors_survive_ties_nulls_and_mixed_directions = Plain(|m, c| {
        let Call::Query(criteria, page) = c else { return None };
        let (field, direction) = *criteria.sort.first()?;
        let at = page.cursor()?.position(&format!("notes {}{field} +id", if direction == sixfold::Direction::Asc { '+' } else { '-' })).ok()?;
        let rank = serde_json::from_slice::<serde_json::Value>(at).ok()?[0].as_i64()?;
        let beyond = if direction == sixfold::Direction::Asc { Comparison::Gt } else { Comparison::Lt };
        Some(m.apply(&Call::Query(criteria.clone().and(field, Test::Compare(beyond, Value::Int(rank))), Page::first(page.limit()))))
    });
    nulls_last on Note by sorts_put_null_first_and_end_with_the_key = Plain(|m, c| map_page(m, c, |rows| rows.sort_by_key(|row| row[2].is_null())));
    oldest_first on Reading by events_come_newest_first = Plain(|m, c| map_page(m, c, |rows| rows.reverse()));

    empty_list_matches_all on Note by lists_match_any_of_their_values =
        Plain(|m, c| map_tests(m, c, |test| if test == Test::AnyOf(Vec::new()) { Test::Not(Box::new(test)) } else { test }));
    not_that_skips_null on Note by negations_match_null = Plain(|m, c| map_criteria(m, c, |criteria| {
        if let [Condition::Field(field, Test::Not(_))] = criteria.conditions[..] {
            *criteria = criteria.clone().and(field, Test::Not(Box::new(Test::Eq(Value::Null))));
        }
    }));
    exclusive_between on Note by comparisons_leave_out_null =
        Plain(|m, c| map_tests(m, c, |test| if let Test::Between(_, high) = test { Test::Compare(Comparison::Lt, high) } else { test }));
    inverted_between_swapped on Note by an_inverted_between_is_invalid =
        Plain(|m, c| map_tests(m, c, |test| if let Test::Between(a, b) = test { Test::Between(b, a) } else { test }));
    last_condition_wins on Note by conditions_combine =
        Plain(|m, c| map_criteria(m, c, |criteria| criteria.conditions = criteria.conditions.pop().into_iter().collect()));
    count_that_ignores_the_filter on Note by a_bare_value_means_equals = Plain(|m, c| on!(c: Call::Count(_) => m.apply(&Call::Count(Criteria::default()))));
    case_blind_contains on Note by text_matchers_are_literal =
        Plain(|m, c| map_tests(m, c, |test| if let Test::Contains(text) = test { Test::ContainsIgnoreCase(text) } else { test }));
    json_integers_as_floats on Note by json_eq_keeps_types_apart = Plain(|m, c| map_tests(m, c, |test| match test {
        Test::JsonEq(key, value) if value.is_i64() => Test::JsonEq(key, Box::new(value.as_f64().into())),
        other => other,
    }));

    inclusive_purge on Reading by purge_is_strictly_before =
        Plain(|m, c| on!(c: Call::PurgeBefore(time) => m.apply(&Call::PurgeBefore(*time + TimeDelta::microseconds(1)))));
    append_that_overwrites on Reading by a_repeated_key_is_a_duplicate = Plain(|m, c| on!(c: Call::Append(row) => m.apply(&Call::Save(row.clone()))));

    update_lost_in_transition on Ticket by a_transition_moves_and_updates = Plain(|m, c| on!(c: Call::TransitionIf(key, step) => {
        m.apply(&Call::TransitionIf(key.clone(), Move { update: Changes::default(), ..step.clone() }))
    }));
    loser_that_still_updates on Ticket by a_wrong_state_or_missing_row_is_false = Plain(|m, c| on!(c: Call::TransitionIf(key, step) => {
        m.apply(&Call::Update(key.clone(), step.update.clone())).and_then(|_| m.apply(c))
    }));
    staying_put_is_false on Ticket by staying_put_is_a_guarded_update = Plain(|_, c| on!(c: Call::TransitionIf(_, step) if step.from == step.to => Ok(false.into())));
    illegal_transition_is_false on Ticket by an_undeclared_transition_is_illegal =
        Plain(|m, c| on!(c: Call::TransitionIf(..) if fails(m, c, ErrorKind::IllegalTransition) => Ok(false.into())));
    save_that_changes_state on Ticket by save_cannot_change_a_declared_state = Plain(|m, c| on!(c: Call::Save(row) => m.store(row.clone()).map(Into::into)));

    negated_among_that_matches_all on Note by among_matches_the_values_of_other_rows = Plain(|m, c| map_tests(m, c, |test| match test {
        Test::Not(inner) if matches!(*inner, Test::Among(_)) => Test::Not(Box::new(Test::AnyOf(Vec::new()))),
        other => other,
    }));
    previous_page_in_reverse on Note by previous_cursors_lead_back_to_the_first_page = Plain(|m, c| match c {
        Call::ListItems(page) if page.cursor()?.is_backward() => map_page(m, c, |rows| rows.reverse()),
        _ => None,
    });
    total_from_an_earlier_moment on Note by a_counted_page_is_of_one_moment = Racy(|seen, m, c| {
        let Call::QueryCounted(criteria, page) = c else { return None };
        let Ok(Answer::Page(page)) = m.apply(&Call::Query(criteria.clone(), page.clone())) else { return None };
        Some(Ok(Answer::Counted(page, seen.rows.len() as u64)))
    });
    creation_after_a_stale_look on Document by racers_get_or_create_the_same_rows = Racy(|mut seen, m, c| {
        let Call::GetOrCreateBy(_, rows) = c else { return None };
        let is_first = seen.rows.is_empty();
        Some(if is_first { m.apply(&Call::AppendMany(rows.clone())).and_then(|_| m.apply(c)) } else { seen.apply(c) })
    });
    get_or_create_that_overwrites on Document by get_or_create_by_never_changes_a_row =
        Plain(|m, c| on!(c: Call::GetOrCreateBy(_, rows) => m.apply(&Call::SaveMany(rows.clone())).and_then(|_| m.apply(c))));
    replacement_of_a_stale_list on Note by racing_replacements_never_mix = Racy(|seen, m, c| {
        let Call::ReplaceWhere(_, rows) = c else { return None };
        m.rows.retain(|key, _| !seen.rows.contains_key(key));
        Some(m.apply(&Call::SaveMany(rows.clone())))
    });

    expectation_ignored on Fact by expecting_another_version_is_a_conflict = Plain(|m, c| map_terms(m, c, |terms| terms.expecting = None));
    author_lost on Fact by the_log_has_each_operation_oldest_first = Plain(|m, c| map_terms(m, c, |terms| terms.by = None));
    earlier_time_accepted on Fact by time_never_runs_backwards =
        Plain(|m, c| if fails(m, c, ErrorKind::Conflict) { map_terms(m, c, |terms| terms.at = None) } else { None });
    exclusive_snapshot on Fact by a_snapshot_has_the_last_operation_at_or_before =
        Plain(|m, c| on!(c: Call::SnapshotAt(time, page) => m.apply(&Call::SnapshotAt(*time - TimeDelta::microseconds(1), page.clone()))));
    revival_that_restarts_versions on Fact by publishing_revives_a_retracted_id = Plain(|m, c| {
        let Call::AppendOp(Action::Publish(row), _) = c else { return None };
        let key = m.table.key_of(row);
        m.logs.retain(|id, _| *id != key || m.rows.contains_key(id));
        None
    });
}

#[tokio::test]
async fn a_failure_gives_the_rule_the_calls_and_both_answers() {
    let always_true = Wrong::Plain(|m, c| on!(c: Call::Delete(_) => m.apply(c).map(|_| true.into())));
    let account = run(Note::table(), "delete_removes_its_own_key_only", always_true).await.unwrap_err();
    let lines: Vec<&str> = account.lines().collect();
    assert_eq!(lines[0], "Rule: delete is true if the key existed, and leaves the other rows.");
    assert!(lines[3].starts_with("   1. Save(["), "{account}");
    assert_eq!(
        lines[6..],
        ["   4. Delete([Text(\"afb\")])", "Expected: Ok(Flag(false))", "Given:    Ok(Flag(true))"]
    );
}

#[tokio::test]
async fn a_random_failure_is_cut_down_to_the_calls_that_matter() {
    let never_deletes = Wrong::Plain(|m, c| on!(c: Call::Delete(_) => m.clone().apply(c)));
    let account = run(Note::table(), "random_calls_agree_with_the_model", never_deletes).await.unwrap_err();
    let calls: Vec<&str> = account.lines().filter(|line| line.starts_with("   ")).collect();
    // The seed, then a write, the delete, and the call that shows the row still there.
    assert_eq!(calls.len(), 4, "{account}");
    assert!(calls[0].contains("SIXFOLD_SEED=") && calls[2].contains("Delete("), "{account}");
}

#[tokio::test]
async fn a_write_by_a_call_that_fails_is_named() {
    let writes_anyway = Wrong::Plain(|m, c| {
        let Call::Create(row) = c else { return None };
        let answer = m.clone().apply(c);
        m.rows.insert(m.table.key_of(row), row.clone());
        Some(answer)
    });
    let account = run(Note::table(), "random_calls_agree_with_the_model", writes_anyway).await.unwrap_err();
    assert!(account.contains("nothing written by the call that failed"), "{account}");
}

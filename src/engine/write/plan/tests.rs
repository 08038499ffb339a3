use std::sync::Arc;

use chrono::{DateTime, TimeDelta};

use super::*;
use crate::contract::ErrorKind;
use crate::dialect::Concurrency;
use crate::engine::entity::{Constraints, Storage};
use crate::engine::samples::{Account, Entry, Fact, Job, Note, int, row, text};
use crate::engine::write::intent::Head;
use crate::engine::write::lease::Grant;
use crate::engine::write::{Intent, LeaseTerm, Put};
use crate::mvcc::Terms;
use crate::table::{Record, Table};

const TIMES: Times =
    Times { now: DateTime::UNIX_EPOCH, stamp: DateTime::UNIX_EPOCH, clock: DateTime::UNIX_EPOCH };

fn target(table: &'static Table) -> Target {
    Target::new(table, Arc::default(), Constraints::declared(&table.definition).into(), Concurrency::RowLocks)
}

/// One whose table is known to have no constraints.
fn unconstrained(table: &'static Table) -> Target {
    Target { constraints: Arc::default(), ..target(table) }
}

fn found(rows: &[Row]) -> Found {
    Found::of(rows.iter().map(|row| row[..1].to_vec()), rows.to_vec())
}

fn account(id: i64, balance: i64, version: i64) -> Row {
    vec![int(id), int(balance), int(version)]
}

fn put<T: Record>(put: Put, row: Row) -> Write {
    Write::put(T::table(), put, row).unwrap()
}

fn to<T: Record>(id: i64, intent: Intent) -> Write {
    Write::new(T::table(), vec![int(id)], intent)
}

fn deposit(id: i64, amount: i64) -> Write {
    to::<Account>(id, Intent::Increment(1, int(amount)))
}

fn transition(id: i64, from: &str, state: &str) -> Write {
    to::<Job>(
        id,
        Intent::Update {
            from: Some(vec![text(from)]),
            set: vec![(1, text(state))],
            add: Vec::new(),
            fetch: false,
        },
    )
}

fn planned<'w>(targets: &'w [Target], found: Vec<Found>, sets: &'w [Vec<Write>]) -> Planned<'w> {
    let mut plan = Plan::new(targets, found, TIMES);
    sets.iter().for_each(|set| plan.add(set));
    plan.finish()
}

/// Each verdict in a word.
fn verdicts(planned: &Planned<'_>) -> Vec<String> {
    let word = |verdict: &Verdict| match verdict {
        Verdict::Decided(Ok(Answer::Applied(_))) => "applied".to_owned(),
        Verdict::Decided(Ok(Answer::Refused { .. })) => "refused".to_owned(),
        Verdict::Decided(Err(error)) => format!("{:?}", error.kind()),
        Verdict::Locked { .. } => "Locked".to_owned(),
        other => format!("{other:?}"),
    };
    planned.verdicts.iter().map(word).collect()
}

fn values(planned: &Planned<'_>, part: Part) -> Vec<Row> {
    planned.steps.iter().filter(|step| step.part == part).map(|step| step.values.clone()).collect()
}

/// The target of each statement on the entities' own tables, and its number of rows.
fn statements(planned: &Planned<'_>) -> Vec<(usize, usize)> {
    let statements =
        planned.steps.chunk_by(Step::shares_statement_with).filter(|steps| steps[0].part == Part::Entity);
    statements.map(|steps| (steps[0].target, steps.len())).collect()
}

#[test]
fn a_set_sees_the_sets_before_it() {
    let (targets, sets) = ([target(Account::table())], [vec![deposit(1, 5)], vec![deposit(1, 7)]]);
    let plan = planned(&targets, vec![found(&[account(1, 10, 1)])], &sets);
    assert_eq!(values(&plan, Part::Entity), [account(1, 15, 2), account(1, 22, 3)]);
    assert_eq!(statements(&plan), [(0, 1), (0, 1)], "a statement changes a row only once");
}

#[test]
fn a_refused_set_is_taken_back_from_every_table() {
    let targets = [target(Account::table()), target(Job::table())];
    let refused = vec![
        deposit(1, 5),
        transition(1, "waiting", "running"),
        deposit(1, 1),
        transition(2, "waiting", "running"),
    ];
    let sets = [refused, vec![deposit(1, 100), transition(1, "waiting", "running")]];
    let rows = || vec![found(&[account(1, 10, 1)]), found(&[row(1, "waiting"), row(2, "done")])];
    let plan = planned(&targets, rows(), &sets);
    assert_eq!(verdicts(&plan), ["refused", "applied"]);
    let without = planned(&targets, rows(), &sets[1..]);
    for part in [Part::Entity, Part::Leases, Part::Feed] {
        assert_eq!(values(&plan, part), values(&without, part), "{part:?}");
    }
    assert_eq!(values(&plan, Part::Entity)[0], account(1, 110, 2));
}

#[test]
fn a_set_that_fails_is_taken_back_and_fails_no_other() {
    let create = |id| put::<Account>(Put::Create, account(id, 0, 0));
    let (targets, sets) = (
        [target(Account::table())],
        [vec![create(2), create(1)], vec![deposit(1, i64::MAX)], vec![create(2)]],
    );
    let plan = planned(&targets, vec![found(&[account(1, 10, 1)])], &sets);
    assert_eq!(verdicts(&plan), ["Duplicate", "Invalid", "applied"]);
    assert_eq!(values(&plan, Part::Entity), [account(2, 0, 1)]);
}

#[test]
fn a_stale_copy_is_a_conflict_whether_its_row_changed_or_went() {
    let save = |id, version| vec![put::<Account>(Put::Save, account(id, 0, version))];
    let (targets, sets) = ([target(Account::table())], [save(1, 3), save(1, 3), save(2, 1), save(2, 0)]);
    let plan = planned(&targets, vec![found(&[account(1, 10, 3)])], &sets);
    assert_eq!(verdicts(&plan), ["applied", "Conflict", "Conflict", "applied"]);
}

#[test]
fn only_a_transition_changes_a_declared_state() {
    let save = |state| vec![put::<Job>(Put::Save, row(1, state))];
    let targets = [target(Job::table())];
    let sets = [save("running"), save("waiting"), vec![transition(1, "waiting", "running")]];
    let plan = planned(&targets, vec![found(&[row(1, "waiting")])], &sets);
    assert_eq!(verdicts(&plan), ["Conflict", "applied", "applied"]);
    let entries = values(&plan, Part::Feed);
    let kinds_and_states: Vec<_> =
        entries.iter().map(|entry| (entry[0].clone(), entry[entry.len() - 1].clone())).collect();
    assert_eq!(kinds_and_states, [(text("updated"), Value::Null), (text("transitioned"), text("waiting"))]);
}

#[test]
fn a_set_waits_whole_for_a_row_that_was_not_read() {
    let mut rows = found(&[account(1, 10, 1)]);
    rows.unread.extend([(vec![int(2)], Unread::Locked), (vec![int(3)], Unread::LeftOut)]);
    let (targets, sets) = (
        [target(Account::table())],
        [vec![deposit(1, 1), deposit(2, 1)], vec![deposit(3, 1)], vec![deposit(4, 1)]],
    );
    let plan = planned(&targets, vec![rows], &sets);
    assert_eq!(verdicts(&plan), ["Locked", "Deferred", "refused"]);
    assert!(plan.steps.is_empty());
}

#[test]
fn sets_past_the_bound_in_bytes_are_deferred() {
    let (targets, set) = ([target(Account::table())], [deposit(1, 1)]);
    let stored = account(1, 0, 1);
    let mut plan = Plan::new(&targets, vec![found(std::slice::from_ref(&stored))], TIMES)
        .holding_at_most(2 * bytes_of(&stored));
    (0..3).for_each(|_| plan.add(&set));
    assert_eq!(verdicts(&plan.finish()), ["applied", "applied", "Deferred"]);
}

#[test]
fn a_row_under_a_trigger_is_read_back_before_another_set_writes_it() {
    let mut storage = Storage::default();
    storage.reads_back = true;
    let targets = [Target { storage: Arc::new(storage), ..target(Account::table()) }];
    let sets = [vec![deposit(1, 1)], vec![deposit(2, 1)], vec![deposit(1, 1)]];
    let plan = planned(&targets, vec![found(&[account(1, 0, 1), account(2, 0, 1)])], &sets);
    assert_eq!(verdicts(&plan), ["applied", "applied", "Deferred"]);
    assert_eq!(plan.read_backs.len(), 2);
}

#[test]
fn sets_share_one_statement_for_each_unrelated_table() {
    let targets = [target(Account::table()), target(Note::table())];
    let set = |id| vec![put::<Note>(Put::Create, Note::sample(id)), deposit(id, 1)];
    let sets = [3, 1, 2].map(set);
    let plan =
        planned(&targets, vec![found(&[1, 2, 3].map(|id| account(id, 0, 1))), Found::default()], &sets);
    assert_eq!(statements(&plan), [(0, 3), (1, 3)]);
    assert!(plan.steps[..3].is_sorted_by_key(|step| step.key));
}

#[test]
fn writes_to_related_tables_keep_their_order() {
    let targets = [target(Account::table()), target(Entry::table())];
    let made =
        vec![put::<Account>(Put::Create, account(2, 0, 0)), put::<Entry>(Put::Create, vec![int(2), int(2)])];
    let sets = [made, vec![to::<Entry>(1, Intent::Delete), to::<Account>(1, Intent::Delete)]];
    let plan = planned(&targets, vec![found(&[account(1, 0, 1)]), found(&[vec![int(1), int(1)]])], &sets);
    let order: Vec<_> = plan.steps.iter().map(|step| (step.target, step.shape == Shape::Delete)).collect();
    assert_eq!(order, [(0, false), (1, false), (1, true), (0, true)]);
}

#[test]
fn parents_and_their_children_go_in_a_statement_each() {
    let targets = [target(Entry::table()), target(Account::table())];
    let parent = |id| put::<Account>(Put::Create, account(id, 0, 0));
    let child = |id| put::<Entry>(Put::Create, vec![int(100 + id), int(id)]);
    let nothing = || vec![Found::default(), Found::default()];
    let sets = [1, 2, 3].map(|id| vec![parent(id), child(id)]);
    assert_eq!(statements(&planned(&targets, nothing(), &sets)), [(1, 3), (0, 3)]);
    let too_early = [vec![child(1)], vec![parent(1)]];
    assert_eq!(statements(&planned(&targets, nothing(), &too_early)), [(0, 1), (1, 1)]);
}

#[test]
fn updates_of_one_row_are_one_where_no_check_could_tell() {
    let sets = [vec![deposit(1, 5), deposit(2, -5)], vec![deposit(1, 7)]];
    let targets = [unconstrained(Account::table())];
    let plan = planned(&targets, vec![found(&[account(1, 10, 1), account(2, 10, 1)])], &sets);
    assert_eq!(values(&plan, Part::Entity), [account(1, 22, 3), account(2, 5, 2)]);
    assert_eq!(statements(&plan), [(0, 2)]);
}

#[test]
fn only_the_database_can_refuse_a_set_whose_earlier_step_it_might_fail() {
    let declared =
        |writes: [Write; 2]| (0..).zip(writes).map(|(n, it)| Write { step: Some(n), ..it }).collect();
    let create = put::<Account>(Put::Create, account(2, 0, 0));
    let sets =
        [declared([deposit(1, 1), deposit(9, 1)]), declared([create, deposit(9, 1)]), vec![deposit(2, 1)]];
    let table = |concurrency| [Target { concurrency, ..unconstrained(Account::table()) }];
    for targets in [Concurrency::OneWriter, Concurrency::RowLocks].map(table) {
        let plan = planned(&targets, vec![found(&[account(1, 0, 1)])], &sets);
        assert_eq!(verdicts(&plan), ["refused", "Stepwise", "Deferred"]);
    }
    let checked = [target(Account::table())];
    assert_eq!(verdicts(&planned(&checked, vec![found(&[account(1, 0, 1)])], &sets[..1])), ["Stepwise"]);
}

#[test]
fn a_lease_fences_its_row_and_ends_with_its_state() {
    let holding = |token| vec![Write { lease: LeaseTerm::Holds(token), ..transition(1, "running", "done") }];
    let mut rows = found(&[row(1, "running")]);
    rows.keys.values_mut().for_each(|state| state.lease = Some(Grant { token: 7, expires: TIMES.clock }));
    let (targets, sets) = ([target(Job::table())], [holding(6), holding(7), holding(7)]);
    let plan = planned(&targets, vec![rows], &sets);
    assert_eq!(verdicts(&plan), ["Conflict", "applied", "Conflict"]);
    assert_eq!(values(&plan, Part::Leases), [vec![int(1)]]);
}

#[test]
fn a_lease_that_is_taken_over_gets_a_greater_token() {
    let mut rows = found(&[row(1, "running")]);
    rows.keys.values_mut().for_each(|state| state.lease = Some(Grant { token: 7, expires: TIMES.clock }));
    let length = TimeDelta::seconds(5);
    let (targets, sets) = (
        [target(Job::table())],
        [vec![Write { lease: LeaseTerm::Takes(length), ..transition(1, "running", "running") }]],
    );
    let plan = planned(&targets, vec![rows], &sets);
    assert_eq!(values(&plan, Part::Leases), [vec![int(1), int(8), Value::Instant(TIMES.clock + length)]]);
}

#[test]
fn an_operation_that_is_taken_back_gives_its_version_to_the_next() {
    let publish =
        |expecting| to::<Fact>(1, Intent::Publish(row(1, "so"), Terms { expecting, ..Terms::default() }));
    let later = TIMES.now + TimeDelta::seconds(1);
    let state = KeyState { head: Some(Head { version: 4, at: later }), ..KeyState::default() };
    let rows = Found { keys: [(vec![int(1)], state)].into(), ..Found::default() };
    let (targets, sets) =
        ([target(Fact::table())], [vec![publish(None), publish(Some(4))], vec![publish(Some(4))]]);
    let plan = planned(&targets, vec![rows], &sets);
    assert!(matches!(&plan.verdicts[0], Verdict::Decided(Err(error)) if error.kind() == ErrorKind::Conflict));
    assert_eq!(values(&plan, Part::Heads), [vec![int(1), int(5), Value::Instant(later)]]);
    assert_eq!(values(&plan, Part::Log).len(), 1);
}

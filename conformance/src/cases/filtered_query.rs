use serde_json::{Value as Json, json};
use sixfold::table::{FieldInfo, Kind};
use sixfold::{Comparison, Criteria, Direction, ErrorKind, Page, Row, Test, Value};

use crate::call::Call;
use crate::fixture::Fixture;
use crate::run::{Check, Run, same};

const ROWS: u64 = 24;

cases! {
    an_empty_filter_matches_all: "An empty filter matches every row, in the default order, and count agrees."
        if |f| f.table.filtered && f.holds(1);
    an_empty_table_has_no_matches: "With no rows, query gives an empty page without a cursor, and count gives 0."
        if |f| f.table.filtered;
    a_bare_value_means_equals: "A value matches the rows that equal it, and NULL the rows that are NULL." if filters;
    comparisons_leave_out_null: "lt, le, gt, ge and between follow the values' order, and never match NULL." if filters;
    negations_match_null: "not and none_of match exactly the other rows, those with NULL included." if filters;
    lists_match_any_of_their_values: "any_of matches each listed value, and an empty list matches nothing." if filters;
    conditions_combine: "Conditions must all hold, a field's own too, and `or` takes either side." if filters;
    an_inverted_between_is_invalid: "between with its bounds the wrong way round is Invalid." if filters;
    sorts_put_null_first_and_end_with_the_key: "A sort puts NULL before every value, and ties go by the key." if sorts;
    cursors_survive_ties_nulls_and_mixed_directions: "Following cursors gives each row once, in any order." if sorts;
    another_orders_cursor_is_invalid: "A cursor from another order is Invalid." if sorts;
    text_matchers_are_literal: "In starts_with and contains, case counts and no character is a wildcard."
        if |f| searchable(f).next().is_some();
    ignoring_case_folds_every_script: "contains_ignore_case folds letters one to one, and leaves accents alone."
        if |f| searchable(f).next().is_some();
    json_eq_keeps_types_apart: "json_eq tells true, 1 and \"1\" apart, integers from floats, and null from a missing key."
        if |f| documents(f).next().is_some();
    a_bad_json_eq_is_invalid: "json_eq with another sort of key or value makes the whole filter Invalid."
        if |f| documents(f).next().is_some();
}

pub(super) fn testable(fixture: &Fixture) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
    fixture.fields().filter(|(_, field)| field.filter && !matches!(field.kind, Kind::Json { .. }))
}

fn filters(fixture: &Fixture) -> bool {
    fixture.holds(ROWS) && testable(fixture).next().is_some()
}

fn sorts(fixture: &Fixture) -> bool {
    fixture.holds(ROWS) && fixture.fields().any(|(_, field)| field.sort)
}

fn searchable(fixture: &Fixture) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
    let takes_text =
        |field: &FieldInfo| field.filter && crate::probe::fits(field, &Value::Text("Any text at all".into()));
    fixture.free().filter(move |(_, field)| fixture.holds(ROWS) && takes_text(field))
}

fn documents(fixture: &Fixture) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
    let takes_json =
        |field: &FieldInfo| field.filter && crate::probe::fits(field, &Value::Json(Box::new(json!([1]))));
    fixture.free().filter(move |(_, field)| fixture.holds(ROWS) && takes_json(field))
}

fn only(field: &FieldInfo, test: Test) -> Criteria {
    Criteria::default().and(field.name, test)
}

fn not(test: Test) -> Test {
    Test::Not(Box::new(test))
}

fn those(rows: &[Row], keep: impl Fn(&Row) -> bool) -> Vec<Row> {
    rows.iter().filter(|row| keep(row)).cloned().collect()
}

/// The least, a middle and the greatest value that a field has among the rows, unless it is always NULL.
fn landmarks(rows: &[Row], field: usize) -> Option<[Value; 3]> {
    let mut values: Vec<_> =
        rows.iter().map(|row| row[field].clone()).filter(|value| !value.is_null()).collect();
    values.sort();
    values.dedup();
    Some([values.first()?.clone(), values[values.len() / 2].clone(), values.last()?.clone()])
}

type Expectation = (Test, Box<dyn Fn(&Value) -> bool + Send + Sync>);

fn passes(test: Test, holds: impl Fn(&Value) -> bool + Send + Sync + 'static) -> Expectation {
    (test, Box::new(holds))
}

/// Puts tests to each field, given three of its values.
async fn each_field(run: &Run, tests: fn([Value; 3]) -> Vec<Expectation>) -> Check {
    let rows = run.fill_stamped(ROWS).await?;
    for (n, field) in testable(run) {
        for (test, holds) in landmarks(&rows, n).map(tests).unwrap_or_default() {
            run.expect_matches(&only(field, test), those(&rows, |row| holds(&row[n]))).await?;
        }
    }
    Ok(())
}

async fn an_empty_filter_matches_all(run: &Run) -> Check {
    let rows = run.fill(if run.holds(ROWS) { ROWS } else { 1 }).await?;
    run.expect_matches(&Criteria::default(), rows).await
}

async fn an_empty_table_has_no_matches(run: &Run) -> Check {
    run.expect_matches(&Criteria::default(), Vec::new()).await
}

async fn a_bare_value_means_equals(run: &Run) -> Check {
    each_field(run, |[_, middle, _]| {
        vec![
            passes(Test::Eq(middle.clone()), move |value| *value == middle),
            passes(Test::Eq(Value::Null), Value::is_null),
        ]
    })
    .await
}

async fn comparisons_leave_out_null(run: &Run) -> Check {
    each_field(run, |[least, middle, _]| {
        let compare = |comparison, holds: fn(&Value, &Value) -> bool| {
            let bound = middle.clone();
            passes(Test::Compare(comparison, middle.clone()), move |value| {
                !value.is_null() && holds(value, &bound)
            })
        };
        let range = least.clone()..=middle.clone();
        vec![
            compare(Comparison::Lt, Value::lt),
            compare(Comparison::Le, Value::le),
            compare(Comparison::Gt, Value::gt),
            compare(Comparison::Ge, Value::ge),
            passes(Test::Between(least, middle.clone()), move |value| range.contains(value)),
        ]
    })
    .await
}

async fn negations_match_null(run: &Run) -> Check {
    each_field(run, |[least, middle, greatest]| {
        let (ends, bound) = ([least, greatest], middle.clone());
        vec![
            passes(not(Test::Eq(Value::Null)), |value| !value.is_null()),
            passes(not(Test::Compare(Comparison::Ge, bound.clone())), move |value| *value < bound),
            passes(not(Test::Eq(middle.clone())), move |value| *value != middle),
            passes(not(Test::AnyOf(ends.to_vec())), move |value| !ends.contains(value)),
            passes(not(Test::AnyOf(Vec::new())), |_| true),
        ]
    })
    .await
}

async fn lists_match_any_of_their_values(run: &Run) -> Check {
    each_field(run, |[least, middle, greatest]| {
        let any_of = |list: Vec<Value>| passes(Test::AnyOf(list.clone()), move |value| list.contains(value));
        vec![
            any_of(Vec::new()),
            any_of(vec![greatest, least.clone(), least]),
            any_of(vec![middle, Value::Null]),
        ]
    })
    .await
}

async fn conditions_combine(run: &Run) -> Check {
    let rows = run.fill_stamped(ROWS).await?;
    let fields: Vec<_> =
        testable(run).filter_map(|(n, field)| Some((n, field, landmarks(&rows, n)?))).collect();
    for ((a, first, [least, middle, _]), (b, second, [_, other, _])) in
        fields.iter().zip(fields.iter().cycle().skip(1))
    {
        let (left, right) = (Test::Compare(Comparison::Ge, middle.clone()), Test::Eq(other.clone()));
        let both = only(first, left.clone()).and(second.name, right.clone());
        run.expect_matches(&both, those(&rows, |row| row[*a] >= *middle && row[*b] == *other)).await?;
        let either = only(first, left.clone()).or(only(second, right));
        run.expect_matches(&either, those(&rows, |row| row[*a] >= *middle || row[*b] == *other)).await?;
        let narrowed = either.and(first.name, Test::Eq(least.clone()));
        run.expect_matches(
            &narrowed,
            those(&rows, |row| (row[*a] >= *middle || row[*b] == *other) && row[*a] == *least),
        )
        .await?;
        let twice = only(first, left).and(first.name, Test::Compare(Comparison::Le, middle.clone()));
        run.expect_matches(&twice, those(&rows, |row| row[*a] == *middle)).await?;
        run.expect_matches(&twice.or(Criteria::default()), rows.clone()).await?;
    }
    Ok(())
}

async fn an_inverted_between_is_invalid(run: &Run) -> Check {
    let rows: Vec<Row> = (1..=ROWS).map(|n| run.row(n)).collect();
    for (n, field) in testable(run) {
        if let Some([least, _, greatest]) =
            landmarks(&rows, n).filter(|[least, _, greatest]| least != greatest)
        {
            let inverted = only(field, Test::Between(greatest, least));
            run.refuse(Call::Query(inverted.clone(), Page::default()), ErrorKind::Invalid).await?;
            run.refuse(Call::Count(inverted), ErrorKind::Invalid).await?;
        }
    }
    Ok(())
}

/// Checks the order of some fields, reading it in pages of `limit`.
async fn expect_order(run: &Run, rows: &[Row], sort: &[(usize, Direction)], limit: u64) -> Check {
    let mut rows = rows.to_vec();
    rows.sort_by_key(|row| run.table.key_of(row));
    // Events that tie go by their key in the direction of the last sort; other rows, ascending.
    if run.table.time.is_some() && sort.last().is_some_and(|(_, direction)| *direction == Direction::Desc) {
        rows.reverse();
    }
    for &(field, direction) in sort.iter().rev() {
        rows.sort_by(|a, b| {
            if direction == Direction::Asc { a[field].cmp(&b[field]) } else { b[field].cmp(&a[field]) }
        });
    }
    let by = |criteria: Criteria, &(field, direction): &(usize, _)| {
        criteria.sort_by(run.table.fields[field].name, direction)
    };
    let criteria = sort.iter().fold(Criteria::default(), by);
    same(run.without_stamps(rows), run.walk(|page| Call::Query(criteria.clone(), page), limit).await?)
}

fn sortable(run: &Run) -> Vec<usize> {
    run.fields().filter(|(_, field)| field.sort).map(|(n, _)| n).collect()
}

async fn sorts_put_null_first_and_end_with_the_key(run: &Run) -> Check {
    let rows = run.fill_stamped(ROWS).await?;
    for field in sortable(run) {
        expect_order(run, &rows, &[(field, Direction::Asc)], ROWS).await?;
        expect_order(run, &rows, &[(field, Direction::Desc)], ROWS).await?;
    }
    Ok(())
}

async fn cursors_survive_ties_nulls_and_mixed_directions(run: &Run) -> Check {
    let (rows, fields) = (run.fill_stamped(ROWS).await?, sortable(run));
    for (&first, &second) in fields.iter().zip(fields.iter().cycle().skip(1)) {
        for (one, other) in [(Direction::Asc, Direction::Desc), (Direction::Desc, Direction::Asc)] {
            expect_order(run, &rows, &[(first, one)], 5).await?;
            if first != second {
                expect_order(run, &rows, &[(first, one), (second, other)], 2).await?;
            }
        }
    }
    Ok(())
}

async fn another_orders_cursor_is_invalid(run: &Run) -> Check {
    run.fill(3).await?;
    for field in sortable(run) {
        let sorted = |direction| Criteria::default().sort_by(run.table.fields[field].name, direction);
        for cursor in
            run.page(Call::Query(sorted(Direction::Asc), Page::first(1))).await?.next_cursor().into_iter()
        {
            run.refuse(
                Call::Query(sorted(Direction::Desc), Page::after(cursor.clone(), 1)),
                ErrorKind::Invalid,
            )
            .await?;
        }
    }
    Ok(())
}

/// Stores a row for each value, in all of the fields, and checks which of the values each test finds.
async fn expect_found(
    run: &Run,
    fields: Vec<(usize, &FieldInfo)>,
    values: Vec<Value>,
    tests: Vec<(Test, &[usize])>,
) -> Check {
    let mut rows = Vec::new();
    for (n, value) in (1..).zip(values) {
        let mut row = run.row(n);
        fields.iter().for_each(|(field, _)| row[*field] = value.clone());
        rows.push(run.put(row).await?);
    }
    for ((_, field), (test, found)) in
        fields.iter().flat_map(|field| tests.iter().map(move |test| (field, test)))
    {
        let split = |wanted| {
            run.in_default_order(
                (0..rows.len()).filter(|n| found.contains(n) == wanted).map(|n| rows[n].clone()).collect(),
            )
        };
        run.expect_matches(&only(field, test.clone()), split(true)).await?;
        run.expect_matches(&only(field, not(test.clone())), split(false)).await?;
    }
    Ok(())
}

fn texts(texts: &[&str]) -> Vec<Value> {
    texts.iter().map(|text| Value::Text((*text).into())).collect()
}

async fn text_matchers_are_literal(run: &Run) -> Check {
    let values = texts(&["a_c", "abc", "a%c", "ABC", "a\\c", "xa_c", "a😀", "a*[c]?", "a!c", "a\tb", "a"]);
    let (starts, has) =
        (|text: &str| Test::StartsWith(text.into()), |text: &str| Test::Contains(text.into()));
    let tests: Vec<(Test, &[usize])> = vec![
        (starts("a"), &[0, 1, 2, 4, 6, 7, 8, 9, 10]),
        (starts("a_"), &[0]),
        (starts("a%"), &[2]),
        (starts("a\\"), &[4]),
        (starts("a*["), &[7]),
        (starts("a!"), &[8]),
        (starts("AB"), &[3]),
        (starts("a "), &[]),
        (has("_"), &[0, 5]),
        (has("%"), &[2]),
        (has("\\"), &[4]),
        (has("]?"), &[7]),
        (has("B"), &[3]),
        (has("😀"), &[6]),
        (has(""), &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]),
    ];
    expect_found(run, searchable(run).collect(), values, tests).await
}

async fn ignoring_case_folds_every_script(run: &Run) -> Check {
    let values = texts(&[
        "École",
        "ecole",
        "ÉCOLE",
        "ΟΔΟΣ",
        "οδος",
        "Straße",
        "STRASSE",
        "a.[b]\\ #",
        "Жук",
        "ı",
        "x\ny",
    ]);
    let has = |text: &str| Test::ContainsIgnoreCase(text.into());
    let tests: Vec<(Test, &[usize])> = vec![
        (has("éCo"), &[0, 2]),
        (has("ECO"), &[1]),
        (has("δοσ"), &[3, 4]),
        (has("ß"), &[5]),
        (has("ss"), &[6]),
        (has("A.[B]\\ #"), &[7]),
        (has("."), &[7]),
        (has("жУ"), &[8]),
        (has("I"), &[]),
        (has("X\nY"), &[10]),
        (has(""), &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]),
    ];
    expect_found(run, searchable(run).collect(), values, tests).await
}

fn json_eq(key: &str, value: Json) -> Test {
    Test::JsonEq(key.into(), Box::new(value))
}

async fn json_eq_keeps_types_apart(run: &Run) -> Check {
    let values = [
        json!({"k": true}),
        json!({"k": 1}),
        json!({"k": "1"}),
        json!({"k": 1.0}),
        json!({"k": null}),
        json!({"other": {"k": 1}}),
        json!({"k": "Ab\"é😀"}),
        json!({"k": 9_007_199_254_740_993_i64}),
        json!({"k": 1e16, "-a_0": 0.1}),
        json!({"k": [1], "0": "null"}),
        json!(["k"]),
        json!({"k": "true", "K": false}),
        json!({"k": 10_000_000_000_000_000_i64}),
        json!(null),
        json!({"k": 1.0_f64.next_down()}),
    ];
    let tests: Vec<(Test, &[usize])> = vec![
        (json_eq("k", json!(true)), &[0]),
        (json_eq("k", json!(false)), &[]),
        (json_eq("k", json!(1)), &[1]),
        (json_eq("k", json!("1")), &[2]),
        (json_eq("k", json!("1 ")), &[]),
        (json_eq("k", json!(1.0)), &[1, 3]),
        (json_eq("k", json!(1.0_f64.next_down())), &[14]),
        (json_eq("k", json!(null)), &[4]),
        (json_eq("k", json!("Ab\"é😀")), &[6]),
        (json_eq("k", json!("ab\"é😀")), &[]),
        (json_eq("k", json!(9_007_199_254_740_993_i64)), &[7]),
        (json_eq("k", json!(9_007_199_254_740_992_i64)), &[]),
        (json_eq("k", json!(9_007_199_254_740_992.0)), &[]),
        (json_eq("k", json!(1e16)), &[8, 12]),
        (json_eq("k", json!(10_000_000_000_000_000_i64)), &[12]),
        (json_eq("-a_0", json!(0.1)), &[8]),
        (json_eq("0", json!("null")), &[9]),
        (json_eq("0", json!(null)), &[]),
        (json_eq("0", json!("k")), &[]),
    ];
    expect_found(run, documents(run).collect(), values.map(|json| Value::Json(Box::new(json))).into(), tests)
        .await
}

async fn a_bad_json_eq_is_invalid(run: &Run) -> Check {
    let keys = ["", "a.b", "a b", "é", "a\"", "$"].map(|key| json_eq(key, json!(1)));
    let values = [json!([1]), json!({}), json!(u64::MAX), json!("\0")].map(|value| json_eq("k", value));
    for (_, field) in documents(run) {
        for test in keys.iter().chain(&values) {
            run.refuse(Call::Count(Criteria::default().or(only(field, test.clone()))), ErrorKind::Invalid)
                .await?;
        }
    }
    Ok(())
}

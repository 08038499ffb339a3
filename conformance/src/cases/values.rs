use sixfold::table::{Category, FieldInfo, Kind};
use sixfold::{Changes, Comparison, Criteria, Direction, ErrorKind, Row, Test, Value, limits};

use super::edges;
use super::stateful::step;
use crate::call::Call;
use crate::fixture::Fixture;
use crate::probe::keeps;
use crate::run::{Check, Run, ensure, same};

/// More than any list of edge values.
const ROOM: u64 = 20;

cases! {
    extreme_values_read_back_equal: "Every value that a field may hold reads back equal." if |f| roomy(f) && open(f).next().is_some();
    values_compare_and_sort_exactly: "Text goes by code point, UUIDs and bytes bytewise, numbers and times by value."
        if |f| f.holds(ROOM) && open(f).any(|(_, field)| comparable(field) && (field.filter || field.sort));
    keys_are_compared_exactly: "Keys that differ at all, if only in case or a trailing space, are different keys, in exact order."
        if |f| f.holds(ROOM) && open(f).any(|(n, _)| f.table.key().contains(&n));
    times_are_cut_to_the_microsecond: "Digits finer than a microsecond are cut, not rounded, in writes and in filters."
        if |f| f.holds(1) && open(f).any(|(_, field)| finer(field).is_some());
    unstorable_values_are_invalid: "NUL, NaN, excess digits, excess length and years outside 1000 to 9999 are Invalid, by field."
        if |f| f.holds(1) && open(f).any(|(_, field)| !edges::refused(field).is_empty());
    long_text_has_no_small_limit: "Text with no declared length may be long, and is still compared to its end."
        if |f| roomy(f) && unbounded(f).is_some();
    an_oversized_row_is_invalid: "A row past the size limit is Invalid, and the error names the limit."
        if |f| f.holds(1) && unbounded(f).is_some();
}

fn roomy(fixture: &Fixture) -> bool {
    fixture.holds(ROOM) || fixture.is(Category::Singleton)
}

/// The free fields, but for a key whose counter an extreme value would use up.
fn open(fixture: &Fixture) -> impl Iterator<Item = (usize, &'static FieldInfo)> {
    fixture.free().filter(|(n, _)| !(fixture.table.generates_keys() && fixture.table.key() == [*n]))
}

fn comparable(field: &FieldInfo) -> bool {
    !matches!(field.kind, Kind::Json { .. })
}

fn unbounded(fixture: &Fixture) -> Option<(usize, &'static FieldInfo)> {
    open(fixture).find(|(_, field)| {
        field.kind == Kind::Text { max: None } && keeps(field, &Value::Text("x".repeat(99)))
    })
}

/// A time with nanoseconds, and the same without.
fn finer(field: &FieldInfo) -> Option<(Value, Value)> {
    let [given, kept] = ["1969-12-31T23:59:59.999999999Z", "1969-12-31T23:59:59.999999Z"]
        .map(|text| edges::time(field.kind, text));
    given.zip(kept).filter(|(given, kept)| given != kept && keeps(field, given))
}

fn with(run: &Run, n: u64, field: usize, value: &Value) -> Row {
    let mut row = run.row(n);
    row[field] = value.clone();
    row
}

/// Stores rows in which each of the fields goes through its edge values, last to first.
async fn store_edges(run: &Run, fields: &[(usize, &FieldInfo)]) -> Check<Vec<Row>> {
    let edges: Vec<Vec<Value>> = fields.iter().map(|(_, field)| edges::accepted(field)).collect();
    let mut rows = Vec::new();
    for n in 0..edges.iter().map(Vec::len).max().unwrap_or(0) {
        let mut row = run.row(n as u64 + 1);
        for ((field, _), values) in fields.iter().zip(&edges).filter(|(_, values)| !values.is_empty()) {
            row[*field] = values[values.len() - 1 - n % values.len()].clone();
        }
        let taken =
            |fields: &[usize]| rows.iter().any(|other: &Row| fields.iter().all(|&f| other[f] == row[f]));
        if run.is(Category::Singleton) {
            run.ask(Call::Clear).await?;
            rows = vec![run.put(row).await?];
            run.expect_all(rows.clone()).await?;
        } else if !taken(run.table.key())
            && !run.table.unique_keys().any(|(_, fields)| taken(&fields))
            && run.table.check_row(row.clone()).is_ok()
        {
            rows.push(run.put(row).await?);
        }
    }
    Ok(run.in_default_order(rows))
}

/// The open fields that need not differ from row to row, and then those that must.
fn open_in_two(run: &Run) -> [Vec<(usize, &'static FieldInfo)>; 2] {
    open(run).partition::<Vec<_>, _>(|(n, _)| !run.is_unique(*n)).into()
}

async fn extreme_values_read_back_equal(run: &Run) -> Check {
    let [plain, unique] = open_in_two(run);
    let rows = store_edges(run, if plain.is_empty() { &unique } else { &plain }).await?;
    ensure(
        !rows.is_empty() || open(run).all(|(_, field)| edges::accepted(field).is_empty()),
        "some rows",
        &rows,
    )?;
    run.expect_all(rows).await
}

async fn values_compare_and_sort_exactly(run: &Run) -> Check {
    let asked = |(_, field): &(usize, &FieldInfo)| comparable(field) && (field.filter || field.sort);
    let [plain, unique] = open_in_two(run).map(|fields| fields.into_iter().filter(asked).collect::<Vec<_>>());
    let fields = if plain.is_empty() { unique } else { plain };
    let rows = store_edges(run, &fields).await?;
    for (n, field) in fields {
        // The order comes from the list as it is written, not from any code.
        let edges = edges::accepted(field);
        let place = |row: &Row| edges.iter().position(|value| *value == row[n]);
        let those = |keep: &dyn Fn(Option<usize>) -> bool| {
            rows.iter().filter(|row| keep(place(row))).cloned().collect::<Vec<_>>()
        };
        for (at, value) in edges.iter().enumerate().filter(|_| field.filter) {
            let (equal, above) = (those(&|place| place == Some(at)), those(&|place| place > Some(at)));
            run.expect_matches(&Criteria::default().and(field.name, Test::Eq(value.clone())), equal).await?;
            run.expect_matches(
                &Criteria::default().and(field.name, Test::Compare(Comparison::Gt, value.clone())),
                above,
            )
            .await?;
        }
        if field.sort {
            let ascending = Criteria::default().sort_by(field.name, Direction::Asc);
            let places: Vec<_> =
                run.walk(|page| Call::Query(ascending.clone(), page), 1).await?.iter().map(place).collect();
            ensure(
                places.len() == rows.len() && places.is_sorted(),
                format!("every row, in the order {edges:?}"),
                &places,
            )?;
        }
    }
    Ok(())
}

async fn keys_are_compared_exactly(run: &Run) -> Check {
    let keys: Vec<_> = open(run).filter(|(n, _)| run.table.key().contains(n)).collect();
    let rows = store_edges(run, &keys).await?;
    for row in rows.iter().filter(|_| run.is_keyed() || run.is(Category::Mvcc)) {
        run.expect(Call::Get(run.table.key_of(row)), row.clone()).await?;
    }
    same(rows, run.walk(|page| run.listing(page), 2).await?)
}

async fn times_are_cut_to_the_microsecond(run: &Run) -> Check {
    let times: Vec<_> = open(run).filter_map(|(n, field)| Some((n, field, finer(field)?))).collect();
    let (mut given, mut kept) = (run.row(1), run.written(&run.row(1)));
    for (n, _, (finer, cut)) in &times {
        (given[*n], kept[*n]) = (finer.clone(), cut.clone());
    }
    match run.is(Category::Mvcc) {
        true => run.expect(run.adding(given), 1).await?,
        false => run.expect(run.adding(given), kept.clone()).await?,
    }
    for (_, field, (finer, _)) in times.iter().filter(|(_, field, _)| field.filter) {
        run.expect_matches(&Criteria::default().and(field.name, Test::Eq(finer.clone())), vec![kept.clone()])
            .await?;
        run.expect_matches(
            &Criteria::default().and(field.name, Test::Compare(Comparison::Lt, finer.clone())),
            Vec::new(),
        )
        .await?;
    }
    run.expect_all(vec![kept]).await
}

async fn unstorable_values_are_invalid(run: &Run) -> Check {
    for (n, field) in open(run) {
        for value in edges::refused(field).iter().chain(&edges::too_long(field)) {
            let error = run.refuse(run.adding(with(run, 1, n, value)), ErrorKind::Invalid).await?;
            same(Some(field.name), error.field())?;
            if let Some(state) =
                run.table.state.filter(|_| field.update).map(|state| run.row(1).swap_remove(state))
            {
                let update = step(&state, &state, Changes::default().set(field.name, value.clone()));
                run.refuse(Call::TransitionIf(run.key(1), update), ErrorKind::Invalid).await?;
            }
            if run.blocks && run.is_keyed() && run.holds(2) {
                run.refuse(Call::SaveMany(vec![run.row(2), with(run, 1, n, value)]), ErrorKind::Invalid)
                    .await?;
            }
        }
        for value in edges::refused(field).into_iter().filter(|_| field.filter) {
            run.refuse(Call::Count(Criteria::default().and(field.name, Test::Eq(value))), ErrorKind::Invalid)
                .await?;
        }
    }
    run.expect_all(Vec::new()).await
}

async fn long_text_has_no_small_limit(run: &Run) -> Check {
    let Some((n, field)) = unbounded(run) else { return Ok(()) };
    // Made-up words, since a database may squeeze a repetitive text into a small index entry.
    let mut letters = fastrand::Rng::with_seed(6);
    let stem: String = (0..70_000).map(|_| letters.alphanumeric()).collect();
    let texts = ["a", "b"].map(|end| Value::Text(format!("{stem}{end}")));
    let mut rows = vec![run.put(with(run, 1, n, &texts[0])).await?];
    if run.holds(2) {
        rows.push(run.put(with(run, 2, n, &texts[1])).await?);
    }
    if field.filter {
        run.expect_matches(
            &Criteria::default().and(field.name, Test::Eq(texts[0].clone())),
            rows[..1].to_vec(),
        )
        .await?;
        let above = Test::Compare(Comparison::Gt, texts[0].clone());
        run.expect_matches(&Criteria::default().and(field.name, above), rows[1..].to_vec()).await?;
    }
    run.expect_all(rows).await
}

async fn an_oversized_row_is_invalid(run: &Run) -> Check {
    let Some((n, _)) = unbounded(run) else { return Ok(()) };
    let oversized = with(run, 1, n, &Value::Text("x".repeat(limits::ROW_BYTES + 1)));
    let error = run.refuse(run.adding(oversized), ErrorKind::Invalid).await?;
    ensure(error.to_string().contains("12 MiB"), "an error that names the limit of 12 MiB", &error)?;
    run.expect_all(Vec::new()).await
}

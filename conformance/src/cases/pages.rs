use sixfold::{Cursor, ErrorKind, Page, Row};

use crate::run::{Check, Fixture, Run, ensure, same};

cases! {
    listings_are_in_the_default_order: "A listing is in key order, or newest first for events." if lists;
    a_page_has_a_hundred_rows_by_default: "The default page has 100 rows." if |f| f.holds(101);
    a_page_out_of_bounds_is_invalid: "A limit of 0 or above 10,000, or an offset beyond i64::MAX, is Invalid, not clamped." if lists;
    an_offset_skips_rows: "An offset skips so many rows, and one past the end gives an empty page." if lists;
    only_a_page_with_more_after_it_has_a_cursor: "Cursors lead through every row, and the last page has none." if lists;
    cursors_survive_concurrent_inserts: "Following cursors gives each row once, while others are inserted." if lists;
    a_foreign_cursor_is_invalid: "A cursor from another listing is Invalid." if lists;
}

fn lists(fixture: &Fixture) -> bool {
    fixture.holds(20)
}

async fn listings_are_in_the_default_order(run: &Run) -> Check {
    let rows = run.fill(20).await?;
    same(rows, run.page(run.listing(Page::first(10_000))).await?.into_vec())
}

async fn a_page_has_a_hundred_rows_by_default(run: &Run) -> Check {
    let rows = run.fill(101).await?;
    same(&rows[..100], &run.page(run.listing(Page::default())).await?)
}

async fn a_page_out_of_bounds_is_invalid(run: &Run) -> Check {
    run.fill(1).await?;
    for page in [
        Page::first(0),
        Page::first(10_001),
        Page::first(u64::MAX),
        Page::new(1, 1 << 63),
        Page::new(1, u64::MAX),
    ] {
        run.refuse(run.listing(page), ErrorKind::Invalid).await?;
    }
    same(0, run.page(run.listing(Page::new(10_000, i64::MAX.cast_unsigned()))).await?.len())
}

async fn an_offset_skips_rows(run: &Run) -> Check {
    let rows = run.fill(7).await?;
    for (offset, expected) in [(0, &rows[..3]), (2, &rows[2..5]), (6, &rows[6..]), (7, &[])] {
        same(expected, &run.page(run.listing(Page::new(3, offset))).await?)?;
    }
    Ok(())
}

async fn only_a_page_with_more_after_it_has_a_cursor(run: &Run) -> Check {
    let rows = run.fill(12).await?;
    for limit in [1, 4, 5] {
        same(&rows, &run.walk(|page| run.listing(page), limit).await?)?;
    }
    let whole = run.page(run.listing(Page::first(12))).await?;
    ensure(whole.next_cursor().is_none(), "no cursor", &whole)
}

async fn cursors_survive_concurrent_inserts(run: &Run) -> Check {
    let rows = run.fill(12).await?;
    let (mut seen, mut next, mut newcomers) = (Vec::<Row>::new(), Some(Page::first(3)), 13..=20);
    while let Some(page) = next.filter(|_| seen.len() <= 20) {
        let page = run.page(run.listing(page)).await?;
        // A cursor goes to a client as text, and comes back.
        let cursor = page.next_cursor().and_then(|cursor| cursor.to_string().parse().ok());
        next = cursor.map(|cursor| Page::after(cursor, 3));
        seen.extend(page);
        for n in newcomers.by_ref().take(2) {
            run.put(run.row(n)).await?;
        }
    }
    same(&run.in_default_order(seen.clone()), &seen)?;
    seen.retain(|row| rows.contains(row));
    same(rows, seen)
}

async fn a_foreign_cursor_is_invalid(run: &Run) -> Check {
    run.fill(3).await?;
    for position in ["", "[1]", "[\"a\"]"] {
        run.refuse(run.listing(Page::after(Cursor::new("another listing", position), 1)), ErrorKind::Invalid)
            .await?;
    }
    Ok(())
}

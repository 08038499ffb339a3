use sixfold::__derived::with_page;
use sixfold::{Criteria, Cursor, ErrorKind, Page, Row};

use super::RACERS;
use crate::call::{Answer, Call};
use crate::fixture::Fixture;
use crate::run::{Check, Run, ensure, same, unexpected};

cases! {
    listings_are_in_the_default_order: "A listing is in key order, or newest first for events." if lists;
    a_page_has_a_hundred_rows_by_default: "The default page has 100 rows." if |f| f.holds(101);
    a_page_out_of_bounds_is_invalid: "A limit of 0 or above 10,000, or an offset beyond i64::MAX, is Invalid, not clamped." if lists;
    an_offset_skips_rows: "An offset skips so many rows, and one past the end gives an empty page." if lists;
    only_a_page_with_more_after_it_has_a_cursor: "Cursors lead through every row, and the last page has none." if lists;
    cursors_survive_concurrent_inserts: "Following cursors gives each row once, while others are inserted." if lists;
    a_foreign_cursor_is_invalid: "A cursor from another listing is Invalid." if lists;
    previous_cursors_lead_back_to_the_first_page: "Each previous cursor gives the page before, and the first has none. An implementation may give none at all."
        if lists;
    a_cursor_leads_one_way: "A previous cursor is Invalid for Page::after, and a next one for Page::before." if |f| f.blocks && lists(f);
    an_empty_page_has_a_way_back: "A page past the end leads back to the last rows." if |f| f.blocks && lists(f);
    a_counted_page_has_the_total: "query_counted gives the page that query does, and the number that count does."
        if |f| f.blocks && f.table.filtered && lists(f);
    a_counted_page_is_of_one_moment (races): "Under racing writes, query_counted's total is that of its own page's snapshot."
        if |f| f.blocks && f.table.filtered && f.holds(4 * RACERS);
    a_query_string_names_a_page: "with_page reads a limit, an offset and either cursor." if |f| f.blocks && f.table.filtered && lists(f);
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

/// A cursor that must be there, after a trip to a client and back.
fn sent(cursor: Option<&Cursor>) -> Check<Cursor> {
    cursor.and_then(|cursor| cursor.to_string().parse().ok()).ok_or_else(|| unexpected("a cursor", &cursor))
}

async fn previous_cursors_lead_back_to_the_first_page(run: &Run) -> Check {
    let rows = run.fill(11).await?;
    let mut pages = vec![run.page(run.listing(Page::first(3))).await?];
    for _ in 0..3 {
        let next = sent(pages.last().and_then(|page| page.next_cursor()))?;
        pages.push(run.page(run.listing(Page::after(next, 3))).await?);
    }
    same(None, pages[0].previous_cursor())?;
    if !run.blocks && pages[3].previous_cursor().is_none() {
        return Ok(());
    }
    let mut page = pages[3].clone();
    for earlier in pages[..3].iter().rev() {
        page = run.page(run.listing(Page::before(sent(page.previous_cursor())?, 3))).await?;
        same(earlier, &page)?;
    }
    same(None, page.previous_cursor())?;

    let short = run.page(run.listing(Page::before(sent(pages[1].previous_cursor())?, 5))).await?;
    same((&rows[..3], None), (&short, short.previous_cursor()))
}

async fn a_cursor_leads_one_way(run: &Run) -> Check {
    run.fill(5).await?;
    let middle = run.page(run.listing(Page::new(1, 2))).await?;
    run.refuse(run.listing(Page::after(sent(middle.previous_cursor())?, 1)), ErrorKind::Invalid).await?;
    run.refuse(run.listing(Page::before(sent(middle.next_cursor())?, 1)), ErrorKind::Invalid).await.map(drop)
}

async fn an_empty_page_has_a_way_back(run: &Run) -> Check {
    let rows = run.fill(5).await?;
    let beyond = run.page(run.listing(Page::new(2, 9))).await?;
    let last = run.page(run.listing(Page::before(sent(beyond.previous_cursor())?, 2))).await?;
    same((&rows[3..], None), (&last, last.next_cursor()))
}

async fn a_counted_page_has_the_total(run: &Run) -> Check {
    let agrees = async |page: Page, total| {
        let listing = run.page(Call::Query(Criteria::default(), page.clone())).await?;
        run.expect(Call::QueryCounted(Criteria::default(), page), Answer::Counted(listing.clone(), total))
            .await?;
        Ok(listing)
    };
    agrees(Page::first(3), 0).await?;
    run.fill(7).await?;
    agrees(Page::new(3, 7), 7).await?;
    let middle = agrees(Page::new(3, 2), 7).await?;
    agrees(Page::after(sent(middle.next_cursor())?, 3), 7).await?;
    agrees(Page::before(sent(middle.previous_cursor())?, 3), 7).await.map(drop)
}

async fn a_counted_page_is_of_one_moment(run: &Run) -> Check {
    let read = || Call::QueryCounted(Criteria::default(), Page::default());
    for round in 0..4 {
        let calls = (1..=RACERS).flat_map(|n| [run.adding(run.row(round * RACERS + n)), read(), read()]);
        for answer in run.race_to_success(calls).await? {
            if let Answer::Counted(page, total) = answer {
                same(page.len() as u64, total)?;
            }
        }
    }
    Ok(())
}

async fn a_query_string_names_a_page(run: &Run) -> Check {
    let rows = run.fill(7).await?;
    let ask = async |query: String| {
        let (criteria, page) = with_page(run.table, &query).map_err(|error| unexpected("a page", &error))?;
        run.page(Call::Query(criteria, page)).await
    };
    let middle = ask("$limit=2&$offset=3".into()).await?;
    same(&rows[3..5], &middle)?;
    same(&rows[5..], &ask(format!("$after={}", sent(middle.next_cursor())?)).await?)?;
    same(&rows[2..3], &ask(format!("$before={}&$limit=1", sent(middle.previous_cursor())?)).await?)
}

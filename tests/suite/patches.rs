//! Updates from JSON, and pages from query strings.

use serde_json::{from_str, from_value, json};
use sixfold::prelude::*;

use crate::Outcome;
use crate::entities::everything::EverythingUpdate;
use crate::entities::policy::PolicyFilter;
use crate::entities::*;
use crate::support::*;

tests!(
    a_patch_sets_clears_and_leaves,
    a_bad_patch_names_its_field_and_not_its_value,
    a_query_string_has_a_filter_and_a_page,
    a_bad_page_names_its_parameter,
);

async fn a_patch_sets_clears_and_leaves() -> Outcome {
    assert_eq!(from_str::<ItemUpdate>("{}")?, ItemUpdate::new());
    assert_eq!(
        from_str::<ItemUpdate>(r#"{"note": "", "rank": null}"#)?,
        ItemUpdate::new().note("").rank(None)
    );
    let patch = r#"{"tea": "green", "json": {"a": null}, "jsonb": null, "plain_decimal": 0.1, "utc": "2031-05-17T11:30:00+02:00"}"#;
    let meant = EverythingUpdate::new()
        .tea(Tea::Green)
        .json(json!({"a": null}))
        .jsonb(None)
        .plain_decimal(rust_decimal::Decimal::new(1, 1))
        .utc("2031-05-17T09:30:00Z".parse::<chrono::DateTime<chrono::Utc>>()?);
    assert_eq!(from_str::<EverythingUpdate>(patch)?, meant);
    Ok(())
}

async fn a_bad_patch_names_its_field_and_not_its_value() -> Outcome {
    for (field, value) in [
        ("id", json!(1)),
        ("tiny", json!(1)),
        ("nowhere", json!("secret")),
        ("text", json!(null)),
        ("text", json!(["secret"])),
        ("text", json!("secret\u{0}")),
        ("int", json!("secret")),
        ("int", json!(1.5)),
        ("int", json!(1_i64 << 40)),
        ("name", json!(" ")),
        ("short", json!("secret".repeat(4))),
        ("tea", json!("secret")),
        ("json", json!(null)),
        ("wide_decimal", from_str("12345678901.12345678")?),
    ] {
        let error = from_value::<EverythingUpdate>(json!({field: value})).unwrap_err().to_string();
        assert!(error.contains(&format!("`{field}`")) && !error.contains("secret"), "{error}");
    }
    assert!(from_str::<ItemUpdate>(r#"{"rank": 1, "rank": 2}"#).unwrap_err().to_string().contains("`rank`"));
    assert!(["[]", "null", "3"].iter().all(|patch| from_str::<ItemUpdate>(patch).is_err()));
    Ok(())
}

async fn a_query_string_has_a_filter_and_a_page() -> Outcome {
    let (next, previous) = (Cursor::new("a", "1"), Cursor::backward("a", "1"));
    for (paging, page) in [
        (String::new(), Page::default()),
        ("limit=20&offset=40".into(), Page::new(20, 40)),
        ("limit=&offset=&after=&before=undefined".into(), Page::default()),
        (format!("after={next}&limit=5&limit=5&offset=0"), Page::after(next.clone(), 5)),
        (format!("before={previous}&after="), Page::before(previous.clone(), 100)),
    ] {
        let filter = ItemFilter::new().rank(3).sort_by_price(Direction::Desc);
        assert_eq!(ItemFilter::with_page(&format!("?rank=3&{paging}&sort=-price"))?, (filter, page));
    }
    assert_eq!(PolicyFilter::with_page("limit=3&$limit=7")?, (PolicyFilter::new().limit(3), Page::first(7)));
    assert_says(ItemFilter::from_query("limit=3"), ErrorKind::Invalid, &["`limit`"]);
    Ok(())
}

async fn a_bad_page_names_its_parameter() -> Outcome {
    let (next, previous) = (Cursor::new("a", "1"), Cursor::backward("a", "1"));
    for (query, name) in [
        ("limit=0".into(), "limit"),
        ("limit=10001".into(), "limit"),
        ("limit=ten".into(), "limit"),
        ("limit=1&limit=2".into(), "limit"),
        ("limit[gt]=1".into(), "limit"),
        ("offset=-1".into(), "offset"),
        (format!("offset={}", u64::MAX), "offset"),
        (format!("offset=1&after={next}"), "offset"),
        (format!("after={next}&before={previous}"), "before"),
        (format!("after={previous}"), "after"),
        (format!("before={next}"), "before"),
        ("after=x".into(), "after"),
        (String::from("page=2"), "page"),
    ] {
        let error = ItemFilter::with_page(&query).unwrap_err();
        assert_eq!((error.kind(), error.field()), (ErrorKind::Invalid, Some(name)), "{query}");
    }
    Ok(())
}

//! The page that a query string asks for.

use super::parameter::{Parameter, Sent};
use crate::contract::{Cursor, Error, Page, Result, limits};

pub(super) const NAMES: [&str; 4] = ["limit", "offset", "after", "before"];

pub(super) fn read(parameters: &[Parameter]) -> Result<Page> {
    let number = |name, text: &str| {
        text.parse().map_err(|_| Error::invalid("the value must be a whole number").with_field(name))
    };
    let cursor = |name, text: &str| text.parse::<Cursor>().map_err(|error| error.with_field(name));
    let [limit, offset, after, before] = NAMES.map(|name| given(parameters, name));

    let limit = limit?.map_or(Ok(limits::DEFAULT_PAGE), |text| number("limit", text))?;
    Page::first(limit).check().map_err(|error| error.with_field("limit"))?;
    let offset = offset?.map_or(Ok(0), |text| number("offset", text))?;
    let (name, page) = match (offset, after?, before?) {
        (_, None, None) => ("offset", Page::new(limit, offset)),
        (0, Some(text), None) => ("after", Page::after(cursor("after", text)?, limit)),
        (0, None, Some(text)) => ("before", Page::before(cursor("before", text)?, limit)),
        _ => {
            let name = if offset > 0 { "offset" } else { "before" };
            return Err(Error::invalid("give only one of `offset`, `after` and `before`").with_field(name));
        }
    };
    page.check().map_err(|error| error.with_field(name))?;
    Ok(page)
}

/// An empty value is none, and so is what a script writes for a missing one.
fn given<'a>(parameters: &'a [Parameter], name: &str) -> Result<Option<&'a str>> {
    let mut found = None;
    for parameter in parameters.iter().filter(|it| it.name.trim_start_matches('$') == name) {
        let text = match &parameter.value {
            Sent::Text(text) if parameter.path.is_empty() => text.whole.trim(),
            _ => return Err(Error::invalid("it takes a plain value, and no operator").with_field(name)),
        };
        if ["", "null", "undefined", "None"].contains(&text) {
            continue;
        }
        if found.replace(text).is_some_and(|earlier| earlier != text) {
            return Err(Error::invalid("it is given twice").with_field(name));
        }
    }
    Ok(found)
}

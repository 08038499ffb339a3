//! Conditions of a query string that cannot both hold, where the sender must have meant either of them.

use crate::contract::{Error, Result, Value, limits};
use crate::table::{Comparison, Condition, Test};

pub(super) fn check(condition: &Condition, earlier: &[Condition]) -> Result<()> {
    let Condition::Field(name, test) = condition else { return Ok(()) };
    // A longer filter is refused anyway.
    let clash = earlier.iter().take(limits::CONDITIONS).find_map(|other| match other {
        Condition::Field(field, other) if field == name => clash(test, other).or_else(|| clash(other, test)),
        _ => None,
    });
    clash.map_or(Ok(()), |message| Err(Error::invalid(message).with_field(*name)))
}

fn clash(one: &Test, other: &Test) -> Option<&'static str> {
    const USE_OR: &str = "no value passes both of its tests; for either of them, use `or`";
    match (one, other) {
        (Test::StartsWith(one), Test::StartsWith(other)) => {
            (!one.starts_with(other) && !other.starts_with(one)).then_some(USE_OR)
        }
        (Test::Eq(Value::Null), Test::Not(negated)) => (**negated == *one).then_some(USE_OR),
        (Test::Not(one), Test::Not(other)) => match (&**one, &**other) {
            (
                Test::Compare(Comparison::Ge | Comparison::Gt, low),
                Test::Compare(Comparison::Le | Comparison::Lt, high),
            ) if low < high => {
                Some("`not` takes one operator; for what is outside a range, give it `between`")
            }
            _ => None,
        },
        _ => None,
    }
}

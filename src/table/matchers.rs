//! What a filter's setter takes in place of a bare value.

use std::marker::PhantomData;

use serde_json::{Number, Value as Json};

use super::category::Filtered;
use super::{Comparison, Field, Filter, Subquery, Test};
use crate::contract::{NotBlank, Value};
use sealed::{Convert, IntoJson};

/// A value that a setter accepts for a field of type `V`: a `V`, a reference to one, `&str` for
/// text, and for an optional field any of those without the `Some`.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a value for a field of type `{V}`")]
pub trait Operand<V> {
    #[doc(hidden)]
    fn into_value(self, convert: Convert<V>) -> Value;
}

impl<V> Operand<V> for V {
    fn into_value(self, convert: Convert<V>) -> Value {
        convert.0(self)
    }
}

impl<V> Operand<Option<V>> for V {
    fn into_value(self, convert: Convert<Option<V>>) -> Value {
        convert.0(Some(self))
    }
}

impl<V: Clone> Operand<V> for &V {
    fn into_value(self, convert: Convert<V>) -> Value {
        convert.0(self.clone())
    }
}

impl<V: Clone> Operand<Option<V>> for &V {
    fn into_value(self, convert: Convert<Option<V>>) -> Value {
        convert.0(Some(self.clone()))
    }
}

macro_rules! text_operands {
    ($($given:ty => $field:ty),*) => {$(
        impl Operand<$field> for $given {
            fn into_value(self, _: Convert<$field>) -> Value {
                Value::Text(self.into())
            }
        }
    )*};
}

text_operands!(
    &str => String, &str => Option<String>,
    &str => NotBlank, &str => Option<NotBlank>,
    String => NotBlank, String => Option<NotBlank>,
    &String => NotBlank, &String => Option<NotBlank>
);

/// A bare value or a matcher, for a field of type `V`. `Marker` only keeps the two apart, and is
/// always inferred.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a value or a matcher for a field of type `{V}`")]
pub trait IntoTest<V, Marker> {
    #[doc(hidden)]
    fn into_test(self, convert: Convert<V>) -> Test;
}

/// A test of a field against values of type `X`.
#[derive(Clone, Debug)]
#[must_use = "a matcher does nothing until it is given to a filter"]
pub struct Matcher<X>(Operands<X>);

#[derive(Clone, Debug)]
enum Operands<X> {
    AnyOf(Vec<X>),
    Compare(Comparison, X),
    Between(X, X),
}

/// The opposite of a value or a matcher.
#[derive(Clone, Debug)]
#[must_use = "a matcher does nothing until it is given to a filter"]
pub struct Not<M>(M);

/// A test against the values of type `P` that other rows have.
#[derive(Clone, Debug)]
#[must_use = "a matcher does nothing until it is given to a filter"]
pub struct Among<P>(Subquery, PhantomData<fn() -> P>);

pub(crate) mod sealed {
    /// From a field's type to its stored value. Only the derive can name it, which seals the traits that take it.
    pub struct Convert<V>(pub fn(V) -> super::Value);

    pub trait IntoJson {
        fn into_json(self) -> super::Json;
    }
}

mod marker {
    pub enum Bare {}
    pub enum Typed {}
    pub enum Untyped {}
    pub enum Related {}
}

impl<V, X: Operand<V>> IntoTest<V, marker::Bare> for X {
    fn into_test(self, convert: Convert<V>) -> Test {
        Test::Eq(self.into_value(convert))
    }
}

impl<V, X: Operand<V>> IntoTest<V, marker::Typed> for Matcher<X> {
    fn into_test(self, convert: Convert<V>) -> Test {
        let value = |operand: X| operand.into_value(Convert(convert.0));
        match self.0 {
            Operands::AnyOf(operands) => Test::AnyOf(operands.into_iter().map(value).collect()),
            Operands::Compare(comparison, operand) => Test::Compare(comparison, value(operand)),
            Operands::Between(low, high) => Test::Between(value(low), value(high)),
        }
    }
}

impl<V> IntoTest<V, marker::Untyped> for Test {
    fn into_test(self, _: Convert<V>) -> Test {
        self
    }
}

impl<V, Marker, M: IntoTest<V, Marker>> IntoTest<V, Not<Marker>> for Not<M> {
    fn into_test(self, convert: Convert<V>) -> Test {
        Test::Not(Box::new(self.0.into_test(convert)))
    }
}

impl<P> IntoTest<P, marker::Related> for Among<P> {
    fn into_test(self, _: Convert<P>) -> Test {
        Test::Among(self.0)
    }
}

impl<P> IntoTest<Option<P>, marker::Related> for Among<P> {
    fn into_test(self, _: Convert<Option<P>>) -> Test {
        Test::Among(self.0)
    }
}

/// Equal to the `field` of some `U` that `filter` matches. NULL never is, on either side.
///
/// It is a subquery in the same statement, so each row comes once however many relate to it. The two fields must
/// have one type, `Option` aside. Its conditions count toward the [limits](crate::limits) of the filter that it is in.
pub fn among<U: Filtered, V, P>(field: Field<U, V, P>, filter: U::Filter) -> Among<P> {
    Among(Subquery::new(U::table(), field.position, filter.criteria().clone()), PhantomData)
}

/// Equal to one of `values`. An empty list matches nothing.
pub fn any_of<X>(values: impl IntoIterator<Item = X>) -> Matcher<X> {
    Matcher(Operands::AnyOf(values.into_iter().collect()))
}

/// Equal to none of `values`. An empty list matches everything.
pub fn none_of<X>(values: impl IntoIterator<Item = X>) -> Not<Matcher<X>> {
    not(any_of(values))
}

/// Every row that the value or matcher does not match.
pub fn not<M>(matcher: M) -> Not<M> {
    Not(matcher)
}

/// Below `value`.
pub fn lt<X>(value: X) -> Matcher<X> {
    Matcher(Operands::Compare(Comparison::Lt, value))
}

/// At or below `value`.
pub fn le<X>(value: X) -> Matcher<X> {
    Matcher(Operands::Compare(Comparison::Le, value))
}

/// Above `value`.
pub fn gt<X>(value: X) -> Matcher<X> {
    Matcher(Operands::Compare(Comparison::Gt, value))
}

/// At or above `value`.
pub fn ge<X>(value: X) -> Matcher<X> {
    Matcher(Operands::Compare(Comparison::Ge, value))
}

/// From `low` to `high`, both included. `low` above `high` makes the filter `Invalid`.
pub fn between<X>(low: X, high: X) -> Matcher<X> {
    Matcher(Operands::Between(low, high))
}

/// NULL.
pub fn is_null() -> Test {
    Test::Eq(Value::Null)
}

/// Anything but NULL.
pub fn is_not_null() -> Test {
    Test::Not(Box::new(is_null()))
}

/// Text that begins with `prefix`. Case counts, and no character is a wildcard.
pub fn starts_with(prefix: impl Into<String>) -> Test {
    Test::StartsWith(prefix.into())
}

/// Text that has `part` in it. Case counts, and no character is a wildcard.
pub fn contains(part: impl Into<String>) -> Test {
    Test::Contains(part.into())
}

/// Text that has `part` in it, in any case. Letters fold one to one, in every script: `É` finds
/// `é`, but `e` does not, and `ss` does not find `ß`.
pub fn contains_ignore_case(part: impl Into<String>) -> Test {
    Test::ContainsIgnoreCase(part.into())
}

/// A JSON object whose top-level `key` holds `value`.
///
/// The key is made of ASCII letters, digits, `_` and `-`, and the value is null, a boolean, an
/// `i64`, a finite float or a string; anything else makes the filter `Invalid`. `true`, `1` and
/// `"1"` never match one another. An integer matches stored integers only, while a float matches
/// any equal number. Null matches an explicit null, not a missing key.
pub fn json_eq(key: impl Into<String>, value: impl JsonOperand) -> Test {
    Test::JsonEq(key.into(), Box::new(value.into_json()))
}

/// What [`json_eq`] compares with: a number, a boolean, text, `()` for null, an `Option` of one of
/// those, or a `serde_json::Value`.
pub trait JsonOperand: IntoJson {}

impl<X: IntoJson> JsonOperand for X {}

macro_rules! json_operands {
    ($($type:ty),* => $convert:expr) => {$(
        impl IntoJson for $type {
            fn into_json(self) -> Json {
                $convert(self.into())
            }
        }
    )*};
}

json_operands!((), bool, i8, i16, i32, i64, u8, u16, u32, u64, usize, &str, String, Json => std::convert::identity);
json_operands!(&String, NotBlank => Json::String);
// serde_json would turn NaN into null, and so match stored nulls. An array is refused instead.
json_operands!(f32, f64 => |float| Number::from_f64(float).map_or(Json::Array(Vec::new()), Json::Number));

impl IntoJson for &Json {
    fn into_json(self) -> Json {
        self.clone()
    }
}

impl<X: IntoJson> IntoJson for Option<X> {
    fn into_json(self) -> Json {
        self.map_or(Json::Null, X::into_json)
    }
}

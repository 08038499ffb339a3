use std::fmt;
use std::marker::PhantomData;

use rust_decimal::Decimal;

use super::Record;
use super::convert::{self, Stored};
use crate::contract::{Result, Value};

/// A field of the entity `T`, for the methods that work on one, such as [`sum`](crate::Repo::sum).
///
/// The derive makes a constant for each: `amount` of `Loan` is `Loan::AMOUNT`. `V` is the field's
/// type, and `Present` is the same without its `Option`.
pub struct Field<T, V, Present = V> {
    pub(crate) position: usize,
    entity: PhantomData<fn(T) -> V>,
    present: PhantomData<fn() -> Present>,
}

impl<T, V, Present> Field<T, V, Present> {
    pub(crate) const fn at(position: usize) -> Self {
        Self { position, entity: PhantomData, present: PhantomData }
    }
}

impl<T: Record, V, Present> Field<T, V, Present> {
    /// A value of this field, as `V`, as `Present` or as a total.
    pub(crate) fn read<X: Stored>(self, value: Value) -> Result<X> {
        convert::from_value(value).ok_or_else(|| T::table().unreadable(self.position))
    }
}

impl<T, V, Present> Clone for Field<T, V, Present> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, V, Present> Copy for Field<T, V, Present> {}

impl<T: Record, V, Present> fmt::Debug for Field<T, V, Present> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", T::table().entity, T::table().fields[self.position].name)
    }
}

/// A field type that can be summed and incremented. Implement it for a newtype over a number.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a number that can be summed or incremented")]
pub trait Numeric {
    /// The type of a sum and of an increment: `i64`, `f64` or `Decimal`.
    type Total: Stored;
}

macro_rules! numeric {
    ($total:ty: $($type:ty),*) => {$(
        impl Numeric for $type {
            type Total = $total;
        }
    )*};
}

numeric!(i64: i8, i16, i32, i64, u8, u16, u32, u64);
numeric!(f64: f32, f64);
numeric!(Decimal: Decimal);

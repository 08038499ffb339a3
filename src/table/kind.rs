use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use uuid::Uuid;

use crate::contract::{Error, Result, Value, limits};

/// What a field holds, and within which bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// [`Value::Bool`].
    Bool,
    /// [`Value::Int`].
    Int {
        /// The least value.
        min: i64,
        /// The greatest value.
        max: i64,
    },
    /// [`Value::Float`], from an `f32`.
    Float,
    /// [`Value::Float`], from an `f64`.
    Double,
    /// [`Value::Decimal`].
    Decimal {
        /// Digits in all.
        precision: u32,
        /// Digits after the point.
        scale: u32,
    },
    /// [`Value::Text`].
    Text {
        /// The most characters.
        max: Option<u32>,
    },
    /// [`Value::Bytes`].
    Bytes {
        /// The most bytes.
        max: Option<u32>,
    },
    /// [`Value::Uuid`].
    Uuid,
    /// [`Value::Json`].
    Json {
        /// Whether PostgreSQL keeps it as `jsonb`.
        binary: bool,
    },
    /// [`Value::Date`].
    Date,
    /// [`Value::Time`].
    Time,
    /// [`Value::DateTime`].
    DateTime,
    /// [`Value::Instant`].
    Instant,
}

impl Kind {
    pub(crate) const BIGINT: Self = Self::Int { min: i64::MIN, max: i64::MAX };
    pub(crate) const TEXT: Self = Self::Text { max: None };

    /// The most decimal digits that come back unchanged from a float. SQLite holds a decimal of more as text.
    pub(crate) const FLOAT_DIGITS: u32 = 15;

    /// What a column holds that declares no digits.
    pub(crate) const ANY_DECIMAL: Self = Self::Decimal { precision: 1000, scale: 500 };

    /// The widest decimal with so many places.
    pub(crate) const fn decimal(scale: u32) -> Self {
        Self::Decimal { precision: limits::DECIMAL_DIGITS, scale }
    }

    /// Brings a value to the form that is stored and compared, or says why it has none.
    /// Length is left to [`check_length`](Self::check_length): text too long to store can still be looked for.
    pub(crate) fn normalize(self, value: &mut Value) -> Result<()> {
        match (self, value) {
            (_, Value::Null) | (Self::Bool, Value::Bool(_)) | (Self::Uuid, Value::Uuid(_)) => {}
            (Self::Bytes { .. }, Value::Bytes(_)) => {}
            (Self::Int { min, max }, Value::Int(int)) if (min..=max).contains(int) => {}
            // A `u64` past `i64::MAX` arrives as a decimal.
            (Self::Int { min, max }, Value::Int(_) | Value::Decimal(_)) => {
                return Err(Error::invalid(format!("the number must be from {min} to {max}")));
            }
            (Self::Float | Self::Double, Value::Float(float)) => {
                // Adding zero turns -0.0 into 0.0, which is all that SQLite would give back.
                *float = if self == Self::Float { f64::from(*float as f32) } else { *float } + 0.0;
                if !float.is_finite() {
                    return Err(Error::invalid("NaN and the infinities cannot be stored or compared"));
                }
            }
            (Self::Decimal { precision, scale }, Value::Decimal(decimal)) => {
                *decimal = at_scale(*decimal, precision, scale)?;
            }
            (Self::Text { .. }, Value::Text(text)) => no_nul(text)?,
            (Self::Json { .. }, Value::Json(json)) => check_json(json, limits::JSON_DEPTH)?,
            (Self::Date, Value::Date(date)) => check_year(*date)?,
            (Self::Time, Value::Time(time)) => *time = cut_time(*time),
            (Self::DateTime, Value::DateTime(moment)) => *moment = cut(*moment)?,
            (Self::Instant, Value::Instant(instant)) => *instant = cut(instant.naive_utc())?.and_utc(),
            _ => return Err(Error::invalid(format!("the value must be {}", self.in_words()))),
        }
        Ok(())
    }

    pub(crate) fn check_length(self, value: &Value) -> Result<()> {
        let (max, unit) = match (self, value) {
            (Self::Text { max: Some(max) }, Value::Text(text))
                if text.len() > max as usize && text.chars().count() > max as usize =>
            {
                (max, "characters")
            }
            (Self::Bytes { max: Some(max) }, Value::Bytes(bytes)) if bytes.len() > max as usize => {
                (max, "bytes")
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(format!("at most {max} {unit} fit; for more, declare a length in `column_type`")))
    }

    /// The most bytes that a value takes in an index. `None` if there is no bound.
    pub(crate) fn width(self) -> Option<usize> {
        match self {
            Self::Text { max } => max.map(|characters| characters as usize * 4),
            Self::Bytes { max } => max.map(|bytes| bytes as usize),
            Self::Json { .. } => None,
            _ => Some(16),
        }
    }

    /// Some value of this kind that every database takes.
    pub(crate) fn zero(self) -> Value {
        let epoch = DateTime::UNIX_EPOCH;
        match self {
            Self::Bool => Value::Bool(false),
            Self::Int { .. } => Value::Int(0),
            Self::Float | Self::Double => Value::Float(0.0),
            Self::Decimal { .. } => Value::Decimal(Decimal::ZERO),
            Self::Text { .. } => Value::Text(String::new()),
            Self::Bytes { .. } => Value::Bytes(Vec::new()),
            Self::Uuid => Value::Uuid(Uuid::nil()),
            Self::Json { .. } => Value::Json(Box::default()),
            Self::Date => Value::Date(epoch.date_naive()),
            Self::Time => Value::Time(NaiveTime::MIN),
            Self::DateTime => Value::DateTime(epoch.naive_utc()),
            Self::Instant => Value::Instant(epoch),
        }
    }

    pub(crate) fn in_words(self) -> &'static str {
        match self {
            Self::Bool => "true or false",
            Self::Int { .. } => "an integer",
            Self::Float | Self::Double => "a number",
            Self::Decimal { .. } => "a decimal number",
            Self::Text { .. } => "text",
            Self::Bytes { .. } => "bytes (in text, URL-safe base64)",
            Self::Uuid => "a UUID",
            Self::Json { .. } => "JSON",
            Self::Date => "a date, as 2031-05-17",
            Self::Time => "a time of day, as 09:30:00",
            Self::DateTime => "a date and time, as 2031-05-17T09:30:00",
            Self::Instant => "a time with its zone, as 2031-05-17T09:30:00Z",
        }
    }
}

fn at_scale(decimal: Decimal, precision: u32, scale: u32) -> Result<Decimal> {
    let mut scaled = decimal.normalize();
    let exact = scaled.scale() <= scale;
    scaled.rescale(scale);
    if exact && scaled.scale() == scale && scaled.mantissa().unsigned_abs() < 10u128.saturating_pow(precision)
    {
        return Ok(scaled);
    }
    let whole = precision.saturating_sub(scale);
    Err(Error::invalid(format!("at most {whole} digits before the point and {scale} after it fit")))
}

pub(super) fn no_nul(text: &str) -> Result<()> {
    if text.contains('\0') { Err(Error::invalid("text must not contain NUL")) } else { Ok(()) }
}

fn check_json(json: &Json, levels: usize) -> Result<()> {
    let deeper = || {
        let too_deep = || Error::invalid(format!("JSON may nest at most {} levels", limits::JSON_DEPTH));
        levels.checked_sub(1).ok_or_else(too_deep)
    };
    match json {
        Json::String(text) => no_nul(text),
        Json::Array(items) => {
            deeper().and_then(|left| items.iter().try_for_each(|item| check_json(item, left)))
        }
        Json::Object(entries) => {
            let left = deeper()?;
            entries.iter().try_for_each(|(key, item)| no_nul(key).and_then(|()| check_json(item, left)))
        }
        _ => Ok(()),
    }
}

fn check_year(date: NaiveDate) -> Result<()> {
    match date.year() {
        1000..=9999 => Ok(()),
        _ => Err(Error::invalid("the year must be from 1000 to 9999")),
    }
}

/// Cuts to the microsecond. A leap second, which no database stores, becomes the microsecond before it.
fn cut_time(time: NaiveTime) -> NaiveTime {
    time.with_nanosecond(time.nanosecond().min(999_999_999) / 1000 * 1000).unwrap_or(time)
}

fn cut(moment: NaiveDateTime) -> Result<NaiveDateTime> {
    check_year(moment.date())?;
    Ok(moment.date().and_time(cut_time(moment.time())))
}

//! SQL that finds values which other programs spelled their own way, and that spells them as we do.
//! It runs in the application's `sqlite3` too, so it keeps to the functions of version 3.38.

use super::REAL_DIGITS;
use crate::dialect::{Harm, Probe};
use crate::table::Kind;

/// A column's values as those of another kind.
pub(super) struct Conversion {
    pub value: String,
    /// A condition on the values that come through unchanged.
    pub kept: String,
}

pub(super) fn probes(column: &str, kind: Kind) -> Vec<Probe> {
    let probe = |harm, problem, test: String| Probe {
        test: format!("{column} IS NOT NULL AND ({test})"),
        problem,
        harm,
    };
    let unreadable = |test| probe(Harm::Unreadable, "it holds values of another type", test);
    let types = |types: &str| unreadable(format!("typeof({column}) NOT IN ({types})"));
    let misspelled =
        |problem| probe(Harm::Misspelled, problem, format!("{column} IS NOT {}", respelled(column, kind)));
    match kind {
        Kind::Bool => vec![
            types("'integer'"),
            probe(
                Harm::Incomparable,
                "it holds other numbers than 0 and 1, which filters do not find",
                format!("typeof({column}) = 'integer' AND {column} NOT IN (0, 1)"),
            ),
        ],
        Kind::Int { .. } => vec![types("'integer'")],
        Kind::Float | Kind::Double => vec![types("'integer', 'real'")],
        Kind::Decimal { precision: ..=REAL_DIGITS, .. } => {
            vec![
                types("'integer', 'real'"),
                misspelled("it holds numbers with a float's rounding error, which filters do not find"),
            ]
        }
        Kind::Decimal { precision, scale } => vec![
            probe(
                Harm::Unreadable,
                "it holds what is no number, or has more digits than the field declares",
                format!("NOT {}", wide(column, precision, scale).kept),
            ),
            misspelled(
                "it holds numbers that are not padded, which read correctly but do not compare as numbers",
            ),
        ],
        Kind::Text { .. } => vec![types("'text'")],
        Kind::Bytes { .. } => vec![types("'blob'")],
        Kind::Uuid => vec![
            unreadable(format!("typeof({0}) <> 'blob' OR length({0}) <> 16", respelled(column, kind))),
            misspelled("it holds UUIDs as text, which read correctly but are not found by value"),
        ],
        Kind::Json { .. } => vec![unreadable(format!("NOT json_valid(CAST({column} AS TEXT))"))],
        Kind::Date => vec![unreadable(format!("date({column}, '+0 days') IS NOT {column}"))],
        Kind::Time | Kind::DateTime | Kind::Instant => vec![
            probe(
                Harm::Incomparable,
                "it holds values that are no times, or that no spelling of ours stands for",
                format!("NOT {}", is_respellable_time(column, kind)),
            ),
            probe(
                Harm::Incomparable,
                "it holds times finer than a microsecond, which filters do not find by value",
                format!("length({}) > 6", fraction_digits(column)),
            ),
            misspelled(
                "it holds times in another zone or spelling, which read correctly but do not compare as times",
            ),
        ],
    }
}

/// A value as we would have written it. One that would read otherwise then is left as it is.
pub(super) fn respelled(column: &str, kind: Kind) -> String {
    let Conversion { value, kept } = match kind {
        Kind::Uuid => uuid(column),
        Kind::Decimal { precision: ..=REAL_DIGITS, scale } => {
            let value = format!("(round({column} * 1e{scale}) / 1e{scale})");
            Conversion { kept: format!("typeof({column}) = 'real' AND {}", is_near(&value, column)), value }
        }
        Kind::Decimal { precision, scale } => wide(column, precision, scale),
        _ => Conversion { value: time(column, kind), kept: is_respellable_time(column, kind) },
    };
    format!("iif({kept}, {value}, {column})")
}

/// For a column whose affinity is to change.
pub(super) fn conversion(column: &str, to: Kind) -> Conversion {
    let round_trip = |through: &str| {
        let back = |as_type: &str| {
            format!("CAST(CAST({column} AS {through}) AS {as_type}) = {column} COLLATE BINARY")
        };
        let kept = format!(
            "CASE typeof({column}) WHEN 'integer' THEN {} WHEN 'real' THEN {} WHEN 'text' THEN {} END",
            back("INTEGER"),
            back("REAL"),
            back("TEXT")
        );
        Conversion { value: format!("CAST({column} AS {through})"), kept }
    };
    match to {
        Kind::Bool => {
            let Conversion { value, kept } = round_trip("INTEGER");
            Conversion { kept: format!("{kept} AND {value} IN (0, 1)"), value }
        }
        Kind::Int { min, max } => {
            let Conversion { value, kept } = round_trip("INTEGER");
            Conversion { kept: format!("{kept} AND {value} BETWEEN {min} AND {max}"), value }
        }
        Kind::Float | Kind::Double | Kind::Decimal { precision: ..=REAL_DIGITS, .. } => {
            let short = with_digits(
                column,
                0,
                &format!("{IS_NUMERAL} AND length(_whole || _fraction) <= {REAL_DIGITS}"),
            );
            let kept = format!("iif(typeof({column}) = 'text', {short}, 0) OR {}", round_trip("REAL").kept);
            Conversion {
                value: format!(
                    "iif(typeof({column}) = 'text', CAST({} AS REAL), {column})",
                    numeral(column, 0)
                ),
                kept,
            }
        }
        Kind::Decimal { precision, scale } => wide(column, precision, scale),
        Kind::Uuid => {
            let value = respelled(column, to);
            Conversion { kept: format!("typeof({value}) = 'blob'"), value }
        }
        Kind::Bytes { .. } => Conversion {
            value: format!("CAST({column} AS BLOB)"),
            kept: format!("typeof({column}) IN ('blob', 'text')"),
        },
        Kind::Text { .. } | Kind::Json { .. } => round_trip("TEXT"),
        _ => Conversion { value: respelled(column, to), kept: is_respellable_time(column, to) },
    }
}

/// A check that refuses a wide decimal which is padded for other digits, as an earlier release of the entity would write it.
pub(super) fn padding_check(column: &str, precision: u32, scale: u32) -> String {
    let digits = |count: u32| "?".repeat(count as usize);
    let fraction = if scale == 0 { String::new() } else { format!(".{}", digits(scale)) };
    let padded = format!("{}{fraction}", digits(precision - scale));
    format!("CHECK ({column} GLOB '0{padded}' OR {column} GLOB '!9{padded}=*')")
}

/// Whether two floats differ by no more than rounding error.
pub(super) fn is_near(value: &str, column: &str) -> String {
    format!("abs({value} - {column}) <= abs({column}) * 1e-15")
}

/// A number as plain text, with the places that a float is sure of.
fn numeral(column: &str, scale: u32) -> String {
    let whole = format!("length(ltrim(CAST({column} AS INTEGER), '-0'))");
    format!(
        "CASE typeof({column}) WHEN 'text' THEN substr({column}, instr({column}, '=') + 1) \
         WHEN 'integer' THEN CAST({column} AS TEXT) \
         WHEN 'real' THEN printf('%.*f', max(0, min({scale}, {REAL_DIGITS} - {whole})), {column}) END"
    )
}

const IS_NUMERAL: &str = "_digits GLOB '*[0-9]*' AND (_whole || _fraction) NOT GLOB '*[^0-9]*'";

/// An expression that may use a number's `_numeral`, its `_digits` without the sign, and its `_whole` and
/// `_fraction` without their padding.
fn with_digits(column: &str, scale: u32, expression: &str) -> String {
    format!(
        "(SELECT {expression} FROM (SELECT *, ltrim(substr(_digits, 1, instr(_digits || '.', '.') - 1), '0') AS _whole, \
         rtrim(substr(_digits, instr(_digits || '.', '.') + 1), '0') AS _fraction \
         FROM (SELECT _numeral, substr(_numeral, 1 + (_numeral GLOB '-*')) AS _digits FROM (SELECT {} AS _numeral))))",
        numeral(column, scale)
    )
}

/// The same text as `wide_text` gives.
fn wide(column: &str, precision: u32, scale: u32) -> Conversion {
    let (zeros, whole) = ("0".repeat(precision as usize + 1), precision - scale);
    let fraction = if scale == 0 {
        "''".to_owned()
    } else {
        format!("'.' || substr(_fraction || '{zeros}', 1, {scale})")
    };
    let padded = format!("substr('{zeros}' || _whole, -{}) || {fraction}", whole + 1);
    let swap = |text: String, low: u32| {
        format!("replace(replace(replace({text}, '{low}', '_'), '{0}', '{low}'), '_', '{0}')", 9 - low)
    };
    let negative = format!(
        "'!' || {} || '=-' || iif(_whole = '', '0', _whole) || {fraction}",
        (0..5).fold(padded.clone(), swap)
    );
    let value = format!("iif(_numeral GLOB '-*' AND _whole || _fraction <> '', {negative}, {padded})");
    let fits = format!(
        "coalesce({IS_NUMERAL} AND length(_whole) <= {whole} AND length(_fraction) <= {scale} \
         AND (typeof({column}) <> 'real' OR {}), 0)",
        is_near("CAST(_numeral AS REAL)", column)
    );
    Conversion { value: with_digits(column, scale, &value), kept: with_digits(column, scale, &fits) }
}

/// `unhex` came only with version 3.41, so each byte is picked from all of them.
fn uuid(column: &str) -> Conversion {
    let hex = format!("lower(replace(trim({column}, '{{}}'), '-', ''))");
    let all: String = (0..=u8::MAX).map(|byte| format!("{byte:02x}")).collect();
    let digit = |at: usize| format!("instr('123456789abcdef', substr(_hex, {at}, 1))");
    let byte = |n: usize| format!("substr(_all, {} * 16 + {} + 1, 1)", digit(2 * n + 1), digit(2 * n + 2));
    let bytes = (0..16).map(byte).collect::<Vec<_>>().join(" || ");
    Conversion {
        value: format!("(SELECT CAST({bytes} AS BLOB) FROM (SELECT {hex} AS _hex, X'{all}' AS _all))"),
        kept: format!("typeof({column}) = 'text' AND length({hex}) = 32 AND {hex} NOT GLOB '*[^0-9a-f]*'"),
    }
}

pub(super) fn whole_seconds(kind: Kind) -> &'static str {
    match kind {
        Kind::Time => "%H:%M:%S",
        Kind::Instant => "%Y-%m-%dT%H:%M:%S",
        _ => "%Y-%m-%d %H:%M:%S",
    }
}

pub(super) fn zone(kind: Kind) -> &'static str {
    if kind == Kind::Instant { "+00:00" } else { "" }
}

/// What follows the point in a time that is text.
fn after_point(column: &str) -> String {
    format!("iif(typeof({column}) = 'text', substr({column}, instr({column} || '.', '.') + 1), '')")
}

/// Without trailing zeros.
fn fraction_digits(column: &str) -> String {
    let tail = after_point(column);
    format!("rtrim(substr({tail}, 1, length({tail}) - length(ltrim({tail}, '0123456789'))), '0')")
}

/// SQLite's own functions round to milliseconds, so they are given the time without its fraction.
fn formatted(column: &str, format: &str) -> String {
    let whole = format!(
        "substr({column}, 1, instr({column} || '.', '.') - 1) || ltrim({}, '0123456789')",
        after_point(column)
    );
    format!(
        "iif(typeof({column}) = 'integer', strftime('{format}', {column}, 'unixepoch'), strftime('{format}', {whole}))"
    )
}

fn time(column: &str, kind: Kind) -> String {
    let digits = fraction_digits(column);
    let fraction = format!(
        "(SELECT iif(_digits = '', '', '.' || substr(_digits || '00', 1, (length(_digits) + 2) / 3 * 3)) FROM (SELECT {digits} AS _digits))"
    );
    format!("({} || {fraction} || '{}')", formatted(column, whole_seconds(kind)), zone(kind))
}

/// SQLite reads more than the driver does, and moves a time with no zone of its own by its offset.
fn is_respellable_time(column: &str, kind: Kind) -> String {
    let is_text = match kind {
        Kind::Time => format!("{} = substr({column}, 1, 5)", formatted(column, "%H:%M")),
        Kind::DateTime => {
            format!("{} = replace(substr({column}, 1, 16), 'T', ' ')", formatted(column, "%Y-%m-%d %H:%M"))
        }
        _ => format!(
            "length({column}) >= 16 AND date(substr({column}, 1, 10), '+0 days') = substr({column}, 1, 10)"
        ),
    };
    let seconds = if kind == Kind::Time { "0" } else { "1" };
    format!(
        "coalesce({} IS NOT NULL AND CASE typeof({column}) WHEN 'integer' THEN {seconds} WHEN 'text' THEN {is_text} END, 0)",
        formatted(column, "%Y")
    )
}

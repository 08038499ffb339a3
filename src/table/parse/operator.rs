//! The operators, by their own names and by those that other APIs give them.

use crate::contract::{Error, Result};
use crate::table::{Comparison, Test};

pub(super) const NAMES: &str = "eq, not, lt, le, gt, ge, between, any_of, none_of, is_null, is_not_null, \
                                starts_with, contains, contains_ignore_case, json_eq";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operator {
    Eq,
    Not,
    Compare(Comparison),
    Between,
    AnyOf,
    NoneOf,
    IsNull,
    IsNotNull,
    Search(Search),
    JsonEq,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Search {
    StartsWith,
    Contains,
    ContainsIgnoreCase,
}

impl Operator {
    /// Case, `_`, `-` and a leading `$` do not count.
    pub fn named(name: &str) -> Result<Self> {
        let letters = name.trim_start_matches('$').replace(['_', '-'], "").to_ascii_lowercase();
        Ok(match &*letters {
            "eq" | "equals" | "exact" => Self::Eq,
            "not" | "ne" | "neq" | "noteq" => Self::Not,
            "lt" => Self::Compare(Comparison::Lt),
            "le" | "lte" => Self::Compare(Comparison::Le),
            "gt" => Self::Compare(Comparison::Gt),
            "ge" | "gte" => Self::Compare(Comparison::Ge),
            "between" | "range" => Self::Between,
            "anyof" | "in" => Self::AnyOf,
            "noneof" | "nin" | "notin" => Self::NoneOf,
            "isnull" | "null" => Self::IsNull,
            "isnotnull" | "notnull" => Self::IsNotNull,
            "startswith" => Self::Search(Search::StartsWith),
            "contains" => Self::Search(Search::Contains),
            "containsignorecase" | "icontains" | "containsi" => Self::Search(Search::ContainsIgnoreCase),
            "jsoneq" => Self::JsonEq,
            _ => return Err(Error::invalid(format!("there is no operator `{name}`; there are: {NAMES}"))),
        })
    }

    /// The error for an operand of the wrong shape.
    pub fn misused(self) -> Error {
        Error::invalid(match self {
            Self::Not => "`not` takes one value or one operator",
            Self::Between => "`between` takes two values",
            Self::IsNull | Self::IsNotNull => "`is_null` and `is_not_null` take true or false",
            Self::Search(_) => "`starts_with` and `contains` take text",
            Self::JsonEq => "`json_eq` takes a JSON object with a key and its value",
            Self::AnyOf | Self::NoneOf => "`any_of` and `none_of` take a list",
            Self::Eq | Self::Compare(_) => "a comparison takes one value",
        })
    }
}

impl Search {
    pub fn test(self, text: String) -> Test {
        match self {
            Self::StartsWith => Test::StartsWith(text),
            Self::Contains => Test::Contains(text),
            Self::ContainsIgnoreCase => Test::ContainsIgnoreCase(text),
        }
    }
}

pub(super) fn not(test: Test) -> Test {
    Test::Not(Box::new(test))
}

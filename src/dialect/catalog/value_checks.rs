use crate::dialect::LiveColumn;
use crate::table::Kind;

/// One database's conditions on the values that a table already holds.
pub trait ValueChecks {
    /// The function that counts the characters of text.
    fn length_function(&self) -> &'static str {
        "char_length"
    }

    /// A condition on the decimals that have at most so many places.
    fn has_places(&self, column: &str, places: u32) -> String {
        format!("round({column}, {places}) = {column}")
    }

    /// Tests for stored values that the column's type allows and the field does not suit.
    fn probes(&self, _live: &LiveColumn, _kind: Kind) -> Vec<Probe> {
        Vec::new()
    }

    /// Whether two columns of this kind differ, NULLs included.
    fn differ(&self, kind: Kind, one: &str, other: &str) -> String;
}

/// Stored values that a field cannot use as they are.
pub struct Probe {
    /// A condition on a row.
    pub test: String,
    pub problem: &'static str,
    pub harm: Harm,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Harm {
    Unreadable,
    /// They read correctly, and writing them again in our spelling makes them compare correctly.
    Misspelled,
    /// They read correctly, and could be made to compare correctly only by changing them.
    Incomparable,
}

use serde::{Deserialize, Serialize};

/// Which way to sort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Smallest first, after any NULLs.
    Asc,
    /// Largest first, NULLs last.
    Desc,
}

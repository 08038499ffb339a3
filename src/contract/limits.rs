//! The bounds on a call. They are the same on every database, and a call past one is `Invalid`
//! before anything is sent.

/// Rows in a page that does not ask for a number.
pub const DEFAULT_PAGE: u64 = 100;
/// Rows in a page.
pub const PAGE: u64 = 10_000;
/// Entities in a bulk call, and values in one `any_of` or `none_of`.
pub const BATCH: usize = 1_000_000;
/// Bytes of text, bytes and JSON in a row, or in a filter's operands outside its lists.
/// It leaves room under MariaDB's default packet limit of 16 MiB.
pub const ROW_BYTES: usize = 12 << 20;
/// Bytes in all the lists of one filter.
pub const LIST_BYTES: usize = 512 << 20;
/// Steps in an atomic set.
pub const SET_STEPS: usize = 1_000;
/// Bytes of values in all the steps of an atomic set.
pub const SET_BYTES: usize = 32 << 20;
/// Levels of arrays and objects in a JSON value. MariaDB reads no deeper than 31.
pub const JSON_DEPTH: usize = 30;
/// Characters in text (or bytes in bytes) that is a key, unique, indexed or sortable, when the
/// field declares no length.
pub const INDEXED_LENGTH: u32 = 255;
/// Bytes in the columns of one index, the key included. PostgreSQL's index entries end at 2,704.
pub const INDEX_BYTES: usize = 2_600;
/// Digits that a decimal may declare.
pub const DECIMAL_DIGITS: u32 = 28;
/// Characters in the operand of `starts_with`, `contains` or `contains_ignore_case`.
pub const PATTERN_LENGTH: usize = 1_000;
/// Conditions in a filter, each `not` and each group counted.
pub const CONDITIONS: usize = 500;
/// Levels of groups and `not` in a filter.
pub const FILTER_DEPTH: usize = 16;
/// Bytes in the author or the reason of an MVCC operation.
pub const NOTE_BYTES: usize = 1 << 20;

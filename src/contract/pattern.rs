use std::collections::HashMap;
use std::sync::LazyLock;

/// A search in text, with case already spelled out, so that no database folds case its own way.
pub(crate) enum Pattern<'a> {
    Prefix(&'a str),
    Infix(&'a str),
    /// For each position in turn, the characters that match there.
    Folded(Vec<Vec<char>>),
}

impl Pattern<'_> {
    pub fn ignoring_case(text: &str) -> Self {
        Self::Folded(text.chars().map(|c| CASES.get(&fold(c)).cloned().unwrap_or_else(|| vec![c])).collect())
    }

    pub fn matches(&self, text: &str) -> bool {
        match self {
            Self::Prefix(prefix) => text.starts_with(prefix),
            Self::Infix(infix) => text.contains(infix),
            Self::Folded(positions) => {
                let text: Vec<char> = text.chars().collect();
                let fits = |window: &[char]| positions.iter().zip(window).all(|(cases, c)| cases.contains(c));
                positions.is_empty() || text.windows(positions.len()).any(fits)
            }
        }
    }
}

/// Every character that has cases, under the one they fold to. Unicode has none past plane 1.
static CASES: LazyLock<HashMap<char, Vec<char>>> = LazyLock::new(|| {
    let mut cases = HashMap::<char, Vec<char>>::new();
    for c in ('A'..'\u{20000}').filter(|&c| fold(c) != c) {
        cases.entry(fold(c)).or_insert_with(|| vec![fold(c)]).push(c);
    }
    cases
});

/// One-to-one case folding: `É` and `é` agree, as do `Σ`, `σ` and `ς`, but `ß` is not `ss`.
fn fold(c: char) -> char {
    // Turkish dotless i upper-cases to `I`, yet is another letter than `i`.
    if c == 'ı' {
        return c;
    }
    let upper = single(c.to_uppercase()).unwrap_or(c);
    single(upper.to_lowercase()).unwrap_or(c)
}

fn single(mut chars: impl ExactSizeIterator<Item = char>) -> Option<char> {
    if chars.len() == 1 { chars.next() } else { None }
}

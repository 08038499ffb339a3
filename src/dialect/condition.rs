//! Reading the condition of a partial index, in the forms in which people write one and servers show it.

use super::lexer::{Escapes, Token, TokenKind, tokens};

/// Some columns are NULL, and perhaps another has one of some values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LiveCondition {
    pub nulls: Vec<String>,
    /// The values are text without its quotes, or numbers.
    pub among: Option<(String, Vec<String>)>,
}

impl LiveCondition {
    /// `None` for any other condition.
    pub(super) fn read(sql: &str, escapes: Escapes) -> Option<Self> {
        let words = significant(sql, escapes);
        // The parentheses are gone, so each `OR` must have been inside them.
        let depths = |word| words.iter().filter(move |it| it.is_word(word)).map(|it| it.depth);
        if depths("OR").any(|or| depths("AND").any(|and| or <= and)) {
            return None;
        }
        let mut condition = Self::default();
        for test in words.split(|it| it.is_word("AND")) {
            match test {
                [column, is, null] if is.is_word("IS") && null.is_word("NULL") => {
                    condition.nulls.push(column.identifier()?)
                }
                [is_null, column] | [column, is_null] if is_null.is_word("ISNULL") => {
                    condition.nulls.push(column.identifier()?)
                }
                _ if condition.among.is_some() => return None,
                _ => condition.among = Some(alternatives(test, escapes)?),
            }
        }
        Some(condition)
    }
}

/// The tokens without parentheses, casts and the names of character sets.
fn significant(sql: &str, escapes: Escapes) -> Vec<Token<'_>> {
    let (mut kept, mut is_in_cast) = (Vec::<Token<'_>>::new(), false);
    for token in tokens(sql, escapes) {
        let is_in_type = token.identifier().is_some() || token.is_symbol('.');
        is_in_cast =
            token.is_symbol(':') || (is_in_cast && is_in_type && !token.is_any(&["AND", "OR", "IS"]));
        let follows = |is: fn(&Token<'_>) -> bool| kept.last().is_some_and(is);
        match token.kind {
            _ if is_in_cast => {}
            TokenKind::Symbol('(' | ')') => {}
            TokenKind::Quoted if follows(|last| last.is_word("ARRAY")) => {
                kept.extend(significant(token.text.trim_matches(['[', ']']), escapes));
            }
            TokenKind::Text if follows(|last| last.kind == TokenKind::Word && last.text.starts_with('_')) => {
                kept.pop();
                kept.push(token);
            }
            _ => kept.push(token),
        }
    }
    kept
}

/// From `c = 1`, `c IN 1, 2` and `c = ANY ARRAY 1, 2`, joined by `OR`.
fn alternatives(test: &[Token<'_>], escapes: Escapes) -> Option<(String, Vec<String>)> {
    let (name, mut values) = (test.first()?.identifier()?, Vec::new());
    for alternative in test.split(|it| it.is_word("OR")) {
        let listed = match alternative {
            [column, ..] if !column.names(&name) => return None,
            [_, equals, any, array, listed @ ..]
                if equals.is_symbol('=') && any.is_word("ANY") && array.is_word("ARRAY") =>
            {
                listed
            }
            [_, operator, listed @ ..] if operator.is_symbol('=') || operator.is_word("IN") => listed,
            _ => return None,
        };
        for value in listed.split(|it| it.is_symbol(',')) {
            values.push(match value {
                [text] if text.kind == TokenKind::Text => text.string(escapes)?,
                number => {
                    number.iter().map(|it| it.text).collect::<String>().parse::<i64>().ok()?.to_string()
                }
            });
        }
    }
    Some((name, values))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_servers_spelling_reads_alike() {
        let among = Some(("step".to_owned(), vec!["a".to_owned(), "b'c".to_owned()]));
        let expected = Some(LiveCondition { nulls: vec!["gone".into()], among });
        for sql in [
            r#""gone" IS NULL AND step in ('a', 'b''c')"#,
            "(step = 'a' OR step = 'b''c') AND gone ISNULL",
            "((gone IS NULL) AND ((step)::text = ANY ((ARRAY['a'::character varying, 'b''c'::\"Step\"])::text[])))",
            r"((`gone` is null) and (`step` in (_utf8mb4'a',_utf8mb4'b\'c')))",
        ] {
            assert_eq!(LiveCondition::read(sql, Escapes::Backslash), expected, "{sql}");
        }
    }

    #[test]
    fn any_other_condition_is_unknown() {
        for sql in [
            "",
            "gone IS NOT NULL",
            "NOT (gone IS NULL)",
            "step NOT IN ('a')",
            "lower(step) = 'a'",
            "step = other",
            "step = 'a' OR other = 'b'",
            "step = 'a' OR step = 'b' AND gone IS NULL",
            "step = 'a' AND other = 'b'",
            "step = '",
        ] {
            assert_eq!(LiveCondition::read(sql, Escapes::None), None, "{sql}");
        }
    }
}

//! SQL as tokens, for the few places that must look inside a statement or a table's definition.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TokenKind {
    Word,
    /// An identifier in quotes or brackets.
    Quoted,
    Text,
    Symbol(char),
}

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    pub span: Range<usize>,
    /// The parentheses around it. A parenthesis is outside its own pair.
    pub depth: i32,
}

/// Whether a backslash in a string escapes what follows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Escapes {
    None,
    Backslash,
}

impl Token<'_> {
    pub fn is_word(&self, word: &str) -> bool {
        self.kind == TokenKind::Word && self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is_word(word))
    }

    pub fn is_symbol(&self, symbol: char) -> bool {
        self.kind == TokenKind::Symbol(symbol)
    }

    /// The name that it is, without its quotes.
    pub fn identifier(&self) -> Option<String> {
        match self.kind {
            TokenKind::Word => Some(self.text.to_owned()),
            TokenKind::Quoted => self.string(Escapes::None),
            _ => None,
        }
    }

    /// What is between its quotes. `None` if it has an escape that stands for another character.
    pub fn string(&self, escapes: Escapes) -> Option<String> {
        let mut inner = self.text.chars();
        let (_, quote) = (inner.next()?, inner.next_back()?);
        let mut string = String::new();
        while let Some(next) = inner.next() {
            let is_escape = next == quote || (next == '\\' && escapes == Escapes::Backslash);
            string.push(if is_escape { inner.next().filter(|it| !it.is_alphanumeric())? } else { next });
        }
        Some(string)
    }

    /// Whether it is this identifier, in any case and any quotes.
    pub fn names(&self, name: &str) -> bool {
        let mut inner = self.text.chars();
        match (self.kind, inner.next(), inner.next_back()) {
            (TokenKind::Word, ..) => self.text.eq_ignore_ascii_case(name),
            (TokenKind::Quoted | TokenKind::Text, _, Some(quote)) => {
                let quote = quote.to_string();
                inner.as_str().replace(&quote.repeat(2), &quote).eq_ignore_ascii_case(name)
            }
            _ => false,
        }
    }
}

/// The tokens, without white space and comments. What is left open runs to the end.
pub(super) fn tokens(sql: &str, escapes: Escapes) -> Vec<Token<'_>> {
    let in_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
    let (mut tokens, mut start, mut depth) = (Vec::new(), 0, 0);
    while let Some(first) = sql[start..].chars().next() {
        let rest = &sql[start..];
        let through =
            |end: &str, skip: usize| rest[skip..].find(end).map_or(rest.len(), |at| skip + at + end.len());
        let (kind, length) = match first {
            _ if first.is_ascii_whitespace() => (None, 1),
            '-' if rest.starts_with("--") => (None, through("\n", 2)),
            '/' if rest.starts_with("/*") => (None, through("*/", 2)),
            '\'' => (Some(TokenKind::Text), quoted_length(rest, escapes)),
            '"' | '`' => (Some(TokenKind::Quoted), quoted_length(rest, Escapes::None)),
            '[' => (Some(TokenKind::Quoted), through("]", 1)),
            _ if in_word(first) => (Some(TokenKind::Word), rest.find(|c| !in_word(c)).unwrap_or(rest.len())),
            _ => (Some(TokenKind::Symbol(first)), 1),
        };
        depth -= i32::from(first == ')');
        let span = start..start + length;
        tokens.extend(kind.map(|kind| Token { kind, text: &rest[..length], span, depth }));
        depth += i32::from(first == '(');
        start += length;
    }
    tokens
}

fn quoted_length(text: &str, escapes: Escapes) -> usize {
    let (bytes, mut at) = (text.as_bytes(), 1);
    while at < bytes.len() {
        match (bytes[at], bytes.get(at + 1)) {
            (b'\\', _) if escapes == Escapes::Backslash => at += 2,
            (quote, Some(&next)) if quote == bytes[0] && next == quote => at += 2,
            (quote, _) if quote == bytes[0] => return at + 1,
            _ => at += 1,
        }
    }
    bytes.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_comments_hide_what_is_in_them() {
        let texts = |sql, escapes| tokens(sql, escapes).iter().map(|token| token.text).collect::<Vec<_>>();
        assert_eq!(
            texts("é'x'';'/*;*/[;]--;\n\"a\"\";\";", Escapes::None),
            ["é", "'x'';'", "[;]", "\"a\"\";\"", ";"]
        );
        assert_eq!(texts(r"'a\';'b", Escapes::None), [r"'a\'", ";", "'b"]);
        assert_eq!(texts(r"'a\';'b", Escapes::Backslash), [r"'a\';'", "b"]);
    }
}

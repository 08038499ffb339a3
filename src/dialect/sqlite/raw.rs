//! What must be known of the application's own SQL before SQLite sees it.

use crate::dialect::lexer::{Escapes, Token, TokenKind, tokens};

/// The driver runs every statement in a text, where the servers refuse a second one.
pub(super) fn is_one_statement(sql: &str) -> bool {
    let tokens = tokens(sql, Escapes::None);
    !sql.contains('\0') && tokens.iter().all(|token| token.depth >= 0 && !token.is_symbol(';'))
}

/// Whether the statement compares a column with something else, sets it, or does arithmetic on it.
pub(super) fn computes_with(sql: &str, table: &str, column: &str) -> bool {
    let mut tokens = tokens(sql, Escapes::None);
    tokens.retain(|token| !token.is_word("AS"));
    let is = |token: &Token<'_>, name| token.kind != TokenKind::Text && token.names(name);
    let mentions: Vec<usize> = (0..tokens.len()).filter(|&at| is(&tokens[at], table)).collect();
    let stands_for_table = |qualifier: &Token<'_>| {
        let mut aliases = mentions.iter().filter_map(|at| tokens.get(at + 1));
        is(qualifier, table) || aliases.any(|alias| alias.text.eq_ignore_ascii_case(qualifier.text))
    };
    let is_operator = |token: &Token<'_>| {
        matches!(token.kind, TokenKind::Symbol('<' | '>' | '=' | '!' | '+' | '-' | '*' | '/' | '%'))
    };
    let is_operand = |at: usize| {
        let before = match &tokens[..at] {
            [before @ .., qualifier, dot] if dot.is_symbol('.') && stands_for_table(qualifier) => before,
            [.., dot] if dot.is_symbol('.') => return false,
            before => before,
        };
        let functions = ["sum", "avg", "total", "abs", "round"];
        matches!(before, [.., function, open] if open.is_symbol('(') && function.is_any(&functions))
            || before.last().is_some_and(is_operator)
            || tokens.get(at + 1).is_some_and(|next| is_operator(next) || next.is_any(&["between", "in"]))
    };
    !mentions.is_empty() && (0..tokens.len()).any(|at| is(&tokens[at], column) && is_operand(at))
}

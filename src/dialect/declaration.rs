//! Editing a `CREATE TABLE`, for the databases that must be told all of a column in order to change any of it.

use std::ops::Range;

use super::lexer::{Escapes, Token, TokenKind, tokens};

/// The words that end a column's type.
const CLAUSES: [&str; 14] = [
    "CONSTRAINT",
    "PRIMARY",
    "NOT",
    "NULL",
    "UNIQUE",
    "CHECK",
    "DEFAULT",
    "COLLATE",
    "REFERENCES",
    "GENERATED",
    "AS",
    "AUTO_INCREMENT",
    "COMMENT",
    "INVISIBLE",
];
const CONSTRAINTS: [&str; 5] = ["CONSTRAINT", "PRIMARY", "UNIQUE", "CHECK", "FOREIGN"];

pub(super) struct TableText {
    /// Through the opening parenthesis.
    head: String,
    /// The columns and the constraints.
    pub items: Vec<Item>,
    /// What follows the closing one.
    pub options: String,
}

/// A column or a constraint, with the white space and comments around it.
pub(super) struct Item {
    pub text: String,
    escapes: Escapes,
}

impl TableText {
    pub fn parse(sql: &str, escapes: Escapes) -> Option<Self> {
        let tokens = tokens(sql, escapes);
        // A virtual table's arguments are its module's affair.
        tokens.get(1).filter(|second| second.is_word("TABLE"))?;
        let open = tokens.iter().position(|token| token.is_symbol('('))?;
        let close = tokens.iter().position(|token| token.is_symbol(')') && token.depth == 0)?;
        let commas = tokens.get(open..close)?.iter().filter(|token| token.is_symbol(',') && token.depth == 1);
        let bounds: Vec<&Token<'_>> =
            [&tokens[open]].into_iter().chain(commas).chain([&tokens[close]]).collect();
        let item = |pair: &[&Token<'_>]| Item {
            text: sql[pair[0].span.end..pair[1].span.start].to_owned(),
            escapes,
        };
        Some(Self {
            head: sql[..tokens[open].span.end].to_owned(),
            items: bounds.windows(2).map(item).collect(),
            options: sql[tokens[close].span.end..].to_owned(),
        })
    }

    pub fn column(&mut self, name: &str) -> Option<&mut Item> {
        self.items.iter_mut().find(|item| {
            !item.is_constraint() && item.tokens().first().is_some_and(|first| first.names(name))
        })
    }

    pub fn add(&mut self, constraint: &str) {
        self.items.push(Item { text: format!("\n    {constraint}\n"), escapes: Escapes::None });
    }

    pub fn has_option(&self, word: &str) -> bool {
        tokens(&self.options, Escapes::None).iter().any(|token| token.is_word(word))
    }

    pub fn to_sql(&self) -> String {
        let items: Vec<&str> = self.items.iter().map(|item| item.text.as_str()).collect();
        format!("{}{}){}", self.head, items.join(","), self.options)
    }
}

impl Item {
    pub fn tokens(&self) -> Vec<Token<'_>> {
        tokens(&self.text, self.escapes)
    }

    pub fn is_constraint(&self) -> bool {
        self.tokens().first().is_some_and(|first| first.is_any(&CONSTRAINTS))
    }

    /// The place among the tokens where these words begin, outside any parentheses.
    pub fn find(&self, words: &[&str]) -> Option<usize> {
        let are_words = |run: &[Token<'_>]| {
            run.iter().zip(words).all(|(token, word)| token.depth == 0 && token.is_word(word))
        };
        self.tokens().windows(words.len()).position(are_words)
    }

    /// Removes these words, so many tokens after them, and any of the `trailing` words after those.
    pub fn remove(&mut self, words: &[&str], arguments: usize, trailing: &[&str]) {
        let Some(start) = self.find(words) else { return };
        let end = start + words.len() + arguments;
        let more = self.tokens().iter().skip(end).take_while(|token| token.is_any(trailing)).count();
        self.replace(start..end + more, "");
    }

    pub fn replace(&mut self, range: Range<usize>, with: &str) {
        let tokens = self.tokens();
        let end_of = |count: usize| tokens[..count.min(tokens.len())].last().map_or(0, |last| last.span.end);
        let (span, space) = (end_of(range.start)..end_of(range.end), if with.is_empty() { "" } else { " " });
        self.text.replace_range(span, &format!("{space}{with}"));
    }

    pub fn set_type(&mut self, sql_type: &str) {
        self.remove(&["COLLATE"], 1, &[]);
        self.replace(1..self.end_of_type(), sql_type);
    }

    pub fn set_nullable(&mut self, nullable: bool) {
        self.remove(&["NOT", "NULL"], 0, &ON_CONFLICT);
        if !nullable {
            self.remove(&["DEFAULT", "NULL"], 0, &[]);
        }
        let mut at = self.end_of_type();
        // MySQL wants the collation straight after the type.
        if self.tokens().get(at).is_some_and(|next| next.is_word("COLLATE")) {
            at += 2;
        }
        let said = self.tokens().get(at).is_some_and(|next| next.is_word("NULL"));
        self.replace(at..at + usize::from(said), if nullable { "NULL" } else { "NOT NULL" });
    }

    /// The names in its first parentheses are just these.
    pub fn lists(&self, columns: &[String]) -> bool {
        let tokens = self.tokens();
        let inside = tokens.iter().skip_while(|token| token.depth == 0).take_while(|token| token.depth > 0);
        let names: Vec<_> = inside.filter(|token| !matches!(token.kind, TokenKind::Symbol(_))).collect();
        names.len() == columns.len()
            && columns.iter().all(|column| names.iter().any(|name| name.names(column)))
    }

    /// What is in its first parentheses, between the commas.
    pub fn listed(&self) -> Vec<String> {
        self.listed_from(0)
    }

    fn listed_from(&self, start: usize) -> Vec<String> {
        let tokens = self.tokens();
        let rest = tokens.iter().skip(start).skip_while(|token| token.depth == 0);
        let inside: Vec<_> = rest.take_while(|token| token.depth > 0).collect();
        let text =
            |part: &[&Token<'_>]| Some(self.text[part.first()?.span.start..part.last()?.span.end].to_owned());
        inside.split(|token| token.is_symbol(',') && token.depth == 1).filter_map(text).collect()
    }

    /// That of a generated column.
    pub fn expression(&self) -> Option<String> {
        self.listed_from(self.find(&["AS"])?).pop()
    }

    /// Whether it is a table's `UNIQUE` constraint on just these columns, and nothing more.
    pub fn is_unique_on(&self, columns: &[String]) -> bool {
        let is_on = |(part, column): (&String, &String)| {
            tokens(part, self.escapes).first().is_some_and(|first| first.names(column))
        };
        let listed = self.listed();
        self.is_constraint()
            && self.find(&["UNIQUE"]).is_some()
            && self.tokens().iter().filter(|token| token.depth == 0 && token.is_symbol('(')).count() == 1
            && listed.len() == columns.len()
            && listed.iter().zip(columns).all(is_on)
    }

    fn end_of_type(&self) -> usize {
        self.end_of_clause(1)
    }

    /// The place, from `start` on, where another clause begins or the item ends.
    pub fn end_of_clause(&self, start: usize) -> usize {
        let tokens = self.tokens();
        (start..tokens.len())
            .find(|&at| tokens[at].depth == 0 && tokens[at].is_any(&CLAUSES))
            .unwrap_or(tokens.len())
    }
}

/// The words of SQLite's conflict clause.
pub(super) const ON_CONFLICT: [&str; 7] =
    ["ON", "CONFLICT", "ROLLBACK", "ABORT", "FAIL", "IGNORE", "REPLACE"];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_leaves_the_rest_of_a_table_as_it_was() {
        let sql = "CREATE TABLE t ( -- note, (\n[a b] VARCHAR(9) COLLATE NOCASE DEFAULT 'x, NOT NULL' CHECK (\"a b\" IS NOT NULL),\
                   n NOT NULL ON CONFLICT IGNORE DEFAULT -1, UNIQUE (n)) STRICT";
        let mut table = TableText::parse(sql, Escapes::None).unwrap();
        assert_eq!(table.to_sql(), sql);
        table.column("A B").unwrap().set_type("text");
        table.column("a b").unwrap().set_nullable(false);
        table.column("n").unwrap().set_nullable(true);
        let edited = "CREATE TABLE t ( -- note, (\n[a b] text NOT NULL DEFAULT 'x, NOT NULL' CHECK (\"a b\" IS NOT NULL),\
                      n NULL DEFAULT -1, UNIQUE (n)) STRICT";
        assert_eq!(table.to_sql(), edited);
    }
}

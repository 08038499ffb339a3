use super::DdlSyntax;
use crate::dialect::lexer::{Escapes, TokenKind, tokens};
use crate::dialect::{IndexRole, LiveCondition, LiveIndex, LiveTable, UniqueText};
use crate::table::Name;

/// One database's way with unique keys that hold only among some rows. By default they are partial indexes.
pub trait PartialKeys: DdlSyntax {
    /// A column's name in a condition.
    fn tested_column(&self, name: &str) -> String {
        self.quote(name)
    }

    /// The literals of a condition's `IN`.
    fn tested_values(&self, values: &[String]) -> String {
        values.join(", ")
    }

    /// One statement. `may_share_columns` says that another key may have the same columns, so that only its name
    /// tells which was broken.
    fn create_unique(&self, table: &Name, name: &str, text: &UniqueText, _may_share_columns: bool) -> String {
        partial_index(&self.quote_table(table), &self.quote(name), text)
    }

    /// Fills in what the definitions of a table's unique indexes say, once those have been read.
    fn read_unique_keys(&self, live: &mut LiveTable) {
        read_statements(live);
    }

    /// `None` if it goes only with its table.
    fn drop_unique(&self, table: &Name, index: &LiveIndex) -> Option<Vec<String>>;

    /// A script that runs the statements only if the table has these indexes, even in a shell that goes on after
    /// an error.
    fn once_indexed(&self, table: &Name, indexes: &[String], statements: &[String]) -> String;
}

/// Why such a script stops.
pub(in crate::dialect) const NOT_REPLACED: &str = "the unique key that is to replace it does not exist";

pub(in crate::dialect) fn partial_index(table: &str, name: &str, text: &UniqueText) -> String {
    let UniqueText { parts, options, predicate } = text;
    let condition = if predicate.is_empty() { String::new() } else { format!(" WHERE {predicate}") };
    format!("CREATE UNIQUE INDEX {name} ON {table} ({parts}){options}{condition}")
}

/// From each `CREATE UNIQUE INDEX` among the table's dependents.
pub(in crate::dialect) fn read_statements(live: &mut LiveTable) {
    for sql in &live.dependents {
        let words = tokens(sql, Escapes::None);
        let outer = |is: &dyn Fn(usize) -> bool| (0..words.len()).find(|&at| words[at].depth == 0 && is(at));
        let (Some(on), Some(open), Some(close)) = (
            outer(&|at| words[at].is_word("ON")),
            outer(&|at| words[at].is_symbol('(')),
            outer(&|at| words[at].is_symbol(')')),
        ) else {
            continue;
        };
        let is_unique = words.get(1).is_some_and(|second| second.is_word("UNIQUE")) && 0 < on && open < close;
        let named = |index: &&mut LiveIndex| is_unique && words[on - 1].names(&index.name);
        let Some(index) = live.indexes.iter_mut().find(named) else { continue };
        let condition = outer(&|at| at > close && words[at].is_word("WHERE")).unwrap_or(words.len());
        // By tokens, so that none ends in a comment.
        let text = |from: usize, to: usize| match words.get(from..to) {
            Some(run @ [first, ..]) => sql[first.span.start..run[run.len() - 1].span.end].to_owned(),
            _ => String::new(),
        };
        let options = text(close + 1, condition);
        index.text = UniqueText {
            parts: text(open + 1, close),
            options: if options.is_empty() { options } else { format!(" {options}") },
            predicate: text(condition + 1, words.len()),
        };
        let named = words[open..].iter().filter(|word| word.kind != TokenKind::Text);
        index.mentions = named.filter_map(|word| word.identifier()).collect();
        if index.role == IndexRole::Partial {
            index.condition = LiveCondition::read(&index.text.predicate, Escapes::None);
        }
    }
}

//! There are no partial indexes. The key ends in a generated column that is 1 in the rows that it is for, and
//! elsewhere NULL, which equals nothing. That column takes no room in a row, and `SELECT *` leaves it out.

use super::MySql;
use super::repair::guarded;
use crate::contract::Value;
use crate::dialect::catalog::{ColumnTypes, NOT_REPLACED, PartialKeys, Quoting};
use crate::dialect::declaration::{Item, TableText};
use crate::dialect::lexer::{Escapes, Token, TokenKind, tokens};
use crate::dialect::{Guard, IndexRole, LiveColumn, LiveCondition, LiveIndex, LiveTable};
use crate::dialect::{Repair, Repairs, UniqueText, Writer};
use crate::table::{Kind, Name};

impl PartialKeys for MySql {
    fn create_unique(&self, table: &Name, name: &str, text: &UniqueText, _: bool) -> String {
        let UniqueText { parts, predicate, .. } = text;
        let flag = self.quote(&LiveColumn::flag_for(name));
        let (table, name) = (self.quote_table(table), self.quote(name));
        if predicate.is_empty() {
            return format!("CREATE UNIQUE INDEX {name} ON {table} ({parts})");
        }
        format!(
            "ALTER TABLE {table} ADD COLUMN {flag} tinyint AS (IF({predicate}, 1, NULL)) VIRTUAL INVISIBLE, \
             ADD UNIQUE INDEX {name} ({parts}, {flag})"
        )
    }

    fn read_unique_keys(&self, live: &mut LiveTable) {
        let Some(mut table) = TableText::parse(&live.definition, Escapes::Backslash) else { return };
        for index in live.indexes.iter_mut().filter(|index| index.role == IndexRole::Unique) {
            let declares = |item: &&Item| match &item.tokens()[..] {
                [unique, _, name, ..] => unique.is_word("UNIQUE") && name.names(&index.name),
                _ => false,
            };
            let Some(parts) = table.items.iter().find(declares).map(Item::listed) else { continue };
            let columns = std::mem::take(&mut index.columns);
            let mut kept = Vec::new();
            for (part, column) in parts.into_iter().zip(columns) {
                let generated =
                    live.columns.iter().find(|it| it.name == column && it.writer == Writer::Database);
                let expression = match generated.and_then(|_| table.column(&column)) {
                    Some(item) => item.expression(),
                    None => Some(part.clone()).filter(|_| column.is_empty()),
                };
                index.flag =
                    generated.filter(|it| it.is_flag()).map(|it| it.name.clone()).or(index.flag.take());
                if let Some(column) = read_part(index, column, expression.as_deref()) {
                    index.columns.push(column);
                    kept.push(part);
                }
            }
            index.text.parts = kept.join(", ");
        }
    }

    fn drop_unique(&self, table: &Name, index: &LiveIndex) -> Option<Vec<String>> {
        let flag: String =
            index.flag.iter().map(|flag| format!(", DROP COLUMN {}", self.quote(flag))).collect();
        Some(vec![format!(
            "ALTER TABLE {} DROP INDEX {}{flag}",
            self.quote_table(table),
            self.quote(&index.name)
        )])
    }

    fn once_indexed(&self, table: &Name, indexes: &[String], statements: &[String]) -> String {
        let text = |name: &String| self.literal(Kind::TEXT, Value::Text(name.clone()));
        let lacks = |index| {
            let query = format!(
                "SELECT 1 FROM (SELECT 1) one WHERE NOT EXISTS (SELECT 1 FROM information_schema.statistics \
                 WHERE table_schema = DATABASE() AND table_name = {} AND index_name = {})",
                text(&table.table),
                text(index)
            );
            Guard { query, why: NOT_REPLACED }
        };
        let guards: Vec<Guard> = indexes.iter().map(lacks).collect();
        let statements = statements.iter().map(|statement| guarded(self, statement, &guards)).collect();
        self.script(&Repair { statements, ..Repair::default() })
    }
}

/// Notes the condition in one part of an index. Gives the column whose values the part has, unless it has none.
fn read_part(index: &mut LiveIndex, column: String, expression: Option<&str>) -> Option<String> {
    let Some(expression) = expression else { return Some(column) };
    let words = tokens(expression, Escapes::Backslash);
    index.mentions.extend(words.iter().filter_map(Token::identifier));
    let Some((test, value)) = conditional(&words).filter(|_| index.role == IndexRole::Unique) else {
        return Some(column);
    };
    let predicate = &expression[test];
    index.role = IndexRole::Partial;
    index.condition = LiveCondition::read(predicate, Escapes::Backslash);
    index.text.predicate = predicate.to_owned();
    (value.kind == TokenKind::Quoted).then(|| value.identifier().unwrap_or(column))
}

/// From `IF(test, value, NULL)` and `CASE WHEN test THEN value END`: where the test is, and the value.
fn conditional<'a>(words: &'a [Token<'a>]) -> Option<(std::ops::Range<usize>, &'a Token<'a>)> {
    let mut words = words;
    while let [open, inner @ .., close] = words
        && open.is_symbol('(')
        && inner.iter().all(|word| word.depth > close.depth)
    {
        words = inner;
    }
    let (before, after, value) = match words {
        [call, open, inner @ .., comma, value, _, null, _]
            if call.is_word("IF")
                && comma.is_symbol(',')
                && null.is_word("NULL")
                && inner.iter().all(|word| word.depth > call.depth) =>
        {
            (open, comma, value)
        }
        [case, when, .., then, value, _, null, _]
            if case.is_word("CASE") && then.is_word("THEN") && null.is_word("NULL") =>
        {
            (when, then, value)
        }
        [case, when, .., then, value, _] if case.is_word("CASE") && then.is_word("THEN") => {
            (when, then, value)
        }
        _ => return None,
    };
    let has_one_branch = words.iter().filter(|word| word.is_word("THEN")).count() <= 1;
    (has_one_branch && !value.is_word("NULL")).then_some((before.span.end..after.span.start, value))
}

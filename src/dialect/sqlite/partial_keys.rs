use super::Sqlite;
use super::rebuild::{NEW_NOTES, NOTES, STAY_IN_TRANSACTION};
use crate::contract::Value;
use crate::dialect::catalog::{ColumnTypes, DdlSyntax, PartialKeys, Quoting, partial_index, read_statements};
use crate::dialect::declaration::TableText;
use crate::dialect::lexer::Escapes;
use crate::dialect::{LiveIndex, LiveTable, UniqueText};
use crate::table::{Kind, Name};

/// An error lists a key's columns, unless it has an expression among its parts. Then it gives the key's name.
const CONSTANT_PART: &str = ", 0";

impl PartialKeys for Sqlite {
    /// In double quotes, the name of a column that is missing would be taken for text.
    fn tested_column(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    /// A list of one is taken for `=`. A select with `OR` then fails with "internal query planner error".
    fn tested_values(&self, values: &[String]) -> String {
        match values {
            [only] => format!("{only}, {only}"),
            several => several.join(", "),
        }
    }

    fn create_unique(&self, table: &Name, name: &str, text: &UniqueText, may_share_columns: bool) -> String {
        let parts = format!("{}{}", text.parts, if may_share_columns { CONSTANT_PART } else { "" });
        partial_index(&self.quote_table(table), &self.quote(name), &UniqueText { parts, ..text.clone() })
    }

    fn read_unique_keys(&self, live: &mut LiveTable) {
        read_statements(live);
        let table = TableText::parse(&live.definition, Escapes::None);
        for index in &mut live.indexes {
            if index.text.parts.ends_with(CONSTANT_PART) {
                index.columns.pop();
            }
            if is_in_table(index) {
                let mut items = table.iter().flat_map(|table| &table.items);
                let own = || index.columns.iter().map(|name| self.quote(name)).collect();
                let listed = items.find(|item| item.is_unique_on(&index.columns)).map(|item| item.listed());
                index.text.parts = listed.unwrap_or_else(own).join(", ");
            }
        }
    }

    fn drop_unique(&self, table: &Name, index: &LiveIndex) -> Option<Vec<String>> {
        (!is_in_table(index)).then(|| vec![self.drop_index(table, &index.name)])
    }

    fn once_indexed(&self, _: &Name, indexes: &[String], statements: &[String]) -> String {
        let refuse = |index: &String| {
            let name = self.literal(Kind::TEXT, Value::Text(index.clone()));
            format!(
                "INSERT OR ROLLBACK INTO {NOTES} (note) SELECT 'failed' \
                 WHERE NOT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = {name})"
            )
        };
        // A driver stops at the first refusal, and the second takes back what a shell goes on to do.
        let refusals: Vec<String> = indexes.iter().map(refuse).collect();
        let [notes, begin, commit] =
            [NEW_NOTES, STAY_IN_TRANSACTION, "RELEASE sixfold_repair"].map(|it| [it.to_owned()]);
        [&notes[..], &refusals, &begin, statements, &refusals, &commit].concat().join(";\n") + ";"
    }
}

/// Whether it is a constraint in the table's own definition.
fn is_in_table(index: &LiveIndex) -> bool {
    index.name.starts_with("sqlite_autoindex_")
}

//! Sending writes in few requests, where a database takes several in one.

use crate::contract::Result;
use crate::dialect::{Statement, name_constraint};
use crate::engine::connection::{Attempt, Ending};
use crate::table::Definition;

/// Each mix of statements is another text to prepare and keep, so only short ones are joined.
const MOST_PARAMETERS: usize = 300;
const MOST_STATEMENTS: usize = 6;

/// Writes whose replies are not needed, and which have not been sent yet.
pub struct Pending<'a> {
    statements: Vec<Statement>,
    /// Their tables, which name the constraint that one breaks.
    tables: Vec<&'a Definition>,
    /// Whether they hold little enough for several to fit a request.
    are_small: bool,
}

impl<'a> Pending<'a> {
    pub fn new(are_small: bool) -> Self {
        Self { statements: Vec::new(), tables: Vec::new(), are_small }
    }

    pub async fn add(
        &mut self,
        attempt: &mut Attempt<'_>,
        statement: Statement,
        table: &'a Definition,
    ) -> Result<()> {
        let parameters: usize =
            self.statements.iter().chain([&statement]).flat_map(|it| &it.values).map(Vec::len).sum();
        let fits = self.are_small && parameters <= MOST_PARAMETERS && self.statements.len() < MOST_STATEMENTS;
        if !fits {
            self.send(attempt, Ending::Open).await?;
        }
        self.statements.push(statement);
        self.tables.push(table);
        Ok(())
    }

    pub async fn send(&mut self, attempt: &mut Attempt<'_>, ending: Ending) -> Result<()> {
        let statements = std::mem::take(&mut self.statements);
        let mut tables = std::mem::take(&mut self.tables);
        if attempt.would_join(statements.len(), ending) {
            // MariaDB does not say whose key was taken. An entity's own table has the shortest name.
            tables.sort_by_key(|table| table.name.table.len());
            let sent = attempt.send_joined(statements, ending).await;
            return sent.map_err(|error| tables.into_iter().fold(error, name_constraint));
        }
        for (statement, table) in statements.into_iter().zip(tables) {
            attempt.send(statement).await.map_err(|error| name_constraint(error, table))?;
        }
        Ok(())
    }
}

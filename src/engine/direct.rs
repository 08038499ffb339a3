//! The writes whose rules one statement can carry, which spares the round trips of locking first.

use super::statements::Shape;
use super::turn::Turn;
use super::{Intent, Outcome, Put, Write};
use crate::contract::{Result, Row, Value};
use crate::dialect::Insertion;

impl Turn<'_> {
    /// `None`, with nothing written, if the writes must go the general way.
    pub(super) async fn write_directly(&mut self, writes: &[Write]) -> Result<Option<Vec<Outcome>>> {
        let (table, sql) = (self.site.table, &self.site.entity);
        let applied = match writes {
            [Write { key, intent: Intent::Delete }] => {
                Some(self.write_rows(sql, &Shape::Delete, key.clone()).await? > 0)
            }
            _ if table.version.is_some() => None,
            [Write { key, intent: Intent::Update { from, set, fetch: false } }] => {
                self.update_one(key, from, set).await?
            }
            _ if table.definition.is_entangled() => None,
            _ => return self.put_all(writes).await,
        };
        Ok(applied.map(|applied| vec![Outcome { applied, ..Outcome::default() }]))
    }

    async fn update_one(
        &mut self,
        key: &Row,
        from: &Option<Value>,
        set: &[(usize, Value)],
    ) -> Result<Option<bool>> {
        let table = self.site.table;
        let sets_state = set.iter().find(|(column, _)| Some(*column) == table.state).map(|(_, to)| to);
        if set.is_empty() || (from.is_none() && sets_state.is_some()) {
            return Ok(None);
        }
        let (columns, mut values): (Vec<_>, Row) = set.iter().cloned().unzip();
        values.extend(key.iter().chain(from).cloned());
        let shape = Shape::UpdateOne { columns, guard: table.state.filter(|_| from.is_some()) };
        let applied = self.write_rows(&self.site.entity, &shape, values).await? > 0;
        // MySQL can be set to count only rows that changed, so a miss is sure only if a hit would change one.
        Ok((applied || from.as_ref().is_some_and(|from| Some(from) != sets_state)).then_some(applied))
    }

    /// Writes that all put a row in the same way.
    async fn put_all(&mut self, writes: &[Write]) -> Result<Option<Vec<Outcome>>> {
        let (table, sql) = (self.site.table, &self.site.entity);
        let way = |write: &Write| match write.intent {
            Intent::Put(..) if write.wants_key(table) => Some(None),
            Intent::Put(Put::Create, _) => Some(Some(Insertion::Fail)),
            Intent::Put(Put::Save, _) => Some(Some(Insertion::Replace { guard: table.guarded_state() })),
            Intent::Put(Put::IfAbsent, _) if writes.len() == 1 => Some(Some(Insertion::Skip)),
            _ => None,
        };
        let Some(insertion) = writes.first().and_then(way) else { return Ok(None) };
        if writes.iter().any(|write| way(write) != Some(insertion)) {
            return Ok(None);
        }
        let stored = |row| Outcome { applied: true, row: Some(row), version: 0 };
        let Some(insertion) = insertion else {
            let mut rows: Vec<Row> = writes.iter().filter_map(Write::row).cloned().collect();
            self.insert_generated(sql, &mut rows).await?;
            return Ok(Some(rows.into_iter().map(stored).collect()));
        };

        // In key order, so that two writers cannot wait on each other.
        let mut sorted: Vec<&Write> = writes.iter().collect();
        sorted.sort_unstable_by_key(|write| &write.key);
        if sorted.windows(2).any(|pair| pair[0].key == pair[1].key) {
            return Ok(None);
        }
        let may_stop_midway = writes.len() > 1 && insertion != Insertion::Fail;
        let checkpoint = if may_stop_midway { Some(self.checkpoint().await?) } else { None };
        let values = sorted.into_iter().filter_map(Write::row).flatten().cloned().collect();
        let all = self.insert_rows(sql, insertion, values).await?;
        match checkpoint {
            Some(checkpoint) if all => self.keep(checkpoint).await?,
            Some(checkpoint) => self.undo(checkpoint).await?,
            None => {}
        }
        // Without a row in the outcome, the caller's own stands.
        let outcomes = || writes.iter().map(|_| Outcome { applied: all, ..Outcome::default() }).collect();
        Ok((all || insertion == Insertion::Skip).then(outcomes))
    }
}

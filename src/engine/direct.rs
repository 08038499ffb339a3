//! The writes whose rules one statement can carry, which spares the round trips of locking first.

use super::entity::Storage;
use super::sql::{Lock, Proviso, Shape};
use super::turn::Turn;
use super::{Intent, Outcome, Put, Write};
use crate::contract::{Result, Row, Test};
use crate::dialect::Insertion;
use crate::table::{Outgrows, Selection};

/// From this many rows on, it pays to ask whether they are all new.
const BULK: usize = 1_000;

impl Turn<'_, '_> {
    /// `None`, with nothing written, if the writes must go the general way.
    pub(super) async fn write_directly(
        &mut self,
        storage: &Storage,
        writes: &[Write],
    ) -> Result<Option<Vec<Outcome>>> {
        let (table, sql) = (self.site.table, &self.site.sql);
        let applied = match writes {
            _ if table.feed || table.leases || storage.needs_planning() => None,
            [Write { intent: Intent::Delete, .. }]
                if table.definition.refers_to_itself() && sql.dialect.keeps_own_parent() =>
            {
                None
            }
            [Write { key, intent: Intent::Delete, .. }] => {
                Some(self.write_rows(sql, &Shape::Delete, key.clone()).await? > 0)
            }
            _ if table.version.is_some() => None,
            [Write { intent: Intent::Update { .. }, .. }] => self.update_all(writes).await?,
            _ if table.definition.is_entangled() => None,
            [Write { intent: Intent::Update { .. }, .. }, ..] => self.update_all(writes).await?,
            _ => return self.put_all(storage, writes).await,
        };
        Ok(applied.map(|applied| alike(writes, applied)))
    }

    /// Updates that all set the same columns. Of several, it is all or none.
    async fn update_all(&mut self, writes: &[Write]) -> Result<Option<bool>> {
        let (table, sql) = (self.site.table, &self.site.sql);
        let Some(Intent::Update { from, set, .. }) = writes.first().map(|write| &write.intent) else {
            return Ok(None);
        };
        let to = set.iter().find(|(column, _)| Some(*column) == table.state).map(|(_, to)| to);
        let columns: Vec<usize> = set.iter().map(|(column, _)| *column).collect();
        let Some(sorted) =
            in_key_order(writes).filter(|_| !set.is_empty() && (from.is_some() || to.is_none()))
        else {
            return Ok(None);
        };
        let mut values = Vec::with_capacity(writes.len() * (table.key().len() + 1 + set.len()));
        let mut proviso = Proviso::None;
        for write in sorted {
            match write.outgrows(table) {
                Outgrows::Any => return Ok(None),
                Outgrows::Large if proviso == Proviso::None => {
                    proviso =
                        Proviso::Small(table.large_columns().filter(|n| !columns.contains(n)).collect());
                }
                _ => {}
            }
            match &write.intent {
                Intent::Update { from: guard, set, fetch: false }
                    if guard.is_some() == from.is_some() && set.iter().map(|(n, _)| n).eq(&columns) =>
                {
                    values.extend(write.key.iter().chain(guard).chain(set.iter().map(|(_, v)| v)).cloned());
                }
                _ => return Ok(None),
            }
        }
        let passes_large_rows = proviso != Proviso::None;
        let shape = Shape::Update { columns, guard: table.state.filter(|_| from.is_some()), proviso };
        if let [write] = writes {
            if self.write_rows(sql, &shape, values).await? > 0 {
                return Ok(Some(true));
            }
            self.mark_clean();
            // MySQL can be set to count only rows that changed, so a miss is sure only if a hit would change one.
            let Some((state, from)) = table.state.zip(from.as_ref()).filter(|(_, from)| Some(*from) != to)
            else {
                return Ok(None);
            };
            if !passes_large_rows {
                return Ok(Some(false));
            }
            let found = self.select_rows(sql, vec![&write.key], &self.site.decisive, Lock::None).await?;
            return Ok(found.values().all(|row| row[state] != *from).then_some(false));
        }
        let checkpoint = self.checkpoint().await?;
        let all = self.write_rows(sql, &shape, values).await? == writes.len() as u64;
        if all {
            self.keep(checkpoint).await?
        } else {
            self.undo(checkpoint).await?
        };
        Ok(all.then_some(true))
    }

    /// Writes that all put a row in the same way.
    async fn put_all(&mut self, storage: &Storage, writes: &[Write]) -> Result<Option<Vec<Outcome>>> {
        let (table, sql) = (self.site.table, &self.site.sql);
        let way = |write: &Write| match write.intent {
            Intent::Put(..) if write.wants_key(table) => Some(None),
            Intent::Put(Put::Create, _) => Some(Some(Insertion::Fail)),
            _ if storage.inexact_keys || storage.lacks_upserts => None,
            Intent::Put(Put::Save, _) => Some(Some(Insertion::Replace { guard: table.guarded_state() })),
            Intent::Put(Put::IfAbsent, _) if writes.len() == 1 => Some(Some(Insertion::Skip)),
            _ => None,
        };
        let Some(insertion) = writes.first().and_then(way) else { return Ok(None) };
        if writes.iter().any(|write| way(write) != Some(insertion)) {
            return Ok(None);
        }
        let stored = |row| Outcome { applied: true, row: Some(row), ..Outcome::default() };
        let Some(insertion) = insertion else {
            let mut rows: Vec<Row> = writes.iter().filter_map(Write::row).cloned().collect();
            self.insert_generated(sql, &mut rows).await?;
            return Ok(Some(rows.into_iter().map(stored).collect()));
        };

        let Some(sorted) = in_key_order(writes) else { return Ok(None) };
        let values = || {
            let mut values = Vec::with_capacity(writes.len() * sql.all.len());
            sorted.iter().filter_map(|write| write.row()).for_each(|row| values.extend_from_slice(row));
            values
        };
        if insertion != Insertion::Fail && writes.len() >= BULK && self.none_stored_among(&sorted).await? {
            // A plain insert is much the quicker, and fails only if another writer gets in first.
            let checkpoint = self.checkpoint().await?;
            match self.insert_rows(sql, Insertion::Fail, values()).await {
                Err(error) if self.lost_a_race(&error) => self.undo(checkpoint).await?,
                inserted => {
                    inserted?;
                    return self.keep(checkpoint).await.map(|()| Some(alike(writes, true)));
                }
            }
        }
        let may_stop_midway = writes.len() > 1 && insertion != Insertion::Fail;
        let checkpoint = if may_stop_midway { Some(self.checkpoint().await?) } else { None };
        let mut all = self.insert_rows(sql, insertion, values()).await?;
        // A plain insert counts too few rows only under a trigger, which must be new.
        if !all && insertion == Insertion::Fail {
            self.site.forget_storage();
            all = true;
        }
        if let Some(checkpoint) = checkpoint {
            if all {
                self.keep(checkpoint).await?
            } else {
                self.undo(checkpoint).await?
            };
        }
        Ok((all || insertion == Insertion::Skip).then(|| alike(writes, all)))
    }

    /// Whether no stored key lies between the first and the last of these.
    async fn none_stored_among(&mut self, sorted: &[&Write]) -> Result<bool> {
        let ([first, .., last], table) = (sorted, self.site.table) else { return Ok(false) };
        let range = Test::Between(first.key[0].clone(), last.key[0].clone());
        let selection = Selection::new(Vec::new(), table.key_order()).and(table.key()[0], range);
        Ok(self.find(&selection, table.key(), super::sql::Window::first(1), Lock::None).await?.is_empty())
    }
}

/// Key order keeps two writers from waiting on each other. `None` if a key comes twice.
fn in_key_order(writes: &[Write]) -> Option<Vec<&Write>> {
    let mut sorted: Vec<&Write> = writes.iter().collect();
    if sorted.is_sorted_by(|a, b| a.key < b.key) {
        return Some(sorted);
    }
    sorted.sort_unstable_by_key(|write| &write.key);
    sorted.windows(2).all(|pair| pair[0].key != pair[1].key).then_some(sorted)
}

/// Without a row in the outcome, the caller's own stands.
fn alike(writes: &[Write], applied: bool) -> Vec<Outcome> {
    writes.iter().map(|_| Outcome { applied, ..Outcome::default() }).collect()
}

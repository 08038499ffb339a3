//! The same write to every match of a filter.

use sea_orm::sea_query::{ExprTrait, Query};
use tokio::time::Instant;

use super::direct::{Direct, Extras, Form};
use super::rules::{IfStored, Rule, Rules, needed_columns};
use super::target::Target;
use super::violation::name_fields;
use super::{Answer, Intent, Targets, Write, apply, lock};
use crate::contract::{Error, ErrorKind, Result, Row, Value};
use crate::dialect::{Effect, Role, Statement, later, name_constraint};
use crate::engine::connection::Attempt;
use crate::engine::connection::long_job::{ROWS_AT_ONCE, give_way, stopped_after};
use crate::engine::entity::{Call, Entity, Visible};
use crate::engine::sql::{Lock, PageSize, Predicate, Scan, Window};
use crate::table::{Outgrows, Referential, Selection, Table};

/// The most matches in one set.
const PIECE_ROWS: usize = 4_000;

/// What the caller wants to know of the matches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Count,
    Keys,
}

#[derive(Default)]
pub struct Written {
    pub count: u64,
    /// In the selection's order, if they were wanted.
    pub keys: Vec<Row>,
}

/// Writes to every match or to none, in one transaction.
pub async fn all(call: &Call, selection: &Selection, intent: &Intent, wanted: Wanted) -> Result<Written> {
    call.run(Role::Write, |attempt| Box::pin(write_all(attempt, &call.visible, selection, intent, wanted)))
        .await
}

/// Removes the matches in many transactions, so that other writers get their turns.
pub async fn purge(call: &Call, selection: &Selection, intent: &Intent) -> Result<u64> {
    if call.scope.transaction().is_some() || changes_its_own_matches(call.entity().table, selection) {
        return Ok(all(call, selection, intent, Wanted::Count).await?.count);
    }
    let mut purged = 0;
    let mut after = None;
    loop {
        let began = Instant::now();
        let start = after.as_ref();
        let piece = call
            .run(Role::Write, |attempt| {
                Box::pin(purge_piece(attempt, &call.visible, selection, intent, start))
            })
            .await;
        let piece = piece.map_err(|error| stopped_after(purged, error))?;
        purged += piece.keys.len() as u64;
        after = piece.next;
        if after.is_none() {
            return Ok(purged);
        }
        give_way(&call.scope.connections, began).await;
    }
}

/// Whether deleting some matches may change a table that the filter reads, and so which other rows match.
pub(super) fn changes_its_own_matches(table: &Table, selection: &Selection) -> bool {
    let follows_deletions = |related: &Table| {
        related.definition.foreign_keys.iter().any(|key| key.on_delete != Referential::Refuse)
    };
    selection
        .semi_joins()
        .iter()
        .any(|join| join.table.name() == table.name() || follows_deletions(join.table))
}

async fn purge_piece(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    intent: &Intent,
    after: Option<&Row>,
) -> Result<Piece> {
    let writer = MatchWriter::prepare(attempt, visible, selection, intent).await?;
    let (piece, rows) =
        writer.lock_piece(attempt, after, Some(PageSize::of(selection, ROWS_AT_ONCE as usize))).await?;
    writer.write_piece(attempt, &piece.keys, rows).await?;
    Ok(piece)
}

async fn write_all(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    intent: &Intent,
    wanted: Wanted,
) -> Result<Written> {
    let writer = MatchWriter::prepare(attempt, visible, selection, intent).await?;
    if let Some(statement) = writer.one_statement().filter(|_| wanted == Wanted::Count) {
        return match attempt.send(statement).await {
            Ok(reply) => Ok(Written { count: reply.affected(), keys: Vec::new() }),
            Err(error) => {
                let error = name_constraint(error, &writer.entity.sql.table);
                Err(name_fields(attempt, &writer.targets, &[writer.write], error).await)
            }
        };
    }
    let size = writer.can_be_cut().then(|| PageSize::of(writer.selection, PIECE_ROWS));
    let first = writer.lock_piece(attempt, None, size).await?;
    if first.0.next.is_none() {
        return writer.write_pieces(attempt, first, size, wanted).await;
    }
    // A later piece that breaks a rule must leave the caller's transaction as it was.
    let checkpoint = attempt.checkpoint().await?;
    match writer.write_pieces(attempt, first, size, wanted).await {
        Ok(written) => attempt.keep(checkpoint).await.map(|()| written),
        Err(error) if attempt.is_callers() && attempt.failure().is_none() => {
            attempt.undo(checkpoint).await.and(Err(error))
        }
        Err(error) => Err(error),
    }
}

struct MatchWriter<'a> {
    entity: &'a Entity,
    targets: Targets<'a>,
    selection: &'a Selection,
    predicate: Predicate,
    /// What is done to each match, short of its key.
    write: Write,
    /// Whether the write could take some match past a limit on its size.
    may_outgrow: bool,
}

/// Some matches, which are locked.
struct Piece {
    keys: Vec<Row>,
    /// The position to go on from, if there may be more.
    next: Option<Row>,
}

impl<'a> MatchWriter<'a> {
    async fn prepare(
        attempt: &mut Attempt<'_>,
        visible: &'a Visible,
        selection: &'a Selection,
        intent: &Intent,
    ) -> Result<Self> {
        attempt.expect_transaction();
        let entity = &*visible.entity;
        attempt.written.add(entity.every_row);
        let targets = Targets::load(attempt, &[entity]).await?;
        let given = [Write::new(entity.table, Row::new(), intent.clone())];
        let write = targets.fit(&given)?[0].clone();
        let predicate = visible.matches(attempt, selection).await?;
        let mut writer = Self { entity, targets, selection, predicate, write, may_outgrow: true };
        if writer.rules().list.iter().any(|rule| matches!(rule, Rule::StaysWithinLimits(_, Outgrows::Large)))
        {
            writer.may_outgrow = writer.has_large_match(attempt).await?;
        }
        Ok(writer)
    }

    fn target(&self) -> &Target {
        &self.targets.list[0]
    }

    /// Those that can bear on these matches.
    fn rules(&self) -> Rules<'_> {
        let mut rules = Rules::of(self.target(), &self.write);
        rules.list.retain(|rule| self.may_outgrow || !matches!(rule, Rule::StaysWithinLimits(..)));
        rules
    }

    async fn has_large_match(&self, attempt: &mut Attempt<'_>) -> Result<bool> {
        let Entity { sql, table, .. } = self.entity;
        let kept: Vec<usize> =
            table.large_columns().filter(|&column| self.write.value(column).is_none()).collect();
        let predicate = self.predicate.clone().and(sql.are_small(&kept).not());
        let query = predicate.statement(sql, sql.select(table.key()).limit(1).take());
        Ok(!attempt.send(query).await?.rows.is_empty())
    }

    fn one_statement(&self) -> Option<Statement> {
        let sql = &self.entity.sql;
        let dialect = self.entity.dialect();
        let mut rules = self.rules();
        // The predicate has these already.
        rules.list.retain(|rule| !matches!(rule, Rule::IsLive(_) | Rule::IsDeleted(_)));
        // Without a way to seek to each value of a subquery, the statement would read the whole table.
        let has_subquery = self.predicate.has_list_tables || self.selection.is_relational();
        let is_slow = has_subquery && !dialect.seeks_in_subqueries();
        let direct = Direct::of(self.target(), &rules).filter(|direct| {
            direct.extras == Extras::default() && !direct.depends_on_other_rows && !is_slow
        })?;
        let condition = self.predicate.condition.clone();
        let statement = match direct.form {
            Form::Update(update) if update.guard.is_none() && dialect.counts_unchanged_rows() => {
                let assignment = |(column, value): &(usize, Value)| {
                    (sql.table.columns[*column].name.clone(), sql.bind(*column, value.clone()))
                };
                let mut statement = Query::update();
                statement.table(dialect.table(&sql.table.name)).values(update.set.iter().map(assignment));
                if let Some(updated) = update.managed.updated {
                    let now = sql.bind(updated, self.entity.table.stamp(updated, lock::times(None).now));
                    statement.value(sql.table.columns[updated].name.clone(), later(sql.column(updated), now));
                }
                dialect.update_matches(&mut statement, &sql.table, condition);
                self.predicate.build(sql, &statement)
            }
            Form::Delete => {
                let mut statement = Query::delete();
                statement.from_table(dialect.table(&sql.table.name));
                dialect.delete_matches(&mut statement, &sql.table, condition);
                self.predicate.build(sql, &statement)
            }
            _ => return None,
        };
        Some(Statement { effect: Effect::Write, returns_rows: false, ..statement })
    }

    /// Not if one piece could change which rows the later ones match, through `among` or a cascade within the table.
    fn can_be_cut(&self) -> bool {
        let mut inward = self.entity.table.definition.inward_keys();
        let cascades = matches!(self.rules().if_stored, IfStored::Delete)
            && inward.any(|foreign| foreign.on_delete != Referential::Refuse);
        !cascades && !self.selection.is_relational()
    }

    /// Also gives the rows, with the columns that the rules need. Without a size it takes every match.
    async fn lock_piece(
        &self,
        attempt: &mut Attempt<'_>,
        after: Option<&Row>,
        size: Option<PageSize>,
    ) -> Result<(Piece, Vec<Row>)> {
        let Entity { sql, table, row_size, .. } = self.entity;
        let mut columns = needed_columns(self.target(), [self.rules()]);
        let order = self.selection.order();
        columns.extend(order.columns());
        columns.sort_unstable();
        columns.dedup();
        let is_whole = columns == sql.all;
        let stored_bytes = if is_whole || self.target().storage.reads_back { row_size.bytes() } else { 0 };
        let limit = size.map_or(u64::MAX, |size| size.limit(stored_bytes + self.write.size()));

        let scan = Scan::new(sql, &columns, self.predicate.clone(), order).locking(Lock::Wait);
        let fetched = scan.fetch(attempt, Window::after(after, limit), size.map(|size| size.bytes)).await?;
        if is_whole {
            row_size.note(&fetched);
        }
        let keys = fetched.rows.iter().map(|row| table.key_of(row)).collect();
        Ok((Piece { keys, next: scan.next_position(&fetched, limit) }, fetched.rows))
    }

    async fn write_pieces(
        &self,
        attempt: &mut Attempt<'_>,
        first: (Piece, Vec<Row>),
        size: Option<PageSize>,
        wanted: Wanted,
    ) -> Result<Written> {
        let table = self.entity.table;
        let mut written = Written::default();
        let (mut piece, mut rows) = first;
        loop {
            if wanted == Wanted::Keys {
                rows.iter().try_for_each(|row| table.check_readable(row, table.key()))?;
                written.keys.extend_from_slice(&piece.keys);
            }
            self.write_piece(attempt, &piece.keys, rows).await?;
            written.count += piece.keys.len() as u64;
            let Some(after) = piece.next else { return Ok(written) };
            (piece, rows) = self.lock_piece(attempt, Some(&after), size).await?;
        }
    }

    async fn write_piece(&self, attempt: &mut Attempt<'_>, keys: &[Row], rows: Vec<Row>) -> Result<()> {
        let set: Vec<Write> =
            keys.iter().map(|key| Write { key: key.clone(), ..self.write.clone() }).collect();
        match apply::on_locked(attempt, &self.targets, &set, rows).await? {
            Answer::Applied(_) => Ok(()),
            Answer::Refused { .. } => Err(unlike_its_filter()),
        }
    }
}

/// For a row that the database took for a match, and that is in another state.
pub(super) fn unlike_its_filter() -> Error {
    Error::new(ErrorKind::Schema, "stored states do not compare as they read; see `Store::verify`")
}

//! Reading and trimming a feed.

use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use sea_orm::sea_query::{Condition, Expr, ExprTrait};
use tokio::sync::watch;

use super::bell::Ear;
use super::bulk::{PURGE_STEP, stopped_after};
use super::listing::{Scan, sort};
use super::predicate::Predicate;
use super::site::Feed;
use super::statements::{Lock, Shape};
use super::turn::Turn;
use super::{Handle, Scope};
use crate::contract::{Direction, Error, ErrorKind, Listing, Page, Position, Result, Row, Value};
use crate::dialect::Role;
use crate::feed::{Change, ChangeKind};
use crate::table::Order;
use crate::table::feed::{AT, KIND, Mark, POSITION, TICKET, VALUE};

/// A follower's first pause is the longest one divided by this. Each is then twice the last.
const BACK_OFF: u32 = 64;

/// The state of one who waits for changes.
pub(crate) struct Vigil {
    rung: watch::Receiver<()>,
    share: u32,
    _ear: Option<Arc<Ear>>,
}

impl Handle {
    /// The same entity outside any transaction, where only what is committed can be seen.
    pub fn outside(&self) -> Self {
        Self {
            scope: Scope { engine: self.scope.engine.clone(), transaction: None },
            site: self.site.clone(),
        }
    }

    fn feed(&self) -> Result<&Feed> {
        self.site.feed.as_ref().ok_or_else(|| Error::invalid("the entity has no `#[repository(feed)]`"))
    }

    pub async fn changes(&self, after: Position, limit: u64) -> Result<Vec<Change<Row>>> {
        Page::first(limit).check()?;
        let feed = self.feed()?;
        self.sequence(feed, limit).await?;
        let (sql, sort) = (&feed.changes, (feed.position, Direction::Asc));
        let rows = self
            .run(Role::Read, |turn| Box::pin(turn.changes(feed, feed.after(after), sort, &sql.all, limit)));
        let changes =
            rows.await?.into_iter().map(|row| self.change(feed, row)).collect::<Result<Vec<_>>>()?;
        // Trimming moves its mark first and then deletes oldest first, so a gap can only be at the start.
        if changes.first().is_none_or(|first| first.position.0 - 1 != after.0) {
            let span = self.run(Role::Read, |turn| Box::pin(turn.span(feed))).await?;
            if after < *span.start() {
                let message =
                    "changes after this position were trimmed; `feed_span` says where the feed now begins";
                return Err(Error::new(ErrorKind::Trimmed, message));
            }
            reached(after, &span)?;
        }
        Ok(changes)
    }

    pub async fn history(&self, id: Row, page: &Page) -> Result<Listing<Change<Row>>> {
        let (feed, table) = (self.feed()?, self.site.table);
        let (sql, id) = (&feed.changes, self.stored_key(id).await?);
        let order = Order::by_key(&sql.table).within(&id);
        self.sequence(feed, u64::MAX).await?;
        let of_id =
            table.key().iter().zip(id).map(|(n, value)| sql.column(VALUE + n).eq(sql.bind(VALUE + n, value)));
        // As an expression, so that the index on positions is not taken for the way to these rows.
        let numbered = sql.column(feed.position).add(Expr::Constant(0.into())).is_not_null();
        let predicate = Predicate::of(of_id.fold(Condition::all().add(numbered), Condition::add));
        let scan =
            Scan { select: sql.select(&sql.all), predicate, source: (sql, &sql.all), order: (sql, &order) };
        self.scan(&scan, page).await?.try_map(|row| self.change(feed, row))
    }

    pub async fn feed_span(&self) -> Result<RangeInclusive<Position>> {
        let feed = self.feed()?;
        self.sequence(feed, u64::MAX).await?;
        self.run(Role::Read, |turn| Box::pin(turn.span(feed))).await
    }

    pub async fn position_at(&self, time: DateTime<Utc>) -> Result<Position> {
        let (feed, time) = (self.feed()?, Value::Instant(self.site.table.check_instant(time)?));
        let (span, sql, sort) = (self.feed_span().await?, &feed.changes, (feed.position, Direction::Asc));
        let since = || feed.after(*span.start()).and(sql.column(AT).gte(sql.bind(AT, time.clone())));
        let first = self
            .run(Role::Read, |turn| Box::pin(turn.numbers(feed, since(), sort, feed.position, 1)))
            .await?;
        Ok(first.first().and_then(Value::as_int).map_or(*span.end(), |first| Position(first - 1)))
    }

    pub async fn trim_feed(&self, through: Position) -> Result<u64> {
        if self.scope.transaction.is_some() {
            return Err(Error::invalid("trimming commits as it goes; call it through `store.repo()`"));
        }
        let feed = self.feed()?;
        reached(through, &self.feed_span().await?)?;
        let mut trimmed = 0;
        loop {
            let began = tokio::time::Instant::now();
            let removed = self.run(Role::Write, |turn| Box::pin(turn.trim(feed, through))).await;
            let removed = removed.map_err(|error| stopped_after(trimmed, error))?;
            trimmed += removed;
            if removed < PURGE_STEP {
                return Ok(trimmed);
            }
            self.give_way(began).await;
        }
    }

    /// To be made before the first read, so that no ring after that is missed.
    pub fn vigil(&self) -> Result<Vigil> {
        Ok(Vigil { rung: self.feed()?.bell.subscribe(), share: BACK_OFF, _ear: self.scope.engine.ear() })
    }

    /// Waits for a ring since the last wait, or else until it is time to poll.
    pub async fn keep_vigil(&self, vigil: &mut Vigil) {
        let pause = self.scope.engine.settings.poll_interval / vigil.share;
        let rung = tokio::time::timeout(pause, vigil.rung.changed()).await.is_ok();
        vigil.share = if rung { BACK_OFF } else { Ord::max(vigil.share / 2, 1) };
    }

    fn change(&self, feed: &Feed, mut row: Row) -> Result<Change<Row>> {
        let table = self.site.table;
        let from = table.state.and_then(|_| row.pop()).filter(|from| !from.is_null());
        let value = row.split_off(VALUE);
        let kind = std::mem::take(&mut row[KIND]).into_text().and_then(|name| ChangeKind::named(&name));
        let (Some(position), Some(kind), Some(at)) =
            (row[feed.position].as_int(), kind, row[AT].as_instant())
        else {
            return Err(Error::new(
                ErrorKind::Schema,
                "the feed holds a change that this version cannot read",
            ));
        };
        let states = from.zip(table.state.map(|state| value[state].clone()));
        Ok(Change { states, ..Change::new(Position(position), kind, value, at) })
    }
}

impl Vigil {
    /// Changes tend to come together, so polling is brisk again after one.
    pub fn rouse(&mut self) {
        self.share = BACK_OFF;
    }
}

fn reached(position: Position, span: &RangeInclusive<Position>) -> Result<()> {
    let message =
        "the feed has not reached this position; it is from another feed, or the database was restored";
    if position <= *span.end() { Ok(()) } else { Err(Error::invalid(message)) }
}

impl Feed {
    fn after(&self, position: Position) -> Expr {
        self.changes.column(self.position).gt(position.0)
    }
}

impl Turn<'_> {
    /// The first changes that pass a test.
    pub(super) async fn changes(
        &mut self,
        feed: &Feed,
        test: Expr,
        (by, direction): (usize, Direction),
        columns: &[usize],
        limit: u64,
    ) -> Result<Vec<Row>> {
        let sql = &feed.changes;
        let mut select = sql.select(columns);
        // The changes that are read by ticket all lack a position.
        if by != feed.position {
            sql.dialect.order_by_null(&mut select, &sql.table, POSITION, direction);
        }
        sort(&mut select, sql, by, direction);
        let statement = Predicate::of(Condition::all().add(test)).statement(sql, select.limit(limit).take());
        self.send(statement).await?.rows.iter().map(|result| sql.decode(result, columns)).collect()
    }

    async fn span(&mut self, feed: &Feed) -> Result<RangeInclusive<Position>> {
        // The end is read first: what trimming takes from it meanwhile, it adds to the start.
        let end = match feed.position {
            TICKET => {
                let last =
                    self.numbers(feed, feed.after(Position::START), (TICKET, Direction::Desc), TICKET, 1);
                last.await?.first().and_then(Value::as_int)
            }
            _ => self.mark(feed, Mark::Given, Lock::None).await?,
        };
        let start = self.mark(feed, Mark::Trimmed, Lock::None).await?;
        Ok(Position(start.unwrap_or_default())..=Position(Ord::max(end, start).unwrap_or_default()))
    }

    async fn trim(&mut self, feed: &Feed, through: Position) -> Result<u64> {
        if self.lock_mark(feed, Mark::Trimmed).await? < through.0 {
            self.move_mark(feed, Mark::Trimmed, through.0).await?;
        }
        let old = feed.changes.column(feed.position).lte(through.0);
        let tickets = self.numbers(feed, old, (feed.position, Direction::Asc), TICKET, PURGE_STEP).await?;
        self.write_rows(&feed.changes, &Shape::Delete, tickets).await
    }
}

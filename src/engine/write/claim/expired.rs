//! Finding the first rows whose leases have expired. No index has both, so one of two walks is chosen.

use chrono::{DateTime, Utc};
use sea_orm::sea_query::{Asterisk, Condition, Expr, ExprTrait, Func, Query, SelectStatement};

use crate::contract::{Direction, Result, Value};
use crate::dialect::column;
use crate::engine::connection::Attempt;
use crate::engine::sql::{Predicate, Scan, Statements};
use crate::table::lease::EXPIRES;
use crate::table::{Kind, Order};

/// Beyond the rows wanted, the steps that the first look at each walk takes.
const FIRST_STEPS: u64 = 50;

pub enum Walk {
    /// Through the expired leases, looking up each one's row. This selects the columns of the order.
    Leases(Box<SelectStatement>),
    /// Through the rows in order, looking up each one's lease. This is the test for a row.
    Rows(Expr),
}

pub struct Expired<'a> {
    pub sql: &'a Statements,
    pub leases: &'a Statements,
    pub now: DateTime<Utc>,
}

impl Expired<'_> {
    /// It looks ever further along both, until one is seen to end. So many leases that are held cost little while few
    /// have expired, and many that have expired cost little while few that are held come before them.
    pub async fn shorter_walk(
        &self,
        attempt: &mut Attempt<'_>,
        claimed: &Predicate,
        order: &Order,
        limit: u64,
    ) -> Result<Walk> {
        let mut steps = limit + FIRST_STEPS;
        loop {
            let beyond = Predicate::all().statement(self.leases, self.keys().limit(1).offset(steps).take());
            if attempt.send(beyond).await?.rows.is_empty() {
                return Ok(Walk::Leases(Box::new(self.rows_of_leases(order, steps))));
            }
            let [seen, expired] = self.count_among_first(attempt, claimed, order, steps).await?;
            if seen < steps || expired >= limit {
                return Ok(Walk::Rows(self.lease_of_row().is_not_null()));
            }
            steps = steps.saturating_mul(4);
        }
    }

    fn expires(&self) -> usize {
        self.leases.table.key.len() + EXPIRES
    }

    fn has_expired(&self) -> Expr {
        self.leases.column(self.expires()).lte(self.leases.bind(self.expires(), Value::Instant(self.now)))
    }

    /// The order keeps a plan that is made for any time on the index.
    fn keys(&self) -> SelectStatement {
        let mut keys = self.leases.select(&self.leases.table.key);
        self.leases.sort(keys.and_where(self.has_expired()), self.expires(), Direction::Asc);
        keys
    }

    fn has_same_key(&self) -> Condition {
        let key = self.sql.table.key.iter().enumerate();
        key.fold(Condition::all(), |all, (position, &part)| {
            all.add(column(&self.leases.table, position).eq(self.sql.column(part)))
        })
    }

    fn rows_of_leases(&self, order: &Order, most: u64) -> SelectStatement {
        let Statements { dialect, table, .. } = self.sql;
        let mut select = self.sql.select(&order.columns());
        select
            .from_clear()
            .from_subquery(self.keys().limit(most).take(), self.leases.table.name.table.clone());
        dialect.join_by_lookup(&mut select, &table.name, self.has_same_key());
        dialect.by_key_only(&mut select, table);
        select
    }

    /// NULL unless it has expired. A value rather than `EXISTS`, which an optimizer might turn into the other walk.
    fn lease_of_row(&self) -> Expr {
        let mut lease = self.leases.select(&[]);
        lease.expr(Expr::Constant(1.into())).cond_where(self.has_same_key().add(self.has_expired()));
        lease.into()
    }

    /// How many rows there are, up to `most`, and how many of those have expired leases.
    async fn count_among_first(
        &self,
        attempt: &mut Attempt<'_>,
        claimed: &Predicate,
        order: &Order,
        most: u64,
    ) -> Result<[u64; 2]> {
        let Statements { dialect, table, .. } = self.sql;
        let first = Scan::new(self.sql, &table.key, claimed.clone(), order).leading(most);
        let mut counts = Query::select();
        counts.expr(Func::count(Expr::col(Asterisk))).expr(Func::count(self.lease_of_row()));
        counts.from_subquery(first, table.name.table.clone());
        let reply = attempt.send(claimed.build(self.sql, &counts)).await?;
        let count = |index| dialect.decode(reply.rows.first()?, index, Kind::BIGINT)?.as_int();
        Ok([0, 1].map(|index| count(index).unwrap_or_default().cast_unsigned()))
    }
}

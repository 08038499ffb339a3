//! A page and the number of all matches. They are one statement, since at read committed two would see two snapshots.

use sea_orm::sea_query::{Asterisk, Condition, Expr, ExprTrait, Func, JoinType, Query, SelectStatement};

use crate::contract::{Listing, Page, Result, Row, Value};
use crate::dialect::{Role, list_alias};
use crate::engine::connection::Attempt;
use crate::engine::entity::{Call, Visible};
use crate::engine::sql::{Predicate, Scan, Statements, Window};
use crate::table::{Kind, Paging, Selection};

pub async fn page(call: &Call, selection: &Selection, page: &Page) -> Result<(Listing<Row>, u64)> {
    let paging = Paging::of(selection.order(), page)?;
    let (rows, total) =
        call.run(Role::Read, |attempt| Box::pin(read(attempt, &call.visible, selection, &paging))).await?;
    Ok((paging.listing(rows), total))
}

async fn read(
    attempt: &mut Attempt<'_>,
    visible: &Visible,
    selection: &Selection,
    paging: &Paging<'_>,
) -> Result<(Vec<Row>, u64)> {
    let sql = &visible.entity.sql;
    let listed = visible.matches(attempt, selection).await?;
    // MySQL reads a temporary table only once in a statement.
    let counted =
        if listed.has_list_tables { visible.matches(attempt, selection).await? } else { listed.clone() };
    let scan = Scan::new(sql, &sql.all, listed, paging.order());
    let window = Window::of(paging);
    let mut query = counted.build(sql, &select(&scan, window, &counted));
    // For a common value the count is dear, so a generic plan would look cheaper, and would sort every match for the page.
    query.reused &= !sql.dialect.plans_generically();
    let results = attempt.send(query).await?.rows;

    let total =
        results.first().and_then(|result| sql.dialect.decode(result, sql.all.len(), Kind::BIGINT)?.as_int());
    let mut rows =
        results.iter().map(|result| sql.decoder.row(result, &sql.all)).collect::<Result<Vec<_>>>()?;
    // For an empty page, the total comes beside a row of NULLs.
    rows.retain(|row| !row.iter().all(Value::is_null));
    scan.check_advanced(&rows, window)?;
    Ok((rows, total.unwrap_or_default().cast_unsigned()))
}

/// The window's rows, each with the total as its last column.
fn select(scan: &Scan<'_>, window: Window<'_>, counted: &Predicate) -> SelectStatement {
    let sql = scan.source;
    let total = sql.table.name.extended("total").table;
    let always = Condition::all().add(Expr::Constant(1.into()).eq(Expr::Constant(1.into())));
    let mut select = Query::select();
    select.exprs(sql.all.iter().map(|&column| sql.column(column))).column((total.clone(), list_alias(0)));
    select.from_subquery(count(sql, counted), total);
    select.join_subquery(JoinType::LeftJoin, scan.union(window), sql.table.name.table.clone(), always);
    scan.order.terms.iter().for_each(|term| sql.sort(&mut select, term.column, term.direction));
    select.limit(window.limit).take()
}

fn count(sql: &Statements, predicate: &Predicate) -> SelectStatement {
    let mut count = sql.select(&[]);
    predicate.restrict(count.expr_as(Func::count(Expr::col(Asterisk)), list_alias(0)));
    count
}
